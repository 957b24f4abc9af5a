"""Projects the equations, the error estimate and the outputs on one basis. A task for a group.

The state is u = sum_j a_j V_j, where V_0 is the fields' offset and a_0 = 1. The modes are not yet
lifted: `assembly` later changes from a to the reduced state x. Each row is

    w . F(u; mu) = sum_q theta_q sum_jk T[q, i, j, k] a_j a_k,    with    w = J^-T g,

where J is the Jacobian at the cluster's reference snapshot. Since J^-1 F(u) is about the error e
of u, such a row reads off g . e. With P the L2 product, each field over its scale, and the
lumped mass M_L:

    g = P V_i          Petrov-Galerkin equations, which keep the error orthogonal to the basis
    g = P chi_i        the amplitude of the multipliers' mode chi_i, such as one of the pressure
    g = M_L^(1/2) z    for random signs z / sqrt(8): the squares of eight such rows sum to about
                       |e|^2, the error estimate. Each field has its own

Galerkin's equations have w = V_i instead. A force is a reaction, with w its test function.
"""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from hpcrom.continuation.context import Load
from hpcrom.fom.model import FullModel
from hpcrom.fom.outputs import Functional
from hpcrom.fom.terms import multiply
from hpcrom.parallel.groups import allreduce
from hpcrom.parallel.records import Dataset, Result
from hpcrom.reduction.bases import LocalBasis
from hpcrom.reduction.snapshot_set import Coordinates, SnapshotSet
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.solvers.scales import reciprocal
from hpcrom.study.domain import Array, Mask

ESTIMATE_ROWS = 8
"""A norm from eight random products is within a factor of 3 in 99.9% of cases."""
_SNAPSHOTS_AT_ONCE = 8
"""Enough for a fast matrix product, and few beside the modes that are held."""
_CANCELLED = 1e-12
"""A difference below this share of its terms is round-off."""


@dataclass(frozen=True, kw_only=True)
class Projection(Result):
    """The small arrays of one cluster. Tensors are (coefficients, rows, 1 + modes, 1 + modes).

    Attributes:
        coefficients: those of the basis as it was projected; another run's may differ in sign.
        equations: a row for each mode, or none for the snapshots of another solver.
        recovery: the amplitudes of the multipliers' modes.
        estimates, variations: for each field, rows whose norm is its error, and |u - offset|.
        outputs: for each, one row, or several whose norm it is.
        norm: a matrix: |norm @ a| is the L2 norm of the dynamic fields.
        measured: (members, outputs), the full-order outputs.
    """

    coefficients: Annotated[Array, Dataset("recipes")]
    equations: Annotated[Array, Dataset("equations")]
    recovery: Annotated[Array, Dataset("recovery")]
    estimates: Annotated[list[Array], Dataset("estimate-{}")]
    variations: Annotated[list[Array], Dataset("variation-{}")]
    outputs: Annotated[list[Array], Dataset("output-{}")]
    norm: Annotated[Array, Dataset("norm")]
    measured: Annotated[Array, Dataset("measured")]


@dataclass(frozen=True, kw_only=True)
class Modes(Result):
    """Vector j holds V_j, and in the multipliers' values chi_j. They have a record of their own,
    so that a `Projection` is read without them."""

    vectors: Annotated[list[Array], Dataset("mode-{}")]


def modes_key(key: str) -> str:
    """From the key of a `Projection`."""
    return f"{key}-modes"


