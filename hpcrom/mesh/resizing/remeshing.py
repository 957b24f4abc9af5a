"""Meshes the domain of a study anew, with triangles or tetrahedra of another size.

MMG is serial, so rank 0 gathers the mesh and does all the work.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from hpcrom.mesh.boundaries import mark_boundaries, pairings, rule_group
from hpcrom.mesh.cells import MeshData, scattered
from hpcrom.mesh.facets import simplex_sizes
from hpcrom.mesh.resizing.geometry import fitted
from hpcrom.mesh.resizing.metric import graded, natural_metric
from hpcrom.mesh.resizing.mirrors import Mirror
from hpcrom.mesh.resizing.mmg import RemeshingError, Triangulation, adapted
from hpcrom.mesh.resizing.outline import Outline, outline_of
from hpcrom.mesh.walls import cut_at_walls, sewn
from hpcrom.parallel.groups import kept_on_root
from hpcrom.study.domain import Array, Indices
from hpcrom.study.schema import Study

_PERIODIC = "\nperiodic"
"""The name of a group that exists only while the mesh is made. That of its image starts alike."""
_SIZE_CHANGE = 0.08
"""A region or a patch has been damaged if its volume or area changes by more than this share."""
_CELL_COUNT = 0.1
"""The metric is corrected until the number of cells is within this share of the one it asks for."""
_ATTEMPTS = 3


def remeshed(study: Study, mesh: MeshData, factor: float) -> MeshData:
    """Collective. Return the study's `mesh` with cells about `factor` times as long.

    Both have their materials, and are cut along their thin walls. A mirror symmetry along an axis
    stays, if no cell crosses its plane. Curved or small parts of a surface are coarsened less.
    Periodic facets stay as they are, and so do the tagged edges within a region of a 2D mesh.

    Raises a RemeshingError if MMG is missing, or makes no sound mesh.
    """
    whole = mesh.gathered()
    made = kept_on_root(mesh.comm, lambda: whole and _remeshed(study, whole, factor))
    return cut_at_walls(scattered(mesh.comm, made), study.boundary).in_spatial_order()


def _remeshed(study: Study, mesh: MeshData, factor: float) -> MeshData:
    """Do the same for a mesh on one rank, but leave the result uncut."""
    origin = mesh.points.min(axis=0)
    extent = mesh.extent
    old = sewn(replace(mesh, facets=mesh.facets | _groups_of_study(study, mesh)))
    materials = np.zeros(len(old.cells), np.int64) if old.materials is None else old.materials
    groups = np.empty((len(old.cells), 0), np.int64) if old.cell_groups is None else old.cell_groups
    labels = np.column_stack([materials, groups])
    old = replace(old, points=(old.points - origin) / extent, cell_groups=labels)
    probes = (_probes(study, mesh.dimension) - origin) / extent

    new = _symmetric_mesh(old, factor, probes)
    assert new.cell_groups is not None
    return replace(
        new,
        points=origin + extent * new.points,
        facets={name: rows for name, rows in new.facets.items() if name != _PERIODIC},
        materials=None if mesh.materials is None else new.cell_groups[:, 0],
        cell_groups=None if mesh.cell_groups is None else new.cell_groups[:, 1:],
        motions=mesh.motions,
    )


def _symmetric_mesh(old: MeshData, factor: float, probes: Array, axis: int = 0) -> MeshData:
    """Return a `_new_mesh` that keeps the mirror symmetries along this axis and the later ones."""
    if axis == old.dimension:
        return _new_mesh(old, factor, probes)
    mirror = Mirror.across(old, axis)
    half = mirror.half_of(old)
    if half is None:
        return _symmetric_mesh(old, factor, probes, axis + 1)
    probes = np.vstack([probes, mirror.reflected(probes)])
    return mirror.whole_of(_symmetric_mesh(half, factor, probes, axis + 1))


def _new_mesh(old: MeshData, factor: float, probes: Array) -> MeshData:
    """Replace a mesh in a box of unit size, whose cells have all their labels in `cell_groups`."""
    assert old.cell_groups is not None
    outline = outline_of(old)
    made = _adapted(outline, factor, probes)
    _check_sizes(outline.triangulation, made)
    _, first_of_region = np.unique(outline.triangulation.regions, return_index=True)
    return replace(
        fitted(made, old, outline),
        facets={
            name: made.facets[np.isin(made.patches, patches)]
            for name, patches in outline.groups.items()
        },
        cell_groups=old.cell_groups[first_of_region[made.regions]],
    )


def _groups_of_study(study: Study, mesh: MeshData) -> dict[str, Indices]:
    """Return a group for each boundary that has a rule, and one of all periodic facets."""
    marks = mark_boundaries(mesh, study.boundary, axisymmetric=study.axisymmetric)
    groups = {
        rule_group(boundary.where): mesh.vertices_of(np.flatnonzero(marks == number))
        for number, boundary in enumerate(study.boundary.values())
        if boundary.where is not None
    }
    paired = [np.empty(0, np.int64)]
    for pairing in pairings(mesh, marks, study.boundary):
        paired += [pairing.sides, pairing.images]
    return groups | {_PERIODIC: mesh.vertices_of(np.concatenate(paired))}


def _probes(study: Study, dimension: int) -> Array:
    """Return the points (n, d) at which the study's outputs read the state."""
    places = [place for output in study.outputs.values() for place in (output.at, output.minus)]
    fitting = [place for place in places if place and len(place) == dimension]
    return np.array(fitting, float).reshape(-1, dimension)


