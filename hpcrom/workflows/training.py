"""From a snapshot set to a reduced model, whoever solved the snapshots. All is collective.

What only rank 0 needs, the projections and all that is made of them, is None on the other ranks.
"""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np

from hpcrom.parallel.groups import kept_on_root, on_root
from hpcrom.reduction.assembly import Reduction, common_data
from hpcrom.reduction.bases import LocalBasis, choose_bases
from hpcrom.reduction.clustering import elbow_count, partitions
from hpcrom.reduction.projection import Projection
from hpcrom.reduction.snapshot_set import SnapshotSet
from hpcrom.reduction.tuning import cheapest_count
from hpcrom.rom.data import ModelData
from hpcrom.study.checks import KeyedError
from hpcrom.study.domain import Array, Indices
from hpcrom.study.expressions import Expression
from hpcrom.study.schema import Study
from hpcrom.workflows.stages import Stages
from hpcrom.workflows.summary import Estimate, Variance

_SPARE_ACCURACY = 1e-4
"""Under a tolerance, bases are first cut at this share of it, and trimmed once it is met."""


@dataclass(frozen=True)
class Trained:
    """A model, and what it was made of. Only one with equations has the last two."""

    reduction: Reduction
    data: ModelData
    criterion_errors: dict[str, float] | None = None
    estimate: Estimate | None = None


class SnapshotSource(Protocol):
    """Holds the full vectors behind a snapshot set: our own solves, or another solver's array."""

    formulas: list[Expression]
    """Those of theta."""

    def lifting(self, snapshots: SnapshotSet) -> Array:
        """L, as in `lifting.data_coordinates`."""

    def project(
        self, study: Study, snapshots: SnapshotSet, bases: list[LocalBasis]
    ) -> list[Projection] | None:
        """The projection on each basis."""

    def write(self, path: Path, trained: Trained | None) -> None:
        """The model file, with the modes."""


def train(
    stage: Stages, source: SnapshotSource, snapshots: SnapshotSet, study: Study
) -> tuple[Reduction | None, list[Variance]]:
    """Clusters the snapshots, and reduces them. Also returns the k-means variance for each K."""
    if study.tolerance is not None:
        study = study.changed("basis", tolerance=_SPARE_ACCURACY * study.tolerance)
    with stage("clustering"):
        found = partitions(
            stage.world, snapshots.coordinates.in_product(study.basis), study.clustering
        )
        count = elbow_count(found, study.clustering)
        if study.tolerance is not None and not (study.basis.size or study.clustering.count):
            count = on_root(stage.world, lambda: cheapest_count(snapshots, found, study))
    variances = [Variance(k, partition.variance) for k, partition in found.items()]
    return reduce_clusters(stage, source, snapshots, study, found[count].labels), variances


def reduce_clusters(
    stage: Stages, source: SnapshotSource, snapshots: SnapshotSet, study: Study, labels: Indices
) -> Reduction | None:
    """A basis for each of these clusters, and the projection on it."""
    with stage("bases"):
        lifting = source.lifting(snapshots)
        imposed = study.domain.evaluate(source.formulas, snapshots.points) @ lifting
        settings = study.basis, study.clustering.overlap
        bases = on_root(stage.world, lambda: choose_bases(snapshots, labels, *settings, imposed))
        if any(basis.size < lifting.shape[1] for basis in bases):
            cause = f"the boundary values need at least {lifting.shape[1]} independent modes"
            raise KeyedError(("basis",), cause)

    def gathered(projections: list[Projection]) -> Reduction:
        measured = np.full((len(labels), len(study.outputs)), np.nan)
        for basis, projection in zip(bases, projections, strict=True):
            measured[basis.members] = projection.measured
        served = np.zeros_like(labels) if study.basis.kind == "means" else labels
        common = common_data(study, snapshots, served, source.formulas, measured)
        return Reduction(snapshots, lifting, bases, projections, common)

    with stage("projection"):
        projections = source.project(study, snapshots, bases)
        return kept_on_root(stage.world, lambda: gathered(projections or []))
