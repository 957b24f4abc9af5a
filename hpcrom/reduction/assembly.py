"""From the projections to the model that answers queries, on any leading part of each basis."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpcrom._files import digest
from hpcrom.reduction.bases import LocalBasis
from hpcrom.reduction.lifting import lift_basis
from hpcrom.reduction.projection import Projection
from hpcrom.reduction.selectors import fit_selectors
from hpcrom.reduction.snapshot_set import SnapshotSet
from hpcrom.rom.data import Branch, Cluster, ModelData, Output, Snapshots
from hpcrom.rom.tensor import TensorOperator
from hpcrom.study.domain import Array, Indices
from hpcrom.study.expressions import Expression
from hpcrom.study.schema import Study

LEFT_OUT = -1
"""The label of a snapshot that belongs to no cluster. It still gives first guesses."""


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
        branches.append(Branch(name, region, selectors))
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
    )


def assemble_model(
    reduction: Reduction, criterion: str, sizes: Sequence[int] | None = None
) -> ModelData:
    """With this many modes in each cluster, or with all. The study's own criterion comes first."""
    common, projections = reduction.common, reduction.projections
    sizes = sizes or [basis.size for basis in reduction.bases]
    clusters = [_cluster(reduction, k, size) for k, size in enumerate(sizes)]
    # With the coefficients, since two runs may give one basis different signs.
    firsts = [projection.coefficients[:1].tolist() for projection in projections]
    identity = digest([projection.key for projection in projections], firsts, list(sizes))
    defaults = common.defaults | {"criterion": common.defaults["criterion"] or criterion}
    return replace(common, identity=identity, clusters=clusters, defaults=defaults)


def _cluster(reduction: Reduction, k: int, size: int) -> Cluster:
    """Changes the variables from the amplitudes a of the stored modes to x, with a = mixing x."""
    basis, projection, common = reduction.bases[k], reduction.projections[k], reduction.common
    coordinates, coefficients = reduction.snapshots.coordinates, projection.coefficients[:, :size]
    states = np.hstack([coordinates.l2, coordinates.critical])
    theta = common.domain.evaluate(common.coefficients, reduction.snapshots.points)
    imposed = (theta @ reduction.lifting)[basis.members].T @ coefficients
    lifted = lift_basis(states[:, basis.members] @ coefficients, imposed, reduction.lifting)
    mixing = np.zeros((1 + basis.size, 1 + size))
    mixing[0, 0], mixing[1 : 1 + size, 1:] = 1, lifted.combination

    def in_x(tensor: Array) -> Array:
        return np.asarray(mixing.T @ tensor @ mixing)

    def operator(equations: Array, *readings: Array) -> TensorOperator:
        tensor = np.concatenate([equations, *readings], axis=1)
        rest = equations.shape[1], tensor, lifted.lift, in_x(projection.recovery)
        return TensorOperator(common.domain, common.coefficients, *rest)

    inside = lifted.modes.T @ states
    outside = np.linalg.norm(states - lifted.modes @ inside, axis=0)
    table = np.column_stack([np.ones(len(outside)), inside.T, outside])
    equations = in_x(projection.equations)
    if equations.shape[1]:
        # The test functions follow the modes, and those of the lifts are dropped.
        equations = np.einsum("ri,qrjk->qijk", mixing[1:, 1 + len(lifted.lift) :], equations)
        # The Jacobian is made the identity at the reference, which `gains` relies on.
        reference = [basis.reference]
        _, (jacobian,) = operator(equations).linearize(theta[reference], table[reference, :-1])
        equations = np.einsum("ir,qrjk->qijk", np.linalg.inv(jacobian), equations)
    pairs = zip(projection.estimates, coordinates.sizes.values(), strict=True)
    estimate = np.sum([rows for rows, field in pairs if field.dynamic], axis=0)
    readings = [_fewest(in_x(rows)) for rows in (estimate, *projection.outputs)]
    ends = np.cumsum([0, *(rows.shape[1] for rows in readings)])
    spans = np.column_stack([ends[:-1], ends[1:]])
    norm = np.linalg.qr(projection.norm @ mixing, "r")
    whole = operator(equations, *readings)
    return Cluster(whole, spans, table, basis.singular_values, mixing[: 1 + size], norm)


def _fewest(rows: Array) -> Array:
    """If the rows are linear, others with the same 2-norm, no more of them than it takes."""
    if rows.shape[1] <= 1 or np.count_nonzero(rows) > np.count_nonzero(rows[0, :, 0]):
        return rows
    first = 0 if rows[0, :, 0, 0].any() or rows.shape[2] == 1 else 1
    triangle = np.linalg.qr(rows[0, :, 0, first:], mode="r")
    fewer = np.zeros_like(rows[:, : len(triangle)])
    fewer[0, :, 0, first:] = triangle
    return fewer