def _adapted(outline: Outline, factor: float, probes: Array) -> Triangulation:
    """Run MMG, with the metric of the given cells divided by the square of the local factor.

    MMG accepts edges from 0.7 to 1.4 times the length that it is asked for. So the metric is scaled
    until there are as many cells as it should give.
    """
    given = outline.triangulation
    dimension = given.points.shape[1]
    periodic = [own for name, own in outline.groups.items() if name.startswith(_PERIODIC)]
    is_frozen = np.isin(given.patches, np.concatenate(periodic))
    if dimension == 2:  # MMG would drop these edges.
        is_frozen |= outline.embedded
    frozen = np.flatnonzero(is_frozen)
    corners = np.union1d(outline.corners, _vertices_beside(probes, outline, factor))
    factors = np.minimum(outline.largest_factors, factor)
    factors[given.facets[frozen]] = min(factor, 1)
    factors = graded(factors, given.cells)
    metric = natural_metric(given.points, given.cells) / factors[:, None, None] ** 2
    wanted = (factors[given.cells].mean(axis=1) ** -dimension).sum()

    attempts = []
    for _ in range(_ATTEMPTS):
        made = adapted(given, metric, ridges=outline.ridges, corners=corners, frozen=frozen)
        attempts.append(made)
        excess = len(made.cells) / wanted
        if abs(excess - 1) < _CELL_COUNT:
            break
        metric = metric / excess ** (2 / dimension)
    return min(attempts, key=lambda made: abs(len(made.cells) - wanted))


def _vertices_beside(probes: Array, outline: Outline, factor: float) -> Indices:
    """Return the vertices of curved facets next to the probes. A longer chord may cut one off."""
    given = outline.triangulation
    corners = given.points[given.facets]
    distances, nearest = KDTree(corners.mean(axis=1)).query(probes)
    lengths = np.linalg.norm(np.ptp(corners[nearest], axis=1), axis=1)
    close = distances < lengths * max(1, factor / 4)
    return np.unique(given.facets[nearest[close & outline.curved[nearest]]])


def _check_sizes(given: Triangulation, made: Triangulation) -> None:
    """Raise a RemeshingError if a region or a patch has been lost, or has changed its size."""

    def sizes(mesh: Triangulation) -> Array:
        volumes = np.bincount(mesh.regions, simplex_sizes(mesh.points[mesh.cells]))
        areas = np.bincount(mesh.patches, simplex_sizes(mesh.points[mesh.facets]))
        return np.concatenate([volumes, areas])

    before = sizes(given)
    after = sizes(made)
    if len(after) != len(before) or (np.abs(after / before - 1) > _SIZE_CHANGE).any():
        raise RemeshingError("MMG has not kept the shape of the domain")
