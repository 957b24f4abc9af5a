"""The geometry and connections of facets, on a mesh that one rank holds.

A *side* is a facet as one cell sees it. Its number is cell * facets per cell + local facet.
"""

import math

import basix.ufl
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from hpcrom.mesh.cells import MeshData, equal_rows
from hpcrom.study.domain import Array, Indices, Mask
from hpcrom.symbolic.expressions import COORDINATES

ROUNDING = 1e-8
"""Coordinates that differ by less than this share of the mesh's extent count as equal."""


def components(count: int, first: Indices, second: Indices) -> Indices:
    """Return the connected component of each of `count` nodes, with links first[i] - second[i]."""
    links = coo_array((np.ones(len(first), dtype=bool), (first, second)), shape=(count, count))
    return np.asarray(connected_components(links, directed=False)[1], dtype=np.int64)


def regions(mesh: MeshData, cuts: Mask | None = None) -> Indices:
    """Return the region of each cell. Cells are joined across all sides but those in `cuts`."""
    joined = mesh.opposite > np.arange(len(mesh.opposite))
    sides = np.flatnonzero(joined if cuts is None else joined & ~cuts)
    links = np.hstack([mesh.cell_of(np.array([sides, mesh.opposite[sides]])), mesh.ties])
    return components(len(mesh.cells), *links)


def in_group(mesh: MeshData, name: str) -> Mask:
    """Tell for each side whether it belongs to a physical group. An inner facet has two sides."""
    group = np.sort(mesh.facets[name], axis=1)
    used = np.zeros(len(mesh.points), dtype=bool)
    used[group] = True
    near = np.flatnonzero(used[mesh.cells][:, mesh.local_facets].all(axis=-1))
    labels = equal_rows(np.vstack([np.sort(mesh.vertices_of(near), axis=1), group]))
    chosen = np.zeros(len(mesh.opposite), dtype=bool)
    chosen[near] = np.isin(labels[: len(near)], labels[len(near) :])
    return chosen


def outward_cycles(mesh: MeshData, sides: Indices) -> Indices:
    """Return the vertices around each side, in the order whose `area_vectors` point outward.

    The order of the reference cell is reversed where it points inward there, and again where the
    cell is a mirror image of the reference cell.
    """
    reference = np.asarray(basix.geometry(basix.CellType[mesh.cell]))
    middle = reference.mean(axis=0)
    local = mesh.local_facets
    if local.shape[1] == 4:
        local = local[:, [0, 1, 3, 2]]  # DOLFINx numbers a square row by row.
    away = reference[local].mean(axis=1) - middle
    inward = (area_vectors(reference[local]) * away).sum(axis=1) < 0

    cells, facets = np.divmod(sides, len(local))
    element = basix.ufl.element("Lagrange", mesh.cell, mesh.degree)
    slopes = element.tabulate(1, middle[None])[1:, 0]
    nodes = mesh.points[mesh.cells[cells]]
    mirrored = np.linalg.det(slopes @ (nodes - nodes[:, :1])) < 0

    cycles = mesh.cells[cells[:, None], local[facets]]
    return np.where((inward[facets] != mirrored)[:, None], cycles[:, ::-1], cycles)


def area_vectors(corners: Array) -> Array:
    """Return normal times area, (facets, d), of segments or polygons (facets, vertices, d)."""
    spokes = corners[:, 1:] - corners[:, :1]
    if corners.shape[2] == 2:
        return np.column_stack([spokes[:, 0, 1], -spokes[:, 0, 0]])
    return np.asarray(np.cross(spokes[:, :-1], spokes[:, 1:]).sum(axis=1) / 2)


def simplex_sizes(corners: Array) -> Array:
    """Return the lengths, areas or volumes of simplices (n, vertices, d). A point has size 1."""
    spokes = corners[:, 1:] - corners[:, :1]
    gram = spokes @ spokes.transpose(0, 2, 1)
    return np.asarray(np.sqrt(np.abs(np.linalg.det(gram))) / math.factorial(spokes.shape[1]))


def describe_box(mesh: MeshData, nodes: Indices) -> str:
    """Say where these nodes lie, as in "x = 3, y 0 to 0.4"."""
    points = mesh.points[nodes].reshape(-1, mesh.dimension)
    # A mesh far from the origin needs more digits to tell its places apart.
    digits = 6 + int(np.log10(max(np.abs(points).max() / mesh.extent, 1)))
    spans = []
    for axis, low, high in zip(COORDINATES, points.min(axis=0), points.max(axis=0), strict=False):
        if high - low < ROUNDING * mesh.extent:
            spans.append(f"{axis} = {low:.{digits}g}")
        else:
            spans.append(f"{axis} {low:.{digits}g} to {high:.{digits}g}")
    return ", ".join(spans)
