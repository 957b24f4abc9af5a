"""From the projections to the model that answers queries, on any leading part of each basis.

A projection has its equations, its error estimate and its outputs as rows in the amplitudes a of
the stored modes, with a_0 = 1 for the fields' offset. A model has them in the reduced state

    x = [1, lifts, unknowns],      with      a = mixing @ x,

whose modes are orthonormal, and whose lifts the boundary values prescribe. This is small dense
algebra. Only `assemble_model` is collective.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

from mpi4py import MPI

import numpy as np

from hpcrom._files import digest
from hpcrom.parallel.groups import Comm
from hpcrom.parallel.sharing import share_by_cost
from hpcrom.reduction.bases import LocalBasis
from hpcrom.reduction.calibration import at_snapshots, output_floors
from hpcrom.reduction.costs import tensor_costs
from hpcrom.reduction.lifting import lift_basis
from hpcrom.reduction.parts import Projection
from hpcrom.reduction.selectors import fit_selectors
from hpcrom.reduction.snapshot_set import SnapshotSet
from hpcrom.rom.data import Branch, Cluster, Cycle, ModelData, Output, Snapshots
from hpcrom.rom.operators.hyper_reduced import with_samples
from hpcrom.rom.operators.interface import ReducedOperator
from hpcrom.rom.operators.quadratics import Quadratics
from hpcrom.rom.operators.tensor import TensorOperator
from hpcrom.rom.query.estimate import last_amplitudes
from hpcrom.rom.query.solvers import jacobians_at
from hpcrom.rom.query.splines import stretches
from hpcrom.study.domain import Array, Indices
from hpcrom.study.schema import Study
from hpcrom.symbolic.expressions import Expression

LEFT_OUT = -1
"""The label of a snapshot that belongs to no cluster. It still gives first guesses."""
_CLEARLY_BETTER = 0.15
"""Other test functions replace the usual ones if their mean error is lower by so many decades."""


@dataclass(frozen=True)
class Reduction:
    """All that one choice of clusters has cost. `assemble_model` makes models of it, cheaply.

    Attributes:
        lifting: E, (coefficients, lifts). theta @ E are the coordinates of the boundary values.
        bases, projections: one for each cluster.
        common: what all those models share: all but their identity, clusters and criterion.
    """

    snapshots: SnapshotSet
    lifting: Array
    bases: list[LocalBasis]
    projections: list[Projection]
    common: ModelData


def common_data(
    study: Study, snapshots: SnapshotSet, labels: Indices, formulas: list[Expression], full: Array
) -> ModelData:
    """All of a model but its clusters.

    `labels` are the snapshots' clusters, `formulas` the coefficients theta(mu) of the terms, and
    `full` the snapshots' full-order outputs, (snapshots, outputs).
    """
    used = labels != LEFT_OUT
    branches = []
    for number, (name, region) in enumerate(snapshots.regions.items()):
        own = snapshots.branches == number
        # A branch that is left out whole is never asked for, so any selectors will do.
        candidates = own[used] if own[used].any() else np.ones(used.sum(), dtype=bool)
        selectors = fit_selectors(
            snapshots.scaled[used],
            (snapshots.places if len(study.domain) == 1 else snapshots.scaled)[used],
            labels[used],
            candidates,
            charted=snapshots.traced and len(study.domain) == 1,
        )
        stretch = None
        if snapshots.traced and len(study.domain) > 1:
            stretch = stretches(snapshots.places[own], snapshots.coordinates.l2.T[own])
        branches.append(Branch(name, region, selectors, stretch))
    outputs = [_output(study, name) for name in study.output_names]
    table = Snapshots(snapshots.points, snapshots.branches, snapshots.slices, labels, full)
    return ModelData(
        name=study.name,
        identity="",
        unknowns=snapshots.coordinates.unknowns,
        domain=study.domain,
        coefficients=formulas,
        outputs=outputs,
        branches=branches,
        bifurcations=snapshots.bifurcations,
        snapshots=table,
        clusters=[],
        defaults=study.online.model_dump(),
        floors=snapshots.coordinates.floors(),
        critical=snapshots.critical,
    )


def _output(study: Study, name: str) -> Output:
    """How a query reads this output. That of a user's script is one integral, with no scale."""
    settings = study.outputs.get(name)
    if settings is None:
        return Output(name, Expression.parse("1"), norm=False)
    return Output(name, Expression.parse(settings.scale), bool(settings.norm))


