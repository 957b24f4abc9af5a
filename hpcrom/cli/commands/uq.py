"""`hpcrom uq`: the statistics of the outputs for uncertain parameters, branch by branch."""

import argparse
import math
from collections.abc import Iterator
from dataclasses import fields
from typing import Any

from hpcrom.analysis.statistics import Estimate, Statistics
from hpcrom.analysis.uncertainty import QUANTILES, SAMPLES, BranchStatistics, Uncertainty, uq
from hpcrom.cli import options
from hpcrom.cli.distributions import FORMS, read_distribution
from hpcrom.cli.text import error_figure, print_json, print_table, warn
from hpcrom.errors import ConvergenceError, InputError, excerpt
from hpcrom.rom.model import load
from hpcrom.study.tables import write_csv

EXAMPLE = "hpcrom uq out/model.h5 --over 'Re=normal(36,3)' --plot histograms.png"
_OF_A_BRANCH = [field.name for field in fields(BranchStatistics) if field.name != "outputs"]


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    options.add_over(parser, "'A=normal(3,1),B=2'", f"for every parameter, a value or: {FORMS}")
    options.add_branch(parser)
    parser.add_argument("--stable", action="store_true", help="outputs of the stable states only")
    options.add_rates(parser, "also the statistics of growth_rate, the leading real part")
    text = "rounded up to a power of two (default: %(default)s)"
    parser.add_argument("--samples", type=float, default=SAMPLES, metavar="N", help=text)
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="(default: 0)")
    levels = ",".join(map(str, QUANTILES))
    text = "their levels (default: %(default)s)"
    parser.add_argument("--quantiles", default=levels, metavar="P,Q", help=text)
    options.add_json(parser)
    options.add_csv(parser, "the counts and estimates")
    options.add_plot(parser, "the histograms")
    options.add_method(parser)


def execute(arguments: argparse.Namespace) -> None:
    model = load(arguments.model)
    options.check_plot(arguments.plot)
    texts = options.over(arguments, model, "normal(MEAN,STD)")
    missing = [name for name in model.parameters if name not in texts]
    if missing:
        raise InputError(
            f"give {' and '.join(missing)} a distribution or a value, "
            f"as in --over '{missing[0]}=normal(MEAN,STD)'"
        )
    levels = options.numbers(arguments.quantiles, ",")
    if not levels:
        raise InputError(f"cannot read --quantiles '{excerpt(arguments.quantiles)}'; write 0.1,0.9")
    result = uq(
        model,
        {name: read_distribution(text) for name, text in texts.items()},
        branch=options.branch(arguments, model),
        stable=arguments.stable,
        rates=arguments.rates,
        samples=arguments.samples,
        seed=arguments.seed,
        quantiles=levels,
        **options.method(arguments),
    )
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
    """A table of each branch's probabilities, and one of the statistics of its outputs."""
    print(f"{result.samples:,} samples, {result.outside:,} of them outside the trained range.")
    print("After +- stands one standard error of the sampling; the model's error comes on top.")
    print(f"\nProbabilities, given that {result.given['probabilities']}:")
    counts = ["answered", "failures", "in_gaps"]
    if any(branch.unsettled for branch in result.branches.values()):
        counts.append("unsettled")
    rows = []
    for name, branch in result.branches.items():
        probabilities = _figure(branch.exists), _figure(branch.stable)
        numbers = [getattr(branch, count) for count in counts]
        rows.append([name, *probabilities, *numbers, error_figure(branch.max_error_estimate)])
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
    """The value and its error, with the digits that the error leaves."""
    if estimate is None or math.isnan(estimate.value):
        return "-"
    value = estimate.value
    error = estimate.error
    if math.isnan(error):
        return f"{value:.3g} +- ?"
    digits = 8
    if value and error:
        digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 1
    return f"{value:.{min(max(digits, 2), 12)}g} +- {error:.1g}"


def _estimates(statistics: Statistics) -> dict[str, Estimate]:
    """The mean, the standard deviation and the quantiles, by the names of their columns."""
    quantiles = {f"q{level}": estimate for level, estimate in statistics.quantiles.items()}
    return {"mean": statistics.mean, "std": statistics.std, **quantiles}


def _rows(result: Uncertainty) -> Iterator[list[Any]]:
    """Those of the CSV table: a branch, an output, the name of a statistic, its value and error."""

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
    """Warns of the samples that the figures leave out. It raises an error if no solve converged."""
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
