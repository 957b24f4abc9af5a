"""A plan written as coroutines that wait for stored results.

Every rank runs the same plan on the same results, so all know which tasks are ready, and what
each is. A plan must therefore decide from results alone, never from the order they arrive in.
"""

from __future__ import annotations

from collections import deque
from collections.abc import AsyncIterator, Callable, Coroutine, Generator, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from hpcrom._json import Json
from hpcrom.formats.records import R, Result, Results

T = TypeVar("T")
Work = Callable[[], Iterable[Result]]
Program = Callable[["Plan"], Coroutine[Any, Any, T]]
"""Submits tasks to the plan that it is given, and waits for them."""
_Spawned = tuple[Coroutine[Any, Any, Any], "Future[Any]"]
"""A coroutine, and the future that gets the value which it returns."""
_URGENT_STAGES = ("continuation", "confirmation", "stability", "search")
"""Their tasks go before all others, in this order, since all else waits for them."""


class Future(Generic[T]):
    """A `value` that a coroutine can await. `Plan.resolve` sets it."""

    def __init__(self) -> None:
        self.done = False
        self.value: Any = None
        self.waiting: list[_Spawned] = []

    def __await__(self) -> Generator[Future[T], None, T]:
        if not self.done:
            yield self
        return self.value


@dataclass(frozen=True)
class Task:
    """`work` is collective on a group, and yields a result of this `kind` for each missing key.

    It is counted and timed under its `stage`. One that `follows` a key needs the factorization
    that this result left, so the group that made the result does it next.
    """

    kind: type[Result]
    keys: tuple[str, ...]
    work: Work
    stage: str
    follows: str
    future: Future[Any] = field(default_factory=Future)

    @property
    def priority(self) -> int:
        """The task with the lowest goes first."""
        if self.stage in _URGENT_STAGES:
            return _URGENT_STAGES.index(self.stage)
        return len(_URGENT_STAGES)


class Plan:
    """The coroutines under way, and the tasks that are `ready` to be done, by their first keys."""

    def __init__(self, known: Results) -> None:
        self.known = known
        self.ready: dict[str, Task] = {}
        self._by_key: dict[str, Task] = {}
        self._awake: deque[_Spawned] = deque()
        self._live: set[Coroutine[Any, Any, Any]] = set()

    def submit(
        self, kind: type[R], keys: Sequence[str], work: Work, stage: str, follows: str = ""
    ) -> Future[R]:
        """Add a `Task`, unless all its keys are stored already.

        The future gives the first key's result, once all are stored.
        """
        task = Task(kind, tuple(keys), work, stage, follows)
        if not self._settle(task):
            self.ready[task.keys[0]] = task
            self._by_key.update(dict.fromkeys(keys, task))
        return task.future

    def spawn(self, coroutine: Coroutine[Any, Any, T]) -> Future[T]:
        """Start a coroutine beside the present one."""
        future: Future[T] = Future()
        self._live.add(coroutine)
        self._awake.append((coroutine, future))
        return future

    def learn(self, key: str, facts: Json) -> None:
        """Take note of a result that some group has stored."""
        self.known[key] = facts
        task = self._by_key.pop(key, None)
        if task is not None and self._settle(task):
            del self.ready[task.keys[0]]

    def advance(self) -> None:
        """Run every coroutine until it waits for something."""
        while self._awake:
            coroutine, future = self._awake.popleft()
            try:
                awaited = coroutine.send(None)
                awaited.waiting.append((coroutine, future))
            except StopIteration as end:
                self._live.remove(coroutine)
                self.resolve(future, end.value)

    def abandon(self) -> None:
        """Close the coroutines that have not ended."""
        for coroutine in self._live:
            coroutine.close()

    def _settle(self, task: Task) -> bool:
        """Resolve the task's future if all its keys are stored, and tell whether they are."""
        if all(key in self.known for key in task.keys):
            self.resolve(task.future, self.known.read(task.kind, task.keys[0]))
        return task.future.done

    def resolve(self, future: Future[Any], value: Any) -> None:
        """Give the future its value, and wake the coroutines that wait for it."""
        future.done = True
        future.value = value
        self._awake.extend(future.waiting)


class Feed(Generic[T]):
    """A list that coroutines can read while another still appends to it."""

    def __init__(self, plan: Plan) -> None:
        self.items: list[T] = []
        self._plan = plan
        self._more: Future[None] = Future()

    def append(self, item: T) -> None:
        self.items.append(item)
        self._plan.resolve(self._more, None)
        self._more = Future()

    def close(self) -> None:
        """Tell the readers that no more items will come."""
        self._plan.resolve(self._more, None)

    async def get(self, position: int) -> T | None:
        """Return the item once it is there, or None if the list ends before it."""
        while position >= len(self.items) and not self._more.done:
            await self._more
        return self.items[position] if position < len(self.items) else None

    async def __aiter__(self) -> AsyncIterator[T]:
        position = 0
        while (item := await self.get(position)) is not None:
            yield item
            position += 1
