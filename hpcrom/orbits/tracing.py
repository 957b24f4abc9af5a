"""Follows the orbits that are born at the Hopf points of each slice.

This is a plan: every rank runs it alike, it decides from stored results, and it solves nothing.
"""

from collections import Counter, defaultdict
from dataclasses import replace
from itertools import count

import numpy as np

from hpcrom._files import digest
from hpcrom.continuation.branches import Step, TracedBranch
from hpcrom.continuation.compute import OrbitTracing
from hpcrom.continuation.nodes import Node, Span
from hpcrom.continuation.results import (
    BifurcationType,
    SpecialPoint,
    Spectrum,
    StepResult,
)
from hpcrom.continuation.segments import Floquet, Segment, cut, distinct_points, same_hopf_point
from hpcrom.continuation.stability.rates import Rates, Root
from hpcrom.continuation.tracer import Tracer
from hpcrom.orbits.floquet import floquet_at
from hpcrom.orbits.hopf import start_orbits
from hpcrom.orbits.orbit_steps import orbit_step
from hpcrom.orbits.periodic import orbit_systems
from hpcrom.parallel.plan import Feed, Future
from hpcrom.study.domain import Array

_HALTED = 1e-2
"""A branch ends once dlam / dlog(period) has fallen to this, some 1e-3 of the range from its limit.
Much nearer to that, the error of the harmonics would pass for folds, and lam would no longer tell
the orbits apart."""
_SLOWED = 1.5
"""A period counts as unbounded only after it has grown by this factor."""
_LEVELLING = 0.7
"""And the fall of dlam / dlog(period) must have slowed down by this factor from step to step."""
_TREND_NODES = 4
"""It takes so many nodes to see that."""
_TIE_DIGITS = 5
"""Hopf points are ordered by their lam to so many decimals, so that round-off breaks no tie."""
_MOST_GROWING = 2
"""A crossing is located if no more multipliers than these grow on one side of it. That is a pair,
so such orbits are at most one bifurcation away from stable ones."""
_UNBOUNDED = "its period grows without bound, as towards a homoclinic orbit"

_Start = tuple[SpecialPoint, Node]
"""A Hopf point of a steady branch, and the first node of its orbits."""


