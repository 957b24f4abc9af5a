"""Runs a plan on the groups: each takes a ready task, stores its results and tells the rest."""

import json
import shutil
import time
import uuid
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from mpi4py import MPI

from hpcrom._files import digest, writing
from hpcrom._json import Json
from hpcrom.errors import StoppedError
from hpcrom.parallel.groups import Groups, barrier, on_root
from hpcrom.parallel.ordering import Ordering
from hpcrom.parallel.plan import Plan, Program, Task
from hpcrom.parallel.records import Record, Results, Store
from hpcrom.parallel.stop import Stop

T = TypeVar("T")
CLAIMS = ".claims"
_STOP = ""


@dataclass
class Scheduler:
    """Creating a directory is the claim on a task: it needs no rank to be listening.

    Attributes:
        watch: told how many tasks of each stage are done, and how many wait.
        guard: called before each write, and may raise to forbid it.
        busy: this group's seconds of work, by stage.
    """

    groups: Groups
    store: Store
    ordering: Ordering
    stop: Stop
    watch: Callable[[Counter[str], Counter[str]], None]
    guard: Callable[[], None]

    def __post_init__(self) -> None:
        self.busy: defaultdict[str, float] = defaultdict(float)
        self._leads = self.groups.comm.rank == 0
        self._leaders = self.groups.world.Split(0 if self._leads else MPI.UNDEFINED)
        self._news: list[tuple[str, Json]] = []
        self._sends: list[MPI.Request] = []
        self._sent = self._heard = 0
        self._stopping: str | None = None

    def check(self) -> None:
        """Collective on the group. Leaves the running task if the run is to stop."""
        if self._leads:
            self._listen()
        # Any rank may be the only one that got a signal.
        for reason in filter(None, self.groups.comm.allgather(self._stopping or self.stop.cause)):
            self.stop.cause = self.stop.cause or reason
            if self._leads:
                self._listen()
            raise StoppedError(reason)

    def run(self, program: Program[T], known: Results) -> T:
        """Collective. Work until the program and all that it started have ended.

        The results that are stored on the way are added to those `known`.
        """
        world = self.groups.world
        claims = on_root(world, self._open_claims)
        plan = Plan(known, self.groups.count)
        result = plan.spawn(program(plan))
        try:
            self._work(plan, claims)
        except StoppedError:
            pass
        finally:
            plan.abandon()
        self._drain()
        reasons = world.allgather(None if result.done and not plan.ready else self._stopping)
        on_root(world, lambda: shutil.rmtree(claims, ignore_errors=True))
        for reason in filter(None, reasons):
            raise StoppedError(reason)
        return result.value

    def _open_claims(self) -> Path:
        claims = self.store.root / f"{CLAIMS}-{uuid.uuid4().hex[:12]}"
        with writing(claims):
            claims.mkdir()
        return claims

    def _work(self, plan: Plan, claims: Path) -> None:
        taken: set[str] = set()
        stages: dict[str, str] = {}
        done: Counter[str] = Counter()
        made: dict[str, int] = {}  # For each new result, when this group made it, or 0.
        while True:
            plan.advance()
            waiting = {
                k: t.stage for t in plan.ready.values() for k in t.keys if k not in plan.known
            }
            stages |= waiting
            self.watch(done, Counter(waiting.values()))
            if not plan.ready:
                return
            order = self._next(plan, claims, taken, made) if self._leads else None
            barrier(self.groups.comm)
            news, chosen, reason = self.groups.comm.bcast(order)
            if reason:
                raise StoppedError(reason)
            for key, facts in news:
                plan.learn(key, facts)
                made.setdefault(key, 0)
                done.update([stages[key]] if key in stages else [])
            if chosen is not None:
                made.update(dict.fromkeys(plan.ready[chosen].keys, 1 + len(made)))
                self._do(plan.ready[chosen])

    def _next(
        self, plan: Plan, claims: Path, taken: set[str], made: dict[str, int]
    ) -> tuple[list[tuple[str, Json]], str | None, str | None]:
        """Wait for news, a task or a reason to stop. News go first: they may free a better task."""
        while True:
            self._listen()
            if self._news or self._stopping:
                news, self._news = self._news, []
                return news, None, self._stopping
            free = [task for key, task in plan.ready.items() if key not in taken]
            free = [task for task in free if made.get(task.follows) != 0]
            free.sort(key=lambda task: -made.get(task.follows, -task.priority))
            for task in free:
                taken.add(task.keys[0])
                self.guard()
                with writing(claims):
                    try:
                        (claims / digest(task.keys[0])).mkdir()
                    except FileExistsError:
                        continue
                return [], task.keys[0], None
            time.sleep(0.003)

    def _do(self, task: Task) -> None:
        start = time.perf_counter()
        try:
            for result in task.work():
                record = result.to_record()
                arrays = {
                    name: self.ordering.gather(array) if array.ndim == 1 else array
                    for name, array in record.arrays.items()
                }
                if self._leads:
                    # Through JSON, so that a resumed run sees the very same values.
                    facts = json.loads(json.dumps(record.facts))
                    self.guard()
                    self.store.write(Record(record.key, facts, arrays))
                    self._news.append((record.key, facts))
                    self._tell((record.key, facts))
        finally:
            self.busy[task.stage] += time.perf_counter() - start

    def _tell(self, message: tuple[str, Any]) -> None:
        self._sent += 1
        self._sends = [request for request in self._sends if not request.Test()]
        for leader in range(self.groups.count):
            if leader != self.groups.index:
                self._sends.append(self._leaders.isend(message, leader))

    def _listen(self) -> None:
        # A probe may only start the progress that a second one sees.
        while self._leaders.iprobe() or self._leaders.iprobe():
            key, content = self._leaders.recv()
            self._heard += 1
            if key == _STOP:
                self._stopping = self._stopping or content
            else:
                self._news.append((key, content))
        if self._stopping is None and self.stop.reason():
            self._stopping = self.stop.reason()
            self._tell((_STOP, self._stopping))

    def _drain(self) -> None:
        """Receive what is still under way, so that no message outlives this run."""
        barrier(self.groups.world)
        if self._leads:
            expected = self._leaders.allreduce(self._sent) - self._sent
            for _ in range(expected - self._heard):
                self._leaders.recv()
            self._heard = expected
            MPI.Request.waitall(self._sends)
            self._sends, self._news = [], []
