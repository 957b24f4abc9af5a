"""Solves and checks states on known branches, several on one factorization. Collective."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Annotated

import numpy as np

from hpcrom.continuation.context import SolverContext
from hpcrom.continuation.nodes import Node, Orbit
from hpcrom.continuation.stepping.curve import Curve
from hpcrom.continuation.stepping.natural import natural_continuation
from hpcrom.errors import ConvergenceError
from hpcrom.formats.records import Dataset, Result
from hpcrom.parallel.plan import Future, Plan
from hpcrom.rom.query.guess import FAR_MOVE
from hpcrom.sampling.guesses import AMPLIFIED, Guesses, Job
from hpcrom.sampling.targets import Target
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.solvers.nonlinear.chord import accuracy_weights, solve_together
from hpcrom.solvers.nonlinear.marching import march
from hpcrom.solvers.nonlinear.newton import newton
from hpcrom.solvers.scales import EPSILON, noise_of
from hpcrom.solvers.system import NonlinearSystem
from hpcrom.study.domain import Array
from hpcrom.study.schema import Solver

_TASK = 16
"""The most targets to solve together: more would gain little, and each holds some 25 vectors."""
_BLOCK_SPAN = 0.25
"""Of the range of lam, or of the chart. Further from its factorization the chord method stalls."""
_PACKED = 0.05
"""Of the range of lam: samples that are packed towards a bifurcation lie within this."""
_FINER = 1e-2
"""An orbit is solved to this share of the tolerance of its harmonics, if the solver's is less."""
_RESIDUAL = 1e-9
"""The relative residual of a snapshot: 100 times the default tolerance of Newton's step."""
_ROUGHLY, _SAME = 1e-4, 1e-2
"""Solves to the first tolerance have found one state if they differ by less than the second."""


@dataclass(frozen=True, kw_only=True)
class Snapshot(Result):
    """The `state` at a `point`, with its relative residual and its sketch; or a failure."""

    point: list[float]
    residual: float | None = None
    sketch: list[float] = field(default_factory=list)
    orbit: Orbit | None = None
    state: Annotated[Array | None, Dataset("state")] = None


def submit_snapshots(
    plan: Plan,
    context: SolverContext,
    targets: list[Target],
    settings: Solver,
    stage: str,
    anchor: Node | None = None,
    follows: str = "",
) -> list[Future[Snapshot]]:
    """Neighbours share a task.

    The first few share the factorization at the `anchor`, which the result that they follow left.
    """
    shared: list[Target] = []
    if anchor is not None and settings.method == "newton":
        targets = sorted(targets, key=lambda target: abs(target.scaled[0] - anchor.lam))
        shared, targets = targets[:_TASK], targets[_TASK:]

    def submit(block: list[Target], anchor: Node | None) -> Future[Snapshot]:
        def work() -> Iterator[Snapshot]:
            missing = [target for target in block if target.key not in plan.known]
            return solve_snapshots(context, missing, settings, anchor)

        keys = [target.key for target in block]
        return plan.submit(Snapshot, keys, context.metered(work), stage, follows if anchor else "")

    blocks = [(shared, anchor)] * bool(shared) + [(block, None) for block in _blocks(targets)]
    return [submit(*block) for block in blocks]


def _blocks(targets: list[Target]) -> list[list[Target]]:
    """Of neighbours on one slice or, between slices, in the chart of one branch.

    Orbits go alone: each iterates with its own Jacobian, on blocks that its group keeps.
    """

    def place(target: Target) -> tuple[str, list[float], float]:
        if target.between is None:
            return "", target.scaled[:0:-1], target.scaled[0]
        return target.between[0], [], target.between[1]

    blocks: list[list[Target]] = []
    for target in sorted(targets, key=place):
        *where, along = place(target)
        if blocks and len(blocks[-1]) < _TASK and not (target.orbit or blocks[-1][0].orbit):
            *first, start = place(blocks[-1][0])
            if first == where and along - start <= _BLOCK_SPAN:
                blocks[-1].append(target)
                continue
        blocks.append([target])
    return blocks


def solve_snapshots(
    context: SolverContext, targets: list[Target], settings: Solver, anchor: Node | None = None
) -> Iterator[Snapshot]:
    """One for each target, in any order.

    J is factorized at the anchor or at one of them, the pivot, and all iterate on that. Those
    that fail choose another pivot; a pivot that fails is solved alone.
    """
    for target in (target for target in targets if target.orbit is not None):
        yield _orbit(context.of(target.orbit), target, settings)
    targets = [target for target in targets if target.orbit is None]
    system, jobs = context.system, list(map(Guesses(context).job, targets))
    nodes = [node for target in targets for s in target.sources for node in (s.a, s.b)]
    while jobs:
        pivot, waiting = None if anchor else _pivot(jobs), []
        states, converged = np.array([job.guess for job in jobs]), [False] * len(jobs)
        if settings.method == "newton":
            with suppress(ConvergenceError):
                if anchor is not None:
                    curve = Curve(context, anchor.fixed, anchor)
                    curve.anchor(anchor)
                    noise = curve.noise
                # The targets may lie on several branches.
                system.expect(np.array([node.variations for node in nodes]).max(axis=0))
                if pivot is not None:
                    _factorize_on_branch(system, pivot.guess, pivot)
                    noise = noise_of(system, pivot.guess, pivot.mu)
                wanted = [settings.tolerance * job.sizes for job in jobs]
                weights = np.array([accuracy_weights(system.unknowns, w, noise) for w in wanted])
                points = np.array([job.mu for job in jobs])
                states, converged = solve_together(system, states, points, weights)
        for job, state, done in zip(jobs, states, converged, strict=True):
            snapshot = None
            with suppress(ConvergenceError):
                if done:
                    _confirm(context, job, state)
                snapshot = _checked(system, job, state, settings) if done else None
            if snapshot is not None or job is pivot:
                yield snapshot or _alone(context, job, settings)
            else:
                waiting.append(job)
        jobs, anchor = waiting, None


