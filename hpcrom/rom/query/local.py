"""One branch as one cluster sees it: the first guesses, and the test that a solve stayed on it."""

import math
from dataclasses import replace

import numpy as np

from hpcrom.rom import fourier
from hpcrom.rom.data import ModelData
from hpcrom.rom.query.estimate import Estimator, Factors
from hpcrom.rom.query.guess import (
    SAFE,
    Guess,
    Interpolations,
    ScatteredGuess,
    clearance,
    lengths,
    plain_guess,
)
from hpcrom.rom.query.solvers import determinant_signs, gains_of
from hpcrom.rom.signals import FINER, Signals
from hpcrom.rom.stability.critical import SingularPoints
from hpcrom.study.domain import Array, Mask

STEP, LEAST_STEP, CLEARANCE = 1e-5, 1e-9, 1e-3
"""Newton's last step, as a share of the state. The error left is about its square, except next to
another branch, where the step must also be a small share of the `CLEARANCE` to it."""
STIFF_STEP, _STIFF = 1e-7, 1e-2
"""Where the estimate's factor is below `_STIFF`, the residual magnifies what Newton leaves."""
SAME_STATE = 1e-6
"""States that differ by this share are one, at the accuracy that bases commonly have."""
_EVEN = 2.0
"""Where the Jacobian's inverse changes by less than this factor, so do those of the estimate."""
_TRIED = 8
"""So many snapshots tell whether a cluster is stiff, and the sign of its determinant."""


class LocalBranch:
    """`guess` is that of the branch, and `rivals` are those of the others, all in cluster k.

    An orbit's own mean counts as a rival too, since a solve may collapse onto the steady state.

    Attributes:
        outputs: for single queries, each one's name, scale, whether it is a norm, and its readings.
        clearance: for each interval of the guess, a distance within which no rival lies.
        tabulated: for each interval, whether the `table` holds the factors of the estimate in it.
            Beside a bifurcation, and with several parameters, each answer computes its own.
        unseen: the least error of the state and then of each output, as in `Cluster`.
        sign: with several parameters, that of det J on all of the branch; 0 if it has none.
        step: Newton's last, at most, as a share of the state.
        bounds: for single queries, each interval's clearance, reach, and factors or None.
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
        if data.clusters[k].operator.linear:
            # Its one solution is the answer, however poor the guess.
            guess = replace(guess, reach=np.where(guess.reach < 0, guess.reach, np.inf))
        self.data, self.guess, self.rivals, self.singular = data, guess, rivals, singular
        self.cluster = cluster = data.clusters[k]
        self.operator, self.spans = cluster.operator, cluster.spans.tolist()
        self.floors, self.cycle = data.floors_of(k), cluster.cycle
        pairs = zip(data.outputs, self.spans[1 : 1 + len(data.outputs)], strict=True)
        self.outputs = [(o.name, o.scale.scalar, o.norm, a, b) for o, (a, b) in pairs]
        self.clearance = clearance(guess, rivals)
        if self.cycle is not None and len(data.domain) == 1:
            swings = self._swings(guess.curve(guess.curve.knots)[0])
            self.clearance = np.minimum(self.clearance, SAFE * np.minimum(swings[1:], swings[:-1]))
        elif self.cycle is not None:
            self.clearance = 0 * guess.reach
        self.norms = np.array([output.norm for output in data.outputs], dtype=bool)
        self.estimator = Estimator(data, k)
        self._own = np.flatnonzero(
            (data.snapshots.clusters == k) & (data.snapshots.branches == branch)
        )
        count = 1 + len(self.outputs)
        self.unseen = np.zeros(count) if cluster.unseen is None else cluster.unseen[:count]
        with np.errstate(all="ignore"):  # Far from its cluster, a guess may be no valid state.
            self.tabulated, self.table = self._tabulated()
            self.step = STIFF_STEP if self._is_stiff(k) else STEP
            self.sign = self._sign()
        rows = zip(*(column.tolist() for column in self.table), strict=True)
        factors = [row if known else None for row, known in zip(rows, self.tabulated, strict=True)]
        self.bounds = list(zip(self.clearance.tolist(), guess.reach.tolist(), factors, strict=True))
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

    def nearest_snapshots(self, scaled: Array) -> Array:
        """For each point, the reduced state of the nearest of this branch's in the cluster."""
        known = self.data.domain.to_scaled(self.data.snapshots.points[self._own])
        nearest = ((known**2).sum(axis=1) - 2 * scaled @ known.T).round(9).argmin(axis=1)
        return np.asarray(self.cluster.coordinates[self._own[nearest], :-1])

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

    def _tabulated(self) -> tuple[Mask, Factors]:
        """Which intervals are `tabulated`, and the larger factors at the ends of each."""
        domain, knots = self.data.domain, self.guess.curve.knots.copy()
        count = len(knots) - 1
        if len(domain) > 1 or not self.spans[0][1]:
            ones = np.ones(count)
            return np.zeros(count, bool), Factors(ones, ones, np.ones((count, len(self.outputs))))
        knots[[0, -1]] = 0, 1
        scaled = self.guess.region.unchart(knots, np.empty((len(knots), 0)))
        theta = self.operator.coefficients(domain.from_scaled(scaled))
        x = self.guess(scaled)[0][:, :-1]
        jacobians = self.operator.linearize(theta, x)[1]
        gain = gains_of(jacobians)
        signs = np.linalg.slogdet(jacobians)[0]
        even = np.maximum(gain[1:], gain[:-1]) < _EVEN * np.minimum(gain[1:], gain[:-1])
        at_knots = self.estimator.factors(theta, x, jacobians)
        table = Factors(*(np.maximum(column[1:], column[:-1]) for column in at_knots))
        return even & (signs[1:] == signs[:-1]) & np.isfinite(table.l2), table

    def _sign(self) -> float:
        operator, regular = self.operator, not self.guess.region.critical and self.cycle is None
        one_solution = operator.linear or not operator.equations
        if len(self.data.domain) == 1 or one_solution or not (regular and len(self._own)):
            return 0.0
        tried = self._own[:: -(-len(self._own) // _TRIED)]
        theta = operator.coefficients(self.data.snapshots.points[tried])
        signs = determinant_signs(operator, theta, self.cluster.coordinates[tried, :-1])
        return float(np.sign(np.nansum(signs)))

    def _is_stiff(self, k: int) -> bool:
        """Whether the residual is far larger than the error, at some snapshots of cluster k."""
        members = np.flatnonzero(self.data.snapshots.clusters == k)
        if not (len(members) and self.operator.equations):
            return False
        members = members[:: -(-len(members) // _TRIED)]
        theta = self.operator.coefficients(self.data.snapshots.points[members])
        factors = self.estimator.factors(theta, self.cluster.coordinates[members, :-1])
        return bool(np.median(factors.l2) < _STIFF)


def guess_of(data: ModelData, branch: int, k: int, known: Interpolations) -> Guess:
    """Through the snapshots and the critical states of a branch, in the basis of cluster k."""
    snapshots, critical, region = data.snapshots, data.critical, data.branches[branch].region
    mine = np.append(snapshots.branches, critical.branches) == branch
    scaled = np.vstack([data.domain.to_scaled(snapshots.points), critical.scaled])[mine]
    values = data.clusters[k].coordinates[mine]
    if len(data.domain) == 1 or snapshots.slices.max() < 0:
        return plain_guess(region, scaled, values, data.floors_of(k).state)
    return ScatteredGuess.fit(data.branches[branch], scaled, values, data.floors_of(k).state, known)
