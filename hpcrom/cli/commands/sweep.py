"""`hpcrom sweep`: the outputs over a range or a grid, as a table and a picture."""

import argparse
import itertools
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hpcrom.analysis.box import narrowed, quantities_and_rate, spaced
from hpcrom.analysis.sweep import MAX_POINTS, Sweep, by_stability, sweep
from hpcrom.cli import options
from hpcrom.cli.answers import answer_table
from hpcrom.cli.text import print_json, print_table, shown, warn
from hpcrom.errors import ConvergenceError, InputError, excerpt
from hpcrom.rom.model import load
from hpcrom.study.domain import Parameter, describe
from hpcrom.study.tables import write_csv

EXAMPLE = """hpcrom sweep out/model.h5      # writes sweep.csv and sweep.png
  hpcrom sweep out/model.h5 --over Re=30:60:31 --stable --csv near.csv --plot near.png"""
_LISTED = 40
"""So many intervals are printed at most."""


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    text = "LOW:HIGH, LOW:HIGH:COUNT or one value, for any parameter (default: its trained range)"
    options.add_over(parser, "A=1:5,B=2", text)
    options.add_branch(parser)
    parser.add_argument("--stable", action="store_true", help="only the stable states")
    options.add_rates(parser, "also the growth rates; the leading real part is growth_rate")
    text = "draw only this output, or growth_rate (default: all)"
    parser.add_argument("--show", metavar="NAME", help=text)
    options.add_json(parser)
    options.add_csv(parser, "the answers")
    options.add_plot(parser, "the diagram")
    options.add_method(parser)


def execute(arguments: argparse.Namespace) -> None:
    model = load(arguments.model)
    show = arguments.show
    if show is not None:
        show = options.known_name("output", show, quantities_and_rate(model))
    rates = arguments.rates or (show is not None and show not in model.quantities)
    table = arguments.csv
    picture = arguments.plot
    if not (arguments.json or table or picture):
        table = Path("sweep.csv")
        picture = Path("sweep.png") if model.quantities or rates else None
    if show is not None and picture is None:
        raise InputError("--show chooses what the picture has; name its file with --plot FILE")
    options.check_plot(picture)
    texts = options.over(arguments, model, "LOW:HIGH")
    grid = {
        p.name: _grid(p, texts[p.name]) for p in model.data.domain.parameters if p.name in texts
    }
    branch = options.branch(arguments, model)
    result = sweep(
        model,
        grid,
        branch=branch,
        stable=arguments.stable,
        rates=rates,
        **options.method(arguments),
    )
    if table is not None:
        write_csv(table, *answer_table(model, itertools.chain(*result.curves), rates=rates))
    if picture is not None:
        from hpcrom.report.figures.style import save_figure
        from hpcrom.report.figures.sweep import sweep_figure

        save_figure(sweep_figure(model, result, show), picture)
    if arguments.json:
        print_json(result.to_dict())
    else:
        others = [name for name in model.parameters if name != result.along]
        rows = list(itertools.islice(_intervals(result, others), _LISTED + 1))
        print_table(["branch", *others, result.along, "stable", "points"], rows[:_LISTED])
        if len(rows) > _LISTED:
            print("...")
        sys.stdout.flush()
        print("wrote", " and ".join(str(p) for p in (table, picture) if p), file=sys.stderr)
    for note in result.warnings:
        warn(note)
    _raise_for(result)


def _grid(parameter: Parameter, text: str) -> Any:
    """What `sweep` takes for this text of --over: a number, a range, or an array of values."""
    match options.numbers(text, ":"):
        case [value]:
            return value
        case [low, high]:
            return low, high
        case [low, high, count] if count.is_integer() and 2 <= count <= MAX_POINTS:
            span = narrowed(parameter, (low, high))
            if not span.log:  # This keeps whole numbers whole.
                return np.linspace(low, high, int(count))
            return spaced(span, np.linspace(0, 1, int(count)))
    raise InputError(
        f"cannot read '{excerpt(text)}' for {parameter.name}; write one number, LOW:HIGH or "
        f"LOW:HIGH:COUNT, with a COUNT from 2 to {MAX_POINTS:,}"
    )


def _intervals(result: Sweep, others: list[str]) -> Iterator[list[Any]]:
    """A row for each part of a curve that has one stability. `others` are the fixed parameters."""
    for curve in result.curves:
        values = curve.parameters[result.along]
        fixed = [curve.parameters[name][0] for name in others]
        for first, end, stable in by_stability(curve):
            span = f"{shown(values[first])} to {shown(values[end - 1])}"
            yield [curve.branch, *fixed, span, stable, end - first]


def _raise_for(result: Sweep) -> None:
    """Raises an error if a solve has failed. The other answers are out, but a script must know."""
    failed = [curve for curve in result.curves if not curve.converged.all()]
    if failed:
        first = failed[0][int(failed[0].converged.argmin())]
        count = sum(int((~curve.converged).sum()) for curve in failed)
        raise ConvergenceError(
            f"no answer on {first.branch} at {describe(first.parameters)}: {first.status} "
            f"({count} of {sum(map(len, result.curves))} have no answer)"
        )
