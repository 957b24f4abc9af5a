"""k-means on the snapshots' coordinates, the elbow rule, and the overlap of neighbours."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from sklearn.cluster import KMeans

from hpcrom.parallel.groups import Comm, barrier
from hpcrom.study.checks import KeyedError
from hpcrom.study.domain import Array, Indices
from hpcrom.study.schema import Clustering

_TIE_BREAK = 1e-5
"""Far above the round-off of the coordinates, and far below any distance between snapshots."""
_RESOLVED = 1e-8
"""Smaller singular values do not show in a squared distance."""


@dataclass(frozen=True)
class Partition:
    """`labels` count clusters in order of first appearance; `variance` is the k-means objective."""

    labels: Indices
    variance: float


def distinct(coordinates: Array) -> int:
    """How many clusters the snapshots can fill."""
    gram = coordinates.T @ coordinates
    squares = gram.diagonal() + gram.diagonal()[:, None] - 2 * gram
    return int(np.count_nonzero(~np.tril(squares <= 1e-13 * gram.max(), -1).any(axis=1)))


def kmeans(
    comm: Comm, coordinates: Array, counts: Sequence[int], settings: Clustering
) -> dict[int, Partition]:
    """Collective. The best of the restarts for each count; the ranks share the counts."""
    left, values, _ = np.linalg.svd(coordinates, full_matrices=False)
    points = coordinates.T @ left[:, : max(np.count_nonzero(values > _RESOLVED * values[0]), 1)]
    # Mirror images tie exactly. A seeded stretch decides for one, where round-off would vary.
    stretch = 1 + _TIE_BREAK * np.random.default_rng(settings.seed).random((len(points), 1))
    mine = {}
    for count in counts[comm.rank :: comm.size]:
        labels = np.zeros(len(points), dtype=np.int64)
        if count > 1:
            search = KMeans(count, n_init=settings.restarts, tol=0, random_state=settings.seed)
            found = search.fit(points * stretch).labels_.tolist()
            order = list(dict.fromkeys(found))
            labels = np.array([order.index(label) for label in found])
        centres = np.array([points[labels == k].mean(axis=0) for k in range(labels.max() + 1)])
        mine[count] = Partition(labels, float(((points - centres[labels]) ** 2).sum()))
    barrier(comm)
    return dict(sorted(item for part in comm.allgather(mine) for item in part.items()))


def partitions(comm: Comm, coordinates: Array, settings: Clustering) -> dict[int, Partition]:
    """Collective. The clusters for each K up to the largest that the settings allow."""
    most = distinct(coordinates)
    if (settings.count or 0) > most:
        cause = f"{settings.count} clusters need as many distinct snapshots, and there are {most}"
        raise KeyedError(("clustering", "count"), cause)
    counts = range(1, min(max(settings.max_count, settings.count or 0), most) + 1)
    return kmeans(comm, coordinates, counts, settings)


def elbow_count(found: dict[int, Partition], settings: Clustering) -> int:
    variances = {count: partition.variance for count, partition in found.items()}
    return settings.count or elbow(variances, settings.elbow)


def elbow(variances: dict[int, float], fraction: float) -> int:
    """The smallest K for which W(K-1) - W(K) <= fraction (W(2) - W(3)), or else the largest."""
    falls = {k: variances[k - 1] - variances[k] for k in variances if k > 1}
    for count in sorted(variances):
        if count >= 3 and falls[count] <= fraction * falls[3]:
            return count
    return max(variances)


def widen(
    core: np.ndarray, branches: Indices, slices: Indices, places: Array, overlap: int
) -> Indices:
    """The snapshots of a cluster's basis: its `core`, and neighbours on the same branches.

    Those are `overlap` on each side along a slice, and the facing ones on the nearest slices.
    Where there are no slices, they are as many of the nearest for each parameter.
    """
    chosen = core.copy()
    for branch in np.unique(branches[core]) if overlap else []:
        mine = np.flatnonzero(branches == branch)
        if slices[mine].max() < 0:
            for snapshot in mine[core[mine]]:
                distances = np.linalg.norm(places[mine] - places[snapshot], axis=1).round(9)
                nearest = np.argsort(distances, kind="stable")[: 1 + 2 * overlap * places.shape[1]]
                chosen[mine[nearest]] = True
            continue
        rows = [mine[slices[mine] == index] for index in range(slices[mine].max() + 1)]
        rows = [row[np.argsort(places[row, 0], kind="stable")] for row in rows]
        fixed = np.array([places[row[0], 1:] for row in rows])
        for snapshot in mine[core[mine]]:
            distances = np.linalg.norm(fixed - places[snapshot, 1:], axis=1).round(9)
            for index in np.argsort(distances, kind="stable")[: 1 + overlap * fixed.shape[1]]:
                row, reach = rows[index], overlap if index == slices[snapshot] else overlap // 2
                i = int(np.abs(places[row, 0] - places[snapshot, 0]).round(9).argmin())
                chosen[row[max(i - reach, 0) : i + reach + 1]] = True
        on_slices = np.concatenate(rows)
        for snapshot in mine[slices[mine] < 0]:
            distances = np.linalg.norm(places[on_slices] - places[snapshot], axis=1)
            chosen[snapshot] |= chosen[on_slices[distances.argmin()]]
    return np.flatnonzero(chosen)
