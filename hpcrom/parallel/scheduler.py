"""Runs a plan on the groups: each takes a ready task, stores its results and tells the rest."""

import json
import shutil
import time
import uuid
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TypeVar

from mpi4py import MPI

from hpcrom._files import writing
from hpcrom.errors import HpcromError, StoppedError
from hpcrom.formats.records import Record, Result, Results
from hpcrom.formats.run_folder import CLAIMS
from hpcrom.parallel.dispatch import MOST_PEERS, Dispatch, Hub, Peer, Spoke, working_groups
from hpcrom.parallel.groups import (
    Comm,
    Groups,
    allreduce,
    barrier,
    everywhere,
    kept_on_root,
    on_root,
)
from hpcrom.parallel.plan import Plan, Program, Task
from hpcrom.parallel.slices import Permutation
from hpcrom.parallel.stop import Stop
from hpcrom.parallel.store import Store

T = TypeVar("T")


@dataclass
class Scheduler:
    """Runs plans on all groups. The first rank of each, its leader, gets tasks by `dispatch`.

    Attributes:
        ordering: takes the vectors of this group to the order in which they are stored.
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
        self._is_leader = self.groups.comm.rank == 0
        self._leaders = self.groups.world.Split(0 if self._is_leader else MPI.UNDEFINED)
        self._dispatch: Dispatch | None = None

    @property
    def workers(self) -> int:
        """The number of groups that do tasks."""
        return working_groups(self.groups.count)

    def check(self) -> None:
        """Raise StoppedError if the run is to stop. Collective on the group."""
        reason = self._listen() or self.stop.cause
        # Any rank may be the only one that got a signal.
        if allreduce(self.groups.comm, int(bool(reason))):
            reason = next(filter(None, self.groups.comm.allgather(reason)))
            self.stop.cause = self.stop.cause or reason
            self._listen()
            raise StoppedError(reason)

    def run(
        self, program: Program[T], known: Results, chore: Callable[[], None] | None = None
    ) -> T:
        """Work until the program and all that it started have ended. Collective.

        The results that are stored on the way are added to those `known`. A `chore` is work for one
        rank that the plan does not depend on. The last group does it before it takes any task.
        """
        world = self.groups.world
        claims = on_root(world, self._open_claims)
        dispatch = self._dispatcher(claims) if self._is_leader else None
        self._dispatch = dispatch
        plan = Plan(known)
        result = plan.spawn(program(plan))
        failure = None if chore is None else self._do_chore(chore)
        try:
            self._work(plan)
        except StoppedError:
            pass  # The ranks agree on the stop below.
        finally:
            plan.abandon()
            self._dispatch = None
        barrier(world)
        reason = None
        if dispatch is not None:
            dispatch.drain()
            if not result.done or plan.ready:
                reason = dispatch.stopping
        reasons = [reason for reason in world.allgather(reason) if reason]
        on_root(world, lambda: shutil.rmtree(claims, ignore_errors=True))
        if chore is not None:
            everywhere(world, partial(_raise_if_any, failure))
        if reasons:
            raise StoppedError(reasons[0])
        return result.value

    def _do_chore(self, chore: Callable[[], None]) -> HpcromError | None:
        """Do it on the last leader. Its error waits until all ranks can raise it together."""
        if self._is_leader and self.groups.index == self.groups.count - 1:
            try:
                chore()
            except HpcromError as error:
                return error
        return None

    def _dispatcher(self, claims: Path) -> Dispatch:
        """Return this leader's role, which depends on the number of groups."""
        leaders = Comm(self._leaders)
        if self.groups.count <= MOST_PEERS:
            return Peer(leaders, self.stop, self.counts, claims=claims, guard=self.guard)
        if self.groups.index == 0:
            return Hub(leaders, self.stop, self.counts)
        return Spoke(leaders, self.stop, self.counts)

    def _listen(self) -> str | None:
        """On a leader, take in the other groups' messages, and return any reason to stop."""
        if self._dispatch is None:
            return None
        self._dispatch.listen()
        return self._dispatch.stopping

    def _open_claims(self) -> Path:
        """Make a new folder, in which the groups claim the tasks of one plan."""
        claims = self.store.root / f"{CLAIMS}-{uuid.uuid4().hex[:12]}"
        with writing(claims):
            claims.mkdir()
        return claims

    def _work(self, plan: Plan) -> None:
        """Learn results and do tasks until none is left. Collective on the group."""
        comm = self.groups.comm
        dispatch = self._dispatch
        stages: dict[str, str] = {}
        done: Counter[str] = Counter()
        while True:
            plan.advance()
            waiting = {
                key: task.stage
                for task in plan.ready.values()
                for key in task.keys
                if key not in plan.known
            }
            stages |= waiting
            self.watch(done, Counter(waiting.values()))
            if not plan.ready:
                break
            order = None if dispatch is None else dispatch.next(plan)
            barrier(comm)
            self.check()
            news, chosen = comm.bcast(order)
            for key, facts in news:
                plan.learn(key, facts)
                if key in stages:
                    done[stages[key]] += 1
            if chosen is not None:
                self._do(plan.ready[chosen])
        if dispatch is not None:
            dispatch.finish()

    def _do(self, task: Task) -> None:
        """Do a task, and store each of its results as it comes. Collective on the group."""
        start = time.perf_counter()
        try:
            for result in task.work():
                self._store(result)
        finally:
            self.busy[task.stage] += time.perf_counter() - start

    def _store(self, result: Result) -> None:
        """Write a result's record, and tell the other groups of it. Collective on the group."""
        record = result.to_record()
        shared = {}
        slices = {}
        for name, array in record.arrays.items():
            if array.ndim != 1:
                shared[name] = array
            elif result.table is None:
                slices[name] = self.ordering.to_slice(array)
            else:
                slices[name] = self.ordering.to_slice(result.table(array))
        # Through JSON, so that a resumed run sees the very same values.
        facts = json.loads(json.dumps(record.facts))
        kept_on_root(self.groups.comm, self.guard)
        self.store.write(Record(record.key, facts, shared), slices, self.groups.comm)
        if self._dispatch is not None:
            self._dispatch.tell(record.key, facts)


def _raise_if_any(error: HpcromError | None) -> None:
    if error is not None:
        raise error
