"""How a query becomes an answer: select a cluster, guess, solve, and check the branch."""

import math
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcrom.errors import unknown
from hpcrom.rom.answers import OUTSIDE, Solution, Solutions
from hpcrom.rom.data import ModelData
from hpcrom.rom.fields import Fields
from hpcrom.rom.query.batch import Batch
from hpcrom.rom.query.guess import FAR_MOVE, SAFE, Guess, Interpolations
from hpcrom.rom.query.local import CLEARANCE, LEAST_STEP, SAME_STATE, LocalBranch, guess_of
from hpcrom.rom.query.selection import CRITERIA, SCOPES, Selector
from hpcrom.rom.query.solvers import SOLVERS, solve
from hpcrom.rom.ranges import outside
from hpcrom.rom.signals import Signals
from hpcrom.rom.stability.critical import SingularPoints
from hpcrom.study.domain import Array, Indices

_VALUES_PER_BATCH = 2**18
"""2 MB of doubles, so that the arrays of a batch stay in a core's cache."""
States = list[tuple[Indices, Array, Array]]
"""For each batch of points: their rows, theta and x."""


class Choice(NamedTuple):
    """How to answer: the number of the branch, the selector of the cluster, and the solver."""

    branch: int
    selector: Selector
    solver: str


class Queries:
    """Answers from a model's data. Fields need the `path` of its file.

    Models of the same snapshots may share the interpolations that are `known`.
    """

    def __init__(
        self, data: ModelData, path: Path | None = None, known: Interpolations | None = None
    ) -> None:
        self.data, self.fields = data, Fields(data, path)
        self.singular = [SingularPoints(data, i) for i in range(len(data.branches))]
        self._known = Interpolations() if known is None else known
        self._choices: dict[tuple[str | None, ...], Choice] = {}
        self._guesses: dict[tuple[int, int], Guess] = {}
        self._locals: dict[tuple[int, int], LocalBranch] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Queries, (self.data, self.fields.file)  # Without what it has prepared.

    def choose(
        self, branch: str, criterion: str | None, scope: str | None, solver: str | None
    ) -> Choice:
        """Checks the names. None stands for the model's default."""
        key = branch, criterion, scope, solver
        if (choice := self._choices.get(key)) is None:
            given = {"criterion": criterion, "scope": scope, "solver": solver}
            chosen = {name: value or self.data.defaults[name] for name, value in given.items()}
            for name, known in zip(chosen, (CRITERIA, SCOPES, SOLVERS), strict=True):
                if chosen[name] not in known:
                    raise unknown(name, chosen[name], known)
            number = self.data.number(branch)
            selector = self.data.branches[number].selector(chosen["scope"], chosen["criterion"])
            # Oseen's matrix freezes the frequency, and so is singular on an orbit.
            solver = chosen["solver"] if self.data.branches[number].family is None else "newton"
            choice = self._choices[key] = Choice(number, selector, solver)
        return choice

    def present(self, point: list[float]) -> list[str]:
        """The branches that hold a point. Raises OutOfRangeError if none does."""
        scaled = self.data.domain.scaled_list(point)
        names = [
            branch.name
            for branch, singular in zip(self.data.branches, self.singular, strict=True)
            if branch.region.place(scaled)
            or (singular.lowest <= scaled[0] <= singular.highest and singular.is_at(point, scaled))
        ]
        if not names:
            raise outside(self.data, point, None)
        return names

    @np.errstate(all="ignore")
    def one(self, values: list[float], choice: Choice) -> Solution | None:
        """`many` for one point, at a tenth of the cost, and None outside the branch.

        It takes only the plain case. All else, a failure too, goes to `many`.
        """
        data, (number, selector, solver) = self.data, choice
        branch, scaled = data.branches[number], data.domain.scaled_list(values)
        place = branch.region.place(scaled)
        if place is None or self.singular[number].may_be_near(scaled, place[0]):
            return self.one_of_many(values, choice)
        # Select a cluster, and interpolate a first guess in its basis.
        k = selector.at([place[0], *scaled[1:]] if selector.charted else scaled)
        local = self._locals.get((number, k)) or self.local(number, k)
        guess, interval = local.guess.at(scaled, place)
        guess[0] = 1
        x, start = guess[:-1], guess.tolist()
        missed = start.pop()
        size = max(math.hypot(*start[1:]), local.floors.state)
        safe, reach, factors = local.bounds[interval]
        if len(scaled) > 1:
            safe = SAFE * local.nearest_rival(scaled, [*start, missed])
        # Solve, and check that the state has stayed on its branch.
        point = dict(zip(data.domain.names, values, strict=True))
        operator = local.operator.at(point, x, solver == "oseen")
        tolerance = min(max(CLEARANCE * safe, LEAST_STEP * size), local.step * size)
        steps, converged, matrix = solve(
            operator, x, local.operator.equations, tolerance, size, solver
        )
        state = x.tolist()
        moved, same = math.dist(state, start), SAME_STATE * size
        alone = moved <= max(safe, same) or moved < local.nearest_rival(scaled, [*state, missed])
        if local.sign:
            reach = min(reach, FAR_MOVE * size)
        if not (converged and alone and moved <= reach + same):
            return self.one_of_many(values, choice)
        # Read off the outputs and the error estimate.
        readings = operator.readings(x)
        if not math.isfinite(sum(readings)):
            return self.one_of_many(values, choice)
        if solver != "newton" and steps:
            matrix = local.operator.linearize(operator.theta[None], x[None])[1][0]
        error, of_outputs = _errors(local, operator.theta, x, matrix, readings, factors)
        outputs, output_errors = {}, {}
        for (name, scale, norm, a, b), of_output in zip(local.outputs, of_outputs, strict=True):
            factor = scale(point)
            outputs[name] = factor * (math.hypot(*readings[a:b]) if norm else readings[a])
            output_errors[name] = abs(factor) * of_output
        solution = Solution(
            point, branch.name, k, True, steps, outputs, place[1], error, "ok", output_errors
        )
        solution._state = self.fields, operator.theta, x
        if local.cycle is not None:
            solution._signals = signals = _signals(local, point, np.array(readings))
            solution.period = 2 * math.pi / readings[local.spans[-1][0]]
            names = [output.name for output in data.outputs]
            solution.outputs, solution.minima, solution.maxima = (
                dict(zip(names, part.tolist(), strict=True)) for part in signals.summary()
            )
        return solution

    def one_of_many(
        self, values: list[float], choice: Choice, derivatives: bool = False
    ) -> Solution | None:
        """As `one`, by way of `many`, which knows derivatives, bifurcations and failures."""
        states: States = []
        many = self.many(np.array([values]), choice, derivatives, states)
        solution = many[0] if states else None
        if solution is not None and solution.converged:
            _, theta, x = states[0]
            solution._state = (self.fields, theta[0], x[0])
            if (local := self.local(choice.branch, solution.cluster)).cycle is not None:
                (readings,) = local.operator.readings(theta, x)
                solution._signals = _signals(local, solution.parameters, readings)
        return solution

    def many(
        self, points: Array, choice: Choice, derivatives: bool = False, states: States | None = None
    ) -> Solutions:
        """Works in batches, so that only the answers grow with the number of points.

        `states` collects the reduced states, for callers that need more than the answers.
        """
        (number, selector, solver), result = choice, self._blank(points, choice, derivatives)
        region, singular = self.data.branches[number].region, self.singular[number]
        block = max(_VALUES_PER_BATCH * 8 // max(len(selector.rows), len(region.sites), 32), 1)
        with np.errstate(all="ignore"):
            for first in range(0, len(points), block):
                scaled, nearest = singular.locate(points[first : first + block])
                rows = first + np.flatnonzero(inside := region.contains(scaled))
                if not len(rows):
                    continue
                scaled = places = scaled[inside]
                nearest = nearest[inside]
                if selector.charted:
                    places = np.column_stack([region.chart(scaled), scaled[:, 1:]])
                result.cluster[rows] = chosen = selector(places)
                if result.stable is not None:
                    # A point that was moved onto a bifurcation keeps the stability of its side.
                    asked = self.data.domain.to_scaled(points[rows])
                    result.stable[rows] = region.stable(asked)
                    result.stability_known[rows] = region.settled(asked)
                for k in np.flatnonzero(np.bincount(chosen)).tolist():
                    local, mine = self.local(number, k), np.flatnonzero(chosen == k)
                    step = max(_VALUES_PER_BATCH // local.width, 1)
                    for part in (mine[i : i + step] for i in range(0, len(mine), step)):
                        where = points[rows[part]], scaled[part], nearest[part]
                        batch = Batch(local, *where, solver)
                        batch.write(result, rows[part])
                        if states is not None:
                            states.append((rows[part], batch.theta, batch.x))
        return result

    def _blank(self, points: Array, choice: Choice, derivatives: bool) -> Solutions:
        """The answers if all points lay outside."""
        branch, count = self.data.branches[choice.branch], len(points)
        names, keys = self.data.domain.names, [output.name for output in self.data.outputs]
        periodic = self.data.clusters[choice.selector.clusters[0]].cycle is not None

        def blank(keys: Iterable[str]) -> dict[str, Array]:
            return {key: np.full(count, np.nan) for key in keys}

        result = Solutions(
            dict(zip(names, points.T, strict=True)),
            branch.name,
            np.full(count, -1),
            np.zeros(count, dtype=bool),
            np.zeros(count, dtype=np.int64),
            blank(keys),
            np.zeros(count, dtype=bool) if branch.region.knows_stability else None,
            np.full(count, np.nan),
            None,
            np.zeros(count, dtype=bool),
            np.full(count, OUTSIDE, dtype=np.int8),
            blank(keys),
        )
        if periodic:
            result = replace(
                result, period=np.full(count, np.nan), minima=blank(keys), maxima=blank(keys)
            )
        if derivatives:
            result = replace(result, derivatives={key: blank(names) for key in result.quantities()})
        return result

    def local(self, branch: int, k: int) -> LocalBranch:
        if (branch, k) not in self._locals:
            # With no equations there is no solve that could stray to another branch.
            count = len(self.data.branches) if self.data.clusters[k].operator.equations else 0
            families = [other.family for other in self.data.branches]
            others = [i for i in range(count) if i != branch and families[i] == families[branch]]
            rivals = [self._guess(other, k) for other in others]
            guess, singular = self._guess(branch, k), self.singular[branch]
            self._locals[branch, k] = LocalBranch(self.data, branch, k, guess, rivals, singular)
        return self._locals[branch, k]

    def _guess(self, branch: int, k: int) -> Guess:
        if (branch, k) not in self._guesses:
            self._guesses[branch, k] = guess_of(self.data, branch, k, self._known)
        return self._guesses[branch, k]


def _errors(
    local: LocalBranch,
    theta: Array,
    x: Array,
    jacobian: Array,
    readings: list[float],
    factors: tuple[Any, ...] | None,
) -> tuple[float, list[float]]:
    """`Batch`'s estimates for one answer: of its state, and of each output without its scale.

    `factors` are those of the table, if it has them. Newton's last matrix will do as `jacobian`.
    """
    estimator, count = local.estimator, local.spans[0][1]
    if not count:
        return math.nan, [math.nan] * len(local.outputs)
    if factors is None:
        found = estimator.factors(theta[None], x[None], jacobian[None])
        factors = tuple(column[0].tolist() for column in found)
    l2_factor, reduced_factor, slopes = factors
    residual = max(math.hypot(*readings[:count]) - estimator.noise, 0.0)
    error = l2_factor * residual
    distance = reduced_factor * residual
    if estimator.corrections:
        (of_quadrature,) = estimator.quadrature_errors(np.array([readings]), jacobian[None])
        error = math.hypot(error, *local.cluster.norm.dot(of_quadrature).tolist())
        distance = math.hypot(distance, *of_quadrature.tolist())
    size = norm = math.hypot(*x.tolist()[1:])
    if not local.isometric:
        norm = math.hypot(*local.cluster.norm.dot(x).tolist())
    unseen, *floors = local.unseen.tolist()
    distance += unseen * size
    of_outputs = [slope * distance + floor for slope, floor in zip(slopes, floors, strict=True)]
    return error / max(norm, local.floors.norm) + unseen, of_outputs


def _signals(local: LocalBranch, point: dict[str, float], readings: Array) -> Signals:
    return local.signals(readings, np.array([scale(point) for _, scale, *_ in local.outputs]))
