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

The states may be orbits, whose rows are sums over their `instants`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import pairwise
from operator import add

import numpy as np

from hpcrom.continuation.context import Load, SolverContext
from hpcrom.fom.forms.terms import multiply
from hpcrom.fom.model import FullModel
from hpcrom.fom.outputs import Functional
from hpcrom.parallel.groups import allreduce
from hpcrom.reduction.bases import LocalBasis
from hpcrom.reduction.hyper.training import Quadrature, hyper_reduce
from hpcrom.reduction.instants import Instants, OrbitInstants, instants_of
from hpcrom.reduction.records import BasisModes, Parts, Projection, modes_key
from hpcrom.reduction.snapshot_set import Coordinates, SnapshotSet
from hpcrom.rom.operators.quadratics import Quadratics
from hpcrom.rom.operators.sampled_integrand import Samples
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.solvers.scales import reciprocal
from hpcrom.study.domain import Array, Mask

ESTIMATE_ROWS = 8
"""A norm from eight random products is within a factor of 3 in 99.9% of cases."""
_SNAPSHOTS_AT_ONCE = 8
"""Enough for a fast matrix product, and few beside the modes that are held."""
_CANCELLED = 1e-12
"""A difference below this share of its terms is round-off."""


@dataclass(frozen=True)
class _Instant:
    """The rows at one instant: of the test functions, and then of the forces.

    Attributes:
        coupling: their part C b in the multipliers' amplitudes b.
        corrections: those of its `Quadrature`. The sum over an orbit's instants has none.
    """

    rows: Quadratics
    coupling: Array
    samples: Samples
    corrections: Array | None = None


def project(
    context: SolverContext, key: str, basis: LocalBasis, snapshots: SnapshotSet
) -> tuple[Projection, BasisModes]:
    """Collective."""
    context = context.of(snapshots.orbit)
    instants = instants_of(context.system)
    model, masks = instants.model, instants.masks
    modes, pressures, measured = _modes(instants, context.load, basis, snapshots)
    instants.expect(snapshots.coordinates)
    _factorize(context, snapshots, basis.reference)
    factors = instants.offset_and_factors(snapshots.coordinates)[1]
    weighted = modes[1:] * factors**2
    tests = _test_functions(instants, weighted, pressures[1:] * factors**2, basis.galerkin)
    sets = 1 + bool(basis.either and not model.needs_adjoints)
    tests = np.vstack([tests, *[weighted] * (sets - 1)])
    varying, pushing = (np.vstack([0 * part[:1], part[1:]]) for part in (modes, pressures))

    # After the multipliers' rows come each field's estimate, each set of equations, and the forces.
    ends = np.cumsum([0, *[ESTIMATE_ROWS] * len(masks), *[len(modes) - 1] * sets])
    numbers = np.arange(len(tests) + len(_forces(instants))) - (len(pressures) - 1)
    part = np.searchsorted(ends, numbers, "right") - 1
    roles = np.where(part < len(masks), part, -1), (part >= len(masks)) & (part < len(masks) + sets)
    quadrature = None
    if instants.steady.problem.sampled:
        # The errors of the instants' quadratures add up as if by chance.
        finer = replace(basis, tolerance=basis.tolerance / instants.count**0.5)
        roots = [instants.gram_root(varying * mask) for mask in masks]
        quadrature = partial(
            hyper_reduce,
            instants.steady,
            finer,
            snapshots,
            roles=roles,
            roots=roots,
            instants=instants.count,
        )
    each = [
        _at_instant(instants, q, tests, modes, pressures, quadrature) for q in range(instants.count)
    ]
    whole = _summed(each, len(tests))
    rows, amplitudes = _eliminated(whole, len(pressures) - 1)
    recovery = _with_offset(amplitudes)
    found = [rows[a:b] for a, b in pairwise(ends.tolist())]
    estimates, (equations, *others) = found[: len(masks)], found[len(masks) :]

    readings, swing = _outputs(instants, modes, pressures, recovery, rows[ends[-1] :]), None
    if isinstance(instants, OrbitInstants):
        frequency = instants.frequencies(modes)[None]
        readings.append(Quadratics.constant(len(model.coefficients), frequency))
        swing = instants.gram_root(instants.oscillations(modes) * factors)
    variations = [_norm_rows(instants, mask, varying, pushing, recovery) for mask in masks]
    corrections = []
    if whole.corrections is not None:
        zeros = np.zeros_like(equations.linear)
        corrections = [Quadratics.straight(zeros, own) for own in np.split(whole.corrections, sets)]
    parts = Parts(equations, recovery, estimates, variations, readings, others, corrections)
    norm = instants.gram_root(modes * context.system.unknowns.dynamic)
    projection = Projection.of(key, basis.coefficients, parts, norm, measured, whole.samples)
    vectors = np.zeros((max(len(modes), len(pressures)), modes.shape[1]))
    vectors[: len(modes)] += modes
    vectors[: len(pressures)] += pressures
    stored = context.storing(BasisModes(key=modes_key(key), vectors=list(vectors)))
    noise = _output_noise(instants, context.load, snapshots, basis.reference)
    return replace(projection, swing=swing, noise=noise.tolist()), stored


