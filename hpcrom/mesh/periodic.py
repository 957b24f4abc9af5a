"""Pairs the facets of periodic boundaries, on a mesh that one rank holds."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from hpcrom.errors import InputError
from hpcrom.mesh.cells import MeshData
from hpcrom.study.domain import Array, Indices

_APART = 1e-6
"""Of the mesh's extent: more than single precision leaves between a node and its image."""


@dataclass(frozen=True)
class Pairing:
    """x -> rotation x + shift takes each of the `sides` to that of the `images` in its place."""

    sides: Indices
    images: Indices
    rotation: Array
    shift: Array

    def partners(self, points: Array, images: Array) -> Indices:
        """Of the nodes (sides, nodes, d) on the sides, their numbers among those on the images."""
        moved = points @ self.rotation.T + self.shift
        return np.asarray(
            np.linalg.norm(moved[:, :, None] - images[:, None], axis=3).argmin(axis=2)
        )

    @property
    def is_translation(self) -> bool:
        return np.allclose(self.rotation, np.eye(len(self.shift)), atol=1e-8)


def pair(mesh: MeshData, sides: Indices, images: Indices) -> Pairing:
    """By a motion of the mesh file, either way, or else by a translation."""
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
    """Those among these sides that the file's motions take to each other."""
    found = []
    for motion in mesh.motions if len(sides) else []:
        pairing = _matched(mesh, sides, sides, motion[:, :-1], motion[:, -1])
        found += [pairing] * bool(len(pairing.sides))
    return found


def _matched(
    mesh: MeshData, sides: Indices, candidates: Indices, rotation: Array, shift: Array
) -> Pairing:
    """Of the sides whose vertices all land on those of another, among the candidates."""
    moved = mesh.points[mesh.vertices_of(sides)] @ rotation.T + shift
    targets = mesh.points[mesh.vertices_of(candidates)]
    nearest = KDTree(targets.mean(axis=1)).query(moved.mean(axis=1))[1]
    gaps = np.linalg.norm(moved[:, :, None] - targets[nearest, None], axis=3).min(axis=2)
    kept = (gaps.max(axis=1) <= _APART * mesh.extent) & (candidates[nearest] != sides)
    return Pairing(sides[kept], candidates[nearest[kept]], rotation, shift)
