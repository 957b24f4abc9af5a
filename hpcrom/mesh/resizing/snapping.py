"""Moves new nodes onto the surfaces of the mesh that they replace. Nothing here is collective.

MMG puts them on splines through the old vertices. Those round off what is meant to be straight, and
know nothing of the nodes of second order.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from hpcrom.mesh.resizing.metric import edges_of
from hpcrom.study.domain import Array, Indices

_REACH = 1.5
"""A point is compared with the simplices whose centres are within so many of their radii."""


@dataclass(frozen=True)
class CurvedSimplices:
    """Segments or triangles of second order, in a box of unit size.

    Attributes:
        vertices: (n, vertices, d).
        bulges: (n, edges, d), from the middle of each straight edge to that of the curved one.
        labels: the patch of each.
    """

    vertices: Array
    bulges: Array
    labels: Indices

    def nearest(self, points: Array, labels: Indices) -> Array:
        """Return for each point (n, d) one close to it, on the simplices that have its label."""
        asked, simplices = self._candidates(points, labels)
        vertices = self.vertices[simplices]
        weights = _barycentric(points[asked], vertices)
        feet = np.einsum("nv,nvx->nx", weights, vertices)
        order = np.lexsort([np.linalg.norm(feet - points[asked], axis=1), asked])
        best = order[np.unique(asked[order], return_index=True)[1]]
        # The quadratic basis function of the edge from vertex i to j is 4 w_i w_j.
        bubbles = 4 * edges_of(weights[best]).prod(axis=2)
        return feet[best] + np.einsum("ne,nex->nx", bubbles, self.bulges[simplices[best]])

    def _candidates(self, points: Array, labels: Indices) -> tuple[Indices, Indices]:
        """Return pairs of a point and a simplex near it, with at least one for each point."""
        centres = self.vertices.mean(axis=1)
        radii = np.linalg.norm(self.vertices - centres[:, None], axis=2).max(axis=1)
        # As a further coordinate, the label puts different patches far apart.
        apart = 10.0
        centres = np.column_stack([centres, apart * self.labels])
        points = np.column_stack([points, apart * labels])
        _, closest = KDTree(centres).query(points)
        near = KDTree(points).query_ball_point(centres, _REACH * radii)
        asked = np.concatenate([np.arange(len(points)), *near]).astype(np.int64)
        around = np.arange(len(centres)).repeat([len(found) for found in near])
        return asked, np.concatenate([closest, around])


def _barycentric(points: Array, vertices: Array) -> Array:
    """Return the weights (n, vertices) of each point's projection, moved into its simplex."""
    spokes = vertices[:, 1:] - vertices[:, :1]
    gram = spokes @ spokes.transpose(0, 2, 1)
    along = np.linalg.solve(gram, spokes @ (points - vertices[:, 0])[:, :, None])[:, :, 0]
    weights = np.column_stack([1 - along.sum(axis=1), along]).clip(min=0)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))
