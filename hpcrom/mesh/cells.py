"""A mesh as plain arrays, before it is distributed."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, field, replace
from functools import cached_property

import basix
import numpy as np

from hpcrom.study.domain import Array, Indices, Mask


@dataclass(frozen=True)
class MeshData:
    """The input mesh. The order of its cells defines the order of all stored vectors.

    Attributes:
        points: (points, dimension), with dimension 2 or 3.
        cells: (cells, nodes per cell), in the node order of DOLFINx: vertices come first.
        cell: "triangle", "quadrilateral", "tetrahedron" or "hexahedron".
        degree: 1 for straight cells, 2 for curved ones.
        facets: for each physical name and number, (facets, vertices per facet) in any order.
    """

    points: Array
    cells: Indices
    cell: str
    degree: int = 1
    facets: dict[str, Indices] = field(default_factory=dict)

    @property
    def dimension(self) -> int:
        return int(self.points.shape[1])

    @property
    def extent(self) -> float:
        return float(np.ptp(self.points, axis=0).max())

    @cached_property
    def fingerprint(self) -> str:
        # Rounded, so that the last bits of another machine's arithmetic make no new mesh.
        points = (self.points - self.points[0]) / self.extent
        rounded = np.round(points * 1e10 + 0.137).astype("<i8")
        frame = " ".join(f"{value:.10e}" for value in (self.extent, *self.points[0]))
        content = frame.encode() + rounded.tobytes() + self.cells.astype("<i8").tobytes()
        return hashlib.sha256(content).hexdigest()[:16]

    @property
    def local_facets(self) -> Indices:
        """The vertices of each facet of the reference cell: (facets, vertices)."""
        return np.array(basix.topology(basix.CellType[self.cell])[self.dimension - 1])

    def cell_facets(self) -> Indices:
        """The sorted vertices of each facet of each cell: (cells, facets, vertices)."""
        return np.sort(self.cells[:, self.local_facets], axis=-1)

    @cached_property
    def opposite(self) -> Indices:
        """For each side, the other side of its facet, or -1 on the outer boundary.

        A side is a facet as one cell sees it, and has the number cell * facets per cell + facet.
        """
        order, repeated = _sorted_rows(self.cell_facets().reshape(-1, self.local_facets.shape[1]))
        first, second = order[:-1][repeated], order[1:][repeated]
        opposite = np.full(len(order), -1)
        opposite[second] = first
        opposite[first] = second
        return opposite

    def cell_of(self, sides: Indices) -> Indices:
        return sides // len(self.local_facets)

    def vertices_of(self, sides: Indices) -> Indices:
        cells, facets = np.divmod(sides, len(self.local_facets))
        return self.cells[cells[:, None], self.local_facets[facets]]

    def in_spatial_order(self) -> MeshData:
        """Cells along a Z curve, so that a slice of a stored vector is a compact region."""
        centres = self.points[self.cells].mean(axis=1) - self.points.min(axis=0)
        boxes = (centres / self.extent * 0.987654321 * 2**20).astype(np.int64)
        keys = np.zeros(len(boxes), dtype=np.int64)
        for bit in range(20):
            for axis in range(self.dimension):
                keys |= ((boxes[:, axis] >> bit) & 1) << (bit * self.dimension + axis)
        return replace(self, cells=self.cells[np.argsort(keys, kind="stable")])


def equal_rows(rows: Indices) -> Indices:
    """A label for each row, counted from 0, which equal rows share."""
    order, repeated = _sorted_rows(rows)
    labels = np.zeros(len(rows), dtype=np.int64)
    labels[order[1:]] = np.cumsum(~repeated)
    return labels


def _sorted_rows(rows: Indices) -> tuple[Indices, Mask]:
    """The order that sorts the rows, and whether each then equals the next."""
    order = np.lexsort(rows.T)
    ordered = rows[order]
    return order, np.asarray((ordered[1:] == ordered[:-1]).all(axis=1))
