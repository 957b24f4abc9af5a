"""Finds where a stretch of a branch is stable, and where a growth rate crosses zero. A plan.

Probes are put between the stretch's ends until, between each two, either no rate can have changed
its sign, or the change is located.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from hpcrom.branches import spectra
from hpcrom.branches.coefficients import extrema
from hpcrom.branches.critical import SIMPLE
from hpcrom.branches.nodes import Node, sketched_arc
from hpcrom.branches.rates import Rates, roots, window
from hpcrom.parallel.records import Facts

if TYPE_CHECKING:
    from hpcrom.branches.paths import Tracer

_NARROWEST = 1e-3
"""No window is looked for between probes as close as this."""
_SHORT = 2e-3
"""Between probes this close, the branch is its cubic, and may be probed right at a branch point."""
_LOCATED = 1e-6
"""The error of a secant's root is about the product of its distances to the two probes."""
_MAX_PROBES = 100


@dataclass(frozen=True)
class Event:
    """A bifurcation at `node`. Where another branch leaves, `fork` is its first node.

    The node of a Hopf point is regular, and only sketched: no state is stored for it.
    """

    node: Node
    facts: Facts
    fork: Node | None = None

    @classmethod
    def of(cls, key: str, facts: Facts) -> Event:
        fork = Node.of(key, facts, "fork") if "fork" in facts else None
        return cls(Node.of(key, facts, "critical"), facts, fork)


@dataclass(frozen=True)
class Probe:
    """A node with its rates, at a place along the stretch. A singular one is seen from one side."""

    node: Node
    rates: Rates
    place: float


@dataclass(frozen=True)
class Findings:
    """Of a stretch, in its own order.

    Attributes:
        spans: the two units, and whether it is stable between them; None if that is not settled.
        lost: whether a growing mode came into sight or left it, without crossing zero.
    """

    spans: list[tuple[float, float, bool | None]]
    events: list[Event]
    probes: list[Probe]
    lost: bool


@dataclass(frozen=True)
class _Verdict:
    """Of the way between two probes: its events, and the unit at which stability changes."""

    events: list[Event]
    change: float | None = None
    settled: bool = True


