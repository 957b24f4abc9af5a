"""Answers on one branch: select a cluster, guess, solve, and check that the branch was kept."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcrom.online.answers import (
    NOT_CONVERGED,
    OK,
    OUTSIDE,
    WRONG_BRANCH,
    Solution,
    Solutions,
)
from hpcrom.online.critical import AT, BLUR, NEAR, SingularPoints
from hpcrom.online.data import Cluster, ModelData
from hpcrom.online.fields import Fields
from hpcrom.online.guess import Guess, clearance
from hpcrom.online.selection import Selector
from hpcrom.study.domain import Array, Mask
from hpcrom.study.expressions import Expression

# Newton's last step, as a share of the state. The error left is about its square, except next to
# another branch, where the step must also be small beside the distance to it.
_STEP, _STEP_NEAR_RIVAL, _SHARE_OF_CLEARANCE = 1e-5, 1e-9, 1e-3
_SAME_STATE = 1e-6
_CALM = 2.0
_VALUES_PER_CHUNK = 2**18
_POOR_GUESS = 1e-2
"""A guess whose error is a larger share of its cluster's states is no answer, even if singular."""
States = list[tuple[np.ndarray, Array, Array]]
"""For each chunk of points: their rows, theta and x."""


@dataclass(frozen=True)
class _Track:
    """One branch in one cluster, and the other branches as that cluster sees them.

    For each interval of the guess, `calm` says that no bifurcation magnifies the error in it.
    `variation` is the largest L2 norm, without offsets, of the cluster's snapshots.
    `isometric` says that a reduced state is as long as its L2 norm, which saves a product.
    """

    cluster: Cluster
    guess: Guess
    rivals: list[Guess]
    clearance: Array
    calm: Mask
    bounds: list[tuple[float, float, bool]]
    spans: list[list[int]]
    singular: SingularPoints
    variation: float
    isometric: bool


