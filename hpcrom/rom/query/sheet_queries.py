"""Answers the queries of a model whose branches are the sheets of an atlas.

Such a model has several parameters, which scaled points have mapped to [0, 1]. The `Locator` of an
atlas tells whether a sheet exists at a point, and gives a start for the solve. The answer is then
solved in the cluster that the query's selector picks. It is stable if the atlas's bound on the
leading growth rate is negative. Where that bound leaves a doubt, the rates are computed.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path

import numpy as np

from hpcrom.rom.answers import NOT_CONVERGED, OUTSIDE, Solution, Solutions
from hpcrom.rom.data import Bifurcation, ModelData
from hpcrom.rom.query.chart_queries import ChartQueries
from hpcrom.rom.query.local import LEAST_LAST_STEP, STEP_PER_CLEARANCE, LocalCluster
from hpcrom.rom.query.queries import VALUES_PER_BATCH, Choice, Queries, States
from hpcrom.rom.query.solved import Solved
from hpcrom.rom.query.solvers import solve
from hpcrom.rom.sheets.atlas import Nodes
from hpcrom.rom.sheets.critical import critical_points
from hpcrom.rom.sheets.crossings import Stretch
from hpcrom.rom.sheets.lines import Line
from hpcrom.rom.sheets.locator import Locator
from hpcrom.rom.sheets.regions import SheetRegion
from hpcrom.rom.stability.regions import SLACK, Region, within
from hpcrom.study.domain import Array, Indices

_POINTS_AT_ONCE = 2**13
_QUADRATIC_STEPS = 6
"""Newton's method takes more only beside a bifurcation, where round-off decides its result."""
_LINES_KEPT = 256
"""A sweep or a search asks for each line once for every branch."""


def queries_of(data: ModelData, path: Path | None = None) -> Queries:
    """Return the object that answers the queries of this model."""
    return SheetQueries(data, path) if data.atlases else ChartQueries(data, path)


def _most_steps(choice: Choice) -> float:
    """Return after how many steps the result of continuation is a better answer than a solve's."""
    return _QUADRATIC_STEPS if (choice.solver, choice.scope) == ("newton", "branch") else math.inf


