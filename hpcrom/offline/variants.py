"""The reduced models that a comparison sets side by side, all from one set of snapshots."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpcrom.errors import InputError
from hpcrom.offline.bases import product_of
from hpcrom.offline.clustering import distinct, kmeans
from hpcrom.offline.collection import Collection
from hpcrom.offline.selectors import fit_selectors
from hpcrom.offline.training import Training
from hpcrom.offline.workshop import Workshop
from hpcrom.online.data import ModelData
from hpcrom.parallel.groups import everywhere
from hpcrom.study.checks import KeyedError
from hpcrom.study.domain import Indices, Mask
from hpcrom.study.schema import Basis, Clustering, Online, Study

_LEFT_OUT = -1
"""The label of a snapshot that belongs to no cluster."""


@dataclass(frozen=True)
class Variant:
    """`basis` is "local", "global-1", "global-2" or "means"; `data` is the model, on rank 0."""

    clusters: int
    basis: str
    training: Training
    data: ModelData | None


def default_settings(study: Study, tolerance: float) -> Study:
    """The study as if it said nothing of the method."""
    clustering = Clustering(seed=study.clustering.seed, restarts=study.clustering.restarts)
    basis = Basis(tolerance=tolerance)
    return study.model_copy(update={"clustering": clustering, "basis": basis, "online": Online()})


def paper_settings(study: Study, tolerance: float, collection: Collection, used: Mask) -> Study:
    """The paper's rule is absolute, so `tolerance` is scaled by the snapshots' typical length."""
    assert collection.euclidean is not None
    length = np.linalg.norm(collection.euclidean[:, used]) / np.sqrt(np.count_nonzero(used))
    study = default_settings(study, tolerance)
    basis = {"product": "euclidean", "rule": "sum", "weighted": False, "max_size": len(used)}
    basis["projection"] = "galerkin"
    # Three digits, so that the value can be copied into a study file.
    basis["tolerance"] = float(f"{tolerance * length:.3g}")
    return study.model_copy(
        update={
            "clustering": study.clustering.model_copy(update={"overlap": 0}),
            "basis": study.basis.model_copy(update=basis),
            "online": Online(scope="all", solver="oseen"),
        }
    )


def variants(
    shop: Workshop, collection: Collection, used: Mask, study: Study, counts: Sequence[int]
) -> Iterator[Variant]:
    """Collective. The local bases for each number of clusters, then their global baselines."""
    sizes = {}
    for count, labels in cluster_labels(shop, collection, used, study, counts).items():
        local = _trained(shop, collection, study, labels)
        sizes[count] = [basis.recipes.shape[1] for basis in local.bases]
        yield Variant(count, "local", local, _model(local, used))
    # Every baseline is a leading part of one basis, so one projection serves them all. It is
    # Galerkin's, since test functions from one Jacobian would handicap a global basis.
    largest = _with_basis(study, size=max(map(sum, sizes.values())), projection="galerkin")
    whole = _trained(shop, collection, largest, np.where(used, 0, _LEFT_OUT))
    for count, local_sizes in sizes.items():
        for name, size in (("global-1", sum(local_sizes)), ("global-2", max(local_sizes))):
            size = min(max(size, whole.bases[0].least), whole.bases[0].recipes.shape[1])
            yield Variant(count, name, whole, _model(whole, used, [size]))


def mean_variants(
    shop: Workshop, collection: Collection, used: Mask, study: Study, counts: Sequence[int]
) -> Iterator[Variant]:
    """Collective. The cluster means as one basis, where they can meet the boundary values."""
    for count, labels in cluster_labels(shop, collection, used, study, counts).items():
        clustering = study.clustering.model_copy(update={"count": count})
        settings = _with_basis(study, kind="means").model_copy(update={"clustering": clustering})
        try:
            training = _trained(shop, collection, settings, labels)
        except KeyedError:
            continue
        yield Variant(count, "means", training, _model(training, used))


def cluster_labels(
    shop: Workshop, collection: Collection, used: Mask, study: Study, counts: Sequence[int]
) -> dict[int, Indices]:
    """Collective. For each count, the clusters numbered along the first parameter."""
    coordinates, result = product_of(collection, study.basis)[:, used], {}
    if max(counts) > (most := distinct(coordinates)):
        raise InputError(
            f"{max(counts)} clusters need as many distinct snapshots, and there are {most}"
        )
    for count, part in kmeans(shop.world, coordinates, counts, study.clustering).items():
        centres = np.bincount(part.labels, collection.units[used, 0]) / np.bincount(part.labels)
        result[count] = np.full(len(used), _LEFT_OUT)
        result[count][used] = np.argsort(np.argsort(centres.round(9), kind="stable"))[part.labels]
    return result


def _with_basis(study: Study, **changes: object) -> Study:
    return study.model_copy(update={"basis": study.basis.model_copy(update=changes)})


def _trained(shop: Workshop, collection: Collection, study: Study, labels: Indices) -> Training:
    with shop.stage("projection"):
        training = Training.of(shop, collection, study, labels)
        training.project()
    return training


def _model(training: Training, used: Mask, sizes: list[int] | None = None) -> ModelData | None:
    """Collective. The snapshots left out still give first guesses, but choose no cluster."""
    collection, world = training.collection, training.shop.world

    def build() -> ModelData:
        data, branches = training.model(sizes), []
        layout = collection.units[used], collection.places[used], training.labels[used]
        for number, branch in enumerate(data.branches):
            mine = collection.branches[used] == number
            # A branch that is left out whole is never asked for; any selectors will do.
            selectors = fit_selectors(*layout, mine | (not mine.any()))
            branches.append(replace(branch, selectors=selectors))
        return replace(data, branches=branches)

    return everywhere(world, lambda: build() if world.rank == 0 else None)
