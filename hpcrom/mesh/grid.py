"""Graded intervals, rectangles and boxes, with the mirror symmetry that a sharp pitchfork needs."""

import itertools
import math
from typing import TypeVar

from mpi4py import MPI

import numpy as np

from hpcrom.errors import InputError
from hpcrom.mesh.cells import MeshData
from hpcrom.parallel.groups import Comm
from hpcrom.parallel.slices import even_rows
from hpcrom.study.domain import Array, Indices
from hpcrom.study.schema import Axis, MeshSection

T = TypeVar("T")

MAX_CELLS = 50_000_000
SIDES = (("left", "right"), ("bottom", "top"), ("back", "front"))
_CELLS = {1: ("interval",), 2: ("triangle", "quadrilateral"), 3: ("tetrahedron", "hexahedron")}
"""By the dimension, the shapes of cells. The first is the default."""
_THINNEST = 1e-14
"""The least size of a cell, relative to its coordinate."""


def build_grid(section: MeshSection, comm: Comm = MPI.COMM_SELF) -> MeshData:
    """Collective. Return the grid, with its `SIDES` as groups. Each rank makes its own slices."""
    cell, _ = grid_shape(section)
    ticks = grid_ticks(section)
    for name, along in zip("xyz", ticks, strict=False):
        if not (np.diff(along) > _THINNEST * np.abs(along[1:])).all():
            raise InputError(f"cells along {name} are too thin to tell apart; ease the grading")
    return grid_on(ticks, cell, comm)


def grid_on(ticks: list[Array], cell: str, comm: Comm) -> MeshData:
    """Collective. Return the grid whose nodes have these coordinates along each axis."""
    shape = [len(along) for along in ticks]
    boxes = [count - 1 for count in shape]
    places = np.unravel_index(_share(comm, math.prod(shape)), shape)
    points = np.column_stack([along[i] for along, i in zip(ticks, places, strict=True)])
    cells = _cells(boxes, cell, _share(comm, cells_per_box(cell) * math.prod(boxes)))
    mesh = MeshData(points, cells, cell, comm=comm)
    for axis, place in enumerate(np.unravel_index(cells, shape)):
        for name, end in zip(SIDES[axis], (0, boxes[axis]), strict=True):
            sides = np.flatnonzero((place == end)[:, mesh.local_facets].all(axis=-1))
            mesh.facets[name] = np.concatenate(comm.allgather(np.sort(mesh.vertices_of(sides))))
    return mesh


def grid_shape(section: MeshSection) -> tuple[str, list[int]]:
    """Return the shape of a grid's cells, and the number of boxes along each axis."""
    axes = _axes(section)
    shapes = _CELLS[len(axes)]
    cell = section.cell or shapes[0]
    boxes = [sum(_counts(axis, section.refine)) for axis in axes]
    if cell not in shapes:
        raise InputError(f"a grid in {len(axes)}D has {' or '.join(shapes)} cells, not {cell}")
    if math.prod(boxes) > MAX_CELLS:
        raise InputError(f"a grid may have at most {MAX_CELLS:,} rectangles or boxes")
    return cell, boxes


def grid_ticks(section: MeshSection) -> list[Array]:
    """Return the coordinates of a grid's nodes along each axis."""
    return [_ticks(axis, section.refine) for axis in _axes(section)]


def block_edges(section: MeshSection) -> list[Indices]:
    """Return for each axis the numbers of the ticks at which its blocks begin and end."""
    return [np.cumsum([0, *_counts(axis, section.refine)]) for axis in _axes(section)]


def cells_per_box(cell: str) -> int:
    return {"triangle": 2, "tetrahedron": 6}.get(cell, 1)


def _axes(section: MeshSection) -> list[Axis]:
    return [axis for axis in (section.x, section.y, section.z) if axis is not None]


def _share(comm: Comm, count: int) -> Indices:
    """Return this rank's even share of the numbers below `count`."""
    rows = even_rows(comm, count)
    return np.arange(rows.start, rows.stop)


def _per_block(axis: Axis, values: list[T]) -> list[T]:
    """Return a value for each block of an axis. A single value holds for all of them."""
    return list(itertools.islice(itertools.cycle(values), len(axis.edges) - 1))


def _counts(axis: Axis, refine: float) -> list[int]:
    """Return the number of cells in each block of an axis."""
    # The product may be infinite, which cannot be rounded.
    return [max(1, round(min(n * refine, MAX_CELLS + 1))) for n in _per_block(axis, axis.cells)]


def _ticks(axis: Axis, refine: float) -> Array:
    """Return the coordinates of the nodes along an axis. In a block, cells grow geometrically."""
    blocks = zip(axis.edges[1:], _counts(axis, refine), _per_block(axis, axis.grading), strict=True)
    ticks = [axis.edges[0]]
    for end, count, grading in blocks:
        start = ticks[-1]
        sizes = np.geomspace(1, grading, count)
        ticks.extend(start + (end - start) * sizes.cumsum()[:-1] / sizes.sum())
        ticks.append(end)
    return np.array(ticks)


def _cells(boxes: list[int], cell: str, numbers: Indices) -> Indices:
    """Return the vertices of the cells with these numbers, for so many `boxes` along each axis.

    The first simplex of every box comes first, then the second of every box, and so on.
    """
    dimension = len(boxes)
    simplex, box = np.divmod(numbers, math.prod(boxes))
    origins = np.column_stack(np.unravel_index(box, boxes))[:, None]
    if cells_per_box(cell) == 1:
        offsets = np.array(list(itertools.product((0, 1), repeat=dimension)))[:, ::-1]
    else:
        # Each simplex is a path along the edges of the box, from one corner to the opposite one.
        steps = np.eye(dimension, dtype=np.int64)
        paths = [
            np.vstack([np.zeros_like(steps[0]), steps[list(order)].cumsum(axis=0)])
            for order in itertools.permutations(range(dimension))
        ]
        # Each box is cut along the diagonal that points at the nearest corner of the grid.
        # That keeps the mirror symmetry of each axis with an even number of boxes,
        # and leaves no corner cell without an inner vertex.
        mirrored = 2 * origins + 1 > boxes
        offsets = np.array(paths, bool)[simplex] ^ mirrored
    places = np.moveaxis(origins + offsets, -1, 0)
    return np.asarray(np.ravel_multi_index(tuple(places), [n + 1 for n in boxes]), np.int64)
