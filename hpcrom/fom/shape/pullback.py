"""Integrands of the deformed domain, pulled back to the undeformed mesh.

With the deformation gradient F = dx/dX, its determinant J, and the undeformed normal N:

    d/dx_i = sum_j (F^-1)_ji d/dX_j,      dx = |J| dX,
    n = F^-T N / |F^-T N|,                ds = |J| |F^-T N| dS      (Nanson's formula).

So the forms are written as on a fixed mesh, and their slots become those of the undeformed one.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from itertools import combinations, combinations_with_replacement, permutations
from typing import Any

import numpy as np
import ufl
from ufl import classes

from hpcrom.errors import InputError
from hpcrom.fom.forms.lowering import Scalars, Tabulated
from hpcrom.fom.forms.slots import Component, Slot
from hpcrom.fom.forms.tabulation import Patch
from hpcrom.fom.symbols import Symbols
from hpcrom.study.domain import Array, Mask
from hpcrom.symbolic.graph import UNIT, ZERO

Matrix = list[list[int]]
_VERTEX = object()
"""In the place of a terminal, for a datum with the component (mode, vertex, coordinate)."""
_MIXED_VOLUME = object()
"""The same for the factor of theta_k theta_l ... in a cell's volume. Its component is k, l, ..."""


def scalars_of(symbols: Symbols) -> Scalars:
    return Scalars(symbols) if symbols.deformation is None else PulledBack(symbols)


