"""Keeps a second run out of a folder, also where flock is missing or holds on one node only.

Each run makes a lock file of its own and only then looks for others, so of two runs at least one
sees the other. A file's run is alive if it holds a flock on it, and dead if it took one on this
machine that is now free. Otherwise its heartbeat decides, so no two clocks are ever compared.
"""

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
from typing import BinaryIO

from hpcrom._files import writing
from hpcrom.errors import HpcromError, InputError
from hpcrom.parallel.groups import Comm, on_root

LOCK = ".lock"
SILENCE = 20.0
"""Seconds without a heartbeat, after which a run on another node counts as dead."""
_ATTEMPTS = 3


@contextmanager
def holding(
    world: Comm, folder: Path, note: Callable[[str], None] = lambda text: None
) -> Iterator[Callable[[], None]]:
    """Collective. Makes the folder and holds it. Yields a check that it is still held."""
    with ExitStack() as stack:
        path = on_root(world, lambda: _take(folder, stack, note))

        def check() -> None:
            if not path.exists():
                raise HpcromError(f"{folder} was removed, or taken over while this run stood still")

        yield check


def _take(folder: Path, stack: ExitStack, note: Callable[[str], None]) -> Path:
    for _ in range(_ATTEMPTS):
        with writing(folder), ExitStack() as attempt:
            folder.mkdir(parents=True, exist_ok=True)
            mine = attempt.enter_context(_announced(folder))
            others = [path for path in folder.glob(f"{LOCK}-*") if path != mine]
            owner = _living(others, note)
            if owner is None:
                for path in others:
                    path.unlink(missing_ok=True)
                stack.push(attempt.pop_all())
                return mine
        time.sleep(random.SystemRandom().uniform(0, 0.3))  # Two that start at once both yield.
    raise InputError(f"another run is using {folder} ({owner}); wait, or give another folder")


@contextmanager
def _announced(folder: Path) -> Iterator[Path]:
    """The file's lines are the heartbeat, the machine if flock works on it, and the owner."""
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
    """The owner of one of these files that is alive, if any is."""
    unsure: dict[Path, list[str]] = {}
    for path in paths:
        lines, free = _inspect(path)
        if free is False:
            return lines[2] or "which is starting"
        if lines and not (free and lines[1] == _machine()):
            unsure[path] = lines
    start, told = time.monotonic(), False
    while unsure and time.monotonic() - start < SILENCE:
        time.sleep(0.1)
        if not told and time.monotonic() - start > 3:
            told = True
            note(f"an earlier run left its lock; watching it for {SILENCE:g} s for signs of life")
        for path, before in list(unsure.items()):
            lines, _ = _inspect(path)
            if not lines:
                del unsure[path]
            elif lines != before:
                return lines[2]
    return None


def _inspect(path: Path) -> tuple[list[str], bool | None]:
    """The file's lines, none if it is gone, and whether its flock is free."""
    try:
        with path.open("rb") as file:  # Anew each time: NFS checks its cache at an open.
            lines = [*file.read().decode(errors="replace").split("\n"), "", ""]
            return lines, _flock(file, fcntl.LOCK_SH)
    except FileNotFoundError:
        return [], None


def _flock(file: BinaryIO, kind: int) -> bool | None:
    """Whether the lock was had, or None where the file system has none."""
    try:
        fcntl.flock(file, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:
        return None
    return True


def _machine() -> str:
    boot = ""
    with suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    return f"{socket.gethostname()} {boot}"
