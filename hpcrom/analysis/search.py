"""Searches one branch for the least value of an output, or for a given value.

The work is done on lines along one parameter, by bracketing. That needs no smoothness, so neither
the jump at a cluster's border nor the infinite slope at a bifurcation can stall it. With several
free parameters, SLSQP proposes the points through which further lines are drawn.
"""

import itertools
from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import brentq, minimize

from hpcrom.analysis.lines import Line, runs, spaced
from hpcrom.rom.data import Method
from hpcrom.rom.model import Model
from hpcrom.rom.stability.regions import Region
from hpcrom.study.domain import Array, Domain

# Values of each other parameter at which lines are drawn, by the number of free parameters.
_LINES = {2: 9, 3: 5, 4: 3}
_SCAN, _SCAN_PER_SNAPSHOT = 65, 4
_TURNS, _STARTS, _ROUNDS = 16, 3, 4
# SLSQP keeps this far, in the chart, from a bifurcation, where the Jacobian is singular.
_MARGIN = 1e-3
_STEP = 1e-6
# On a bifurcation, round-off decides whether a solve converges when it is repeated,
# so the best point of a stretch has spares close by.
_SPARES, _BESIDE_ENDS = 8, np.array([1e-10, 1e-8, 1e-6])


class _Unsolved(Exception):
    """A solve failed inside one of SciPy's loops."""


def quantity(answer: Any, name: str) -> Any:
    """Of a `Solution` or of `Solutions`."""
    values = answer.quantities()
    return values[_own_name(name, values)]


def _own_name(name: str, known: Container[str]) -> str:
    """A steady output is its own minimum and maximum."""
    return name if name in known else name.partition(".")[2]


@dataclass(frozen=True)
class Goal:
    """The least of `sign` * output or, with a `target`, of the distance from it.

    A value within `tolerance` of the target hits it. `size` is how much the output varies.
    """

    output: str
    sign: float
    target: float | None
    size: float

    @property
    def tolerance(self) -> float:
        # An offset, as of a temperature in kelvin, adds round-off alone.
        target = abs(self.target or 0)
        return 1e-7 * min(target, self.size + 1e-6 * target) + 1e-12 * self.size

    def cost(self, values: Any) -> Any:
        return self.sign * values if self.target is None else abs(values - self.target)


@dataclass(frozen=True)
class Found:
    """`crossing`: the output lies on both sides of the target within round-off of this point."""

    point: Array
    value: float
    crossing: bool = False