class Examination:
    """Of the stretch from a to b. `before` and `after` are the next nodes beyond these."""

    def __init__(self, tracer: Tracer, a: Node, b: Node, *, wide: bool) -> None:
        self.tracer, self.a, self.b, self.wide = tracer, a, b, wide
        self.probes: list[Probe] = []
        self._outer: list[Probe] = []
        self._verdicts: dict[tuple[float, float], _Verdict] = {}

    async def run(self, before: Node | None, after: Node | None) -> Findings:
        a, b, length = self.a, self.b, sketched_arc(self.a, self.b).length
        first, last = await self._probe(a, 0.0), await self._probe(b, length)
        self.probes = [self._end(first, last, ahead=True), self._end(last, first, ahead=False)]
        if before is not None:
            self._outer.append(await self._probe(before, -sketched_arc(before, a).length))
        if after is not None:
            self._outer.append(await self._probe(after, length + sketched_arc(b, after).length))
        await self._probe_extrema()
        spans, events, lost, i = [], [], False, 0
        while i + 1 < len(self.probes):
            p, q = self.probes[i : i + 2]
            verdict = self._verdicts.get((p.place, q.place)) or await self._judge(p, q)
            if verdict is None:
                continue  # There is a new probe between the two.
            events += verdict.events
            lost |= not verdict.settled
            spans += _spans(p, q, verdict)
            i += 1
        return Findings(spans, events, self.probes, lost)

    async def _probe(self, node: Node, place: float) -> Probe:
        (facts,) = await self.tracer.spectrum(node, wide=self.wide)[1]
        rates = Rates.of(facts)
        return Probe(node, rates if self.wide else rates.only(~rates.far), place)

    def _end(self, end: Probe, other: Probe, *, ahead: bool) -> Probe:
        """A singular end, as the stretch sees it: the determinant gives the parity of `growing`."""
        if not end.node.singular:
            return end
        facts, sign = self.tracer.plan.known[end.node.key], other.node.sign
        if end.node.role != "fork":
            sign = facts["sign_before"] * (-1 if ahead else 1)
        odd = (other.rates.growing % 2 == 1) == (sign == other.node.sign)
        # Along the arm of a pitchfork the critical rate only touches zero.
        touches = end.node.role == "fork" or facts.get("turning", False)
        return replace(end, rates=end.rates.beside(odd, follow=not touches))

    async def _probe_extrema(self) -> None:
        """Where a coefficient turns, so may a rate that is too fast to be seen at the ends."""
        model = self.tracer.bench.problem.model
        for unit in extrema(model.domain, model.coefficients, self.a.others):
            for p, q in pairwise(list(self.probes)):
                low, high = sorted((p.node.unit, q.node.unit))
                if low + 0.1 * _NARROWEST < unit < high - 0.1 * _NARROWEST:
                    await self._insert(p, q, sketched_arc(p.node, q.node).reach(unit))

    async def _judge(self, p: Probe, q: Probe) -> _Verdict | None:
        """None after it has put a probe between the two."""
        length, found = q.place - p.place, roots(p.rates, q.rates)
        if not (len(p.rates.values) and len(q.rates.values)):
            return _Verdict([], settled=False)
        if not found:
            share = self._window(p, q) if length > _NARROWEST else None
            return _Verdict([]) if share is None else await self._insert(p, q, share)
        real = all(not (first.imag or last.imag) for _, first, last in found)
        if real and len(found) == 1 and p.node.sign * q.node.sign < 0 and await self._locate(p, q):
            return None
        share, spread = found[0][0], (found[-1][0] - found[0][0]) * length
        nearer, end = min(share, 1 - share) * length, (p if share < 0.5 else q).node
        if end.singular and nearer < 0.1 * SIMPLE and len(found) == 1:
            return _Verdict([], end.unit)
        if not real and not all(_alike(first, last) for _, first, last in found):
            # The two ends do not show one mode, so the secant says little.
            if length < 0.1 * _SHORT:
                return _Verdict([], settled=False)
            return await self._insert(p, q, float(np.clip(share, 0.35, 0.65)))
        if spread > SIMPLE and (length <= _SHORT or spread > _SHORT or not real):
            parted = next(s for s, _, _ in found if (s - share) * length > SIMPLE)
            return await self._insert(p, q, float(np.clip(0.5 * (share + parted), 0.02, 0.98)))
        if not real and nearer * length < _LOCATED:
            return _hopf(p, q, found)
        if real and len(found) > 1 and length <= _SHORT:
            return await self._multiple(p, q, found)
        if real and length < 0.01 * _SHORT:
            return _Verdict([], settled=False)
        # A little past the root, so that the next probe brackets it from the farther side.
        past = max(0.05 * nearer, (0.2 if real else 0.02) * _SHORT) / length
        return await self._insert(p, q, float(share + np.copysign(min(past, 0.25), 0.5 - share)))

    def _window(self, p: Probe, q: Probe) -> float | None:
        length, neighbours = q.place - p.place, []
        places = [((x.place - p.place) / length, x.rates) for x in (*self.probes, *self._outer)]
        # A point much nearer than the stretch is long shows only the errors of the rates.
        for side in ([x for x in places if x[0] < -0.1], [x for x in places if x[0] > 1.1]):
            neighbours += sorted(side, key=lambda x: abs(x[0]))[:1]
        if not neighbours and length > 10 * _NARROWEST:
            return 0.5
        return window(p.rates, q.rates, neighbours, self.tracer.study.stability.eigenvalues)

    async def _insert(self, p: Probe, q: Probe, share: float) -> _Verdict | None:
        if len(self.probes) >= _MAX_PROBES:
            return _Verdict([], settled=False)
        key = self._key("probe", p, q, f"{share:.3f}")
        arguments = spectra.node_between, key, p.node, q.node, share
        (facts,) = await self.tracer.submit("stability", *arguments)
        if "node" not in facts:
            return _Verdict([], settled=False)
        node = Node.of(key, facts)
        self._add(p, await self._probe(node, _place(p, q, node)))
        return None

    async def _locate(self, p: Probe, q: Probe) -> bool:
        key = self._key("branch point", p, q)
        (facts,) = await self.tracer.submit("stability", spectra.branch_point, key, p.node, q.node)
        if "kind" not in facts:
            return False
        event = Event.of(key, facts)
        probe = await self._probe(event.node, _place(p, q, event.node))
        sides = [replace(probe, rates=probe.rates.beside(x.rates.growing % 2 == 1)) for x in (p, q)]
        self._add(p, *sides)
        self._verdicts[probe.place, probe.place] = _Verdict([event], event.node.unit)
        return True

    async def _multiple(
        self, p: Probe, q: Probe, found: list[tuple[float, complex, complex]]
    ) -> _Verdict:
        key = self._key("multiple", p, q)
        arguments = spectra.multiple_point, key, p.node, q.node, found[0][0]
        (facts,) = await self.tracer.submit("stability", *arguments)
        event = Event.of(key, facts)
        return _Verdict([event], event.node.unit)

    def _key(self, purpose: str, p: Probe, q: Probe, *more: str) -> str:
        return self.tracer.key(purpose, p.node.key, p.node.role, q.node.key, q.node.role, *more)

    def _add(self, after: Probe, *probes: Probe) -> None:
        i = next(i for i, probe in enumerate(self.probes) if probe is after) + 1
        self.probes[i:i] = probes


def _alike(first: complex, last: complex) -> bool:
    """Whether two rates may be those of one mode, at points close together."""
    return abs(abs(first.imag) - abs(last.imag)) <= 0.1 * abs(first.imag)


def _place(p: Probe, q: Probe, node: Node) -> float:
    first, second = sketched_arc(p.node, node).length, sketched_arc(node, q.node).length
    return p.place + (q.place - p.place) * first / (first + second)


def _hopf(p: Probe, q: Probe, found: list[tuple[float, complex, complex]]) -> _Verdict:
    events, arc = [], sketched_arc(p.node, q.node)
    for share, first, last in found:
        if first.imag > 0:
            *sketch, unit = arc.at(share).tolist()
            frequency = (first.imag + share * (abs(last.imag) - first.imag)) / (2 * np.pi)
            node = replace(p.node, unit=unit, sketch=sketch, sign=1)
            events.append(Event(node, {"kind": "hopf", "frequency": frequency}))
    return _Verdict(events, events[0].node.unit if events else None, bool(events))


def _spans(p: Probe, q: Probe, verdict: _Verdict) -> list[tuple[float, float, bool | None]]:
    (a, first), (b, last) = ((x.node.unit, x.rates.stable) for x in (p, q))
    if verdict.change is not None:
        return [(a, verdict.change, first), (verdict.change, b, last)]
    if first is False and last is False:
        return [(a, b, False)]
    return [(a, b, True if verdict.settled and first and last else None)]
