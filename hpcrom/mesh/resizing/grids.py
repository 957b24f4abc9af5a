"""Chooses the nodes of a coarser copy of a built-in grid.

A *tick* is the coordinate of a plane of nodes along an axis, and a *layer* holds the boxes between
two ticks. A *border* is the number of a tick at which the materials or the boundaries change.
"""

from itertools import pairwise

import numpy as np

from hpcrom.mesh.cells import MeshData
from hpcrom.mesh.facets import ROUNDING
from hpcrom.parallel.groups import allreduce
from hpcrom.parallel.noise import scrambled
from hpcrom.study.domain import Array, Indices

_FEWEST_CELLS = 2
"""Between two borders, so that an inlet or a material keeps a vertex inside it."""
_STEP = 2
"""Borders up to so many ticks apart may be the steps of a slanted or curved line."""
_CHECKSUMS = 2**24
"""Sums of numbers below this are exact in floating point, and so the same on any ranks."""


def find_borders(
    mesh: MeshData, ticks: list[Array], skin: MeshData, marks: Indices
) -> list[Indices]:
    """Collective. Return the borders of each axis, given the `marks` of the grid's `skin`."""
    outer = np.flatnonzero(skin.opposite < 0)
    facets = skin.points[skin.vertices_of(outer)]
    cells = mesh.corners()
    borders = []
    for axis in range(mesh.dimension):
        changes = np.diff(_layer_checksums(facets, marks.ravel()[outer], ticks, axis)) != 0
        if mesh.materials is not None:
            checksums = allreduce(mesh.comm, _layer_checksums(cells, mesh.materials, ticks, axis))
            changes |= np.diff(checksums) != 0
        borders.append(1 + np.flatnonzero(changes))
    return borders


def without_steps(borders: Indices) -> Indices:
    """Return the borders less those within a staircase, which have another close on each side."""
    close = np.diff(borders, prepend=-np.inf, append=np.inf) <= _STEP
    return borders[~(close[:-1] & close[1:])]


def coarser_ticks(ticks: Array, kept: Indices, factor: float, *, simplex: bool) -> Array:
    """Return ticks about `factor` times as far apart, among them those with the numbers `kept`.

    They are evenly spaced in the numbers of the given ones, which keeps the grading. Symmetric
    ticks stay so. With simplices their number then also keeps its parity, since only an even number
    of boxes is cut symmetrically.
    """
    last = len(ticks) - 1
    lengths = np.diff(ticks)
    symmetric = np.abs(lengths - lengths[::-1]).max() <= ROUNDING * lengths.sum()
    kept = np.union1d(kept, last - kept) if symmetric else np.unique(kept)
    places = [0.0]
    for start, end in pairwise(kept):
        fine = int(end - start)
        count = max(round(fine / factor), min(fine, _FEWEST_CELLS))
        if simplex and symmetric and start + end == last:
            count += (fine - count) % 2
        places.extend(np.linspace(start, end, count + 1)[1:])
    return np.interp(places, np.arange(len(ticks)), ticks)


def _layer_checksums(corners: Array, labels: Indices, ticks: list[Array], axis: int) -> Array:
    """Return a number for each layer of an axis, the same for layers with the same labels.

    The labels are those of cells or facets, whose vertices are `corners` (n, vertices, d).
    """
    lowest = corners.min(axis=1)
    boxes = [np.searchsorted(along, lowest[:, k]) for k, along in enumerate(ticks)]
    keys = labels.astype(np.int64)
    for other, along in enumerate(ticks):
        if other != axis:
            keys = keys * len(along) + boxes[other]
    within = corners[:, :, axis].max(axis=1) > lowest[:, axis]
    terms = scrambled(keys[within], 0) % _CHECKSUMS
    return np.bincount(boxes[axis][within], terms, len(ticks[axis]) - 1).astype(float)
