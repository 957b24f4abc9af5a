"""Projects the equations, the error estimate and the outputs on one basis. A task for a group.

Every row is the full residual times a test function J^-T g, where J is the Jacobian at one
snapshot of the cluster. Such a row reads off the product of g with the error. So g = M mode gives
equations that keep the error orthogonal to the basis, g = M chi the amplitude of a pressure mode
chi, and a few random g the size of the error. Galerkin's equations test with the modes instead.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hpcrom.branches.curve import Bench
from hpcrom.fom.model import FullModel
from hpcrom.fom.outputs import Functional
from hpcrom.fom.terms import multiply
from hpcrom.offline.bases import LocalBasis
from hpcrom.parallel.groups import total
from hpcrom.parallel.records import Record
from hpcrom.study.domain import Array

ESTIMATE_ROWS = 8
_SNAPSHOTS_AT_ONCE = 8


def imposed_values(model: FullModel, points: Array) -> Array:
    """Collective. (coefficients, lifts): from theta to coordinates of what the data prescribe.

    That is the boundary values, and any source in a constraint. Over `points` the coordinates are
    independent, so a basis needs that many modes to meet the data.
    """
    data = model.boundary + model.constant * ~model.space.primal
    theta = model.theta(points)
    sizes = np.sqrt(total(model.comm, np.einsum("qn,qn->q", data, data)))
    data = data / np.where(sizes > 0, sizes, 1)[:, None]
    values, vectors = np.linalg.eigh(total(model.comm, data @ data.T))
    kept = values > 1e-13 * values.max()
    mapping = sizes[:, None] * vectors[:, kept] * np.sqrt(values[kept])
    _, spread, right = np.linalg.svd(theta @ mapping, full_matrices=False)
    kept = spread > 1e-10 * spread[:1]
    return np.asarray(mapping @ right[kept].T / spread[kept])


def project(
    bench: Bench, key: str, basis: LocalBasis, keys: list[str], points: Array
) -> Iterator[Record]:
    """`keys` and `points` are those of all snapshots.

    In the record's tensors, (coefficients, rows, 1 + modes, 1 + modes), index 0 stands for 1.
    """
    problem, model = bench.problem, bench.problem.model
    modes, pressures, measured = _modes(bench, basis, keys, points)
    (state,) = bench.load(keys[basis.reference], "state")
    with problem.lu.counting("projection"):
        problem.lu.at(state, model.theta(points[basis.reference]))
    noise = [model.noise(10 + i) / ESTIMATE_ROWS**0.5 for i in range(ESTIMATE_ROWS)]
    loads = [multiply(model.mass, pressures), np.array(noise), multiply(model.mass, modes)]
    tests = problem.lu.solve(np.vstack(loads[: 3 - basis.galerkin]), transpose=True)
    tests = np.vstack([tests, modes] if basis.galerkin else [tests]) * model.free
    forces = {name: o.test for name, o in problem.outputs.items() if o.test is not None}
    tests = np.vstack([tests, *forces.values()]) * model.space.primal
    tensor = _tensor(model, tests, modes)
    # The modes are free of divergence only up to round-off, so the pressure stays in each row.
    pushed = sum(multiply(matrix, pressures) for q, matrix in model.linear if q == 0)
    coupling = total(model.comm, tests @ (pushed + 0 * pressures).T)
    count = len(pressures)
    recovery = -_rows(np.linalg.inv(coupling[:count]), tensor[:, :count])
    tensor = tensor[:, count:] + _rows(coupling[count:], recovery)
    estimate, equations, reactions = np.split(
        tensor, [ESTIMATE_ROWS, ESTIMATE_ROWS + len(modes)], 1
    )
    arrays = {"equations": equations, "estimate": estimate, "recovery": recovery}
    for i, (name, output) in enumerate(problem.outputs.items()):
        rows = _output(model, output, modes, pressures, recovery)
        arrays[f"output-{i}"] = rows + (
            reactions[:, [list(forces).index(name)]] if name in forces else 0
        )
    arrays |= {"recipes": basis.recipes, "measured": measured}
    for j in range(max(len(modes), count)):
        arrays[f"mode-{j}"] = modes[j : j + 1].sum(axis=0) + pressures[j : j + 1].sum(axis=0)
    yield Record(key, {"modes": len(modes), "constraint_modes": count}, arrays)


def _modes(
    bench: Bench, basis: LocalBasis, keys: list[str], points: Array
) -> tuple[Array, Array, Array]:
    """The modes, those of the constraints, and the outputs of each member."""
    space = bench.problem.model.space
    recipes = np.hstack([basis.recipes, basis.constraint_recipes])
    combined, measured = np.zeros((recipes.shape[1], space.owned)), []
    for first in range(0, len(basis.members), _SNAPSHOTS_AT_ONCE):
        bench.problem.lu.check()
        part = slice(first, first + _SNAPSHOTS_AT_ONCE)
        states = np.array([bench.load(keys[i], "state")[0] for i in basis.members[part]])
        combined += recipes[part].T @ states
        for state, point in zip(states, points[basis.members[part]], strict=True):
            measured.append(list(bench.problem.measure(state, point).values()))
    modes, pressures = np.split(combined, [basis.recipes.shape[1]])
    return modes * space.primal, pressures * ~space.primal, np.array(measured)


def _tensor(model: FullModel, tests: Array, modes: Array) -> Array:
    tensor = np.zeros((len(model.coefficients), len(tests), 1 + len(modes), 1 + len(modes)))
    tensor[:, :, 0, 0] = model.constant @ tests.T
    for q, matrix in model.linear:
        tensor[q, :, 0, 1:] += tests @ multiply(matrix, modes).T
    tensor = total(model.comm, tensor)
    for q, term in model.quadratic:
        tensor[q, :, 1:, 1:] += term.project(tests, modes)
    return tensor


def _output(
    model: FullModel, output: Functional, modes: Array, pressures: Array, recovery: Array
) -> Array:
    """The rows of an output, apart from a reaction."""
    shape = (len(model.coefficients), 1, *recovery.shape[2:])
    if output.norm is not None:
        constraint = total(model.comm, np.count_nonzero(output.norm & ~model.space.primal))
        vectors = (pressures if constraint else modes) * output.norm
        values, turn = np.linalg.eigh(total(model.comm, vectors @ multiply(model.mass, vectors).T))
        root = np.sqrt(np.maximum(values, 0))[:, None] * turn.T
        if constraint:
            return _rows(root, recovery)
        rows = np.zeros(shape).repeat(len(modes), axis=1)
        rows[0, :, 0, 1:] = root
        return rows
    rows = np.zeros(shape)
    for factor, vector in output.linear:
        rows[model.coefficients.index(factor), 0, 0, 1:] += total(model.comm, modes @ vector)
        rows += _rows(total(model.comm, pressures @ vector)[None], recovery)
    for factor, number in output.constant:
        rows[model.coefficients.index(factor), 0, 0, 0] += number
    return rows


def _rows(matrix: Array, tensor: Array) -> Array:
    return np.asarray(np.tensordot(matrix, tensor, (1, 1)).swapaxes(0, 1))
