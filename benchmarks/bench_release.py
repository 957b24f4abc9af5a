"""Whole runs on two ranks, against the same command of the first release."""

import json
import os
import shutil
import statistics
import subprocess
import sys
import time
from pathlib import Path

from common import BIN, HERE, Row, Setup, factorizations, ratio, require

RELEASE = "10d12db"
TINY = ["mesh.refine=0.3", "branches={}", "sampling.count=3", "validation={count=0}"]


def run(source: Path, study: str, folder: Path, overrides: list[str]) -> Row:
    shutil.rmtree(folder, ignore_errors=True)
    settings = [word for override in overrides for word in ("--set", override)]
    command = [BIN / "mpiexec", "-n", "2", sys.executable, "-m", "hpcrom", "run", study]
    start = time.perf_counter()
    done = subprocess.run(
        [*command, "-o", folder, *settings],
        cwd=source,
        capture_output=True,
        text=True,
        env=os.environ | {"PYTHONPATH": str(source)},
    )
    wall = time.perf_counter() - start
    require(done.returncode == 0, f"the run in {folder} failed:\n{done.stderr}")
    return dict(json.loads((folder / "summary.json").read_text()) | {"wall": wall})


def missing(old: Row, new: Row) -> list[object]:
    """The bifurcations, and the ranges of branches, that only the old run has found."""
    ((low, high),) = old["parameters"].values()

    def found(summary: Row) -> list[tuple[str, list[float]]]:
        points = [(b["kind"], list(b["parameters"].values())) for b in summary["bifurcations"]]
        return points + [("branch", span) for b in summary["branches"] for span in b["ranges"]]

    left, lost = found(new), []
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


def measure(setup: Setup) -> list[Row]:
    release = setup.work / "release"
    release.mkdir(exist_ok=True)
    archive = subprocess.run(
        ["git", "archive", RELEASE, "hpcrom"], cwd=HERE.parent, capture_output=True, check=True
    )
    subprocess.run(["tar", "-x", "-C", release], input=archive.stdout, check=True)
    sources, rows = {"old": release, "new": HERE.parent.absolute()}, []
    for study in ("jet-paper", "jet-discover", "cavity-discover"):
        runs: dict[str, list[Row]] = {side: [] for side in sources}
        for source in sources.values():  # So that neither pays for compiling the forms.
            run(source, study, setup.work / "warm", TINY)
        for _ in range(setup.long_repeats):
            for side, source in sources.items():
                overrides = ["mesh.refine=0.4"] * setup.quick
                runs[side].append(run(source, study, setup.work / f"{study}-{side}", overrides))
        old, new = (runs[side][-1] for side in sources)
        walls = [statistics.median(done["wall"] for done in runs[side]) for side in ("new", "old")]
        details = {
            "factorizations": factorizations(new),
            "baseline_factorizations": factorizations(old),
            "by_purpose": new["other_factorizations"] | {"solve": new["factorizations"]},
            "stages": new["seconds"],
            "not_found_again": missing(old, new),
        }
        rows.append(ratio(f"{study}, against the release", *walls, 2, **details))
    return rows
