"""Splits every cell into k^d cells of its own shape and order. Each rank splits its own cells.

The new nodes lie on a lattice in the reference cell, and each cell maps them by its own geometry.
"""

import itertools
from dataclasses import replace

import basix
import numpy as np

from hpcrom.mesh.cells import MeshData, bounding_box, equal_rows
from hpcrom.parallel.slices import distinct, evened
from hpcrom.study.domain import Array, Indices

_VERTEX_ORDERS = np.array([(0, 1, 2, 3), (0, 2, 1, 3), (0, 1, 3, 2)])
"""The three ways to split a tetrahedron. The middles of the edges from the first to the third
vertex, and from the second to the fourth, are joined by an inner diagonal."""
_TIE = 1e-8
"""Two diagonals whose scores differ by less than this share are mirror images of each other."""


class _Lattice:
    """The new nodes and cells within the reference cell.

    Attributes:
        linear: (nodes, vertices), the weights of the vertices at each node, as whole numbers.
        weights: (nodes, old nodes), the values of the cell's own basis functions there.
        children: (ways, children, nodes per cell), the new cells for each way to split.
    """

    def __init__(self, mesh: MeshData, parts: int) -> None:
        dimension = mesh.dimension
        steps = parts * mesh.degree
        linear = _element(mesh.cell, 1)
        element = _element(mesh.cell, mesh.degree)
        ways = [_child_vertices(mesh, parts)]
        if mesh.cell == "tetrahedron":
            ways = [ways[0][:, :, np.argsort(order)[1:]] for order in _VERTEX_ORDERS]
        elif mesh.simplex:
            ways = [ways[0][:, :, 1:]]
        within_child = linear.tabulate(0, element.points)[0, :, :, 0]
        places = np.rint(mesh.degree * within_child @ np.array(ways)).astype(np.int64)
        nodes, numbers = np.unique(places.reshape(-1, dimension), axis=0, return_inverse=True)

        self.children: Indices = numbers.reshape(places.shape[:-1])
        self.weights: Array = element.tabulate(0, nodes / steps)[0, :, :, 0]
        whole = steps if mesh.simplex else steps**dimension
        shares = linear.tabulate(0, nodes / steps)[0, :, :, 0]
        self.linear: Indices = np.rint(whole * shares).astype(np.int64)

    def child_facets(self, local_facets: Indices) -> Indices:
        """Return the new facets on each facet of the cell: (facets, children, vertices)."""
        every = self.children[0][:, local_facets].reshape(-1, local_facets.shape[1])
        found = []
        for vertices in local_facets:
            on_facet = ~np.delete(self.linear, vertices, axis=1).any(axis=1)
            found.append(every[on_facet[every].all(axis=1)])
        return np.array(found)


def split(mesh: MeshData, parts: int) -> MeshData:
    """Collective. Return the mesh with each edge cut into so many `parts`.

    New cells and facets inherit the materials and the groups. The result has every symmetry of the
    mesh that keeps its bounding box, and does not depend on the number of ranks.
    """
    if parts == 1:
        return mesh
    comm = mesh.comm
    lattice = _Lattice(mesh, parts)
    corners = mesh.corners()
    count = len(corners)
    nodes, vertices = lattice.linear.shape

    # Cells agree on a node that they share by its vertices and their weights.
    base = lattice.linear.max() + 1
    names = np.where(lattice.linear > 0, mesh.cells[:, None, :vertices] * base + lattice.linear, 0)
    is_first, numbers = distinct(comm, names.reshape(-1, vertices))
    numbers = numbers.reshape(count, nodes)
    points = corners[:, :1] + lattice.weights @ (corners - corners[:, :1])

    ways = _ways_to_split(mesh, corners) if mesh.cell == "tetrahedron" else np.zeros(count, int)
    cells = numbers[np.arange(count)[:, None, None], lattice.children[ways]]
    children = lattice.children.shape[1]

    def inherited(rows: Indices | None) -> Indices | None:
        return None if rows is None else rows.repeat(children, axis=0)

    return replace(
        mesh,
        points=evened(comm, points.reshape(-1, mesh.dimension)[is_first]),
        cells=cells.reshape(-1, mesh.cells.shape[1]),
        facets=_split_groups(mesh, numbers, lattice.child_facets(mesh.local_facets)),
        materials=inherited(mesh.materials),
        cell_groups=inherited(mesh.cell_groups),
    )


