"""Finds where a step of a branch is stable, and where a growth rate crosses zero. A plan.

Probes are put between the step's ends until, between each two, either no rate can have changed
its sign, or the change is located.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from hpcrom.continuation.bifurcations.location import SIMPLE
from hpcrom.continuation.nodes import SAME_LAM, Node, sketched_arc
from hpcrom.continuation.results import Kind, SpecialPoint
from hpcrom.continuation.stability import spectra
from hpcrom.continuation.stability.rates import Rates, roots, window
from hpcrom.continuation.stepping.coefficients import extrema

if TYPE_CHECKING:
    from hpcrom.continuation.branches import Tracer

_NARROWEST = 1e-3
"""No window is looked for between probes as close as this: the limit that the manual states."""
_SHORT = 2e-3
"""Between probes this close, the branch is its cubic (`is_short`), and may be probed right at a
branch point."""
_LOCATED = 1e-6
"""The error of a secant's root is about the product of its distances to the two probes."""
_MAX_PROBES = 100
"""In one step. A root takes a few, so this many mean rates that are no smooth curves."""


@dataclass(frozen=True)
class Probe:
    """A node with its rates, at a place along the step. A singular one is seen from one side."""

    node: Node
    rates: Rates
    place: float


@dataclass(frozen=True)
class Findings:
    """Of a step, in its own order.

    Attributes:
        spans: two values of lam, and how many modes grow between them; None if unsettled.
        lost: whether a growing mode came into sight or left it, without crossing zero.
    """

    spans: list[tuple[float, float, int | None]]
    points: list[SpecialPoint]
    probes: list[Probe]
    lost: bool


@dataclass(frozen=True)
class _Verdict:
    """Of the way between two probes: its special points, and the lam at which stability changes."""

    points: list[SpecialPoint]
    change: float | None = None
    settled: bool = True


