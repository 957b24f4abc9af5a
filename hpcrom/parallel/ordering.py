"""An order of the unknowns that does not depend on the partition, and moves to and from it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcrom.parallel.groups import Comm
from hpcrom.study.domain import Array, Indices


@dataclass(frozen=True)
class Ordering:
    """`positions` gives the stored position of each unknown, rank after rank."""

    comm: Comm
    positions: Indices
    offsets: Indices

    @cached_property
    def owned(self) -> Indices:
        return self.positions[self.offsets[self.comm.rank] : self.offsets[self.comm.rank + 1]]

    def gather(self, vector: Array) -> Array:
        """Collective. The whole vector in stored order on rank 0; empty elsewhere."""
        joined = np.empty(len(self.positions) if self.comm.rank == 0 else 0)
        self.comm.Gatherv(np.ascontiguousarray(vector), [joined, np.diff(self.offsets)])
        whole = np.empty_like(joined)
        if self.comm.rank == 0:
            whole[self.positions] = joined
        return whole

    def scatter(self, whole: Array | None) -> Array:
        """Collective. Each rank's part of a vector that rank 0 holds in stored order."""
        mine = np.empty(len(self.owned))
        source = None if whole is None else [whole[self.positions], np.diff(self.offsets)]
        self.comm.Scatterv(source, mine)
        return mine


def even_offsets(size: int, parts: int) -> Indices:
    """Where each of `parts` nearly equal slices starts, and where the last ends."""
    return np.arange(parts + 1) * size // parts


def exchange(comm: Comm, parts: list[np.ndarray]) -> list[np.ndarray]:
    """Collective. Send `parts[r]` to rank r; returns what each rank sent here, flattened."""
    if comm.size == 1:
        return [parts[0].ravel()]
    sent = np.array([part.size for part in parts])
    counts = np.empty_like(sent)
    comm.Alltoall(sent, counts)
    received = np.empty(counts.sum(), parts[0].dtype)
    comm.Alltoallv([np.concatenate([part.ravel() for part in parts]), sent], [received, counts])
    return np.split(received, counts.cumsum()[:-1])


def scrambled(positions: Indices, seed: int) -> np.ndarray:
    """64 random bits for each position, the same on any partition (SplitMix64)."""
    bits = (positions.astype(np.uint64) + np.uint64((seed + 1) << 40)) * np.uint64(
        0x9E3779B97F4A7C15
    )
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits ^ (bits >> np.uint64(31))


def random_signs(positions: Indices, seed: int) -> Array:
    return 1.0 - 2.0 * (scrambled(positions, seed) >> np.uint64(63))
