"""Cuts a mesh along its thin walls, so that a field such as the pressure can jump across them.

A *side* is a facet as one cell sees it, so an inner facet has two.
"""

from collections.abc import Mapping
from dataclasses import replace

import basix
import numpy as np

from hpcrom.mesh.cells import MeshData, equal_rows, partners
from hpcrom.mesh.facets import components, in_group
from hpcrom.parallel.slices import evened, look_up, start_of
from hpcrom.study.domain import Indices, Mask
from hpcrom.study.schema import Boundary
from hpcrom.study.text import meant

THIN_WALLS = "thin walls"
"""The name of the group that holds both sides of all cuts."""
_MAX_VERTICES = 8


def is_wall(boundary: Boundary) -> bool:
    """Tell whether a condition holds on the inner facets of a group that has outer ones too."""
    return bool(boundary.values) or boundary.slip


def cut_at_walls(mesh: MeshData, boundaries: Mapping[str, Boundary]) -> MeshData:
    """Collective. Give each side of a wall nodes of its own. Those on its rim stay shared.

    A wall is the inner facets of a boundary's physical group, if that has no outer ones or if
    `is_wall` holds. The first copy of a node keeps its number, and the others follow all nodes.
    """
    comm = mesh.comm
    groups = {meant(name, mesh.facets): b for name, b in boundaries.items() if b.where is None}
    groups = {name: boundary for name, boundary in groups.items() if name in mesh.facets}
    if not groups:
        return mesh
    vertices = np.concatenate([mesh.facets[name].ravel() for name in groups])
    mine = np.flatnonzero(np.isin(mesh.cells, vertices).any(axis=1))
    patch, nodes = _patch(mesh, mine)

    inner = patch.opposite >= 0
    cuts = np.zeros_like(inner)
    for name, boundary in groups.items():
        sides = in_group(patch, name)
        if is_wall(boundary) or inner[sides].all():
            cuts |= sides & inner
    if not cuts.any():
        return mesh

    copies = _copies(patch, cuts)
    _, first_uses = np.unique(copies, return_index=True)
    originals = nodes[patch.cells].ravel()[first_uses]
    _, first_copies = np.unique(originals, return_index=True)
    is_new = np.ones(len(originals), bool)
    is_new[first_copies] = False
    numbers = np.where(is_new, comm.allreduce(len(mesh.points)) + np.cumsum(is_new) - 1, originals)
    parted = replace(patch, cells=numbers[copies])

    first = start_of(comm, len(mine))
    cells = mesh.cells.copy()
    cells[mine] = parted.cells[first : first + len(mine)]
    added = look_up(comm, mesh.points, originals[is_new])
    is_last = comm.rank == comm.size - 1
    points = evened(comm, np.vstack([mesh.points, added]) if is_last else mesh.points)

    facets = {}
    for name, rows in mesh.facets.items():
        moved = parted.vertices_of(np.flatnonzero(in_group(patch, name)))
        untouched = rows[~np.isin(rows, vertices).any(axis=1)]
        facets[name] = np.unique(np.sort(np.vstack([untouched, moved]), axis=1), axis=0)
    facets.setdefault(THIN_WALLS, parted.vertices_of(np.flatnonzero(cuts)))
    return replace(mesh, points=points, cells=cells, facets=facets)


def sewn(mesh: MeshData) -> MeshData:
    """Join the vertices that `cut_at_walls` has parted, on a mesh that one rank holds."""
    if THIN_WALLS not in mesh.facets:
        return mesh
    cut = np.unique(mesh.facets[THIN_WALLS])
    _, first, places = np.unique(mesh.points[cut], axis=0, return_index=True, return_inverse=True)
    numbers = np.arange(len(mesh.points))
    numbers[cut] = cut[first[places.ravel()]]
    facets = {name: numbers[rows] for name, rows in mesh.facets.items() if name != THIN_WALLS}
    return replace(mesh, cells=numbers[mesh.cells], facets=facets)


def _patch(mesh: MeshData, chosen: Indices) -> tuple[MeshData, Indices]:
    """Collective. Gather all ranks' `chosen` cells into one mesh, which has no coordinates.

    Also return the number that each of its nodes has in the whole mesh.
    """
    gathered = np.vstack(mesh.comm.allgather(mesh.cells[chosen]))
    nodes, cells = np.unique(gathered, return_inverse=True)
    facets = {
        name: np.searchsorted(nodes, rows[np.isin(rows, nodes).all(axis=1)])
        for name, rows in mesh.facets.items()
    }
    no_points = np.empty((len(nodes), mesh.dimension))
    return MeshData(no_points, cells.reshape(gathered.shape), mesh.cell, facets=facets), nodes


def facing_sides(mesh: MeshData) -> tuple[Indices, Indices]:
    """Return one side of each facet of the cuts, and its other. One rank must hold the mesh."""
    if THIN_WALLS not in mesh.facets:
        return np.empty(0, np.int64), np.empty(0, np.int64)
    sides = np.flatnonzero(in_group(mesh, THIN_WALLS))
    # The copies of a node have exactly its coordinates.
    places = np.unique(mesh.points, axis=0, return_inverse=True)[1].ravel()
    others = partners(np.sort(places[mesh.vertices_of(sides)], axis=1))
    first = others > np.arange(len(sides))
    return sides[first], sides[others[first]]


def _copies(patch: MeshData, cuts: Mask) -> Indices:
    """Return for each node of each cell the number of its copy, as (cells, nodes).

    Two cells use the same copy of a vertex if a path around that vertex joins them without crossing
    one of the `cuts`. A node of second order is parted if a vertex of its edge or face is.
    """
    count, width = patch.cells.shape
    uses = np.arange(count * width).reshape(count, width)

    def uses_on(sides: Indices) -> Indices:
        """Return the uses of the sides' vertices, in an order on which facing sides agree."""
        order = np.argsort(patch.vertices_of(sides), axis=1)
        cells, facets = np.divmod(sides, len(patch.local_facets))
        local = uses[cells[:, None], patch.local_facets[facets]]
        return np.take_along_axis(local, order, axis=1).ravel()

    joined = np.flatnonzero((patch.opposite >= 0) & ~cuts)
    labels = components(uses.size, uses_on(joined), uses_on(patch.opposite[joined]))
    on_wall = np.isin(patch.cells, patch.vertices_of(np.flatnonzero(cuts)))
    labels = np.where(on_wall, labels.reshape(count, width), -1)

    # A copy is known by its node, and by the labels of the vertices of that node's entity.
    with_node = (1, 2) if patch.simplex else (1, 2, 4, 8)
    topology = basix.topology(basix.CellType[patch.cell])
    entities = [entity for level in topology for entity in level if len(entity) in with_node]
    keys = np.full((count, width, 1 + _MAX_VERTICES), -1)
    for node, entity in enumerate(entities[:width]):
        keys[:, node, 0] = patch.cells[:, node]
        keys[:, node, 1 : 1 + len(entity)] = np.sort(labels[:, entity], axis=1)
    return equal_rows(keys.reshape(count * width, -1)).reshape(count, width)
