"""Counts up in a lock file until its parent ends, which closes stdin.

It is a process, since a thread would stand still for as long as a factorization holds the GIL.
"""

import itertools
import os
import select
import signal
import sys
from contextlib import suppress
from pathlib import Path

_INTERVAL = 0.5


def beat(path: Path) -> None:
    """Write a rising number over the start of the file, every `_INTERVAL` seconds."""
    for number in (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT):
        signal.signal(number, signal.SIG_IGN)  # A scheduler signals every process of a job.
    for count in itertools.count(1):
        closed, _, _ = select.select([sys.stdin], [], [], _INTERVAL)
        if closed:
            return
        with suppress(OSError), path.open("r+b", buffering=0) as file:
            file.write(b"%012d" % count)
            os.fsync(file.fileno())


if __name__ == "__main__":
    beat(Path(sys.argv[1]))
