"""Projects the equations, the error estimate and the outputs on one basis. A task for a group.

The state is u = sum_j a_j V_j, where V_0 is the fields' offset and a_0 = 1. The modes are not yet
lifted: `assembly` later changes from a to the reduced state x. The multipliers, such as the
pressure, have modes chi_j of their own, with amplitudes b_j. Each row of the projection is

    w . F(u; mu) = sum_q theta_q (A_q a + Q_q a a),    with    w = J^-T g,

where J is the Jacobian at the cluster's reference snapshot. Since J^-1 F(u) is about the error e
of u, such a row reads off g . e. With P the L2 product, each field over its scale, and the
lumped mass M_L:

    g = P chi_i        gives the amplitudes b, which are then eliminated from all other rows
    g = M_L^(1/2) z    for random signs z / sqrt(8): the squares of eight such rows sum to about
                       |e|^2, the error estimate. Each field has its own
    g = P V_i          Petrov-Galerkin equations, which keep the error orthogonal to the basis. For
                       orbits J is only approximated, and V_i gives way to `Instants.responses`

The rows come in that order. Galerkin's equations, with w = V_i, may follow or take the place of the
last. Then come the forces: each is a reaction, with w its test function. Terms that are not
quadratic and affine add their empirical quadrature to each row: see `hyper`.

The states may be orbits, whose rows are sums over their `instants`. Vectors are rows,
(count, owned), and every function that takes any is collective.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from hpcrom.continuation.context import Load, SolverContext
from hpcrom.fom.forms.terms import multiply
from hpcrom.fom.model import FullModel
from hpcrom.fom.outputs import Functional
from hpcrom.fom.projection import project_affine, project_conditions, tested_general, weak_tests
from hpcrom.parallel.groups import allreduce
from hpcrom.reduction.bases import LocalBasis
from hpcrom.reduction.hyper.training import HyperReduction, InstantOfTerms, Quadrature
from hpcrom.reduction.instants import Instants, instants_of, over_instants
from hpcrom.reduction.records import BasisModes, Parts, Projection, modes_key
from hpcrom.reduction.snapshot_set import Coordinates, SnapshotSet
from hpcrom.rom.operators.quadratics import Quadratics
from hpcrom.rom.operators.sampled_integrand import Samples
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.solvers.scales import reciprocal
from hpcrom.study.domain import Array, Indices, Mask

ESTIMATE_ROWS = 8
"""A norm from eight random products is within a factor of 3 in 99.9% of cases."""
_SNAPSHOTS_AT_ONCE = 8
"""Enough for a fast matrix product, and few beside the modes that are held."""
_CANCELLED = 1e-12
"""A difference below this share of its terms is round-off."""


@dataclass(frozen=True)
class _Modes:
    """The vectors of one basis. Row 0 of each array is the offset.

    Attributes:
        carried: V, which is zero in the multipliers' values.
        multipliers: chi, which is zero in all others.
    """

    carried: Array
    multipliers: Array

    def in_time(self, instants: Instants) -> Iterator["_Modes"]:
        """Yields their values at each instant."""
        return map(_Modes, instants.values(self.carried), instants.values(self.multipliers))

    def without_offset(self) -> "_Modes":
        """Returns them with zeros in row 0, so that their sums are u - offset."""
        carried = self.carried.copy()
        multipliers = self.multipliers.copy()
        carried[0] = 0
        multipliers[0] = 0
        return _Modes(carried, multipliers)

    def stored(self) -> list[Array]:
        """Returns the vectors V_j + chi_j, as `BasisModes` holds them."""
        count = max(len(self.carried), len(self.multipliers))
        vectors = np.zeros((count, self.carried.shape[1]))
        vectors[: len(self.carried)] += self.carried
        vectors[: len(self.multipliers)] += self.multipliers
        return list(vectors)


@dataclass(frozen=True)
class _RowLayout:
    """How many rows of each kind there are, in the order of the module's description.

    Attributes:
        multipliers: the rows that give b.
        fields: each has ESTIMATE_ROWS rows.
        equation_sets: 2 if the equations are projected with both kinds of test function, or else 1.
        equations: the rows in each such set.
    """

    multipliers: int
    fields: int
    equation_sets: int
    equations: int
    forces: int

    def roles(self) -> tuple[Indices, Mask]:
        """Returns the field whose error each row estimates, or -1; and which are equations."""
        first_equation = self.multipliers + self.fields * ESTIMATE_ROWS
        first_force = first_equation + self.equation_sets * self.equations
        estimated = np.full(first_force + self.forces, -1)
        estimated[self.multipliers : first_equation] = np.arange(self.fields).repeat(ESTIMATE_ROWS)
        is_equation = np.zeros(len(estimated), bool)
        is_equation[first_equation:first_force] = True
        return estimated, is_equation

    def split(self, rows: Quadratics) -> tuple[list[Quadratics], list[Quadratics], Quadratics]:
        """Cuts all rows but the multipliers' into estimates, sets of equations, and reactions."""
        estimates = [rows[f * ESTIMATE_ROWS : (f + 1) * ESTIMATE_ROWS] for f in range(self.fields)]
        start = self.fields * ESTIMATE_ROWS
        equations = []
        for _ in range(self.equation_sets):
            equations.append(rows[start : start + self.equations])
            start += self.equations
        return estimates, equations, rows[start:]


