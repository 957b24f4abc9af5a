"""Finds separate parts of a mesh, and seams that were not fused. Nothing here is collective.

A *seam* is where outer facets lie face to face, as when two surfaces were meshed separately. A
*side* is a facet as one cell sees it.
"""

from collections.abc import Mapping

import numpy as np
from scipy.spatial import KDTree

from hpcrom.errors import KeyedError
from hpcrom.mesh.cells import MeshData
from hpcrom.mesh.facets import (
    area_vectors,
    components,
    describe_box,
    in_group,
    outward_cycles,
    regions,
)
from hpcrom.mesh.walls import THIN_WALLS, facing_sides
from hpcrom.study.domain import Array, Indices, Mask
from hpcrom.study.schema import Boundary
from hpcrom.study.text import meant

_GAP = 1e-4
"""Facets touch if they are closer than this share of their size.

That is more than rounding to single precision, and less than the thickness of any drawn plate.
"""
_OPPOSED = -0.9
"""Facets face each other if the cosine between their normals is below this."""
_CANDIDATES = 6
"""Each facet is compared with this many nearest ones. One match suffices to reveal a seam."""
_SHOWN = 4
_CURE = "fuse the geometry before meshing, in Gmsh with BooleanFragments or Coherence"


def check_parts(mesh: MeshData, boundaries: Mapping[str, Boundary]) -> list[str]:
    """Return warnings about separate parts and about seams.

    Parts that touch are an error, unless their seam is a boundary of its own.
    """
    if mesh.dimension == 1:  # It is a grid.
        return []
    part = regions(mesh)
    # The study has cut the mesh at its thin walls. The file has one piece there.
    ends = (part[mesh.cell_of(sides)] for sides in facing_sides(mesh))
    part = components(int(part.max()) + 1, *ends)[part]
    seams = _seams(mesh, part)
    if THIN_WALLS in mesh.facets:
        seams = seams[~in_group(mesh, THIN_WALLS)[seams].any(axis=1)]
    owners = part[mesh.cell_of(seams)]
    between = seams[owners[:, 0] != owners[:, 1]]
    if len(between) and not _is_named(mesh, np.unique(between), np.unique(seams), boundaries):
        raise KeyedError(
            ("mesh",),
            f"it has {_describe(mesh, part)}. They touch at "
            f"{describe_box(mesh, mesh.vertices_of(between.ravel()))}, "
            f"but nothing can pass there; {_CURE}. "
            "A seam that is meant as a thin wall needs a physical group of its own",
        )
    warnings = []
    if part.max() > 0:
        warnings.append(f"the mesh has {_describe(mesh, part)}. Nothing passes between them")
    within = seams[owners[:, 0] == owners[:, 1]]
    if len(within):
        warnings.append(
            f"the mesh has a seam at {describe_box(mesh, mesh.vertices_of(within.ravel()))}, "
            "where cells touch but are not joined, so it counts as boundary; "
            f"unless it is meant as a thin wall, {_CURE}"
        )
    return warnings


def _describe(mesh: MeshData, part: Indices) -> str:
    """Say how many parts there are and where they lie, given the `part` of each cell."""
    count = int(part.max()) + 1
    owner = np.empty(len(mesh.points), dtype=np.int64)
    owner[mesh.cells] = part[:, None]
    shared = "nodes" if (owner[mesh.cells] == part[:, None]).all() else "facets"
    boxes = [f"({describe_box(mesh, mesh.cells[part == k])})" for k in range(min(count, _SHOWN))]
    if count > _SHOWN:
        boxes.append(f"{count - _SHOWN} more")
    number = "two" if count == 2 else count
    return f"{number} parts that share no {shared}: {', '.join(boxes[:-1])} and {boxes[-1]}"


def _is_named(
    mesh: MeshData, sides: Indices, seams: Indices, boundaries: Mapping[str, Boundary]
) -> bool:
    """Tell whether the study gives these sides conditions, by groups that hold only `seams`."""
    named = np.zeros(len(mesh.opposite), dtype=bool)
    for name, boundary in boundaries.items():
        group = meant(name, mesh.facets)
        if boundary.where is None and group in mesh.facets:
            chosen = in_group(mesh, group)
            if chosen.sum() == chosen[seams].sum():
                named |= chosen
    return bool(named[sides].all())


def _seams(mesh: MeshData, part: Indices) -> Indices:
    """Return pairs of outer sides that lie face to face, whether or not their nodes match: (n, 2).

    `part` has the number of each cell's part of the mesh.
    """
    outer = np.flatnonzero(mesh.opposite < 0)
    corners = (mesh.points[outward_cycles(mesh, outer)] - mesh.points[0]) / mesh.extent
    centres = corners.mean(axis=1)
    normals = area_vectors(corners)
    areas = np.linalg.norm(normals, axis=1)
    normals /= areas[:, None]

    # Candidates are near facets with opposed normals, of which the first lies over the second.
    count = min(_CANDIDATES, len(outer))
    _, nearest = KDTree(centres).query(centres, count)
    pairs = np.array([np.arange(len(outer)).repeat(count), nearest.ravel()])
    first, second = pairs
    pairs = pairs[:, np.einsum("fx,fx->f", normals[first], normals[second]) < _OPPOSED]
    first, second = pairs
    first, second = pairs[:, _lies_over(centres[first], corners[second], normals[second])]

    def heights(facets: Indices, planes: Indices) -> Array:
        return np.einsum("fvx,fx->fv", corners[facets] - centres[planes, None], normals[planes])

    # The heights of each one's vertices over the other's plane, in gaps: (2, pairs, vertices).
    gap = _GAP * np.minimum(areas[first], areas[second]) ** (1 / (mesh.dimension - 1))
    in_gaps = np.array([heights(first, second), heights(second, first)]) / gap[:, None]
    low = in_gaps.min(axis=2)
    high = in_gaps.max(axis=2)
    flush = ((low >= -1) & (high <= 1)).all(axis=0)
    crossing = ((low < -1) & (high > 1)).all(axis=0)  # The chords of a curved seam.
    meeting = ((low <= 1) & (high >= -1)).all(axis=0)  # Within one part, this is a sharp edge.
    apart = part[mesh.cell_of(outer[first])] != part[mesh.cell_of(outer[second])]
    return np.column_stack([outer[first], outer[second]])[flush | crossing | (meeting & apart)]


def _lies_over(points: Array, corners: Array, normals: Array) -> Mask:
    """Tell whether each point (n, d), moved along the normal, meets its facet (n, vertices, d)."""
    arms = points[:, None] - corners
    edges = np.roll(corners, -1, axis=1) - corners
    if corners.shape[2] == 2:
        inside = (arms * edges).sum(axis=2)
    else:
        inside = (np.cross(edges, arms) * normals[:, None]).sum(axis=2)
    return np.asarray((inside >= -_GAP * (edges**2).sum(axis=2)).all(axis=1))
