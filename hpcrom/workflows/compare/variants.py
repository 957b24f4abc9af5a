"""The reduced models that a comparison sets side by side, all from one set of snapshots."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from hpcrom.errors import InputError
from hpcrom.parallel.groups import Comm
from hpcrom.reduction.assembly import LEFT_OUT, assemble_model
from hpcrom.reduction.clustering import distinct, kmeans
from hpcrom.reduction.snapshot_set import SnapshotSet
from hpcrom.study.checks import KeyedError
from hpcrom.study.domain import Indices, Mask
from hpcrom.study.schema import Basis, Clustering, Online, Study
from hpcrom.workflows.run.training import SnapshotSource, Trained, reduce_clusters
from hpcrom.workflows.stages import Stages

Variant = tuple[int, str, Trained]
"""K; "local", "global-1", "global-2" or "means"; and the model."""


def default_settings(study: Study, tolerance: float) -> Study:
    """The study as if it said nothing of the method."""
    clustering = Clustering(seed=study.clustering.seed, restarts=study.clustering.restarts)
    basis = Basis(tolerance=tolerance)
    return study.model_copy(update={"clustering": clustering, "basis": basis, "online": Online()})


def paper_settings(study: Study, tolerance: float, snapshots: SnapshotSet, used: Mask) -> Study:
    """The study with the paper's method, for the snapshots that are `used`.

    The paper's rule is absolute, so `tolerance` is scaled by the snapshots' typical length.
    """
    study = default_settings(study, tolerance).changed("clustering", overlap=0)
    study = study.changed("online", scope="all", solver="oseen")
    study = study.changed("basis", product="euclidean", projection="galerkin", weighted=False)
    states = snapshots.coordinates.in_product(study.basis)[:, used]
    # Three digits, so that the value can be copied into a study file.
    absolute = float(f"{tolerance * (np.linalg.norm(states) / np.sqrt(states.shape[1])):.3g}")
    return study.changed("basis", rule="sum", tolerance=absolute, max_size=len(used))


@dataclass(frozen=True)
class Variants:
    """Of the `used` snapshots, with each of these `counts` of clusters. Methods are collective.

    The snapshots that are left out still give first guesses, but choose no cluster.
    """

    stage: Stages
    source: SnapshotSource
    snapshots: SnapshotSet
    used: Mask
    counts: Sequence[int]

    def local_and_global(self, study: Study) -> Iterator[Variant]:
        """The local bases for each K, and then their global baselines.

        "global-1" is as large as all local bases together, and "global-2" as the largest of them.
        """
        sizes = {}
        for count, labels in self._labels(study).items():
            local = self._reduce(study, labels)
            sizes[count] = [basis.size for basis in local.reduction.bases]
            yield count, "local", local
        # Every baseline is a leading part of one basis, so one projection serves them all. It is
        # Galerkin's, since test functions from one Jacobian would handicap a global basis.
        largest = study.changed("basis", size=max(map(sum, sizes.values())), projection="galerkin")
        whole = self._reduce(largest, np.where(self.used, 0, LEFT_OUT))
        for count, local_sizes in sizes.items():
            for name, size in (("global-1", sum(local_sizes)), ("global-2", max(local_sizes))):
                yield count, name, _leading_part(self.stage.world, whole, size)

    def means(self, study: Study) -> Iterator[Variant]:
        """The cluster means as one basis, where they can meet the boundary values."""
        for count, labels in self._labels(study).items():
            settings = study.changed("basis", kind="means").changed("clustering", count=count)
            with suppress(KeyedError):
                yield count, "means", self._reduce(settings, labels)

    def _labels(self, study: Study) -> dict[int, Indices]:
        """For each count, each snapshot's cluster. They are numbered along the first parameter."""
        states = self.snapshots.coordinates.in_product(study.basis)[:, self.used]
        most = distinct(states)
        if max(self.counts) > most:
            cause = f"{max(self.counts)} clusters need as many distinct snapshots"
            raise InputError(f"{cause}, and there are {most}")
        result = {}
        lams = self.snapshots.scaled[self.used, 0]
        for count, part in kmeans(self.stage.world, states, self.counts, study.clustering).items():
            centres = np.bincount(part.labels, lams) / np.bincount(part.labels)
            ranks = np.argsort(np.argsort(centres.round(9), kind="stable"))
            result[count] = np.full(len(self.used), LEFT_OUT)
            result[count][self.used] = ranks[part.labels]
        return result

    def _reduce(self, study: Study, labels: Indices) -> Trained:
        return reduce_clusters(self.stage, self.source, self.snapshots, study, labels)


def _leading_part(world: Comm, whole: Trained, size: int) -> Trained:
    """The model on about this many modes of its one basis."""
    (basis,) = whole.reduction.bases
    sizes = [min(max(size, basis.least), basis.size)]
    data = assemble_model(whole.reduction, "midrange", sizes, world, provisional=True)
    return replace(whole, data=data)
