"""Follows branches on one line. This is a plan: it decides from stored facts and solves nothing."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial

from hpcrom._files import digest
from hpcrom.branches import spectra, steps
from hpcrom.branches.curve import Bench
from hpcrom.branches.examination import Event, Examination, Findings, Probe
from hpcrom.branches.nodes import Node, lies_between
from hpcrom.parallel.records import Facts, Record
from hpcrom.parallel.tasks import Feed, Future, Plan

FOLDER = "skeleton"
# Continuation goes first, since all else waits for it.
RANKS = {"continuation": 0, "stability": 1, "search": 2, "snapshots": 3}


@dataclass(frozen=True)
class Stretch:
    """The branch from node a to node b, over which the parameter does not turn.

    `end` is the bifurcation at b, if there is one.
    """

    key: str
    a: Node
    b: Node
    end: Event | None
    findings: Future[Findings]

    @property
    def turns(self) -> bool:
        return self.end is not None and self.end.facts["kind"] == "fold"


@dataclass
class Path:
    """A branch as it is traced from its seed: one way, then in `halves[1]` the other way.

    Attributes:
        limits: how far it is followed; `wanted` is the part of that to be sampled.
        jumps: points of other branches on which its steps landed.
        spot_check: whether the wide search found nothing to add to the near one.
        confirmed: the wide search has been asked to make its findings again.
        descends: it was started at the high end, though the study means the low one.
    """

    name: str
    seed: Node
    limits: tuple[float, float]
    wanted: tuple[float, float]
    halves: tuple[Feed[Stretch], Feed[Stretch]]
    spot_check: Future[bool] | None = None
    confirmed: bool = False
    descends: bool = False
    jumps: list[Node] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    done: Future[None] = field(default_factory=Future)

    @property
    def stretches(self) -> list[Stretch]:
        return [*self.halves[0].items, *self.halves[1].items]

    @property
    def probes(self) -> list[Probe]:
        """From one end to the other, once all findings are there."""
        ahead, behind = (
            [probe for stretch in half.items for probe in stretch.findings.value.probes]
            for half in self.halves
        )
        return [*behind[::-1], *ahead]

    @property
    def reaches_low_end(self) -> bool:
        return bool(self.stretches) and self.stretches[-1].b.unit == self.limits[0]

    def holds(self, node: Node) -> bool:
        return any(lies_between(node, stretch.a, stretch.b) for stretch in self.stretches)


class Tracer:
    """`prefix` starts the name of each record; `found` is told of each new stretch."""

    def __init__(
        self, plan: Plan, bench: Bench, prefix: str, found: Callable[[Path, Stretch], None]
    ) -> None:
        self.plan, self.bench, self.prefix, self.found = plan, bench, prefix, found
        self.study = bench.problem.study
        self.wide = self.study.stability.search == "wide" or bool(self.study.stability.frequency)
        self._tasks: dict[str, Future[list[Facts]]] = {}
        self._checked_seeds: set[str] = set()

    def key(self, *parts: object) -> str:
        return f"{FOLDER}/{self.prefix}-{digest(*parts)}"

    def submit(
        self,
        stage: str,
        work: Callable[..., Iterator[Record]],
        key: str,
        *arguments: object,
        follows: str | None = None,
    ) -> Future[list[Facts]]:
        """Run work(bench, key, *arguments) once, however often it is asked for."""
        if key not in self._tasks:
            counted = self.bench.counted(partial(work, self.bench, key, *arguments))
            self._tasks[key] = self.plan.submit([key], counted, stage, RANKS[stage], follows)
        return self._tasks[key]

    @property
    def keys(self) -> list[str]:
        return sorted(self._tasks)

    def where(self, node: Node, unit: float | None = None) -> str:
        domain = self.study.domain
        units = [node.unit if unit is None else unit, *node.others]
        return domain.describe(
            p.from_unit(u) for p, u in zip(domain.parameters, units, strict=True)
        )

    def follow(
        self, name: str, seed: Node, wanted: tuple[float, float], known: list[Path] | None = None
    ) -> Path:
        """Start to trace. The path ends where it joins itself or one of the finished `known`."""
        limits = min(wanted[0], seed.unit), max(wanted[1], seed.unit)
        path = Path(name, seed, limits, wanted, (Feed(self.plan), Feed(self.plan)))
        if not (seed.singular or seed.others) and seed.unit in limits:
            self._checked_seeds.add(seed.key)  # A spot check will want the wide search there.
        path.done = self.plan.spawn(self._trace(path, list(known or [])))
        return path

    def spectrum(self, node: Node, *, wide: bool) -> tuple[str, Future[list[Facts]]]:
        """The key of the node's growth rates, and their facts."""
        wide |= node.role == "node" and node.key in self._checked_seeds
        if node.role == "fork":
            node = Node.of(node.key, self.plan.known[node.key], "critical")
        key = self.key("spectrum", node.key, node.role, wide)
        return key, self.submit("stability", spectra.rates_at, key, node, wide)

    async def _trace(self, path: Path, known: list[Path]) -> None:
        self.spectrum(path.seed, wide=self.wide)
        closed = await self._half(path, 0, path.seed, known)
        path.halves[0].close()
        if not (closed or path.seed.singular):
            await self._half(path, 1, path.seed.reversed(), known)
        path.halves[1].close()

    async def _half(self, path: Path, half: int, a: Node, known: list[Path]) -> bool:
        """True if the path came back to its seed."""
        previous: Node | None = None
        origin = [a.key, a.role, a.direction, path.name]
        if a.singular and not self.plan.known[a.key].get("turning"):
            previous = Node.of(a.key, self.plan.known[a.key], "critical")
        length = _first_length(a, self.plan.known[a.key])
        for count in range(self.study.branches.max_steps):
            if not a.singular and a.unit == path.limits[a.heading > 0]:
                return False
            key = self.key("step", origin, count)
            limits = (min(path.limits[0], a.unit - 1e-3), max(path.limits[1], a.unit + 1e-3))
            arguments = a, previous, length, limits if a.singular else path.limits
            (facts,) = await self.submit("continuation", steps.step, key, *arguments, follows=a.key)
            if "jumped" in facts:
                path.jumps.append(Node.of(key, facts, "jumped"))
            if "node" not in facts:
                path.notes.append(f"could not be followed past {self.where(a)}: {facts['failure']}")
                return False
            b, length, last = Node.of(key, facts), facts["length"], a
            if not path.limits[0] <= b.unit <= path.limits[1]:
                return False
            if _unbounded(path.seed, previous, a, b):
                path.notes.append(f"grows without bound near {self.where(a)}")
                return False
            if "critical" in facts:
                critical = Node.of(key, facts, "critical")
                self._add(path, half, a, critical, Event.of(key, facts))
                if facts.get("turning"):
                    return False
                last = critical
            if count > 2 and not path.seed.singular and lies_between(path.seed, last, b):
                self._add(path, half, last, path.seed, None)
                return True
            if any(other.holds(b) for other in known):
                return False
            self._add(path, half, last, b, None)
            previous, a = a, b
        path.notes.append(f"was left at {self.where(a)}, after branches.max_steps steps")
        return False

    def _add(self, path: Path, half: int, a: Node, b: Node, end: Event | None) -> None:
        feed = path.halves[half]
        findings = self.plan.spawn(self.examine(feed, len(feed.items), wide=self.wide))
        stretch = Stretch(digest(a.key, a.role, b.key, b.role), a, b, end, findings)
        feed.append(stretch)
        self.spectrum(b, wide=self.wide)
        self.found(path, stretch)

    async def examine(self, half: Feed[Stretch], number: int, *, wide: bool) -> Findings:
        """The findings of this stretch, once the next is there to show how the rates bend."""
        stretch, following = half.items[number], await half.get(number + 1)
        before = half.items[number - 1].a if number else None
        after = following.b if following else None
        found = await Examination(self, stretch.a, stretch.b, wide=wide).run(before, after)
        return replace(found, events=[*found.events, stretch.end]) if stretch.end else found


def fresh_name(paths: list[Path]) -> str:
    """For a branch that the study does not describe."""
    names = {path.name for path in paths}
    numbers = range(len(names) + 1, 2 * len(names) + 2)
    return next(f"branch{i}" for i in numbers if f"branch{i}" not in names)


def _first_length(node: Node, facts: Facts) -> float:
    """From a fork, a step must not pass what the next branch point does to the new branch."""
    if not node.singular:
        return steps.FIRST_STEP
    gap = facts.get("gap", 1.0)
    return float(
        min(steps.FIRST_STEP / 2, 0.5 * (gap**0.5 if facts["kind"] == "pitchfork" else gap))
    )


def _unbounded(seed: Node, previous: Node | None, a: Node, b: Node) -> bool:
    """Whether the state has grown a thousandfold while the parameter comes to a halt."""
    moved = abs(b.unit - a.unit)
    halts = previous is not None and moved < min(abs(a.unit - previous.unit) + 1e-9, 1e-5)
    return halts and bool((b.scales > 1e3 * seed.scales)[seed.scales > 0].any())
