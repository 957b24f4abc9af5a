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
from hpcrom.sampling.trials import are_snapshots, at_corner, trial_points
from hpcrom.study.designs import design
from hpcrom.study.domain import Array, Mask
from hpcrom.study.schema import Solver, Study
from hpcrom.workflows.context import RunContext
from hpcrom.workflows.model_file import reduced_on

_RESERVE = 256
"""So many further places are tried, for a branch that has holes or is narrow in parts."""
_MOST_TIMES = 3
"""The default `count` is taken once for each parameter, up to so many times."""
_NEW_SEED = 1000
"""No round has it, so the model was not tuned to these trial points."""
_ROUND_OFF = 1e-9
"""Estimates below this count as equal."""
_OFF_GRID = 2**-0.5 - 0.25
"""This irrational shift keeps evenly spaced points off every grid of samples."""
Query = tuple[str, list[float]]
"""A branch and a point."""


def reference_solver(study: Study) -> Solver:
    """Returns Newton's method, to its default tolerance at least, whatever the study uses."""
    return Solver(tolerance=min(study.solver.tolerance, Solver().tolerance))


def planned_queries(study: Study, model: Model, *, spread: bool) -> list[Query]:
    """Returns the study's points on each branch that has them and, if `spread`, a few on each."""
    count = study.validation.count if spread else 0
    return [query for b in model.data.branches for query in _planned_on(study, b, count)]


def _planned_on(study: Study, branch: Branch, count: int) -> list[Query]:
    """Returns the study's own points that lie on this branch, and `count` spread over its chart."""
    domain = study.domain
    region = branch.region
    seed = study.sampling.seed + 1
    if len(domain) == 1:
        places: Array = ((np.arange(count) + _OFF_GRID) / max(count, 1))[:, None]
    else:
        places = design("latin-hypercube", max(count, 1), len(domain), seed)
    places = np.vstack([places, design("sobol", _RESERVE, len(domain), seed)])
    spread = region.unchart(places[:, 0], places[:, 1:])
    spread = domain.from_scaled(spread[region.contains(spread)][:count])
    given = np.array(study.validation.points).reshape(-1, len(domain))
    points = np.vstack([given[region.contains(domain.to_scaled(given))], spread])
    return [(branch.name, point) for point in points.tolist()]


def validation_queries(study: Study, diagram: BifurcationDiagram, model: Model) -> list[Query]:
    """Returns where a run validates its model.

    On each branch, half of the study's `count` lie where the error estimate is worst. The others
    are spread evenly, and the study's own points are added.
    """
    data = model.data
    domain = study.domain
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
    """Returns the trial points with the largest estimates, no two in one gap between snapshots.

    Up to half of the `count` go to the worst corners of the box.
    """
    if not (count and len(trials.scaled)):
        return []
    points = model.data.domain.from_scaled(trials.scaled)
    answers = model.solve_many(points, branch)
    # Coarsely, and with round-off as a tie, so that any number of ranks makes the same choice.
    decades = np.log10(np.maximum(answers.error_estimate, _ROUND_OFF)).round(1)
    ranking = np.argsort(-decades, kind="stable")[: np.count_nonzero(answers.converged)]
    _, first_of_gap = np.unique(trials.gaps[ranking], return_index=True)
    ranking = ranking[np.sort(first_of_gap)]
    corners = ranking[at_corner(trials.places[ranking])][: count // 2]
    others = ranking[~np.isin(ranking, corners)][: count - len(corners)]
    return list(points[np.append(others, corners)].tolist())


def target_of(study: Study, diagram: BifurcationDiagram, query: Query) -> Target:
    """Returns the target of a full-order solve, with a key that names its branch and place."""
    branch, point = query
    scaled = study.domain.to_scaled(np.array(point))
    place = [f"{x:.9f}" for x in scaled]
    phase = diagram.branches[branch][0].phase  # An orbit is stored for one phase condition.
    key = f"{CHECKS}/{skeleton_prefix(study)}-{digest(branch, place, phase)}"
    return replace(Target.on(diagram, key, branch, scaled), spare=SPARE_HARMONICS)


def stored_references(
    context: RunContext, diagram: BifurcationDiagram, queries: list[Query]
) -> list[Snapshot]:
    """Collective. Solves at these queries, unless the run folder has the result already.

    The snapshots that it returns lack their states, which stay on disk.
    """
    targets = [target_of(context.study, diagram, query) for query in queries]

    async def program(plan: Plan) -> None:
        unique = list({target.key: target for target in targets}.values())
        solver = reference_solver(context.study)
        submit_snapshots(plan, context.solving, unique, solver, stage="validation")

    context.run(program)
    return [context.known.read(Snapshot, target.key) for target in targets]


def check_model(context: RunContext, diagram: BifurcationDiagram, model: Model) -> list[Check]:
    """Collective. Measures the model's error at the `validation_queries`."""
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
    """Collective on the group. Sets a reduced solution beside the full-order one.

    The errors are |u_reduced - u| / |u| in L2, for the dynamic fields together and for each field.
    For an orbit the norms are root mean squares over the period.
    """
    check = from_json(Check, solution.to_dict() | {"full_failure": full.failure})
    if full.state is None:
        return check
    context = context.of(full.orbit)
    fom = instants_of(context.system).model
    mu = np.array(list(check.parameters.values()))
    check = replace(
        check,
        full_outputs=context.system.outputs(full.state, mu),
        full_period=context.kind.extra_outputs(full.state).get("period"),
    )
    # The first rank's answer counts, since those of the others may differ by round-off.
    if not fom.comm.bcast(solution.converged):
        return check
    answer = None if fom.comm.rank else (solution.cluster, *reduced_state(solution)[1:])
    cluster, theta, x = fom.comm.bcast(answer)

    # Both states as Fourier coefficients in time, (2 K + 1, owned). A steady one has K = 0.
    exact = context.kind.coefficients(full.state)
    count = 2 * model.data.clusters[cluster].harmonics + 1
    fields = model.queries.fields
    reduced = np.array([reduced_on(fom.space, fields, cluster, theta, x, j) for j in range(count)])
    harmonics = max(len(reduced), len(exact)) // 2
    difference = fourier.resized(reduced, harmonics) - fourier.resized(exact, harmonics)
    length = float(np.linalg.norm(x[1:]))

    def error(mask: Mask, floor: FieldFloor) -> float:
        """Returns the relative error of these values. The floor keeps it finite beside u = 0."""
        size = max(mean_norm(fom, exact, mask, mu), floor.least, floor.share * length)
        return mean_norm(fom, difference, mask, mu) / size

    floors = model.data.floors_of(cluster)
    of_state = FieldFloor(floors.norm, 0.0)
    by_field = {
        name: error(fom.space.mask(name), floors.fields.get(name, of_state))
        for name in fom.space.fields
    }
    return replace(check, error=error(fom.space.primal, of_state), field_errors=by_field)


def mean_norm(fom: FullModel, coefficients: Array, mask: Mask, mu: Array) -> float:
    """Collective. Returns the root mean square over time of the L2 norm of the masked values.

    `coefficients` are those of a Fourier series, (2 K + 1, owned), or one row for a steady state.
    """
    norms = np.array([fom.l2_norm(row, mask, mu) for row in coefficients])
    return float(np.sqrt(fourier.shares(len(norms) // 2) @ norms**2))
