"""The choice of local bases, on snapshots that are given by formulas."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest

from hpcrom.reduction.bases import choose_bases
from hpcrom.reduction.clustering import widen
from hpcrom.reduction.imported.scattered import hull_region
from hpcrom.reduction.selectors import picked_clusters
from hpcrom.reduction.snapshot_set import Coordinates, FieldSize, SnapshotSet
from hpcrom.rom.data import CriticalStates
from hpcrom.study.domain import Domain, Parameter
from hpcrom.study.schema import Basis

P = np.linspace(0, 1, 21)
HALVES, ONE_CLUSTER, NO_LIFTS = (P > 0.5).astype(int), np.zeros(len(P), int), np.empty((len(P), 0))


def snapshot_set(*rows, singular_end=False):
    states, points, zeros = np.array(rows), P[:, None], np.zeros(len(P), int)
    sizes = {"u": FieldSize(np.zeros(1), 1.0, 0.0, 1.0, dynamic=True, multiplier=False)}
    coordinates = Coordinates(len(rows), sizes, 1.0, states, None, 0 * states[:1], states[:, :0])
    clearances = np.tile(0.04 * points + 1e-5, 2) if singular_end else np.ones((len(P), 2))
    layout = {"main": hull_region("main", points)}, points, zeros, zeros
    domain = Domain((Parameter("p", 0, 1),))
    return SnapshotSet(domain, *layout, coordinates, clearances, CriticalStates.none(1), [], [])


def modes(snapshots, basis):
    return snapshots.coordinates.l2[:, basis.members] @ basis.coefficients


def test_each_cluster_gets_an_orthonormal_basis_of_its_own_span():
    left, right = 1.0 - HALVES, 1.0 * HALVES
    snapshots = snapshot_set(left, left * P, right, right * P, right * P**2)
    bases = choose_bases(MPI.COMM_SELF, snapshots, HALVES, Basis(), 0, NO_LIFTS)
    spans = [modes(snapshots, basis) @ modes(snapshots, basis).T for basis in bases]
    assert spans[0] == pytest.approx(np.diag([1, 1, 0, 0, 0]), abs=1e-12)
    assert spans[1] == pytest.approx(np.diag([0, 0, 1, 1, 1]), abs=1e-12)
    assert [basis.multiplier_coefficients.shape[1] for basis in bases] == [0, 0]


def test_the_overlap_stays_on_the_branch():
    snapshots = replace(snapshot_set(1 + P, P**2), branches=(P > 0.6).astype(int))
    assert widen(P < 0.52, snapshots, 0).tolist() == [*range(11)]
    assert widen(P < 0.52, snapshots, 4).tolist() == np.flatnonzero(P <= 0.6).tolist()


def test_the_overlap_takes_in_neighbours():
    bases = choose_bases(MPI.COMM_SELF, snapshot_set(1 + P, P**2), HALVES, Basis(), 2, NO_LIFTS)
    assert [basis.members.tolist() for basis in bases] == [[*range(13)], [*range(9, 21)]]


def test_a_basis_also_holds_the_snapshots_at_which_it_is_picked():
    """The mean of the small cluster is the nearer one for a part of the large cluster."""
    snapshots = snapshot_set(1 + P, P**2)
    labels = (P > 0.82).astype(int)
    picked = picked_clusters(snapshots.scaled, snapshots.branches, labels, "mean")
    bases = choose_bases(MPI.COMM_SELF, snapshots, labels, Basis(), 0, NO_LIFTS, picked=picked)
    assert [basis.members.tolist() for basis in bases] == [[*range(17)], [*range(14, 21)]]
    assert bases[1].core.tolist() == [*range(17, 21)]


@pytest.mark.parametrize(("tolerance", "size"), [(2e-2, 1), (2e-4, 2), (2e-6, 3), (1e-9, 4)])
def test_the_tolerance_cuts_the_singular_values(tolerance, size):
    rows = np.linalg.qr(np.vander(P, 4))[0].T * [[1], [1e-2], [1e-4], [1e-6]]
    settings = Basis(tolerance=tolerance, weighted=False)
    (basis,) = choose_bases(MPI.COMM_SELF, snapshot_set(*rows), ONE_CLUSTER, settings, 0, NO_LIFTS)
    assert basis.size == size
    assert basis.singular_values == pytest.approx([1, 1e-2, 1e-4, 1e-6], rel=1e-8)


def test_weights_keep_small_snapshots_accurate():
    snapshots = snapshot_set(1.0 * HALVES, 1e-4 * (1 - HALVES))
    for weighted, size in ((False, 1), (True, 2)):
        settings = Basis(tolerance=1e-2, weighted=weighted)
        assert (
            choose_bases(MPI.COMM_SELF, snapshots, ONE_CLUSTER, settings, 0, NO_LIFTS)[0].size
            == size
        )


def test_a_basis_grows_until_it_can_meet_every_boundary_value():
    """The second boundary value is zero all over the first cluster, and small in the other."""
    imposed = np.column_stack([np.ones(len(P)), np.maximum(P - 0.62, 0)])
    snapshots = snapshot_set(imposed[:, 0], 1e-3 * imposed[:, 1])
    first, second = choose_bases(MPI.COMM_SELF, snapshots, HALVES, Basis(size=1), 0, imposed)
    assert first.members.tolist() == [*range(11), 13]
    assert [(basis.size, basis.least) for basis in (first, second)] == [(2, 2), (2, 2)]


def test_the_means_of_the_clusters_make_one_basis():
    snapshots = snapshot_set(1 + 0 * P, P, P**2)
    (basis,) = choose_bases(MPI.COMM_SELF, snapshots, HALVES, Basis(kind="means"), 0, NO_LIFTS)
    found, states = modes(snapshots, basis), snapshots.coordinates.l2
    means = np.array([states[:, k == HALVES].mean(axis=1) for k in (0, 1)]).T
    assert basis.size == 2 and found @ found.T @ means == pytest.approx(means)


def test_the_reference_is_central_or_else_beside_the_bifurcation():
    def reference(singular_end, **settings):
        snapshots = snapshot_set(1 + 0 * P, P, singular_end=singular_end)
        return choose_bases(MPI.COMM_SELF, snapshots, ONE_CLUSTER, Basis(**settings), 0, NO_LIFTS)[
            0
        ].reference

    assert reference(False) == 10
    assert reference(True) == 3  # The most central of those within half a decade of 2e-3.
    assert reference(True, projection="galerkin") == 10
