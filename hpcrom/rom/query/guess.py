"""Interpolates the known solutions of a branch, to give a first guess for the reduced solve.

A snapshot is a full-order solution, and a cluster is a group of snapshots with its own reduced
basis. The interpolated data are rows of n + 1 values (x, d). x is a snapshot's reduced state, which
consists of a leading 1 and its amplitudes in the basis of one cluster. d is the distance of the
snapshot from that basis. The size of a row is the 2-norm of its entries after the leading 1. States
that differ by less than a `floor` count as the same.

A scaled point (lam, p) has each parameter mapped to [0, 1]. The branch was traced along lam at some
values of p, which are called slices. Its `Region` is the set of points at which it exists. The
chart is a coordinate that replaces lam, and runs from 0 to 1 between the ends of the branch. Near
an end that is a bifurcation it goes as the square root of the distance, so that the state is smooth
in it.

The chart is cut into intervals, and two distances from the guess are kept for each. A solution
beyond the reach is not on this branch. A solution within the clearance is on no other branch.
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
"""The clearance is this share of the distance from the guess to that of the nearest other
branch."""
FAR_MOVE = 0.1
"""A solve that moves from its guess by more than this share of the state's size may have found an
unknown branch, so it is checked from a second start."""
Interpolations = dict[tuple[str, int], Interpolation]
"""The linear systems of the splines, by the name of a branch and a piece of its region."""

_NODES = 6
"""The number of nodes of each local polynomial, whose degree is thus 5."""
_CROWDED = 0.3
"""A node is skipped if its distance from the previous one is below this share of the interval."""
_DIGITS_OF_KNOTS = 13
"""Positions are rounded to this many decimals, so that those equal up to round-off give one
knot."""
_OVERSHOOT_MARGIN = 4
"""The weight, in the reach, of the distance between a polynomial and its chord."""

_LEAST_BASIS_ERROR = 1e-3
"""The error that is allowed for any basis, as a share of the state's size."""
_AMPLIFICATION = 30
"""A reduced solution may be off by this multiple of the distance d."""
_FOREIGN = 0.4
"""If d exceeds this share of the state's size, the basis cannot represent the branch there."""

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
    """A vector-valued piecewise polynomial of one variable.

    On interval i it is sum_j table[i, j] t^j, where t runs from 0 to 1 between knots i and i + 1.
    The first and the last polynomial also apply beyond the knots.

    Attributes:
        knots: (intervals + 1,), in increasing order.
        table: (intervals, `_NODES`, values), the coefficients.
    """

    knots: Array
    table: Array

    @classmethod
    def through(cls, positions: Array, values: Array) -> Piecewise:
        """Interpolate `values`, (data, values), at `positions`, (data,), which become the knots.

        Each interval gets the Lagrange polynomial through the at most `_NODES` knots of its
        `_stencil`. Of equal positions the first counts. A single position gives a constant.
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
        """Return the values, (values,), and the interval's number at one position, but faster."""
        knots = self._knots_as_list
        i = bisect(knots, position, 1, len(knots) - 1) - 1
        t = (position - knots[i]) / (knots[i + 1] - knots[i])
        t2 = t * t
        return np.array((1.0, t, t2, t2 * t, t2 * t2, t2 * t2 * t)).dot(self.table[i]), i

    @cached_property
    def _knots_as_list(self) -> list[float]:
        """The knots as Python floats, which are faster to search for a single position."""
        return list(self.knots.tolist())


def _stencil(knots: list[float], i: int) -> list[int]:
    """Return the indices of the knots through which the polynomial of interval i passes.

    Candidates are collected outwards from both ends of the interval. A knot is skipped if it is
    nearer to the previous candidate than `_CROWDED` times the interval's length, since it would
    amplify noise. The result is the `_NODES` candidates nearest to the middle of the interval.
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
    """The guess for one branch in the basis of one cluster, in a model with one parameter.

    Attributes:
        region: where the branch exists. It defines the chart.
        curve: the rows (x, d) as a function of the chart.
        reach: (intervals,), the reach in each interval of the curve. It is minus infinity where the
            basis cannot represent the branch.
    """

    region: Region
    curve: Piecewise
    reach: Array

    @classmethod
    def through(cls, region: Region, scaled: Array, values: Array, floor: float) -> Guess:
        """Interpolate `values`, (data, n + 1), at the points `scaled`, (data, 1).

        Let a and b be the values at the ends of an interval, and m those at its middle. Its reach
        is

            floor + (|b - a| + 4 |m - (a + b) / 2|) / 2 + the larger `_basis_errors` of a and b.

        The reach is minus infinity if the basis can represent neither a nor b.
        """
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
        """Return the rows (x, d), (points, n + 1), and the number of each point's interval."""
        return self.curve(self.region.chart(scaled))

    def at(self, scaled: list[float], place: Place) -> tuple[Array, int]:
        """Return the row (x, d) and the interval's number at one point, faster than a call does.

        `place` is `region.place(scaled)`: the position in the chart, the stability and the piece.
        """
        return self.curve.at(place[0])


