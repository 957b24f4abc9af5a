"""Runs a plan on the groups: each takes a ready task, stores its results and tells the rest."""

import json
import shutil
import time
import uuid
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from mpi4py import MPI

from hpcrom._files import writing
from hpcrom.errors import StoppedError
from hpcrom.formats.records import Record, Results
from hpcrom.formats.run_folder import CLAIMS
from hpcrom.parallel.dispatch import MOST_PEERS, Dispatch, Hub, Peer, Spoke
from hpcrom.parallel.groups import Comm, Groups, allreduce, barrier, kept_on_root, on_root
from hpcrom.parallel.plan import Plan, Program, Task
from hpcrom.parallel.slices import Permutation
from hpcrom.parallel.stop import Stop
from hpcrom.parallel.store import Store

T = TypeVar("T")


@dataclass
class Scheduler:
    """Which group does which task is for `dispatch` to say.

    Attributes:
        watch: told how many tasks of each stage are done, and how many wait.
        guard: called before each write, and may raise to forbid it.
        busy: this group's seconds of work, by stage.
        counts: on a leader, as in `Dispatch`.
    """

    groups: Groups
    store: Store
    ordering: Permutation
    stop: Stop
    watch: Callable[[Counter[str], Counter[str]], None]
    guard: Callable[[], None]

    def __post_init__(self) -> None:
        self.busy: defaultdict[str, float] = defaultdict(float)
        self.counts: Counter[str] = Counter()
        self._leaders = self.groups.world.Split(MPI.UNDEFINED if self.groups.comm.rank else 0)
        self._dispatch: Dispatch | None = None

    def check(self) -> None:
        """Collective on the group. Leaves the running task if the run is to stop."""
        reason = self._listen() or self.stop.cause
        # Any rank may be the only one that got a signal.
        if allreduce(self.groups.comm, int(bool(reason))):
            reason = next(filter(None, self.groups.comm.allgather(reason)))
            self.stop.cause = self.stop.cause or reason
            self._listen()
            raise StoppedError(reason)

    def run(self, program: Program[T], known: Results) -> T:
        """Collective. Work until the program and all that it started have ended.

        The results that are stored on the way are added to those `known`.
        """
        world = self.groups.world
        claims = on_root(world, self._open_claims)
        dispatch = self._dispatch = None if self.groups.comm.rank else self._dispatcher(claims)
        plan = Plan(known)
        result = plan.spawn(program(plan))
        try:
            self._work(plan)
        except StoppedError:
            pass
        finally:
            plan.abandon()
            self._dispatch = None
        barrier(world)
        reason = None
        if dispatch is not None:
            dispatch.drain()
            reason = None if result.done and not plan.ready else dispatch.stopping
        reasons = world.allgather(reason)
        on_root(world, lambda: shutil.rmtree(claims, ignore_errors=True))
        for reason in filter(None, reasons):
            raise StoppedError(reason)
        return result.value

    def _dispatcher(self, claims: Path) -> Dispatch:
        common = Comm(self._leaders), self.stop, self.counts
        if self.groups.count <= MOST_PEERS:
            return Peer(*common, claims, self.guard)
        return Spoke(*common) if self.groups.index else Hub(*common)

    def _listen(self) -> str | None:
        if self._dispatch is None:
            return None
        self._dispatch.listen()
        return self._dispatch.stopping

    def _open_claims(self) -> Path:
        claims = self.store.root / f"{CLAIMS}-{uuid.uuid4().hex[:12]}"
        with writing(claims):
            claims.mkdir()
        return claims

    def _work(self, plan: Plan) -> None:
        comm, dispatch = self.groups.comm, self._dispatch
        stages: dict[str, str] = {}
        done: Counter[str] = Counter()
        while True:
            plan.advance()
            waiting = {
                k: t.stage for t in plan.ready.values() for k in t.keys if k not in plan.known
            }
            stages |= waiting
            self.watch(done, Counter(waiting.values()))
            if not plan.ready:
                break
            order = dispatch and dispatch.next(plan)
            barrier(comm)
            self.check()
            news, chosen = comm.bcast(order)
            for key, facts in news:
                plan.learn(key, facts)
                done.update([stages[key]] if key in stages else [])
            if chosen is not None:
                self._do(plan.ready[chosen])
        if dispatch is not None:
            dispatch.finish()

    def _do(self, task: Task) -> None:
        start, comm = time.perf_counter(), self.groups.comm
        try:
            for result in task.work():
                record = result.to_record()
                small = {name: array for name, array in record.arrays.items() if array.ndim != 1}
                vectors = {name: v for name, v in record.arrays.items() if name not in small}
                if result.table is not None:
                    vectors = {name: result.table(vector) for name, vector in vectors.items()}
                slices = {name: self.ordering.to_slice(vector) for name, vector in vectors.items()}
                # Through JSON, so that a resumed run sees the very same values.
                facts = json.loads(json.dumps(record.facts))
                kept_on_root(comm, self.guard)
                self.store.write(Record(record.key, facts, small), slices, comm)
                if self._dispatch is not None:
                    self._dispatch.tell(record.key, facts)
        finally:
            self.busy[task.stage] += time.perf_counter() - start
