"""Makes an error on any rank end all ranks, with one message."""

import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from hpcrom.errors import HpcromError
from hpcrom.parallel.groups import Comm

_PATIENCE = 3.0


@contextmanager
def failing_together(world: Comm) -> Iterator[None]:
    """Collective. An error that all ranks meet is raised on all; any other aborts the job."""
    if world.size == 1:
        yield
        return
    private = world.Dup()
    try:
        yield
    except BaseException as error:
        request, deadline = private.Ibarrier(), time.monotonic() + _PATIENCE
        while not request.Test():
            if time.monotonic() > deadline:
                _abort(world, private, error)
            time.sleep(0.005)
        raise
    private.Free()


def _abort(world: Comm, private: Comm, error: BaseException) -> None:
    """Of the ranks that failed, the lowest speaks."""
    sends = [private.isend(None, rank) for rank in range(world.rank + 1, world.size)]
    for _ in range(50):
        time.sleep(0.01)
        if private.iprobe():
            time.sleep(2 * _PATIENCE)
            break
    del sends
    if isinstance(error, HpcromError):
        print(f"error: {error}", file=sys.stderr, flush=True)
    else:
        text = "".join(traceback.format_exception(error))
        print(f"error on rank {world.rank}:\n{text}", file=sys.stderr, flush=True)
    time.sleep(0.1)  # The launcher drops output that is still under way at an abort.
    world.Abort(error.exit_code if isinstance(error, HpcromError) else 1)
