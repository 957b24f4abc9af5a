"""A coarser copy of a study's mesh, on which the study poses the same problem."""

from collections.abc import Iterator
from contextlib import suppress
from math import prod

import numpy as np

from hpcrom.errors import InputError
from hpcrom.mesh.boundaries import all_boundaries, mark_boundaries, pairings
from hpcrom.mesh.cells import MeshData
from hpcrom.mesh.facets import simplex_sizes
from hpcrom.mesh.files.loading import load_mesh
from hpcrom.mesh.grid import block_edges, grid_on, grid_ticks
from hpcrom.mesh.materials import with_materials
from hpcrom.mesh.resizing.grids import coarser_ticks, find_borders, without_steps
from hpcrom.mesh.resizing.mmg import RemeshingError
from hpcrom.mesh.resizing.remeshing import remeshed
from hpcrom.mesh.skin import skin_of
from hpcrom.parallel.groups import allreduce, on_root
from hpcrom.study.domain import Array, Indices
from hpcrom.study.schema import Study

_CLEARLY_SMALLER = 2 / 3
"""A copy has at most this share of the cells."""
_SIZE_CHANGE = 0.1
"""No boundary's area and no material's volume may change by more than this share."""
_NEAR = 0.65
"""A mesh that is coarser by this share of the factor will do."""
_STAIRCASE_COST = 2
"""A grid follows a slanted or curved border step by step, up to so many times the cells."""


def coarsened(study: Study, mesh: MeshData, factor: float) -> MeshData | None:
    """Collective. Return a copy of `load_mesh(study)` with cells about `factor` times as long.

    It keeps the grading, the corners, the groups, the materials, the thin walls, the periodic
    pairs, the borders of what the study selects by rules, and the mirror symmetries along the
    axes. Small and curved parts are coarsened less, so that they keep their shape.

    The result is None if there is no such mesh with clearly fewer cells, or if it takes MMG and
    that is not installed. It does not depend on the number of ranks.
    """
    if study.mesh is None or factor <= 1:
        return None
    most_cells = _CLEARLY_SMALLER * allreduce(mesh.comm, len(mesh.cells))
    sizes = _sizes(study, mesh)
    candidates = _grids if study.mesh.file is None else _meshes
    for candidate in candidates(study, mesh, factor):
        if allreduce(mesh.comm, len(candidate.cells)) > most_cells:
            continue
        # The study fits the fine mesh, so a fault is the copy's: it has lost a boundary, say.
        with suppress(InputError):
            if (np.abs(_sizes(study, candidate) - sizes) <= _SIZE_CHANGE * sizes).all():
                return candidate
    return None


def _grids(study: Study, mesh: MeshData, factor: float) -> Iterator[MeshData]:
    """Collective. Yield coarser copies of a built-in grid, the best first."""
    assert study.mesh is not None
    ticks = grid_ticks(study.mesh)
    edges = block_edges(study.mesh)
    skin = skin_of(mesh)
    borders = find_borders(mesh, ticks, skin, _marks(study, skin))
    cut_in_simplices = mesh.simplex and mesh.dimension > 1

    def keeping(borders: list[Indices]) -> list[Array]:
        return [
            coarser_ticks(along, np.append(ends, own), factor, simplex=cut_in_simplices)
            for along, ends, own in zip(ticks, edges, borders, strict=True)
        ]

    exact = keeping(borders)
    smoothed = keeping([without_steps(own) for own in borders])
    costly = prod(map(len, exact)) > _STAIRCASE_COST * prod(map(len, smoothed))
    for chosen in [smoothed, exact] if costly else [exact, smoothed]:
        with suppress(InputError):  # A material has no cell.
            grid = with_materials(grid_on(chosen, mesh.cell, mesh.comm), study.materials)
            yield grid.in_spatial_order()


def _meshes(study: Study, mesh: MeshData, factor: float) -> Iterator[MeshData]:
    """Collective. Yield coarser copies of a mesh from a file, the best first."""
    assert study.mesh is not None
    refine = study.mesh.refine
    parts = max(round(refine / factor), 1)
    # Fewer parts keep the file's own shape. Simplices have MMG where that misses the factor by far.
    if parts < refine and (not mesh.simplex or refine / parts > _NEAR * factor):
        with suppress(InputError):
            yield load_mesh(study.changed("mesh", refine=float(parts)), mesh.comm)
    if mesh.simplex:
        with suppress(RemeshingError):
            yield remeshed(study, mesh, factor)


def _marks(study: Study, skin: MeshData) -> Indices:
    return mark_boundaries(skin, study.boundary, axisymmetric=study.axisymmetric)


def _sizes(study: Study, mesh: MeshData) -> Array:
    """Collective. Return the area of each boundary of the study and the volume of each material.

    Curved cells count as straight. Raises an InputError if the study does not fit the mesh.
    """
    skin = skin_of(mesh)

    def areas() -> Array:
        marks = _marks(study, skin)
        pairings(skin, marks, study.boundary)
        sides = np.flatnonzero(marks >= 0)
        facets = skin.points[skin.vertices_of(sides)]
        kinds = len(all_boundaries(study.boundary)) + 1  # The last needs no condition, as an axis.
        return np.bincount(marks.ravel()[sides], _measures(facets, mesh.dimension - 1), kinds)

    of_boundaries = on_root(mesh.comm, areas)
    if mesh.materials is None:
        return of_boundaries
    vertices = mesh.corners()[:, : mesh.local_facets.max() + 1]
    mine = np.bincount(mesh.materials, _measures(vertices, mesh.dimension), len(study.materials))
    return np.concatenate([of_boundaries, allreduce(mesh.comm, mine.astype(float))])


def _measures(vertices: Array, dimension: int) -> Array:
    """Return the sizes of simplices, or those of boxes by their first corner: (n, vertices, d)."""
    if vertices.shape[1] == dimension + 1:
        return simplex_sizes(vertices)
    corner = [0, *(2**axis for axis in range(dimension))]
    return simplex_sizes(vertices[:, corner]) * prod(range(1, dimension + 1))
