"""The scheduler's messages, claims and idle polls on up to 32 groups, whose tasks only sleep.

Each group has eight tasks to do. Then all but one wait for a last task of two seconds.
"""

import json
import sys
import time
from collections import Counter
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np
from common import Row, Setup, on_ranks

from hpcrom.formats.records import Result, Results
from hpcrom.parallel.groups import Groups
from hpcrom.parallel.plan import Plan
from hpcrom.parallel.scheduler import Scheduler
from hpcrom.parallel.slices import Permutation
from hpcrom.parallel.stop import Stop
from hpcrom.parallel.store import Store

IDLE_SECONDS = 2.0


def counted(folder: Path) -> Row:
    """Collective."""
    groups = Groups.split(MPI.COMM_WORLD, 1)
    ordering, tasks = Permutation(groups.comm, np.arange(1)), 8 * groups.count
    scheduler = Scheduler(groups, Store(folder), ordering, Stop(), lambda *_: None, lambda: None)

    def sleep(key: str, seconds: float) -> Iterator[Result]:
        time.sleep(seconds)
        yield Result(key=key)

    async def program(count: int, seconds: float, plan: Plan) -> None:
        for key in (f"./{seconds}-{i}" for i in range(count)):
            plan.submit(Result, [key], partial(sleep, key, seconds), "sleep")

    totals = []
    for count, seconds in ((tasks, 0.1), (1, IDLE_SECONDS)):
        scheduler.counts.clear()
        scheduler.run(partial(program, count, seconds), Results())
        totals.append(sum(groups.world.allgather(scheduler.counts), Counter[str]()))
    busy, idle = totals
    return {
        "groups": groups.count,
        "tasks": tasks,
        "messages": busy["messages"],
        "claims": busy["claims"],
        "polls_per_second": idle["polls"] / IDLE_SECONDS,
    }


def measure(setup: Setup) -> list[Row]:
    (folder := setup.work / "dispatch").mkdir(exist_ok=True)
    return [on_ranks(n, __file__, folder) for n in ((2,) if setup.quick else (2, 4, 8, 9, 16, 32))]


if __name__ == "__main__":
    result = counted(Path(sys.argv[1]))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(result))
