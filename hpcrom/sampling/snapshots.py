"""Solves and checks states on known branches, several on one factorization. Collective."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Annotated

import numpy as np

from hpcrom.continuation.context import SolverContext
from hpcrom.continuation.curve import Curve
from hpcrom.continuation.natural import natural_continuation
from hpcrom.continuation.nodes import Arc
from hpcrom.errors import ConvergenceError
from hpcrom.parallel.plan import Future, Plan
from hpcrom.parallel.records import Dataset, Result
from hpcrom.sampling.targets import Target
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.solvers.marching import march
from hpcrom.solvers.newton import accuracy_weights, newton, solve_together
from hpcrom.solvers.scales import EPSILON, Metric, noise_of
from hpcrom.solvers.system import NonlinearSystem
from hpcrom.study.domain import Array
from hpcrom.study.schema import Solver

_BLOCK = 8
"""The most targets to solve together: more would gain little, and each holds some 25 vectors."""
_BLOCK_SPAN = 0.25
"""Of the range of lam. Further from its factorization the chord method stalls."""
_RESIDUAL = 1e-9
"""The relative residual of a snapshot: 100 times the default tolerance of Newton's step."""
_AMPLIFIED = 1e3
"""By how much a solve may magnify round-off, as beside a bifurcation."""


@dataclass(frozen=True, kw_only=True)
class Snapshot(Result):
    """The `state` at a `point`, with its relative residual and its sketch; or a failure."""

    point: list[float]
    residual: float | None = None
    sketch: list[float] = field(default_factory=list)
    state: Annotated[Array | None, Dataset("state")] = None


@dataclass(frozen=True)
class _Job:
    """A state on the branch lies within `radius` of the guess, in the `metric`.

    Its accuracy is measured against `sizes`, one for each field.
    """

    target: Target
    mu: Array
    guess: Array
    metric: Metric
    radius: float
    sizes: Array


