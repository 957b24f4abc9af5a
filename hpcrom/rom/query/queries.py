"""Answers a query of the reduced model: selects a basis, guesses, solves, and checks the branch.

This module serves the branches of a model with one parameter, and those whose regions an earlier
release has fitted. `sheet_queries` builds on it for the sheets of an atlas.

`Queries.many` is the whole method, on arrays. `Queries.one` repeats its common case with Python
floats, since for a single point the overhead of NumPy's calls would be most of the time.

A point is a list of parameter values. Its scaled coordinates have each parameter mapped to [0, 1].
A branch's region is the set of points at which it exists. The chart is a coordinate that runs from
0 to 1 along the branch, in place of the first parameter. At a singular point the Jacobian is
singular.

A snapshot is a full-order solution, and a cluster is a group of snapshots with its own reduced
basis. A selector is a rule that chooses a cluster for a point. A reduced state x holds a leading 1
and the amplitudes in that basis, n numbers in all. The cluster's operator evaluates the reduced
equations from x and from coefficients theta that depend on the point. It also evaluates the
readings, from which the outputs are made. Some readings, rho, sample the full-order residual.

The guess interpolates the snapshots of the branch, and is the start of the solve. The rivals are
the guesses of the other branches. A solution beyond the reach from the guess is not on this branch.
A solution within the clearance from the guess is on no other branch.
"""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcrom.errors import OutOfRangeError, unknown
from hpcrom.rom.answers import GROWTH_RATE, OUTSIDE, Solution, Solutions
from hpcrom.rom.data import Bifurcation, ModelData
from hpcrom.rom.fields import Fields
from hpcrom.rom.newton import NewtonResult
from hpcrom.rom.operators.interface import AtPoint
from hpcrom.rom.query.batch import Batch
from hpcrom.rom.query.estimate import Factors
from hpcrom.rom.query.guess import FAR_MOVE, SAFE, Guess, Interpolations
from hpcrom.rom.query.kinds import kind_of, unknown_values
from hpcrom.rom.query.local import (
    LEAST_LAST_STEP,
    SAME_STATE,
    STEP_PER_CLEARANCE,
    LocalBranch,
    LocalCluster,
    guess_of,
)
from hpcrom.rom.query.solved import Solved
from hpcrom.rom.query.solvers import SOLVERS, jacobians_at, solve
from hpcrom.rom.ranges import covered_intervals, outside
from hpcrom.rom.selection import CRITERIA, SCOPES, Selector
from hpcrom.rom.stability import crossings
from hpcrom.rom.stability.critical import SingularPoints
from hpcrom.rom.stability.rates import BranchRates
from hpcrom.rom.stability.regions import Region
from hpcrom.study.domain import Array, Indices, Mask

VALUES_PER_BATCH = 2**18
"""2 MB of doubles, so that the arrays of a batch stay in a core's cache."""
_VALUES_PER_BLOCK = 2**21
"""The most entries in an array of distances from points to a selector's candidates or to the lines
along which the branch was traced."""
_LONGEST_BLOCK = 2**16
"""The largest number of points in a block."""

States = list[tuple[Indices, Array, Array]]
"""For each batch of points: their rows among all points, theta and x."""


class Choice(NamedTuple):
    """How to answer: the number of the branch, the selector of the cluster, and the solver.

    `scope` says whether the selector considers the snapshots of the "branch", or those of "all".
    """

    branch: int
    selector: Selector
    solver: str
    scope: str = "branch"


