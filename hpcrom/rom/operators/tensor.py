"""The reduced operator of a problem that is quadratic in the state and affine in its coefficients.

The reduced state x = [1, lifts, unknowns], of length n, holds amplitudes in a reduced basis. The
lifts belong to the modes that carry boundary values, and are linear in the coefficients theta(mu).
A "point" is a value of the parameters mu. The operator evaluates the projected equations, and the
readings, from which the error estimate and the outputs are made. Each of these is a row

    row_i(x) = sum_q theta_q sum_k A[q, i, k] x_k + sum_c theta_(q_c) sum_jk Q[c, i, j, k] x_j x_k.

`Quadratics` evaluates such rows. It holds A as `linear`, Q as `quadratic` and q_c as
`coefficients`. Only the first, "leading" rows have a quadratic term. Oseen's matrix is that of
Picard iteration, which is the derivative by x_k with the factor x_j frozen.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcrom.rom.operators.interface import AtPoint
from hpcrom.rom.operators.quadratics import Quadratics
from hpcrom.study.domain import Array, Domain
from hpcrom.symbolic.expressions import Expression


@dataclass(frozen=True)
class TensorOperator:
    """A `ReducedOperator`. Arrays of points, theta and x have a row for each point.

    Attributes:
        domain: the parameters mu.
        formulas: theta as functions of mu. The first is 1.
        equations: how many of the rows are equations. There are as many unknowns.
        rows: the equations, and then the readings.
        lift: (lifts, coefficients), from theta to the lifts.
        recovery: a row for the amplitude of each mode of the multipliers. These are the fields,
            such as the pressure, that only enforce a constraint and are not part of x.
    """

    domain: Domain
    formulas: Sequence[Expression]
    equations: int
    rows: Quadratics
    lift: Array
    recovery: Quadratics

    @cached_property
    def size(self) -> int:
        """The length n of a reduced state."""
        return int(self.rows.linear.shape[2])

    @property
    def width(self) -> int:
        """About how many numbers an evaluation holds in memory for each point."""
        return (self.equations + len(self.formulas)) * self.size

    @property
    def linear(self) -> bool:
        """Whether there are equations, and none of them has a quadratic term."""
        return bool(self.equations) and not self._equations.quadratic.any()

    @property
    def outputs_jump(self) -> bool:
        """Whether an output is discontinuous in x, which a polynomial never is."""
        return False

    def coefficients(self, points: Array) -> Array:
        """Return theta, (points, coefficients), for the values of mu, (points, parameters)."""
        return self.domain.evaluate(self.formulas, points)

    def prescribe(self, theta: Array, x: Array) -> None:
        """Sets the lifts of x, in place."""
        x[:, 1 : 1 + len(self.lift)] = theta @ self.lift.T

    def linearize(self, theta: Array, x: Array, oseen: bool = False) -> tuple[Array, Array]:
        """Return the residuals, (points, equations), and their Jacobian by the unknowns.

        The matrix is (points, equations, equations). With `oseen` it is Oseen's matrix instead.
        """
        residuals, matrices = self._equations.linearize(theta, x, oseen)
        return residuals, matrices[:, :, self.size - self.equations :]

    def differences(self, theta: Array, x: Array) -> tuple[Array, Array]:
        """As in `ReducedOperator`. A row is linear in theta, so the tensor is only read once."""
        _, by_x = self._equations.linearize(theta[:, 0], x[:, 0])
        changes = (theta[:, 1:, 1:] - theta[:, :1, 1:]) @ self._equations.by_theta(x[:, 0])
        changes += (x[:, 1:] - x[:, :1]) @ by_x.swapaxes(1, 2)
        return changes, by_x[:, :, self.size - self.equations :]

    def readings(self, theta: Array, x: Array) -> Array:
        """Return the values of the rows that follow the equations, as (points, readings)."""
        return self._readings(theta, x)

    def derivatives(self, points: Array, theta: Array, x: Array) -> tuple[Array, Array]:
        """Return the derivatives of all rows by mu, and those by the unknowns.

        The shapes are (points, rows, parameters) and (points, rows, equations). A row is linear in
        theta. So its derivative by mu is the row evaluated with dtheta / dmu in the place of theta,
        plus (drow / dlifts) (dlifts / dmu).
        """
        _, by_x = self.rows.linearize(theta, x)
        by_lifts = by_x[:, :, 1 : 1 + len(self.lift)]
        by_mu = []
        for axis in range(len(self.domain)):
            dtheta = self.domain.differentiate(self.formulas, points, axis)
            through_lifts = by_lifts @ (dtheta @ self.lift.T)[:, :, None]
            by_mu.append(self.rows(dtheta, x) + through_lifts[:, :, 0])
        return np.stack(by_mu, axis=2), by_x[:, :, self.size - self.equations :]

    def at(self, point: Mapping[str, float], x: Array, oseen: bool) -> AtPoint:
        """Return the operator at one mu, with A and Q summed over theta, and set the lifts of x.

        x is one state, (n,). `oseen` selects the matrix that the result's `linearize` returns.
        """
        theta = np.array([formula.scalar(point) for formula in self.formulas])
        if len(self.lift):
            x[1 : 1 + len(self.lift)] = self.lift.dot(theta)
        linear = theta.dot(self._flat_linear).reshape(-1, self.size)
        quadratic = self._flat_for_oseen if oseen else self._flat_for_newton
        if self._quadratic_varies:
            quadratic = theta[self.rows.coefficients].dot(quadratic).reshape(-1, self.size)
        return _Summed(theta, self.equations, linear, quadratic, oseen)

    def multipliers(self, theta: Array, x: Array) -> Array:
        """The rows of `recovery` at one point: theta is (coefficients,), and x is (n,)."""
        return np.asarray(self.recovery(theta[None], x[None])[0])

    @cached_property
    def _equations(self) -> Quadratics:
        return self.rows[: self.equations]

    @cached_property
    def _readings(self) -> Quadratics:
        return self.rows[self.equations :]

    # A and Q again, laid out so that `at` and `_Summed` contract them with one product each.

    @cached_property
    def _flat_linear(self) -> Array:
        return self.rows.linear.reshape(len(self.formulas), -1)

    @cached_property
    def _quadratic_varies(self) -> bool:
        """Whether a quadratic term has another coefficient than the constant one."""
        return bool(self.rows.coefficients.any())

    @cached_property
    def _flat_for_newton(self) -> Array:
        """Q, `_flattened` so that contracting its last axis with x gives Newton's B(x).

        The equations have Q[c, i, j, k] + Q[c, i, k, j], so that B(x) is the Jacobian of their
        quadratic terms. The readings have Q with the index j last.
        """
        tensor = self.rows.quadratic.swapaxes(2, 3).copy()
        tensor[:, : self.equations] += self.rows.quadratic[:, : self.equations]
        return self._flattened(tensor)

    @cached_property
    def _flat_for_oseen(self) -> Array:
        """Q with the index j of the frozen factor last."""
        return self._flattened(self.rows.quadratic.swapaxes(2, 3))

    def _flattened(self, tensor: Array) -> Array:
        """Reshape a tensor (c, rows, n, n) to (c, rows * n * n), for a product with theta_(q_c).

        Zero rows are first appended if it has fewer rows than there are equations. If no quadratic
        term depends on mu, the result is instead the sum over c, as (rows * n, n).
        """
        missing = max(self.equations - tensor.shape[1], 0)
        tensor = np.pad(tensor, ((0, 0), (0, missing), (0, 0), (0, 0)))
        if self._quadratic_varies:
            return tensor.reshape(len(tensor), -1)
        return np.asarray(tensor.sum(axis=0).reshape(-1, self.size))


@dataclass(slots=True)
class _Summed:
    """An `AtPoint`: the rows of a `TensorOperator`, summed over theta.

    Attributes:
        equations: how many of the rows are equations. The rest are readings.
        linear: A, as (rows, n).
        quadratic: (leading rows n, n). Its product with x is a matrix B(x), (leading rows, n). In
            the readings, and for Oseen iteration, B(x) x are the quadratic terms. In Newton's
            equations B(x) is their Jacobian, so they are B(x) x / 2.
    """

    theta: Array
    equations: int
    linear: Array
    quadratic: Array
    oseen: bool

    def linearize(self, x: Array) -> tuple[Array, Array]:
        """Return the residual at one state, and the unknowns' columns of A + B(x).

        That square matrix is Oseen's if `oseen` is set, and else the Jacobian.
        """
        n = len(x)
        count = self.equations
        linear = self.linear[:count]
        matrix = self.quadratic[: count * n].dot(x).reshape(count, n) + linear
        residual = matrix.dot(x) if self.oseen else 0.5 * (matrix + linear).dot(x)
        return residual, matrix[:, n - count :]

    def readings(self, x: Array) -> Array:
        """(A + B(x)) x in the rows of the readings, for states (..., n)."""
        n = x.shape[-1]
        linear = self.linear[self.equations :]
        quadratic = self.quadratic[self.equations * n :]
        count = len(quadratic) // n
        if x.ndim == 1:
            values = linear.dot(x)
            values[:count] += quadratic.dot(x).reshape(count, n).dot(x)
            return np.asarray(values)
        states = x.reshape(-1, n)
        values = states.dot(linear.T)
        matrices = states.dot(quadratic.T).reshape(len(states), count, n)
        values[:, :count] += (matrices @ states[:, :, None])[:, :, 0]
        return np.asarray(values.reshape(*x.shape[:-1], len(linear)))
