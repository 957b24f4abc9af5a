"""First guesses: the coordinates of a branch's snapshots, interpolated over its region.

A scaled point is (lam, p), in [0, 1]: lam is the parameter along which the branch was traced, and p
are the others. The interpolation runs not over lam but over the region's chart, a position from 0
to 1 between the branch's ends in which the state is smooth also at a bifurcation.

What is interpolated is a row of values (x, d). Here x is the reduced state, with its leading 1,
in the basis of one cluster, and d is the distance of the full state from that basis. States that
differ by less than a `floor` count as the same.
"""

from __future__ import annotations

from bisect import bisect
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcrom.rom.data import Branch
from hpcrom.rom.query.splines import Interpolation, Spline
from hpcrom.rom.stability.regions import Place, Region
from hpcrom.study.domain import Array, Indices, Mask

SAFE = 0.25
"""An answer is on a branch if it is nearer to that branch's guess than this share of the distance
to any other branch's guess."""
FAR_MOVE = 0.1
"""A solve that has moved from its guess by more than this share of the state may have found a
branch that no one knows, so it is checked from a second start."""
Interpolations = dict[tuple[str, int], Interpolation]
"""The factorized interpolation problems, by the name of a branch and a piece of its region."""

_NODES = 6
"""The number of nodes of each local polynomial, whose degree is thus 5."""
_CROWDED = 0.3
"""Two nodes of one polynomial are at least this share of its interval apart."""
_DIGITS_OF_KNOTS = 13
_OVERSHOOT_MARGIN = 4
"""The truth may be off a polynomial by this multiple of its distance from its chord."""

_LEAST_BASIS_ERROR = 1e-3
"""As a share of the state."""
_AMPLIFICATION = 30
"""A reduced solution may be off by this multiple of the distance d."""
_FOREIGN = 0.4
"""A basis that misses this share of a branch's state holds no answer on that branch."""

_INTERVALS = 24
"""With several parameters the chart is cut into this many intervals, each with its own reach."""
_NEAR = 1.5 / _INTERVALS
_AROUND = 3 / _INTERVALS
"""The snapshots within these distances in the chart give an interval its error and its spread."""
_LEEWAY = 0.02
_SPREAD = 0.25
"""A spline may be off by more than at any of its data: by the first as a share of the state, and by
the second as a share of the spread of the states around."""


@dataclass(frozen=True)
class Piecewise:
    """A polynomial on each interval between the `knots`, in a variable t that runs from 0 to 1.

    Attributes:
        table: (intervals, powers of t, values), their coefficients.
    """

    knots: Array
    table: Array

    @classmethod
    def through(cls, positions: Array, values: Array) -> Piecewise:
        """Interpolate the rows of `values`, on each interval through the nearest `_NODES` of them.

        Of equal positions the first counts. A single position gives a constant.
        """
        knots, first = np.unique(positions.round(_DIGITS_OF_KNOTS), return_index=True)
        values = values[first]
        if len(knots) == 1:
            knots = knots + np.arange(2)
            values = values[[0, 0]]
        listed = knots.tolist()
        intervals = len(knots) - 1
        # Where there are fewer nodes, unit rows set the higher coefficients to zero.
        vandermonde = np.tile(np.eye(_NODES), (intervals, 1, 1))
        differences = np.zeros((intervals, _NODES, values.shape[1]))
        for i in range(intervals):
            stencil = _stencil(listed, i)
            t = (knots[stencil] - listed[i]) / (listed[i + 1] - listed[i])
            vandermonde[i, : len(stencil), : len(stencil)] = np.vander(t, increasing=True)
            differences[i, : len(stencil)] = values[stencil] - values[i]
        table = np.linalg.solve(vandermonde, differences)
        table[:, 0] = values[:-1]
        return cls(knots, table)

    def __call__(self, positions: Array) -> tuple[Array, Indices]:
        """Return the values, as (positions, values), and the number of each position's interval."""
        intervals = np.searchsorted(self.knots[1:-1], positions, side="right")
        t = (positions - self.knots[intervals]) / np.diff(self.knots)[intervals]
        powers = np.vander(t, _NODES, increasing=True)
        return (powers[:, None] @ self.table[intervals])[:, 0], intervals

    def at(self, position: float) -> tuple[Array, int]:
        """Return what a call does, for a single position and faster."""
        knots = self._knots_as_list
        i = bisect(knots, position, 1, len(knots) - 1) - 1
        t = (position - knots[i]) / (knots[i + 1] - knots[i])
        t2 = t * t
        return np.array((1.0, t, t2, t2 * t, t2 * t2, t2 * t2 * t)).dot(self.table[i]), i

    @cached_property
    def _knots_as_list(self) -> list[float]:
        return list(self.knots.tolist())


