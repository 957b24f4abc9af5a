"""The reduced operator of a problem that is quadratic in the state and affine in its coefficients.

With the coefficients theta(mu) and the reduced state x = [1, lifts, unknowns] of length n, each
equation and each reading is a row

    row_i(x) = sum_q theta_q sum_k A[q, i, k] x_k + sum_c theta_(q_c) sum_jk Q[c, i, j, k] x_j x_k.

`Quadratics` holds A as `linear`, Q as `quadratic` and q_c as `coefficients`. Only the leading rows
have a quadratic term. The lifts are linear in theta.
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
        recovery: a row for the amplitude of each stored mode of the multipliers.
    """

    domain: Domain
    formulas: Sequence[Expression]
    equations: int
    rows: Quadratics
    lift: Array
    recovery: Quadratics

    @cached_property
    def size(self) -> int:
        return int(self.rows.linear.shape[2])

    @property
    def width(self) -> int:
        return (self.equations + len(self.formulas)) * self.size

    @property
    def linear(self) -> bool:
        return bool(self.equations) and not self._equations.quadratic.any()

    @property
    def outputs_jump(self) -> bool:
        return False

    def coefficients(self, points: Array) -> Array:
        return self.domain.evaluate(self.formulas, points)

    def prescribe(self, theta: Array, x: Array) -> None:
        """Sets the lifts of x, in place."""
        x[:, 1 : 1 + len(self.lift)] = theta @ self.lift.T

    def linearize(self, theta: Array, x: Array, oseen: bool = False) -> tuple[Array, Array]:
        """The equations' residuals, and their Jacobian by the unknowns or else Oseen's matrix."""
        residuals, matrices = self._equations.linearize(theta, x, oseen)
        return residuals, matrices[:, :, self.size - self.equations :]

    def readings(self, theta: Array, x: Array) -> Array:
        return self._readings(theta, x)

    def derivatives(self, points: Array, theta: Array, x: Array) -> tuple[Array, Array]:
        """Of all rows: by mu, (points, rows, parameters), and by the unknowns.

        A row is linear in theta, so its derivative by mu is the row for dtheta / dmu, plus what the
        change in the lifts adds.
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
        """Sums A and Q over theta at one point, and sets the lifts of the one state x."""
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
        """Q[c, i, j, k] + Q[c, i, k, j] in the equations, whose product with x is a Jacobian."""
        tensor = self.rows.quadratic.swapaxes(2, 3).copy()
        tensor[:, : self.equations] += self.rows.quadratic[:, : self.equations]
        return self._flattened(tensor)

    @cached_property
    def _flat_for_oseen(self) -> Array:
        """Q with the index j of the frozen factor last."""
        return self._flattened(self.rows.quadratic.swapaxes(2, 3))

    def _flattened(self, tensor: Array) -> Array:
        """From (c, rows, n, n) to (c, rows n n), with zeros for equations that it lacks.

        If it does not vary with mu, it is summed over c here already, to (rows n, n).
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
        """The residual at one state, and the columns of A + B(x) that belong to the unknowns."""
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
