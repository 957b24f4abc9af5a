"""hpcrom uq"""

import argparse
import math
from collections.abc import Iterator
from dataclasses import fields
from typing import Any

from hpcrom.analysis.statistics import Estimate, Statistics
from hpcrom.analysis.uncertainty import QUANTILES, SAMPLES, BranchStatistics, Uncertainty, uq
from hpcrom.cli import analysis, options
from hpcrom.cli.distributions import FORMS, read_distribution
from hpcrom.cli.text import error_figure, print_json, print_table, warn
from hpcrom.errors import ConvergenceError, InputError, excerpt
from hpcrom.rom.model import load
from hpcrom.study.tables import write_csv

EXAMPLE = "hpcrom uq out/model.h5 --over 'Re=normal(36,3)' --plot histograms.png"
_OF_A_BRANCH = [field.name for field in fields(BranchStatistics) if field.name != "outputs"]


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    analysis.add_over(parser, "'A=normal(3,1),B=2'", f"for every parameter, a value or: {FORMS}")
    options.add_branch(parser)
    parser.add_argument("--stable", action="store_true", help="outputs of the stable states only")
    text = "rounded up to a power of two (default: %(default)s)"
    parser.add_argument("--samples", type=float, default=SAMPLES, metavar="N", help=text)
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="(default: 0)")
    levels, text = ",".join(map(str, QUANTILES)), "their levels (default: %(default)s)"
    parser.add_argument("--quantiles", default=levels, metavar="P,Q", help=text)
    options.add_json(parser)
    analysis.add_csv(parser, "the counts and estimates")
    analysis.add_plot(parser, "the histograms")
    options.add_method(parser)


def execute(arguments: argparse.Namespace) -> None:
    model = load(arguments.model)
    analysis.check_plot(arguments.plot)
    texts = analysis.over(arguments, model, "normal(MEAN,STD)")
    if missing := [name for name in model.parameters if name not in texts]:
        raise InputError(
            f"give {' and '.join(missing)} a distribution or a value, "
            f"as in --over '{missing[0]}=normal(MEAN,STD)'"
        )
    if not (levels := analysis.numbers(arguments.quantiles, ",")):
        raise InputError(f"cannot read --quantiles '{excerpt(arguments.quantiles)}'; write 0.1,0.9")
    over = {name: read_distribution(text) for name, text in texts.items()}
    branch, method = analysis.branch(arguments, model), options.method(arguments)
    design = {name: getattr(arguments, name) for name in ("stable", "samples", "seed")}
    result = uq(model, over, branch=branch, quantiles=levels, **design, **method)
    if arguments.csv is not None:
        header = ["branch", "output", "statistic", "value", "error"]
        write_csv(arguments.csv, header, _rows(result))
    if arguments.plot is not None:
        from hpcrom.report.figures.histograms import histogram_figure
        from hpcrom.report.figures.style import save_figure

        save_figure(histogram_figure(model, result), arguments.plot)
    if arguments.json:
        print_json(result.to_dict())
    else:
        _print(result)
    _warn(result)


def _print(result: Uncertainty) -> None:
    print(f"{result.samples:,} samples, {result.outside:,} of them outside the trained range.")
    print("After +- stands one standard error of the sampling; the model's error comes on top.")
    print(f"\nProbabilities, given that {result.given['probabilities']}:")
    counts = ["answered", "failures", "in_gaps"]
    counts += ["unsettled"] * any(branch.unsettled for branch in result.branches.values())
    rows = []
    for name, branch in result.branches.items():
        row = name, _figure(branch.exists), _figure(branch.stable)
        rows.append(
            [*row, *(getattr(branch, n) for n in counts), error_figure(branch.max_error_estimate)]
        )
    print_table(["branch", "exists", "stable", *counts, "max_error_estimate"], rows)
    if result.any_stable is not None or result.several_stable is not None:
        print(f"\nat least one of the model's branches is stable  {_figure(result.any_stable)}")
        print(f"several are stable                              {_figure(result.several_stable)}")
    table = [
        (name, output, _estimates(statistics))
        for name, branch in result.branches.items()
        for output, statistics in branch.outputs.items()
    ]
    if table:
        print(f"\nOutputs, given that {result.given['outputs']}:")
        print_table(
            ["branch", "output", *table[0][2]],
            ([name, output, *map(_figure, row.values())] for name, output, row in table),
        )


def _figure(estimate: Estimate | None) -> str:
    """With the digits that the error leaves."""
    if estimate is None or math.isnan(value := estimate.value):
        return "-"
    if math.isnan(error := estimate.error):
        return f"{value:.3g} +- ?"
    digits = 8
    if value and error:
        digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 1
    return f"{value:.{min(max(digits, 2), 12)}g} +- {error:.1g}"


def _estimates(statistics: Statistics) -> dict[str, Estimate]:
    quantiles = {f"q{level}": estimate for level, estimate in statistics.quantiles.items()}
    return {"mean": statistics.mean, "std": statistics.std, **quantiles}


def _rows(result: Uncertainty) -> Iterator[list[Any]]:
    def row(branch: str | None, output: str | None, name: str, value: Any) -> list[Any]:
        pair = (value.value, value.error) if isinstance(value, Estimate) else (value, None)
        return [branch, output, name, *pair]

    for key in ("samples", "outside", "any_stable", "several_stable"):
        yield row(None, None, key, getattr(result, key))
    for name, branch in result.branches.items():
        for key in _OF_A_BRANCH:
            yield row(name, None, key, getattr(branch, key))
        for output, statistics in branch.outputs.items():
            yield from (row(name, output, *pair) for pair in _estimates(statistics).items())


def _warn(result: Uncertainty) -> None:
    if result.outside:
        warn(
            f"{result.outside:,} samples ({100 * result.outside / result.samples:.3g}%) lie "
            "outside the trained range; all figures are conditional on lying inside it"
        )
    branches = result.branches.values()
    for name, branch in result.branches.items():
        if branch.in_gaps:
            warn(f"{branch.in_gaps:,} samples lie in gaps of {name}, and count as not existing")
        if branch.unsettled:
            warn(f"{branch.unsettled:,} samples lie where the stability of {name} is not known")
        if branch.failures:
            warn(
                f"{branch.failures:,} of {branch.failures + branch.answered:,} solves on {name} "
                "failed, and are missing from the statistics of its outputs"
            )
    if any(b.failures for b in branches) and not any(b.answered for b in branches):
        raise ConvergenceError("no solve converged")
