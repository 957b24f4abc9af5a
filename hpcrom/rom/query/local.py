"""Prepares one branch in one reduced basis for queries, and tests that a solve has stayed on it.

A snapshot is a full-order solution, and a cluster is a group of snapshots with its own reduced
basis. A reduced state x holds a leading 1 and the amplitudes in that basis, n numbers in all.
Distances between states are 2-norms, and the size of a state is |x[1:]|. The cluster's operator
evaluates the reduced equations and their Jacobian R, from x and from coefficients theta that depend
on the parameters. Scaled points, (points, parameters), have each parameter mapped to [0, 1].

A `Guess` interpolates the snapshots of a branch. At each point it gives n + 1 values: a reduced
state, and the distance of the full state from the basis. The chart is a coordinate from 0 to 1
along the branch, and knots cut it into intervals. The reach of an interval is the furthest that a
solution on the branch can lie from the guess. The rivals are the guesses of the other branches,
onto which a solve might stray. The clearance is a distance from the guess within which a solution
cannot be on another branch.

The error of a solution is estimated as a factor times a sampled norm of its full-order residual.
`Factors` holds that factor for two norms of the error, and the gradient norms of the outputs.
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
"""Newton's method stops after a step below this share of the state's size. The relative error that
is left is about its square."""
STIFF_LAST_STEP = 1e-7
"""The same in a stiff cluster, whose residual magnifies what Newton's method leaves."""
STEP_PER_CLEARANCE = 1e-3
"""Next to another branch, the last step must also be below this share of the clearance."""
LEAST_LAST_STEP = 1e-9
"""No last step needs to be below this share of the state, however near another branch is."""
SAME_STATE = 1e-6
"""States that differ by this share of their size count as equal, since few bases are more exact."""
_STIFF_FACTOR = 1e-2
"""A cluster is stiff if its errors are typically below this share of its residuals."""
_SLOW_CHANGE = 2.0
"""Tabulated factors are valid in an interval over which |R^-1| changes by less than this ratio."""
_SNAPSHOTS_TRIED = 8
"""So many snapshots tell whether a cluster is stiff, and the sign of its determinant."""


class GuessInterval(NamedTuple):
    """The precomputed data of one interval of a branch, as Python floats for single queries.

    Attributes:
        clearance, reach: the two distances from the guess that the module's docstring defines.
        factors: the factors of the error estimate, or None if each answer must compute its own.
    """

    clearance: float
    reach: float
    factors: Factors | None


class LocalCluster:
    """Cluster k, prepared once for all its queries.

    Attributes:
        estimator: the cluster's error estimate.
        kind: the object that handles what differs between steady states and periodic orbits.
        floors: lower bounds on the size and on the L2 norm of a state, for relative measures.
        last_step: the largest tolerance for Newton's step, as a share of the state's size.
        isometric: whether the size of every state equals its L2 norm, which saves a product.
    """

    def __init__(self, data: ModelData, k: int) -> None:
        self.data = data
        self.number = k
        self.cluster = cluster = data.clusters[k]
        self.operator = cluster.operator
        self.floors = data.floors_of(k)
        self.estimator = Estimator(data, k)
        self.kind = self.estimator.kind
        self._members = np.flatnonzero(data.snapshots.clusters == k)
        with np.errstate(all="ignore"):
            self.last_step = STIFF_LAST_STEP if self._is_stiff(self._members) else LAST_STEP
        defect = cluster.norm.T @ cluster.norm - np.diag(np.arange(self.operator.size) > 0)
        self.isometric = bool(not cluster.norm[:, 0].any() and np.abs(defect).max() < 1e-6)

    @property
    def width(self) -> int:
        """How many numbers a point takes in the largest array of a batch."""
        return max(self.operator.width, self.kind.width)

    def _is_stiff(self, members: Indices) -> bool:
        """Tell whether the median ratio of L2 error to residual is below `_STIFF_FACTOR`.

        The median is over a few of `members`, which are the numbers of the cluster's snapshots.
        """
        if not (len(members) and self.operator.equations):
            return False
        factors = self.estimator.factors_at(*self._at_some_of(members))
        return bool(np.median(factors.l2) < _STIFF_FACTOR)

    def _at_some_of(self, snapshots: Indices) -> tuple[Array, Array]:
        """Return theta and x for at most `_SNAPSHOTS_TRIED` of these snapshots, at even strides."""
        picked = snapshots[:: math.ceil(len(snapshots) / _SNAPSHOTS_TRIED)]
        theta = self.operator.coefficients(self.data.snapshots.points[picked])
        return theta, self.cluster.coordinates[picked, :-1]


