"""One branch as one cluster sees it: the first guesses, and the test that a solve stayed on it."""

import math

import numpy as np

from hpcrom.rom import fourier
from hpcrom.rom.critical import SingularPoints
from hpcrom.rom.data import ModelData
from hpcrom.rom.guess import (
    SAFE,
    Guess,
    Interpolations,
    ScatteredGuess,
    clearance,
    lengths,
    plain_guess,
)
from hpcrom.rom.signals import FINER, Signals
from hpcrom.rom.solvers import determinant_signs, gains
from hpcrom.study.domain import Array, Mask

STEP, LEAST_STEP, CLEARANCE = 1e-5, 1e-9, 1e-3
"""Newton's last step, as a share of the state. The error left is about its square, except next to
another branch, where the step must also be a small share of the `CLEARANCE` to it."""
STIFF_STEP, _STIFF = 1e-7, 1e-2
"""Where the estimate is corrected by a factor below `_STIFF`, it magnifies what Newton leaves."""
SAME_STATE = 1e-6
"""States that differ by this share are one, at the accuracy that bases commonly have."""
_CALM = 2.0
"""A gain below this is left out of the estimate, which is good to a factor of 10 only."""
_NEIGHBOURS = 4
"""With one parameter. The error and its estimate each pass through zero, at different places."""


