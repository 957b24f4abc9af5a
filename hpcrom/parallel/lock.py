"""Keeps a second run out of a folder, also where flock is missing or holds on one node only.

Each run makes a lock file of its own and only then looks for others, so of two runs at least one
sees the other. Of a file from this machine, the flock tells whether its run is alive. Of any other,
the heartbeat alone does: NFS may keep the flock of a crashed node for ever, and other mounts hide
that of a living one. No two clocks are ever compared.

A run holds the folder for as long as its file is there. To take over is to remove that file.
"""

import errno
import fcntl
import os
import random
import socket
import subprocess
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

from hpcrom._files import writing
from hpcrom.errors import HpcromError, InputError
from hpcrom.parallel.groups import Comm, on_root

LOCK = ".lock"
SILENCE = 20.0
"""Seconds without a heartbeat, after which a run on another node counts as dead."""
_PAUSE = 0.1
"""The seconds between two looks at a heartbeat."""
_QUIET_LOOKS = 30
"""After so many looks the user is told why the run waits."""
_ATTEMPTS = 3
_LONGEST_BACKOFF = 0.3


class _Content(NamedTuple):
    """The lines of a lock file. `machine` is empty if flock does not work on the file."""

    heartbeat: str
    machine: str
    owner: str


@contextmanager
def holding(
    world: Comm, folder: Path, note: Callable[[str], None] = lambda text: None
) -> Iterator[Callable[[], None]]:
    """Make the folder and hold it, or raise InputError if another run does. Collective.

    It yields a function that raises if the folder is no longer held.
    """
    with ExitStack() as stack:
        path = on_root(world, lambda: _take(folder, stack, note))

        def check() -> None:
            if _read(path) is None:
                raise HpcromError(f"{folder} was removed, or taken over while this run stood still")

        yield check


def _take(folder: Path, stack: ExitStack, note: Callable[[str], None]) -> Path:
    """Take the folder for as long as the `stack` is open, and return this run's lock file."""
    for _ in range(_ATTEMPTS):
        with writing(folder), ExitStack() as attempt:
            folder.mkdir(parents=True, exist_ok=True)
            mine = attempt.enter_context(_announced(folder))
            others = [path for path in folder.glob(f"{LOCK}-*") if path != mine]
            owner = _living(others, note)
            if owner is None and _read(mine) is None:
                owner = "which took over while this one stood still"
            if owner is None:
                for path in others:
                    path.unlink(missing_ok=True)
                stack.push(attempt.pop_all())
                return mine
        # Two runs that start at once both give way, and so must try again at different times.
        time.sleep(random.SystemRandom().uniform(0, _LONGEST_BACKOFF))
    raise InputError(f"another run is using {folder} ({owner}); wait, or give another folder")


@contextmanager
def _announced(folder: Path) -> Iterator[Path]:
    """Yield a new lock file, with a flock on it and a process that keeps its heartbeat going."""
    path = folder / f"{LOCK}-{uuid.uuid4().hex[:12]}"
    try:
        with path.open("xb", buffering=0) as file:
            machine = _machine() if _flock(file, fcntl.LOCK_EX) else ""
            owner = f"process {os.getpid()} on {socket.gethostname()}"
            file.write(f"{0:012d}\n{machine}\n{owner}\n".encode())
            os.fsync(file.fileno())
            with subprocess.Popen(
                [sys.executable, "-I", "-S", Path(__file__).with_name("heartbeat.py"), path],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            ) as heart:
                try:
                    yield path
                finally:
                    heart.kill()
    finally:
        with suppress(OSError):
            path.unlink()


def _living(paths: list[Path], note: Callable[[str], None]) -> str | None:
    """Return the owner of one of these lock files that is alive, or None if all are dead."""
    unsure: dict[Path, _Content] = {}
    for path in paths:
        content = _read(path)
        if content is None:
            continue
        free = _is_free(path) if content.machine == _machine() else None
        if free is None:
            unsure[path] = content
        elif not free:
            return content.owner
    # Looks are counted, not seconds: a stalled file server silences a living run too.
    for look in range(round(SILENCE / _PAUSE)):
        if not unsure:
            break
        if look == _QUIET_LOOKS:
            note(f"an earlier run left its lock; watching it for {SILENCE:g} s for signs of life")
        time.sleep(_PAUSE)
        for path, before in list(unsure.items()):
            content = _read(path)
            if content is None:
                del unsure[path]
            elif content != before:
                return content.owner or "which is starting"
    return None


def _read(path: Path) -> _Content | None:
    """Return a lock file's content, or None if it is gone.

    This also serves to see if a file is there, since NFS checks its cache at an open only.
    """
    try:
        lines = path.read_text(errors="replace").split("\n")
        heartbeat, machine, owner, *_ = [*lines, "", ""]  # It may be only half written.
        return _Content(heartbeat, machine, owner)
    except OSError as error:
        if error.errno in (errno.ENOENT, errno.ESTALE):
            return None
        raise HpcromError(f"cannot read {path}: {error.strerror}") from error


def _is_free(path: Path) -> bool | None:
    """Tell whether no process has a flock on the file. None means that flock does not work."""
    try:
        with path.open("rb") as file:
            return _flock(file, fcntl.LOCK_SH)
    except FileNotFoundError:
        return True


def _flock(file: BinaryIO, kind: int) -> bool | None:
    """Try to take a flock, and tell whether that succeeded. None means that it does not work."""
    try:
        fcntl.flock(file, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:
        return None
    return True


def _machine() -> str:
    """Name this machine and its present boot, within which a flock can be trusted."""
    boot = ""
    with suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    return f"{socket.gethostname()} {boot}"
