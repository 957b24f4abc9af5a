"""The oriented surfaces that `flux` and `force` outputs name. Nothing here is collective.

A *side* is a facet as one cell sees it, so to choose one side of an inner facet is to orient it.
"""

import hashlib
from dataclasses import dataclass

import numpy as np

from hpcrom.errors import InputError, unknown
from hpcrom.mesh.cells import MeshData, equal_rows
from hpcrom.mesh.facets import area_vectors, components, in_group, outward_cycles, regions
from hpcrom.study.domain import Indices, Mask
from hpcrom.study.text import meant

_NO_DIRECTION = 0.01
"""A component of the mean unit normal below this is taken for an accident of the drawing."""
_NOT_ENCLOSING = 1e-6
"""A sheet surrounds nothing if the mean cosine between n and x - centre is below this."""
_SPLIT = "split it into groups that have"


@dataclass(frozen=True)
class Surface:
    """An oriented set of facets.

    Attributes:
        sides: (cells, facets per cell). One side of each facet: the normal points out of its cell.
        fingerprint: a digest of the sides of a physical group; empty for a boundary of the study.
    """

    sides: Mask
    fingerprint: str = ""


def find_surface(
    mesh: MeshData, marks: Indices, boundaries: list[str], name: str, *, outer_only: bool
) -> Surface:
    """Return the boundary of the study with this name, or else the physical group.

    `marks` has the position in `boundaries` of each side's boundary, as (cells, facets).
    """
    if name not in boundaries and name not in mesh.facets:
        name = meant(name, boundaries)
        name = name if name in boundaries else meant(name, mesh.facets)
    if name in boundaries:
        return Surface(marks == boundaries.index(name))
    if name not in mesh.facets:
        known = dict.fromkeys([*boundaries, *mesh.facets])
        raise unknown("boundary or physical group", name, known)
    chosen = in_group(mesh, name)
    if not chosen.any():
        raise InputError(f"the group '{name}' holds no facet of the cells in use")
    if (mesh.opposite[chosen] >= 0).any():
        if outer_only:
            raise InputError(
                f"the group '{name}' has facets inside the mesh, with fluid on both sides and no "
                "wall to bear a force; name a part of the outer boundary"
            )
        sides = _oriented(mesh, chosen, name)
        chosen = np.zeros_like(chosen)
        chosen[sides] = True
    content = mesh.whole_sides(np.flatnonzero(chosen)).astype("<i8").tobytes()
    return Surface(chosen.reshape(marks.shape), hashlib.sha256(content).hexdigest()[:16])


def _oriented(mesh: MeshData, chosen: Mask, name: str) -> Indices:
    """Return one side of each facet of a group that has inner ones, all facing the same way.

    In a graph, node i is facet i as its `front` cell sees it, and node i + count is the reverse.
    Nodes that face the same way are linked, so each sheet gives two components. Of these, the one
    is taken that leaves the mesh where the sheet touches its boundary, or else faces forward.
    """
    front = np.flatnonzero(chosen & (mesh.opposite < np.arange(len(chosen))))
    back = mesh.opposite[front]
    count = len(front)
    cycles = outward_cycles(mesh, front)
    outer = np.flatnonzero(back < 0)
    all_outward = np.column_stack([outer[:-1], outer[1:]])
    links = np.vstack([_neighbours(cycles, name), _same_regions(mesh, chosen, front), all_outward])
    reversed_links = (links + count) % (2 * count)
    forward, reverse = components(2 * count, *np.vstack([links, reversed_links]).T).reshape(2, -1)
    if (forward == reverse).any():
        raise InputError(f"the group '{name}' has no consistent front and back; {_SPLIT}")

    sheets = np.minimum(forward, reverse)
    takes_front = forward < reverse  # This is consistent in each sheet, but may be the wrong way.
    for sheet in np.unique(sheets):
        mine = sheets == sheet
        if (back[mine] < 0).any():
            is_right = takes_front[mine & (back < 0)][0]
        else:
            as_taken = np.where(takes_front[:, None], cycles, cycles[:, ::-1])
            is_right = _faces_forward(mesh, as_taken[mine])
        if is_right is None:
            raise InputError(f"the group '{name}' has no overall direction; {_SPLIT} one")
        if not is_right:
            takes_front[mine] = ~takes_front[mine]
    return np.where(takes_front, front, back)


def _neighbours(cycles: Indices, name: str) -> Indices:
    """Return the links (n, 2) of `_oriented` between facets that share an edge, or in 2D a vertex.

    Two such facets face the same way if their `cycles` pass what they share in opposite directions.
    """
    count, corners = cycles.shape
    if corners == 2:
        joints = cycles.reshape(-1, 1)
        directions = np.tile([False, True], count)
    else:
        edges = np.stack([cycles, np.roll(cycles, -1, axis=1)], axis=-1).reshape(-1, 2)
        joints = np.sort(edges, axis=1)
        directions = edges[:, 0] < edges[:, 1]
    labels = equal_rows(joints)
    if np.bincount(labels).max() > 2:
        raise InputError(f"the group '{name}' branches, so it has no front and back; {_SPLIT}")
    first, second = _chain(labels)
    to_reverse = np.where(directions[first] == directions[second], count, 0)
    return np.column_stack([first // corners, second // corners + to_reverse])


def _same_regions(mesh: MeshData, chosen: Mask, front: Indices) -> Indices:
    """Return the links (n, 2) of `_oriented` between facets that divide the same two regions.

    They join the pieces of a section on either side of an obstacle.
    """
    back = mesh.opposite[front]
    inner = np.flatnonzero(back >= 0)
    between = regions(mesh, chosen)[mesh.cell_of(np.column_stack([front[inner], back[inner]]))]
    dividing = between[:, 0] != between[:, 1]
    between = between[dividing]
    nodes = inner[dividing] + np.where(between[:, 0] > between[:, 1], len(front), 0)
    first, second = _chain(equal_rows(np.sort(between, axis=1)))
    return np.column_stack([nodes[first], nodes[second]])


def _chain(labels: Indices) -> tuple[Indices, Indices]:
    """Return pairs of positions that link all those of equal label into a chain."""
    order = np.argsort(labels)
    same = np.diff(labels[order]) == 0
    return order[:-1][same], order[1:][same]


def _faces_forward(mesh: MeshData, cycles: Indices) -> bool | None:
    """Tell whether the mean normal points along +x, or else +y, or else +z, or else outward.

    Outward means that the integral of n . (x - centre) is positive. None if nothing decides.
    """
    corners = mesh.points[cycles] - mesh.points[cycles[0, 0]]
    normals = area_vectors(corners)
    areas = np.linalg.norm(normals, axis=1)
    for component in normals.sum(axis=0) / areas.sum():
        if abs(component) > _NO_DIRECTION:
            return bool(component > 0)
    centres = corners.mean(axis=1)
    arms = centres - np.average(centres, axis=0, weights=areas)
    outward = (normals * arms).sum() / (areas @ np.linalg.norm(arms, axis=1))
    return bool(outward > 0) if abs(outward) > _NOT_ENCLOSING else None
