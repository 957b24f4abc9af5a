"""A projection to many groups: a run's own tasks, replayed on a clock with their measured times.

The first plan, which traces the branches, is replayed with all its dependencies. The tasks of each
later plan, and the items that the ranks share, wait for nothing but each other. All else counts as
serial, the snapshot matrix too. Communication and the file system count as free.
"""

import heapq
from pathlib import Path

from mpi4py import MPI

from common import Row, Setup, instrumented, read_run

from hpcrom.continuation.context import SolverContext
from hpcrom.equations.build import build_problem
from hpcrom.formats.records import Results
from hpcrom.parallel.plan import Plan
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.workflows.folder import RunFolder
from hpcrom.workflows.run.snapshots import trace_and_sample
from hpcrom.workflows.stored_mesh import read_stored_mesh

GROUPS = [2**power for power in range(11)]
TARGET = 32, 16


def replay(folder: Path, seconds: dict[str, float]) -> list[float]:
    """The time of the first plan, for each number of groups. It keeps the scheduler's rules."""
    stored, _ = RunFolder(folder).scan(MPI.COMM_SELF)
    outcome = RunFolder(folder).read_outcome()
    mesh = read_stored_mesh(RunFolder(folder).store, MPI.COMM_SELF)
    # No task is done, so nothing is loaded.
    context = SolverContext(
        FullOrderSystem(build_problem(outcome.study, MPI.COMM_SELF, mesh)), list
    )
    times = []
    for groups in GROUPS:
        plan, now, running, idle = Plan(Results()), 0.0, [], list(range(groups))
        makers: dict[str, int] = {}
        result = plan.spawn(trace_and_sample(plan, context, outcome.study))
        while plan.advance() or not result.done:
            waiting = [task for key, task in plan.ready.items() if key not in makers]
            for task in sorted(waiting, key=lambda t: -1 if t.follows in makers else t.priority):
                if idle and (group := makers.get(task.follows, idle[-1])) in idle:
                    idle.remove(group)
                    makers |= dict.fromkeys(task.keys, group)
                    heapq.heappush(running, (now + seconds[task.keys[0]], task.keys))
            now, keys = heapq.heappop(running)
            idle.append(makers[keys[0]])
            for key in keys:
                plan.learn(key, stored[key])
        times.append(now)
    return times


def longest_first(lengths: list[float], groups: int) -> float:
    loads = [0.0] * groups
    for length in sorted(lengths, reverse=True):
        heapq.heapreplace(loads, loads[0] + length)
    return max(loads)


def project(name: str, folder: Path) -> Row:
    run = read_run(folder)
    first, *later = phases = run["instruments"]["phases"]
    serial = sum(run["seconds"].values()) - sum(phase["wall"] for phase in phases)
    times = [
        serial + traced + sum(longest_first(list(p["items"].values()), groups) for p in later)
        for traced, groups in zip(replay(folder, first["items"]), GROUPS, strict=True)
    ]
    speedups = [times[0] / time for time in times]
    return {
        "work": f"{name}, projected to {TARGET[0]} groups",
        "unknowns": run["unknowns"],
        "tasks": len(run["instruments"]["tasks"]),
        "seconds_on_one_rank": times[0],
        "serial_share": serial / times[0],
        "longest_chain_share": (times[-1] - serial) / times[0],
        "groups": GROUPS,
        "projected_speedup": speedups,
        "ratio": speedups[GROUPS.index(TARGET[0])],
    }


def measure(setup: Setup) -> list[Row]:
    folder = setup.work / "five-paper"
    instrumented(folder, 2, "jet-five", setup.small_five or ["mesh.refine=2.71"])
    return [
        project("jet-paper", setup.paper_run()),
        project("jet-five", folder) | {"target": TARGET[1]},
    ]
