"""Communicator groups, and small collectives that carry errors along."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar, cast

from mpi4py import MPI

import numpy as np

from hpcrom.errors import HpcromError, InputError
from hpcrom.parallel.failure import all_arrive

T = TypeVar("T")
Item = TypeVar("Item")
Comm = MPI.Intracomm

_FIRST_PAUSE = 1e-5
_LONGEST_PAUSE = 2e-3
_PAUSE_GROWTH = 1.3
"""A rank that waits at a barrier sleeps between polls, for these seconds."""


@dataclass(frozen=True)
class Groups:
    """`world` cut into `count` groups. This rank is in group `index`, whose ranks are `comm`."""

    world: Comm
    comm: Comm
    index: int
    count: int

    @classmethod
    def split(cls, world: Comm, ranks_per_solve: int) -> Groups:
        """Put neighbouring ranks in a group, so that it stays on one node if it can. Collective."""
        if ranks_per_solve < 1 or world.size % ranks_per_solve:
            raise InputError(
                f"--ranks-per-solve {ranks_per_solve} must divide the number of ranks, {world.size}"
            )
        index = world.rank // ranks_per_solve
        return cls(world, Comm(world.Split(index)), index, world.size // ranks_per_solve)

    def each(self, work: Callable[[], T]) -> T:
        """Do what `everywhere` does, for work that is collective on each group. Collective."""
        private = self.comm.Dup()
        result = None
        failure = None
        try:
            result = work()
        except HpcromError as error:
            if not all_arrive(private):
                raise  # The rest of the group is stuck in the work: only an abort ends that.
            failure = error
        private.Free()
        _raise_first(self.world, failure)
        return cast(T, result)

    def on_first(self, work: Callable[[], T]) -> T | None:
        """Do what `each` does, on the first group alone. The others get None. Collective."""
        return self.each(work if self.index == 0 else lambda: None)

    def across(self) -> Comm:
        """Return a new communicator of the ranks with this one's place in a group. Collective."""
        return Comm(self.world.Split(self.comm.rank))

    def share(self, items: Sequence[Item], work: Callable[[Item], T]) -> list[T]:
        """Deal the items out to the groups, and give each rank all results in order. Collective."""
        mine = [work(item) for item in items[self.index :: self.count]]
        barrier(self.world)
        by_rank = self.world.allgather(mine if self.comm.rank == 0 else None)
        return _interleaved(by_rank[:: self.comm.size])


def share(comm: Comm, items: Sequence[Item], work: Callable[[Item], T]) -> list[T]:
    """Deal the items out to the ranks, and give each rank all results in order. Collective."""
    mine = everywhere(comm, lambda: [work(item) for item in items[comm.rank :: comm.size]])
    return _interleaved(comm.allgather(mine))


def _interleaved(parts: list[list[T]]) -> list[T]:
    """Return the list of which the k-th of n parts is the slice [k::n]."""
    count = len(parts)
    return [parts[i % count][i // count] for i in range(sum(map(len, parts)))]


def largest(comm: Comm, values: np.ndarray) -> float:
    """Return the largest magnitude on any rank, or infinity if there is a NaN. Collective."""
    local = float(np.abs(values).max(initial=0.0))
    return float(allreduce(comm, np.inf if np.isnan(local) else local, MPI.MAX))


def barrier(comm: Comm) -> None:
    """Wait for all ranks, asleep, since a spinning rank takes the core of one that works."""
    if comm.size == 1:
        return
    request = comm.Ibarrier()
    pause = _FIRST_PAUSE
    while not request.Test():
        time.sleep(pause)
        pause = min(_PAUSE_GROWTH * pause, _LONGEST_PAUSE)


def on_root(comm: Comm, work: Callable[[], T]) -> T:
    """Do the work on rank 0. Every rank gets its result, or raises its error. Collective."""
    return cast(T, from_root(comm, kept_on_root(comm, work)))


def kept_on_root(comm: Comm, work: Callable[[], T]) -> T | None:
    """Do what `on_root` does, but keep the result there. The others get None. Collective."""
    return everywhere(comm, work if comm.rank == 0 else lambda: None)


def everywhere(comm: Comm, work: Callable[[], T]) -> T:
    """Do each rank's own work. If any raises an HpcromError, all raise the first. Collective."""
    result: Any = None
    failure = None
    try:
        result = work()
    except HpcromError as error:
        failure = error
    _raise_first(comm, failure)
    return result


def _raise_first(comm: Comm, failure: HpcromError | None) -> None:
    """Raise on all ranks the failure of the lowest rank that has one. Collective."""
    barrier(comm)
    first = int(allreduce(comm, comm.size if failure is None else comm.rank, MPI.MIN))
    if first < comm.size:
        raise comm.bcast(failure, first)


def from_root(comm: Comm, value: T) -> T:
    """Return the value that rank 0 has. Collective."""
    return value if comm.size == 1 else cast(T, comm.bcast(value))


def allreduce(comm: Comm, values: Any, op: MPI.Op = MPI.SUM) -> Any:
    """Return the sum, or another `op`, of a number or an array over the ranks. Collective."""
    if comm.size == 1:
        return values
    result = np.array(values, order="C")
    comm.Allreduce(MPI.IN_PLACE, result, op)
    return result[()]
