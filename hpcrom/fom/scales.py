"""How large each field is, so that nothing depends on its units or its offset.

A field is measured by its variation |u - mean(u)|, and no more finely than its round-off.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from hpcrom.fom.space import Space
from hpcrom.fom.terms import multiply
from hpcrom.parallel.groups import total
from hpcrom.parallel.ordering import random_signs, scrambled
from hpcrom.study.domain import Array, Mask

SKETCH_BUCKETS, SKETCH_MEANS = 48, 3
RESOLUTION = 1e7
"""No scale is below this multiple of the field's round-off, which then passes for convergence."""
MOVING = 1e4
"""A field that varies by less than this multiple of its round-off is still."""
ATTAINABLE = 30.0
"""Newton's steps fall below this multiple of the estimated round-off, which scatters by some 5."""


class FieldNorms:
    """Norms of the single fields, by the lumped mass. Methods are collective.

    Arrays with a value for each field are in the order of `space.fields`.

    Attributes:
        weights: the lumped mass of each owned value.
        field: the number of the field of each owned value.
        counted: for each field, whether it counts in a `Metric`.
    """

    def __init__(self, space: Space, mass: PETSc.Mat, counted: Mask) -> None:
        self.space, self.comm, self.counted = space, space.comm, counted
        self.field = np.zeros(space.owned, dtype=np.intp)
        self._slot = np.zeros(space.owned, dtype=np.intp)
        for number, field in enumerate(space.fields.values()):
            self.field[space.mask(field.name)] = number
            for component in range(field.components):
                self._slot[space.component(field, component)] = SKETCH_MEANS * number + component
        diagonal = mass.getDiagonal()
        volumes = self.sums(multiply(mass, np.ones(space.owned)))
        self.weights = diagonal.array_r * (volumes / self.sums(diagonal.array_r))[self.field]
        diagonal.destroy()
        self._volumes = self._slot_sums(self.weights)

    def __call__(self, state: Array) -> Array:
        """The L2 norm of each field, to some 30%."""
        return np.sqrt(self.sums(self.weights * state**2))

    def sums(self, values: Array) -> Array:
        return np.asarray(
            total(self.comm, 1.0 * np.bincount(self.field, values, len(self.counted)))
        )

    def variation(self, state: Array) -> Array:
        """|u - mean(u)| for each field; a vector has a mean for each component."""
        return self(state - self._means(state)[self._slot])

    def bounds(self, state: Array, where: Mask | None = None) -> Array:
        """(2, components): the least and the greatest value, or +-inf where there is none."""
        chosen = slice(None) if where is None else where
        negated = np.full((2, len(self._volumes)), -np.inf)
        np.maximum.at(negated[0], self._slot[chosen], -state[chosen])
        np.maximum.at(negated[1], self._slot[chosen], state[chosen])
        return np.asarray(total(self.comm, negated, MPI.MAX) * [[-1], [1]])

    def offset(self, bounds: Array) -> Array:
        """The uniform state within these `bounds` that is nearest to zero."""
        low, high = bounds
        return np.asarray(np.where(low <= high, np.clip(0, low, high), 0.0)[self._slot])

    def uniform(self, values: Sequence[Array]) -> Array:
        """The state in which the components of each field have these values."""
        slots = [np.pad(part, (0, SKETCH_MEANS - len(part))) for part in values]
        return np.asarray(np.concatenate(slots)[self._slot])

    def sketch(self, state: Array) -> list[float]:
        """A few numbers for each field, which keep its distances to some 10%, on any partition.

        They are SKETCH_BUCKETS random sums of u - mean(u), then SKETCH_MEANS for the mean.
        """
        fields, (buckets, signs) = len(self.counted), self._sketching
        means = self._means(state)
        sums = np.bincount(buckets, signs * (state - means[self._slot]), fields * SKETCH_BUCKETS)
        parts = total(self.comm, 1.0 * sums), means * np.sqrt(self._volumes)
        rows = np.hstack([part.reshape(fields, -1) for part in parts])
        return list(np.where(self.counted[:, None], rows, 0.0).ravel())

    @cached_property
    def _sketching(self) -> tuple[np.ndarray, Array]:
        positions = self.space.ordering.owned
        buckets = (scrambled(positions, 1000) % np.uint64(SKETCH_BUCKETS)).astype(np.intp)
        signs = random_signs(positions, 1001) * np.sqrt(self.weights)
        return SKETCH_BUCKETS * self.field + buckets, signs

    def _means(self, state: Array) -> Array:
        return self._slot_sums(self.weights * state) / np.where(self._volumes, self._volumes, 1)

    def _slot_sums(self, values: Array) -> Array:
        sums = np.bincount(self._slot, values, SKETCH_MEANS * len(self.counted))
        return np.asarray(total(self.comm, 1.0 * sums))


class Metric:
    """The product sum_f (a_f, b_f) / scale_f^2. A field of scale 0 does not count. Collective."""

    def __init__(self, norms: FieldNorms, scales: Array) -> None:
        self.comm, self.scales = norms.comm, scales * norms.counted
        self.weights = norms.weights * reciprocal(self.scales)[norms.field] ** 2

    def dot(self, a: Array, b: Array) -> float:
        return float(total(self.comm, (a * self.weights) @ b))

    def norm(self, state: Array) -> float:
        return self.dot(state, state) ** 0.5


def beyond(noise: Array, sizes: Array) -> Array:
    """The sizes of the fields, with 0 for those that this round-off can explain."""
    return np.where(sizes > MOVING * noise, sizes, 0.0)


def reciprocal(scales: Array) -> Array:
    """1 / scales, and 0 for 0."""
    return np.divide(1, scales, out=np.zeros(np.shape(scales)), where=scales > 0)
