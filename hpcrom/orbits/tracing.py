"""Follows the orbits that are born at the Hopf points of each slice. A plan."""

from collections import Counter, defaultdict
from dataclasses import replace
from itertools import count

import numpy as np

from hpcrom._files import digest
from hpcrom.continuation.branches import TracedBranch, Tracer
from hpcrom.continuation.nodes import Node, Span
from hpcrom.continuation.results import SpecialPoint, Spectrum, StepResult
from hpcrom.continuation.segments import Floquet, Segment, cut, distinct_points, same_hopf_point
from hpcrom.orbits import hopf, orbit_steps
from hpcrom.parallel.plan import Future
from hpcrom.study.domain import Array

_LONGEST_PERIOD = 30.0
"""A branch ends once its period is this many times the shortest on it."""
_HALTED = 1e-2
"""It also ends at this `_pace`, some 1e-3 of the range from the limit. Much nearer to that, the
error of the harmonics would pass for folds, and lam no longer tells the orbits apart."""
_SLOWING, _LEVELLING = 1.5, 0.7
"""A period counts as unbounded only after it has grown so much, and its pace levels off so fast."""
_UNBOUNDED = "its period grows without bound, as towards a homoclinic orbit"


class OrbitTracer(Tracer):
    """A `Tracer` whose nodes are orbits."""

    def spectrum(self, node: Node, *, wide: bool) -> Future[Spectrum]:
        node = self.special_point(node).node if node.role == "fork" else node
        key = self.key("floquet", node.key, node.role)
        return self.submit("stability", orbit_steps.floquet_at, key, node)

    async def _step(
        self, key: str, branch: TracedBranch, a: Node, length: float, span: float
    ) -> StepResult:
        # The samples so far share no factorization with this step, so they need not wait for it.
        self.listener.pause(branch, None)
        nodes = [branch.seed, *(step.b for step in branch.steps)]
        lams, periods = np.array([(n.lam, n.orbit.period) for n in nodes if n.orbit]).T
        unbounded, pace = f"{_UNBOUNDED}; it has reached {periods[-1]:.6g}", _pace(lams, periods)
        if periods[-1] > _LONGEST_PERIOD * periods.min() or pace < _HALTED:
            return StepResult(failure=unbounded)
        arguments = a, branch.steps[-1].a, length, branch.limits
        result = await self.submit("continuation", orbit_steps.orbit_step, key, *arguments)
        if result.node is None and pace < np.inf:
            return StepResult(failure=f"{unbounded}, and {result.failure}")
        return result

    async def _leave_fork(self, key: str, fork: Node, limits: Span) -> StepResult:
        if fork.lam in limits:  # It lies outside the range, and its orbits may lead further out.
            limits = (-np.inf, limits[1]) if fork.lam == limits[0] else (limits[0], np.inf)
        arguments = fork, None, orbit_steps.FIRST_STEP, limits
        return await self.submit("continuation", orbit_steps.orbit_step, key, *arguments)

    def _close(self, branch: TracedBranch, half: int) -> None:
        branch.halves[half].close()
        self.listener.pause(branch, None)


