"""Chooses each cluster's modes, as combinations of its snapshots, and its reference snapshot.

All of this works on the snapshots' coordinates, and so has no vector of the full size. A cluster's
core are the snapshots that k-means gave it. Its members also include the overlap.
"""

from dataclasses import dataclass, replace

import numpy as np

from hpcrom.parallel.groups import Comm, share
from hpcrom.parallel.sharing import share_by_cost
from hpcrom.reduction.clustering import widen
from hpcrom.reduction.pod import pod, relative_weights, size_for
from hpcrom.reduction.snapshot_set import SnapshotSet
from hpcrom.study.domain import Array, Indices, Mask
from hpcrom.study.schema import Basis

_NEAR_END = 1e-2
_BESIDE_END = 2e-3
"""A cluster that comes within _NEAR_END of a branch's singular end, in lam, has its reference about
this far from it. There the left null vector stands out, and J still keeps its digits."""
_FAR_ENOUGH = 0.05
"""Any other reference keeps this distance from all bifurcations, if it can."""
_SHARED = 0.25
"""A reference serves a cluster within this share of its states and of the range of lam."""
_INDEPENDENT = 1e-7
"""The least relative singular value with which boundary values count as independent."""
_QUADRATURE_SHARE = 1e-2
"""Quadrature is trained to this share of the study's tolerance, or else to that of the basis."""
_ROUGHEST_QUADRATURE = 1e-5
"""It is trained at least to this, since those digits cost only a few points."""
_MULTIPLIER_TOLERANCE = 1e-9
_MORE_MULTIPLIER_MODES = 4
"""A multiplier is recovered from the state, so it can use only a few more modes than that has."""


@dataclass(frozen=True)
class LocalBasis:
    """Mode j is sum_s coefficients[s, j] (u_s - offset), over the members s.

    Any leading part of the modes, from `least` on, is a basis too.

    Attributes:
        core, members: the numbers of its snapshots, without the overlap and with it.
        multiplier_coefficients: the same as `coefficients`, for the modes of the multipliers.
        least: the fewest modes that can meet every boundary value.
        galerkin: whether the modes are their own test functions.
        reference: the snapshot whose Jacobian gives the test functions.
        tolerance: that to which its quadrature is trained.
        either: whether both kinds of test function are projected, for the snapshots to decide.
    """

    core: Indices
    members: Indices
    coefficients: Array
    multiplier_coefficients: Array
    singular_values: Array
    least: int
    galerkin: bool
    reference: int
    tolerance: float
    either: bool

    @property
    def size(self) -> int:
        return int(self.coefficients.shape[1])


def choose_bases(
    world: Comm,
    snapshots: SnapshotSet,
    labels: Indices,
    settings: Basis,
    overlap: int,
    imposed: Array,
    tolerance: float | None = None,
    picked: Indices | None = None,
) -> list[LocalBasis]:
    """Collective. Returns a POD for each cluster or, for the kind "means", one of their means.

    `labels` has the cluster of each snapshot. `imposed`, (snapshots, lifts), has the coordinates
    of each one's boundary values. `tolerance` is the study's. A snapshot is also a member of the
    cluster that is `picked` for it, if any.
    """
    coordinates = snapshots.coordinates
    states = coordinates.in_product(settings)
    weights = snapshot_weights(snapshots, settings)
    multipliers = coordinates.multipliers
    multiplier_weights = relative_weights(multipliers, coordinates.round_off(multipliers=True))
    cores = [labels == k for k in range(labels.max() + 1)]
    quadrature_tolerance = _QUADRATURE_SHARE * tolerance if tolerance else settings.tolerance
    # The test functions of Galerkin's method and of orbits gain nothing beside a bifurcation.
    central = settings.galerkin or snapshots.orbit is not None

    def basis(core: Mask) -> LocalBasis:
        """Returns the basis of the cluster with this core."""
        members = widen(core, snapshots, overlap)
        if picked is not None:
            members = np.union1d(members, np.flatnonzero(np.isin(picked, labels[core])))
        members = _spanning(members, snapshots.scaled, imposed)
        if settings.kind == "means":
            averaging = np.array([own / own.sum() for own in cores]).T
            modes = pod(states @ averaging)
            coefficients = averaging @ modes.coefficients
            size = modes.rank
        else:
            modes = pod(states[:, members], weights[members])
            coefficients = modes.coefficients
            size = modes.size(settings)
        least = _least_size(
            imposed[members].T @ coefficients, coordinates.l2[:, members] @ coefficients
        )
        size = min(max(size, least), modes.rank)
        multiplier_modes = pod(multipliers[:, members], multiplier_weights[members])
        multiplier_size = min(
            size_for(multiplier_modes.singular_values, _MULTIPLIER_TOLERANCE),
            size + _MORE_MULTIPLIER_MODES,
        )
        return LocalBasis(
            core=np.flatnonzero(core),
            members=members,
            coefficients=coefficients[:, :size],
            multiplier_coefficients=multiplier_modes.coefficients[:, :multiplier_size],
            singular_values=modes.singular_values,
            least=least,
            galerkin=settings.galerkin,
            reference=_reference(snapshots, core, central=central),
            tolerance=min(quadrature_tolerance, _ROUGHEST_QUADRATURE),
            either=not (settings.projection or settings.galerkin),
        )

    if settings.kind == "means":
        return share(world, [np.ones(len(labels), bool)], basis)
    costs = [float(core.sum()) ** 2 for core in cores]
    bases = share_by_cost(world, costs, lambda k: basis(cores[k]))
    if snapshots.traced and len(snapshots.domain) == 1:
        return _with_shared_references(snapshots, bases, cores)
    return bases


