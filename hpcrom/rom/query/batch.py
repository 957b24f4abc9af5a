"""Answers at many points of one branch that share a cluster, also at and beside bifurcations.

Each point starts from a first guess, which interpolates the snapshots of the branch, and Newton's
method or Oseen iteration solves the cluster's equations from there. The solution is accepted if it
has stayed on the branch. Three cases need more than that:

- A solve that fails, or moves far, is tried again from the nearest snapshot.
- At a singular point of the branch the solve magnifies the basis's error, or fails. The guess,
which
  passes through the critical state, is then the answer.
- With several parameters, the place of a singular point is only a fit, and the reduced equations
  have theirs a little beside it.

States are reduced states x = [1, lifts, unknowns] of length n, and distances are their 2-norms. lam
is the first parameter, scaled to run from 0 to 1. Distances in lam from a singular point have three
thresholds: `AT` < `NEAR` < `BLUR`. A guess has n + 1 values, of which the last is the distance of
the full state from the basis.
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
"""A guess whose error is a larger share of its cluster's states is no answer, even if singular."""
_OVERSHOOT = 0.1
"""A solve beside an end may pass its start or the critical state by this share of the way."""


class Batch:
    """The solutions at some points, which it finds on construction. Arrays have a row for each.

    Attributes:
        points, scaled: the parameters, as they are and mapped to the unit cube.
        nearest: lam at the nearest singular point of the branch, or infinity.
        theta: the coefficients that the operator has made of the parameters.
        guess, intervals: the values of the first guess, and the interval of the branch it lies in.
        sizes: the length of each guess, but at least the model's floor.
        tolerances: those of Newton's last step.
        x: the reduced states.
        converged, iterations: where the iteration has converged, and its number of steps.
        accepted: where x is an answer on this branch.
        guessed: where x is the first guess, for want of a regular Jacobian.
        inward: beside an end that is only fitted, the direction (1 or -1) of lam into the branch.
            It is 0 at all other points.
    """

    def __init__(
        self, local: LocalBranch, *, points: Array, scaled: Array, nearest: Array, solver: str
    ) -> None:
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
            self.accepted[doubtful] = local.holds(scaled[doubtful], self.x[doubtful])
        if local.determinant_sign:
            self._restart(np.flatnonzero(~self.accepted | (moved > FAR_MOVE * self.sizes)))

        distances = np.abs(scaled[:, 0] - nearest)
        self.guessed, self.inward = self._solve_beside_singular_points(distances)
        if local.kind.guess_margin:
            near = np.flatnonzero(self.accepted & (distances <= NEAR))
            self._undo_short_moves(near, local.kind.guess_margin)
        if self.guessed.any():
            self._take_guesses(self.guessed)

    def write(self, result: Solutions, rows: Indices) -> None:
        """Fills in these rows of the result, one for each point."""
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
        table = self.local.kind.quantities(readings, scales)
        for target, values in zip(result.quantities().values(), table.T, strict=True):
            target[rows] = values
        if result.derivatives is not None:
            self._write_derivatives(result.derivatives, rows, readings, scales)
        if self.local.kind.residual_rows.stop:
            result.error_estimate[rows], of_outputs = self._estimates(readings)
            targets = result.output_errors.values()
            for target, scale, errors in zip(targets, scales.T, of_outputs, strict=True):
                target[rows] = np.abs(scale) * errors

    def _solve(self, rows: Indices | slice, x: Array) -> tuple[Mask, Indices]:
        """Solves at these points from the states x, in place. Returns `converged` and the steps."""
        return solve_many(
            self.operator,
            self.theta[rows],
            x,
            tolerances=self.tolerances[rows],
            sizes=self.sizes[rows],
            solver=self.solver,
        )

    def _restart(self, rows: Indices) -> None:
        """Solves again from the nearest snapshots, where a solve has failed or has moved far.

        At a high contrast a spline overshoots, and may lead to another branch. A snapshot lies on
        this one, so its answer counts first. Either must have the branch's sign of the determinant.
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
        """Solves again where that may help, and returns `guessed` and `inward`.

        `distances` are those in lam from the nearest singular point. On a slice, where that point
        was located, the guess is taken within `AT`, and within `NEAR` if the solve has failed.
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
        """Goes back to the guess where the solve has moved by less than `margin` times its error.

        Next to a singular point, the basis's error pushes a solution along the singular direction.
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
        """Returns states next to a fitted end of the branch, and which of them are answers.

        The equations bifurcate a little beside the fit, so the solve starts well inside the
        branch. It must end on the way from there to the critical state.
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

        # The parent's state will do only short of the bifurcation, where its Jacobian has yet
        # to change sign.
        theta_inside = self.operator.coefficients(self.local.data.domain.from_scaled(inside))
        sign_here = determinant_signs(self.operator, self.theta[rows], x)
        sign_inside = determinant_signs(self.operator, theta_inside, x)
        good &= (sign_here * sign_inside < 0) | self.local.holds(self.scaled[rows], x)
        return x, good

    def _guessed_states(self, rows: Indices | Mask) -> Array:
        """The guesses with their boundary values, left as they are along the singular direction."""
        x = _states(self.guess[rows])
        theta = self.theta[rows]
        self.operator.prescribe(theta, x)
        if self.scaled.shape[1] > 1:  # Between slices the guess is rough.
            solve_regular_directions(self.operator, theta, x)
        return x

    def _take_guesses(self, rows: Mask) -> None:
        """Makes the guesses the answers, if the basis holds them and their residuals are small."""
        x = self._guessed_states(rows)
        readings = self.operator.readings(self.theta[rows], x)
        residuals = lengths(readings[:, self.local.kind.residual_rows])
        in_basis = self.local.guess.reach[self.intervals[rows]] >= 0
        self.x[rows] = x
        self.accepted[rows] = in_basis & (residuals <= _POOR_GUESS * self.local.variation)

    def _write_derivatives(
        self, targets: dict[str, dict[str, Array]], rows: Indices, readings: Array, scales: Array
    ) -> None:
        """Those of each quantity by each parameter, at the accepted points. A guess has none."""
        data = self.local.data
        points = self.points[self.accepted]
        formulas = [output.scale for output in data.outputs]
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
        """`Estimator.errors` at the accepted points, which have these readings."""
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
            direct_reduced[guessed] = direct_l2[guessed] / estimator.mean_norm
        return estimator.errors(
            residuals,
            factors,
            (direct_l2, direct_reduced),
            norm=np.maximum(lengths(x @ local.cluster.norm.T), local.floors.norm),
            length=lengths(x[:, 1:]),
        )

    def _errors_of_guesses(self, rows: Indices, residuals: Array) -> Array:
        """The L2 errors of answers that are guesses: their residuals, amplified by the Jacobian.

        However singular that is, a guess is not off by more than it differs from the guess at the
        singular point or, beside a fitted end, from the one at `BLUR` inside the branch.
        """
        jacobians = jacobians_at(self.operator, self.theta[rows], self.x[rows])
        lam = self.nearest[rows] + BLUR * self.inward[rows]
        beside, _ = self.local.guess(np.column_stack([lam, self.scaled[rows, 1:]]))
        moves = lengths((self.guess[rows] - beside)[:, :-1] @ self.local.cluster.norm.T)
        return np.fmin(amplifications(jacobians) * residuals, np.hypot(residuals, moves))

    def _factors(self, rows: Indices, readings: Array, jacobians: Array | None) -> Factors:
        """The estimate's factors, from the table where it holds and else from these answers."""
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
    """The reduced states of these guesses, as a new array whose first column is exactly 1."""
    x = guesses[:, :-1].copy()
    x[:, 0] = 1
    return x
