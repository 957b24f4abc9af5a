"""Holds a model file against full-order solves, which start from the skeleton, not from it."""

from dataclasses import replace

import numpy as np

from hpcrom._files import digest
from hpcrom._json import from_json
from hpcrom.continuation.context import SolverContext
from hpcrom.continuation.diagram import BifurcationDiagram
from hpcrom.continuation.nodes import SPARE_HARMONICS
from hpcrom.fom.model import FullModel
from hpcrom.parallel.plan import Plan
from hpcrom.reduction.instants import instants_of
from hpcrom.rom import fourier
from hpcrom.rom.answers import Solution, reduced_state
from hpcrom.rom.data import FieldFloor
from hpcrom.rom.model import Model
from hpcrom.sampling.snapshots import Snapshot, submit_snapshots
from hpcrom.sampling.targets import Target
from hpcrom.study.designs import design
from hpcrom.study.domain import Array, Mask
from hpcrom.study.schema import Solver, Study
from hpcrom.workflows.context import RunContext
from hpcrom.workflows.keys import CHECKS, skeleton_prefix
from hpcrom.workflows.model_file import reduced_on
from hpcrom.workflows.summary import Check

_RESERVE = 256
"""Further places, for a branch that has holes or is narrow in parts."""
Query = tuple[str, list[float]]
"""A branch and a point."""


def reference_solver(study: Study) -> Solver:
    """Newton's method to its default tolerance at least, however the snapshots were found."""
    return Solver(tolerance=min(study.solver.tolerance, Solver().tolerance))


def planned_queries(study: Study, model: Model, *, spread: bool = True) -> list[Query]:
    """The study's own points on each branch that holds them and, if `spread`, a few on each."""
    domain, count, queries = study.domain, study.validation.count if spread else 0, []
    # An irrational offset keeps them off every grid of samples.
    places: Array = ((np.arange(count) + 2**-0.5 - 0.25) / max(count, 1))[:, None]
    if len(domain) > 1 and count:
        places = design("latin-hypercube", count, len(domain), study.sampling.seed + 1)
    places = np.vstack([places, design("sobol", _RESERVE, len(domain), study.sampling.seed + 1)])
    given = np.array(study.validation.points).reshape(-1, len(domain))
    for name, region in ((branch.name, branch.region) for branch in model.data.branches):
        spread_out = region.unchart(places[:, 0], places[:, 1:])
        spread_out = domain.from_scaled(spread_out[region.contains(spread_out)][:count])
        points = np.vstack([given[region.contains(domain.to_scaled(given))], spread_out])
        queries += [(name, point) for point in points.tolist()]
    return queries


def target_of(study: Study, diagram: BifurcationDiagram, query: Query) -> Target:
    branch, scaled = query[0], study.domain.to_scaled(np.array(query[1]))
    phase, place = diagram.branches[branch][0].phase, [f"{x:.9f}" for x in scaled]
    key = f"{CHECKS}/{skeleton_prefix(study)}-{digest(branch, place, *filter(None, [phase]))}"
    return replace(Target.on(diagram, key, branch, scaled), spare=SPARE_HARMONICS)


def stored_references(
    context: RunContext, diagram: BifurcationDiagram, queries: list[Query]
) -> list[Snapshot]:
    """Collective. The full-order solves for these queries, which the run folder keeps."""
    targets = [target_of(context.study, diagram, query) for query in queries]

    async def program(plan: Plan) -> None:
        unique = list({target.key: target for target in targets}.values())
        solver = reference_solver(context.study)
        submit_snapshots(plan, context.solving, unique, solver, "validation")

    context.run(program)
    return [context.known.read(Snapshot, target.key) for target in targets]


def check_model(context: RunContext, diagram: BifurcationDiagram, model: Model) -> list[Check]:
    """Collective. At the study's validation points."""
    queries = planned_queries(context.study, model)

    def work(pair: tuple[Query, Snapshot]) -> Check:
        (branch, _), full = pair
        if full.failure is None:
            full = replace(full, state=context.solving.of(full.orbit).load(full.key, "state")[0])
        solution = model.solve(model.data.domain.named(full.point), branch)
        return measure_error(context.solving, model, solution, full)

    pairs = zip(queries, stored_references(context, diagram, queries), strict=True)
    return context.groups.share(list(pairs), work)


def measure_error(
    context: SolverContext, model: Model, solution: Solution, full: Snapshot
) -> Check:
    """Collective on the group. |u_reduced - u| / |u| in L2, for the dynamic fields and for each.

    For an orbit the norms are root mean squares over the period.
    """
    check, state = from_json(Check, solution.to_dict() | {"full_failure": full.failure}), full.state
    if state is None:
        return check
    context, mu = context.of(full.orbit), np.array([*check.parameters.values()])
    fom, period = instants_of(context.system).model, full.orbit.period if full.orbit else None
    check = replace(check, full_outputs=context.system.outputs(state, mu), full_period=period)
    if not fom.comm.bcast(solution.converged):
        return check
    cluster, theta, x = fom.comm.bcast(
        None if fom.comm.rank else (solution.cluster, *reduced_state(solution)[1:])
    )
    length, floors = float(np.linalg.norm(x[1:])), model.data.floors_of(cluster)
    cycle, fields = model.data.clusters[cluster].cycle, model.queries.fields
    harmonics = 0 if cycle is None else cycle.harmonics
    rows = [reduced_on(fom.space, fields, cluster, theta, x, j) for j in range(2 * harmonics + 1)]
    exact = state[None] if cycle is None else context.periodic.coefficients_of(state)
    harmonics = max(harmonics, len(exact) // 2)
    difference = fourier.resized(np.array(rows), harmonics) - fourier.resized(exact, harmonics)

    def error(mask: Mask, floor: FieldFloor) -> float:
        size = max(mean_norm(fom, exact, mask, mu), floor.least, floor.share * length)
        return mean_norm(fom, difference, mask, mu) / size

    plain, space = FieldFloor(floors.norm, 0.0), fom.space
    by_field = {
        name: error(space.mask(name), floors.fields.get(name, plain)) for name in space.fields
    }
    return replace(check, error=error(space.primal, plain), field_errors=by_field)


def mean_norm(fom: FullModel, coefficients: Array, mask: Mask, mu: Array) -> float:
    """Collective. The root mean square L2 norm of an orbit or, for one row, of a steady state."""
    norms = np.array([fom.l2_norm(row, mask, mu) for row in coefficients])
    return float(np.sqrt(fourier.shares(len(norms) // 2) @ norms**2))
