"""From a snapshot set to a reduced model, whoever solved the snapshots. All is collective.

Every rank gets the whole model, so that all can share the solves that tune it.
"""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Protocol

import numpy as np

from hpcrom.errors import KeyedError
from hpcrom.formats.summary import Summary, Variance
from hpcrom.reduction.assembly import Reduction, assemble_model, common_data
from hpcrom.reduction.bases import LocalBasis, choose_bases
from hpcrom.reduction.clustering import elbow_count, partitions
from hpcrom.reduction.estimates import TrialPoints
from hpcrom.reduction.parts import Projection
from hpcrom.reduction.records import modes_key
from hpcrom.reduction.selectors import picked_clusters
from hpcrom.reduction.snapshot_set import SnapshotSet
from hpcrom.reduction.tuning import accurate_count, cheapest_count
from hpcrom.rom.data import ModelData
from hpcrom.sampling.greedy import Round
from hpcrom.study.domain import Array, Indices
from hpcrom.study.schema import Study
from hpcrom.symbolic.expressions import Expression
from hpcrom.workflows.stages import Stages

_CUT_FOR_ONE_PARAMETER = 1e-4
_CUT_FOR_SEVERAL = 2e-2
"""Under a tolerance, bases are first cut at this share of it, and trimmed once it is met. With
several parameters each digit takes many modes."""
_PER_EFFORT = 3.0
"""By this factor each step of effort lowers the share at which bases are cut."""
_MOST_MODES = 84
"""With several parameters, unless the study says otherwise. A query then takes about 2 ms."""
_MOST_MODES_WITH_EFFORT = 168
_MOST_LINEAR_MODES_WITH_EFFORT = 400
"""The limits once so few have fallen short. Linear equations need no tensor."""


@dataclass(frozen=True)
class Trained:
    """A model, what it was made of, and what the summary has to say of its making.

    `orbits` are the reductions of any families of orbits that have joined it. `trials` are the
    points at which it was tuned, and `eigenproblems` the keys of those of its steady clusters.
    """

    reduction: Reduction
    data: ModelData
    summary: Summary = field(default_factory=Summary)
    orbits: tuple[Reduction, ...] = ()
    trials: TrialPoints | None = None
    eigenproblems: list[str] = field(default_factory=list)

    @property
    def projections(self) -> list[Projection]:
        """One for each cluster of the model."""
        return [own for part in (self.reduction, *self.orbits) for own in part.projections]

    @property
    def records(self) -> list[str]:
        """The keys of all records of its clusters."""
        keys = [key for projection in self.projections for key in projection.records]
        with_modes = [*(projection.key for projection in self.projections), *self.eigenproblems]
        return [*keys, *self.eigenproblems, *map(modes_key, with_modes)]


class SnapshotSource(Protocol):
    """Holds the full vectors behind a snapshot set: our own solves, or another solver's array."""

    formulas: list[Expression]
    """The coefficients theta(mu) of its terms."""
    linear: bool = False
    """Whether its equations are linear in the state, and affine in the parameters."""

    def lifting(self, snapshots: SnapshotSet) -> Array:
        """Returns E, (coefficients, lifts): theta E are coordinates of the boundary values."""

    def project(
        self, study: Study, snapshots: SnapshotSet, bases: list[LocalBasis]
    ) -> list[Projection]:
        """Returns the projection of the equations and the outputs on each basis."""

    def write(self, path: Path, trained: Trained) -> None:
        """Writes the model file, with the modes."""


def train(
    stage: Stages,
    source: SnapshotSource,
    snapshots: SnapshotSet,
    study: Study,
    *,
    after: Round | None = None,
) -> Trained:
    """Clusters the snapshots, and reduces them. The model has all modes of its bases.

    Under a tolerance it aims at fast queries or, `after` a round that asks for an effort, at
    accuracy first.
    """
    effort = after.effort if after else 0
    study = _with_basis_for_tolerance(study, effort, linear=source.linear)
    with stage("clustering"):
        states = snapshots.coordinates.in_product(study.basis)
        by_count = partitions(stage.world, states, study.clustering)
        count = elbow_count(by_count, study.clustering)
        if study.tolerance is not None and not (study.basis.size or study.clustering.count):
            if after and effort and after.merging:
                fewer = {k: by_count[k] for k in by_count if k <= after.clusters}
                count = accurate_count(stage.world, snapshots, fewer, study)
            else:
                count = cheapest_count(stage.world, snapshots, by_count, study)
    variances = [Variance(k, partition.variance) for k, partition in by_count.items()]
    summary = Summary(variances=variances, elbow_fraction=study.clustering.elbow)
    labels = by_count[count].labels
    picked = None
    if after and after.criterion:
        picked = picked_clusters(snapshots.scaled, snapshots.branches, labels, after.criterion)
    trained = reduce_clusters(stage, source, snapshots, study, labels, picked)
    return replace(trained, summary=summary)


def _with_basis_for_tolerance(study: Study, effort: int, *, linear: bool) -> Study:
    """Returns the study with the accuracy and the largest basis that its tolerance calls for."""
    if study.tolerance is None:
        return study
    several = len(study.domain) > 1
    share = _CUT_FOR_SEVERAL if several else _CUT_FOR_ONE_PARAMETER
    study = study.changed("basis", tolerance=share / _PER_EFFORT**effort * study.tolerance)
    if not several or "max_size" in study.basis.model_fields_set:
        return study
    most = _MOST_MODES
    if effort:
        most = _MOST_LINEAR_MODES_WITH_EFFORT if linear else _MOST_MODES_WITH_EFFORT
    return study.changed("basis", max_size=most)


def reduce_clusters(
    stage: Stages,
    source: SnapshotSource,
    snapshots: SnapshotSet,
    study: Study,
    labels: Indices,
    picked: Indices | None = None,
) -> Trained:
    """Makes a basis for each cluster, projects on it, and assembles the model of them all.

    `labels` has the number of each snapshot's cluster, and `picked` is as in `choose_bases`.
    """
    with stage("bases"):
        lifting = source.lifting(snapshots)
        imposed = study.domain.evaluate(source.formulas, snapshots.points) @ lifting
        bases = choose_bases(
            stage.world,
            snapshots,
            labels,
            study.basis,
            overlap=study.clustering.overlap,
            imposed=imposed,
            tolerance=study.tolerance,
            picked=picked,
        )
        if any(basis.size < lifting.shape[1] for basis in bases):
            cause = f"the boundary values need at least {lifting.shape[1]} independent modes"
            raise KeyedError(("basis",), cause)

    with stage("projection"):
        projections = source.project(study, snapshots, bases)
        # The model gets the full-order outputs of each snapshot that a basis holds.
        measured = np.full((len(labels), projections[0].measured.shape[1]), np.nan)
        for basis, projection in zip(bases, projections, strict=True):
            measured[basis.members] = projection.measured
        # The one basis of the clusters' means serves all snapshots.
        served = np.zeros_like(labels) if study.basis.kind == "means" else labels
        common = common_data(study, snapshots, served, source.formulas, measured)
        reduction = Reduction(snapshots, lifting, bases, projections, common)
        criterion = "midrange" if snapshots.traced else "nearest"
        data = assemble_model(reduction, criterion, None, stage.world, provisional=True)
    return Trained(reduction, data)
