"""Quadrature points in cells or on facets, with the geometry and the bases at each."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import basix
import numpy as np
from petsc4py import PETSc
from ufl import classes

from hpcrom.errors import InputError
from hpcrom.fom.forms.slots import Component, Slot
from hpcrom.fom.space import Field, Space
from hpcrom.study.domain import Array, Indices, Mask

_POINTS_PER_PATCH = 8192
"""So that the intermediate values of an integrand stay in the cache."""
_KNOWN = (
    classes.SpatialCoordinate,
    classes.FacetNormal,
    classes.CellDiameter,
    classes.CellVolume,
    classes.FacetArea,
    classes.MinCellEdgeLength,
    classes.MaxCellEdgeLength,
)


def is_known(terminal: Any) -> bool:
    """Whether a `Patch` can give its values. A coefficient is the indicator of a material."""
    return isinstance(terminal, (*_KNOWN, classes.Coefficient))


def check_datum(terminal: Any) -> None:
    if not is_known(terminal):
        raise InputError(
            f"a general or tabulated term cannot hold {type(terminal).__name__}; "
            f"it may hold {', '.join(kind.__name__ for kind in _KNOWN)}"
        )


def patches(space: Space, degree: int, region: Mask | None = None) -> Iterator["Patch"]:
    """With the rule that FFCx has for this degree.

    The `region` chooses local cells, (cells,), or their sides, (cells, facets). None is all cells.
    """
    if region is None:
        region = np.ones(len(space.cells), bool)
    for facet in [None] if region.ndim == 1 else range(region.shape[1]):
        cells = np.flatnonzero(region if facet is None else region[:, facet])
        step = max(_POINTS_PER_PATCH // len(_rule(space, degree, facet)[1]), 1)
        for start in range(0, len(cells), step):
            yield Patch(space, degree, cells[start : start + step], facet)


def points_per_cell(space: Space, degree: int) -> int:
    return len(_rule(space, degree, None)[1])


class Patch:
    """Some local cells, or one local facet of each. Arrays are (cells, points, ...).

    Attributes:
        weights: those of the rule, with the volume or area, and 2 pi r on a body of revolution.
        inverse: [c, q, r, d] is the derivative of reference coordinate r along axis d.
    """

    def __init__(self, space: Space, degree: int, cells: Indices, facet: int | None = None) -> None:
        self.space, self.cells, self.facet = space, cells, facet
        self.reference, weights = _rule(space, degree, facet)
        self._corners = space.corners[cells]
        jacobians = self._of_geometry(1)
        self.inverse = np.linalg.inv(jacobians.swapaxes(2, 3))
        self.weights: Array = np.abs(np.linalg.det(jacobians)) * weights
        if facet is not None:
            self.weights = self.weights * np.linalg.norm(self._conormals, axis=2)
        if space.axisymmetric:
            self.weights = self.weights * 2 * np.pi * self.positions[:, :, 1]
        self._bases: dict[tuple[int, Component], Array] = {}
        self._indices: dict[int, Indices] = {}

    @cached_property
    def positions(self) -> Array:
        table = self.space.geometry_table(self.reference)[0]
        return np.asarray(self._corners[:, :1] + table @ (self._corners - self._corners[:, :1]))

    @property
    def normals(self) -> Array:
        return np.asarray(self._conormals / np.linalg.norm(self._conormals, axis=2, keepdims=True))

    @property
    def numbers(self) -> Indices:
        """One for each point, the same on any partition."""
        sides = self.space.cells[self.cells] * len(self.space.data.local_facets) + (self.facet or 0)
        return np.asarray(sides[:, None] * len(self.reference) + np.arange(len(self.reference)))

    def datum(self, terminal: Any, component: Component) -> Array:
        """The values of one that `check_datum` accepts. They broadcast to (cells, points)."""
        if isinstance(terminal, classes.SpatialCoordinate):
            return self.positions[:, :, component[0]]
        if isinstance(terminal, classes.FacetNormal):
            if len(component) == 2:
                return self._normal_slopes[:, :, component[0], component[1]]
            return self.normals[:, :, component[0]]
        if isinstance(terminal, classes.CellDiameter):
            vertices = self._corners[:, : self.space.data.local_facets.max() + 1]
            spans = np.linalg.norm(vertices[:, None] - vertices[:, :, None], axis=3)
            return np.asarray(spans.max(axis=(1, 2))[:, None])
        if isinstance(terminal, classes.MinCellEdgeLength):
            return np.asarray(self._edge_lengths.min(axis=1, keepdims=True))
        if isinstance(terminal, classes.MaxCellEdgeLength):
            return np.asarray(self._edge_lengths.max(axis=1, keepdims=True))
        if isinstance(terminal, classes.CellVolume | classes.FacetArea):
            facet = self.facet if isinstance(terminal, classes.FacetArea) else None
            whole = Patch(self.space.in_plane(), 3 * self.space.degree, self.cells, facet)
            return np.asarray(whole.weights.sum(axis=1, keepdims=True))
        return np.asarray(terminal.x.array[terminal.function_space.dofmap.list[self.cells]])

    def basis(self, field: Field, axes: Component = ()) -> Array:
        """The field's basis, derived along up to two axes: (cells, points, nodes), to broadcast."""
        if (key := (id(field.element), axes)) not in self._bases:
            self._bases[key] = self._derived(field, axes)
        return self._bases[key]

    def values(self, slot: Slot, columns: Array) -> Array:
        """(cells, points, vectors), for states with their ghosts, side by side."""
        basis, dofs = self._basis(slot), self._dofs(slot.component)
        with np.errstate(all="ignore"):
            if columns.shape[1] != 1:
                return np.asarray(basis @ columns[dofs])
            # For one vector, these are several times faster than many small matrix products.
            local = columns[:, 0].take(dofs)
            values = np.einsum("cqn,cn->cq", basis, local) if slot.axes else local @ basis[0].T
            return np.asarray(values[:, :, None])

    def add_vector(self, result: Array, slot: Slot, flux: Any, *, unsigned: bool = False) -> None:
        """Add the integrals of the flux times this slot of each test function, or of its size."""
        basis = np.abs(self._basis(slot)) if unsigned else self._basis(slot)
        with np.errstate(all="ignore"):
            weighted = flux * self.weights
            local = weighted[:, None] @ basis if slot.axes else weighted @ basis[0]
            np.add.at(result, self._dofs(slot.component).ravel(), local.ravel())

    @np.errstate(all="ignore")
    def add_matrix(self, matrix: PETSc.Mat, slopes: Mapping[tuple[Slot, Slot], Any]) -> None:
        """Add the integral of sum_st slopes[s, t] v_s u_t, leaving the matrix unassembled."""
        # For each test slot and component of the state, sum_t slopes[s, t] phi_t.
        trials: dict[tuple[Slot, int], Array] = {}
        for (test, state), slope in slopes.items():
            key = test, state.component
            part = (slope * self.weights)[:, :, None] * self._basis(state)
            trials[key] = trials.get(key, 0.0) + part
        blocks: dict[tuple[int, int], Array] = {}
        for (test, column), trial in trials.items():
            pair = test.component, column
            blocks[pair] = blocks.get(pair, 0.0) + self._basis(test).swapaxes(1, 2) @ trial
        for components, total in blocks.items():
            rows, columns = (self._dofs(c).astype(PETSc.IntType) for c in components)
            values = total.reshape(len(total), -1)
            matrix.setValuesLocalRCV(rows, columns, values, PETSc.InsertMode.ADD_VALUES)

    def _basis(self, slot: Slot) -> Array:
        return self.basis(self.space.scalars[slot.component][0], slot.axes)

    def _dofs(self, component: int) -> Indices:
        if component not in self._indices:
            field, axis = self.space.scalars[component]
            self._indices[component] = np.ascontiguousarray(field.dofs[self.cells, :, axis])
        return self._indices[component]

    def _derived(self, field: Field, axes: Component) -> Array:
        table = _derivatives(field.element, len(axes), self.reference)
        if not axes:
            return table[None]
        if len(axes) == 1:
            return np.asarray(np.einsum("cqr,rqn->cqn", self.inverse[..., axes[0]], table))
        # The chain rule twice. Its second term is that of cells that are not affine.
        first, second = (self.inverse[..., axis] for axis in axes)
        bends = np.einsum("cqr,cqs,cqrsd->cqd", first, second, self._of_geometry(2))
        slopes = np.array([self.basis(field, (d,)) for d in range(bends.shape[2])])
        plain = np.einsum("cqr,cqs,rsqn->cqn", first, second, table)
        return np.asarray(plain - np.einsum("cqd,dcqn->cqn", bends, slopes))

    def _of_geometry(self, order: int) -> Array:
        """The position's derivatives along reference axes r, s: (cells, points, r, [s,] d)."""
        table = _derivatives(self.space.geometry, order, self.reference)
        return np.asarray(
            np.einsum("...qn,cnd->cq...d", table, self._corners - self._corners[:, :1])
        )

    @cached_property
    def _conormals(self) -> Array:
        """J^-T N, for the normal N of the reference facet."""
        normals = basix.cell.facet_outward_normals(basix.CellType[self.space.data.cell])
        return np.asarray(normals[self.facet] @ self.inverse)

    @cached_property
    def _normal_slopes(self) -> Array:
        """dn_i / dx_j along the facet: (cells, points, i, j).

        It is minus the second fundamental form, n . d^2 x / dX_r dX_s, in tangential directions.
        """
        normals = self.normals
        projector = np.eye(normals.shape[2]) - normals[..., :, None] * normals[..., None, :]
        tangential = self.inverse @ projector
        bends = np.einsum("cqrsd,cqd->cqrs", self._of_geometry(2), normals)
        return np.asarray(-tangential.swapaxes(2, 3) @ bends @ tangential)

    @property
    def _edge_lengths(self) -> Array:
        """Between their vertices: (cells, edges)."""
        starts, ends = np.transpose(basix.topology(basix.CellType[self.space.data.cell])[1])
        return np.asarray(np.linalg.norm(self._corners[:, ends] - self._corners[:, starts], axis=2))


