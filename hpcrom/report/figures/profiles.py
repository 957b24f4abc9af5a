"""A picture of one state on each branch, on a mesh of intervals: its fields as curves."""

from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from hpcrom.report.figures import style
from hpcrom.report.figures.curves import Section
from hpcrom.report.figures.states import drawable, label, typical_states
from hpcrom.report.figures.style import literal
from hpcrom.report.subcells import split
from hpcrom.rom.answers import Solution, deformed_layouts
from hpcrom.rom.model import Model
from hpcrom.study.domain import Array

_LEAST_SEGMENTS = 600
_MARGIN = 0.05
_ROUND_OFF = 1e-6


@dataclass(frozen=True)
class Profile:
    """`x` and each field hold the ends of straight segments, and a NaN at each gap in the mesh."""

    solution: Solution
    x: Array
    fields: dict[str, Array]
    limits: dict[str, tuple[float, float]]


def on_intervals(model: Model) -> bool:
    return any(layout.cell == "interval" for layout in drawable(model).values())


def profiles(cut: Section, first: str) -> list[Profile]:
    """One for each branch that answers, with the field `first` on top. They share their scales."""
    layouts, solutions = drawable(cut.model), typical_states(cut)
    names = sorted(layouts, key=lambda name: name != first)
    degree = max(layout.degree for layout in layouts.values())
    pieces = max(2 * degree - 1, _LEAST_SEGMENTS // len(layouts[first].cells))
    meshes = [split(deformed_layouts(s), s.fields(0), pieces, 1) for s in solutions]
    if not meshes:
        return []
    limits = {name: _limits(np.array([mesh.fields[name] for mesh in meshes])) for name in names}
    x, segments = meshes[0].points[:, 0], meshes[0].cells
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
def profile_figure(profile: Profile) -> Figure:
    count = len(profile.fields)
    figure = style.new_figure(height=1.4 + 1.6 * count)
    panels = figure.subplots(count, sharex=True, squeeze=False)[:, 0]
    for number, (name, values) in enumerate(profile.fields.items()):
        panels[number].plot(profile.x, values, color=style.colour(number))
        panels[number].set(ylabel=literal(name, 24), ylim=profile.limits[name])
    panels[0].set_title(literal(label(profile.solution), 80))
    panels[-1].set(xlabel="x", xlim=(np.nanmin(profile.x), np.nanmax(profile.x)))
    return figure


def _limits(values: Array) -> tuple[float, float]:
    """A uniform field is drawn flat, and its round-off is not magnified."""
    low, high = float(values.min()), float(values.max())
    size = max(-low, high)
    margin = _MARGIN * (high - low if high - low > _ROUND_OFF * size else size or 1.0)
    return low - margin, high + margin