@dataclass(frozen=True)
class _Rows:
    """All rows, as T(a) + C b, summed over the instants. Each instant has its own forces.

    Attributes:
        terms: T.
        coupling: C, (rows, multipliers' modes).
        samples: the points of the empirical quadrature, if T has any.
        corrections: those of its `Quadrature`.
    """

    terms: Quadratics
    coupling: Array
    samples: Samples
    corrections: Array | None = None


def project(
    context: SolverContext, key: str, basis: LocalBasis, snapshots: SnapshotSet
) -> tuple[Projection, BasisModes]:
    """Returns the projection on this basis, which is to be stored under `key`, and its modes."""
    context = context.of(snapshots.orbit)
    instants = instants_of(context.system)
    modes, measured = _read_modes(instants, context.load, basis, snapshots)
    instants.expect(snapshots.coordinates)
    _factorize(context, snapshots, basis.reference)

    _, factors = instants.offset_and_factors(snapshots.coordinates)
    both = basis.either and not instants.model.needs_adjoints
    tests = _test_functions(instants, modes, factors, galerkin=basis.galerkin, both=both)
    layout = _RowLayout(
        multipliers=len(modes.multipliers) - 1,
        fields=len(instants.masks),
        equation_sets=2 if both else 1,
        equations=len(modes.carried) - 1,
        forces=instants.count * instants.forces,
    )
    whole = _exact_rows(instants, tests, modes)
    if instants.steady.problem.sampled:
        rule = _quadrature(instants, basis, snapshots, layout, tests=tests, modes=modes)
        terms = replace(whole.terms, weights=rule.weights)
        whole = _Rows(terms, whole.coupling, rule.samples, rule.corrections)
    del tests  # Those of orbits are large.
    varying = modes.without_offset()
    rows, recovery = _eliminate_multipliers(whole, layout.multipliers)
    estimates, (equations, *alternatives), reactions = layout.split(rows)

    corrections = []
    if whole.corrections is not None:
        zeros = np.zeros_like(equations.linear)
        for weights in np.split(whole.corrections, layout.equation_sets):
            corrections.append(Quadratics.straight(zeros, weights))
    outputs = _outputs(instants, modes, recovery, reactions)
    parts = Parts(
        equations=equations,
        recovery=recovery,
        estimates=estimates,
        variations=[_norm_rows(instants, mask, varying, recovery) for mask in instants.masks],
        outputs=outputs + instants.frequency_readings(modes.carried),
        alternatives=alternatives,
        corrections=corrections,
    )
    projection = Projection.of(
        key,
        basis.coefficients,
        parts,
        norm=instants.gram_root(modes.carried * context.system.unknowns.dynamic),
        measured=measured,
        samples=whole.samples,
    )
    swing = instants.oscillation_norm(modes.carried * factors)
    noise = _output_noise(instants, context.load, snapshots, basis.reference)
    stored = context.kind.storing(BasisModes(key=modes_key(key), vectors=modes.stored()))
    return replace(projection, swing=swing, noise=noise.tolist()), stored


