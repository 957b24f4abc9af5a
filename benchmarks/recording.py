"""`hpcrom run` on one rank, with its work cut as for more groups. It notes what waits for what.

python benchmarks/recording.py GROUPS DIR STUDY [--set KEY=VALUE]...

DIR/recording.json lists the phases of the run, each of which ends at a barrier:

    plan      the tasks of one `Scheduler.run`, each with those whose results it has waited for
    shared    the items that the ranks deal out among them
    spread    work on the rows of the snapshot matrix, of which each rank has an even part

It knows no plan in particular. A task is timed as if its group had just come from other work: with
no vectors in memory, and with no factorization unless it `follows` a result of its own plan.
"""

import json
import sys
import time
from collections.abc import Callable, Coroutine, Generator, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import hpcrom.workflows.run.run  # noqa: F401  All modules that share work must be loaded.
from hpcrom.cli.main import main
from hpcrom.parallel import groups, sharing
from hpcrom.parallel.dispatch import working_groups
from hpcrom.parallel.plan import Feed, Future, Plan, Task
from hpcrom.parallel.scheduler import Scheduler
from hpcrom.reduction import coordinates
from hpcrom.reduction.matrix import SnapshotMatrix
from hpcrom.workflows import context

Phase = dict[str, Any]
_SPREAD_METHODS = ("remove_offset", "_sampled_gram", "_squares", "_gram", "_rotate")


def wrap(owner: Any, name: str, wrapper: Callable[..., Any]) -> None:
    """Have wrapper(plain, *arguments) called in the place of this function or method."""
    plain = getattr(owner, name)
    setattr(owner, name, lambda *arguments, **keywords: wrapper(plain, *arguments, **keywords))


class Causes:
    """Follows which tasks each coroutine of one plan has waited for, also through others.

    Attributes:
        tasks: a description of each, in the order of their submission.
        makers: by key, the number of the task that makes a result.
        present: the numbers of the tasks that the running coroutine has waited for.
    """

    def __init__(self) -> None:
        self.tasks: list[dict[str, Any]] = []
        self.makers: dict[str, int] = {}
        self.present: set[int] = set()

    def add(self, numbers: frozenset[int]) -> None:
        """The running coroutine has learnt something that depends on these tasks."""
        self.present |= numbers
        for number in numbers:
            self.present.difference_update(self.tasks[number]["after"])  # They are implied.

    def submitted(self, task: Task) -> None:
        follows = self.makers.get(task.follows)
        after = self.present if follows is None else self.present | {follows}
        self.makers |= dict.fromkeys(task.keys, len(self.tasks))
        self.tasks.append({"stage": task.stage, "after": sorted(after), "follows": follows})


class Followed:
    """A coroutine that makes its own causes the `present` ones whenever it runs."""

    def __init__(self, coroutine: Coroutine[Any, Any, Any], causes: Causes) -> None:
        self._coroutine = coroutine
        self._causes = causes
        self._own = set(causes.present)
        self.close = coroutine.close

    def send(self, value: None) -> Any:
        self._causes.present = self._own
        return self._coroutine.send(value)


