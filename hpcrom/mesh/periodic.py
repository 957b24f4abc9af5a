"""Pairs the facets of periodic boundaries, on a mesh that one rank holds.

A *side* is a facet as one cell sees it.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from hpcrom.errors import InputError
from hpcrom.mesh.cells import MeshData
from hpcrom.study.domain import Array, Indices

_APART = 1e-6
"""A node may miss its image by this share of the mesh's extent, as in single precision."""


@dataclass(frozen=True)
class Pairing:
    """The motion x -> rotation x + shift takes side number `sides[i]` to `images[i]`."""

    sides: Indices
    images: Indices
    rotation: Array
    shift: Array

    def partners(self, points: Array, images: Array) -> Indices:
        """Return for each node of each side its number among the nodes of that side's image.

        Both arguments are coordinates, (sides, nodes, d), and the result is (sides, nodes).
        """
        moved = points @ self.rotation.T + self.shift
        distances = np.linalg.norm(moved[:, :, None] - images[:, None], axis=3)
        return np.asarray(distances.argmin(axis=2))

    @property
    def is_translation(self) -> bool:
        return np.allclose(self.rotation, np.eye(len(self.shift)), atol=1e-8)


def pair(mesh: MeshData, sides: Indices, images: Indices) -> Pairing:
    """Pair two boundaries by a motion of the mesh file, either way, or else by a translation."""
    first, second = (mesh.points[mesh.vertices_of(part)] for part in (sides, images))
    motions = [(motion[:, :-1], motion[:, -1]) for motion in mesh.motions]
    motions += [(rotation.T, -rotation.T @ shift) for rotation, shift in motions]
    motions.append((np.eye(mesh.dimension), second.mean(axis=(0, 1)) - first.mean(axis=(0, 1))))
    for rotation, shift in motions:
        found = _matched(mesh, sides, images, rotation, shift)
        if len(found.sides) == len(sides) == len(images):
            return found
    raise InputError(
        f"its {len(sides)} facets are no shifted copy of the other boundary's {len(images)}; "
        "in Gmsh, Periodic Curve or Periodic Surface meshes them alike, also across a rotation"
    )


def paired_by_file(mesh: MeshData, sides: Indices) -> list[Pairing]:
    """Return the pairings of those among these sides that the file's motions take to each other."""
    if not len(sides):
        return []
    found = (_matched(mesh, sides, sides, motion[:, :-1], motion[:, -1]) for motion in mesh.motions)
    return [pairing for pairing in found if len(pairing.sides)]


def _matched(
    mesh: MeshData, sides: Indices, candidates: Indices, rotation: Array, shift: Array
) -> Pairing:
    """Pair those `sides` whose vertices this motion takes to those of one of the `candidates`."""
    moved = mesh.points[mesh.vertices_of(sides)] @ rotation.T + shift
    targets = mesh.points[mesh.vertices_of(candidates)]
    _, nearest = KDTree(targets.mean(axis=1)).query(moved.mean(axis=1))
    gaps = np.linalg.norm(moved[:, :, None] - targets[nearest, None], axis=3).min(axis=2)
    kept = (gaps.max(axis=1) <= _APART * mesh.extent) & (candidates[nearest] != sides)
    return Pairing(sides[kept], candidates[nearest[kept]], rotation, shift)
