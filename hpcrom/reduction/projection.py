"""Projects the equations and the error estimate on the stored modes of a cluster. A group's task.

With the modes V and chi of `modes`, and their amplitudes a and b, each row of the projection is

    w . F(u; mu) = sum_q theta_q (A_q a + Q_q a a) + C b,    with    w = J^-T g,

where J is the Jacobian at the cluster's reference snapshot. Since J^-1 F(u) is about the error e
of u, such a row reads off g . e. With P the L2 product, each field over its scale, and the
lumped mass M_L:

    g = P chi_i        gives the amplitudes b, which are then eliminated from all other rows
    g = M_L^(1/2) z    for random signs z / sqrt(8): the squares of eight such rows sum to about
                       |e|^2, the error estimate. Each field has its own
    g = P V_i          Petrov-Galerkin equations, which keep the error orthogonal to the basis

The rows come in that order. Galerkin's equations, with w = V_i, may follow or take the place of the
last. Terms that are not quadratic and affine add their empirical quadrature to each row: see
`hyper`. Without those, no row depends on another, so several groups can share them.

The states may be orbits, whose rows are sums over their `instants`. Vectors are rows,
(count, owned), and every function that takes any is collective.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from hpcrom.continuation.context import SolverContext
from hpcrom.fom.forms.terms import multiply
from hpcrom.fom.model import FullModel
from hpcrom.fom.projection import project_affine, project_conditions, tested_general, weak_tests
from hpcrom.parallel.groups import allreduce
from hpcrom.reduction.bases import LocalBasis
from hpcrom.reduction.hyper.training import HyperReduction, InstantOfTerms, Quadrature
from hpcrom.reduction.instants import Instants, instants_of, over_instants
from hpcrom.reduction.layout import ESTIMATE_ROWS, RowLayout
from hpcrom.reduction.modes import Modes, read_modes
from hpcrom.reduction.records import CoupledRows, StoredRows, rows_key
from hpcrom.reduction.snapshot_set import Coordinates, SnapshotSet
from hpcrom.rom.operators.quadratics import Quadratics
from hpcrom.rom.operators.sampled_integrand import Samples
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.solvers.scales import reciprocal
from hpcrom.study.domain import Array

_CANCELLED = 1e-12
"""A difference below this share of its terms is round-off."""


def row_layout(model: FullModel, basis: LocalBasis, snapshots: SnapshotSet) -> RowLayout:
    """Returns the rows that the equations have on this basis. It is not collective."""
    return RowLayout(
        multipliers=basis.multiplier_coefficients.shape[1],
        fields=len(snapshots.coordinates.sizes),
        equations=basis.size,
        petrov=not basis.galerkin,
        galerkin=basis.galerkin or (basis.either and not model.needs_adjoints),
        sampled=bool(model.general) or any(not level.weights for level in model.levels),
    )


def project(
    context: SolverContext, key: str, basis: LocalBasis, snapshots: SnapshotSet, blocks: range
) -> list[StoredRows]:
    """Returns the records of these blocks of rows, on the stored basis with this key."""
    context = context.of(snapshots.orbit)
    instants = instants_of(context.system)
    model = instants.model
    layout = row_layout(model, basis, snapshots)
    rows = range(layout.blocks[blocks[0]].start, layout.blocks[blocks[-1]].stop)
    modes = read_modes(context, key, basis)
    instants.expect(snapshots.coordinates)
    _factorize(context, snapshots, basis.reference)

    _, factors = instants.offset_and_factors(snapshots.coordinates)
    tests = _test_functions(instants, modes, factors, layout, rows)
    whole = _exact_equations(instants, tests, modes)
    # The coefficients of the outputs are left out, so that these records serve any outputs.
    own = len(model.coefficients) - model.output_coefficients
    terms = replace(whole.terms, linear=whole.terms.linear[:own])
    if layout.sampled:
        rule = _quadrature(instants, basis, snapshots, layout, tests=tests, modes=modes)
        whole = CoupledRows(replace(terms, weights=rule.weights), whole.coupling)
        record = StoredRows.of(rows_key(key, 0), [whole], rule.samples)
        return [replace(record, corrections=rule.corrections)]

    whole = CoupledRows(terms, whole.coupling)
    records = []
    for block in blocks:
        span = layout.blocks[block]
        part = whole[span.start - rows.start : span.stop - rows.start]
        records.append(StoredRows.of(rows_key(key, block), [part], Samples()))
    return records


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
    instants: Instants, modes: Modes, factors: Array, layout: RowLayout, rows: range
) -> Array:
    """Returns w for these rows. `factors` are 1 over the scale of each value's field."""
    unknowns = instants.system.unknowns
    of_multipliers, of_estimates, of_petrov, of_galerkin = layout.by_kind(rows)
    root = np.sqrt(unknowns.weights / ESTIMATE_ROWS)
    loads = [instants.mass(modes.multipliers[1 + of_multipliers] * factors**2)]
    for row in of_estimates.tolist():
        field, i = divmod(row, ESTIMATE_ROWS)
        loads.append(instants.centred_load(unknowns.signs(10 + i) * root) * instants.masks[field])
    loads.append(instants.mass(instants.responses(modes.carried[1 + of_petrov]) * factors**2))
    tests = np.vstack(loads)
    del loads  # For orbits they are large.
    if len(tests):
        tests = instants.adjoints(tests)
    if not len(of_galerkin):
        return tests
    return np.vstack([tests, modes.carried[1 + of_galerkin] * factors**2])


