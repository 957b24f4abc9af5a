"""The content of a mesh file in a form common to all formats, before a subdomain is chosen."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from hpcrom.errors import InputError
from hpcrom.parallel.groups import Comm
from hpcrom.study.domain import Array, Indices


class Shape(NamedTuple):
    dimension: int
    vertices: int


SHAPES = {
    "point": Shape(0, 1),
    "interval": Shape(1, 2),
    "triangle": Shape(2, 3),
    "quadrilateral": Shape(2, 4),
    "tetrahedron": Shape(3, 4),
    "hexahedron": Shape(3, 8),
    "prism": Shape(3, 6),
    "pyramid": Shape(3, 5),
}


@dataclass(frozen=True)
class ElementBlock:
    """Elements of one shape in one physical group, or in none.

    An element of several groups stands in several blocks.

    Attributes:
        nodes: (this rank's elements, nodes per element), rows of the points in the file's order.
        grid: the number of the XDMF grid that it is from.
        run: the number of its stretch of equal elements in that grid, the same on all ranks.
        start: the position of this rank's first element among those of all ranks.
        count: the number of its elements on all ranks. `aligned` sets these two.
    """

    shape: str
    nodes: Indices
    group: int | None = None
    grid: int = 0
    run: int = 0
    start: int = 0
    count: int = 0

    @property
    def dimension(self) -> int:
        return SHAPES[self.shape].dimension

    @property
    def vertices(self) -> Indices:
        """The `nodes` without those of second order."""
        return self.nodes[:, : SHAPES[self.shape].vertices]


@dataclass(frozen=True)
class RawMesh:
    """This rank's slice of the points of a file, and of each of its blocks of elements.

    Attributes:
        points: (points, 2 or 3).
        higher_nodes: for each shape, the file's order of the second-order nodes. Each is written
            as the vertices that it lies amid, so "01" is the middle of the edge from 0 to 1.
        names: those of the physical groups, by dimension and number.
        periodic: for each pair of periodic entities, its dimension and the motion [R | t] in 3D.
    """

    points: Array
    blocks: list[ElementBlock]
    higher_nodes: dict[str, str]
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    periodic: list[tuple[int, Array]] = field(default_factory=list)


def aligned(comm: Comm, raw: RawMesh | None) -> RawMesh:
    """Collective. Give every rank the same list of blocks, with empty ones for those it lacks.

    Rank 0 must have read the file. On the other ranks `raw` may be None.
    """
    mine = {(b.grid, b.run, b.group or 0): b for b in raw.blocks} if raw else {}
    emptied = {key: replace(b, nodes=b.nodes[:0], count=len(b.nodes)) for key, b in mine.items()}
    empty_mesh = comm.bcast(raw and replace(raw, points=raw.points[:0], blocks=[]))
    by_rank = comm.allgather(emptied)

    blocks = []
    grid_of_group: dict[tuple[int, int], int] = {}
    for key in sorted(set().union(*by_rank)):
        block = mine.get(key) or next(other[key] for other in by_rank if key in other)
        counts = [other[key].count if key in other else 0 for other in by_rank]
        blocks.append(replace(block, start=sum(counts[: comm.rank]), count=sum(counts)))
        if block.group is not None:
            first_grid = grid_of_group.setdefault((block.dimension, block.group), block.grid)
            if first_grid != block.grid:
                raise InputError(f"two of its sets of tags use the number {block.group}")
    return replace(raw or empty_mesh, blocks=blocks)


def split_by_group(
    shape: str, nodes: Indices, tags: Indices, untagged: int | None
) -> list[ElementBlock]:
    """Return a block for each value of the elements' tags. The value `untagged` means no group."""
    return [
        ElementBlock(shape, nodes[tags == tag], None if tag == untagged else tag)
        for tag in np.unique(tags).tolist()
    ]


def leading_records(stream: Indices, width: int, header: slice) -> Indices:
    """Return the records at the start of a stream that have the first one's header, (n, width).

    A record is `width` numbers, of which those at `header` say what kind of element it holds.
    """
    rows = stream[: len(stream) // width * width].reshape(-1, width)
    if not len(rows):
        raise ValueError("an element is cut short")
    # Doubling keeps the work in proportion to the result, and not to the rest of the stream.
    count = 16
    while True:
        same = (rows[:count, header] == rows[0, header]).all(axis=1)
        if not same.all():
            return rows[: same.argmin()]
        if count >= len(rows):
            return rows
        count *= 2