def _read_modes(
    instants: Instants, load: Load, basis: LocalBasis, snapshots: SnapshotSet
) -> tuple[_Modes, Array]:
    """Sums the basis's snapshots into its modes, a few at a time.

    It also returns the full-order outputs of those snapshots, (members, outputs).
    """
    system = instants.system
    offset, factors = instants.offset_and_factors(snapshots.coordinates)
    coefficients = np.hstack([basis.coefficients, basis.multiplier_coefficients])
    sums = np.zeros((coefficients.shape[1], len(offset)))
    measured = []
    for first in range(0, len(basis.members), _SNAPSHOTS_AT_ONCE):
        system.solver.meter.checkpoint()
        batch = slice(first, first + _SNAPSHOTS_AT_ONCE)
        members = basis.members[batch]
        states = np.array([load(snapshots.keys[i], "state")[0] for i in members])
        sums += coefficients[batch].T @ (states - offset)
        for state, point in zip(states, snapshots.points[members], strict=True):
            measured.append(list(system.outputs(state, point).values()))
    sums *= factors > 0  # A field that varies by round-off alone keeps its offset.
    carried = np.vstack([offset, sums[: basis.size]]) * system.unknowns.carried
    multipliers = np.vstack([offset, sums[basis.size :]]) * ~system.unknowns.carried
    return _Modes(carried, multipliers), np.array(measured)


def _factorize(context: SolverContext, snapshots: SnapshotSet, reference: int) -> None:
    """Factorizes J at the reference snapshot, unless the cluster before has left it so."""
    solver = context.system.solver
    key = snapshots.keys[reference]
    if solver.label == key:
        return
    if not context.kind.shares_factorizations:
        # Such a solver keeps parts of earlier Jacobians, on which the model must not depend.
        solver.release()
    with solver.meter.counting("projection"):
        solver.factorize(context.load(key, "state")[0], snapshots.points[reference])
    solver.label = key


def _test_functions(
    instants: Instants, modes: _Modes, factors: Array, *, galerkin: bool, both: bool
) -> Array:
    """Returns w for all rows but the forces. `factors` are 1 over the scale of each value's field.

    The equations have Petrov-Galerkin test functions, Galerkin's, or `both` in that order.
    """
    unknowns = instants.system.unknowns
    root = np.sqrt(unknowns.weights / ESTIMATE_ROWS)
    random = [instants.centred_load(unknowns.signs(10 + i) * root) for i in range(ESTIMATE_ROWS)]
    multipliers = len(modes.multipliers) - 1
    first_equation = multipliers + len(instants.masks) * ESTIMATE_ROWS
    # The loads are filled in one by one, since those of orbits are too large to be held twice.
    loads = np.empty((first_equation + (0 if galerkin else len(modes.carried) - 1), len(root)))
    loads[:multipliers] = instants.mass(modes.multipliers[1:] * factors**2)
    for row, (mask, load) in enumerate(product(instants.masks, random), start=multipliers):
        loads[row] = load * mask
    if not galerkin:
        loads[first_equation:] = instants.mass(instants.responses(modes.carried[1:]) * factors**2)
    tests = instants.adjoints(loads)
    return np.vstack([tests, modes.carried[1:] * factors**2]) if galerkin or both else tests


def _forces(instants: Instants) -> dict[str, Array]:
    """Returns the test function of each output that has a reaction."""
    outputs = instants.steady.problem.outputs.items()
    return {name: output.test for name, output in outputs if output.test is not None}


def _quadrature(
    instants: Instants,
    basis: LocalBasis,
    snapshots: SnapshotSet,
    layout: _RowLayout,
    *,
    tests: Array,
    modes: _Modes,
) -> Quadrature:
    """Trains the empirical quadrature, for all instants together."""
    model = instants.model

    def at_instants() -> Iterator[InstantOfTerms]:
        pairs = zip(_tests_in_time(instants, tests), modes.in_time(instants), strict=True)
        for (w, weak), values in pairs:
            terms = tested_general(model, w, weak)
            yield InstantOfTerms(terms, model.expanded(values.carried), values.multipliers)

    estimated_fields, equations = layout.roles()
    varying = modes.without_offset().carried
    return HyperReduction(
        system=instants.steady,
        basis=basis,
        snapshots=snapshots,
        estimated_fields=estimated_fields,
        equations=equations,
        gram_roots=[instants.gram_root(varying * mask) for mask in instants.masks],
        instants=instants.count,
        summed=len(tests),
        at_instants=at_instants,
    )()


