"""Finds where one step of a branch is stable, and where a growth rate crosses zero on it.

The rates are known at the two ends of the step. More nodes are solved and examined between them
until, between each two neighbours, either no rate can have changed its sign, or the change is
located. This is a plan: it decides from stored results, and solves nothing itself.

A *step* is the part of a branch between two consecutive solved points, or *nodes*. Each node has
its scaled continuation parameter `lam`, and the `sign` of det J for the Jacobian J. It is
`singular` if it is a bifurcation. A mode grows as exp(rate t). The *near* search finds the rates
nearest to zero, and the *wide* search also the *far* ones. A node is *examined* once its rates are
known.

A *way* is the part of the branch between two neighbouring examined nodes, and a *share* is a
fraction of it, from 0 to 1. A `Root` is a rate whose real part changes its sign on a way. It has
the secant's estimate of that `share`, and the rates `first` and `last` at the two ends. A *window*
is a range in which a rate has the other sign than on both sides of it. None that is narrower than
the option `min_window`, times the local scale of the equations' coefficients, is looked for. A
*fork* is a branch point as the first node of the branch that leaves it. `sketched_arc` interpolates
the branch between two nodes from short random projections of their states.

Every rank runs this code alike. The `Planner` submits the solves as tasks, and knows what differs
between steady states and periodic orbits.
"""

from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from hpcrom.continuation.bifurcations.multiple import multiple_point
from hpcrom.continuation.nodes import LAM_ROUND_OFF, SAME_LAM, Node, sketched_arc
from hpcrom.continuation.planner import Planner
from hpcrom.continuation.results import SpecialPoint
from hpcrom.continuation.stability.rates import APART, Rates, Root, roots, window
from hpcrom.continuation.stability.spectra import node_between, simple_point
from hpcrom.continuation.stepping.coefficients import extrema, narrowest_window
from hpcrom.continuation.stepping.curve import BESIDE, MULTIPLE_DISTANCE

_AT_EXTREMUM = 0.1
"""A singular node within this share of the narrowest window from a coefficient's extremum stands
for it, since a solve so near to that node may fail."""
_LONE_STEP = 10
"""With no node beyond it, a step longer than so many narrowest windows is examined half way."""
_SAME_FREQUENCY = 0.1
"""At points close together, the imaginary parts of one mode's rate agree to this share."""
_NEAR_MIDDLE = 0.35, 0.65
"""Where a secant says little, the new node lies within these shares of the way, as in bisection."""
_INSIDE = 0.02, 0.98
"""A node that is to part two roots lies within these shares of the way."""
_PAST_ROOT = 0.05
"""A new node lies past the root by this share of the root's distance from the nearer end."""
_MOST_PAST = 0.25
"""But it lies no further past than this share of the way."""

# The next four are shares of the option `bracket_length`.
_PAST_SINGULAR = 0.2
"""A new node keeps this distance from a root at which J is singular."""
_PAST_REGULAR = 0.02
"""It keeps this distance from any other root."""
_UNMATCHED_LENGTH = 0.1
"""If the two ends of a way this short do not show the same modes, no shorter one will."""
_UNLOCATED_LENGTH = 0.01
"""A real root that det J does not show in a way this short is given up."""

GrowingSpan = tuple[float, float, int | None]
"""Two values of lam, and how many modes grow between them, or None if that is not settled."""


@dataclass(frozen=True)
class ExaminedNode:
    """A node with its growth rates, at the arclength `place` from the start of the step.

    At a singular node, the rate that is zero has the sign that it takes on one side.
    """

    node: Node
    rates: Rates
    place: float


@dataclass(frozen=True)
class StepStability:
    """The stability of a step. All lists are in the direction of the step.

    Attributes:
        lost: whether a growing mode came into sight or left it, without crossing zero.
    """

    spans: list[GrowingSpan]
    bifurcations: list[SpecialPoint]
    examined: list[ExaminedNode]
    lost: bool


