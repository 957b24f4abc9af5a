"""k-means and POD on the distributed snapshot matrix, against the same on the gathered one."""

from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from petsc4py import PETSc
from ranks import on_ranks
from scipy import linalg, sparse
from sklearn.cluster import KMeans

from hpcrom.errors import KeyedError
from hpcrom.reduction.clustering import elbow, kmeans, partitions
from hpcrom.reduction.matrix import SnapshotMatrix
from hpcrom.reduction.pod import pod, size_for
from hpcrom.study.schema import Basis, Clustering

ROWS = 500
MASS = sparse.diags([1.0, 4.0, 1.0], [-1, 0, 1], shape=(ROWS, ROWS), format="csr") / 6


def graded():
    """Singular values over twelve decades."""
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(n, 40)))[0] for n in (ROWS, 40))
    return left * np.logspace(0, -12, 40) @ right.T


def lumps():
    rng = np.random.default_rng(1)
    return (rng.normal(size=(ROWS, 4)).repeat([5, 9, 12, 7], 1)) + 0.3 * rng.normal(size=(ROWS, 33))


def distribute(values, weighted=False):
    comm = MPI.COMM_WORLD
    matrix, mass = SnapshotMatrix(comm, *values.shape), None
    matrix.set_rows(matrix.rows.start, values[matrix.rows].T)
    if weighted:
        mine = MASS[matrix.rows]
        size = (mine.shape[0], ROWS)
        mass = PETSc.Mat().createAIJ(
            (size, size), csr=(mine.indptr, mine.indices, mine.data), comm=comm
        )
    return matrix, matrix.coordinates(mass)


def decompose(weighted):
    matrix, coordinates = distribute(graded(), weighted)
    found = pod(coordinates)
    return found, np.hstack(MPI.COMM_WORLD.allgather(matrix.combine(found.modes))).T


def cluster():
    return kmeans(MPI.COMM_WORLD, distribute(lumps())[1], range(1, 7), Clustering())


@pytest.mark.parametrize(("ranks", "weighted"), [(1, False), (3, True)])
def test_pod_against_a_dense_svd(ranks, weighted):
    found, modes = on_ranks(ranks, decompose, weighted)
    root = linalg.cholesky(MASS.toarray()) if weighted else np.eye(ROWS)
    left, values, _ = np.linalg.svd(root @ graded(), full_matrices=False)
    count = np.count_nonzero(values > 1e-10 * values[0])
    assert found.singular_values[:count] == pytest.approx(values[:count], rel=1e-5, abs=0)
    turned = root @ modes[:, :count]
    assert np.abs(turned.T @ turned - np.eye(count)).max() < 1e-10
    assert np.abs(np.diag(left[:, :count].T @ turned)) == pytest.approx(1, abs=1e-8)
    assert np.abs(graded() @ found.coefficients[:, :20] - modes[:, :20]).max() < 1e-9


@pytest.mark.slow
def test_kmeans_against_scikit_learn():
    found = on_ranks(3, cluster)
    for count in range(1, 5):
        plain = KMeans(count, n_init=10, random_state=0).fit(lumps().T)
        assert found[count].variance == pytest.approx(plain.inertia_, rel=1e-10)
        assert len(set(zip(found[count].labels, plain.labels_, strict=True))) == count
    assert elbow({k: part.variance for k, part in found.items()}, 0.05) == 5


@settings(max_examples=40, deadline=None)
@given(st.integers(1, 12), st.integers(1, 12), st.integers(0, 12), st.integers(0, 99))
def test_coordinates_keep_all_products(rows, columns, rank, seed):
    """Also with zero or repeated columns, and with more columns than rows."""
    rng = np.random.default_rng(seed)
    values = 1.0 * rng.integers(-2, 3, (rows, rank)) @ rng.integers(-1, 2, (rank, columns))
    matrix, coordinates = distribute(values)
    scale = max(np.abs(values).max(), 1)
    assert np.abs(coordinates.T @ coordinates - values.T @ values).max() <= 1e-11 * scale**2
    assert np.abs(matrix.combine(coordinates).T - values).max() <= 1e-11 * scale
    assert pod(coordinates).rank == np.linalg.matrix_rank(values)
    matrix.destroy()


def test_truncation_rules():
    found = pod(np.diag([10, 1, 0.1, 0.01, 0]))
    assert found.rank == 4 == found.size(Basis(size=9))
    assert [size_for(found.singular_values, t) for t in (0.5, 0.05, 0.0101, 1e-9)] == [1, 2, 2, 4]
    assert [size_for(found.singular_values, t, "sum") for t in (2, 0.111, 0.109)] == [1, 2, 3]
    assert found.size(Basis(max_size=3)) == 3


def test_more_clusters_than_distinct_snapshots():
    with pytest.raises(KeyedError, match="there are 2"):
        partitions(MPI.COMM_WORLD, np.array([[1.0, 1, 2, 2]]), Clustering(count=3))


def test_snapshots_that_the_sampled_rows_miss_keep_their_digits():
    values = np.random.default_rng(0).normal(size=(5000, 1)) * np.ones(6)
    values[:, 1:3] *= [0, 1e-14]
    values[1:5, 1:5] += np.diag([1, 1, 1e-5, 1e-9])
    identity = PETSc.Mat().createAIJ((5000, 5000), csr=(range(5001), range(5000), np.ones(5000)))
    matrix = SnapshotMatrix(MPI.COMM_WORLD, *values.shape)
    matrix.set_rows(0, values.T)
    coordinates = matrix.coordinates(identity)
    exact = np.linalg.svd(values, compute_uv=False)
    assert np.linalg.svd(coordinates, compute_uv=False) == pytest.approx(exact, abs=1e-11)
    assert pytest.approx(values, abs=1e-12) == matrix.combine(coordinates).T
