"""What the branches of another discretization propose to this one. Nothing here is collective.

The other discretization is called the *coarse* one. It is a coarse copy of the problem, or that of
a finished run, which may also have other ranges. So each has its own lam, the first parameter
scaled to [0, 1], and its own *slices*, on which the other parameters are fixed.

A *proposal* is a point of a coarse branch, at which the fine mesh is to have a node. A *stretch* is
the part of a coarse step between two proposals.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from hpcrom.continuation.context import SolverContext
from hpcrom.continuation.diagram import BifurcationDiagram
from hpcrom.continuation.nodes import LAM_ROUND_OFF, Node, lies_between, sketched_arc
from hpcrom.continuation.segments import Segment
from hpcrom.continuation.stepping.steps import STRETCH
from hpcrom.solvers.linear.interface import LinearMap
from hpcrom.study.domain import Array, Domain
from hpcrom.study.schema import Branches

_NEAR_SLICE = 0.1
"""A coarse slice proposes states for a fine one within this share of the parameters' ranges."""


@dataclass(frozen=True)
class CoarseDiagram:
    """The traced branches of the coarse discretization, and the way to their vectors.

    Attributes:
        name: a digest that tells it from any other.
        settings: those with which it was traced.
        context: has the coarse equations, and loads the coarse vectors.
        prolong: interpolates a coarse state, or several as rows, on the fine mesh. Collective.
        domain: that of the fine mesh. Its first parameter is the coarse one's first.
    """

    name: str
    diagram: BifurcationDiagram
    settings: Branches
    context: SolverContext
    prolong: LinearMap
    domain: Domain

    def fine_lam(self, lam: float) -> float:
        """Converts a coarse lam. A value that the fine scale cannot have gives NaN."""
        coarse = self.context.system.domain.parameters[0]
        fine = self.domain.parameters[0]
        return lam if coarse == fine else float(fine.to_scaled(coarse.from_scaled(lam)))

    def coarse_lam(self, lam: float) -> float:
        """Inverts `fine_lam`."""
        coarse = self.context.system.domain.parameters[0]
        fine = self.domain.parameters[0]
        return lam if coarse == fine else float(coarse.to_scaled(fine.from_scaled(lam)))

    def stretching(self, lam: float) -> float:
        """The derivative of `fine_lam`."""
        coarse = self.context.system.domain.parameters[0]
        return coarse.slope(lam) / self.domain.parameters[0].slope(self.fine_lam(lam))

    def steady_segments(self, fixed: Sequence[float]) -> list[Segment]:
        """The steady segments on the coarse slice nearest to this fine one, if any is near."""
        distances = [np.abs(self._fine_slice(own) - fixed).max(initial=0) for own in self._slices]
        nearest = int(np.nan_to_num(distances, nan=np.inf).argmin())
        if not distances[nearest] <= _NEAR_SLICE:
            return []
        segments = self.diagram.segments
        return [own for own in segments if own.slice_index == nearest and own.phase is None]

    @property
    def _slices(self) -> Array:
        """The coarse slices, without those that were added later for single branches."""
        return self.diagram.slices[: len(self.diagram.slices) - self.diagram.added]

    def _fine_slice(self, fixed: Array) -> Array:
        coarse = self.context.system.domain
        values = coarse.named(coarse.from_scaled(np.append(0.0, fixed)))
        return self.domain.to_scaled(np.array(self.domain.ordered(values)))[1:]


@dataclass(frozen=True)
class Proposal:
    """The point at a `share` of the coarse step from a to b, or the coarse node a = b itself.

    Attributes:
        lam: its place on the fine scale.
        held: whether lam is a limit of the range or a start, and so must be kept exactly.
    """

    a: Node
    b: Node
    share: float
    lam: float
    held: bool

    @property
    def name(self) -> str:
        return self.a.name if self.a is self.b else f"{self.b.name} at {self.lam:.6f}"