class OrbitTracer(Tracer):
    """A parabola predicts each step, and the Floquet exponents give the stability.

    Its keys also name the settings of orbits, so a change to those keeps the steady branches.
    """

    def __init__(self, steady: Tracer) -> None:
        systems = orbit_systems(steady.context)
        prefix = f"{steady.prefix}-{digest(systems.tolerance, systems.max_harmonics)[:6]}"
        super().__init__(
            steady.plan, steady.context, steady.settings, steady.stability, prefix, steady.listener
        )
        self.tasks = steady.tasks

    def spectrum(self, node: Node, *, wide: bool) -> Future[Spectrum]:
        """The Floquet exponents, for which there is only one kind of search."""
        node = self.critical_node(node)
        return self.submit("stability", floquet_at, self.key("floquet", node.key, node.role), node)

    def makes_singular(self, root: Root) -> bool:
        """The equations of harmonic balance have no determinant."""
        return False

    def locates_crossings(self, a: Rates, b: Rates) -> bool:
        """Far from stability there are many, and none changes an answer or starts a branch."""
        return min(a.growing, b.growing) <= _MOST_GROWING

    def classify(self, root: Root, a: Node, b: Node) -> tuple[BifurcationType, float, float]:
        """The exponent of a negative multiplier has a negative imaginary part, and a pair's not."""
        assert a.orbit is not None and b.orbit is not None
        frequencies = 1 / a.orbit.period, 1 / b.orbit.period
        if root.first.imag > 0:
            return "torus", *frequencies
        if root.first.imag < 0:
            return "period-doubling", *frequencies
        return "branch-point", *frequencies

    def critical_mode_grows(self, critical: Rates, beside: Rates) -> bool | None:
        """The sign of an orbit knows nothing of its branch points, so the mode itself decides."""
        return critical.grows_at(beside)

    async def _step(
        self, key: str, branch: TracedBranch, start: Node, length: float, max_lam_change: float
    ) -> StepResult:
        """It fails at once if the period seems to grow without bound."""
        # The samples so far share no factorization with this step, so they need not wait for it.
        self.listener.pause(branch, None)
        nodes = [branch.seed, *(step.b for step in branch.steps)]
        lams = np.array([node.lam for node in nodes])
        periods = np.array([node.orbit.period for node in nodes if node.orbit])
        pace = _pace(lams, periods)
        unbounded = f"{_UNBOUNDED}; it has reached {periods[-1]:.6g}"
        if periods[-1] > self.options.max_period_ratio * periods.min() or pace < _HALTED:
            return StepResult(failure=unbounded)
        arguments = start, branch.steps[-1].a, length, branch.limits
        result = await self.submit("continuation", orbit_step, key, *arguments)
        if result.node is None and pace < np.inf:
            return StepResult(failure=f"{unbounded}, and {result.failure}")
        return result

    async def _leave_fork(self, key: str, fork: Node, limits: Span) -> StepResult:
        """A Hopf point on a limit lies outside the range, and its orbits may lead further out."""
        low, high = limits
        if fork.lam == low:
            low = -np.inf
        elif fork.lam == high:
            high = np.inf
        length = min(self.options.orbit_initial_step, self.options.max_step)
        return await self.submit("continuation", orbit_step, key, fork, None, length, (low, high))

    def _has_halted(self, a: Node, b: Node) -> bool:
        """In a canard explosion orbits grow while lam stands still, and yet stay bounded."""
        return False

    def _close(self, branch: TracedBranch, half: Feed[Step]) -> None:
        """No orbit leaves a factorization that samples could use."""
        half.close()
        self.listener.pause(branch, None)


