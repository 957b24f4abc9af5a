"""The bifurcation diagram: reduced curves, coloured by cluster, and the snapshots as marks."""

from collections.abc import Mapping
from itertools import pairwise
from os import PathLike
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from hpcrom.report.figures import style
from hpcrom.report.figures.curves import (
    PlottedCurve,
    Section,
    section,
    snapshot_values,
    telling_quantity,
)
from hpcrom.report.figures.labels import Labels
from hpcrom.report.figures.plane import Plane, draw_plane
from hpcrom.report.figures.style import GREY, INK, colour, critical_mark, kind_name, literal
from hpcrom.rom.model import Model
from hpcrom.study.domain import Array, Indices

_STABLE, _UNSTABLE, _UNSETTLED = range(3)
_STROKES: list[style.PlotOptions] = [
    {"linestyle": "-", "linewidth": 2.2},
    {"linestyle": (0, (3.2, 1.8)), "linewidth": 1.6},
    {"linestyle": ":", "linewidth": 1.6},
]
_MEANINGS = "stable", "unstable", "stability not known"
_MOST_CLUSTERS_LISTED = 16
_MOST_POINTS_NAMED = 12
_BAND = 0.1
_ROUND_OFF = 1e-11
"""A quantity that varies by less than this share of itself is drawn as the constant that it is."""


def write_diagram(
    model: Model,
    path: str | PathLike[str],
    *,
    show: str | None = None,
    at: Mapping[str, float] | None = None,
) -> None:
    """Write the diagram as PNG, SVG or PDF.

    Args:
        show: an output; by default the one that best tells the branches apart.
        at: values at which to hold the parameters after the first.
    """
    style.image_format(Path(path))
    style.save_figure(diagram(section(model, at), show), Path(path))


@style.styled()
def diagram(cut: Section, output: str | None = None) -> Figure:
    model, quantity = cut.model, telling_quantity(cut, output)
    figure = style.new_figure(8.6, 8.6 if cut.fixed else 5)
    axes = figure.add_subplot(2 if cut.fixed else 1, 1, 1)
    style.parameter_axis(axes, model.data.domain.parameters[0])
    axes.set_ylabel(literal(cut.quantities[quantity]))
    axes.set_title(literal(model.name) + held_at(cut.fixed), fontweight="bold")
    axes.margins(y=0.1)
    for curve in cut.curves:
        _draw_curve(axes, curve, quantity)
    snapshots = model.data.snapshots
    shown = cut.holds(snapshots.points)
    marks = np.column_stack([snapshots.points[shown, 0], snapshot_values(model)[shown, quantity]])
    if len(marks):
        edges = [colour(k) for k in snapshots.clusters[shown]]
        size = 20 if len(marks) < 200 else 7
        axes.scatter(marks[:, 0], marks[:, 1], size, "white", edgecolors=edges, lw=1.1, zorder=3)
    critical = _critical(cut, quantity)
    for kind, x, y in critical:
        axes.plot(x, y, **critical_mark(kind))
    low, high = axes.get_ylim()
    if high - low < _ROUND_OFF * abs(high):
        axes.set_ylim(high - 0.1 * abs(high), high + 0.1 * abs(high))
    entries = _key(cut, len(marks) > 0, [kind for kind, _, _ in critical])
    columns = 1 + (len(entries) - 1) // 22
    style.legend(axes, entries, loc="upper left", bbox_to_anchor=(1.01, 1), ncols=columns)
    if cut.fixed:
        below, (lead, second, *_) = figure.add_subplot(2, 1, 2), model.data.domain.parameters
        look: style.PlotOptions = {"color": GREY, "lw": 1, "ls": ":"}
        draw_plane(
            below, Plane(model, lead, second, cut.fixed), (style.key("the section above", **look),)
        )
        below.axhline(cut.fixed[second.name], **look)
    figure.draw_without_rendering()
    _name(axes, cut, quantity, critical, marks)
    return figure


