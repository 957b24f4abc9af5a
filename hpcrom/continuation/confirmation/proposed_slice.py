"""Has the proposals of one slice confirmed, and each two neighbours joined, ahead of the tracer.

This is a plan: every rank runs it alike, it decides from stored results, and it solves nothing. A
*slice* holds all parameters but lam `fixed`. A node's `direction` says whether it is followed
against its stored tangent.
"""

from dataclasses import replace
from typing import NamedTuple

from hpcrom.continuation.confirmation.proposals import CoarseDiagram, Stretch, proposals_of
from hpcrom.continuation.confirmation.tasks import Confirmed, Joined, confirm, join
from hpcrom.continuation.nodes import FOLLOWED, Node, directed, same_point
from hpcrom.continuation.segments import Segment
from hpcrom.continuation.stability.rates import Rates
from hpcrom.continuation.stability.wide_checks import mirrored
from hpcrom.continuation.starts.named_branches import wanted_range
from hpcrom.continuation.tracer import SteadyTracer
from hpcrom.parallel.plan import Future


class JoinedStep(NamedTuple):
    """The result of `join`, with the nodes that it was given. They are directed from a to b."""

    joined: Joined
    a: Node
    b: Node


class ProposedSlice:
    """What the coarse mesh proposes for a slice. Making it submits the tasks.

    Attributes:
        segments: the coarse ones.
    """

    def __init__(self, tracer: SteadyTracer, coarse: CoarseDiagram, fixed: list[float]) -> None:
        self._tracer = tracer
        self._coarse = coarse
        self.segments = coarse.steady_segments(fixed)
        longest = tracer.options.max_parameter_step
        self._proposals, self._stretches = proposals_of(
            coarse, self.segments, _limits(tracer), longest
        )
        # Both are by the name of the proposal.
        self._keys: dict[str, str] = {}
        self._futures: dict[str, Future[Confirmed]] = {}
        for proposal in self._proposals:
            key = tracer.key("confirmed", proposal.name, fixed)
            future = tracer.submit("confirmation", confirm, key, coarse, proposal, fixed)
            self._keys[proposal.name] = key
            self._futures[proposal.name] = future
        for stretch in self._stretches:
            tracer.plan.spawn(self._join(stretch))

    def has_confirmed(self, node: Node) -> bool:
        """Whether this node is that of a proposal."""
        return node.key in self._keys.values()

    async def node_of(self, name: str) -> Node | None:
        """The fine node of the proposal or the coarse node of this name, if there is one."""
        return (await self._futures[name]).node if name in self._futures else None

    async def nodes(self, segment: Segment | None = None) -> list[Node]:
        """All confirmed nodes, or those of the nodes of one coarse segment."""
        names = self._futures if segment is None else [node.name for node in segment.nodes]
        found = [await self.node_of(name) for name in names]
        return [node for node in found if node is not None]

    async def twin_of(self, seed: Node) -> Node | None:
        """The confirmed node at the very point of a seed, with its direction, if there is one."""
        for proposal in self._proposals:
            node = await self.node_of(proposal.name) if proposal.lam == seed.lam else None
            if node is not None and same_point(node, seed):
                return node if node.heading * seed.heading > 0 else node.reversed()
        return None

    async def step_from(self, start: Node) -> JoinedStep | None:
        """The joined step that leads on from a node in its direction, if there is one."""
        for stretch in self._stretches:
            for own in (stretch, stretch.reversed()):
                if self._keys[own.first.name] != start.key:
                    continue
                end = await self.node_of(own.last.name)
                if end is not None and directed(start, start, end) == start:
                    return await self._join(own)
        return None

    async def check_ahead(self) -> None:
        """Submits the wide search at the stable ends of the branches, which will be checked.

        These are the longest tasks, so they should not wait until the branches are finished.
        """
        chosen: list[Node] = []
        for segment in self.segments:
            for end in segment.ends:
                node = None if segment.growing_at(end.lam) else await self.node_of(end.name)
                if node is not None and not any(mirrored(node, other) for other in chosen):
                    chosen.append(node)
                    self._tracer.wide_check(node)

    async def is_trusted(self) -> bool:
        """Whether the fine mesh has confirmed a node of each coarse segment within its range."""

        def is_in_range(node: Node) -> bool:
            return not node.singular and 0 <= self._coarse.fine_lam(node.lam) <= 1

        tested = [own for own in self.segments if any(map(is_in_range, own.nodes))]
        return bool(tested) and all([await self.nodes(segment) for segment in tested])

    async def growing_on_coarse(self) -> dict[str, int]:
        """By the key of each confirmed node, how many modes grow at its coarse node."""
        return {
            self._keys[node.name]: segment.growing_at(node.lam)
            for segment in self.segments
            for node in segment.nodes
            if await self.node_of(node.name) is not None
        }

    async def _join(self, stretch: Stretch) -> JoinedStep | None:
        """Joins the confirmed ends of a stretch, or returns None if they make no step.

        Without a determinant, its sign changes with the parity of the real rates that grow.
        """
        tracer = self._tracer
        ends = []
        for proposal in (stretch.first, stretch.last):
            node = await self.node_of(proposal.name)
            if node is None:
                return None
            if abs(node.sign) == FOLLOWED:  # At once, while its factors are there.
                tracer.spectrum(node, wide=tracer.wide)
            ends.append(node)
        a, b = (directed(node, *ends) for node in ends)
        if FOLLOWED in (abs(a.sign), abs(b.sign)):
            first = Rates.of(await tracer.spectrum(a, wide=tracer.wide))
            last = Rates.of(await tracer.spectrum(b, wide=tracer.wide))
            a = replace(a, sign=FOLLOWED)
            b = replace(b, sign=FOLLOWED if first.odd == last.odd else -FOLLOWED)
        key = tracer.key("joined", a.name, b.name)
        joined = await tracer.submit("continuation", join, key, self._coarse, stretch, a, b)
        if joined.special is not None:  # Its group still holds the factorization there.
            tracer.spectrum(joined.special.node, wide=tracer.wide)
        return None if joined.guide is None else JoinedStep(joined, a, b)


def _limits(tracer: SteadyTracer) -> list[float]:
    """The values of lam at which a branch may start or end."""
    limits = [0.0, 1.0]
    for section in tracer.settings.named.values():
        limits += wanted_range(tracer, section)
        if section.start is not None:
            limits.append(float(tracer.domain.parameters[0].to_scaled(section.start)))
    return limits
