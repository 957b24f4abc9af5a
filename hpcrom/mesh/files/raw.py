"""The content of a mesh file, before a subdomain is chosen."""

from dataclasses import dataclass, field, replace

import numpy as np

from hpcrom.errors import InputError
from hpcrom.parallel.groups import Comm
from hpcrom.study.domain import Array, Indices

# The dimension and the number of vertices of each shape.
SHAPES = {
    "point": (0, 1),
    "interval": (1, 2),
    "triangle": (2, 3),
    "quadrilateral": (2, 4),
    "tetrahedron": (3, 4),
    "hexahedron": (3, 8),
    "prism": (3, 6),
    "pyramid": (3, 5),
}


@dataclass(frozen=True)
class Block:
    """Elements of one shape in one physical group, or in none.

    `nodes` is (elements, nodes per element): rows of the points, in the file's node order.
    An element of several groups stands in several blocks.

    Attributes:
        grid, run: the part of the file that it is from, as all ranks know it.
        start, count: this rank's first element among those of all ranks, and their number.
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
        return SHAPES[self.shape][0]


@dataclass(frozen=True)
class RawMesh:
    """Attributes:
    points: (points, 2 or 3). Like each block, this rank's slice.
    higher_nodes: for each shape, the vertices amid which each second-order node lies.
    names: of the physical groups, by dimension and number.
    periodic: for each pair of periodic entities, its dimension and the motion [R | t] in 3D.
    """

    points: Array
    blocks: list[Block]
    higher_nodes: dict[str, str]
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    periodic: list[tuple[int, Array]] = field(default_factory=list)


def aligned(comm: Comm, raw: RawMesh | None) -> RawMesh:
    """Collective. With the same blocks on each rank, if only empty ones. Rank 0 must have read."""

    def name(block: Block) -> tuple[int, int, int]:
        return block.grid, block.run, block.group or 0

    mine = {name(block): block for block in raw.blocks} if raw else {}
    outline = {key: replace(b, nodes=b.nodes[:0], count=len(b.nodes)) for key, b in mine.items()}
    empty = comm.bcast(raw and replace(raw, points=raw.points[:0], blocks=[]))
    outlines, blocks, grids = comm.allgather(outline), [], dict[tuple[int, int], int]()
    for key in sorted(set().union(*outlines)):
        block = mine.get(key) or next(other[key] for other in outlines if key in other)
        counts = [other[key].count if key in other else 0 for other in outlines]
        blocks.append(replace(block, start=sum(counts[: comm.rank]), count=sum(counts)))
        tag = None if block.group is None else (block.dimension, block.group)
        if tag and grids.setdefault(tag, block.grid) != block.grid:
            raise InputError(f"two of its sets of tags use the number {block.group}")
    return replace(raw or empty, blocks=blocks)


def split_by_group(shape: str, nodes: Indices, tags: Indices, untagged: int | None) -> list[Block]:
    return [
        Block(shape, nodes[tags == tag], None if tag == untagged else tag)
        for tag in np.unique(tags).tolist()
    ]


def leading_records(stream: Indices, width: int, header: slice) -> Indices:
    """The records at the start of a stream that share the first one's header: (n, width)."""
    rows = stream[: len(stream) // width * width].reshape(-1, width)
    if not len(rows):
        raise ValueError("an element is cut short")
    count = 16
    # Doubling keeps the work in proportion to the run, not to the rest of the stream.
    while (same := (rows[:count, header] == rows[0, header]).all(axis=1)).all():
        if count >= len(rows):
            return rows
        count *= 2
    return rows[: same.argmin()]