def _stencil(knots: list[float], i: int) -> list[int]:
    """Return the numbers of the knots through which the polynomial of interval i passes.

    They are the nearest ones, but for those so crowded that they would amplify noise.
    """
    least_gap = _CROWDED * (knots[i + 1] - knots[i])
    middle = 0.5 * (knots[i] + knots[i + 1])
    candidates = []
    for outwards in (range(i, -1, -1), range(i + 1, len(knots))):
        side = [outwards[0]]
        for j in outwards[1:]:
            if abs(knots[j] - knots[side[-1]]) >= least_gap:
                side.append(j)
                if len(side) == _NODES - 1:
                    break
        candidates += side
    return sorted(candidates, key=lambda j: abs(knots[j] - middle))[:_NODES]


@dataclass(frozen=True)
class Guess:
    """One branch in the basis of one cluster, for a model with one parameter.

    Attributes:
        curve: the rows of values over the chart.
        reach: for each interval of the curve, how far from the guess an answer on this branch can
            lie. It is minus infinity where the basis holds no such answer.
    """

    region: Region
    curve: Piecewise
    reach: Array

    @classmethod
    def through(cls, region: Region, scaled: Array, values: Array, floor: float) -> Guess:
        """Interpolate the rows of `values`, which belong to the points `scaled`."""
        curve = Piecewise.through(region.chart(scaled), values)
        states, _ = curve(curve.knots)
        middles, _ = curve(0.5 * (curve.knots[1:] + curve.knots[:-1]))
        # Few samples make a polynomial overshoot, and the truth may lie anywhere in between.
        overshoot = lengths(middles - 0.5 * (states[1:] + states[:-1]))
        moves = lengths(np.diff(states, axis=0)) + _OVERSHOOT_MARGIN * overshoot
        errors, foreign = _basis_errors(states, floor)
        reach = floor + 0.5 * moves + np.maximum(errors[1:], errors[:-1])
        return cls(region, curve, np.where(foreign[1:] & foreign[:-1], -np.inf, reach))

    @property
    def width(self) -> int:
        """How many numbers a call handles for each point, by which a batch is cut into blocks."""
        return int(self.curve.table[0].size)

    def __call__(self, scaled: Array) -> tuple[Array, Indices]:
        """Return a row of values for each point, and the number of its entry in `reach`."""
        return self.curve(self.region.chart(scaled))

    def at(self, scaled: list[float], place: Place) -> tuple[Array, int]:
        """Return what a call does, for one point to which the region has given this place."""
        return self.curve.at(place[0])


def _basis_errors(values: Array, floor: float) -> tuple[Array, Mask]:
    """Return how far the basis may put an answer from each state, and whether it holds none."""
    sizes = lengths(values[:, 1:])
    distances = abs(values[:, -1])
    errors = _LEAST_BASIS_ERROR * sizes + np.minimum(_AMPLIFICATION * distances, _FOREIGN * sizes)
    return errors, distances > _FOREIGN * sizes + floor


