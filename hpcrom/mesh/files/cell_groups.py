"""The physical groups of a file's cells: the choice of a subdomain, and each cell's own groups."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from hpcrom.errors import InputError, KeyedError, unknown
from hpcrom.mesh.cells import equal_rows
from hpcrom.mesh.files.raw import ElementBlock, RawMesh
from hpcrom.mesh.materials import NO_MATERIAL
from hpcrom.parallel.groups import Comm, allreduce
from hpcrom.parallel.slices import distinct, meeting
from hpcrom.study.domain import Indices
from hpcrom.study.text import meant

ALL = "all"
"""The subdomain that has every cell of the file."""
NO_GROUP = -1


def physical_groups(raw: RawMesh, dimension: int) -> dict[str, list[ElementBlock]]:
    """Return the blocks of each physical group of one dimension, first by name, then by number."""
    numbered: dict[int, list[ElementBlock]] = defaultdict(list)
    for block in raw.blocks:
        if block.dimension == dimension and block.group is not None and block.count:
            numbered[block.group].append(block)
    by_number = {str(number): numbered[number] for number in sorted(numbered)}
    by_name: dict[str, list[ElementBlock]] = defaultdict(list)
    for number in sorted(numbered):
        name = raw.names.get((dimension, number))
        if name in by_number and name != str(number):
            raise InputError(f"'{name}' names physical group {number}, but numbers another one")
        if name:
            by_name[name] += numbered[number]
    return {**by_name, **by_number}


def subdomain_blocks(
    comm: Comm, raw: RawMesh, dimension: int, subdomain: str | None
) -> list[ElementBlock]:
    """Collective. Return the blocks of the cells of a physical group, or of `ALL`.

    With no `subdomain` all cells are taken too, unless the file has several to choose from.
    """
    every = [block for block in raw.blocks if block.dimension == dimension and block.count]
    groups = physical_groups(raw, dimension)
    if subdomain is not None and meant(subdomain, groups) in groups:
        return groups[meant(subdomain, groups)]
    numbers = sorted({block.group for block in every if block.group is not None})
    choices = [
        f"{raw.names[dimension, n]} ({n})" if (dimension, n) in raw.names else str(n)
        for n in numbers
    ]
    if subdomain is not None:
        if subdomain.lower() != ALL:
            raise unknown("subdomain", subdomain, choices)
        return every
    if len(numbers) == 1 and _count(comm, every) > _count(comm, groups[str(numbers[0])]):
        choices.append("cells in no group")
    if len(choices) > 1:
        raise InputError(
            f"it has several subdomains: {', '.join(choices)}; "
            f'name one under [mesh] with subdomain = "NAME", or take "{ALL}"'
        )
    return every


def groups_of_cells(comm: Comm, raw: RawMesh, shape: str, cells: Indices) -> Indices | None:
    """Collective. Return for each cell, given by its vertices in the file, its groups' numbers.

    Groups may overlap, so the result is (cells, most groups of one cell), filled up with NO_GROUP.
    It is None if no cell has a group.
    """
    blocks = [block for block in raw.blocks if block.shape == shape and block.group is not None]
    if not blocks:
        return None
    members = np.vstack([block.vertices for block in blocks])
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


def materials_of_cells(
    cell_groups: Indices, groups: dict[str, list[ElementBlock]], materials: Sequence[str | None]
) -> Indices:
    """Return for each cell the position of the first material whose physical group holds it.

    The `cell_groups` are those of `groups_of_cells`, and the `groups` those of `physical_groups`.
    A material that is None has no group. A cell in none of the groups gets NO_MATERIAL.
    """
    labels = np.full(len(cell_groups), NO_MATERIAL)
    for index, name in enumerate(materials):
        if not name:
            continue
        if meant(name, groups) not in groups:
            raise KeyedError(("materials", name), str(unknown("physical group", name, groups)))
        numbers = [block.group for block in groups[meant(name, groups)] if block.group is not None]
        inside = np.isin(cell_groups, numbers).any(axis=1)
        labels[inside & (labels == NO_MATERIAL)] = index
    return labels


def _count(comm: Comm, blocks: list[ElementBlock]) -> int:
    """Collective. Return the number of distinct elements in these blocks."""
    count = 0
    for width in sorted({block.nodes.shape[1] for block in blocks}):
        alike = np.concatenate([block.nodes for block in blocks if block.nodes.shape[1] == width])
        is_first, _ = distinct(comm, alike)
        count += int(is_first.sum())
    return int(allreduce(comm, count))
