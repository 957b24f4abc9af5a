"""The first stage of a run: one plan that traces the branches and samples them as it goes."""

from dataclasses import dataclass, replace
from functools import partial

from hpcrom._files import digest
from hpcrom.continuation.branches import Tracer
from hpcrom.continuation.compute import compute_diagram
from hpcrom.continuation.context import SolverContext
from hpcrom.continuation.diagram import BifurcationDiagram
from hpcrom.continuation.focus import Focus, needed_focus
from hpcrom.continuation.starts.coverage import coverage_warnings
from hpcrom.formats.records import Result
from hpcrom.parallel.plan import Plan
from hpcrom.sampling.sampler import Sampler
from hpcrom.sampling.samples import Sample, without_empty
from hpcrom.sampling.snapshots import Snapshot
from hpcrom.solvers.unknowns import SKETCH_BUCKETS
from hpcrom.study.schema import Study
from hpcrom.workflows import keys
from hpcrom.workflows.context import RunContext

_MAX_SURVEYS = 2
"""On a very wide range the first places the crowd only roughly, and the second mends that."""


@dataclass(frozen=True)
class SampledDiagram:
    """`skeleton` has the keys of the results of continuation and stability."""

    diagram: BifurcationDiagram
    samples: list[Sample]
    skeleton: list[str]


@dataclass(frozen=True, kw_only=True)
class Sketches(Result):
    """New ones for the snapshots of format 1, which sketched all fields together."""

    sketches: dict[str, list[float]]


def sample_branches(context: RunContext) -> SampledDiagram:
    """Collective. Traces and samples the branches.

    If they are crowded into a small part of the range, the context's study gets a focus there, and
    they are traced again on that scale.
    """
    surveys = 0
    while True:
        program = partial(trace_and_sample, context=context.solving, study=context.study)
        found = context.run(partial(program, may_focus=surveys < _MAX_SURVEYS))
        if isinstance(found, SampledDiagram):
            return found
        surveys += 1
        context.study = _with_focus(context.study, found)
        context.system.domain = context.study.domain


def _with_focus(study: Study, focus: Focus) -> Study:
    settings = study.model_dump(by_alias=True, exclude_unset=True)
    settings["parameters"][study.domain.names[0]]["focus"] = focus
    return Study.model_validate(settings)


async def trace_and_sample(
    plan: Plan, context: SolverContext, study: Study, *, may_focus: bool = False
) -> SampledDiagram | Focus:
    """If it `may_focus` and the branches need that, it gives the focus in place of samples."""
    inherited = await _inherited(plan, context, study)
    earlier = tuple(f"{keys.SNAPSHOTS}/{keys.sample_prefix(study, version)}" for version in (1, 2))
    stepped = {snapshot.key for snapshot in inherited if snapshot.key.startswith(earlier)}
    prefix = f"{keys.SNAPSHOTS}/{keys.sample_prefix(study)}"
    sampler = Sampler(plan, context, study, prefix, inherited, stepped)
    prefix = f"{keys.SKELETON}/{keys.skeleton_prefix(study)}"
    tracer = Tracer(plan, context, study.branches, study.stability, prefix, sampler)
    diagram = await compute_diagram(tracer, study.sampling)
    if may_focus and (focus := needed_focus(diagram, study.domain.parameters[0])):
        return focus
    diagram, samples = without_empty(diagram, await sampler.finish(diagram), study.domain)
    notes = diagram.notes + coverage_warnings(study.domain, diagram, orbits=study.branches.orbits)
    return SampledDiagram(replace(diagram, notes=notes), samples, sorted(tracer.tasks))


async def _inherited(plan: Plan, context: SolverContext, study: Study) -> list[Snapshot]:
    """The stored snapshots that another range, sampling or format left."""
    alike, own = (
        f"{keys.SNAPSHOTS}/{f(study)}" for f in (keys.accuracy_prefix, keys.sample_prefix)
    )
    names = sorted(key for key in plan.known if key.startswith(alike) and not key.startswith(own))
    found = [plan.known.read(Snapshot, key) for key in names]
    found = [snapshot for snapshot in found if snapshot.failure is None]
    old = [snapshot.key for snapshot in found if len(snapshot.sketch) == SKETCH_BUCKETS]
    if not old:
        return found
    key = f"{keys.SKELETON}/sketches-{digest('by field', old)}"

    def work() -> list[Sketches]:
        sketch = context.system.unknowns.sketch
        return [Sketches(key=key, sketches={k: sketch(context.load(k, "state")[0]) for k in old})]

    new = (await plan.submit(Sketches, [key], work, "continuation")).sketches
    return [replace(snapshot, sketch=new.get(snapshot.key, snapshot.sketch)) for snapshot in found]
