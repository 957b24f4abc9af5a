"""One branch as one cluster sees it: the first guesses, and the test that a solve stayed on it.

States are reduced states x = [1, lifts, unknowns] of length n in the cluster's basis, and distances
between them are 2-norms. Points are `scaled`, which maps the box of parameters to the unit cube.

A `Guess` interpolates the snapshots of a branch. At each point it gives a row of n + 1 *values*:
a reduced state, and then the distance of the full state from the basis. It also gives the number of
the *interval* of the branch in which the point lies. The *rivals* are the other branches, onto
which a solve might stray.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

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
from hpcrom.rom.query.solvers import amplifications, determinant_signs, jacobians_at
from hpcrom.rom.stability.critical import SingularPoints
from hpcrom.study.domain import Array, Indices, Mask

LAST_STEP = 1e-5
"""Newton's last step, as a share of the state. The error that is left is about its square."""
STIFF_LAST_STEP = 1e-7
"""The same in a stiff cluster, whose residual magnifies what Newton's method leaves."""
STEP_PER_CLEARANCE = 1e-3
"""Next to another branch, the last step must also be below this share of the clearance."""
LEAST_LAST_STEP = 1e-9
"""No last step needs to be below this share of the state, however near another branch is."""
SAME_STATE = 1e-6
"""States that differ by this share are one, at the accuracy that bases commonly have."""
_STIFF_FACTOR = 1e-2
"""A cluster is stiff if its errors are typically below this share of its residuals."""
_SLOW_CHANGE = 2.0
"""Where the Jacobian's inverse changes by less than this factor, so do those of the estimate."""
_SNAPSHOTS_TRIED = 8
"""So many snapshots tell whether a cluster is stiff, and the sign of its determinant."""


class Interval(NamedTuple):
    """What is known in advance of one interval of a branch, as plain numbers for single queries.

    Attributes:
        clearance: as in `LocalBranch`.
        reach: how far from the guess an answer on this branch can lie.
        factors: those of the error estimate, or None if each answer must compute its own.
    """

    clearance: float
    reach: float
    factors: Factors | None


