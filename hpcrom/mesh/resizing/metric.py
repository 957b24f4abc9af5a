"""The size and stretching of cells as a metric, and the limits that a surface's shape sets to it.

Nothing here is collective.
"""

import itertools
from collections.abc import Callable

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import depth_first_order

from hpcrom.mesh.resizing.patches import Patches
from hpcrom.study.domain import Array, Indices

_MAX_BEND = 2 * np.pi / 16
"""A circle keeps about 16 segments, whose polygon has 97% of its area."""
_MAX_BEND_OF_SURFACE = 2 * np.pi / 24
"""It may bend in two directions. A ball keeps about 95% of its volume."""
_OFF_TIES = 0.137
"""Keeps the angles of a regular polygon away from where their rounding could go either way."""
_FACETS_ACROSS = 2
"""An inlet, a thin wall or the side of an obstacle keeps about so many facets across it."""
_GROWTH = 0.3
"""The factor of coarsening may grow by so much along one edge of the given mesh."""


def edges_of(simplices: np.ndarray) -> np.ndarray:
    """Given a row of vertices for each simplex, return those of its edges: (n, edges, 2)."""
    return simplices[:, list(itertools.combinations(range(simplices.shape[1]), 2))]


def natural_metric(points: Array, cells: Indices) -> Array:
    """Return the metric (points, d, d) in which the cells are about equilateral, with unit edges.

    That of a simplex with the edges e has the inverse 2 / (d + 1) sum e e^T. A vertex takes the
    mean of the logarithms of those around it, so the thin cells of a boundary layer stay thin.
    """
    dimension = points.shape[1]
    edges = np.diff(points[edges_of(cells)], axis=2)[:, :, 0]
    inverses = 2 / (dimension + 1) * edges.transpose(0, 2, 1) @ edges
    logarithms = _matrix_function(np.log, inverses)
    sums = np.zeros((len(points), dimension, dimension))
    for vertices in cells.T:
        np.add.at(sums, vertices, logarithms)
    means = sums / np.bincount(cells.ravel())[:, None, None]
    return _matrix_function(np.exp, -means)


def largest_factors(simplices: Indices, patches: Patches) -> Array:
    """Return for each point how far a surface or a curve may be coarsened there, and keep shape."""
    is_curve = simplices.shape[1] == 2
    with np.errstate(divide="ignore"):
        factors = (_MAX_BEND if is_curve else _MAX_BEND_OF_SURFACE) / patches.bends
    counts = np.bincount(patches.sheets)[patches.sheets]
    across = counts if is_curve else np.sqrt(counts / 2)
    np.minimum.at(factors, simplices, across[:, None] / _FACETS_ACROSS)
    return np.asarray(factors.clip(min=1))


def supports(segments: Indices, patches: Patches) -> Indices:
    """Return vertices along the curves, one each time that a curve has turned by `_MAX_BEND`."""
    size = len(patches.bends)
    found = [np.empty(0, np.int64)]
    for label in np.unique(patches.labels[(patches.bends[segments] > 0).any(axis=1)]):
        own = segments[patches.labels == label]
        links = coo_array((np.ones(len(own)), tuple(own.T)), shape=(size, size))
        vertices, uses = np.unique(own, return_counts=True)
        end = vertices[uses.argmin()]
        path = depth_first_order(links, end, directed=False, return_predecessors=False)
        turns = np.round(patches.bends[path].cumsum() / _MAX_BEND + _OFF_TIES)
        found.append(path[np.diff(turns, prepend=0) > 0])
    return np.concatenate(found)


def graded(factors: Array, cells: Indices) -> Array:
    """Return the largest factors at the vertices that are below these, and vary slowly."""
    while True:
        lowered = factors.copy()
        np.minimum.at(lowered, cells, factors[cells].min(axis=1, keepdims=True) + _GROWTH)
        if (lowered == factors).all():
            return factors
        factors = lowered


def _matrix_function(function: Callable[[Array], Array], matrices: Array) -> Array:
    """Apply a function to the eigenvalues of symmetric matrices (n, d, d)."""
    values, vectors = np.linalg.eigh(matrices)
    return np.asarray((vectors * function(values)[:, None]) @ vectors.transpose(0, 2, 1))
