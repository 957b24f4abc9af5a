"""The cells along the boundary and the tagged facets of a mesh, as a small mesh on every rank.

Marks, seams and surfaces are found on it, with no communication. It grows only as the surface.
A *side* is a facet as one cell sees it, and has the number cell * facets per cell + facet.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcrom.mesh.cells import MeshData, partners
from hpcrom.mesh.facets import components
from hpcrom.parallel.slices import look_up, meeting, start_of
from hpcrom.study.domain import Indices, Mask


@dataclass(frozen=True, kw_only=True)
class Skin(MeshData):
    """A part of a mesh, whose cells and points keep their order.

    Attributes:
        numbers: those of its cells in the whole mesh.
        beyond: for each side, the whole mesh's number of the side that it faces, or -1.
        chambers: a label for each cell. Two cells share one if a path through the whole mesh joins
            them without crossing a tagged facet.
    """

    numbers: Indices
    beyond: Indices
    chambers: Indices

    @cached_property
    def opposite(self) -> Indices:
        """For each side the one it faces: -1 on the boundary, itself if the skin lacks that."""
        cells, facets = np.divmod(self.beyond, len(self.local_facets))
        places, held = self.find(cells)
        inner = np.where(held, places * len(self.local_facets) + facets, np.arange(len(cells)))
        return np.where(self.beyond < 0, -1, inner)

    @property
    def ties(self) -> tuple[Indices, Indices]:
        """Pairs of cells that the inside of the mesh joins: each with the first of its chamber."""
        _, first, labels = np.unique(self.chambers, return_index=True, return_inverse=True)
        return np.arange(len(labels)), first[labels]

    def whole_sides(self, sides: Indices) -> Indices:
        cells, facets = np.divmod(sides, len(self.local_facets))
        return np.asarray(self.numbers[cells] * len(self.local_facets) + facets)

    def find(self, cells: Indices) -> tuple[Indices, Mask]:
        """Return the places in the skin of these cells of the whole mesh, and which have one."""
        return _find(self.numbers, cells)


def opposite_sides(mesh: MeshData) -> Indices:
    """Collective. Return the side that each of this rank's sides faces, or -1: (cells, facets)."""
    facets = mesh.cell_facets().reshape(-1, mesh.local_facets.shape[1])
    route = meeting(mesh.comm, facets)
    sides = route.send(start_of(mesh.comm, len(facets)) + np.arange(len(facets)))
    partner = partners(route.send(facets))
    opposite = route.reply(np.where(partner < 0, -1, sides[partner]))
    return opposite.reshape(-1, len(mesh.local_facets))


def skin_of(mesh: MeshData) -> Skin:
    """Collective. Return the cells with an outer facet, or one whose vertices are all tagged."""
    comm = mesh.comm
    first = start_of(comm, len(mesh.cells))
    beyond = opposite_sides(mesh)
    tagged = np.concatenate([[-1], *(group.ravel() for group in mesh.facets.values())])
    dividing = (beyond < 0) | np.isin(mesh.cells, tagged)[:, mesh.local_facets].all(axis=-1)
    neighbours = np.where(dividing, -1, beyond // len(mesh.local_facets))
    chambers = _chambers(mesh, first, neighbours)
    mine = np.flatnonzero(dividing.any(axis=1))

    def gathered(rows: Indices) -> Indices:
        return np.concatenate(comm.allgather(rows))

    numbers = gathered(first + mine)
    nodes, cells = np.unique(gathered(mesh.cells[mine]), return_inverse=True)
    groups = {}
    for name, group in mesh.facets.items():
        places, held = _find(nodes, group)
        groups[name] = places[held.all(axis=1)]
    return Skin(
        points=look_up(comm, mesh.points, nodes),
        cells=cells.reshape(len(numbers), -1),
        cell=mesh.cell,
        degree=mesh.degree,
        facets=groups,
        motions=mesh.motions,
        numbers=numbers,
        beyond=gathered(beyond[mine]).ravel(),
        chambers=gathered(chambers[mine]),
    )


def _find(rising: Indices, values: Indices) -> tuple[Indices, Mask]:
    """Return the places of the values in a sorted array, and whether each is really there."""
    places = np.searchsorted(rising, values).clip(max=len(rising) - 1)
    return places, rising[places] == values


def _chambers(mesh: MeshData, first: int, neighbours: Indices) -> Indices:
    """Collective. Return the connected component of each of this rank's cells.

    Their numbers start at `first`, and `neighbours` is (cells, facets), with -1 for none. Each rank
    joins its own cells. Then all ranks join the few parts that this leaves.
    """
    comm = mesh.comm
    count = len(neighbours)
    cells, _ = np.nonzero(neighbours >= 0)
    others = neighbours[neighbours >= 0]
    own = (others >= first) & (others < first + count)
    labels = components(count, cells[own], others[own] - first)
    parts = int(labels.max(initial=-1)) + 1
    labels += start_of(comm, parts)
    links = np.column_stack([labels[cells[~own]], look_up(comm, labels, others[~own])])
    links = np.concatenate(comm.allgather(np.unique(links, axis=0)))
    return components(comm.allreduce(parts), *links.T)[labels]
