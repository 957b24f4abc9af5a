"""Records which physical groups of a mesh file hold each cell, for measures such as dx(3)."""

import numpy as np

from hpcrom.mesh.cells import equal_rows
from hpcrom.mesh.files.raw import SHAPES, RawMesh
from hpcrom.parallel.groups import Comm
from hpcrom.parallel.slices import meeting
from hpcrom.study.domain import Indices

NO_GROUP = -1


def groups_of_cells(comm: Comm, raw: RawMesh, shape: str, cells: Indices) -> Indices | None:
    """Collective. For each cell, given by its vertices in the file, the numbers of its groups.

    Groups may overlap, so the result is (cells, most groups of one cell), filled up with NO_GROUP.
    It is None if no cell has a group.
    """
    corners = SHAPES[shape][1]
    blocks = [block for block in raw.blocks if block.shape == shape and block.group is not None]
    if not blocks:
        return None
    members = np.vstack([block.nodes[:, :corners] for block in blocks])
    numbers = np.concatenate([np.full(len(block.nodes), block.group) for block in blocks])

    # A cell and its entries in the groups meet on one rank.
    of_cells = meeting(comm, cells)
    of_members = meeting(comm, members)
    met = of_cells.send(np.sort(cells, axis=1))
    labels = equal_rows(np.vstack([met, of_members.send(np.sort(members, axis=1))]))
    pairs = np.column_stack([labels[len(met) :], of_members.send(numbers)])
    pairs = np.unique(pairs, axis=0)

    # The pairs are sorted, so a group's column is its distance from the first pair of its cell.
    columns = np.arange(len(pairs)) - np.searchsorted(pairs[:, 0], pairs[:, 0])
    width = max(comm.allgather(int(columns.max(initial=0)))) + 1
    table = np.full((len(labels), width), NO_GROUP)
    table[pairs[:, 0], columns] = pairs[:, 1]
    return of_cells.reply(table[labels[: len(met)]])