class LocalBranch:
    """Branch number `branch` in the basis of cluster k, prepared once for all its queries.

    Attributes:
        guess, rivals: the guess of this branch, and those of the others.
        singular: the points of the branch at which the Jacobian is singular.
        kind: whether the states are steady or periodic, with all that follows from it.
        floors: what stands in for the size of a state that is next to zero.
        clearance: with one parameter, for each interval, a distance from the guess within which a
            solution is surely on this branch. With several, each query computes its own.
        table: the factors of the error estimate, for each interval.
        tabulated: for each interval, whether the table holds in it. Beside a bifurcation, and with
            several parameters, it does not, and each answer computes its own factors.
        intervals: the last three again, for single queries.
        last_step: the longest last step of Newton's method, as a share of the state.
        determinant_sign: with several parameters, the sign that the Jacobian's determinant has on
            all of the branch. It is 0 if there is no such sign, or no need for one.
        variation: the largest L2 norm, without offsets, of the cluster's snapshots.
        isometric: whether a reduced state is as long as its L2 norm, which saves a product.
    """

    def __init__(
        self,
        data: ModelData,
        branch: int,
        k: int,
        *,
        guess: Guess,
        rivals: list[Guess],
        singular: SingularPoints,
    ) -> None:
        self.data = data
        self.cluster = cluster = data.clusters[k]
        self.operator = cluster.operator
        if self.operator.linear:
            # Its one solution is the answer, however poor the guess.
            guess = replace(guess, reach=np.where(guess.reach < 0, guess.reach, np.inf))
        self.guess = guess
        self.rivals = rivals
        self.singular = singular
        self.floors = data.floors_of(k)
        self.estimator = Estimator(data, k)
        self.kind = self.estimator.kind
        members = np.flatnonzero(data.snapshots.clusters == k)
        self._own_snapshots = members[data.snapshots.branches[members] == branch]

        self.clearance = self._clearance()
        with np.errstate(all="ignore"):  # Far from its cluster, a guess may be no valid state.
            self.tabulated, self.table = self._tabulate_factors()
            self.last_step = STIFF_LAST_STEP if self._is_stiff(members) else LAST_STEP
            self.determinant_sign = self._determinant_sign()
        self.intervals = [
            Interval(
                self.clearance.item(i),
                guess.reach.item(i),
                self.table.of_point(i) if tabulated else None,
            )
            for i, tabulated in enumerate(self.tabulated.tolist())
        ]

        variations = lengths(cluster.coordinates[members, 1:-1] @ cluster.norm[:, 1:].T)
        self.variation = variations.max(initial=self.floors.norm)
        defect = cluster.norm.T @ cluster.norm - np.diag(np.arange(self.operator.size) > 0)
        self.isometric = bool(not cluster.norm[:, 0].any() and np.abs(defect).max() < 1e-6)

    @property
    def width(self) -> int:
        """How many numbers a point takes in the largest array of a batch."""
        return max(self.operator.width, self.guess.width, self.kind.width)

    def holds(self, scaled: Array, x: Array) -> Mask:
        """Whether each state lies on this branch: within reach of its guess, and nearer to that
        than to any rival. `scaled` is (points, parameters), and x is (points, n)."""
        guessed, intervals = self.guess(scaled)
        moved = lengths(x - guessed[:, :-1])
        negligible = SAME_STATE * np.maximum(lengths(x[:, 1:]), self.floors.state)
        kept = moved <= self.guess.reach[intervals] + negligible
        far = kept & (moved > negligible)
        values = np.column_stack([x, guessed[:, -1]])
        kept[far] = moved[far] < self.nearest_rivals(scaled[far], values[far])
        return np.asarray(kept)

    def nearest_rivals(self, scaled: Array, values: Array) -> Array:
        """The distance of each row of values from the nearest guess of a rival that exists there.

        An orbit's own mean counts as a rival too, since a solve may collapse onto the steady state.
        """
        distances = np.full(len(values), self.kind.amplitude(values[:, :-1]))
        for rival in self.rivals:
            exists = rival.region.contains(scaled)
            if exists.any():
                apart = lengths(values[exists] - rival(scaled[exists])[0])
                distances[exists] = np.minimum(distances[exists], apart)
        return distances

    def nearest_rival(self, scaled: list[float], values: list[float]) -> float:
        """`nearest_rivals` for one point, in plain numbers."""
        distance = float(self.kind.amplitude(values[:-1]))
        for rival in self.rivals:
            place = rival.region.place(scaled)
            if place is not None:
                distance = min(distance, math.dist(values, rival.at(scaled, place)[0].tolist()))
        return distance

    def distance_to_rivals(self, scaled: Array, x: Array) -> Array:
        """From each state to the nearest rival, or to a bifurcation that ends its own branch."""
        region = self.guess.region
        distances = self.nearest_rivals(scaled, np.pad(x, ((0, 0), (0, 1))))
        for end in np.flatnonzero(region.singular):  # 0 is the low end, and 1 the high one.
            at_end = region.unchart(np.full(len(x), float(end)), scaled[:, 1:])
            critical, _ = self.guess(at_end)
            distances = np.minimum(distances, lengths(x - critical[:, :-1]))
        return distances

    def nearest_snapshots(self, scaled: Array) -> Array:
        """For each point, the reduced state of this branch's nearest snapshot in the cluster."""
        known = self.data.domain.to_scaled(self.data.snapshots.points[self._own_snapshots])
        # The squared distances but for a constant of each row. Rounding keeps ties as ties.
        squares = ((known**2).sum(axis=1) - 2 * scaled @ known.T).round(9)
        nearest = self._own_snapshots[squares.argmin(axis=1)]
        return np.asarray(self.cluster.coordinates[nearest, :-1])

    def _clearance(self) -> Array:
        """For each interval, a safe share of the distance from the guess to the nearest rival."""
        of_branches = clearance(self.guess, self.rivals)
        if len(self.data.domain) > 1:
            return of_branches
        at_knots, _ = self.guess.curve(self.guess.curve.knots)
        amplitudes = np.full(len(at_knots), self.kind.amplitude(at_knots[:, :-1]))
        return np.minimum(of_branches, SAFE * np.minimum(amplitudes[1:], amplitudes[:-1]))

    def _tabulate_factors(self) -> tuple[Mask, Factors]:
        """Returns `tabulated` and `table`.

        An interval gets the larger of the factors at its two ends. They hold in between if the
        Jacobian's inverse has about the same size at both, and its determinant the same sign.
        """
        knots = self.guess.curve.knots.copy()
        count = len(knots) - 1
        if len(self.data.domain) > 1 or not self.kind.residual_rows.stop:
            slopes = np.ones((len(self.data.outputs), count))
            return np.zeros(count, dtype=bool), Factors(np.ones(count), np.ones(count), slopes)
        knots[[0, -1]] = 0, 1
        scaled = self.guess.region.unchart(knots, np.empty((len(knots), 0)))
        theta = self.operator.coefficients(self.data.domain.from_scaled(scaled))
        x = self.guess(scaled)[0][:, :-1]
        jacobians = jacobians_at(self.operator, theta, x)
        at_knots = self.estimator.factors_at(theta, x, jacobians)
        table = Factors(*(np.maximum(values[..., 1:], values[..., :-1]) for values in at_knots))

        sizes = amplifications(jacobians)
        slow = np.maximum(sizes[1:], sizes[:-1]) < _SLOW_CHANGE * np.minimum(sizes[1:], sizes[:-1])
        signs = np.linalg.slogdet(jacobians)[0]
        return slow & (signs[1:] == signs[:-1]) & np.isfinite(table.l2), table

    def _determinant_sign(self) -> float:
        """The sign that most of a few snapshots of the branch have, or 0 if none is checked."""
        one_solution = self.operator.linear or not self.operator.equations
        one_sign = self.kind.keeps_determinant_sign and not self.guess.region.critical
        if len(self.data.domain) == 1 or one_solution or not one_sign:
            return 0.0
        if not len(self._own_snapshots):
            return 0.0
        signs = determinant_signs(self.operator, *self._at_some_of(self._own_snapshots))
        return float(np.sign(np.nansum(signs)))

    def _is_stiff(self, members: Indices) -> bool:
        """Whether the residual is far larger than the error, at a few of these snapshots."""
        if not (len(members) and self.operator.equations):
            return False
        factors = self.estimator.factors_at(*self._at_some_of(members))
        return bool(np.median(factors.l2) < _STIFF_FACTOR)

    def _at_some_of(self, snapshots: Indices) -> tuple[Array, Array]:
        """The operator's coefficients and the reduced states of a few of these, evenly picked."""
        picked = snapshots[:: math.ceil(len(snapshots) / _SNAPSHOTS_TRIED)]
        theta = self.operator.coefficients(self.data.snapshots.points[picked])
        return theta, self.cluster.coordinates[picked, :-1]


def guess_of(data: ModelData, branch: int, k: int, known: Interpolations) -> Guess:
    """The guess through the snapshots and critical states of a branch, in the basis of cluster k.

    `known` keeps the factorized interpolations of each branch, which all clusters share.
    """
    on_branch = np.append(data.snapshots.branches, data.critical.branches) == branch
    scaled = np.vstack([data.domain.to_scaled(data.snapshots.points), data.critical.scaled])
    scaled = scaled[on_branch]
    values = data.clusters[k].coordinates[on_branch]
    floor = data.floors_of(k).state
    on_slices = data.snapshots.slices.max() >= 0  # Those of another solver lie on none.
    if len(data.domain) > 1 and on_slices:
        return ScatteredGuess.fit(data.branches[branch], scaled, values, floor, known)
    return plain_guess(data.branches[branch].region, scaled, values, floor)
