"""Curves of one state: its fields along a mesh of intervals, or an orbit's outputs over time."""

from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from hpcrom.report.figures import style
from hpcrom.report.figures.curves import ModelSlice
from hpcrom.report.figures.states import drawable, label, typical_states
from hpcrom.report.figures.style import GREY, literal
from hpcrom.report.subcells import split
from hpcrom.rom.answers import Solution, deformed_layouts
from hpcrom.rom.model import Model
from hpcrom.study.domain import Array

_LEAST_SEGMENTS = 600
_MARGIN = 0.05
_ROUND_OFF = 1e-6
"""A field that varies by less than this share of itself is uniform."""
_PHASES = np.linspace(0, 1, 401)
_MOST_SIGNALS = 8


@dataclass(frozen=True)
class Profile:
    """`x` and each field hold the ends of straight segments, and a NaN at each gap in the mesh."""

    solution: Solution
    x: Array
    fields: dict[str, Array]
    limits: dict[str, tuple[float, float]]


def on_intervals(model: Model) -> bool:
    """Whether the model's mesh has one dimension."""
    return any(layout.cell == "interval" for layout in drawable(model).values())


def profiles(view: ModelSlice, first: str) -> list[Profile]:
    """One for each branch that answers, with the field `first` on top. They share their scales."""
    solutions = typical_states(view, view.model.branches)
    return profiles_of(view.model, solutions, [own.fields(0) for own in solutions], first)


def profiles_of(
    model: Model, solutions: list[Solution], states: list[dict[str, Array]], first: str
) -> list[Profile]:
    """Those of the fields in `states`, each on the mesh of its solution."""
    layouts = drawable(model)
    names = sorted(layouts, key=lambda name: name != first)
    degree = max(layout.degree for layout in layouts.values())
    pieces = max(2 * degree - 1, _LEAST_SEGMENTS // len(layouts[first].cells))
    meshes = [
        split(deformed_layouts(solution), state, pieces, 1)
        for solution, state in zip(solutions, states, strict=True)
    ]
    if not meshes:
        return []
    limits = {name: _limits(np.array([mesh.fields[name] for mesh in meshes])) for name in names}
    x = meshes[0].points[:, 0]
    segments = meshes[0].cells
    # The two ends of each segment from left to right, and where one does not start at the last.
    ends = segments[np.argsort(x[segments[:, 0]])].ravel()
    gaps = 2 + 2 * np.flatnonzero(ends[1:-1:2] != ends[2::2])

    def along(values: Array) -> Array:
        return np.insert(values.ravel()[ends], gaps, np.nan)

    return [
        Profile(
            solution, along(mesh.points), {name: along(mesh.fields[name]) for name in names}, limits
        )
        for solution, mesh in zip(solutions, meshes, strict=True)
    ]


@style.styled()
def profile_figure(profile: Profile, title: str | None = None) -> Figure:
    """A panel for each field."""
    count = len(profile.fields)
    figure = style.new_figure(height=1.4 + 1.6 * count)
    panels = figure.subplots(count, sharex=True, squeeze=False)[:, 0]
    for number, (name, values) in enumerate(profile.fields.items()):
        panels[number].plot(profile.x, values, color=style.colour(number))
        panels[number].set(ylabel=literal(name, 24), ylim=profile.limits[name])
    panels[0].set_title(literal(title or label(profile.solution), 80))
    panels[-1].set(xlabel="x", xlim=(np.nanmin(profile.x), np.nanmax(profile.x)))
    return figure


@style.styled()
def signal_figure(orbit: Solution) -> Figure | None:
    """A panel for each output over one period, with its mean. Without outputs it is None."""
    assert orbit.period is not None
    signals = list(orbit.outputs_at(_PHASES).items())[:_MOST_SIGNALS]
    if not signals:
        return None
    figure = style.new_figure(height=1.2 + 1.4 * len(signals))
    panels = figure.subplots(len(signals), sharex=True, squeeze=False)[:, 0]
    for number, (name, values) in enumerate(signals):
        panels[number].plot(orbit.period * _PHASES, values, color=style.colour(number))
        panels[number].axhline(orbit.outputs[name], color=GREY, ls=":", lw=1)
        panels[number].set_ylabel(literal(name, 20))
    panels[0].set_title(literal(f"{label(orbit)}, period {orbit.period:.6g}", 80))
    panels[-1].set(xlabel="time", xlim=(0, orbit.period))
    return figure


def _limits(values: Array) -> tuple[float, float]:
    """Those of a field's axis. A uniform one is drawn flat, and its round-off is not magnified."""
    low = float(values.min())
    high = float(values.max())
    size = max(-low, high)
    extent = high - low
    if extent <= _ROUND_OFF * size:
        extent = size or 1.0
    return low - _MARGIN * extent, high + _MARGIN * extent