def _element(cell: str, degree: int) -> basix.finite_element.FiniteElement:
    variant = basix.LagrangeVariant.equispaced
    return basix.create_element(basix.ElementFamily.P, basix.CellType[cell], degree, variant)


def _child_vertices(mesh: MeshData, parts: int) -> Indices:
    """Return the vertices of the new cells, in steps of 1 / parts: (children, vertices, axes).

    Those of a box are its coordinates. Those of a simplex are barycentric, by Freudenthal's
    subdivision: of all paths along the edges of the lattice's boxes, it takes those within the
    simplex parts >= x1 >= x2 >= ... >= 0.
    """
    dimension = mesh.dimension
    origins = np.array(list(np.ndindex(*[parts] * dimension)))
    if not mesh.simplex:
        return origins[:, None] + np.array(list(np.ndindex(*[2] * dimension)))[:, ::-1]
    steps = np.tri(dimension + 1, dimension, -1, dtype=np.int64)
    paths = np.array([steps[:, order] for order in itertools.permutations(range(dimension))])
    simplices = (origins[:, None, None] + paths).reshape(-1, dimension + 1, dimension)
    barycentric = -np.diff(simplices, prepend=parts, append=0)
    return np.asarray(barycentric[(barycentric >= 0).all(axis=(1, 2))])


def _ways_to_split(mesh: MeshData, corners: Array) -> Indices:
    """Collective. Return for each tetrahedron its row of `_VERTEX_ORDERS`.

    The shortest diagonal gives the best cells. Ties are broken by the shape and the place of the
    cell, and never by its numbering, so that mirror images are split alike.
    """
    middle = np.mean(bounding_box(mesh.comm, mesh.points), axis=0)
    first, second, third, fourth = np.moveaxis(corners[:, _VERTEX_ORDERS] - middle, 2, 0)
    diagonals = (first + third - second - fourth) / 2
    lengths = np.linalg.norm(diagonals, axis=2)
    one_edge = np.linalg.norm(third - first, axis=2)
    other_edge = np.linalg.norm(fourth - second, axis=2)
    imbalance = np.abs(one_edge - other_edge) / (one_edge + other_edge)
    centres = (first + second + third + fourth) / 4
    outward = np.abs((diagonals * centres).sum(axis=2)) / (lengths * mesh.extent)
    scores = lengths * (1 + 1e-2 * imbalance + 1e-4 * outward)

    ranking = np.argsort(scores, axis=1)
    best, next_best, _ = np.take_along_axis(scores, ranking, axis=1).T
    # A cell that is its own mirror image may swap two diagonals, and then keeps the third.
    return np.where(next_best - best < _TIE * best, ranking[:, 2], ranking[:, 0])


def _split_groups(mesh: MeshData, numbers: Indices, child_facets: Indices) -> dict[str, Indices]:
    """Collective. Return the groups of facets, given the new `numbers` (cells, lattice nodes)."""
    groups = {}
    for name, group in mesh.facets.items():
        cells, facets = np.nonzero(np.isin(mesh.cells, group)[:, mesh.local_facets].all(axis=-1))
        near = mesh.cells[cells[:, None], mesh.local_facets[facets]]
        labels = equal_rows(np.sort(np.vstack([near, group]), axis=1))
        held = np.isin(labels[: len(near)], labels[len(near) :])
        mine = numbers[cells[held, None, None], child_facets[facets[held]]]
        every = np.concatenate(mesh.comm.allgather(mine.reshape(-1, group.shape[1])))
        groups[name] = np.unique(np.sort(every, axis=1), axis=0)
    return groups
