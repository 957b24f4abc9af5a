"""Projects the equations, the error estimate and the outputs on one basis. A task for a group.

The state is u = sum_j a_j V_j, where V_0 is the fields' offset and a_0 = 1. The modes are not yet
lifted: `assembly` later changes from a to the reduced state x. Each row is

    w . F(u; mu) = sum_q theta_q (A_q a + Q_q a a),    with    w = J^-T g,

where J is the Jacobian at the cluster's reference snapshot. Since J^-1 F(u) is about the error e
of u, such a row reads off g . e. With P the L2 product, each field over its scale, and the
lumped mass M_L:

    g = P V_i          Petrov-Galerkin equations, which keep the error orthogonal to the basis
    g = P chi_i        the amplitude of the multipliers' mode chi_i, such as one of the pressure
    g = M_L^(1/2) z    for random signs z / sqrt(8): the squares of eight such rows sum to about
                       |e|^2, the error estimate. Each field has its own

Galerkin's equations have w = V_i instead. A force is a reaction, with w its test function. Terms
that are not quadratic and affine add their empirical quadrature to each row: see `hyper`.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Annotated

import numpy as np

from hpcrom._json import Json
from hpcrom.continuation.context import Load
from hpcrom.fom.model import FullModel
from hpcrom.fom.outputs import Functional
from hpcrom.fom.terms import multiply
from hpcrom.parallel.groups import allreduce
from hpcrom.parallel.records import Dataset, Result
from hpcrom.reduction.bases import LocalBasis
from hpcrom.reduction.hyper import hyper_reduce
from hpcrom.reduction.snapshot_set import Coordinates, SnapshotSet
from hpcrom.rom.quadratics import Quadratics
from hpcrom.rom.samples import Samples
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.solvers.linear import ESTIMATE
from hpcrom.solvers.scales import reciprocal
from hpcrom.study.domain import Array, Mask

ESTIMATE_ROWS = 8
"""A norm from eight random products is within a factor of 3 in 99.9% of cases."""
_SNAPSHOTS_AT_ONCE = 8
"""Enough for a fast matrix product, and few beside the modes that are held."""
_CANCELLED = 1e-12
"""A difference below this share of its terms is round-off."""


@dataclass(frozen=True)
class Parts:
    """The rows of a projection, in the amplitudes a.

    Attributes:
        equations: a row for each mode, or none for the snapshots of another solver.
        recovery: the amplitudes of the multipliers' modes.
        estimates, variations: for each field, rows whose norm is its error, and |u - offset|.
        outputs: for each, one row, or several whose norm it is.
        alternatives: Galerkin's equations, if the snapshots are to decide between the two.
    """

    equations: Quadratics
    recovery: Quadratics
    estimates: list[Quadratics]
    variations: list[Quadratics]
    outputs: list[Quadratics]
    alternatives: list[Quadratics] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class Projection(Result):
    """The small arrays of one cluster.

    Attributes:
        coefficients: those of the basis as it was projected; another run's may differ in sign.
        linear, quadratic, curved, weights: all rows, as in `Quadratics`.
        spans: the rows of each part.
        norm: a matrix: |norm @ a| is the L2 norm of the dynamic fields.
        measured: (members, outputs), the full-order outputs.
        integrands, sampled: the facts and the arrays of its `Samples`.
    """

    coefficients: Annotated[Array, Dataset("recipes")]
    linear: Annotated[Array, Dataset("linear")]
    quadratic: Annotated[Array, Dataset("quadratic")]
    curved: list[int]
    spans: dict[str, list[list[int]]]
    norm: Annotated[Array, Dataset("norm")]
    measured: Annotated[Array, Dataset("measured")]
    weights: Annotated[Array | None, Dataset("weights")] = None
    integrands: Json | None = None
    sampled: Annotated[list[Array], Dataset("sampled-{}")] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        key: str,
        coefficients: Array,
        parts: Parts,
        norm: Array,
        measured: Array,
        samples: Samples | None = None,
    ) -> Projection:
        integrands, sampled = samples.stored() if samples else (None, [])
        groups = {name: v if isinstance(v, list) else [v] for name, v in vars(parts).items()}
        rows, spans = Quadratics.stack([part for group in groups.values() for part in group])
        ends = iter(spans.tolist())
        return cls(
            key=key,
            coefficients=coefficients,
            linear=rows.linear,
            quadratic=rows.quadratic,
            curved=rows.coefficients.tolist(),
            spans={name: [next(ends) for _ in group] for name, group in groups.items()},
            norm=norm,
            measured=measured,
            weights=rows.weights,
            integrands=integrands,
            sampled=sampled,
        )

    @cached_property
    def parts(self) -> Parts:
        rows = Quadratics(
            self.linear, self.quadratic, np.array(self.curved, np.int64), self.weights
        )
        (equations,), (recovery,), *lists = (
            [rows[a:b] for a, b in spans] for spans in self.spans.values()
        )
        return Parts(equations, recovery, *lists)

    @cached_property
    def samples(self) -> Samples:
        return Samples.of(self.integrands, self.sampled) if self.integrands else Samples()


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
    system.expect(np.array([size.scale for size in snapshots.coordinates.sizes.values()]))
    if system.solver.label != (reference := snapshots.keys[basis.reference]):
        with system.solver.meter.counting("projection"):
            system.solver.factorize(load(reference, "state")[0], snapshots.points[basis.reference])
        system.solver.label = reference
    weights = _offset_and_factors(system, snapshots.coordinates)[1] ** 2
    tests = _test_functions(system, modes[1:] * weights, pressures[1:] * weights, basis.galerkin)
    sets = 1 + bool(model.general and basis.either and not model.needs_adjoints)
    tests = np.vstack([tests, *[modes[1:] * weights] * (sets - 1)])
    forces = {name: output.test for name, output in outputs.items() if output.test is not None}
    if model.lifted:  # Then the basis meets the other equations by itself.
        tests = tests * (model.free | model.pinned) * unknowns.carried
    weak = np.vstack(
        [model.weak_tests(tests), *(test * unknowns.carried for test in forces.values())]
    )
    varying, pushing = (np.vstack([0 * part[:1], part[1:]]) for part in (modes, pressures))
    ends = np.cumsum(
        [0, *[ESTIMATE_ROWS] * len(masks), *[len(modes) - 1] * sets, *[1] * len(forces)]
    )

    rows, samples = _rows(model, tests, weak, modes, pressures[0]), Samples()
    if system.problem.sampled:
        part = np.searchsorted(ends, np.arange(len(weak)) - (len(pressures) - 1), "right") - 1
        in_equations = (part >= len(masks)) & (part < len(masks) + sets)
        roles = np.where(part < len(masks), part, -1), in_equations
        roots = [_gram_root(model, varying * mask) for mask in masks]
        given = model.tested_general(tests, weak), model.expanded(modes), pressures
        samples, quadrature = hyper_reduce(system, basis, snapshots, given, roles, roots)
        rows = replace(rows, weights=quadrature)
    rows, amplitudes = _eliminated(model, weak, rows, pressures)
    recovery = _with_offset(amplitudes)
    found = [rows[a:b] for a, b in pairwise(ends.tolist())]
    readings = {n: _output(system, o, modes, pressures, recovery) for n, o in outputs.items()}
    for name, reaction in zip(forces, found[len(masks) + sets :], strict=True):
        readings[name] += reaction
    variations = [_norm_rows(system, mask, varying, pushing, recovery) for mask in masks]
    estimates, (equations, *others) = found[: len(masks)], found[len(masks) : len(masks) + sets]
    parts = Parts(equations, recovery, estimates, variations, [*readings.values()], others)
    norm = _gram_root(model, modes * unknowns.dynamic)
    projection = Projection.of(key, basis.coefficients, parts, norm, measured, samples)
    vectors = np.zeros((max(len(modes), len(pressures)), model.space.owned))
    vectors[: len(modes)] += modes
    vectors[: len(pressures)] += pressures
    return projection, Modes(key=modes_key(key), vectors=list(vectors))


def prescribed_data(system: FullOrderSystem, coordinates: Coordinates) -> Array:
    """Collective. (coefficients, owned): the boundary values and the multipliers' sources.

    They are those for u - offset, with each field on its scale. A model that is not `lifted` has
    none: its reduced equations hold the boundary values too.
    """
    model, unknowns = system.model, system.unknowns
    offset, factors = _offset_and_factors(system, coordinates)
    values, sources = model.boundary.copy(), model.folded(model.constant) * ~unknowns.carried
    values[0] -= offset * model.fixed + (offset - model.expanded(offset))

    def constraints(state: Array) -> Array:
        return model.folded(_unit_terms(model, model.expanded(state))) * ~unknowns.carried

    sources[0] += constraints(offset)
    norms, signs = unknowns.norms, unknowns.signs(0)
    for data, terms in ((values[0], offset), (sources[0], constraints(offset * signs))):
        typical = norms(terms) / norms(signs)
        data[np.abs(data) <= _CANCELLED * typical[unknowns.field]] = 0
    # A source counts as much as the values that it takes to answer it.
    answers = norms(constraints(signs * reciprocal(factors) * unknowns.carried)) / norms(signs)
    data = values * factors + sources * reciprocal(answers)[unknowns.field]
    return np.asarray(data * model.lifted)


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
    tests = system.solver.solve(np.vstack(loads), transpose=True, tolerance=ESTIMATE)
    return np.vstack([tests, modes]) if galerkin else tests


def _rows(model: FullModel, tests: Array, weak: Array, modes: Array, pressure: Array) -> Quadratics:
    """For the residual at V_0 + pressure + sum_j a_j V_j, without its general terms.

    `weak` are the test functions of the weak form: those that go with the `tests`, and more.
    """
    shifted = np.vstack([modes[0] + pressure, modes[1:]])
    linear = model.project_affine(weak, model.expanded(shifted))
    if model.conserved or model.levels or not model.lifted:
        linear[:, : len(tests)] += model.project_conditions(tests, shifted)
    tests, modes = weak, model.expanded(modes)
    curved = np.unique([q for q, _ in model.quadratic]).astype(np.int64)
    quadratic = np.zeros((len(curved), len(tests), len(modes), len(modes)))
    first = 0 if allreduce(model.comm, np.count_nonzero(modes[0])) else 1
    for q, term in model.quadratic:
        quadratic[curved.searchsorted(q), :, first:, first:] += term.project(tests, modes[first:])
    return Quadratics(linear, quadratic, curved)


def _eliminated(
    model: FullModel, tests: Array, rows: Quadratics, pressures: Array
) -> tuple[Quadratics, Quadratics]:
    """The rows after those of the multipliers, and the multipliers' amplitudes b, both in a alone.

    With the multipliers, the rows are T(a) + C b. The first of them give b = -C1^-1 T1(a). In the
    equations C2 is round-off, but in a force, or the multipliers' estimate, it is their own part.
    """
    count = len(pressures) - 1
    coupling = allreduce(model.comm, tests @ _unit_terms(model, pressures[1:]).T)
    amplitudes = rows[:count].combined(-np.linalg.inv(coupling[:count]))
    return rows[count:] + amplitudes.combined(coupling[count:]), amplitudes


def _with_offset(amplitudes: Quadratics) -> Quadratics:
    """With a first row that is 1, for the multipliers' offset."""
    coefficients, count, n = amplitudes.linear.shape
    one = Quadratics.constant(coefficients, np.eye(count + 1, 1) @ np.eye(1, n))
    return one + amplitudes.combined(np.eye(count + 1, count, -1))


