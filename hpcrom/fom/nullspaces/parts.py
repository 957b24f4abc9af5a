"""The connected parts of a mesh, such as separate bodies or chambers that thin walls seal."""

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
    """The number of the part that holds each owned value, and each skin cell."""

    count: int
    of_values: Indices
    of_skin: Indices


def parts_of(space: Space) -> MeshParts:
    """Collective. Cells that share a value belong to one part. No partition changes the numbers."""
    cell_values = np.hstack(
        [f.dofs.reshape(-1, f.element.dim * f.components) for f in space.fields.values()]
    )
    if regions(space.data).max() == 0:
        labels = np.zeros(len(space.zeros()), np.int64)
    else:
        labels = _labels(space, cell_values)
    of_cells = labels[cell_values[:, 0]]
    places, in_skin = space.data.find(space.cells)
    of_skin = np.zeros(len(space.data.cells), np.int64)
    of_skin[places[in_skin]] = of_cells[in_skin]
    of_skin = allreduce(space.comm, of_skin, MPI.MAX)
    return MeshParts(int(of_skin.max()) + 1, labels[: space.owned], of_skin)


def _labels(space: Space, cell_values: Indices) -> Indices:
    """For each value with its ghosts. Each rank finds its own pieces, and the ghosts join them."""
    comm = space.comm
    first_values = cell_values[:, 0].repeat(cell_values.shape[1])
    pieces = components(len(space.zeros()), first_values, cell_values.ravel())
    count = int(pieces.max(initial=-1)) + 1
    pieces += start_of(comm, count)
    at_owner = space.ghosted(1.0 * pieces[: space.owned]).astype(np.int64)
    links = np.vstack(comm.allgather(np.unique(np.column_stack([pieces, at_owner]), axis=0)))
    joined = components(int(allreduce(comm, count)), links[:, 0], links[:, 1])

    first_positions = np.full(joined.max() + 1, space.size)
    np.minimum.at(first_positions, joined[pieces[: space.owned]], space.ordering.positions)
    numbers = allreduce(comm, first_positions, MPI.MIN).argsort().argsort()
    return np.asarray(numbers[joined[pieces]])