class Orbits:
    """The branches of orbits on all slices.

    Hopf points with like modes share a phase condition, so that their orbits can be interpolated
    across slices. For that, the slices take turns at starting theirs.
    """

    def __init__(self, steady: Tracer) -> None:
        systems = steady.context.orbits
        assert systems is not None
        prefix = f"{steady.prefix}-{digest(systems.tolerance, systems.max_harmonics)[:6]}"
        parts = steady.plan, steady.context, steady.settings, steady.stability
        self.tracer = OrbitTracer(*parts, prefix, steady.listener)
        self.tracer.tasks = steady.tasks
        self._references: list[Node] = []
        self._turns: dict[int, tuple[Future[None] | None, Future[None]]] = {}
        self._found: dict[int, tuple[list[TracedBranch], list[str]]] = {}
        self._names: dict[tuple[str, int], str] = {}

    def queue(self, indices: list[int]) -> None:
        """These slices will be traced, and take their turns in this order."""
        for index in indices:
            last = next((own for _, own in reversed(self._turns.values())), None)
            self._turns[index] = last, Future()

    async def trace(self, index: int, steady: list[Segment]) -> None:
        """From the Hopf points of this slice's segments, unless a branch has ended there."""
        tracer, (before, own), notes = self.tracer, self._turns[index], []
        families = defaultdict[str, list[tuple[SpecialPoint, Node]]](list)
        points = [point for _, point in distinct_points(steady) if point.kind == "hopf"]
        if before is not None:
            await before
        for point in sorted(points, key=lambda point: round(point.node.lam, 5)):
            known = [fork.key for fork in self._references]
            key = tracer.key("hopf", point.node.name, f"{point.frequency:.4g}", known)
            start = await tracer.submit(
                "continuation", hopf.start_orbits, key, point, [*self._references]
            )
            if start.special is None or (fork := start.special.fork) is None or fork.orbit is None:
                where = tracer.where(point.node)
                notes.append(f"no orbit leaves the Hopf point at {where}: {start.failure}")
                continue
            families[fork.orbit.phase].append((point, fork))
            self._references += [fork] * (fork.orbit.phase == key)
        tracer.plan.resolve(own, None)
        futures = [tracer.plan.spawn(self._follow(forks)) for forks in families.values()]
        branches: list[TracedBranch] = []
        for point, branch in [pair for future in futures for pair in await future]:
            if not _ends_at(branches, point):
                branches.append(branch)
        self._found[index] = branches, notes

    async def _follow(
        self, forks: list[tuple[SpecialPoint, Node]]
    ) -> list[tuple[SpecialPoint, TracedBranch]]:
        """Those of one family in turn, since a branch often ends at the next Hopf point."""
        followed: list[tuple[SpecialPoint, TracedBranch]] = []
        for point, fork in forks:
            if not _ends_at([branch for _, branch in followed], point):
                followed.append((point, self.tracer.follow("", fork, (0.0, 1.0))))
                await followed[-1][1].done
        for step in (step for _, branch in followed for step in branch.steps):
            await step.findings
        return followed

    def segments(self, taken: set[str]) -> tuple[list[Segment], list[str]]:
        """Of all slices, with the notes. Their names are orbit, orbit2, ..., unless `taken`."""
        segments, notes = [], []
        for index in self._turns:
            (branches, own), seen = self._found[index], Counter[str]()
            notes += own
            for branch in branches:
                assert branch.seed.orbit is not None
                seen[phase := branch.seed.orbit.phase] += 1
                if (phase, seen[phase]) not in self._names:
                    used = {name.split("-")[0] for name in taken} | set(self._names.values())
                    names = (f"orbit{k}" if k > 1 else "orbit" for k in count(1))
                    self._names[phase, seen[phase]] = next(n for n in names if n not in used)
                branch.name = self._names[phase, seen[phase]]
                notes += [f"branch {branch.name} {note}" for note in branch.notes]
            found = cut(branches, index, taken)
            segments += [
                replace(segment, discovered=False, floquet=self._floquet(segment))
                for segment in found
            ]
        return sorted(segments, key=lambda segment: segment.slice_index), notes

    def _floquet(self, segment: Segment) -> list[Floquet]:
        found = []
        for node in segment.nodes:
            spectrum = self.tracer.spectrum(node, wide=True).value
            if node.orbit is not None and spectrum.exact is not None:
                pairs = zip(spectrum.rates, spectrum.exact, strict=True)
                rates = [[real, abs(imaginary)] for (real, imaginary), exact in pairs if exact]
                found.append(Floquet(node.lam, node.orbit, rates))
        return found


def _pace(lams: Array, periods: Array) -> float:
    """dlam / dlog(period) on the last step, if that tends to zero from above; or else infinity.

    Towards a fold it falls too, but along a straight line.
    """
    logs = np.log(periods[-4:])
    if len(logs) < 4 or periods[-1] < _SLOWING * periods.min() or (np.diff(logs) <= 0).any():
        return np.inf
    paces = np.diff(lams[-4:]) / np.diff(logs) * np.sign(lams[-1] - lams[-2])
    earlier, later = -np.diff(paces) / (logs[2:] - logs[:-2])
    return float(paces[-1]) if 0 < later < _LEVELLING * earlier else np.inf


def _ends_at(branches: list[TracedBranch], point: SpecialPoint) -> bool:
    ends = [step.end for branch in branches for step in branch.steps if step.end]
    return any(same_hopf_point(point, end) for end in ends)
