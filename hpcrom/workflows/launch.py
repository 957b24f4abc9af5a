"""The launch of a command on its ranks."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from hpcrom.errors import HpcromError
from hpcrom.parallel.failure import failing_together
from hpcrom.parallel.groups import Comm, Groups
from hpcrom.parallel.launch import check_launch, limited_threads
from hpcrom.solvers.linear.options import NO_MEMORY

_OUT_OF_MEMORY = "a rank ran out of memory; `hpcrom doctor STUDY` says what the run needs"


@contextmanager
def launched(comm: Comm | None, ranks_per_solve: int) -> Iterator[Groups]:
    """Collective. The groups of a checked launch, on which an error on any rank ends all.

    The caller gets back its own threads, and its own treatment of warnings.
    """
    world = MPI.COMM_WORLD if comm is None else comm
    with failing_together(world):
        check_launch(MPI.COMM_WORLD)
        try:
            with limited_threads(world), _quiet_arithmetic():
                yield Groups.split(world, ranks_per_solve)
        except (MemoryError, PETSc.Error) as error:
            if getattr(error, "ierr", NO_MEMORY) != NO_MEMORY:
                raise
            raise HpcromError(_OUT_OF_MEMORY) from None


@contextmanager
def _quiet_arithmetic() -> Iterator[None]:
    """An iterate that overflows is routine. The solvers test for that, and say what has failed."""
    ignored = warnings.catch_warnings(action="ignore", category=RuntimeWarning)
    with np.errstate(all="ignore"), ignored:  # The filter is for SciPy, and for empty means.
        yield
