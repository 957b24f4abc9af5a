"""Starts the ranks of a command that needs the full-order model."""

import os

from hpcrom._stack import load_stack, require_stack
from hpcrom.parallel.stop import Stop


def prepare_ranks(stop: Stop | None = None) -> None:
    """Load MPI and the solvers, with no more threads than cores, and signals left to `stop`."""
    if stop is not None:
        stop.watch_signals()
        os.environ["PETSC_OPTIONS"] = f"{os.environ.get('PETSC_OPTIONS', '')} -no_signal_handler"
    load_stack(["mpi4py.MPI"])
    if stop is not None:
        stop.watch_signals()  # MPI may have put its own handlers in.
    from mpi4py import MPI

    from hpcrom.parallel.failure import failing_together
    from hpcrom.parallel.launch import check_launch, export_threads, unlink_shared_memory

    unlink_shared_memory(MPI.COMM_WORLD)
    check_launch(MPI.COMM_WORLD)
    export_threads(MPI.COMM_WORLD)
    with failing_together(MPI.COMM_WORLD):  # One node may lack what the others have.
        require_stack()
