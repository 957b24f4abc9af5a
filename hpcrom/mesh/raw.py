"""The content of a mesh file, before a subdomain is chosen."""

from dataclasses import dataclass, field

import numpy as np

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
    """

    shape: str
    nodes: Indices
    group: int | None = None

    @property
    def dimension(self) -> int:
        return SHAPES[self.shape][0]


@dataclass(frozen=True)
class RawMesh:
    """Attributes:
    points: (points, 2 or 3).
    higher_nodes: for each shape, the vertices amid which each second-order node lies.
    names: of the physical groups, by dimension and number.
    """

    points: Array
    blocks: list[Block]
    higher_nodes: dict[str, str]
    names: dict[tuple[int, int], str] = field(default_factory=dict)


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
