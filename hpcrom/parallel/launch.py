"""Checks how the ranks were started, and keeps their threads off each other's cores.

It does not import NumPy, whose BLAS starts its threads as it loads.
"""

import os
import re
from collections import Counter
from contextlib import AbstractContextManager, suppress
from pathlib import Path

from mpi4py import MPI

from threadpoolctl import threadpool_limits

from hpcrom.errors import InputError
from hpcrom.parallel.launcher import launcher_place

_THREAD_VARIABLES = [f"{library}_NUM_THREADS" for library in ("OMP", "OPENBLAS", "MKL", "BLIS")]
_MOST_DIGITS = 9


def check_launch(world: MPI.Intracomm) -> None:
    """Refuse the separate one-rank copies that a launcher of another MPI starts."""
    _, tasks = launcher_place()
    if world.size == 1 and tasks > 1:
        raise InputError(f"the launcher started {tasks} tasks, but MPI sees 1; {launch_advice()}")


def launch_advice() -> str:
    """Say how to start the ranks with the MPI that mpi4py uses."""
    return f"use `srun --mpi={srun_plugin()}`, or the mpiexec of this {MPI.get_vendor()[0]}"


def srun_plugin() -> str:
    """Return the value of `srun --mpi` for this MPI, which need not be initialized.

    Open MPI speaks PMIx, and from version 5 on nothing else. MPICH and its kin speak PMI-2.
    """
    return "pmix" if MPI.get_vendor()[0] == "Open MPI" else "pmi2"


def unlink_shared_memory(world: MPI.Intracomm) -> None:
    """Have MPICH's shared memory end with this launch, even at a kill. Collective.

    Its name comes from the job, so a requeued job would find the old one, and fail to start.
    """
    world.Barrier()  # All have mapped it by now.
    with suppress(OSError):
        maps = Path("/proc/self/maps").read_text(errors="replace")
        for name in set(re.findall(r"/dev/shm/mpich_(?:shm|vci)_\w+$", maps, re.MULTILINE)):
            Path(name).unlink(missing_ok=True)


def asked_threads() -> int | None:
    """Return OMP_NUM_THREADS, or the first of a list. It is 1 if unset, and None if no count."""
    text = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip() or "1"
    if text.isdecimal() and len(text) <= _MOST_DIGITS and int(text) > 0:
        return int(text)
    return None


def core_share(world: MPI.Intracomm) -> float:
    """Count the cores that this rank may use, each divided among all who may. Collective."""
    if hasattr(os, "sched_getaffinity"):
        mine = os.sched_getaffinity(0)
    else:
        mine = set(range(os.cpu_count() or 1))
    node = world.Split_type(MPI.COMM_TYPE_SHARED)
    users = Counter(core for cores in node.allgather(mine) for core in cores)
    node.Free()
    return round(sum(1 / users[core] for core in mine), 6)


def allowed_threads(world: MPI.Intracomm) -> int:
    """Return 1, unless OMP_NUM_THREADS asks for more and there are spare cores. Collective."""
    return max(1, min(asked_threads() or 1, int(core_share(world))))


def export_threads(world: MPI.Intracomm) -> None:
    """Limit the threads of the libraries that are loaded from now on. Collective."""
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, str(allowed_threads(world))))


def limited_threads(world: MPI.Intracomm = MPI.COMM_WORLD) -> AbstractContextManager[object]:
    """Limit the threads of the libraries that are loaded, until the block ends. Collective."""
    return threadpool_limits(allowed_threads(world))
