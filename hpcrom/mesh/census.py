"""How many cells, facets, edges and vertices a mesh has. A grid need not be built for that."""

import math
from dataclasses import dataclass

import basix
import numpy as np

from hpcrom.mesh.cells import MeshData
from hpcrom.mesh.grid import cells_per_box, grid_shape
from hpcrom.mesh.skin import opposite_sides
from hpcrom.parallel.slices import Lookup
from hpcrom.study.schema import MeshSection


@dataclass(frozen=True)
class Census:
    """`outer` counts the facets on the boundary."""

    cell: str
    dimension: int
    cells: int
    vertices: int
    outer: int

    @classmethod
    def of_grid(cls, section: MeshSection) -> "Census":
        cell, boxes = grid_shape(section)
        count, vertices = math.prod(boxes), math.prod(n + 1 for n in boxes)
        outer = sum(2 * count // n for n in boxes) * (2 if cell == "tetrahedron" else 1)
        return cls(cell, len(boxes), count * cells_per_box(cell), vertices, outer)

    @classmethod
    def of(cls, mesh: MeshData) -> "Census":
        """Collective."""
        corners = mesh.cells[:, : mesh.local_facets.max() + 1]
        vertices = len(np.unique(Lookup(mesh.comm, len(mesh.points), corners).asked))
        counts = len(mesh.cells), vertices, np.count_nonzero(opposite_sides(mesh) < 0)
        return cls(mesh.cell, mesh.dimension, *(int(mesh.comm.allreduce(n)) for n in counts))

    def entities(self) -> tuple[list[int], list[int]]:
        """By dimension, the numbers of all and of the inner ones.

        In 3D the edges are from Euler's formula, which is off by one for each hole.
        """
        facet_list = basix.topology(basix.CellType[self.cell])[self.dimension - 1]
        facets = (len(facet_list) * self.cells + self.outer) // 2
        every, outer = [self.vertices, facets, self.cells], [self.outer, self.outer, 0]
        if self.dimension == 1:
            every, outer = every[1:], outer[1:]
        if self.dimension == 3:
            edges = len(facet_list[0]) * self.outer // 2
            every.insert(1, self.vertices + facets - self.cells - 1)
            outer[:1] = [2 + edges - self.outer, edges]
        return every, [a - b for a, b in zip(every, outer, strict=True)]

    @property
    def thickness(self) -> float:
        """In cells: the side of a square or cube with this ratio of volume to surface."""
        squares = self.outer / (2 if self.cell == "tetrahedron" else 1)
        return 2 * self.dimension * self.cells / cells_per_box(self.cell) / squares
