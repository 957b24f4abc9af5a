"""Which rigid motions z run along the slip walls, as far as the mesh can tell.

The normal of a facet is off by the angle through which the wall turns over it, which would hide a
slight ellipse. The vertices, though, lie on the true wall. So the normal at a vertex is taken from
a quadric, fitted by least squares to the vertices around it. That is exact for circles, ellipses,
spheres, cylinders and cones. On any other wall, the residual of the fit bounds the error of the
normal. A motion is tangent if z . n is within that error.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from hpcrom.fom.conditions.multipoint import CORNER
from hpcrom.fom.forms.tabulation import patches
from hpcrom.fom.space import Field, Space
from hpcrom.study.domain import Array, Indices, Mask

_MOST_FITS = 400
_LEAST_ERROR = 1e-6
"""Of a normal. A motion is no more exact than the coordinates of the mesh."""


@dataclass(frozen=True)
class Walls:
    """All slip facets, on every rank.

    Attributes:
        vertices, points: (facets, corners), their numbers; and with one more axis, their places.
        speeds: (facets, corners, dimension, motions), the values of some motions there.
        leaks: (facets, motions), the integral of |z . n|.
    """

    vertices: Indices
    points: Array
    normals: Array
    speeds: Array
    leaks: Array

    @classmethod
    def of(cls, space: Space, sides: Mask, fields: list[Field], motions: Array) -> "Walls":
        """Collective. The walls hold these `fields`, and `motions` is (count, owned)."""
        columns, tables = space.columns(motions), []
        positions = space.ghosted(1.0 * space.ordering.positions).astype(np.int64)
        for patch in patches(space, 2 * space.degree + 1, sides):
            corners = np.ix_(patch.cells, space.data.local_facets[patch.facet])
            normals = patch.normals.mean(axis=1)
            inside = sum(
                np.einsum("qn,cndk->cqdk", patch.basis(f)[0], columns[f.dofs[patch.cells]])
                for f in fields
            )
            crossing = np.abs(np.einsum("cqd,cqdk->cqk", patch.normals, inside))
            tables.append(
                (
                    patch.numbers[:, 0],
                    positions[fields[0].dofs[corners][:, :, 0]],
                    space.corners[corners],
                    normals / np.linalg.norm(normals, axis=1, keepdims=True),
                    sum(columns[field.dofs[corners]] for field in fields),
                    np.einsum("cq,cqk->ck", patch.weights, crossing),
                )
            )
        tables = [table for own in space.comm.allgather(tables) for table in own]
        numbers, *arrays = map(np.concatenate, zip(*tables, strict=True))
        return cls(*(array[numbers.argsort()] for array in arrays))

    def tangent_combinations(self) -> Array:
        """Orthonormal rows that span the combinations which are tangent, in the mean square."""
        step = math.ceil(len(self.normals) / _MOST_FITS)
        facets = list(range(0, len(self.normals), step))
        fits = [_fitted_normal(self._offsets(facet), self.normals[facet]) for facet in facets]
        normals, errors = map(np.array, zip(*fits, strict=True))
        # On a symmetric mesh, a single fit may be perfect by chance.
        errors = np.maximum(errors, np.median(errors)) + _LEAST_ERROR
        rows = np.einsum("fd,fdk->fk", normals / errors[:, None], self.speeds[facets, 0])
        table = np.vstack([rows / np.sqrt(len(rows)), np.zeros((rows.shape[1],) * 2)])
        _, values, combinations = np.linalg.svd(table, full_matrices=False)
        return np.asarray(combinations[values < 1])

    def gaps(self) -> Array:
        """For each motion, about the integral of |z| between the facets and the true wall.

        Along a facet of length h, z . n = -z . grad(delta) for a parabolic gap delta. So the mean
        of |z| delta is h / 3 times that of |z . n|.
        """
        edges = np.linalg.norm(self.points[:, None] - self.points[:, :, None], axis=3)
        return np.asarray(edges.max(axis=(1, 2)) @ self.leaks / 3)

    @cached_property
    def _neighbours(self) -> sparse.csr_matrix:
        """The facets that share a vertex, and do not meet in an edge or a corner of the wall."""
        facets = np.arange(len(self.normals)).repeat(self.vertices.shape[1])
        vertices = np.unique(self.vertices.ravel(), return_inverse=True)[1]
        incidence = sparse.csr_matrix((np.ones(len(facets)), (facets, vertices)))
        first, second = (incidence @ incidence.T).nonzero()
        smooth = (self.normals[first] * self.normals[second]).sum(axis=1) > CORNER
        return sparse.csr_matrix((np.ones(smooth.sum()), (first[smooth], second[smooth])))

    def _offsets(self, facet: int) -> Array:
        """From the facet's first vertex to those around it: twice as many as fix a quadric."""
        dimension = self.points.shape[2]
        facets, before = np.array([facet]), 0
        while before < len(facets) and len(np.unique(self.vertices[facets])) < 2 * dimension**2:
            before = len(facets)
            facets = np.unique(self._neighbours[facets].indices)
        first = np.unique(self.vertices[facets], return_index=True)[1]
        return np.asarray(self.points[facets].reshape(-1, dimension)[first] - self.points[facet, 0])


def _fitted_normal(offsets: Array, normal: Array) -> tuple[Array, float]:
    """The normal at x = 0 of the quadric n . x = b . x + x . Q x, with b . n = 0, and its error.

    n is the facet's `normal`, and the quadric is fitted to the points x at these `offsets`.
    """
    dimension = len(normal)
    x = offsets / (np.linalg.norm(offsets, axis=1).max() or 1.0)
    tangents = np.linalg.svd(normal[None])[2][1:]
    i, j = np.triu_indices(dimension)
    matrix, heights = np.hstack([x @ tangents.T, x[:, i] * x[:, j]]), x @ normal
    spare = len(x) - 1 - matrix.shape[1]
    if spare < 1:  # No fit can be checked, so the facet's normal must do, as far as it is flat.
        return normal, float(np.abs(heights).max())
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    residual = heights - matrix @ np.linalg.lstsq(matrix, heights, rcond=1e-8)[0]
    noise = max(np.linalg.norm(residual) * np.sqrt(len(x) / spare), 1e-10)
    # Tikhonov's term leaves a coefficient that the points do not decide at 0, with the error 1.
    gains = 1 / np.hypot(values, noise)
    slopes = right[:, : dimension - 1].T
    b = slopes @ (values * gains**2 * (heights @ left))
    return normal - b @ tangents, float(noise * np.linalg.norm(slopes * gains))
