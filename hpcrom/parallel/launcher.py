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


def launcher_place() -> tuple[int, int]:
    """This task's number and the number of tasks; (0, 1) without a launcher."""
    for names in _VARIABLES:
        if _set_by_srun(names[0]) and _in_interactive_shell():
            continue
        task, count = (os.environ.get(name, "") for name in names)
        if count.isdecimal():
            return int(task) if task.isdecimal() else 0, int(count)
    return 0, 1


def _set_by_srun(name: str) -> bool:
    """`srun --mpi=pmi2` sets PMI_RANK too. MPICH's mpiexec does, with MPI_LOCALNRANKS beside it."""
    if name == "PMI_RANK":
        return "MPI_LOCALNRANKS" not in os.environ
    return name == "SLURM_PROCID"


def _in_interactive_shell() -> bool:
    """Whether this is a command in the shell of `srun --pty`, whose task count is not its own.

    The tasks of an srun in that shell inherit the port, but srun itself has started them.
    """
    if "SLURM_PTY_PORT" not in os.environ or os.environ.get("SLURM_PROCID", "0") != "0":
        return False
    return os.environ.get("SLURM_TASK_PID") != str(os.getpid())


def is_first() -> bool:
    """True on the one task that speaks for all."""
    world = _joined()
    return (launcher_place()[0] if world is None else world) == 0


def let_first_speak() -> None:
    """Before an exit. Without MPI nothing waits for task 0, and one exit may end the launch."""
    if _joined() is None and not is_first():
        time.sleep(_GRACE)


def _joined() -> int | None:
    """The rank, if MPI has joined this task to others."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or not mpi.Is_initialized() or mpi.COMM_WORLD.size == 1:
        return None
    return int(mpi.COMM_WORLD.rank)
