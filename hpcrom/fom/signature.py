"""Identifies a problem by what it computes, and not by how it was written down.

A probe holds a state u and a parameter point mu, with all that the problem makes of them: the
boundary conditions, the residual F(u; mu), the inertia M(mu) u, the conserved integrals and the
outputs. Each number comes with a bound on its round-off, and two problems are the same if every
number agrees within those bounds. The bounds are local, so a field or a material with small values
is not hidden by one with large values. Every function here is collective.
"""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from hpcrom.fom.discrete_problem import DiscreteProblem
from hpcrom.fom.forms.terms import multiply
from hpcrom.fom.model import FullModel
from hpcrom.fom.outputs import Functional
from hpcrom.fom.space import Space
from hpcrom.parallel.groups import allreduce, largest
from hpcrom.parallel.noise import random_signs, scrambled
from hpcrom.study.designs import design
from hpcrom.study.domain import Array

_AMPLITUDES = (0.0, 1e-4, 0.5, -0.5, 1e3)
"""Of the seeded states. At each of these sizes other terms dominate: first the loads alone."""
_DISTURBANCE = 1e-2
"""The share by which a solution is disturbed, so that the probe also sees the Jacobian there."""
_ROUND_OFF = 100 * float(np.finfo(float).eps)
"""Of the sum of the terms' magnitudes. It leaves room for another partition, CPU or BLAS."""
_FITTED = 1e-8
"""The same for what is fitted over the parameter range to 1e-10 or better, such as a shape."""
_UNDERFLOW = 1e-290

_STATE, _CONDITIONS, _RESIDUAL, _INERTIA = 0, slice(1, 3), slice(3, 5), slice(5, 7)


@dataclass(frozen=True)
class SignaturePoint:
    """What a problem computes at one state. Each reading is a pair: a value and its round-off.

    Attributes:
        table: (owned values, 7): the state, then the readings of the boundary conditions, of the
            residual and of the inertia.
        conserved: the readings of g . u - m for each conserved integral, sorted by value.
        outputs: their readings by name, or None if they are not known.
    """

    point: list[float]
    table: Array
    conserved: list[list[float]]
    outputs: dict[str, list[float]] | None


def is_defined_at(model: FullModel, point: list[float]) -> bool:
    """A shape, or a boundary value that is no sum of products, is fitted within the range only."""
    exact = model.lifted and not model.moves
    return exact or bool(model.domain.contains(np.array(point)))


def seeded_probes(problem: DiscreteProblem) -> list[SignaturePoint]:
    """At rough states around the state of rest, and at points spread over the parameter range."""
    model = problem.model
    points = model.domain.from_scaled(
        design("latin-hypercube", len(_AMPLITUDES), len(model.domain), 0)
    )
    probes = []
    for seed, (amplitude, mu) in enumerate(zip(_AMPLITUDES, points, strict=True)):
        rest = model.rest(mu)
        change = amplitude * np.maximum(np.abs(rest), 1.0) * _roughness(model.space, seed)
        probes.append(_probe(problem, rest + change, mu))
    return probes


def probe_near(problem: DiscreteProblem, solution: Array, mu: Array) -> SignaturePoint:
    """At a state that really occurs, which a seeded one may miss by orders of magnitude."""
    space = problem.model.space
    sizes = _largest_in_field(space, solution)
    sizes[sizes == 0] = _DISTURBANCE
    return _probe(problem, solution + _DISTURBANCE * sizes * _roughness(space, 0), mu)


def repeated(problem: DiscreteProblem, probe: SignaturePoint) -> SignaturePoint:
    """This problem's probe at the state and the point of another."""
    return _probe(problem, probe.table[:, _STATE].copy(), np.array(probe.point))


def changed_part(model: FullModel, old: SignaturePoint, new: SignaturePoint) -> str | None:
    """The name of the first part of the problem in which they differ, outputs aside."""
    parts = {
        "equations or boundary conditions": _RESIDUAL,
        "boundary conditions": _CONDITIONS,
        "time derivatives": _INERTIA,
    }
    for name, columns in parts.items():
        if allreduce(model.comm, _disagreements(old.table[:, columns], new.table[:, columns])):
            return name
    before, now = (np.reshape(probe.conserved, (-1, 2)) for probe in (old, new))
    differ = len(before) != len(now) or _disagreements(before, now) > 0
    return "conserved values" if model.comm.bcast(differ) else None


def changed_outputs(old: SignaturePoint, new: SignaturePoint) -> set[str]:
    """Those that differ, or that only one of the two has. Not collective."""
    before, now = old.outputs or {}, new.outputs or {}
    changed = before.keys() ^ now.keys()
    for name in before.keys() & now.keys():
        if _disagreements(np.array([before[name]]), np.array([now[name]])):
            changed.add(name)
    return changed


@np.errstate(all="ignore")
def _disagreements(old: Array, new: Array) -> int:
    """Among rows of readings. A row that is not finite, as with ln(u) at u < 0, says nothing."""
    gaps = np.abs(new[:, 0] - old[:, 0])
    bounds = old[:, 1] + new[:, 1] + _UNDERFLOW
    return int(np.count_nonzero(np.isfinite(gaps) & (gaps > bounds)))