def _tests_in_time(instants: Instants, tests: Array) -> Iterator[tuple[Array, Array]]:
    """Yields for each instant the test functions, and those of the weak form with the forces'."""
    model = instants.model
    carried = instants.steady.unknowns.carried
    forces = [test * carried for test in _forces(instants).values()]
    for w in instants.tests(tests):
        if model.lifted:  # Then the basis meets the other equations by itself.
            w = w * ((model.free | model.pinned) & carried)
        yield w, np.vstack([weak_tests(model, w), *forces])


def _exact_rows(instants: Instants, tests: Array, modes: _Modes) -> _Rows:
    """Projects all but the general terms, on the test functions and on those of the forces."""
    model = instants.model
    by_instant = []
    couplings = []
    pairs = zip(_tests_in_time(instants, tests), modes.in_time(instants), strict=True)
    for (w, weak), values in pairs:
        instants.steady.solver.meter.checkpoint()
        by_instant.append(_exact_terms(model, w, weak, values))
        couplings.append(weak @ _unit_terms(model, values.multipliers[1:]).T)

    def summed(arrays: list[Array]) -> Array:
        """Their rows are the second axis."""
        return over_instants(np.swapaxes(arrays, 1, 2), instants.forces).swapaxes(0, 1).copy()

    terms = Quadratics(
        linear=summed([own.linear for own in by_instant]),
        quadratic=summed([own.quadratic for own in by_instant]),
        coefficients=by_instant[0].coefficients,
    )
    weak_in_time = (weak for _, weak in _tests_in_time(instants, tests))
    coupling = allreduce(model.comm, over_instants(np.array(couplings), instants.forces))
    return _Rows(instants.with_inertia(terms, weak_in_time, modes.carried), coupling, Samples())


def _exact_terms(model: FullModel, tests: Array, weak: Array, modes: _Modes) -> Quadratics:
    """Returns A_q and Q_q, for the state chi_0 + sum_j a_j V_j.

    `weak` are the test functions of the weak form: those that go with the `tests`, and then those
    of the forces. The `tests` themselves apply to the conditions that are no part of that form.
    """
    with_offsets = np.vstack([modes.carried[0] + modes.multipliers[0], modes.carried[1:]])
    linear = project_affine(model, weak, model.expanded(with_offsets))
    if model.conserved or model.levels or not model.lifted:
        linear[:, : len(tests)] += project_conditions(model, tests, with_offsets)

    v = model.expanded(modes.carried)
    curved = np.unique([q for q, _ in model.quadratic]).astype(np.int64)
    quadratic = np.zeros((len(curved), len(weak), len(v), len(v)))
    first = 0 if allreduce(model.comm, np.count_nonzero(v[0])) else 1  # Skip an offset of zero.
    for q, term in model.quadratic:
        quadratic[curved.searchsorted(q), :, first:, first:] += term.project(weak, v[first:])
    return Quadratics(linear, quadratic, curved)


def _unit_terms(model: FullModel, states: Array) -> Array:
    """Applies the linear terms with the coefficient 1. They hold all that concerns a multiplier."""
    parts = (multiply(matrix, states) for q, matrix in model.linear if q == 0 and len(states))
    return np.asarray(sum(parts, np.zeros_like(states)))


def _eliminate_multipliers(rows: _Rows, count: int) -> tuple[Quadratics, Quadratics]:
    """Returns the rows after the multipliers' `count`, and the amplitudes (1, b), both in a alone.

    The first rows, T1(a) + C1 b = 0, give b = -C1^-1 T1(a). The others become T2(a) + C2 b. In the
    equations C2 is round-off, but in a force, or the multipliers' estimate, it is their own part.
    """
    b = rows.terms[:count].combined(-np.linalg.inv(rows.coupling[:count]))
    others = rows.terms[count:] + b.combined(rows.coupling[count:])
    # The multipliers' offset has the amplitude 1, which is a_0.
    coefficients, _, modes = b.linear.shape
    first_row = np.zeros((count + 1, modes))
    first_row[0, 0] = 1
    one_row_down = np.eye(count + 1, count, -1)
    return others, Quadratics.constant(coefficients, first_row) + b.combined(one_row_down)


