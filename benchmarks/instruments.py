"""`hpcrom run`, noting each task's seconds and, with counts.c loaded, each stage's MPI traffic.

mpiexec -n 2 python benchmarks/instruments.py DIR STUDY [--set KEY=VALUE]...
"""

import ctypes
import json
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from hpcrom.cli.main import main
from hpcrom.continuation.stepping import steps
from hpcrom.parallel import groups
from hpcrom.parallel.scheduler import Scheduler
from hpcrom.reduction import bases, clustering, tuning
from hpcrom.workflows.stages import Stages

tasks: dict[str, dict[str, Any]] = {}
traffic: dict[str, Any] = {}
locating: list[float] = []
phases: list[dict[str, Any]] = []
"""Each plan, and each list that the ranks share: its wall time, and this rank's items."""
plain_run, plain_share, plain_group_share = Scheduler.run, groups.share, groups.Groups.share
plain_stage, plain_task, plain_locate = Stages.__call__, Scheduler._do, steps.locate


def counters() -> np.ndarray:
    try:
        return np.array((ctypes.c_longlong * 3).in_dll(ctypes.CDLL(None), "hpcrom_counts"))
    except ValueError:
        return np.zeros(3, int)


@contextmanager
def counted_stage(self: Stages, name: str) -> Iterator[None]:
    before = counters()
    with plain_stage(self, name):
        yield
    traffic[name] = traffic.get(name, 0) + counters() - before


def timed_task(self: Scheduler, task: Any) -> None:
    start = time.perf_counter()
    processor = time.process_time()
    plain_task(self, task)
    spent = {"seconds": time.perf_counter() - start, "cpu": time.process_time() - processor}
    phases[-1]["items"][task.keys[0]] = spent["seconds"]
    tasks[task.keys[0]] = spent | {"stage": task.stage, "group": self.groups.index}


@contextmanager
def phase() -> Iterator[dict[Any, float]]:
    phases.append({"items": {}, "wall": -time.perf_counter()})
    yield phases[-1]["items"]
    phases[-1]["wall"] += time.perf_counter()


def timed_run(*arguments: Any) -> Any:
    with phase():
        return plain_run(*arguments)


def timed_share(plain: Any, among: Any, items: Any, work: Any) -> Any:
    def timed(i: int) -> Any:
        start, result = time.perf_counter(), work(items[i])
        seconds[i] = time.perf_counter() - start
        return result

    with phase() as seconds:
        return plain(among, range(len(items)), timed)


def timed_locate(*arguments: Any) -> Any:
    start = time.perf_counter()
    try:
        return plain_locate(*arguments)
    finally:
        locating.append(time.perf_counter() - start)


if __name__ == "__main__":
    Stages.__call__, Scheduler._do, steps.locate = counted_stage, timed_task, timed_locate
    Scheduler.run, groups.Groups.share = timed_run, lambda *a: timed_share(plain_group_share, *a)
    bases.share = clustering.share = tuning.share = partial(timed_share, plain_share)
    code = main(["run", "--overwrite", "-o", *sys.argv[1:]])
    parts = MPI.COMM_WORLD.gather((tasks, traffic, phases))
    if parts and not code:
        totals = {name: sum(part[1][name] for part in parts).tolist() for name in traffic}
        kinds = ("collectives", "messages", "bytes")
        facts = {
            "locating_seconds": sum(locating),
            "phases": [
                own | {"items": {k: v for part in parts for k, v in part[2][i]["items"].items()}}
                for i, own in enumerate(phases)
            ],
            "tasks": {key: task for part in parts for key, task in part[0].items()},
            "traffic": {name: dict(zip(kinds, row, strict=True)) for name, row in totals.items()},
        }
        Path(sys.argv[1], "instruments.json").write_text(json.dumps(facts))
    sys.exit(code)
