"""Makes each solve with a matrix profit from those before it.

A block preconditioner leaves some tens of eigenvalues astray, and GMRES would have to find them
anew for each right-hand side. So the directions U of the first solves are kept, with orthonormal
images C = W A U, and each application is corrected in their span (as in de Sturler's GCRO):

    z = P^-1 r,    z <- z + U C^T W (r - A z).
"""

from collections.abc import Callable

import numpy as np

from hpcrom.fom.forms.terms import multiply
from hpcrom.parallel.groups import allreduce
from hpcrom.solvers.linear.blocks import Blocks
from hpcrom.solvers.linear.preconditioners.interface import Preconditioner
from hpcrom.study.domain import Array

_BYTES, _FEWEST, _MOST = 1e9, 48, 400
"""What the kept directions may take on all ranks of a solve, and bounds on their number."""
_NEW = 1e-10
"""Of the Gram matrix of unit images: a smaller eigenvalue brings no direction of its own."""
_AT_ONCE = 32
"""So many directions are orthogonalized together."""


def room(unknowns: int) -> int:
    """How many directions are kept. Each takes two vectors."""
    return int(np.clip(_BYTES / (16 * unknowns), _FEWEST, _MOST))


class Recycling(Preconditioner):
    """The directions are those of A or of its transpose, whichever was solved with last."""

    def __init__(self, inner: Preconditioner) -> None:
        self._inner, self.batch, self.patience = inner, inner.batch, inner.patience
        self.quick_to_prepare = inner.quick_to_prepare
        self._recent: list[Array] = []

    @property
    def name(self) -> str:
        return self._inner.name

    def prepare(self, blocks: Blocks, shift: float, serves: Callable[[int], bool]) -> None:
        self._blocks, self._scales = blocks, blocks.scales()
        self._start(transpose=False)
        self._inner.prepare(blocks, shift, serves)

    def begin(self, transpose: bool) -> None:
        if transpose != self._transpose:
            self._start(transpose)
        while self._recent:
            directions, self._recent = self._recent[:_AT_ONCE], self._recent[_AT_ONCE:]
            self._keep(np.array(directions))

    def apply(self, rights: Array, transpose: bool) -> Array:
        result, count = self._inner.apply(rights, transpose), self._count
        if count:
            misses = self._weights * rights - self._images_of(result)
            result += self._sum(misses @ self._images[:count].T) @ self._directions[:count]
        self._recent += list(result)[: len(self._images) - count - len(self._recent)]
        return result

    def forget(self) -> bool:
        """Its round-off can drown a field whose load is far below those of the earlier solves."""
        count = self._count
        self._start(self._transpose)
        return count > 0

    def strengthen(self) -> bool:
        self._start(self._transpose)
        return self._inner.strengthen()

    def _start(self, transpose: bool) -> None:
        unknowns = self._blocks.unknowns
        self._transpose, self._count, self._recent = transpose, 0, []
        self._weights = self._scales[transpose][unknowns.field] * unknowns.free
        shape = room(self._blocks.matrix.size[0]), len(unknowns.field)
        self._directions, self._images = np.empty(shape), np.empty(shape)

    def _keep(self, directions: Array) -> None:
        """Block Gram-Schmidt on their images, twice."""
        count, images = self._count, self._images_of(directions)
        lengths = np.sqrt(self._sum(np.einsum("kn,kn->k", images, images)))
        usable = np.isfinite(lengths) & (lengths > 0)
        images, directions = (part[usable] / lengths[usable, None] for part in (images, directions))
        for _ in range(2):
            products = self._sum(images @ self._images[:count].T)
            images -= products @ self._images[:count]
            directions -= products @ self._directions[:count]
            values, axes = np.linalg.eigh(self._sum(images @ images.T))
            mixing = axes.T[values > _NEW] / np.sqrt(values[values > _NEW, None])
            images, directions = mixing @ images, mixing @ directions
        self._count += len(images)
        self._images[count : self._count] = images
        self._directions[count : self._count] = directions

    def _images_of(self, directions: Array) -> Array:
        free = directions * self._blocks.unknowns.free
        return self._weights * multiply(self._blocks.matrix, free, transpose=self._transpose)

    def _sum(self, values: Array) -> Array:
        return np.asarray(allreduce(self._blocks.unknowns.comm, values))
