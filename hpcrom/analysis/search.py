"""Searches one branch for the least value of an output, or for a given value.

The work is done on slices along one parameter, by bracketing. That needs no smoothness, so neither
the jump at a cluster's border nor the infinite slope at a bifurcation can stall it. With several
free parameters, SLSQP proposes the points through which further slices are drawn.

What is known along a slice is a *table* with a row for each solve, in rising order of the varying
parameter. Its columns are that parameter, the output, and the output's slope. A solve that has
failed has NaN in the last two.
"""

import itertools
from collections.abc import Container, Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from hpcrom.analysis.box import corners, spaced
from hpcrom.analysis.branch_slice import BranchSlice, runs
from hpcrom.analysis.descent import descend_in_chart, descend_on_sheet
from hpcrom.analysis.sheet_slice import THIN_BAND, has_sheets, slice_through
from hpcrom.rom.answers import GROWTH_RATE, Solutions
from hpcrom.rom.data import Method
from hpcrom.rom.model import Model
from hpcrom.rom.stability.regions import Region
from hpcrom.study.domain import Array, Domain

_PLACE, _VALUE, _SLOPE = range(3)
"""The columns of a table."""
_GRID_VALUES = {2: 9, 3: 5, 4: 3}
"""By the number of free parameters, how many values of each the first slices have. More have 2."""
_SCAN = 65
"""The first solves on an interval of a slice. With one free parameter there are twice as many."""
_SCAN_PER_SNAPSHOT = 4
"""With one free parameter there are also at least so many for each snapshot of the branch."""
_BESIDE_ENDS = np.array([1e-10, 1e-8, 1e-6])
"""Further solves lie at these shares of an interval from its ends."""
_SPARES = 8
"""So many of an interval's best points are kept. On a bifurcation, round-off decides whether a
solve converges when it is repeated."""
_MOST_BRACKETS = 16
"""Of the zeros of the slope in a table, and of the borders of failures, so many are refined."""
_ROUNDS = 4
"""Of the refinement beside failures, and of each descent."""
_STARTS = 3
_STARTS_APART = 0.2
"""So many descents start from points that differ by this share of the box in some parameter."""
_MOST_DIRECTIONS = 2
"""A slice through a sheet is costly. With more free parameters, the first are all parallel."""
_SPARE_SLICES = 4
"""If the first slices all miss a sheet, so many more go through its snapshots."""
_FIRST_SHIFT = 0.01
_SHIFTS = {"xatol": 1e-3, "maxiter": 10}
"""To follow an end, a slice is shifted by that share of the box, and then by Brent's method."""


class _SolveFailed(Exception):
    """A solve has failed inside one of SciPy's loops."""


def quantity(answer: Any, name: str) -> Any:
    """The value of an output or another quantity in a `Solution`, or its array in `Solutions`."""
    values = answer.quantities()
    return values[_own_name(name, values)]


def _own_name(name: str, known: Container[str]) -> str:
    """The name among those `known`. A steady output is its own "minima.NAME" and "maxima.NAME"."""
    return name if name in known else name.partition(".")[2]


@dataclass(frozen=True)
class Goal:
    """The least of `sign` times an output or, with a `target`, of the output's distance from that.

    `size` is how much the output varies over the model. With `rates`, it is the growth rate.
    """

    output: str
    sign: float
    target: float | None
    size: float
    rates: bool = False

    @property
    def tolerance(self) -> float:
        """A value within this distance of the target hits it."""
        # An offset, as of a temperature in kelvin, adds round-off alone.
        target = abs(self.target or 0)
        return 1e-7 * min(target, self.size + 1e-6 * target) + 1e-12 * self.size

    def cost(self, values: Any) -> Any:
        """What is to be least, for one value of the output or an array of them."""
        return self.sign * values if self.target is None else abs(values - self.target)


@dataclass(frozen=True)
class SearchPoint:
    """A point, (parameters,), and the output's value there.

    At a `crossing`, the output lies on both sides of the target within round-off of the point.
    """

    point: Array
    value: float
    crossing: bool = False