class Queries:
    """Answers queries from a model's data, and caches each branch in each cluster on first use.

    `path` is the model's file, which is needed only to reconstruct fields. `known` caches the
    linear systems of the guesses' splines, which models of the same snapshots may share.

    Attributes:
        fields: reconstructs the full-order fields from reduced states.
        singular: for each branch, the points at which its Jacobian is singular.
        rates: for each branch, what computes its growth rates.
    """

    def __init__(
        self, data: ModelData, path: Path | None = None, known: Interpolations | None = None
    ) -> None:
        self.data = data
        self.fields = Fields(data, path)
        self.singular = [SingularPoints(data, i) for i in range(len(data.branches))]
        self.rates = [BranchRates(data, i) for i in range(len(data.branches))]
        self._known = Interpolations() if known is None else known
        self._choices: dict[tuple[str | None, ...], Choice] = {}
        self._guesses: dict[tuple[int, int], Guess] = {}
        self._locals: dict[tuple[int, int], LocalBranch] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle only the data and the file's path. The caches are rebuilt on demand."""
        return type(self), (self.data, self.fields.file)

    def choose(
        self, branch: str, criterion: str | None, scope: str | None, solver: str | None
    ) -> Choice:
        """Return the `Choice` for these names, or raise InputError for an unknown one.

        `criterion` and `scope` name one of the branch's selectors. None stands for the model's
        default. Orbits get Newton's method whatever `solver` is.
        """
        key = branch, criterion, scope, solver
        choice = self._choices.get(key)
        if choice is None:
            criterion = self._option("criterion", criterion, CRITERIA)
            scope = self._option("scope", scope, SCOPES)
            solver = self._option("solver", solver, SOLVERS)
            number = self.data.number(branch)
            selector = self.data.branches[number].selector(scope, criterion)
            kind = kind_of(self.data, selector.clusters[0])
            choice = self._choices[key] = Choice(number, selector, kind.solver(solver), scope)
        return choice

    def _option(self, name: str, given: str | None, allowed: tuple[str, ...]) -> str:
        """Return the `given` value of the option `name`, or its default, if that is `allowed`."""
        value = given or self.data.defaults[name]
        if value not in allowed:
            raise unknown(name, value, allowed)
        return value

    def present(self, point: list[float]) -> list[str]:
        """Return the names of the branches that exist at a point, or raise OutOfRangeError if none.

        A bifurcation that ends a branch belongs to it, even if rounding has put the point just
        outside the branch.
        """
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
        """Return where a branch exists, and where it is stable."""
        return self.data.branches[self.data.number(branch)].region

    def intervals(
        self, branch: str, point: list[float], *, unsettled: bool = False
    ) -> list[tuple[float, float]]:
        """Return the intervals of the first parameter on which a branch exists or is `unsettled`.

        The other parameters have their values in `point`.
        """
        named = self.data.domain.named(point)
        return covered_intervals(self.data, branch, named, unsettled=unsettled)

    def critical(self, point: list[float], axis: int) -> list[Bifurcation]:
        """Return the critical points on the line through a point along parameter number `axis`."""
        data = self.data
        if len(point) == 1:
            return data.bifurcations
        held = data.domain.named(point)
        del held[data.domain.names[axis]]
        return crossings.along(data, crossings.surfaces_of(data), held)

    def outside(self, point: list[float], branch: str | None, without: str = "") -> OutOfRangeError:
        """Return the error for a point that lies outside this branch or, with None, outside all."""
        return outside(self.data, point, branch, self.intervals, without)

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

    def _answer(
        self,
        local: LocalCluster,
        choice: Choice,
        point: dict[str, float],
        operator: AtPoint,
        x: Array,
        outcome: NewtonResult,
        factors: Factors | None,
    ) -> Solution | None:
        """Read the outputs and their errors off one solution x. It is None if they are not finite.

        `factors` are as in `_estimate`. The answer does not yet know its stability.
        """
        _, steps, jacobian = outcome
        readings = operator.readings(x).tolist()
        if not math.isfinite(sum(readings)):
            return None
        if choice.solver == "oseen" and steps:
            # The solve has returned Oseen's matrix, but the estimate needs the Jacobian.
            (jacobian,) = jacobians_at(local.operator, operator.theta[None], x[None])
        error, of_outputs = _estimate(
            local, operator, x, jacobian=jacobian, readings=readings, factors=factors
        )
        solution = Solution(
            parameters=point,
            branch=self.data.branches[choice.branch].name,
            cluster=local.number,
            converged=True,
            iterations=steps,
            outputs={},
            stable=None,
            error_estimate=error,
            status="ok",
            _state=(self.fields, operator.theta, x),
        )
        # Each output is a function of the readings times a scale that depends on the point.
        scales = local.kind.scales_at(point)
        local.kind.fill(solution, readings, scales)
        for i, name in enumerate(local.kind.output_names):
            solution.output_errors[name] = abs(scales[i]) * of_outputs[i]
        return solution

    def _add_rates(self, solution: Solution, branch: int, theta: Array, x: Array) -> bool | None:
        """Give one answer its growth rates, and return the stability that they show."""
        rates = self.rates[branch]
        points = np.array([list(solution.parameters.values())])
        pairs, stable, known = rates.in_cluster(
            solution.cluster, points, theta[None], x[None], np.array([solution.error_estimate])
        )
        values = pairs.rates[0, : rates.count].tolist()
        leading = [rate for rate in values if not math.isnan(rate.real)]
        solution.growth_rates = [[rate.real, rate.imag] for rate in leading]
        solution.growth_rate_errors = pairs.errors[0, : len(leading)].tolist()
        return stable.item() if known.item() else None

    def one_of_many(
        self, values: list[float], choice: Choice, derivatives: bool = False, rates: bool = False
    ) -> Solution | None:
        """Return the answer at one point as a batch of one, or None if it lies outside the branch.

        This is slower than `one`, but handles derivatives, singular points and failed solves. A
        converged answer also gets its reduced state, and for an orbit its outputs over the period.
        """
        states: States = []
        many = self.many(np.array([values]), choice, derivatives, states, rates=rates)
        if not many.exists[0]:
            return None
        solution = many[0]
        if solution.converged:
            _, (theta,), (x,) = states[-1]
            kind = self._local_cluster(choice.branch, solution.cluster).kind
            solution._state = (self.fields, theta, x)
            solution._signals = kind.signals_at(solution.parameters, theta, x)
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
        memory in proportion to the number of points. If `states` is a list, each batch appends its
        rows, theta and x to it.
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
                    self._write_rates(result, rows[part], batch, choice.branch, batch.accepted)
                if states is not None:
                    states.append((rows[part], batch.theta, batch.x))
        return result

    def _write_rates(
        self, result: Solutions, rows: Indices, solved: Solved, branch: int, wanted: Mask
    ) -> tuple[Mask, Mask]:
        """Compute the rates of the `wanted` solutions, and write them if `result` has room.

        `rows` are those of all the solutions in `result`. It returns where the wanted ones are
        stable, and where that is sure.
        """
        rates = self.rates[branch]
        rows = rows[wanted]
        if not len(rows):
            return np.zeros(0, bool), np.zeros(0, bool)
        state = solved.local.number, solved.points[wanted], solved.theta[wanted], solved.x[wanted]
        pairs, stable, known = rates.in_cluster(*state, result.error_estimate[rows])
        if result.growth_rates is not None and result.growth_rate_errors is not None:
            leading, result.growth_rate_errors[rows], _ = pairs.leading(rates.count)
            result.growth_rates[rows] = np.stack([leading.real, leading.imag], axis=-1)
            if result.derivatives is not None and GROWTH_RATE not in result.outputs:
                targets = result.derivatives[GROWTH_RATE].values()
                for target, slopes in zip(targets, rates.slopes(*state).T, strict=True):
                    target[rows] = slopes
        return stable, known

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

    def blank(self, points: Array, choice: Choice, derivatives: bool, rates: bool) -> Solutions:
        """Return `Solutions` for these points, with NaN as values and "outside" as every status."""
        branch = self.data.branches[choice.branch]
        kind = kind_of(self.data, choice.selector.clusters[0])
        names = self.data.domain.names
        count = len(points)
        result = Solutions(
            parameters=dict(zip(names, points.T, strict=True)),
            branch=branch.name,
            cluster=np.full(count, -1),
            converged=np.zeros(count, dtype=bool),
            iterations=np.zeros(count, dtype=np.int64),
            stable=np.zeros(count, dtype=bool) if branch.region.knows_stability else None,
            error_estimate=np.full(count, np.nan),
            derivatives=None,
            stability_known=np.zeros(count, dtype=bool),
            _codes=np.full(count, OUTSIDE, dtype=np.int8),
            output_errors=unknown_values(kind.output_names, count),
            **kind.blank(count),
        )
        if rates:
            shape = count, self.rates[choice.branch].count
            result = replace(
                result,
                growth_rates=np.full((*shape, 2), np.nan),
                growth_rate_errors=np.full(shape, np.nan),
            )
        if derivatives:
            blank = {quantity: unknown_values(names, count) for quantity in result.quantities()}
            result = replace(result, derivatives=blank)
        return result

    def _local_cluster(self, branch: int, k: int) -> LocalCluster:
        """Return cluster k as it is prepared for the queries of this branch."""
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


