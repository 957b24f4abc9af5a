"""Interpolation between the spaces of two meshes of one domain. Everything here is collective.

The value at a node x of the target is that of the source's polynomial there,

    u(x) = sum_j phi_j(X) u_j,

where X is the place of x in the reference cell of the source's cell that holds it. The two spaces
have the same fields on the same ranks. Their cells, their degrees and their partitions may differ.
"""

from mpi4py import MPI

import dolfinx
import numpy as np
from petsc4py import PETSc
from scipy import sparse

from hpcrom.fom.space import Field, Space
from hpcrom.fom.transfer import distributed_matrix
from hpcrom.mesh.cells import bounding_box
from hpcrom.parallel.groups import allreduce
from hpcrom.parallel.slices import Route, start_of
from hpcrom.study.domain import Array, Indices

_INWARDS = 1e-3
"""A node is looked for this share of the way towards its own cells. On a thin wall that tells which
side it belongs to."""
_FIRST_PADDING = 1e-6
_PADDING_GROWTH = 8
"""A node outside the source's mesh, as beside a curved wall, takes the nearest cell. The search for
that widens by this factor, from the first share of the domain's size."""
_NEWTON_STEPS = 6
"""They invert the map of a curved or bilinear cell. That of a straight simplex takes one."""
_BEYOND_CELL = 1e-2
"""A polynomial is evaluated no further than this outside the reference cell."""


def interpolation_matrix(source: Space, target: Space) -> PETSc.Mat:
    """Returns the matrix that takes a state of the source to its interpolant in the target."""
    numbers = start_of(source.comm, source.owned) + np.arange(source.owned)
    global_numbers = source.ghosted(numbers.astype(float)).astype(np.int64)
    inside = _inner_points(target)
    blocks = []
    for name, field in target.fields.items():
        own = source.fields[name]
        # The components of a node share its place, so the first one stands for all.
        nodes = np.unique(field.dofs.reshape(-1, field.components), axis=0)
        nodes = nodes[nodes[:, 0] < target.owned]
        route, cells = _locate(source, inside[nodes[:, 0]])
        points = route.send(target.points[nodes[:, 0]])
        values = route.reply(_basis_at(source, own, cells, points))
        columns = route.reply(global_numbers[own.dofs[cells]])
        rows = np.broadcast_to(nodes[:, None, :], columns.shape)
        values = np.broadcast_to(values[:, :, None], columns.shape)
        entries = values.ravel(), (rows.ravel(), columns.ravel())
        blocks.append(sparse.csr_matrix(entries, shape=(target.owned, source.size)))
    return distributed_matrix(target, sum(blocks[1:], blocks[0]), source.owned)


def _inner_points(space: Space) -> Array:
    """Returns the places of the owned values, each a little towards the centres of its cells."""
    centres = space.corners.mean(axis=1)
    dofs = np.hstack([field.dofs.reshape(len(centres), -1) for field in space.fields.values()])

    def summed(by_cell: Array) -> Array:
        weights = np.repeat(by_cell, dofs.shape[1])
        return space.accumulate(np.bincount(dofs.ravel(), weights, len(space.zeros())))

    counts = summed(np.ones(len(centres)))
    means = np.column_stack([summed(along) / counts for along in centres.T])
    return np.asarray(space.points + _INWARDS * (means - space.points))


def _locate(space: Space, points: Array) -> tuple[Route, Indices]:
    """Finds the cell of the space that holds each of this rank's points, or else the nearest one.

    It returns the route of the points to the ranks of their cells, and those cells in the order in
    which the points arrive there.
    """
    comm = space.comm
    low, high = bounding_box(comm, space.points)
    padding = _FIRST_PADDING * float((high - low).max())
    padded = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    own_cells = np.arange(len(space.cells), dtype=np.int32)
    ranks = np.full(len(points), -1)
    cells = np.zeros(len(points), np.int64)
    while allreduce(comm, int((ranks < 0).any()), MPI.MAX):
        missing = np.flatnonzero(ranks < 0)
        owners = dolfinx.geometry.determine_point_ownership(
            space.mesh, padded[missing], padding, own_cells
        )
        ranks[missing] = owners.src_owner
        found = missing[ranks[missing] >= 0]
        cells[found] = Route(comm, ranks[found]).reply(owners.dest_cells.astype(np.int64))
        padding *= _PADDING_GROWTH
    route = Route(comm, ranks)
    return route, route.send(cells)


def _basis_at(space: Space, field: Field, cells: Indices, points: Array) -> Array:
    """Returns the field's basis functions on these cells at these points: (points, nodes).

    Newton's method solves x(X) = point for the place X in the reference cell. It is not collective.
    """
    if not len(points):
        return np.empty((0, field.element.dim))
    corners = space.corners[cells] - points[:, None]
    places = np.tile(space.geometry.points.mean(axis=0), (len(points), 1))
    is_affine = space.data.simplex and space.degree == 1
    for _ in range(1 if is_affine else _NEWTON_STEPS):
        table = space.geometry_table(places)
        misses = np.einsum("pn,pni->pi", table[0], corners)
        jacobians = np.einsum("kpn,pni->pik", table[1:], corners)
        places -= np.linalg.solve(jacobians, misses[..., None])[..., 0]
        places = places.clip(-_BEYOND_CELL, 1 + _BEYOND_CELL)
        if space.data.simplex:
            places /= np.maximum(places.sum(axis=1, keepdims=True) / (1 + _BEYOND_CELL), 1)
    return np.asarray(field.element.tabulate(0, places)[0, :, :, 0])
