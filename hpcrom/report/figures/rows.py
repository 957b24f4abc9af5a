"""The stability chart of a model with sheets, computed on some rows and interpolated between them.

A *row* is a line across the chart. On it the model locates where each branch ends or changes its
stability, and names the critical points. Rows are added where that helps most: between two that
differ in kind, and where a critical curve bends. All coordinates are shares of the chart's sides.
"""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby, pairwise

import numpy as np

from hpcrom.analysis.sheet_slice import THIN_BAND, slice_through
from hpcrom.report.figures.curves import bifurcations_along
from hpcrom.report.figures.sections import Plane, states_of
from hpcrom.study.domain import Array, Indices

_SECONDS = 2.5
"""After so much CPU time, no more rows are added to the first three."""
_WIDEST_GAP = 1 / 16
_NARROWEST_GAP = 1 / 256
_TOLERANCE = 1e-3
"""A curve may lie so far from the chord between two rows."""
_CLOSE = 1 / 32
_LONG_BORDER = 0.02
"""A curve runs between two rows this close, if they differ over so much of their length."""
_MINOR = 1 / 8
"""The weight of a gap that shows no bifurcation, though a state may change its name in it."""
_CELLS = np.linspace(0, 1, 201)
_POINTS_PER_GAP = 9

Curve = tuple[str, Array, Array]
"""The kind of a bifurcation, and the x and y of a curve on which it lies."""


@dataclass(frozen=True)
class _Row:
    """What the model holds at the height y.

    Attributes:
        borders: the rising values of x at which some branch changes its state.
        states: (borders + 1, branches), that of each branch before, between and after them.
        critical: by kind and branch, the rising values of x of the critical points.
        complete: whether those are all. If not, curves pass the row by.
    """

    y: float
    borders: Array
    states: Indices
    critical: dict[tuple[str, str], list[float]]
    complete: bool

    @property
    def pattern(self) -> bytes:
        """It is the same for two rows whose borders correspond, one to one."""
        return self.states.tobytes()

    @property
    def counts(self) -> dict[tuple[str, str], int]:
        return {key: len(places) for key, places in self.critical.items()}

    @property
    def nameless_pattern(self) -> bytes:
        """As `pattern`, but it does not matter which branch has which state."""
        states = np.sort(self.states)
        return states[np.diff(states, axis=0, prepend=-1).any(axis=1)].tobytes()

    def states_at(self, x: Array) -> Indices:
        return self.states[np.searchsorted(self.borders, x)]


