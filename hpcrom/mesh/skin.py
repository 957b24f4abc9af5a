"""The cells along the boundary and the tagged facets of a mesh, as a small mesh on every rank.

Marks, seams and surfaces are found on it, with no communication. It grows only as the surface.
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
    """Its cells and points keep their order.

    Attributes:
        numbers: of its cells in the whole mesh.
        beyond: as `opposite`, with the numbers that sides have in the whole mesh.
        chambers: for each cell a label. Cells share one if they are joined past no tagged facet.
    """

    numbers: Indices
    beyond: Indices
    chambers: Indices

    @cached_property
    def opposite(self) -> Indices:
        """A side that faces a cell outside the skin is its own opposite."""
        cells, facets = np.divmod(self.beyond, len(self.local_facets))
        places, held = self.find(cells)
        inner = np.where(held, places * len(self.local_facets) + facets, np.arange(len(cells)))
        return np.where(self.beyond < 0, -1, inner)

    @property
    def ties(self) -> tuple[Indices, Indices]:
        _, first, labels = np.unique(self.chambers, return_index=True, return_inverse=True)
        return np.arange(len(labels)), first[labels]

    def whole_sides(self, sides: Indices) -> Indices:
        cells, facets = np.divmod(sides, len(self.local_facets))
        return np.asarray(self.numbers[cells] * len(self.local_facets) + facets)

    def find(self, cells: Indices) -> tuple[Indices, Mask]:
        """The places in the skin of these cells of the whole mesh, and which of them have one."""
        return _find(self.numbers, cells)


def opposite_sides(mesh: MeshData) -> Indices:
    """Collective. As `MeshData.opposite`, for this rank's cells: (cells, facets)."""
    facets = mesh.cell_facets().reshape(-1, mesh.local_facets.shape[1])
    route = meeting(mesh.comm, facets)
    sides = route.send(start_of(mesh.comm, len(facets)) + np.arange(len(facets)))
    partner = partners(route.send(facets))
    opposite = route.reply(np.where(partner < 0, -1, sides[partner]))
    return opposite.reshape(-1, len(mesh.local_facets))


def skin_of(mesh: MeshData) -> Skin:
    """Collective."""
    comm, width, beyond = mesh.comm, len(mesh.local_facets), opposite_sides(mesh)
    first = start_of(comm, len(mesh.cells))
    vertices = np.concatenate([[-1], *(group.ravel() for group in mesh.facets.values())])
    cut = (beyond < 0) | np.isin(mesh.cells, vertices)[:, mesh.local_facets].all(axis=-1)
    mine = np.flatnonzero(cut.any(axis=1))
    chambers = _chambers(mesh, first, np.where(cut, -1, beyond // width))
    parts = first + mine, mesh.cells[mine], beyond[mine], chambers[mine]
    numbers, cells, beyond, chambers = (np.concatenate(comm.allgather(part)) for part in parts)
    nodes, cells = np.unique(cells, return_inverse=True)
    groups = {}
    for name, group in mesh.facets.items():
        places, held = _find(nodes, group)
        groups[name] = places[held.all(axis=1)]
    shape = look_up(comm, mesh.points, nodes), cells.reshape(len(numbers), -1), mesh.cell
    return Skin(
        *shape,
        mesh.degree,
        groups,
        motions=mesh.motions,
        numbers=numbers,
        beyond=beyond.ravel(),
        chambers=chambers,
    )


def _find(rising: Indices, values: Indices) -> tuple[Indices, Mask]:
    places = np.searchsorted(rising, values).clip(max=len(rising) - 1)
    return places, rising[places] == values


def _chambers(mesh: MeshData, first: int, neighbours: Indices) -> Indices:
    """Collective. The connected components of cells with these neighbours, -1 being none.

    Each rank joins its own cells. Then all join the few parts that this leaves.
    """
    comm, count = mesh.comm, len(neighbours)
    cells, others = np.nonzero(neighbours >= 0)[0], neighbours[neighbours >= 0]
    own = (others >= first) & (others < first + count)
    labels = components(count, cells[own], others[own] - first)
    parts = int(labels.max(initial=-1)) + 1
    labels += start_of(comm, parts)
    links = np.column_stack([labels[cells[~own]], look_up(comm, labels, others[~own])])
    links = np.concatenate(comm.allgather(np.unique(links, axis=0)))
    return components(comm.allreduce(parts), *links.T)[labels]
