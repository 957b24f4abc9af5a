"""Has the samples of each branch solved, as soon as continuation has passed them.

The `Sampler` is part of a plan. Every rank runs it alike, and it only submits tasks.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from hpcrom._files import digest
from hpcrom.continuation.branches import Listener, Step, TracedBranch
from hpcrom.continuation.context import SolverContext
from hpcrom.continuation.diagram import BifurcationDiagram
from hpcrom.continuation.nodes import Node, sketched_arc
from hpcrom.continuation.results import PredictedStep
from hpcrom.continuation.segments import Segment
from hpcrom.parallel.plan import Future, Plan
from hpcrom.sampling import placement
from hpcrom.sampling.greedy import Round
from hpcrom.sampling.kinds import sampling_kind
from hpcrom.sampling.samples import Sample
from hpcrom.sampling.snapshots import Snapshot, submit_snapshots
from hpcrom.sampling.spectra import Examination
from hpcrom.sampling.targets import Source, Target
from hpcrom.study.domain import Array
from hpcrom.study.schema import Study

_NEAR_PART = 0.6
"""This share of a step is served by the factorization at its start, from the predicted states."""
_ON_BRANCH = 1e-2
"""A stored snapshot this near to a first guess lies on its branch: twice what a cubic may miss."""
_ROUGHLY_ON_BRANCH = 1.0
"""Between slices it may be as far from the guess as the states of the branch vary."""
_CLEARLY_NEARER = 3
"""It is adopted only if the guess on every other branch is so many times as far from it."""
_STANDS_IN = 0.45
"""It stands in for a point of the grid within this share of the grid's spacing."""
_SAME_PLACE = 1e-12
"""Scaled coordinates that differ by less are equal but for round-off."""


class _Inherited(NamedTuple):
    """A stored snapshot within the present ranges. `phase` is that of its `Orbit`, if any."""

    key: str
    scaled: Array
    sketch: Array
    phase: str | None


