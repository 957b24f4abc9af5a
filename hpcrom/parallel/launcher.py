"""What the launcher says of this process. It needs no MPI, which may be missing or mismatched."""

import os
import sys
import time

# The innermost launcher comes first. SLURM_NTASKS is left out: a job's plain shell has it too.
_VARIABLES = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)
_GRACE = 2.0
"""The seconds that the other tasks give the first one to print an error."""


def launcher_place() -> tuple[int, int]:
    """Return this task's number and the number of tasks, or (0, 1) without a launcher."""
    for task_variable, count_variable in _VARIABLES:
        if _set_by_srun(task_variable) and _in_interactive_shell():
            continue
        task = os.environ.get(task_variable, "")
        count = os.environ.get(count_variable, "")
        if count.isdecimal():
            return int(task) if task.isdecimal() else 0, int(count)
    return 0, 1


def _set_by_srun(name: str) -> bool:
    """Tell whether this variable comes from srun.

    Both `srun --mpi=pmi2` and MPICH's mpiexec set PMI_RANK, but only mpiexec sets MPI_LOCALNRANKS.
    """
    if name == "PMI_RANK":
        return "MPI_LOCALNRANKS" not in os.environ
    return name == "SLURM_PROCID"


def _in_interactive_shell() -> bool:
    """Tell whether this runs in the shell of `srun --pty`, whose task count is not its own.

    The tasks of an srun in that shell inherit the port, but srun itself has started them.
    """
    if "SLURM_PTY_PORT" not in os.environ or os.environ.get("SLURM_PROCID", "0") != "0":
        return False
    return os.environ.get("SLURM_TASK_PID") != str(os.getpid())


def is_first() -> bool:
    """Tell whether this is the one task that prints for all."""
    rank = _mpi_rank()
    if rank is None:
        rank, _ = launcher_place()
    return rank == 0


def let_first_speak() -> None:
    """Wait before an exit. Without MPI nothing waits for task 0, and one exit may end them all."""
    if _mpi_rank() is None and not is_first():
        time.sleep(_GRACE)


def _mpi_rank() -> int | None:
    """Return the rank if MPI has joined this task to others, and otherwise None."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or not mpi.Is_initialized() or mpi.COMM_WORLD.size == 1:
        return None
    return int(mpi.COMM_WORLD.rank)