def _outputs(
    instants: Instants, modes: _Modes, recovery: Quadratics, reactions: Quadratics
) -> list[Quadratics]:
    """Returns for each output its rows at all instants, one instant after the other.

    `recovery` gives the multipliers' amplitudes. `reactions` has a row for each force at the first
    instant, then at the second, and so on.
    """
    outputs = instants.steady.problem.outputs
    forces = list(_forces(instants))
    signals: dict[str, list[Quadratics]] = {name: [] for name in outputs}
    for instant, values in enumerate(modes.in_time(instants)):
        for name, output in outputs.items():
            signals[name].append(_output_rows(instants.steady, output, values, recovery))
        for row, name in enumerate(forces, start=instant * len(forces)):
            signals[name][-1] += reactions[row : row + 1]
    return [Quadratics.stack(rows, leading=len(rows))[0] for rows in signals.values()]


def _output_rows(
    system: FullOrderSystem, output: Functional, modes: _Modes, recovery: Quadratics
) -> Quadratics:
    """Returns the rows of a norm, or else one row for the part of an output that is affine in u."""
    if output.norm is not None and not output.powers:
        return _norm_rows(Instants(system), output.norm, modes, recovery)
    model = system.model
    linear = np.zeros((len(model.coefficients), 1, len(modes.carried)))
    by_multipliers = np.zeros((1, len(modes.multipliers)))
    for factor, vector in output.linear:
        linear[model.coefficients.index(factor), 0] += allreduce(model.comm, modes.carried @ vector)
        by_multipliers += allreduce(model.comm, modes.multipliers @ vector)
    for factor, number in output.constant:
        linear[model.coefficients.index(factor), 0, 0] += number
    return Quadratics.straight(linear) + recovery.combined(by_multipliers)


def _norm_rows(instants: Instants, mask: Mask, modes: _Modes, recovery: Quadratics) -> Quadratics:
    """Returns rows whose 2-norm is the L2 norm of the masked part of one field."""
    model = instants.model
    if allreduce(model.comm, np.count_nonzero(mask & ~instants.system.unknowns.carried)):
        return recovery.combined(instants.gram_root(modes.multipliers * mask))
    return Quadratics.constant(len(model.coefficients), instants.gram_root(modes.carried * mask))


def _output_noise(instants: Instants, load: Load, snapshots: SnapshotSet, snapshot: int) -> Array:
    """Returns how much each output changes, if a snapshot changes by what a solve leaves open."""
    system = instants.system
    point = snapshots.points[snapshot]
    (state,) = load(snapshots.keys[snapshot], "state")
    # Integrals notice a uniform change, and derivatives a rough one.
    pattern = 1.0 + 0.5 * system.unknowns.signs(3)
    moved = state.copy()
    for mask, size in zip(instants.masks, snapshots.coordinates.sizes.values(), strict=True):
        moved += mask * pattern * size.uncertainty
    before = np.array(list(system.outputs(state, point).values()))
    after = np.array(list(system.outputs(moved, point).values()))
    return np.nan_to_num(np.abs(after - before), posinf=0)


def prescribed_data(system: FullOrderSystem, coordinates: Coordinates) -> Array:
    """Returns the boundary values and the constraints' sources, (coefficients, owned).

    Multiplied by theta(mu), they are the data that u - offset must meet, with each field on its
    scale. A model that is not `lifted` has none: its reduced equations hold the boundary values.
    """
    model = system.model
    unknowns = system.unknowns
    if not model.lifted:
        return np.zeros(model.boundary.shape)
    offset, factors = Instants(system).offset_and_factors(coordinates)
    signs = unknowns.signs(0)

    def constraints(state: Array) -> Array:
        """Returns the linear part of the multipliers' equations at this state."""
        return model.folded(_unit_terms(model, model.expanded(state))) * ~unknowns.carried

    def typical(vector: Array) -> Array:
        """Returns, for each value, the root mean square of its field."""
        return np.asarray((unknowns.norms(vector) / unknowns.norms(signs))[unknowns.field])

    # The offset changes only the data with the coefficient 1. What it cancels is set to zero.
    values = model.boundary.copy()
    values[0] -= offset * model.fixed + (offset - model.expanded(offset))
    values[0, np.abs(values[0]) <= _CANCELLED * typical(offset)] = 0
    sources = model.folded(model.constant) * ~unknowns.carried
    sources[0] += constraints(offset)
    sources[0, np.abs(sources[0]) <= _CANCELLED * typical(constraints(offset * signs))] = 0
    # A source counts as much as the values that it takes to answer it.
    response = typical(constraints(signs * reciprocal(factors) * unknowns.carried))
    return np.asarray(values * factors + sources * reciprocal(response))
