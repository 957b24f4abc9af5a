"""How well a vector solves a linear system, whatever the units of its rows and columns."""

import numpy as np
from petsc4py import PETSc

from hpcrom.fom.forms.terms import multiply
from hpcrom.parallel.groups import Comm, allreduce, largest
from hpcrom.solvers.linear.blocks import absolute, diagonal
from hpcrom.study.domain import Array

_NEGLIGIBLE = 1e-50
"""An equation this far below the largest counts as 0 = 0. Units explain some 1e-30 at most."""


class BackwardError:
    """The componentwise backward error of Oettli and Prager, for A or its transpose:

        max_i |b - A x|_i / s_i,    s = |A| |x| + |b|.

    It is the least relative change to the entries of A and b that makes x exact. So it ignores
    any scaling of rows and columns, and a good solve keeps it small however near to singular A is.

    A constraint, such as div u = 0, may have only round-off for terms, as where the pressure
    bears all of the load. So a row with a zero diagonal takes s_j / |A_jj| in place of |x_j|:
    the size that x_j would have if it bore the terms of its own equation. That scales as x_j does.

    All methods are collective, and take arrays of shape (owned,). A must not change.
    """

    def __init__(self, matrix: PETSc.Mat, *, transpose: bool) -> None:
        self._matrix = matrix
        self._transpose = transpose
        self._comm: Comm = matrix.comm.tompi4py()
        # The diagonal is left out, since it could hide the rest of its row in round-off.
        self._absolute = absolute(matrix, with_diagonal=False)
        self._diagonal = diagonal(matrix)
        # A constraint's row has no diagonal, and a prescribed value's has nothing else.
        self._constraints = self._diagonal == 0
        self._coupled = self._times(self._absolute, np.ones(len(self._diagonal))) > 0
        self._prescribed = ~self._coupled & ~self._constraints

    def prescribe(self, solution: Array, right: Array) -> None:
        """Solves the equations A_ii x_i = b_i in place. Where b_i = 0, any round-off would fail."""
        np.divide(right, self._diagonal, out=solution, where=self._prescribed)

    def measure(self, solution: Array, right: Array) -> tuple[Array, Array]:
        """Returns the residual b - A x, and the size s of each equation."""
        residual = right - self._times(self._matrix, solution)
        own = np.abs(self._diagonal)
        values = np.abs(solution)
        sizes = self._times(self._absolute, values) + own * values + np.abs(right)
        # For the constraints' rows, s_j / |A_jj| takes the place of |x_j|.
        np.divide(sizes, own, out=values, where=~self._constraints)
        sizes[self._constraints] += self._times(self._absolute, values)[self._constraints]
        return residual, sizes

    def by_row(self, residual: Array, sizes: Array) -> Array:
        """Returns |b - A x|_i / s_i, or infinity where that is no number."""
        floor = _NEGLIGIBLE * largest(self._comm, sizes) + np.finfo(float).tiny
        errors = np.abs(residual) / (sizes + floor)
        return np.where(np.isfinite(errors) & np.isfinite(floor), errors, np.inf)

    def of(self, solution: Array, right: Array) -> float:
        """Returns the backward error, or infinity if an equation has no terms and goes untested."""
        solution = solution.copy()
        self.prescribe(solution, right)
        residual, sizes = self.measure(solution, right)
        untested = self._coupled & (sizes == 0)
        return largest(self._comm, np.where(untested, np.inf, self.by_row(residual, sizes)))

    def _times(self, matrix: PETSc.Mat, vector: Array) -> Array:
        return multiply(matrix, vector, transpose=self._transpose)

    def destroy(self) -> None:
        self._absolute.destroy()


def is_surely_below(
    limit: float, matrix: PETSc.Mat, solution: Array, right: Array, *, transpose: bool = False
) -> bool:
    """Collective. A quick test of the backward error of A x = b, which never forms |A|.

    With random signs z, |A (z x)| <= |A| |x| bounds the sizes from below. False proves nothing.
    """
    comm = matrix.comm.tompi4py()
    signs = np.random.default_rng(comm.rank).choice([-1.0, 1.0], (2, len(right)))
    vectors = np.vstack([solution, signs[0], signs * solution])
    products = multiply(matrix, vectors, transpose=transpose)
    residual = right - products[0]
    prescribed = products[1] == diagonal(matrix) * signs[0]  # Such a row has only its diagonal.
    sizes = np.abs(right) + np.abs(products[2:]).max(axis=0)
    # Strictly, so that an equation with no terms does not pass.
    small = np.abs(residual) < limit * sizes
    return not allreduce(comm, np.count_nonzero(~(small | prescribed)))
