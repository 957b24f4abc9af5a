"""Identifies a problem by what it computes, and not by how it was written down.

A signature is a list of points. Each holds a state u and a parameter point mu, with all that the
problem makes of them: the boundary conditions, the residual F(u; mu), the inertia M(mu) u, the
conserved integrals and the outputs. Each of these numbers is a "reading": a pair of its value and a
bound on its round-off. Two problems are the same if all their readings agree within those bounds.
The bounds are local, so a field or a material with small values is not hidden by one with large
values. Every function here is collective, unless it says otherwise.

A state is an array (owned,) of the nodal values on this rank. The residual is a sum of *terms*:
constant, linear and quadratic ones in u with coefficients theta(mu), and *general* ones, which are
all others. Values that are `model.fixed` have the Dirichlet data theta(mu) @ `model.boundary`.
Those that are `model.dependent` follow from others by periodicity or slip, through a matrix E.
`model.expanded(u)` is E u, and `model.folded(r)` is E^T r. The rest of the values are *free*.

Two things are only *fitted* over the parameter range, as sums of functions of mu times functions of
x. These are the mesh's deformation, if `model.moves`, and Dirichlet data that are not given as such
a sum, in which case `model.lifted` is false.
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
"""The sizes of the seeded states. At each, other terms dominate: first the loads alone."""
_DISTURBANCE = 1e-2
"""The share by which a solution is disturbed, so that its point also sees the Jacobian there."""
_ROUGHNESS = 0.3
"""Random values lie within this of 1. Their interpolant then stays positive too."""
_FIRST_SEED = 100
_SEED_OF_SIGNS = 7
_ROUND_OFF = 100 * float(np.finfo(float).eps)
"""As a share of the sum of the terms' magnitudes. It leaves room for another partition or CPU."""
_FITTED = 1e-8
"""The same for what is fitted over the parameter range to 1e-10 or better, such as a shape."""
_UNDERFLOW = 1e-290

# The columns of a point's table.
_STATE = 0
_CONDITIONS = slice(1, 3)
_RESIDUAL = slice(3, 5)
_INERTIA = slice(5, 7)


@dataclass(frozen=True)
class SignaturePoint:
    """What a problem computes at one state and at the parameters `mu`.

    Attributes:
        table: (values that this rank owns, 7). The columns are the state, and then the readings of
            the boundary conditions, of the residual and of the inertia.
        conserved: the readings of g . u - m for each conserved integral g . u = m, sorted by value.
        outputs: their readings by name, or None if they are not known.
    """

    mu: list[float]
    table: Array
    conserved: list[list[float]]
    outputs: dict[str, list[float]] | None


def is_defined_at(model: FullModel, mu: list[float]) -> bool:
    """Tell whether the problem can be evaluated at these parameters. Not collective.

    A problem in which nothing is fitted can be evaluated at any mu. One with a moving mesh or with
    fitted Dirichlet data can be evaluated only inside its box of parameters, `model.domain`.
    """
    exact = model.lifted and not model.moves
    return exact or bool(model.domain.contains(np.array(mu)))


def seeded_points(problem: DiscreteProblem) -> list[SignaturePoint]:
    """Evaluate the problem at five random states, on a Latin hypercube of the parameters.

    Each state is u0 + a max(|u0|, 1) r, with an amplitude a of `_AMPLITUDES`. r has a random number
    from [0.7, 1] for each value. In u0, the state of rest, each component is constant at its
    Dirichlet value nearest to zero.
    """
    model = problem.model
    scaled = design("latin-hypercube", len(_AMPLITUDES), len(model.domain), 0)
    points = []
    for seed, mu in enumerate(model.domain.from_scaled(scaled)):
        rest = model.rest(mu)
        sizes = _AMPLITUDES[seed] * np.maximum(np.abs(rest), 1.0)
        points.append(_evaluate(problem, rest + sizes * _random_values(model.space, seed), mu))
    return points


def point_near(problem: DiscreteProblem, solution: Array, mu: Array) -> SignaturePoint:
    """Evaluate the problem beside a solution, which a seeded state may miss by a large factor.

    The state is solution + 0.01 s r, where r has a random number from [0.7, 1] for each value. s is
    the largest magnitude in each field, or 0.01 for a field that is zero.
    """
    space = problem.model.space
    sizes = _largest_in_field(space, solution)
    sizes[sizes == 0] = _DISTURBANCE
    return _evaluate(problem, solution + _DISTURBANCE * sizes * _random_values(space, 0), mu)


def repeated(problem: DiscreteProblem, point: SignaturePoint) -> SignaturePoint:
    """Evaluate this problem at the state and the parameters of another's point."""
    return _evaluate(problem, point.table[:, _STATE].copy(), np.array(point.mu))


