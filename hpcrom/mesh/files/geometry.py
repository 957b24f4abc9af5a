"""Completes and checks the points of a mesh file's cells, in slices. All is collective."""

import basix
import numpy as np

from hpcrom.errors import InputError
from hpcrom.mesh.cells import MeshData, bounding_box
from hpcrom.mesh.files.raw import SHAPES
from hpcrom.parallel.groups import Comm, allreduce, everywhere
from hpcrom.parallel.slices import Permutation, distinct, look_up, start_of
from hpcrom.study.domain import Array, Indices


def completed(
    comm: Comm, points: Array, cells: Indices, cell: str, higher: list[str]
) -> tuple[Array, Indices]:
    """Add the face and cell centres that serendipity elements lack, keeping their geometry."""
    corners, edges = SHAPES[cell][1], [set(node) for node in higher if len(node) == 2]
    if cells.shape[1] not in (corners + len(edges), corners + len(higher)):
        raise InputError(f"its cells have {cells.shape[1]} nodes, and so are not of order 1 or 2")
    missing = higher[cells.shape[1] - corners :]
    for size, weight in ((4, 0.5), (8, 0.25)):
        if entities := [node for node in missing if len(node) == size]:
            around = [[corners + i for i, e in enumerate(edges) if e <= set(n)] for n in entities]
            vertices = cells[:, [list(map(int, node)) for node in entities]].reshape(-1, size)
            first, place = distinct(comm, vertices)
            middles = cells[:, around].reshape(len(vertices), len(around[0]))[first]
            centres = weight * look_up(comm, points, middles).sum(1)
            centres -= 0.25 * look_up(comm, points, vertices[first]).sum(1)
            known = int(allreduce(comm, len(points)))
            cells = np.hstack([cells, known + place.reshape(len(cells), len(entities))])
            places = [start_of(comm, len(points)) + np.arange(len(points)), known + place[first]]
            order = Permutation(comm, np.concatenate(places))
            points = order.to_slice(np.vstack([points, centres])).values
    return points, cells


def flattened(comm: Comm, points: Array, dimension: int) -> Array:
    if points.shape[1] < dimension:
        raise InputError("it has 3D cells, but only two coordinates")
    low, high = bounding_box(comm, points)
    spans = high - low
    if (spans[dimension:] > 1e-9 * spans.max()).any():
        raise InputError(
            "its 2D cells do not lie in a plane of constant z; "
            "if it is meant as a 3D mesh, it lacks a meshed Physical Volume"
        )
    return np.ascontiguousarray(points[:, :dimension])


def check_jacobians(mesh: MeshData) -> None:
    """Either orientation will do, but no cell may be flat or fold over itself."""
    corners = mesh.corners()
    everywhere(mesh.comm, lambda: _check_cells(mesh, corners))


def _check_cells(mesh: MeshData, corners: Array) -> None:
    kind, variant = basix.CellType[mesh.cell], basix.LagrangeVariant.equispaced
    element = basix.create_element(basix.ElementFamily.P, kind, mesh.degree, variant)
    # Just inside the nodes, since a straight angle at a vertex does no harm.
    nodes = np.asarray(element.points)
    slopes = np.asarray(element.tabulate(1, 0.95 * nodes + 0.05 * nodes.mean(axis=0)))[1:, :, :, 0]
    for start in range(0, len(mesh.cells), 10_000):
        places = corners[start : start + 10_000]
        local = places - places[:, :1]
        local /= np.abs(local).max(axis=(1, 2), keepdims=True).clip(min=1e-300)
        volumes = np.linalg.det(np.einsum("dqn,cnx->cqdx", slopes, local, optimize=True))
        sound = (volumes > 1e-13).all(axis=1) | (volumes < -1e-13).all(axis=1)
        for centre in places[~sound][:1].mean(axis=1):
            where = ", ".join(f"{value:.6g}" for value in centre)
            raise InputError(f"the cell at ({where}) is flat or folds over itself; mesh it again")
