"""Navier-Stokes matrices of high order, by products of tabulated bases.

At order 16 a generated kernel takes seconds to compile and to run; these take neither.
"""

from collections.abc import Iterator

import numpy as np
from petsc4py import PETSc

from hpcrom.fom.forms.cell_tables import CellTables
from hpcrom.fom.forms.convection import Convection
from hpcrom.fom.forms.terms import compacted
from hpcrom.fom.space import Field, Space
from hpcrom.study.domain import Array, Indices

_VALUES_PER_BLOCK = 2**19


class SpectralConvection(Convection):
    def __init__(self, space: Space, velocity: Field) -> None:
        super().__init__(space, velocity)
        self._blocks = list(_blocks(self.rule, self.table))

    def __call__(self, a: Array, b: Array) -> Array:
        a, b, result = self.space.ghosted(a), self.space.ghosted(b), self.space.zeros()
        for block, weights, inverse in self._blocks:
            dofs = self.velocity.dofs[block]
            wind = self._values(a[dofs])[0] * weights[:, :, None]
            carried = np.einsum("cqid,cqd->cqi", self._gradient(b[dofs], inverse), wind)
            np.add.at(result, dofs, np.tensordot(carried, self.table[0], (1, 0)).swapaxes(1, 2))
        return self.space.accumulate(result)

    def add_jacobian(self, matrix: PETSc.Mat, state: Array) -> None:
        state, basis = self.space.ghosted(state), self.table[0]
        for block, weights, inverse in self._blocks:
            dofs = self.velocity.dofs[block]
            cells, nodes, d = dofs.shape
            wind = np.einsum("cqrd,cqd->cqr", inverse, self._values(state[dofs])[0])
            along = np.einsum("cqr,rqn->cqn", wind * weights[:, :, None], self.table[1:])
            shear = self._gradient(state[dofs], inverse) * weights[:, :, None, None]
            values = np.empty((cells, nodes, d, nodes, d))
            for i, j in np.ndindex(d, d):
                trial = shear[:, :, i, j, None] * basis
                values[:, :, i, :, j] = basis.T @ (trial + along if i == j else trial)
            _add(matrix, dofs, dofs, values)

    def _values(self, nodal: Array, derivatives: slice = slice(1)) -> Array:
        return np.tensordot(self.table[derivatives], nodal, (2, 1)).swapaxes(1, 2)

    def _gradient(self, nodal: Array, inverse: Array) -> Array:
        return np.asarray(np.moveaxis(self._values(nodal, slice(1, None)), 0, -1) @ inverse)


def stokes_matrices(space: Space, velocity: Field, pressure: Field, degree: int) -> list[PETSc.Mat]:
    """Collective. The mass, the Laplacian, and the coupling -p div v - q div u."""
    rule = CellTables(space, degree)
    table, scalars = rule.table(velocity), rule.table(pressure)[0]
    mass, laplacian, coupling = matrices = [space.matrix() for _ in range(3)]
    for block, weights, inverse in _blocks(rule, table):
        u, p = velocity.dofs[block], pressure.dofs[block]
        cells, nodes, d = u.shape
        weights = weights[:, :, None]
        gradients = inverse.swapaxes(2, 3) @ table[1:].swapaxes(0, 1)  # (cells, points, d, nodes)
        flat = gradients.reshape(cells, -1, nodes)
        stiffness = (gradients * weights[..., None]).reshape(flat.shape).swapaxes(1, 2) @ flat
        inertia = table[0].T @ (weights * table[0])
        _add(mass, p, p, scalars.T @ (weights * scalars))
        for i in range(d):
            divergence = -scalars.T @ (weights * gradients[:, :, i])
            _add(mass, u[:, :, i], u[:, :, i], inertia)
            _add(laplacian, u[:, :, i], u[:, :, i], stiffness)
            _add(coupling, p, u[:, :, i], divergence)
            _add(coupling, u[:, :, i], p, divergence.swapaxes(1, 2))
    return [compacted(matrix) for matrix in matrices]


def _blocks(rule: CellTables, table: Array) -> Iterator[tuple[Indices, Array, Array]]:
    for block, weights, inverse in rule.blocks(_VALUES_PER_BLOCK // table[0].size):
        yield block, weights, np.broadcast_to(inverse, weights.shape + inverse.shape[2:])


def _add(matrix: PETSc.Mat, rows: Indices, columns: Indices, values: Array) -> None:
    cells = len(values)
    rows, columns = (part.reshape(cells, -1).astype(PETSc.IntType) for part in (rows, columns))
    flat = np.ascontiguousarray(values).reshape(cells, -1)
    matrix.setValuesLocalRCV(rows, columns, flat, PETSc.InsertMode.ADD_VALUES)
