"""k-means for K = 2 to 10 with 10 restarts, against scikit-learn on the full vectors."""

from mpi4py import MPI

import numpy as np
from bench_pod import problem
from common import Row, Setup, medians, ratio
from sklearn.cluster import KMeans

from hpcrom.reduction.clustering import kmeans
from hpcrom.reduction.matrix import SnapshotMatrix
from hpcrom.study.schema import Clustering

COUNTS = range(2, 11)


def measure(setup: Setup) -> list[Row]:
    snapshots = problem(setup.quick)[1]
    vectors = np.ascontiguousarray(snapshots.T)

    def ours() -> list[np.ndarray]:
        matrix = SnapshotMatrix(MPI.COMM_WORLD, *snapshots.shape)
        matrix.set_rows(0, vectors)
        found = kmeans(MPI.COMM_WORLD, matrix.coordinates(), COUNTS, Clustering(restarts=10))
        matrix.destroy()
        return [found[count].labels for count in COUNTS]

    def peer() -> list[np.ndarray]:
        return [KMeans(count, n_init=10, random_state=0).fit(vectors).labels_ for count in COUNTS]

    def variance(labels: np.ndarray) -> float:
        parts = (vectors[labels == k] for k in np.unique(labels))
        return float(sum(((part - part.mean(axis=0)) ** 2).sum() for part in parts))

    seconds, results = medians(min(setup.repeats, 3), ours, peer)
    shares = [variance(mine) / variance(theirs) for mine, theirs in zip(*results, strict=True)]
    if max(shares) > 1 + 1e-9:
        raise SystemExit(f"error: our variances are higher, by the factors {shares}")
    return [ratio("k-means", *seconds, 20, variance_over_baseline=shares)]