def project(
    system: FullOrderSystem, load: Load, key: str, basis: LocalBasis, snapshots: SnapshotSet
) -> tuple[Projection, Modes]:
    """Collective. `load` is as in `SolverContext`."""
    model, outputs, unknowns = system.model, system.problem.outputs, system.unknowns
    masks = [model.space.mask(name) for name in model.space.fields]
    modes, pressures, measured = _modes(system, load, basis, snapshots)
    (state,) = load(snapshots.keys[basis.reference], "state")
    with system.solver.meter.counting("projection"):
        system.solver.factorize(state, snapshots.points[basis.reference])
    weights = _offset_and_factors(system, snapshots.coordinates)[1] ** 2
    tests = _test_functions(system, modes[1:] * weights, pressures[1:] * weights, basis.galerkin)
    forces = {name: output.test for name, output in outputs.items() if output.test is not None}
    tests = np.vstack([tests, *forces.values()]) * unknowns.carried
    tensor = _tensor(model, tests, modes, pressures[0])
    tensor, amplitudes = _eliminated(model, tests, tensor, pressures)
    recovery = np.concatenate([linear_rows(len(tensor), np.eye(1, len(modes))), amplitudes], axis=1)
    ends = np.cumsum([ESTIMATE_ROWS] * len(masks) + [len(modes) - 1])
    *estimates, equations, reactions = np.split(tensor, ends, axis=1)
    readings = {n: _output(system, o, modes, pressures, recovery) for n, o in outputs.items()}
    for i, name in enumerate(forces):
        readings[name] += reactions[:, [i]]
    varying, pushing = (np.vstack([0 * part[:1], part[1:]]) for part in (modes, pressures))
    projection = Projection(
        key=key,
        coefficients=basis.coefficients,
        equations=equations,
        recovery=recovery,
        estimates=estimates,
        variations=[_norm_rows(system, mask, varying, pushing, recovery) for mask in masks],
        outputs=list(readings.values()),
        norm=_gram_root(model, modes * unknowns.dynamic),
        measured=measured,
    )
    vectors = np.zeros((max(len(modes), len(pressures)), model.space.owned))
    vectors[: len(modes)] += modes
    vectors[: len(pressures)] += pressures
    return projection, Modes(key=modes_key(key), vectors=list(vectors))


def prescribed_data(system: FullOrderSystem, coordinates: Coordinates) -> Array:
    """Collective. (coefficients, owned): the boundary values and the multipliers' sources.

    They are those for u - offset, with each field on its scale.
    """
    model, unknowns = system.model, system.unknowns
    offset, factors = _offset_and_factors(system, coordinates)
    values, sources = model.boundary.copy(), model.constant * ~unknowns.carried
    values[0] -= offset * model.fixed

    def constraints(state: Array) -> Array:
        return _unit_terms(model, state) * ~unknowns.carried

    sources[0] += constraints(offset)
    norms, signs = unknowns.norms, unknowns.signs(0)
    for data, terms in ((values[0], offset), (sources[0], constraints(offset * signs))):
        typical = norms(terms) / norms(signs)
        data[np.abs(data) <= _CANCELLED * typical[unknowns.field]] = 0
    # A source counts as much as the values that it takes to answer it.
    answers = norms(constraints(signs * reciprocal(factors) * unknowns.carried)) / norms(signs)
    return np.asarray(values * factors + sources * reciprocal(answers)[unknowns.field])


def linear_rows(coefficients: int, matrix: Array) -> Array:
    """The rows matrix @ a, as a tensor. Its first coefficient is 1."""
    rows = np.zeros((coefficients, len(matrix), matrix.shape[1], matrix.shape[1]))
    rows[0, :, 0] = matrix
    return rows


def _offset_and_factors(system: FullOrderSystem, coordinates: Coordinates) -> tuple[Array, Array]:
    """(u - offset) factors is what the coordinates stand for. A still field has the factor 0."""
    sizes, unknowns = coordinates.sizes.values(), system.unknowns
    inverses = reciprocal(np.array([size.scale for size in sizes]))
    offset = unknowns.uniform([size.offset for size in sizes])
    return offset, coordinates.reference * inverses[unknowns.field]


def _modes(
    system: FullOrderSystem, load: Load, basis: LocalBasis, snapshots: SnapshotSet
) -> tuple[Array, Array, Array]:
    """V and chi, each as rows after the offset, and the members' outputs."""
    offset, factors = _offset_and_factors(system, snapshots.coordinates)
    coefficients = np.hstack([basis.coefficients, basis.multiplier_coefficients])
    combined, measured = np.zeros((coefficients.shape[1], len(offset))), []
    for first in range(0, len(basis.members), _SNAPSHOTS_AT_ONCE):
        system.solver.meter.checkpoint()
        part = slice(first, first + _SNAPSHOTS_AT_ONCE)
        states = np.array([load(snapshots.keys[i], "state")[0] for i in basis.members[part]])
        combined += coefficients[part].T @ (states - offset)
        for state, point in zip(states, snapshots.points[basis.members[part]], strict=True):
            measured.append(list(system.outputs(state, point).values()))
    parts = np.split(combined * (factors > 0), [basis.size])
    modes, pressures = (np.vstack([offset, part]) for part in parts)
    return modes * system.unknowns.carried, pressures * ~system.unknowns.carried, np.array(measured)


