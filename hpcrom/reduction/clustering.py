"""k-means on the snapshots' coordinates, the elbow rule, and the overlap of neighbours.

`coordinates` have a column for each snapshot. W(K) is the k-means objective with K clusters.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from sklearn.cluster import KMeans

from hpcrom.errors import KeyedError
from hpcrom.parallel.groups import Comm, share
from hpcrom.reduction.snapshot_set import SnapshotSet
from hpcrom.study.domain import Array, Indices, Mask
from hpcrom.study.schema import Clustering

_TIE_BREAK = 1e-5
"""The stretch that breaks ties. It is far above the round-off of the coordinates, and far below
any distance between snapshots."""
_RESOLVED = 1e-4
"""Smaller singular values change a squared distance by less than the stretch that breaks ties."""
_NEIGHBOURS = 5
"""With several parameters, each unit of overlap takes in so many neighbours of each snapshot."""
_SAME = 1e-13
"""Two snapshots are one if their squared distance is below this share of the largest square."""


@dataclass(frozen=True)
class Partition:
    """`labels` count clusters in order of first appearance; `variance` is the k-means objective."""

    labels: Indices
    variance: float


def distinct(coordinates: Array) -> int:
    """Returns the number of distinct snapshots, and so how many clusters they can fill."""
    gram = coordinates.T @ coordinates
    squares = gram.diagonal() + gram.diagonal()[:, None] - 2 * gram
    repeats_earlier = np.tril(squares <= _SAME * gram.max(), -1).any(axis=1)
    return int(np.count_nonzero(~repeats_earlier))


def kmeans(
    comm: Comm, coordinates: Array, counts: Sequence[int], settings: Clustering
) -> dict[int, Partition]:
    """Collective. Returns the best of the restarts for each count. The ranks share the counts."""
    # The search needs only the leading principal components.
    centred = coordinates - coordinates.mean(axis=1, keepdims=True)
    squares, axes = np.linalg.eigh(centred @ centred.T)
    rank = max(int(np.count_nonzero(squares > _RESOLVED**2 * squares[-1])), 1)
    points = coordinates.T @ axes[:, -rank:]
    # Mirror images tie exactly. A seeded stretch decides for one, where round-off would vary.
    stretch = 1 + _TIE_BREAK * np.random.default_rng(settings.seed).random((len(points), 1))

    def partition(count: int) -> Partition:
        """Runs k-means for this many clusters, and takes W in the unstretched coordinates."""
        labels = np.zeros(len(points), dtype=np.int64)
        if count > 1:
            search = KMeans(count, n_init=settings.restarts, tol=0, random_state=settings.seed)
            found = search.fit(points * stretch).labels_.tolist()
            order = list(dict.fromkeys(found))
            labels = np.array([order.index(label) for label in found])
        centres = np.array(
            [coordinates.T[labels == k].mean(axis=0) for k in range(labels.max() + 1)]
        )
        return Partition(labels, float(((coordinates.T - centres[labels]) ** 2).sum()))

    return dict(zip(sorted(counts), share(comm, sorted(counts), partition), strict=True))


def partitions(comm: Comm, coordinates: Array, settings: Clustering) -> dict[int, Partition]:
    """Collective. Returns the clusters for each K up to the largest that the settings allow."""
    most = distinct(coordinates)
    if (settings.count or 0) > most:
        cause = f"{settings.count} clusters need as many distinct snapshots, and there are {most}"
        raise KeyedError(("clustering", "count"), cause)
    counts = range(1, min(max(settings.max_count, settings.count or 0), most) + 1)
    return kmeans(comm, coordinates, counts, settings)


def elbow_count(by_count: dict[int, Partition], settings: Clustering) -> int:
    """Returns the number of clusters that the settings ask for, or else that at the `elbow`."""
    variances = {count: partition.variance for count, partition in by_count.items()}
    return settings.count or elbow(variances, settings.elbow)


def elbow(variances: dict[int, float], fraction: float) -> int:
    """Returns the least K with W(K-1) - W(K) <= fraction (W(2) - W(3)), or else the largest."""
    falls = {k: variances[k - 1] - variances[k] for k in variances if k > 1}
    for count in sorted(variances):
        if count >= 3 and falls[count] <= fraction * falls[3]:
            return count
    return max(variances)


def widen(core: Mask, snapshots: SnapshotSet, overlap: int) -> Indices:
    """Returns the snapshots of a cluster's basis: its `core`, and neighbours on the same branches.

    With one parameter those are `overlap` on each side. With more, they are a few times as many
    of the nearest.
    """
    chosen = core.copy()
    branches = snapshots.branches
    dimension = len(snapshots.domain)
    if dimension > 1:
        # Each snapshot is the first of its own neighbours.
        count = 1 + overlap * (_NEIGHBOURS if snapshots.traced else 2 * dimension)
        nearest = snapshots.neighbours[core, :count]
        chosen[nearest[branches[nearest] == branches[core, None]]] = True
        return np.flatnonzero(chosen)
    for branch in np.unique(branches[core]):
        on_branch = np.flatnonzero(branches == branch)
        ordered = on_branch[np.argsort(snapshots.places[on_branch, 0], kind="stable")]
        for i in np.flatnonzero(core[ordered]):
            chosen[ordered[max(i - overlap, 0) : i + overlap + 1]] = True
    return np.flatnonzero(chosen)
