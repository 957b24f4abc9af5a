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


class Future(Generic[T]):
    """A `value` that a coroutine can await. `Plan.resolve` sets it."""

    def __init__(self) -> None:
        self.done = False
        self.value: Any = None
        self.waiting: list[tuple[Coroutine[Any, Any, Any], Future[Any]]] = []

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
        """The lowest goes first: continuation, since all else waits for it."""
        return {"continuation": 0, "stability": 1, "search": 2}.get(self.stage, 3)


class Plan:
    """The coroutines under way, and the tasks that are `ready` to be done, by their first keys."""

    def __init__(self, known: Results) -> None:
        self.known = known
        self.ready: dict[str, Task] = {}
        self._by_key: dict[str, Task] = {}
        self._awake: deque[tuple[Coroutine[Any, Any, Any], Future[Any]]] = deque()
        self._live: set[Coroutine[Any, Any, Any]] = set()

    def submit(
        self, kind: type[R], keys: Sequence[str], work: Work, stage: str, follows: str = ""
    ) -> Future[R]:
        """The first key's result, once all are stored. If they are already, no work is done."""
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
                coroutine.send(None).waiting.append((coroutine, future))
            except StopIteration as end:
                self._live.remove(coroutine)
                self.resolve(future, end.value)

    def abandon(self) -> None:
        for coroutine in self._live:
            coroutine.close()

    def _settle(self, task: Task) -> bool:
        if all(key in self.known for key in task.keys):
            self.resolve(task.future, self.known.read(task.kind, task.keys[0]))
        return task.future.done

    def resolve(self, future: Future[Any], value: Any) -> None:
        future.done, future.value = True, value
        self._awake.extend(future.waiting)


class Feed(Generic[T]):
    """A list that coroutines can read while another still appends to it."""

    def __init__(self, plan: Plan) -> None:
        self.items: list[T] = []
        self._plan = plan
        self._more: Future[None] = Future()

    def append(self, item: T) -> None:
        self.items.append(item)
        self.close()
        self._more = Future()

    def close(self) -> None:
        self._plan.resolve(self._more, None)

    async def get(self, position: int) -> T | None:
        """The item, once it is there; None if the list ends before it."""
        while position >= len(self.items) and not self._more.done:
            await self._more
        return self.items[position] if position < len(self.items) else None

    async def __aiter__(self) -> AsyncIterator[T]:
        position = 0
        while (item := await self.get(position)) is not None:
            yield item
            position += 1