class LocalBranch:
    """`guess` is that of the branch, and `rivals` are those of the others, all in cluster k.

    An orbit's own mean counts as a rival too, since a solve may collapse onto the steady state.

    Attributes:
        outputs: for single queries, each one's name, scale, whether it is a norm, and its readings.
        clearance: for each interval of the guess, a distance within which no rival lies.
        calm: for each interval, whether no bifurcation magnifies the error in it.
        corrections: for each interval, the factor by which the estimate was off at the snapshots.
        step: Newton's last, at most, as a share of the state.
        bounds: the clearance, reach, calm and correction of each interval, for single queries.
        variation: the largest L2 norm, without offsets, of the cluster's snapshots.
        isometric: whether a reduced state is as long as its L2 norm, which saves a product.
    """

    def __init__(
        self,
        data: ModelData,
        branch: int,
        k: int,
        guess: Guess,
        rivals: list[Guess],
        singular: SingularPoints,
    ) -> None:
        self.data, self.guess, self.rivals, self.singular = data, guess, rivals, singular
        self.cluster = cluster = data.clusters[k]
        self.operator, self.spans = cluster.operator, cluster.spans.tolist()
        self.floors, self.cycle = data.floors_of(k), cluster.cycle
        pairs = zip(data.outputs, self.spans[1 : 1 + len(data.outputs)], strict=True)
        self.outputs = [(o.name, o.scale.scalar, o.norm, a, b) for o, (a, b) in pairs]
        self.clearance, self.calm = clearance(guess, rivals), self._calm()
        if self.cycle is not None and len(data.domain) == 1:
            swings = self._swings(guess.curve(guess.curve.knots)[0])
            self.clearance = np.minimum(self.clearance, SAFE * np.minimum(swings[1:], swings[:-1]))
        elif self.cycle is not None:
            self.clearance = 0 * guess.reach
        self.norms = np.array([output.norm for output in data.outputs], dtype=bool)
        self.corrections = self._corrections(branch)
        self.step = STIFF_STEP if np.median(self.corrections) < _STIFF else STEP
        columns = self.clearance, guess.reach, self.calm, self.corrections
        self.bounds = list(zip(*(column.tolist() for column in columns), strict=True))
        members = cluster.coordinates[np.flatnonzero(data.snapshots.clusters == k), 1:-1]
        self.variation = lengths(members @ cluster.norm[:, 1:].T).max(initial=self.floors.norm)
        gram = cluster.norm.T @ cluster.norm - np.diag(np.arange(self.operator.size) > 0)
        self.isometric = bool(not cluster.norm[:, 0].any() and np.abs(gram).max() < 1e-6)

    @property
    def width(self) -> int:
        """How many values a point takes in the largest array of a batch."""
        signals = 0 if self.cycle is None else len(self.outputs) * FINER * self._instants
        return max(self.operator.width, self.guess.width, signals)

    def holds(self, scaled: Array, x: Array) -> Mask:
        """Whether each state is near its guess, and nearer to it than to any other branch."""
        own, intervals = self.guess(scaled)
        moved = lengths(x - own[:, :-1])
        same = SAME_STATE * np.maximum(lengths(x[:, 1:]), self.floors.state)
        kept = moved <= self.guess.reach[intervals] + same
        far = kept & (moved > same)
        values = np.column_stack([x, own[:, -1]])
        kept[far] = moved[far] < self.nearest_rivals(scaled[far], values[far])
        return np.asarray(kept)

    def nearest_rival(self, scaled: list[float], values: list[float]) -> float:
        """The distance of one row of values from the nearest other branch."""
        distance = math.inf if self.cycle is None else float(self._swings(np.array(values)))
        for rival in self.rivals:
            if place := rival.region.place(scaled):
                distance = min(distance, math.dist(values, rival.at(scaled, place)[0].tolist()))
        return distance

    def nearest_rivals(self, scaled: Array, values: Array) -> Array:
        """The same for many."""
        distances = np.full(len(values), np.inf) if self.cycle is None else self._swings(values)
        for rival in self.rivals:
            if (there := rival.region.contains(scaled)).any():
                apart = lengths(values[there] - rival(scaled[there])[0])
                distances[there] = np.minimum(distances[there], apart)
        return distances

    def distance_to_rivals(self, scaled: Array, x: Array) -> Array:
        """From each state to the nearest other branch, or to a bifurcation that ends its own."""
        region, distances = self.guess.region, np.full(len(x), np.inf)
        for end in np.flatnonzero(region.singular):
            critical, _ = self.guess(region.unchart(np.full(len(x), 1.0 * end), scaled[:, 1:]))
            distances = np.minimum(distances, lengths(x - critical[:, :-1]))
        return np.minimum(distances, self.nearest_rivals(scaled, np.pad(x, ((0, 0), (0, 1)))))

    def signals(self, readings: Array, scales: Array) -> Signals:
        """Of orbits with these readings, (..., readings)."""
        parts = zip(self.by_instant(readings), self.norms, strict=True)
        values = np.empty((*scales.shape, self._instants))
        for i, (rows, norm) in enumerate(parts):
            values[..., i, :] = (rows * rows).sum(axis=-1) if norm else rows[..., 0]
        return Signals(values, self.norms, scales)

    def by_instant(self, readings: Array) -> list[Array]:
        """For each output of orbits, its readings as (..., instants, rows)."""
        shape = *readings.shape[:-1], self._instants, -1
        return [readings[..., a:b].reshape(shape) for *_, a, b in self.outputs]

    @property
    def _instants(self) -> int:
        return fourier.instants(self.cycle.harmonics) if self.cycle else 1

    def _swings(self, values: Array) -> Array:
        assert self.cycle is not None
        return lengths(values[..., :-1] @ self.cycle.swing.T)

    def _corrections(self, branch: int) -> Array:
        """The ratio of the errors to their estimates, each summed over the nearest snapshots."""
        table, snapshots = self.cluster.calibration, self.data.snapshots
        knots = self.guess.curve.knots
        mine = (snapshots.branches == branch) & (table is not None and table[:, 0] < np.inf)
        if table is None or not mine.any():
            return np.ones(len(knots) - 1)
        positions = self.guess.region.chart(self.data.domain.to_scaled(snapshots.points[mine]))
        distances = np.abs(0.5 * (knots[1:] + knots[:-1])[:, None] - positions).round(9)
        count = _NEIGHBOURS * len(self.data.domain) ** 2
        nearest = np.argsort(distances, kind="stable")[:, :count]
        errors, estimates = table[mine][nearest].sum(axis=1).T
        return np.asarray(errors / estimates)

    def _calm(self) -> Mask:
        domain, knots = self.data.domain, self.guess.curve.knots.copy()
        if len(domain) > 1:
            return np.zeros(len(knots) - 1, dtype=bool)
        knots[[0, -1]] = 0, 1
        scaled = self.guess.region.unchart(knots, np.empty((len(knots), 0)))
        theta = self.operator.coefficients(domain.from_scaled(scaled))
        x = self.guess(scaled)[0][:, :-1]
        with np.errstate(all="ignore"):  # Far from its cluster, a guess may be no valid state.
            low = gains(self.operator, theta, x) < _CALM
            signs = determinant_signs(self.operator, theta, x)
        return np.asarray(low[1:] & low[:-1] & (signs[1:] == signs[:-1]))


def guess_of(data: ModelData, branch: int, k: int, known: Interpolations) -> Guess:
    """Through the snapshots and the critical states of a branch, in the basis of cluster k."""
    snapshots, critical, region = data.snapshots, data.critical, data.branches[branch].region
    mine = np.append(snapshots.branches, critical.branches) == branch
    scaled = np.vstack([data.domain.to_scaled(snapshots.points), critical.scaled])[mine]
    values = data.clusters[k].coordinates[mine]
    if len(data.domain) == 1 or snapshots.slices.max() < 0:
        return plain_guess(region, scaled, values, data.floors_of(k).state)
    return ScatteredGuess.fit(data.branches[branch], scaled, values, data.floors_of(k).state, known)
