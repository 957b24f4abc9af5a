"""Makes an error on any rank end all ranks, with one message."""

import os
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from mpi4py import MPI

from hpcrom.errors import HpcromError, StoppedError

_PATIENCE = 3.0


@contextmanager
def failing_together(world: MPI.Intracomm) -> Iterator[None]:
    """Collective. An error that all ranks meet is raised on all; any other aborts the job.

    What is raised on all has the attribute `on_all_ranks`, so that only one need report it.
    """
    if world.size == 1:
        yield
        return
    private = world.Dup()
    try:
        yield
    except BaseException as error:
        if not all_arrive(private):
            _abort(world, private, error)
        agreed = _agree(private, error)
        private.Free()
        vars(agreed)["on_all_ranks"] = True
        if agreed is error:
            raise
        raise agreed from None
    private.Free()


def all_arrive(private: MPI.Intracomm) -> bool:
    """Whether all ranks call this within seconds. If not, the communicator is of no more use."""
    request, deadline = private.Ibarrier(), time.monotonic() + _PATIENCE
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.005)
    return True


def _agree(private: MPI.Intracomm, error: BaseException) -> BaseException:
    """One rank's failure must not pass for the others' orderly stop."""
    stopped = isinstance(error, StoppedError)
    reports = private.allgather(None if stopped else (_describe(private, error), _code(error)))
    failures = [report for report in reports if report is not None]
    if not (stopped and failures):
        return error
    failure = HpcromError(failures[0][0])
    failure.exit_code = failures[0][1]
    return failure


def _describe(world: MPI.Intracomm, error: BaseException) -> str:
    if isinstance(error, HpcromError):
        return str(error)
    if isinstance(error, KeyboardInterrupt):
        return "interrupted; run the same command again to go on"
    return f"on rank {world.rank}:\n{''.join(traceback.format_exception(error)).rstrip()}"


def _code(error: BaseException) -> int:
    if isinstance(error, HpcromError):
        return error.exit_code
    return 130 if isinstance(error, KeyboardInterrupt) else 1


def _abort(world: MPI.Intracomm, private: MPI.Intracomm, error: BaseException) -> None:
    """Of the ranks that failed, the lowest speaks."""
    sends = [private.isend(None, rank) for rank in range(world.rank + 1, world.size)]
    for _ in range(50):
        time.sleep(0.01)
        if private.iprobe():
            time.sleep(2 * _PATIENCE)
            break
    del sends
    with suppress(OSError):  # The log may be on the disk that is full.
        start = "stopped by" if isinstance(error, StoppedError) else "error:"
        print(start, _describe(world, error), file=sys.stderr, flush=True)
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # MPI would add a message of its own.
    time.sleep(0.3)  # The launcher drops output that is still under way at an abort.
    MPI.COMM_WORLD.Abort(_code(error))
