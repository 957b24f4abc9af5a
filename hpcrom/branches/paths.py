"""Follows branches on one line. This is a plan: it decides from stored facts and solves nothing."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial

from hpcrom._files import digest
from hpcrom.branches import spectra, steps
from hpcrom.branches.curve import Bench
from hpcrom.branches.nodes import Node, lies_between
from hpcrom.parallel.records import Facts, Record
from hpcrom.parallel.tasks import Feed, Future, Plan

FOLDER = "skeleton"
# Continuation goes first, since all else waits for it.
RANKS = {"continuation": 0, "stability": 1, "search": 2, "snapshots": 3}


@dataclass(frozen=True)
class Event:
    """A bifurcation. Where another branch leaves, `fork` is its first node."""

    unit: float
    facts: Facts
    fork: Node | None

    @classmethod
    def of(cls, key: str, facts: Facts, unit: float) -> Event:
        return cls(unit, facts, Node.of(key, facts, "fork") if "fork" in facts else None)


@dataclass(frozen=True)
class Findings:
    """Whether a stretch starts stable, the units at which that flips, and its events, in order."""

    stable: bool
    flips: list[float]
    events: list[Event]


@dataclass(frozen=True)
class Stretch:
    """The branch from node a to node b, over which the parameter does not turn."""

    key: str
    a: Node
    b: Node
    turns: bool
    findings: Future[Findings]


@dataclass
class Path:
    """A branch as it is traced from its seed: one way, then in `halves[1]` the other way.

    Attributes:
        limits: how far it is followed; `wanted` is the part of that to be sampled.
        jumps: points of other branches on which its steps landed.
    """

    name: str
    seed: Node
    limits: tuple[float, float]
    wanted: tuple[float, float]
    halves: tuple[Feed[Stretch], Feed[Stretch]]
    jumps: list[Node] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    done: Future[None] = field(default_factory=Future)

    @property
    def stretches(self) -> list[Stretch]:
        return [*self.halves[0].items, *self.halves[1].items]

    def holds(self, node: Node) -> bool:
        return any(lies_between(node, stretch.a, stretch.b) for stretch in self.stretches)


class Tracer:
    """`prefix` starts the name of each record; `found` is told of each new stretch."""

    def __init__(
        self, plan: Plan, bench: Bench, prefix: str, found: Callable[[Path, Stretch], None]
    ) -> None:
        self.plan, self.bench, self.prefix, self.found = plan, bench, prefix, found
        self.study = bench.problem.study
        self._tasks: dict[str, Future[list[Facts]]] = {}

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
        path.done = self.plan.spawn(self._trace(path, list(known or [])))
        return path

    def spectrum(self, node: Node) -> tuple[str, Future[list[Facts]]]:
        if node.role == "fork":
            node = Node.of(node.key, self.plan.known[node.key], "critical")
        key = self.key("spectrum", node.key, node.role)
        return key, self.submit("stability", spectra.rates_at, key, node)

    async def _trace(self, path: Path, known: list[Path]) -> None:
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
        length = steps.FIRST_STEP / (2 if a.singular else 1)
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
                path.notes.append(f"could not be followed past {self.where(a)}")
                return False
            b, length, last = Node.of(key, facts), facts["length"], a
            if not path.limits[0] <= b.unit <= path.limits[1]:
                return False
            if abs(b.unit - a.unit) < 1e-5 and b.scale > 1e3 * (path.seed.scale or math.inf):
                path.notes.append(f"grows without bound near {self.where(a)}")
                return False
            if "critical" in facts:
                critical = Node.of(key, facts, "critical")
                self._add(path, half, a, critical, Event.of(key, facts, critical.unit))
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

    def _add(self, path: Path, half: int, a: Node, b: Node, event: Event | None) -> None:
        key = digest(a.key, a.role, b.key, b.role)
        findings = self.plan.spawn(self._examine(path, key, a, b, event))
        stretch = Stretch(key, a, b, event is not None and event.facts["kind"] == "fold", findings)
        path.halves[half].append(stretch)
        self.found(path, stretch)

    async def _examine(self, path: Path, key: str, a: Node, b: Node, end: Event | None) -> Findings:
        futures = [self.spectrum(node)[1] for node in (a, b)]
        rates = [(await future)[0].get("rates") for future in futures]
        events = [end] if end else []
        if rates[0] is None or rates[1] is None:
            path.notes.append(f"has no eigenvalues near {self.where(a)}; it counts as unstable")
            return Findings(False, [], events)
        sides: list[list[float]] = [list(rates[0]), list(rates[1])]
        odd = sum(rate > 0 for side in sides for rate in side) % 2
        for node, side in zip((a, b), sides, strict=True):
            if node.singular:
                # The critical rate has the sign that gives both ends the same parity.
                side.append((1 if odd else -1) * 1e-3 * min(map(abs, side), default=1.0))
                side.sort(reverse=True)
        counts = [sum(rate > 0 for rate in side) for side in sides]
        index, flips, inner = min(counts), [], []
        while index < min(max(counts), self.study.stability.eigenvalues):
            known = [side[index] for side in sides if index < len(side)]
            ends = tuple(side[index] if index < len(side) else -abs(known[0]) for side in sides)
            name = self.key("crossing", key, index)
            (facts,) = await self.submit("stability", spectra.crossing, name, a, b, index, ends)
            if index == 0:
                flips.append(facts["unit"])
            if facts["kind"] is not None:
                inner.append(Event.of(name, facts, facts["unit"]))
            elif index == 0:
                place = self.where(a, facts["unit"])
                path.notes.append(f"changes stability near {place}; raise stability.eigenvalues")
            index += facts["count"]
        inner.sort(key=lambda event: abs(event.unit - a.unit))
        return Findings(counts[0] == 0, flips, inner + events)