class SheetQueries(Queries):
    """As `Queries`, for a model with atlases.

    Attributes:
        sheets: for each branch, the locator of its atlas and the number of its sheet in that.
    """

    def __init__(self, data: ModelData, path: Path | None = None) -> None:
        super().__init__(data, path)
        self._locators = [Locator(data, atlas) for atlas in data.atlases]
        self.sheets = {
            branch: (locator, sheet)
            for locator in self._locators
            for sheet, branch in enumerate(locator.atlas.branches.tolist())
        }
        self._clusters: dict[int, LocalCluster] = {}
        self._line = lru_cache(_LINES_KEPT)(self._new_line)

    def present(self, point: list[float]) -> list[str]:
        scaled = self.data.domain.scaled_list(point)
        names = []
        for number, branch in enumerate(self.data.branches):
            locator, sheet = self.sheets[number]
            sign, *_ = locator.predict_one(sheet, scaled)
            if sign > 0 or (sign == 0 and locator.contains(sheet, self._scaled([point]))[0]):
                names.append(branch.name)
        if not names:
            raise self.outside(point, None)
        return names

    def _scaled(self, points: Array | list[list[float]]) -> Array:
        """Return the points in scaled coordinates. What is round-off beyond the box lies on it."""
        scaled = self.data.domain.to_scaled(np.asarray(points))
        clipped = scaled.clip(0, 1)
        return np.where(np.abs(scaled - clipped) <= SLACK, clipped, scaled)

    def region(self, branch: str) -> Region:
        number = self.data.number(branch)
        return SheetRegion.of(self.data.branches[number].region, *self.sheets[number])

    def _new_line(self, locator: Locator, point: tuple[float, ...], axis: int) -> Line:
        steady = self._locators[0]
        if locator is steady:
            return Line(locator, np.array(point), axis)
        return Line(locator, np.array(point), axis, self._line(steady, point, axis).hopf_places)

    def _line_of(self, locator: Locator, point: Array | list[float], axis: int) -> Line:
        """Return the line through a point in the user's units, whose entry `axis` may be any."""
        with np.errstate(all="ignore"):
            (scaled,) = self._scaled(np.array([point]))
        scaled[axis] = 0
        return self._line(locator, tuple(scaled.tolist()), axis)

    def stretches(self, branch: str, point: Array | list[float], axis: int) -> list[Stretch]:
        """Return a branch's intervals of like stability along `axis`, in scaled coordinates."""
        locator, sheet = self.sheets[self.data.number(branch)]
        return self._line_of(locator, point, axis).stretches[sheet]

    def intervals(
        self, branch: str, point: list[float], *, unsettled: bool = False
    ) -> list[tuple[float, float]]:
        locator, sheet = self.sheets[self.data.number(branch)]
        line = self._line_of(locator, point, 0)
        spans = [(piece.low, piece.high) for piece in line.pieces[sheet]]
        if unsettled:
            spans = [(low, high) for low, high, stable in line.stretches[sheet] if stable is None]
        unscale = self.data.domain.parameters[0].from_scaled
        return [(float(unscale(low)), float(unscale(high))) for low, high in spans]

    def critical(self, point: list[float], axis: int) -> list[Bifurcation]:
        lines = [(locator, self._line_of(locator, point, axis)) for locator in self._locators]
        return critical_points(self.data, lines, point, axis)

    @np.errstate(all="ignore")
    def one(self, values: list[float], choice: Choice, rates: bool = False) -> Solution | None:
        """Return the answer at one point, if the nearest node predicts it well.

        Every other case starts afresh in `one_of_many`.
        """
        locator, sheet = self.sheets[choice.branch]
        atlas = locator.atlas
        scaled = self.data.domain.scaled_list(values)
        sign, node, offset, reach = locator.predict_one(sheet, scaled)
        if sign < 0:
            return None
        if reach < 0 or self.data.branches[choice.branch].region.unsettled is not None:
            return self.one_of_many(values, choice, rates=rates)

        k = choice.selector.at(scaled)
        local = self.local_cluster(choice.branch, k)
        home = atlas.nodes.clusters.item(node)
        x = atlas.nodes.states[node] + np.dot(offset, atlas.nodes.tangents[node])
        x = x[: self.data.clusters[home].operator.size]
        if home != k:
            x = locator.solver.transfer(home, k).dot(x)
        start = x.tolist()
        size = max(math.hypot(*start[1:]), local.floors.state)
        point = dict(zip(self.data.domain.names, values, strict=True))
        operator = local.operator.at(point, x, choice.solver == "oseen")
        tolerance = max(STEP_PER_CLEARANCE * reach, LEAST_LAST_STEP * size)
        tolerance = min(tolerance, local.last_step * size)
        outcome = solve(operator, x, tolerance=tolerance, size=size, solver=choice.solver)

        solution = None
        quick = outcome.steps <= _most_steps(choice)
        if outcome.converged and quick and math.dist(x.tolist(), start) <= reach:
            solution = self._answer(local, choice, point, operator, x, outcome, None)
        if solution is None:
            return self.one_of_many(values, choice, rates=rates)
        growth = atlas.growth.sign_at((0, node), offset)
        if growth and not rates:
            solution.stable = growth < 0
        elif self.rates[choice.branch].count:
            solution.stable = self._add_rates(solution, choice.branch, operator.theta, x)
            if not rates:
                solution.growth_rates = None
                solution.growth_rate_errors = None
        return solution

    @np.errstate(all="ignore")
    def many(
        self,
        points: Array,
        choice: Choice,
        derivatives: bool = False,
        states: States | None = None,
        *,
        rates: bool = False,
    ) -> Solutions:
        """Return the answers at `points`, (points, parameters), with a status for each.

        A solve starts from the prediction of the nearest node, if that is good enough. The other
        points, and those at which that solve has strayed, start from the result of continuation.
        Beside an end the selected cluster may lack the state, and then that result is the answer.
        """
        result = self.blank(points, choice, derivatives, rates)
        locator, sheet = self.sheets[choice.branch]
        for first in range(0, len(points), _POINTS_AT_ONCE):
            rows = np.arange(first, min(first + _POINTS_AT_ONCE, len(points)))
            scaled = self._scaled(points[rows])
            inside = self.data.branches[choice.branch].region.contains(scaled)
            rows = rows[inside]
            scaled = scaled[inside]
            predictions = locator.predict(sheet, scaled)
            block = _Block(self, result, choice, points[rows], rows, predictions.growth, states)

            near = np.flatnonzero(predictions.reach >= 0)
            starts = locator.atlas.nodes[predictions.nodes[near]].moved_to(scaled[near])
            block.solve(near, starts, predictions.reach[near])

            doubtful = np.flatnonzero((predictions.signs >= 0) & ~result.converged[rows])
            if not len(doubtful):
                continue
            found = locator.follow(scaled[doubtful])[sheet]
            block.mark_outside(doubtful)
            result._codes[rows[doubtful[found.lost]]] = NOT_CONVERGED
            there = doubtful[found.exists]
            nodes = found.nodes[found.exists]
            block.solve(there, nodes, locator.room(sheet, scaled[doubtful])[found.exists])
            left = ~result.converged[rows[there]]
            if choice.scope == "branch" and left.any():
                block.take(there[left], nodes[left])
        return result

    def local_cluster(self, branch: int, k: int) -> LocalCluster:
        if k not in self._clusters:
            self._clusters[k] = LocalCluster(self.data, k)
        return self._clusters[k]


