"""From the projections to the model that answers queries, on any leading part of each basis."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add

import numpy as np

from hpcrom._files import digest
from hpcrom.reduction.bases import LocalBasis
from hpcrom.reduction.calibration import at_snapshots, output_floors
from hpcrom.reduction.lifting import lift_basis
from hpcrom.reduction.records import Projection
from hpcrom.reduction.selectors import fit_selectors
from hpcrom.reduction.snapshot_set import SnapshotSet
from hpcrom.rom.data import Branch, Cluster, Cycle, ModelData, Output, Snapshots
from hpcrom.rom.operators.hyper_reduced import with_samples
from hpcrom.rom.operators.interface import ReducedOperator
from hpcrom.rom.operators.quadratics import Quadratics
from hpcrom.rom.operators.tensor import TensorOperator
from hpcrom.rom.query.estimate import last_amplitudes
from hpcrom.rom.query.splines import stretches
from hpcrom.study.domain import Array, Indices
from hpcrom.study.schema import Study
from hpcrom.symbolic.expressions import Expression

LEFT_OUT = -1
"""The label of a snapshot that belongs to no cluster. It still gives first guesses."""
_CLEARLY = 0.15
"""In decades of the mean error: by so much other test functions must be better."""


@dataclass(frozen=True)
class Reduction:
    """All that one choice of clusters has cost. `assemble_model` makes models of it, cheaply.

    Attributes:
        lifting: E, as in `lifting.data_coordinates`.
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
    """`labels` are the clusters of the snapshots, `full` their outputs, `formulas` theta."""
    used, branches = labels != LEFT_OUT, []
    layout = snapshots.scaled[used], snapshots.places[used], labels[used]
    for number, (name, region) in enumerate(snapshots.regions.items()):
        mine = snapshots.branches[used] == number
        # A branch that is left out whole is never asked for; any selectors will do.
        selectors = fit_selectors(*layout, mine | (not mine.any()), charted=snapshots.traced)
        stretch, own = None, snapshots.branches == number
        if snapshots.traced and len(study.domain) > 1:
            stretch = stretches(snapshots.places[own], snapshots.coordinates.l2.T[own])
        branches.append(Branch(name, region, selectors, stretch))
    outputs = [Output(n, Expression.parse(o.scale), bool(o.norm)) for n, o in study.outputs.items()]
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
        surfaces=snapshots.surfaces,
    )


def assemble_model(
    reduction: Reduction, criterion: str, sizes: Sequence[int] | None = None
) -> ModelData:
    """With this many modes in each cluster, or with all. The study's own criterion comes first."""
    common, projections = reduction.common, reduction.projections
    sizes = sizes or [basis.size for basis in reduction.bases]
    clusters = [
        assemble_cluster(reduction, k, projections[k], size) for k, size in enumerate(sizes)
    ]
    clusters = [_with_output_floors(reduction, k, cluster) for k, cluster in enumerate(clusters)]
    # With the coefficients, since two runs may give one basis different signs.
    firsts = [projection.coefficients[:1].tolist() for projection in projections]
    identity = digest([projection.key for projection in projections], firsts, list(sizes))
    defaults = common.defaults | {"criterion": common.defaults["criterion"] or criterion}
    return replace(common, identity=identity, clusters=clusters, defaults=defaults)


def assemble_cluster(reduction: Reduction, k: int, projection: Projection, size: int) -> Cluster:
    """With so many modes, and with the test functions that do best at its snapshots."""
    common, parts = reduction.common, projection.parts
    cluster = _cluster(reduction, k, projection, size, 0)
    # An orbit's estimate also sees the harmonics that its snapshots lack, so they cannot judge it.
    if not (projection.samples.terms or parts.alternatives) or cluster.cycle is not None:
        return cluster
    round_off = reduction.snapshots.coordinates.round_off()
    tried = partial(at_snapshots, common, reduction.bases[k], round_off=round_off)
    trial = tried(cluster)
    for kind in range(1, 1 + len(parts.alternatives)):
        with suppress(np.linalg.LinAlgError):
            other = _cluster(reduction, k, projection, size, kind)
            if (own := tried(other)).score < trial.score - _CLEARLY:
                cluster, trial = other, own
    unseen = np.append(trial.unseen, np.zeros(len(common.outputs)))
    return replace(cluster, unseen=unseen, noise=np.array([trial.noise]))


