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


@dataclass(frozen=True)
class Groups:
    """`world` cut into `count` groups. This rank is in group `index`, whose ranks are `comm`."""

    world: Comm
    comm: Comm
    index: int
    count: int

    @classmethod
    def split(cls, world: Comm, ranks_per_solve: int) -> Groups:
        """Collective. Neighbouring ranks form a group, so a group stays on one node if it can."""
        if ranks_per_solve < 1 or world.size % ranks_per_solve:
            raise InputError(
                f"--ranks-per-solve {ranks_per_solve} must divide the number of ranks, {world.size}"
            )
        index = world.rank // ranks_per_solve
        return cls(world, Comm(world.Split(index)), index, world.size // ranks_per_solve)

    def each(self, work: Callable[[], T]) -> T:
        """Collective. As `everywhere`, for work that is collective on each group."""
        private, result, failure = self.comm.Dup(), None, None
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
        """Collective. As `each`, on the first group alone: the others get None."""
        return self.each(work if self.index == 0 else lambda: None)

    def across(self) -> Comm:
        """Collective. The ranks that have this one's place in their groups; free it after use."""
        return Comm(self.world.Split(self.comm.rank))

    def share(self, items: Sequence[Item], work: Callable[[Item], T]) -> list[T]:
        """Collective. Each group works on some items; every rank gets all results, in order."""
        mine = [work(item) for item in items[self.index :: self.count]]
        barrier(self.world)
        parts = self.world.allgather(mine if self.comm.rank == 0 else None)[:: self.comm.size]
        return [parts[i % self.count][i // self.count] for i in range(len(items))]


def share(comm: Comm, items: Sequence[Item], work: Callable[[Item], T]) -> list[T]:
    """Collective. Each rank works on some items; every rank gets all results, in order."""
    parts = comm.allgather(
        everywhere(comm, lambda: [work(item) for item in items[comm.rank :: comm.size]])
    )
    return [parts[i % comm.size][i // comm.size] for i in range(len(items))]


def largest(comm: Comm, values: np.ndarray) -> float:
    """Collective. The largest magnitude on any rank; infinite if there is a NaN."""
    local = float(np.abs(values).max(initial=0.0))
    return float(allreduce(comm, np.inf if np.isnan(local) else local, MPI.MAX))


def barrier(comm: Comm) -> None:
    """A barrier that sleeps, since a spinning rank takes the core of one that works."""
    if comm.size == 1:
        return
    request, pause = comm.Ibarrier(), 1e-5
    while not request.Test():
        time.sleep(pause)
        pause = min(1.3 * pause, 2e-3)


def on_root(comm: Comm, work: Callable[[], T]) -> T:
    """Collective. Rank 0 does the work; every rank gets its result or raises its error."""
    result = kept_on_root(comm, work)
    return cast(T, comm.bcast(result) if comm.size > 1 else result)


def kept_on_root(comm: Comm, work: Callable[[], T]) -> T | None:
    """Collective. As `on_root`, for a result that is too large to send: the others get None."""
    return everywhere(comm, work if comm.rank == 0 else lambda: None)


def everywhere(comm: Comm, work: Callable[[], T]) -> T:
    """Collective. Each rank does its own work; if any fails, all raise the first error."""
    result: Any = None
    failure = None
    try:
        result = work()
    except HpcromError as error:
        failure = error
    _raise_first(comm, failure)
    return result


def _raise_first(comm: Comm, failure: HpcromError | None) -> None:
    barrier(comm)
    first = int(allreduce(comm, comm.size if failure is None else comm.rank, MPI.MIN))
    if first < comm.size:
        raise comm.bcast(failure, first)


def allreduce(comm: Comm, values: Any, op: MPI.Op = MPI.SUM) -> Any:
    """Collective. The sum, or another `op`, of a number or an array over the ranks."""
    if comm.size == 1:
        return values
    result = np.array(values, order="C")
    comm.Allreduce(MPI.IN_PLACE, result, op)
    return result[()]
