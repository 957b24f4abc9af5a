"""hpcrom sweep"""

import argparse
import itertools
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hpcrom.analysis import lines
from hpcrom.analysis.sweep import MAX_POINTS, Sweep, by_stability, sweep
from hpcrom.cli import analysis, options
from hpcrom.cli.answers import answer_table
from hpcrom.cli.text import print_json, print_table, shown, warn
from hpcrom.errors import ConvergenceError, InputError, excerpt
from hpcrom.rom.model import load
from hpcrom.study.domain import Parameter, describe
from hpcrom.study.tables import write_csv

EXAMPLE = """hpcrom sweep out/model.h5      # writes sweep.csv and sweep.png
  hpcrom sweep out/model.h5 --over Re=30:60:31 --stable --csv near.csv --plot near.png"""
_LISTED = 40


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    text = "LOW:HIGH, LOW:HIGH:COUNT or one value, for any parameter (default: its trained range)"
    analysis.add_over(parser, "A=1:5,B=2", text)
    options.add_branch(parser)
    parser.add_argument("--stable", action="store_true", help="only the stable states")
    options.add_json(parser)
    analysis.add_csv(parser, "the answers")
    analysis.add_plot(parser, "the diagram")
    options.add_method(parser)


def execute(arguments: argparse.Namespace) -> None:
    model, table, picture = load(arguments.model), arguments.csv, arguments.plot
    if not (arguments.json or table or picture):
        table, picture = Path("sweep.csv"), Path("sweep.png") if model.quantities else None
    analysis.check_plot(picture)
    texts = analysis.over(arguments, model, "LOW:HIGH")
    grid = {
        p.name: _grid(p, texts[p.name]) for p in model.data.domain.parameters if p.name in texts
    }
    branch, method = analysis.branch(arguments, model), options.method(arguments)
    result = sweep(model, grid, branch=branch, stable=arguments.stable, **method)
    if table is not None:
        write_csv(table, *answer_table(model, itertools.chain(*result.curves)))
    if picture is not None:
        from hpcrom.report.figures.style import save_figure
        from hpcrom.report.figures.sweep import sweep_figure

        save_figure(sweep_figure(model, result), picture)
    if arguments.json:
        print_json(result.to_dict())
    else:
        others = [name for name in model.parameters if name != result.along]
        stretches = list(itertools.islice(_stretches(result, others), _LISTED + 1))
        print_table(["branch", *others, result.along, "stable", "points"], stretches[:_LISTED])
        print("...\n" * (len(stretches) > _LISTED), end="", flush=True)
        print("wrote", " and ".join(str(p) for p in (table, picture) if p), file=sys.stderr)
    for note in result.warnings:
        warn(note)
    _raise_for(result)


def _grid(parameter: Parameter, text: str) -> Any:
    match analysis.numbers(text, ":"):
        case [value]:
            return value
        case [low, high]:
            return low, high
        case [low, high, count] if count.is_integer() and 2 <= count <= MAX_POINTS:
            span = lines.narrowed(parameter, (low, high))
            if not span.log:  # This keeps whole numbers whole.
                return np.linspace(low, high, int(count))
            return lines.spaced(span, np.linspace(0, 1, int(count)))
    raise InputError(
        f"cannot read '{excerpt(text)}' for {parameter.name}; write one number, LOW:HIGH or "
        f"LOW:HIGH:COUNT, with a COUNT from 2 to {MAX_POINTS:,}"
    )


def _stretches(result: Sweep, others: list[str]) -> Iterator[list[Any]]:
    for curve in result.curves:
        values = curve.parameters[result.along]
        fixed = [curve.parameters[name][0] for name in others]
        for first, end, stable in by_stability(curve):
            span = f"{shown(values[first])} to {shown(values[end - 1])}"
            yield [curve.branch, *fixed, span, stable, end - first]


def _raise_for(result: Sweep) -> None:
    """The other answers are out by now; the exit code still tells a script."""
    failed = [curve for curve in result.curves if not curve.converged.all()]
    if failed:
        first = failed[0][int(failed[0].converged.argmin())]
        count = sum(int((~curve.converged).sum()) for curve in failed)
        raise ConvergenceError(
            f"no answer on {first.branch} at {describe(first.parameters)}: {first.status} "
            f"({count} of {sum(map(len, result.curves))} have no answer)"
        )
