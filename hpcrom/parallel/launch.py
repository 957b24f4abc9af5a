"""Checks how the ranks were started, and keeps their threads off each other's cores."""

import os

from threadpoolctl import threadpool_limits

from hpcrom.errors import InputError
from hpcrom.parallel.groups import Comm

# Set for the tasks of a launch only: SLURM_NTASKS is also set in a job's plain shell.
_TASK_COUNTS = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")


def check_launch(world: Comm) -> None:
    """Refuse the separate one-rank copies that a launcher of another MPI starts."""
    name = next((name for name in _TASK_COUNTS if os.environ.get(name, "").isdigit()), None)
    if name is not None and int(os.environ[name]) != world.size:
        raise InputError(
            f"the launcher started {os.environ[name]} tasks, but MPI sees {world.size}; use "
            "`srun --mpi=pmi2` (or pmix), or the mpiexec of the MPI that mpi4py uses"
        )


def limit_threads() -> None:
    """One BLAS thread for each rank, unless OMP_NUM_THREADS asks for more."""
    threadpool_limits(int(os.environ.get("OMP_NUM_THREADS") or 1))
