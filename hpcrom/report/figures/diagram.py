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
    ModelSlice,
    PlottedCurve,
    slice_of,
    snapshot_values,
    telling_quantity,
)
from hpcrom.report.figures.labels import CurveLabels
from hpcrom.report.figures.plane import draw_plane
from hpcrom.report.figures.sections import Plane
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
"""Of each of the three strokes."""
_ENTRIES_PER_COLUMN = 22
_MOST_CLUSTERS_LISTED = 16
_MOST_POINTS_NAMED = 12
_BAND = 0.1
"""The opacity of the band between an orbit's extremes."""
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
    style.save_figure(diagram(slice_of(model, at), show), Path(path))


@style.styled()
def diagram(view: ModelSlice, output: str | None = None) -> Figure:
    """The diagram of an output. With several parameters, the stability chart comes below it."""
    model = view.model
    quantity = telling_quantity(view, output)
    figure = style.new_figure(8.6, 8.6 if view.fixed else 5)
    axes = figure.add_subplot(2 if view.fixed else 1, 1, 1)
    style.parameter_axis(axes, model.data.domain.parameters[0])
    axes.set_ylabel(literal(view.quantities[quantity]))
    axes.set_title(literal(model.name) + held_at(view.fixed), fontweight="bold")
    axes.margins(y=0.1)
    for curve in view.curves:
        _draw_curve(axes, curve, quantity)
    snapshots = model.data.snapshots
    shown = view.holds(snapshots.points)
    marks = np.column_stack([snapshots.points[shown, 0], snapshot_values(model)[shown, quantity]])
    if len(marks):
        edges = [colour(k) for k in snapshots.clusters[shown]]
        size = 20 if len(marks) < 200 else 7
        axes.scatter(marks[:, 0], marks[:, 1], size, "white", edgecolors=edges, lw=1.1, zorder=3)
    critical = _critical(view, quantity)
    for kind, x, y in critical:
        axes.plot(x, y, **critical_mark(kind))
    low, high = axes.get_ylim()
    if high - low < _ROUND_OFF * abs(high):
        axes.set_ylim(high - 0.1 * abs(high), high + 0.1 * abs(high))
    entries = _key(view, len(marks) > 0, [kind for kind, _, _ in critical])
    columns = 1 + (len(entries) - 1) // _ENTRIES_PER_COLUMN
    style.legend(axes, entries, loc="upper left", bbox_to_anchor=(1.01, 1), ncols=columns)
    if view.fixed:
        _draw_chart(figure.add_subplot(2, 1, 2), view)
    figure.draw_without_rendering()
    _add_labels(axes, view, quantity, critical=critical, marks=marks)
    return figure


def _draw_chart(axes: Axes, view: ModelSlice) -> None:
    """The stability chart of the first two parameters, with a line where the slice lies."""
    first, second, *_ = view.model.data.domain.parameters
    look: style.PlotOptions = {"color": GREY, "lw": 1, "ls": ":"}
    entry = style.key("the slice above", **look)
    draw_plane(axes, Plane(view.model, first, second, view.fixed), (entry,))
    axes.axhline(view.fixed[second.name], **look)


def held_at(fixed: Mapping[str, float]) -> str:
    """The end of a title, such as " at U = 1", or nothing if no parameter is fixed."""
    values = ", ".join(f"{name} = {value:.4g}" for name, value in fixed.items())
    return literal(f" at {values}", 64) if fixed else ""


def _strokes(curve: PlottedCurve) -> Indices:
    """The stroke between each two points. Without any stability all are solid."""
    stable = True if curve.stable is None else curve.stable
    return np.where(curve.unsettled, _UNSETTLED, np.where(stable, _STABLE, _UNSTABLE))


def _draw_curve(axes: Axes, curve: PlottedCurve, quantity: int) -> None:
    """Draws it in parts, each with the colour of its cluster and the stroke of its stability."""
    strokes = _strokes(curve)
    if not len(strokes):
        return
    clusters = np.maximum(curve.clusters[:-1], 0)
    changes = np.flatnonzero((np.diff(clusters) != 0) | (np.diff(strokes) != 0)) + 1
    for first, last in pairwise([0, *changes, len(strokes)]):
        part = slice(first, last + 1)
        x = curve.along[part]
        y = curve.values[part, quantity]
        hue = colour(clusters[first])
        look = {"color": hue, "solid_capstyle": "butt", **_STROKES[strokes[first]]}
        if curve.extremes is None:
            axes.plot(x, y, gid=curve.branch, **look)
        else:
            minima, maxima = curve.extremes[:, part, quantity]
            axes.plot(x, minima, gid=curve.branch, **look)
            axes.plot(x, maxima, gid=curve.branch, **look)
            axes.fill_between(x, minima, maxima, color=hue, alpha=_BAND, lw=0)
            axes.plot(x, y, color=hue, lw=0.6)


def _critical(view: ModelSlice, quantity: int) -> list[tuple[str, float, float]]:
    """The kind and the two coordinates of each bifurcation that lies on a drawn curve."""
    points = []
    for point in view.bifurcations():
        x = point.parameters[view.model.data.domain.names[0]]
        y = view.value(point.branch, x, quantity)
        if np.isfinite(y):
            points.append((point.kind, x, y))
    return points


def _key(view: ModelSlice, snapshots: bool, kinds: list[str]) -> list[style.Entry]:
    """The legend, of a diagram with or without `snapshots`, and with these kinds of bifurcation."""
    entries: list[style.Entry] = []
    known = [_strokes(curve) for curve in view.curves if curve.stable is not None]
    if len(known) < len(view.curves):
        entries.append(style.key("reduced model", color=GREY, lw=2.2))
    for stroke in sorted({stroke for strokes in known for stroke in strokes.tolist()}):
        entries.append(style.key(_MEANINGS[stroke], color=INK, **_STROKES[stroke]))
    if any(curve.extremes is not None for curve in view.curves):
        entries.append((Patch(color=INK, alpha=_BAND, lw=0), "orbit: least to greatest"))
        entries.append(style.key("orbit: mean", color=INK, lw=0.6))
    if snapshots:
        entries.append(
            style.key("full-order snapshot", color=INK, ls="", marker="o", ms=4.5, mfc="white")
        )
    entries += [style.key(kind_name(k), **critical_mark(k)) for k in dict.fromkeys(kinds)]
    used = sorted({int(k) for curve in view.curves for k in curve.clusters if k >= 0})
    if len(used) > _MOST_CLUSTERS_LISTED:
        return [*entries, style.key(f"colours: {len(used)} clusters", ls="")]
    return entries + [style.key(f"cluster {k}", color=colour(k), lw=5) for k in used]


def _add_labels(
    axes: Axes,
    view: ModelSlice,
    quantity: int,
    *,
    critical: list[tuple[str, float, float]],
    marks: Array,
) -> None:
    """Names the `critical` points and the branches, clear of the curves and of the `marks`."""
    traces: dict[str, Array] = {}
    for curve in view.curves:
        points = np.column_stack([curve.along, curve.highest[:, quantity]])
        points = points[np.isfinite(points[:, 1])]
        traces[curve.branch] = np.vstack([traces.get(curve.branch, points[:0]), points])
    labels = CurveLabels(axes, np.vstack([marks, *traces.values()]))
    if len(critical) <= _MOST_POINTS_NAMED:
        for kind, x, y in critical:
            digits = 5 if abs(x) >= 1e4 else 4
            labels.add(f"{kind_name(kind)} {x:.{digits}g}", np.array([x, y]), 8.5)
    labels.name_curves(traces)