def _with_output_floors(reduction: Reduction, k: int, cluster: Cluster) -> Cluster:
    noise = reduction.projections[k].noise
    if noise is None:  # The snapshots of another solver have no estimate.
        return cluster
    of_state = 0.0 if cluster.unseen is None else cluster.unseen[0]
    of_outputs = output_floors(reduction.common, reduction.bases[k], cluster, np.array(noise))
    return replace(cluster, unseen=np.append(of_state, of_outputs))


def _cluster(reduction: Reduction, k: int, projection: Projection, size: int, kind: int) -> Cluster:
    """Changes the variables from the amplitudes a of the stored modes to x, with a = mixing x.

    `kind` numbers the test functions: 0 for the usual ones, and then the alternatives.
    """
    equations = [projection.parts.equations, *projection.parts.alternatives][kind]
    corrections = projection.parts.corrections[kind : kind + 1]
    basis, common = reduction.bases[k], reduction.common
    coordinates, coefficients = reduction.snapshots.coordinates, projection.coefficients[:, :size]
    states = coordinates.with_critical
    theta = common.domain.evaluate(common.coefficients, reduction.snapshots.points)
    imposed = (theta @ reduction.lifting)[basis.members].T @ coefficients
    lifted = lift_basis(states[:, basis.members] @ coefficients, imposed, reduction.lifting)
    mixing = np.zeros((1 + basis.size, 1 + size))
    mixing[0, 0], mixing[1 : 1 + size, 1:] = 1, lifted.combination

    samples = projection.samples.changed(mixing)

    def operator(rows: Quadratics, spans: Indices) -> ReducedOperator:
        shared = common.domain, common.coefficients, len(equations)
        return with_samples(TensorOperator(*shared, rows, lifted.lift, recovery), samples, spans)

    inside = lifted.modes.T @ states
    outside = np.linalg.norm(states - lifted.modes @ inside, axis=0)
    table = np.column_stack([np.ones(len(outside)), inside.T, outside])
    parts, recovery = projection.parts, projection.parts.recovery.changed(mixing)
    if len(equations):
        # The test functions follow the modes, and those of the lifts are dropped.
        tests = mixing[1:, 1 + len(lifted.lift) :].T
        equations = equations.combined(tests)
        corrections = [rows.combined(tests).changed(mixing) for rows in corrections]
    equations = equations.changed(mixing)
    cycle, loads = None, None
    orbit = reduction.snapshots.orbit
    if orbit is not None and projection.swing is not None:
        cycle = Cycle(orbit.harmonics, common.floors, np.linalg.qr(projection.swing @ mixing, "r"))
    elif len(equations):
        # The Jacobian is made the identity at the reference, which `gains` relies on. That of
        # orbits stays as it is: it then shows what their preconditioner misses.
        alone, row = operator(equations, np.zeros((1, 2), np.int64)), [basis.reference]
        coefficients = alone.coefficients(reduction.snapshots.points[row])
        with np.errstate(all="ignore"):
            _, (jacobian,) = alone.linearize(coefficients, table[row, :-1])
        if np.isfinite(jacobian).all():  # Too few modes may leave the domain of a function.
            inverse = np.linalg.inv(jacobian)
            equations = equations.combined(inverse)
            corrections = [rows.combined(inverse) for rows in corrections]
            held = last_amplitudes(mixing[: 1 + size], len(equations))[:, -len(equations) :]
            loads = inverse @ held.T
    pairs = zip(parts.estimates, coordinates.sizes.values(), strict=True)
    estimate = reduce(add, [rows for rows, field in pairs if field.dynamic])
    outputs = [rows.changed(mixing) for rows in parts.outputs]
    readings = [_fewest(estimate.changed(mixing)), *(outputs if cycle else map(_fewest, outputs))]
    if len(equations):
        readings += corrections
    rows, spans = Quadratics.stack([equations, *readings], leading=2)
    norm = np.linalg.qr(projection.norm @ mixing, "r")
    spans = spans[1:] - len(equations)
    return Cluster(
        operator(rows, spans),
        spans,
        table,
        basis.singular_values,
        mixing[: 1 + size],
        norm,
        loads=loads,
        cycle=cycle,
    )


def _fewest(rows: Quadratics) -> Quadratics:
    """If the rows are linear, others with the same 2-norm, no more of them than it takes."""
    matrix = rows.linear[0]
    if len(rows) <= 1 or rows.quadratic.size or rows.linear[1:].any():
        return rows
    if rows.weights is not None and rows.weights.any():
        return rows
    first = 0 if matrix[:, 0].any() or matrix.shape[1] == 1 else 1
    triangle = np.linalg.qr(matrix[:, first:], mode="r")
    return Quadratics.constant(len(rows.linear), np.pad(triangle, ((0, 0), (first, 0))))
