"""A complex matrix A + i omega M in real numbers, for which PETSc is built.

Each entry a + ib becomes the block [[a, -b], [b, a]], so a vector has its real and imaginary parts
in turn. The pattern is that of A and M whatever their values, so that one analysis serves for all
their factorizations. Both functions are collective.
"""

import numpy as np
from petsc4py import PETSc

from hpcrom.study.domain import Indices


def empty_real_form(real: PETSc.Mat, mass: PETSc.Mat) -> PETSc.Mat:
    """Returns a matrix with room for the real form of these two."""
    (owned, size), _ = real.getSizes()
    counts = (_row_sizes(real) + _row_sizes(mass)).repeat(2, axis=1).astype(PETSc.IntType)
    sizes = 2 * owned, 2 * size
    # PETSc would take an empty array, as of a rank with no rows, for a wrong length.
    room = tuple(counts) if owned else (0, 0)
    matrix = PETSc.Mat().createAIJ((sizes, sizes), nnz=room, comm=real.comm)
    # The mass matrix of another shape may have further entries.
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    return matrix


def fill_real_form(matrix: PETSc.Mat, real: PETSc.Mat, mass: PETSc.Mat, frequency: float) -> None:
    """Gives the matrix the values of real + i frequency mass."""
    rows = np.arange(*real.getOwnershipRange(), dtype=PETSc.IntType)
    if matrix.assembled:
        matrix.zeroEntries()
    # For each part, its factor in each place (row, column) of a block.
    parts = [(mass, {(0, 1): -frequency, (1, 0): frequency}), (real, {(0, 0): 1.0, (1, 1): 1.0})]
    for part, factors in parts:
        starts, columns, values = part.getValuesCSR()
        for (i, j), factor in factors.items():
            matrix.setValuesIJV(starts, 2 * columns + j, factor * values, rowmap=2 * rows + i)
    matrix.assemble()


def _row_sizes(matrix: PETSc.Mat) -> Indices:
    """The numbers of entries of each owned row in owned columns and in the others, (2, owned)."""
    starts, columns, _ = matrix.getValuesCSR()
    first, last = matrix.getOwnershipRangeColumn()
    owned_so_far = np.append(0, np.cumsum((first <= columns) & (columns < last), dtype=np.int32))
    inside = np.diff(owned_so_far[starts])
    return np.array([inside, np.diff(starts) - inside])
