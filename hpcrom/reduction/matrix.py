"""The snapshot matrix, its rows spread over all ranks, and coordinates that stand in for it."""

from functools import partial

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from hpcrom.errors import HpcromError
from hpcrom.parallel.groups import Comm, allreduce, on_root
from hpcrom.parallel.slices import even_offsets
from hpcrom.study.domain import Array

_ROUND_OFF = 1e-15
"""Of the entries of a Gram matrix with a unit diagonal."""
_ACCURACY = 1e-13
"""Of the coordinates: a tenth of the least singular value that a POD keeps."""
_MAX_PASSES = 6
"""Each gains seven digits, so two or three do."""
_ROWS_PER_COLUMN = 40
"""In the sample that gives the first rotation."""
_ROWS_AT_ONCE = 512
"""Of a rotation, so that they stay in the cache."""
_COLUMNS_AT_ONCE = 32
"""Of the sparse product, which needs a copy of them."""


class SnapshotMatrix:
    """A matrix of `size` rows, cut at `offsets`, and `count` columns. Methods are collective.

    `coordinates` turns the columns, in place, into a well-conditioned basis of their span.
    """

    def __init__(self, comm: Comm, size: int, count: int) -> None:
        self.comm, self.size, self.count = comm, size, count
        self.offsets = even_offsets(size, comm.size)
        self.rows = slice(*self.offsets[comm.rank : comm.rank + 2].tolist())
        self._values = np.zeros((count, self.rows.stop - self.rows.start))  # A vector to a row.
        self._coordinates, self._rotation = np.eye(count), np.eye(count)

    def set_column(self, index: int, values: Array) -> None:
        """`values` are this rank's `rows` of one snapshot."""
        self._values[index] = values

    def set_rows(self, first: int, values: Array) -> None:
        """`values`, (count, rows), are some of this rank's rows, from row `first` on."""
        start = first - self.rows.start
        self._values[:, start : start + values.shape[1]] = values

    def remove_offset(self, components: int, columns: int) -> Array:
        """Subtracts from each component its value nearest to zero in the first `columns`."""
        firsts = (np.arange(components) - self.rows.start) % components
        parts = [self._values[:, first::components] for first in firsts]
        least = np.array([part[:columns].min(initial=np.inf) for part in parts])
        greatest = np.array([part[:columns].max(initial=-np.inf) for part in parts])
        low, high = allreduce(self.comm, least, MPI.MIN), allreduce(self.comm, greatest, MPI.MAX)
        offset = np.clip(0, low, high)
        for part, value in zip(parts, offset, strict=True):
            if value:
                part -= value
        return np.asarray(offset)

    def coordinates(self, product: PETSc.Mat | None = None) -> Array:
        """(count, count): column s is snapshot s in a basis that is orthonormal in this product.

        This is the method of snapshots, repeated. One Gram matrix resolves singular values down
        to 1e-8 of the largest; rotating by its eigenvectors, rescaling and taking the Gram matrix
        again resolves the rest. In one pass, with the columns X of lengths D and the product M,

            D^-1 X^T M X D^-1 = Z S^2 Z^T,    X <- X D^-1 Z S^-1,    C <- S Z^T D C,

        so that X C stays the snapshot matrix.
        """
        for count in range(_MAX_PASSES):
            # The first rotation only spreads the columns apart, which a sample of the rows does.
            rough = count == 0 and product is not None
            gram = self._sampled_gram() if rough else self._gram(product)
            squares = self._squares() if rough else gram.diagonal()
            if not (np.isfinite(gram).all() and np.isfinite(squares).all()):
                raise HpcromError("the snapshots hold numbers that are not finite")
            lengths = np.sqrt(np.abs(squares))
            inverse = np.divide(1, lengths, out=np.zeros(self.count), where=lengths > 0)
            scaled = gram * inverse * inverse[:, None]
            np.fill_diagonal(scaled, np.where(scaled.diagonal() > 0, scaled.diagonal(), 1))
            values, vectors = on_root(self.comm, partial(_eigenpairs, scaled))
            roots = np.sqrt(np.maximum(values, _ROUND_OFF * values.max()))
            rotated = vectors.T @ (lengths[:, None] * self._coordinates)
            coordinates = roots[:, None] * rotated
            self._rotation = inverse[:, None] * vectors / roots
            errors = np.linalg.norm(rotated, axis=1) * _ROUND_OFF / roots
            if not rough and errors.max() <= _ACCURACY * np.linalg.norm(coordinates):
                break
            for start in range(0, self._values.shape[1], _ROWS_AT_ONCE):
                part = self._values[:, start : start + _ROWS_AT_ONCE]
                part[:] = self._rotation.T @ part
            self._coordinates, self._rotation = coordinates, np.eye(self.count)
        return np.asarray(coordinates)

    def combine(self, coordinates: Array) -> Array:
        """This rank's rows of the vectors that have these latest coordinates: (vectors, rows)."""
        return np.asarray((self._rotation @ coordinates).T @ self._values)

    def destroy(self) -> None:
        del self._values

    def _sampled_gram(self) -> Array:
        """Of evenly spaced rows. What they miss costs another pass, and no accuracy."""
        # This stride meets each of two or three components in turn.
        stride = 1 + 6 * (self.size // (6 * _ROWS_PER_COLUMN * self.count))
        sample = np.ascontiguousarray(self._values[:, -self.rows.start % stride :: stride])
        return np.asarray(stride * allreduce(self.comm, sample @ sample.T))

    def _squares(self) -> Array:
        """Of the columns' whole lengths. One that the sample misses must not drown the others."""
        return np.asarray(allreduce(self.comm, np.array([row @ row for row in self._values])))

    def _gram(self, product: PETSc.Mat | None) -> Array:
        """One triangle, a few columns at a time."""
        values, gram = self._values, np.zeros((self.count, self.count))
        if product is None:
            return np.asarray(allreduce(self.comm, values @ values.T))
        for start in range(0, self.count, _COLUMNS_AT_ONCE):
            part = slice(start, min(start + _COLUMNS_AT_ONCE, self.count))
            block = self._block(values[part])
            result = product.matMult(block)
            gram[: part.stop, part] = values[: part.stop] @ result.getDenseArray(readonly=True)
            block.destroy()
            result.destroy()
        gram = allreduce(self.comm, gram)
        return np.asarray(np.triu(gram) + np.triu(gram, 1).T)

    def _block(self, values: Array) -> PETSc.Mat:
        size = (values.shape[1], self.size), (None, len(values))
        return PETSc.Mat().createDense(size, array=np.ascontiguousarray(values).T, comm=self.comm)


def _eigenpairs(gram: Array) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh(0.5 * (gram + gram.T))
    return values[::-1], vectors[:, ::-1]
