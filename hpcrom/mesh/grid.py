"""Graded intervals, rectangles and boxes, with the mirror symmetry that a sharp pitchfork needs."""

import itertools
import math

from mpi4py import MPI

import numpy as np

from hpcrom.errors import InputError
from hpcrom.mesh.cells import MeshData
from hpcrom.parallel.groups import Comm
from hpcrom.parallel.slices import even_rows
from hpcrom.study.domain import Array, Indices
from hpcrom.study.schema import Axis, MeshSection

MAX_CELLS = 50_000_000
SIDES = (("left", "right"), ("bottom", "top"), ("back", "front"))
_CELLS = {1: ("interval",), 2: ("triangle", "quadrilateral"), 3: ("tetrahedron", "hexahedron")}


def build_grid(section: MeshSection, comm: Comm = MPI.COMM_SELF) -> MeshData:
    """Collective. Each rank makes its own slices."""
    cell, boxes = grid_shape(section)
    ticks = [_ticks(axis, section.refine) for axis in _axes(section)]
    for name, line in zip("xyz", ticks, strict=False):
        if not (np.diff(line) > 1e-14 * np.abs(line[1:])).all():
            raise InputError(f"cells along {name} are too thin to tell apart; ease the grading")
    shape = [len(line) for line in ticks]
    places = np.unravel_index(_share(comm, math.prod(shape)), shape)
    points = np.column_stack([line[i] for line, i in zip(ticks, places, strict=True)])
    cells = _cells(boxes, cell, _share(comm, cells_per_box(cell) * math.prod(boxes)))
    mesh = MeshData(points, cells, cell, comm=comm)
    for axis, place in enumerate(np.unravel_index(cells, shape)):
        for name, end in zip(SIDES[axis], (0, boxes[axis]), strict=True):
            sides = np.flatnonzero((place == end)[:, mesh.local_facets].all(axis=-1))
            mesh.facets[name] = np.concatenate(comm.allgather(np.sort(mesh.vertices_of(sides))))
    return mesh


def grid_shape(section: MeshSection) -> tuple[str, list[int]]:
    """The kind of its cells, and the number of boxes along each axis."""
    axes = _axes(section)
    shapes = _CELLS[len(axes)]
    cell, boxes = section.cell or shapes[0], [sum(_counts(axis, section.refine)) for axis in axes]
    if cell not in shapes:
        raise InputError(f"a grid in {len(axes)}D has {' or '.join(shapes)} cells, not {cell}")
    if math.prod(boxes) > MAX_CELLS:
        raise InputError(f"a grid may have at most {MAX_CELLS:,} rectangles or boxes")
    return cell, boxes


def cells_per_box(cell: str) -> int:
    return {"triangle": 2, "tetrahedron": 6}.get(cell, 1)


def _axes(section: MeshSection) -> list[Axis]:
    return [axis for axis in (section.x, section.y, section.z) if axis is not None]


def _share(comm: Comm, count: int) -> Indices:
    rows = even_rows(comm, count)
    return np.arange(rows.start, rows.stop)


def _counts(axis: Axis, refine: float) -> list[int]:
    blocks = len(axis.edges) - 1
    counts = axis.cells * (blocks // len(axis.cells))
    # The product may be infinite, which cannot be rounded.
    return [max(1, round(min(n * refine, MAX_CELLS + 1))) for n in counts]


def _ticks(axis: Axis, refine: float) -> Array:
    counts = _counts(axis, refine)
    gradings = axis.grading * (len(counts) // len(axis.grading))
    ticks = [axis.edges[0]]
    for end, count, grading in zip(axis.edges[1:], counts, gradings, strict=True):
        sizes = np.geomspace(1, grading, count)
        ticks += [*(ticks[-1] + (end - ticks[-1]) * sizes.cumsum()[:-1] / sizes.sum()), end]
    return np.array(ticks)


def _cells(boxes: list[int], cell: str, numbers: Indices) -> Indices:
    """Those with these numbers. The first simplex of each box comes first, then the second."""
    dimension, (parts, box) = len(boxes), np.divmod(numbers, math.prod(boxes))
    origins = np.column_stack(np.unravel_index(box, boxes))[:, None]
    if cells_per_box(cell) == 1:
        nodes = origins + np.array(list(itertools.product((0, 1), repeat=dimension)))[:, ::-1]
    else:
        # Each box is cut along the diagonal that points at the nearest corner of the grid.
        # That keeps the mirror symmetry of each axis with an even number of boxes,
        # and leaves no corner cell without an inner vertex.
        steps = np.eye(dimension, dtype=np.int64)
        paths = [
            np.vstack([0 * steps[0], steps[list(order)].cumsum(axis=0)])
            for order in itertools.permutations(range(dimension))
        ]
        nodes = origins + (np.array(paths, bool)[parts] ^ (2 * origins + 1 > boxes))
    shape = [count + 1 for count in boxes]
    return np.asarray(np.ravel_multi_index(tuple(np.moveaxis(nodes, -1, 0)), shape), np.int64)