@dataclass(frozen=True)
class ScatteredGuess(Guess):
    """A guess for several parameters. Of its `curve`, only the knots are used.

    Attributes:
        splines: one for each piece of the region. The chart jumps between pieces.
        charted: whether they run over (chart, p). Another solver's snapshots have no chart, so
            their one spline runs over (lam, p).
    """

    splines: dict[int, Spline]
    charted: bool

    @classmethod
    def uncharted(cls, region: Region, scaled: Array, values: Array) -> ScatteredGuess:
        """Interpolate another solver's snapshots. No equation is solved, so any reach will do."""
        spline = Interpolation(scaled, np.ones(scaled.shape[1])).through(values)
        return cls(
            region=region,
            curve=Piecewise(np.arange(2.0), np.empty(0)),
            reach=np.full(1, np.inf),
            splines={0: spline},
            charted=False,
        )

    @classmethod
    def fit(
        cls, branch: Branch, scaled: Array, values: Array, floor: float, known: Interpolations
    ) -> ScatteredGuess:
        """Interpolate the rows of `values`, which belong to the points `scaled` of a traced branch.

        All clusters share the branch's interpolation problems, so these are taken from those
        `known`, or added to them.
        """
        region = branch.region
        assert branch.stretch is not None
        places = np.column_stack([region.chart(scaled), scaled[:, 1:]])
        pieces = region.piece(scaled[:, 1:])
        errors, foreign = _basis_errors(values, floor)
        splines = {}
        for piece in np.unique(pieces).tolist():
            mine = pieces == piece
            if (branch.name, piece) not in known:
                known[branch.name, piece] = Interpolation(places[mine], branch.stretch)
            splines[piece] = known[branch.name, piece].through(values[mine])
            # A spline's `misses` are its errors at each datum, were that left out.
            errors[mine] += 2 * splines[piece].misses + _LEEWAY * lengths(values[mine, 1:])

        knots = np.linspace(0, 1, _INTERVALS + 1)
        reach = []
        for middle in 0.5 * (knots[1:] + knots[:-1]):
            distances = np.abs(places[:, 0] - middle)
            near = distances <= distances.min() + _NEAR
            # Crowded slices hide from those misses how far the spline is off between them.
            around = values[distances <= distances.min() + _AROUND]
            spread = lengths(around - around.mean(axis=0)).max()
            if foreign[near].all():
                reach.append(-np.inf)
            else:
                reach.append(floor + errors[near].max() + _SPREAD * spread)
        return cls(
            region=region,
            curve=Piecewise(knots, np.empty(0)),
            reach=np.array(reach),
            splines=splines,
            charted=True,
        )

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
        point = [position, *scaled[1:]] if self.charted else scaled
        (values,) = self._spline(piece)(np.array([point]))
        intervals = len(self.reach)
        return values, min(int(position * intervals), intervals - 1)

    def _spline(self, piece: int) -> Spline:
        """Return the spline of a piece, or the first one if that piece has no snapshot."""
        return self.splines.get(piece) or next(iter(self.splines.values()))


def plain_guess(region: Region, scaled: Array, values: Array, floor: float) -> Guess:
    """Return the guess of a branch with one parameter, or of another solver's snapshots."""
    if scaled.shape[1] > 1:
        return ScatteredGuess.uncharted(region, scaled, values)
    return Guess.through(region, scaled, values, floor)


def clearance(guess: Guess, rivals: list[Guess]) -> Array:
    """Return for each interval a distance from the guess within which no other branch can lie.

    The `rivals` are the guesses of the other branches, in the same basis. With several parameters
    no such bound is tabulated: it is zero, and a query measures the distances at its own point.
    """
    knots = guess.curve.knots.copy()
    if guess.region.slices.shape[1]:
        return np.full(len(knots) - 1, 0.0 if rivals else np.inf)
    knots[[0, -1]] = 0, 1
    no_fixed_parameters = np.empty((len(knots), 0))
    scaled = guess.region.unchart(knots, no_fixed_parameters)
    own, _ = guess(scaled)
    clearances = np.full(len(knots) - 1, np.inf)
    for rival in rivals:
        low, high = rival.region.extent(no_fixed_parameters)
        other, _ = rival(scaled)
        # In an interval in which the rival ends, it may meet this branch.
        gaps = np.where(rival.region.contains(scaled), lengths(other - own), 0.0)
        overlaps = (scaled[:-1, 0] <= high[0]) & (scaled[1:, 0] >= low[0])
        safe = SAFE * np.minimum(gaps[1:], gaps[:-1])
        clearances[overlaps] = np.minimum(clearances, safe)[overlaps]
    return clearances


def lengths(vectors: Array) -> Array:
    """Return the 2-norms along the last axis."""
    return np.asarray(np.sqrt(np.einsum("...i,...i->...", vectors, vectors)))
