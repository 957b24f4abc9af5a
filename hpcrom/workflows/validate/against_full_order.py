"""Holds a model file against full-order solves, which start from the skeleton, not from it."""

from dataclasses import replace

import numpy as np

from hpcrom._files import digest
from hpcrom._json import from_json
from hpcrom.continuation.context import SolverContext
from hpcrom.continuation.diagram import BifurcationDiagram
from hpcrom.continuation.nodes import SPARE_HARMONICS
from hpcrom.fom.model import FullModel
from hpcrom.formats.keys import CHECKS, skeleton_prefix
from hpcrom.formats.summary import Check
from hpcrom.parallel.groups import on_root
from hpcrom.parallel.plan import Plan
from hpcrom.reduction.estimates import TrialPoints
from hpcrom.reduction.instants import instants_of
from hpcrom.rom import fourier
from hpcrom.rom.answers import Solution, reduced_state
from hpcrom.rom.data import Branch, FieldFloor
from hpcrom.rom.model import Model
from hpcrom.sampling.snapshots import Snapshot, submit_snapshots
from hpcrom.sampling.targets import Target
from hpcrom.sampling.trials import are_snapshots, trial_points
from hpcrom.study.designs import design
from hpcrom.study.domain import Array, Mask
from hpcrom.study.schema import Solver, Study
from hpcrom.workflows.context import RunContext
from hpcrom.workflows.model_file import reduced_on

_RESERVE = 256
"""Further places, for a branch that has holes or is narrow in parts."""
_MOST_TIMES = 3
"""The default `count` is taken once for each parameter, up to so many times."""
_NEW_SEED = 1000
"""No round has it, so the model was not tuned to these trial points."""
_ROUND_OFF = 1e-9
Query = tuple[str, list[float]]
"""A branch and a point."""


def reference_solver(study: Study) -> Solver:
    """Newton's method to its default tolerance at least, however the snapshots were found."""
    return Solver(tolerance=min(study.solver.tolerance, Solver().tolerance))


def planned_queries(study: Study, model: Model, *, spread: bool) -> list[Query]:
    """The study's own points on each branch that holds them and, if `spread`, a few on each."""
    count = study.validation.count if spread else 0
    return [query for b in model.data.branches for query in _planned_on(study, b, count)]


def _planned_on(study: Study, branch: Branch, count: int) -> list[Query]:
    domain, region = study.domain, branch.region
    # An irrational offset keeps them off every grid of samples.
    places: Array = ((np.arange(count) + 2**-0.5 - 0.25) / max(count, 1))[:, None]
    if len(domain) > 1:
        places = design("latin-hypercube", max(count, 1), len(domain), study.sampling.seed + 1)
    places = np.vstack([places, design("sobol", _RESERVE, len(domain), study.sampling.seed + 1)])
    spread = region.unchart(places[:, 0], places[:, 1:])
    spread = domain.from_scaled(spread[region.contains(spread)][:count])
    given = np.array(study.validation.points).reshape(-1, len(domain))
    points = np.vstack([given[region.contains(domain.to_scaled(given))], spread])
    return [(branch.name, point) for point in points.tolist()]


def validation_queries(study: Study, diagram: BifurcationDiagram, model: Model) -> list[Query]:
    """On each branch, half of the `count` lie where the estimate is worst, or at such corners."""
    data, domain = model.data, study.domain
    count = study.validation.count
    if "count" not in study.validation.model_fields_set:
        count *= min(len(domain), _MOST_TIMES)
    regions = {branch.name: branch.region for branch in data.branches}
    solved = data.snapshots.branches, domain.to_scaled(data.snapshots.points)
    trials = trial_points(study, diagram, regions, snapshots=solved, seed=_NEW_SEED, faces=True)
    trials = trials.only(~are_snapshots(trials, *solved))
    queries = []
    for number, branch in enumerate(data.branches):
        own = trials.only(trials.branches == number)
        worst = _worst_points(model, branch.name, own, count // 2)
        queries += _planned_on(study, branch, count - len(worst))
        queries += [(branch.name, point) for point in worst]
    return queries


def _worst_points(model: Model, branch: str, trials: TrialPoints, count: int) -> list[list[float]]:
    """Those with the largest estimates, no two in one gap. Up to half are kept for corners."""
    if not (count and len(trials.scaled)):
        return []
    points = model.data.domain.from_scaled(trials.scaled)
    answers = model.solve_many(points, branch)
    # Coarsely, and with round-off as a tie, so that any number of ranks makes the same choice.
    decades = np.log10(np.maximum(answers.error_estimate, _ROUND_OFF)).round(1)
    ranking = np.argsort(-decades, kind="stable")[: np.count_nonzero(answers.converged)]
    ranking = ranking[np.sort(np.unique(trials.gaps[ranking], return_index=True)[1])]
    at_corner = (trials.places[ranking] % 1 == 0).all(axis=1)
    corners = ranking[at_corner][: count // 2]
    others = ranking[~np.isin(ranking, corners)][: count - len(corners)]
    return list(points[np.append(others, corners)].tolist())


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
        submit_snapshots(plan, context.solving, unique, solver, stage="validation")

    context.run(program)
    return [context.known.read(Snapshot, target.key) for target in targets]


def check_model(context: RunContext, diagram: BifurcationDiagram, model: Model) -> list[Check]:
    """Collective. At the study's validation points."""
    queries = on_root(context.world, lambda: validation_queries(context.study, diagram, model))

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
