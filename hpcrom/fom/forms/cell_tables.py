"""Tabulated bases and geometry at quadrature points, for work done by matrix products."""

from collections.abc import Iterator
from functools import cached_property

import basix
import numpy as np

from hpcrom.fom.space import Field, Space
from hpcrom.study.domain import Array, Indices

Geometry = tuple[Indices, Array, Array]


class CellTables:
    """The rule that FFCx takes for this degree, on this rank's cells."""

    def __init__(self, space: Space, degree: int) -> None:
        cell = basix.CellType[space.data.cell]
        self.points, self._weights = basix.make_quadrature(cell, degree)
        self._corners = space.corners
        self._order = np.argsort(space.cells)
        self._slopes = space.geometry_table(self.points)[1:]
        if space.data.degree == 1 and space.data.simplex:
            self._slopes = self._slopes[:, :1]

    def table(self, field: Field) -> Array:
        """The basis and its reference derivatives: (1 + dimension, points, nodes)."""
        return np.ascontiguousarray(field.element.tabulate(1, self.points)[..., 0])

    def blocks(self, cells: int) -> Iterator[Geometry]:
        """Up to `cells` neighbouring cells at a time, with weights (cells, points) and inverses.

        inverse[c, q, r, d] is the derivative of reference coordinate r along axis d. It has one
        point only where cells are affine.
        """
        cells, (volumes, inverses) = max(1, cells), self._geometry
        for start in range(0, len(self._corners), cells):
            part = slice(start, start + cells)
            yield self._order[part], volumes[part] * self._weights, inverses[part]

    @cached_property
    def _geometry(self) -> tuple[Array, Array]:
        jacobians = np.einsum("rqn,cnd->cqdr", self._slopes, self._corners[self._order])
        return np.abs(np.linalg.det(jacobians)), np.linalg.inv(jacobians)
