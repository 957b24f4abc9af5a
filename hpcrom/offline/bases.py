"""Chooses each cluster's modes, as combinations of its snapshots."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpcrom.offline.clustering import widen
from hpcrom.offline.collection import Collection
from hpcrom.offline.pod import pod, relative_weights
from hpcrom.study.domain import Array, Indices
from hpcrom.study.schema import Basis, Study

_NEAR, _BESIDE = 1e-2, 2e-3
_FAR_ENOUGH = 0.05
_SOLID = 1e-7
_CONSTRAINT_TOLERANCE = 1e-9
_MORE_CONSTRAINT_MODES = 4


@dataclass(frozen=True)
class LocalBasis:
    """Any leading part of the modes, from `least` on, is a basis too.

    Attributes:
        members: the numbers of its snapshots, overlap included.
        recipes, constraint_recipes: (members, modes).
        least: the fewest modes that can meet every boundary value.
        galerkin: the modes are their own test functions.
        reference: the member whose Jacobian gives the test functions.
    """

    members: Indices
    recipes: Array
    constraint_recipes: Array
    singular_values: Array
    least: int
    galerkin: bool
    reference: int


def product_of(collection: Collection, settings: Basis) -> Array:
    coordinates = collection.l2 if settings.product == "l2" else collection.euclidean
    assert coordinates is not None
    return coordinates


def choose_bases(
    collection: Collection, labels: Indices, study: Study, imposed: Array
) -> list[LocalBasis]:
    """`imposed` is (snapshots, lifts): coordinates of the boundary values of each snapshot."""
    settings, coordinates = study.basis, product_of(collection, study.basis)
    weights: Array = np.ones(len(labels))
    if settings.weighted:
        weights = relative_weights(coordinates, collection.round_off())
    constraint_weights = relative_weights(
        collection.constraint, collection.round_off(multipliers=True)
    )
    everything = np.ones(len(labels), dtype=bool)
    cores = [labels == k for k in range(labels.max() + 1)]
    bases = []
    for core in [everything] if settings.kind == "means" else cores:
        layout = collection.branches, collection.lines, collection.places
        members = widen(core, *layout, study.clustering.overlap)
        members = _spanning(members, collection.units, imposed)
        if settings.kind == "means":
            means = np.array([part / part.sum() for part in cores]).T
            found = pod(coordinates @ means)
            recipes, size = means @ found.recipes, found.rank
        else:
            found = pod(coordinates[:, members], weights[members])
            recipes, size = found.recipes, found.size(settings)
        least = _least(imposed[members].T @ recipes, collection.l2[:, members] @ recipes)
        size = min(max(size, least), found.rank)
        constraints = collection.constraint[:, members]
        pressures = pod(constraints, constraint_weights[members])
        count = min(pressures.size_for(_CONSTRAINT_TOLERANCE), size + _MORE_CONSTRAINT_MODES)
        bases.append(
            LocalBasis(
                members,
                recipes[:, :size],
                pressures.recipes[:, :count],
                found.singular_values,
                least,
                settings.galerkin,
                _reference(collection, core, settings.galerkin),
            )
        )
    return bases


def _spanning(members: Indices, units: Array, imposed: Array) -> Indices:
    """The members, and the nearest snapshots that they need to span all boundary values."""

    def rank(rows: Indices) -> int:
        return int(np.linalg.matrix_rank(imposed[rows], _SOLID * np.abs(imposed[rows]).max()))

    if not imposed.shape[1] or rank(members) == imposed.shape[1]:
        return members
    distances = np.linalg.norm(units - units[members].mean(axis=0), axis=1).round(9)
    for snapshot in np.argsort(distances, kind="stable"):
        if rank(more := np.union1d(members, [snapshot])) > rank(members):
            members = more
    return members


def _least(imposed: Array, modes: Array) -> int:
    lifts, count = imposed.shape
    imposed = imposed / np.linalg.norm(modes, axis=0)
    for size in range(lifts, count + 1):
        if not lifts or np.linalg.cond(imposed[:, :size]) < 1 / _SOLID:
            return size
    return count


def _reference(collection: Collection, core: np.ndarray, galerkin: bool) -> int:
    """The snapshot nearest to the centre, but beside any bifurcation at which a branch ends.

    That bifurcation magnifies a residual along its left null vector. Test functions from a
    Jacobian beside it hold that vector, so no such residual is left.
    """
    states, (to_ends, to_any) = collection.l2[:, core], collection.clearances[core].T
    distances = np.linalg.norm(states - states.mean(axis=1, keepdims=True), axis=0)
    distances = (distances / (np.linalg.norm(states) or 1)).round(7)
    if to_ends.min() < _NEAR and not galerkin:
        distances += 10 * np.abs(np.log10(np.maximum(to_ends, 1e-300) / _BESIDE)).round()
    else:
        distances[to_any < min(_FAR_ENOUGH, 0.5 * to_any.max())] = np.inf
    return int(np.flatnonzero(core)[distances.argmin()])
