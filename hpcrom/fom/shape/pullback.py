"""Integrands of the deformed domain, pulled back to the undeformed mesh.

The point X goes to x = sum_k theta_k x_k(X), with amplitudes theta_k and modes x_k. With the
deformation gradient F = dx/dX, its determinant J, and the undeformed normal N:

    d/dx_i = sum_j (F^-1)_ji d/dX_j,      dx = |J| dX,
    n = F^-T N / |F^-T N|,                ds = |J| |F^-T N| dS      (Nanson's formula).

So the forms are written as on a fixed mesh, and their slots become those of the undeformed one.
The formulas are built as nodes of the integrands' graph, where an integer is the place of a node.

A *slot* is a value or a derivative of one component of the state or of the test function.
A *datum* is an input of the graph that depends on the place alone. It is evaluated on *patches*,
which are blocks of cells or facets of the undeformed mesh with their quadrature points.
"""

from collections.abc import Sequence
from enum import Enum, auto
from functools import cached_property
from itertools import combinations, combinations_with_replacement, permutations
from typing import Any

import numpy as np
import ufl
from ufl import classes

from hpcrom.errors import InputError
from hpcrom.fom.forms.lowering import Scalars
from hpcrom.fom.forms.rules import Rule
from hpcrom.fom.forms.slots import Axes, Component, Slot
from hpcrom.fom.forms.tabulation import Patch, ReferencePoints
from hpcrom.fom.symbols import Symbols
from hpcrom.study.domain import Array
from hpcrom.symbolic.graph import UNIT, ZERO

Matrix = list[list[int]]


def scalars_of(symbols: Symbols) -> Scalars:
    """The lowering for the domain of these symbols: pulled back if its mesh moves."""
    return PulledBack(symbols) if symbols.moves else Scalars(symbols)


class _OfDeformation(Enum):
    """The data of a deformation. In `Scalars.data` they stand in the place of UFL terminals."""

    MODE = auto()
    """A mode or one of its derivatives. The component is (mode, coordinate, *axes)."""
    VERTEX = auto()
    """A mode at a vertex of the cell. The component is (mode, vertex, coordinate)."""
    MIXED_VOLUME = auto()
    """The factor of theta_k theta_l ... in the volume of the cell. The component is (k, l, ...)."""


