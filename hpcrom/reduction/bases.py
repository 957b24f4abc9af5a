"""Chooses each cluster's modes, as combinations of its snapshots."""

from dataclasses import dataclass, replace

import numpy as np

from hpcrom.parallel.groups import Comm, share
from hpcrom.reduction.clustering import widen
from hpcrom.reduction.pod import pod, relative_weights, size_for
from hpcrom.reduction.snapshot_set import SnapshotSet
from hpcrom.study.domain import Array, Indices, Mask
from hpcrom.study.schema import Basis

_NEAR, _BESIDE = 1e-2, 2e-3
"""A cluster that comes this near to a branch's singular end has its reference about this far from
it, in lam. There the left null vector stands out, and J still keeps its digits."""
_FAR_ENOUGH = 0.05
"""Any other reference keeps this distance from all bifurcations, if it can."""
_SHARED = 0.25
"""A reference serves a cluster within this share of its states and of the range of lam."""
_SOLID = 1e-7
"""The least relative singular value with which modes count as meeting the boundary values."""
_QUADRATURE, _ROUGHEST = 1e-2, 1e-5
"""Quadrature is trained to the first share of the study's tolerance, or else to that of the basis;
and at least to the second, since those digits cost only a few points."""
_MULTIPLIER_TOLERANCE, _MORE_MULTIPLIER_MODES = 1e-9, 4
"""A multiplier is recovered from the state, so it can use only a few more modes than that."""


@dataclass(frozen=True)
class LocalBasis:
    """Mode j is sum_s coefficients[s, j] (u_s - offset), over the members s.

    Any leading part of the modes, from `least` on, is a basis too.

    Attributes:
        members: the numbers of its snapshots, overlap included.
        multiplier_coefficients: the same for the modes of the multipliers.
        least: the fewest modes that can meet every boundary value.
        galerkin: the modes are their own test functions.
        reference: the snapshot whose Jacobian gives the test functions.
        tolerance: to which its quadrature is trained.
        either: both kinds of test function are projected, and the snapshots decide between them.
    """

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
) -> list[LocalBasis]:
    """Collective. A POD for each cluster or, for the kind "means", one basis of their means.

    `imposed` is (snapshots, lifts): coordinates of the boundary values of each snapshot.
    `tolerance` is the study's.
    """
    coordinates = snapshots.coordinates
    states, multipliers = coordinates.in_product(settings), coordinates.multipliers
    weights = snapshot_weights(snapshots, settings)
    multiplier_weights = relative_weights(multipliers, coordinates.round_off(multipliers=True))
    cores = [labels == k for k in range(labels.max() + 1)]

    def basis(core: Mask) -> LocalBasis:
        members = widen(core, snapshots, overlap)
        members = _spanning(members, snapshots.scaled, imposed)
        if settings.kind == "means":
            means = np.array([part / part.sum() for part in cores]).T
            found = pod(states @ means)
            coefficients, size = means @ found.coefficients, found.rank
        else:
            found = pod(states[:, members], weights[members])
            coefficients, size = found.coefficients, found.size(settings)
        least = _least(imposed[members].T @ coefficients, coordinates.l2[:, members] @ coefficients)
        size = min(max(size, least), found.rank)
        pressures = pod(multipliers[:, members], multiplier_weights[members])
        count = min(
            size_for(pressures.singular_values, _MULTIPLIER_TOLERANCE),
            size + _MORE_MULTIPLIER_MODES,
        )
        kept = coefficients[:, :size], pressures.coefficients[:, :count], found.singular_values
        reference = _reference(snapshots, core, settings.galerkin or snapshots.orbit is not None)
        accuracy = min(_QUADRATURE * tolerance if tolerance else settings.tolerance, _ROUGHEST)
        either = not (settings.projection or settings.galerkin)
        return LocalBasis(members, *kept, least, settings.galerkin, reference, accuracy, either)

    bases = share(world, [np.ones(len(labels), bool)] if settings.kind == "means" else cores, basis)
    return _paired(snapshots, bases, cores) if len(bases) > 1 and snapshots.traced else bases


