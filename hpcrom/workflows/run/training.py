"""From a snapshot set to a reduced model, whoever solved the snapshots. All is collective.

What only rank 0 needs, the projections and all that is made of them, is None on the other ranks.
"""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Protocol

import numpy as np

from hpcrom.parallel.groups import kept_on_root
from hpcrom.reduction.assembly import Reduction, assemble_model, common_data
from hpcrom.reduction.bases import LocalBasis, choose_bases
from hpcrom.reduction.clustering import elbow_count, partitions
from hpcrom.reduction.cross_validation import accurate_count
from hpcrom.reduction.records import Projection
from hpcrom.reduction.snapshot_set import SnapshotSet
from hpcrom.reduction.tuning import cheapest_count
from hpcrom.rom.data import ModelData
from hpcrom.sampling.greedy import Round
from hpcrom.study.checks import KeyedError
from hpcrom.study.domain import Array, Indices
from hpcrom.study.schema import Study
from hpcrom.symbolic.expressions import Expression
from hpcrom.workflows.stages import Stages
from hpcrom.workflows.summary import Summary, Variance

_SPARE_ACCURACY = 1e-4, 2e-2
"""Under a tolerance, bases are first cut at this share of it, and trimmed once it is met. The
second is for several parameters, where each digit takes many modes."""
_MOST_MODES = 84
"""In that case, unless the study says. A query with so many takes about 2 ms."""
_MOST_WITH_EFFORT = 168, 400
"""The same where so few fall short. The second is for linear equations, which need no tensor."""
_PER_EFFORT = 3.0
"""By this factor each step of effort lowers the share at which bases are cut."""


@dataclass(frozen=True)
class Trained:
    """A model, what it was made of, and what the summary has to say of its making.

    `orbits` are the reductions of any families of orbits that have joined it.
    """

    reduction: Reduction
    data: ModelData
    summary: Summary = field(default_factory=Summary)
    orbits: tuple[Reduction, ...] = ()

    @property
    def projections(self) -> list[Projection]:
        """One for each cluster of the model."""
        return [own for part in (self.reduction, *self.orbits) for own in part.projections]


class SnapshotSource(Protocol):
    """Holds the full vectors behind a snapshot set: our own solves, or another solver's array."""

    formulas: list[Expression]
    """Those of theta."""
    linear: bool = False
    """Whether its equations are linear in the state, and affine in the parameters."""

    def lifting(self, snapshots: SnapshotSet) -> Array:
        """E, as in `lifting.data_coordinates`."""

    def project(
        self, study: Study, snapshots: SnapshotSet, bases: list[LocalBasis]
    ) -> list[Projection] | None:
        """The projection on each basis."""

    def write(self, path: Path, trained: Trained | None) -> None:
        """The model file, with the modes."""


def train(
    stage: Stages,
    source: SnapshotSource,
    snapshots: SnapshotSet,
    study: Study,
    after: Round | None = None,
) -> Trained | None:
    """Clusters the snapshots, and reduces them. The model has all modes of its bases.

    Under a tolerance it aims at fast queries or, `after` a round that asks for an effort, at
    accuracy first.
    """
    effort = after.effort if after else 0
    if study.tolerance is not None:
        several = len(study.domain) > 1
        spare = _SPARE_ACCURACY[several] / _PER_EFFORT**effort
        study = study.changed("basis", tolerance=spare * study.tolerance)
        if several and "max_size" not in study.basis.model_fields_set:
            most = _MOST_WITH_EFFORT[source.linear] if effort else _MOST_MODES
            study = study.changed("basis", max_size=most)
    with stage("clustering"):
        states = snapshots.coordinates.in_product(study.basis)
        found = partitions(stage.world, states, study.clustering)
        count = elbow_count(found, study.clustering)
        if study.tolerance is not None and not (study.basis.size or study.clustering.count):
            if after and effort:
                fewer = {k: partition for k, partition in found.items() if k <= after.clusters}
                count = accurate_count(stage.world, snapshots, fewer, study)
            else:
                count = cheapest_count(stage.world, snapshots, found, study)
    variances = [Variance(k, partition.variance) for k, partition in found.items()]
    summary = Summary(variances=variances, elbow_fraction=study.clustering.elbow)
    trained = reduce_clusters(stage, source, snapshots, study, found[count].labels)
    return replace(trained, summary=summary) if trained else None


def reduce_clusters(
    stage: Stages, source: SnapshotSource, snapshots: SnapshotSet, study: Study, labels: Indices
) -> Trained | None:
    """A basis for each of these clusters, the projection on it, and the model of them all."""
    with stage("bases"):
        lifting = source.lifting(snapshots)
        imposed = study.domain.evaluate(source.formulas, snapshots.points) @ lifting
        settings = study.basis, study.clustering.overlap
        bases = choose_bases(stage.world, snapshots, labels, *settings, imposed, study.tolerance)
        if any(basis.size < lifting.shape[1] for basis in bases):
            cause = f"the boundary values need at least {lifting.shape[1]} independent modes"
            raise KeyedError(("basis",), cause)

    def assemble(projections: list[Projection]) -> Trained:
        measured = np.full((len(labels), len(study.outputs)), np.nan)
        for basis, projection in zip(bases, projections, strict=True):
            measured[basis.members] = projection.measured
        served = np.zeros_like(labels) if study.basis.kind == "means" else labels
        common = common_data(study, snapshots, served, source.formulas, measured)
        reduction = Reduction(snapshots, lifting, bases, projections, common)
        criterion = "midrange" if snapshots.traced else "nearest"
        return Trained(reduction, assemble_model(reduction, criterion))

    with stage("projection"):
        projections = source.project(study, snapshots, bases)
        return kept_on_root(stage.world, lambda: assemble(projections or []))