class PulledBack(Scalars):
    """The lowering of integrands on a mesh that moves. Its use is collective."""

    def __init__(self, symbols: Symbols) -> None:
        super().__init__(symbols)
        self.deformation = symbols.deformation
        self._axes = range(symbols.space.data.dimension)
        self._thetas = [UNIT]
        for k, coefficient in enumerate(self.deformation.coefficients[1:], 1):
            self.amplitudes[f"s:{k}"] = self.graph.from_tree(coefficient.tree)
            self._thetas.append(self.graph.name(f"s:{k}"))

    @property
    def degree(self) -> int:
        return self.deformation.degree

    def _measure(self, *, on_facets: bool) -> int:
        """|J| in cells, and |J| |F^-T N| on facets; on a body of revolution, times r / R."""
        graph = self.graph
        sign = graph.number(self.deformation.orientation)
        factor = graph.apply("*", sign, self._determinant)
        if on_facets:
            factor = graph.apply("*", factor, self._conormal_length)
        if self.symbols.space.axisymmetric:  # The weights hold the undeformed radius R.
            undeformed = super()._datum(ufl.SpatialCoordinate(self.symbols.space.mesh), (1,))
            ratio = graph.apply("/", self._position(1), undeformed)
            off_axis = graph.apply(">", undeformed, ZERO)
            factor = graph.apply("*", factor, graph.apply("where", off_axis, ratio, ZERO))
        return factor

    def _slot(self, letter: str, slot: Slot) -> int:
        """A slot with derivatives along x, in terms of slots with derivatives along X."""
        node = super()._slot(letter, Slot(slot.component))
        for axis in slot.axes:
            node = self._along_deformed(node)[axis]
        return node

    def _datum(self, quantity: Any, component: Component) -> int:
        """A geometric quantity of the deformed mesh, or a function that moves with its cells."""
        if isinstance(quantity, classes.SpatialCoordinate):
            return self._position(component[0])
        if isinstance(quantity, classes.FacetNormal):
            if len(component) == 2:
                return self._normal_slopes[component[0]][component[1]]
            return self._normal[component[0]]
        if isinstance(quantity, classes.CellDiameter):
            return self._diameter
        if isinstance(quantity, classes.CellVolume):
            return self._cell_volume
        if not isinstance(quantity, classes.Coefficient):
            raise InputError(
                f"on a mesh that moves, a term cannot hold {type(quantity).__name__}; "
                "it may hold SpatialCoordinate, FacetNormal, CellDiameter, CellVolume"
            )
        return super()._datum(quantity, component)

    def _data_at(self, patch: Patch, names: Sequence[str]) -> dict[str, Array]:
        """The values of these data at the points of a patch, those of the deformation included."""
        data = {}
        derivatives: dict[Axes, Array] = {}
        for name in names:
            quantity, component = self.data[name]
            if quantity is _OfDeformation.VERTEX:
                mode, vertex, coordinate = component
                data[name] = self.deformation.modes[mode, patch.cells, vertex, coordinate, None]
            elif quantity is _OfDeformation.MIXED_VOLUME:
                data[name] = self._mixed_volume(patch, component)
            elif quantity is _OfDeformation.MODE:
                mode, coordinate = component[:2]
                axes = component[2:]
                if axes not in derivatives:
                    derivatives[axes] = self.deformation.values(patch, axes)
                data[name] = derivatives[axes][mode, :, :, coordinate].copy(order="F")
            else:
                data |= super()._data_at(patch, [name])
        return data

    # The map and its derivatives.

    def _position(self, coordinate: int, axes: Axes = ()) -> int:
        """A coordinate of x, differentiated along these axes of X."""
        modes = [self._mode(k, coordinate, axes) for k in range(len(self._thetas))]
        return self._dot(self._thetas, modes)

    def _mode(self, mode: int, coordinate: int, axes: Axes) -> int:
        """The same for one mode. It is a number if it is the same everywhere."""
        number = self.deformation.uniform(axes)[mode, coordinate]
        if not np.isnan(number):
            return self.graph.number(number)
        component = mode, coordinate, *axes
        name = "x:" + ":".join(map(str, component))
        self.data[name] = _OfDeformation.MODE, component
        return self.graph.name(name)

    @cached_property
    def _gradient(self) -> Matrix:
        """F."""
        return [[self._position(i, (j,)) for j in self._axes] for i in self._axes]

    @cached_property
    def _determinant(self) -> int:
        """J."""
        return self._det(self._gradient)

    @cached_property
    def _inverse_transpose(self) -> Matrix:
        """F^-T, by Cramer's rule."""
        rows = []
        for i in self._axes:
            cofactors = [self._cofactor(self._gradient, i, j) for j in self._axes]
            rows.append([self.graph.apply("/", part, self._determinant) for part in cofactors])
        return rows

    def _along_deformed(self, node: int) -> list[int]:
        """The gradient of a node with respect to x, which is F^-T times that with respect to X."""
        slopes = [self._along_undeformed(node, axis) for axis in self._axes]
        return [self._dot(row, slopes) for row in self._inverse_transpose]

    def _along_undeformed(self, node: int, axis: int) -> int:
        """d/dX of a node that holds slots, N and the modes, by the chain rule."""
        seeds = {}
        for name in sorted(self.graph.names[node] - self.amplitudes.keys()):
            if name not in self.data:
                letter = name[0]
                slot = (self.states | self._tests)[name]
                seeds[name] = super()._slot(letter, slot.derived(axis))
                continue
            quantity, component = self.data[name]
            if quantity is _OfDeformation.MODE:
                mode, coordinate, *axes = component
                seeds[name] = self._mode(mode, coordinate, tuple(sorted([*axes, axis])))
            else:
                seeds[name] = super()._datum(quantity, (*component, axis))
        return self.graph.derivatives([node], seeds)[0]

    # The normal.

    @cached_property
    def _conormal(self) -> list[int]:
        """F^-T N."""
        undeformed = ufl.FacetNormal(self.symbols.space.mesh)
        normal = [Scalars._datum(self, undeformed, (j,)) for j in self._axes]
        return [self._dot(row, normal) for row in self._inverse_transpose]

    @cached_property
    def _conormal_length(self) -> int:
        """|F^-T N|."""
        return self.graph.apply("sqrt", self._dot(self._conormal, self._conormal))

    @cached_property
    def _normal(self) -> list[int]:
        """n."""
        return [self.graph.apply("/", part, self._conormal_length) for part in self._conormal]

    @cached_property
    def _normal_slopes(self) -> Matrix:
        """dn_i / dx_j along the boundary. Tangents map to tangents, so it needs N only there."""
        graph = self.graph
        affine = not any(np.isnan(self.deformation.uniform((axis,))).any() for axis in self._axes)
        if self.deformation.degree == 1 and not affine:
            raise InputError(
                "its form holds a derivative of the normal, but the moved facets are straight and "
                "have no curvature; use elements and a mesh of order 2, or integrate by parts"
            )
        rows = []
        for part in self._normal:
            slopes = self._along_deformed(part)
            across = self._dot(slopes, self._normal)
            pairs = zip(slopes, self._normal, strict=True)
            rows.append(
                [graph.apply("-", slope, graph.apply("*", across, n)) for slope, n in pairs]
            )
        return rows

    # The sizes of cells.

    @cached_property
    def _cell_volume(self) -> int:
        """The integral of |J| over the undeformed cell, which is a polynomial in the thetas."""
        graph = self.graph
        total = ZERO
        for modes in combinations_with_replacement(range(len(self._thetas)), len(self._axes)):
            term = Scalars._datum(self, _OfDeformation.MIXED_VOLUME, modes)
            for mode in modes:
                term = graph.apply("*", term, self._thetas[mode])
            total = graph.apply("+", total, term)
        return graph.apply("*", graph.number(self.deformation.orientation), total)

    def _mixed_volume(self, patch: Patch, modes: Component) -> Array:
        """The factor of these modes' amplitudes in the integral of J over each cell, (cells, 1).

        J is linear in each column of F, and each of the modes gives one column.
        """
        space = patch.space.in_plane()
        rule = Rule(len(self._axes) * self.deformation.degree)
        cells = Patch(space, ReferencePoints(space, rule), patch.cells)
        slopes = [self.deformation.values(cells, (axis,)) for axis in self._axes]
        total = np.zeros(cells.shape)
        for order in sorted(set(permutations(modes))):
            columns = [slopes[axis][mode] for axis, mode in enumerate(order)]
            total += np.linalg.det(np.stack(columns, axis=-1))
        return np.asarray((total * cells.weights).sum(axis=1, keepdims=True))

    @cached_property
    def _diameter(self) -> int:
        """The greatest distance between two vertices of the deformed cell."""
        graph = self.graph
        count = int(self.symbols.space.data.local_facets.max()) + 1
        vertices = [[self._vertex(vertex, i) for i in self._axes] for vertex in range(count)]
        longest = ZERO
        for first, second in combinations(vertices, 2):
            edge = [graph.apply("-", a, b) for a, b in zip(first, second, strict=True)]
            longest = graph.apply("max", longest, self._dot(edge, edge))
        return graph.apply("sqrt", longest)

    def _vertex(self, vertex: int, coordinate: int) -> int:
        """A coordinate of a vertex of the deformed cell."""
        modes = [
            Scalars._datum(self, _OfDeformation.VERTEX, (mode, vertex, coordinate))
            for mode in range(len(self._thetas))
        ]
        return self._dot(self._thetas, modes)

    # Linear algebra on nodes.

    def _det(self, matrix: Matrix) -> int:
        """The determinant, by Laplace's expansion along the first row."""
        if not matrix:
            return UNIT
        return self._dot(matrix[0], [self._cofactor(matrix, 0, j) for j in range(len(matrix))])

    def _cofactor(self, matrix: Matrix, i: int, j: int) -> int:
        """(-1)^(i + j) times the determinant without the row i and the column j."""
        minor = self._det([row[:j] + row[j + 1 :] for k, row in enumerate(matrix) if k != i])
        return self.graph.apply("negative", minor) if (i + j) % 2 else minor

    def _dot(self, first: Sequence[int], second: Sequence[int]) -> int:
        pairs = zip(first, second, strict=True)
        return self.graph.sum(self.graph.apply("*", a, b) for a, b in pairs)
