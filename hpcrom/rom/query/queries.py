"""What all queries of a reduced model share: the choices, and the reading of an answer.

`ChartQueries` and `SheetQueries` differ in how they know where a branch lies, and guess its state.
In each, `many` is the whole method, on arrays. `one` repeats its common case with Python floats,
since for a single point the overhead of NumPy's calls would be most of the time.

A point is a list of parameter values. Its scaled coordinates have each parameter mapped to [0, 1].
A snapshot is a full-order solution, and a cluster is a group of snapshots with its own reduced
basis. A selector is a rule that chooses a cluster for a point. A reduced state x holds a leading 1
and the amplitudes in that basis, n numbers in all. The cluster's operator evaluates the reduced
equations from x and from coefficients theta that depend on the point. It also evaluates the
readings, from which the outputs are made. Some readings, rho, sample the full-order residual.
"""

import math
from abc import ABC, abstractmethod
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
from hpcrom.rom.query.estimate import Factors
from hpcrom.rom.query.kinds import kind_of, unknown_values
from hpcrom.rom.query.local import (
    LocalCluster,
)
from hpcrom.rom.query.solved import Solved
from hpcrom.rom.query.solvers import SOLVERS, jacobians_at
from hpcrom.rom.ranges import outside
from hpcrom.rom.selection import CRITERIA, SCOPES, Selector
from hpcrom.rom.stability.critical import SingularPoints
from hpcrom.rom.stability.rates import BranchRates
from hpcrom.rom.stability.regions import Region
from hpcrom.study.domain import Array, Indices, Mask

VALUES_PER_BATCH = 2**18
"""2 MB of doubles, so that the arrays of a batch stay in a core's cache."""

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


class Queries(ABC):
    """Answers queries from a model's data. `path`, its file, is needed only to reconstruct fields.

    Attributes:
        fields: reconstructs the full-order fields from reduced states.
        singular: for each branch, the points at which its Jacobian is singular.
        rates: for each branch, what computes its growth rates.
    """

    def __init__(self, data: ModelData, path: Path | None = None) -> None:
        self.data = data
        self.fields = Fields(data, path)
        self.singular = [SingularPoints(data, i) for i in range(len(data.branches))]
        self.rates = [BranchRates(data, i) for i in range(len(data.branches))]
        self._choices: dict[tuple[str | None, ...], Choice] = {}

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

    @abstractmethod
    def present(self, point: list[float]) -> list[str]:
        """Return the names of the branches that exist at a point, or raise OutOfRangeError if none.

        A bifurcation that ends a branch belongs to it, even if rounding has put the point just
        outside the branch.
        """

    @abstractmethod
    def region(self, branch: str) -> Region:
        """Return where a branch exists, and where it is stable."""

    @abstractmethod
    def intervals(
        self, branch: str, point: list[float], *, unsettled: bool = False
    ) -> list[tuple[float, float]]:
        """Return the intervals of the first parameter on which a branch exists or is `unsettled`.

        The other parameters have their values in `point`.
        """

    @abstractmethod
    def critical(self, point: list[float], axis: int) -> list[Bifurcation]:
        """Return the critical points on the line through a point along parameter number `axis`."""

    @abstractmethod
    def one(self, values: list[float], choice: Choice, rates: bool = False) -> Solution | None:
        """Return the answer at the point `values`, or None if that lies outside the branch."""

    @abstractmethod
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

        If `states` is a list, each batch appends its rows, theta and x to it.
        """

    @abstractmethod
    def local_cluster(self, branch: int, k: int) -> LocalCluster:
        """Return cluster k as it is prepared for the queries of this branch."""

    def outside(self, point: list[float], branch: str | None, without: str = "") -> OutOfRangeError:
        """Return the error for a point that lies outside this branch or, with None, outside all."""
        return outside(self.data, point, branch, self.intervals, without)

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
            kind = self.local_cluster(choice.branch, solution.cluster).kind
            solution._state = (self.fields, theta, x)
            solution._signals = kind.signals_at(solution.parameters, theta, x)
        return solution

    def write_rates(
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
