"""The snapshot matrix, its rows spread over all ranks, and coordinates that stand in for it."""

from __future__ import annotations

from functools import partial

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from hpcrom.errors import HpcromError
from hpcrom.parallel.groups import Comm, on_root
from hpcrom.parallel.ordering import even_offsets
from hpcrom.study.domain import Array

_ROUND_OFF = 1e-15
_ACCURACY = 1e-13
_MAX_PASSES = 5


class SnapshotMatrix:
    """A SLEPc BV of `size` rows, cut at `offsets`, and `count` columns. Methods are collective.

    `coordinates` turns the columns, in place, into a well-conditioned basis of their span.
    """

    def __init__(self, comm: Comm, size: int, count: int) -> None:
        self.comm, self.size, self.count = comm, size, count
        self.offsets = even_offsets(size, comm.size)
        self.rows = slice(*self.offsets[comm.rank : comm.rank + 2].tolist())
        self._columns = self._create(count)
        self._factor, self._rotation = np.eye(count), np.eye(count)

    def set_column(self, index: int, values: Array) -> None:
        """`values` are this rank's `rows` of one snapshot."""
        column = self._columns.getColumn(index)
        column.array[:] = values
        self._columns.restoreColumn(index, column)

    def set_rows(self, first: int, values: Array) -> None:
        """`values`, (count, rows), are some of this rank's rows, from row `first` on."""
        start = first - self.rows.start
        for index, part in enumerate(values):
            column = self._columns.getColumn(index)
            column.array[start : start + len(part)] = part
            self._columns.restoreColumn(index, column)

    def coordinates(self, product: PETSc.Mat | None = None) -> Array:
        """(count, count): column s is snapshot s in a basis that is orthonormal in this product.

        This is the method of snapshots, repeated. One Gram matrix resolves singular values down
        to 1e-8 of the largest; rotating by its eigenvectors, rescaling and taking the Gram matrix
        again resolves the rest.
        """
        self._columns.setMatrix(product, False)
        for _ in range(_MAX_PASSES):
            products = self._columns.dot(self._columns)
            gram = np.array(products.getDenseArray())
            products.destroy()
            if not np.isfinite(gram).all():
                raise HpcromError("the snapshots hold numbers that are not finite")
            lengths = np.sqrt(np.abs(gram.diagonal()))
            inverse = np.divide(1, lengths, out=np.zeros(self.count), where=lengths > 0)
            scaled = gram * inverse * inverse[:, None]
            np.fill_diagonal(scaled, 1)
            values, vectors = on_root(self.comm, partial(_eigenpairs, scaled))
            roots = np.sqrt(np.maximum(values, _ROUND_OFF * values.max()))
            turned = vectors.T @ (lengths[:, None] * self._factor)
            coordinates, self._rotation = (
                roots[:, None] * turned,
                inverse[:, None] * vectors / roots,
            )
            doubt = np.linalg.norm(turned, axis=1) * _ROUND_OFF / roots
            if doubt.max() <= _ACCURACY * np.linalg.norm(coordinates):
                break
            rotation = _dense(self._rotation)
            self._columns.multInPlace(rotation, 0, self.count)
            rotation.destroy()
            self._factor, self._rotation = coordinates, np.eye(self.count)
        return np.asarray(coordinates)

    def combine(self, coordinates: Array) -> Array:
        """This rank's rows of the vectors that have these latest coordinates: (vectors, rows)."""
        count = coordinates.shape[1]
        result = np.empty((count, self.rows.stop - self.rows.start))
        if count:
            vectors, weights = self._create(count), _dense(self._rotation @ coordinates)
            vectors.mult(1.0, 0.0, self._columns, weights)
            for i, row in enumerate(result):
                column = vectors.getColumn(i)
                row[:] = column.array_r
                vectors.restoreColumn(i, column)
            vectors.destroy()
            weights.destroy()
        return result

    def destroy(self) -> None:
        self._columns.destroy()

    def _create(self, count: int) -> SLEPc.BV:
        columns = SLEPc.BV().create(self.comm)
        columns.setSizes((self.rows.stop - self.rows.start, self.size), count)
        columns.setType(SLEPc.BV.Type.MAT)
        return columns


def _dense(values: Array) -> PETSc.Mat:
    array = np.asfortranarray(values)
    return PETSc.Mat().createDense(values.shape, array=array, comm=PETSc.COMM_SELF)


def _eigenpairs(gram: Array) -> tuple[Array, Array]:
    matrix, eps = _dense(0.5 * (gram + gram.T)), SLEPc.EPS().create(PETSc.COMM_SELF)
    eps.setOperators(matrix)
    eps.setProblemType(SLEPc.EPS.ProblemType.HEP)
    eps.setType(SLEPc.EPS.Type.LAPACK)
    eps.solve()
    vector = matrix.createVecRight()
    values, vectors = np.empty(len(gram)), np.empty(gram.shape)
    for i in range(len(gram)):
        values[i] = eps.getEigenpair(i, vector).real
        vectors[:, i] = vector.array_r
    for part in (eps, matrix, vector):
        part.destroy()
    return values, vectors
