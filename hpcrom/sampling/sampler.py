"""Has the samples of each branch solved, as soon as continuation has passed them. A plan."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np

from hpcrom._files import digest
from hpcrom.continuation.branches import Listener, Step, TracedBranch
from hpcrom.continuation.context import SolverContext
from hpcrom.continuation.diagram import BifurcationDiagram
from hpcrom.continuation.nodes import Node, sketched_arc
from hpcrom.continuation.results import Forecast
from hpcrom.continuation.segments import Segment
from hpcrom.parallel.plan import Future, Plan
from hpcrom.sampling import placement
from hpcrom.sampling.greedy import Round
from hpcrom.sampling.samples import Sample
from hpcrom.sampling.snapshots import Snapshot, submit_snapshots
from hpcrom.sampling.targets import Source, Target
from hpcrom.study.orbits import for_orbits
from hpcrom.study.schema import Study

_NEAR_HALF = 0.6
"""Of a step, served by the factorization at its start, where the forecast is the better guess."""
_ON_BRANCH = 1e-2
"""A stored snapshot this near to a first guess lies on its branch: twice what a cubic may miss."""


@dataclass
class Sampler(Listener):
    """Submits snapshots to a plan.

    Attributes:
        prefix: starts the key of each snapshot.
        inherited: the snapshots of other ranges or samplings. They stand in for new ones.
        stepped: the keys of those that are this very sampling, on another skeleton.
    """

    plan: Plan
    context: SolverContext
    study: Study
    prefix: str
    inherited: Sequence[Snapshot] = ()
    stepped: Collection[str] = ()

    def __post_init__(self) -> None:
        self._streamed: defaultdict[str, list[Target]] = defaultdict(list)
        self._early: dict[int, list[Target]] = {}
        self._waiting: defaultdict[int, list[Target]] = defaultdict(list)
        self._futures: list[Future[Snapshot]] = []
        self._old = [
            (
                old.key,
                self.study.domain.to_scaled(np.array(old.point)),
                (np.array(old.sketch), old.orbit.phase if old.orbit else None),
            )
            for old in self.inherited
            if self.study.domain.contains(np.array(old.point))
        ]

    def foresee(self, branch: TracedBranch, anchor: Node, ahead: Forecast) -> None:
        """Submit the samples in the near half of a forecast. The step takes them, if it holds."""
        early: list[Target] = []
        if ahead.regular and ahead.node is not None:
            middle = sketched_arc(anchor, ahead.node).at(_NEAR_HALF)[-1]
            targets = self._targets(branch, ahead.key, anchor, ahead.node, [])
            early = [t for t in targets if abs(t.scaled[0] - anchor.lam) < abs(middle - anchor.lam)]
            early = self._unless_inherited(early)
        self._early[id(branch)] = early
        self._submit(self._waiting.pop(id(branch), []) + early, anchor, ahead.key)

    def pause(self, branch: TracedBranch, anchor: Node | None) -> None:
        self._submit(self._waiting.pop(id(branch), []), anchor, anchor.key if anchor else "")

    def stream(self, branch: TracedBranch, step: Step) -> None:
        """Note the samples on a new step. They wait for the next ones on the same anchor."""
        low, high = sorted((step.a.lam, step.b.lam))
        margin = placement.closest(self._study(step.a), branch.wanted)
        early = [t for t in self._early.get(id(branch), []) if low <= t.scaled[0] <= high]
        for node in (node for node in (step.a, step.b) if node.singular):
            early = [t for t in early if abs(t.scaled[0] - node.lam) >= margin]
        if step.end is None or step.end.kind == "fold":
            self._early.pop(id(branch), None)
        new = self._targets(branch, step.key, step.a, step.b, [t.scaled[0] for t in early])
        self._streamed[step.key] = early + new
        self._waiting[id(branch)] += new

    def _targets(
        self, branch: TracedBranch, tag: str, a: Node, b: Node, taken: list[float]
    ) -> list[Target]:
        """Those from a to b, but for the values of lam that are `taken`."""
        study, (low, high), targets = self._study(a), sorted((a.lam, b.lam)), []
        apex = next((node for node in (a, b, branch.seed) if node.singular), None)
        margin = placement.closest(study, branch.wanted)

        def target(key: str, lam: float) -> Target:
            return Target(key, [lam, *a.fixed], [Source(a, b, lam, apex)])

        old = [
            scaled[0]
            for _, scaled, likeness in self._old
            if low - 1e-12 <= scaled[0] <= high + 1e-12
            if np.abs(scaled[1:] - a.fixed).sum() < 1e-12
            if target("", scaled[0]).distance(*likeness) <= _ON_BRANCH
        ]
        room = 0.0 if study.sampling.points else 0.45 * placement.spacing(study, branch.wanted)
        first = not branch.steps or (len(branch.steps) == 1 and branch.steps[0].a is a)
        for i, lam in enumerate(placement.along(study, branch.wanted)):
            inside = max(low, branch.wanted[0]) <= lam <= min(high, branch.wanted[1])
            if not inside or (lam == a.lam and not first) or lam in taken:
                continue
            if apex is not None and abs(lam - apex.lam) < margin:
                continue
            key = self._key(tag, i)
            if key in self.plan.known or all(abs(lam - other) > room + 1e-12 for other in old):
                targets.append(target(key, lam))
        before = [t for step in branch.steps[-2:] for t in self._streamed[step.key]]
        lams = taken + [t.scaled[0] for t in (*before, *targets)]
        more = placement.on_step(study, branch, a, b, lams).items()
        return targets + self._unless_inherited([target(self._key(tag, n), x) for n, x in more])

    def _unless_inherited(self, targets: list[Target]) -> list[Target]:
        """Inherited snapshots may stand in for these, so then only the solved ones are kept."""
        return [target for target in targets if not self._old or target.key in self.plan.known]

    async def finish(self, diagram: BifurcationDiagram) -> list[Sample]:
        """Add what could only be placed once the branches were known, and wait for all."""
        old = self._adopt(diagram)
        wanted = [(s.name, t) for s in diagram.segments for t in self._complete(diagram, s, old)]
        for name, region in diagram.regions.items():
            first = diagram.branches[name][0]
            design = placement.between(self._study(first.nodes[0]), region)
            tag = "between" if first.phase is None else first.phase
            missing = placement.clear_of_ends(region, design)
            for sample in (sample for sample in old if sample.branch == name):
                place = self.study.domain.to_scaled(np.array(sample.point))
                missing &= np.abs(design - place).max(axis=1) > 1e-12
            targets = [
                Target.on(diagram, self._key(name, tag, i), name, design[i])
                for i in np.flatnonzero(missing).tolist()
            ]
            self._submit(targets)
            wanted += [(name, target) for target in targets]
        return old + await self._collect(diagram, wanted)

    async def add(self, diagram: BifurcationDiagram, wish: Round) -> list[Sample]:
        """The samples of a greedy round."""
        wanted = []
        for i, ((name, scaled), prediction) in enumerate(
            zip_longest(wish.points, wish.predictions)
        ):
            if name in diagram.branches:
                target = Target.on(diagram, self._key(wish.key, i), name, np.array(scaled))
                # A finished run keeps only the modes of its last model.
                usable = prediction is not None and prediction.modes in self.plan.known
                wanted.append((name, replace(target, prediction=prediction) if usable else target))
        for name in diagram.branches:
            self._submit([target for branch, target in wanted if branch == name])
        return await self._collect(diagram, wanted)

    def _complete(
        self, diagram: BifurcationDiagram, segment: Segment, old: list[Sample]
    ) -> list[Target]:
        """Submits what the segment still needs, and returns all its targets."""
        name, index = segment.name, diagram.branches[segment.name].index(segment)
        targets = [target for step in segment.steps for target in self._streamed[step.key]]
        mine = [sample for sample in old if (sample.branch, sample.slice_index) == (name, index)]
        lead = self.study.domain.parameters[0]
        taken = {target.key: target.scaled[0] for target in targets}
        taken |= {sample.key: lead.to_scaled(sample.point[0]) for sample in mine}
        forks = {node.lam for other in diagram.segments for node in other.ends if node.singular}
        stepped, extra = any(sample.key in self.stepped for sample in mine), []
        region = diagram.regions[name]
        places = placement.extras(
            self._study(segment.nodes[0]), segment, region, taken, forks, stepped
        )
        for why, lam in places.items():
            key = self._key(segment.steps[0].key, "extra", why)
            extra.append(Target.on(diagram, key, name, np.array([lam, *segment.nodes[0].fixed])))
        self._submit(extra)
        return targets + extra

    def _study(self, node: Node) -> Study:
        return self.study if node.orbit is None else for_orbits(self.study)

    def _key(self, *parts: object) -> str:
        return f"{self.prefix}-{digest(*parts)}"

    def _submit(self, targets: list[Target], anchor: Node | None = None, follows: str = "") -> None:
        arguments = targets, self.study.solver, "snapshots", anchor, follows
        self._futures += submit_snapshots(self.plan, self.context, *arguments)

    async def _collect(
        self, diagram: BifurcationDiagram, wanted: list[tuple[str, Target]]
    ) -> list[Sample]:
        while self._futures:
            await self._futures.pop()
        samples = []
        for name, target in wanted:
            snapshot = self.plan.known.read(Snapshot, target.key)
            index = diagram.slice_at(name, np.array(target.scaled))
            samples.append(Sample(target.key, name, index, snapshot.point, snapshot.failure))
        return samples

    def _adopt(self, diagram: BifurcationDiagram) -> list[Sample]:
        """The inherited snapshots that clearly lie on one branch."""
        samples = []
        for key, scaled, likeness in self._old:
            distances = sorted(
                (Target.on(diagram, "", name, scaled).distance(*likeness), name)
                for name, region in diagram.regions.items()
                if region.contains(scaled[None])[0]
            )
            (best, name), (second, _) = [*distances, (np.inf, ""), (np.inf, "")][:2]
            if best <= min(_ON_BRANCH, second / 3):
                point = self.study.domain.from_scaled(scaled).tolist()
                samples.append(Sample(key, name, diagram.slice_at(name, scaled), point))
        return samples
