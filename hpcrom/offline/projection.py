"""Projects the equations, the error estimate and the outputs on one basis. A task for a group.

Every row is the full residual times a test function J^-T g, where J is the Jacobian at one
snapshot of the cluster. Such a row reads off the product of g with the error. So g = M mode gives
equations that keep the error orthogonal to the basis, g = M chi the amplitude of a pressure mode
chi, and a few random g the size of the error. Galerkin's equations test with the modes instead.
M has the weight 1 / scale^2 in each field, and mode 0 is the fields' offset, with the amplitude 1.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hpcrom.branches.curve import Bench
from hpcrom.fom.model import FullModel
from hpcrom.fom.outputs import Functional
from hpcrom.fom.scales import reciprocal
from hpcrom.fom.terms import multiply
from hpcrom.offline.bases import LocalBasis
from hpcrom.offline.collection import Collection
from hpcrom.parallel.groups import total
from hpcrom.parallel.records import Record
from hpcrom.study.domain import Array, Mask

ESTIMATE_ROWS = 8
_SNAPSHOTS_AT_ONCE = 8
_CANCELLED = 1e-12
"""A difference below this share of its terms is round-off."""


def _offset(model: FullModel, collection: Collection) -> Array:
    return model.norms.uniform([size.offset for size in collection.sizes.values()])


def _inverse_scales(model: FullModel, collection: Collection) -> Array:
    """For each value, the factor that makes it a coordinate; 0 in a field that is still."""
    scales = np.array([size.scale for size in collection.sizes.values()])
    return np.asarray(collection.reference * reciprocal(scales)[model.norms.field])


def _prescribed(model: FullModel, collection: Collection) -> Array:
    """(coefficients, owned): the boundary values and the multipliers' sources, for u - offset."""
    offset, factors = _offset(model, collection), _inverse_scales(model, collection)
    values, sources = model.boundary.copy(), model.constant * ~model.carried
    values[0] -= offset * model.fixed

    def constraints(state: Array) -> Array:
        parts = (multiply(matrix, state) for q, matrix in model.linear if q == 0)
        return np.asarray(sum(parts, 0 * state) * ~model.carried)

    sources[0] += constraints(offset)
    norms, signs = model.norms, model.signs(0)
    for data, terms in ((values[0], offset), (sources[0], constraints(offset * signs))):
        typical = norms(terms) / norms(signs)
        data[np.abs(data) <= _CANCELLED * typical[norms.field]] = 0
    # A source counts as much as the values that it takes to answer it.
    answers = norms(constraints(signs * reciprocal(factors) * model.carried)) / norms(signs)
    return np.asarray(values * factors + sources * reciprocal(answers)[norms.field])


def imposed_values(model: FullModel, collection: Collection, points: Array) -> Array:
    """Collective. (coefficients, lifts): from theta to coordinates of what the data prescribe.

    That is the boundary values, and any source in a constraint. Over `points` the coordinates are
    independent, so a basis needs that many modes to meet the data.
    """
    data, theta = _prescribed(model, collection), model.theta(points)
    sizes = np.sqrt(total(model.comm, np.einsum("qn,qn->q", data, data)))
    data = data / np.where(sizes > 0, sizes, 1)[:, None]
    values, vectors = np.linalg.eigh(total(model.comm, data @ data.T))
    kept = values > 1e-13 * values.max()
    mapping = sizes[:, None] * vectors[:, kept] * np.sqrt(values[kept])
    _, spread, right = np.linalg.svd(theta @ mapping, full_matrices=False)
    kept = spread > 1e-10 * spread[:1]
    return np.asarray(mapping @ right[kept].T / spread[kept])


def project(
    bench: Bench, key: str, basis: LocalBasis, collection: Collection, points: Array
) -> Iterator[Record]:
    """`points` are those of all snapshots.

    In the record's tensors, (coefficients, rows, 1 + modes, 1 + modes), index 0 stands for 1.
    """
    problem, model = bench.problem, bench.problem.model
    masks = [model.space.mask(name) for name in model.space.fields]
    modes, pressures, measured = _modes(bench, basis, collection, points)
    (state,) = bench.load(collection.samples[basis.reference].key, "state")
    with problem.lu.counting("projection"):
        problem.lu.at(state, model.theta(points[basis.reference]))
    weights = _inverse_scales(model, collection) ** 2
    root = np.sqrt(model.norms.weights / ESTIMATE_ROWS)
    noise = [model.centred_load(model.signs(10 + i) * root) for i in range(ESTIMATE_ROWS)]
    loads = [multiply(model.mass, pressures[1:] * weights), *(noise * mask for mask in masks)]
    if not basis.galerkin:
        loads.append(multiply(model.mass, modes[1:] * weights))
    tests = problem.lu.solve(np.vstack(loads), transpose=True)
    tests = np.vstack([tests, modes[1:] * weights] if basis.galerkin else [tests]) * model.free
    forces = {name: o.test for name, o in problem.outputs.items() if o.test is not None}
    tests = np.vstack([tests, *forces.values()]) * model.carried
    tensor = _tensor(model, tests, modes, pressures[0])
    # The modes are free of divergence only up to round-off, so the pressure stays in each row.
    pushed = sum(multiply(matrix, pressures[1:]) for q, matrix in model.linear if q == 0)
    coupling = total(model.comm, tests @ (pushed + 0 * pressures[1:]).T)
    count = len(pressures) - 1
    amplitudes = -_rows(np.linalg.inv(coupling[:count]), tensor[:, :count])
    tensor = tensor[:, count:] + _rows(coupling[count:], amplitudes)
    recovery = np.concatenate([_linear(model, np.eye(1, len(modes))), amplitudes], axis=1)
    ends = np.cumsum([ESTIMATE_ROWS] * len(masks) + [len(modes) - 1])
    *estimates, equations, reactions = np.split(tensor, ends, axis=1)
    arrays = {"equations": equations, "recovery": recovery, "estimates": np.array(estimates)}
    arrays["norm"] = _gram_root(model, modes * model.space.primal)
    varying, pushing = (np.vstack([0 * part[:1], part[1:]]) for part in (modes, pressures))
    for i, mask in enumerate(masks):
        arrays[f"variation-{i}"] = _norm_rows(model, mask, varying, pushing, recovery)
    for i, (name, output) in enumerate(problem.outputs.items()):
        rows = _output(model, output, modes, pressures, recovery)
        arrays[f"output-{i}"] = rows + (
            reactions[:, [list(forces).index(name)]] if name in forces else 0
        )
    arrays |= {"recipes": basis.recipes, "measured": measured}
    for j in range(max(len(modes), len(pressures))):
        arrays[f"mode-{j}"] = modes[j : j + 1].sum(axis=0) + pressures[j : j + 1].sum(axis=0)
    yield Record(key, {"modes": len(modes) - 1, "constraint_modes": count}, arrays)


