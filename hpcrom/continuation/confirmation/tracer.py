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
from dataclasses import replace

import numpy as np

from hpcrom.continuation.branches import Listener, TracedBranch
from hpcrom.continuation.confirmation.proposals import CoarseDiagram
from hpcrom.continuation.confirmation.proposed_slice import JoinedStep, ProposedSlice
from hpcrom.continuation.context import SolverContext
from hpcrom.continuation.nodes import (
    Node,
    Span,
    directed,
    lies_between,
    on_step,
    same_point,
    sketch_weights,
)
from hpcrom.continuation.results import PredictedStep, SpecialPoint, StepResult
from hpcrom.continuation.stability.rates import Rates
from hpcrom.continuation.tracer import SteadyTracer
from hpcrom.parallel.plan import Plan
from hpcrom.study.domain import Array
from hpcrom.study.schema import Branches, Stability

_FURTHER_FROM_FORK = 2.0
"""A confirmed node ends the first step from a fork if that is at most so many times too long."""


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
        self._slices: dict[tuple[float, ...], ProposedSlice] = {}
        # By the key of a joined step: its special point, with the signs of the branch that took it.
        self._special_points: dict[str, SpecialPoint] = {}

    def special_point(self, node: Node) -> SpecialPoint:
        return self._special_points.get(node.key) or super().special_point(node)

    def start_slice(self, fixed: Sequence[float], *, checked: bool) -> None:
        proposed = ProposedSlice(self, self._coarse, list(fixed))
        self._slices[tuple(fixed)] = proposed
        if checked and not self.wide:
            self.plan.spawn(proposed.check_ahead())

    async def as_proposed(self, seed: Node) -> Node:
        return await self._slices[tuple(seed.fixed)].twin_of(seed) or seed

    async def _step(
        self, key: str, branch: TracedBranch, start: Node, length: float, max_lam_change: float
    ) -> StepResult:
        """Takes the joined step that lies ahead, or else a step of its own.

        Such a step is cut short at the last confirmed node that it passes.
        """
        proposed = self._slices[tuple(start.fixed)]
        if self.context.system.solver.keeps_factors:
            # The next node replaces the factors, so the samples behind this one go first.
            self.listener.pause(branch, start, self._factorized_by(start))
        step = await proposed.step_from(start)
        if step is not None and branch.limits[0] <= step.b.lam <= branch.limits[1]:
            return self._taken(branch, start, step)

        result = await super()._step(key, branch, start, length, max_lam_change)
        b = result.node
        if b is None:
            return result
        a = start if result.special is None else result.special.node
        nodes = await proposed.nodes()
        passed = [node for node in nodes if lies_between(node, a, b) and not same_point(node, a)]
        if not passed:
            return result
        last = max(passed, key=lambda node: abs(node.lam - a.lam))
        return replace(result, node=replace(directed(on_step(last, a, b), a, b), sign=b.sign))

    def _taken(self, branch: TracedBranch, start: Node, step: JoinedStep) -> StepResult:
        """The joined step as one of this branch, whose listener is told of it."""
        joined = step.joined

        def as_traced(sign: int) -> int:
            """Converts a sign of det J from that of the task's first node to that of the start."""
            return int(np.sign(sign * step.a.sign)) * start.sign

        end = replace(step.b, guide=joined.guide, place=1.0, sign=as_traced(step.b.sign))
        special = joined.special
        if special is not None:
            special = replace(special, sign_before=as_traced(special.sign_before))
            self._special_points[joined.key] = special
        serves_ahead = special is None and not self.context.system.solver.keeps_factors
        ahead = PredictedStep(key=joined.key, node=end, regular=serves_ahead)
        self.listener.foresee(branch, start, ahead, self._factorized_by(start))
        length = min(joined.length, self.options.max_step)
        return StepResult(node=end, special=special, length=length)

    async def _leave_fork(self, key: str, fork: Node, limits: Span) -> StepResult:
        """Steps to a confirmed node that lies just along the fork, or else as ever."""
        for node in await self._slices[tuple(fork.fixed)].nodes():
            if limits[0] <= node.lam <= limits[1] and self._lies_along(fork, node):
                end = directed(node, fork, node)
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
        if not self._slices[tuple(node.fixed)].has_confirmed(node):
            return node.key
        return "" if self.wide else self.key("spectrum", node.key, node.role, False)

    async def proposed_seeds(self, fixed: Sequence[float], name: str | None = None) -> list[Node]:
        proposed = self._slices[tuple(fixed)]
        if name is None:
            return [node for node in await proposed.nodes() if 0 <= node.lam <= 1]
        if self._coarse.settings.named.get(name) == self.settings.named[name]:
            for segment in proposed.segments:
                if segment.name == name:
                    return await proposed.nodes(segment)
        return []

    async def was_searched(self, fixed: Sequence[float], lam: float) -> bool:
        proposed = self._slices[tuple(fixed)]
        coarse_lam = self._coarse.coarse_lam(lam)
        extents = [segment.extent for segment in proposed.segments]
        is_gap = not any(low <= coarse_lam <= high for low, high in extents)
        same_ranges = self._coarse.settings.named == self.settings.named
        return is_gap and 0 <= coarse_lam <= 1 and same_ranges and await proposed.is_trusted()

    async def unsearched(self, nodes: list[Node]) -> list[Node]:
        """A node is spared if the coarse mesh has searched there, with as many growing modes."""
        if not (nodes and self._coarse_searches):
            return nodes
        proposed = self._slices[tuple(nodes[0].fixed)]
        if not await proposed.is_trusted():
            return nodes
        growing = await proposed.growing_on_coarse()
        left = []
        for node in nodes:
            rates = Rates.of(await self.spectrum(node, wide=self.wide))
            if rates.growing > growing.get(node.key, -1):
                left.append(node)
        return left
