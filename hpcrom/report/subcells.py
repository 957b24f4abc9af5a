"""Splits the cells of a mesh into linear or quadratic ones that carry all fields."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from hpcrom.report.lagrange import SIMPLICES, evaluate, lattice
from hpcrom.rom.file import Layout
from hpcrom.study.domain import Array, Indices

# The nodes of VTK's quadratic cells, in half sides. The vertices come first.
_NODES = {
    "interval": "0 2 1",
    "triangle": "00 20 02 10 11 01",
    "quadrilateral": "00 20 22 02 10 21 12 01 11",
    "tetrahedron": "000 200 020 002 100 110 010 001 101 011",
    "hexahedron": "000 200 220 020 002 202 222 022 100 210 120 010 102 212 122 012 "
    "001 201 221 021 011 211 101 121 110 112 111",
}


@dataclass(frozen=True)
class Subcells:
    """Cells are positively oriented, have VTK's node order, and share their points.

    Attributes:
        fields: each (points,) or (points, components).
    """

    cell: str
    points: Array
    cells: Indices
    fields: dict[str, Array]


def split(
    layouts: Mapping[str, Layout], fields: Mapping[str, Array], pieces: int, order: int
) -> Subcells:
    """Cuts each side of each cell into so many `pieces`, which gives cells of `order` 1 or 2."""
    # Only the nodes of a field of order 2 or more know that a cell is curved.
    finest = max(layouts.values(), key=lambda layout: layout.degree)
    ticks = np.linspace(0, 1, pieces + 1)
    if finest.cell not in SIMPLICES:
        ticks = (1 - np.cos(np.pi * ticks)) / 2  # Crowded at the sides, as the nodes are.
    ticks = np.interp(np.arange(pieces * order + 1) / order, np.arange(pieces + 1), ticks)
    kept, numbers = _merged(finest, pieces * order)

    def sampled(layout: Layout, values: Array) -> Array:
        return evaluate(layout, values, ticks).reshape(-1, *values.shape[1:])[kept]

    points = sampled(finest, finest.points)
    direct, mirrored = _templates(finest.cell, pieces, order)
    # A cell's orientation follows from the vertices next to its first, along each axis.
    spokes = [1, 2, 3] if finest.cell in SIMPLICES else [1, 3, 4]
    corners = points[numbers[:, direct[0, [0, *spokes[: points.shape[1]]]]]]
    positive = np.linalg.det(corners[:, 1:] - corners[:, :1]) > 0
    cells = np.where(positive[:, None, None], numbers[:, direct], numbers[:, mirrored])
    values = {name: sampled(layouts[name], field) for name, field in fields.items()}
    return Subcells(finest.cell, points, cells.reshape(-1, direct.shape[1]), values)


def _merged(layout: Layout, steps: int) -> tuple[Indices, Indices]:
    """Numbers the lattice points of all cells, so that neighbours share those on their sides.

    Returns the first occurrence of each distinct point, and the numbers, (cells, lattice points).
    Cells agree on a point's whole-numbered weights on the vertices. So no tolerance is needed,
    and the two sides of a slit stay apart.
    """
    dimension = layout.reference.shape[1]
    corners = lattice(layout.cell, dimension, 1)
    points = lattice(layout.cell, dimension, steps)
    if layout.cell in SIMPLICES:
        weights = corners @ points.T
        weights[0] = steps - points.sum(axis=1)
    else:
        weights = np.where(corners[:, None], points, steps - points).prod(axis=2)
    vertices = np.abs(corners[:, None] - layout.reference).sum(axis=2).argmin(axis=1)
    # With a random code for each vertex, the weighted sum modulo 2^64 identifies a point.
    codes = np.random.default_rng(0).integers(2**64, size=len(layout.points), dtype=np.uint64)
    keys = codes[layout.cells[:, vertices]] @ weights.astype(np.uint64)
    _, first, numbers = np.unique(keys.ravel(), return_index=True, return_inverse=True)
    # In order of appearance, which keeps neighbours close in the file.
    return np.sort(first), np.argsort(np.argsort(first))[numbers].reshape(keys.shape)


def _templates(cell: str, pieces: int, order: int) -> tuple[Indices, Indices]:
    """The subcells as numbers of lattice points, (subcells, nodes), and their mirror images."""
    halves = np.array([[int(digit) for digit in node] for node in _NODES[cell].split()])
    nodes = halves if order == 2 else halves[(halves % 2 == 0).all(axis=1)] // 2
    dimension = nodes.shape[1]
    origins, sides = _frames(cell, dimension, pieces)
    points = lattice(cell, dimension, pieces * order)
    numbers = np.zeros((pieces * order + 1,) * dimension, dtype=np.int64)
    numbers[tuple(points.T)] = np.arange(len(points))

    def numbered(local: Indices) -> Indices:
        places = order * origins[:, None] + local @ sides
        return np.asarray(numbers[tuple(np.moveaxis(places, 2, 0))])

    mirrored = nodes[:, ::-1] if dimension > 1 else order - nodes
    return numbered(nodes), numbered(mirrored)


def _frames(cell: str, dimension: int, pieces: int) -> tuple[Indices, Indices]:
    """Each subcell's first vertex, and its right-handed sides from there as rows."""
    boxes = np.indices((pieces,) * dimension).reshape(dimension, -1).T
    unit = np.eye(dimension, dtype=np.int64)
    if cell not in SIMPLICES:
        return boxes, np.tile(unit, (len(boxes), 1, 1))
    # Freudenthal: the simplices of all boxes that lie in x >= y >= z, sheared to the unit simplex.
    walks = (boxes[:, None, None] + box_simplices(dimension)).reshape(-1, dimension + 1, dimension)
    vertices = -np.diff(walks, axis=2, append=0)
    vertices = vertices[(vertices >= 0).all(axis=(1, 2))]
    sides = vertices[:, 1:] - vertices[:, :1]
    return vertices[:, 0], np.where(np.linalg.det(sides)[:, None, None] > 0, sides, sides[:, ::-1])


def box_simplices(dimension: int) -> Indices:
    """The vertices of the simplices that fill a unit box: (simplices, vertices, dimension)."""
    steps = np.eye(dimension, dtype=np.int64)[list(permutations(range(dimension)))]
    return np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