@dataclass(frozen=True)
class _Interval:
    """What happens between two neighbouring examined nodes.

    Attributes:
        change: the lam at which the number of growing modes changes, if it does.
        settled: False if the analysis had to give up.
    """

    bifurcations: list[SpecialPoint] = field(default_factory=list)
    change: float | None = None
    settled: bool = True


_UNCHANGED = _Interval()
_UNSETTLED = _Interval(settled=False)


class StabilityAnalysis:
    """The analysis of the step from a to b, by the `wide` search for rates or by the near one.

    In its methods, p and q are neighbouring examined nodes. Those that return an interval give
    None if they have instead added a node between p and q, so that the way must be judged again.
    """

    def __init__(self, planner: Planner, a: Node, b: Node, *, wide: bool) -> None:
        self._planner = planner
        self._options = planner.options
        self._a = a
        self._b = b
        self._wide = wide
        self._examined: list[ExaminedNode] = []
        self._outer: list[ExaminedNode] = []
        self._branch_points: dict[float, SpecialPoint] = {}

    async def run(self, before: Node | None, after: Node | None) -> StepStability:
        """Examines the step. `before` and `after` are the next nodes beyond its ends, if any.

        It examines the ends, those outer nodes, and the extrema of the equations' coefficients. It
        then judges the ways from first to last, and each may be subdivided in turn.
        """
        a, b = self._a, self._b
        length = sketched_arc(a, b).length
        first = await self._examine(a, 0.0)
        last = await self._examine(b, length)
        self._examined = [
            self._seen_from(first, last, is_start=True),
            self._seen_from(last, first, is_start=False),
        ]
        if before is not None:
            self._outer.append(await self._examine(before, -sketched_arc(before, a).length))
        if after is not None:
            self._outer.append(await self._examine(after, length + sketched_arc(b, after).length))
        await self._examine_extrema()

        intervals: list[_Interval] = []
        spans: list[GrowingSpan] = []
        while len(intervals) + 1 < len(self._examined):
            p, q = self._examined[len(intervals) : len(intervals) + 2]
            interval = await self._judge(p, q)
            if interval is not None:
                intervals.append(interval)
                spans += _spans(p, q, interval)
        bifurcations = [point for interval in intervals for point in interval.bifurcations]
        lost = not all(interval.settled for interval in intervals)
        return StepStability(spans, bifurcations, self._examined, lost)

    async def _examine(self, node: Node, place: float) -> ExaminedNode:
        """The node with its rates. The near analysis ignores any that only a wide search finds."""
        rates = Rates.of(await self._planner.spectrum(node, wide=self._wide))
        return ExaminedNode(node, rates if self._wide else rates.only(~rates.far), place)

    def _seen_from(self, end: ExaminedNode, other: ExaminedNode, *, is_start: bool) -> ExaminedNode:
        """An end of the step. If it is singular, its zero rate gets the sign that it has within.

        A multiple point takes the rates of the `other` end. On orbits, the sign is that of the same
        mode at the other end, if it is seen there. Otherwise det J decides, whose sign changes with
        each real rate that crosses zero. So its sign just inside the step, against that at the
        other end, tells whether an odd number of real rates grow. At a fork the two signs are taken
        to be equal.
        """
        if not end.node.singular:
            return end
        point = self._planner.special_point(end.node)
        if point.kind == "multiple":
            # There, the rates that are zero may take either sign on a new branch.
            return replace(end, rates=other.rates)
        is_fork = end.node.role == "fork"
        # Along the arm of a pitchfork the critical rate only touches zero.
        follow = not (is_fork or point.turning)
        grows = self._planner.critical_mode_grows(end.rates, other.rates)
        if grows is not None:
            return replace(end, rates=end.rates.with_critical(grows, follow=follow))
        inside = -point.sign_before if is_start else point.sign_before
        same_sign = is_fork or inside == other.node.sign
        odd = other.rates.odd if same_sign else not other.rates.odd
        return replace(end, rates=end.rates.beside(odd, follow=follow))

    async def _examine_extrema(self) -> None:
        """Adds a node wherever a coefficient of the equations has an extremum, and at the `stops`.

        A rate may turn there too, so fast that the ends of the step show no sign of it.
        """
        system = self._planner.context.system
        turns = extrema(system.domain, system.coefficients, self._a.fixed)
        for lam in [*turns, *self._planner.stops]:
            for p, q in pairwise(list(self._examined)):
                low, high = sorted((p.node.lam, q.node.lam))
                if low < lam < high and not any(self._stands_for(x.node, lam) for x in (p, q)):
                    await self._insert(p, q, sketched_arc(p.node, q.node).reach(lam))

    def _stands_for(self, node: Node, extremum: float) -> bool:
        """Whether a node is so near to this lam that no other one is added there."""
        if node.singular:
            return abs(node.lam - extremum) <= _AT_EXTREMUM * self._narrowest(extremum, extremum)
        return abs(node.lam - extremum) <= LAM_ROUND_OFF

    def _narrowest(self, first: float, last: float) -> float:
        """The length of the narrowest window that is looked for between these values of lam."""
        system = self._planner.context.system
        return narrowest_window(system, self._options, self._a.fixed, first, last)

    async def _judge(self, p: ExaminedNode, q: ExaminedNode) -> _Interval | None:
        """What happens between p and q, or None if a node has been added between them.

        The first of these cases that applies decides:

            p and q are the two sides of a located point    that bifurcation
            an eigenvalue search has failed                 unsettled
            the planner seeks no crossings there            unchanged
            there is no root                                unchanged, or a node in a likely window
            one root, and det J changes its sign            the point is added, if it can be located
            one root, right at a singular end               a change there, with no new bifurcation
            J is singular at all roots                      `_narrow_singular`
            any other roots                                 `_narrow_regular`
        """
        if p.place == q.place and p.place in self._branch_points:
            point = self._branch_points[p.place]
            return _Interval([point], point.node.lam)
        if not (len(p.rates.values) and len(q.rates.values)):
            return _UNSETTLED
        if not self._planner.locates_crossings(p.rates, q.rates):
            return _UNCHANGED
        found = roots(p.rates, q.rates)
        if not found:
            share = self._likely_window(p, q)
            return _UNCHANGED if share is None else await self._insert(p, q, share)

        singular = all(self._planner.makes_singular(root) for root in found)
        simple = singular and len(found) == 1 and p.node.sign * q.node.sign < 0
        if simple and await self._insert_branch_point(p, q):
            return None
        nearer = p.node if found[0].share < 0.5 else q.node
        if len(found) == 1 and nearer.singular and _to_nearer_end(p, q, found[0]) < BESIDE:
            return _Interval(change=nearer.lam)
        if singular:
            return await self._narrow_singular(p, q, found)
        return await self._narrow_regular(p, q, found)

    async def _narrow_singular(
        self, p: ExaminedNode, q: ExaminedNode, found: list[Root]
    ) -> _Interval | None:
        """Closes in on real roots that det J has not located.

        Roots that are clearly apart get a node between them. Several that stay together in a way no
        longer than the option `bracket_length` are a multiple point. Otherwise a node is added just
        past the first root, until the way is so short that it is left unsettled.
        """
        length = q.place - p.place
        bracket = self._options.bracket_length
        spread = (found[-1].share - found[0].share) * length
        # Only in a short way is the secant good enough to part roots that are closer than that.
        if spread > MULTIPLE_DISTANCE and (length <= bracket or spread > bracket):
            return await self._insert(p, q, _between_roots(found, length))
        if len(found) > 1 and length <= bracket:
            return await self._multiple_point(p, q, found[0].share, modes=len(found))
        if length < _UNLOCATED_LENGTH * bracket:
            return _UNSETTLED
        return await self._insert(p, q, _past_root(p, q, found[0], _PAST_SINGULAR * bracket))

    async def _narrow_regular(
        self, p: ExaminedNode, q: ExaminedNode, found: list[Root]
    ) -> _Interval | None:
        """Closes in, by secant steps, on roots at which J is regular, such as a Hopf point.

        If the two ends show different frequencies, the way is cut near its middle, or is left
        unsettled if it is very short. Roots that are apart get a node between them. Otherwise a
        node is added just past the root, until the secant meets the option `crossing_tolerance`.
        """
        length = q.place - p.place
        bracket = self._options.bracket_length
        if not all(_is_one_mode(root) for root in found):
            if length < _UNMATCHED_LENGTH * bracket:
                return _UNSETTLED
            return await self._insert(p, q, float(np.clip(found[0].share, *_NEAR_MIDDLE)))
        if (found[-1].share - found[0].share) * length > MULTIPLE_DISTANCE:
            return await self._insert(p, q, _between_roots(found, length))
        # The error of a secant's root is about the product of its distances to the two ends.
        if _to_nearer_end(p, q, found[0]) * length < self._options.crossing_tolerance:
            return self._bracketed(p, q, found)
        return await self._insert(p, q, _past_root(p, q, found[0], _PAST_REGULAR * bracket))

    def _bracketed(self, p: ExaminedNode, q: ExaminedNode, found: list[Root]) -> _Interval:
        """The bifurcations at these roots, interpolated between two nodes that are close enough.

        `classify` gives the type of each and its frequency at p and at q, which is interpolated
        linearly. A complex pair gives one point, and a root without a positive frequency gives
        none. If no root gives a point, the way is unsettled. No state is solved for: a point's node
        is a copy of p's with the interpolated lam and projection.
        """
        arc = sketched_arc(p.node, q.node)
        points = []
        for root in found:
            kind, first, last = self._planner.classify(root, p.node, q.node)
            conjugate = root.first.conjugate()
            second_of_pair = root.first.imag < 0 and any(x.first == conjugate for x in found)
            if first > 0 and not second_of_pair:
                *sketch, lam = arc.at(root.share).tolist()
                node = replace(p.node, lam=lam, sketch=sketch, sign=1)
                frequency = first + root.share * (last - first)
                points.append(
                    SpecialPoint(kind, node, frequency=frequency, between=(p.node, q.node))
                )
        if not points:
            return _UNSETTLED
        return _Interval([x for x in points if not self._is_a_fold_again(x)], points[0].node.lam)

    def _is_a_fold_again(self, point: SpecialPoint) -> bool:
        """Whether a branch point of orbits is only the fold at which a neighbouring step ends.

        Beside a flat fold, the error of the multiplier moves the place at which it is 1.
        """
        ends = [x.node.lam for x in (*self._examined, *self._outer) if x.node.singular]
        near = any(abs(point.node.lam - lam) < SAME_LAM for lam in ends)
        return near and point.kind == "branch-point"

    def _likely_window(self, p: ExaminedNode, q: ExaminedNode) -> float | None:
        """The share of the way at which a rate may have the other sign than at p and q, if any.

        `window` decides that from parabolas through the rates at p, at q, and at the nearest
        examined node on either side that is more than the share APART away. A long way with no such
        neighbour is examined in its middle.
        """
        length = q.place - p.place
        narrowest = self._narrowest(p.node.lam, q.node.lam)
        if length <= narrowest:
            return None
        known = [((x.place - p.place) / length, x.rates) for x in (*self._examined, *self._outer)]
        behind = [pair for pair in known if pair[0] < -APART]
        beyond = [pair for pair in known if pair[0] > 1 + APART]
        neighbours = [min(side, key=lambda pair: abs(pair[0])) for side in (behind, beyond) if side]
        if not neighbours and length > _LONE_STEP * narrowest:
            return 0.5
        return window(p.rates, q.rates, neighbours, self._planner.stability.eigenvalues)

    async def _insert(self, p: ExaminedNode, q: ExaminedNode, share: float) -> _Interval | None:
        """Solves and examines a node at this share of the way, and returns None.

        It returns an unsettled interval if the solve fails, or if the step has all the nodes that
        the option `max_stability_points` allows.
        """
        if len(self._examined) >= self._options.max_stability_points:
            return _UNSETTLED
        key = self._key("between", p, q, f"{share:.3f}")
        found = await self._planner.submit("stability", node_between, key, p.node, q.node, share)
        if found.node is None:
            return _UNSETTLED
        self._add_after(p, await self._examine(found.node, _place_between(p, q, found.node)))
        return None

    async def _insert_branch_point(self, p: ExaminedNode, q: ExaminedNode) -> bool:
        """Locates a simple bifurcation by det J, and returns whether it was found.

        Its node is then added twice, once with the rates of each side.
        """
        key = self._key("branch point", p, q)
        point = (await self._planner.submit("stability", simple_point, key, p.node, q.node)).special
        if point is None:
            return False
        critical = await self._examine(point.node, _place_between(p, q, point.node))
        sides = [replace(critical, rates=critical.rates.beside(x.rates.odd)) for x in (p, q)]
        self._add_after(p, *sides)
        self._branch_points[critical.place] = point
        return True

    async def _multiple_point(
        self, p: ExaminedNode, q: ExaminedNode, share: float, *, modes: int
    ) -> _Interval:
        """The way from p to q, with a point at this share at which so many real rates cross."""
        key = self._key("multiple", p, q, "forks")
        arguments = p.node, q.node, share, modes
        point = (await self._planner.submit("stability", multiple_point, key, *arguments)).special
        assert point is not None
        return _Interval([point], point.node.lam)

    def _key(self, purpose: str, p: ExaminedNode, q: ExaminedNode, *more: str) -> str:
        """The key of a task between p and q."""
        return self._planner.key(purpose, p.node.key, p.node.role, q.node.key, q.node.role, *more)

    def _add_after(self, p: ExaminedNode, *new: ExaminedNode) -> None:
        index = next(i for i, other in enumerate(self._examined) if other is p) + 1
        self._examined[index:index] = new


