"""The first stage of a run: one plan that traces the branches and samples them as it goes."""

from dataclasses import dataclass, replace
from functools import partial

from hpcrom._files import digest
from hpcrom.continuation.compute import compute_diagram
from hpcrom.continuation.context import SolverContext
from hpcrom.continuation.focus import Focus, needed_focus
from hpcrom.continuation.starts.coverage import coverage_warnings
from hpcrom.continuation.tracer import SteadyTracer
from hpcrom.formats import keys
from hpcrom.formats.records import Result
from hpcrom.orbits.tracing import OrbitBranches
from hpcrom.parallel.groups import on_root
from hpcrom.parallel.plan import Plan
from hpcrom.sampling.sampler import Sampler
from hpcrom.sampling.samples import without_empty
from hpcrom.sampling.snapshots import Snapshot
from hpcrom.study.schema import Study
from hpcrom.workflows.context import RunContext
from hpcrom.workflows.folder import RunFolder, SampledDiagram

_MAX_REFOCUSINGS = 2
"""On a very wide range the first focus is only roughly in place, and the second mends that."""


@dataclass(frozen=True, kw_only=True)
class Sketches(Result):
    """The sketches of stored snapshots that have none of their own, by the snapshots' keys."""

    sketches: dict[str, list[float]]


def sample_branches(context: RunContext) -> SampledDiagram:
    """Trace and sample the branches, unless the folder holds the result already. Collective.

    If the branches are crowded into a small part of the range, the context's study gets a focus
    there, and they are traced again on that scale.
    """
    folder = RunFolder(context.store.root)
    stored = on_root(context.world, lambda: folder.read_sampled(context.study, context.known))
    if stored is not None:
        return stored
    sampled = _trace_with_focus(context)
    on_root(context.world, lambda: folder.write_sampled(context.study, sampled))
    return sampled


def _trace_with_focus(context: RunContext) -> SampledDiagram:
    """Run the plan until it asks for no further focus. Collective."""
    refocusings = 0
    while True:
        program = partial(
            trace_and_sample,
            context=context.solving,
            study=context.study,
            may_focus=refocusings < _MAX_REFOCUSINGS,
        )
        found = context.run(program)
        if isinstance(found, SampledDiagram):
            return found
        refocusings += 1
        context.study = _with_focus(context.study, found)
        context.system.domain = context.study.domain


def _with_focus(study: Study, focus: Focus) -> Study:
    """Return the study with this focus on its first parameter."""
    settings = study.model_dump(by_alias=True, exclude_unset=True)
    settings["parameters"][study.domain.names[0]]["focus"] = focus
    return Study.model_validate(settings)


async def trace_and_sample(
    plan: Plan, context: SolverContext, study: Study, *, may_focus: bool = False
) -> SampledDiagram | Focus:
    """Trace and sample. If it `may_focus` and the branches need a focus, return that instead."""
    inherited = await _inherited(plan, context, study)
    sample_prefix = f"{keys.SNAPSHOTS}/{keys.sample_prefix(study)}"
    sampler = Sampler(plan, context, study, sample_prefix, inherited)
    prefix = f"{keys.SKELETON}/{keys.skeleton_prefix(study)}"
    tracer = SteadyTracer(plan, context, study.branches, study.stability, prefix, sampler)
    orbits = OrbitBranches(tracer) if study.branches.orbits else None
    diagram = await compute_diagram(tracer, study.sampling, orbits)
    if may_focus:
        focus = needed_focus(diagram, study.domain.parameters[0])
        if focus:
            return focus
    samples = await sampler.finish(diagram)
    diagram, samples = without_empty(diagram, samples, study.domain)
    notes = diagram.notes + coverage_warnings(study.domain, diagram, orbits=study.branches.orbits)
    return SampledDiagram(replace(diagram, notes=notes), samples, sorted(tracer.tasks))


async def _inherited(plan: Plan, context: SolverContext, study: Study) -> list[Snapshot]:
    """Return the stored snapshots of other settings that were solved as accurately as ours will be.

    The sampler finds the branch of each by its sketch, so any that has none gets one here.
    """
    alike = f"{keys.SNAPSHOTS}/{keys.accuracy_prefix(study)}"
    own = f"{keys.SNAPSHOTS}/{keys.sample_prefix(study)}"
    names = sorted(key for key in plan.known if key.startswith(alike) and not key.startswith(own))
    stored = [plan.known.read(Snapshot, name) for name in names]
    snapshots = [snapshot for snapshot in stored if snapshot.failure is None]
    unsketched = [snapshot.key for snapshot in snapshots if not snapshot.sketch]
    if not unsketched:
        return snapshots
    key = f"{keys.SKELETON}/sketches-{digest(unsketched)}"

    def work() -> list[Sketches]:
        sketches = {}
        for name in unsketched:
            (state,) = context.load(name, "state")
            sketches[name] = context.system.unknowns.sketch(state)
        return [Sketches(key=key, sketches=sketches)]

    made = await plan.submit(Sketches, [key], work, "continuation")
    return [
        replace(snapshot, sketch=snapshot.sketch or made.sketches[snapshot.key])
        for snapshot in snapshots
    ]
