"""How many cells, facets, edges and vertices a mesh has. A grid need not be built for that."""

import math
from dataclasses import dataclass, replace

import basix
import numpy as np

from hpcrom.mesh.cells import MeshData
from hpcrom.mesh.grid import cells_per_box, grid_shape
from hpcrom.mesh.skin import opposite_sides
from hpcrom.parallel.slices import Lookup
from hpcrom.study.schema import MeshSection


@dataclass(frozen=True)
class Census:
    """The size of a mesh. `outer` counts the facets on its boundary."""

    cell: str
    dimension: int
    cells: int
    vertices: int
    outer: int

    @classmethod
    def of_grid(cls, section: MeshSection) -> "Census":
        """Count a built-in grid from its settings."""
        cell, boxes = grid_shape(section)
        count = math.prod(boxes)
        return cls(
            cell=cell,
            dimension=len(boxes),
            cells=count * cells_per_box(cell),
            vertices=math.prod(n + 1 for n in boxes),
            outer=sum(2 * count // n for n in boxes) * _facets_per_face(cell),
        )

    @classmethod
    def of(cls, mesh: MeshData) -> "Census":
        """Collective. Count a mesh that has been built."""
        comm = mesh.comm
        corners = mesh.cells[:, : mesh.local_facets.max() + 1]
        vertices = np.unique(Lookup(comm, len(mesh.points), corners).asked)
        outer = np.count_nonzero(opposite_sides(mesh) < 0)
        return cls(
            cell=mesh.cell,
            dimension=mesh.dimension,
            cells=int(comm.allreduce(len(mesh.cells))),
            vertices=int(comm.allreduce(len(vertices))),
            outer=int(comm.allreduce(outer)),
        )

    def refined(self, factor: float) -> "Census":
        """Count the mesh with each edge cut into `factor` parts, without building it."""
        every, _ = self.entities()
        vertices = 0.0
        for dimension, count in enumerate(every):
            if self.cell in ("triangle", "tetrahedron"):
                inside = math.prod((factor - k) / k for k in range(1, dimension + 1))
            else:
                inside = (factor - 1) ** dimension
            vertices += count * inside
        return replace(
            self,
            cells=round(self.cells * factor**self.dimension),
            vertices=round(vertices),
            outer=round(self.outer * factor ** (self.dimension - 1)),
        )

    def entities(self) -> tuple[list[int], list[int]]:
        """Return the numbers of all entities of each dimension, and those of the inner ones.

        In 3D the edges are from Euler's formula, which is off by one for each hole.
        """
        cell_facets = basix.topology(basix.CellType[self.cell])[self.dimension - 1]
        facets = (len(cell_facets) * self.cells + self.outer) // 2
        if self.dimension == 1:
            every = [facets, self.cells]
            outer = [self.outer, 0]
        elif self.dimension == 2:
            every = [self.vertices, facets, self.cells]
            outer = [self.outer, self.outer, 0]
        else:
            edges = self.vertices + facets - self.cells - 1
            outer_edges = len(cell_facets[0]) * self.outer // 2
            outer_vertices = 2 + outer_edges - self.outer
            every = [self.vertices, edges, facets, self.cells]
            outer = [outer_vertices, outer_edges, self.outer, 0]
        return every, [total - outside for total, outside in zip(every, outer, strict=True)]

    @property
    def thickness(self) -> float:
        """The side, in cells, of a square or cube with this mesh's ratio of volume to surface."""
        faces = self.outer / _facets_per_face(self.cell)
        return 2 * self.dimension * self.cells / cells_per_box(self.cell) / faces


def _facets_per_face(cell: str) -> int:
    """Return the number of facets that a face of one of a grid's boxes is cut into."""
    return 2 if cell == "tetrahedron" else 1