class Rows:
    """The chart of one plane."""

    def __init__(self, plane: Plane) -> None:
        self._plane = plane
        deadline = time.process_time() + _SECONDS
        self._rows = [self._row(y) for y in (0.0, 0.5, 1.0)]
        while time.process_time() < deadline:
            needs = [self._need(gap) for gap in range(len(self._rows) - 1)]
            gap = int(np.argmax(needs))
            if needs[gap] <= _TOLERANCE:
                break
            below, above = self._rows[gap : gap + 2]
            self._rows.insert(gap + 1, self._row(0.5 * (below.y + above.y)))

    def _row(self, y: float) -> _Row:
        """Asks the model for the row at this height."""
        plane = self._plane
        model = plane.model
        point = plane.point_at(0, y)
        axis = model.data.domain.names.index(plane.across.name)
        slices = [slice_through(model, name, point, axis) for name in model.branches]
        edges = slices[0].trained.from_scaled(np.concatenate([own.edges() for own in slices]))
        edges = np.sort(plane.across.to_scaled(edges))
        edges = edges[(edges > THIN_BAND) & (edges < 1 - THIN_BAND)]
        # Edges that almost coincide are one bifurcation, which each branch has located by itself.
        edges = edges[np.diff(edges, prepend=-1) > THIN_BAND]
        cuts = np.concatenate([[0], edges, [1]])
        middles = plane.across.from_scaled(0.5 * (cuts[1:] + cuts[:-1]))
        states = np.column_stack([states_of(own.presence(middles)) for own in slices])
        changes = np.diff(states, axis=0).any(axis=1)

        critical: dict[tuple[str, str], list[float]] = {}
        bifurcations, complete = bifurcations_along(model, point, axis)
        for found in bifurcations:
            x = float(plane.across.to_scaled(found.parameters[plane.across.name]))
            critical.setdefault((found.kind, found.branch), []).append(x)
        return _Row(y, edges[changes], states[np.append(True, changes)], critical, complete)

    def _need(self, gap: int) -> float:
        """How far the chart may be wrong between row number `gap` and the next."""
        below, above = self._rows[gap : gap + 2]
        width = above.y - below.y
        if width <= _NARROWEST_GAP:
            return 0.0
        if not (below.complete and above.complete):
            return _MINOR * width if width > _WIDEST_GAP else 0.0
        if below.nameless_pattern != above.nameless_pattern or below.counts != above.counts:
            return width
        need = 0.0
        if width > _WIDEST_GAP or (below.pattern != above.pattern and width > _CLOSE):
            need = _MINOR * width
        if not below.critical:
            return need
        beside = self._rows[max(gap - 1, 0) : gap] + self._rows[gap + 2 : gap + 3]
        bends = [_bend(below, above, third) for third in beside if third.counts == below.counts]
        # A parabola lies a quarter of its bend off the chord. With no third row it is unknown.
        return max(need, min(max(bends, default=np.inf) * width**2 / 4, width))

    def states(self, x: Array, y: Array) -> Indices:
        """The state of each branch on a grid, as (len(y) len(x), branches).

        Between rows of one pattern the borders are interpolated. Elsewhere the nearest row counts.
        """
        heights = np.array([row.y for row in self._rows])
        nearest = np.abs(y[:, None] - heights).argmin(axis=1)
        table = np.array([self._rows[i].states_at(x) for i in nearest])
        for _, alike in groupby(self._rows, key=lambda row: row.pattern):
            rows = list(alike)
            between = np.flatnonzero((y > rows[0].y) & (y < rows[-1].y))
            if len(between) and len(rows[0].borders):
                borders = _interpolated(rows, [row.borders for row in rows], y[between])
                for i, own in zip(between, np.sort(borders), strict=True):
                    table[i] = rows[0].states[np.searchsorted(own, x)]
        return table.reshape(len(y) * len(x), -1)

    def curves(self) -> Iterator[Curve]:
        """The critical curves, in pieces."""
        for key in dict.fromkeys(key for row in self._rows for key in row.critical):
            yield from self._curves_of(key)
        for below, above in pairwise(row for row in self._rows if row.complete):
            if below.nameless_pattern != above.nameless_pattern and above.y - below.y <= _CLOSE:
                yield from self._curves_between(below, above)

    def _curves_of(self, key: tuple[str, str]) -> Iterator[Curve]:
        """Joins the points of one kind and branch, over each run of rows that have equally many."""
        kind, _ = key
        telling = [row for row in self._rows if row.complete or key in row.critical]
        runs = groupby(telling, key=lambda row: len(row.critical.get(key, [])))
        last: _Row | None = None
        for count, alike in runs:
            rows = list(alike)
            if count and len(rows) > 1:
                gaps = [np.linspace(a.y, b.y, _POINTS_PER_GAP) for a, b in pairwise(rows)]
                y = np.unique(gaps)
                places = _interpolated(rows, [np.array(row.critical[key]) for row in rows], y)
                yield from ((kind, x, y) for x in places.T)
            if last is not None:
                yield from _bridges(key, last, rows[0])
            last = rows[-1]

    def _curves_between(self, below: _Row, above: _Row) -> Iterator[Curve]:
        """The curves that run along two close rows, and so are found by a line across them."""
        plane = self._plane
        differs = (np.sort(below.states_at(_CELLS)) != np.sort(above.states_at(_CELLS))).any(axis=1)
        changes = np.flatnonzero(np.diff(differs, prepend=False, append=False))
        for first, end in changes.reshape(-1, 2):
            x = _CELLS[[first, end - 1]]
            if x[1] - x[0] < _LONG_BORDER:
                continue
            axis = plane.model.data.domain.names.index(plane.up.name)
            bifurcations, _ = bifurcations_along(plane.model, plane.point_at(x.mean(), 0), axis)
            for found in bifurcations:
                y = float(plane.up.to_scaled(found.parameters[plane.up.name]))
                if below.y - THIN_BAND <= y <= above.y + THIN_BAND:
                    yield found.kind, x, np.full(2, y)


def _bend(first: _Row, second: _Row, third: _Row) -> float:
    """The largest second divided difference of x by y on the curves through three rows."""
    a, b, c = (
        np.concatenate([row.critical[key] for key in first.critical])
        for row in (first, second, third)
    )
    slopes = (b - a) / (second.y - first.y)
    further = (c - a) / (third.y - first.y)
    return float(np.abs((further - slopes) / (third.y - second.y)).max())


def _bridges(key: tuple[str, str], below: _Row, above: _Row) -> Iterator[Curve]:
    """Joins two rows with unequally many points: each of the fewer goes to its nearest partner."""
    kind, _ = key
    few, many = sorted((below, above), key=lambda row: len(row.critical.get(key, [])))
    for x in few.critical.get(key, []):
        partner = many.critical[key][np.abs(np.array(many.critical[key]) - x).argmin()]
        yield kind, np.array([x, partner]), np.array([few.y, many.y])


def _interpolated(rows: list[_Row], places: list[Array], y: Array) -> Array:
    """The `places` of these rows at the heights y, on cubics that do not overshoot: (y, places)."""
    from scipy.interpolate import PchipInterpolator  # Not needed for one parameter.

    return np.asarray(PchipInterpolator([row.y for row in rows], places)(y))
