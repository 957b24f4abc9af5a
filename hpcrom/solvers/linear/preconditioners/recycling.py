"""Makes each solve with a matrix profit from those before it.

A block preconditioner leaves some tens of eigenvalues astray, and GMRES would have to find them
anew for each right-hand side. So the directions U of the first solves are kept, with orthonormal
images C = W A U, and each application is corrected in their span (as in de Sturler's GCRO):

    z = P^-1 r,    z <- z + U C^T W (r - A z).

The diagonal W takes the units out of the equations. All methods are collective.
"""

from collections.abc import Callable

import numpy as np

from hpcrom.fom.forms.terms import multiply
from hpcrom.parallel.groups import allreduce
from hpcrom.solvers.linear.blocks import Blocks
from hpcrom.solvers.linear.preconditioners.interface import Preconditioner
from hpcrom.study.domain import Array

_BYTES = 1e9
"""What the kept directions may take, over all ranks of a solve."""
_FEWEST_DIRECTIONS = 48
_MOST_DIRECTIONS = 400
_NEW = 1e-10
"""An eigenvalue of the Gram matrix of unit images brings a new direction only above this."""
_AT_ONCE = 32
"""So many directions are orthogonalized together."""


def directions_kept(unknowns: int) -> int:
    """Returns how many directions are kept for a problem of this size. Each takes two vectors."""
    return int(np.clip(_BYTES / (16 * unknowns), _FEWEST_DIRECTIONS, _MOST_DIRECTIONS))


class Recycling(Preconditioner):
    """Corrects an `inner` preconditioner in the span of its own earlier results.

    The directions are those of A or of its transpose, whichever was solved with last.
    """

    def __init__(self, inner: Preconditioner) -> None:
        self._inner = inner
        self.batch = inner.batch
        self.patience = inner.patience
        self.quick_to_prepare = inner.quick_to_prepare
        # The directions of the present Krylov space. They are kept when the next one begins.
        self._recent: list[Array] = []

    @property
    def name(self) -> str:
        return self._inner.name

    def prepare(self, blocks: Blocks, shift: float, serves: Callable[[int], bool]) -> None:
        self._blocks = blocks
        self._row_scales, self._column_scales = blocks.scales()
        self._start(transpose=False)
        self._inner.prepare(blocks, shift, serves)

    def begin(self, transpose: bool) -> None:
        if transpose != self._transpose:
            self._start(transpose)
        while self._recent:
            self._keep(np.array(self._recent[:_AT_ONCE]))
            del self._recent[:_AT_ONCE]

    def apply(self, rights: Array, transpose: bool) -> Array:
        """Returns the corrected z for each row r, and notes it as a direction to keep."""
        result = self._inner.apply(rights, transpose)
        count = self._count
        if count:
            residuals = self._weights * rights - self._images_of(result)
            result += self._sum(residuals @ self._images[:count].T) @ self._directions[:count]
        room = len(self._images) - count - len(self._recent)
        self._recent += list(result[:room])
        return result

    def forget(self) -> bool:
        """The directions' round-off can drown a field whose load is far below the earlier ones."""
        count = self._count
        self._start(self._transpose)
        return count > 0

    def strengthen(self) -> bool:
        self._start(self._transpose)
        return self._inner.strengthen()

    def _start(self, transpose: bool) -> None:
        """Drops all directions, and makes room for those of A or of its transpose."""
        unknowns = self._blocks.unknowns
        self._transpose = transpose
        self._count = 0
        self._recent = []
        scales = self._column_scales if transpose else self._row_scales
        self._weights = scales[unknowns.field] * unknowns.free
        shape = directions_kept(self._blocks.matrix.size[0]), len(unknowns.field)
        self._directions = np.empty(shape)  # U, as rows.
        self._images = np.empty(shape)  # C.

    def _keep(self, directions: Array) -> None:
        """Adds these rows to U, after two passes of block Gram-Schmidt on their images."""
        count = self._count
        images = self._images_of(directions)
        lengths = np.sqrt(self._sum(np.einsum("kn,kn->k", images, images)))
        usable = np.isfinite(lengths) & (lengths > 0)
        images = images[usable] / lengths[usable, None]
        directions = directions[usable] / lengths[usable, None]
        for _ in range(2):
            products = self._sum(images @ self._images[:count].T)
            images -= products @ self._images[:count]
            directions -= products @ self._directions[:count]
            values, axes = np.linalg.eigh(self._sum(images @ images.T))
            mixing = axes.T[values > _NEW] / np.sqrt(values[values > _NEW, None])
            images = mixing @ images
            directions = mixing @ directions
        self._count += len(images)
        self._images[count : self._count] = images
        self._directions[count : self._count] = directions

    def _images_of(self, directions: Array) -> Array:
        """Returns W A z for each row z."""
        free = directions * self._blocks.unknowns.free
        return self._weights * multiply(self._blocks.matrix, free, transpose=self._transpose)

    def _sum(self, values: Array) -> Array:
        return np.asarray(allreduce(self._blocks.unknowns.comm, values))
