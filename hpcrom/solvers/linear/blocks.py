"""The blocks of a Jacobian by fields, and the operations on PETSc matrices that solvers share.

Every function here is collective. Masks and vectors hold this rank's rows, (owned,).
"""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from hpcrom.fom.forms.terms import multiply
from hpcrom.parallel.groups import Comm, allreduce
from hpcrom.solvers.balancing import osborne
from hpcrom.solvers.scales import reciprocal
from hpcrom.solvers.unknowns import Unknowns
from hpcrom.study.domain import Array, Mask


@dataclass(frozen=True)
class Blocks:
    """A matrix A, of which only the free rows and columns count.

    Attributes:
        sizes: (fields, fields), about the 2-norm of a row of each block A_fg.
        signs: random ones for the free values. A times those is about as large as its terms.
        mu: the point at which it was assembled.
    """

    matrix: PETSc.Mat
    unknowns: Unknowns
    sizes: Array
    signs: Array
    mu: Array

    @classmethod
    def of(cls, matrix: PETSc.Mat, unknowns: Unknowns, mu: Array) -> "Blocks":
        """Measures the blocks, by one product with random signs for each field."""
        signs = unknowns.signs(6) * unknowns.free
        fields = len(unknowns.counted)
        squares = np.empty((fields, fields))
        for g in range(fields):
            image = multiply(matrix, signs * (unknowns.field == g)) * unknowns.free
            squares[:, g] = unknowns.sums(image**2)
        rows = unknowns.sums(unknowns.free.astype(float))
        return cls(matrix, unknowns, np.sqrt(squares * reciprocal(rows)[:, None]), signs, mu)

    def scales(self) -> tuple[Array, Array]:
        """Returns r and c for each field, which bring the blocks r_f A_fg c_g to about 1.

        The fields that are no multipliers get a unit diagonal, and their couplings are balanced.
        A multiplier has no diagonal, so the largest of its couplings becomes 1.
        """
        sizes = self.sizes
        primal = self.unknowns.counted
        own = np.where(sizes.diagonal() > 0, sizes.diagonal(), sizes.max(axis=1))
        rows = np.zeros(len(primal))
        columns = np.zeros(len(primal))
        columns[primal] = osborne((sizes * reciprocal(own)[:, None])[primal][:, primal])
        rows[primal] = reciprocal(own * columns)[primal]
        largest_in_row = (sizes * columns).max(axis=1)
        largest_in_column = (sizes.T * rows).max(axis=1)
        rows[~primal] = reciprocal(largest_in_row)[~primal]
        columns[~primal] = reciprocal(largest_in_column)[~primal]
        return np.where(rows, rows, 1.0), np.where(columns, columns, 1.0)

    def scaled(self, chosen: Mask) -> tuple[PETSc.Mat, Array, Array]:
        """Returns diag(r) A diag(c) on the chosen values as a new matrix, and r and c for each."""
        by_row, by_column = self.scales()
        fields = self.unknowns.field[chosen]
        block = submatrix(self.matrix, chosen, chosen)
        scale(block, by_row[fields], by_column[fields])
        return block, by_row[fields], by_column[fields]


def index_set(matrix: PETSc.Mat, chosen: Mask, *, columns: bool = False) -> PETSc.IS:
    """Returns the global numbers of these owned rows or `columns`."""
    first, _ = matrix.getOwnershipRangeColumn() if columns else matrix.getOwnershipRange()
    numbers = (first + np.flatnonzero(chosen)).astype(PETSc.IntType)
    return PETSc.IS().createGeneral(numbers, comm=matrix.comm)


def submatrix(matrix: PETSc.Mat, rows: Mask, columns: Mask) -> PETSc.Mat:
    """Returns a new matrix, in which each rank keeps its own rows and columns in their order."""
    row_set = index_set(matrix, rows)
    column_set = index_set(matrix, columns, columns=True)
    block = matrix.createSubMatrix(row_set, column_set)
    row_set.destroy()
    column_set.destroy()
    return block


def scale(matrix: PETSc.Mat, rows: Array | float, columns: Array | float) -> None:
    """Replaces A by diag(rows) A diag(columns)."""
    right, left = matrix.createVecs()
    left.array[:] = rows
    right.array[:] = columns
    matrix.diagonalScale(left, right)
    left.destroy()
    right.destroy()


def diagonal(matrix: PETSc.Mat) -> Array:
    vector = matrix.getDiagonal()
    values = np.array(vector.array_r)
    vector.destroy()
    return values


def absolute(matrix: PETSc.Mat, *, with_diagonal: bool = True) -> PETSc.Mat:
    """Returns |A|, entry by entry, as a new matrix."""
    starts, columns, values = matrix.getValuesCSR()
    if not with_diagonal:
        rows = np.arange(*matrix.getOwnershipRange(), dtype=columns.dtype)
        values[columns == np.repeat(rows, np.diff(starts))] = 0
    csr = starts, columns, np.abs(values, out=values)
    return PETSc.Mat().createAIJWithArrays(matrix.sizes, csr, comm=matrix.comm)


def multiply_magnitudes(matrix: PETSc.Mat, v: Array) -> Array:
    """Returns |A| v."""
    magnitudes = absolute(matrix)
    product = multiply(magnitudes, v)
    magnitudes.destroy()
    return product


def row_sizes(comm: Comm, rows: np.ndarray) -> Array:
    """Returns the largest magnitude in each row of (count, owned), or 1 if that is zero."""
    sizes = allreduce(comm, np.abs(rows).max(axis=1, initial=0), MPI.MAX)
    return np.where(sizes > 0, sizes, 1.0)
