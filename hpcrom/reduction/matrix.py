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
"""That of the entries of a Gram matrix with a unit diagonal."""
_ACCURACY = 1e-13
"""The relative accuracy of the coordinates: a tenth of the least value that a POD keeps."""
_MAX_PASSES = 6
"""Each pass gains seven digits, so two or three do."""
_ROWS_PER_COLUMN = 40
"""The sample of rows that gives the first rotation has about so many for each column."""
_ROWS_AT_ONCE = 512
"""So many rows are rotated together, so that they stay in the cache."""
_COLUMNS_AT_ONCE = 32
"""So many columns enter a sparse product together, which needs a copy of them."""


class SnapshotMatrix:
    """A matrix of `size` rows, cut at `offsets`, and `count` columns. Methods are collective.

    `coordinates` turns the columns, in place, into a well-conditioned basis of their span.
    """

    def __init__(self, comm: Comm, size: int, count: int) -> None:
        self.comm = comm
        self.size = size
        self.count = count
        self.offsets = even_offsets(size, comm.size)
        self.rows = slice(*self.offsets[comm.rank : comm.rank + 2].tolist())
        self._values = np.zeros((count, self.rows.stop - self.rows.start))  # A vector to a row.
        # The snapshots are X C, for the present columns X and these coordinates C.
        self._coordinates = np.eye(count)
        # X times this is the basis of the latest result of `coordinates`.
        self._rotation = np.eye(count)

    def set_column(self, index: int, values: Array) -> None:
        """Sets this rank's `rows` of one snapshot."""
        self._values[index] = values

    def set_rows(self, first: int, values: Array) -> None:
        """Sets some of this rank's rows, from row `first` on, to `values`, (count, rows)."""
        start = first - self.rows.start
        self._values[:, start : start + values.shape[1]] = values

    def remove_offset(self, components: int, columns: int) -> Array:
        """Subtracts and returns each component's value nearest to zero in the first `columns`.

        The components of a vector field alternate from row to row.
        """
        firsts = (np.arange(components) - self.rows.start) % components
        parts = [self._values[:, first::components] for first in firsts]
        least = np.array([part[:columns].min(initial=np.inf) for part in parts])
        greatest = np.array([part[:columns].max(initial=-np.inf) for part in parts])
        low = allreduce(self.comm, least, MPI.MIN)
        high = allreduce(self.comm, greatest, MPI.MAX)
        offset = np.clip(0, low, high)
        for part, value in zip(parts, offset, strict=True):
            if value:
                part -= value
        return np.asarray(offset)

    def coordinates(self, product: PETSc.Mat | None = None) -> Array:
        """Returns (count, count): each snapshot in a basis that is orthonormal in this product.

        This is the method of snapshots, repeated. One Gram matrix resolves singular values down
        to 1e-8 of the largest; rotating by its eigenvectors, rescaling and taking the Gram matrix
        again resolves the rest. In one pass, with the columns X of lengths D and the product M,

            D^-1 X^T M X D^-1 = Z S^2 Z^T,    X <- X D^-1 Z S^-1,    C <- S Z^T D C,

        so that X C stays the snapshot matrix.
        """
        for number in range(_MAX_PASSES):
            # The first rotation only spreads the columns apart, which a sample of the rows does.
            rough = number == 0 and product is not None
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
            # What the round-off of the Gram matrix causes in each row of the coordinates.
            errors = np.linalg.norm(rotated, axis=1) * _ROUND_OFF / roots
            if not rough and errors.max() <= _ACCURACY * np.linalg.norm(coordinates):
                break
            self._rotate()
            self._coordinates = coordinates
            self._rotation = np.eye(self.count)
        return np.asarray(coordinates)

    def combine(self, coordinates: Array) -> Array:
        """Returns this rank's part, (vectors, rows), of the vectors with these coordinates.

        They are columns, in the basis of the latest call of `coordinates`.
        """
        return np.asarray((self._rotation @ coordinates).T @ self._values)

    def destroy(self) -> None:
        del self._values

    def _rotate(self) -> None:
        """Multiplies X by the rotation, in place."""
        for start in range(0, self._values.shape[1], _ROWS_AT_ONCE):
            part = self._values[:, start : start + _ROWS_AT_ONCE]
            part[:] = self._rotation.T @ part

    def _sampled_gram(self) -> Array:
        """Estimates X^T X from evenly spaced rows. What they miss only costs another pass."""
        # This stride meets each of two or three components in turn.
        stride = 1 + 6 * (self.size // (6 * _ROWS_PER_COLUMN * self.count))
        sample = np.ascontiguousarray(self._values[:, -self.rows.start % stride :: stride])
        return np.asarray(stride * allreduce(self.comm, sample @ sample.T))

    def _squares(self) -> Array:
        """Returns the columns' squared lengths, lest one that the sample misses drown the rest."""
        return np.asarray(allreduce(self.comm, np.array([row @ row for row in self._values])))

    def _gram(self, product: PETSc.Mat | None) -> Array:
        """Returns X^T M X. With a `product` M it computes one triangle, a few columns at a time."""
        values = self._values
        if product is None:
            return np.asarray(allreduce(self.comm, values @ values.T))
        gram = np.zeros((self.count, self.count))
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
        """Returns a dense PETSc matrix whose columns are these rows."""
        size = (values.shape[1], self.size), (None, len(values))
        return PETSc.Mat().createDense(size, array=np.ascontiguousarray(values).T, comm=self.comm)


def _eigenpairs(gram: Array) -> tuple[Array, Array]:
    """Returns the eigenvalues of the symmetric part, the largest first, and the vectors."""
    values, vectors = np.linalg.eigh(0.5 * (gram + gram.T))
    return values[::-1], vectors[:, ::-1]
