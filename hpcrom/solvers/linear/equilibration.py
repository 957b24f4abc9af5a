"""A scaling of a matrix that takes out the units of its rows and columns."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from hpcrom.parallel.groups import largest
from hpcrom.solvers.linear.blocks import absolute, scale
from hpcrom.study.domain import Array

_MAX_SWEEPS = 200
"""One sweep moves the fields of a saddle point only by the ratio of their sizes."""
_BALANCED = 0.1
"""The relative change at which the sweeps end. It is well below the rounding to powers of two."""


def sinkhorn_knopp(matrix: PETSc.Mat) -> tuple[Array, Array]:
    """Collective. Returns powers of two r and c, (owned,), that balance diag(r) |A| diag(c).

    The sums of its rows and of its columns are made 1 in turn.

    In the limit that matrix is the same for every scaling of A. Balancing the largest entries
    does not give that: it is content with a saddle point whose diagonal is lost in round-off.
    """
    comm = matrix.comm.tompi4py()
    sizes = absolute(matrix)
    rows, columns = matrix.createVecs()
    columns.set(1.0)
    for _ in range(_MAX_SWEEPS):
        before = np.array(columns.array_r)
        sizes.mult(columns, rows)
        _invert(rows)
        sizes.multTranspose(rows, columns)
        _invert(columns)
        if largest(comm, columns.array_r / before - 1) < _BALANCED:
            break
    left, right = (np.exp2(np.round(np.log2(part.array_r))) for part in (rows, columns))
    for part in (sizes, rows, columns):
        part.destroy()
    return left, right


def _invert(sums: PETSc.Vec) -> None:
    """Replaces each sum by its reciprocal, or by 1 if its row or column is empty."""
    values = sums.array
    values[:] = 1 / np.where(values > np.finfo(float).tiny, values, 1.0)


@contextmanager
def scaled(matrix: PETSc.Mat, rows: Array, columns: Array) -> Iterator[None]:
    """Collective. Within the block, A is diag(r) A diag(c). Powers of two restore it exactly."""
    scale(matrix, rows, columns)
    try:
        yield
    finally:
        scale(matrix, 1 / rows, 1 / columns)