def submit_snapshots(
    plan: Plan, context: SolverContext, targets: list[Target], settings: Solver, stage: str
) -> list[Future[Snapshot]]:
    """Neighbours on one slice share a task. With many groups, tasks are made smaller."""
    size = max(1, min(_BLOCK, 4 * _BLOCK // plan.groups))
    blocks: list[list[Target]] = []
    for target in sorted(targets, key=lambda target: target.scaled[::-1]):
        (lam, *fixed), first = target.scaled, blocks[-1][0].scaled if blocks else None
        beside = first and first[1:] == fixed and lam - first[0] <= _BLOCK_SPAN
        if beside and len(blocks[-1]) < size:
            blocks[-1].append(target)
        else:
            blocks.append([target])

    def submit(block: list[Target]) -> Future[Snapshot]:
        def work() -> Iterator[Snapshot]:
            return solve_snapshots(context, [t for t in block if t.key not in plan.known], settings)

        keys = [target.key for target in block]
        return plan.submit(Snapshot, keys, context.metered(work), stage)

    return [submit(block) for block in blocks]


def solve_snapshots(
    context: SolverContext, targets: list[Target], settings: Solver
) -> Iterator[Snapshot]:
    """One for each target, in any order.

    J is factorized at one of them, the pivot, and all iterate on that. Those that fail choose
    another pivot; a pivot that fails is solved alone.
    """
    system = context.system
    arcs: dict[tuple[str, ...], Arc] = {}
    jobs = [_prepare(context, target, arcs) for target in targets]
    arcs.clear()
    while jobs:
        pivot, waiting = _pivot(jobs), []
        states, converged = np.array([job.guess for job in jobs]), [False] * len(jobs)
        if settings.method == "newton":
            with suppress(ConvergenceError):
                system.solver.factorize(pivot.guess, pivot.mu)
                noise = noise_of(system, pivot.guess, pivot.mu)
                wanted = [settings.tolerance * job.sizes for job in jobs]
                weights = np.array([accuracy_weights(system.unknowns, w, noise) for w in wanted])
                points = np.array([job.mu for job in jobs])
                states, converged = solve_together(system, states, points, weights)
        for job, state, done in zip(jobs, states, converged, strict=True):
            snapshot = None
            with suppress(ConvergenceError):
                snapshot = _checked(system, job, state, settings) if done else None
            if snapshot is not None or job is pivot:
                yield snapshot or _alone(context, job, settings)
            else:
                waiting.append(job)
        jobs = waiting


def _pivot(jobs: list[_Job]) -> _Job:
    """The middle one or, of those packed towards a bifurcation, the farthest from it.

    A Jacobian far from singular serves its neighbours; a nearly singular one does not.
    """
    apart = [abs(job.target.scaled[0] - job.target.apex.lam) for job in jobs if job.target.apex]
    packed = len(apart) == len(jobs) and max(apart) > 5 * min(apart)
    return jobs[int(np.argmax(apart)) if packed else len(jobs) // 2]


def _prepare(context: SolverContext, target: Target, arcs: dict[tuple[str, ...], Arc]) -> _Job:
    """The guess from the cubics of the sources. `arcs` keeps those for the next target."""
    system, sources, states = context.system, target.sources, []
    curve = Curve(context, target.scaled[1:], *(node for s in sources for node in (s.a, s.b)))
    names = [(s.a.key, s.a.role, s.b.key, s.b.role) for s in sources]
    for source, name in zip(sources, names, strict=True):
        if name not in arcs:
            arcs[name] = curve.arc(curve.load(source.a), curve.load(source.b))
        states.append(arcs[name].state_at(source.lam))
    weights, metric = np.array([source.weight for source in sources]), curve.metric
    guess = weights @ np.array(states)
    radius = 0.05 * arcs[names[0]].length + 0.5 * metric.norm(guess - states[0])
    # The branch that crosses at a bifurcation is about as far as the bifurcation itself.
    apexes = [context.load(s.apex.key, s.apex.role)[0] for s in sources if s.apex is not None]
    if len(apexes) == len(states):
        radius = min(radius, 0.4 * metric.norm(guess - weights @ np.array(apexes)))
    elif target.apex is not None:
        radius = min(radius, 0.4 * metric.norm(states[0] - apexes[0]))
    radius += 1e-8 + _AMPLIFIED * curve.relative(curve.noise)
    mu = system.domain.from_scaled(np.array(target.scaled))
    sizes = np.maximum(system.unknowns.variation(guess), 1e-6 * curve.variations)
    return _Job(target, mu, system.with_boundary(guess, mu), metric, radius, sizes)


def _alone(context: SolverContext, job: _Job, settings: Solver) -> Snapshot:
    """With factorizations of its own; if that fails too, by small steps from the skeleton."""
    system = context.system

    def finish(job: _Job) -> Snapshot:
        if settings.method == "ipcs" and isinstance(system, FullOrderSystem):
            state = march(system, job.guess, job.mu, settings)
        else:
            state = newton(system, job.guess, job.mu, settings.tolerance, job.sizes)
        return _checked(system, job, state, settings)

    with suppress(ConvergenceError):
        return finish(job)
    try:
        return finish(replace(job, guess=_continued(context, job)))
    except ConvergenceError as error:
        return Snapshot(key=job.target.key, point=job.mu.tolist(), failure=str(error))


def _continued(context: SolverContext, job: _Job) -> Array:
    """The state by natural continuation from the nearest regular node."""
    system, source = context.system, job.target.sources[0]
    regular = [node for node in (source.a, source.b) if not node.singular]
    if not regular:
        raise ConvergenceError("no regular state lies beside it")
    node = min(regular, key=lambda node: abs(node.lam - source.lam))
    (state,), start = context.load(node.key, node.role), np.array([node.lam, *node.fixed])
    state = natural_continuation(system, state, start, np.array(job.target.scaled))
    # The branch that crosses this one nearby has the other sign of the determinant.
    system.solver.factorize(state, job.mu)
    if system.solver.sign == -node.sign:
        raise ConvergenceError("the solve left its branch")
    return state


def _checked(system: NonlinearSystem, job: _Job, state: Array, settings: Solver) -> Snapshot:
    """Raises unless the state is on its branch, and solves the equations."""
    state, unknowns = system.centred(system.with_boundary(state, job.mu)), system.unknowns
    if not job.metric.norm(state - job.guess) <= job.radius:
        raise ConvergenceError("the solve left its branch")
    residual = system.relative_residual(state, job.mu)
    allowed = settings.tolerance**0.5 if settings.method == "ipcs" else 100 * settings.tolerance
    allowed = max(allowed, _RESIDUAL)
    if residual > allowed:
        # Terms that are zero, or cancel within themselves, leave no size to measure against.
        errors = _AMPLIFIED * EPSILON * unknowns.norms(state) + 1e-14 * job.metric.scales
        signs = unknowns.signs(7)
        excused = signs * (errors / unknowns.norms(signs))[unknowns.field]
        residual = system.relative_residual(state, job.mu, excused)
    if not residual <= allowed:
        raise ConvergenceError(f"the relative residual stayed at {residual:.1e}")
    key, point, sketch = job.target.key, job.mu.tolist(), unknowns.sketch(state)
    return Snapshot(key=key, point=point, residual=residual, sketch=sketch, state=state)
