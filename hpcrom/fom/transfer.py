"""Interpolation into the fields of a space, from Lagrange elements of another degree.

It carries a state to another order of elements, and gives the preconditioners their transfer
matrices. All functions are collective.

A *space* holds all fields on a distributed mesh. A *state* is an array of the nodal values that
this rank *owns*. `space.ghosted` appends the copies of other ranks' values that this rank's cells
touch, and `space.accumulate` adds such copies to their owners. `field.dofs`, (cells, nodes,
components), has the places of a field's values in a state with ghosts.
"""

from typing import Any, NamedTuple

import basix.ufl
import dolfinx
import numpy as np
from petsc4py import PETSc
from scipy import sparse

from hpcrom.fom.space import Field, Space
from hpcrom.parallel.slices import Permutation, start_of
from hpcrom.study.domain import Array, Indices, Mask

_ZERO_OF_BASIS = 1e-12
"""A smaller value of a basis function is the round-off of a zero, and gets no entry."""


class _Entries(NamedTuple):
    """Entries of a sparse matrix, with local numbers of rows and global numbers of columns."""

    values: Array
    rows: Indices
    columns: Indices


def interpolated(source: Space, state: Array, target: Space) -> Array:
    """The interpolant in the target space of a state of the source space.

    Both have the same fields on the same mesh, but their degrees and their partitions may differ.
    The source's values go, cell by cell, to the rank that has the cell in the target. That rank
    evaluates the source's polynomial at the target's nodes. Cells are matched by `space.cells`,
    their numbers in the input mesh.
    """
    source_cells = Permutation(source.comm, source.cells)
    target_cells = Permutation(target.comm, target.cells)
    values = source.ghosted(state)
    sums = target.zeros()
    counts = target.zeros()
    for name, field in target.fields.items():
        source_field = source.fields[name]
        by_cell = source_cells.to_slice(values[source_field.dofs]).values
        by_cell = target_cells.from_slice(by_cell)
        basis = source_field.element.tabulate(0, field.element.points)[0, :, :, 0]
        # All cells around a node give it the same value, but for round-off. It gets their mean.
        np.add.at(sums, field.dofs, basis @ by_cell)
        np.add.at(counts, field.dofs, 1.0)
    return target.accumulate(sums) / target.accumulate(counts)


def from_vertices(space: Space, names: list[str], free: Mask) -> tuple[PETSc.Mat, Mask, int]:
    """The prolongation into the named fields, from a coarse space of degree 1 on the same mesh.

    The coarse space has a block of values at each vertex, with all components of those fields.

    Returns:
        The matrix, (values of the space, coarse values); which of this rank's coarse values sit at
        a value of the space that is `free`; and the size of a block.
    """
    element = basix.ufl.element("Lagrange", space.data.cell, 1)
    dofmap = dolfinx.fem.functionspace(space.mesh, element).dofmap
    index_map = dofmap.index_map
    vertices = dofmap.list[: len(space.cells)]
    global_vertices = index_map.local_to_global(vertices.ravel()).reshape(vertices.shape)
    fields = [space.fields[name] for name in names]
    components = [(field, axis) for field in fields for axis in range(field.components)]
    block = len(components)

    free_with_ghosts = space.ghosted(free.astype(float)) > 0
    coarse_free = np.zeros((index_map.size_local + index_map.num_ghosts, block), bool)
    entries = []
    for k, (field, axis) in enumerate(components):
        at_vertices = field.dofs[:, : vertices.shape[1], axis]  # They are an element's first nodes.
        coarse_free[vertices, k] = free_with_ghosts[at_vertices]
        entries.append(_entries(space, field, axis, element, block * global_vertices + k))
    matrix = _matrix(space, entries, block * index_map.size_local)
    return matrix, coarse_free[: index_map.size_local].ravel(), block


def between_fields(space: Space, scalar: str, vector: str) -> list[PETSc.Mat]:
    """For each component of the vector field, the matrix that interpolates the scalar into it.

    Each is (values of the space, values of the scalar field). The latter are numbered on their own,
    in the order that they have in the space.
    """
    source = space.fields[scalar]
    target = space.fields[vector]
    in_scalar = space.mask(scalar)
    count = int(np.count_nonzero(in_scalar))
    numbers = start_of(space.comm, count) + np.cumsum(in_scalar) - 1
    columns = space.ghosted(numbers.astype(float)).astype(np.int64)[source.dofs[:, :, 0]]
    return [
        _matrix(space, [_entries(space, target, axis, source.element, columns)], count)
        for axis in range(target.components)
    ]


def distributed_matrix(space: Space, rows: sparse.csr_matrix, own_columns: int) -> PETSc.Mat:
    """The PETSc matrix of which this rank has these rows, (owned, columns on all ranks).

    It acts on vectors of which this rank owns `own_columns` values.
    """
    csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
    sizes = ((space.owned, space.size), (own_columns, rows.shape[1]))
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=space.comm)


def _entries(space: Space, field: Field, axis: int, source: Any, columns: Indices) -> _Entries:
    """The entries that interpolate a scalar `source` element into one component of a field.

    `columns`, (cells, nodes of the source), has the column of each of the source's basis functions.
    Each owned row is taken from the first cell that holds it. Not collective.

    The entry for node i of the field and basis function phi_j of the source is phi_j(x_i).
    """
    node_count = field.element.dim
    basis = source.tabulate(0, field.element.points)[0].reshape(node_count, -1)
    rows, first_places = np.unique(field.dofs[:, :, axis], return_index=True)
    owned = rows < space.owned
    cells, nodes = np.divmod(first_places[owned], node_count)
    values = basis[nodes]
    rows = np.broadcast_to(rows[owned, None], values.shape)
    kept = np.abs(values) > _ZERO_OF_BASIS
    return _Entries(values[kept], rows[kept], columns[cells][kept])


def _matrix(space: Space, parts: list[_Entries], own_columns: int) -> PETSc.Mat:
    """The matrix of these entries, for vectors of which this rank owns `own_columns` values."""
    values = np.concatenate([part.values for part in parts])
    rows = np.concatenate([part.rows for part in parts])
    columns = np.concatenate([part.columns for part in parts])
    shape = (space.owned, space.comm.allreduce(own_columns))
    own_rows = sparse.csr_matrix((values, (rows, columns)), shape=shape)
    return distributed_matrix(space, own_rows, own_columns)