def _unit_terms(model: FullModel, states: Array) -> Array:
    """The linear terms with the coefficient 1. They hold all that concerns a multiplier."""
    parts = (multiply(matrix, states) for q, matrix in model.linear if q == 0)
    return np.asarray(sum(parts, 0 * states))


def _output(
    system: FullOrderSystem,
    output: Functional,
    modes: Array,
    pressures: Array,
    recovery: Quadratics,
) -> Quadratics:
    """The rows of an output, apart from a reaction."""
    if output.norm is not None and not output.powers:
        return _norm_rows(system, output.norm, modes, pressures, recovery)
    model, by_multipliers = system.model, np.zeros((1, len(pressures)))
    linear = np.zeros((len(model.coefficients), 1, len(modes)))
    for factor, vector in output.linear:
        linear[model.coefficients.index(factor), 0] += allreduce(model.comm, modes @ vector)
        by_multipliers += allreduce(model.comm, pressures @ vector)
    for factor, number in output.constant:
        linear[model.coefficients.index(factor), 0, 0] += number
    return Quadratics.straight(linear) + recovery.combined(by_multipliers)


def _norm_rows(
    system: FullOrderSystem, mask: Mask, modes: Array, pressures: Array, recovery: Quadratics
) -> Quadratics:
    """Rows whose 2-norm is the L2 norm of this part of one field."""
    model = system.model
    if allreduce(model.comm, np.count_nonzero(mask & ~system.unknowns.carried)):
        return recovery.combined(_gram_root(model, pressures * mask))
    return Quadratics.constant(len(model.coefficients), _gram_root(model, modes * mask))


def _gram_root(model: FullModel, vectors: Array) -> Array:
    """R with |R a| = the L2 norm of a @ vectors, however much their lengths differ."""
    gram = allreduce(model.comm, vectors @ multiply(model.mass, vectors).T)
    lengths = np.sqrt(gram.diagonal())
    values, axes = np.linalg.eigh(gram * reciprocal(lengths) * reciprocal(lengths)[:, None])
    return np.asarray(np.sqrt(np.maximum(values, 0))[:, None] * axes.T * lengths)
