"""Brings the nodes of a file's cells into the form that DOLFINx takes, and checks their shape."""

import basix
import numpy as np

from hpcrom.errors import InputError
from hpcrom.mesh.cells import MeshData, bounding_box
from hpcrom.mesh.files.raw import SHAPES
from hpcrom.parallel.groups import Comm, allreduce, everywhere
from hpcrom.parallel.slices import Permutation, distinct, look_up, start_of
from hpcrom.study.domain import Array, Indices

VERTEX_ORDER = {
    "triangle": (0, 1, 2),
    "quadrilateral": (0, 1, 3, 2),
    "tetrahedron": (0, 1, 2, 3),
    "hexahedron": (0, 1, 3, 2, 4, 5, 7, 6),
}
"""A file's number of each vertex of a DOLFINx cell. Files go around a square, DOLFINx by rows."""

_SERENDIPITY_CENTRES = {4: (0.5, -0.25), 8: (0.25, -0.25)}
"""By its number of vertices, a face's or cell's centre as weights of edge middles and vertices."""
_PLANAR = 1e-9
"""A mesh is plane if its extent in z is below this share of its largest extent."""
_FLAT = 1e-13
"""A cell that is scaled to unit size is flat if its Jacobian determinant is below this."""
_CELLS_AT_ONCE = 10_000


def node_order(cell: str, degree: int, higher_nodes: dict[str, str]) -> list[int]:
    """Return for each node of a DOLFINx cell its position in a file's complete element."""
    vertices = VERTEX_ORDER[cell]
    in_file = [{vertex} for vertex in range(len(vertices))]
    in_file += [set(map(int, node)) for node in higher_nodes[cell].split()]
    topology = basix.topology(basix.CellType[cell])
    levels = topology[:1] if degree == 1 else topology
    wanted = [{vertices[vertex] for vertex in entity} for level in levels for entity in level]
    return [in_file.index(node) for node in wanted if node in in_file]


def completed(
    comm: Comm, points: Array, cells: Indices, cell: str, higher: list[str]
) -> tuple[Array, Indices]:
    """Collective. Return the points and cells with the centres that serendipity elements lack.

    These are the 8-node quadrilateral and the 20-node hexahedron. The new nodes lie where such an
    element maps the centres of its faces and of itself, so its shape is kept. `higher` has the
    vertices that each second-order node of a complete element lies amid.
    """
    corners = SHAPES[cell].vertices
    edges = [set(node) for node in higher if len(node) == 2]
    if cells.shape[1] not in (corners + len(edges), corners + len(higher)):
        raise InputError(f"its cells have {cells.shape[1]} nodes, and so are not of order 1 or 2")
    missing = higher[cells.shape[1] - corners :]
    for size, (edge_weight, vertex_weight) in _SERENDIPITY_CENTRES.items():
        entities = [node for node in missing if len(node) == size]
        if not entities:
            continue
        around = [[corners + i for i, e in enumerate(edges) if e <= set(n)] for n in entities]
        vertices = cells[:, [list(map(int, node)) for node in entities]].reshape(-1, size)
        is_first, place = distinct(comm, vertices)  # Two cells share the centre of a face.
        middles = cells[:, around].reshape(len(vertices), len(around[0]))[is_first]
        centres = edge_weight * look_up(comm, points, middles).sum(axis=1)
        centres += vertex_weight * look_up(comm, points, vertices[is_first]).sum(axis=1)

        # The new nodes are numbered after all others.
        known = int(allreduce(comm, len(points)))
        cells = np.hstack([cells, known + place.reshape(len(cells), len(entities))])
        old_numbers = start_of(comm, len(points)) + np.arange(len(points))
        order = Permutation(comm, np.concatenate([old_numbers, known + place[is_first]]))
        points = order.to_slice(np.vstack([points, centres])).values
    return points, cells


def flattened(comm: Comm, points: Array, dimension: int) -> Array:
    """Collective. Return the first `dimension` coordinates. Any other must be constant."""
    if points.shape[1] < dimension:
        raise InputError("it has 3D cells, but only two coordinates")
    low, high = bounding_box(comm, points)
    spans = high - low
    if (spans[dimension:] > _PLANAR * spans.max()).any():
        raise InputError(
            "its 2D cells do not lie in a plane of constant z; "
            "if it is meant as a 3D mesh, it lacks a meshed Physical Volume"
        )
    return np.ascontiguousarray(points[:, :dimension])


def check_jacobians(mesh: MeshData) -> None:
    """Collective. Refuse a cell that is flat or folds over itself. Either orientation will do."""
    corners = mesh.corners()
    everywhere(mesh.comm, lambda: _check_cells(mesh, corners))


def _check_cells(mesh: MeshData, corners: Array) -> None:
    invalid = corners[orientations(mesh, corners) == 0]
    if len(invalid):
        where = ", ".join(f"{value:.6g}" for value in invalid[0].mean(axis=0))
        raise InputError(f"the cell at ({where}) is flat or folds over itself; mesh it again")


def orientations(mesh: MeshData, corners: Array) -> Indices:
    """Return the sign of det J in each cell (cells, nodes, d), or 0 if it has no one sign there."""
    element = basix.create_element(
        basix.ElementFamily.P,
        basix.CellType[mesh.cell],
        mesh.degree,
        basix.LagrangeVariant.equispaced,
    )
    # It is sampled just inside the nodes, since a straight angle at a vertex does no harm.
    nodes = np.asarray(element.points)
    samples = 0.95 * nodes + 0.05 * nodes.mean(axis=0)
    slopes = np.asarray(element.tabulate(1, samples))[1:, :, :, 0]
    signs = np.zeros(len(corners), np.int64)
    for start in range(0, len(corners), _CELLS_AT_ONCE):
        rows = slice(start, start + _CELLS_AT_ONCE)
        scaled = corners[rows] - corners[rows, :1]
        scaled /= np.abs(scaled).max(axis=(1, 2), keepdims=True).clip(min=np.finfo(float).tiny)
        determinants = np.linalg.det(np.einsum("dqn,cnx->cqdx", slopes, scaled, optimize=True))
        signs[rows][(determinants > _FLAT).all(axis=1)] = 1
        signs[rows][(determinants < -_FLAT).all(axis=1)] = -1
    return signs
