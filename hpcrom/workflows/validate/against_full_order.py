"""Holds a model file against full-order solves, and its rates against full-order spectra.

With one parameter such a solve starts from the traced branch, and not from the model. With several
it starts from the model's answer, since the few traced slices do not tell which state is meant.
"""

import math
from collections.abc import Container, Mapping
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from hpcrom._files import digest
from hpcrom._json import from_json
from hpcrom.continuation.context import SolverContext
from hpcrom.continuation.diagram import BifurcationDiagram
from hpcrom.continuation.nodes import SPARE_HARMONICS
from hpcrom.continuation.results import Spectrum
from hpcrom.fom.model import FullModel
from hpcrom.formats.keys import CHECKS, skeleton_prefix
from hpcrom.formats.summary import Check
from hpcrom.orbits.harmonic_balance import OrbitSystem
from hpcrom.parallel.groups import Comm
from hpcrom.parallel.plan import Plan, Program
from hpcrom.parallel.sharing import share_rows
from hpcrom.reduction.estimates import TrialPoints
from hpcrom.reduction.instants import instants_of
from hpcrom.rom import fourier
from hpcrom.rom.answers import Solution, reduced_state
from hpcrom.rom.data import FieldFloor
from hpcrom.rom.model import Model
from hpcrom.sampling.snapshots import Snapshot, submit_snapshots
from hpcrom.sampling.spectra import Examination, spectrum_key
from hpcrom.sampling.targets import Prediction, Target
from hpcrom.sampling.trials import are_snapshots, at_corner, trial_points
from hpcrom.study.designs import design
from hpcrom.study.domain import Array, Indices, Mask
from hpcrom.study.schema import Solver, Study
from hpcrom.workflows.context import RunContext
from hpcrom.workflows.model_file import fourier_coefficients_on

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
_SPECTRA_PER_BRANCH = 2
_SURE = 10.0
"""A full-order rate has a sure sign if its real part is so many times its error."""
Query = tuple[str, list[float]]
"""A branch and a point."""


def reference_solver(study: Study) -> Solver:
    """Returns Newton's method, to its default tolerance at least, whatever the study uses."""
    return Solver(tolerance=min(study.solver.tolerance, Solver().tolerance))


def planned_queries(study: Study, model: Model, *, spread: bool) -> list[Query]:
    """Returns the study's points on each branch that has them and, if `spread`, a few on each."""
    count = study.validation.count if spread else 0
    return [query for name in model.branches for query in _planned_on(study, model, name, count)]


def _planned_on(study: Study, model: Model, branch: str, count: int) -> list[Query]:
    """Returns the study's own points that lie on this branch, and `count` spread over its chart."""
    domain = study.domain
    region = model.queries.region(branch)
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
    return [(branch, point) for point in points.tolist()]


