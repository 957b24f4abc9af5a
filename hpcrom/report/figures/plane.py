"""The stability chart: which branches exist and are stable in a plane of two parameters."""

from collections.abc import Iterable, Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from hpcrom.analysis.branch_slice import Presence
from hpcrom.analysis.sheet_slice import has_sheets
from hpcrom.report.figures import style
from hpcrom.report.figures.curves import critical_points
from hpcrom.report.figures.rows import Curve, Rows
from hpcrom.report.figures.sections import ABSENT, PRESENT, UNSETTLED, UNSTABLE, Plane, states_of
from hpcrom.report.figures.style import GREY, INK, critical_mark, kind_name
from hpcrom.rom.stability.crossings import held_on, surfaces_of
from hpcrom.study.domain import Array, Indices

_TINTS = ("#dbe9f6", "#fde7c2", "#d7eedb", "#e9def3", "#f8d9d6", "#e9e9c8", "#d3eeee", "#e5dcd5")
_COLUMNS = 400
_ROWS = 200
_REMARKS = {PRESENT: "", UNSTABLE: " (unstable)", UNSETTLED: " (stability not known)"}
_LEAST_AREA = 2e-3
"""A smaller share of the chart gets no tint, as it may lie between two fits of one curve."""
_DASHES = {"fold": "-", "pitchfork": "-", "transcritical": "-.", "hopf": "--", "multiple": ":"}
_ON_ORBITS = (0, (5, 1.5, 1, 1.5, 1, 1.5))
"""The dashes of all other kinds, which are bifurcations of orbits."""


class _Fits:
    """The chart of a model whose regions and critical surfaces are formulas. It is as `Rows`.

    The `axes` lend their routine for contours, and are left as they were.
    """

    def __init__(self, plane: Plane, axes: Axes) -> None:
        self._plane = plane
        self._axes = axes

    def states(self, x: Array, y: Array) -> Indices:
        """The state of each branch on a grid, as (len(y) len(x), branches)."""
        scaled = self._plane.grid(x, y)
        regions = [branch.region for branch in self._plane.model.data.branches]
        states = [states_of(Presence.of(own, scaled), own.knows_stability) for own in regions]
        return np.column_stack(states)

    def curves(self) -> Iterator[Curve]:
        """Each is the zero contour of a surface's first parameter less that of the point."""
        data = self._plane.model.data
        surfaces = surfaces_of(data)
        x = np.linspace(0, 1, _COLUMNS + 1)
        y = np.linspace(0, 1, _ROWS + 1)
        scaled = self._plane.grid(x, y)
        fixed, rows = np.unique(scaled[:, 1:], axis=0, return_inverse=True)
        lams, held = held_on(data, surfaces, fixed)
        for k, kind in enumerate(surfaces.kinds):
            heights = np.where(held[:, k], lams[:, k], np.nan)[rows.ravel()] - scaled[:, 0]
            if (heights > 0).any() and (heights < 0).any():
                contours = self._axes.contour(x, y, heights.reshape(len(y), len(x)), [0.0])
                lines = contours.allsegs[0]
                contours.remove()
                yield from ((kind, line[:, 0], line[:, 1]) for line in lines)


def draw_plane(axes: Axes, plane: Plane, more: tuple[style.Entry, ...] = ()) -> None:
    """Draws the chart. `more` are further entries for its legend."""
    chart = Rows(plane) if has_sheets(plane.model) else _Fits(plane, axes)
    entries = _shade(axes, plane, chart)
    if not plane.model.interpolates:
        entries += _critical_curves(axes, plane, chart.curves()) + _located(axes, plane)
    style.parameter_axis(axes, plane.across)
    style.parameter_axis(axes, plane.up, "y")
    axes.grid(False)
    axes.set_title("Branches that exist, and their stability")
    style.legend(axes, [*entries, *more], loc="upper left", bbox_to_anchor=(0, -0.16), ncols=2)


def _shade(axes: Axes, plane: Plane, chart: Rows | _Fits) -> list[style.Entry]:
    """Gives one tint to each set of coexisting branches, and returns their legend.

    A tint for each branch would not do, since mirror images cover each other.
    """
    branches = plane.model.data.branches
    x = np.linspace(0, 1, _COLUMNS + 1)
    y = np.linspace(0, 1, _ROWS + 1)
    states = chart.states((x[1:] + x[:-1]) / 2, (y[1:] + y[:-1]) / 2).T
    # Cells get the same number if every branch has the same state in them.
    sets = np.zeros(_ROWS * _COLUMNS, dtype=np.int64)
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
            if state[cell] != ABSENT
        ]
        if not names:
            continue
        tints[number] = style.FAINT
        if len(entries) < len(_TINTS) and areas[number] > _LEAST_AREA * len(sets):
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


def _critical_curves(axes: Axes, plane: Plane, curves: Iterable[Curve]) -> list[style.Entry]:
    """Draws the curves, and returns their legend."""
    entries = {}
    for kind, x, y in curves:
        look: style.PlotOptions = {"color": INK, "lw": 1.4, "ls": _DASHES.get(kind, _ON_ORBITS)}
        axes.plot(plane.across.from_scaled(x), plane.up.from_scaled(y), gid=kind, **look)
        entries[kind] = style.key(kind_name(kind), **look)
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
