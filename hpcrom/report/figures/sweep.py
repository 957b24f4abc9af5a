"""The picture of a sweep: a panel for each output, stable states solid, unstable ones dashed."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from hpcrom.analysis.sweep import Sweep, box_of, by_stability
from hpcrom.errors import InputError
from hpcrom.report.figures import style
from hpcrom.report.figures.diagram import held_at
from hpcrom.report.figures.plane import Plane, draw_plane
from hpcrom.rom.answers import Solutions
from hpcrom.rom.model import Model
from hpcrom.study.domain import Array

_DASHES = {True: "-", False: "--", None: ":"}
_STABILITY = {True: "stable", False: "unstable", None: "stability not known"}
_NAMED_SHADES = 6
_CHART = 3.8
"""Its height in inches, with its key."""


@style.styled()
def sweep_figure(model: Model, result: Sweep) -> Figure:
    """Colour tells the branches apart, and shade the values of the other parameters.

    If two or more vary, the stability chart of the first two comes below.
    """
    shown = model.outputs + ["period"] * any(curve.period is not None for curve in result.curves)
    if not shown:
        raise InputError("this model has no outputs to draw")
    columns = math.ceil(len(shown) / 4)
    rows = math.ceil(len(shown) / columns)
    varying = [span for span in box_of(result) if span.low < span.high]
    heights = [2.3] * rows + [_CHART] * (len(varying) > 1)
    figure = style.new_figure(2.5 + 6 * columns, 1.2 + sum(heights))
    grid = figure.add_gridspec(len(heights), columns, height_ratios=heights)
    others = [name for name in model.parameters if name != result.along]
    places = [tuple(curve.parameters[name][0] for name in others) for curve in result.curves]
    distinct = sorted(set(places))
    strengths = dict(zip(distinct[::-1], np.linspace(1, 0.35, len(distinct)), strict=True))
    along = np.concatenate([curve.parameters[result.along] for curve in result.curves])
    span = next(p for p in model.data.domain.parameters if p.name == result.along)
    if np.ptp(along):
        span = replace(span, low=float(along.min()), high=float(along.max()))
    for i, output in enumerate(shown):
        axes = figure.add_subplot(grid[divmod(i, columns)])
        for curve, place in zip(result.curves, places, strict=True):
            colour = _shade(style.colour(model.branches.index(curve.branch)), strengths[place])
            for values in _traces(curve, output):
                _draw(axes, curve, curve.parameters[result.along], values, colour)
        style.parameter_axis(axes, span)
        axes.set_ylabel(style.literal(output, 28))
        if i + columns < len(shown):
            axes.set_xlabel("")
    if len(varying) > 1:
        held = {
            span.name: float(span.from_scaled(0.5))
            for span in box_of(result)
            if span not in varying[:2]
        }
        chart = figure.add_subplot(grid[-1, :])
        draw_plane(chart, Plane(model, varying[0], varying[1], held))
        chart.set_title(chart.get_title("left") + held_at(held))
    drawn = dict.fromkeys(curve.branch for curve in result.curves)
    entries = [style.key(name, color=style.colour(model.branches.index(name))) for name in drawn]
    kinds = {kind for curve in result.curves for _, _, kind in by_stability(curve)}
    entries += [style.key(_STABILITY[k], c=style.INK, ls=_DASHES[k]) for k in _DASHES if k in kinds]
    if not all(curve.converged.all() for curve in result.curves):
        entries.append(style.key("no answer", color=style.INK, linestyle="", marker="x"))
    for place in distinct if len(distinct) <= _NAMED_SHADES else [distinct[0], distinct[-1]]:
        if label := ", ".join(f"{n}={v:.4g}" for n, v in zip(others, place, strict=True)):
            entries.append(style.key(label, color=_shade(style.INK, strengths[place])))
    style.legend(figure, entries)
    return figure


def _traces(curve: Solutions, name: str) -> list[Array]:
    """Orbits show an output by its extremes, and steady states have no period."""
    if curve.minima is not None and curve.maxima is not None and name in curve.outputs:
        return [curve.minima[name], curve.maxima[name]]
    return [values for key, values in curve.quantities().items() if key == name]


def _draw(axes: Axes, curve: Solutions, x: Array, y: Array, colour: Any) -> None:
    runs = by_stability(curve)
    # The step across a change goes to the side that claims less: solid, dashed, then dotted.
    ranks = [-1, *(list(_DASHES).index(stable) for _, _, stable in runs), -1]
    for i, (first, end, stable) in enumerate(runs):
        before, own, after = ranks[i : i + 3]
        part = slice(max(first - (before < own), 0), end + (after < own))
        alone = np.convolve(np.isfinite(y[part]), [1, 2, 1])[1:-1] == 2
        axes.plot(x[part], y[part], color=colour, linestyle=_DASHES[stable], linewidth=1.6)
        if alone.any():
            face = colour if stable else "white"
            axes.plot(x[part][alone], y[part][alone], "o", color=colour, markerfacecolor=face)
    if len(failed := x[~curve.converged]):
        floor = axes.get_xaxis_transform()
        axes.plot(failed, np.full(len(failed), 0.03), "x", color=colour, transform=floor)


def _shade(colour: str, strength: float) -> tuple[float, ...]:
    return tuple(1 - strength * (1 - part) for part in to_rgb(colour))
