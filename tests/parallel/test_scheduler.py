"""The scheduler on real ranks, with tasks that solve nothing."""

import time
from dataclasses import dataclass
from functools import partial
from typing import Annotated

from mpi4py import MPI

import numpy as np
import pytest
from hpcrom.parallel.ordering import Ordering, even_offsets
from ranks import on_ranks

from hpcrom.errors import StoppedError
from hpcrom.parallel.groups import Groups
from hpcrom.parallel.records import Dataset, Result, Results, Store
from hpcrom.parallel.scheduler import Scheduler
from hpcrom.parallel.stop import Stop

SIZE, COUNT = 7, 8
STAGES = ["snapshots", "search", "stability", "continuation"] * 2


@dataclass(frozen=True, kw_only=True)
class Square(Result):
    value: int
    vector: Annotated[np.ndarray | None, Dataset("vector")] = None


def scheduler_in(folder, ranks_per_solve=1):
    groups = Groups.split(MPI.COMM_WORLD, ranks_per_solve)
    ordering = Ordering(groups.comm, np.arange(SIZE)[::-1], even_offsets(SIZE, groups.comm.size))
    return Scheduler(groups, Store(folder), ordering, Stop(), lambda *_: None, lambda: None)


def sum_of_squares(folder, ranks_per_solve, stored=()):
    """Each rank's sum, and the numbers that each group worked on."""
    scheduler, worked = scheduler_in(folder, ranks_per_solve), []

    def square(i):
        worked.append(i)
        time.sleep(0.05)
        yield Square(key=f"./{i}", value=i * i, vector=1.0 * i * scheduler.ordering.positions)

    async def program(plan):
        tasks = [
            plan.submit(Square, [f"./{i}"], partial(square, i), STAGES[i]) for i in range(COUNT)
        ]
        return sum([(await task).value for task in tasks])

    known = Results({f"./{i}": {"value": i * i} for i in stored})
    total = scheduler.run(program, known)
    return MPI.COMM_WORLD.allgather(total), MPI.COMM_WORLD.allgather(worked)[::ranks_per_solve]


def test_one_rank_goes_by_priority_and_skips_what_is_stored(tmp_path):
    assert sum_of_squares(tmp_path, 1, stored=[2, 5]) == ([140], [[3, 7, 6, 1, 0, 4]])


@pytest.mark.parametrize(("ranks", "ranks_per_solve"), [(3, 1), (4, 2)])
def test_groups_share_the_tasks_and_do_each_once(tmp_path, ranks, ranks_per_solve):
    totals, worked = on_ranks(ranks, sum_of_squares, tmp_path, ranks_per_solve)
    assert totals == [140] * ranks
    assert sorted(i for part in worked for i in part) == list(range(COUNT))
    assert sum(map(bool, worked)) > 1
    assert Store(tmp_path).load(Square, "./3").vector.tolist() == [3 * i for i in range(SIZE)]
    assert sorted(path.name for path in tmp_path.iterdir()) == [f"{i}.h5" for i in range(COUNT)]


def stopped_on_the_last_rank(folder):
    """Only it hears of the stop; the other is in a task that would never end."""
    scheduler, world, known = scheduler_in(folder), MPI.COMM_WORLD, Results()

    def endless(i):
        yield Square(key=f"./first-{i}", value=i)
        while True:
            if world.rank == world.size - 1:
                scheduler.stop.cause = "a test"
            scheduler.check()

    async def program(plan):
        for i in range(world.size):
            plan.submit(Square, [f"./first-{i}", f"./second-{i}"], partial(endless, i), "a")

    with pytest.raises(StoppedError, match="a test"):
        scheduler.run(program, known)
    return Store(folder).keys(".")


def test_a_stop_on_one_rank_ends_all_tasks_and_keeps_their_results(tmp_path):
    kept = on_ranks(2, stopped_on_the_last_rank, tmp_path, timeout=60)
    assert kept and set(kept) <= {"./first-0", "./first-1"}
