"""Vectors of functions, called rows, that are quadratic in x and linear in theta.

x holds the amplitudes of a reduced basis, and theta holds functions of the parameters mu. A row is
a projected equation, or another quantity such as an output:

    row_i(x) = sum_q theta_q sum_k A[q, i, k] x_k + sum_c theta_(q_c) sum_jk Q[c, i, j, k] x_j x_k.

x has the length n. Since x_0 = 1 and theta_0 = 1, the constant terms are part of A. Most
coefficients have no quadratic term, and nor have the last rows, so Q is stored without those zeros.

A problem that is not quadratic adds sum_p W[i, p] phi_p(x; mu) to each row, with the values phi of
its integrands at a few points. The weights W are combined along with A and Q here, but they are
applied by `QuadratureOperator`, and not by this module.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hpcrom.study.domain import Array, Indices


@dataclass(frozen=True)
class Quadratics:
    """The arrays A, Q and W of a set of rows.

    Methods evaluate at many parameter points at once, and take theta as (points, coefficients) and
    x as (points, n). The leading rows are the first ones, for which Q is stored.

    Attributes:
        linear: A, (coefficients, rows, n).
        quadratic: Q, (c, leading rows, n, n). Oseen iteration freezes x_j.
        coefficients: q_c, (c,), in rising order.
        weights: W, (rows, values), or None for zeros.
    """

    linear: Array
    quadratic: Array
    coefficients: Indices
    weights: Array | None = None

    @classmethod
    def straight(cls, linear: Array, weights: Array | None = None) -> Quadratics:
        """Rows with this A, and with no quadratic term."""
        n = linear.shape[2]
        return cls(linear, np.zeros((0, 0, n, n)), np.zeros(0, np.int64), weights)

    @classmethod
    def constant(cls, coefficients: int, matrix: Array) -> Quadratics:
        """Return the rows matrix @ x, as A[0] = matrix, for a theta of length `coefficients`."""
        linear = np.zeros((coefficients, *matrix.shape))
        linear[0] = matrix
        return cls.straight(linear)

    @classmethod
    def stack(cls, parts: Sequence[Quadratics], leading: int = 0) -> tuple[Quadratics, Indices]:
        """Return the rows of all parts as one set, and the range of rows that each part has in it.

        The ranges are (parts, 2), as [start, end) in the order of `parts`. The first `leading`
        parts keep their places. Of the others, those without a quadratic term go last, so that Q
        needs no zeros for them.
        """
        has_quadratic = [bool(part.quadratic.size) for part in parts]
        order = sorted(range(len(parts)), key=lambda i: i >= leading and not has_quadratic[i])
        ordered = [parts[i] for i in order]
        linear = np.concatenate([part.linear for part in ordered], axis=1)
        weights = _all_weights(ordered)
        whole = cls.straight(linear, np.vstack(weights) if weights else None)
        if any(has_quadratic):
            coefficients = np.unique(np.concatenate([part.coefficients for part in parts]))
            last = max(place for place, i in enumerate(order) if has_quadratic[i])
            blocks = [part._padded(coefficients) for part in ordered[: last + 1]]
            whole = replace(
                whole, quadratic=np.concatenate(blocks, axis=1), coefficients=coefficients
            )
        ends = np.cumsum([0, *map(len, ordered)])
        return whole, np.column_stack([ends[:-1], ends[1:]])[np.argsort(order)]

    def __len__(self) -> int:
        """The number of rows."""
        return int(self.linear.shape[1])

    def __getitem__(self, rows: slice) -> Quadratics:
        """Some consecutive rows."""
        rows = slice(*rows.indices(len(self)))
        weights = None if self.weights is None else self.weights[rows]
        quadratic = self.quadratic[:, rows]
        if not quadratic.size:
            return self.straight(self.linear[:, rows], weights)
        return Quadratics(self.linear[:, rows], quadratic, self.coefficients, weights)

    def __add__(self, other: Quadratics) -> Quadratics:
        """The sum, row by row."""
        coefficients = np.union1d(self.coefficients, other.coefficients)
        quadratic = self._padded(coefficients) + other._padded(coefficients)
        both = _all_weights([self, other])
        weights = both[0] + both[1] if both else None
        if not quadratic.size:
            return self.straight(self.linear + other.linear, weights)
        return Quadratics(self.linear + other.linear, quadratic, coefficients, weights)

    def combined(self, matrix: Array) -> Quadratics:
        """The linear combinations matrix @ rows, for a matrix (new rows, rows)."""
        weights = None if self.weights is None else matrix @ self.weights
        of_leading = matrix[:, : self.quadratic.shape[1]]
        if not of_leading.any():
            return self.straight(matrix @ self.linear, weights)
        quadratic = np.tensordot(of_leading, self.quadratic, (1, 1)).swapaxes(0, 1)
        return Quadratics(matrix @ self.linear, quadratic, self.coefficients, weights)

    def changed(self, mixing: Array) -> Quadratics:
        """Return the same rows as functions of y, where x = mixing @ y.

        A becomes A @ mixing, and each matrix Q[c, i] becomes mixing^T Q[c, i] mixing. W is kept.
        """
        return replace(
            self, linear=self.linear @ mixing, quadratic=mixing.T @ self.quadratic @ mixing
        )

    def __call__(self, theta: Array, x: Array) -> Array:
        """Return the values of the rows, without the terms W phi, as (points, rows)."""
        values = _outer_products(theta, x) @ self._flat_linear
        matrices = self._contracted(theta, x, self._flat_quadratic)
        values[:, : self.quadratic.shape[1]] += _times(matrices, x)
        return np.asarray(values)

    def linearize(self, theta: Array, x: Array, oseen: bool = False) -> tuple[Array, Array]:
        """Return the values, (points, rows), and their Jacobian by x, (points, rows, n).

        With `oseen`, the matrix is that of Oseen (Picard) iteration, in which x_j is frozen:

            M[i, k] = sum_q theta_q A[q, i, k] + sum_cj theta_(q_c) Q[c, i, j, k] x_j.

        The values are M x. The Jacobian has Q[c, i, j, k] + Q[c, i, k, j] in the place of Q, so its
        product with x counts the quadratic terms twice.
        """
        leading = self.quadratic.shape[1]
        matrices = (theta @ self._linear_by_theta).reshape(len(theta), *self.linear.shape[1:])
        table = self._flat_quadratic if oseen else self._flat_symmetric
        of_quadratic = self._contracted(theta, x, table)
        matrices[:, :leading] += of_quadratic
        values = _times(matrices, x)
        if not oseen:
            values[:, :leading] -= 0.5 * _times(of_quadratic, x)
        return values, matrices

    def by_theta(self, x: Array) -> Array:
        """Return the derivatives by theta_1, theta_2 and so on, as (points, those, rows)."""
        count, rows, n = self.linear.shape
        slopes = (x @ self._linear_by_theta[1:].reshape(-1, n).T).reshape(len(x), count - 1, rows)
        for q, tensor in zip(self.coefficients.tolist(), self.quadratic, strict=True):
            if q > 0:
                matrices = (x @ tensor.reshape(-1, n).T).reshape(len(x), len(tensor), n)
                slopes[:, q - 1, : len(tensor)] += _times(matrices, x)
        return slopes

    def _contracted(self, theta: Array, x: Array, table: Array) -> Array:
        """sum_cj theta_(q_c) T[c, i, j, k] x_j as (points, i, k), for a `_flattened` tensor T."""
        products = _outer_products(theta[:, self.coefficients], x) @ table
        return np.asarray(products).reshape(len(x), self.quadratic.shape[1], x.shape[1])

    def _padded(self, coefficients: Indices) -> Array:
        """Return Q with its zeros filled in, as (len(coefficients), rows, n, n).

        `coefficients` are sorted indices into theta, which must include all q_c.
        """
        n = self.linear.shape[2]
        padded = np.zeros((len(coefficients), len(self), n, n))
        places = np.searchsorted(coefficients, self.coefficients)
        padded[places, : self.quadratic.shape[1]] = self.quadratic
        return padded

    # The arrays again, laid out so that one matrix product contracts them for all points.

    @cached_property
    def _flat_linear(self) -> Array:
        """A as a matrix from the products theta_q x_k to the rows."""
        count, rows, n = self.linear.shape
        return self.linear.swapaxes(1, 2).reshape(count * n, rows)

    @cached_property
    def _linear_by_theta(self) -> Array:
        """A with a row for each coefficient."""
        count, rows, n = self.linear.shape
        return self.linear.reshape(count, rows * n)

    @cached_property
    def _flat_quadratic(self) -> Array:
        return _flattened(self.quadratic)

    @cached_property
    def _flat_symmetric(self) -> Array:
        return _flattened(self.quadratic + self.quadratic.swapaxes(2, 3))


def _all_weights(parts: Sequence[Quadratics]) -> list[Array]:
    """W of each part, with zeros for None. The list is empty if no part has any."""
    widths = [part.weights.shape[1] for part in parts if part.weights is not None]
    if not widths:
        return []
    return [np.zeros((len(p), widths[0])) if p.weights is None else p.weights for p in parts]


def _flattened(tensor: Array) -> Array:
    """T[c, i, j, k] as a matrix whose rows run over (c, j), and whose columns over (i, k)."""
    count, rows, n, _ = tensor.shape
    return tensor.swapaxes(1, 2).reshape(count * n, rows * n)


def _outer_products(theta: Array, x: Array) -> Array:
    """All theta_q x_k at each point, as (points, coefficients n)."""
    return (theta[:, :, None] * x[:, None]).reshape(len(x), theta.shape[1] * x.shape[1])


def _times(matrices: Array, vectors: Array) -> Array:
    """Each matrix, (points, rows, n), times its vector, (points, n)."""
    return np.asarray((matrices @ vectors[:, :, None])[:, :, 0])
