"""The reduced operator of a quadratic problem: one trilinear tensor for each coefficient.

    row_i(x; mu) = sum_q theta_q(mu) sum_jk T[q, i, j, k] x_j x_k

Since x_0 = 1, the constant and linear terms are part of T. The equations are its first rows, and
the readings follow. With S the part of T that is symmetric in j and k, the Jacobian of the rows is
2 theta . S x. Oseen's matrix takes only x_j from the last iterate.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcrom.rom.operator import AtPoint
from hpcrom.study.domain import Array, Domain
from hpcrom.study.expressions import Expression


@dataclass(frozen=True)
class TensorOperator:
    """A `ReducedOperator`, which documents the methods.

    Attributes:
        formulas: those of theta.
        tensor: T, (coefficients, rows, n, n).
        lift: (lifts, coefficients), from theta to the lifts.
        recovery: like T, with a row for each stored mode of the multipliers.
    """

    domain: Domain
    formulas: Sequence[Expression]
    equations: int
    tensor: Array
    lift: Array
    recovery: Array

    @cached_property
    def size(self) -> int:
        return int(self.tensor.shape[2])

    @property
    def width(self) -> int:
        return int(self.tensor[0, :, 0].size)

    def coefficients(self, points: Array) -> Array:
        return self.domain.evaluate(self.formulas, points)

    def prescribe(self, theta: Array, x: Array) -> None:
        x[:, 1 : 1 + len(self.lift)] = theta @ self.lift.T

    def linearize(self, theta: Array, x: Array, oseen: bool = False) -> tuple[Array, Array]:
        matrices = _contract(self._oseen if oseen else self._jacobian, theta, x)
        residuals = _times(matrices, x) * (1.0 if oseen else 0.5)
        return residuals, matrices[:, :, self.size - self.equations :]

    def readings(self, theta: Array, x: Array) -> Array:
        return _times(_contract(self._readings, theta, x), x)

    def derivatives(self, points: Array, theta: Array, x: Array) -> tuple[Array, Array]:
        by_x, by_mu = 2 * _contract(self._rows, theta, x), []
        for axis in range(len(self.domain)):
            slopes = self.domain.differentiate(self.formulas, points, axis)
            through_lifts = _times(by_x[:, :, 1 : 1 + len(self.lift)], slopes @ self.lift.T)
            by_mu.append(_times(_contract(self._rows, slopes, x), x) + through_lifts)
        return np.stack(by_mu, axis=2), by_x[:, :, self.size - self.equations :]

    def at(self, point: Mapping[str, float], x: Array, oseen: bool) -> AtPoint:
        theta = np.array([formula(point) for formula in self._scalar_formulas])
        if lifts := len(self.lift):
            x[1 : 1 + lifts] = self.lift.dot(theta)
        rows = theta.dot(self._flat_oseen if oseen else self._flat).reshape(-1, self.size)
        return _Summed(theta, rows, self.equations, 1.0 if oseen else 0.5)

    def multipliers(self, theta: Array, x: Array) -> Array:
        return np.asarray(theta @ (self.recovery @ x @ x))

    # The tensor again, laid out for each use so that one matrix product contracts it.

    @cached_property
    def _flat(self) -> Array:
        rows = _symmetric(self.tensor)
        rows[:, : self.equations] *= 2
        return rows.reshape(len(rows), -1)

    @cached_property
    def _flat_oseen(self) -> Array:
        return self.tensor.swapaxes(2, 3).reshape(len(self.tensor), -1)

    @cached_property
    def _jacobian(self) -> Array:
        return _for_batches(2 * _symmetric(self.tensor[:, : self.equations]))

    @cached_property
    def _oseen(self) -> Array:
        return _for_batches(self.tensor[:, : self.equations])

    @cached_property
    def _readings(self) -> Array:
        return _for_batches(_symmetric(self.tensor[:, self.equations :]))

    @cached_property
    def _rows(self) -> Array:
        return _for_batches(_symmetric(self.tensor))

    @cached_property
    def _scalar_formulas(self) -> list[Callable[[Mapping[str, float]], float]]:
        return [formula.scalar for formula in self.formulas]


@dataclass(slots=True)
class _Summed:
    """An `AtPoint`. `rows` is sum_q theta_q T[q], as (rows n, n), with `count` equations first.

    These give the matrix A of the iteration, and r = `factor` A x.
    """

    theta: Array
    rows: Array
    count: int
    factor: float

    def linearize(self, x: Array) -> tuple[Array, Array]:
        n, count = len(x), self.count
        matrix = self.rows[: count * n].dot(x).reshape(count, n)
        return self.factor * matrix.dot(x), matrix[:, n - count :]

    def readings(self, x: Array) -> list[float]:
        return self.rows[self.count * len(x) :].dot(x).reshape(-1, len(x)).dot(x).tolist()


def evaluate(tensor: Array, theta: Array, x: Array) -> Array:
    """The rows of any such tensor at each point: (points, rows)."""
    return _times(_contract(_for_batches(_symmetric(tensor)), theta, x), x)


def _symmetric(tensor: Array) -> Array:
    return np.asarray(0.5 * (tensor + tensor.swapaxes(2, 3)))


def _for_batches(tensor: Array) -> Array:
    """The tensor as a matrix from theta_q x_j to (i, k)."""
    coefficients, rows, n, _ = tensor.shape
    return tensor.swapaxes(1, 2).reshape(coefficients * n, rows * n)


def _contract(matrix: Array, theta: Array, x: Array) -> Array:
    """sum_qj theta_q T[q, i, j, k] x_j, as (points, i, k)."""
    products = (theta[:, :, None] * x[:, None]).reshape(len(x), len(matrix))
    return np.asarray(products @ matrix).reshape(len(x), matrix.shape[1] // x.shape[1], x.shape[1])


def _times(matrices: Array, vectors: Array) -> Array:
    return np.asarray((matrices @ vectors[:, :, None])[:, :, 0])
