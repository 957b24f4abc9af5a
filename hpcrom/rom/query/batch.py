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

from hpcrom.rom.answers import NOT_CONVERGED, OK, WRONG_BRANCH, Solutions
from hpcrom.rom.query.estimate import Factors
from hpcrom.rom.query.guess import FAR_MOVE, SAFE, lengths
from hpcrom.rom.query.local import LEAST_LAST_STEP, STEP_PER_CLEARANCE, LocalBranch
from hpcrom.rom.query.solvers import (
    amplifications,
    determinant_signs,
    jacobians_at,
    sensitivities,
    solve_many,
    solve_regular_directions,
)
from hpcrom.rom.stability.critical import AT, BLUR, NEAR
from hpcrom.study.domain import Array, Indices, Mask

_POOR_GUESS = 1e-2
"""A guess is no answer if its |rho| exceeds this share of the L2 norm of the cluster's
snapshots."""
_OVERSHOOT = 0.1
"""In `_solve_from_inside`, the position s along the segment may be this far outside [0, 1]."""


class Batch:
    """The solutions at some points of one branch. All arrays have a row for each point.

    The constructor finds the solutions, and `write` computes their outputs and error estimates.

    Attributes:
        local: the branch in the cluster's basis. Its `kind` handles what differs between steady
            states and periodic orbits.
        points, scaled: (points, parameters), in the user's units and scaled.
        nearest: the lam of the branch's nearest singular point at the same p, or infinity.
        theta: (points, coefficients), the functions of mu that the operator needs.
        guess, intervals: the guess, (points, n + 1), and the number of each point's interval.
        sizes: |x[1:]| of each guess, but at least a small positive floor.
        tolerances: Newton's method stops after a step that is no longer than this.
        x: (points, n), the reduced states.
        converged, iterations: whether the iteration has converged, and its number of steps.
        accepted: whether x is an answer on this branch.
        guessed: whether x is the guess because the solve is of no use at a singular point. It is
            not set where `_undo_short_moves` has only preferred the guess to a valid solution.
        inward: beside a fitted end of the branch, the direction (1 or -1) of lam into the branch.
            It is 0 at all other points.
    """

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
        self.local = local
        self.operator = local.operator
        self.solver = solver
        self.points = points
        self.scaled = scaled
        self.nearest = nearest
        self.theta = self.operator.coefficients(points)
        self.guess, self.intervals = local.guess(scaled)
        self.x = _states(self.guess)
        self.sizes = np.maximum(lengths(self.x[:, 1:]), local.floors.state)

        # Within its clearance from the guess, a solution cannot be on another branch.
        if scaled.shape[1] > 1:
            clearance = SAFE * local.nearest_rivals(scaled, self.guess)
        else:
            clearance = local.clearance[self.intervals]
        self.tolerances = np.clip(
            STEP_PER_CLEARANCE * clearance,
            LEAST_LAST_STEP * self.sizes,
            local.last_step * self.sizes,
        )
        self.converged, self.iterations = self._solve(slice(None), self.x)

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

    def write(self, result: Solutions, rows: Indices) -> None:
        """Write the status, outputs and error estimates of the points into `rows` of `result`.

        An output is a reading, or the 2-norm of several, times its scale, which is a function of
        mu. Derivatives are written if `result` has arrays for them. A point that was not accepted
        gets only its status and its number of steps. A point whose readings are not finite is first
        marked as not converged.
        """
        readings = self.operator.readings(self.theta[self.accepted], self.x[self.accepted])
        # The last step may have left the domain of a function.
        defined = np.isfinite(readings).all(axis=1)
        undefined = np.flatnonzero(self.accepted)[~defined]
        self.accepted[undefined] = False
        self.converged[undefined] = False
        readings = readings[defined]

        result.iterations[rows] = self.iterations
        result.converged[rows] = self.accepted
        failures = np.where(self.converged, WRONG_BRANCH, NOT_CONVERGED)
        result._codes[rows] = np.where(self.accepted, OK, failures)
        if not self.accepted.any():
            return
        rows = rows[self.accepted]
        data = self.local.data
        formulas = [output.scale for output in data.outputs]
        scales = data.domain.evaluate(formulas, self.points[self.accepted])
        # The columns are the outputs and, for orbits, the period, the minima and the maxima.
        table = self.local.kind.quantities(readings, scales)
        for target, values in zip(result.quantities().values(), table.T, strict=True):
            target[rows] = values
        if result.derivatives is not None:
            self._write_derivatives(result.derivatives, rows, readings, scales)
        # A model that only interpolates has no rho, and so no error estimate.
        if self.local.kind.residual_rows.stop:
            result.error_estimate[rows], of_outputs = self._estimates(readings)
            targets = result.output_errors.values()
            for target, scale, errors in zip(targets, scales.T, of_outputs, strict=True):
                target[rows] = np.abs(scale) * errors

    def _solve(self, rows: Indices | slice, x: Array) -> tuple[Mask, Indices]:
        """Solve r(x; mu) = 0 at the points `rows`, in place, starting from x, (rows, n).

        The lifts of x are set first. The results, each (rows,), are whether the iteration has
        converged and its number of steps.
        """
        return solve_many(
            self.operator,
            self.theta[rows],
            x,
            tolerances=self.tolerances[rows],
            sizes=self.sizes[rows],
            solver=self.solver,
        )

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

    def _write_derivatives(
        self, targets: dict[str, dict[str, Array]], rows: Indices, readings: Array, scales: Array
    ) -> None:
        """Write dq/dmu of the accepted points into `targets[quantity][parameter][rows]`.

        The quantities q are the outputs and, for orbits, the period and the extremes. They are
        functions of the `readings` y, (accepted, readings), and of the outputs' `scales`,
        (accepted, outputs). The chain rule is applied to them, with

            dy/dmu = y_mu - y_x R^-1 r_mu.

        The derivatives are NaN at `guessed` points, where R is singular or nearly so.
        """
        data = self.local.data
        points = self.points[self.accepted]
        formulas = [output.scale for output in data.outputs]
        # This is dy/dmu, as (accepted, readings, parameters).
        slopes = sensitivities(
            self.operator, points, self.theta[self.accepted], self.x[self.accepted]
        )
        for axis, parameter in enumerate(data.domain.names):
            table = self.local.kind.derivatives(
                readings,
                scales,
                of_readings=slopes[:, :, axis],
                of_scales=data.domain.differentiate(formulas, points, axis),
            )
            table[self.guessed[self.accepted]] = np.nan
            for by_parameter, values in zip(targets.values(), table.T, strict=True):
                by_parameter[parameter][rows] = values

    def _estimates(self, readings: Array) -> tuple[Array, list[Array]]:
        """Estimate the errors at the accepted points, from their `readings`, (accepted, readings).

        The results are the relative L2 error of the state, (accepted,), and a list with the
        absolute error of each output before it is multiplied by its scale. The error e of the state
        is estimated both in the L2 norm and in the 2-norm of x ("reduced"), as

            |e|^2 = (factor |rho|)^2 + direct^2.

        The factor comes from `_factors`. The direct part is zero unless the operator uses a reduced
        quadrature rule. Then it is the norm of R^-1 c, where a finer rule would add c to r. At a
        `guessed` point the factor is zero, and the direct part comes from `_errors_of_guesses`.
        """
        local = self.local
        estimator = local.estimator
        rows = np.flatnonzero(self.accepted)
        x = self.x[rows]
        residuals = estimator.residual_norms(readings)
        jacobians = None
        direct_l2: Array = np.zeros(len(rows))
        direct_reduced: Array = np.zeros(len(rows))
        if local.kind.correction_rows:
            jacobians = jacobians_at(self.operator, self.theta[rows], x)
            of_quadrature = estimator.quadrature_errors(readings, jacobians)
            direct_l2 = lengths(of_quadrature @ estimator.l2_of_unknowns)
            direct_reduced = lengths(of_quadrature)
        factors = self._factors(rows, readings, jacobians)
        guessed = self.guessed[rows]
        if guessed.any():
            factors.l2[guessed] = 0
            factors.reduced[guessed] = 0
            direct_l2[guessed] = self._errors_of_guesses(rows[guessed], residuals[guessed])
            # `mean_norm` is the typical ratio of the L2 norm to the 2-norm.
            direct_reduced[guessed] = direct_l2[guessed] / estimator.mean_norm
        # This forms |e|, and multiplies it by |d(output)/dx| for the error of each output.
        return estimator.errors(
            residuals,
            factors,
            (direct_l2, direct_reduced),
            norm=np.maximum(lengths(x @ local.cluster.norm.T), local.floors.norm),
            length=lengths(x[:, 1:]),
        )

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
        """Return the ratios |error| / |rho| and the gradient norms of the outputs at these `rows`.

        They are read from the branch's table in the intervals where that is valid. Elsewhere the
        estimator computes them, by comparing the solution with those in smaller bases. `readings`
        and `jacobians` have a row for each of the `rows`. If `jacobians` is None, R is evaluated
        where it is needed. The last axis of each result runs over the `rows`.
        """
        intervals = self.intervals[rows]
        factors = Factors(*(values[..., intervals] for values in self.local.table))
        missing = ~self.local.tabulated[intervals]
        if missing.any():
            estimator = self.local.estimator
            theta = self.theta[rows[missing]]
            x = self.x[rows[missing]]
            own = jacobians_at(self.operator, theta, x) if jacobians is None else jacobians[missing]
            computed = estimator.factors(x, own, readings[missing], estimator.readings_at(theta))
            for target, values in zip(factors, computed, strict=True):
                target[..., missing] = values
        return factors


def _states(guesses: Array) -> Array:
    """Copy the guesses, (points, n + 1), into new states, (points, n), with x[0] exactly 1."""
    x = guesses[:, :-1].copy()
    x[:, 0] = 1
    return x