class Examination:
    """Of the step from a to b. `before` and `after` are the next nodes beyond these."""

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
        spans, points, lost, i = [], [], False, 0
        while i + 1 < len(self.probes):
            p, q = self.probes[i : i + 2]
            verdict = self._verdicts.get((p.place, q.place)) or await self._judge(p, q)
            if verdict is None:
                continue  # There is a new probe between the two.
            points += verdict.points
            lost |= not verdict.settled
            spans += _spans(p, q, verdict)
            i += 1
        return Findings(spans, points, self.probes, lost)

    async def _probe(self, node: Node, place: float) -> Probe:
        rates = Rates.of(await self.tracer.spectrum(node, wide=self.wide))
        return Probe(node, rates if self.wide else rates.only(~rates.far), place)

    def _end(self, end: Probe, other: Probe, *, ahead: bool) -> Probe:
        """A singular end, as the step sees it: the determinant gives the parity of `growing`."""
        if not end.node.singular:
            return end
        point, sign = self.tracer.special_point(end.node), other.node.sign
        # There, the rates that are zero may take either sign on a new branch.
        if point.kind == "multiple":
            return replace(end, rates=other.rates)
        if end.node.role != "fork":
            sign = point.sign_before * (-1 if ahead else 1)
        odd = other.rates.odd == (sign == other.node.sign)
        # Along the arm of a pitchfork the critical rate only touches zero.
        touches = end.node.role == "fork" or point.turning
        # The sign of an orbit knows nothing of its branch points, so the mode itself comes first.
        if end.node.orbit is not None and (grows := end.rates.grows_at(other.rates)) is not None:
            return replace(end, rates=end.rates.with_critical(grows, follow=not touches))
        return replace(end, rates=end.rates.beside(odd, follow=not touches))

    async def _probe_extrema(self) -> None:
        """Where a coefficient turns, so may a rate that is too fast to be seen at the ends."""
        system = self.tracer.context.system
        for lam in extrema(system.domain, system.coefficients, self.a.fixed):
            for p, q in pairwise(list(self.probes)):
                low, high = sorted((p.node.lam, q.node.lam))
                if low + 0.1 * _NARROWEST < lam < high - 0.1 * _NARROWEST:
                    await self._insert(p, q, sketched_arc(p.node, q.node).reach(lam))

    async def _judge(self, p: Probe, q: Probe) -> _Verdict | None:
        """None after it has put a probe between the two.

        A rate with the same sign at both may hide a window. One real rate that crosses, with the
        determinant, is located by `simple_point`. Any other root, as each of an orbit, is bracketed
        by secant steps.
        """
        length, found = q.place - p.place, roots(p.rates, q.rates)
        if not (len(p.rates.values) and len(q.rates.values)):
            return _Verdict([], settled=False)
        if not found:
            share = self._window(p, q) if length > _NARROWEST else None
            return _Verdict([]) if share is None else await self._insert(p, q, share)
        real = p.node.orbit is None and not any(first.imag or last.imag for _, first, last in found)
        if real and len(found) == 1 and p.node.sign * q.node.sign < 0 and await self._locate(p, q):
            return None
        share, spread = found[0][0], (found[-1][0] - found[0][0]) * length
        nearer, end = min(share, 1 - share) * length, (p if share < 0.5 else q).node
        if end.singular and nearer < 0.1 * SIMPLE and len(found) == 1:
            return _Verdict([], end.lam)
        if not real and not all(_alike(first, last) for _, first, last in found):
            # The two ends do not show one mode, so the secant says little.
            if length < 0.1 * _SHORT:
                return _Verdict([], settled=False)
            return await self._insert(p, q, float(np.clip(share, 0.35, 0.65)))
        if spread > SIMPLE and (length <= _SHORT or spread > _SHORT or not real):
            parted = next(s for s, _, _ in found if (s - share) * length > SIMPLE)
            return await self._insert(p, q, float(np.clip(0.5 * (share + parted), 0.02, 0.98)))
        if not real and nearer * length < _LOCATED:
            verdict = _bracketed(p, q, found)
            return replace(verdict, points=[x for x in verdict.points if not self._is_end(x)])
        if real and len(found) > 1 and length <= _SHORT:
            return await self._multiple(p, q, share, len(found))
        if real and length < 0.01 * _SHORT:
            return _Verdict([], settled=False)
        # A little past the root, so that the next probe brackets it from the farther side.
        past = max(0.05 * nearer, (0.2 if real else 0.02) * _SHORT) / length
        return await self._insert(p, q, float(share + np.copysign(min(past, 0.25), 0.5 - share)))

    def _is_end(self, point: SpecialPoint) -> bool:
        """Beside a flat fold of orbits, the error of its multiplier moves the place of the 1."""
        ends = [probe.node.lam for probe in (*self.probes, *self._outer) if probe.node.singular]
        near = any(abs(point.node.lam - lam) < SAME_LAM for lam in ends)
        return near and point.kind == "branch-point"

    def _window(self, p: Probe, q: Probe) -> float | None:
        length, neighbours = q.place - p.place, []
        places = [((x.place - p.place) / length, x.rates) for x in (*self.probes, *self._outer)]
        # A point much nearer than the step is long shows only the errors of the rates.
        for side in ([x for x in places if x[0] < -0.1], [x for x in places if x[0] > 1.1]):
            neighbours += sorted(side, key=lambda x: abs(x[0]))[:1]
        if not neighbours and length > 10 * _NARROWEST:
            return 0.5
        return window(p.rates, q.rates, neighbours, self.tracer.stability.eigenvalues)

    async def _insert(self, p: Probe, q: Probe, share: float) -> _Verdict | None:
        """None if it has put a probe at this share of the way, as `_judge`."""
        if len(self.probes) >= _MAX_PROBES:
            return _Verdict([], settled=False)
        arguments = self._key("probe", p, q, f"{share:.3f}"), p.node, q.node, share
        node = (await self.tracer.submit("stability", spectra.node_between, *arguments)).node
        if node is None:
            return _Verdict([], settled=False)
        self._add(p, await self._probe(node, _place(p, q, node)))
        return None

    async def _locate(self, p: Probe, q: Probe) -> bool:
        """Whether a simple bifurcation was found. It then has a probe for each of its sides."""
        arguments = self._key("branch point", p, q), p.node, q.node
        point = (await self.tracer.submit("stability", spectra.simple_point, *arguments)).special
        if point is None:
            return False
        probe = await self._probe(point.node, _place(p, q, point.node))
        self.tracer.sensitivity(point)
        sides = [replace(probe, rates=probe.rates.beside(x.rates.odd)) for x in (p, q)]
        self._add(p, *sides)
        self._verdicts[probe.place, probe.place] = _Verdict([point], point.node.lam)
        return True

    async def _multiple(self, p: Probe, q: Probe, share: float, modes: int) -> _Verdict:
        arguments = self._key("multiple", p, q, "forks"), p.node, q.node, share, modes
        point = (await self.tracer.submit("stability", spectra.multiple_point, *arguments)).special
        assert point is not None
        return _Verdict([point], point.node.lam)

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


def _bracketed(p: Probe, q: Probe, found: list[tuple[float, complex, complex]]) -> _Verdict:
    """The Hopf points between these close probes or, on orbits, where multipliers cross."""
    points, arc = [], sketched_arc(p.node, q.node)
    for share, first, last in found:
        kind: Kind = "hopf"
        frequencies = first.imag / (2 * np.pi), abs(last.imag) / (2 * np.pi)
        if p.node.orbit is not None and q.node.orbit is not None:
            kind = (
                "torus" if first.imag > 0 else "period-doubling" if first.imag else "branch-point"
            )
            frequencies = 1 / p.node.orbit.period, 1 / q.node.orbit.period
        twin = first.imag < 0 and any(other == first.conjugate() for _, other, _ in found)
        if frequencies[0] > 0 and not twin:
            *sketch, lam = arc.at(share).tolist()
            frequency = frequencies[0] + share * (frequencies[1] - frequencies[0])
            node = replace(p.node, lam=lam, sketch=sketch, sign=1)
            points.append(SpecialPoint(kind, node, frequency=frequency, between=(p.node, q.node)))
    return _Verdict(points, points[0].node.lam if points else None, bool(points))


def _spans(p: Probe, q: Probe, verdict: _Verdict) -> list[tuple[float, float, int | None]]:
    (a, first), (b, last) = (
        (x.node.lam, None if x.rates.stable is None else x.rates.growing) for x in (p, q)
    )
    if verdict.change is not None:
        return [(a, verdict.change, first), (verdict.change, b, last)]
    if first and last:
        return [(a, b, first)]
    return [(a, b, 0 if verdict.settled and first == last == 0 else None)]
