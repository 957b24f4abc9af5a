"""Traces the branches of the fine mesh, with the steps that a coarse one proposes.

Every proposal is confirmed by a task that waits for no other, and each two neighbours are then
joined. The tracer starts its branches as ever, and takes a joined stretch for its next step
wherever one sets out from its last node. Anywhere else it predicts and corrects as ever, until it
passes a confirmed node. So the coarse mesh saves work, and decides nothing.

This is a plan: every rank runs it alike, it decides from stored results, and it solves nothing.
A *slice* holds all parameters but lam `fixed`. A *fork* is a branch point with the tangent of a
branch that leaves it. A node's `direction` says whether it is followed against its stored tangent.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpcrom.continuation.branches import Listener, TracedBranch
from hpcrom.continuation.confirmation.proposals import CoarseDiagram, Stretch, proposals_of
from hpcrom.continuation.confirmation.tasks import Confirmed, Joined, confirm, join
from hpcrom.continuation.context import SolverContext
from hpcrom.continuation.nodes import (
    FOLLOWED,
    Node,
    Span,
    lies_between,
    on_step,
    same_point,
    sketch_weights,
)
from hpcrom.continuation.results import PredictedStep, SpecialPoint, StepResult
from hpcrom.continuation.segments import Segment
from hpcrom.continuation.stability.rates import Rates
from hpcrom.continuation.stability.wide_checks import mirrored
from hpcrom.continuation.starts.named_branches import wanted_range
from hpcrom.continuation.tracer import SteadyTracer
from hpcrom.parallel.plan import Future, Plan
from hpcrom.study.domain import Array
from hpcrom.study.schema import Branches, Stability

_FURTHER_FROM_FORK = 2.0
"""A confirmed node ends the first step from a fork if that is at most so many times too long."""


@dataclass(frozen=True)
class _Slice:
    """What the coarse mesh has proposed for one slice.

    Attributes:
        segments: the coarse ones.
        nodes: by the name of its proposal, each node that the fine mesh has confirmed.
        stretches: those whose ends are both confirmed.
    """

    segments: list[Segment]
    nodes: dict[str, Node]
    stretches: list[Stretch]

    def on(self, segment: Segment) -> list[Node]:
        """The confirmed nodes of the coarse nodes of a segment."""
        return [self.nodes[node.name] for node in segment.nodes if node.name in self.nodes]


class ConfirmingTracer(SteadyTracer):
    """A `SteadyTracer` that takes its steps from a coarse diagram, as far as they hold."""

    def __init__(
        self,
        plan: Plan,
        context: SolverContext,
        settings: Branches,
        stability: Stability,
        prefix: str,
        listener: Listener,
        coarse: CoarseDiagram,
    ) -> None:
        super().__init__(plan, context, settings, stability, prefix, listener)
        self._coarse = coarse
        theirs = coarse.settings
        self._coarse_searches = (
            theirs.discover
            and theirs.max_searches >= settings.max_searches
            and theirs.max_branches >= settings.max_branches
        )
        if self._coarse_searches:
            self.coarse_notes = coarse.diagram.notes
        self._slices: dict[tuple[float, ...], Future[_Slice]] = {}
        self._confirmed: set[str] = set()
        # By the key of a joined step: its special point, with the signs of the branch that took it.
        self._special_points: dict[str, SpecialPoint] = {}

    def special_point(self, node: Node) -> SpecialPoint:
        return self._special_points.get(node.key) or super().special_point(node)

    def start_slice(self, fixed: Sequence[float], *, checked: bool) -> None:
        self._slices[tuple(fixed)] = self.plan.spawn(self._confirm(list(fixed)))
        if checked and not self.wide:
            self.plan.spawn(self._check_ahead(fixed))

    async def _check_ahead(self, fixed: Sequence[float]) -> None:
        """Submits the wide search at the stable ends of the branches, which will be checked.

        These are the longest tasks, so they should not wait until the branches are finished.
        """
        proposed = await self._slices[tuple(fixed)]
        chosen: list[Node] = []
        for segment in proposed.segments:
            for end in segment.ends:
                node = proposed.nodes.get(end.name)
                is_new = node is not None and not any(mirrored(node, other) for other in chosen)
                if node is not None and is_new and not segment.growing_at(end.lam):
                    chosen.append(node)
                    self.spectrum(node, wide=True)

    async def as_proposed(self, seed: Node) -> Node:
        proposed = await self._slices[tuple(seed.fixed)]
        for node in proposed.nodes.values():
            if node.lam == seed.lam and same_point(node, seed):
                return node if node.heading * seed.heading > 0 else node.reversed()
        return seed

    async def _confirm(self, fixed: list[float]) -> _Slice:
        """Has each proposal on a slice confirmed, and then each two neighbours joined."""
        segments = self._coarse.steady_segments(fixed)
        longest = self.options.max_parameter_step
        proposals, stretches = proposals_of(self._coarse, segments, self._limits(), longest)
        futures: dict[str, Future[Confirmed]] = {}
        for proposal in proposals:
            key = self.key("confirmed", proposal.name, fixed)
            arguments = self._coarse, proposal, fixed
            futures[proposal.name] = self.submit("continuation", confirm, key, *arguments)

        async def join_ahead(stretch: Stretch) -> None:
            a = (await futures[stretch.first.name]).node
            b = (await futures[stretch.last.name]).node
            if a is not None and b is not None:
                joined, _, _ = await self._join(stretch, a, b)
                if joined.special is not None:  # Its group still holds the factorization there.
                    self.spectrum(joined.special.node, wide=self.wide)

        for stretch in stretches:
            self.plan.spawn(join_ahead(stretch))
        found = {name: (await future).node for name, future in futures.items()}
        nodes = {name: node for name, node in found.items() if node is not None}
        self._confirmed |= {node.name for node in nodes.values()}
        whole = [own for own in stretches if {own.first.name, own.last.name} <= nodes.keys()]
        return _Slice(segments, nodes, whole)

    def _limits(self) -> list[float]:
        """The values of lam at which a branch may start or end."""
        limits = [0.0, 1.0]
        for section in self.settings.named.values():
            limits += wanted_range(self, section)
            if section.start is not None:
                limits.append(float(self.domain.parameters[0].to_scaled(section.start)))
        return limits

    async def _join(self, stretch: Stretch, a: Node, b: Node) -> tuple[Joined, Node, Node]:
        """Joins the confirmed ends of a stretch. It also returns them as the task has taken them.

        They are directed from a to b. Without a determinant, its sign changes with the parity of
        the real rates that grow.
        """
        a = _directed(a, a, b)
        b = _directed(b, a, b)
        if FOLLOWED in (abs(a.sign), abs(b.sign)):
            spectra = [self.spectrum(node, wide=self.wide) for node in (a, b)]
            first, last = [Rates.of(await spectrum).odd for spectrum in spectra]
            a = replace(a, sign=FOLLOWED)
            b = replace(b, sign=FOLLOWED if first == last else -FOLLOWED)
        key = self.key("joined", a.name, b.name)
        return await self.submit("continuation", join, key, self._coarse, stretch, a, b), a, b

    async def _step(
        self, key: str, branch: TracedBranch, start: Node, length: float, max_lam_change: float
    ) -> StepResult:
        """Takes the joined stretch that lies ahead, or else a step of its own.

        Such a step is cut short at the last confirmed node that it passes.
        """
        proposed = await self._slices[tuple(start.fixed)]
        for stretch in _stretches_from(proposed, start):
            end = proposed.nodes[stretch.last.name]
            if branch.limits[0] <= end.lam <= branch.limits[1]:
                result = await self._along(branch, start, stretch, proposed)
                if result is not None:
                    return result

        result = await super()._step(key, branch, start, length, max_lam_change)
        b = result.node
        if b is None:
            return result
        a = start if result.special is None else result.special.node
        passed = [
            node
            for node in proposed.nodes.values()
            if lies_between(node, a, b) and not same_point(node, a)
        ]
        if not passed:
            return result
        last = max(passed, key=lambda node: abs(node.lam - a.lam))
        return replace(result, node=replace(_directed(on_step(last, a, b), a, b), sign=b.sign))

    async def _along(
        self, branch: TracedBranch, start: Node, stretch: Stretch, proposed: _Slice
    ) -> StepResult | None:
        """The step from `start` to the far end of a stretch, or None if the two do not join up."""
        near = proposed.nodes[stretch.first.name]
        joined, a, b = await self._join(stretch, near, proposed.nodes[stretch.last.name])
        if joined.guide is None:
            return None

        def as_traced(sign: int) -> int:
            """Converts a sign of det J from that of the task's first node to that of the start."""
            return int(np.sign(sign * a.sign)) * start.sign

        end = replace(b, guide=joined.guide, place=1.0, sign=as_traced(b.sign))
        special = joined.special
        if special is not None:
            special = replace(special, sign_before=as_traced(special.sign_before))
            self._special_points[joined.key] = special
        ahead = PredictedStep(key=joined.key, node=end, regular=special is None)
        self.listener.foresee(branch, start, ahead, self._factorized_by(start))
        length = min(joined.length, self.options.max_step)
        return StepResult(node=end, special=special, length=length)

    async def _leave_fork(self, key: str, fork: Node, limits: Span) -> StepResult:
        """Steps to a confirmed node that lies just along the fork, or else as ever."""
        proposed = await self._slices[tuple(fork.fixed)]
        for node in proposed.nodes.values():
            if limits[0] <= node.lam <= limits[1] and self._lies_along(fork, node):
                end = _directed(node, fork, node)
                return StepResult(node=end, length=self._switching_length(fork))
        return await super()._leave_fork(key, fork, limits)

    def _lies_along(self, fork: Node, node: Node) -> bool:
        """Whether a node meets the tests of the first step from a fork.

        It must lie ahead on the fork's tangent, and far nearer to that than to the tangent of the
        branch which crosses there.
        """
        scaling = np.sqrt(sketch_weights(fork, node))
        offset = (node.sketched()[0] - fork.sketched()[0]) * scaling
        length = float(np.linalg.norm(offset))

        def unit_tangent(own: Node) -> Array:
            tangent = own.sketched()[1] * scaling
            return np.asarray(tangent / np.linalg.norm(tangent))

        def distance(tangent: Array) -> float:
            return float(np.linalg.norm(offset - (offset @ tangent) * tangent))

        tangent = unit_tangent(fork)
        if offset @ tangent <= 0 or length > _FURTHER_FROM_FORK * self._switching_length(fork):
            return False
        point = self.special_point(fork)
        room = length if point.turning else distance(unit_tangent(point.node))
        least_cosine = np.cos(np.radians(self.options.max_correction_angle))
        is_aligned = abs(unit_tangent(node) @ tangent) >= least_cosine
        return bool(is_aligned and distance(tangent) <= self.options.max_correction * room)

    def _factorized_by(self, node: Node) -> str:
        """A confirmed node is factorized for its spectrum. The wide search leaves no factors."""
        if node.name not in self._confirmed:
            return node.key
        return "" if self.wide else self.key("spectrum", node.key, node.role, False)

    async def proposed_seeds(self, fixed: Sequence[float], name: str | None = None) -> list[Node]:
        proposed = await self._slices[tuple(fixed)]
        if name is None:
            return [node for node in proposed.nodes.values() if 0 <= node.lam <= 1]
        if self._coarse.settings.named.get(name) != self.settings.named[name]:
            return []
        return [node for own in proposed.segments if own.name == name for node in proposed.on(own)]

    async def was_searched(self, fixed: Sequence[float], lam: float) -> bool:
        proposed = await self._slices[tuple(fixed)]
        coarse_lam = self._coarse.coarse_lam(lam)
        extents = [segment.extent for segment in proposed.segments]
        is_gap = not any(low <= coarse_lam <= high for low, high in extents)
        same_ranges = self._coarse.settings.named == self.settings.named
        return is_gap and 0 <= coarse_lam <= 1 and same_ranges and self._is_trusted(proposed)

    async def unsearched(self, nodes: list[Node]) -> list[Node]:
        """A node is spared if the coarse mesh has searched there, with as many growing modes."""
        if not (nodes and self._coarse_searches):
            return nodes
        proposed = await self._slices[tuple(nodes[0].fixed)]
        if not self._is_trusted(proposed):
            return nodes
        growing = {
            proposed.nodes[node.name].name: segment.growing_at(node.lam)
            for segment in proposed.segments
            for node in segment.nodes
            if node.name in proposed.nodes
        }
        left = []
        for node in nodes:
            rates = Rates.of(await self.spectrum(node, wide=self.wide))
            if rates.growing > growing.get(node.name, -1):
                left.append(node)
        return left

    def _is_trusted(self, proposed: _Slice) -> bool:
        """Whether the fine mesh has confirmed a node of each coarse segment within its range."""

        def is_in_range(node: Node) -> bool:
            return not node.singular and 0 <= self._coarse.fine_lam(node.lam) <= 1

        tested = [own for own in proposed.segments if any(map(is_in_range, own.nodes))]
        return bool(tested) and all(proposed.on(segment) for segment in tested)


def _stretches_from(proposed: _Slice, start: Node) -> list[Stretch]:
    """The stretches that lead on from a node in its direction, each turned to start there."""
    found = []
    for stretch in proposed.stretches:
        for own in (stretch, stretch.reversed()):
            near = proposed.nodes[own.first.name]
            far = proposed.nodes[own.last.name]
            if near.name == start.name and _directed(start, near, far) == start:
                found.append(own)
    return found


def _directed(node: Node, a: Node, b: Node) -> Node:
    """The node, directed so that its tangent points from a towards b."""
    chord = b.sketched()[0] - a.sketched()[0]
    along = (node.sketched()[1] * sketch_weights(a, b)) @ chord
    return node if along > 0 else node.reversed()
