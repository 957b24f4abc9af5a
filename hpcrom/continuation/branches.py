"""Follows branches on one slice. A plan: it decides from stored results, and solves nothing."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, get_type_hints

from hpcrom._files import digest
from hpcrom.continuation.bifurcations import sensitivity
from hpcrom.continuation.context import SolverContext
from hpcrom.continuation.nodes import Node, Span, finest, lies_between, sketched_arc
from hpcrom.continuation.results import (
    Forecast,
    Found,
    Sensitivity,
    SpecialPoint,
    Spectrum,
    StepResult,
)
from hpcrom.continuation.stability import spectra
from hpcrom.continuation.stability.along_branch import Examination, Findings, Probe
from hpcrom.continuation.stability.rates import beside_near_misses
from hpcrom.continuation.stepping import predictor, steps
from hpcrom.formats.records import R
from hpcrom.parallel.plan import Feed, Future, Plan
from hpcrom.rom.stability.regions import SLACK
from hpcrom.study.schema import Branches, Stability

_HALTED = 1e-6
"""A step that moves lam by less than this passes no place that a model could tell apart."""


@dataclass(frozen=True)
class Step:
    """The branch from node a to node b, over which lam does not turn.

    `end` is the bifurcation at b, if there is one.
    """

    a: Node
    b: Node
    end: SpecialPoint | None
    findings: Future[Findings]

    @property
    def key(self) -> str:
        return digest(self.a.key, self.a.role, self.b.key, self.b.role)


@dataclass
class TracedBranch:
    """A branch as it is traced from its seed: one way, then in `halves[1]` the other way.

    Attributes:
        limits: how far it is followed, in lam; `wanted` is the part of that to be sampled.
        jumps: points of other branches on which its steps landed.
        spot_check: whether the wide search found nothing to add to the near one.
        confirmed: the wide search has been asked to make its findings again.
        descends: it was started at the high end, though the study means the low one.
    """

    name: str
    seed: Node
    limits: Span
    wanted: Span
    halves: tuple[Feed[Step], Feed[Step]]
    spot_check: Future[bool] | None = None
    confirmed: bool = False
    descends: bool = False
    jumps: list[Node] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    done: Future[None] = field(default_factory=Future)

    @property
    def steps(self) -> list[Step]:
        return [*self.halves[0].items, *self.halves[1].items]

    @property
    def probes(self) -> list[Probe]:
        """From one end to the other, once all findings are there."""
        ahead, behind = (
            [probe for step in half.items for probe in step.findings.value.probes]
            for half in self.halves
        )
        return [*behind[::-1], *ahead]

    @property
    def near_misses(self) -> list[Node]:
        """The regular nodes beside each place where a real rate nears zero and turns back."""
        probes = list({probe.node.name: probe for probe in self.probes}.values())
        nodes = [probes[i].node for i in beside_near_misses([probe.rates for probe in probes])]
        return [node for node in nodes if not node.singular]

    @property
    def reaches_low_end(self) -> bool:
        return bool(self.steps) and self.steps[-1].b.lam == self.limits[0]

    def holds(self, node: Node) -> bool:
        return any(lies_between(node, step.a, step.b) for step in self.steps)


class Listener:
    """Is told of each step while J is factorized at its ends, so that samples can share that."""

    def foresee(self, branch: TracedBranch, anchor: Node, ahead: Forecast) -> None:
        """Of a step from this anchor that is yet to be confirmed."""

    def stream(self, branch: TracedBranch, step: Step) -> None:
        """Of a new step."""

    def pause(self, branch: TracedBranch, anchor: Node | None) -> None:
        """That the branch goes no further this way. The anchor is its last regular node."""


@dataclass
class Tracer:
    """Submits the tasks of continuation to a plan.

    Attributes:
        prefix: starts the key of each result.
    """

    plan: Plan
    context: SolverContext
    settings: Branches
    stability: Stability
    prefix: str
    listener: Listener

    def __post_init__(self) -> None:
        self.domain = self.context.system.domain
        self.wide = self.stability.search == "wide"
        self.tasks: dict[str, Future[Any]] = {}
        self._wide_seeds: set[str] = set()

    def key(self, *parts: object) -> str:
        return f"{self.prefix}-{digest(*parts)}"

    def submit(
        self, stage: str, task: Callable[..., R], key: str, *args: object, follows: str = ""
    ) -> Future[R]:
        """Has task(context, *args) done once, however often it is asked for.

        The task's return annotation says as what its record is read back. If its arguments hold
        orbits, so does its context.
        """
        if key not in self.tasks:
            kind, context = get_type_hints(task)["return"], replace(self.context, key=key)

            def work() -> list[R]:
                own = context.of(finest([_node_of(argument) for argument in args]))
                return [replace(own.storing(task(own, *args)), key=key)]

            self.tasks[key] = self.plan.submit(kind, [key], context.metered(work), stage, follows)
        return self.tasks[key]

    def where(self, node: Node) -> str:
        pairs = zip(self.domain.parameters, [node.lam, *node.fixed], strict=True)
        return self.domain.describe(parameter.from_scaled(value) for parameter, value in pairs)

    def special_point(self, node: Node) -> SpecialPoint:
        """The one to which a singular node belongs."""
        special = self.plan.known.read(Found, node.key).special
        assert special is not None
        return special

    def follow(
        self, name: str, seed: Node, wanted: Span, known: list[TracedBranch] | None = None
    ) -> TracedBranch:
        """Start to trace. The branch ends where it joins itself or one of the finished `known`."""
        limits = min(wanted[0], seed.lam), max(wanted[1], seed.lam)
        branch = TracedBranch(name, seed, limits, wanted, (Feed(self.plan), Feed(self.plan)))
        if not (seed.singular or seed.fixed) and seed.lam in limits:
            # A spot check will want the wide search there, which then serves as the near one too.
            self._wide_seeds.add(seed.key)
        branch.done = self.plan.spawn(self._trace(branch, list(known or [])))
        return branch

    def spectrum(self, node: Node, *, wide: bool) -> Future[Spectrum]:
        wide |= node.role == "node" and node.key in self._wide_seeds
        if node.role == "fork":
            node = self.special_point(node).node
        key = self.key("spectrum", node.key, node.role, wide)
        arguments = node, self.stability.eigenvalues, wide, self.settings.discover
        # The wide search ends on other factorizations, so any group may do it meanwhile.
        follows = "" if wide and not self.context.system.solver.keeps_factors else node.key
        return self.submit("stability", spectra.spectrum_at, key, *arguments, follows=follows)

    async def forks(self, point: SpecialPoint) -> list[SpecialPoint]:
        """The point with each fork that it has."""
        futures = []
        for number in range(point.forks):
            arguments = self.key("fork", point.node.name, number), point.node, point.modes, number
            futures.append(self.submit("stability", spectra.multiple_fork, *arguments))
        found = [(await future).special for future in futures] or [point]
        return [special for special in found if special is not None and special.fork is not None]

    def sensitivity(self, point: SpecialPoint) -> Future[Sensitivity] | None:
        """None if there are no fixed parameters, or the point is of a kind that has no slopes."""
        if len(self.domain) == 1 or point.turning or point.kind == "multiple":
            return None
        if point.node.orbit is not None and point.kind != "fold":
            return None
        key = self.key("sensitivity", point.node.name, point.kind, f"{point.frequency or 0:.4g}")
        return self.submit("stability", sensitivity.sensitivity, key, point, follows=point.node.key)

    async def examine(self, half: Feed[Step], number: int, *, wide: bool) -> Findings:
        """The findings of this step, once the next is there to show how the rates bend."""
        step, following = half.items[number], await half.get(number + 1)
        before = half.items[number - 1].a if number else None
        after = following.b if following else None
        found = await Examination(self, step.a, step.b, wide=wide).run(before, after)
        return replace(found, points=[*found.points, step.end]) if step.end else found

    async def _trace(self, branch: TracedBranch, known: list[TracedBranch]) -> None:
        self.spectrum(branch.seed, wide=self.wide)
        closed = await self._half(branch, 0, branch.seed, known)
        self._close(branch, 0)
        if not (closed or branch.seed.singular):
            await self._half(branch, 1, branch.seed.reversed(), known)
        self._close(branch, 1)

    def _close(self, branch: TracedBranch, half: int) -> None:
        branch.halves[half].close()
        for step in branch.halves[half].items[-1:]:
            regular = [node for node in (step.b, step.a) if not node.singular]
            self.listener.pause(branch, regular[0] if regular else None)

    async def _half(
        self, branch: TracedBranch, half: int, a: Node, known: list[TracedBranch]
    ) -> bool:
        """Steps from a until the branch ends. True if it came back to its seed."""
        origin, (low, high) = [a.key, a.role, a.direction, branch.name], branch.limits
        previous, length = None, steps.FIRST_STEP
        for count in range(self.settings.max_steps):
            # No step ends right on a limit at which J is singular, as that of u^3 = lam is at 0.
            if not a.singular and abs(a.lam - (high if a.heading > 0 else low)) <= SLACK:
                return False
            key, span = self.key("step", origin, count), steps.SPAN if count else steps.FIRST_SPAN
            result = await (
                self._leave_fork(key, a, branch.limits)
                if a.singular
                else self._step(key, branch, a, length, span)
            )
            if result.jumped is not None:
                branch.jumps.append(result.jumped)
            if result.node is None:
                branch.notes.append(f"could not be followed past {self.where(a)}: {result.failure}")
                return False
            b, length, last = result.node, result.length, a
            if not low <= b.lam <= high:
                return False
            if _unbounded(branch, previous, a, b):
                branch.notes.append(f"grows without bound near {self.where(a)}")
                return False
            if result.special is not None:
                self._add(branch, half, a, result.special.node, result.special)
                if result.special.turning:
                    return False
                last = result.special.node
            if count > 2 and not branch.seed.singular and lies_between(branch.seed, last, b):
                arc = sketched_arc(last, b)
                place = arc.place(arc.reach(branch.seed.lam))
                self._add(branch, half, last, replace(branch.seed, guide=b.guide, place=place))
                return True
            if any(other.holds(b) for other in known):
                return False
            self._add(branch, half, last, b)
            previous, a = a, b
        branch.notes.append(f"was left at {self.where(a)}, after branches.max_steps steps")
        return False

    async def _step(
        self, key: str, branch: TracedBranch, a: Node, length: float, span: float
    ) -> StepResult:
        """A forecast on the factorization at a, and then its confirmation by any group."""
        arguments = self.key("forecast", key), a, length, span, branch.limits
        ahead = await self.submit("continuation", predictor.forecast, *arguments, follows=a.key)
        if ahead.node is None:
            return StepResult(failure=ahead.failure)
        self.listener.foresee(branch, a, ahead)
        return await self.submit("continuation", steps.step, key, a, ahead, branch.limits)

    async def _leave_fork(self, key: str, fork: Node, limits: Span) -> StepResult:
        start = self.special_point(fork)
        # A fork may lie on a limit, and its tangent may point out of the range at first.
        limits = min(limits[0], fork.lam - 1e-3), max(limits[1], fork.lam + 1e-3)
        arguments = fork, None if start.turning else start.node, _first_length(start), limits
        return await self.submit("continuation", steps.leave_fork, key, *arguments)

    def _add(
        self,
        branch: TracedBranch,
        half: int,
        a: Node,
        b: Node,
        end: SpecialPoint | None = None,
    ) -> None:
        feed = branch.halves[half]
        step = Step(a, b, end, self.plan.spawn(self.examine(feed, len(feed.items), wide=self.wide)))
        feed.append(step)
        self.spectrum(b, wide=self.wide)
        if end is not None:
            self.sensitivity(end)
        self.listener.stream(branch, step)


def fresh_name(branches: list[TracedBranch]) -> str:
    """For a branch that the study does not describe."""
    names = {branch.name for branch in branches}
    numbers = range(len(names) + 1, 2 * len(names) + 2)
    return next(f"branch{i}" for i in numbers if f"branch{i}" not in names)


def _node_of(argument: object) -> Node | None:
    if isinstance(argument, SpecialPoint):
        return argument.node
    return argument if isinstance(argument, Node) else None


def _first_length(start: SpecialPoint) -> float:
    """From a fork, a step must not pass what the next branch point does to the new branch."""
    reach = start.gap if start.kind == "transcritical" else start.gap**0.5
    return float(0.5 * min(0.1, reach))


def _unbounded(branch: TracedBranch, previous: Node | None, a: Node, b: Node) -> bool:
    """Whether the state grows while lam comes to a halt.

    It may have grown a thousandfold. Slower growth, as of -log(lam) at 0, counts just short of a
    limit, or once lam has all but stopped.
    """
    if previous is None:
        return False
    moved, before, first = abs(b.lam - a.lam), abs(a.lam - previous.lam), branch.seed.scales
    if moved < min(before + 1e-9, 1e-5) and (b.scales > 1e3 * first)[first > 0].any():
        return True
    limit = branch.limits[b.heading > 0]
    near_limit = 0 < abs(b.lam - limit) < abs(a.lam - limit) < 1e-3
    # Orbits do grow so in a canard explosion, and lam also stops at a fold.
    stopped = b.orbit is None and moved < _HALTED and a.heading * b.heading > 0
    creeps = moved < before and (near_limit or stopped)
    return creeps and not previous.singular and bool((b.scales > 1.1 * a.scales).any())
