"""First guesses: the coordinates of a branch's snapshots, interpolated over its region."""

from __future__ import annotations

from bisect import bisect
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcrom.rom.regions import Place, Region, features, fitting
from hpcrom.rom.selection import quadratics
from hpcrom.study.domain import Array, Indices

_NODES = 6
"""Of each local polynomial, whose degree is thus 5."""
_COMMON_KNOTS = 25
"""On which the slices are joined: about twice the snapshots that each has."""
_FOREIGN = 0.4
"""A basis that misses this share of a branch's state holds no answer on that branch."""


@dataclass(frozen=True)
class Piecewise:
    """Polynomials on the intervals between `knots`; `table` is (intervals, powers, values)."""

    knots: Array
    table: Array

    @classmethod
    def through(cls, positions: Array, values: Array) -> Piecewise:
        knots, first = np.unique(positions.round(13), return_index=True)
        values, listed = values[first], knots.tolist()
        if len(knots) == 1:
            knots, values, listed = knots + np.arange(2), values[[0, 0]], [*listed, listed[0] + 1]
        count = len(knots) - 1
        powers = np.tile(np.eye(_NODES), (count, 1, 1))
        right = np.zeros((count, _NODES, values.shape[1]))
        for i in range(count):
            stencil = _stencil(listed, i)
            local = (knots[stencil] - listed[i]) / (listed[i + 1] - listed[i])
            powers[i, : len(stencil), : len(stencil)] = np.vander(local, increasing=True)
            right[i, : len(stencil)] = values[stencil] - values[i]
        table = np.linalg.solve(powers, right)
        table[:, 0] = values[:-1]
        return cls(knots, table)

    def __call__(self, positions: Array) -> tuple[Array, Indices]:
        """The values, and the interval of each position."""
        intervals = np.searchsorted(self.knots[1:-1], positions, side="right")
        local = (positions - self.knots[intervals]) / np.diff(self.knots)[intervals]
        powers = np.vander(local, _NODES, increasing=True)
        return (powers[:, None] @ self.table[intervals])[:, 0], intervals

    def at(self, position: float) -> tuple[Array, int]:
        knots = self._listed
        i = bisect(knots, position, 1, len(knots) - 1) - 1
        t = (position - knots[i]) / (knots[i + 1] - knots[i])
        s = t * t
        return np.array((1.0, t, s, s * t, s * s, s * s * t)).dot(self.table[i]), i

    @cached_property
    def _listed(self) -> list[float]:
        return list(self.knots.tolist())


def _stencil(knots: list[float], i: int) -> list[int]:
    """The knots nearest to interval i, passing over those so crowded that they amplify noise."""
    gap, middle = 0.3 * (knots[i + 1] - knots[i]), 0.5 * (knots[i] + knots[i + 1])
    chosen = []
    for last, step in ((i, -1), (i + 1, 1)):
        side = [last]
        for j in range(last + step, len(knots) if step > 0 else -1, step):
            if abs(knots[j] - knots[side[-1]]) >= gap:
                side.append(j)
                if len(side) == _NODES - 1:
                    break
        chosen += side
    return sorted(chosen, key=lambda j: abs(knots[j] - middle))[:_NODES]