def _test_functions(
    system: FullOrderSystem, modes: Array, pressures: Array, galerkin: bool
) -> Array:
    """w, as rows: for the multipliers, for each field's estimate, and then for the equations.

    The modes come without the offset, and over the squares of their fields' scales.
    """
    model, unknowns = system.model, system.unknowns
    root = np.sqrt(unknowns.weights / ESTIMATE_ROWS)
    random = [model.centred_load(unknowns.signs(10 + i) * root) for i in range(ESTIMATE_ROWS)]
    loads = [multiply(model.mass, pressures)]
    loads += [random * model.space.mask(name) for name in model.space.fields]
    if not galerkin:
        loads.append(multiply(model.mass, modes))
    tests = system.solver.solve(np.vstack(loads), transpose=True)
    return np.asarray((np.vstack([tests, modes]) if galerkin else tests) * model.free)


def _tensor(model: FullModel, tests: Array, modes: Array, pressure: Array) -> Array:
    """T, for the residual at V_0 + pressure + sum_j a_j V_j."""
    tensor = np.zeros((len(model.coefficients), len(tests), len(modes), len(modes)))
    constant = model.constant.copy()
    for q, matrix in model.linear:
        constant[q] += multiply(matrix, modes[0] + pressure)
        tensor[q, :, 0, 1:] += tests @ multiply(matrix, modes[1:]).T
    tensor[:, :, 0, 0] = constant @ tests.T
    tensor = allreduce(model.comm, tensor)
    first = 0 if allreduce(model.comm, np.count_nonzero(modes[0])) else 1
    for q, term in model.quadratic:
        tensor[q, :, first:, first:] += term.project(tests, modes[first:])
    return tensor


def _eliminated(
    model: FullModel, tests: Array, tensor: Array, pressures: Array
) -> tuple[Array, Array]:
    """The rows after those of the multipliers, and the multipliers' amplitudes b, both in a alone.

    With the multipliers, the rows are T(a) + C b. The first of them give b = -C1^-1 T1(a). In the
    equations C2 is round-off, but in a force, or the multipliers' estimate, it is their own part.
    """
    count = len(pressures) - 1
    coupling = allreduce(model.comm, tests @ _unit_terms(model, pressures[1:]).T)
    amplitudes = -_combined(np.linalg.inv(coupling[:count]), tensor[:, :count])
    return tensor[:, count:] + _combined(coupling[count:], amplitudes), amplitudes


def _unit_terms(model: FullModel, states: Array) -> Array:
    """The linear terms with the coefficient 1. They hold all that concerns a multiplier."""
    parts = (multiply(matrix, states) for q, matrix in model.linear if q == 0)
    return np.asarray(sum(parts, 0 * states))


def _output(
    system: FullOrderSystem, output: Functional, modes: Array, pressures: Array, recovery: Array
) -> Array:
    """The rows of an output, apart from a reaction."""
    if output.norm is not None:
        return _norm_rows(system, output.norm, modes, pressures, recovery)
    model, rows = system.model, np.zeros((len(recovery), 1, *recovery.shape[2:]))
    for factor, vector in output.linear:
        rows[model.coefficients.index(factor), 0, 0] += allreduce(model.comm, modes @ vector)
        rows += _combined(allreduce(model.comm, pressures @ vector)[None], recovery)
    for factor, number in output.constant:
        rows[model.coefficients.index(factor), 0, 0, 0] += number
    return rows


def _norm_rows(
    system: FullOrderSystem, mask: Mask, modes: Array, pressures: Array, recovery: Array
) -> Array:
    """Rows whose 2-norm is the L2 norm of this part of one field."""
    if allreduce(system.model.comm, np.count_nonzero(mask & ~system.unknowns.carried)):
        return _combined(_gram_root(system.model, pressures * mask), recovery)
    return linear_rows(len(recovery), _gram_root(system.model, modes * mask))


def _gram_root(model: FullModel, vectors: Array) -> Array:
    """R with |R a| = the L2 norm of a @ vectors, however much their lengths differ."""
    gram = allreduce(model.comm, vectors @ multiply(model.mass, vectors).T)
    lengths = np.sqrt(gram.diagonal())
    values, axes = np.linalg.eigh(gram * reciprocal(lengths) * reciprocal(lengths)[:, None])
    return np.asarray(np.sqrt(np.maximum(values, 0))[:, None] * axes.T * lengths)


def _combined(matrix: Array, tensor: Array) -> Array:
    """The matrix times the rows of a tensor."""
    return np.asarray(np.tensordot(matrix, tensor, (1, 1)).swapaxes(0, 1))
