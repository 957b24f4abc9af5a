"""Evaluates Lagrange fields inside their cells, from the nodes that the model file gives."""

import numpy as np

from hpcrom.rom.file import Layout
from hpcrom.study.domain import Array, Indices

SIMPLICES = ("triangle", "tetrahedron")


def lattice(cell: str, dimension: int, steps: int) -> Indices:
    """The whole-numbered points of a cell with sides `steps` long: (points, dimension)."""
    points = np.indices((steps + 1,) * dimension).reshape(dimension, -1).T
    return points[points.sum(axis=1) <= steps] if cell in SIMPLICES else points


def evaluate(layout: Layout, values: Array, ticks: Array) -> Array:
    """Nodal `values` in each cell, at `ticks[lattice(...)]`: (cells, points, components)."""
    dimension = layout.reference.shape[1]
    local = values.reshape(len(values), -1)[layout.cells]
    if layout.cell in SIMPLICES:
        targets = ticks[lattice(layout.cell, dimension, len(ticks) - 1)]
        return np.asarray(_interpolation(layout.reference, targets, layout.degree) @ local)
    # One axis at a time: the whole matrix of a hexahedron of order 20 would take gigabytes.
    order = np.lexsort(layout.reference.round(9).T[::-1])
    nodes = layout.reference[order[: layout.degree + 1], -1:]
    matrix = _interpolation(nodes, ticks[:, None], layout.degree)
    local = local[:, order].reshape(len(local), *(layout.degree + 1,) * dimension, -1)
    for axis in range(1, dimension + 1):
        local = np.moveaxis(np.tensordot(matrix, local, (1, axis)), 0, axis)
    return np.asarray(local.reshape(len(local), len(ticks) ** dimension, -1))


def _interpolation(nodes: Array, targets: Array, degree: int) -> Array:
    """The matrix (targets, nodes) from the values at the nodes of a simplex to those at targets."""
    known = _orthogonal(nodes, degree)
    scale = np.linalg.norm(known, axis=1, keepdims=True)
    return np.linalg.solve(known / scale, _orthogonal(targets, degree) / scale).T


def _orthogonal(points: Array, degree: int) -> Array:
    """Dubiner's polynomials, (polynomials, points). Monomials lose every digit by order 20."""
    # Each polynomial with its degree, built up as a product with a factor for each axis.
    found = [(0, np.ones(len(points)))]
    for axis in range(points.shape[1]):
        width = 1 - points[:, axis + 1 :].sum(axis=1)
        x = 2 * points[:, axis] - width
        factors = [_jacobi(degree - used, 2 * used + axis, x, width) for used in range(degree + 1)]
        found = [
            (used + n, product * factor)
            for used, product in found
            for n, factor in enumerate(factors[used])
        ]
    return np.array([product for _, product in found])


def _jacobi(degree: int, a: int, x: Array, width: Array) -> list[Array]:
    """width^n P_n^(a, 0)(x / width) for n up to `degree`, which stays finite at width 0."""
    rows: list[Array] = [np.ones(len(x)), ((a + 2) * x + a * width) / 2]
    for n in range(2, degree + 1):
        m = 2 * n + a
        first = (m - 1) * (m * (m - 2) * x + a * a * width) * rows[-1]
        second = 2 * (n + a - 1) * (n - 1) * m * width**2 * rows[-2]
        rows.append((first - second) / (2 * n * (n + a) * (m - 2)))
    return rows[: degree + 1]
