"""The stages that a command is timed and stopped by, and what it tells of its progress."""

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
    """Is told on rank 0 how far a run is. This one shows nothing."""

    def stage(self, name: str) -> None:
        """A stage begins."""

    def tasks(self, done: Counter[str], waiting: Counter[str]) -> None:
        """How many there are of each kind."""

    def detail(self, text: str, lengthy: bool) -> None:
        """What a solver is at. If that is `lengthy`, nothing else will be heard for a while."""

    def note(self, text: str) -> None:
        """A warning that cannot wait for the summary."""


class Stages:
    """Times the stages, and ends the run between two of them if it is to stop.

    Attributes:
        memory: this rank's peak so far at the end of each stage, in megabytes.
    """

    def __init__(self, world: Comm, stop: Stop, progress: Progress | None = None) -> None:
        self.world, self.stop = world, stop
        self.progress = progress if progress is not None and world.rank == 0 else Progress()
        self.seconds: defaultdict[str, float] = defaultdict(float)
        self.memory: dict[str, float] = {}
        self._still_held: Callable[[], None] = lambda: None

    @contextmanager
    def __call__(self, name: str) -> Iterator[None]:
        """Collective."""
        for reason in filter(None, self.world.allgather(self.stop.reason())):
            raise StoppedError(reason)
        on_root(self.world, self.guard)
        self.progress.stage(name)
        start = time.perf_counter()
        yield
        barrier(self.world)
        self.seconds[name] += time.perf_counter() - start
        self.memory[name] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024

    @contextmanager
    def holding(self, folder: Path) -> Iterator[None]:
        """Collective. Keeps other runs out of the folder."""
        with holding(self.world, folder, self.progress.note) as self._still_held:
            yield

    def guard(self) -> None:
        """Raises if the run has lost its folder."""
        self._still_held()