def _output_noise(instants: Instants, load: Load, snapshots: SnapshotSet, snapshot: int) -> Array:
    """By how much each output changes, if this snapshot changes by what a solve leaves open."""
    system, point = instants.system, snapshots.points[snapshot]
    (state,) = load(snapshots.keys[snapshot], "state")
    # Integrals notice a uniform change, and derivatives a rough one.
    pattern = 1.0 + 0.5 * system.unknowns.signs(3)
    moved = state.copy()
    for mask, size in zip(instants.masks, snapshots.coordinates.sizes.values(), strict=True):
        moved += mask * pattern * size.uncertainty
    before, after = (np.array([*system.outputs(u, point).values()]) for u in (state, moved))
    return np.nan_to_num(np.abs(after - before), posinf=0)


def _factorize(context: SolverContext, snapshots: SnapshotSet, reference: int) -> None:
    """At this snapshot, unless the cluster before has left it so."""
    solver, key = context.system.solver, snapshots.keys[reference]
    if solver.label != key:
        if snapshots.orbit is not None:  # Kept blocks would make the model depend on earlier tasks.
            solver.release()
        with solver.meter.counting("projection"):
            solver.factorize(context.load(key, "state")[0], snapshots.points[reference])
        solver.label = key


def _forces(instants: Instants) -> dict[str, Array]:
    """The test function of each output that has a reaction."""
    outputs = instants.steady.problem.outputs.items()
    return {name: output.test for name, output in outputs if output.test is not None}


def _at_instant(
    instants: Instants,
    q: int,
    tests: Array,
    modes: Array,
    pressures: Array,
    quadrature: Callable[..., Quadrature] | None,
) -> _Instant:
    """`quadrature` is `hyper_reduce`, with all its arguments but the vectors."""
    model, carried = instants.model, instants.steady.unknowns.carried
    w, v, chi = instants.tests(tests, q), instants.values(modes, q), instants.values(pressures, q)
    if model.lifted:  # Then the basis meets the other equations by itself.
        w = w * (model.free | model.pinned) * carried
    weak = np.vstack(
        [model.weak_tests(w), *(test * carried for test in _forces(instants).values())]
    )
    rows = instants.with_inertia(_rows(model, w, weak, v, chi[0]), weak, modes, q)
    rule = Quadrature(Samples(), None, None)
    if quadrature is not None:
        rule = quadrature((model.tested_general(w, weak), model.expanded(v), chi))
        rows = replace(rows, weights=rule.weights)
    instants.steady.solver.meter.checkpoint()
    coupling = allreduce(model.comm, weak @ _unit_terms(model, chi[1:]).T)
    return _Instant(rows, coupling, rule.samples, rule.corrections)


def _outputs(
    instants: Instants, modes: Array, pressures: Array, recovery: Quadratics, reactions: Quadratics
) -> list[Quadratics]:
    """For each output, its rows at all instants. `reactions` has each force's at each in turn."""
    outputs, forces = instants.steady.problem.outputs, list(_forces(instants))
    signals: dict[str, list[Quadratics]] = {name: [] for name in outputs}
    for q in range(instants.count):
        v, chi = instants.values(modes, q), instants.values(pressures, q)
        for name, output in outputs.items():
            signals[name].append(_output(instants.steady, output, v, chi, recovery))
        for row, name in enumerate(forces, q * len(forces)):
            signals[name][-1] += reactions[row : row + 1]
    return [Quadratics.stack(rows, leading=len(rows))[0] for rows in signals.values()]