@np.errstate(all="ignore")
def _probe(problem: DiscreteProblem, state: Array, mu: Array) -> SignaturePoint:
    model, space = problem.model, problem.model.space
    expanded = model.expanded(state)
    shares = _round_off_by_cell(model)
    worst = float(allreduce(model.comm, shares.max(initial=0.0), MPI.MAX))

    conditions = np.where(model.fixed, model.theta(mu) @ model.boundary, expanded)
    accuracy = worst if model.lifted else max(worst, _FITTED)
    columns = [state, conditions, accuracy * _largest_in_field(space, conditions)]

    terms = list(model.terms(expanded, mu))
    magnitudes = _magnitudes(model, expanded, mu) + np.abs(terms).sum(axis=0)
    inertia = multiply(model.weighted_mass(mu), expanded) * space.primal
    # Each equation is stored as it was stated: its divisor may depend on the parameter range.
    factors = np.ones(space.owned)
    for name, reciprocal in model.time.reciprocals.items():
        factors[space.mask(name)] = 1 / reciprocal(model.domain.named(mu))
    for loads, sizes in ((np.sum(terms, axis=0), magnitudes), (inertia, np.abs(inertia))):
        values = np.where(model.fixed | model.dependent, 0.0, model.folded(loads))
        bounds = _spread(space, sizes + np.abs(model.folded(sizes)), shares)
        columns += [factors * values, np.abs(factors) * bounds]

    outputs = {}
    for name, output in problem.outputs.items():
        value = output(model, expanded, mu)
        size = abs(value) + _output_magnitude(model, output, expanded, mu, magnitudes)
        outputs[name] = [value, worst * size]
    conserved = _conserved(model, expanded, mu)
    return SignaturePoint(mu.tolist(), np.column_stack(columns), conserved, outputs)


def _magnitudes(model: FullModel, state: Array, mu: Array) -> Array:
    """In each row, the size of what cancels within the terms. Random signs keep it from that."""
    signs = random_signs(model.space.ordering.positions, 7)
    parts = [np.abs(model.theta(mu)) @ np.abs(model.constant)]
    parts += model.terms(state, mu, [signs * state])
    parts += [term.magnitudes(state, mu) for term in model.general]
    return np.asarray(np.abs(parts).sum(axis=0))


def _output_magnitude(
    model: FullModel, output: Functional, state: Array, mu: Array, loads: Array
) -> float:
    """The sum of the magnitudes of its parts. `loads` are those in the rows of the residual."""
    point = model.domain.named(mu)
    signs = random_signs(model.space.ordering.positions, 7)
    local = sum(abs(factor(point)) * (np.abs(v) @ np.abs(state)) for factor, v in output.linear)
    if output.test is not None:
        local += np.abs(output.test) @ loads
    for term, vector in output.integrals:
        sizes = term.magnitudes(state, mu) + np.abs(term(state, mu, [signs * state]))
        local += np.abs(vector) @ sizes
    return float(abs(output.scale(point)) * allreduce(model.comm, float(local)))


def _conserved(model: FullModel, state: Array, mu: Array) -> list[list[float]]:
    point, readings = model.domain.named(mu), []
    for held in model.conserved:
        weights = np.sum([factor(point) * part for factor, part in held.weights], axis=0)
        value = sum(factor(point) * number for factor, number in held.value)
        integral = allreduce(model.comm, weights @ state)
        size = allreduce(model.comm, np.abs(weights) @ np.abs(state)) + abs(value)
        readings.append([float(integral - value), float(_FITTED * size)])
    return sorted(readings)


def _round_off_by_cell(model: FullModel) -> Array:
    """Relative. A cell of size h at a distance |x| from the origin is known to eps |x| / h."""
    corners = model.space.corners
    conditions = np.abs(corners).max(axis=(1, 2)) / np.ptp(corners, axis=1).min(axis=1)
    fitted = _FITTED if model.moves else 0.0
    return np.asarray(_ROUND_OFF * (1 + conditions) + fitted)


def _spread(space: Space, sizes: Array, shares: Array) -> Array:
    """For each value, the sum over its cells of their share times their field's largest size.

    The size in a single row may vanish, though its round-off does not.
    """
    sizes, result = space.ghosted(sizes), space.zeros()
    for field in space.fields.values():
        by_cell = shares * sizes[field.dofs].max(axis=(1, 2))
        np.add.at(result, field.dofs, by_cell[:, None, None])
    return space.accumulate(result)


def _largest_in_field(space: Space, values: Array) -> Array:
    """For each value, the largest magnitude in its field."""
    result = np.empty(space.owned)
    for mask in map(space.mask, space.fields):
        result[mask] = largest(space.comm, values[mask])
    return result


def _roughness(space: Space, seed: int) -> Array:
    """Random values from 0.7 to 1, on any partition. Their interpolant stays positive too."""
    return np.asarray(0.7 + 0.3 * scrambled(space.ordering.positions, 100 + seed) / 2.0**64)