def assemble_model(
    reduction: Reduction,
    criterion: str,
    sizes: Sequence[int] | None = None,
    world: Comm = MPI.COMM_SELF,
    *,
    provisional: bool = False,
) -> ModelData:
    """The model with so many modes in each cluster, or with all. The ranks share the clusters.

    It picks clusters by this `criterion`, unless the study names one. A `provisional` model, such
    as that of a greedy round, is spared the floors of its outputs' errors. All else in it is the
    same.
    """
    common = reduction.common
    projections = reduction.projections
    sizes = sizes or [basis.size for basis in reduction.bases]

    def assembled(k: int) -> Cluster:
        cluster = assemble_cluster(reduction, k, sizes[k])
        return cluster if provisional else _with_output_floors(reduction, k, cluster)

    clusters = share_by_cost(world, tensor_costs(reduction.bases), assembled)
    # The identity includes a row of coefficients, since two runs may give a basis different signs.
    signs = [projection.coefficients[:1].tolist() for projection in projections]
    identity = digest([projection.key for projection in projections], signs, list(sizes))
    defaults = common.defaults | {"criterion": common.defaults["criterion"] or criterion}
    return replace(common, identity=identity, clusters=clusters, defaults=defaults)


def _with_output_floors(reduction: Reduction, k: int, cluster: Cluster) -> Cluster:
    """The cluster with the errors that its outputs have even at the right state."""
    noise = reduction.projections[k].noise
    if noise is None:  # The snapshots of another solver have no estimate.
        return cluster
    of_state = 0.0 if cluster.unseen is None else cluster.unseen[0]
    of_outputs = output_floors(reduction.common, reduction.bases[k], cluster, np.array(noise))
    return replace(cluster, unseen=np.append(of_state, of_outputs))


def assemble_cluster(reduction: Reduction, k: int, size: int) -> Cluster:
    """Cluster k on the first `size` modes of its basis."""
    variables = _Variables(reduction, k, size)
    orbit = reduction.snapshots.orbit
    if orbit is None:
        return _best_steady_cluster(variables)
    return _periodic_cluster(variables, orbit.harmonics)


class _Variables:
    """The change from the amplitudes a to the reduced state x, on the leading modes of one basis.

    Attributes:
        mixing: (1 + all stored modes, n). The rows of the modes beyond `size` are zero.
        coordinates: x of each snapshot and critical state, and then its distance from the basis.
    """

    def __init__(self, reduction: Reduction, k: int, size: int) -> None:
        self.reduction = reduction
        self.common = reduction.common
        self.basis = reduction.bases[k]
        self.projection = projection = reduction.projections[k]
        self.size = size

        # Each mode is a combination of the cluster's snapshots, and so are its boundary values.
        members = self.basis.members
        combinations = projection.coefficients[:, :size]
        states = reduction.snapshots.coordinates.with_critical
        theta = self.common.domain.evaluate(self.common.coefficients, reduction.snapshots.points)
        imposed = (theta @ reduction.lifting)[members].T @ combinations
        lifted = lift_basis(states[:, members] @ combinations, imposed, reduction.lifting)
        self._lift = lifted.lift
        self.mixing = np.zeros((1 + self.basis.size, 1 + size))
        self.mixing[0, 0] = 1
        self.mixing[1 : 1 + size, 1:] = lifted.combination

        inside = lifted.modes.T @ states
        outside = np.linalg.norm(states - lifted.modes @ inside, axis=0)
        self.coordinates = np.column_stack([np.ones(len(outside)), inside.T, outside])
        self._frame = None
        if reduction.snapshots.traced and len(self.common.domain) > 1:
            axes = reduction.snapshots.coordinates.principal_axes
            self._frame = np.pad(axes @ lifted.modes, ((0, 0), (1, 0)))
        self._samples = projection.parts.samples.changed(self.mixing)
        self._recovery = projection.parts.recovery.changed(self.mixing)

    def equations(self, rows: Quadratics) -> Quadratics:
        """From a row for each stored mode, in a, to a row for each unknown, in x.

        The test functions are combined as the modes are, and those of the lifts are dropped. The
        snapshots of another solver have no rows.
        """
        if len(rows):
            rows = rows.combined(self.mixing[1:, 1 + len(self._lift) :].T)
        return rows.changed(self.mixing)

    def outputs(self) -> list[Quadratics]:
        """The readings of each output, in x."""
        return [rows.changed(self.mixing) for rows in self.projection.parts.outputs]

    def operator(self, rows: Quadratics, equations: int, spans: Indices) -> ReducedOperator:
        """The operator of these rows in x: so many equations, then readings with these spans."""
        tensor = TensorOperator(
            domain=self.common.domain,
            formulas=self.common.coefficients,
            equations=equations,
            rows=rows,
            lift=self._lift,
            recovery=self._recovery,
        )
        return with_samples(tensor, self._samples, spans)

    def cluster(self, equations: Quadratics, readings: list[Quadratics]) -> Cluster:
        """The cluster with these rows in x. The readings of the estimate go before the others."""
        fields = self.reduction.snapshots.coordinates.sizes.values()
        pairs = zip(self.projection.parts.estimates, fields, strict=True)
        estimate = reduce(add, [rows for rows, field in pairs if field.dynamic])
        estimate = _fewest_rows(estimate.changed(self.mixing))
        rows, spans = Quadratics.stack([equations, estimate, *readings], leading=2)
        spans = spans[1:] - len(equations)
        return Cluster(
            operator=self.operator(rows, len(equations), spans),
            spans=spans,
            coordinates=self.coordinates,
            singular_values=self.basis.singular_values,
            mixing=self.mixing[: 1 + self.size],
            norm=np.linalg.qr(self.projection.norm @ self.mixing, "r"),
            frame=self._frame,
        )


