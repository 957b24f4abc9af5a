"""Takes the half of a mirror-symmetric mesh of simplices, and makes a whole one from a half.

MMG keeps no symmetry, and a mesh without the symmetry of its problem unfolds a pitchfork. Only the
shape must be symmetric: the half carries the labels of its mirror image beside its own. One rank
holds the mesh, and nothing here is collective.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from hpcrom.mesh.cells import MeshData
from hpcrom.mesh.facets import ROUNDING
from hpcrom.study.domain import Array, Indices


@dataclass(frozen=True)
class Mirror:
    """The plane at `middle` on an `axis`, for meshes in a box of unit size.

    Their cells have all their labels in `cell_groups`.
    """

    axis: int
    middle: float

    @classmethod
    def across(cls, mesh: MeshData, axis: int) -> "Mirror":
        along = mesh.points[:, axis]
        return cls(axis, float(along.min() + along.max()) / 2)

    def reflected(self, points: Array) -> Array:
        images = points.copy()
        images[:, self.axis] = 2 * self.middle - points[:, self.axis]
        return images

    def half_of(self, mesh: MeshData) -> MeshData | None:
        """Return the cells below the plane, or None unless the others are their images."""
        assert mesh.cell_groups is not None
        heights = mesh.points[mesh.cells, self.axis] - self.middle
        below = heights.max(axis=1) < ROUNDING
        if 2 * below.sum() != len(below):
            return None
        vertices = np.unique(mesh.cells[:, : mesh.dimension + 1])
        of_vertices = self._images(mesh.points[vertices])
        of_cells = self._images(mesh.corners().mean(axis=1))
        if of_vertices is None or of_cells is None:
            return None
        images = np.arange(len(mesh.points))
        images[vertices] = vertices[of_vertices]
        mirrored = {self._name(name): images[rows] for name, rows in mesh.facets.items()}
        labels = np.hstack([mesh.cell_groups, mesh.cell_groups[of_cells]])
        return replace(
            mesh, cells=mesh.cells[below], facets=mesh.facets | mirrored, cell_groups=labels[below]
        )

    def whole_of(self, half: MeshData) -> MeshData:
        """Undo `half_of`, for a new mesh of the half."""
        assert half.cell_groups is not None
        off_plane = np.abs(half.points[:, self.axis] - self.middle) > ROUNDING
        images = np.arange(len(half.points))
        images[off_plane] = len(half.points) + np.arange(off_plane.sum())
        facets = {}
        for name, rows in half.facets.items():
            if self._name(name) in half.facets:
                both = np.vstack([rows, images[half.facets[self._name(name)]]])
                facets[name] = np.unique(np.sort(both, axis=1), axis=0)
        return replace(
            half,
            points=np.vstack([half.points, self.reflected(half.points[off_plane])]),
            cells=np.vstack([half.cells, images[half.cells]]),
            facets=facets,
            cell_groups=np.vstack(np.hsplit(half.cell_groups, 2)),
        )

    def _name(self, group: str) -> str:
        """That of a group's mirror image. No name in a file has a line end."""
        return f"{group}\nmirrored on axis {self.axis}"

    def _images(self, points: Array) -> Indices | None:
        """Return for each point the number of its image, or None unless each has just one."""
        distances, images = KDTree(points).query(self.reflected(points))
        mutual = (images[images] == np.arange(len(points))).all()
        return np.asarray(images) if mutual and distances.max() < ROUNDING else None
