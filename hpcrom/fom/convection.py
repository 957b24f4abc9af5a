"""The term (a . grad) b . v, whose projection is done by matrix products at quadrature points."""

from typing import Any

import numpy as np
import ufl

from hpcrom.fom.quadrature import Geometry, Quadrature
from hpcrom.fom.space import Field, Space
from hpcrom.fom.terms import Quadratic
from hpcrom.parallel.groups import allreduce
from hpcrom.study.domain import Array

_FEW_NODES, _MANY_MODES = 10, 24
_POINTS_PER_BLOCK = 1024
_PRODUCTS_IN_CACHE = 2**15


class Convection(Quadratic):
    def __init__(self, space: Space, velocity: Field) -> None:
        simplex = space.data.cell in ("triangle", "tetrahedron")
        degree = 3 * velocity.element.degree - simplex + space.data.degree - 1
        test = space.split(ufl.TestFunction(space.functions))[velocity.name]

        def form(a: Any, b: Any) -> ufl.Form:
            wind, carried = (space.split(part)[velocity.name] for part in (a, b))
            return ufl.inner(ufl.grad(carried) * wind, test) * ufl.dx(degree=degree)

        super().__init__(space, form)
        self.velocity = velocity
        self.rule = Quadrature(space, degree)
        self.table = self.rule.table(velocity)

    def project(self, tests: Array, modes: Array) -> Array:
        """As the general projection, in memory that does not grow with the mesh."""
        rows, size = len(tests), len(modes)
        tensor = np.zeros((rows, size * size))
        if rows and size:
            tests, modes = (np.stack([*map(self.space.ghosted, v)], 1) for v in (tests, modes))
            by_nodes = self.velocity.element.dim <= _FEW_NODES and size >= _MANY_MODES
            cells = _POINTS_PER_BLOCK * (8 if by_nodes else 1) // len(self.rule.points)
            for geometry in self.rule.blocks(cells):
                if by_nodes:
                    self._add_by_nodes(tensor, tests, modes, geometry)
                else:
                    self._add_block(tensor, *self._at_points(tests, modes, geometry))
        return np.asarray(allreduce(self.space.comm, tensor)).reshape(rows, size, size)

    def _add_by_nodes(self, tensor: Array, tests: Array, modes: Array, geometry: Geometry) -> None:
        """Sums the quadrature first, so the largest product runs over nodes, which are fewer."""
        block, weights, inverse = geometry
        dofs, size = self.velocity.dofs[block], modes.shape[1]
        cells, nodes, d = dofs.shape
        local = modes[dofs].reshape(cells, nodes, d * size)
        values = (self.table[0] @ local).reshape(cells, -1, d, size)
        winds = ((inverse * weights[:, :, None, None]) @ values).reshape(cells, -1, size)
        pairs = np.einsum("qa,rqn->anqr", self.table[0], self.table[1:]).reshape(nodes**2, -1)
        elements = (pairs @ winds).reshape(cells * nodes, nodes, size)
        order = np.argsort(dofs[:, :, 0], axis=None)
        flat = dofs.reshape(-1, d)
        _, firsts, counts = np.unique(flat[order, 0], return_index=True, return_counts=True)
        step = max(16, 8 * _PRODUCTS_IN_CACHE // (d * size * size))
        transposed = np.zeros(tensor.shape)
        for count in np.unique(counts):
            places = order[firsts[counts == count, None] + np.arange(count)]
            for part in (places[i : i + step] for i in range(0, len(places), step)):
                carried = local[part // nodes].reshape(len(part), -1, d * size).swapaxes(1, 2)
                carried = carried @ elements[part].reshape(len(part), -1, size)
                transposed += tests[flat[part[:, 0]].ravel()].T @ carried.reshape(-1, size * size)
        tensor += transposed.reshape(-1, size, size).swapaxes(1, 2).reshape(tensor.shape)

    def _at_points(
        self, tests: Array, modes: Array, geometry: Geometry
    ) -> tuple[Array, Array, Array]:
        """Weighted tests (P, d, rows), winds (P, size, d) and slopes (P, d, d, size)."""
        block, weights, inverse = geometry
        dofs = self.velocity.dofs[block]
        cells, nodes, d = dofs.shape
        count = cells * len(self.rule.points)
        tested = self.table[0] @ tests[dofs].reshape(cells, nodes, -1) * weights[:, :, None]
        local = modes[dofs].reshape(cells, nodes, -1)
        values = (self.table[0] @ local).reshape(cells, -1, d, modes.shape[1])
        # The wind goes to reference coordinates, which spares mapping every gradient.
        winds = (inverse @ values).reshape(count, d, -1).transpose(0, 2, 1)
        slopes = self.table[1:].transpose(1, 0, 2).reshape(-1, nodes) @ local
        return tested.reshape(count, d, -1), winds, slopes.reshape(count, d, d, -1).swapaxes(1, 2)

    @staticmethod
    def _add_block(tensor: Array, tested: Array, winds: Array, slopes: Array) -> None:
        count, size, d = winds.shape
        step = min(count, max(64, _PRODUCTS_IN_CACHE // (d * size * size)))
        products = np.empty((step, d, size, size))
        for start in range(0, count, step):
            part = slice(start, start + step)
            carried = products[: len(winds[part])]
            np.matmul(winds[part, None], slopes[part], out=carried)
            tensor += tested[part].reshape(-1, len(tensor)).T @ carried.reshape(-1, size * size)