@dataclass(frozen=True)
class Guess:
    """One branch in the basis of one cluster.

    A row of values is a reduced state, then the distance of the full state from the basis.

    Attributes:
        reach: for each interval, how far from the guess an answer on this branch can lie.
    """

    region: Region
    curve: Piecewise
    reach: Array

    @classmethod
    def through(
        cls, region: Region, scaled: Array, slices: Indices, values: Array, floor: float
    ) -> Guess:
        """`slices` gives the slice of the region on which each snapshot lies, or -1.

        States that differ by less than `floor` are the same.
        """
        if slices.max() < 0:
            return ScatteredGuess.fit(region, scaled, values)
        positions = region.chart(scaled)
        curves = [
            Piecewise.through(positions[slices == index], values[slices == index])
            for index in range(len(region.slices))
        ]
        knots = np.linspace(0, 1, _COMMON_KNOTS) if scaled.shape[1] > 1 else curves[0].knots
        states = np.array([curve(knots)[0] for curve in curves])  # (slices, knots, values)
        moves = lengths(np.diff(states, axis=1)).max(axis=0)
        # Few samples make a polynomial swing, and the truth may lie anywhere in that swing.
        middles = np.array([curve(0.5 * (knots[1:] + knots[:-1]))[0] for curve in curves])
        moves += 4 * lengths(middles - 0.5 * (states[:, 1:] + states[:, :-1])).max(axis=0)
        spread = 0.25 * lengths(states - states.mean(axis=0)).max(axis=0)
        sizes, missed = lengths(states[..., 1:]), abs(states[..., -1])
        error = spread + (1e-3 * sizes + np.minimum(30 * missed, _FOREIGN * sizes)).max(axis=0)
        reach = floor + 0.5 * moves + np.maximum(error[1:], error[:-1])
        foreign = (missed > _FOREIGN * sizes + floor).all(axis=0)
        reach[foreign[1:] & foreign[:-1]] = -np.inf
        if scaled.shape[1] == 1:
            return cls(region, curves[0], reach)
        across = np.einsum("fl,lkv->kfv", fitting(region.slices, region.degree), states)
        return cls(region, Piecewise.through(knots, across.reshape(len(knots), -1)), reach)

    @property
    def width(self) -> int:
        """How many numbers it handles for each point."""
        return int(self.curve.table[0].size)

    def __call__(self, scaled: Array) -> tuple[Array, Indices]:
        values, intervals = self.curve(self.region.chart(scaled))
        if scaled.shape[1] > 1:
            weights = features(scaled[:, 1:], self.region.degree)
            values = (weights[:, None] @ values.reshape(*weights.shape, -1))[:, 0]
        return values, intervals

    def at(self, scaled: list[float], place: Place) -> tuple[Array, int]:
        """For one point, of which the region gave this place."""
        values, interval = self.curve.at(place[0])
        terms = place[2]
        return values if terms is None else terms.dot(values.reshape(len(terms), -1)), interval


@dataclass(frozen=True)
class ScatteredGuess(Guess):
    """For snapshots on no slices: a spline of r^5 and a quadratic. It counts as one interval."""

    centres: Array
    weights: Array

    @classmethod
    def fit(cls, region: Region, scaled: Array, values: Array) -> ScatteredGuess:
        rows, count = _spline_terms(scaled, scaled), len(scaled)
        matrix = np.zeros((rows.shape[1], rows.shape[1]))
        matrix[:count], matrix[:, :count] = rows, rows.T
        # The faint diagonal settles the terms that few or crowded points leave open.
        matrix += np.diag(np.where(np.arange(len(matrix)) < count, -1e-14, 1e-12))
        weights = np.linalg.solve(matrix, np.pad(values, ((0, len(matrix) - count), (0, 0))))
        curve = Piecewise.through(np.zeros(1), values[:1])
        return cls(region, curve, np.full(1, np.inf), scaled, weights)

    @property
    def width(self) -> int:
        return len(self.weights)

    def __call__(self, scaled: Array) -> tuple[Array, Indices]:
        return _spline_terms(scaled, self.centres) @ self.weights, np.zeros(len(scaled), np.int64)

    def at(self, scaled: list[float], place: Place) -> tuple[Array, int]:
        return self(np.array([scaled]))[0][0], 0


def _spline_terms(scaled: Array, centres: Array) -> Array:
    squares = np.zeros((len(scaled), len(centres)))
    for column, others in zip(scaled.T, centres.T, strict=True):
        squares += (column[:, None] - others) ** 2
    return np.hstack([squares**2.5, quadratics(scaled)])


def clearance(guess: Guess, rivals: list[Guess]) -> Array:
    """For each interval, a distance from the guess within which no other branch can lie."""
    knots = guess.curve.knots.copy()
    if guess.region.slices.shape[1]:
        return np.full(len(knots) - 1, 0.0 if rivals else np.inf)
    knots[[0, -1]] = 0, 1
    none = np.empty((len(knots), 0))
    scaled = guess.region.unchart(knots, none)
    own, result = guess(scaled)[0], np.full(len(knots) - 1, np.inf)
    for rival in rivals:
        low, high = rival.region.extent(none)
        gaps = lengths(rival(scaled)[0] - own) * rival.region.contains(scaled)
        overlaps = (scaled[:-1, 0] <= high[0]) & (scaled[1:, 0] >= low[0])
        result[overlaps] = np.minimum(result, 0.25 * np.minimum(gaps[1:], gaps[:-1]))[overlaps]
    return result


def lengths(vectors: Array) -> Array:
    """The 2-norms along the last axis."""
    return np.asarray(np.sqrt(np.einsum("...i,...i->...", vectors, vectors)))
