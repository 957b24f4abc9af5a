"""Rows that are quadratic in the reduced state and linear in theta, without their blocks of zeros:

    row_i(x) = sum_q theta_q sum_k A[q, i, k] x_k + sum_c theta_(q_c) sum_jk Q[c, i, j, k] x_j x_k.

Since x_0 = 1, the constant terms are part of A. Most coefficients have no quadratic term, and nor
have the last rows.

A problem that is not quadratic adds sum_p W[i, p] phi_p(x; mu) to each row, with the values phi of
its integrands at a few points. The weights W are combined along with A and Q here, and applied by
`QuadratureOperator`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hpcrom.study.domain import Array, Indices


@dataclass(frozen=True)
class Quadratics:
    """Methods take theta and x with a row for each point.

    Attributes:
        linear: A, (coefficients, rows, n).
        quadratic: Q, (c, leading rows, n, n). Oseen iteration freezes x_j.
        coefficients: q_c, rising.
        weights: W, (rows, values), or None for zeros.
    """

    linear: Array
    quadratic: Array
    coefficients: Indices
    weights: Array | None = None

    @classmethod
    def straight(cls, linear: Array, weights: Array | None = None) -> Quadratics:
        return cls(linear, np.zeros((0, 0, *linear.shape[2:] * 2)), np.zeros(0, np.int64), weights)

    @classmethod
    def constant(cls, coefficients: int, matrix: Array) -> Quadratics:
        """The rows matrix @ x. The first coefficient is 1."""
        return cls.straight(np.eye(coefficients)[0, :, None, None] * matrix)

    @classmethod
    def from_tensor(cls, tensor: Array) -> Quadratics:
        """From the rows sum_q theta_q sum_jk T[q, i, j, k] x_j x_k."""
        quadratic = tensor.copy()
        quadratic[:, :, 0] = 0
        used = quadratic.any(axis=(2, 3))
        coefficients, count = np.flatnonzero(used.any(axis=1)), np.flatnonzero(used.any(axis=0))
        return cls(
            tensor[:, :, 0].copy(),
            quadratic[coefficients, : count.max(initial=-1) + 1],
            coefficients,
        )

    @classmethod
    def stack(cls, parts: Sequence[Quadratics], leading: int = 0) -> tuple[Quadratics, Indices]:
        """All their rows, and the first and the end of each part's.

        The `leading` parts keep their places. Of the others, the straight ones go last.
        """
        order = sorted(
            range(len(parts)), key=lambda i: i >= leading and not parts[i].quadratic.size
        )
        ends = np.cumsum([0, *(len(parts[i]) for i in order)])
        linear = np.concatenate([parts[i].linear for i in order], axis=1)
        coefficients = np.unique(np.concatenate([part.coefficients for part in parts]))
        curved = max((k + 1 for k, i in enumerate(order) if parts[i].quadratic.size), default=0)
        blocks = [parts[i]._padded(coefficients) for i in order[:curved]]
        whole = (
            cls(linear, np.concatenate(blocks, axis=1), coefficients)
            if blocks
            else cls.straight(linear)
        )
        if weights := _all_weights([parts[i] for i in order]):
            whole = replace(whole, weights=np.vstack(weights))
        return whole, np.column_stack([ends[:-1], ends[1:]])[np.argsort(order)]

    def __len__(self) -> int:
        return int(self.linear.shape[1])

    def __getitem__(self, rows: slice) -> Quadratics:
        rows = slice(*rows.indices(len(self)))
        weights = None if self.weights is None else self.weights[rows]
        if not (quadratic := self.quadratic[:, rows]).size:
            return self.straight(self.linear[:, rows], weights)
        return Quadratics(self.linear[:, rows], quadratic, self.coefficients, weights)

    def __add__(self, other: Quadratics) -> Quadratics:
        coefficients = np.union1d(self.coefficients, other.coefficients)
        quadratic = self._padded(coefficients) + other._padded(coefficients)
        both = _all_weights([self, other])
        weights = both[0] + both[1] if both else None
        return Quadratics(self.linear + other.linear, quadratic, coefficients, weights)[:]

    def combined(self, matrix: Array) -> Quadratics:
        """The matrix times the rows."""
        curved = self.quadratic.shape[1]
        weights = None if self.weights is None else matrix @ self.weights
        if not matrix[:, :curved].any():
            return self.straight(matrix @ self.linear, weights)
        quadratic = np.tensordot(matrix[:, :curved], self.quadratic, (1, 1)).swapaxes(0, 1)
        return Quadratics(matrix @ self.linear, quadratic, self.coefficients, weights)

    def changed(self, mixing: Array) -> Quadratics:
        """In the variables y, where x = mixing y."""
        return replace(
            self, linear=self.linear @ mixing, quadratic=mixing.T @ self.quadratic @ mixing
        )

    def __call__(self, theta: Array, x: Array) -> Array:
        """(points, rows)."""
        values = _pairs(theta, x) @ self._by_pairs
        values[:, : self.quadratic.shape[1]] += _times(self._curved(theta, x, self._frozen), x)
        return np.asarray(values)

    def linearize(self, theta: Array, x: Array, oseen: bool = False) -> tuple[Array, Array]:
        """The values, and their Jacobian in x or else Oseen's matrix: (points, rows, n)."""
        matrices = np.tensordot(theta, self.linear, 1)
        curved = self._curved(theta, x, self._frozen if oseen else self._symmetric)
        matrices[:, : curved.shape[1]] += curved
        values = _times(matrices, x)
        if not oseen:
            values[:, : curved.shape[1]] -= 0.5 * _times(curved, x)
        return values, matrices

    def _curved(self, theta: Array, x: Array, table: Array) -> Array:
        """sum_cj theta_c Q[c, i, j, k] x_j, as (points, i, k)."""
        products = _pairs(theta[:, self.coefficients], x) @ table
        return np.asarray(products).reshape(len(x), self.quadratic.shape[1], x.shape[1])

    def _padded(self, coefficients: Indices) -> Array:
        """Q for all rows, and for these coefficients."""
        padded = np.zeros((len(coefficients), len(self), *self.linear.shape[2:] * 2))
        padded[np.searchsorted(coefficients, self.coefficients), : self.quadratic.shape[1]] = (
            self.quadratic
        )
        return padded

    # The arrays again, laid out so that one matrix product contracts them.

    @cached_property
    def _by_pairs(self) -> Array:
        count, rows, n = self.linear.shape
        return self.linear.swapaxes(1, 2).reshape(count * n, rows)

    @cached_property
    def _frozen(self) -> Array:
        return _for_batches(self.quadratic)

    @cached_property
    def _symmetric(self) -> Array:
        return _for_batches(self.quadratic + self.quadratic.swapaxes(2, 3))


def _all_weights(parts: Sequence[Quadratics]) -> list[Array]:
    """W of each, or an empty list if none has any."""
    widths = [part.weights.shape[1] for part in parts if part.weights is not None]
    if not widths:
        return []
    return [np.zeros((len(p), widths[0])) if p.weights is None else p.weights for p in parts]


def _for_batches(tensor: Array) -> Array:
    """As a matrix from theta_c x_j to (i, k)."""
    count, rows, n, _ = tensor.shape
    return tensor.swapaxes(1, 2).reshape(count * n, rows * n)


def _pairs(theta: Array, x: Array) -> Array:
    return (theta[:, :, None] * x[:, None]).reshape(len(x), theta.shape[1] * x.shape[1])


def _times(matrices: Array, vectors: Array) -> Array:
    return np.asarray((matrices @ vectors[:, :, None])[:, :, 0])
