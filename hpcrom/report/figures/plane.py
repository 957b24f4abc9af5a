"""The stability chart: which branches exist and are stable in a plane of two parameters."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from hpcrom.report.figures import style
from hpcrom.report.figures.curves import critical_points
from hpcrom.report.figures.style import GREY, INK, critical_mark, kind_name
from hpcrom.rom.model import Model
from hpcrom.rom.stability.crossings import held_on
from hpcrom.rom.stability.regions import Region
from hpcrom.study.domain import Array, Indices, Parameter

_TINTS = ("#dbe9f6", "#fde7c2", "#d7eedb", "#e9def3", "#f8d9d6", "#e9e9c8", "#d3eeee", "#e5dcd5")
_COLUMNS = 400
_ROWS = 200
_ABSENT, _PRESENT, _UNSTABLE, _UNSETTLED = range(4)
"""What a branch can be at a point. Where stability is known, to be just present is stable."""
_REMARKS = {_PRESENT: "", _UNSTABLE: " (unstable)", _UNSETTLED: " (stability not known)"}
_LEAST_AREA = 2e-3
"""A smaller share of the chart gets no tint, as it may lie between two fits of one curve."""
_DASHES = {"fold": "-", "pitchfork": "-", "transcritical": "-.", "hopf": "--", "multiple": ":"}
_ON_ORBITS = (0, (5, 1.5, 1, 1.5, 1, 1.5))
"""The dashes of all other kinds, which are bifurcations of orbits."""


@dataclass(frozen=True)
class Plane:
    """The parameters `across` and `up`, over these ranges, with all others as in `point`."""

    model: Model
    across: Parameter
    up: Parameter
    point: dict[str, float]

    def grid(self, x: Array, y: Array) -> Array:
        """Scaled coordinates, (len(y) len(x), parameters), at these shares of the two ranges."""
        domain = self.model.data.domain
        columns, rows = np.meshgrid(x, y)
        values = {
            self.across.name: self.across.from_scaled(columns),
            self.up.name: self.up.from_scaled(rows),
        }
        arrays = np.broadcast_arrays(*domain.ordered(self.point | values))
        return domain.to_scaled(np.stack(arrays, axis=-1).reshape(-1, len(domain)))


def draw_plane(axes: Axes, plane: Plane, more: tuple[style.Entry, ...] = ()) -> None:
    """Draws the chart. `more` are further entries for its legend."""
    entries = _shade(axes, plane)
    if not plane.model.interpolates:
        entries += _critical_curves(axes, plane) + _located(axes, plane)
    style.parameter_axis(axes, plane.across)
    style.parameter_axis(axes, plane.up, "y")
    axes.grid(False)
    axes.set_title("Branches that exist, and their stability")
    style.legend(axes, [*entries, *more], loc="upper left", bbox_to_anchor=(0, -0.16), ncols=2)


def _shade(axes: Axes, plane: Plane) -> list[style.Entry]:
    """Gives one tint to each set of coexisting branches, and returns their legend.

    A tint for each branch would not do, since mirror images cover each other.
    """
    branches = plane.model.data.branches
    x = np.linspace(0, 1, _COLUMNS + 1)
    y = np.linspace(0, 1, _ROWS + 1)
    scaled = plane.grid((x[1:] + x[:-1]) / 2, (y[1:] + y[:-1]) / 2)
    states = [_states(branch.region, scaled) for branch in branches]
    # Cells get the same number if every branch has the same state in them.
    sets = np.zeros(len(scaled), dtype=np.int64)
    for state in states:
        _, sets = np.unique(4 * sets + state, return_inverse=True)
    _, examples, areas = np.unique(sets, return_index=True, return_counts=True)

    entries: list[style.Entry] = []
    tints = ["white" for _ in areas]
    for number in np.argsort(-areas, kind="stable"):
        cell = examples[number]
        names = [
            branch.name + _REMARKS[state[cell]]
            for branch, state in zip(branches, states, strict=True)
            if state[cell] != _ABSENT
        ]
        if not names:
            continue
        tints[number] = style.FAINT
        if len(entries) < len(_TINTS) and areas[number] > _LEAST_AREA * len(scaled):
            tints[number] = _TINTS[len(entries)]
            label = ", ".join(names)
            if len(label) > 56:
                label = f"{len(names)} branches: {label[:42]}…"
            entries.append((Patch(facecolor=tints[number], edgecolor=GREY, lw=0.5), label))
    axes.pcolormesh(
        plane.across.from_scaled(x),
        plane.up.from_scaled(y),
        sets.reshape(_ROWS, _COLUMNS),
        cmap=ListedColormap(tints),
        vmin=-0.5,
        vmax=len(tints) - 0.5,
        rasterized=True,
    )
    return entries


def _states(region: Region, scaled: Array) -> Indices:
    """What one branch is at each of these points."""
    states = np.full(len(scaled), _PRESENT)
    states[region.settled(scaled) & ~region.stable(scaled)] = _UNSTABLE
    states[region.is_unsettled(scaled)] = _UNSETTLED
    states[~region.contains(scaled)] = _ABSENT
    return states


def _critical_curves(axes: Axes, plane: Plane) -> list[style.Entry]:
    """Draws where the plane cuts each critical surface, and returns the legend of those curves.

    Each is the zero contour of the surface's first parameter less that of the point.
    """
    model = plane.model
    entries = {}
    x = np.linspace(0, 1, _COLUMNS + 1)
    y = np.linspace(0, 1, _ROWS + 1)
    scaled = plane.grid(x, y)
    fixed, rows = np.unique(scaled[:, 1:], axis=0, return_inverse=True)
    lams, held = held_on(model.data, model.surfaces, fixed)
    for k, kind in enumerate(model.surfaces.kinds):
        heights = np.where(held[:, k], lams[:, k], np.nan)[rows.ravel()] - scaled[:, 0]
        if not (heights > 0).any() or not (heights < 0).any():
            continue
        contours = axes.contour(x, y, heights.reshape(len(y), len(x)), [0.0])
        look: style.PlotOptions = {"color": INK, "lw": 1.4, "ls": _DASHES.get(kind, _ON_ORBITS)}
        for across, up in (line.T for line in contours.allsegs[0]):
            axes.plot(plane.across.from_scaled(across), plane.up.from_scaled(up), gid=kind, **look)
            entries[kind] = style.key(kind_name(kind), **look)
        contours.remove()
    return list(entries.values())


def _located(axes: Axes, plane: Plane) -> list[style.Entry]:
    """Marks the bifurcations that the run has located in this plane, and returns their legend."""
    domain = plane.model.data.domain
    points = critical_points(plane.model)
    drawn = [domain.names.index(span.name) for span in (plane.across, plane.up)]
    corner = plane.grid(np.zeros(1), np.zeros(1))
    offsets = np.delete(domain.to_scaled(points) - corner, drawn, axis=1)
    kinds = {}
    for found, point, offset in zip(plane.model.data.bifurcations, points, offsets, strict=True):
        if np.allclose(offset, 0):
            kinds[found.kind] = style.key(
                f"{kind_name(found.kind)}, located", **critical_mark(found.kind)
            )
            axes.plot(*point[drawn], **critical_mark(found.kind))
    return list(kinds.values())
