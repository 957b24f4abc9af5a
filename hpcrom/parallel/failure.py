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
"""The seconds for which a rank that has failed waits for the others to fail too."""
_POLL = 0.005
_LISTENING = 0.5
"""The seconds for which it then listens for a lower rank that has failed."""
_FLUSHING = 0.3
_INTERRUPTED = 130
"""The exit code after SIGINT, by the shell's convention."""


@contextmanager
def failing_together(world: MPI.Intracomm) -> Iterator[None]:
    """Raise on all ranks an error that all meet, and abort the job at any other. Collective.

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
    """Tell whether all ranks call this within seconds. If not, the communicator is spoilt."""
    request = private.Ibarrier()
    deadline = time.monotonic() + _PATIENCE
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(_POLL)
    return True


def _agree(private: MPI.Intracomm, error: BaseException) -> BaseException:
    """Return the error that this rank is to raise. Collective.

    It is its own, unless it has only stopped in good order while another rank has failed.
    """
    stopped = isinstance(error, StoppedError)
    reports = private.allgather(None if stopped else (_describe(private, error), _code(error)))
    failures = [report for report in reports if report is not None]
    if not (stopped and failures):
        return error
    message, code = failures[0]
    failure = HpcromError(message)
    failure.exit_code = code
    return failure


def _describe(world: MPI.Intracomm, error: BaseException) -> str:
    """Return the message for the user. Only an error that is not one of ours has a traceback."""
    if isinstance(error, HpcromError):
        return str(error)
    if isinstance(error, KeyboardInterrupt):
        return "interrupted; run the same command again to go on"
    return f"on rank {world.rank}:\n{''.join(traceback.format_exception(error)).rstrip()}"


def _code(error: BaseException) -> int:
    if isinstance(error, HpcromError):
        return error.exit_code
    return _INTERRUPTED if isinstance(error, KeyboardInterrupt) else 1


def _abort(world: MPI.Intracomm, private: MPI.Intracomm, error: BaseException) -> None:
    """Print the error and end the job.

    Each rank that has failed tells all higher ones. These then wait for its abort, so that only the
    lowest prints.
    """
    sends = [private.isend(None, rank) for rank in range(world.rank + 1, world.size)]
    for _ in range(round(_LISTENING / _POLL)):
        time.sleep(_POLL)
        if private.iprobe():
            time.sleep(2 * _PATIENCE)
            break
    del sends
    with suppress(OSError):  # The log may be on the disk that is full.
        start = "stopped by" if isinstance(error, StoppedError) else "error:"
        print(start, _describe(world, error), file=sys.stderr, flush=True)
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # MPI would add a message of its own.
    time.sleep(_FLUSHING)  # The launcher drops output that is still under way at an abort.
    MPI.COMM_WORLD.Abort(_code(error))
