"""Divides a surface or a curve of simplices into smooth patches. Nothing here is collective.

A *hinge* is a simplex less one of its vertices: an edge of a triangle, or an end of a segment.
Hinge k of simplex i lacks vertex k, and has the number i * vertices per simplex + k.
"""

from dataclasses import dataclass

import numpy as np

from hpcrom.mesh.cells import equal_rows, partners
from hpcrom.mesh.facets import components
from hpcrom.study.domain import Array, Indices

_SHARP = np.radians(40)
"""A larger angle between two simplices is a corner of the geometry, as those of an octagon are."""
_FLAT = 2e-4
"""A smaller angle, in radians, is rounding."""


@dataclass(frozen=True)
class Patches:
    """Smooth pieces of one kind each. A plane, or a straight line, is a patch of its own.

    Attributes:
        labels: the patch of each simplex, from 0.
        sheets: a coarser label, which only sharp angles and changes of kind divide.
        bends: for each point, the largest angle within a patch at a hinge that holds the point.
    """

    labels: Indices
    sheets: Indices
    bends: Array


def find_patches(points: Array, simplices: Indices, kinds: Indices) -> Patches:
    """Return the patches of segments or triangles (n, vertices), which have these `kinds` (n,).

    A slight kink looks like any vertex of a curve. It is recognized where it ends a plane, that is,
    a flat piece with a vertex inside it.
    """
    count, width = simplices.shape
    hinges = _hinges(simplices)
    names = equal_rows(hinges)
    first = np.flatnonzero(np.bincount(names)[names] == 2)
    second = partners(hinges)[first]
    across = _directions(points, hinges, simplices.ravel())
    half_chords = np.linalg.norm(across[first] + across[second], axis=1) / 2
    angles = 2 * np.arcsin(half_chords.clip(max=1))
    left = first // width
    right = second // width

    smooth = (kinds[left] == kinds[right]) & (angles < _SHARP)
    flat = smooth & (angles < _FLAT)
    flats = components(count, left[flat], right[flat])
    on_rim = np.zeros(len(points), bool)
    on_rim[np.delete(hinges, first[flat], axis=0)] = True
    in_plane = np.isin(flats, flats[~on_rim[simplices].all(axis=1)])
    joined = flat | (smooth & ~in_plane[left] & ~in_plane[right])

    bends = np.zeros(len(points))
    bent = joined & ~flat
    np.maximum.at(bends, hinges[first[bent]], angles[bent, None])
    return Patches(
        labels=components(count, left[joined], right[joined]),
        sheets=components(count, left[smooth], right[smooth]),
        bends=bends,
    )


def rims(simplices: Indices, labels: Indices) -> tuple[Indices, Indices]:
    """Return the hinges (n, vertices - 1) at which a patch ends, and the label of that patch."""
    hinges = _hinges(simplices)
    owners = labels.repeat(simplices.shape[1])
    names = equal_rows(np.column_stack([hinges, owners]))
    at_end = np.bincount(names)[names] != 2
    return hinges[at_end], owners[at_end]


def _hinges(simplices: Indices) -> Indices:
    """Return the sorted vertices of all hinges."""
    width = simplices.shape[1]
    others = [np.delete(np.arange(width), k) for k in range(width)]
    return np.sort(simplices[:, others], axis=2).reshape(-1, width - 1)


def _directions(points: Array, hinges: Indices, apexes: Indices) -> Array:
    """Return for each hinge the unit vector that is normal to it, and points into its simplex."""
    arms = points[apexes] - points[hinges[:, 0]]
    if hinges.shape[1] == 2:
        along = points[hinges[:, 1]] - points[hinges[:, 0]]
        arms -= along * ((arms * along).sum(axis=1) / (along**2).sum(axis=1))[:, None]
    return np.asarray(arms / np.linalg.norm(arms, axis=1, keepdims=True))
