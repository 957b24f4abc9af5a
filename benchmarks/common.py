"""What the benchmarks share. Each is a module with `measure(setup)`, which returns rows."""

import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

Row = dict[str, Any]
HERE = Path(__file__).parent
BIN = Path(sys.executable).parent
RELEASE = "b512d31"


@dataclass(frozen=True)
class Setup:
    """`quick` takes tiny sizes, to try the scripts. Whole runs are made `long_repeats` times."""

    work: Path
    quick: bool
    repeats: int
    long_repeats: int

    @property
    def overrides(self) -> list[str]:
        """For the study `jet-paper`."""
        return ["mesh.refine=0.35", "sampling.count=9", "validation.points=[]"] * self.quick

    @property
    def small_five(self) -> list[str]:
        """For the study `jet-five`."""
        return ["mesh.refine=0.35", "tolerance=1e-2"] * self.quick

    @property
    def duct(self) -> list[str]:
        """For the study `duct`: 183,192 unknowns."""
        return [f"mesh.refine={0.4 if self.quick else 2}"]

    def duct_run(self) -> Path:
        """The folder of a run of that on two ranks per solve; made if there is none."""
        folder = self.work / "duct"
        if not (folder / "summary.json").exists():
            settings = [f"--set={override}" for override in self.duct]
            command = [BIN / "mpiexec", "-n", "2", sys.executable, "-m", "hpcrom", "run", "duct"]
            command += ["-o", folder, "--overwrite", "--ranks-per-solve=2", *settings]
            subprocess.run(command, check=True, stdout=sys.stderr)
        return folder

    def paper_run(self) -> Path:
        """The folder of an instrumented run of `jet-paper` on one rank; made if there is none."""
        folder = self.work / "paper-1"
        if not (folder / "instruments.json").exists():
            instrumented(folder, 1, "jet-paper", self.overrides)
        return folder


def instrumented(
    folder: Path, ranks: int, study: str, overrides: Sequence[str], prefix: Sequence[str] = ()
) -> Row:
    """A new `hpcrom run`: its summary, its `instruments`, and the `wall` time of the launch."""
    settings = [word for override in overrides for word in ("--set", override)]
    command = [*prefix, sys.executable, HERE / "instruments.py", folder, study, *settings]
    start = time.perf_counter()
    done = subprocess.run(
        [BIN / "mpiexec", "-n", str(ranks), *command], capture_output=True, text=True
    )
    wall = time.perf_counter() - start
    require(done.returncode == 0, f"the run in {folder} failed:\n{done.stderr}")
    return read_run(folder) | {"wall": wall}


def release_source(setup: Setup) -> Path:
    """A folder with the package as it was released; made if there is none."""
    folder = setup.work / f"release-{RELEASE}"
    if not folder.exists():
        command = ["git", "archive", RELEASE, "hpcrom"]
        archive = subprocess.run(command, cwd=HERE.parent, capture_output=True, check=True)
        folder.mkdir()
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return folder


def on_ranks(ranks: int, script: str, *arguments: object) -> Any:
    """The JSON that a script prints last. Ranks beyond the cores sleep while they wait."""
    command = [BIN / "mpiexec", "-n", str(ranks), sys.executable, script, *map(str, arguments)]
    crowded = {"MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1"} if ranks > (os.cpu_count() or 1) else {}
    crowded |= {"MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "16"} if crowded else {}
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True, env=os.environ | crowded)
    require(done.returncode == 0, f"{script} failed on {ranks} rank(s)")
    return json.loads(done.stdout.splitlines()[-1])


def megabytes(name: str) -> float:
    """Of this process: "VmRSS" now, or "VmHWM" at its peak."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(name)) * 1.024e-3


def read_run(folder: Path) -> Row:
    summary, instruments = (
        json.loads((folder / f"{n}.json").read_text()) for n in ("summary", "instruments")
    )
    return dict(summary | {"instruments": instruments})


def factorizations(summary: Row) -> int:
    """Of a run, for all purposes but validation."""
    return int(summary["factorizations"] + sum(summary["other_factorizations"].values()))


def peer(setup: Setup, name: str, **arrays: np.ndarray) -> dict[str, np.ndarray]:
    """Runs peer_NAME.py on these arrays. It has its own Python, and its own libraries."""
    python = Path(os.environ.get("HPCROM_PEERS", HERE.parent / ".venv/peers/bin/python"))
    require(python.exists(), f"there is no {python}; `make benchmarks` installs it")
    given, found = setup.work / "peer-in.npz", setup.work / "peer-out.npz"
    np.savez(given, **arrays)
    done = subprocess.run(
        [python, HERE / f"peer_{name}.py", given, found], capture_output=True, text=True
    )
    require(done.returncode == 0, f"{name} failed:\n{done.stdout[-2000:]}{done.stderr}")
    with np.load(found) as results:
        return dict(results)


def medians(repeats: int, *works: Callable[[], Any]) -> tuple[list[float], list[Any]]:
    """The median seconds of each work, and its last result. The works take turns."""
    seconds: list[list[float]] = [[] for _ in works]
    results: list[Any] = [None] * len(works)
    for _ in range(repeats):
        for i, work in enumerate(works):
            results[i] = None
            start = time.perf_counter()
            results[i] = work()
            seconds[i].append(time.perf_counter() - start)
    return [statistics.median(times) for times in seconds], results


def ratio(work: str, ours: float, baseline: float, target: float, **details: Any) -> Row:
    """`target` is the least wanted baseline / ours."""
    times = {"seconds": ours, "baseline_seconds": baseline}
    return {"work": work, **times, "ratio": baseline / ours, "target": target, **details}


def require(condition: Any, message: str) -> None:
    if not condition:
        raise SystemExit(f"error: {message}")
