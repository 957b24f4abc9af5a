"""Follows branches of F(u, lam) = 0 by predictor-corrector steps until they end.

Here lam is the continuation parameter scaled to [0, 1], the other parameters are fixed, and J is
dF/du. A *node* is a solved point with its tangent. It is *singular* if J is singular there, and
*regular* otherwise. Its `heading` is dlam/ds in the direction of travel, and its `scales` are the
largest variations of each field so far. A branch is traced in two *halves*, one in each direction
from its first node, the *seed*. A *fork* is a branch point with the tangent of the branch that
leaves it.

A disturbance grows as exp(rate t). The *near* search finds the rates nearest to zero, and the
*wide* search also finds growing modes of any frequency.

Every rank runs this code alike. It submits tasks and decides from their stored results, but solves
nothing itself. `Tracer` has the loop that steady states and periodic orbits share. `SteadyTracer`
adds the predictor and the growth rates of steady states, and the package `orbits` those of orbits.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpcrom.continuation.branches import Listener, Step, TracedBranch
from hpcrom.continuation.context import SolverContext
from hpcrom.continuation.nodes import LAM_ROUND_OFF, Node, Span, lies_between, on_step
from hpcrom.continuation.planner import Planner
from hpcrom.continuation.results import BifurcationType, SpecialPoint, Spectrum, StepResult
from hpcrom.continuation.stability.along_branch import StabilityAnalysis, StepStability
from hpcrom.continuation.stability.rates import Rates, Root
from hpcrom.continuation.stability.spectra import spectrum_at, wide_rates_at
from hpcrom.continuation.stepping import steps
from hpcrom.continuation.stepping.predictor import predict_step
from hpcrom.parallel.plan import Feed, Future, Plan
from hpcrom.rom.stability.regions import SLACK
from hpcrom.study.schema import Branches, Stability

_SHORTEST_LOOP = 3
"""A branch cannot come back to its seed before so many steps are behind it."""
_PAST_FORK = 1e-3
"""The first step from a branch point may go this far past a limit of lam that the point lies on."""
_BLOWN_UP = 1e3
_BLOWN_UP_STEP = 1e-5
"""A state is unbounded if it has grown by the first factor, and lam moves less than the second."""
_GROWING = 1.1
"""It is unbounded too if it grows by this factor in a step, while lam is all but at a halt."""
_NEAR_LIMIT = 1e-3
"""Within this distance of a limit, lam counts as halting if it slows down."""
_HALTED = 1e-6
"""A step that moves lam by less than this passes no place that a model could tell apart."""


class Tracer(Planner):
    """Traces the branches of one kind of state, and tells a listener of each step.

    Its methods on a coarse mesh are those of a tracer that has none. `coarse_notes` are the
    warnings of a coarse mesh that does the searches of discovery.
    """

    def __init__(
        self,
        plan: Plan,
        context: SolverContext,
        settings: Branches,
        stability: Stability,
        prefix: str,
        listener: Listener,
    ) -> None:
        super().__init__(plan, context, settings, stability, prefix)
        self.listener = listener
        self.coarse_notes: list[str] = []

    @abstractmethod
    async def _step(
        self, key: str, branch: TracedBranch, start: Node, length: float, max_lam_change: float
    ) -> StepResult:
        """Predicts and corrects a step from a regular node, and stores its result under `key`.

        The step aims at the arclength `length`, and at a change in lam of at most `max_lam_change`.
        """

    @abstractmethod
    async def _leave_fork(self, key: str, fork: Node, limits: Span) -> StepResult:
        """Takes the first step from the bifurcation at which a branch is born, under `key`."""

    @abstractmethod
    def _has_halted(self, a: Node, b: Node) -> bool:
        """Whether lam moves so little from a to b that a growing state must be unbounded."""

    def wide_check(self, node: Node) -> Future[Spectrum]:
        """The wide search at a node whose rates nearest to zero are known already."""
        return self.spectrum(node, wide=True)

    def start_slice(self, fixed: Sequence[float], *, checked: bool) -> None:
        """Is told of a slice before any branch on it starts, and if the wide search checks it."""

    async def as_proposed(self, seed: Node) -> Node:
        """The node that a coarse mesh has proposed for the very point of a seed, or the seed."""
        return seed

    async def proposed_seeds(self, fixed: Sequence[float], name: str | None = None) -> list[Node]:
        """The solved nodes that a coarse mesh has proposed on a slice, if there is such a mesh.

        With a `name`, they are those of the branch that was started from this branch's guess.
        """
        return []

    async def was_searched(self, fixed: Sequence[float], lam: float) -> bool:
        """Whether a coarse mesh that can be trusted has sought a state at lam, and found none."""
        return False

    async def unsearched(self, nodes: list[Node]) -> list[Node]:
        """Those of these nodes for which no coarse mesh has done the searches of discovery."""
        return nodes

    def follow(
        self, name: str, seed: Node, wanted: Span, known: list[TracedBranch] | None = None
    ) -> TracedBranch:
        """Starts to trace the branch through a seed, and returns it while it is still growing.

        Await its `done` for the end. It is traced over the `wanted` range of lam, widened to hold
        the seed. It also ends where it joins itself, or one of the finished branches `known`.
        """
        limits = min(wanted[0], seed.lam), max(wanted[1], seed.lam)
        branch = TracedBranch(name, seed, limits, wanted, (Feed(self.plan), Feed(self.plan)))
        branch.done = self.plan.spawn(self._trace(branch, list(known or [])))
        return branch

    async def examine(self, half: Feed[Step], number: int, *, wide: bool) -> StepStability:
        """Finds where step `number` of a half is stable, and which bifurcations lie on it.

        It waits for the next step, since the nodes before and after show how the rates bend. A
        bifurcation at which the step ends is listed last.
        """
        step = half.items[number]
        following = await half.get(number + 1)
        before = half.items[number - 1].a if number else None
        after = following.b if following else None
        found = await StabilityAnalysis(self, step.a, step.b, wide=wide).run(before, after)
        if step.end is None:
            return found
        return replace(found, bifurcations=[*found.bifurcations, step.end])

    async def _trace(self, branch: TracedBranch, known: list[TracedBranch]) -> None:
        """Follows the branch both ways. One that starts at a bifurcation has only one way."""
        forward, backward = branch.halves
        self.spectrum(branch.seed, wide=self.wide)
        closed = await self._trace_half(branch, forward, branch.seed, known)
        self._close(branch, forward)
        if not (closed or branch.seed.singular):
            await self._trace_half(branch, backward, branch.seed.reversed(), known)
        self._close(branch, backward)

    def _close(self, branch: TracedBranch, half: Feed[Step]) -> None:
        """Ends a half, and tells the listener of the last regular node on it."""
        half.close()
        if half.items:
            last = half.items[-1]
            regular = [node for node in (last.b, last.a) if not node.singular]
            if regular:
                self.listener.pause(branch, regular[0], self._factorized_by(regular[0]))
            else:
                self.listener.pause(branch, None)

    def _factorized_by(self, node: Node) -> str:
        """The key of the result whose task leaves J factorized at a node."""
        return node.key

    async def _trace_half(
        self, branch: TracedBranch, half: Feed[Step], a: Node, known: list[TracedBranch]
    ) -> bool:
        """Appends steps from node a to `half`, and returns whether the branch closed on its seed.

        It also stops at a limit of lam, on a `known` branch, and at a pitchfork that it reaches
        along one of its arms (`turning`). It stops with a note for the user if a step fails, if the
        state grows without bound, or after `max_steps` steps.
        """
        options = self.options
        origin = [a.key, a.role, a.direction, branch.name]
        low, high = branch.limits
        previous: Node | None = None
        length = min(options.initial_step, options.max_step)
        max_lam_change = min(options.initial_parameter_step, options.max_parameter_step)
        for number in range(self.settings.max_steps):
            if _is_at_limit(a, branch.limits):
                return False
            key = self.key("step", origin, number)
            if a.singular:
                result = await self._leave_fork(key, a, branch.limits)
            else:
                result = await self._step(key, branch, a, length, max_lam_change)
            if result.jumped is not None:
                branch.jumps.append(result.jumped)

            b = result.node
            if b is None:
                branch.notes.append(f"could not be followed past {self.where(a)}: {result.failure}")
                return False
            if not low <= b.lam <= high:
                return False
            if previous is not None and self._is_unbounded(branch, previous, a, b):
                branch.notes.append(f"grows without bound near {self.where(a)}")
                return False

            # A bifurcation on the way cuts the step in two.
            last = a
            if result.special is not None:
                last = result.special.node
                self._add_step(branch, half, a, last, result.special)
                if result.special.turning:
                    return False
            may_close = number >= _SHORTEST_LOOP and not branch.seed.singular
            if may_close and lies_between(branch.seed, last, b):
                self._add_step(branch, half, last, on_step(branch.seed, last, b))
                return True
            if any(other.holds(b) for other in known):
                return False
            self._add_step(branch, half, last, b)

            previous = a
            a = b
            length = result.length
            max_lam_change = options.max_parameter_step
        branch.notes.append(f"was left at {self.where(a)}, after branches.max_steps steps")
        return False

    def _add_step(
        self,
        branch: TracedBranch,
        half: Feed[Step],
        a: Node,
        b: Node,
        end: SpecialPoint | None = None,
    ) -> None:
        """Appends a step, and submits the tasks that can use the factorization at its end."""
        stability = self.plan.spawn(self.examine(half, len(half.items), wide=self.wide))
        step = Step(a, b, end, stability)
        half.append(step)
        self.spectrum(b, wide=self.wide)
        self.listener.stream(branch, step)

    def _is_unbounded(self, branch: TracedBranch, previous: Node, a: Node, b: Node) -> bool:
        """Whether the state grows without bound over three successive nodes, while lam halts.

        There are two cases. In the first, some field has grown by the factor _BLOWN_UP since the
        seed, and the change in lam is below _BLOWN_UP_STEP and not rising. The second catches
        slower growth, as of -log(lam) at 0. Some field grows by the factor _GROWING from a to b,
        while the change in lam falls, and lam is either just short of a limit or has all but
        stopped.
        """
        moved = abs(b.lam - a.lam)
        moved_before = abs(a.lam - previous.lam)
        first = branch.seed.scales
        blown_up = (b.scales > _BLOWN_UP * first)[first > 0].any()
        if blown_up and moved < min(moved_before + LAM_ROUND_OFF, _BLOWN_UP_STEP):
            return True
        limit = branch.limits[1] if b.heading > 0 else branch.limits[0]
        near_limit = 0 < abs(b.lam - limit) < abs(a.lam - limit) < _NEAR_LIMIT
        halting = moved < moved_before and (near_limit or self._has_halted(a, b))
        return halting and not previous.singular and bool((b.scales > _GROWING * a.scales).any())


class SteadyTracer(Tracer):
    """A reduced model predicts each step, and the eigenvalues of J give the stability."""

    def __init__(
        self,
        plan: Plan,
        context: SolverContext,
        settings: Branches,
        stability: Stability,
        prefix: str,
        listener: Listener,
    ) -> None:
        super().__init__(plan, context, settings, stability, prefix, listener)
        self._wide_seeds: set[str] = set()

    def follow(
        self, name: str, seed: Node, wanted: Span, known: list[TracedBranch] | None = None
    ) -> TracedBranch:
        """Starts to trace as `Tracer.follow` does, and may mark the seed for the wide search.

        It does so for a regular seed on a limit of lam, if lam is the only parameter. With a coarse
        copy it does not, since the near search is then too cheap to wait for the wide one.
        """
        branch = super().follow(name, seed, wanted, known)
        on_limit = not (seed.singular or seed.fixed) and seed.lam in branch.limits
        if on_limit and self.context.coarse is None:
            # The near search will be checked by a wide one there, which can then serve as both.
            self._wide_seeds.add(seed.key)
        return branch

    def spectrum(self, node: Node, *, wide: bool) -> Future[Spectrum]:
        """Submits the search for the rates nearest to zero and, if `wide`, for all that grow.

        A seed that `follow` has marked always gets the wide search. A fork shares the result of its
        branch point.
        """
        if node.role == "node" and node.key in self._wide_seeds:
            wide = True
        node = self.critical_node(node)
        key = self.key("spectrum", node.key, node.role, wide)
        arguments = node, self.stability, wide, self.settings.discover
        # The wide search ends on other factorizations, so any group may do it meanwhile.
        reuses_factors = node.anchor is not None and not wide
        follows = node.key if reuses_factors or self.context.system.solver.keeps_factors else ""
        return self.submit("stability", spectrum_at, key, *arguments, follows=follows)

    def wide_check(self, node: Node) -> Future[Spectrum]:
        """With a coarse copy it gives no modes, since the near search has all that count."""
        if self.context.coarse is None:
            return super().wide_check(node)
        node = self.critical_node(node)
        key = self.key("check", node.key, node.role)
        follows = node.key if self.context.system.solver.keeps_factors else ""
        count = self.stability.eigenvalues
        return self.submit("stability", wide_rates_at, key, node, count, follows=follows)

    def stored_spectrum(self, node: Node) -> str:
        """The key of the spectrum of an examined node: that of the wide search, if one was made."""
        node = self.critical_node(node)
        keys = [self.key("spectrum", node.key, node.role, wide) for wide in (True, False)]
        return next(key for key in keys if key in self.tasks)

    def makes_singular(self, root: Root) -> bool:
        """J is singular where a real rate is zero."""
        return not (root.first.imag or root.last.imag)

    def classify(self, root: Root, a: Node, b: Node) -> tuple[BifurcationType, float, float]:
        """Returns "hopf", and the frequency Im(rate) / (2 pi) of the crossing pair at a and b."""
        return "hopf", root.first.imag / (2 * np.pi), abs(root.last.imag) / (2 * np.pi)

    def critical_mode_grows(self, critical: Rates, beside: Rates) -> None:
        """Returns None, which leaves it to the sign of det J whether a real rate is positive."""
        return None

    async def _step(
        self, key: str, branch: TracedBranch, start: Node, length: float, max_lam_change: float
    ) -> StepResult:
        """Runs the predictor on the factorization at `start`, and then the corrector.

        The listener is told of the prediction in between. If the predictor fails, so does the step.
        """
        own_key = self.key("prediction", key)
        arguments = start, length, max_lam_change, branch.limits
        ahead = await self.submit(
            "continuation", predict_step, own_key, *arguments, follows=start.key
        )
        if ahead.node is None:
            return StepResult(failure=ahead.failure)
        self.listener.foresee(branch, start, ahead, ahead.key)
        return await self.submit("continuation", steps.step, key, start, ahead, branch.limits)

    async def _leave_fork(self, key: str, fork: Node, limits: Span) -> StepResult:
        """Takes the first step from a branch point along the tangent of the new branch."""
        point = self.special_point(fork)
        # A fork may lie on a limit, and its tangent may point out of the range at first.
        limits = min(limits[0], fork.lam - _PAST_FORK), max(limits[1], fork.lam + _PAST_FORK)
        parent = None if point.turning else point.node
        arguments = fork, parent, self._switching_length(fork), limits
        return await self.submit("continuation", steps.leave_fork, key, *arguments)

    def _switching_length(self, fork: Node) -> float:
        """The length of the first step from a branch point.

        Let `gap` be the distance along the parent branch to its next singular point. The step is at
        most gap / 2 long at a transcritical point. Otherwise it is at most sqrt(gap) / 2 long,
        since along the arm of a pitchfork lam moves as the square of the arclength.
        """
        point = self.special_point(fork)
        room = point.gap if point.kind == "transcritical" else point.gap**0.5
        length = float(min(self.options.switching_step, self.options.max_step, 0.5 * room))
        if abs(fork.slope) * length > self.options.max_parameter_step:
            length = self.options.max_parameter_step / abs(fork.slope)
        return length

    def _has_halted(self, a: Node, b: Node) -> bool:
        """Whether lam moves by less than _HALTED from a to b, without turning back at a fold."""
        return abs(b.lam - a.lam) < _HALTED and a.heading * b.heading > 0


def _is_at_limit(node: Node, limits: Span) -> bool:
    """Whether a regular node has reached the limit of lam that it is heading for.

    There is some slack, since no step ends right on a limit at which J is singular, as that of
    u^3 = lam is at 0.
    """
    limit = limits[1] if node.heading > 0 else limits[0]
    return not node.singular and abs(node.lam - limit) <= SLACK