class _Block:
    """Writes the answers at some points of one branch into `result`, where they have the `rows`.

    `growth` is the sign of the leading rate at each point by the atlas's bound, or 0. The methods
    take the numbers of some of the points.
    """

    def __init__(
        self,
        queries: SheetQueries,
        result: Solutions,
        choice: Choice,
        points: Array,
        rows: Indices,
        growth: Array,
        states: States | None,
    ) -> None:
        self._queries = queries
        self._result = result
        self._choice = choice
        self._points = points
        self._rows = rows
        self._growth = growth
        self._states = states
        self._solver = queries.sheets[choice.branch][0].solver

    def solve(self, some: Indices, starts: Nodes, reach: Array) -> None:
        """Solve in the selected clusters, and accept what stays within `reach` of the `starts`."""
        if len(some):
            starts = self._solver.carried(starts, self._choice.selector(starts.scaled))
        for local, part in self._by_cluster(starts):
            x = starts.states[part, : local.operator.size]
            solved = Solved.near(
                local, self._points[some[part]], x, reach[part], self._choice.solver
            )
            solved.accepted &= solved.iterations <= _most_steps(self._choice)
            self._write(some[part], solved, starts.scaled[part])

    def take(self, some: Indices, nodes: Nodes) -> None:
        """Take these solutions as the answers, in their own clusters."""
        for local, part in self._by_cluster(nodes):
            x = nodes.states[part, : local.operator.size]
            self._write(
                some[part], Solved.known(local, self._points[some[part]], x), nodes.scaled[part]
            )

    def mark_outside(self, some: Indices) -> None:
        """Forget a solve that has failed at these points."""
        rows = self._rows[some]
        self._result._codes[rows] = OUTSIDE
        self._result.cluster[rows] = -1
        self._result.iterations[rows] = 0

    def _by_cluster(self, nodes: Nodes) -> Iterator[tuple[LocalCluster, Indices]]:
        """Yield each cluster with the numbers of its nodes, in parts that fit a CPU's cache."""
        for k in np.flatnonzero(np.bincount(nodes.clusters)).tolist():
            local = self._queries.local_cluster(self._choice.branch, k)
            members = np.flatnonzero(nodes.clusters == k)
            length = max(VALUES_PER_BATCH // local.width, 1)
            for first in range(0, len(members), length):
                yield local, members[first : first + length]

    def _write(self, some: Indices, solved: Solved, scaled: Array) -> None:
        """Write the answers, with their stability."""
        result = self._result
        branch = self._choice.branch
        rows = self._rows[some]
        solved.write(result, rows)
        result.cluster[rows] = solved.local.number
        if self._states is not None:
            self._states.append((rows, solved.theta, solved.x))

        stable = self._growth[some] < 0
        known = self._growth[some] != 0
        wanted = solved.accepted & (~known | (result.growth_rates is not None))
        if self._queries.rates[branch].count:
            computed = self._queries.write_rates(result, rows, solved, branch, wanted)
            stable[wanted], known[wanted] = computed
        # Where the full model's search gave up, a mode may grow that no basis holds.
        known &= ~(stable & within(self._queries.data.branches[branch].region.unsettled, scaled))
        assert result.stable is not None
        result.stable[rows] = stable & known & solved.accepted
        result.stability_known[rows] = known & solved.accepted
