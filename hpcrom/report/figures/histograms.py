"""The histograms of an uncertainty study: a row for each branch, a column for each output."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpcrom.analysis.statistics import Statistics
from hpcrom.analysis.uncertainty import BranchStatistics, Uncertainty
from hpcrom.errors import InputError
from hpcrom.report.figures import style
from hpcrom.rom.answers import GROWTH_RATE
from hpcrom.rom.model import Model


@style.styled()
def histogram_figure(model: Model, result: Uncertainty) -> Figure:
    """A column has one scale, so that an output that is zero but for round-off looks it."""
    shown = model.outputs_and_period(result.branches)
    has_rates = any(GROWTH_RATE in branch.outputs for branch in result.branches.values())
    if has_rates and GROWTH_RATE not in shown:
        shown = [*shown, GROWTH_RATE]
    if not shown:
        raise InputError("this model has no outputs to draw")
    rows = len(result.branches)
    columns = len(shown)
    figure = style.new_figure(max(2 + 3 * columns, 8), 1.3 + 1.9 * rows)
    grid = figure.subplots(rows, columns, sharex="col", squeeze=False)
    for panels, (name, branch) in zip(grid, result.branches.items(), strict=True):
        for axes, output in zip(panels, shown, strict=True):
            if output in branch.outputs:
                _draw(axes, branch.outputs[output], style.colour(model.branches.index(name)))
            else:
                _blank(axes, "steady")
        panels[0].set_ylabel(_caption(name, branch), rotation=0, ha="right", va="center")
    for axes, output in zip(grid[-1], shown, strict=True):
        axes.set_xlabel(style.literal(output, 32))
        axes.locator_params("x", nbins=4)
    title = (
        f"Share of samples in each bin, given that {result.given['outputs']}.\n"
        f"Probabilities are given that {result.given['probabilities']}: "
        f"{result.outside:,} of {result.samples:,} samples do not.\n"
        "Solid line: mean. Dotted: quantiles."
    )
    figure.suptitle(title, x=0.01, ha="left", fontsize=9)
    return figure


def _caption(name: str, branch: BranchStatistics) -> str:
    """What stands beside a row: its branch, its probabilities, and the samples that it lacks."""
    parts = [style.literal(name, 24), f"P(exists) = {branch.exists.value:.4g}"]
    if branch.stable is not None:
        parts.append(f"P(stable) = {branch.stable.value:.4g}")
    counts = {
        "failed": branch.failures,
        "in gaps": branch.in_gaps,
        "of unknown stability": branch.unsettled,
    }
    return "\n".join(parts + [f"{count:,} {what}" for what, count in counts.items() if count])


def _blank(axes: Axes, why: str) -> None:
    axes.text(0.5, 0.5, why, ha="center", color=style.GREY, transform=axes.transAxes)
    axes.set_yticks([])


def _draw(axes: Axes, statistics: Statistics, colour: str) -> None:
    """One histogram, with lines at its mean and its quantiles."""
    edges = statistics.histogram.edges
    shares = statistics.histogram.shares
    if not shares:
        _blank(axes, "no samples")
        return
    # The outline keeps a histogram in sight that is narrower than a pixel.
    axes.stairs(np.array(shares), edges, fill=True, facecolor=colour, edgecolor=colour, linewidth=2)
    marks = [(statistics.mean, "-"), *((q, ":") for q in statistics.quantiles.values())]
    for estimate, dashes in marks:
        if math.isfinite(estimate.value):
            axes.axvline(estimate.value, color=style.INK, linestyle=dashes, linewidth=0.9)