class Queries:
    def __init__(self, data: ModelData, fields: Fields) -> None:
        self.data, self.fields = data, fields
        self._guesses: dict[tuple[int, int], Guess] = {}
        self._tracks: dict[tuple[int, int], _Track] = {}
        self.singular = [SingularPoints(data, i) for i in range(len(data.branches))]
        self._coefficients = [coefficient.scalar for coefficient in data.coefficients]
        self._outputs = [(output.name, output.scale.scalar, output.norm) for output in data.outputs]

    def one(
        self, values: list[float], branch: int, selector: Selector, solver: str
    ) -> Solution | None:
        """`many` for one point, at a tenth of the cost. None outside."""
        data, name = self.data, self.data.branches[branch].name
        units = data.domain.unit_list(values)
        place = data.branches[branch].region.place(units)
        if place is None or self.singular[branch].may_be_near(units[0], place[0]):
            return self.one_of_many(values, branch, selector, solver)
        k = selector.at([place[0], *units[1:]] if selector.charted else units)
        track = self._tracks.get((branch, k)) or self._track(branch, k)
        guess, interval = track.guess.at(units, place)
        point = dict(zip(data.domain.names, values, strict=True))
        theta = np.array([coefficient(point) for coefficient in self._coefficients])
        guess[0] = 1
        x, (*start, outside) = guess[:-1].copy(), guess.tolist()
        size = max(length := math.hypot(*start[1:]), data.floors.state)
        safe, reach, calm = track.bounds[interval]
        tolerance = min(max(_SHARE_OF_CLEARANCE * safe, _STEP_NEAR_RIVAL * size), _STEP * size)
        steps, rows = track.cluster.system.solve(theta, x, tolerance, size, solver)
        if rows is not None:
            state = x.tolist()
            moved, same = math.dist(state, start), _SAME_STATE * size
            clear = moved <= max(safe, same) or _nearest(track, units, [*state, outside], moved)
            if clear and moved <= reach + same:
                outputs = {
                    key: scale(point) * (math.hypot(*rows[a:b]) if norm else rows[a])
                    for (key, scale, norm), (a, b) in zip(
                        self._outputs, track.spans[1:], strict=True
                    )
                }
                count = track.spans[0][1]
                if not track.isometric:
                    length = math.hypot(*track.cluster.norm.dot(guess[:-1]).tolist())
                least = data.floors.norm
                estimate = math.hypot(*rows[:count]) / max(length, least) if count else math.nan
                if not calm:
                    estimate *= float(track.cluster.system.gains(theta[None], x[None])[0])
                source = (self.fields, theta, x)
                return Solution(
                    point, name, k, True, steps, outputs, place[1], estimate, "ok", None, source
                )
        return self.one_of_many(values, branch, selector, solver)

    def one_of_many(
        self,
        values: list[float],
        branch: int,
        selector: Selector,
        solver: str,
        derivatives: bool = False,
    ) -> Solution | None:
        """As `one`, by way of `many`, which knows derivatives, bifurcations and failures."""
        states: States = []
        many = self.many(np.array([values]), branch, selector, solver, derivatives, states)
        solution = many[0] if states else None
        if solution is not None and solution.converged:
            _, theta, x = states[0]
            solution._state = (self.fields, theta[0], x[0])
        return solution

    def many(
        self,
        points: Array,
        branch: int,
        selector: Selector,
        solver: str,
        derivatives: bool = False,
        states: States | None = None,
    ) -> Solutions:
        """Works in chunks, so that only the answers grow with the number of points.

        `states` collects the reduced states, for callers that need more than the answers.
        """
        data, count, region = self.data, len(points), self.data.branches[branch].region
        names, keys = data.domain.names, [output.name for output in data.outputs]
        result = Solutions(
            dict(zip(names, points.T, strict=True)),
            data.branches[branch].name,
            np.full(count, -1),
            np.zeros(count, dtype=bool),
            np.zeros(count, dtype=np.int64),
            {key: np.full(count, np.nan) for key in keys},
            np.zeros(count, dtype=bool) if region.starts_stable else None,
            np.full(count, np.nan),
            {k: {n: np.full(count, np.nan) for n in names} for k in keys} if derivatives else None,
            np.zeros(count, dtype=bool),
            np.full(count, OUTSIDE, dtype=np.int8),
        )
        block = max(_VALUES_PER_CHUNK * 8 // max(len(selector.rows), region.ends.shape[1], 32), 1)
        with np.errstate(all="ignore"):
            for first in range(0, count, block):
                units, nearest = self.singular[branch].locate(points[first : first + block])
                rows = first + np.flatnonzero(inside := region.contains(units))
                if not len(rows):
                    continue
                units = places = units[inside]
                nearest = nearest[inside]
                if selector.charted:
                    places = np.column_stack([region.chart(units), units[:, 1:]])
                result.cluster[rows] = chosen = selector(places)
                if result.stable is not None:
                    # A point that was moved onto a bifurcation keeps the stability of its side.
                    asked = data.domain.to_unit(points[rows])
                    result.stable[rows] = region.stable(asked)
                    result.stability_known[rows] = region.settled(asked)
                for k in np.flatnonzero(np.bincount(chosen)).tolist():
                    track, mine = self._track(branch, k), np.flatnonzero(chosen == k)
                    width = max(track.cluster.system.tensor[0, :, 0].size, track.guess.width)
                    step = max(_VALUES_PER_CHUNK // width, 1)
                    for part in (mine[i : i + step] for i in range(0, len(mine), step)):
                        where = rows[part], points[rows[part]], units[part], nearest[part]
                        state = self._chunk(result, *where, track, solver)
                        if states is not None:
                            states.append((rows[part], *state))
        return result

    def _chunk(
        self,
        result: Solutions,
        rows: np.ndarray,
        points: Array,
        units: Array,
        nearest: Array,
        track: _Track,
        solver: str,
    ) -> tuple[Array, Array]:
        """`nearest` is the first unit coordinate of each point's nearest singular point."""
        data, system = self.data, track.cluster.system
        guess, intervals = track.guess(units)
        theta, x = data.domain.evaluate(data.coefficients, points), guess[:, :-1].copy()
        x[:, 0] = 1
        sizes, safe = np.maximum(_length(x[:, 1:]), data.floors.state), track.clearance[intervals]
        tolerances = np.clip(_SHARE_OF_CLEARANCE * safe, _STEP_NEAR_RIVAL * sizes, _STEP * sizes)
        result.iterations[rows], solved = system.solve_many(theta, x, tolerances, sizes, solver)
        good = solved & (
            _length(x - guess[:, :-1]) <= np.minimum(safe, track.guess.reach[intervals])
        )
        if (doubtful := solved & ~good).any():
            good[doubtful] = self._kept(track, units[doubtful], x[doubtful])
        lengths = np.maximum(_length(guess[:, :-1] @ track.cluster.norm.T), data.floors.norm)
        distances = np.abs(units[:, 0] - nearest)
        # At a singular point Newton's method magnifies the basis's error, or fails. The guess,
        # which passes through the critical state, is then the answer.
        guessed = (distances <= AT) | ((distances <= NEAR) & ~good)
        blurred = (distances <= NEAR) | ((distances <= BLUR) & ~good)
        sides: Array = np.zeros(len(x))
        if blurred.any():
            blurred &= track.singular.between_lines(units)
            sides = track.singular.inward(units, nearest) * blurred
            if len(again := np.flatnonzero(sides)):
                place = theta[again], units[again], nearest[again], sides[again]
                found, kept = self._from_inside(
                    track, *place, tolerances[again], sizes[again], solver
                )
                x[again[kept]], good[again[kept]] = found[kept], True
            guessed = np.where(blurred, ~good & ((sides == 0) | (distances <= NEAR)), guessed)
        if guessed.any():
            x[guessed] = guess[guessed, :-1]
            x[guessed, 0] = 1
            x[guessed, 1 : 1 + len(system.lift)] = theta[guessed] @ system.lift.T
            errors = _length(system.read(theta[guessed], x[guessed])[:, : track.spans[0][1]])
            held = track.guess.reach[intervals[guessed]] >= 0
            good[guessed] = held & (errors <= _POOR_GUESS * track.variation)
        result.converged[rows] = good
        result._codes[rows] = np.where(good, OK, np.where(solved, WRONG_BRANCH, NOT_CONVERGED))
        if good.any():
            self._read(result, rows[good], points[good], theta[good], x[good], lengths[good], track)
        plain = result.error_estimate[rows]
        if (tense := good & ~track.calm[intervals]).any():
            result.error_estimate[rows[tense]] *= system.gains(theta[tense], x[tense])
        if (guessed := guessed & good).any():
            # However singular the Jacobian, the guess is not off by more than it has moved.
            other = track.guess(np.column_stack([nearest + BLUR * sides, units[:, 1:]])[guessed])[0]
            moved = _length((guess[guessed] - other)[:, :-1] @ track.cluster.norm.T)
            bound = np.hypot(plain[guessed], moved / lengths[guessed])
            result.error_estimate[rows[guessed]] = np.fmin(
                result.error_estimate[rows[guessed]], bound
            )
            for slopes in (result.derivatives or {}).values():
                for column in slopes.values():
                    column[rows[guessed]] = np.nan
        return theta, x

    def _from_inside(
        self,
        track: _Track,
        theta: Array,
        units: Array,
        ends: Array,
        sides: Array,
        tolerances: Array,
        sizes: Array,
        solver: str,
    ) -> tuple[Array, Mask]:
        """States next to a fitted end, and which of them are good.

        The equations bifurcate a little beside the fit, so the solve starts well inside the
        branch. It must end on the way from there to the critical state.
        """
        domain, system = self.data.domain, track.cluster.system
        critical, _ = track.guess(np.column_stack([ends, units[:, 1:]]))
        inside = np.column_stack([ends + 2 * BLUR * sides, units[:, 1:]])
        start, intervals = track.guess(inside)
        x, way = start[:, :-1].copy(), (start - critical)[:, :-1]
        x[:, 0] = 1
        _, good = system.solve_many(theta, x, tolerances, sizes, solver)
        moves = x - critical[:, :-1]
        shares = np.einsum("pi,pi->p", moves, way) / _length(way) ** 2
        good &= _length(moves - shares[:, None] * way) <= track.guess.reach[intervals]
        # The parent's state will do only short of the bifurcation, where its Jacobian has yet
        # to change sign.
        further = domain.evaluate(self.data.coefficients, domain.from_unit(inside))
        here, there = (np.linalg.slogdet(system.jacobians(t, x))[0] for t in (theta, further))
        good &= (here * there < 0) | self._kept(track, units, x)
        return x, good & (np.abs(shares - 0.5) <= 0.6)

    def _read(
        self,
        result: Solutions,
        rows: np.ndarray,
        points: Array,
        theta: Array,
        x: Array,
        sizes: Array,
        track: _Track,
    ) -> None:
        data, domain, system = self.data, self.data.domain, track.cluster.system
        readings, scales = system.read(theta, x), [output.scale for output in data.outputs]
        if count := track.spans[0][1]:
            result.error_estimate[rows] = _length(readings[:, :count]) / sizes
        factors = domain.evaluate(scales, points)
        if result.derivatives is not None:
            slopes = system.differentiate(theta, self._slopes(data.coefficients, points), x)
            factor_slopes = self._slopes(scales, points)
        for i, (output, (a, b)) in enumerate(zip(data.outputs, track.spans[1:], strict=True)):
            values = _length(readings[:, a:b]) if output.norm else readings[:, a]
            result.outputs[output.name][rows] = factors[:, i] * values
            if result.derivatives is not None:
                change = slopes[:, a] if b > a else np.zeros((len(x), len(domain)))
                if output.norm:
                    change = np.einsum("pr,prd->pd", readings[:, a:b], slopes[:, a:b])
                    change /= np.where(values > 0, values, 1)[:, None]
                for axis, column in enumerate(result.derivatives[output.name].values()):
                    column[rows] = (
                        factors[:, i] * change[:, axis] + factor_slopes[axis, :, i] * values
                    )

    def _slopes(self, expressions: Sequence[Expression], points: Array) -> Array:
        domain = self.data.domain
        return np.array([domain.differentiate(expressions, points, i) for i in range(len(domain))])

    def _kept(self, track: _Track, units: Array, x: Array) -> Mask:
        """Whether each state is near its guess, and nearer to it than to any other branch."""
        own, intervals = track.guess(units)
        moved = _length(x - own[:, :-1])
        same = _SAME_STATE * np.maximum(_length(x[:, 1:]), self.data.floors.state)
        kept = moved <= track.guess.reach[intervals] + same
        state = np.column_stack([x, own[:, -1]])
        for rival in track.rivals:
            if (there := rival.region.contains(units) & (moved > same)).any():
                kept[there] &= moved[there] < _length(state[there] - rival(units[there])[0])
        return np.asarray(kept)

    def _track(self, branch: int, k: int) -> _Track:
        if (branch, k) not in self._tracks:
            cluster, guess = self.data.clusters[k], self._guess(branch, k)
            # With no equations there is no solve that could stray to another branch.
            others = range(len(self.data.branches) if cluster.system.equations else 0)
            rivals = [self._guess(b, k) for b in others if b != branch]
            safe, calm = clearance(guess, rivals), self._calm(cluster, guess)
            bounds = list(zip(safe.tolist(), guess.reach.tolist(), calm.tolist(), strict=True))
            members = cluster.coordinates[np.flatnonzero(self.data.snapshots.clusters == k), 1:-1]
            variation = _length(members @ cluster.norm[:, 1:].T).max(initial=self.data.floors.norm)
            gram = cluster.norm.T @ cluster.norm - np.diag(np.arange(cluster.system.size) > 0)
            isometric = not cluster.norm[:, 0].any() and np.abs(gram).max() < 1e-6
            rest = cluster.spans.tolist(), self.singular[branch], float(variation), bool(isometric)
            self._tracks[branch, k] = _Track(cluster, guess, rivals, safe, calm, bounds, *rest)
        return self._tracks[branch, k]

    def _calm(self, cluster: Cluster, guess: Guess) -> Mask:
        data, knots = self.data, guess.curve.knots.copy()
        if len(data.domain) > 1:
            return np.zeros(len(knots) - 1, dtype=bool)
        knots[[0, -1]] = 0, 1
        units = guess.region.unchart(knots, np.empty((len(knots), 0)))
        theta = data.domain.evaluate(data.coefficients, data.domain.from_unit(units))
        x = guess(units)[0][:, :-1]
        low = cluster.system.gains(theta, x) < _CALM
        signs = np.linalg.slogdet(cluster.system.jacobians(theta, x))[0]
        return np.asarray(low[1:] & low[:-1] & (signs[1:] == signs[:-1]))

    def _guess(self, branch: int, k: int) -> Guess:
        if (branch, k) not in self._guesses:
            snapshots, critical = self.data.snapshots, self.data.critical
            mine = np.append(snapshots.branches, critical.branches) == branch
            self._guesses[branch, k] = Guess.through(
                self.data.branches[branch].region,
                np.vstack([self.data.domain.to_unit(snapshots.points), critical.units])[mine],
                np.append(snapshots.lines, critical.lines)[mine],
                self.data.clusters[k].coordinates[mine],
                self.data.floors.state,
            )
        return self._guesses[branch, k]


def _nearest(track: _Track, units: list[float], state: list[float], moved: float) -> bool:
    """Whether one state, `moved` from its guess, is further from every other branch."""
    for rival in track.rivals:
        place = rival.region.place(units)
        if place and not moved < math.dist(state, rival.at(units, place)[0].tolist()):
            return False
    return True


def _length(vectors: Array) -> Array:
    return np.asarray(np.sqrt(np.einsum("pi,pi->p", vectors, vectors)))
