"""The blocks of a Jacobian, by fields: their sizes, and their submatrices. All is collective."""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from hpcrom.fom.forms.terms import multiply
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
        mu: at which it was assembled.
    """

    matrix: PETSc.Mat
    unknowns: Unknowns
    sizes: Array
    signs: Array
    mu: Array

    @classmethod
    def of(cls, matrix: PETSc.Mat, unknowns: Unknowns, mu: Array) -> "Blocks":
        signs, fields = unknowns.signs(6) * unknowns.free, range(len(unknowns.counted))
        images = (multiply(matrix, signs * (unknowns.field == f)) * unknowns.free for f in fields)
        squares = np.array([unknowns.sums(image**2) for image in images]).T
        rows = reciprocal(unknowns.sums(1.0 * unknowns.free))
        return cls(matrix, unknowns, np.sqrt(squares * rows[:, None]), signs, mu)

    def scales(self) -> tuple[Array, Array]:
        """For each field, r and c that bring the blocks r_f A_fg c_g to about 1, in any units."""
        sizes, primal = self.sizes, self.unknowns.counted
        own = np.where(sizes.diagonal() > 0, sizes.diagonal(), sizes.max(axis=1))
        rows, columns = np.zeros((2, len(primal)))
        columns[primal] = osborne((sizes * reciprocal(own)[:, None])[primal][:, primal])
        rows[primal] = reciprocal(own * columns)[primal]
        rows[~primal], columns[~primal] = (
            reciprocal(part.max(axis=1))[~primal] for part in (sizes * columns, sizes.T * rows)
        )
        return np.where(rows, rows, 1.0), np.where(columns, columns, 1.0)

    def scaled(self, chosen: Mask) -> tuple[PETSc.Mat, Array, Array]:
        """diag(r) A diag(c) on these values, with r and c for each of them."""
        rows, columns = (part[self.unknowns.field[chosen]] for part in self.scales())
        block = submatrix(self.matrix, chosen, chosen)
        scale(block, rows, columns)
        return block, rows, columns


def index_set(matrix: PETSc.Mat, chosen: Mask, *, columns: bool = False) -> PETSc.IS:
    """Of these owned rows, or `columns`."""
    first, _ = matrix.getOwnershipRangeColumn() if columns else matrix.getOwnershipRange()
    numbers = (first + np.flatnonzero(chosen)).astype(PETSc.IntType)
    return PETSc.IS().createGeneral(numbers, comm=matrix.comm)


def submatrix(matrix: PETSc.Mat, rows: Mask, columns: Mask) -> PETSc.Mat:
    """Each rank keeps its own rows and columns, in their order."""
    sets = index_set(matrix, rows), index_set(matrix, columns, columns=True)
    block = matrix.createSubMatrix(*sets)
    for part in sets:
        part.destroy()
    return block


def scale(matrix: PETSc.Mat, rows: Array | float, columns: Array | float) -> None:
    """A <- diag(rows) A diag(columns)."""
    right, left = matrix.createVecs()
    left.array[:], right.array[:] = rows, columns
    matrix.diagonalScale(left, right)
    left.destroy()
    right.destroy()


def diagonal(matrix: PETSc.Mat) -> Array:
    vector = matrix.getDiagonal()
    values = np.array(vector.array_r)
    vector.destroy()
    return values
