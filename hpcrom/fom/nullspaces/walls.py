"""Decides which rigid motions z run along the slip walls, as far as the mesh can tell.

The normal of a facet is off by the angle through which the wall turns over that facet, which would
hide a slight ellipse. The vertices, though, lie on the true wall. So the normal n at a vertex is
taken from a quadric that is fitted by least squares to the vertices around it. That is exact for
circles, ellipses, spheres, cylinders and cones. On any other wall, the residual of the fit bounds
the error of the normal. A motion is tangent to the walls if z . n is within that error.

A *slip wall* is a boundary with the condition u . n = 0 on the *slipping* vector fields. A *motion*
is a finite element function, given as an array (owned,) of the nodal values on this rank.
"""

import math
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from scipy import sparse

from hpcrom.fom.conditions.multipoint import CORNER_COSINE
from hpcrom.fom.forms.tabulation import patches
from hpcrom.fom.nullspaces.subspaces import null_space
from hpcrom.fom.space import Field, Space
from hpcrom.study.domain import Array, Indices, Mask

_MOST_FITS = 400
"""The normal is fitted at no more vertices than this, spread over all walls."""
_LEAST_ERROR = 1e-6
"""No normal is taken to be more exact than this, since a mesh file rounds its coordinates."""
_SINGULAR = 1e-8
"""A fit's residual ignores the singular values below this share of the largest."""
_LEAST_NOISE = 1e-10
"""The noise that a fit assumes in the heights of the points, even if it has no residual."""


@dataclass(frozen=True)
class Walls:
    """The facets of all slip walls, with some motions on them. Every rank has all facets.

    Attributes:
        numbers: (facets,), increasing numbers that do not depend on the partition.
        vertices: (facets, corners), a number for each vertex.
        points: (facets, corners, dimension), the coordinates of the vertices.
        normals: (facets, dimension), the mean unit normal of each facet.
        velocities: (facets, corners, dimension, motions), the motions z at the vertices.
        leaks: (facets, motions), the integral of |z . n| over each facet, with its own normal.
    """

    numbers: Indices
    vertices: Indices
    points: Array
    normals: Array
    velocities: Array
    leaks: Array

    @classmethod
    def of(cls, space: Space, sides: Mask, slipping: list[Field], motions: Array) -> "Walls":
        """Collective. Gather the facets of the walls from all ranks, with the motions on them.

        `sides`, (cells, facets per cell), marks the walls among the facets of this rank's cells.
        `motions` is (motions, owned). Of each, z is the sum of the `slipping` fields. The facets
        are read in *patches*: groups of cells with the same local facet, and their quadrature
        points.
        """
        columns = space.columns(motions)
        positions = space.ghosted(space.ordering.positions.astype(float)).astype(np.int64)
        own = []
        for patch in patches(space, 2 * space.degree + 1, sides):
            corners = np.ix_(patch.cells, space.data.local_facets[patch.facet])
            normals = patch.normals.mean(axis=1)
            # The indices are c: cell, q: quadrature point, n: node, d: axis, and k: motion.
            at_points = sum(
                np.einsum("qn,cndk->cqdk", patch.basis(field)[0], columns[field.dofs[patch.cells]])
                for field in slipping
            )
            crossing = np.abs(np.einsum("cqd,cqdk->cqk", patch.normals, at_points))
            walls = cls(
                numbers=patch.numbers[:, 0],
                vertices=positions[slipping[0].dofs[corners][:, :, 0]],
                points=space.corners[corners],
                normals=normals / np.linalg.norm(normals, axis=1, keepdims=True),
                velocities=np.sum([columns[field.dofs[corners]] for field in slipping], axis=0),
                leaks=np.einsum("cq,cqk->ck", patch.weights, crossing),
            )
            own.append(walls)

        pieces = [piece for of_rank in space.comm.allgather(own) for piece in of_rank]
        joined = {
            field.name: np.concatenate([getattr(piece, field.name) for piece in pieces])
            for field in fields(cls)
        }
        order = joined["numbers"].argsort()
        return cls(**{name: array[order] for name, array in joined.items()})

    def tangent_combinations(self) -> Array:
        """Return orthonormal rows of weights that span the tangent combinations of the motions.

        The normal n and its error e are fitted at the first vertex of up to 400 evenly chosen
        facets. No e is taken to be below the median of all. A combination z with weights of norm 1
        is tangent if the mean of (z . n / e)^2 over those vertices is below 1.
        """
        step = math.ceil(len(self.normals) / _MOST_FITS)
        facets = list(range(0, len(self.normals), step))
        fits = [_fitted_normal(self._offsets(facet), self.normals[facet]) for facet in facets]
        normals = np.array([normal for normal, _ in fits])
        errors = np.array([error for _, error in fits])
        # On a symmetric mesh, a single fit may be perfect by chance.
        errors = np.maximum(errors, np.median(errors)) + _LEAST_ERROR
        crossing = np.einsum("fd,fdk->fk", normals / errors[:, None], self.velocities[facets, 0])
        return null_space(crossing / np.sqrt(len(facets)), tolerance=1.0)

    def gaps(self) -> Array:
        """For each motion, about the integral of |z| over the gap between facets and true wall.

        Along a facet of length h, z . n = -z . grad(delta) for a gap of the parabolic width delta.
        So the mean of |z| delta is h / 3 times that of |z . n|.

        The result, (motions,), is the sum of h / 3 times the `leaks`, with each facet's diameter
        for h.
        """
        edges = np.linalg.norm(self.points[:, None] - self.points[:, :, None], axis=3)
        return np.asarray(edges.max(axis=(1, 2)) @ self.leaks / 3)

    @cached_property
    def _neighbours(self) -> sparse.csr_matrix:
        """(facets, facets): 1 where two share a vertex, unless the wall has a corner between."""
        facets = np.arange(len(self.normals)).repeat(self.vertices.shape[1])
        _, vertices = np.unique(self.vertices.ravel(), return_inverse=True)
        incidence = sparse.csr_matrix((np.ones(len(facets)), (facets, vertices)))
        first, second = (incidence @ incidence.T).nonzero()
        smooth = (self.normals[first] * self.normals[second]).sum(axis=1) > CORNER_COSINE
        return sparse.csr_matrix((np.ones(smooth.sum()), (first[smooth], second[smooth])))

    def _offsets(self, facet: int) -> Array:
        """(vertices, dimension): the vectors from the facet's first vertex to those around it.

        Rings of neighbours are added until there are about twice as many vertices as determine a
        quadric, or until the smooth piece of the wall has no more.
        """
        dimension = self.points.shape[2]
        facets = np.array([facet])
        while len(np.unique(self.vertices[facets])) < 2 * dimension**2:
            wider = np.unique(self._neighbours[facets].indices)
            if len(wider) == len(facets):
                break
            facets = wider
        _, distinct = np.unique(self.vertices[facets], return_index=True)
        points = self.points[facets].reshape(-1, dimension)[distinct]
        return np.asarray(points - self.points[facet, 0])


