"""Divides a command into stages, which are timed, and between which it can stop in good order."""

import resource
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from hpcrom.errors import StoppedError
from hpcrom.parallel.groups import Comm, barrier, on_root
from hpcrom.parallel.lock import holding
from hpcrom.parallel.stop import Stop


class Progress:
    """Is told on rank 0 how far a run is. This base class shows nothing."""

    def stage(self, name: str) -> None:
        """The stage of this name begins."""

    def tasks(self, done: Counter[str], waiting: Counter[str]) -> None:
        """So many tasks of each kind are done, and so many are waiting."""

    def detail(self, text: str, lengthy: bool) -> None:
        """A solver says what it is doing. If that is `lengthy`, it will be silent for a while."""

    def note(self, text: str) -> None:
        """There is a warning that cannot wait for the summary."""


class Stages:
    """Times the stages, and ends the run between two of them if it is to stop.

    Attributes:
        seconds: by name, the wall time of each stage, summed over all times that it was entered.
        memory: by name, this rank's peak memory so far at the end of each stage, in megabytes.
    """

    def __init__(self, world: Comm, stop: Stop, progress: Progress | None = None) -> None:
        self.world = world
        self.stop = stop
        self.progress = progress if progress is not None and world.rank == 0 else Progress()
        self.seconds: defaultdict[str, float] = defaultdict(float)
        self.memory: dict[str, float] = {}
        self._check_lock: Callable[[], None] = lambda: None

    @contextmanager
    def __call__(self, name: str) -> Iterator[None]:
        """Collective. The context of one stage.

        On entry it raises a StoppedError on all ranks if any rank has a reason to stop.
        """
        reasons = [reason for reason in self.world.allgather(self.stop.reason()) if reason]
        if reasons:
            raise StoppedError(reasons[0])
        on_root(self.world, self.guard)
        self.progress.stage(name)
        start = time.perf_counter()
        yield
        barrier(self.world)
        self.seconds[name] += time.perf_counter() - start
        kilobytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        self.memory[name] = kilobytes / 1024

    @contextmanager
    def holding(self, folder: Path) -> Iterator[None]:
        """Collective. Lock the folder, to keep other runs out of it within this context."""
        with holding(self.world, folder, self.progress.note) as check_lock:
            self._check_lock = check_lock
            yield

    def guard(self) -> None:
        """Raise an error if the run has lost the lock on its folder."""
        self._check_lock()
