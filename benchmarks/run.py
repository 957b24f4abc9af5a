"""Runs the benchmarks, one process each with one thread, and writes results.json and plots.

    python benchmarks/run.py                 all; about eight hours on two cores
    python benchmarks/run.py pod kmeans      some; the other results in the folder are kept

Run nothing else meanwhile. A benchmark whose two sides disagree ends with an error.
"""

import argparse
import json
import os
import platform
import subprocess
import sys
from importlib import import_module
from pathlib import Path

from common import HERE, Setup

BENCHMARKS = (
    "whole",
    "sweep",
    "release",
    "discover",
    "several",
    "interpolation",
    "diagram",
    "pod",
    "kmeans",
    "assembly",
    "tensor",
    "online",
    "nonlinear",
    "gallery",
    "errors",
    "generated",
    "rates",
    "studies",
    "shape",
    "orbit",
    "cavity",
    "small",
    "growth",
    "counts",
    "projection",
    "duct",
    "slices",
    "iterations",
    "iterative",
    "dispatch",
)


def machine() -> dict[str, object]:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    names = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    return {"processor": names[0], "cores": len(names), "python": platform.python_version()}


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
    parser.add_argument("-o", "--output", type=Path, default=HERE / "results")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to try the scripts")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--long-repeats", type=int, default=3, help="of those that take minutes")
    parser.add_argument("--inside", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(BENCHMARKS):
        parser.error(f"there is no benchmark {min(unknown)}")
    path = arguments.output / "results.json"
    if name := arguments.inside:
        work = arguments.output.absolute() / "work"
        work.mkdir(parents=True, exist_ok=True)
        setup = Setup(work, arguments.quick, arguments.repeats, arguments.long_repeats)
        rows = import_module(f"bench_{name}").measure(setup)
        results = json.loads(path.read_text()) if path.exists() else {}
        path.write_text(json.dumps(results | {"machine": machine(), name: rows}, indent=2) + "\n")
        print(*map(json.dumps, rows), sep="\n")
        return 0
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    codes = [
        subprocess.run(
            [sys.executable, *sys.argv, "--inside", name], env=os.environ | threads
        ).returncode
        for name in arguments.names or BENCHMARKS
    ]
    if path.exists():
        import_module("plots").draw(json.loads(path.read_text()), arguments.output)
    return int(any(codes))


if __name__ == "__main__":
    sys.exit(main())
