"""The first stage of a run: one plan that traces the branches and samples them as it goes.

If a coarse copy leads, its branches are traced first, and the plan confirms them.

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
from hpcrom.continuation.confirmation.proposals import CoarseDiagram
from hpcrom.continuation.confirmation.tracer import ConfirmingTracer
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
from hpcrom.study.schema import DEFAULT_TOLERANCE, Study
from hpcrom.workflows.coarse import Coarse, is_large
from hpcrom.workflows.context import RunContext
from hpcrom.workflows.folder import CoarseFacts, RunFolder, SampledDiagram

_MAX_REFOCUSINGS = 2
"""On a very wide range the first focus is only roughly in place, and the second mends that."""
_RELAXED = 1e-9
"""The accuracy of the snapshots of a large problem. It is a tenth of the default cut of a basis."""
_LEAST_TOLERANCE = 1e-5
"""A model with a smaller tolerance gets no relaxed snapshots, as its bases are cut far below it."""
_LEAST_TOLERANCE_OF_STORED = 1e-7
"""Those that are stored already still serve down to this."""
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


def with_needed_accuracy(context: RunContext) -> Study:
    """Return the study, with snapshots no more accurate than it needs if those are costly.

    A study's own `solver.tolerance` stands, and so does that of the snapshots in its folder, as
    long as they are accurate enough. It is not collective.
    """
    study = context.study
    is_free = "tolerance" not in study.solver.model_fields_set and study.solver.method == "newton"
    relaxed = study.changed("solver", tolerance=_RELAXED)

    def has_snapshots_of(own: Study) -> bool:
        prefix = f"{keys.SNAPSHOTS}/{keys.accuracy_prefix(own)}"
        return any(key.startswith(prefix) for key in context.known)

    if not (is_free and is_large(context.needs.size)) or has_snapshots_of(study):
        return study
    least = _LEAST_TOLERANCE_OF_STORED if has_snapshots_of(relaxed) else _LEAST_TOLERANCE
    return relaxed if (study.tolerance or DEFAULT_TOLERANCE) >= least else study


def sample_branches(
    context: RunContext, coarse: Coarse | None, stops: Sequence[float] = ()
) -> SampledDiagram:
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
    sampled = _trace_with_focus(context, coarse, stops)
    on_root(context.world, lambda: folder.write_sampled(context.study, sampled))
    return sampled


def _trace_with_focus(
    context: RunContext, coarse: Coarse | None, stops: Sequence[float]
) -> SampledDiagram:
    """Run the plan until it asks for no further focus. Collective."""
    refocusings = 0
    while True:
        proposed = None if coarse is None else _coarse_diagram(context, coarse)
        with context.stage("snapshots"):
            program = partial(
                trace_and_sample,
                context=context.solving,
                study=context.study,
                coarse=proposed,
                inherited=_inherited(context, proposed),
                may_focus=refocusings < _MAX_REFOCUSINGS,
                stops=stops,
            )
            found = context.run(program)
        if isinstance(found, SampledDiagram):
            return found if coarse is None else _with_coarse_facts(found, coarse, proposed)
        refocusings += 1
        values = context.study.domain.parameters[0].from_scaled(np.array(stops))
        _set_foci(context, {context.study.domain.names[0]: found})
        stops = context.study.domain.parameters[0].to_scaled(values).tolist()


def _coarse_diagram(context: RunContext, coarse: Coarse) -> CoarseDiagram:
    """Return the branches of the run that leads, or trace those of the copy. Collective."""
    own = coarse.context
    study = context.study
    diagram = coarse.diagram
    if diagram is None:
        own.system.domain = study.domain
        steady = study.changed("branches", orbits=False)
        prefix = f"{keys.SKELETON}/coarse-{keys.skeleton_prefix(study, coarse.name)}"

        async def program(plan: Plan) -> BifurcationDiagram:
            settings = steady.branches, steady.stability
            tracer = SteadyTracer(plan, own.solving, *settings, prefix, Listener())
            return await compute_diagram(tracer, steady.sampling)

        with context.stage("coarse_mesh"):
            diagram = own.run(program)
    return CoarseDiagram(
        coarse.name, diagram, own.study.branches, own.solving, coarse.copy.prolong, study.domain
    )


def _with_coarse_facts(
    sampled: SampledDiagram, coarse: Coarse, proposed: CoarseDiagram | None
) -> SampledDiagram:
    assert proposed is not None
    diagram = proposed.diagram
    steady = diagram.families.get(None, [])
    points = [point for point in diagram.bifurcations if point.branch in steady]
    return replace(sampled, coarse=CoarseFacts(coarse.origin, coarse.unknowns, points))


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
    coarse: CoarseDiagram | None = None,
    inherited: Sequence[Snapshot] = (),
    may_focus: bool = False,
    stops: Sequence[float] = (),
) -> SampledDiagram | Focus:
    """Trace and sample. If it `may_focus` and the branches need a focus, return that instead."""
    sampler = Sampler(plan, context, study, _sample_prefix(study, coarse), inherited)
    diagram, tracer = await _trace(plan, context, study, coarse, sampler, stops)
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


def _sample_prefix(study: Study, coarse: CoarseDiagram | None) -> str:
    return f"{keys.SNAPSHOTS}/{keys.sample_prefix(study, coarse.name if coarse else '')}"


async def _trace(
    plan: Plan,
    context: SolverContext,
    study: Study,
    coarse: CoarseDiagram | None,
    listener: Listener,
    stops: Sequence[float] = (),
) -> tuple[BifurcationDiagram, SteadyTracer]:
    """Trace all branches, and tell the listener of each step. The tracer knows the keys it used."""
    prefix = f"{keys.SKELETON}/{keys.skeleton_prefix(study, coarse.name if coarse else '')}"
    arguments = plan, context, study.branches, study.stability, prefix, listener
    tracer = ConfirmingTracer(*arguments, coarse) if coarse else SteadyTracer(*arguments)
    tracer.stops = list(stops)
    orbits = OrbitBranches(tracer) if study.branches.orbits else None
    return await compute_diagram(tracer, study.sampling, orbits), tracer


def _inherited(context: RunContext, coarse: CoarseDiagram | None) -> list[Snapshot]:
    """Return the stored snapshots of other settings, as the sampler needs them. Collective."""
    snapshots = _solved_alike(context.known, context.study, coarse)
    if not all(snapshot.sketch for snapshot in snapshots):
        snapshots = _with_sketches(context, snapshots)
    if context.study.branches.orbits and any(snapshot.orbit for snapshot in snapshots):
        snapshots = _with_present_phases(context, coarse, snapshots)
    return snapshots


def _solved_alike(known: Results, study: Study, coarse: CoarseDiagram | None) -> list[Snapshot]:
    """Return the snapshots of other settings that were solved as accurately as the study asks.

    Those of the study's greedy rounds are its own, whichever mesh has led its first stage.
    """
    alike = f"{keys.SNAPSHOTS}/{keys.accuracy_prefix(study)}"
    own = [_sample_prefix(study, coarse)]
    if any(key.startswith(f"{keys.ROUNDS}/{keys.sample_prefix(study)}") for key in known):
        own.append(_sample_prefix(study, None))
    names = sorted(key for key in known if key.startswith(alike) and not key.startswith(tuple(own)))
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


def _with_present_phases(
    context: RunContext, coarse: CoarseDiagram | None, snapshots: list[Snapshot]
) -> list[Snapshot]:
    """Assign the stored orbits to the families that this run traces. Collective.

    A family is known by the record of its phase condition, and that has another key under other
    settings. So the branches are traced first, and each orbit is tested against the conditions.
    """
    study = context.study
    tolerance = study.tolerance or ORBIT_TOLERANCE
    diagram, _ = context.run(lambda plan: _trace(plan, context.solving, study, coarse, Listener()))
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