def changed_part(model: FullModel, old: SignaturePoint, new: SignaturePoint) -> str | None:
    """Name the first part of the problem in which two points differ, or return None if none does.

    The points must have the same state and parameters. Their outputs are not compared.
    """
    parts = {
        "equations or boundary conditions": _RESIDUAL,
        "boundary conditions": _CONDITIONS,
        "time derivatives": _INERTIA,
    }
    for name, columns in parts.items():
        if allreduce(model.comm, _disagreements(old.table[:, columns], new.table[:, columns])):
            return name
    before = np.reshape(old.conserved, (-1, 2))
    now = np.reshape(new.conserved, (-1, 2))
    differ = len(before) != len(now) or _disagreements(before, now) > 0
    return "conserved values" if model.comm.bcast(differ) else None


def changed_outputs(old: SignaturePoint, new: SignaturePoint) -> set[str]:
    """Name the outputs that differ, or that only one of the two points has. Not collective."""
    before = old.outputs or {}
    now = new.outputs or {}
    changed = before.keys() ^ now.keys()
    for name in before.keys() & now.keys():
        if _disagreements(np.array([before[name]]), np.array([now[name]])):
            changed.add(name)
    return changed


@np.errstate(all="ignore")
def _disagreements(old: Array, new: Array) -> int:
    """Count the readings, (readings, 2), that differ by more than their bounds. Not collective.

    One that is not finite, as with ln(u) at u < 0, says nothing.
    """
    gaps = np.abs(new[:, 0] - old[:, 0])
    bounds = old[:, 1] + new[:, 1] + _UNDERFLOW
    return int(np.count_nonzero(np.isfinite(gaps) & (gaps > bounds)))


@np.errstate(all="ignore")
def _evaluate(problem: DiscreteProblem, state: Array, mu: Array) -> SignaturePoint:
    """Compute all readings at the state u and the parameters mu.

    Let R be the sum of the terms, and W the mass matrix with the weights of the time derivatives.
    Let e be the largest relative round-off of any cell. The readings are:

        conditions  The Dirichlet datum where a value is fixed, and E u elsewhere. The bound is e
                    times the largest of these in the field. For fitted data, e is at least 1e-8.
        residual    E^T R(E u) in the free rows, and 0 in the others.
        inertia     E^T W E u in the free rows of the fields with a time derivative, and else 0.
        outputs     The value at E u. The bound is e times (|value| + `_output_magnitude`).
        conserved   Those of `_conserved` at E u.

    The bounds of the residual and the inertia are those of `_bounds_by_row`. The model has divided
    each equation by any function of mu that multiplies its time derivative. Both readings are
    multiplied by that function again, so that they belong to the equations as they were stated.
    """
    model = problem.model
    space = model.space
    expanded = model.expanded(state)  # With the values that periodicity and slip imply.
    by_cell = _round_off_by_cell(model)
    worst = float(allreduce(model.comm, by_cell.max(initial=0.0), MPI.MAX))

    conditions = np.where(model.fixed, model.theta(mu) @ model.boundary, expanded)
    accuracy = worst if model.lifted else max(worst, _FITTED)
    condition_bounds = accuracy * _largest_in_field(space, conditions)

    # An equation is divided by its time factor. That depends on the range, and so is undone.
    factors = np.ones(space.owned)
    for name, reciprocal in model.time.reciprocals.items():
        factors[space.mask(name)] = 1 / reciprocal(model.domain.named(mu))

    def readings(rows: Array, sizes: Array) -> list[Array]:
        """Return E^T rows, with 0 where a value is not free, and a bound on its round-off.

        `sizes`, (owned,), has the magnitude of what was summed in each row. Both results are
        (owned,), and are multiplied by the `factors` of the time derivatives.
        """
        values = np.where(model.fixed | model.dependent, 0.0, model.folded(rows))
        bounds = _bounds_by_row(space, sizes + np.abs(model.folded(sizes)), by_cell)
        return [factors * values, np.abs(factors) * bounds]

    terms = list(model.terms(expanded, mu))
    magnitudes = _magnitudes(model, expanded, mu) + np.abs(terms).sum(axis=0)
    residual = readings(np.sum(terms, axis=0), magnitudes)
    mass_action = multiply(model.weighted_mass(mu), expanded) * space.primal
    inertia = readings(mass_action, np.abs(mass_action))
    table = np.column_stack([state, conditions, condition_bounds, *residual, *inertia])

    outputs = {}
    for name, output in problem.outputs.items():
        value = output(model, expanded, mu)
        size = abs(value) + _output_magnitude(model, output, expanded, mu, magnitudes)
        outputs[name] = [value, worst * size]
    return SignaturePoint(mu.tolist(), table, _conserved(model, expanded, mu), outputs)


