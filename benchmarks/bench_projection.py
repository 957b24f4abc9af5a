"""A projection to many groups: the run's own plan, replayed on a clock with the measured tasks.

Tasks keep their one-rank sizes and times. Projection and validation are shared by the groups;
every other stage counts as serial. Communication and the file system count as free.
"""

import heapq
from pathlib import Path

from mpi4py import MPI

from common import Row, Setup, instrumented, read_run

from hpcrom.continuation.context import SolverContext
from hpcrom.fom.problem import build_problem
from hpcrom.parallel.plan import Plan
from hpcrom.parallel.records import Results
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.workflows.folder import RunFolder
from hpcrom.workflows.snapshots import trace_and_sample

GROUPS = [2**power for power in range(11)]


def replay(folder: Path, seconds: dict[str, float]) -> list[float]:
    """The time of continuation, stability and snapshots, for each number of groups."""
    stored, _ = RunFolder(folder).scan(MPI.COMM_SELF)
    outcome, mesh = RunFolder(folder).read_outcome()
    study = outcome.study
    # No task is done, so nothing is loaded.
    context = SolverContext(FullOrderSystem(build_problem(study, MPI.COMM_SELF, mesh)), list)
    times = []
    for groups in GROUPS:
        plan, now, running, started = Plan(Results()), 0.0, [], set()
        result = plan.spawn(trace_and_sample(plan, context, study))
        while plan.advance() or not result.done:
            free = sorted(
                (t for k, t in plan.ready.items() if k not in started), key=lambda t: t.priority
            )
            for task in free[: groups - len(running)]:
                started.add(task.keys[0])
                heapq.heappush(running, (now + seconds[task.keys[0]], task.keys))
            now, keys = heapq.heappop(running)
            for key in keys:
                plan.learn(key, stored[key])
        times.append(now)
    return times


def project(name: str, folder: Path) -> Row:
    run = read_run(folder)
    tasks = run["instruments"]["tasks"]
    times = replay(folder, {key: task["seconds"] for key, task in tasks.items()})
    total = sum(run["seconds"].values())
    serial = total - sum(task["seconds"] for task in tasks.values())
    for stage in ("projection", "validation"):
        lengths = sorted(
            (t["seconds"] for t in tasks.values() if t["stage"] == stage), reverse=True
        )
        for i, groups in enumerate(GROUPS):
            loads = [0.0] * groups
            for length in lengths:
                heapq.heapreplace(loads, loads[0] + length)
            times[i] += max(loads)
    return {
        "work": name,
        "tasks": len(tasks),
        "seconds_on_one_rank": total,
        "serial_share": serial / total,
        "longest_chain_share": times[-1] / total,
        "groups": GROUPS,
        "projected_speedup": [total / (serial + time) for time in times],
    }


def measure(setup: Setup) -> list[Row]:
    many = ["mesh.refine=0.3", "sampling.lines=2"] if setup.quick else ["mesh.refine=0.7"]
    instrumented(setup.work / "two-parameters", 1, "jet-two-parameters", many)
    return [
        project("jet-paper", setup.paper_run()),
        project("jet-two-parameters", setup.work / "two-parameters"),
    ]
