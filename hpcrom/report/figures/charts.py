"""The figures on clusters, bases, errors and time. Each is None where it would have no data."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hpcrom.formats.summary import Check, HeldOut
from hpcrom.report.figures import style
from hpcrom.report.figures.curves import ModelSlice
from hpcrom.report.figures.diagram import held_at
from hpcrom.report.figures.style import GREY, INK, colour, literal
from hpcrom.rom.model import Model

ROUND_OFF = 1e-16
_MOST_LISTED = 24


def elbow(variances: Mapping[int, float], fraction: float) -> int | None:
    """The smallest K with W(K-1) - W(K) <= fraction (W(2) - W(3)), for the variances W, or None."""
    drops = {k: variances[k - 1] - variances[k] for k in variances if k > 2 and k - 1 in variances}
    return min((k for k in drops if 3 in drops and drops[k] <= fraction * drops[3]), default=None)


@style.styled()
def variance_figure(variances: Mapping[int, float], used: int, bend: int | None) -> Figure | None:
    """The k-means variance for each K, with the K that is `used`, and that at the `bend`."""
    if len(variances) < 2:
        return None
    figure = style.new_figure(5.6, 3.6)
    axes = figure.add_subplot(xlabel="clusters K", ylabel="k-means variance")
    axes.plot(list(variances), list(variances.values()), "o-", color=colour(0), ms=4)
    entries: list[style.Entry] = []
    if bend is not None:
        (ring,) = axes.plot(bend, variances[bend], "o", ms=12, mfc="none", mew=2, color=colour(3))
        entries.append((ring, f"elbow, K = {bend}"))
    entries.append((axes.axvline(used, color=GREY, ls=":"), f"in the model, K = {used}"))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set_ylim(bottom=0)
    style.legend(axes, entries, loc="upper right")
    return figure


@style.styled()
def cluster_figure(model: Model) -> Figure:
    """The snapshots by cluster: a row for each branch or, with several parameters, a panel."""
    data = model.data
    snapshots = data.snapshots
    colours = np.array([colour(k) for k in snapshots.clusters])
    count = len(model.branches)
    if len(data.domain) == 1:
        figure = style.new_figure(9, 1.5 + 0.4 * count)
        axes = figure.add_subplot()
        axes.scatter(snapshots.points[:, 0], snapshots.branches, 42, colours, ec="white", lw=0.4)
        axes.set_yticks(range(count), [literal(name, 32) for name in model.branches])
        axes.set_ylim(count - 0.5, -0.5)
        style.parameter_axis(axes, data.domain.parameters[0])
    else:
        columns = min(count, 3)
        rows = math.ceil(count / columns)
        figure = style.new_figure(9, 0.8 + 2.8 * rows)
        for number, name in enumerate(model.branches):
            axes = figure.add_subplot(rows, columns, number + 1)
            mine = snapshots.branches == number
            x, y = snapshots.points[mine, :2].T
            axes.scatter(x, y, 30, colours[mine], ec="white", lw=0.4)
            axes.set_title(literal(name, 28))
            style.parameter_axis(axes, data.domain.parameters[0], margin=0.04)
            style.parameter_axis(axes, data.domain.parameters[1], "y", margin=0.04)
            axes.tick_params(axis="x", labelrotation=45)
    if len(data.clusters) <= _MOST_LISTED:
        used = np.unique(snapshots.clusters)
        entries = [style.key(f"cluster {k}", color=colour(k), marker="o", ls="") for k in used]
        style.legend(figure, entries, loc="outside lower center", ncols=8, columnspacing=0.8)
    return figure


@style.styled()
def singular_value_figure(model: Model) -> Figure | None:
    """Those of each cluster's snapshots, with dots on the ones whose modes are in its basis."""
    figure = style.new_figure(5.6, 3.6)
    axes = figure.add_subplot(xlabel="mode", ylabel="singular value / largest", yscale="log")
    for k, cluster in enumerate(model.data.clusters):
        values = cluster.singular_values[cluster.singular_values > 0]
        if len(values):
            numbers = np.arange(1, len(values) + 1)
            values = values / values[0]
            axes.plot(numbers, values, color=colour(k), lw=1)
            axes.plot(numbers[: cluster.modes], values[: cluster.modes], "o", c=colour(k), ms=3.5)
    if not axes.lines:
        return None
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    style.legend(
        axes, [style.key("in the basis", c=INK, marker="o", ms=3.5, ls="")], loc="upper right"
    )
    return figure


@style.styled()
def error_figure(
    view: ModelSlice, checks: Sequence[Check | HeldOut], goal: float | None
) -> Figure | None:
    """The estimate along each curve, the errors of the `checks`, and the tolerance `goal`."""
    first = view.model.data.domain.parameters[0]
    names = view.model.branches
    curves = [curve for curve in view.curves if np.isfinite(curve.estimates).any()]
    checks = [check for check in checks if check.error is not None]
    if not curves and not checks:
        return None
    figure = style.new_figure(9, 4)
    axes = figure.add_subplot(ylabel="relative L2 error", yscale="log")
    style.parameter_axis(axes, first)
    for curve in curves:
        estimates = np.maximum(curve.estimates, ROUND_OFF)
        axes.plot(curve.along, estimates, color=colour(names.index(curve.branch)), lw=1.2)
    for check in checks:
        x = check.parameters[first.name]
        y = max(check.error or 0, ROUND_OFF)
        axes.plot(x, y, "o", color=colour(names.index(check.branch)), mec=INK, ms=6.5)
    entries: list[style.Entry] = []
    if curves:
        entries.append(style.key("estimate", color=INK, lw=1.2))
        if view.fixed:
            axes.set_title(f"Estimate{held_at(view.fixed)}")
    if checks:
        entries.append(style.key("measured", color=GREY, mec=INK, marker="o", ls=""))
    if goal:
        entries.append((axes.axhline(goal, color=GREY, ls="--", lw=1), "tolerance"))
    if len(names) <= _MOST_LISTED:
        entries += [style.key(name, color=colour(i), lw=5) for i, name in enumerate(names)]
    style.legend(figure, entries)
    return figure


@style.styled()
def time_figure(seconds: Mapping[str, float]) -> Figure | None:
    """A bar for the time of each stage."""
    if not any(seconds.values()):
        return None
    figure = style.new_figure(7.5, 0.9 + 0.28 * len(seconds))
    axes = figure.add_subplot(xlabel="seconds")
    bars = axes.barh(range(len(seconds)), list(seconds.values()), 0.65, color=colour(0))
    axes.bar_label(bars, [f"{s:,.{2 if s < 10 else 0}f}" for s in seconds.values()], padding=3)
    axes.set_yticks(range(len(seconds)), [literal(name.replace("_", " ")) for name in seconds])
    axes.invert_yaxis()
    axes.margins(x=0.1)
    axes.grid(False, axis="y")
    return figure