@dataclass(frozen=True)
class Stretch:
    """The part of the coarse step from a to b between two `shares`, with the proposals there.

    If the coarse branch is singular on that step, `critical` is the fine lam of that point.
    """

    a: Node
    b: Node
    shares: tuple[float, float]
    first: Proposal
    last: Proposal
    critical: float | None

    def reversed(self) -> "Stretch":
        return replace(self, shares=self.shares[::-1], first=self.last, last=self.first)


def proposals_of(
    coarse: CoarseDiagram, segments: list[Segment], limits: Sequence[float], longest: float
) -> tuple[list[Proposal], list[Stretch]]:
    """Returns the proposals on the segments of one coarse slice, and the stretches between them.

    They are its regular nodes within the fine `limits`, which are all values of lam at which a
    branch may start or end. A step is cut where it leaves those, and so often that no stretch moves
    lam by more than a step of the `longest` change would.
    """
    low = min(limits) - LAM_ROUND_OFF
    high = max(limits) + LAM_ROUND_OFF

    def proposal(a: Node, b: Node, share: float, lam: float) -> Proposal:
        held = [limit for limit in limits if abs(limit - lam) <= LAM_ROUND_OFF]
        return Proposal(a, b, share, held[0] if held else lam, bool(held))

    nodes = {node.name: node for own in segments for node in own.nodes if not node.singular}
    at_nodes = {
        name: proposal(node, node, 0.0, coarse.fine_lam(node.lam)) for name, node in nodes.items()
    }
    singular = [node for own in segments for node in own.nodes if node.singular]
    stretches = []
    for a, b in _steps(segments, nodes):
        arc = sketched_arc(a, b)
        points = [(0.0, at_nodes[a.name]), (1.0, at_nodes[b.name])]
        if arc.tangent(0.0)[-1] * arc.tangent(1.0)[-1] > 0:
            ends = [point.lam for _, point in points]
            for lam in _cuts(ends, (min(limits), max(limits)), STRETCH * longest):
                share = arc.reach(coarse.coarse_lam(lam))
                points.append((share, proposal(a, b, share, lam)))
        on_step = (node for node in singular if lies_between(node, a, b))
        critical = next((coarse.fine_lam(node.lam) for node in on_step), None)
        points.sort(key=lambda point: point[0])
        for (start, first), (end, last) in pairwise(points):
            if low <= first.lam <= high and low <= last.lam <= high:
                stretches.append(Stretch(a, b, (start, end), first, last, critical))

    proposals = [own for own in at_nodes.values() if low <= own.lam <= high]
    proposals += [end for own in stretches for end in (own.first, own.last)]
    return list({own.name: own for own in proposals}.values()), stretches


def _steps(segments: list[Segment], nodes: dict[str, Node]) -> Iterator[tuple[Node, Node]]:
    """Yields the ends of each step between these regular nodes, in the order of its tracing.

    The guide of a node says where its step set out, even beyond a fold. Other steps are those
    between neighbours on a segment.
    """
    guided = set()
    for node in nodes.values():
        if node.guide is not None and node.guide.start in nodes:
            guided.add(frozenset((node.guide.start, node.name)))
            yield nodes[node.guide.start], node
    for segment in segments:
        for a, b in pairwise(node for node in segment.nodes if not node.singular):
            if frozenset((a.name, b.name)) not in guided:
                yield a, b


def _cuts(ends: list[float], limits: tuple[float, float], longest: float) -> list[float]:
    """The values strictly between two ends that cut their part within the limits evenly."""
    first, last = np.clip(sorted(ends), *limits)
    if not first < last:
        return []
    count = math.ceil((last - first - LAM_ROUND_OFF) / longest)
    cuts = np.linspace(first, last, count + 1).tolist()
    return [lam for lam in cuts if min(ends) + LAM_ROUND_OFF < lam < max(ends) - LAM_ROUND_OFF]