def _summed(parts: list[_Instant], count: int) -> _Instant:
    """The first `count` rows summed over the instants, and then the others of each instant."""
    if len(parts) == 1:
        return parts[0]
    samples, columns = Samples.joined([part.samples for part in parts])
    each = []
    for part, own in zip(parts, columns, strict=True):
        weights = None
        if part.rows.weights is not None:
            weights = np.zeros((len(part.rows), sum(map(len, columns))))
            weights[:, own] = part.rows.weights
        each.append(replace(part.rows, weights=weights))
    blocks = [reduce(add, (rows[:count] for rows in each)), *(rows[count:] for rows in each)]
    couplings = np.array([part.coupling for part in parts])
    coupling = np.vstack([couplings[:, :count].sum(axis=0), *couplings[:, count:]])
    return _Instant(Quadratics.stack(blocks, leading=len(blocks))[0], coupling, samples)


def prescribed_data(system: FullOrderSystem, coordinates: Coordinates) -> Array:
    """Collective. (coefficients, owned): the boundary values and the multipliers' sources.

    They are those for u - offset, with each field on its scale. A model that is not `lifted` has
    none: its reduced equations hold the boundary values too.
    """
    model, unknowns = system.model, system.unknowns
    offset, factors = Instants(system).offset_and_factors(coordinates)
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


def _modes(
    instants: Instants, load: Load, basis: LocalBasis, snapshots: SnapshotSet
) -> tuple[Array, Array, Array]:
    """V and chi, each as rows after the offset, and the members' outputs."""
    system, (offset, factors) = instants.system, instants.offset_and_factors(snapshots.coordinates)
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


def _test_functions(instants: Instants, modes: Array, pressures: Array, galerkin: bool) -> Array:
    """w, as rows: for the multipliers, for each field's estimate, and then for the equations.

    The modes come without the offset, and over the squares of their fields' scales.
    """
    unknowns = instants.system.unknowns
    root = np.sqrt(unknowns.weights / ESTIMATE_ROWS)
    random = [instants.centred_load(unknowns.signs(10 + i) * root) for i in range(ESTIMATE_ROWS)]
    loads = [instants.mass(pressures), *(random * mask for mask in instants.masks)]
    if not galerkin:
        loads.append(instants.mass(modes))
    tests = instants.adjoints(np.vstack(loads))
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


def _eliminated(whole: _Instant, count: int) -> tuple[Quadratics, Quadratics]:
    """The rows after the `count` of the multipliers, and their amplitudes b, both in a alone.

    With the multipliers, the rows are T(a) + C b. The first of them give b = -C1^-1 T1(a). In the
    equations C2 is round-off, but in a force, or the multipliers' estimate, it is their own part.
    """
    rows, coupling = whole.rows, whole.coupling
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
        return _norm_rows(Instants(system), output.norm, modes, pressures, recovery)
    model, by_multipliers = system.model, np.zeros((1, len(pressures)))
    linear = np.zeros((len(model.coefficients), 1, len(modes)))
    for factor, vector in output.linear:
        linear[model.coefficients.index(factor), 0] += allreduce(model.comm, modes @ vector)
        by_multipliers += allreduce(model.comm, pressures @ vector)
    for factor, number in output.constant:
        linear[model.coefficients.index(factor), 0, 0] += number
    return Quadratics.straight(linear) + recovery.combined(by_multipliers)


def _norm_rows(
    instants: Instants, mask: Mask, modes: Array, pressures: Array, recovery: Quadratics
) -> Quadratics:
    """Rows whose 2-norm is the L2 norm of this part of one field."""
    model = instants.model
    if allreduce(model.comm, np.count_nonzero(mask & ~instants.system.unknowns.carried)):
        return recovery.combined(instants.gram_root(pressures * mask))
    return Quadratics.constant(len(model.coefficients), instants.gram_root(modes * mask))
