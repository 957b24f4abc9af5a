"""Dense linear algebra on the small matrices with which a Jacobian's null vectors are sought.

A subspace is given by a matrix whose rows span it.
"""

import numpy as np

from hpcrom.parallel.groups import Comm
from hpcrom.study.domain import Array

_LEAST_PIVOT = 0.05
"""A column gets no pivot if its entries are below this share of the largest entry left. They may
be mere errors of the mesh."""
_ROUND_OFF = 1e-8
"""A smaller entry of an echelon form, whose pivots are 1, is set to zero."""


def null_space(matrix: Array, tolerance: float) -> Array:
    """The right singular vectors whose singular values are below the tolerance, as rows."""
    columns = matrix.shape[1]
    # With rows of zeros, a wide matrix too has a singular value for each column.
    padded = np.vstack([matrix, np.zeros((columns, columns))])
    _, values, vectors = np.linalg.svd(padded, full_matrices=False)
    return np.asarray(vectors[values < tolerance])


def echelon_form(rows: Array) -> Array:
    """The reduced row echelon form of independent rows, by Gauss-Jordan elimination.

    It spans the same subspace, and does not depend on the basis in which that was given.

    A column whose remaining entries are all below 5% of the largest one left is passed over for
    that pivot. So a row may have small entries to the left of its pivot.
    """
    rows = rows.copy()
    for k in range(len(rows)):
        sizes = np.abs(rows[k:]).max(axis=0)
        column = int(np.argmax(sizes > _LEAST_PIVOT * sizes.max()))
        pivot = k + int(np.abs(rows[k:, column]).argmax())
        rows[[k, pivot]] = rows[[pivot, k]]
        rows[k] /= rows[k, column]
        multiples = rows[:, column].copy()
        multiples[k] = 0
        rows -= np.outer(multiples, rows[k])
    return np.where(np.abs(rows) > _ROUND_OFF, rows, 0.0)


def condensed(comm: Comm, rows: Array) -> Array:
    """Collective. A small matrix with the singular values and right vectors of all ranks' rows.

    It is the stack of each rank's triangular QR factor, and is the same on all ranks. It holds NaN
    if any entry of the rows is not finite.
    """
    if np.isfinite(rows).all():
        triangle = np.linalg.qr(rows, mode="r")
    else:
        triangle = np.full((1, rows.shape[1]), np.nan)
    return np.vstack(comm.allgather(triangle))
