"""A mesh as plain arrays, before it is distributed."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, field, replace
from functools import cached_property

import basix
import numpy as np

from hpcrom.study.domain import Array, Indices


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

    def cell_facets(self) -> Indices:
        """The sorted vertices of each facet of each cell: (cells, facets, vertices)."""
        local = basix.topology(basix.CellType[self.cell])[self.dimension - 1]
        return np.sort(self.cells[:, np.array(local)], axis=-1)

    def in_spatial_order(self) -> MeshData:
        """Cells along a Z curve, so that a slice of a stored vector is a compact region."""
        centres = self.points[self.cells].mean(axis=1) - self.points.min(axis=0)
        boxes = (centres / self.extent * 0.987654321 * 2**20).astype(np.int64)
        keys = np.zeros(len(boxes), dtype=np.int64)
        for bit in range(20):
            for axis in range(self.dimension):
                keys |= ((boxes[:, axis] >> bit) & 1) << (bit * self.dimension + axis)
        return replace(self, cells=self.cells[np.argsort(keys, kind="stable")])
