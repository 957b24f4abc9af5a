"""The first stage of a run: one plan that traces the branches and samples them as it goes.

The folder may hold snapshots from other settings, or from an earlier release. These are inherited:
the sampler finds the branch of each, and solves no new one beside it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hpcrom._files import digest
from hpcrom.continuation.branches import Listener
from hpcrom.continuation.compute import compute_diagram
from hpcrom.continuation.context import SolverContext
from hpcrom.continuation.diagram import BifurcationDiagram
from hpcrom.continuation.focus import Focus, coefficient_foci, needed_focus
from hpcrom.continuation.nodes import Orbit
from hpcrom.continuation.starts.coverage import coverage_warnings
from hpcrom.continuation.tracer import SteadyTracer
from hpcrom.formats import keys
from hpcrom.formats.records import Result, Results
from hpcrom.orbits.harmonic_balance import OrbitSystem
from hpcrom.orbits.tracing import OrbitBranches
from hpcrom.parallel.groups import on_root
from hpcrom.parallel.plan import Plan
from hpcrom.sampling.sampler import Sampler
from hpcrom.sampling.samples import without_empty
from hpcrom.sampling.snapshots import Snapshot
from hpcrom.sampling.targets import Target
from hpcrom.study.orbits import ORBIT_TOLERANCE
from hpcrom.study.schema import Study
from hpcrom.workflows.context import RunContext
from hpcrom.workflows.folder import RunFolder, SampledDiagram

_MAX_REFOCUSINGS = 2
"""On a very wide range the first focus is only roughly in place, and the second mends that."""
_PHASE_ERROR = 0.1
"""An inherited orbit may be shifted in time by an angle of this share of the tolerance."""


@dataclass(frozen=True, kw_only=True)
class Sketches(Result):
    """The sketches of stored snapshots that have none of their own, by the snapshots' keys."""

    sketches: dict[str, list[float]]


@dataclass(frozen=True, kw_only=True)
class AssignedPhases(Result):
    """For stored orbits, by key, the record of a present phase condition that each one meets."""

    phases: dict[str, str]


def sample_branches(context: RunContext, stops: Sequence[float] = ()) -> SampledDiagram:
    """Trace and sample the branches, unless the folder holds the result already. Collective.

    If the equations' coefficients change within a small part of a parameter's range, the context's
    study first gets a focus there. If the branches turn out to be crowded, it gets one on those,
    and they are traced again on that scale. Branches that are stored without a focus are kept.

    The stability is also examined at the `stops`, which are values of the scaled first parameter.
    """
    folder = RunFolder(context.store.root)

    def read() -> SampledDiagram | None:
        return on_root(context.world, lambda: folder.read_sampled(context.study, context.known))

    stored = read()
    if stored is None:
        coefficients = context.system.coefficients
        foci = on_root(context.world, lambda: coefficient_foci(context.study.domain, coefficients))
        if foci:
            _set_foci(context, foci)
            stored = read()
    if stored is not None and set(stops) <= set(stored.stops):
        return stored
    sampled = _trace_with_focus(context, stops)
    on_root(context.world, lambda: folder.write_sampled(context.study, sampled))
    return sampled


def _trace_with_focus(context: RunContext, stops: Sequence[float]) -> SampledDiagram:
    """Run the plan until it asks for no further focus. Collective."""
    refocusings = 0
    while True:
        inherited = _inherited(context)
        program = partial(
            trace_and_sample,
            context=context.solving,
            study=context.study,
            inherited=inherited,
            may_focus=refocusings < _MAX_REFOCUSINGS,
            stops=stops,
        )
        found = context.run(program)
        if isinstance(found, SampledDiagram):
            return found
        refocusings += 1
        values = context.study.domain.parameters[0].from_scaled(np.array(stops))
        _set_foci(context, {context.study.domain.names[0]: found})
        stops = context.study.domain.parameters[0].to_scaled(values).tolist()


def _set_foci(context: RunContext, foci: Mapping[str, Focus]) -> None:
    """Give each of these parameters its focus, in the context's study and in its equations."""
    settings = context.study.model_dump(by_alias=True, exclude_unset=True)
    for name, focus in foci.items():
        settings["parameters"][name]["focus"] = focus
    context.study = Study.model_validate(settings)
    context.system.domain = context.study.domain


async def trace_and_sample(
    plan: Plan,
    context: SolverContext,
    study: Study,
    *,
    inherited: Sequence[Snapshot] = (),
    may_focus: bool = False,
    stops: Sequence[float] = (),
) -> SampledDiagram | Focus:
    """Trace and sample. If it `may_focus` and the branches need a focus, return that instead."""
    prefix = f"{keys.SNAPSHOTS}/{keys.sample_prefix(study)}"
    sampler = Sampler(plan, context, study, prefix, inherited)
    diagram, tracer = await _trace(plan, context, study, sampler, stops)
    if may_focus:
        focus = needed_focus(diagram, study.domain.parameters[0])
        if focus:
            return focus
    samples = await sampler.finish(diagram)
    diagram, samples = without_empty(diagram, samples, study.domain)
    # With several parameters, the survey of the reduced model tells what is missing.
    if len(study.domain) == 1:
        warnings = coverage_warnings(study.domain, diagram, orbits=study.branches.orbits)
        diagram = replace(diagram, notes=diagram.notes + warnings)
    return SampledDiagram(diagram, samples, sorted(tracer.tasks), sorted(stops))


