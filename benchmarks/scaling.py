"""Times `hpcrom run` on several numbers of ranks, and checks that all runs answer alike.

    python benchmarks/scaling.py jet -o scaling --ranks 1 2 4 --ranks-per-solve 1 2

Writes scaling.json and scaling.png. Exits with 1 if a run fails or the answers differ.
"""

import argparse
import json
import math
import platform
import shlex
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import hpcrom

KEPT = ("ranks", "ranks_per_solve", "unknowns", "snapshots", "factorizations", "seconds")
Run = dict[str, Any]


def parse() -> argparse.Namespace:
    beside = Path(sys.executable).with_name("mpiexec")
    mpiexec = shlex.quote(str(beside)) if beside.exists() else "mpiexec"
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("study")
    add("-o", "--output", type=Path, required=True, help="its runs are overwritten")
    add("--ranks", type=int, nargs="+", default=[1, 2])
    add("--ranks-per-solve", type=int, nargs="+", default=[1], help="each with all that it divides")
    add("--launcher", default=mpiexec + " -n {ranks}", help="default: %(default)s")
    add("--set", action="append", default=[], metavar="KEY=VALUE")
    add("--weak", type=int, metavar="N", help="weak scaling: sampling.count is N for each rank")
    add("--tolerance", type=float, help="on the answers (default: 1e-8, or 1e-3 with --weak)")
    arguments = parser.parse_args()
    if "{ranks}" not in arguments.launcher:
        parser.error("--launcher must hold {ranks}")
    if min(arguments.ranks + arguments.ranks_per_solve) < 1 or not layouts(arguments):
        parser.error("--ranks-per-solve must divide some of --ranks, and all must be positive")
    if arguments.tolerance is None:
        arguments.tolerance = 1e-3 if arguments.weak else 1e-8
    return arguments


def layouts(arguments: argparse.Namespace) -> list[tuple[int, int]]:
    pairs = {(r, p) for r in arguments.ranks for p in arguments.ranks_per_solve if r % p == 0}
    return sorted(pairs)


def measure(arguments: argparse.Namespace, ranks: int, per_solve: int, folder: Path) -> Run:
    weak = [f"sampling.count={arguments.weak * ranks}"] if arguments.weak else []
    command = shlex.split(arguments.launcher.replace("{ranks}", str(ranks)))
    command += [sys.executable, "-m", "hpcrom", "run", arguments.study, "-o", str(folder)]
    command += ["--overwrite", "--ranks-per-solve", str(per_solve)]
    command += [f"--set={setting}" for setting in arguments.set + weak]
    print(shlex.join(command), file=sys.stderr, flush=True)
    start = time.perf_counter()
    done = subprocess.run(command, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL)
    wall = time.perf_counter() - start
    if done.returncode:
        sys.exit(f"error: the run on {ranks} rank(s) ended with {done.returncode}")
    summary = json.loads((folder / "summary.json").read_text())
    if summary["ranks"] != ranks:
        sys.exit(f"error: the launcher started {summary['ranks']} rank(s), not {ranks}")
    run = {key: summary[key] for key in (*KEPT, "peak_megabytes")}
    # Setup is left out, since only the first run compiles the forms.
    total = sum(seconds for stage, seconds in run["seconds"].items() if stage != "setup")
    return run | {"total_seconds": total, "wall_seconds": wall}


def difference(folder: Path, reference: Path) -> float | None:
    """The largest at the reference's validation points, relative to the largest output there.

    None if the run lacks an answer, or if there is nothing to compare.
    """
    model, largest = hpcrom.load(folder), []
    for check in json.loads((reference / "summary.json").read_text())["validation"]["points"]:
        if check["converged"] and check["outputs"]:
            try:
                outputs = model.solve(check["parameters"], check["branch"]).outputs
            except hpcrom.HpcromError:
                return None
            pairs = np.array([(value, outputs[name]) for name, value in check["outputs"].items()])
            largest.append((np.abs(pairs[:, 0] - pairs[:, 1]).max(), np.abs(pairs[:, 0]).max()))
    gap, size = np.max(largest, axis=0) if largest else (math.nan, 1.0)
    return float(gap / (size or 1.0)) if math.isfinite(gap) else None


def plot(runs: list[Run], path: Path) -> None:
    figure = Figure(figsize=(13, 4), layout="constrained")
    stages, efficiency, memory = figure.subplots(1, 3)
    labels = [f"{run['ranks']}/{run['ranks_per_solve']}" for run in runs]
    bottom = np.zeros(len(runs))
    for stage in [stage for stage in runs[0]["seconds"] if stage != "setup"]:
        heights = [run["seconds"].get(stage, 0.0) for run in runs]
        stages.bar(labels, heights, bottom=bottom, label=stage.replace("_", " "))
        bottom += heights
    stages.set(xlabel="ranks / ranks per solve", ylabel="seconds")
    figure.legend(loc="outside left center", fontsize="small")
    counts = sorted({run["ranks"] for run in runs})
    for size in sorted({run["ranks_per_solve"] for run in runs}):
        mine = [run for run in runs if run["ranks_per_solve"] == size]
        ranks = [run["ranks"] for run in mine]
        efficiency.plot(ranks, [run["efficiency"] for run in mine], "o-", label=f"{size} per solve")
        memory.plot(ranks, [max(run["peak_megabytes"].values()) for run in mine], "o-")
    for axes, label in ((efficiency, "snapshots per core second, relative"), (memory, "MB / rank")):
        axes.set_xscale("log", base=2)
        axes.set_xticks(counts, map(str, counts))
        axes.set(xlabel="ranks", ylabel=label, ylim=(0, 1.1 * axes.get_ylim()[1]))
    efficiency.legend()
    figure.savefig(path, dpi=120)


def main() -> None:
    arguments = parse()
    runs: list[Run] = []
    folders = {(r, p): arguments.output / f"ranks-{r}-by-{p}" for r, p in layouts(arguments)}
    for (ranks, per_solve), folder in folders.items():
        run = measure(arguments, ranks, per_solve, folder)
        runs.append(run)
        first, now = (r["snapshots"] / (r["ranks"] * r["total_seconds"]) for r in (runs[0], run))
        run["efficiency"] = now / first
        run["difference"] = difference(folder, next(iter(folders.values())))
        agree = all(
            r["difference"] is not None and r["difference"] <= arguments.tolerance for r in runs
        )
        # After each run, so that a job that meets its time limit keeps what it has measured.
        result = vars(arguments) | {"machine": platform.platform(), "agree": agree, "runs": runs}
        (arguments.output / "scaling.json").write_text(json.dumps(result, indent=2, default=str))
        plot(runs, arguments.output / "scaling.png")
        print(
            f"{ranks} rank(s), {per_solve} per solve: {run['total_seconds']:.1f} s, "
            f"efficiency {run['efficiency']:.2f}, difference {run['difference']}",
            flush=True,
        )
    if not agree:
        sys.exit(f"error: the answers are not shown to agree to {arguments.tolerance:g}")


if __name__ == "__main__":
    main()
