"""The distributed mesh and the mixed space of all fields. A state is this rank's owned values."""

import copy
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import basix.ufl
import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl
from petsc4py import PETSc

from hpcrom.errors import unknown
from hpcrom.fom.cylindrical import divergence, gradient
from hpcrom.fom.forms.jit import compile_form
from hpcrom.mesh.boundaries import INTERIOR
from hpcrom.mesh.cells import MeshData
from hpcrom.mesh.skin import Skin
from hpcrom.parallel.groups import allreduce
from hpcrom.parallel.slices import Permutation, Route, look_up, sorted_positions
from hpcrom.study.domain import Array, Indices, Mask


@dataclass(frozen=True)
class Field:
    """A Lagrange field. A `constraint`, such as the pressure, has no time derivative.

    Attributes:
        element: the scalar Basix element.
        dofs: (local cells, nodes, components), indices into a state with its ghosts.
    """

    name: str
    element: Any
    dofs: Indices
    vector: bool
    constraint: bool

    @property
    def components(self) -> int:
        return int(self.dofs.shape[2])


class Space:
    """All methods that take or give a state are collective.

    Stored vectors hold field after field, constraints last; within a field, nodes come in the
    order in which the input cells first meet them, with their components side by side.

    Attributes:
        data: the skin of the input mesh.
        cells, corners: of each local cell, its number in that mesh, and its geometry's nodes.
        degree: of the geometry. It is the mesh's, unless the space was `moved`.
        ordering: between a state and its slice of a stored vector.
        materials: of each local cell, if the study has any.
        cell_groups: the rows of `MeshData.cell_groups` for the local cells.
        axisymmetric: the mesh stands for the body that it sweeps out about the x axis.
    """

    def __init__(
        self,
        mesh: MeshData,
        skin: Skin,
        marks: Indices,
        elements: Mapping[str, Any],
        constraints: Collection[str],
        axisymmetric: bool = False,
    ) -> None:
        """`marks` are those of the skin's cells."""
        self.comm, self.data, self.axisymmetric = mesh.comm, skin, axisymmetric
        geometry = basix.ufl.element("Lagrange", mesh.cell, mesh.degree, shape=(mesh.dimension,))
        self.mesh = dolfinx.mesh.create_mesh(mesh.comm, mesh.cells, geometry, mesh.points)
        self.cells = np.asarray(self.mesh.topology.original_cell_index, dtype=np.int64)
        nodes = look_up(mesh.comm, mesh.cells, self.cells)
        self.corners: Array = look_up(mesh.comm, mesh.points, nodes)
        labels = mesh.materials
        self.materials = None if labels is None else look_up(mesh.comm, labels, self.cells)
        groups = mesh.cell_groups
        self.cell_groups = None if groups is None else look_up(mesh.comm, groups, self.cells)
        self.marks, self.degree = self.on_own_cells(marks, INTERIOR), mesh.degree
        self._set_fields(elements, constraints)

    def with_fields(self, elements: Mapping[str, Any]) -> "Space":
        """Collective. Other fields on the same cells."""
        other = self._copy()
        other._set_fields(elements, ())
        return other

    def moved(self, corners: Array, degree: int) -> "Space":
        """With these nodes of the geometry, for `points` and `Patch`. UFL does not see them."""
        other = self._copy()
        other.corners, other.degree = corners, degree
        return other

    def in_plane(self) -> "Space":
        """The same, but not taken for a body of revolution."""
        other = copy.copy(self)
        other.axisymmetric = False
        return other

    def _copy(self) -> "Space":
        other = copy.copy(self)
        for name, member in vars(Space).items():
            if isinstance(member, cached_property):
                vars(other).pop(name, None)
        return other

    def _set_fields(self, elements: Mapping[str, Any], constraints: Collection[str]) -> None:
        names = sorted(elements, key=lambda name: name in constraints)
        mixed = basix.ufl.mixed_element([elements[name] for name in names])
        self.functions = dolfinx.fem.functionspace(self.mesh, mixed)
        self._map = self.functions.dofmap.index_map
        block = self.functions.dofmap.index_map_bs
        self.owned, self.size = self._map.size_local * block, self._map.size_global * block
        self._buffer = dolfinx.la.vector(self._map, block)
        cell_dofs = _unrolled(self.functions.dofmap.list, block)
        self.fields: dict[str, Field] = {}
        for name in names:
            element = elements[name]
            dofs, cell_dofs = np.split(cell_dofs, [element.dim], axis=1)
            shape = (len(self.cells), element.dim // element.block_size, element.block_size)
            vector = bool(element.reference_value_shape)
            self.fields[name] = Field(
                name, element.basix_element, dofs.reshape(shape), vector, name in constraints
            )
        self.ordering, self.spans = self._number(block)

    def on_own_cells(self, table: np.ndarray, inside: int = False) -> np.ndarray:
        """A table by the skin's cells, for the local ones. The other rows hold `inside`."""
        places, held = self.data.find(self.cells)
        return np.where(held[:, None], table[places], inside)

    def field(self, name: str) -> Field:
        if name not in self.fields:
            raise unknown("field", name, self.fields)
        return self.fields[name]

    @cached_property
    def scalars(self) -> list[tuple[Field, int]]:
        """The field and the axis of each component of the whole space, as UFL counts them."""
        return [(field, axis) for field in self.fields.values() for axis in range(field.components)]

    @cached_property
    def components(self) -> list[Mask]:
        """The owned values of each of the `scalars`."""
        return [self.component(field, axis) for field, axis in self.scalars]

    @cached_property
    def component_numbers(self) -> Indices:
        """For each owned value, its place among the `scalars`."""
        return np.asarray(np.argmax(self.components, axis=0))

    def mask(self, name: str) -> Mask:
        span = self.spans[name]
        return (self.ordering.positions >= span.start) & (self.ordering.positions < span.stop)

    @cached_property
    def primal_size(self) -> int:
        """How many stored values belong to fields that are no constraints."""
        return max(self.spans[f.name].stop for f in self.fields.values() if not f.constraint)

    @cached_property
    def primal(self) -> Mask:
        return self.ordering.positions < self.primal_size

    def ghosted(self, state: Array) -> Array:
        if self.comm.size == 1:
            return state
        self._buffer.array[: self.owned] = state
        self._buffer.scatter_forward()
        return np.array(self._buffer.array)

    def columns(self, states: Array) -> Array:
        """These rows with their ghosts, side by side."""
        rows = [self.ghosted(state) for state in states]
        return np.ascontiguousarray(np.reshape(rows, (len(rows), len(self._buffer.array))).T)

    def zeros(self) -> Array:
        """Room for a state with its ghosts."""
        return np.zeros(len(self._buffer.array))

    def accumulate(self, values: Array) -> Array:
        """The owned values, after each ghost was added to its owner."""
        if self.comm.size == 1:
            return values
        self._buffer.array[:] = values
        self._buffer.scatter_reverse(dolfinx.la.InsertMode.add)
        return np.array(self._buffer.array[: self.owned])

    def assign(self, function: Any, state: Array) -> None:
        function.x.array[:] = self.ghosted(state)

    def function(self, state: Array) -> Any:
        function = dolfinx.fem.Function(self.functions)
        self.assign(function, state)
        return function

    @cached_property
    def geometry(self) -> Any:
        """The scalar Basix element of the `corners`."""
        return basix.ufl.element("Lagrange", self.data.cell, self.degree).basix_element

    def geometry_table(self, points: Array) -> Array:
        """The geometry's basis and its derivatives at reference points: (1 + d, points, nodes)."""
        return np.asarray(self.geometry.tabulate(1, points)[..., 0])

    @cached_property
    def points(self) -> Array:
        """Where each owned value sits: (owned, dimension)."""
        points = np.zeros((len(self._buffer.array), self.data.dimension))
        corners = self.corners
        for field in self.fields.values():
            table = self.geometry_table(field.element.points)[0]
            table[np.abs(table) < 1e-13] = 0
            # Offsets from the nearest corner put the nodes of a wall at y = 0.3 at exactly 0.3.
            for node, weights in enumerate(table):
                nearest = corners[:, weights.argmax(), None]
                points[field.dofs[:, node]] = nearest + weights[None] @ (corners - nearest)
        return points[: self.owned]

    def on_facets(self, field: Field, component: int, sides: Mask) -> Mask:
        """The values of one component on these facets of the local cells, (cells, facets)."""
        closures = np.array(field.element.entity_closure_dofs[self.data.dimension - 1])
        cells, facets = np.nonzero(sides)
        hits = self.zeros()
        hits[field.dofs[cells[:, None], closures[facets], component]] = 1
        return self.accumulate(hits) > 0

    def component(self, field: Field, component: int) -> Mask:
        offset = self.ordering.positions - self.spans[field.name].start
        return self.mask(field.name) & (offset % field.components == component)

    def surface(self, sides: Mask) -> ufl.Measure:
        """The measure on such facets, each with the normal that points out of its cell."""
        pairs = np.argwhere(sides).astype(np.int32).ravel()
        return ufl.Measure("ds", self.mesh, 1, subdomain_data=[(1, pairs)])

    def split(self, function: Any) -> dict[str, ufl.core.expr.Expr]:
        """The UFL expression of each field of a function or argument."""
        return dict(zip(self.fields, ufl.split(function), strict=True))

    def weighted(self, form: ufl.Form) -> ufl.Form:
        """On a body of revolution, with 2 pi r in each integrand."""
        if not self.axisymmetric:
            return form
        ring = 2 * np.pi * ufl.SpatialCoordinate(self.mesh)[1]
        return ufl.Form([part.reconstruct(ring * part.integrand()) for part in form.integrals()])

    def grad(self, u: Any) -> Any:
        """On a body of revolution, that of a vector is 3 x 3, with u_r / r in its last corner."""
        if not self.axisymmetric:
            return ufl.grad(u)
        return gradient(u, ufl.SpatialCoordinate(self.mesh)[1])

    def div(self, u: Any) -> Any:
        if not self.axisymmetric:
            return ufl.div(u)
        return divergence(u, ufl.SpatialCoordinate(self.mesh)[1])

    def compile(self, form: ufl.Form) -> Any:
        return compile_form(form, self.comm)

    def vector(self, compiled: Any) -> Array:
        values = self.zeros()
        dolfinx.fem.assemble_vector(values, compiled)
        return self.accumulate(values)

    def matrix(self, *, full: bool = False) -> PETSc.Mat:
        """An empty matrix. A `full` one keeps every entry that a cell couples, even zeros."""
        matrix = dolfinx.fem.petsc.create_matrix(self._pattern)
        matrix.setOption(PETSc.Mat.Option.IGNORE_ZERO_ENTRIES, not full)
        if full:
            dolfinx.fem.petsc.assemble_matrix(matrix, self._pattern)
            matrix.assemble()
            matrix.zeroEntries()
        return matrix

    @cached_property
    def _pattern(self) -> Any:
        u, v = ufl.TrialFunction(self.functions), ufl.TestFunction(self.functions)
        return self.compile(u[0] * v[0] * ufl.dx(degree=0))

    def _number(self, block: int) -> tuple[Permutation, dict[str, slice]]:
        """Each value's key is the first place at which the fields' cells list it."""
        comm, keys = self.comm, np.full(len(self._buffer.array), np.iinfo(np.int64).max)
        starts, cells = [0], int(allreduce(comm, len(self.cells)))
        for field in self.fields.values():
            width = field.element.dim * field.components
            slots = starts[-1] + self.cells[:, None] * width + np.arange(width)
            np.minimum.at(keys, field.dofs.ravel(), slots.ravel())
            starts.append(starts[-1] + cells * width)
        route, owned = Route(comm, self._map.owners), keys[: self.owned]
        ghosts = route.send(self._map.ghosts) - self._map.local_range[0]
        theirs = route.send(keys[self.owned :].reshape(-1, block))
        np.minimum.at(owned.reshape(-1, block), ghosts, theirs)
        ends = allreduce(comm, np.array([np.count_nonzero(owned < x) for x in starts])).tolist()
        spans = {name: slice(ends[i], ends[i + 1]) for i, name in enumerate(self.fields)}
        return Permutation(comm, sorted_positions(comm, owned)), spans


def _unrolled(blocks: Indices, size: int) -> Indices:
    unrolled = blocks[:, :, None].astype(np.int64) * size + np.arange(size)
    return unrolled.reshape(len(blocks), blocks.shape[1] * size)
