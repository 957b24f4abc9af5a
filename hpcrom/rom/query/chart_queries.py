"""Answers the queries of a model with one parameter, and of one whose regions a release has fitted.

A query selects a basis, guesses, solves, and checks the branch. Its terms are those of `queries`.

A branch's region is the set of points at which it exists. The chart is a coordinate that runs from
0 to 1 along the branch, in place of the first parameter. At a singular point the Jacobian is
singular.

The guess interpolates the snapshots of the branch, and is the start of the solve. The rivals are
the guesses of the other branches. A solution beyond the reach from the guess is not on this branch.
A solution within the clearance from the guess is on no other branch.
"""

import math
from pathlib import Path

import numpy as np

from hpcrom.rom.answers import Solution, Solutions
from hpcrom.rom.data import Bifurcation, ModelData
from hpcrom.rom.query.batch import Batch
from hpcrom.rom.query.guess import FAR_MOVE, SAFE, Guess, Interpolations
from hpcrom.rom.query.local import (
    LEAST_LAST_STEP,
    SAME_STATE,
    STEP_PER_CLEARANCE,
    LocalBranch,
    LocalCluster,
    guess_of,
)
from hpcrom.rom.query.queries import VALUES_PER_BATCH, Choice, Queries, States
from hpcrom.rom.query.solvers import solve
from hpcrom.rom.ranges import covered_intervals
from hpcrom.rom.stability import crossings
from hpcrom.rom.stability.regions import Region
from hpcrom.study.domain import Array, Indices

_VALUES_PER_BLOCK = 2**21
"""The most entries in an array of distances from points to a selector's candidates or to the lines
along which the branch was traced."""
_LONGEST_BLOCK = 2**16
"""The largest number of points in a block."""