def _is_one_mode(root: Root) -> bool:
    """Whether the rates at both ends of a short way may be those of one mode."""
    first = abs(root.first.imag)
    return abs(first - abs(root.last.imag)) <= _SAME_FREQUENCY * first


def _to_nearer_end(p: ExaminedNode, q: ExaminedNode, root: Root) -> float:
    """The arclength from a root to the nearer of p and q."""
    return min(root.share, 1 - root.share) * (q.place - p.place)


def _between_roots(found: list[Root], length: float) -> float:
    """The share half way from the first root to the next that is not at the same point."""
    first = found[0].share
    second = next(x.share for x in found if (x.share - first) * length > MULTIPLE_DISTANCE)
    return float(np.clip(0.5 * (first + second), *_INSIDE))


def _past_root(p: ExaminedNode, q: ExaminedNode, root: Root, least: float) -> float:
    """The share at which to add a node: just past the root, towards the farther end.

    The node then replaces that end. It lies at least the arclength `least` from the root, unless
    that exceeds the share _MOST_PAST of the way.
    """
    past = max(_PAST_ROOT * _to_nearer_end(p, q, root), least) / (q.place - p.place)
    return float(root.share + np.copysign(min(past, _MOST_PAST), 0.5 - root.share))


def _place_between(p: ExaminedNode, q: ExaminedNode, node: Node) -> float:
    """The `place` of a node between p and q, which divides theirs as it divides the arclength."""
    first = sketched_arc(p.node, node).length
    second = sketched_arc(node, q.node).length
    return p.place + (q.place - p.place) * first / (first + second)


def _spans(p: ExaminedNode, q: ExaminedNode, interval: _Interval) -> list[GrowingSpan]:
    """The ranges of lam from p to q, each with its number of growing modes, or None if unknown.

    If the number changes on the way, there are two ranges, with the numbers of p and of q.
    Otherwise there is one. It has p's number if both ends are unstable, and 0 if both are shown to
    be stable and the interval is settled. In any other case it has None.
    """
    first = None if p.rates.stable is None else p.rates.growing
    last = None if q.rates.stable is None else q.rates.growing
    start, end = p.node.lam, q.node.lam
    if interval.change is not None:
        return [(start, interval.change, first), (interval.change, end, last)]
    if first and last:
        return [(start, end, first)]
    stable = interval.settled and first == last == 0
    return [(start, end, 0 if stable else None)]
