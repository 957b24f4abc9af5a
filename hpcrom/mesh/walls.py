"""Cuts a mesh along its thin walls, so that a field such as the pressure can jump across them."""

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
"""The group of both sides of all cuts."""


def is_wall(boundary: Boundary) -> bool:
    """Whether its condition holds on all inner facets of its group, even if that has outer ones."""
    return bool(boundary.values) or boundary.slip is True


def cut_at_walls(mesh: MeshData, boundaries: Mapping[str, Boundary]) -> MeshData:
    """Collective. Each side of a wall gets nodes of its own. Those on its rim stay shared."""
    groups = {meant(n, mesh.facets): b for n, b in boundaries.items() if b.where is None}
    groups = {name: boundary for name, boundary in groups.items() if name in mesh.facets}
    if not groups:
        return mesh
    # Every rank takes the cells at these groups, by the numbers of their nodes alone.
    comm, vertices = mesh.comm, np.concatenate([mesh.facets[name].ravel() for name in groups])
    mine = np.flatnonzero(np.isin(mesh.cells, vertices).any(axis=1))
    nodes, cells = np.unique(np.vstack(comm.allgather(mesh.cells[mine])), return_inverse=True)
    near = {name: np.isin(facets, nodes).all(axis=1) for name, facets in mesh.facets.items()}
    facets = {name: np.searchsorted(nodes, mesh.facets[name][near[name]]) for name in near}
    nowhere = np.empty((len(nodes), mesh.dimension))
    patch = MeshData(nowhere, cells.reshape(-1, mesh.cells.shape[1]), mesh.cell, 1, facets)

    inner, cuts = patch.opposite >= 0, np.zeros(len(patch.opposite), bool)
    for name, boundary in groups.items():
        sides = in_group(patch, name)
        if is_wall(boundary) or inner[sides].all():
            cuts |= sides & inner
    if not cuts.any():
        return mesh

    # The first copy of a node keeps its number, and the others follow all nodes.
    old, copies = nodes[patch.cells].ravel(), _copies(patch, cuts).ravel()
    originals = old[np.unique(copies, return_index=True)[1]]
    extra = np.ones(len(originals), bool)
    extra[np.unique(originals, return_index=True)[1]] = False
    numbers = np.where(extra, comm.allreduce(len(mesh.points)) + np.cumsum(extra) - 1, originals)
    parted = replace(patch, cells=numbers[copies].reshape(patch.cells.shape))

    cells, first = mesh.cells.copy(), start_of(comm, len(mine))
    cells[mine] = parted.cells[first : first + len(mine)]
    added = look_up(comm, mesh.points, originals[extra])
    points = evened(
        comm, np.vstack([mesh.points, added[: len(added) * (comm.rank == comm.size - 1)]])
    )
    renamed = {THIN_WALLS: parted.vertices_of(np.flatnonzero(cuts))}
    for name, rows in mesh.facets.items():
        moved = parted.vertices_of(np.flatnonzero(in_group(patch, name)))
        untouched = rows[~np.isin(rows, vertices).any(axis=1)]
        renamed[name] = np.unique(np.sort(np.vstack([untouched, moved]), axis=1), axis=0)
    return replace(mesh, points=points, cells=cells, facets={**mesh.facets, **renamed})


def facing_sides(mesh: MeshData) -> tuple[Indices, Indices]:
    """One side of each facet of the cuts, and its other side. One rank must hold the mesh."""
    if THIN_WALLS not in mesh.facets:
        return np.empty(0, np.int64), np.empty(0, np.int64)
    sides = np.flatnonzero(in_group(mesh, THIN_WALLS))
    # The copies of a node have exactly its coordinates.
    places = np.unique(mesh.points, axis=0, return_inverse=True)[1].ravel()
    others = partners(np.sort(places[mesh.vertices_of(sides)], axis=1))
    first = others > np.arange(len(sides))
    return sides[first], sides[others[first]]


def _copies(patch: MeshData, cuts: Mask) -> Indices:
    """A label for each node of each cell. Cells share one if they reach each other around it."""
    count, width = patch.cells.shape
    slots = np.arange(count * width).reshape(count, width)
    joined = np.flatnonzero((patch.opposite >= 0) & ~cuts)

    def ends(sides: Indices) -> Indices:
        order = np.argsort(patch.vertices_of(sides), axis=1)
        cells, facets = np.divmod(sides, len(patch.local_facets))
        return np.take_along_axis(slots[cells[:, None], patch.local_facets[facets]], order, 1)

    labels = components(slots.size, ends(joined).ravel(), ends(patch.opposite[joined]).ravel())
    on_wall = np.isin(patch.cells, patch.vertices_of(np.flatnonzero(cuts)))
    labels = np.where(on_wall, labels.reshape(count, width), -1)
    # A node of second order is parted if its edge or face is, which is when a vertex of that is.
    topology = basix.topology(basix.CellType[patch.cell])
    entities = [e for level in topology for e in level if len(e) in (1, 2, 4, 8)]
    entities = [e for e in entities if len(e) < 4 or not patch.simplex][:width]
    keys = np.full((count, width, 9), -1)
    for node, entity in enumerate(entities):
        keys[:, node, 0] = patch.cells[:, node]
        keys[:, node, 1 : 1 + len(entity)] = np.sort(labels[:, entity], axis=1)
    return equal_rows(keys.reshape(-1, 9)).reshape(count, width)