@dataclass(kw_only=True)
class Search:
    """The search on one branch. `run` fills in the attributes after `method`.

    Attributes:
        region: where the branch exists, and where it is stable.
        box: the range of each parameter. A fixed one has low == high.
        stable: whether only the states that are known to be stable count.
        bests: the best few points of each interval that was scanned.
        hits: the points that hit or cross the target.
        flat: whether the output equals the target all along some interval. One hit stands for it.
        blind: the widest run of failed solves on a slice, as a share of the trained range.
        unsettled: whether a slice has met a stretch of unknown stability.
        solves, failed: how many solves were made, and how many of them failed.
    """

    model: Model
    branch: str
    region: Region
    box: Domain
    goal: Goal
    stable: bool
    method: Method
    bests: list[SearchPoint] = field(default_factory=list)
    hits: list[SearchPoint] = field(default_factory=list)
    flat: bool = False
    blind: float = 0.0
    unsettled: bool = False
    solves: int = 0
    failed: int = 0

    @property
    def free(self) -> list[int]:
        """The numbers of the parameters that may vary."""
        return [i for i, span in enumerate(self.box.parameters) if span.low < span.high]

    def run(self) -> None:
        for branch_slice in self.grid():
            self._scan(branch_slice)
        if len(self.free) < 2:
            return
        if has_sheets(self.model) and not self.bests:
            for point in self._snapshots_in_box()[:_SPARE_SLICES]:
                self._scan(self.slice_through(point, self.free[0]))
        for start in self._starts():
            self._descend(start)
        if has_sheets(self.model) and self.bests and not self.hits:
            self._follow_end()

    def grid(self) -> Iterator[BranchSlice]:
        """The first slices: a grid along each free parameter, with the edges of the box."""
        free = self.free
        shares = np.linspace(0, 1, _GRID_VALUES.get(len(free), 2))
        axes = free or [0]
        if has_sheets(self.model) and len(axes) > _MOST_DIRECTIONS:
            axes = axes[:1]
        for axis in axes:
            values = [
                spaced(span, shares) if i in free and i != axis else [span.low]
                for i, span in enumerate(self.box.parameters)
            ]
            for point in itertools.product(*values):
                yield self.slice_through(np.array(point), axis)

    def slice_through(self, point: Array, axis: int) -> BranchSlice:
        """The slice of the box through a point, along parameter number `axis`."""
        span = self.box.parameters[axis]
        return slice_through(self.model, self.branch, point, axis, span)

    def cost_of(self, found: SearchPoint) -> float:
        return float(self.goal.cost(found.value))

    def _snapshots_in_box(self) -> Array:
        """The points of the branch's snapshots, moved into the box, the least moved first."""
        data = self.model.data
        points = data.snapshots.points[data.snapshots.branches == data.number(self.branch)]
        inside = points.clip(*corners(self.box.parameters))
        moves = np.abs(data.domain.to_scaled(inside) - data.domain.to_scaled(points)).sum(axis=1)
        return inside[moves.argsort(kind="stable")]

    def _solve(self, points: Array) -> Solutions:
        return self.model.solve_many(points, self.branch, **self.method)

    def _evaluate(self, points: Array) -> tuple[Array, Array]:
        """The output at each point, NaN where there is none, and its gradient by the parameters."""
        return _with_gradient(self._differentiated(points, self.goal.rates), self.goal.output)

    def _differentiated(self, points: Array, rates: bool) -> Solutions:
        """The answers with their derivatives. It counts the solves."""
        answers = self.model.solve_many(
            points, self.branch, derivatives=True, rates=rates, **self.method
        )
        values = quantity(answers, self.goal.output)
        self.solves += int(answers.exists.sum())
        self.failed += int((answers.exists & ~np.isfinite(values)).sum())
        return answers

    def _tabulate(self, branch_slice: BranchSlice, places: Any) -> Array:
        """The table of the solves at these values of the varying parameter."""
        values, slopes = self._evaluate(branch_slice.points(np.asarray(places)))
        return np.column_stack([places, values, slopes[:, branch_slice.axis]])

    def _scan(self, branch_slice: BranchSlice) -> list[SearchPoint]:
        """Adds to `bests` and `hits` what each interval of the slice has. Returns the new bests."""
        count = _SCAN
        if len(self.free) == 1:
            snapshots = self.model.data.snapshots.branches == self.model.data.number(self.branch)
            count = max(2 * _SCAN, _SCAN_PER_SNAPSHOT * int(snapshots.sum()) + 1)
        # Chebyshev points, on which a square root at either end becomes a straight line.
        shares = 0.5 - 0.5 * np.cos(np.linspace(0, np.pi, count))
        shares = np.concatenate([shares, _BESIDE_ENDS, 1 - _BESIDE_ENDS])
        bests: list[SearchPoint] = []
        self.unsettled |= branch_slice.has_unsettled_stretch()
        for low, high in branch_slice.answered_intervals(self.stable, self._solve):
            places = np.unique(spaced(replace(branch_slice.span, low=low, high=high), shares))
            table = self._refined_beside_failures(
                branch_slice, self._tabulate(branch_slice, places)
            )
            if np.isnan(table[:, _VALUE]).all():
                self.blind = 1.0
                continue
            table = self._with_extremes(branch_slice, table)
            best = table[self.goal.cost(table[:, _VALUE]).argsort(kind="stable")[:_SPARES]]
            best = best[np.isfinite(best[:, _VALUE])]
            bests += map(SearchPoint, branch_slice.points(best[:, _PLACE]), best[:, _VALUE])
            if self.goal.target is not None:
                self._collect_hits(branch_slice, table, self.goal.target)
        self.bests += bests
        return bests

    def _refined_beside_failures(self, branch_slice: BranchSlice, table: Array) -> Array:
        """The table with more rows between failed solves and their good neighbours.

        What is left of each run of failures counts towards `blind`.
        """
        for _ in range(_ROUNDS):
            borders = np.flatnonzero(np.diff(np.isnan(table[:, _VALUE])))[:_MOST_BRACKETS]
            if len(borders):
                eighths = np.linspace(table[borders, _PLACE], table[borders + 1, _PLACE], 9)
                table = _merged(table, self._tabulate(branch_slice, eighths[1:-1].ravel()))
        scaled = branch_slice.domain.parameters[branch_slice.axis].to_scaled(table[:, _PLACE])
        for first, end in runs(np.isnan(table[:, _VALUE])):
            self.blind = max(self.blind, float(np.ptp(scaled[max(first - 1, 0) : end + 1])))
        return table

    def _with_extremes(self, branch_slice: BranchSlice, table: Array) -> Array:
        """The table with rows at the zeros of the slope that could be best, or reach the target.

        Between two rows the cost is taken to fall by at most twice their distance times their
        larger slope.
        """
        places, values, slopes = table.T
        costs = self.goal.cost(values)
        signs = np.sign(slopes)
        falls = 2 * np.diff(places) * np.maximum(abs(slopes[1:]), abs(slopes[:-1]))
        bounds = np.minimum(costs[1:], costs[:-1]) - falls
        brackets = np.flatnonzero((signs[1:] * signs[:-1] < 0) & (bounds <= np.nanmin(costs)))
        brackets = brackets[bounds[brackets].argsort()][:_MOST_BRACKETS]
        extremes = [self._root(branch_slice, table[i : i + 2], _SLOPE, 0) for i in brackets]
        return _merged(table, *extremes)

    def _collect_hits(self, branch_slice: BranchSlice, table: Array, target: float) -> None:
        """Adds to `hits` the rows that are at the target, and the roots between the others."""

        def found(row: Array, crossing: bool) -> SearchPoint:
            return SearchPoint(branch_slice.points(row[[_PLACE]])[0], row[_VALUE], crossing)

        misses = table[:, _VALUE] - target
        close = abs(misses) <= self.goal.tolerance
        # Each run of rows that all hit is one hit, and a crossing beside such a run is the same.
        hits = [
            found(table[first + abs(misses[first:end]).argmin()], crossing=False)
            for first, end in runs(close)
        ]
        signs = np.where(close, 0, np.sign(misses))
        for i in np.flatnonzero(signs[1:] * signs[:-1] < 0):
            rows = self._root(branch_slice, table[i : i + 2], _VALUE, target)
            hits += [found(row, crossing=True) for row in rows]
            if not len(rows):
                self.blind = 1.0  # A crossing was lost, however narrow the failure.
        # An output that is zero by symmetry crosses zero wherever the model's error has it.
        widths = np.diff(table[:, _PLACE])
        mostly_level = widths[abs(misses[1:]) <= 1e-5 * self.goal.size].sum() > 0.9 * widths.sum()
        all_hit = close.all() and len(close) > 1
        if mostly_level and (len(hits) > 1 or all_hit):
            hits = [min(hits, key=self.cost_of)]
            self.flat = True
        self.hits += hits

    def _root(self, branch_slice: BranchSlice, bracket: Array, column: int, level: float) -> Array:
        """The row, between the two of `bracket`, where a column has this level, by Brent's method.

        It is returned as a table, which is empty if a solve has failed.
        """
        rows = {row[_PLACE]: row for row in bracket}

        def miss(place: float) -> float:
            if place not in rows:
                rows[place] = self._tabulate(branch_slice, [place])[0]
            if np.isnan(rows[place][column]):
                raise _SolveFailed
            return float(rows[place][column] - level)

        low, high = bracket[:, _PLACE]
        # The output is level at an extreme, so that its place matters far less than a crossing's.
        width = (high - low) * (1e-14 if column == _VALUE else 1e-8)
        try:
            root = brentq(miss, low, high, xtol=max(width, 1e-300), maxiter=200, disp=False)
        except _SolveFailed:
            return bracket[:0]
        return np.asarray(rows[root][None])

    def _starts(self) -> list[SearchPoint]:
        """The best few points that are not neighbours."""
        low, high = corners(self.box.parameters)
        apart = _STARTS_APART * (high - low)
        starts: list[SearchPoint] = []
        for found in sorted(self.bests, key=self.cost_of):
            if all((abs(found.point - other.point) > apart).any() for other in starts):
                starts.append(found)
        return starts[:_STARTS]

    def _descend(self, best: SearchPoint) -> None:
        """Alternates SLSQP with scans along each free parameter, until a hit or until no gain."""
        for _ in range(_ROUNDS):
            if self.hits:
                return
            start = best
            if has_sheets(self.model) and self._axis_of_end(start) is not None:
                return  # That is for `_follow_end`.
            point = self._proposal(start)
            for axis in self.free:
                found = self._scan(self.slice_through(point, axis))
                if found:
                    best_here = min(found, key=self.cost_of)
                    point = best_here.point
                    best = min(best, best_here, key=self.cost_of)
            if self.cost_of(start) - self.cost_of(best) <= 1e-10 * self.goal.size:
                return

    def _proposal(self, start: SearchPoint) -> Array:
        """The point at which SLSQP ends, from this start."""
        goal = self.goal
        domain = self.model.data.domain
        box = corners(self.box.parameters)
        sign = goal.sign if goal.target is None else np.sign(start.value - goal.target)
        spread = np.ptp([found.value for found in self.bests]) or goal.size or 1.0
        on_sheet = has_sheets(self.model)
        has_rates = self.model.queries.rates[self.model.data.number(self.branch)].count > 0
        bounds_rate = (
            on_sheet and self.stable and has_rates and GROWTH_RATE not in self.model.outputs
        )

        @lru_cache(1)  # SLSQP asks for the cost and for the constraint at each point.
        def answer(*point: float) -> Solutions:
            return self._differentiated(np.array([point]), goal.rates or bounds_rate)

        def cost(point: Array) -> tuple[float, Array]:
            (value,), (gradient,) = _with_gradient(answer(*point), goal.output)
            return sign * (value - start.value) / spread, sign * gradient / spread

        def growth(point: Array) -> tuple[float, Array]:
            (value,), (gradient,) = _with_gradient(answer(*point), GROWTH_RATE)
            return value, gradient

        if on_sheet:
            bound = growth if bounds_rate else None
            return descend_on_sheet(cost, start.point, domain=domain, box=box, growth=bound)
        return descend_in_chart(
            cost, start.point, domain=domain, box=box, region=self.region, stable=self.stable
        )

    def _follow_end(self) -> None:
        """If the best point lies at an end of the sheet, seeks a better one along that end.

        SLSQP stalls there, since no constraint tells it where the end lies.
        """
        best = min(self.bests, key=self.cost_of)
        axis = self._axis_of_end(best)
        if axis is not None:
            for other in self.free:
                if other != axis:
                    self._shift_slice(axis, other)

    def _axis_of_end(self, found: SearchPoint) -> int | None:
        """The first free parameter along which the branch ends right beside a point, if any."""
        for axis in self.free:
            branch_slice = self.slice_through(found.point, axis)
            if branch_slice.ends_near(found.point[axis], THIN_BAND, stable=False):
                return axis
        return None

    def _shift_slice(self, axis: int, other: int) -> None:
        """Scans slices along `axis`, moved from the best point in the direction `other`."""
        best = min(self.bests, key=self.cost_of)
        span = self.box.parameters[other]
        here = float(span.to_scaled(best.point[other]))
        worst = max(map(self.cost_of, self.bests))

        def least_cost(share: float) -> float:
            point = best.point.copy()
            point[other] = spaced(span, np.array(share))
            found = self._scan(self.slice_through(point, axis))
            return min(map(self.cost_of, found), default=worst)

        # A slice of the first grid lies within this reach, and has nothing better.
        reach = 1 / (_GRID_VALUES.get(len(self.free), 2) - 1)
        for side in (-1, 1):
            beside = here + side * _FIRST_SHIFT
            if 0 <= beside <= 1 and least_cost(beside) < self.cost_of(best):
                bounds = np.sort([here, here + side * reach]).clip(0, 1)
                minimize_scalar(least_cost, bounds=bounds, method="bounded", options=_SHIFTS)
                return


def _with_gradient(answers: Solutions, name: str) -> tuple[Array, Array]:
    """A quantity at each point, NaN where there is none, and its gradient by the parameters."""
    assert answers.derivatives is not None
    values = quantity(answers, name)
    slopes = answers.derivatives[_own_name(name, answers.derivatives)]
    return np.where(np.isfinite(values), values, np.nan), np.column_stack([*slopes.values()])


def _merged(*tables: Array) -> Array:
    """One table with the rows of all, in order, and with each place once."""
    rows = np.concatenate(tables)
    _, first = np.unique(rows[:, _PLACE], return_index=True)
    return np.asarray(rows[first])