def _estimate(
    local: LocalCluster,
    operator: AtPoint,
    x: Array,
    *,
    jacobian: Array,
    readings: list[float],
    factors: Factors | None,
) -> tuple[float, list[float]]:
    """Estimate the relative L2 error of one solution x, and the error of each unscaled output.

    The error e of the state is estimated both in the L2 norm and in the 2-norm of x, as

        |e|^2 = (factor |rho|)^2 + direct^2.

    The direct part is zero unless the operator uses a reduced quadrature rule. Then it is the norm
    of the Newton step that a finer rule would take. An output's error is |d(output)/dx| |e|.
    `Estimator.errors` evaluates these formulas, and adds the errors that the snapshots had beyond
    them.

    `factors` are the branch's tabulated ones, or None if they must be computed here. The last
    matrix of Newton's method is accurate enough as the `jacobian`. A model that only interpolates
    has no rho, and gives NaN.
    """
    estimator = local.estimator
    rho = readings[local.kind.residual_rows]
    if not rho:
        return math.nan, [math.nan for _ in local.kind.output_names]
    if factors is None:
        found = estimator.factors(x[None], jacobian[None], np.array([readings]), operator.readings)
        factors = found.of_point(0)
    direct = 0.0, 0.0
    if local.kind.correction_rows:
        step = estimator.quadrature_errors(np.array([readings]), jacobian[None])[0]
        direct = (
            math.hypot(*step.dot(estimator.l2_of_unknowns).tolist()),
            math.hypot(*step.tolist()),
        )
    length = math.hypot(*x.tolist()[1:])
    norm = length if local.isometric else math.hypot(*local.cluster.norm.dot(x).tolist())
    residual = max(math.hypot(*rho) - estimator.noise, 0.0)
    return estimator.errors(residual, factors, direct, max(norm, local.floors.norm), length)
