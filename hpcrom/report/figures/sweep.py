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
from hpcrom.report.figures.plane import draw_plane
from hpcrom.report.figures.sections import Plane
from hpcrom.rom.answers import GROWTH_RATE, Solutions
from hpcrom.rom.model import Model
from hpcrom.study.domain import Array

_DASHES = {True: "-", False: "--", None: ":"}
_STABILITY = {True: "stable", False: "unstable", None: "stability not known"}
_NAMED_SHADES = 6
_MOST_ROWS = 4
_PANEL_HEIGHT = 2.3
_CHART_HEIGHT = 3.8
"""In inches. That of the stability chart includes its legend."""


@style.styled()
def sweep_figure(model: Model, result: Sweep, show: str | None = None) -> Figure:
    """Colour tells the branches apart, and shade the values of the other parameters.

    If two or more vary, the stability chart of the first two comes below. With `show`, only that
    quantity is drawn.
    """
    shown = model.outputs_and_period(curve.branch for curve in result.curves)
    if result.curves[0].growth_rates is not None and GROWTH_RATE not in shown:
        shown = [*shown, GROWTH_RATE]
    if show is not None:
        shown = [show]
    if not shown:
        raise InputError("this model has no outputs to draw")
    columns = math.ceil(len(shown) / _MOST_ROWS)
    rows = math.ceil(len(shown) / columns)
    varying = [span for span in box_of(result) if span.low < span.high]
    heights = [_PANEL_HEIGHT for _ in range(rows)]
    if len(varying) > 1:
        heights.append(_CHART_HEIGHT)
    figure = style.new_figure(2.5 + 6 * columns, 1.2 + sum(heights))
    grid = figure.add_gridspec(len(heights), columns, height_ratios=heights)

    # A place is a tuple of the values of the other parameters. The last has the strongest shade.
    others = [name for name in model.parameters if name != result.along]
    places = [tuple(curve.parameters[name][0] for name in others) for curve in result.curves]
    distinct = sorted(set(places))
    strengths = dict(zip(distinct[::-1], np.linspace(1, 0.35, len(distinct)).tolist(), strict=True))
    along = np.concatenate([curve.parameters[result.along] for curve in result.curves])
    span = next(p for p in model.data.domain.parameters if p.name == result.along)
    if np.ptp(along):
        span = replace(span, low=float(along.min()), high=float(along.max()))
    for i, output in enumerate(shown):
        axes = figure.add_subplot(grid[divmod(i, columns)])
        for curve, place in zip(result.curves, places, strict=True):
            colour = _shade(style.colour(model.branches.index(curve.branch)), strengths[place])
            for values in _traces(curve, output):
                _draw(axes, curve, x=curve.parameters[result.along], y=values, colour=colour)
        if output == GROWTH_RATE:
            axes.axhline(0, color=style.GREY, lw=1)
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
    style.legend(figure, _key(model, result) + _key_of_shades(others, strengths))
    return figure


def _key(model: Model, result: Sweep) -> list[style.Entry]:
    """The legend of the branches' colours, of the dashes, and of failed solves."""
    drawn = dict.fromkeys(curve.branch for curve in result.curves)
    entries = [style.key(name, color=style.colour(model.branches.index(name))) for name in drawn]
    kinds = {kind for curve in result.curves for _, _, kind in by_stability(curve)}
    entries += [style.key(_STABILITY[k], c=style.INK, ls=_DASHES[k]) for k in _DASHES if k in kinds]
    if not all(curve.converged.all() for curve in result.curves):
        entries.append(style.key("no answer", color=style.INK, linestyle="", marker="x"))
    return entries


def _key_of_shades(others: list[str], strengths: dict[tuple[Any, ...], float]) -> list[style.Entry]:
    """The values of the `others` for each shade or, of many, for the first and the last."""
    if not others:
        return []
    places = sorted(strengths)
    if len(places) > _NAMED_SHADES:
        places = [places[0], places[-1]]
    entries = []
    for place in places:
        label = ", ".join(f"{name}={value:.4g}" for name, value in zip(others, place, strict=True))
        entries.append(style.key(label, color=_shade(style.INK, strengths[place])))
    return entries


def _traces(curve: Solutions, name: str) -> list[Array]:
    """The values to draw of a quantity: two extremes for an orbit, none for a steady period."""
    if curve.minima is not None and curve.maxima is not None and name in curve.outputs:
        return [curve.minima[name], curve.maxima[name]]
    quantities = curve.quantities()
    if name not in quantities:  # A steady output is its own "minima.NAME" and "maxima.NAME".
        name = name.partition(".")[2]
    return [quantities[name]] if name in quantities else []


def _draw(axes: Axes, curve: Solutions, *, x: Array, y: Array, colour: Any) -> None:
    """Draws one trace dashed by its stability, with lone points as dots, failures as crosses."""
    runs = by_stability(curve)
    # The step across a change goes to the side that claims less: solid, dashed, then dotted.
    ranks = [-1, *(list(_DASHES).index(stable) for _, _, stable in runs), -1]
    for i, (first, end, stable) in enumerate(runs):
        before, own, after = ranks[i : i + 3]
        start = max(first - 1, 0) if before < own else first
        stop = end + 1 if after < own else end
        part = slice(start, stop)
        alone = np.convolve(np.isfinite(y[part]), [1, 2, 1])[1:-1] == 2
        axes.plot(x[part], y[part], color=colour, linestyle=_DASHES[stable], linewidth=1.6)
        if alone.any():
            face = colour if stable else "white"
            axes.plot(x[part][alone], y[part][alone], "o", color=colour, markerfacecolor=face)
    failed = x[~curve.converged]
    if len(failed):
        floor = axes.get_xaxis_transform()
        axes.plot(failed, np.full(len(failed), 0.03), "x", color=colour, transform=floor)


def _shade(colour: str, strength: float) -> tuple[float, ...]:
    """The colour mixed with white, as red, green and blue. The strength 1 leaves it as it is."""
    return tuple(1 - strength * (1 - part) for part in to_rgb(colour))