class PulledBack(Scalars):
    """Collective. A datum of the deformation has the component (mode, coordinate, *axes)."""

    def __init__(self, symbols: Symbols) -> None:
        super().__init__(symbols)
        assert symbols.deformation is not None
        self.deformation, self._axes = symbols.deformation, range(symbols.space.data.dimension)
        self._thetas = [UNIT]
        for k, coefficient in enumerate(self.deformation.coefficients[1:], 1):
            self.amplitudes[f"s:{k}"] = self.graph.from_tree(coefficient.tree)
            self._thetas.append(self.graph.name(f"s:{k}"))

    def measure(self, *, on_facets: bool) -> int:
        graph, space = self.graph, self.symbols.space
        factor = self._volume
        if on_facets:
            factor = graph.apply("*", factor, self._length)
        if space.axisymmetric:  # The weights hold the undeformed radius.
            before = super()._datum(ufl.SpatialCoordinate(space.mesh), (1,))
            ratio = graph.apply("/", self._position(1), before)
            off_axis = graph.apply(">", before, ZERO)
            factor = graph.apply("*", factor, graph.apply("where", off_axis, ratio, ZERO))
        return factor

    def tabulated(self, names: Sequence[str], degree: int, region: Mask | None) -> Tabulated:
        result: Tabulated = []
        for patch in self.deformation.patches(degree, region):
            data, tables = {}, dict[Component, Array]()
            for name in names:
                terminal, component = self.data[name]
                if terminal is _VERTEX:
                    mode, vertex, coordinate = component
                    data[name] = self.deformation.modes[mode, patch.cells, vertex, coordinate, None]
                elif terminal is _MIXED_VOLUME:
                    data[name] = self._mixed_volume(patch, component)
                elif terminal is self.deformation:
                    (mode, coordinate), axes = component[:2], component[2:]
                    if axes not in tables:
                        tables[axes] = self.deformation.values(patch, axes)
                    data[name] = tables[axes][mode, :, :, coordinate].copy()
                else:
                    data[name] = patch.datum(terminal, component)
            result.append((patch, data))
        return result

    def _field(self, letter: str, slot: Slot) -> int:
        if len(slot.axes) > 2:
            raise InputError("on a mesh that moves, a term takes two derivatives at most")
        node = super()._field(letter, Slot(slot.component))
        for i in slot.axes:
            slopes = [self._along_undeformed(node, j) for j in self._axes]
            node = self._dot([row[i] for row in self._inverse], slopes)
        return node

    def _datum(self, terminal: Any, component: Component) -> int:
        if isinstance(terminal, classes.SpatialCoordinate):
            return self._position(component[0])
        if isinstance(terminal, classes.FacetNormal):
            if len(component) == 2:
                return self._normal_slopes[component[0]][component[1]]
            return self._normal[component[0]]
        if isinstance(terminal, classes.CellDiameter):
            return self._diameter
        if isinstance(terminal, classes.CellVolume):
            return self._cell_volume
        if not isinstance(terminal, classes.Coefficient):
            raise InputError(
                f"on a mesh that moves, a term cannot hold {type(terminal).__name__}; "
                "it may hold SpatialCoordinate, FacetNormal, CellDiameter, CellVolume"
            )
        return super()._datum(terminal, component)

    def _along_undeformed(self, node: int, axis: int) -> int:
        """d/dX of a node that holds slots, N and data of the deformation, by the chain rule."""
        seeds = {}
        for name in sorted(self.graph.names[node] - self.amplitudes.keys()):
            if name in self.data and isinstance(self.data[name][0], classes.FacetNormal):
                terminal, component = self.data[name]
                seeds[name] = super()._datum(terminal, (*component, axis))
            elif name in self.data:
                mode, coordinate, *axes = self.data[name][1]
                seeds[name] = self._mode(mode, coordinate, tuple(sorted([*axes, axis])))
            else:
                slot = (self.states | self._tests)[name]
                seeds[name] = super()._field(name[0], slot.derived(axis))
        return self.graph.derivatives([node], seeds)[0]

    def _position(self, coordinate: int, axes: Component = ()) -> int:
        """Of x, or of one of its derivatives."""
        modes = [self._mode(k, coordinate, axes) for k in range(len(self._thetas))]
        return self._dot(self._thetas, modes)

    def _mode(self, mode: int, coordinate: int, axes: Component) -> int:
        number = self.deformation.uniform(axes)[mode, coordinate]
        if not np.isnan(number):
            return self.graph.number(number)
        component = mode, coordinate, *axes
        self.data[name := "x:" + ":".join(map(str, component))] = self.deformation, component
        return self.graph.name(name)

    @cached_property
    def _gradient(self) -> Matrix:
        return [[self._position(i, (j,)) for j in self._axes] for i in self._axes]

    @cached_property
    def _determinant(self) -> int:
        return self._det(self._gradient)

    @cached_property
    def _volume(self) -> int:
        """|J|."""
        sign = self.graph.number(self.deformation.orientation)
        return self.graph.apply("*", sign, self._determinant)

    @cached_property
    def _cell_volume(self) -> int:
        """The integral of |J| over the undeformed cell, which is a polynomial in the thetas."""
        graph, total = self.graph, ZERO
        for modes in combinations_with_replacement(range(len(self._thetas)), len(self._axes)):
            term = Scalars._datum(self, _MIXED_VOLUME, modes)
            for mode in modes:
                term = graph.apply("*", term, self._thetas[mode])
            total = graph.apply("+", total, term)
        return graph.apply("*", graph.number(self.deformation.orientation), total)

    def _mixed_volume(self, patch: Patch, modes: Component) -> Array:
        """(cells, 1). J is linear in each column of F, and each of the modes gives one column."""
        degree = len(self._axes) * self.deformation.degree
        whole = Patch(patch.space.in_plane(), degree, patch.cells)
        slopes = [self.deformation.values(whole, (axis,)) for axis in self._axes]
        total = np.zeros(whole.weights.shape)
        for order in sorted(set(permutations(modes))):
            columns = [slopes[axis][mode] for axis, mode in enumerate(order)]
            total += np.linalg.det(np.stack(columns, axis=-1))
        return np.asarray((total * whole.weights).sum(axis=1, keepdims=True))

    @cached_property
    def _diameter(self) -> int:
        """The greatest distance between two vertices of the cell."""
        graph, count = self.graph, int(self.symbols.space.data.local_facets.max()) + 1
        vertices, longest = [[self._vertex(v, i) for i in self._axes] for v in range(count)], ZERO
        for first, second in combinations(vertices, 2):
            edge = [graph.apply("-", a, b) for a, b in zip(first, second, strict=True)]
            longest = graph.apply("max", longest, self._dot(edge, edge))
        return graph.apply("sqrt", longest)

    def _vertex(self, vertex: int, coordinate: int) -> int:
        datum = partial(Scalars._datum, self, _VERTEX)
        modes = [datum((mode, vertex, coordinate)) for mode in range(len(self._thetas))]
        return self._dot(self._thetas, modes)

    @cached_property
    def _inverse(self) -> Matrix:
        """By Cramer's rule."""
        return [
            [
                self.graph.apply("/", self._cofactor(self._gradient, i, j), self._determinant)
                for i in self._axes
            ]
            for j in self._axes
        ]

    @cached_property
    def _conormal(self) -> list[int]:
        """F^-T N."""
        terminal = ufl.FacetNormal(self.symbols.space.mesh)
        normal = [Scalars._datum(self, terminal, (j,)) for j in self._axes]
        return [self._dot([row[i] for row in self._inverse], normal) for i in self._axes]

    @cached_property
    def _length(self) -> int:
        return self.graph.apply("sqrt", self._dot(self._conormal, self._conormal))

    @cached_property
    def _normal(self) -> list[int]:
        return [self.graph.apply("/", part, self._length) for part in self._conormal]

    @cached_property
    def _normal_slopes(self) -> Matrix:
        """dn_i / dx_j along the boundary. Tangents map to tangents, so it needs N only there."""
        graph, deformation = self.graph, self.deformation
        affine = not any(np.isnan(deformation.uniform((axis,))).any() for axis in self._axes)
        if deformation.degree == 1 and not affine:
            raise InputError(
                "its form holds a derivative of the normal, but the moved facets are straight and "
                "have no curvature; use elements and a mesh of order 2, or integrate by parts"
            )
        rows = []
        for part in self._normal:
            undeformed = [self._along_undeformed(part, axis) for axis in self._axes]
            slopes = [self._dot([row[j] for row in self._inverse], undeformed) for j in self._axes]
            across = self._dot(slopes, self._normal)
            normal_parts = (graph.apply("*", across, n) for n in self._normal)
            rows.append(
                [graph.apply("-", *pair) for pair in zip(slopes, normal_parts, strict=True)]
            )
        return rows

    def _det(self, matrix: Matrix) -> int:
        if not matrix:
            return UNIT
        return self._dot(matrix[0], [self._cofactor(matrix, 0, j) for j in range(len(matrix))])

    def _cofactor(self, matrix: Matrix, i: int, j: int) -> int:
        minor = self._det([row[:j] + row[j + 1 :] for k, row in enumerate(matrix) if k != i])
        return self.graph.apply("negative", minor) if (i + j) % 2 else minor

    def _dot(self, first: Sequence[int], second: Sequence[int]) -> int:
        pairs = zip(first, second, strict=True)
        return self.graph.sum(self.graph.apply("*", a, b) for a, b in pairs)
