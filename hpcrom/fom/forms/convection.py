"""The term (a . grad) b . v, whose projection is done by matrix products at quadrature points."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from scipy import sparse

from hpcrom.fom.forms.cell_tables import CellTables, Geometry
from hpcrom.fom.forms.terms import Quadratic
from hpcrom.fom.space import Field, Space
from hpcrom.parallel.groups import allreduce
from hpcrom.study.domain import Array, Indices

_FEW_NODES = 10
"""Up to so many to a cell, the element matrices are small enough to be worth assembling."""
_CELLS_PER_PATCH = 600
_POINTS_PER_BLOCK = 1024
_PRODUCTS_IN_CACHE = 2**15


@dataclass(frozen=True)
class _Pattern:
    """The sparse matrix of one patch of cells, with its rows sorted by their numbers of entries.

    Attributes:
        summing: from the entries of the element matrices to its own.
        groups: for each such number, the values of the rows, (nodes, d), and those of their
            columns, (nodes, entries, d).
    """

    summing: sparse.csr_matrix
    groups: list[tuple[Indices, Indices]]

    @classmethod
    def of(cls, dofs: Indices) -> _Pattern:
        cells, nodes, d = dofs.shape
        values, local = np.unique(dofs.reshape(-1, d), axis=0, return_inverse=True)
        local, count = local.reshape(cells, nodes), len(values)
        pairs, entry = np.unique(
            (local[:, :, None] * count + local[:, None]).ravel(), return_inverse=True
        )
        rows, columns = np.divmod(pairs, count)
        degrees = np.bincount(rows)[rows]
        order = np.argsort(degrees, kind="stable")
        ones = np.ones(len(entry)), (np.argsort(order)[entry], np.arange(len(entry)))
        parts = [order[degrees[order] == k].reshape(-1, k) for k in np.unique(degrees)]
        groups = [(values[rows[part[:, 0]]], values[columns[part]]) for part in parts]
        return cls(sparse.csr_matrix(ones), groups)


class Convection(Quadratic):
    def __init__(self, space: Space, velocity: Field) -> None:
        degree = 3 * velocity.element.degree - space.data.simplex + space.data.degree - 1
        test = space.split(ufl.TestFunction(space.functions))[velocity.name]

        def form(a: Any, b: Any) -> ufl.Form:
            wind, carried = (space.split(part)[velocity.name] for part in (a, b))
            return ufl.inner(ufl.grad(carried) * wind, test) * ufl.dx(degree=degree)

        super().__init__(space, form)
        self.velocity = velocity
        self.rule = CellTables(space, degree)
        self.table = self.rule.table(velocity)

    def project(self, tests: Array, modes: Array) -> Array:
        """As the general projection, in working memory that does not grow with the mesh."""
        rows, size = len(tests), len(modes)
        tensor = np.zeros((rows, size * size))
        if rows and size:
            tests, modes = (
                np.array([*map(self.space.ghosted, v)]).T.copy() for v in (tests, modes)
            )
            if self.velocity.element.dim <= _FEW_NODES:
                for geometry, pattern in zip(self._patches(), self._patterns, strict=True):
                    elements = self._elements(modes, geometry)
                    self._add_by_nodes(tensor, tests, modes, elements, pattern)
                tensor[:] = tensor.reshape(rows, size, size).swapaxes(1, 2).reshape(rows, -1)
            else:
                for geometry in self.rule.blocks(_POINTS_PER_BLOCK // len(self.rule.points)):
                    self._add_block(tensor, *self._at_points(tests, modes, geometry))
        return np.asarray(allreduce(self.space.comm, tensor)).reshape(rows, size, size)

    def jacobian_actions(self, states: Array, directions: Array) -> Array:
        """By matrix products over all rows at once, which an orbit's instants make worth while."""
        count, (terms, points, nodes) = len(states), self.table.shape
        both = self.space.columns(np.vstack([states, directions]))
        table, loads = self.table.reshape(terms * points, nodes), []
        for block, weights, inverse in self.rule.blocks(_PRODUCTS_IN_CACHE // (points * count)):
            cells, _, d = (dofs := self.velocity.dofs[block]).shape
            values = (table @ both[dofs].reshape(cells, nodes, -1)).reshape(
                cells, terms, points, d, -1
            )
            winds = (inverse * weights[:, :, None, None]) @ values[:, 0]
            winds = winds.reshape(cells, points, d, 2, count)[:, :, :, ::-1]
            slopes = values[:, 1:].reshape(cells, d, points, d, 2, count)
            carried = np.einsum("cprsq,crpisq->cpiq", winds, slopes).reshape(cells, points, -1)
            loads.append((self.table[0].T @ carried).reshape(-1, count))
        summed = self._summing @ np.concatenate([np.empty((0, count)), *loads])
        return np.array([*map(self.space.accumulate, summed.T)])

    @cached_property
    def _summing(self) -> sparse.csr_matrix:
        """From the values on the cells, in the order of the rule's blocks, to the space's."""
        blocks = [self.velocity.dofs[block].ravel() for block, _, _ in self._patches()]
        rows = np.concatenate([np.empty(0, np.int64), *blocks])
        ones = np.ones(len(rows)), (rows, np.arange(len(rows)))
        return sparse.csr_matrix(ones, shape=(len(self.space.zeros()), len(rows)))

    def _patches(self) -> Iterator[Geometry]:
        return self.rule.blocks(_CELLS_PER_PATCH)

    @cached_property
    def _patterns(self) -> list[_Pattern]:
        return [_Pattern.of(self.velocity.dofs[block]) for block, _, _ in self._patches()]

    @cached_property
    def _pairs(self) -> Array:
        """phi_a d_r phi_n at the quadrature points, as (a n, points, r)."""
        pairs = np.einsum("qa,rqn->anqr", self.table[0], self.table[1:])
        return np.asarray(pairs.reshape(-1, *pairs.shape[2:]))

    def _elements(self, modes: Array, geometry: Geometry) -> Array:
        """The element matrices of convection by each mode, (cells a n, modes), for a component."""
        block, weights, inverse = geometry
        dofs, size = self.velocity.dofs[block], modes.shape[1]
        cells, nodes, d = dofs.shape
        if inverse.shape[1] == 1:  # On affine cells the quadrature is done once, for all.
            volumes, shares = weights.sum(axis=1), weights[0] / weights[0].sum()
            local = modes.take(dofs.swapaxes(1, 2), axis=0).reshape(cells, d, -1)
            winds = (inverse[:, 0] * volumes[:, None, None]) @ local
            reference = np.einsum("pqr,qm->prm", self._pairs, shares[:, None] * self.table[0])
        else:
            local = modes[dofs].reshape(cells, nodes, -1)
            values = (self.table[0] @ local).reshape(cells, -1, d, size)
            winds, reference = (inverse * weights[:, :, None, None]) @ values, self._pairs
        elements = reference.reshape(nodes**2, -1) @ winds.reshape(cells, -1, size)
        return np.asarray(elements.reshape(-1, size))

    @staticmethod
    def _add_by_nodes(
        tensor: Array, tests: Array, modes: Array, elements: Array, pattern: _Pattern
    ) -> None:
        """Assembles first, so the largest product runs over nodes, which are fewer than points.

        It adds T[i, k, j], with the wind j last.
        """
        entries, size, first = pattern.summing @ elements, modes.shape[1], 0
        for rows, columns in pattern.groups:
            (count, degree, d), step = columns.shape, max(32, _PRODUCTS_IN_CACHE // size**2)
            matrices = entries[first : first + count * degree].reshape(count, degree, size)
            first += count * degree
            for part in (slice(i, i + step) for i in range(0, count, step)):
                carried = modes.take(columns[part], axis=0).reshape(-1, degree, d * size)
                products = (carried.swapaxes(1, 2) @ matrices[part]).reshape(-1, size * size)
                tensor += tests.take(rows[part].ravel(), axis=0).T @ products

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
