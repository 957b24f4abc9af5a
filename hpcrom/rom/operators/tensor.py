"""The reduced operator of a quadratic problem: matrices, and a trilinear tensor."""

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
    """A `ReducedOperator`, which documents the methods.

    Attributes:
        formulas: those of theta.
        rows: the equations, and then the readings.
        lift: (lifts, coefficients), from theta to the lifts.
        recovery: a row for each stored mode of the multipliers.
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

    def coefficients(self, points: Array) -> Array:
        return self.domain.evaluate(self.formulas, points)

    def prescribe(self, theta: Array, x: Array) -> None:
        x[:, 1 : 1 + len(self.lift)] = theta @ self.lift.T

    def linearize(self, theta: Array, x: Array, oseen: bool = False) -> tuple[Array, Array]:
        residuals, matrices = self._equations.linearize(theta, x, oseen)
        return residuals, matrices[:, :, self.size - self.equations :]

    def readings(self, theta: Array, x: Array) -> Array:
        return self._readings(theta, x)

    def derivatives(self, points: Array, theta: Array, x: Array) -> tuple[Array, Array]:
        by_x, by_mu = self.rows.linearize(theta, x)[1], []
        for axis in range(len(self.domain)):
            slopes = self.domain.differentiate(self.formulas, points, axis)
            through_lifts = by_x[:, :, 1 : 1 + len(self.lift)] @ (slopes @ self.lift.T)[:, :, None]
            by_mu.append(self.rows(slopes, x) + through_lifts[:, :, 0])
        return np.stack(by_mu, axis=2), by_x[:, :, self.size - self.equations :]

    def at(self, point: Mapping[str, float], x: Array, oseen: bool) -> AtPoint:
        theta = np.array([formula.scalar(point) for formula in self.formulas])
        if lifts := len(self.lift):
            x[1 : 1 + lifts] = self.lift.dot(theta)
        linear = theta.dot(self._flat_linear).reshape(-1, self.size)
        curved = self._flat_oseen if oseen else self._flat
        if curved.ndim == 3:
            curved = np.tensordot(theta[self.rows.coefficients], curved, 1)
        return _Summed(theta, linear, curved, self.equations, oseen)

    def multipliers(self, theta: Array, x: Array) -> Array:
        return np.asarray(self.recovery(theta[None], x[None])[0])

    @cached_property
    def _equations(self) -> Quadratics:
        return self.rows[: self.equations]

    @cached_property
    def _readings(self) -> Quadratics:
        return self.rows[self.equations :]

    @cached_property
    def _flat_linear(self) -> Array:
        return self.rows.linear.reshape(len(self.formulas), -1)

    @cached_property
    def _flat(self) -> Array:
        tensor = self.rows.quadratic.swapaxes(2, 3).copy()
        tensor[:, : self.equations] += self.rows.quadratic[:, : self.equations]
        return self._flattened(tensor)

    @cached_property
    def _flat_oseen(self) -> Array:
        return self._flattened(self.rows.quadratic.swapaxes(2, 3))

    def _flattened(self, tensor: Array) -> Array:
        """(c, rows n, n), with all equations. Where only 1 is a coefficient, without that axis."""
        missing = max(self.equations - tensor.shape[1], 0)
        tensor = np.pad(tensor, ((0, 0), (0, missing), (0, 0), (0, 0)))
        flat = tensor.reshape(len(tensor), tensor.shape[1] * self.size, self.size)
        return flat if self.rows.coefficients.any() else flat.sum(axis=0)


@dataclass(slots=True)
class _Summed:
    """An `AtPoint`: the rows, summed over theta. The first `count` are the equations.

    `curved` is (rows n, n). Times x, it gives the quadratic terms' part of the iteration's matrix.
    """

    theta: Array
    linear: Array
    curved: Array
    count: int
    oseen: bool

    def linearize(self, x: Array) -> tuple[Array, Array]:
        n, count, linear = len(x), self.count, self.linear[: self.count]
        matrix = self.curved[: count * n].dot(x).reshape(count, n) + linear
        residual = matrix.dot(x) if self.oseen else 0.5 * (matrix + linear).dot(x)
        return residual, matrix[:, n - count :]

    def readings(self, x: Array) -> list[float]:
        curved = self.curved[self.count * len(x) :].dot(x).reshape(-1, len(x))
        matrix = self.linear[self.count :].copy()
        matrix[: len(curved)] += curved
        return matrix.dot(x).tolist()