def _modes(
    bench: Bench, basis: LocalBasis, collection: Collection, points: Array
) -> tuple[Array, Array, Array]:
    """The modes and those of the multipliers, each after the offset, and the members' outputs."""
    model, samples = bench.problem.model, collection.samples
    offset, moving = _offset(model, collection), _inverse_scales(model, collection) > 0
    recipes = np.hstack([basis.recipes, basis.constraint_recipes])
    combined, measured = np.zeros((recipes.shape[1], model.space.owned)), []
    for first in range(0, len(basis.members), _SNAPSHOTS_AT_ONCE):
        bench.problem.lu.check()
        part = slice(first, first + _SNAPSHOTS_AT_ONCE)
        states = np.array([bench.load(samples[i].key, "state")[0] for i in basis.members[part]])
        combined += recipes[part].T @ (states - offset)
        for state, point in zip(states, points[basis.members[part]], strict=True):
            measured.append(list(bench.problem.measure(state, point).values()))
    parts = np.split(combined * moving, [basis.recipes.shape[1]])
    modes, pressures = (np.vstack([offset, part]) for part in parts)
    return modes * model.carried, pressures * ~model.carried, np.array(measured)


def _tensor(model: FullModel, tests: Array, modes: Array, pressure: Array) -> Array:
    """Of the residual at modes[0] + pressure + sum_j a_j modes[j]."""
    tensor = np.zeros((len(model.coefficients), len(tests), len(modes), len(modes)))
    constant = model.constant.copy()
    for q, matrix in model.linear:
        constant[q] += multiply(matrix, modes[0] + pressure)
        tensor[q, :, 0, 1:] += tests @ multiply(matrix, modes[1:]).T
    tensor[:, :, 0, 0] = constant @ tests.T
    tensor = total(model.comm, tensor)
    first = 0 if total(model.comm, np.count_nonzero(modes[0])) else 1
    for q, term in model.quadratic:
        tensor[q, :, first:, first:] += term.project(tests, modes[first:])
    return tensor


def _output(
    model: FullModel, output: Functional, modes: Array, pressures: Array, recovery: Array
) -> Array:
    """The rows of an output, apart from a reaction."""
    if output.norm is not None:
        return _norm_rows(model, output.norm, modes, pressures, recovery)
    rows = np.zeros((len(model.coefficients), 1, *recovery.shape[2:]))
    for factor, vector in output.linear:
        rows[model.coefficients.index(factor), 0, 0] += total(model.comm, modes @ vector)
        rows += _rows(total(model.comm, pressures @ vector)[None], recovery)
    for factor, number in output.constant:
        rows[model.coefficients.index(factor), 0, 0, 0] += number
    return rows


def _norm_rows(
    model: FullModel, mask: Mask, modes: Array, pressures: Array, recovery: Array
) -> Array:
    """Rows whose 2-norm is the L2 norm of this part of one field."""
    if total(model.comm, np.count_nonzero(mask & ~model.carried)):
        return _rows(_gram_root(model, pressures * mask), recovery)
    return _linear(model, _gram_root(model, modes * mask))


def _gram_root(model: FullModel, vectors: Array) -> Array:
    """R with |R a| = the L2 norm of a @ vectors, however much their lengths differ."""
    gram = total(model.comm, vectors @ multiply(model.mass, vectors).T)
    lengths = np.sqrt(gram.diagonal())
    values, turn = np.linalg.eigh(gram * reciprocal(lengths) * reciprocal(lengths)[:, None])
    return np.asarray(np.sqrt(np.maximum(values, 0))[:, None] * turn.T * lengths)


def _linear(model: FullModel, matrix: Array) -> Array:
    """The rows matrix @ x, as a tensor."""
    rows = np.zeros((len(model.coefficients), len(matrix), matrix.shape[1], matrix.shape[1]))
    rows[0, :, 0] = matrix
    return rows


def _rows(matrix: Array, tensor: Array) -> Array:
    return np.asarray(np.tensordot(matrix, tensor, (1, 1)).swapaxes(0, 1))
