"""`hpcrom run`, noting each task's seconds and, with counts.c loaded, each stage's MPI traffic.

mpiexec -n 2 python benchmarks/instruments.py DIR STUDY [--set KEY=VALUE]...
"""

import ctypes
import json
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from hpcrom.cli.main import main
from hpcrom.continuation.confirmation import tasks as confirmation
from hpcrom.continuation.stepping import steps
from hpcrom.continuation.stepping.curve import Curve
from hpcrom.parallel.scheduler import Scheduler
from hpcrom.workflows.stages import Stages

tasks: dict[str, dict[str, Any]] = {}
traffic: dict[str, Any] = {}
within: list[str] = []
parts_of_tasks: dict[str, Counter[str]] = {"locating": Counter(), "anchoring": Counter()}
"""The seconds of these parts of the fine mesh's tasks, by the kind of task."""
plain_stage = Stages.__call__
plain_task = Scheduler._do


def counters() -> np.ndarray:
    try:
        return np.array((ctypes.c_longlong * 3).in_dll(ctypes.CDLL(None), "hpcrom_counts"))
    except ValueError:
        return np.zeros(3, int)


@contextmanager
def counted_stage(self: Stages, name: str) -> Iterator[None]:
    before = counters()
    within.append(name)
    with plain_stage(self, name):
        yield
    within.pop()
    traffic[name] = traffic.get(name, 0) + counters() - before


def timed_task(self: Scheduler, task: Any) -> None:
    start = time.perf_counter()
    processor = time.process_time()
    within.append(task.stage)
    plain_task(self, task)
    within.pop()
    spent = {"seconds": time.perf_counter() - start, "cpu": time.process_time() - processor}
    tasks[task.keys[0]] = spent | {"stage": task.stage, "group": self.groups.index}


def timed(part: str, plain: Callable[..., Any]) -> Callable[..., Any]:
    def call(*arguments: Any) -> Any:
        start = time.perf_counter()
        try:
            return plain(*arguments)
        finally:
            if "coarse_mesh" not in within:
                parts_of_tasks[part][within[-1]] += time.perf_counter() - start

    return call


if __name__ == "__main__":
    Stages.__call__ = counted_stage
    Scheduler._do = timed_task
    steps.locate = confirmation.locate = timed("locating", steps.locate)
    Curve.anchor = timed("anchoring", Curve.anchor)
    code = main(["run", "--overwrite", "-o", *sys.argv[1:]])
    parts = MPI.COMM_WORLD.gather((tasks, traffic))
    if parts and not code:
        totals = {name: sum(part[1][name] for part in parts).tolist() for name in traffic}
        kinds = ("collectives", "messages", "bytes")
        facts = {
            **parts_of_tasks,
            "tasks": {key: task for part in parts for key, task in part[0].items()},
            "traffic": {name: dict(zip(kinds, row, strict=True)) for name, row in totals.items()},
        }
        Path(sys.argv[1], "instruments.json").write_text(json.dumps(facts))
    sys.exit(code)