def _derivatives(element: Any, order: int, points: Array) -> Array:
    """Of this order, in reference coordinates: (r, s, ..., points, nodes)."""
    table, d = element.tabulate(order, points)[..., 0], points.shape[1]
    counts = (np.bincount(np.array(axes, int), minlength=d) for axes in np.ndindex(*[d] * order))
    chosen = table[[basix.index(*count.tolist()) for count in counts]]
    return np.asarray(chosen.reshape(*[d] * order, *table.shape[1:]))


def _rule(space: Space, degree: int, facet: int | None) -> tuple[Array, Array]:
    """Points in the reference cell, and weights for its volume, or for the area of its facet."""
    mesh, kind = space.data, basix.CellType[space.data.cell]
    if facet is None:
        points, weights = basix.make_quadrature(kind, degree)
        return np.asarray(points), np.asarray(weights)
    vertices = np.asarray(basix.geometry(kind))[mesh.local_facets[facet]]
    if mesh.dimension == 1:
        return vertices, np.ones(1)
    shape = basix.cell.subentity_types(kind)[mesh.dimension - 1][facet]
    points, weights = basix.make_quadrature(shape, degree)
    spokes = vertices[1 : mesh.dimension] - vertices[0]
    area = np.linalg.det(spokes @ spokes.T) ** 0.5
    return vertices[0] + np.asarray(points) @ spokes, np.asarray(weights) * area
