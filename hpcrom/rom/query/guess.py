"""First guesses: the coordinates of a branch's snapshots, interpolated over its region."""

from __future__ import annotations

from bisect import bisect
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcrom.rom.data import Branch
from hpcrom.rom.query.splines import Interpolation, Spline
from hpcrom.rom.stability.regions import Place, Region
from hpcrom.study.domain import Array, Indices, Mask

_NODES = 6
"""Of each local polynomial, whose degree is thus 5."""
_INTERVALS = 24
"""Of the chart, each with its own reach, where there are several parameters."""
Interpolations = dict[tuple[str, int], Interpolation]
"""By branch and piece."""
_LEEWAY, _SPREAD = 0.02, 0.25
"""A spline may be off by this much more than at any of its data: the first is a share of the state,
and the second of the way by which that varies nearby in the chart."""
SAFE = 0.25
"""Of the distance between two branches' guesses: an answer this near to one is on its branch."""
FAR_MOVE = 0.1
"""Of a state. A solve that has moved further from its guess may have found a branch that no one
knows, so it is checked from a second start."""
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
    def through(cls, region: Region, scaled: Array, values: Array, floor: float) -> Guess:
        """For one parameter. States that differ by less than `floor` are the same."""
        curve = Piecewise.through(region.chart(scaled), values)
        states, _ = curve(curve.knots)
        middles, _ = curve(0.5 * (curve.knots[1:] + curve.knots[:-1]))
        # Few samples make a polynomial swing, and the truth may lie anywhere in that swing.
        swing = lengths(middles - 0.5 * (states[1:] + states[:-1]))
        moves = lengths(np.diff(states, axis=0)) + 4 * swing
        error, foreign = _off_basis(states, floor)
        reach = floor + 0.5 * moves + np.maximum(error[1:], error[:-1])
        return cls(region, curve, np.where(foreign[1:] & foreign[:-1], -np.inf, reach))

    @property
    def width(self) -> int:
        """How many numbers it handles for each point."""
        return int(self.curve.table[0].size)

    def __call__(self, scaled: Array) -> tuple[Array, Indices]:
        return self.curve(self.region.chart(scaled))

    def at(self, scaled: list[float], place: Place) -> tuple[Array, int]:
        """For one point, of which the region gave this place."""
        return self.curve.at(place[0])


def _off_basis(values: Array, floor: float) -> tuple[Array, Mask]:
    """How far the basis may put an answer from each of these states, and whether it holds none."""
    sizes, missed = lengths(values[:, 1:]), abs(values[:, -1])
    error = 1e-3 * sizes + np.minimum(30 * missed, _FOREIGN * sizes)
    return error, missed > _FOREIGN * sizes + floor


@dataclass(frozen=True)
class ScatteredGuess(Guess):
    """For several parameters: a spline in the chart and the fixed parameters, for each piece.

    Another solver's snapshots have no chart. Of the `curve`, only the knots are used.
    """

    splines: dict[int, Spline]
    charted: bool

    @classmethod
    def uncharted(cls, region: Region, scaled: Array, values: Array) -> ScatteredGuess:
        splines = {0: Interpolation(scaled, np.ones(scaled.shape[1])).through(values)}
        return cls(
            region, Piecewise(np.arange(2.0), np.empty(0)), np.full(1, np.inf), splines, False
        )

    @classmethod
    def fit(
        cls, branch: Branch, scaled: Array, values: Array, floor: float, known: Interpolations
    ) -> ScatteredGuess:
        """It takes the branch's interpolations from those `known`, or adds them."""
        region, stretch, splines = branch.region, branch.stretch, {}
        assert stretch is not None
        places = np.column_stack([region.chart(scaled), scaled[:, 1:]])
        pieces = region.piece(scaled[:, 1:])
        error, foreign = _off_basis(values, floor)
        for piece in np.unique(pieces).tolist():
            mine = pieces == piece
            if (branch.name, piece) not in known:
                known[branch.name, piece] = Interpolation(places[mine], stretch)
            splines[piece] = known[branch.name, piece].through(values[mine])
            error[mine] += 2 * splines[piece].misses + _LEEWAY * lengths(values[mine, 1:])
        knots, reach = np.linspace(0, 1, _INTERVALS + 1), []
        for middle in 0.5 * (knots[1:] + knots[:-1]):
            distances = np.abs(places[:, 0] - middle)
            near = distances <= distances.min() + 1.5 / _INTERVALS
            # Crowded slices hide from those misses how far the spline is off between them.
            around = values[distances <= distances.min() + 3 / _INTERVALS]
            spread = lengths(around - around.mean(axis=0)).max()
            allowed = floor + error[near].max() + _SPREAD * spread
            reach.append(-np.inf if foreign[near].all() else allowed)
        return cls(region, Piecewise(knots, np.empty(0)), np.array(reach), splines, True)

    @property
    def width(self) -> int:
        return max(len(spline.weights) for spline in self.splines.values())

    def __call__(self, scaled: Array) -> tuple[Array, Indices]:
        if not self.charted:
            return self.splines[0](scaled), np.zeros(len(scaled), np.int64)
        places = np.column_stack([self.region.chart(scaled), scaled[:, 1:]])
        pieces = self.region.piece(scaled[:, 1:])
        values = np.empty((len(places), self._spline(0).weights.shape[1]))
        for piece in np.unique(pieces).tolist():
            values[pieces == piece] = self._spline(piece)(places[pieces == piece])
        return values, np.minimum((places[:, 0] * _INTERVALS).astype(np.int64), _INTERVALS - 1)

    def at(self, scaled: list[float], place: Place) -> tuple[Array, int]:
        position, _, piece = place
        values = self._spline(piece)(
            np.array([[position, *scaled[1:]] if self.charted else scaled])
        )
        return values[0], min(int(position * len(self.reach)), len(self.reach) - 1)

    def _spline(self, piece: int) -> Spline:
        return self.splines.get(piece) or next(iter(self.splines.values()))


def plain_guess(region: Region, scaled: Array, values: Array, floor: float) -> Guess:
    """For one parameter, or for another solver's snapshots."""
    if scaled.shape[1] > 1:
        return ScatteredGuess.uncharted(region, scaled, values)
    return Guess.through(region, scaled, values, floor)


def clearance(guess: Guess, rivals: list[Guess]) -> Array:
    """For each interval, a distance from the guess within which no other branch can lie."""
    knots = guess.curve.knots.copy()
    if guess.region.slices.shape[1]:  # There it is taken at each point.
        return np.full(len(knots) - 1, 0.0 if rivals else np.inf)
    knots[[0, -1]] = 0, 1
    none = np.empty((len(knots), 0))
    scaled = guess.region.unchart(knots, none)
    own, result = guess(scaled)[0], np.full(len(knots) - 1, np.inf)
    for rival in rivals:
        low, high = rival.region.extent(none)
        gaps = lengths(rival(scaled)[0] - own) * rival.region.contains(scaled)
        overlaps = (scaled[:-1, 0] <= high[0]) & (scaled[1:, 0] >= low[0])
        result[overlaps] = np.minimum(result, SAFE * np.minimum(gaps[1:], gaps[:-1]))[overlaps]
    return result


def lengths(vectors: Array) -> Array:
    """The 2-norms along the last axis."""
    return np.asarray(np.sqrt(np.einsum("...i,...i->...", vectors, vectors)))
