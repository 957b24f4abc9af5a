"""How the groups share out the tasks and learn each other's results.

Only the first rank of each group, its leader, takes part.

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
"""The kinds of message."""
_ANOTHER_GROUP = -1
_HUB = 0
_FIRST_PAUSE = 1e-4
_PAUSE_GROWTH = 1.5
"""An idle leader sleeps between polls, at first for so many seconds, and then ever longer."""
News = list[tuple[str, Json]]
"""The keys and the facts of new results."""
Order = tuple[News, str | None]
"""Results to learn, and the first key of the task to do, if any."""


def working_groups(count: int) -> int:
    """Return how many of so many groups do tasks: all, or all but the hub."""
    return count if count <= MOST_PEERS else count - 1


class Dispatch:
    """What the three roles share. A leader has one for each run of a plan.

    Attributes:
        stopping: why the run is to stop, once any group knows.
        counts: the numbers of the "messages" sent, the "claims" tried and the "polls" while idle.
    """

    longest_pause = 0.003

    def __init__(self, leaders: Comm, stop: Stop, counts: Counter[str]) -> None:
        self.leaders = leaders
        self.counts = counts
        self._stop = stop
        self.stopping: str | None = None
        self._news: News = []
        self._taken: set[str] = set()
        # For each new result, the group that makes it, and a number that rises with time.
        self._makers: dict[str, tuple[int, int]] = {}
        self._sends: list[MPI.Request] = []
        self._sent = np.zeros(leaders.size, np.int64)
        self._heard = 0

    def next(self, plan: Plan) -> Order:
        """Wait for news, a task or a stop. News go first: they may free a better task."""
        pause = _FIRST_PAUSE
        while True:
            self.listen()
            if self._news or self.stopping:
                news = self._news
                self._news = []
                return news, None
            chosen = self._choose(plan)
            if chosen is not None:
                return [], chosen
            self.counts["polls"] += 1
            pause = min(_PAUSE_GROWTH * pause, self.longest_pause)
            time.sleep(pause)

    def listen(self) -> None:
        """Take in all messages that have arrived, and pass on this rank's own wish to stop."""
        status = MPI.Status()
        # The first call may only start the progress that the second one sees.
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
        """Announce a result that this group has stored."""
        self._send(_RESULT, (key, facts), *self._neighbours())

    def finish(self) -> None:
        """Do what is left once the plan has ended on this leader."""

    def drain(self) -> None:
        """Receive what is still under way, so that no message outlives this run. Collective."""
        expected = np.zeros(1, np.int64)
        self.leaders.Reduce_scatter_block(self._sent, expected)
        for _ in range(expected[0] - self._heard):
            self.leaders.recv()
        MPI.Request.waitall(self._sends)

    def _choose(self, plan: Plan) -> str | None:
        """Return the first key of the task that this group is to do now, if there is one."""
        raise NotImplementedError

    def _hear(self, kind: int, content: Any, source: int) -> None:
        """Take in any message but a stop. For a peer, that is a result of another group."""
        key, _ = content
        self._makers.setdefault(key, (_ANOTHER_GROUP, 0))
        self._news.append(content)

    def _hear_stop(self, reason: str) -> None:
        self.stopping = self.stopping or reason

    def _neighbours(self) -> list[int]:
        """Return the leaders to which this one sends."""
        return [leader for leader in range(self.leaders.size) if leader != self.leaders.rank]

    def _send(self, kind: int, content: Any, *leaders: int) -> None:
        """Send a message to each of these leaders, without waiting for it to arrive."""
        self._sends = [request for request in self._sends if not request.Test()]
        for leader in leaders:
            self._sends.append(self.leaders.isend((kind, content), leader))
            self._sent[leader] += 1
            self.counts["messages"] += 1

    def _free(self, plan: Plan) -> Iterator[tuple[Task, int | None]]:
        """Yield the tasks that wait, each with the group that it must go to, or None for any.

        A task that follows a new result must go to the maker of that, which still holds its
        factorization. Such tasks come first, the latest result first. The rest go by priority.
        """

        def maker_and_urgency(task: Task) -> tuple[int | None, int]:
            return self._makers.get(task.follows, (None, -task.priority))

        free = [task for key, task in plan.ready.items() if key not in self._taken]
        for task in sorted(free, key=lambda task: -maker_and_urgency(task)[1]):
            group, _ = maker_and_urgency(task)
            yield task, group

    def _give(self, task: Task, group: int) -> None:
        """Note that this group does the task."""
        self._taken.add(task.keys[0])
        self._makers.update(dict.fromkeys(task.keys, (group, 1 + len(self._makers))))


class Peer(Dispatch):
    """It claims a task by creating a directory in `claims`, for which no rank need be listening.

    `guard` is called before each claim, and raises if the run has lost its folder.
    """

    def __init__(
        self,
        leaders: Comm,
        stop: Stop,
        counts: Counter[str],
        claims: Path,
        guard: Callable[[], None],
    ) -> None:
        super().__init__(leaders, stop, counts)
        self._claims = claims
        self._guard = guard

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
    """It gives each idle group a task, with all the results that the group has not yet learnt."""

    def __init__(self, leaders: Comm, stop: Stop, counts: Counter[str]) -> None:
        super().__init__(leaders, stop, counts)
        self._log: News = []
        # For each group, how much of the log it has been sent.
        self._learnt = dict.fromkeys(self._neighbours(), 0)
        self._idle: list[int] = []
        self._changed = False

    def finish(self) -> None:
        for group in self._learnt:
            self._order(group, None)

    def _choose(self, plan: Plan) -> None:
        """Hand out tasks to the idle groups, and take none."""
        if self._changed and self._idle:
            for task, required in self._free(plan):
                group = self._idle[0] if required is None else required
                if group in self._idle:
                    self._idle.remove(group)
                    self._give(task, group)
                    self._order(group, task.keys[0])
                if not self._idle:
                    break
        self._changed = False

    def _order(self, group: int, chosen: str | None) -> None:
        """Send a group the results that it lacks, and the key of its next task."""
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
        """Return the task that the hub has sent. If there is none, ask once for one."""
        chosen = self._chosen
        self._chosen = None
        if chosen is None and not self._waiting:
            self._send(_IDLE, None, _HUB)
        self._waiting = chosen is None
        return chosen

    def _hear(self, kind: int, content: Any, source: int) -> None:
        news, self._chosen = content
        self._news += news

    def _neighbours(self) -> list[int]:
        return [_HUB]
