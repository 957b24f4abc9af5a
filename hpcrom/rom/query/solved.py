"""The answers at many parameter points of one cluster: from their states to what a user gets.

A reduced state x = [1, lifts, unknowns] holds n amplitudes in the basis of a cluster. The boundary
conditions prescribe the lifts, and the reduced equations r(x; mu) = 0 determine the unknowns for
the parameters mu. R is the Jacobian dr/d(unknowns).

The readings are further functions of (x, mu) that the cluster's operator evaluates. The outputs are
made from them. Some readings, rho, sample the full-order residual, so that |rho| estimates the L2
error where R is near the identity.
"""

import numpy as np

from hpcrom.rom.answers import NOT_CONVERGED, OK, WRONG_BRANCH, Solutions
from hpcrom.rom.query.estimate import Factors
from hpcrom.rom.query.guess import lengths
from hpcrom.rom.query.local import LEAST_LAST_STEP, STEP_PER_CLEARANCE, LocalCluster
from hpcrom.rom.query.solvers import jacobians_at, sensitivities, solve_many
from hpcrom.study.domain import Array, Indices, Mask


class Solved:
    """Solutions in one cluster. All arrays have a row for each point.

    Attributes:
        local: the cluster. Its `kind` handles what differs between steady states and orbits.
        points: (points, parameters), in the user's units.
        theta: (points, coefficients), the functions of mu that the operator needs.
        x: (points, n), the reduced states. At first they are the starts of the solves.
        sizes: |x[1:]| of each start, but at least a small positive floor.
        tolerances: Newton's method stops after a step that is no longer than this.
        converged, iterations: whether the iteration has converged, and its number of steps.
        accepted: whether x is an answer on the branch that was asked for.
        guessed: whether x is its start, because a solve is of no use at a singular point.
    """

    def __init__(self, local: LocalCluster, points: Array, x: Array, solver: str) -> None:
        self.local = local
        self.operator = local.operator
        self.solver = solver
        self.points = points
        self.theta = self.operator.coefficients(points)
        self.x = x
        self.sizes = np.maximum(lengths(x[:, 1:]), local.floors.state)
        self.accepted: Mask = np.zeros(len(x), bool)
        self.guessed: Mask = np.zeros(len(x), bool)

    @classmethod
    def near(
        cls, local: LocalCluster, points: Array, starts: Array, reach: Array, solver: str
    ) -> "Solved":
        """Solve from the `starts`, and accept each solution that is within `reach` of its own."""
        solved = cls(local, points, starts.copy(), solver)
        solved._solve_all(reach)
        solved.accepted = solved.converged & (lengths(solved.x - starts) <= reach)
        return solved

    @classmethod
    def known(cls, local: LocalCluster, points: Array, x: Array) -> "Solved":
        """Accept the states x, which continuation has solved for already."""
        solved = cls(local, points, x, "newton")
        solved.converged = np.ones(len(x), bool)
        solved.accepted = np.ones(len(x), bool)
        solved.iterations = np.zeros(len(x), np.int64)
        return solved

    def _solve_all(self, clearance: Array) -> None:
        """Solve at all points, to a step that is small beside the `clearance` to other branches."""
        self.tolerances = np.clip(
            STEP_PER_CLEARANCE * clearance,
            LEAST_LAST_STEP * self.sizes,
            self.local.last_step * self.sizes,
        )
        self.converged, self.iterations = self._solve(slice(None), self.x)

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
        for target, values in zip(result.quantities_of_state().values(), table.T, strict=True):
            target[rows] = values
        if result.derivatives is not None:
            targets = [result.derivatives[name] for name in result.quantities_of_state()]
            self._write_derivatives(targets, rows, readings, scales)
        # A model that only interpolates has no rho, and so no error estimate.
        if self.local.kind.residual_rows.stop:
            result.error_estimate[rows], of_outputs = self._estimates(readings)
            arrays = result.output_errors.values()
            for target, scale, errors in zip(arrays, scales.T, of_outputs, strict=True):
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

    def _write_derivatives(
        self, targets: list[dict[str, Array]], rows: Indices, readings: Array, scales: Array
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
            for by_parameter, values in zip(targets, table.T, strict=True):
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
        """Return the absolute L2 errors of the answers that are `guessed`, given their |rho|."""
        return residuals

    def _factors(self, rows: Indices, readings: Array, jacobians: Array | None) -> Factors:
        """Return the ratios |error| / |rho| and the gradient norms of the outputs at these `rows`.

        The estimator computes them, by comparing the solution with those in smaller bases.
        `readings` and `jacobians` have a row for each of the `rows`. If `jacobians` is None, R is
        evaluated here. The last axis of each result runs over the `rows`.
        """
        estimator = self.local.estimator
        theta = self.theta[rows]
        x = self.x[rows]
        if jacobians is None:
            jacobians = jacobians_at(self.operator, theta, x)
        return estimator.factors(x, jacobians, readings, estimator.readings_at(theta))
