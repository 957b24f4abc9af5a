"""Whole runs from a given source tree, with their time and their peak memory."""

import json
import os
import shutil
import statistics
import subprocess
import sys
import threading
import time
from collections.abc import Sequence
from pathlib import Path

from common import BIN, HERE, Row, Setup, factorizations, ratio, release_source, require

TINY = ["mesh.refine=0.3", "branches={}", "sampling.count=3", "validation={count=0}"]


def launch(
    source: Path,
    study: str | Path,
    folder: Path,
    *,
    ranks: int = 1,
    ranks_per_solve: int = 1,
    overrides: Sequence[str] = (),
    limit: float = threading.TIMEOUT_MAX,
) -> Row:
    """The run's summary, its `wall` time, and the `peak_megabytes` of its largest rank.

    A run that takes more than `limit` seconds is `cut_off`, and has no summary.
    """
    shutil.rmtree(folder, ignore_errors=True)
    command = [BIN / "mpiexec", "-n", str(ranks), sys.executable, "-m", "hpcrom", "run", study]
    command += ["-o", folder, f"--ranks-per-solve={ranks_per_solve}"]
    command += [f"--set={override}" for override in overrides]
    log = folder.with_suffix(".log")
    start = time.perf_counter()
    with log.open("w") as output:
        process = subprocess.Popen(
            command,
            cwd=source,
            stdout=output,
            stderr=output,
            env=os.environ | {"PYTHONPATH": str(source)},
        )
        timer = threading.Timer(limit, process.terminate)
        timer.start()
        try:
            # Unlike `process.wait`, this tells the largest peak among the process's descendants.
            _, process.returncode, usage = os.wait4(process.pid, 0)
        finally:
            timer.cancel()
    wall = time.perf_counter() - start
    if wall >= limit:
        return {"wall": limit, "cut_off": True}
    require(process.returncode == 0, f"the run in {folder} failed; see {log}")
    summary = json.loads((folder / "summary.json").read_text())
    measured = {"wall": wall, "cut_off": False, "peak_megabytes": usage.ru_maxrss * 1.024e-3}
    return dict(summary | measured)


def against_release(
    setup: Setup, study: str, overrides: list[str], *, target: float, **ranks: int
) -> Row:
    """A built-in study of one parameter, by the release and by this tree in turn.

    The last run of this tree stays in the folder that has the study's name.
    """
    sources = {f"{study}-release": release_source(setup), study: HERE.parent.absolute()}
    runs: dict[str, list[Row]] = {name: [] for name in sources}
    for source in sources.values():  # So that neither pays for compiling the forms.
        launch(source, study, setup.work / "warm", overrides=TINY)
    for _ in range(setup.long_repeats):
        for name, source in sources.items():
            runs[name].append(
                launch(source, study, setup.work / name, overrides=overrides, **ranks)
            )

    old, new = (done[-1] for done in runs.values())
    baseline, ours = (statistics.median(run["wall"] for run in done) for done in runs.values())
    details = _facts(new) | {f"baseline_{key}": value for key, value in _facts(old).items()}
    details["not_found_again"] = _missing(old, new)
    return ratio(f"{study}, against the release", ours, baseline, target, **ranks, **details)


def _facts(run: Row) -> Row:
    kept = ("unknowns", "snapshots", "linear_solver", "peak_megabytes", "warnings")
    points = [(point["kind"], *point["parameters"].values()) for point in run["bifurcations"]]
    return {key: run[key] for key in kept} | {
        "stages": run["seconds"],
        "factorizations": factorizations(run),
        "run_error": run["validation"]["max_error"],
        "max_estimate": run["estimate"]["max"],
        "bifurcations": points,
    }


def _missing(old: Row, new: Row) -> list[object]:
    """The bifurcations, and the ranges of branches, that only the old run has found."""
    ((low, high),) = old["parameters"].values()

    def found(summary: Row) -> list[tuple[str, list[float]]]:
        points = [(b["kind"], list(b["parameters"].values())) for b in summary["bifurcations"]]
        return points + [("branch", span) for b in summary["branches"] for span in b["ranges"]]

    left = found(new)
    lost: list[object] = []
    for kind, values in found(old):
        alike = (
            entry
            for entry in left
            if entry[0] == kind
            if all(abs(a - b) < 1e-4 * (high - low) for a, b in zip(values, entry[1], strict=True))
        )
        if (twin := next(alike, None)) is None:
            lost.append((kind, values))
        else:
            left.remove(twin)
    return lost