@dataclass
class Search:
    """`run` fills in the attributes after `method`.

    Attributes:
        box: the range of each parameter; a fixed one has low == high.
        bests: the best few points of each stretch that was looked at.
        hits: the points that hit or cross the target.
        flat: whether the output equals the target all along some stretch, of which one hit is kept.
        blind: the widest run of failed solves on a line, as a share of the trained range.
    """

    model: Model
    branch: str
    region: Region
    box: Domain
    goal: Goal
    stable: bool
    method: Method
    bests: list[Found] = field(default_factory=list)
    hits: list[Found] = field(default_factory=list)
    flat: bool = False
    blind: float = 0.0
    solves: int = 0
    failed: int = 0

    @property
    def free(self) -> list[int]:
        return [i for i, span in enumerate(self.box.parameters) if span.low < span.high]

    def run(self) -> None:
        for line in self.grid():
            self._scan(line)
        if len(self.free) > 1:
            for start in self._starts():
                self._descend(start)

    def grid(self) -> Iterator[Line]:
        """Lines along each free parameter, the edges of the box among them."""
        free = self.free
        shares = np.linspace(0, 1, _LINES.get(len(free), 2))
        for axis in free or [0]:
            values = [
                spaced(span, shares) if i in free and i != axis else [span.low]
                for i, span in enumerate(self.box.parameters)
            ]
            yield from (self.line(np.array(point), axis) for point in itertools.product(*values))

    def line(self, point: Array, axis: int) -> Line:
        return Line(self.model.data.domain, self.region, point, axis, self.box.parameters[axis])

    def _evaluate(self, points: Array) -> tuple[Array, Array]:
        """The output, NaN where there is none, and its gradient: (points, parameters)."""
        answers = self.model.solve_many(points, self.branch, derivatives=True, **self.method)
        values = quantity(answers, self.goal.output)
        self.solves += int(answers.exists.sum())
        self.failed += int((answers.exists & ~np.isfinite(values)).sum())
        slopes = (answers.derivatives or {})[_own_name(self.goal.output, answers.quantities())]
        return np.where(np.isfinite(values), values, np.nan), np.column_stack([*slopes.values()])

    def _scan(self, line: Line) -> list[Found]:
        """Returns the best few points of each stretch of the line."""
        count, before = _SCAN, len(self.bests)
        if len(self.free) == 1:
            snapshots = self.model.data.snapshots.branches == self.model.data.number(self.branch)
            count = max(2 * count, _SCAN_PER_SNAPSHOT * int(snapshots.sum()) + 1)
        # Crowded at the ends, as in `Region.chart`: a square root there becomes a straight line.
        shares = 0.5 - 0.5 * np.cos(np.linspace(0, np.pi, count))
        shares = np.concatenate([shares, _BESIDE_ENDS, 1 - _BESIDE_ENDS])
        for low, high in line.stretches(self.stable):
            places = np.unique(spaced(replace(line.span, low=low, high=high), shares))
            table = self._up_to_failures(line, self._tabulate(line, places))
            if np.isnan(table[:, 1]).all():
                self.blind = 1.0
                continue
            table = self._with_turns(line, table)
            top = table[self.goal.cost(table[:, 1]).argsort(kind="stable")[:_SPARES]]
            top = top[np.isfinite(top[:, 1])]
            self.bests += map(Found, line.points(top[:, 0]), top[:, 1])
            if self.goal.target is not None:
                self._collect(line, table, self.goal.target)
        return self.bests[before:]

    def _tabulate(self, line: Line, places: Any) -> Array:
        """A row for each place on the line: the place, the output and its slope."""
        values, slopes = self._evaluate(line.points(np.asarray(places)))
        return np.column_stack([places, values, slopes[:, line.axis]])

    def _up_to_failures(self, line: Line, table: Array) -> Array:
        """More rows between the solves that failed and their neighbours that did not."""
        for _ in range(_ROUNDS):
            edges = np.flatnonzero(np.diff(np.isnan(table[:, 1])))[:_TURNS]
            if len(edges):
                places = np.linspace(table[edges, 0], table[edges + 1, 0], 9)[1:-1].ravel()
                table = _merged(table, self._tabulate(line, places))
        scaled = line.domain.parameters[line.axis].to_scaled(table[:, 0])
        for first, end in runs(np.isnan(table[:, 1])):
            self.blind = max(self.blind, float(np.ptp(scaled[max(first - 1, 0) : end + 1])))
        return table

    def _with_turns(self, line: Line, table: Array) -> Array:
        """More rows at those zeros of the slope that could be the best, or reach the target."""
        places, values, slopes = table.T
        costs, signs = self.goal.cost(values), np.sign(slopes)
        reach = 2 * np.diff(places) * np.maximum(abs(slopes[1:]), abs(slopes[:-1]))
        hopes = np.minimum(costs[1:], costs[:-1]) - reach
        turns = np.flatnonzero((signs[1:] * signs[:-1] < 0) & (hopes <= np.nanmin(costs)))
        turns = turns[hopes[turns].argsort()][:_TURNS]
        return _merged(table, *(self._root(line, table[i : i + 2], 2, 0) for i in turns))

    def _collect(self, line: Line, table: Array, target: float) -> None:
        misses, goal = table[:, 1] - target, self.goal
        close = abs(misses) <= goal.tolerance
        # One hit for each run of rows that all hit; a crossing beside such a run is the same hit.
        groups = np.split(np.arange(len(table)), np.flatnonzero(np.diff(close)) + 1)
        hits = [
            (table[rows[abs(misses[rows]).argmin()]], False) for rows in groups if close[rows[0]]
        ]
        signs = np.where(close, 0, np.sign(misses))
        for i in np.flatnonzero(signs[1:] * signs[:-1] < 0):
            rows = self._root(line, table[i : i + 2], 1, target)
            hits += [(row, True) for row in rows]
            if not len(rows):
                self.blind = 1.0  # A crossing was lost, however narrow the failure.
        widths = np.diff(table[:, 0])
        level = widths[abs(misses[1:]) <= 1e-5 * goal.size].sum() > 0.9 * widths.sum()
        if level and (len(hits) > 1 or (close.all() and len(close) > 1)):
            # An output that is zero by symmetry crosses zero wherever the model's error has it.
            hits, self.flat = [min(hits, key=lambda hit: goal.cost(hit[0][1]))], True
        self.hits += [Found(line.points(row[:1])[0], row[1], crossing) for row, crossing in hits]

    def _root(self, line: Line, bracket: Array, column: int, level: float) -> Array:
        """The row, between two, at which a column comes nearest to a level; none if solves fail."""
        rows = {row[0]: row for row in bracket}

        def miss(place: float) -> float:
            if place not in rows:
                rows[place] = self._tabulate(line, [place])[0]
            if np.isnan(rows[place][column]):
                raise _Unsolved
            return float(rows[place][column] - level)

        low, high = bracket[:, 0]
        # The output is level at a turn, so that its place matters far less than a crossing's.
        width = (high - low) * (1e-14 if column == 1 else 1e-8)
        try:
            root = brentq(miss, low, high, xtol=max(width, 1e-300), maxiter=200, disp=False)
        except _Unsolved:
            return bracket[:0]
        return np.asarray(rows[root][None])

    def _starts(self) -> list[Found]:
        """The best points that are not neighbours."""
        starts: list[Found] = []
        widths = np.array([span.high - span.low for span in self.box.parameters])
        for found in sorted(self.bests, key=lambda found: self.goal.cost(found.value)):
            if all((abs(found.point - other.point) > 0.2 * widths).any() for other in starts):
                starts.append(found)
        return starts[:_STARTS]

    def _descend(self, best: Found) -> None:
        cost = self.goal.cost
        for _ in range(_ROUNDS):
            if self.hits:
                return
            start, point = best, self._proposal(best)
            for axis in self.free:
                if found := self._scan(self.line(point, axis)):
                    here = min(found, key=lambda found: cost(found.value))
                    point, best = here.point, min(best, here, key=lambda found: cost(found.value))
            if cost(start.value) - cost(best.value) <= 1e-10 * self.goal.size:
                return

    def _proposal(self, start: Found) -> Array:
        """Where SLSQP ends. It moves in the branch's chart, in which the state is smooth."""
        domain, region, goal = self.model.data.domain, self.region, self.goal
        corners = np.array([(span.low, span.high) for span in self.box.parameters]).T
        (low, high), origin = domain.to_scaled(corners), domain.to_scaled(start.point[None])
        sign = goal.sign if goal.target is None else np.sign(start.value - goal.target)
        spread = np.ptp([found.value for found in self.bests]) or goal.size or 1.0

        def scaled(z: Array) -> Array:
            return np.asarray(region.unchart(z[:1], z[None, 1:])[0])

        def objective(z: Array) -> tuple[float, Array]:
            values, slopes = self._evaluate(domain.from_scaled(scaled(z))[None])
            if not np.isfinite(values[0] + slopes.sum()):
                return 1e3, np.zeros(len(z))
            gradient = slopes[0] @ _jacobian(lambda z: domain.from_scaled(scaled(z)), z)
            return sign * (values[0] - start.value) / spread, sign * gradient / spread

        changes = region.borders_of_stability(origin[0]) if self.stable else []

        def past_changes(place: Array) -> Array:
            return np.asarray(place[0] - region.surfaces(place[None, 1:])[0][0, changes])

        sides = np.where(past_changes(origin[0]) > 0, 1, -1)

        def room(z: Array) -> Array:
            place, (first, last) = scaled(z), region.extent(z[None, 1:])
            walls = [place[0] - low[0], high[0] - place[0]] if 0 in self.free else []
            return np.concatenate([walls, last - first, sides * past_changes(place)])

        constraints = [{"type": "ineq", "fun": room}]
        if 0 not in self.free:
            constraints.append({"type": "eq", "fun": lambda z: scaled(z)[0] - low[0]})
        chart = (_MARGIN * region.singular[0], 1 - _MARGIN * region.singular[1])
        z = np.append(region.chart(origin).clip(*chart), origin[0, 1:])
        bounds = [chart, *zip(low[1:], high[1:], strict=True)]
        limits = {"ftol": 1e-12, "maxiter": 40}
        slsqp = partial(minimize, jac=True, method="SLSQP", options=limits)
        z = slsqp(objective, z, bounds=bounds, constraints=constraints).x
        point = domain.from_scaled(scaled(z)).clip(*corners)
        return np.asarray(point) if np.isfinite(point).all() else start.point


def _merged(*tables: Array) -> Array:
    rows = np.concatenate(tables)
    return np.asarray(rows[np.unique(rows[:, 0], return_index=True)[1]])


def _jacobian(function: Callable[[Array], Array], z: Array) -> Array:
    """Of the chart, which is plain geometry and costs no solve."""
    steps = _STEP * np.eye(len(z))
    return np.column_stack([function(z + h) - function(z - h) for h in steps]) / (2 * _STEP)
