"""Follows the leads that the reduced model has found, with the full model.

A *lead* is a place at which the model's sheets go on to states that it does not hold: beside a
fold, beside a branch point, or on solutions that belong to no sheet. The full model first solves
for the state there, which confirms it. It then seeks the states that lie close by, and traces all
of them along the first parameter. That adds a slice to the diagram, with its snapshots.

This is a plan: every rank runs it alike, and it only submits tasks.
"""

from dataclasses import dataclass
from itertools import count

import numpy as np

from hpcrom.continuation.branches import TracedBranch, fresh_name
from hpcrom.continuation.compute import branch_warnings, diagram_of, steady_segments
from hpcrom.continuation.context import SolverContext
from hpcrom.continuation.diagram import BifurcationDiagram
from hpcrom.continuation.nodes import Node
from hpcrom.continuation.results import Seed
from hpcrom.continuation.stability.wide_checks import confirm_stability
from hpcrom.continuation.starts.beside import at_snapshot, beside_seed
from hpcrom.continuation.starts.discovery import Discovery
from hpcrom.continuation.starts.named_branches import wanted_range
from hpcrom.continuation.tracer import SteadyTracer
from hpcrom.formats import keys
from hpcrom.parallel.plan import Plan
from hpcrom.rom.data import Bifurcation
from hpcrom.sampling.greedy import Lead
from hpcrom.sampling.sampler import Sampler
from hpcrom.sampling.samples import Sample, with_snapshots
from hpcrom.sampling.snapshots import submit_snapshots
from hpcrom.sampling.targets import Target
from hpcrom.study.schema import Study

_FIRST_PIECE = 20
"""Beyond the numbers that cutting a slice's branches at their folds gives to their pieces."""


@dataclass(frozen=True)
class Followed:
    """What a lead has given.

    Attributes:
        diagram: that of its one slice, if any was traced.
        bifurcation: the branch point beside it, with the kind that the full model has shown.
        keys: those of all results that it took.
    """

    diagram: BifurcationDiagram | None
    samples: list[Sample]
    bifurcation: Bifurcation | None
    keys: list[str]


def children_of(study: Study, branch: str, growing: int) -> list[str]:
    """Returns the branches that the study starts at a branch point, past so many growing modes."""
    return [
        name
        for name, section in study.branches.named.items()
        if section.parent == branch and section.bifurcation == growing + 1
    ]


async def follow_lead(
    plan: Plan, context: SolverContext, study: Study, diagram: BifurcationDiagram, lead: Lead
) -> Followed:
    """Tries the lead's points in turn, and traces the first at which it finds a new state."""
    sampler = Sampler(plan, context, study, f"{keys.SNAPSHOTS}/{keys.sample_prefix(study)}")
    prefix = f"{keys.SKELETON}/{keys.skeleton_prefix(study)}"
    tracer = SteadyTracer(plan, context, study.branches, study.stability, prefix, sampler)
    used: list[str] = []
    bifurcation = None
    for point, prediction in zip(lead.points, lead.predictions, strict=True):
        key = tracer.key("lead", lead.name, len(used))
        target = Target.on(diagram, key, lead.branch, np.array(point)).with_prediction(
            prediction, plan.known
        )
        (future,) = submit_snapshots(plan, context, [target], study.solver, stage="search")
        used.append(key)
        if (await future).failure is not None:
            continue
        arguments = key, point, target.sources[0].a
        own = await tracer.submit("search", at_snapshot, tracer.key("at", key), *arguments)
        if own.node is None:
            continue
        others: list[Seed] = []
        if lead.kind != "orphan":
            for number in (0, 1):
                name = tracer.key("beside", key, number)
                others.append(await tracer.submit("search", beside_seed, name, own.node, number))
        if lead.kind == "crossing":
            kind = "pitchfork" if others[0].symmetric else "transcritical"
            where = study.domain.named(study.domain.from_scaled(np.array(lead.place)))
            bifurcation = Bifurcation(kind, lead.branch, where)

        starts = _starts(study, lead, others)
        if starts or lead.kind == "orphan":
            one_slice = await _trace(tracer, diagram, lead, own.node, starts)
            samples = await sampler.finish(one_slice, between=False)
            one_slice, samples = with_snapshots(one_slice, samples, study.domain)
            return Followed(one_slice, samples, bifurcation, [*used, *tracer.tasks])
    return Followed(None, [], bifurcation, [*used, *tracer.tasks])


def _starts(study: Study, lead: Lead, others: list[Seed]) -> list[tuple[str, Node]]:
    """Returns the new states that the study wants followed, each with its name if it has one.

    A branch goes on through its folds. One that forks from it is followed if the study names it,
    or asks for discovery.
    """
    starts = []
    for seed in others:
        if seed.node is None:
            continue
        names = []
        if lead.kind == "crossing":
            for name in children_of(study, lead.branch, lead.growing):
                ((output, sign),) = (study.branches.named[name].sign or {}).items()
                if (seed.changes or {}).get(output, 0.0) * sign > 0:
                    names.append(name)
        if names or lead.kind == "end" or study.branches.discover:
            starts.append((names[0] if names else "", seed.node))
    return starts


async def _trace(
    tracer: SteadyTracer,
    diagram: BifurcationDiagram,
    lead: Lead,
    own: Node,
    starts: list[tuple[str, Node]],
) -> BifurcationDiagram:
    """Traces the slice of the node `own`, from that and the starts, and returns its diagram."""
    branches: list[TracedBranch] = []
    for name, node in [(lead.branch, own), *starts]:
        if any(branch.holds(node) for branch in branches):
            continue
        wanted = diagram.regions[lead.branch].limits
        if name in tracer.settings.named:
            wanted = wanted_range(tracer, tracer.settings.named[name])
        elif lead.kind == "crossing" and not name:
            wanted = 0.0, 1.0
        branch = tracer.follow(name, node, wanted, branches)
        await branch.done
        if branch.steps:
            branch.name = name or _new_name(lead, branches)
            branches.append(branch)
    if tracer.settings.discover:
        await Discovery(tracer, branches).explore()
    for branch in branches:
        await confirm_stability(tracer, branch, branches, "ends")
    segments = steady_segments(tracer, branches, 0)
    return diagram_of(tracer, np.array([own.fixed]), segments, branch_warnings(tracer, branches))


def _new_name(lead: Lead, branches: list[TracedBranch]) -> str:
    """Returns a provisional name: past a fold that of a further piece, and else a new branch's."""
    if lead.kind != "end":
        return fresh_name(branches)
    taken = {branch.name for branch in branches}
    pieces = (f"{lead.branch}-{number}" for number in count(_FIRST_PIECE))
    return next(name for name in pieces if name not in taken)
