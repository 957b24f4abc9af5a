"""Graded rectangles and boxes, with the mirror symmetry that a sharp pitchfork needs."""

import itertools
import math

import numpy as np

from hpcrom.errors import InputError
from hpcrom.mesh.cells import MeshData
from hpcrom.study.domain import Array, Indices
from hpcrom.study.schema import Axis, MeshSection

MAX_CELLS = 50_000_000
SIDES = (("left", "right"), ("bottom", "top"), ("back", "front"))
_CELLS = {2: ("triangle", "quadrilateral"), 3: ("tetrahedron", "hexahedron")}


def build_grid(section: MeshSection) -> MeshData:
    axes = [axis for axis in (section.x, section.y, section.z) if axis is not None]
    simplex, box = _CELLS[len(axes)]
    cell = section.cell or simplex
    if cell not in (simplex, box):
        raise InputError(f"a grid in {len(axes)}D has {simplex} or {box} cells, not {cell}")
    if math.prod(sum(_counts(axis, section.refine)) for axis in axes) > MAX_CELLS:
        raise InputError(f"a grid may have at most {MAX_CELLS:,} rectangles or boxes")
    ticks = [_ticks(axis, section.refine) for axis in axes]
    for name, line in zip("xyz", ticks, strict=False):
        if not (np.diff(line) > 1e-14 * np.abs(line[1:])).all():
            raise InputError(f"cells along {name} are too thin to tell apart; ease the grading")
    points = np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1).reshape(-1, len(axes))
    cells = _cells([len(line) for line in ticks], cell == simplex)
    mesh = MeshData(points, cells, cell)
    facets = mesh.cell_facets()
    for axis, line in enumerate(ticks):
        for name, value in zip(SIDES[axis], (line[0], line[-1]), strict=True):
            mesh.facets[name] = facets[(points[:, axis] == value)[facets].all(axis=-1)]
    return mesh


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


def _cells(shape: list[int], simplices: bool) -> Indices:
    dimension, boxes = len(shape), np.array(shape) - 1
    origins = np.indices(tuple(boxes)).reshape(dimension, -1).T
    if not simplices:
        corners = np.array(list(itertools.product((0, 1), repeat=dimension)))[:, ::-1]
        nodes = origins[:, None] + corners
    else:
        # Each box is cut along the diagonal that points at the nearest corner of the grid.
        # That keeps the mirror symmetry of each axis with an even number of boxes,
        # and leaves no corner cell without an inner vertex.
        flipped = (2 * origins + 1 > boxes)[:, None]
        steps = np.eye(dimension, dtype=np.int64)
        paths = [
            np.vstack([0 * steps[0], steps[list(order)].cumsum(axis=0)])
            for order in itertools.permutations(range(dimension))
        ]
        nodes = np.concatenate([origins[:, None] + np.where(flipped, 1 - p, p) for p in paths])
    return np.asarray(np.ravel_multi_index(tuple(np.moveaxis(nodes, -1, 0)), shape), np.int64)