class Recorder:
    """Wraps the scheduler, the plans and the sharing of work, and gathers the `phases`."""

    def __init__(self) -> None:
        self.phases: list[Phase] = []
        self._open = False
        self._causes = Causes()
        self._contexts: list[context.RunContext] = []

    def install(self, count: int) -> None:
        """Have the work cut as for so many groups, and recorded."""
        sharing.part_count = lambda comm: count
        Scheduler.workers = working_groups(count)
        context._KEPT_VECTORS = 0
        wrap(context.RunContext, "__init__", self._new_context)
        wrap(Scheduler, "run", self._run)
        wrap(Scheduler, "_do", self._do)
        wrap(Scheduler, "_do_chore", self._do_chore)

        wrap(Plan, "spawn", lambda plain, plan, own: plain(plan, Followed(own, self._causes)))
        wrap(Plan, "submit", self._submit)
        wrap(Plan, "resolve", self._resolve)
        wrap(Future, "__await__", self._await)
        wrap(Feed, "append", self._append)
        wrap(Feed, "get", self._get)

        share = groups.share
        for name, module in list(sys.modules.items()):
            if name.startswith("hpcrom.") and getattr(module, "share", None) is share:
                wrap(module, "share", self._share)
        wrap(groups.Groups, "share", self._share)
        wrap(coordinates, "_fill", self._spread)
        for name in _SPREAD_METHODS:
            wrap(SnapshotMatrix, name, self._spread)

    @contextmanager
    def _phase(self, kind: str, **facts: Any) -> Iterator[Phase]:
        """Time a phase. One within another is only a part of that."""
        phase = {"kind": kind, **facts}
        if self._open:
            yield phase
            return
        self._open = True
        self.phases.append(phase)
        start = time.perf_counter()
        try:
            yield phase
        finally:
            phase["wall"] = time.perf_counter() - start
            self._open = False

    def _new_context(self, plain: Any, own: Any, *arguments: Any, **keywords: Any) -> None:
        plain(own, *arguments, **keywords)
        self._contexts.append(own)

    def _run(self, plain: Any, *arguments: Any, **keywords: Any) -> Any:
        self._causes = Causes()
        with self._phase("plan", tasks=self._causes.tasks, chore=0.0):
            return plain(*arguments, **keywords)

    def _do(self, plain: Any, scheduler: Scheduler, task: Task) -> None:
        described = self._causes.tasks[self._causes.makers[task.keys[0]]]
        if described["follows"] is None:
            for own in self._contexts:
                own.system.solver.label = None
        start = time.perf_counter()
        plain(scheduler, task)
        described["seconds"] = time.perf_counter() - start

    def _do_chore(self, plain: Any, *arguments: Any) -> Any:
        start = time.perf_counter()
        failure = plain(*arguments)
        self.phases[-1]["chore"] = time.perf_counter() - start
        return failure

    def _submit(
        self, plain: Any, plan: Plan, kind: type, keys: Sequence[str], *more: Any, **keywords: Any
    ) -> Future[Any]:
        future = plain(plan, kind, keys, *more, **keywords)
        causes = self._causes
        if not future.done:
            causes.submitted(plan.ready[keys[0]])
        future.causes = frozenset(causes.makers[key] for key in keys if key in causes.makers)
        return future

    def _resolve(self, plain: Any, plan: Plan, future: Future[Any], value: Any) -> None:
        vars(future).setdefault("causes", frozenset(self._causes.present))
        plain(plan, future, value)

    def _await(self, plain: Any, future: Future[Any]) -> Generator[Any, None, Any]:
        value = yield from plain(future)
        self._causes.add(future.causes)
        return value

    def _append(self, plain: Any, feed: Feed[Any], item: Any) -> None:
        vars(feed).setdefault("causes", []).append(frozenset(self._causes.present))
        plain(feed, item)

    async def _get(self, plain: Any, feed: Feed[Any], position: int) -> Any:
        """An item that is there already has its causes too, and so has the end of the list."""
        item = await plain(feed, position)
        there = position < len(feed.items)
        self._causes.add(feed.causes[position] if there else feed._more.causes)
        return item

    def _share(self, plain: Any, among: Any, items: Any, work: Any) -> Any:
        def timed(item: Any) -> Any:
            start = time.perf_counter()
            result = work(item)
            phase["items"].append(time.perf_counter() - start)
            return result

        with self._phase("shared", items=[]) as phase:
            return plain(among, items, timed)

    def _spread(self, plain: Any, *arguments: Any) -> Any:
        with self._phase("spread"):
            return plain(*arguments)


if __name__ == "__main__":
    recorder = Recorder()
    recorder.install(int(sys.argv[1]))
    code = main(["run", "--overwrite", "-o", *sys.argv[2:]])
    if not code:
        Path(sys.argv[2], "recording.json").write_text(json.dumps(recorder.phases))
    sys.exit(code)
