"""How the leaders of the groups share out the tasks and learn each other's results.

A few groups are each a `Peer`: all work, and each tells every other of each result. That costs the
square of their number, so among more, the first is a `Hub` that does no task. The rest are its
`Spoke`s: a result is then one message and a task two, however many groups there are.
"""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from hpcrom._files import digest, writing
from hpcrom._json import Json
from hpcrom.parallel.groups import Comm
from hpcrom.parallel.plan import Plan, Task
from hpcrom.parallel.stop import Stop

MOST_PEERS = 8
"""From here on, a group that only coordinates costs at most a ninth of the machine."""
_STOP, _RESULT, _IDLE, _ORDER = range(4)
_OTHER = -1
News = list[tuple[str, Json]]
Order = tuple[News, str | None]
"""Results to learn, or the key of the task to do."""


class Dispatch:
    """For one run of a plan, on a leader.

    Attributes:
        stopping: why the run is to stop, once any group knows.
        counts: of the "messages" sent, the "claims" tried and the "polls" while idle.
    """

    longest_pause = 0.003

    def __init__(self, leaders: Comm, stop: Stop, counts: Counter[str]) -> None:
        self.leaders, self.counts, self._stop = leaders, counts, stop
        self.stopping: str | None = None
        self._news: News = []
        self._taken: set[str] = set()
        self._makers: dict[str, tuple[int, int]] = {}  # Of each new result: who, and when.
        self._sends: list[MPI.Request] = []
        self._sent, self._heard = np.zeros(leaders.size, np.int64), 0

    def next(self, plan: Plan) -> Order:
        """Waits for news, a task or a stop. News go first: they may free a better task."""
        pause = 1e-4
        while True:
            self.listen()
            if self._news or self.stopping:
                news, self._news = self._news, []
                return news, None
            if (chosen := self._choose(plan)) is not None:
                return [], chosen
            self.counts["polls"] += 1
            time.sleep(pause := min(1.5 * pause, self.longest_pause))

    def listen(self) -> None:
        # A probe may only start the progress that a second one sees.
        status = MPI.Status()
        while self.leaders.iprobe() or self.leaders.iprobe():
            kind, content = self.leaders.recv(status=status)
            self._heard += 1
            if kind == _STOP:
                self._hear_stop(content)
            else:
                self._hear(kind, content, status.source)
        if self.stopping is None and self._stop.reason():
            self.stopping = self._stop.reason()
            self._send(_STOP, self.stopping, *self._neighbours())

    def tell(self, key: str, facts: Json) -> None:
        """Of a result that this group has stored."""
        self._send(_RESULT, (key, facts), *self._neighbours())

    def finish(self) -> None:
        """The plan has ended here."""

    def drain(self) -> None:
        """Collective. Receive what is still under way, so that no message outlives this run."""
        expected = np.zeros(1, np.int64)
        self.leaders.Reduce_scatter_block(self._sent, expected)
        for _ in range(expected[0] - self._heard):
            self.leaders.recv()
        MPI.Request.waitall(self._sends)

    def _choose(self, plan: Plan) -> str | None:
        raise NotImplementedError

    def _hear(self, kind: int, content: Any, source: int) -> None:
        self._makers.setdefault(content[0], (_OTHER, 0))
        self._news.append(content)

    def _hear_stop(self, reason: str) -> None:
        self.stopping = self.stopping or reason

    def _neighbours(self) -> list[int]:
        return [leader for leader in range(self.leaders.size) if leader != self.leaders.rank]

    def _send(self, kind: int, content: Any, *leaders: int) -> None:
        self._sends = [request for request in self._sends if not request.Test()]
        for leader in leaders:
            self._sends.append(self.leaders.isend((kind, content), leader))
            self._sent[leader] += 1
            self.counts["messages"] += 1

    def _free(self, plan: Plan) -> Iterator[tuple[Task, int | None]]:
        """The tasks that wait, the most urgent first, each with the group that it must go to.

        That is the maker of the result that it follows, whose latest factorization is at hand.
        """

        def maker(task: Task) -> tuple[int | None, int]:
            return self._makers.get(task.follows, (None, -task.priority))

        free = [task for key, task in plan.ready.items() if key not in self._taken]
        return ((task, maker(task)[0]) for task in sorted(free, key=lambda task: -maker(task)[1]))

    def _give(self, task: Task, group: int) -> None:
        self._taken.add(task.keys[0])
        self._makers.update(dict.fromkeys(task.keys, (group, 1 + len(self._makers))))


class Peer(Dispatch):
    """Creating a directory in `claims` is the claim on a task: it needs no rank to be listening."""

    def __init__(
        self,
        leaders: Comm,
        stop: Stop,
        counts: Counter[str],
        claims: Path,
        guard: Callable[[], None],
    ) -> None:
        super().__init__(leaders, stop, counts)
        self._claims, self._guard = claims, guard

    def tell(self, key: str, facts: Json) -> None:
        self._news.append((key, facts))
        super().tell(key, facts)

    def _choose(self, plan: Plan) -> str | None:
        for task, group in self._free(plan):
            if group in (None, self.leaders.rank):
                self._taken.add(task.keys[0])
                self._guard()
                self.counts["claims"] += 1
                with writing(self._claims):
                    try:
                        (self._claims / digest(task.keys[0])).mkdir()
                    except FileExistsError:
                        continue
                self._give(task, self.leaders.rank)
                return task.keys[0]
        return None


class Hub(Dispatch):
    """Gives each idle group a task, with all the results that this has not yet learnt."""

    def __init__(self, leaders: Comm, stop: Stop, counts: Counter[str]) -> None:
        super().__init__(leaders, stop, counts)
        self._log: News = []
        self._learnt = dict.fromkeys(self._neighbours(), 0)
        self._idle: list[int] = []
        self._changed = False

    def finish(self) -> None:
        for group in self._learnt:
            self._order(group, None)

    def _choose(self, plan: Plan) -> None:
        for task, group in self._free(plan) if self._changed and self._idle else []:
            if (group := self._idle[0] if group is None else group) in self._idle:
                self._idle.remove(group)
                self._give(task, group)
                self._order(group, task.keys[0])
            if not self._idle:
                break
        self._changed = False

    def _order(self, group: int, chosen: str | None) -> None:
        self._send(_ORDER, (self._log[self._learnt[group] :], chosen), group)
        self._learnt[group] = len(self._log)

    def _hear(self, kind: int, content: Any, source: int) -> None:
        self._changed = True
        if kind == _IDLE:
            self._idle.append(source)
        else:
            self._log.append(content)
            self._news.append(content)

    def _hear_stop(self, reason: str) -> None:
        if self.stopping is None:
            self.stopping = reason
            self._send(_STOP, reason, *self._neighbours())


class Spoke(Dispatch):
    """It learns even its own results from the hub, so it never knows more than that."""

    longest_pause = 0.02

    def __init__(self, leaders: Comm, stop: Stop, counts: Counter[str]) -> None:
        super().__init__(leaders, stop, counts)
        self._chosen: str | None = None
        self._waiting = False

    def _choose(self, plan: Plan) -> str | None:
        chosen, self._chosen = self._chosen, None
        if chosen is None and not self._waiting:
            self._send(_IDLE, None, 0)
        self._waiting = chosen is None
        return chosen

    def _hear(self, kind: int, content: Any, source: int) -> None:
        news, self._chosen = content
        self._news += news

    def _neighbours(self) -> list[int]:
        return [0]
