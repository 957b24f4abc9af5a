"""Solves and checks states on known branches, several on one factorization. Collective."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from hpcrom.branches.atlas import Source, Target
from hpcrom.branches.curve import Bench, Curve
from hpcrom.branches.nodes import Arc
from hpcrom.branches.walking import walk
from hpcrom.errors import ConvergenceError
from hpcrom.fom import newton
from hpcrom.fom.marching import march
from hpcrom.fom.scales import Metric
from hpcrom.parallel.records import Record
from hpcrom.study.domain import Array
from hpcrom.study.schema import Solver

BLOCK = 8
"""The most targets to solve together: more would gain little, and each holds some 25 vectors."""
_RESIDUAL = 1e-9
_AMPLIFIED = 1e3
"""By how much a solve may magnify round-off, as beside a bifurcation."""


@dataclass(frozen=True)
class _Job:
    """A state on the branch lies within `radius` of the guess, in the `metric`.

    Its accuracy is measured against `sizes`, one for each field.
    """

    target: Target
    point: Array
    theta: Array
    guess: Array
    metric: Metric
    radius: float
    sizes: Array


def solve_states(bench: Bench, targets: list[Target], settings: Solver) -> Iterator[Record]:
    """A record for each target, with the vector "state", or with the fact "failure"."""
    lu = bench.problem.lu
    arcs: dict[tuple[str, ...], Arc] = {}
    jobs = [_prepare(bench, target, arcs) for target in targets]
    arcs.clear()
    while jobs:
        # A Jacobian far from singular serves its neighbours; a nearly singular one does not.
        apart = [abs(job.target.units[0] - job.target.apex.unit) for job in jobs if job.target.apex]
        packed = len(apart) == len(jobs) and max(apart) > 5 * min(apart)
        pivot = jobs[int(np.argmax(apart)) if packed else len(jobs) // 2]
        states, converged = np.array([job.guess for job in jobs]), [False] * len(jobs)
        if settings.method == "newton":
            with suppress(ConvergenceError):
                lu.at(pivot.guess, pivot.theta)
                thetas = np.array([job.theta for job in jobs])
                noise = newton.round_off(lu, pivot.guess, pivot.theta)
                wanted = (settings.tolerance * job.sizes for job in jobs)
                weights = np.array([newton.accuracy_weights(lu.model, w, noise) for w in wanted])
                states, converged = newton.solve_together(lu, states, thetas, weights)
        waiting = []
        for job, state, done in zip(jobs, states, converged, strict=True):
            try:
                if not done:
                    raise ConvergenceError("it did not converge on a neighbour's factorization")
                record = _checked(bench, job, state, settings)
            except ConvergenceError:
                waiting += [] if job is pivot else [job]
                if job is not pivot:
                    continue
                record = _alone(bench, job, settings)
            yield record
        jobs = waiting


def _prepare(bench: Bench, target: Target, arcs: dict[tuple[str, ...], Arc]) -> _Job:
    model, states = bench.problem.model, []
    nodes = [node for source in target.sources for node in (source.a, source.b)]
    for source in target.sources:
        curve = Curve(bench, source.a.others, *nodes)
        name = (source.a.key, source.a.role, source.b.key, source.b.role)
        if name not in arcs:
            arcs[name] = curve.arc(curve.load(source.a), curve.load(source.b))
        states.append(arcs[name].at(arcs[name].reach(source.unit))[:-1])
        if len(states) == 1:
            radius = 0.05 * arcs[name].length
    weights = np.array([source.weight for source in target.sources])
    guess = weights @ np.array(states)
    metric = curve.metric
    radius += 0.5 * metric.norm(guess - states[0])
    apexes = [bench.load(s.apex.key, s.apex.role)[0] for s in target.sources if s.apex is not None]
    if len(apexes) == len(states):
        radius = min(radius, 0.4 * metric.norm(guess - weights @ np.array(apexes)))
    elif target.apex is not None:
        radius = min(radius, 0.4 * metric.norm(states[0] - apexes[0]))
    point = model.domain.from_unit(np.array(target.units))
    theta, sizes = (
        model.theta(point),
        np.maximum(model.norms.variation(guess), 1e-6 * curve.variations),
    )
    radius += 1e-8 + _AMPLIFIED * curve.relative(curve.noise)
    return _Job(target, point, theta, model.with_boundary(guess, theta), metric, radius, sizes)


def _alone(bench: Bench, job: _Job, settings: Solver) -> Record:
    """With factorizations of its own; if that fails too, by small steps from the skeleton."""
    lu = bench.problem.lu

    def finish(job: _Job) -> Record:
        if settings.method == "ipcs":
            return _checked(bench, job, march(lu, job.guess, job.theta, settings), settings)
        state = newton.solve(lu, job.guess, job.theta, settings.tolerance, job.sizes)
        return _checked(bench, job, state, settings)

    with suppress(ConvergenceError):
        return finish(job)
    try:
        return finish(replace(job, guess=_walked(bench, job.target.sources[0], job.target)))
    except ConvergenceError as error:
        return Record(job.target.key, {"point": job.point.tolist(), "failure": str(error)})


def _walked(bench: Bench, source: Source, target: Target) -> Array:
    lu, end = bench.problem.lu, np.array(target.units)
    regular = [node for node in (source.a, source.b) if not node.singular]
    if not regular:
        raise ConvergenceError("no regular state lies beside it")
    node = min(regular, key=lambda node: abs(node.unit - source.unit))
    (state,) = bench.load(node.key, node.role)
    state = walk(lu, state, np.array([node.unit, *node.others]), end)
    # The branch that crosses this one nearby has the other sign of the determinant.
    lu.at(state, lu.model.theta(lu.model.domain.from_unit(end)))
    if lu.sign == -node.sign:
        raise ConvergenceError("the solve left its branch")
    return state


def _checked(bench: Bench, job: _Job, state: Array, settings: Solver) -> Record:
    model = bench.problem.model
    state = model.centred(model.with_boundary(state, job.theta))
    if not job.metric.norm(state - job.guess) <= job.radius:
        raise ConvergenceError("the solve left its branch")
    residual = model.relative_residual(state, job.theta)
    allowed = settings.tolerance**0.5 if settings.method == "ipcs" else 100 * settings.tolerance
    allowed = max(allowed, _RESIDUAL)
    if residual > allowed:
        # Terms that are zero, or cancel within themselves, leave no size to measure against.
        norms, signs = model.norms, model.signs(7)
        errors = _AMPLIFIED * np.finfo(float).eps * norms(state) + 1e-14 * job.metric.scales
        excused = signs * (errors / norms(signs))[norms.field]
        residual = model.relative_residual(state, job.theta, excused)
    if not residual <= allowed:
        raise ConvergenceError(f"the relative residual stayed at {residual:.1e}")
    facts = {"point": job.point.tolist(), "residual": residual, "sketch": model.sketch(state)}
    return Record(job.target.key, facts, {"state": state})
