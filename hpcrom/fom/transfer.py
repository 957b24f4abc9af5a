"""Interpolation into the fields of a space from elements of another degree. All is collective."""

from typing import Any

import basix.ufl
import dolfinx
import numpy as np
from petsc4py import PETSc
from scipy import sparse

from hpcrom.fom.space import Field, Space
from hpcrom.parallel.slices import Permutation, start_of
from hpcrom.study.domain import Array, Indices, Mask


def interpolated(source: Space, state: Array, target: Space) -> Array:
    """A state of one space in another, with like fields on the same mesh, in any partition."""
    there, here = (Permutation(space.comm, space.cells) for space in (source, target))
    values, (sums, counts) = source.ghosted(state), (target.zeros(), target.zeros())
    for name, field in target.fields.items():
        own = source.fields[name]
        table = own.element.tabulate(0, field.element.points)[0, :, :, 0]
        np.add.at(
            sums, field.dofs, table @ here.from_slice(there.to_slice(values[own.dofs]).values)
        )
        np.add.at(counts, field.dofs, 1.0)
    return target.accumulate(sums) / target.accumulate(counts)


def from_vertices(space: Space, names: list[str], free: Mask) -> tuple[PETSc.Mat, Mask, int]:
    """From degree 1 in these fields, with all their components side by side at each vertex.

    Also which of this rank's coarse values are `free`, and the number of components.
    """
    element = basix.ufl.element("Lagrange", space.data.cell, 1)
    dofmap = dolfinx.fem.functionspace(space.mesh, element).dofmap
    vertices, owned = dofmap.list[: len(space.cells)], dofmap.index_map.size_local
    numbers = dofmap.index_map.local_to_global(vertices.ravel()).reshape(vertices.shape)
    fields = [space.fields[name] for name in names]
    slots = [(field, axis) for field in fields for axis in range(field.components)]
    coarse_free = np.zeros((owned + dofmap.index_map.num_ghosts, len(slots)), bool)
    ghosted, parts = space.ghosted(1.0 * free) > 0, []
    for slot, (field, axis) in enumerate(slots):
        coarse_free[vertices, slot] = ghosted[field.dofs[:, : vertices.shape[1], axis]]
        parts.append(_entries(space, field, axis, element, len(slots) * numbers + slot))
    matrix = _matrix(space, parts, len(slots) * owned)
    return matrix, coarse_free[:owned].ravel(), len(slots)


def between_fields(space: Space, scalar: str, vector: str) -> list[PETSc.Mat]:
    """From the values of a scalar field, numbered on their own, to each component of another."""
    source, target, mine = space.fields[scalar], space.fields[vector], space.mask(scalar)
    count = int(np.count_nonzero(mine))
    numbers = space.ghosted(start_of(space.comm, count) + np.cumsum(mine) - 1.0).astype(np.int64)
    columns = numbers[source.dofs[:, :, 0]]
    return [
        _matrix(space, [_entries(space, target, axis, source.element, columns)], count)
        for axis in range(target.components)
    ]


def _entries(
    space: Space, field: Field, axis: int, source: Any, columns: Indices
) -> tuple[np.ndarray, ...]:
    """Values, rows and columns. Each owned row comes from one of the cells that hold it."""
    table = source.tabulate(0, field.element.points)[0].reshape(field.element.dim, -1)
    rows, first = np.unique(field.dofs[:, :, axis], return_index=True)
    cells, nodes = np.divmod(first[rows < space.owned], field.element.dim)
    values, rows = table[nodes], np.repeat(rows[rows < space.owned, None], table.shape[1], axis=1)
    kept = np.abs(values) > 1e-12
    return values[kept], rows[kept], columns[cells][kept]


def _matrix(space: Space, parts: list[tuple[np.ndarray, ...]], columns: int) -> PETSc.Mat:
    values, i, j = map(np.concatenate, zip(*parts, strict=True))
    width = space.comm.allreduce(columns)
    rows = sparse.csr_matrix((values, (i, j)), shape=(space.owned, width))
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    sizes = (space.owned, space.size), (columns, width)
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=space.comm)
