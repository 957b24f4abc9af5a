"""A scaling of a matrix that takes out the units of its rows and columns."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from hpcrom.fom.forms.terms import multiply
from hpcrom.parallel.groups import Comm, largest
from hpcrom.solvers.linear.blocks import absolute, scale
from hpcrom.solvers.linear.interface import LinearMap
from hpcrom.study.domain import Array, Indices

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
    sizes = absolute(matrix)
    scales = _sweeps(
        matrix.comm.tompi4py(),
        partial(multiply, sizes),
        partial(multiply, sizes, transpose=True),
        matrix.local_size[0],
    )
    sizes.destroy()
    return scales


def sinkhorn_knopp_of_entries(
    rows: Indices, columns: Indices, sizes: Array, count: int
) -> tuple[Array, Array]:
    """The same on one rank, from the places and the `sizes` of the entries of `count` rows."""
    return _sweeps(
        MPI.COMM_SELF,
        lambda scales: np.bincount(rows, sizes * scales[columns], count),
        lambda scales: np.bincount(columns, sizes * scales[rows], count),
        count,
    )


def _sweeps(
    comm: Comm, row_sums: LinearMap, column_sums: LinearMap, owned: int
) -> tuple[Array, Array]:
    """Returns r and c, from the maps c -> |A| c and r -> |A|^T r."""
    columns: Array = np.ones(owned)
    for _ in range(_MAX_SWEEPS):
        before = columns
        rows = _inverted(row_sums(columns))
        columns = _inverted(column_sums(rows))
        if largest(comm, columns / before - 1) < _BALANCED:
            break
    return np.exp2(np.round(np.log2(rows))), np.exp2(np.round(np.log2(columns)))


def _inverted(sums: Array) -> Array:
    """Returns the reciprocal of each sum, or 1 if its row or column is empty."""
    return 1 / np.where(sums > np.finfo(float).tiny, sums, 1.0)


@contextmanager
def scaled(matrix: PETSc.Mat, rows: Array, columns: Array) -> Iterator[None]:
    """Collective. Within the block, A is diag(r) A diag(c). Powers of two restore it exactly."""
    scale(matrix, rows, columns)
    try:
        yield
    finally:
        scale(matrix, 1 / rows, 1 / columns)