@dataclass
class Sampler(Listener):
    """Submits snapshots to a plan, while it listens to continuation and afterwards.

    Attributes:
        prefix: it starts the key of each snapshot.
        inherited: the snapshots of other ranges or samplings. They stand in for new ones.
    """

    plan: Plan
    context: SolverContext
    study: Study
    prefix: str
    inherited: Sequence[Snapshot] = ()

    def __post_init__(self) -> None:
        # The targets on each step, by its key.
        self._on_step: defaultdict[str, list[Target]] = defaultdict(list)
        # By the id of a branch: those submitted on its predicted step, and those not yet submitted.
        self._foreseen: dict[int, list[Target]] = {}
        self._waiting: defaultdict[int, list[Target]] = defaultdict(list)
        self._futures: list[Future[Snapshot]] = []
        self._old: list[_Inherited] = []
        for old in self.inherited:
            if self.study.domain.contains(np.array(old.point)):
                scaled = self.study.domain.to_scaled(np.array(old.point))
                phase = old.orbit.phase if old.orbit else None
                self._old.append(_Inherited(old.key, scaled, np.array(old.sketch), phase))

    def foresee(
        self, branch: TracedBranch, anchor: Node, ahead: PredictedStep, follows: str
    ) -> None:
        """Submits the samples in the near part of a predicted step, with those that were waiting.

        All of them share the factorization at the anchor. If the prediction holds, `stream` counts
        them towards the step that it leads to.
        """
        foreseen: list[Target] = []
        if ahead.regular and ahead.node is not None:
            reach = abs(sketched_arc(anchor, ahead.node).at(_NEAR_PART)[-1] - anchor.lam)
            targets = self._targets(branch, ahead.key, (anchor, ahead.node), taken=[])
            near = [target for target in targets if abs(target.scaled[0] - anchor.lam) < reach]
            foreseen = self._unless_inherited(near)
        self._foreseen[id(branch)] = foreseen
        self._submit(self._waiting.pop(id(branch), []) + foreseen, anchor, follows)

    def pause(self, branch: TracedBranch, anchor: Node | None, follows: str = "") -> None:
        """Submits the samples that were waiting, since no prediction follows for now."""
        self._submit(self._waiting.pop(id(branch), []), anchor, follows)

    def stream(self, branch: TracedBranch, step: Step) -> None:
        """Notes the samples on a new step. They wait for the next ones on the same anchor."""
        low, high = sorted((step.a.lam, step.b.lam))
        margin = placement.closest(self._study(step.a), branch.wanted)
        bifurcations = [node.lam for node in (step.a, step.b) if node.singular]
        foreseen = [
            target
            for target in self._foreseen.get(id(branch), [])
            if low <= target.scaled[0] <= high
            and placement.keeps_away(target.scaled[0], bifurcations, margin)
        ]
        if step.end is None or step.end.kind == "fold":
            self._foreseen.pop(id(branch), None)
        taken = [target.scaled[0] for target in foreseen]
        new = self._targets(branch, step.key, (step.a, step.b), taken=taken)
        self._on_step[step.key] = foreseen + new
        self._waiting[id(branch)] += new

    async def finish(self, diagram: BifurcationDiagram, *, between: bool = True) -> list[Sample]:
        """Adds what could only be placed once the branches were known, and waits for all.

        With `between`, a branch is sampled between the slices, at the values of lam at which all of
        them have it. Such a sample is dropped if it fails, since the branch may have a gap there.
        The rest of the box waits for a reduced model, which can tell where the branch exists.
        """
        adopted = self._adopt(diagram)
        wanted = []
        for segment in diagram.segments:
            targets = self._complete_segment(diagram, segment, adopted)
            wanted += [(segment.name, target) for target in targets]
        for name in diagram.branches:
            if between and diagram.slices.shape[1]:
                targets = self._fill_between_slices(diagram, name, adopted)
                wanted += [(name, target) for target in targets]
        samples = await self._collect(diagram, wanted)
        return adopted + [own for own in samples if own.failure is None or own.slice_index >= 0]

    async def add(self, diagram: BifurcationDiagram, round_: Round) -> list[Sample]:
        """Submits the samples of a greedy round, and waits for them."""
        wanted = []
        pairs = zip_longest(round_.points, round_.predictions)
        for i, ((name, scaled), prediction) in enumerate(pairs):
            if name not in diagram.branches:
                continue
            key = self._key(round_.key + round_.tag, i)
            target = Target.on(diagram, key, name, np.array(scaled))
            wanted.append((name, target.with_prediction(prediction, self.plan.known)))
        for name in diagram.branches:
            own = [target for branch, target in wanted if branch == name]
            self._submit_between(own, first=name in round_.designed)
        return await self._collect(diagram, wanted)

    def _targets(
        self, branch: TracedBranch, tag: str, ends: tuple[Node, Node], *, taken: list[float]
    ) -> list[Target]:
        """Returns the targets between two nodes, but for the values of lam that are `taken`.

        They are the points of the slice's grid, and then those that the shape of the step calls
        for. `tag` is the key of the step, true or predicted, and enters their own keys.
        """
        a, b = ends
        study = self._study(a)
        low, high = sorted((a.lam, b.lam))
        apex = next((node for node in (a, b, branch.seed) if node.singular), None)
        margin = placement.closest(study, branch.wanted)

        def target(key: str, lam: float) -> Target:
            return Target(key, [lam, *a.fixed], [Source(a, b, lam, apex)])

        inherited = [
            old.scaled[0]
            for old in self._old
            if low - _SAME_PLACE <= old.scaled[0] <= high + _SAME_PLACE
            and np.abs(old.scaled[1:] - a.fixed).sum() < _SAME_PLACE
            and target("", old.scaled[0]).distance(old.sketch, old.phase) <= _ON_BRANCH
        ]
        room = _SAME_PLACE
        if not study.sampling.points:
            room += _STANDS_IN * placement.spacing(study, branch.wanted)
        is_first_step = not branch.steps or (len(branch.steps) == 1 and branch.steps[0].a is a)
        targets = []
        for i, lam in enumerate(placement.along(study, branch.wanted)):
            if not max(low, branch.wanted[0]) <= lam <= min(high, branch.wanted[1]):
                continue
            # A point at the very start of a step belongs to the step before.
            if lam in taken or (lam == a.lam and not is_first_step):
                continue
            if apex is not None and abs(lam - apex.lam) < margin:
                continue
            key = self._key(tag, i)
            if key in self.plan.known or all(abs(lam - other) > room for other in inherited):
                targets.append(target(key, lam))

        before = [own for step in branch.steps[-2:] for own in self._on_step[step.key]]
        occupied = taken + [own.scaled[0] for own in (*before, *targets)]
        extras = placement.on_step(study, branch, ends, occupied)
        more = [target(self._key(tag, name), lam) for name, lam in extras.items()]
        return targets + self._unless_inherited(more)

    def _unless_inherited(self, targets: list[Target]) -> list[Target]:
        """Returns all targets or, if inherited snapshots may stand in, only the solved ones."""
        if not self._old:
            return targets
        return [target for target in targets if target.key in self.plan.known]

    def _complete_segment(
        self, diagram: BifurcationDiagram, segment: Segment, adopted: list[Sample]
    ) -> list[Target]:
        """Submits what a traced segment still needs, and returns all its targets."""
        name = segment.name
        index = diagram.branches[name].index(segment)
        targets = [target for step in segment.steps for target in self._on_step[step.key]]
        old = [sample for sample in adopted if (sample.branch, sample.slice_index) == (name, index)]
        leading = self.study.domain.parameters[0]
        taken = {target.key: target.scaled[0] for target in targets}
        taken |= {sample.key: leading.to_scaled(sample.point[0]) for sample in old}
        places = placement.extras(
            self._study(segment.nodes[0]),
            segment,
            diagram.regions[name],
            taken=taken,
            forks={node.lam for other in diagram.segments for node in other.ends if node.singular},
        )
        extras = []
        for reason, lam in places.items():
            key = self._key(segment.steps[0].key, "extra", reason)
            extras.append(Target.on(diagram, key, name, np.array([lam, *segment.nodes[0].fixed])))
        self._submit(extras)
        return targets + extras

    def _fill_between_slices(
        self, diagram: BifurcationDiagram, name: str, adopted: list[Sample]
    ) -> list[Target]:
        """Submits and returns the targets of a branch that lie on no slice."""
        region = diagram.regions[name]
        first = diagram.branches[name][0]
        design = placement.between(self._study(first.nodes[0]), region)
        missing = region.contains(design) & diagram.on_every_slice(name, design[:, 0])
        for sample in adopted:
            if sample.branch == name:
                scaled = self.study.domain.to_scaled(np.array(sample.point))
                missing &= np.abs(design - scaled).max(axis=1) > _SAME_PLACE
        tag = first.phase or "between"  # An orbit is stored for one phase condition.
        targets = [
            Target.on(diagram, self._key(name, tag, i), name, design[i])
            for i in np.flatnonzero(missing).tolist()
        ]
        self._submit_between(targets, first=True)
        return targets

    def _submit_between(self, targets: list[Target], *, first: bool) -> None:
        """Submits the targets of one branch. Between slices, some steady ones give spectra too.

        The `first` ones are spread over the whole box, and get the study's wide search.
        """
        examination = None
        if targets and targets[0].between and targets[0].orbit is None:
            stability = self.study.stability
            examination = Examination(stability.eigenvalues, first and stability.search == "wide")
        self._submit(targets, examination=examination)

    def _study(self, node: Node) -> Study:
        """Returns the study with the sampling settings for this node's kind of state."""
        return sampling_kind(node.orbit).settings(self.study)

    def _key(self, *parts: object) -> str:
        return f"{self.prefix}-{digest(*parts)}"

    def _submit(
        self,
        targets: list[Target],
        anchor: Node | None = None,
        follows: str = "",
        *,
        examination: Examination | None = None,
    ) -> None:
        """Submits tasks for these targets, and keeps their futures for `_collect`."""
        self._futures += submit_snapshots(
            self.plan,
            self.context,
            targets,
            self.study.solver,
            stage="snapshots",
            anchor=anchor,
            follows=follows,
            examination=examination,
        )

    async def _collect(
        self, diagram: BifurcationDiagram, wanted: list[tuple[str, Target]]
    ) -> list[Sample]:
        """Waits for all tasks, and returns a sample for each target, given with its branch."""
        while self._futures:
            await self._futures.pop()
        samples = []
        for name, target in wanted:
            snapshot = self.plan.known.read(Snapshot, target.key)
            index = diagram.slice_at(name, np.array(target.scaled))
            samples.append(Sample(target.key, name, index, snapshot.point, snapshot.failure))
        return samples

    def _adopt(self, diagram: BifurcationDiagram) -> list[Sample]:
        """Returns a sample for each inherited snapshot that clearly lies on one branch.

        Between slices the guesses are rough, so any such snapshot goes to the nearest branch. The
        survey of the reduced model then finds its true one.
        """
        samples = []
        for old in self._old:
            targets = {
                name: Target.on(diagram, "", name, old.scaled)
                for name, region in diagram.regions.items()
                if region.contains(old.scaled[None])[0]
            }
            distances = sorted(
                (x.distance(old.sketch, old.phase), name) for name, x in targets.items()
            )
            if not distances:
                continue
            nearest, name = distances[0]
            second = distances[1][0] if len(distances) > 1 else np.inf
            roughly = targets[name].between is not None and nearest <= _ROUGHLY_ON_BRANCH
            if roughly or nearest <= min(_ON_BRANCH, second / _CLEARLY_NEARER):
                point = self.study.domain.from_scaled(old.scaled).tolist()
                samples.append(Sample(old.key, name, diagram.slice_at(name, old.scaled), point))
        return samples