def _tests_in_time(instants: Instants, tests: Array) -> Iterator[Array]:
    """Yields for each instant what these test functions apply to F."""
    model = instants.model
    for w in instants.tests(tests):
        if model.lifted:  # Then the basis meets the other equations by itself.
            w = w * ((model.free | model.pinned) & instants.steady.unknowns.carried)
        yield w


def _exact_equations(instants: Instants, tests: Array, modes: Modes) -> CoupledRows:
    """Projects all of F but its general terms: the weak form, and the conditions beside that."""
    model = instants.model

    def weak() -> Iterator[Array]:
        return (weak_tests(model, w) for w in _tests_in_time(instants, tests))

    rows = weak_rows(instants, weak, modes, forces=0)
    if model.conserved or model.levels or not model.lifted:
        for w, values in zip(_tests_in_time(instants, tests), modes.in_time(instants), strict=True):
            rows.terms.linear[:] += project_conditions(model, w, _with_offsets(values))
    return rows


def _quadrature(
    instants: Instants,
    basis: LocalBasis,
    snapshots: SnapshotSet,
    layout: RowLayout,
    *,
    tests: Array,
    modes: Modes,
) -> Quadrature:
    """Trains the empirical quadrature, for all instants together."""
    model = instants.model

    def at_instants() -> Iterator[InstantOfTerms]:
        pairs = zip(_tests_in_time(instants, tests), instants.values(modes.carried), strict=True)
        for w, values in pairs:
            terms = tested_general(model, w, weak_tests(model, w))
            yield InstantOfTerms(terms, model.expanded(values))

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
        at_instants=at_instants,
    )()


def weak_rows(
    instants: Instants, weak: Callable[[], Iterator[Array]], modes: Modes, *, forces: int
) -> CoupledRows:
    """Projects the exact terms of the weak form. `weak` yields each instant's test functions.

    The rows are sums over the instants. But the last so many `forces` have a row at each instant.
    """
    model = instants.model
    by_instant = []
    couplings = []
    for tests, values in zip(weak(), modes.in_time(instants), strict=True):
        instants.steady.solver.meter.checkpoint()
        by_instant.append(_exact_terms(model, tests, values))
        couplings.append(tests @ _unit_terms(model, values.multipliers[1:]).T)

    def summed(arrays: list[Array]) -> Array:
        """Their rows are the second axis."""
        return over_instants(np.swapaxes(arrays, 1, 2), forces).swapaxes(0, 1).copy()

    terms = Quadratics(
        linear=summed([own.linear for own in by_instant]),
        quadratic=summed([own.quadratic for own in by_instant]),
        coefficients=by_instant[0].coefficients,
    )
    terms = instants.with_inertia(terms, weak(), modes.carried, forces)
    coupling = allreduce(model.comm, over_instants(np.array(couplings), forces))
    return CoupledRows(terms, np.pad(coupling, ((0, 0), (1, 0))))


def _exact_terms(model: FullModel, weak: Array, modes: Modes) -> Quadratics:
    """Returns A_q and Q_q at one instant, for these test functions of the weak form."""
    linear = project_affine(model, weak, model.expanded(_with_offsets(modes)))
    v = model.expanded(modes.carried)
    curved = np.unique([q for q, _ in model.quadratic]).astype(np.int64)
    quadratic = np.zeros((len(curved), len(weak), len(v), len(v)))
    first = 0 if allreduce(model.comm, np.count_nonzero(v[0])) else 1  # Skip an offset of zero.
    for q, term in model.quadratic:
        quadratic[curved.searchsorted(q), :, first:, first:] += term.project(weak, v[first:])
    return Quadratics(linear, quadratic, curved)


def _with_offsets(modes: Modes) -> Array:
    """Returns the vectors of which the state chi_0 + sum_j a_j V_j is the combination."""
    return np.vstack([modes.carried[0] + modes.multipliers[0], modes.carried[1:]])


def _unit_terms(model: FullModel, states: Array) -> Array:
    """Applies the linear terms with the coefficient 1. They hold all that concerns a multiplier."""
    parts = (multiply(matrix, states) for q, matrix in model.linear if q == 0 and len(states))
    return np.asarray(sum(parts, np.zeros_like(states)))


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