def held_at(fixed: Mapping[str, float]) -> str:
    values = ", ".join(f"{name} = {value:.4g}" for name, value in fixed.items())
    return literal(f" at {values}", 64) if fixed else ""


def _strokes(curve: PlottedCurve) -> Indices:
    """For each piece. In a model without stability all are solid, and the key makes no claim."""
    stable = True if curve.stable is None else curve.stable
    return np.where(curve.unsettled, _UNSETTLED, np.where(stable, _STABLE, _UNSTABLE))


def _draw_curve(axes: Axes, curve: PlottedCurve, quantity: int) -> None:
    strokes, clusters = _strokes(curve), np.maximum(curve.clusters[:-1], 0)
    changes = np.flatnonzero(np.diff(len(_STROKES) * clusters + strokes)) + 1
    for first, last in pairwise([0, *changes, len(strokes)] if len(strokes) else []):
        part, stroke = slice(first, last + 1), _STROKES[strokes[first]]
        look = {"color": colour(clusters[first]), "solid_capstyle": "butt", **stroke}
        for values in [curve.values] if curve.extremes is None else curve.extremes:
            axes.plot(curve.lead[part], values[part, quantity], gid=curve.branch, **look)
        if curve.extremes is not None:
            shade = {"color": look["color"], "alpha": _BAND, "lw": 0}
            axes.fill_between(curve.lead[part], *curve.extremes[:, part, quantity], **shade)
            axes.plot(curve.lead[part], curve.values[part, quantity], color=look["color"], lw=0.6)


def _critical(cut: Section, quantity: int) -> list[tuple[str, float, float]]:
    points = []
    for point in cut.bifurcations():
        x = point.parameters[cut.model.data.domain.names[0]]
        if np.isfinite(y := cut.value(point.branch, x, quantity)):
            points.append((point.kind, x, y))
    return points


def _key(cut: Section, snapshots: bool, kinds: list[str]) -> list[style.Entry]:
    entries: list[style.Entry] = []
    known = [_strokes(curve) for curve in cut.curves if curve.stable is not None]
    if len(known) < len(cut.curves):
        entries.append(style.key("reduced model", color=GREY, lw=2.2))
    for stroke in sorted({stroke for strokes in known for stroke in strokes.tolist()}):
        entries.append(style.key(_MEANINGS[stroke], color=INK, **_STROKES[stroke]))
    if any(curve.extremes is not None for curve in cut.curves):
        entries.append((Patch(color=INK, alpha=_BAND, lw=0), "orbit: least to greatest"))
        entries.append(style.key("orbit: mean", color=INK, lw=0.6))
    if snapshots:
        entries.append(
            style.key("full-order snapshot", color=INK, ls="", marker="o", ms=4.5, mfc="white")
        )
    entries += [style.key(kind_name(k), **critical_mark(k)) for k in dict.fromkeys(kinds)]
    used = sorted({int(k) for curve in cut.curves for k in curve.clusters if k >= 0})
    if len(used) > _MOST_CLUSTERS_LISTED:
        return [*entries, style.key(f"colours: {len(used)} clusters", ls="")]
    return entries + [style.key(f"cluster {k}", color=colour(k), lw=5) for k in used]


def _name(
    axes: Axes, cut: Section, quantity: int, critical: list[tuple[str, float, float]], marks: Array
) -> None:
    traces: dict[str, Array] = {}
    for curve in cut.curves:
        points = np.column_stack([curve.lead, curve.highest[:, quantity]])
        points = points[np.isfinite(points[:, 1])]
        traces[curve.branch] = np.vstack([traces.get(curve.branch, points[:0]), points])
    labels = Labels(axes, np.vstack([marks, *traces.values()]))
    for kind, x, y in critical if len(critical) <= _MOST_POINTS_NAMED else []:
        labels.add(f"{kind_name(kind)} {x:.{5 if abs(x) >= 1e4 else 4}g}", np.array([x, y]), 8.5)
    labels.name_curves(traces)
