"""Online answers of `jet-paper`, against a full-order Newton solve, and the command's start-up."""

import subprocess
import sys
import time
import tracemalloc
from itertools import pairwise
from pathlib import Path

import numpy as np
from common import BIN, Row, Setup, medians, ratio, require
from plain_newton import PlainNewton

import hpcrom
from hpcrom.workflows.folder import RunFolder

MEASURED = """
import sys, time
from hpcrom.cli.main import main
code = main()
peak = next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(time.process_time(), int(peak) * 1.024e-3, file=sys.stderr)
sys.exit(code)
"""
"""The command, which then prints its CPU seconds and its peak megabytes."""


def query_seconds(model: hpcrom.Model, branch: str, repeats: int, count: int = 5000) -> float:
    """The mean of one `solve` over random points of the branch: the median of several means."""
    ((low, high),) = model.ranges(branch)
    points = [
        {"Re": value} for value in np.random.default_rng(0).uniform(low, high, count).tolist()
    ]
    seconds, (good,) = medians(
        repeats, lambda: sum(model.solve(p, branch).converged for p in points)
    )
    require(good == count, "some queries failed")
    return seconds[0] / count


def long_table(setup: Setup, path: Path) -> Row:
    """`hpcrom solve` on three million points and all branches, against `solve_many` alone."""
    model = hpcrom.load(path)
    count = 3000 if setup.quick else 3_000_000
    points = np.random.default_rng(2).uniform(*model.ranges("symmetric")[0], count)
    table = setup.work / "points.csv"
    answers = setup.work / "answers.csv"
    np.savetxt(table, points, header="Re")

    start = time.process_time()
    for part in np.array_split(points, 30):
        for branch in model.branches:
            model.solve_many(part, branch)
    solving = time.process_time() - start

    seconds = {}
    peaks = {}
    for form, flags in {"csv": ["--csv", answers], "json": ["--json"], "text": []}.items():
        command = [sys.executable, "-c", MEASURED, "solve", path, "--points", table, *flags]
        done = subprocess.run(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)
        require(done.returncode == 0, f"the table failed:\n{done.stderr}")
        seconds[form], peaks[form] = map(float, done.stderr.split()[-2:])
    table.unlink()
    answers.unlink()
    details = {"points": count, "seconds_by_form": seconds, "peak_megabytes": peaks}
    return ratio("hpcrom solve, a long table to CSV", seconds["csv"], solving, 1 / 5, **details)


def measure(setup: Setup) -> list[Row]:
    folder, plain = RunFolder(setup.paper_run()), PlainNewton(setup)
    model, space = hpcrom.load(folder.model), plain.problem.model.space
    lower = sorted(
        (s for s in folder.read_outcome().samples if s.branch == "lower"), key=lambda s: s.point
    )
    start, goal = next((a, b) for a, b in pairwise(lower) if a.point[0] > 55)
    (neighbour,) = folder.store.scatter(space.ordering, start.key, "state")
    plain.solve(goal.point[0], neighbour)  # The first solve also analyses the matrix.
    plain.factorizations = 0
    (full,), (state,) = medians(setup.repeats, lambda: plain.solve(goal.point[0], neighbour))
    expected = plain.problem.measure(state, np.array(goal.point))
    answer = model.solve({"Re": goal.point[0]}, "lower")
    difference = max(abs(answer.outputs[name] - expected[name]) for name in expected)
    require(difference < 1e-5, f"the outputs differ by {difference:.1e}")
    details = {"difference": difference, "newton_steps": plain.factorizations / setup.repeats}

    points = np.random.default_rng(1).uniform(
        *model.ranges("lower")[0], 1000 if setup.quick else 100_000
    )
    (many,), (answers,) = medians(setup.repeats, lambda: model.solve_many(points, "lower"))
    require(answers.converged.all(), "some queries failed")
    peaks = {}
    for copies in (1, 10):
        more = np.tile(points, copies)
        tracemalloc.start()
        answers = model.solve_many(more, "lower")
        held, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        peaks[len(more)] = (peak - held) / 2**20

    def process(*command: object) -> None:
        subprocess.run(list(map(str, command)), check=True, stdout=subprocess.DEVNULL)

    starts, _ = medians(
        4 * setup.repeats,
        lambda: process(BIN / "hpcrom", "solve", folder.model, "--at", "Re=37"),
        lambda: process(sys.executable, "-c", "import numpy, h5py"),
    )
    return [
        ratio("one query", query_seconds(model, "lower", setup.repeats), full, 30_000, **details),
        ratio("solve_many, per point", many / len(points), full, 300_000, scratch_megabytes=peaks),
        ratio("hpcrom solve, whole process", *starts, 1 / 3),
        long_table(setup, folder.model),
    ]
