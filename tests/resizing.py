"""Small studies, and measures of a mesh on one rank, for the tests of finer and coarser meshes."""

from dataclasses import replace
from pathlib import Path

import basix
import numpy as np
from scipy.spatial import KDTree

from hpcrom.mesh.boundaries import mark_boundaries
from hpcrom.mesh.facets import area_vectors, outward_cycles
from hpcrom.study.loader import study_from

REST = {"rest": {"where": 1, "natural": True}}


def study_of(mesh, refine=1, **settings):
    """A study on a mesh file, or on the table `mesh`."""
    section = mesh if isinstance(mesh, dict) else {"file": str(mesh)}
    given = {"parameters": {"a": [1, 2]}, "mesh": section | {"refine": refine}, "boundary": REST}
    if "equations" not in settings:
        given["fluid"] = {"viscosity": 1}
    return study_from(given | settings, Path())


def ring(mesh):
    """The mesh with x as the radius, and y as the angle."""
    radius, angle, *rest = mesh.points.T
    points = np.column_stack([radius * np.cos(angle), radius * np.sin(angle), *rest])
    return replace(mesh, points=points)


def areas(study, mesh):
    """Those of the study's boundaries, with straight facets."""
    marks = mark_boundaries(mesh, study.boundary).ravel()
    sides = np.flatnonzero(marks >= 0)
    vectors = area_vectors(mesh.points[outward_cycles(mesh, sides)])
    return np.bincount(marks[sides], np.linalg.norm(vectors, axis=1))


def volumes(mesh, labels=None):
    """Those of the materials, or of the cells with each label, by exact quadrature."""
    cell = basix.CellType[mesh.cell]
    points, weights = basix.make_quadrature(cell, 6)
    variant = basix.LagrangeVariant.equispaced
    element = basix.create_element(basix.ElementFamily.P, cell, mesh.degree, variant)
    slopes = element.tabulate(1, points)[1:, :, :, 0]
    sizes = np.abs(np.linalg.det(np.einsum("dqn,cnx->cqdx", slopes, mesh.corners()))) @ weights
    labels = mesh.materials if labels is None else labels
    return [sizes.sum()] if labels is None else np.bincount(labels, sizes)


def is_mirrored(mesh, axis):
    """Whether the centre of each cell has a mirror image about the middle of this axis."""
    centres = mesh.corners().mean(axis=1)
    images = centres.copy()
    images[:, axis] = mesh.points[:, axis].min() + mesh.points[:, axis].max() - centres[:, axis]
    return KDTree(centres).query(images)[0].max() < 1e-10


def identity(mesh):
    """Collective. What must be the same on any number of ranks."""
    groups = {name: sorted(map(sorted, rows.tolist())) for name, rows in mesh.facets.items()}
    return mesh.fingerprint, groups