class LocalBranch(LocalCluster):
    """Branch number `branch` in the basis of cluster k, prepared once for all its queries.

    Attributes:
        guess, rivals: the guess of this branch, and those of the others.
        singular: the points of the branch at which the Jacobian is singular.
        clearance: (intervals,). With several parameters, each query computes its own instead.
        table: the factors of the error estimate, for each interval.
        tabulated: (intervals,), whether the table is valid. Beside a bifurcation, and with several
            parameters, it is not, and each answer computes its own factors.
        intervals: the clearance, the reach and the factors of each interval, for single queries.
        determinant_sign: with several parameters, the sign that det R has at most of a few of the
            branch's snapshots. It is 0 if the branch has no single sign, or no need for one.
        variation: the largest L2 norm of the cluster's snapshots, without the constant offset that
            the leading 1 multiplies. It is at least `floors.norm`.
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
        super().__init__(data, k)
        cluster = self.cluster
        if self.operator.linear:
            # Linear equations have one solution, so the reach is unlimited. A negative reach is
            # kept, since it marks where the basis cannot represent the branch.
            guess = replace(guess, reach=np.where(guess.reach < 0, guess.reach, np.inf))
        self.guess = guess
        self.rivals = rivals
        self.singular = singular
        members = self._members
        self._own_snapshots = members[data.snapshots.branches[members] == branch]

        self.clearance = self._clearance()
        with np.errstate(all="ignore"):  # Far from its cluster, a guess may be no valid state.
            self.tabulated, self.table = self._tabulate_factors()
            self.determinant_sign = self._determinant_sign()
        self.intervals = [
            GuessInterval(
                self.clearance.item(i),
                guess.reach.item(i),
                self.table.of_point(i) if tabulated else None,
            )
            for i, tabulated in enumerate(self.tabulated.tolist())
        ]

        # |cluster.norm @ x| is the L2 norm of a state. `coordinates` has n + 1 values per snapshot.
        variations = lengths(cluster.coordinates[members, 1:-1] @ cluster.norm[:, 1:].T)
        self.variation = variations.max(initial=self.floors.norm)

    @property
    def width(self) -> int:
        """How many numbers a point takes in the largest array of a batch."""
        return max(super().width, self.guess.width)

    def holds(self, scaled: Array, x: Array) -> Mask:
        """Tell which of the states x, (points, n), lie on this branch at the points `scaled`.

        A state must be within reach of the guess, and nearer to the guess than to any rival. A
        distance of `SAME_STATE` times its size is negligible: it is added to the reach, and a state
        so near to the guess is not compared with the rivals.
        """
        guessed, intervals = self.guess(scaled)
        moved = lengths(x - guessed[:, :-1])
        negligible = SAME_STATE * np.maximum(lengths(x[:, 1:]), self.floors.state)
        kept = moved <= self.guess.reach[intervals] + negligible
        far = kept & (moved > negligible)
        values = np.column_stack([x, guessed[:, -1]])
        kept[far] = moved[far] < self.nearest_rivals(scaled[far], values[far])
        return np.asarray(kept)

    def nearest_rivals(self, scaled: Array, values: Array) -> Array:
        """Return the distance, (points,), from each row of `values` to the nearest rival.

        `values` is (points, n + 1). Only the rivals that exist at the point count, and the distance
        is infinite if there is none. The time average of an orbit counts as a rival too, since a
        solve may collapse onto a steady state.
        """
        # The amplitude is an orbit's distance from its time average, and infinite for steady
        # states.
        distances = np.full(len(values), self.kind.amplitude(values[:, :-1]))
        for rival in self.rivals:
            exists = rival.region.contains(scaled)
            if exists.any():
                apart = lengths(values[exists] - rival(scaled[exists])[0])
                distances[exists] = np.minimum(distances[exists], apart)
        return distances

    def nearest_rival(self, scaled: list[float], values: list[float]) -> float:
        """Return what `nearest_rivals` does, for one point and with Python floats."""
        distance = float(self.kind.amplitude(values[:-1]))
        for rival in self.rivals:
            place = rival.region.place(scaled)
            if place is not None:
                distance = min(distance, math.dist(values, rival.at(scaled, place)[0].tolist()))
        return distance

    def distance_to_rivals(self, scaled: Array, x: Array) -> Array:
        """Return the distance from each state x, (points, n), to the nearest rival or singular end.

        A singular end is an end of this branch that is a bifurcation. Its state is the guess there,
        with all parameters but the first as at the point. For the comparison with the rivals, x is
        given the distance 0 from the basis.
        """
        region = self.guess.region
        distances = self.nearest_rivals(scaled, np.pad(x, ((0, 0), (0, 1))))
        for end in np.flatnonzero(region.singular):  # 0 is the low end, and 1 the high one.
            at_end = region.unchart(np.full(len(x), float(end)), scaled[:, 1:])
            critical, _ = self.guess(at_end)
            distances = np.minimum(distances, lengths(x - critical[:, :-1]))
        return distances

    def nearest_snapshots(self, scaled: Array) -> Array:
        """Return the reduced state of the snapshot nearest to each point, as (points, n).

        The candidates are this branch's snapshots in this cluster. Nearness is in scaled
        parameters.
        """
        known = self.data.domain.to_scaled(self.data.snapshots.points[self._own_snapshots])
        # This is |known - scaled|^2 - |scaled|^2. Rounding keeps round-off from breaking ties.
        squares = ((known**2).sum(axis=1) - 2 * scaled @ known.T).round(9)
        nearest = self._own_snapshots[squares.argmin(axis=1)]
        return np.asarray(self.cluster.coordinates[nearest, :-1])

    def _clearance(self) -> Array:
        """Return the clearance of each interval, as (intervals,).

        With one parameter, it is `SAFE` times the least distance from the guess to a rival at the
        interval's two ends. For an orbit, its time average counts as a rival. With several
        parameters the result is a placeholder that queries do not use.
        """
        of_branches = clearance(self.guess, self.rivals)
        if len(self.data.domain) > 1:
            return of_branches
        at_knots, _ = self.guess.curve(self.guess.curve.knots)
        amplitudes = np.full(len(at_knots), self.kind.amplitude(at_knots[:, :-1]))
        return np.minimum(of_branches, SAFE * np.minimum(amplitudes[1:], amplitudes[:-1]))

    def _tabulate_factors(self) -> tuple[Mask, Factors]:
        """Return for each interval whether its factors are valid, and the factors themselves.

        The factors are computed from the guess at each knot, and an interval gets the larger of
        those at its two ends. They are valid if the Frobenius norm of R^-1 changes by less than the
        ratio `_SLOW_CHANGE` between the ends, det R keeps its sign, and the L2 factor is finite. No
        interval is valid with several parameters, or in a model without a residual.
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

        # This is |R^-1|_F / sqrt(equations), but at least 1.
        sizes = amplifications(jacobians)
        slow = np.maximum(sizes[1:], sizes[:-1]) < _SLOW_CHANGE * np.minimum(sizes[1:], sizes[:-1])
        signs = np.linalg.slogdet(jacobians)[0]
        return slow & (signs[1:] == signs[:-1]) & np.isfinite(table.l2), table

    def _determinant_sign(self) -> float:
        """Return the most common sign of det R at a few of the branch's snapshots in the cluster.

        The result is 0, which turns off the check of the sign, in these cases:

        - There is one parameter.
        - The equations are linear, or there are none.
        - The sign may change, because the branch has singular points or consists of orbits.
        - The cluster has no snapshot of the branch, or the signs are tied.
        """
        one_solution = self.operator.linear or not self.operator.equations
        one_sign = self.kind.keeps_determinant_sign and not self.guess.region.critical
        if len(self.data.domain) == 1 or one_solution or not one_sign:
            return 0.0
        if not len(self._own_snapshots):
            return 0.0
        signs = determinant_signs(self.operator, *self._at_some_of(self._own_snapshots))
        return float(np.sign(np.nansum(signs)))


def guess_of(data: ModelData, branch: int, k: int, known: Interpolations) -> Guess:
    """Return the guess for branch number `branch`, in the basis of cluster k.

    It passes through all snapshots of the branch, also those of other clusters, and through its
    critical states, which are the solutions at its bifurcations. `known` caches the linear systems
    of the splines, which all clusters share.
    """
    on_branch = np.append(data.snapshots.branches, data.critical.branches) == branch
    scaled = np.vstack([data.domain.to_scaled(data.snapshots.points), data.critical.scaled])
    scaled = scaled[on_branch]
    values = data.clusters[k].coordinates[on_branch]
    floor = data.floors_of(k).state
    # A slice is a line along the first parameter on which the branch was traced. Snapshots that
    # were imported from another solver lie on none.
    on_slices = data.snapshots.slices.max() >= 0
    if len(data.domain) > 1 and on_slices:
        return ScatteredGuess.fit(data.branches[branch], scaled, values, floor, known)
    return plain_guess(data.branches[branch].region, scaled, values, floor)