def validation_queries(
    world: Comm, study: Study, diagram: BifurcationDiagram, model: Model
) -> list[Query]:
    """Collective. Returns where a run validates its model.

    On each branch, half of the study's `count` lie where the error estimate is worst. The others
    are spread evenly, and the study's own points are added.
    """
    data = model.data
    domain = study.domain
    count = study.validation.count
    if "count" not in study.validation.model_fields_set:
        count *= min(len(domain), _MOST_TIMES)
    regions = {name: model.queries.region(name) for name in model.branches}
    solved = data.snapshots.branches, domain.to_scaled(data.snapshots.points)
    trials = trial_points(study, diagram, regions, snapshots=solved, seed=_NEW_SEED)
    trials = trials.only(~are_snapshots(trials, *solved))
    queries = []
    for number, branch in enumerate(data.branches):
        own = trials.only(trials.branches == number)
        worst = _worst_points(world, model, branch.name, own, count // 2)
        queries += _planned_on(study, model, branch.name, count - len(worst))
        queries += [(branch.name, point) for point in worst]
    return list(world.bcast(queries))


def _worst_points(
    world: Comm, model: Model, branch: str, trials: TrialPoints, count: int
) -> list[list[float]]:
    """Returns the trial points with the largest estimates, no two in one gap between snapshots.

    Up to half of the `count` go to the worst corners of the box.
    """
    if not (count and len(trials.scaled)):
        return []
    points = model.data.domain.from_scaled(trials.scaled)

    def estimate(rows: Indices) -> tuple[Array, Mask]:
        answers = model.solve_many(points[rows], branch)
        return answers.error_estimate, answers.converged

    alike = np.zeros(len(points), np.int64)
    estimates, converged = share_rows(world, alike, np.ones(1), estimate)
    # Coarsely, and with round-off as a tie, so that any number of ranks makes the same choice.
    decades = np.log10(np.maximum(estimates, _ROUND_OFF)).round(1)
    ranking = np.argsort(-decades, kind="stable")[: np.count_nonzero(converged)]
    _, first_of_gap = np.unique(trials.gaps[ranking], return_index=True)
    ranking = ranking[np.sort(first_of_gap)]
    corners = ranking[at_corner(trials.places[ranking])][: count // 2]
    others = ranking[~np.isin(ranking, corners)][: count - len(corners)]
    return list(points[np.append(others, corners)].tolist())


def target_of(study: Study, diagram: BifurcationDiagram, model: Model, query: Query) -> Target:
    """Returns the target of a full-order solve, with a key that names its branch and place."""
    branch, point = query
    scaled = study.domain.to_scaled(np.array(point))
    place = [f"{x:.9f}" for x in scaled]
    phase = diagram.branches[branch][0].phase  # An orbit is stored for one phase condition.
    target = replace(Target.on(diagram, "", branch, scaled), spare=SPARE_HARMONICS)
    name = digest(branch, place, phase)
    if target.between is not None:
        name = digest(name, model.data.identity)
        read = partial(_state_of_answer, model, query)
        target = target.with_prediction(Prediction("", [], [], math.inf, read), ())
    return replace(target, key=f"{CHECKS}/{skeleton_prefix(study)}-{name}")


def with_examination(study: Study, model: Model, query: Query, target: Target) -> Target:
    """Returns the target with a search for growth rates, if the model has its own.

    That is the study's search, unless only the wide one can confirm the model's answer.
    """
    if not model.rate_count or target.orbit is not None:
        return target
    wide = study.stability.search == "wide" or _grows_far_from_zero(model, query)
    return replace(target, examination=Examination(study.stability.eigenvalues, wide))


def _grows_far_from_zero(model: Model, query: Query) -> bool:
    """Whether the model calls a state unstable for a mode that the near search may not reach.

    That search finds the rates nearest to zero, so it is only sure to find the smallest one.
    """
    branch, point = query
    answer = model.queries.one(point, model.queries.choose(branch, None, None, None), rates=True)
    if answer is None or answer.stable is not False or not answer.growth_rates:
        return False
    leading, *others = (complex(*rate) for rate in answer.growth_rates)
    sizes = [abs(rate) for rate in others if rate.real < 0]
    return leading.real <= 0 or abs(leading) > min(sizes, default=0)


def _state_of_answer(model: Model, query: Query, context: SolverContext) -> Array:
    """Collective on the group. Returns the full state of the model's answer, or else of rest."""
    branch, point = query
    fom = instants_of(context.system).model
    answer = None
    if not fom.comm.rank:
        solution = model.queries.one_of_many(
            point, model.queries.choose(branch, None, "branch", "newton")
        )
        if solution is not None and solution.converged:
            answer = solution.cluster, *reduced_state(solution)[1:], solution.period
    answer = fom.comm.bcast(answer)
    if answer is None:
        return context.system.rest(np.array(point))
    *state, period = answer
    coefficients = _coefficients(fom, model, *state)
    if isinstance(context.system, OrbitSystem):
        return context.system.join(coefficients, 2 * np.pi / period)
    return np.asarray(coefficients[0])


def _coefficients(fom: FullModel, model: Model, cluster: int, theta: Array, x: Array) -> Array:
    """Collective. Returns a reduced state as Fourier coefficients in time, (2 K + 1, owned)."""
    return fourier_coefficients_on(fom.space, model.queries.fields, cluster, theta, x)


def stored_references(
    context: RunContext,
    diagram: BifurcationDiagram,
    model: Model,
    queries: list[Query],
    examined: Container[int] = (),
) -> list[Snapshot]:
    """Collective. Solves at these queries, unless the run folder has the result already.

    The snapshots that it returns lack their states, which stay on disk. The queries whose numbers
    are `examined` get their spectra too.
    """
    targets = _targets(context.study, diagram, model, queries, examined)
    context.run(partial(_solve, context, targets))
    return [context.known.read(Snapshot, target.key) for target in targets]


def _targets(
    study: Study,
    diagram: BifurcationDiagram,
    model: Model,
    queries: list[Query],
    examined: Container[int],
) -> list[Target]:
    targets = [target_of(study, diagram, model, query) for query in queries]
    for i, target in enumerate(targets):
        if i in examined:
            targets[i] = with_examination(study, model, queries[i], target)
    return targets


async def _solve(context: RunContext, targets: list[Target], plan: Plan) -> None:
    """Submits the solves. Neighbours share a task and its factorization, unless groups are idle.

    Then each spectrum, which takes longest, is a task alone. The other groups share the rest.
    """
    unique = list({target.key: target for target in targets}.values())
    bundles = [unique]
    alone = [[target] for target in unique if target.examination]
    idle = context.scheduler.workers - len(alone)
    if idle > 0:
        rest = [target for target in unique if not target.examination]
        ends = (len(rest) * i // idle for i in range(idle + 1))
        bundles = alone + [rest[first:end] for first, end in pairwise(ends)]
    solver = reference_solver(context.study)
    for bundle in bundles:
        submit_snapshots(plan, context.solving, bundle, solver, stage="validation")


def _to_examine(queries: list[Query]) -> list[int]:
    """Returns the numbers of the queries that get a spectrum. That costs several solves."""
    names = [branch for branch, _ in queries]
    return [i for i, name in enumerate(names) if names[:i].count(name) < _SPECTRA_PER_BRANCH]


def early_solves(
    context: RunContext, diagram: BifurcationDiagram, model: Model
) -> Program[None] | None:
    """Collective. Returns a plan with the solves of `check_model`, which need no model file.

    There is none for a single group. Nor is there one with several parameters, where these solves
    start from the modes in that file.
    """
    if context.scheduler.workers == 1 or len(context.study.domain) > 1:
        return None
    queries = validation_queries(context.world, context.study, diagram, model)
    targets = _targets(context.study, diagram, model, queries, _to_examine(queries))
    return partial(_solve, context, targets)


def check_model(context: RunContext, diagram: BifurcationDiagram, model: Model) -> list[Check]:
    """Collective. Measures the model's error at the `validation_queries`."""
    queries = validation_queries(context.world, context.study, diagram, model)

    def work(pair: tuple[Query, Snapshot]) -> Check:
        (branch, _), full = pair
        if full.failure is None:
            full = replace(full, state=context.solving.of(full.orbit).load(full.key, "state")[0])
        solution = answer_with_rates(model, model.data.domain.named(full.point), branch)
        check = measure_error(context.solving, model, solution, full)
        key = spectrum_key(full.key)
        return (
            with_spectrum(check, context.known.read(Spectrum, key))
            if key in context.known
            else check
        )

    references = stored_references(context, diagram, model, queries, _to_examine(queries))
    pairs = zip(queries, references, strict=True)
    return context.groups.share(list(pairs), work)


def answer_with_rates(
    model: Model, point: Mapping[str, float], branch: str, **options: Any
) -> Solution:
    """Returns the model's answer, with its growth rates if the model holds any for this branch."""
    rates = bool(model.queries.rates[model.data.number(branch)].count)
    return model.solve(point, branch, **{**options, "rates": rates})


def with_spectrum(check: Check, spectrum: Spectrum) -> Check:
    """Returns the check with the full-order rates and stability, and the leading rate's error."""
    if not spectrum.refined:
        return check
    rates = [complex(*rate) for rate in spectrum.refined]
    rates += [rate.conjugate() for rate in rates if rate.imag]
    rates.sort(key=lambda rate: (-rate.real, -rate.imag))
    stable = None
    if abs(rates[0].real) > _SURE * spectrum.errors[0] and (spectrum.settled or rates[0].real > 0):
        stable = rates[0].real < 0
    error = abs(complex(*check.growth_rates[0]) - rates[0]) if check.growth_rates else None
    listed = [[rate.real, rate.imag] for rate in rates]
    return replace(check, full_growth_rates=listed, full_stable=stable, rate_error=error)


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
    reduced = _coefficients(fom, model, cluster, theta, x)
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
