"""A rank's peak memory in the stages of the duct's run, on 1 and on 8 ranks per solve.

The run is resumed from its snapshots. The peak is reset before each stage. It counts from what a
run of a tiny duct holds, which is the libraries.
"""

import ctypes
import gc
import json
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from common import Row, Setup, megabytes, on_ranks

from hpcrom.errors import StoppedError
from hpcrom.workflows.run.run import run
from hpcrom.workflows.stages import Stages

TINY = ["mesh.refine=0.3", "parameters.Re=[10, 11]", "sampling.count=3", "stability.search=near"]


def peaks(folder: Path, overrides: list[str]) -> Row:
    """Collective. For each stage, the largest of any rank."""
    comm, plain_stage, found = MPI.COMM_WORLD, Stages.__call__, dict[str, float]()

    def settled() -> float:
        gc.collect()
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
        return megabytes("VmRSS")

    @contextmanager
    def measured_stage(self: Stages, name: str) -> Iterator[None]:
        if name == "validation":
            raise StoppedError("the benchmark")
        settled()
        with plain_stage(self, name):
            yield
        found[name] = max(found.get(name, 0.0), megabytes("VmHWM") - libraries)

    tiny = folder.with_name(f"tiny-{comm.rank}")
    run("duct", tiny, overrides=TINY, overwrite=True, comm=MPI.COMM_SELF)
    libraries, Stages.__call__ = settled(), measured_stage
    with suppress(StoppedError):
        run("duct", folder, overrides=overrides, ranks_per_solve=comm.size)
    largest = {name: comm.allreduce(value, MPI.MAX) for name, value in found.items()}
    return {"ranks": comm.size, "libraries": libraries, "megabytes": largest}


def measure(setup: Setup) -> list[Row]:
    rows, folder = [], setup.work / "slices"
    for ranks in (1, 2) if setup.quick else (1, 8):
        shutil.rmtree(folder, ignore_errors=True)
        unmade = shutil.ignore_patterns("clusters", "model.h5", "outcome.h5")
        shutil.copytree(setup.duct_run(), folder, ignore=unmade)
        rows.append(on_ranks(ranks, __file__, folder, *setup.duct))
    return rows


if __name__ == "__main__":
    result = peaks(Path(sys.argv[1]), sys.argv[2:])
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(result))
