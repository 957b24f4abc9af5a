"""The scheduler on real ranks, with tasks that solve nothing."""

import time
from collections import Counter
from dataclasses import dataclass
from functools import partial
from typing import Annotated

from mpi4py import MPI

import numpy as np
import pytest
from ranks import on_ranks

from hpcrom.errors import HpcromError, StoppedError
from hpcrom.formats.records import Dataset, Result, Results
from hpcrom.parallel import scheduler as scheduling
from hpcrom.parallel.groups import Groups
from hpcrom.parallel.scheduler import Scheduler
from hpcrom.parallel.slices import Permutation, even_rows
from hpcrom.parallel.stop import Stop
from hpcrom.parallel.store import Store

SIZE, COUNT = 7, 8
STAGES = ["snapshots", "search", "stability", "continuation"] * 2


@dataclass(frozen=True, kw_only=True)
class Square(Result):
    value: int
    vector: Annotated[np.ndarray | None, Dataset("vector")] = None


def scheduler_in(folder, ranks_per_solve=1, hub=False):
    if hub:
        scheduling.MOST_PEERS = 1
    groups = Groups.split(MPI.COMM_WORLD, ranks_per_solve)
    ordering = Permutation(groups.comm, np.arange(SIZE)[::-1][even_rows(groups.comm, SIZE)])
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


def with_a_chore(folder, hub):
    """The chore ends only once the other group has done all tasks, and then it fails."""
    scheduler, world = scheduler_in(folder, hub=hub), MPI.COMM_WORLD
    keys = [f"./{i}" for i in range(3)]

    def chore():
        while Store(folder).keys(".") != keys:
            time.sleep(0.01)
        raise HpcromError(f"a test on rank {world.rank}")

    async def program(plan):
        for key in keys:
            plan.submit(Result, [key], lambda key=key: [Result(key=key)], "a")

    with pytest.raises(HpcromError) as caught:
        scheduler.run(program, Results(), chore)
    return world.allgather(str(caught.value))


@pytest.mark.parametrize("hub", [False, True])
def test_tasks_go_on_beside_a_chore_whose_error_reaches_all_ranks(tmp_path, hub):
    errors = on_ranks(2 + hub, with_a_chore, tmp_path, hub, timeout=60)
    assert errors == [f"a test on rank {1 + hub}"] * (2 + hub)


def stopped_on_the_last_rank(folder, hub):
    """Only it hears of the stop; the other is in a task that would never end."""
    scheduler, world, known = scheduler_in(folder, hub=hub), MPI.COMM_WORLD, Results()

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


@pytest.mark.parametrize("hub", [False, True])
def test_a_stop_on_one_rank_ends_all_tasks_and_keeps_their_results(tmp_path, hub):
    kept = on_ranks(2 + hub, stopped_on_the_last_rank, tmp_path, hub, timeout=60)
    assert kept and set(kept) <= {"./first-0", "./first-1"}


def chains(folder, ranks_per_solve):
    """Each of six tasks is followed by one more. Who did which, and what was sent, in two plans."""
    scheduler, worked, known = scheduler_in(folder, ranks_per_solve, hub=True), [], Results()

    def work(key):
        worked.append(key)
        time.sleep(0.02)
        yield Square(key=key, value=1, vector=1.0 * scheduler.ordering.positions)

    async def chain(plan, first):
        await plan.submit(Square, [first], partial(work, first), "a")
        await plan.submit(Square, [f"{first}b"], partial(work, f"{first}b"), "a", follows=first)

    async def program(numbers, plan):
        for future in [plan.spawn(chain(plan, f"./{i}")) for i in numbers]:
            await future

    for numbers in (range(4), range(4, 6)):
        scheduler.run(partial(program, numbers), known)
    return MPI.COMM_WORLD.allgather((worked, len(known), scheduler.counts))


@pytest.mark.parametrize(("ranks", "ranks_per_solve"), [(4, 1), (4, 2)])
def test_a_hub_sends_a_few_messages_for_each_task_and_keeps_chains_together(
    tmp_path, ranks, ranks_per_solve
):
    worked, known, counts = zip(*on_ranks(ranks, chains, tmp_path, ranks_per_solve), strict=True)
    groups, total = worked[::ranks_per_solve], sum(counts, Counter())
    assert set(known) == {12} and groups[0] == []
    assert sum(map(len, groups)) == 12
    for keys in groups:
        assert keys[1::2] == [f"{key}b" for key in keys[::2]]
    assert total["claims"] == 0
    assert 3 * 12 <= total["messages"] <= 3 * 12 + 4 * (len(groups) - 1)
