"""The growth rates along a slice and at its bifurcations, and the modes that are critical there."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpcrom.report.figures import style
from hpcrom.report.figures.curves import ModelSlice, PlottedCurve
from hpcrom.report.figures.diagram import held_at
from hpcrom.report.figures.style import GREY, INK, colour, critical_mark, kind_name
from hpcrom.rom.answers import Solution
from hpcrom.rom.data import Bifurcation
from hpcrom.study.domain import Array

_MOST_CRITICAL = 4
"""Of the bifurcations on a slice, so many are shown."""
_RATES_DRAWN = 4
_POINTS_PER_CURVE = 60
_STEPS_ASIDE = np.array([0, 1e-8, -1e-8, 1e-6, -1e-6, 1e-4, -1e-4, 1e-3, -1e-3])
"""Shares of the range. A critical point is shown at the first of these that has an answer."""
_MARGIN = 0.08


@dataclass(frozen=True)
class CriticalState:
    """A bifurcation, and the answer there with its growth rates."""

    bifurcation: Bifurcation
    solution: Solution

    @property
    def rates(self) -> Array:
        """The real and imaginary parts, (rates, 2)."""
        return np.array(self.solution.growth_rates).reshape(-1, 2)

    @property
    def mode_number(self) -> int:
        """That of the rate nearest to the imaginary axis. Others may have crossed it before."""
        return int(np.abs(self.rates[:, 0]).argmin())

    @property
    def name(self) -> str:
        """Such as "pitchfork at Re = 36.24 on symmetric"."""
        found = self.bifurcation
        first, value = next(iter(found.parameters.items()))
        return f"{kind_name(found.kind)} at {first} = {value:.4g} on {found.branch}"


def critical_states(view: ModelSlice) -> list[CriticalState]:
    """Those at the first few bifurcations of the slice. A model with no rates has none."""
    model = view.model
    first = model.data.domain.parameters[0]
    found: list[CriticalState] = []
    for point in view.bifurcations():
        if len(found) == _MOST_CRITICAL or not _has_rates(view, point.branch):
            continue
        values = first.from_scaled(first.to_scaled(point.parameters[first.name]) + _STEPS_ASIDE)
        values[0] = point.parameters[first.name]
        answers = model.solve_many(point.parameters | {first.name: values}, point.branch)
        for i in np.flatnonzero(answers.converged).tolist():
            solution = model.solve(answers[i].parameters, point.branch, rates=True)
            if solution.converged and solution.growth_rates:
                found.append(CriticalState(point, solution))
                break
    return found


@style.styled()
def spectrum_figure(view: ModelSlice, critical: list[CriticalState]) -> Figure | None:
    """The real parts along the branches and, below, the rates at the `critical` states."""
    model = view.model
    curves = [curve for curve in view.curves if _has_rates(view, curve.branch)]
    if not curves:
        return None
    panels = 2 if critical else 1
    figure = style.new_figure(8.6, 0.6 + 3.4 * panels)
    _draw_real_parts(figure.add_subplot(panels, 1, 1), view, curves, critical)
    if critical:
        _draw_complex_plane(figure.add_subplot(panels, 1, 2), critical)
    title = style.literal(f"Growth rates of {model.name}") + held_at(view.fixed)
    figure.axes[0].set_title(title)
    return figure


def _has_rates(view: ModelSlice, branch: str) -> bool:
    return view.model.queries.rates[view.model.data.number(branch)].count > 0


def _draw_real_parts(
    axes: Axes, view: ModelSlice, curves: list[PlottedCurve], critical: list[CriticalState]
) -> None:
    """The leading real part is a thick line in the colour of its branch, and the next are thin."""
    model = view.model
    first = model.data.domain.parameters[0]
    leading: list[Array] = [np.zeros(1)]
    for curve in curves:
        rows = np.linspace(0, len(curve.along) - 1, _POINTS_PER_CURVE).round().astype(int)
        along = curve.along[np.unique(rows)]
        answers = model.solve_many({first.name: along, **view.fixed}, curve.branch, rates=True)
        assert answers.growth_rates is not None
        growth = answers.growth_rates[:, :_RATES_DRAWN, 0]
        hue = colour(model.branches.index(curve.branch))
        axes.plot(along, growth[:, 0], color=hue, lw=2, gid=curve.branch)
        if growth.shape[1] > 1:
            axes.plot(along, growth[:, 1:], color=hue, lw=0.7)
        leading.append(growth[:, 0])
    axes.axhline(0, color=GREY, lw=1)
    for state in critical:
        axes.plot(
            state.bifurcation.parameters[first.name], 0, **critical_mark(state.bifurcation.kind)
        )

    # Rates that decay far faster than the leading ones would flatten these, and are cut off.
    lowest = np.nanmin(np.concatenate(leading))
    highest = np.nanmax(np.concatenate(leading))
    spread = highest - lowest
    if spread:
        axes.set_ylim(max(axes.get_ylim()[0], lowest - spread), highest + _MARGIN * spread)
    style.parameter_axis(axes, first)
    axes.set_ylabel("real part of the rate")
    entries = [style.key("leading rate", c=INK, lw=2), style.key("next rates", c=INK, lw=0.7)]
    for name in dict.fromkeys(curve.branch for curve in curves):
        entries.append(style.key(name, color=colour(model.branches.index(name)), lw=5))
    style.legend(axes, entries, loc="upper left", bbox_to_anchor=(1.01, 1))


def _draw_complex_plane(axes: Axes, critical: list[CriticalState]) -> None:
    """The marks are hollow and of several sizes, since mirror images have the same rates."""
    entries: list[style.Entry] = []
    for number, state in enumerate(critical):
        marker = critical_mark(state.bifurcation.kind)["marker"]
        # The list may end between the two members of a pair.
        real, imaginary = np.unique(np.vstack([state.rates, state.rates * [1, -1]]), axis=0).T
        (marks,) = axes.plot(
            real, imaginary, ls="", marker=marker, ms=6 + 2 * number, mfc="none", c=colour(number)
        )
        entries.append((marks, state.name))
    axes.axvline(0, color=GREY, lw=1)
    axes.set(xlabel="real part", ylabel="imaginary part")
    axes.set_title("The rates at the critical points")
    style.legend(axes, entries, loc="upper left", bbox_to_anchor=(0, -0.2), ncols=2)
