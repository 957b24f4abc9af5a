"""A projection to many groups of one rank each. It is no measurement of a parallel run.

Each study is run twice on one rank. The first run is the baseline. The second has its work cut as
for 32 groups, which costs more, and notes the time of each piece and what that has waited for: see
`recording`. All else, from the launch to the exit, counts as serial. So does the time of the plans'
own coroutines.

Those phases are replayed on a clock, by the scheduler's rules. They are also played by 32 real MPI
ranks, through the real scheduler, with sleep in the place of all work.

Neither has a cost for large messages, for a shared file system or for shared memory bandwidth. The
setting up that each group does once, such as the analysis of the matrix, is counted only once.
"""

import heapq
import json
import subprocess
import sys
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from mpi4py import MPI

import numpy as np
from common import BIN, HERE, Row, Setup, instrumented, on_ranks, require

from hpcrom.formats.records import Result, Results
from hpcrom.parallel.dispatch import working_groups
from hpcrom.parallel.groups import Groups, barrier, on_root, share
from hpcrom.parallel.plan import Future, Plan, Task
from hpcrom.parallel.scheduler import Scheduler
from hpcrom.parallel.slices import Permutation
from hpcrom.parallel.stop import Stop
from hpcrom.parallel.store import Store

CUT_FOR = 32
GROUPS = [2**power for power in range(11)]
"""With fewer groups than the work was cut for, or with more, a real run would cut it better."""
Phase = dict[str, Any]


async def sleeping_plan(phase: Phase, name: str, plan: Plan) -> None:
    """The recorded tasks of a plan, with their dependencies. Task i stores the key NAME-i."""
    ends: list[Future[None]] = []

    def sleep(key: str, seconds: float) -> Iterator[Result]:
        time.sleep(seconds)
        yield Result(key=key)

    async def run(number: int, task: dict[str, Any]) -> None:
        for earlier in task["after"]:
            await ends[earlier]
        key = f"{name}-{number}"
        follows = "" if task["follows"] is None else f"{name}-{task['follows']}"
        work = partial(sleep, key, task["seconds"])
        await plan.submit(Result, [key], work, task["stage"], follows)

    for number, task in enumerate(phase["tasks"]):
        ends.append(plan.spawn(run(number, task)))


def plan_seconds(phase: Phase, groups: int) -> float:
    """Replay a plan on a clock. A follower goes to its maker, and the others go by priority."""
    seconds = {f"task-{i}": task["seconds"] for i, task in enumerate(phase["tasks"])}
    *idle, last = range(working_groups(groups))
    running = [(phase["chore"], last, "")]
    makers: dict[str, int] = {}
    plan = Plan(Results())
    plan.spawn(sleeping_plan(phase, "task", plan))

    def urgency(task: Task) -> int:
        return -1 if task.follows else task.priority

    now = 0.0
    while True:
        plan.advance()
        waiting = [task for key, task in plan.ready.items() if key not in makers]
        for task in sorted(waiting, key=urgency):
            if not idle:
                break
            group = makers.get(task.follows, idle[0])
            if group in idle:
                (key,) = task.keys
                idle.remove(group)
                makers[key] = group
                heapq.heappush(running, (now + seconds[key], group, key))
        if not running:
            return now
        now, group, key = heapq.heappop(running)
        idle.append(group)
        plan.learn(key, {})


def phase_seconds(phase: Phase, groups: int) -> float:
    """The time of the part of a phase that is not serial, with so many groups."""
    if phase["kind"] == "plan":
        return plan_seconds(phase, groups)
    if phase["kind"] == "shared":
        return max(sum(phase["items"][rank::groups]) for rank in range(groups))
    return phase["wall"] / groups


def play(recording: Path) -> float:
    """Collective. The wall time in which these ranks sleep through the phases."""
    world = MPI.COMM_WORLD
    groups = Groups.split(world, 1)
    phases = json.loads(recording.read_text())
    scratch = TemporaryDirectory(dir=recording.parent) if world.rank == 0 else None
    store = Store(Path(on_root(world, lambda: scratch.name)))
    ordering = Permutation(groups.comm, np.arange(1))
    scheduler = Scheduler(groups, store, ordering, Stop(), lambda *_: None, lambda: None)
    barrier(world)
    start = time.perf_counter()
    for number, phase in enumerate(phases):
        if phase["kind"] == "plan":
            chore = partial(time.sleep, phase["chore"]) if phase["chore"] else None
            scheduler.run(partial(sleeping_plan, phase, f"./{number}"), Results(), chore)
        elif phase["kind"] == "shared":
            share(world, phase["items"], time.sleep)
        else:
            time.sleep(phase["wall"] / world.size)
            barrier(world)
    seconds = time.perf_counter() - start
    if scratch is not None:
        scratch.cleanup()
    return seconds


def record(folder: Path, study: str, overrides: list[str]) -> float:
    """Make the recording of a new run, and return the wall time of its launch."""
    settings = [f"--set={override}" for override in overrides]
    script = [sys.executable, HERE / "recording.py", str(CUT_FOR), folder, study, *settings]
    start = time.perf_counter()
    done = subprocess.run([BIN / "mpiexec", "-n", "1", *script], capture_output=True, text=True)
    require(done.returncode == 0, f"the run in {folder} failed:\n{done.stderr}")
    return time.perf_counter() - start


def project(work: Path, study: str, overrides: list[str], target: float) -> Row:
    baseline = instrumented(work / f"{study}-baseline", 1, study, overrides)
    recording = work / f"{study}-recorded" / "recording.json"
    wall = record(recording.parent, study, overrides)
    phases = json.loads(recording.read_text())
    serial = wall - sum(phase_seconds(phase, 1) for phase in phases)
    times = {n: serial + sum(phase_seconds(phase, n) for phase in phases) for n in GROUPS}
    played = serial + on_ranks(CUT_FOR, __file__, recording)
    by_kind = {
        kind: sum(phase_seconds(phase, CUT_FOR) for phase in phases if phase["kind"] == kind)
        for kind in ("plan", "shared", "spread")
    }
    return {
        "work": f"{study}, projected to {CUT_FOR} groups",
        "unknowns": baseline["unknowns"],
        "tasks": sum(len(phase.get("tasks", [])) for phase in phases),
        "seconds_on_one_rank": baseline["wall"],
        "seconds_on_one_rank_as_cut": wall,
        "serial_share": serial / baseline["wall"],
        "longest_chain_share": (times[GROUPS[-1]] - serial) / baseline["wall"],
        "projected_seconds": {"serial": serial, **by_kind},
        "groups": GROUPS,
        "projected_speedup": [baseline["wall"] / seconds for seconds in times.values()],
        "speedup_of_sleeping_ranks": baseline["wall"] / played,
        "ratio": baseline["wall"] / times[CUT_FOR],
        "target": target,
    }


def measure(setup: Setup) -> list[Row]:
    return [
        project(setup.work, "jet-paper", setup.overrides or ["mesh.refine=8.57"], target=12),
        project(setup.work, "jet-five", setup.small_five or ["mesh.refine=2.71"], target=16),
    ]


if __name__ == "__main__":
    played_seconds = play(Path(sys.argv[1]))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(played_seconds))
