"""Gives the cells that MMG has made the shape and the order of the mesh that they replace.

One rank holds both, in a box of unit size. Nothing here is collective.
"""

import basix
import numpy as np
from scipy.spatial import KDTree

from hpcrom.mesh.cells import MeshData
from hpcrom.mesh.files.geometry import orientations
from hpcrom.mesh.resizing.metric import edges_of
from hpcrom.mesh.resizing.mmg import RemeshingError, Triangulation
from hpcrom.mesh.resizing.outline import Outline
from hpcrom.mesh.resizing.patches import rims
from hpcrom.mesh.resizing.snapping import CurvedSimplices
from hpcrom.study.domain import Array, Indices

_SAME_POINT = 1e-13
"""MMG scales the mesh and scales it back, which moves a vertex by less than this."""


class _Edges:
    """Numbers the edges of a mesh of simplices, in the order of their sorted vertices.

    Attributes:
        of_cells: (cells, edges), in the order of DOLFINx's nodes of second order.
        vertices: (edges, 2).
    """

    def __init__(self, cell: str, cells: Indices) -> None:
        self._base = int(cells.max()) + 1
        local = basix.topology(basix.CellType[cell])[1]
        self._keys, numbers = np.unique(self._key(cells[:, local]), return_inverse=True)
        self.of_cells = numbers.reshape(len(cells), -1)
        self.vertices = np.column_stack(np.divmod(self._keys, self._base))

    def of(self, simplices: Indices) -> Indices:
        """Return the numbers of the edges of these simplices, in the order of `edges_of`."""
        return np.searchsorted(self._keys, self._key(edges_of(simplices)))

    def _key(self, pairs: Indices) -> Indices:
        return np.asarray(pairs.min(axis=-1) * self._base + pairs.max(axis=-1))


def fitted(made: Triangulation, old: MeshData, outline: Outline) -> MeshData:
    """Return the cells `made`, with their nodes on the surfaces of the `old` mesh, and no labels.

    A cell that would fold keeps the place that MMG has given it, or stays straight.
    """
    given = outline.triangulation
    surfaces = [(given.facets, given.patches, made.facets, made.patches)]
    if len(outline.ridges):  # A node on a ridge is moved last, so that it lies on both patches.
        surfaces.append((*rims(given.facets, given.patches), *rims(made.facets, made.patches)))
    old_edges = _Edges(old.cell, old.cells)
    bulges = _bulges(old, old_edges)

    points = made.points.copy()
    targets = []
    for old_simplices, old_labels, simplices, labels in surfaces:
        nodes = outline.nodes[old_simplices]
        target = CurvedSimplices(old.points[nodes], bulges[old_edges.of(nodes)], old_labels)
        _snap(points, simplices, labels, target)
        targets.append((simplices, labels, target))
    distances, nearest = KDTree(given.points).query(made.points)
    stayed = distances < _SAME_POINT
    points[stayed] = old.points[outline.nodes[nearest[stayed]]]

    straight = MeshData(points, made.cells, old.cell)
    # A cell may be thinner than the gap between a spline and its chord, as in a boundary layer.
    unfitted = np.where(stayed[:, None], points, made.points)
    _unfold(straight, unfitted)
    if old.degree == 1:
        return straight
    edges = _Edges(old.cell, made.cells)
    middles = points[edges.vertices].mean(axis=1)
    for simplices, labels, target in targets:
        _snap(middles, edges.of(simplices), labels, target)
    cells = np.hstack([made.cells, len(points) + edges.of_cells])
    curved = MeshData(np.vstack([points, middles]), cells, old.cell, degree=2)
    _unfold(curved, np.vstack([points, points[edges.vertices].mean(axis=1)]))
    return curved


def _bulges(mesh: MeshData, edges: _Edges) -> Array:
    """Return for each edge the vector from the middle of its chord to its own middle."""
    bulges = np.zeros((len(edges.vertices), mesh.dimension))
    if mesh.degree == 2:
        bulges[edges.of_cells] = mesh.points[mesh.cells[:, mesh.dimension + 1 :]]
        bulges -= mesh.points[edges.vertices].mean(axis=1)
    return bulges


def _snap(points: Array, rows: Indices, labels: Indices, target: CurvedSimplices) -> None:
    """Move the points in each row, in place, onto the patch with that row's label."""
    numbers, first = np.unique(rows, return_index=True)
    points[numbers] = target.nearest(points[numbers], labels[first // rows.shape[1]])


def _unfold(mesh: MeshData, safe: Array) -> None:
    """Move the nodes of folded cells, in place, to the `safe` points, until no cell folds."""
    while (folded := orientations(mesh, mesh.corners()) <= 0).any():
        nodes = mesh.cells[folded]
        if (mesh.points[nodes] == safe[nodes]).all():
            raise RemeshingError("MMG has made a flat cell")
        mesh.points[nodes] = safe[nodes]
