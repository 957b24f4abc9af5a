"""Solves the reduced equations at many parameter points of one branch, also near bifurcations.

A snapshot is a full-order solution, and a cluster is a group of snapshots with its own reduced
basis. All points of a batch use the same cluster. A reduced state x = [1, lifts, unknowns] holds n
amplitudes in its basis. The boundary conditions prescribe the lifts, and the reduced equations
r(x; mu) = 0 determine the unknowns for the parameters mu. R is the Jacobian dr/d(unknowns). |x| is
the 2-norm, and |N x| is the L2 norm of the fields, where N is `cluster.norm`.

The readings are further functions of (x, mu) that the cluster's operator evaluates. The outputs are
made from them. Some readings, rho, sample the full-order residual, so that |rho| estimates the L2
error where R is near the identity. The amplification of R is the root mean square of the singular
values of R^-1, but at least 1.

Scaled points (lam, p) have each parameter mapped to [0, 1]. The branch was traced along lam at some
values of p, which are called slices. A singular point is one with a singular Jacobian, and the
solution there is the critical state. Singular points were located on the slices. Between slices
their lam is only fitted, and the reduced equations are singular a little beside the fit. Distances
in lam from a singular point have three thresholds, `AT` < `NEAR` < `BLUR`.

The guess interpolates the branch's snapshots and critical states, and is the start of each solve.
It has n + 1 values: a reduced state, and the distance of the full state from the basis. The branch
is cut into intervals. The reach of an interval is the furthest that a solution on the branch can
lie from the guess. The rivals are the guesses of the other branches. The clearance is a distance
from the guess within which a solution cannot be on another branch.
"""

import numpy as np

from hpcrom.rom.query.estimate import Factors
from hpcrom.rom.query.guess import FAR_MOVE, SAFE, lengths
from hpcrom.rom.query.local import LocalBranch
from hpcrom.rom.query.solved import Solved
from hpcrom.rom.query.solvers import (
    amplifications,
    determinant_signs,
    jacobians_at,
    solve_regular_directions,
)
from hpcrom.rom.stability.critical import AT, BLUR, NEAR
from hpcrom.study.domain import Array, Indices, Mask

_POOR_GUESS = 1e-2
"""A guess is no answer if its |rho| exceeds this share of the L2 norm of the cluster's
snapshots."""
_OVERSHOOT = 0.1
"""In `_solve_from_inside`, the position s along the segment may be this far outside [0, 1]."""