def _paired(snapshots: SnapshotSet, bases: list[LocalBasis], cores: list[Mask]) -> list[LocalBasis]:
    """Small clusters that lie side by side share a reference, and so one factorization."""
    states, result = snapshots.coordinates.l2, list(bases)
    sizes = np.maximum(np.linalg.norm(states, axis=0), 1e-300)

    def served(snapshot: int, k: int) -> bool:
        apart = (
            np.linalg.norm(states[:, cores[k]] - states[:, [snapshot]], axis=0) / sizes[cores[k]]
        )
        moved = np.abs(snapshots.scaled[cores[k]] - snapshots.scaled[snapshot])
        alike = (snapshots.branches[cores[k]] == snapshots.branches[snapshot]).all()
        return bool(alike and apart.round(6).max() < _SHARED and moved.round(6).max() < _SHARED)

    free = [k for k, core in enumerate(cores) if snapshots.clearances[core, 0].min() >= _NEAR]
    regular = np.flatnonzero(snapshots.clearances[:, 1] >= _FAR_ENOUGH).tolist()
    while len(free) > 1 and len(snapshots.domain) == 1 and regular:
        groups = [[k for k in free if served(snapshot, k)] for snapshot in regular]
        best = [i for i, group in enumerate(groups) if group == max(groups, key=len)]
        if len(group := groups[best[0]]) < 2:
            break
        for k in group:
            result[k] = replace(bases[k], reference=regular[best[len(best) // 2]])
            free.remove(k)
    return result


def snapshot_weights(snapshots: SnapshotSet, settings: Basis) -> Array:
    coordinates = snapshots.coordinates
    if not settings.weighted:
        return np.ones(len(snapshots.points))
    return relative_weights(coordinates.in_product(settings), coordinates.round_off())


def _spanning(members: Indices, scaled: Array, imposed: Array) -> Indices:
    """The members, and the nearest snapshots that they need to span all boundary values."""

    def rank(rows: Indices) -> int:
        return int(np.linalg.matrix_rank(imposed[rows], _SOLID * np.abs(imposed[rows]).max()))

    if not imposed.shape[1] or rank(members) == imposed.shape[1]:
        return members
    distances = np.linalg.norm(scaled - scaled[members].mean(axis=0), axis=1).round(9)
    for snapshot in np.argsort(distances, kind="stable"):
        if rank(more := np.union1d(members, [snapshot])) > rank(members):
            members = more
    return members


def _least(imposed: Array, modes: Array) -> int:
    """How many of the modes it takes for their boundary values, (lifts, modes), to span all."""
    lifts, count = imposed.shape
    imposed = imposed / np.linalg.norm(modes, axis=0)
    for size in range(lifts, count + 1):
        if not lifts or np.linalg.cond(imposed[:, :size]) < 1 / _SOLID:
            return size
    return count


def _reference(snapshots: SnapshotSet, core: Mask, central: bool) -> int:
    """The snapshot nearest to the centre, but beside any bifurcation at which a branch ends.

    That bifurcation magnifies a residual along its left null vector. Test functions from a
    Jacobian beside it hold that vector, so no such residual is left. Those of Galerkin's method and
    of orbits would not, so their reference is `central`.
    """
    states, (to_ends, to_any) = snapshots.coordinates.l2[:, core], snapshots.clearances[core].T
    distances = np.linalg.norm(states - states.mean(axis=1, keepdims=True), axis=0)
    distances = (distances / (np.linalg.norm(states) or 1)).round(7)
    if to_ends.min() < _NEAR and not central:
        distances += 10 * np.abs(np.log10(np.maximum(to_ends, 1e-300) / _BESIDE)).round()
    else:
        distances[to_any < min(_FAR_ENOUGH, 0.5 * to_any.max())] = np.inf
    return int(np.flatnonzero(core)[distances.argmin()])
