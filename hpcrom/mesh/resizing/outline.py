"""What a new mesh must keep of an old one of simplices: its regions, surfaces, ridges and corners.

One rank holds the mesh, and nothing here is collective.
"""

from dataclasses import dataclass

import numpy as np

from hpcrom.mesh.cells import MeshData, equal_rows
from hpcrom.mesh.facets import in_group, outward_cycles
from hpcrom.mesh.resizing.metric import edges_of, largest_factors, supports
from hpcrom.mesh.resizing.mmg import Triangulation
from hpcrom.mesh.resizing.patches import find_patches, rims
from hpcrom.study.domain import Array, Indices, Mask

_ROUNDING = 1e-5
"""Coordinates are rounded to about this share of the shortest edge."""


@dataclass(frozen=True)
class Outline:
    """A mesh as MMG takes it.

    Attributes:
        triangulation: the straight cells. A region is a set of cells with the same labels.
            The facets are those on the boundary, between regions, or in a group.
        nodes: the mesh's number of each point of the triangulation.
        groups: for each group of facets, the patches that make it up.
        ridges: (n, 2), the edges at which the patches of a 3D mesh end.
        corners: the vertices that must stay, such as the ends of ridges.
        embedded: for each facet, whether it has the same region on both sides.
        curved: for each facet, whether its patch bends at one of its vertices.
        largest_factors: for each point, how far the mesh may be coarsened there.
    """

    triangulation: Triangulation
    nodes: Indices
    groups: dict[str, Indices]
    ridges: Indices
    corners: Indices
    embedded: Mask
    curved: Mask
    largest_factors: Array


def outline_of(mesh: MeshData) -> Outline:
    """Return that of a mesh in a box of unit size, with all labels of cells in `cell_groups`."""
    assert mesh.cell_groups is not None
    nodes, cells = np.unique(mesh.cells[:, : mesh.dimension + 1], return_inverse=True)
    cells = cells.reshape(len(mesh.cells), -1)
    points = _rounded(mesh.points[nodes], cells)
    mirrored = np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]) < 0
    cells[mirrored, :2] = cells[mirrored, 1::-1]

    regions = equal_rows(mesh.cell_groups)
    sides, kinds, members = _surface(mesh, regions)
    facets = np.searchsorted(nodes, outward_cycles(mesh, sides))
    patches = find_patches(points, facets, kinds)
    factors = largest_factors(facets, patches)
    ends = np.unique(rims(facets, patches.labels)[0], axis=0)

    ridges = np.empty((0, 2), np.int64)
    if mesh.dimension == 2:
        # Without supports, MMG may replace a quarter of a circle by one chord.
        ends = np.append(ends, supports(facets, patches))
    elif len(ends):
        ridges = ends
        curves = find_patches(points, ridges, np.zeros(len(ridges), np.int64))
        factors = np.minimum(factors, largest_factors(ridges, curves))
        ends, _ = rims(ridges, curves.labels)
    return Outline(
        triangulation=Triangulation(points, cells, regions, facets, patches.labels),
        nodes=nodes,
        groups={name: np.unique(patches.labels[held]) for name, held in members.items()},
        ridges=ridges,
        corners=np.unique(ends),
        embedded=_beyond(mesh, regions)[sides] == regions[mesh.cell_of(sides)],
        curved=(patches.bends[facets] > 0).any(axis=1),
        largest_factors=factors,
    )


def _rounded(points: Array, cells: Indices) -> Array:
    """Drop the last digits, which depend on the mesh's units and would steer MMG's choices."""
    shortest = np.linalg.norm(np.diff(points[edges_of(cells)], axis=2), axis=3).min()
    step = 2 ** np.floor(np.log2(_ROUNDING * shortest))
    return np.asarray(np.round(points / step) * step)


def _beyond(mesh: MeshData, regions: Indices) -> Indices:
    """Return for each side the region of the cell that it faces, or -1 on the boundary."""
    return np.where(mesh.opposite < 0, -1, regions[mesh.cell_of(mesh.opposite)])


def _surface(mesh: MeshData, regions: Indices) -> tuple[Indices, Indices, dict[str, Indices]]:
    """Return one side of each facet that must stay, its kind, and which of them each group has.

    Facets of one kind divide the same two regions, and lie in the same groups.
    """
    every = np.arange(len(mesh.opposite))
    inside = regions[mesh.cell_of(every)]
    beyond = _beyond(mesh, regions)
    kept = inside != beyond
    groups = {name: np.flatnonzero(in_group(mesh, name)) for name in mesh.facets}
    for group in groups.values():
        kept[group] = True
    # MMG returns a facet between two regions only if it faces away from the higher one.
    is_front = np.where(inside == beyond, mesh.opposite < every, inside > beyond)
    sides = np.flatnonzero(kept & is_front)
    members = {name: np.isin(sides, group) for name, group in groups.items()}
    divided = np.column_stack([inside[sides], beyond[sides]])
    kinds = equal_rows(np.column_stack([divided, *members.values()]))
    return sides, kinds, {name: np.flatnonzero(held) for name, held in members.items()}