class Batch(Solved):
    """The solutions at some points of one branch. All arrays have a row for each point.

    The constructor finds the solutions, from the guess of the branch.

    Attributes:
        local: the branch in the cluster's basis.
        scaled: (points, parameters), the points in scaled coordinates.
        nearest: the lam of the branch's nearest singular point at the same p, or infinity.
        guess, intervals: the guess, (points, n + 1), and the number of each point's interval.
        guessed: whether x is the guess because the solve is of no use at a singular point. It is
            not set where `_undo_short_moves` has only preferred the guess to a valid solution.
        inward: beside a fitted end of the branch, the direction (1 or -1) of lam into the branch.
            It is 0 at all other points.
    """

    local: LocalBranch

    def __init__(
        self, local: LocalBranch, *, points: Array, scaled: Array, nearest: Array, solver: str
    ) -> None:
        """Solve at all points, and decide which of the solutions lie on the branch.

        1. Newton's method or Oseen iteration, as `solver` says, starts from the guess.
        2. A solution is accepted if it is within both the reach and the clearance of the guess.
           Failing that, it is accepted if it is within reach and nearer to the guess than to any
           rival.
        3. If det R has a known sign on the branch, a solve that was not accepted or has moved far
           is repeated from the nearest snapshot.
        4. Near a singular point the solve fails, or magnifies the error of the basis. It is then
           repeated from another start, or the guess becomes the answer.
        """
        self.scaled = scaled
        self.nearest = nearest
        self.guess, self.intervals = local.guess(scaled)
        super().__init__(local, points, _states(self.guess), solver)

        # Within its clearance from the guess, a solution cannot be on another branch.
        if scaled.shape[1] > 1:
            clearance = SAFE * local.nearest_rivals(scaled, self.guess)
        else:
            clearance = local.clearance[self.intervals]
        self._solve_all(clearance)

        moved = lengths(self.x - self.guess[:, :-1])
        reach = local.guess.reach[self.intervals]
        self.accepted = self.converged & (moved <= np.minimum(clearance, reach))
        doubtful = self.converged & ~self.accepted
        if doubtful.any():
            # `holds` makes the second test of step 2.
            self.accepted[doubtful] = local.holds(scaled[doubtful], self.x[doubtful])
        if local.determinant_sign:
            self._restart(np.flatnonzero(~self.accepted | (moved > FAR_MOVE * self.sizes)))

        distances = np.abs(scaled[:, 0] - nearest)
        self.guessed, self.inward = self._solve_beside_singular_points(distances)
        # The margin is positive for orbits, and zero for steady states.
        if local.kind.guess_margin:
            near = np.flatnonzero(self.accepted & (distances <= NEAR))
            self._undo_short_moves(near, local.kind.guess_margin)
        if self.guessed.any():
            self._take_guesses(self.guessed)

    def _restart(self, rows: Indices) -> None:
        """Solve again at the points `rows`, starting from the nearest snapshot of the branch.

        Where the states vary strongly, the guess overshoots and may lead to another branch. A
        snapshot lies on this branch, so the new solution replaces the old one if three conditions
        hold:

        - The iteration has converged.
        - The solution is nearer to the snapshot than to any rival, and than to the critical state
          at an end of the branch.
        - det R has the sign that it has on the branch.

        Otherwise the old solution is kept, but it is rejected if its det R has the wrong sign.
        """
        if not len(rows):
            return
        theta = self.theta[rows]
        scaled = self.scaled[rows]
        sign = self.local.determinant_sign
        self.accepted[rows] &= determinant_signs(self.operator, theta, self.x[rows]) == sign
        start = self.local.nearest_snapshots(scaled)
        x = start.copy()
        converged, steps = self._solve(rows, x)
        good = converged & (lengths(x - start) < self.local.distance_to_rivals(scaled, x))
        good &= determinant_signs(self.operator, theta, x) == sign
        self.iterations[rows] += steps
        self.x[rows[good]] = x[good]
        self.accepted[rows[good]] = True
        self.converged[rows[good]] = True

    def _solve_beside_singular_points(self, distances: Array) -> tuple[Mask, Array]:
        """Correct the solutions near singular points, and return `guessed` and `inward`.

        `distances`, (points,), is |lam - nearest|. A solve counts as failed here if it was not
        accepted. The rows marked in `guessed` are left for `_take_guesses` to fill.

        On a slice the singular point is known accurately. A point is marked if it is within `AT`,
        or if it is within `NEAR` and its solve has failed.

        Between slices, a point is treated if it is within `NEAR`, or if it is within `BLUR` and its
        solve has failed. There are two cases:

        - The singular point ends the branch. Then `_solve_from_inside` solves again. The point is
          marked if both solves have failed and it is within `NEAR`.
        - The branch passes through the singular point. Then the point is marked if its solve has
          failed, and otherwise `_undo_short_moves` chooses between the solution and the guess.
        """
        guessed = (distances <= AT) | ((distances <= NEAR) & ~self.accepted)
        fitted = (distances <= NEAR) | ((distances <= BLUR) & ~self.accepted)
        if not fitted.any():
            return guessed, np.zeros(len(guessed))
        fitted &= self.local.singular.between_slices(self.scaled)
        inward = np.where(fitted, self.local.singular.inward(self.scaled, self.nearest), 0.0)
        at_ends = np.flatnonzero(inward)
        if len(at_ends):
            x, good = self._solve_from_inside(at_ends, inward[at_ends])
            self.x[at_ends[good]] = x[good]
            self.accepted[at_ends[good]] = True
        passed = inward == 0  # The branch goes on through such a singular point.
        self._undo_short_moves(np.flatnonzero(fitted & passed & self.accepted), margin=1.0)
        guessed[fitted] = (~self.accepted & (passed | (distances <= NEAR)))[fitted]
        return guessed, inward

    def _undo_short_moves(self, rows: Indices, margin: float) -> None:
        """Replace x by the guess g in those of the `rows` where the solve is no clear improvement.

        Near a singular point, the error of the basis pushes the solution along the near null vector
        of R. With m equations, the L2 error of x is estimated as

            e = sqrt(m) amplification(R) |rho(x)|,

        which is about |R^-1|_F |rho(x)|. x is replaced if |N (x - g)| < margin e. The point stays
        accepted and is not marked as `guessed`. So it gets derivatives and the ordinary error
        estimate, both evaluated at g.
        """
        if not len(rows):
            return
        theta = self.theta[rows]
        x = self.x[rows]
        guesses = self._guessed_states(rows)
        residuals = lengths(self.operator.readings(theta, x)[:, self.local.kind.residual_rows])
        # The amplification is a mean over all directions, and here one of them has it all.
        mean = amplifications(jacobians_at(self.operator, theta, x))
        errors = self.operator.equations**0.5 * mean * residuals
        short = lengths((x - guesses) @ self.local.cluster.norm.T) < margin * errors
        self.x[rows[short]] = guesses[short]

    def _solve_from_inside(self, rows: Indices, inward: Array) -> tuple[Array, Mask]:
        """Solve at points beside a fitted end of the branch, from a start well inside the branch.

        `inward`, (rows,), is the direction of lam into the branch. Let c be the guess at the end,
        and g the guess at 2 `BLUR` inside it. The solve is at the point's own parameters, and
        starts from g. Its result is split as x - c = s (g - c) + w, with w orthogonal to g - c. It
        is an answer if the iteration has converged and three conditions hold:

        - s lies in [0, 1], up to `_OVERSHOOT`.
        - |w| is within the reach at g.
        - x is within reach of the point's own guess and nearer to it than to any rival. Or else
          det R, at this x, changes sign between the point's parameters and those of g.

        The results are x, (rows, n), and the mask of the answers, (rows,).
        """
        guess = self.local.guess
        ends = self.nearest[rows]
        others = self.scaled[rows, 1:]
        inside = np.column_stack([ends + 2 * BLUR * inward, others])
        critical, _ = guess(np.column_stack([ends, others]))
        start, intervals = guess(inside)
        x = _states(start)
        good, _ = self._solve(rows, x)

        way = (start - critical)[:, :-1]
        moves = x - critical[:, :-1]
        shares = np.einsum("pi,pi->p", moves, way) / lengths(way) ** 2
        good &= np.abs(shares - 0.5) <= 0.5 + _OVERSHOOT
        good &= lengths(moves - shares[:, None] * way) <= guess.reach[intervals]

        # The point may lie within the fitted end but outside the true one. The solve then finds the
        # branch from which this one bifurcates. That state is a valid answer only if the
        # bifurcation is still ahead, which the change of sign shows.
        theta_inside = self.operator.coefficients(self.local.data.domain.from_scaled(inside))
        sign_here = determinant_signs(self.operator, self.theta[rows], x)
        sign_inside = determinant_signs(self.operator, theta_inside, x)
        good &= (sign_here * sign_inside < 0) | self.local.holds(self.scaled[rows], x)
        return x, good

    def _guessed_states(self, rows: Indices | Mask) -> Array:
        """Return the guesses at the points `rows` as states, (rows, n), with the prescribed lifts.

        With several parameters the guess is rough, so it is improved by two Newton steps. These
        omit the smallest singular value of R, and so do not move along its near null vector.
        """
        x = _states(self.guess[rows])
        theta = self.theta[rows]
        self.operator.prescribe(theta, x)
        if self.scaled.shape[1] > 1:  # Between slices the guess is rough.
            solve_regular_directions(self.operator, theta, x)
        return x

    def _take_guesses(self, rows: Mask) -> None:
        """Set x to the `_guessed_states` at the points `rows`, and decide anew which are accepted.

        A guess is accepted if the basis can represent the branch there, which a reach >= 0 shows,
        and if |rho| <= `_POOR_GUESS` V. V is the largest L2 norm of the cluster's snapshots,
        without their constant offset.
        """
        x = self._guessed_states(rows)
        readings = self.operator.readings(self.theta[rows], x)
        residuals = lengths(readings[:, self.local.kind.residual_rows])
        in_basis = self.local.guess.reach[self.intervals[rows]] >= 0
        self.x[rows] = x
        self.accepted[rows] = in_basis & (residuals <= _POOR_GUESS * self.local.variation)

    def _errors_of_guesses(self, rows: Indices, residuals: Array) -> Array:
        """Return the absolute L2 errors, (rows,), of answers that are guesses.

        `residuals` holds |rho| at the points `rows`. With the point's guess g, the error is

            min(amplification(R) |rho|, sqrt(|rho|^2 + |N (g - b)|^2)).

        b is the guess at the singular point or, beside a fitted end, at `BLUR` inside the branch.
        The second term keeps the estimate finite however singular R is.
        """
        jacobians = jacobians_at(self.operator, self.theta[rows], self.x[rows])
        lam = self.nearest[rows] + BLUR * self.inward[rows]
        beside, _ = self.local.guess(np.column_stack([lam, self.scaled[rows, 1:]]))
        moves = lengths((self.guess[rows] - beside)[:, :-1] @ self.local.cluster.norm.T)
        return np.fmin(amplifications(jacobians) * residuals, np.hypot(residuals, moves))

    def _factors(self, rows: Indices, readings: Array, jacobians: Array | None) -> Factors:
        """Read the factors from the branch's table where that is valid, and compute the others."""
        intervals = self.intervals[rows]
        factors = Factors(*(values[..., intervals] for values in self.local.table))
        missing = ~self.local.tabulated[intervals]
        if missing.any():
            own = None if jacobians is None else jacobians[missing]
            computed = super()._factors(rows[missing], readings[missing], own)
            for target, values in zip(factors, computed, strict=True):
                target[..., missing] = values
        return factors


def _states(guesses: Array) -> Array:
    """Copy the guesses, (points, n + 1), into new states, (points, n), with x[0] exactly 1."""
    x = guesses[:, :-1].copy()
    x[:, 0] = 1
    return x
