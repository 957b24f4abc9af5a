"""The table with which `hpcrom run` ends."""

from pathlib import Path

from hpcrom.cli.text import error_figure, print_table
from hpcrom.formats.summary import Check, Summary
from hpcrom.rom.data import ModelData
from hpcrom.rom.stability.rates import BranchRates
from hpcrom.study.domain import describe


def print_summary(data: ModelData, summary: Summary, folder: Path) -> None:
    """Prints what the run in this folder has found and built, its error, and its time."""
    modes = ", ".join(str(cluster.modes) for cluster in data.clusters)
    rows = [
        ("unknowns", f"{data.unknowns:,}"),
        ("snapshots", f"{len(data.snapshots.points)} ({summary.reused_snapshots} reused)"),
        ("branches", ", ".join(branch.name for branch in data.branches)),
        *((b.kind, f"{describe(b.parameters)} on {b.branch}") for b in data.bifurcations),
        *_coarse(summary),
        ("clusters", f"{len(data.clusters)}, with {modes} modes"),
        ("error", _errors(summary)),
        *_above_default(summary),
        *_rates(data, summary),
        ("time", f"{sum(summary.seconds.values()):.1f} s on {summary.ranks} rank(s)"),
        ("written", f"{folder / 'model.h5'}, summary.json, diagram.png"),
    ]
    print_table(("study", data.name), rows)


def _coarse(summary: Summary) -> list[tuple[str, str]]:
    """Rows on the discretization that has led, with its critical points and its outputs."""
    coarse = summary.coarse
    if coarse is None:
        return []
    nodes = f"{coarse.confirmed_nodes} of {coarse.nodes} nodes"
    rows = [("led by", f"{coarse.origin}: {coarse.unknowns:,} unknowns, which proposed {nodes}")]
    for point in coarse.bifurcations:
        here = "none" if point.parameters is None else describe(point.parameters)
        there = "none" if point.coarse_parameters is None else describe(point.coarse_parameters)
        rows.append(("", f"{point.kind} on {point.branch}: {there} there, {here} here"))
    for name in dict.fromkeys(output.name for output in coarse.outputs):
        own = [output for output in coarse.outputs if output.name == name]
        worst = max(own, key=lambda output: output.difference)
        where = f"{worst.branch} at {describe(worst.parameters)}"
        values = f"{worst.coarse_value:.6g} there, {worst.value:.6g} here"
        rows.append(("", f"{name} differs most on {where}: {values}"))
    return rows


def _above_default(summary: Summary) -> list[tuple[str, str]]:
    """A row that says so, if the study's own settings keep it from the default tolerance."""
    if not (summary.fixed and summary.estimate and summary.estimate.missed):
        return []
    keys = " and ".join(summary.fixed)
    return [("", f"the default tolerance is not met; the study fixes {keys}")]


def _rates(data: ModelData, summary: Summary) -> list[tuple[str, str]]:
    """A row on the growth rates, if the model holds any."""
    rates = summary.rates
    if rates is None:
        return []
    text = f"{BranchRates(data, 0).count} for each state, from {rates.spectra} full-order spectra"
    errors = [
        check.rate_error
        for check in summary.validation.points
        if isinstance(check, Check) and check.rate_error is not None
    ]
    text += f"; the leading one's error: measured {error_figure(max(errors, default=None))}"
    return [("rates", f"{text}, estimated {error_figure(rates.max_error_estimate)}")]


def _errors(summary: Summary) -> str:
    """The larger of what was measured and estimated, and then each of these."""
    checked = summary.validation
    estimate = summary.estimate
    count = len(checked.points) - checked.failures
    text = f"max {error_figure(summary.error)}: "
    text += f"measured {error_figure(checked.max_error)} at {count} points that are no snapshots"
    if estimate is not None:
        estimates = [estimate.max, *(check.error_estimate for check in checked.points)]
        largest = max((value for value in estimates if value is not None), default=None)
        text += f", estimated {error_figure(largest)} at {estimate.points - estimate.failures}"
    return text