def _orbit(context: SolverContext, target: Target, settings: Solver) -> Snapshot:
    assert context.orbits is not None
    tolerance = max(
        _FINER * context.orbits.tolerance, settings.tolerance * (settings.method == "newton")
    )
    snapshot = _alone(context, Guesses(context).job(target), Solver(tolerance=tolerance))
    if snapshot.state is None:
        return snapshot
    return context.storing(replace(snapshot, orbit=context.orbit_of(snapshot.state)))


def _pivot(jobs: list[Job]) -> Job:
    """The middle one or, of those packed towards a bifurcation, the farthest from it.

    A Jacobian far from singular serves its neighbours; a nearly singular one does not.
    """
    sources = [job.target.sources[0] for job in jobs]
    apart = [abs(source.lam - source.apex.lam) for source in sources if source.apex]
    if len(apart) == len(jobs) and 5 * min(apart) < max(apart) < _PACKED:
        return jobs[int(np.argmax(apart))]
    scaled = np.array([job.target.scaled for job in jobs])
    return jobs[int(np.linalg.norm(scaled - scaled.mean(axis=0), axis=1).round(9).argmin())]


def _alone(context: SolverContext, job: Job, settings: Solver) -> Snapshot:
    """With factorizations of its own; if that fails too, by small steps from the skeleton."""
    system = context.system

    def finish(job: Job) -> Snapshot:
        if settings.method == "ipcs" and isinstance(system, FullOrderSystem):
            state = march(system, job.guess, job.mu, settings)
        else:
            state = newton(system, job.guess, job.mu, settings.tolerance, job.sizes)
        if job.target.sign:
            _factorize_on_branch(system, state, job)
        _confirm(context, job, state)
        return _checked(system, job, state, settings)

    with suppress(ConvergenceError):
        return finish(job)
    try:
        job = Guesses(context).from_skeleton(job.target) if job.target.prediction else job
        return finish(replace(job, guess=_continued(context, job), outward=None))
    except ConvergenceError as error:
        return Snapshot(key=job.target.key, point=job.mu.tolist(), failure=str(error))


def _confirm(context: SolverContext, job: Job, state: Array) -> None:
    """Raises unless a state that lies far from its guess is also reached from a second start.

    A mixture of slices may overshoot into the basin of another branch. The second start is the
    state on the nearest slice, which lies on this one.
    """
    system, norm = context.system, job.metric.norm
    if not job.target.sign or (isinstance(system, FullOrderSystem) and system.model.is_linear):
        return
    size = norm(state - system.rest(job.mu))
    if norm(state - job.guess) > FAR_MOVE * size:
        nearest = replace(job.target, sources=[replace(job.target.sources[0], weight=1.0)])
        start = Guesses(context).from_skeleton(nearest).guess
        if norm(newton(system, start, job.mu, _ROUGHLY, job.sizes) - state) > _SAME * size:
            raise ConvergenceError("the solve left its branch")


def _factorize_on_branch(system: NonlinearSystem, state: Array, job: Job) -> None:
    """Between slices a guess may be so rough that it leads to another branch. det J shows that."""
    system.solver.factorize(state, job.mu)
    if system.solver.sign * job.target.sign < 0:
        raise ConvergenceError("the solve left its branch")


def _continued(context: SolverContext, job: Job) -> Array:
    """The state by natural continuation from the nearest regular node."""
    system, source = context.system, job.target.sources[0]
    regular = [node for node in (source.a, source.b) if not node.singular]
    if not regular:
        raise ConvergenceError("no regular state lies beside it")
    node = min(regular, key=lambda node: abs(node.lam - source.lam))
    (state,), way = context.load(node.key, node.role), [[node.lam, *node.fixed], *job.target.route]
    for start, end in pairwise(np.array([*way, job.target.scaled])):
        state = natural_continuation(system, state, start, end)
    # The branch that crosses this one nearby has the other sign of the determinant.
    system.solver.factorize(state, job.mu)
    if system.solver.sign == -node.sign:
        raise ConvergenceError("the solve left its branch")
    return state


def _checked(system: NonlinearSystem, job: Job, state: Array, settings: Solver) -> Snapshot:
    """Raises unless the state is on its branch, and solves the equations."""
    state, unknowns = system.centred(system.with_boundary(state, job.mu)), system.unknowns
    if not job.holds(state):
        raise ConvergenceError("the solve left its branch")
    system.require_steady(state, job.mu)
    residual = system.relative_residual(state, job.mu)
    allowed = settings.tolerance**0.5 if settings.method == "ipcs" else 100 * settings.tolerance
    allowed = max(allowed, _RESIDUAL)
    if residual > allowed:
        # Terms that are zero, or cancel within themselves, leave no size to measure against.
        errors = AMPLIFIED * EPSILON * unknowns.norms(state) + 1e-14 * job.metric.scales
        signs = unknowns.signs(7)
        excused = signs * (errors / unknowns.norms(signs))[unknowns.field]
        residual = system.relative_residual(state, job.mu, excused)
    if not residual <= allowed:
        raise ConvergenceError(f"the relative residual stayed at {residual:.1e}")
    key, point, sketch = job.target.key, job.mu.tolist(), unknowns.sketch(state)
    return Snapshot(key=key, point=point, residual=residual, sketch=sketch, state=state)
