"""The unknowns of a nonlinear system: their fields, their norms, and sketches of a state."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property

import numpy as np

from hpcrom.parallel.groups import Comm, allreduce
from hpcrom.parallel.noise import random_signs, random_sizes, scrambled
from hpcrom.parallel.offsets import nearest_to_zero
from hpcrom.study.domain import Array, Indices, Mask

SKETCH_BUCKETS = 48
"""k random sums keep a length to 1 / sqrt(2 k), here 10%."""
MAX_COMPONENTS = 3


@dataclass
class Unknowns:
    """Each attribute but the last two has an entry for each value on this rank. All is collective.

    The norms of an iterate that ran away are not finite, with no warning: that is a failed step.

    Attributes:
        positions: in an order that does not depend on the partition.
        field, component: the numbers of its field, and of its component in that.
        weights: the lumped mass, which defines all norms.
        free: whether it is unknown, and not prescribed.
        dynamic: whether its field has a time derivative.
        counted: for each field, whether it counts in a length. A multiplier does not,
            unless the mesh moves.
        enforcing: for each field, whether it is a multiplier. By default, those not `counted` are.
    """

    comm: Comm
    _: KW_ONLY
    positions: Indices
    field: Indices
    component: Indices
    weights: Array
    free: Mask
    dynamic: Mask
    counted: Mask
    enforcing: Mask | None = None

    def __post_init__(self) -> None:
        self.carried: Mask = self.counted[self.field]
        """The values of the counted fields, which a reduced basis must carry."""
        self.multipliers: Mask = ~self.counted if self.enforcing is None else self.enforcing
        self.dynamic_weights: Array = self.weights * self.dynamic
        # A slot is one component of one field.
        self._slot = MAX_COMPONENTS * self.field + self.component
        self._volumes = self._slot_sums(self.weights)

    @np.errstate(over="ignore", invalid="ignore")
    def dot(self, a: Array, b: Array) -> float:
        """Returns about the L2 product of the dynamic fields, in the user's units."""
        return float(allreduce(self.comm, (a * self.dynamic_weights) @ b))

    def norm(self, state: Array) -> float:
        return self.dot(state, state) ** 0.5

    @np.errstate(over="ignore")
    def norms(self, state: Array) -> Array:
        """Returns the L2 norm of each field, to some 30%."""
        return np.sqrt(self.sums(self.weights * state**2))

    def sums(self, values: Array) -> Array:
        """Returns the sum of these values, (owned,), over each field."""
        sums = np.bincount(self.field, values, len(self.counted))
        return np.asarray(allreduce(self.comm, sums.astype(float)))

    @np.errstate(over="ignore", invalid="ignore")
    def variation(self, state: Array) -> Array:
        """Returns |u - mean(u)| for each field. A vector has a mean for each component."""
        return self.norms(state - self._means(state)[self._slot])

    def offset(self, state: Array) -> Array:
        """Returns the uniform state nearest to zero within the range of each component's values."""
        return nearest_to_zero(self.comm, state, self._slot, len(self._volumes))[self._slot]

    def uniform(self, values: Sequence[Array]) -> Array:
        """Returns the state in which the components of each field have these values."""
        slots = [np.pad(part, (0, MAX_COMPONENTS - len(part))) for part in values]
        return np.asarray(np.concatenate(slots)[self._slot])

    def signs(self, seed: int) -> Array:
        """Returns a random sign for each value, the same on any partition."""
        return random_signs(self.positions, seed)

    def generic(self, seed: int) -> Array:
        """Returns those signs with sizes near 1, so that they are orthogonal to no mode.

        On an even mesh, the signs alone often cancel exactly in the product with a uniform mode.
        """
        return self.signs(seed) * random_sizes(self.positions, seed)

    def random(self, seed: int) -> Array:
        """Returns random dynamic fields, whose Euclidean product with any u is about |u|."""
        return self.generic(seed) * np.sqrt(self.dynamic_weights)

    def sketch(self, state: Array) -> list[float]:
        """Returns a count sketch: a few numbers that keep each field's distances, on any partition.

        They are SKETCH_BUCKETS random sums of u - mean(u), then MAX_COMPONENTS for the mean.
        """
        fields = len(self.counted)
        buckets, signs = self._sketching
        means = self._means(state)
        sums = np.bincount(buckets, signs * (state - means[self._slot]), fields * SKETCH_BUCKETS)
        of_variation = allreduce(self.comm, sums.astype(float)).reshape(fields, -1)
        of_mean = (means * np.sqrt(self._volumes)).reshape(fields, -1)
        rows = np.hstack([of_variation, of_mean])
        return list(np.where(self.counted[:, None], rows, 0.0).ravel().tolist())

    @cached_property
    def _sketching(self) -> tuple[np.ndarray, Array]:
        """For each value, the number of its sum in a sketch, and its signed weight in that."""
        buckets = (scrambled(self.positions, 1000) % np.uint64(SKETCH_BUCKETS)).astype(np.intp)
        return SKETCH_BUCKETS * self.field + buckets, self.signs(1001) * np.sqrt(self.weights)

    def _means(self, state: Array) -> Array:
        """Returns the mean of each slot, or 0 for one that has no values."""
        return self._slot_sums(self.weights * state) / np.where(self._volumes, self._volumes, 1)

    def _slot_sums(self, values: Array) -> Array:
        sums = np.bincount(self._slot, values, MAX_COMPONENTS * len(self.counted))
        return np.asarray(allreduce(self.comm, sums.astype(float)))