def _basis_errors(values: Array, floor: float) -> tuple[Array, Mask]:
    """Return the error that the basis may cause at each row (x, d), and where it is unusable.

    With the size s of a row, the error is 0.001 s + min(30 |d|, 0.4 s). The basis is unusable, or
    "foreign" to the state, where |d| > 0.4 s + floor. Both results are (rows,).
    """
    sizes = lengths(values[:, 1:])
    distances = abs(values[:, -1])
    errors = _LEAST_BASIS_ERROR * sizes + np.minimum(_AMPLIFICATION * distances, _FOREIGN * sizes)
    return errors, distances > _FOREIGN * sizes + floor


@dataclass(frozen=True)
class ScatteredGuess(Guess):
    """The guess in a model with several parameters, which is made of polyharmonic splines.

    Of its `curve` only the knots are used, as the ends of the intervals.

    Attributes:
        splines: one for each piece of the region. A piece is a set of p on which the same
            bifurcations end the branch. The chart jumps between pieces, as it does at a cusp.
        charted: whether the splines are functions of (chart, p). Snapshots that were imported from
            another solver have no chart, so their one spline is a function of (lam, p).
    """

    splines: dict[int, Spline]
    charted: bool

    @classmethod
    def uncharted(cls, region: Region, scaled: Array, values: Array) -> ScatteredGuess:
        """Interpolate imported snapshots, (data, n + 1), by one spline over the points `scaled`.

        Such a model solves no equations, so it gets a single interval of infinite reach.
        """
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
        """Interpolate `values`, (data, n + 1), at the points `scaled` of a traced branch.

        The splines' linear systems depend only on the points, so all clusters share them. They are
        taken from `known`, or added to it.

        The chart is cut into `_INTERVALS` equal intervals, each with the reach

            floor + the largest error of a nearby datum + `_SPREAD` spread.

        The error of a datum is the sum of its `_basis_errors`, twice the spline's leave-one-out
        error, and `_LEEWAY` times its size. The spread is the largest distance of the surrounding
        data from their mean. The reach is minus infinity if the basis can represent no nearby
        datum.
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
            # If slices lie close together, the leave-one-out errors are small even where the
            # spline is poor in a wide gap. The spread allows for that.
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
        """The number of basis functions of the largest spline, all evaluated at each point."""
        return max(len(spline.weights) for spline in self.splines.values())

    def __call__(self, scaled: Array) -> tuple[Array, Indices]:
        """Return the rows (x, d), each from the spline of its point's piece, and the intervals."""
        if not self.charted:
            return self.splines[0](scaled), np.zeros(len(scaled), np.int64)
        places = np.column_stack([self.region.chart(scaled), scaled[:, 1:]])
        pieces = self.region.piece(scaled[:, 1:])
        values = np.empty((len(places), self._spline(0).weights.shape[1]))
        for piece in np.unique(pieces).tolist():
            values[pieces == piece] = self._spline(piece)(places[pieces == piece])
        return values, np.minimum((places[:, 0] * _INTERVALS).astype(np.int64), _INTERVALS - 1)

    def at(self, scaled: list[float], place: Place) -> tuple[Array, int]:
        """Return the row (x, d) and the interval's number at one point, as `Guess.at` does."""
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
    """Return the clearance in each interval of the guess, as (intervals,).

    The `rivals` are the guesses of the other branches, in the same basis. With one parameter, the
    clearance is `SAFE` times the least distance to a rival at the interval's two ends. It is zero
    if a rival overlaps the interval but is missing at one of its ends, and infinite if none
    overlaps it.

    With several parameters it is zero, or infinite if there are no rivals. A query then measures
    the distances at its own point.
    """
    knots = guess.curve.knots.copy()
    if guess.region.slices.shape[1]:
        return np.full(len(knots) - 1, 0.0 if rivals else np.inf)
    knots[[0, -1]] = 0, 1
    no_fixed_parameters = np.empty((len(knots), 0))
    # `unchart` maps positions in the chart back to scaled points.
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
