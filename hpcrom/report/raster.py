"""Samples fields on a regular grid over a 2D mesh, or over the mid-plane of a 3D one."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from hpcrom.report.lagrange import SIMPLICES
from hpcrom.report.subcells import Subcells, box_simplices, split
from hpcrom.rom.file import Layout
from hpcrom.study.domain import Array, Indices

_PIXELS = 200_000
_FEWEST_ROWS = 60
_MOST_SUBCELLS = 60_000
_TRIANGLES_AT_ONCE = 2000
# With the vertices of a tetrahedron sorted by height and this many below the plane, the edges
# on which the corners of the cut's triangles lie.
_CUTS = (
    (1, ((0, 1), (0, 2), (0, 3))),
    (2, ((0, 2), (0, 3), (1, 3))),
    (2, ((0, 2), (1, 3), (1, 2))),
    (3, ((0, 3), (1, 3), (2, 3))),
)


@dataclass(frozen=True)
class Raster:
    """Fields are (y, x) or (y, x, components), and NaN outside the mesh.

    Attributes:
        axes: the coordinates that `x` and `y` stand for.
        plane: for a 3D mesh, the third coordinate and its value.
    """

    x: Array
    y: Array
    axes: tuple[int, int]
    plane: tuple[int, float] | None
    fields: dict[str, Array]


def rasterize(layouts: Mapping[str, Layout], fields: Mapping[str, Array]) -> Raster:
    """Samples nodal fields. A 3D mesh is cut across its shortest side, or across z if that ties."""
    finest = max(layouts.values(), key=lambda layout: layout.degree)
    dimension = finest.points.shape[1]
    plane = None
    axes = [0, 1]
    if dimension == 3:
        low = finest.points.min(axis=0)
        high = finest.points.max(axis=0)
        normal = int(((high - low) * [1.02, 1.01, 1]).argmin())
        plane = normal, float((low + high)[normal] / 2)
        axes = [i for i in range(3) if i != normal]
        # Only the cells at the plane need to be split.
        heights = finest.points[finest.cells, normal] - plane[1]
        near = np.abs(heights).min(axis=1) <= np.ptp(heights, axis=1)
        if near.any():
            layouts = {n: replace(part, cells=part.cells[near]) for n, part in layouts.items()}
    count = len(next(iter(layouts.values())).cells)
    affordable = int((_MOST_SUBCELLS / count) ** (1 / dimension))
    mesh = split(layouts, fields, max(min(affordable, 3 * finest.degree), finest.degree), 1)
    table = np.column_stack([mesh.points, *mesh.fields.values()])
    simplices = _simplices(mesh)
    triangles = table[simplices] if plane is None else _cut(table, simplices, *plane)
    x, y = _grid(finest.points[:, axes])
    rest = _paint(triangles[:, :, axes], triangles[:, :, dimension:], x, y)
    images = {}
    for name, values in mesh.fields.items():
        image, rest = np.split(rest, [values[0].size], axis=2)
        images[name] = image.reshape(len(y), len(x), *values.shape[1:])
    return Raster(x, y, (axes[0], axes[1]), plane, images)


def _simplices(mesh: Subcells) -> Indices:
    """The vertices of triangles or tetrahedra that fill the linear cells of the mesh."""
    if mesh.cell in SIMPLICES:
        return mesh.cells
    dimension = mesh.points.shape[1]
    # VTK goes round each face, where binary counting would cross it.
    vertices = np.array([0, 1, 3, 2, 4, 5, 7, 6])[box_simplices(dimension) @ [1, 2, 4][:dimension]]
    return mesh.cells[:, vertices].reshape(-1, dimension + 1)


def _cut(table: Array, tetrahedra: Indices, normal: int, level: float) -> Array:
    """Cuts tetrahedra by the plane on which the coordinate `normal` has this level.

    `table` has the coordinates and then the fields of each vertex. The result has these columns at
    the corners of the cut's triangles, as (triangles, 3, columns).
    """
    heights = table[:, normal] - level
    ordered = np.take_along_axis(tetrahedra, heights[tetrahedra].argsort(axis=1), axis=1)
    below = (heights[ordered] < 0).sum(axis=1)
    triangles = []
    for count, edges in _CUTS:
        first, last = np.moveaxis(ordered[below == count][:, np.array(edges)], 2, 0)
        share = (heights[first] / (heights[first] - heights[last]))[:, :, None]
        triangles.append(table[first] + share * (table[last] - table[first]))
    return np.concatenate(triangles)


def _grid(points: Array) -> tuple[Array, Array]:
    """The centres of the pixels that cover the points."""
    low = points.min(axis=0)
    sides = np.ptp(points, axis=0)
    counts = np.sqrt(_PIXELS * sides / sides[::-1]).clip(_FEWEST_ROWS, _PIXELS / _FEWEST_ROWS)
    x, y = (low[i] + sides[i] * (np.arange(n) + 0.5) / n for i, n in enumerate(counts.astype(int)))
    return x, y


def _paint(corners: Array, values: Array, x: Array, y: Array) -> Array:
    """Interpolates values linearly in triangles, at the pixels x and y: (y, x, columns).

    `corners` is (triangles, 3, 2), and `values` is (triangles, 3, columns). Only pixels in some
    triangle get a value, so holes and notches stay NaN.
    """
    image = np.full((len(y), len(x), values.shape[2]), np.nan)
    corners = (corners - [x[0], y[0]]) / [x[1] - x[0], y[1] - y[0]]
    solid = np.flatnonzero(np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) > 1e-12)
    for start in range(0, len(solid), _TRIANGLES_AT_ONCE):
        part = solid[start : start + _TRIANGLES_AT_ONCE]
        own = corners[part]
        # All pixels in each triangle's bounding box, and the `owner` of each.
        low = np.ceil(own.min(axis=1) - 1e-6).astype(int).clip(0)
        high = np.minimum(np.floor(own.max(axis=1) + 1e-6), [len(x) - 1, len(y) - 1]).astype(int)
        sizes = (high - low + 1).clip(0)
        counts = sizes.prod(axis=1)
        owner = np.arange(len(part)).repeat(counts)
        within = np.arange(len(owner)) - (counts.cumsum() - counts)[owner]
        pixels = low[owner] + np.column_stack(np.divmod(within, sizes[owner, 1]))
        # Their barycentric coordinates.
        inverses = np.linalg.inv(own[:, 1:] - own[:, :1])
        weights = np.einsum("pi,pij->pj", pixels - own[owner, 0], inverses[owner])
        weights = np.column_stack([1 - weights.sum(axis=1), weights])
        inside = (weights > -1e-7).all(axis=1)
        found = np.einsum("pi,pic->pc", weights[inside], values[part[owner[inside]]])
        image[pixels[inside, 1], pixels[inside, 0]] = found
    return image
