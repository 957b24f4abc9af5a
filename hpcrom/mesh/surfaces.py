"""The oriented surfaces that `flux` and `force` outputs name. Nothing here is collective."""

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
_SPLIT = "split it into groups that have"


@dataclass(frozen=True)
class Surface:
    """Attributes:
    sides: (cells, facets per cell). One side of each facet: the normal points out of its cell.
    fingerprint: of the sides of a physical group; empty for a boundary of the study.
    """

    sides: Mask
    fingerprint: str = ""


def find_surface(
    mesh: MeshData, marks: Indices, boundaries: list[str], name: str, *, outer_only: bool
) -> Surface:
    """The boundary of the study with this name, or else the physical group."""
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
    """One side of each facet of a group that has inner ones, all facing the same way.

    In a graph, node i is facet i as its `front` cell sees it, and node i + count the reverse.
    Nodes that face the same way are linked, so each sheet gives two components.
    """
    front = np.flatnonzero(chosen & (mesh.opposite < np.arange(len(chosen))))
    back, count = mesh.opposite[front], len(front)
    cycles, outer = outward_cycles(mesh, front), np.flatnonzero(back < 0)
    links = [
        _neighbours(cycles, name),
        _same_regions(mesh, chosen, front),
        np.column_stack([outer[:-1], outer[1:]]),
    ]
    pairs = np.vstack(links)
    pairs = np.vstack([pairs, (pairs + count) % (2 * count)])
    forward, reverse = components(2 * count, *pairs.T).reshape(2, count)
    if (forward == reverse).any():
        raise InputError(f"the group '{name}' has no consistent front and back; {_SPLIT}")
    sheets, keep = np.minimum(forward, reverse), forward < reverse
    for sheet in np.unique(sheets):
        mine = sheets == sheet
        if (back[mine] < 0).any():
            right = keep[mine & (back < 0)][0]
        else:
            right = _faces_forward(mesh, np.where(keep[:, None], cycles, cycles[:, ::-1])[mine])
        if right is None:
            raise InputError(f"the group '{name}' has no overall direction; {_SPLIT} one")
        keep[mine] = keep[mine] == right
    return np.where(keep, front, back)


def _neighbours(cycles: Indices, name: str) -> Indices:
    """Links between facets that meet: they agree if they pass their common end in opposite ways."""
    count, corners = cycles.shape
    if corners == 2:
        ends, ways = cycles.reshape(-1, 1), np.tile([False, True], count)
    else:
        edges = np.stack([cycles, np.roll(cycles, -1, axis=1)], axis=-1).reshape(-1, 2)
        ends, ways = np.sort(edges, axis=1), edges[:, 0] < edges[:, 1]
    labels = equal_rows(ends)
    if np.bincount(labels).max() > 2:
        raise InputError(f"the group '{name}' branches, so it has no front and back; {_SPLIT}")
    first, second = _chain(labels)
    return np.column_stack(
        [first // corners, second // corners + count * (ways[first] == ways[second])]
    )


def _same_regions(mesh: MeshData, chosen: Mask, front: Indices) -> Indices:
    """Links between facets that lead from one region to the same other, as around obstacles."""
    region, back = regions(mesh, chosen), mesh.opposite[front]
    inner = np.flatnonzero(back >= 0)
    between = region[mesh.cell_of(np.column_stack([front[inner], back[inner]]))]
    dividing = between[:, 0] != between[:, 1]
    inner, between = inner[dividing], between[dividing]
    nodes = inner + len(front) * (between[:, 0] > between[:, 1])
    first, second = _chain(equal_rows(np.sort(between, axis=1)))
    return np.column_stack([nodes[first], nodes[second]])


def _chain(labels: Indices) -> tuple[Indices, Indices]:
    """Pairs of positions that link all those of equal label."""
    order = np.argsort(labels)
    same = np.diff(labels[order]) == 0
    return order[:-1][same], order[1:][same]


def _faces_forward(mesh: MeshData, cycles: Indices) -> bool | None:
    """Whether the mean normal points along +x, or else +y, or else +z, or else outward.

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
    return bool(outward > 0) if abs(outward) > 1e-6 else None
