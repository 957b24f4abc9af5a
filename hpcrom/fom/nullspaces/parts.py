"""The connected parts of a mesh, such as separate bodies or chambers that thin walls seal.

Two cells belong to one part if a chain of cells joins them, in which neighbours share a nodal value
of some field. Each rank *owns* some of those values, and has *ghosts*, copies of the other ranks'
values that its cells touch. The *skin*, `space.data`, is the layer of cells along the boundary,
which all ranks have.

`space.ordering.positions` gives each owned value a global number that does not depend on the
partition. The parts are numbered in the order of their least such numbers.
"""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from hpcrom.fom.space import Space
from hpcrom.mesh.facets import components, regions
from hpcrom.parallel.groups import allreduce
from hpcrom.parallel.slices import start_of
from hpcrom.study.domain import Indices


@dataclass(frozen=True)
class MeshParts:
    """The parts of one mesh.

    Attributes:
        count: how many there are.
        of_values: for each value that this rank owns, the number of its part.
        of_skin: the same for each cell of the skin, that is, each cell along the boundary.
    """

    count: int
    of_values: Indices
    of_skin: Indices


def parts_of(space: Space) -> MeshParts:
    """Collective. Find the connected parts of the space's mesh.

    Every part reaches the boundary, and every field is continuous. So if the cells of the skin are
    all joined through their sides, there is one part. Otherwise the parts are the connected
    components of the graph that links the values of each cell.
    """
    cell_values = np.hstack(
        [
            field.dofs.reshape(-1, field.element.dim * field.components)
            for field in space.fields.values()
        ]
    )
    if regions(space.data).max() == 0:  # The skin is connected, and so is the whole mesh.
        of_values = np.zeros(len(space.zeros()), np.int64)
    else:
        of_values = _parts_of_values(space, cell_values)
    of_cells = of_values[cell_values[:, 0]]

    places, in_skin = space.data.find(space.cells)
    of_skin = np.zeros(len(space.data.cells), np.int64)
    of_skin[places[in_skin]] = of_cells[in_skin]
    of_skin = allreduce(space.comm, of_skin, MPI.MAX)
    return MeshParts(int(of_skin.max()) + 1, of_values[: space.owned], of_skin)


def _parts_of_values(space: Space, cell_values: Indices) -> Indices:
    """Collective. The number of the part of each owned value and each ghost.

    `cell_values`, (cells, values per cell), has the values of all fields in each of this rank's
    cells. Each rank finds the connected *pieces* of its own cells. A ghost then joins its piece to
    the piece that holds it on its owner.
    """
    comm = space.comm
    first_values = cell_values[:, 0].repeat(cell_values.shape[1])
    pieces = components(len(space.zeros()), first_values, cell_values.ravel())
    count = int(pieces.max(initial=-1)) + 1
    pieces += start_of(comm, count)
    owned_pieces = pieces[: space.owned]

    pieces_at_owners = space.ghosted(owned_pieces.astype(float)).astype(np.int64)
    own_links = np.unique(np.column_stack([pieces, pieces_at_owners]), axis=0)
    links = np.vstack(comm.allgather(own_links))
    part_of_piece = components(int(allreduce(comm, count)), links[:, 0], links[:, 1])

    first_positions = np.full(part_of_piece.max() + 1, space.size)
    np.minimum.at(first_positions, part_of_piece[owned_pieces], space.ordering.positions)
    numbers = allreduce(comm, first_positions, MPI.MIN).argsort().argsort()
    return np.asarray(numbers[part_of_piece[pieces]])