class OrbitBranches(OrbitTracing):
    """The branches of orbits on all slices.

    Hopf points with like modes share a phase condition, so that their orbits form one family and
    can be interpolated across slices. The first such point defines the condition. So that it is
    always the same one, the slices take turns at starting their orbits.
    """

    def __init__(self, steady: Tracer) -> None:
        self._tracer = OrbitTracer(steady)
        # The first node of each family so far.
        self._references: list[Node] = []
        # For each slice, in the order of their turns: it is resolved when that turn is over.
        self._turns: dict[int, Future[None]] = {}
        self._branches: dict[int, list[TracedBranch]] = {}
        self._notes: dict[int, list[str]] = {}
        # By the phase condition, and the number of the branch among those of its family on a slice.
        self._names: dict[tuple[str | None, int], str] = {}

    def queue(self, indices: list[int]) -> None:
        for index in indices:
            self._turns[index] = Future()

    async def trace(self, index: int, steady: list[Segment]) -> None:
        """It starts from each Hopf point, unless a branch of orbits has ended there."""
        plan = self._tracer.plan
        order = list(self._turns)
        if index != order[0]:
            await self._turns[order[order.index(index) - 1]]
        points = [point for _, point in distinct_points(steady) if point.kind == "hopf"]
        families, self._notes[index] = await self._start(points)
        plan.resolve(self._turns[index], None)

        futures = [plan.spawn(self._follow(family)) for family in families]
        branches: list[TracedBranch] = []
        for future in futures:
            for point, branch in await future:
                if not _ends_at(branches, point):
                    branches.append(branch)
        self._branches[index] = branches

    async def _start(self, points: list[SpecialPoint]) -> tuple[list[list[_Start]], list[str]]:
        """The starts of orbits at these Hopf points, by family; and warnings of those that fail."""
        tracer = self._tracer
        families = defaultdict[str | None, list[_Start]](list)
        notes = []
        for point in sorted(points, key=lambda point: round(point.node.lam, _TIE_DIGITS)):
            references = list(self._references)
            known = [fork.key for fork in references]
            key = tracer.key("hopf", point.node.name, f"{point.frequency:.4g}", known)
            start = await tracer.submit("continuation", start_orbits, key, point, references)
            if start.special is None or start.special.fork is None:
                where = tracer.where(point.node)
                notes.append(f"no orbit leaves the Hopf point at {where}: {start.failure}")
                continue
            fork = start.special.fork
            families[fork.phase].append((point, fork))
            if fork.phase == key:
                self._references.append(fork)
        return list(families.values()), notes

    async def _follow(self, family: list[_Start]) -> list[tuple[SpecialPoint, TracedBranch]]:
        """Traces those of one family in turn, since a branch often ends at the next Hopf point."""
        followed: list[tuple[SpecialPoint, TracedBranch]] = []
        for point, fork in family:
            if not _ends_at([branch for _, branch in followed], point):
                branch = self._tracer.follow("", fork, (0.0, 1.0))
                followed.append((point, branch))
                await branch.done
        for _, branch in followed:
            for step in branch.steps:
                await step.stability
        return followed

    def segments(self, taken: set[str]) -> tuple[list[Segment], list[str]]:
        """The n-th branch of one family has the same name on each slice."""
        segments = []
        notes = []
        for index in self._turns:
            notes += self._notes[index]
            seen = Counter[str | None]()
            for branch in self._branches[index]:
                seen[branch.seed.phase] += 1
                branch.name = self._name((branch.seed.phase, seen[branch.seed.phase]), taken)
                notes += [f"branch {branch.name} {note}" for note in branch.notes]
            for segment in cut(self._branches[index], index, taken):
                segments.append(replace(segment, floquet=self._floquet(segment)))
        return sorted(segments, key=lambda segment: segment.slice_index), notes

    def _name(self, identity: tuple[str | None, int], taken: set[str]) -> str:
        """The name of a branch: the first of orbit, orbit2, ... that was free when it was met."""
        if identity not in self._names:
            used = {name.split("-")[0] for name in taken} | set(self._names.values())
            names = (f"orbit{number}" if number > 1 else "orbit" for number in count(1))
            self._names[identity] = next(name for name in names if name not in used)
        return self._names[identity]

    def _floquet(self, segment: Segment) -> list[Floquet]:
        """For each node of a segment, those of its exponents that have the full accuracy."""
        found = []
        for node in segment.nodes:
            spectrum = self._tracer.spectrum(node, wide=True).value
            if node.orbit is not None and spectrum.exact is not None:
                pairs = zip(spectrum.rates, spectrum.exact, strict=True)
                rates = [[real, abs(imaginary)] for (real, imaginary), exact in pairs if exact]
                ranked = [[x.real, x.imag] for x in Rates.of(spectrum).ranked.tolist()]
                found.append(Floquet(node.lam, node.orbit, rates, ranked))
        return found


def _pace(lams: Array, periods: Array) -> float:
    """dlam / dlog(period) on the last step, if that tends to zero from above; or else infinity.

    Towards a homoclinic orbit the pace decays, so its fall slows down. Towards a fold it falls too,
    but along a straight line.
    """
    logs = np.log(periods[-_TREND_NODES:])
    if len(logs) < _TREND_NODES or periods[-1] < _SLOWED * periods.min():
        return np.inf
    if (np.diff(logs) <= 0).any():
        return np.inf
    paces = np.diff(lams[-_TREND_NODES:]) / np.diff(logs) * np.sign(lams[-1] - lams[-2])
    earlier_fall, later_fall = -np.diff(paces) / (logs[2:] - logs[:-2])
    return float(paces[-1]) if 0 < later_fall < _LEVELLING * earlier_fall else np.inf


def _ends_at(branches: list[TracedBranch], point: SpecialPoint) -> bool:
    """Whether one of these branches of orbits ends at this Hopf point."""
    ends = [step.end for branch in branches for step in branch.steps if step.end]
    return any(same_hopf_point(point, end) for end in ends)