def _magnitudes(model: FullModel, state: Array, mu: Array) -> Array:
    """Return for each row of the residual the size of what may cancel within its terms.

    The result, (owned,), is the sum of three parts. The first is sum_q |theta_q| |f_q| over the
    constant terms theta_q f_q. The second is the sum of |T'(u) (s u)| over all terms T, where the
    random signs s keep the entries of u from cancelling. The third is each general term's own
    estimate of its round-off, divided by the machine epsilon.
    """
    signs = random_signs(model.space.ordering.positions, _SEED_OF_SIGNS)
    parts = [np.abs(model.theta(mu)) @ np.abs(model.constant)]
    parts += model.terms(state, mu, [signs * state])
    parts += [term.magnitudes(state, mu) for term in model.general]
    return np.asarray(np.abs(parts).sum(axis=0))


def _output_magnitude(
    model: FullModel, output: Functional, state: Array, mu: Array, magnitudes: Array
) -> float:
    """Return the size of what is summed in an output, which is the scale of its round-off.

    An output is a `scale` times a sum. Its `linear` parts are theta_k g_k . u. With a `test` vector
    t it has the part t . R(u), such as the force on a wall. Its `integrals` are w_k . N_k(u) for
    general terms N_k. The result is

        |scale| (sum_k |theta_k| |g_k| . |u| + |t| . magnitudes + sum_k |w_k| . n_k).

    `magnitudes`, (owned,), are the sizes in the rows of the residual R. n_k is the same for N_k, as
    in `_magnitudes`. Any other part of the output, such as a norm, adds nothing.
    """
    parameters = model.domain.named(mu)
    signs = random_signs(model.space.ordering.positions, _SEED_OF_SIGNS)
    local = 0.0
    for factor, vector in output.linear:
        local += abs(factor(parameters)) * (np.abs(vector) @ np.abs(state))
    if output.test is not None:
        local += float(np.abs(output.test) @ magnitudes)
    for term, vector in output.integrals:
        sizes = term.magnitudes(state, mu) + np.abs(term(state, mu, [signs * state]))
        local += float(np.abs(vector) @ sizes)
    return float(abs(output.scale(parameters)) * allreduce(model.comm, float(local)))


def _conserved(model: FullModel, state: Array, mu: Array) -> list[list[float]]:
    """Return the readings of g . u - m for the conserved integrals, sorted by value.

    g(mu) and m(mu) are the sums of an integral's `weights` and `value`, each part times its
    coefficient. The bound is 1e-8 (|g| . |u| + |m|).
    """
    parameters = model.domain.named(mu)
    readings = []
    for held in model.conserved:
        weights = np.sum([factor(parameters) * part for factor, part in held.weights], axis=0)
        value = sum(factor(parameters) * number for factor, number in held.value)
        integral = allreduce(model.comm, weights @ state)
        size = allreduce(model.comm, np.abs(weights) @ np.abs(state)) + abs(value)
        readings.append([float(integral - value), float(_FITTED * size)])
    return sorted(readings)


def _round_off_by_cell(model: FullModel) -> Array:
    """Return the relative error of an integral over each cell, as (cells,). Not collective.

    It is 100 eps (1 + |x| / h), plus 1e-8 for the fit if the mesh moves. |x| is the largest
    magnitude of any coordinate of the cell, and h is the shortest edge of its bounding box. The
    quotient is there because differences of coordinates lose digits far from the origin.
    """
    corners = model.space.corners
    distances = np.abs(corners).max(axis=(1, 2))
    sizes = np.ptp(corners, axis=1).min(axis=1)
    fitted = _FITTED if model.moves else 0.0
    return np.asarray(_ROUND_OFF * (1 + distances / sizes) + fitted)


def _bounds_by_row(space: Space, sizes: Array, by_cell: Array) -> Array:
    """Return a bound on the round-off of each row, from the `sizes` of the terms in the rows.

    It is the sum, over the row's cells, of the cell's relative round-off times the largest size
    that the row's field has there. The size in one row may vanish, though its round-off does not.
    """
    sizes = space.ghosted(sizes)
    bounds = space.zeros()
    for field in space.fields.values():
        of_cells = by_cell * sizes[field.dofs].max(axis=(1, 2))
        np.add.at(bounds, field.dofs, of_cells[:, None, None])
    return space.accumulate(bounds)


def _largest_in_field(space: Space, values: Array) -> Array:
    """Return for each value the largest magnitude in its field."""
    result = np.empty(space.owned)
    for name in space.fields:
        mask = space.mask(name)
        result[mask] = largest(space.comm, values[mask])
    return result


def _random_values(space: Space, seed: int) -> Array:
    """Return a random value a little below 1 for each unknown, on any partition. Not collective."""
    uniform = scrambled(space.ordering.positions, _FIRST_SEED + seed) / 2.0**64
    return np.asarray(1 - _ROUGHNESS + _ROUGHNESS * uniform)