def _fitted_normal(offsets: Array, normal: Array) -> tuple[Array, float]:
    """The normal at x = 0 of a quadric through the points x at these offsets, and its error.

    With the facet's `normal` n, the quadric is n . x = b . x + x . Q x, where b . n = 0. Its normal
    at x = 0 is n - b. The error is the standard deviation of b, if the heights n . x have a noise
    as large as the residual of the fit suggests.

    The offsets, (points, dimension), are first scaled so that the longest is 1. With too few points
    to check a fit, the result is n itself, and its error is the largest height.
    """
    dimension = len(normal)
    x = offsets / (np.linalg.norm(offsets, axis=1).max() or 1.0)
    heights = x @ normal
    tangents = np.linalg.svd(normal[None])[2][1:]
    i, j = np.triu_indices(dimension)
    matrix = np.hstack([x @ tangents.T, x[:, i] * x[:, j]])  # The columns of b, and those of Q.
    redundancy = len(x) - 1 - matrix.shape[1]
    if redundancy < 1:  # No fit can be checked, so the facet's normal must do, if the wall is flat.
        return normal, float(np.abs(heights).max())
    residual = heights - matrix @ np.linalg.lstsq(matrix, heights, rcond=_SINGULAR)[0]
    noise = max(np.linalg.norm(residual) * np.sqrt(len(x) / redundancy), _LEAST_NOISE)

    # Tikhonov's term leaves a coefficient that the points do not decide at 0, with the error 1.
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    gains = 1 / np.hypot(values, noise)
    of_b = right[:, : dimension - 1].T
    b = of_b @ (values * gains**2 * (heights @ left))
    return normal - b @ tangents, float(noise * np.linalg.norm(of_b * gains))
