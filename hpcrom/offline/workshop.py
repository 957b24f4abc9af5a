"""What the stages of a run share: the ranks, the problem, the stored results and the clock."""

from __future__ import annotations

import resource
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Coroutine, Iterator
from contextlib import contextmanager
from functools import lru_cache, partial
from typing import Any, Protocol, TypeVar

from hpcrom.branches.curve import Bench
from hpcrom.errors import StoppedError
from hpcrom.fom.problem import Problem
from hpcrom.parallel.farm import Farm
from hpcrom.parallel.groups import Comm, Groups, on_root, rest
from hpcrom.parallel.records import Facts, Store
from hpcrom.parallel.stop import Stop
from hpcrom.parallel.tasks import Plan
from hpcrom.study.domain import Array

T = TypeVar("T")


class Progress(Protocol):
    """Told on rank 0 only."""

    def stage(self, name: str) -> None: ...
    def tasks(self, done: Counter[str], waiting: Counter[str]) -> None: ...
    def note(self, text: str) -> None: ...


class Silent:
    def stage(self, name: str) -> None:
        """Nobody is listening."""

    def tasks(self, done: Counter[str], waiting: Counter[str]) -> None:
        """Nobody is listening."""

    def note(self, text: str) -> None:
        """Nobody is listening."""


class Stages:
    """Times the stages, and ends the run between two of them if it is to stop.

    Attributes:
        memory: this rank's peak so far at the end of each stage, in megabytes.
        guard: raises if the run no longer holds its folder.
    """

    def __init__(self, world: Comm, stop: Stop, progress: Progress | None = None) -> None:
        self.world, self.stop = world, stop
        self.progress = progress if progress is not None and world.rank == 0 else Silent()
        self.seconds: defaultdict[str, float] = defaultdict(float)
        self.memory: dict[str, float] = {}
        self.guard: Callable[[], None] = lambda: None

    @contextmanager
    def __call__(self, name: str) -> Iterator[None]:
        """Collective."""
        for reason in filter(None, self.world.allgather(self.stop.reason())):
            raise StoppedError(reason)
        on_root(self.world, self.guard)
        self.progress.stage(name)
        start = time.perf_counter()
        yield
        rest(self.world)
        self.seconds[name] += time.perf_counter() - start
        self.memory[name] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def _remembering(load: Callable[..., list[Array]]) -> Callable[..., list[Array]]:
    """One task after another reads the same few nodes. All ranks of a group miss together."""
    cached = lru_cache(maxsize=6)(load)
    return lambda *names: [vector.copy() for vector in cached(*names)]


class Workshop:
    def __init__(
        self, problem: Problem, groups: Groups, store: Store, known: dict[str, Facts], stage: Stages
    ) -> None:
        self.problem, self.study, self.groups, self.world = (
            problem,
            problem.study,
            groups,
            groups.world,
        )
        self.store, self.known, self.stage = store, known, stage
        ordering = problem.model.space.ordering
        self.bench = Bench(problem, _remembering(partial(store.scatter, ordering)))
        watch = stage.progress.tasks
        self.farm = Farm(groups, store, ordering, known, stage.stop, watch, stage.guard)

    def run(self, program: Callable[[Plan], Coroutine[Any, Any, T]]) -> T:
        """Collective. Have the groups work through a plan."""
        lu = self.problem.lu
        idle, lu.check = lu.check, self.farm.check
        try:
            return self.farm.run(program)
        finally:
            lu.check = idle