class ChartQueries(Queries):
    """As `Queries`, for a model with no atlas. Each branch in each cluster is cached on first use.

    `known` caches the linear systems of the guesses' splines, which models of the same snapshots
    may share.
    """

    def __init__(
        self, data: ModelData, path: Path | None = None, known: Interpolations | None = None
    ) -> None:
        super().__init__(data, path)
        self._known = Interpolations() if known is None else known
        self._guesses: dict[tuple[int, int], Guess] = {}
        self._locals: dict[tuple[int, int], LocalBranch] = {}

    def present(self, point: list[float]) -> list[str]:
        scaled = self.data.domain.scaled_list(point)
        names = [
            branch.name
            for branch, singular in zip(self.data.branches, self.singular, strict=True)
            if branch.region.place(scaled)
            or (singular.lowest <= scaled[0] <= singular.highest and singular.is_at(point, scaled))
        ]
        if not names:
            raise self.outside(point, None)
        return names

    def region(self, branch: str) -> Region:
        return self.data.branches[self.data.number(branch)].region

    def intervals(
        self, branch: str, point: list[float], *, unsettled: bool = False
    ) -> list[tuple[float, float]]:
        named = self.data.domain.named(point)
        return covered_intervals(self.data, branch, named, unsettled=unsettled)

    def critical(self, point: list[float], axis: int) -> list[Bifurcation]:
        data = self.data
        if len(point) == 1:
            return data.bifurcations
        held = data.domain.named(point)
        del held[data.domain.names[axis]]
        return crossings.along(data, crossings.surfaces_of(data), held)

    @np.errstate(all="ignore")
    def one(self, values: list[float], choice: Choice, rates: bool = False) -> Solution | None:
        """Return the answer at the point `values`, or None if that lies outside the branch.

        This handles the common case: the point is far from any singular point, and the solve
        converges, within reach of the guess and nearer to it than to any rival. Every other case
        starts afresh in `one_of_many`.
        """
        number, selector, solver, _ = choice
        branch = self.data.branches[number]
        scaled = self.data.domain.scaled_list(values)
        # This is None outside the branch, and else starts with the chart position and the
        # stability.
        place = branch.region.place(scaled)
        if place is None or self.singular[number].may_be_near(scaled, place[0]):
            return self.one_of_many(values, choice, rates=rates)
        position, stable, _ = place

        # Select a cluster, and interpolate a first guess in its basis.
        k = selector.at([position, *scaled[1:]] if selector.charted else scaled)
        local = self._locals.get((number, k)) or self.local(number, k)
        guess, interval = local.guess.at(scaled, place)
        guess[0] = 1
        x = guess[:-1]
        start = guess.tolist()
        # The last value of a guess is the distance of the full state from the basis.
        off_basis = start.pop()
        size = max(math.hypot(*start[1:]), local.floors.state)
        clearance, reach, factors = local.intervals[interval]
        if len(scaled) > 1:
            clearance = SAFE * local.nearest_rival(scaled, [*start, off_basis])

        # Solve, to a step that is small beside both the state and the clearance to other branches.
        point = dict(zip(self.data.domain.names, values, strict=True))
        # This also sets the entries of x that the boundary conditions prescribe.
        operator = local.operator.at(point, x, solver == "oseen")
        tolerance = max(STEP_PER_CLEARANCE * clearance, LEAST_LAST_STEP * size)
        tolerance = min(tolerance, local.last_step * size)
        outcome = solve(operator, x, tolerance=tolerance, size=size, solver=solver)

        # Check that the state has stayed on its branch.
        state = x.tolist()
        moved = math.dist(state, start)
        negligible = SAME_STATE * size
        if local.determinant_sign:
            # On such a branch, `many` checks a far move by a second solve from a snapshot.
            reach = min(reach, FAR_MOVE * size)
        if not (outcome.converged and moved <= reach + negligible):
            return self.one_of_many(values, choice, rates=rates)
        surely_own = moved <= clearance or moved <= negligible
        if not (surely_own or moved < local.nearest_rival(scaled, [*state, off_basis])):
            return self.one_of_many(values, choice, rates=rates)

        solution = self._answer(local, choice, point, operator, x, outcome, factors)
        if solution is None:
            return self.one_of_many(values, choice, rates=rates)
        solution.stable = stable
        if rates:
            self._add_rates(solution, number, operator.theta, x)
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

        Points outside the branch keep the status "outside". The others are grouped by cluster, and
        a `Batch` solves each group. The work is done in blocks, so that only the answers take
        memory in proportion to the number of points.
        """
        result = self.blank(points, choice, derivatives, rates)
        region = self.data.branches[choice.branch].region
        per_point = max(len(choice.selector.rows), len(region.sites))
        block = max(min(_VALUES_PER_BLOCK // per_point, _LONGEST_BLOCK), 1)
        for first in range(0, len(points), block):
            # `nearest` is the first scaled parameter of the nearest singular point. A point that
            # differs from a singular point only by rounding is moved onto it.
            scaled, nearest = self.singular[choice.branch].locate(points[first : first + block])
            inside = region.contains(scaled)
            if not inside.any():
                continue
            rows = first + np.flatnonzero(inside)
            scaled = scaled[inside]
            nearest = nearest[inside]
            if result.stable is not None:
                # A point that was moved onto a bifurcation keeps the stability of its side.
                asked = self.data.domain.to_scaled(points[rows])
                result.stable[rows] = region.stable(asked)
                result.stability_known[rows] = region.settled(asked)
            places = scaled
            if choice.selector.charted:
                places = np.column_stack([region.chart(scaled), scaled[:, 1:]])
            clusters = choice.selector(places)
            result.cluster[rows] = clusters
            for local, part in self._batches(choice.branch, clusters):
                batch = Batch(
                    local,
                    points=points[rows[part]],
                    scaled=scaled[part],
                    nearest=nearest[part],
                    solver=choice.solver,
                )
                batch.write(result, rows[part])
                if rates:
                    self.write_rates(result, rows[part], batch, choice.branch, batch.accepted)
                if states is not None:
                    states.append((rows[part], batch.theta, batch.x))
        return result

    def _batches(self, branch: int, clusters: Indices) -> list[tuple[LocalBranch, Indices]]:
        """Group the points by their `clusters`, (points,), and cut the groups to fit a CPU's cache.

        Each entry of the result is the branch in one cluster, and the indices of a batch's points.
        """
        batches = []
        for k in np.flatnonzero(np.bincount(clusters)).tolist():
            local = self.local(branch, k)
            members = np.flatnonzero(clusters == k)
            length = max(VALUES_PER_BATCH // local.width, 1)
            batches += [(local, members[i : i + length]) for i in range(0, len(members), length)]
        return batches

    def local_cluster(self, branch: int, k: int) -> LocalCluster:
        return self.local(branch, k)

    def local(self, branch: int, k: int) -> LocalBranch:
        """Return branch number `branch`, prepared for queries in cluster k. It is cached."""
        if (branch, k) not in self._locals:
            self._locals[branch, k] = LocalBranch(
                self.data,
                branch,
                k,
                guess=self._guess(branch, k),
                rivals=[self._guess(other, k) for other in self._rivals(branch, k)],
                singular=self.singular[branch],
            )
        return self._locals[branch, k]

    def _rivals(self, branch: int, k: int) -> list[int]:
        """Return the numbers of the branches onto which a solve in cluster k might stray.

        They are the other branches of the same family. The steady branches are one family, and so
        are the orbits that share a phase condition.
        """
        if not self.data.clusters[k].operator.equations:
            return []  # A model that only interpolates solves nothing.
        families = [other.family for other in self.data.branches]
        return [
            i for i, family in enumerate(families) if family == families[branch] and i != branch
        ]

    def _guess(self, branch: int, k: int) -> Guess:
        """Return the guess of branch number `branch` in the basis of cluster k. It is cached."""
        if (branch, k) not in self._guesses:
            self._guesses[branch, k] = guess_of(self.data, branch, k, self._known)
        return self._guesses[branch, k]