def snapshot_weights(snapshots: SnapshotSet, settings: Basis) -> Array:
    """Returns the weight of each snapshot in a POD: about 1 / |u| if `weighted`, and else 1."""
    if not settings.weighted:
        return np.ones(len(snapshots.points))
    coordinates = snapshots.coordinates
    return relative_weights(coordinates.in_product(settings), coordinates.round_off())


def _spanning(members: Indices, scaled: Array, imposed: Array) -> Indices:
    """Returns the members, with the nearest snapshots that they need to span all boundary data."""

    def rank(rows: Indices) -> int:
        return int(np.linalg.matrix_rank(imposed[rows], _INDEPENDENT * np.abs(imposed[rows]).max()))

    lifts = imposed.shape[1]
    if not lifts or rank(members) == lifts:
        return members
    distances = np.linalg.norm(scaled - scaled[members].mean(axis=0), axis=1).round(9)
    for snapshot in np.argsort(distances, kind="stable"):
        more = np.union1d(members, [snapshot])
        if rank(more) > rank(members):
            members = more
    return members


def _least_size(imposed: Array, modes: Array) -> int:
    """Returns how many of the modes it takes for their boundary values to span all.

    `imposed`, (lifts, modes), are those values, and `modes` is (coordinates, modes).
    """
    lifts, count = imposed.shape
    if not lifts:
        return 0
    imposed = imposed / np.linalg.norm(modes, axis=0)
    for size in range(lifts, count + 1):
        if np.linalg.cond(imposed[:, :size]) < 1 / _INDEPENDENT:
            return size
    return count


def _reference(snapshots: SnapshotSet, core: Mask, *, central: bool) -> int:
    """Returns the snapshot nearest to the centre, but beside a bifurcation at which a branch ends.

    That bifurcation magnifies a residual along its left null vector. Test functions from a
    Jacobian beside it hold that vector, so no such residual is left. If the reference is to be
    `central`, or there is no such end, it keeps away from all bifurcations instead.
    """
    states = snapshots.coordinates.l2[:, core]
    to_end, to_any = snapshots.clearances[core].T
    to_centre = np.linalg.norm(states - states.mean(axis=1, keepdims=True), axis=0)
    # They are at most 1, and rounded so that the first of two mirror images wins.
    costs = (to_centre / (np.linalg.norm(states) or 1)).round(7)
    if to_end.min() < _NEAR_END and not central:
        decades_off = np.abs(np.log10(np.maximum(to_end, 1e-300) / _BESIDE_END)).round()
        costs += 10 * decades_off
    else:
        costs[to_any < min(_FAR_ENOUGH, 0.5 * to_any.max())] = np.inf
    return int(np.flatnonzero(core)[costs.argmin()])


def _with_shared_references(
    snapshots: SnapshotSet, bases: list[LocalBasis], cores: list[Mask]
) -> list[LocalBasis]:
    """Lets small clusters that lie side by side share a reference, and so one factorization.

    It takes, again and again, the largest group of clusters that one snapshot can serve.
    """
    states = snapshots.coordinates.l2
    sizes = np.maximum(np.linalg.norm(states, axis=0), 1e-300)

    def serves(snapshot: int, core: Mask) -> bool:
        """Whether the snapshot is near to all of this core, in state and in parameter."""
        in_state = np.linalg.norm(states[:, core] - states[:, [snapshot]], axis=0) / sizes[core]
        in_lam = np.abs(snapshots.scaled[core] - snapshots.scaled[snapshot])
        same_branch = (snapshots.branches[core] == snapshots.branches[snapshot]).all()
        return bool(same_branch and max(in_state.max(), in_lam.max()).round(6) < _SHARED)

    bases = list(bases)
    # A cluster beside a singular end keeps the reference that it has there.
    left = [k for k, core in enumerate(cores) if snapshots.clearances[core, 0].min() >= _NEAR_END]
    regular = np.flatnonzero(snapshots.clearances[:, 1] >= _FAR_ENOUGH).tolist()
    while len(left) > 1 and regular:
        served = {snapshot: [k for k in left if serves(snapshot, cores[k])] for snapshot in regular}
        group = max(served.values(), key=len)
        if len(group) < 2:
            break
        able = [snapshot for snapshot in regular if served[snapshot] == group]
        for k in group:
            bases[k] = replace(bases[k], reference=able[len(able) // 2])
            left.remove(k)
    return bases