async def _trace(
    plan: Plan,
    context: SolverContext,
    study: Study,
    listener: Listener,
    stops: Sequence[float] = (),
) -> tuple[BifurcationDiagram, SteadyTracer]:
    """Trace all branches, and tell the listener of each step. The tracer knows the keys it used."""
    prefix = f"{keys.SKELETON}/{keys.skeleton_prefix(study)}"
    tracer = SteadyTracer(plan, context, study.branches, study.stability, prefix, listener)
    tracer.stops = list(stops)
    orbits = OrbitBranches(tracer) if study.branches.orbits else None
    return await compute_diagram(tracer, study.sampling, orbits), tracer


def _inherited(context: RunContext) -> list[Snapshot]:
    """Return the stored snapshots of other settings, as the sampler needs them. Collective."""
    snapshots = _solved_alike(context.known, context.study)
    if not all(snapshot.sketch for snapshot in snapshots):
        snapshots = _with_sketches(context, snapshots)
    if context.study.branches.orbits and any(snapshot.orbit for snapshot in snapshots):
        snapshots = _with_present_phases(context, snapshots)
    return snapshots


def _solved_alike(known: Results, study: Study) -> list[Snapshot]:
    """Return the snapshots of other settings that were solved as accurately as the study asks."""
    alike = f"{keys.SNAPSHOTS}/{keys.accuracy_prefix(study)}"
    own = f"{keys.SNAPSHOTS}/{keys.sample_prefix(study)}"
    names = sorted(key for key in known if key.startswith(alike) and not key.startswith(own))
    stored = [known.read(Snapshot, name) for name in names]
    return [snapshot for snapshot in stored if snapshot.failure is None]


def _with_sketches(context: RunContext, snapshots: list[Snapshot]) -> list[Snapshot]:
    """Give a sketch to each snapshot that has none, since that tells its branch. Collective."""
    unsketched = [snapshot.key for snapshot in snapshots if not snapshot.sketch]
    key = f"{keys.SKELETON}/sketches-{digest(unsketched)}"

    def work() -> list[Sketches]:
        sketches = {}
        for name in unsketched:
            (state,) = context.solving.load(name, "state")
            sketches[name] = context.system.unknowns.sketch(state)
        return [Sketches(key=key, sketches=sketches)]

    async def program(plan: Plan) -> Sketches:
        return await plan.submit(Sketches, [key], work, "continuation")

    made = context.run(program).sketches
    return [replace(found, sketch=found.sketch or made[found.key]) for found in snapshots]


def _with_present_phases(context: RunContext, snapshots: list[Snapshot]) -> list[Snapshot]:
    """Assign the stored orbits to the families that this run traces. Collective.

    A family is known by the record of its phase condition, and that has another key under other
    settings. So the branches are traced first, and each orbit is tested against the conditions.
    """
    study = context.study
    tolerance = study.tolerance or ORBIT_TOLERANCE
    diagram, _ = context.run(lambda plan: _trace(plan, context.solving, study, Listener()))
    candidates = [
        (snapshot.key, orbit)
        for snapshot in snapshots
        for orbit in _candidate_orbits(diagram, study, snapshot, tolerance)
    ]
    tested = [(name, orbit.phase) for name, orbit in candidates]
    key = f"{keys.SKELETON}/phases-{digest(tested)}"

    def work() -> list[AssignedPhases]:
        phases = {}
        for name, orbit in candidates:
            if abs(_time_shift(context.solving, name, orbit)) <= _PHASE_ERROR * tolerance:
                phases[name] = orbit.phase
        return [AssignedPhases(key=key, phases=phases)]

    async def program(plan: Plan) -> AssignedPhases:
        return await plan.submit(AssignedPhases, [key], work, "continuation")

    phases = context.run(program).phases
    assigned = []
    for snapshot in snapshots:
        if snapshot.orbit is not None and snapshot.key in phases:
            snapshot = replace(snapshot, orbit=replace(snapshot.orbit, phase=phases[snapshot.key]))
        assigned.append(snapshot)
    return assigned


def _candidate_orbits(
    diagram: BifurcationDiagram, study: Study, snapshot: Snapshot, tolerance: float
) -> list[Orbit]:
    """Return the snapshot's `Orbit` with each phase condition under which it could serve.

    These are the conditions of the branches of orbits at its point, as far as its residual and its
    number of harmonics are those that a new snapshot would need. A steady state has none.
    """
    if snapshot.orbit is None or (snapshot.residual or 0.0) > tolerance:
        return []
    scaled = study.domain.to_scaled(np.array(snapshot.point))
    candidates = []
    for name, region in diagram.regions.items():
        if region.contains(scaled[None])[0]:
            needed = Target.on(diagram, "", name, scaled).orbit
            if needed is not None and needed.harmonics <= snapshot.orbit.harmonics:
                candidates.append(replace(snapshot.orbit, phase=needed.phase))
    return candidates


def _time_shift(context: SolverContext, key: str, orbit: Orbit) -> float:
    """Return the angle by which a stored orbit is off this phase condition. Collective."""
    periodic = context.of(orbit)
    system = periodic.system
    assert isinstance(system, OrbitSystem)
    (state,) = periodic.load(key, "state")
    return float(np.arctan2(system.phase(state), system.amplitude(state)))