def _periodic_cluster(variables: _Variables, harmonics: int) -> Cluster:
    """A cluster of orbits.

    At the reference snapshot its Jacobian R is the Gram matrix of P^-1 J V, for the modes V and the
    preconditioner P. The equations are multiplied by R^(-1/2). Their Jacobian then has the singular
    values of P^-1 J V, and not their squares, and so shows the estimate what P misses.

    It is not tried at its snapshots, since its estimate also sees the harmonics that those lack.
    """
    projection = variables.projection
    assert projection.swing is not None
    equations = variables.equations(projection.parts.equations)
    gram = _reference_jacobian(variables, equations)
    if np.isfinite(gram).all():  # Too few modes may leave the domain of a function.
        left, squares, right = np.linalg.svd(gram)
        equations = equations.combined((right.T / np.sqrt(squares)) @ left.T)
    cluster = variables.cluster(equations, variables.outputs())
    swing = np.linalg.qr(projection.swing @ variables.mixing, "r")
    return replace(cluster, cycle=Cycle(harmonics, variables.common.floors, swing))


def _best_steady_cluster(variables: _Variables) -> Cluster:
    """The steady cluster with the test functions that do best at its snapshots.

    That trial also shows the round-off of the estimate, and the error that the estimate misses. A
    cluster with one set of test functions and with no quadrature needs no trial.
    """
    common = variables.common
    alternatives = len(variables.projection.parts.alternatives)
    best = _steady_cluster(variables, 0)
    if not (variables.projection.parts.samples.terms or alternatives):
        return best
    round_off = variables.reduction.snapshots.coordinates.round_off()
    best_trial = at_snapshots(common, variables.basis, best, round_off)
    for number in range(1, 1 + alternatives):
        with suppress(np.linalg.LinAlgError):
            other = _steady_cluster(variables, number)
            trial = at_snapshots(common, variables.basis, other, round_off)
            if trial.score < best_trial.score - _CLEARLY_BETTER:
                best = other
                best_trial = trial
    unseen = np.append(best_trial.unseen, np.zeros(len(common.outputs)))
    return replace(best, unseen=unseen, noise=np.array([best_trial.noise]))


def _steady_cluster(variables: _Variables, number: int) -> Cluster:
    """The cluster with one set of test functions: 0 for the usual ones, and then the alternatives.

    Its equations are multiplied by R^-1, for their Jacobian R at the reference snapshot. The size
    of the Jacobian's inverse at another point then says how much more sensitive the state is there.
    """
    parts = variables.projection.parts
    equations = variables.equations([parts.equations, *parts.alternatives][number])
    outputs = [_fewest_rows(rows) for rows in variables.outputs()]
    count = len(equations)
    if not count:
        return variables.cluster(equations, outputs)
    # With a quadrature, these rows are what a finer one would add to the equations.
    corrections = [variables.equations(rows) for rows in parts.corrections[number : number + 1]]
    loads = None
    jacobian = _reference_jacobian(variables, equations)
    if np.isfinite(jacobian).all():  # Too few modes may leave the domain of a function.
        inverse = np.linalg.inv(jacobian)
        equations = equations.combined(inverse)
        corrections = [rows.combined(inverse) for rows in corrections]
        # The residuals that the estimate's smaller models may have, scaled as the equations are.
        dropped = last_amplitudes(variables.mixing[: 1 + variables.size], count)
        loads = inverse @ dropped[:, -count:].T
    return replace(variables.cluster(equations, outputs + corrections), loads=loads)


def _reference_jacobian(variables: _Variables, equations: Quadratics) -> Array:
    """That of these equations by the unknowns, at the cluster's reference snapshot."""
    operator = variables.operator(equations, len(equations), np.zeros((1, 2), np.int64))
    row = [variables.basis.reference]
    theta = operator.coefficients(variables.reduction.snapshots.points[row])
    with np.errstate(all="ignore"):
        return np.asarray(jacobians_at(operator, theta, variables.coordinates[row, :-1])[0])


def _fewest_rows(rows: Quadratics) -> Quadratics:
    """If the rows are a constant matrix times x, its triangular factor, which has the same 2-norm.

    Any other rows are returned as they are.
    """
    has_weights = rows.weights is not None and rows.weights.any()
    if len(rows) <= 1 or rows.quadratic.size or rows.linear[1:].any() or has_weights:
        return rows
    matrix = rows.linear[0]
    # Without an offset the first column is zero, and would only cost a row.
    first = 0 if matrix[:, 0].any() or matrix.shape[1] == 1 else 1
    triangle = np.linalg.qr(matrix[:, first:], mode="r")
    return Quadratics.constant(len(rows.linear), np.pad(triangle, ((0, 0), (first, 0))))
