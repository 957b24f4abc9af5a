"""LU by SuperLU, for the many small matrices of an orbit on one rank.

A call of MUMPS takes longer than the whole of a small solve, and MUMPS has no complex numbers here.
The terms of low rank, J = A + U^T W, border the sparse matrix:

    [ A + s M   U^T ] [ x ]   [ b ]
    [ W         -I  ] [ y ] = [ 0 ].
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from hpcrom.errors import ConvergenceError
from hpcrom.fom.sparse_jacobians import SparseJacobians
from hpcrom.solvers.linear.equilibration import sinkhorn_knopp_of_entries
from hpcrom.solvers.linear.interface import ComplexSolve, LinearSolver, Meter, SingularError
from hpcrom.study.domain import Array

_PIVOT_THRESHOLD = 0.1
"""The diagonal is the pivot if it has this share of the largest entry in its column. So the
equations of one field seldom pass their round-off to another, which may be exactly zero."""
_ACCEPTED = 1e-10
"""The largest normwise backward error of the factors, in the equilibrated matrix."""
_MOST_DENSE = 400
"""Up to so many unknowns, a product with the dense inverse is faster than the sparse factors. It is
less accurate, so it serves only the solves that have a tolerance."""


class SuperLuSolver(LinearSolver):
    """It needs no wrapper, since its matrix holds all of J. It gives no determinant."""

    sign = 0

    def __init__(self, jacobians: SparseJacobians, meter: Meter) -> None:
        self.meter = meter
        self.label: str | None = None
        self._jacobians = jacobians

    def factorize(self, state: Array, mu: Array, shift: float = 0.0) -> None:
        self._factorize(state, mu, shift)

    @np.errstate(over="ignore", invalid="ignore")
    def solve(self, right: Array, *, transpose: bool = False, tolerance: float = 0.0) -> Array:
        self.meter.checkpoint()
        if tolerance and right.shape[-1] <= _MOST_DENSE:
            inverse = self._factors.inverse
            return _finite(right.dot(inverse if transpose else inverse.T))
        return self._factors.solve(right, adjoint=transpose)

    def multiply(self, v: Array, *, magnitudes: bool = False) -> Array:
        """The `magnitudes` leave out the terms of low rank, as those of `Woodbury` do."""
        if magnitudes:
            return np.asarray(abs(self._sparse.tocsr()) @ v)
        return np.asarray(self._sparse @ v + (self._gradients @ v) @ self._pushes)

    @contextmanager
    def complex_shift(self, state: Array, mu: Array, shift: complex) -> Iterator[ComplexSolve]:
        self._factorize(state, mu, complex(shift))
        factors = self._factors

        def solve(right: np.ndarray, *, adjoint: bool = False) -> np.ndarray:
            self.meter.checkpoint()
            return factors.solve(right, adjoint=adjoint)

        yield solve

    def _factorize(self, state: Array, mu: Array, shift: complex) -> None:
        self.meter.count_factorization()
        self.label = None
        self._sparse = self._jacobians.shifted(state, mu, shift)
        self._pushes, self._gradients = self._jacobians.low_rank(state, mu)
        matrix = self._sparse
        if len(self._pushes):
            corner = -sparse.identity(len(self._pushes))
            matrix = sparse.bmat([[matrix, self._pushes.T], [self._gradients, corner]])
        self._factors = _Factors(matrix.tocsc(), len(state))


class _Factors:
    """The LU of an equilibrated matrix. Its right sides are zero after the first `size` entries."""

    def __init__(self, matrix: sparse.csc_matrix, size: int) -> None:
        if not np.isfinite(matrix.data).all():
            raise ConvergenceError("the Jacobian is not finite")
        matrix.eliminate_zeros()
        whole = matrix.shape[0]
        rows = matrix.indices
        columns = np.arange(whole).repeat(np.diff(matrix.indptr))
        by_row, by_column = sinkhorn_knopp_of_entries(rows, columns, np.abs(matrix.data), whole)
        matrix.data *= by_row[rows] * by_column[columns]
        try:
            self._lu = splu(matrix, diag_pivot_thresh=_PIVOT_THRESHOLD)
        except RuntimeError:
            raise SingularError() from None
        self._type = matrix.dtype
        self._scales = by_row[:size], by_column[:size]

        # The rows of the equilibrated matrix have sums of about 1.
        load = np.sin(np.arange(1.0, whole + 1) ** 2).astype(matrix.dtype)
        solution = self._lu.solve(load)
        with np.errstate(all="ignore"):
            error = np.abs(load - matrix @ solution).max() / (1 + np.abs(solution).max())
        if not error <= _ACCEPTED:
            raise ConvergenceError(f"a linear solve failed: LU left an error of {error:.0e}")

    @cached_property
    def inverse(self) -> np.ndarray:
        """A^-1, as a dense matrix."""
        return self.solve(np.eye(len(self._scales[0])), adjoint=False).T

    @np.errstate(over="ignore", invalid="ignore")
    def solve(self, right: np.ndarray, *, adjoint: bool) -> np.ndarray:
        """A^-1 b or A^-H b, for a vector or for each row."""
        first, last = self._scales[::-1] if adjoint else self._scales
        loads = np.zeros((*right.shape[:-1], self._lu.shape[0]), self._type)
        np.multiply(right, first, out=loads[..., : len(first)])
        solutions = self._lu.solve(loads.T, "H" if adjoint else "N").T[..., : len(last)] * last
        return _finite(solutions)


def _finite(solutions: np.ndarray) -> np.ndarray:
    if not np.isfinite(solutions).all():
        raise ConvergenceError("a linear solve failed: its solution is not finite")
    return solutions
