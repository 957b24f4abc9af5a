"""The distributed mesh, and the finite element space of all fields together.

A *value* is one degree of freedom: one component of a field at one node. A *state* is an array of
the values that this MPI rank owns. With its *ghosts* it also holds the values of other ranks that
this rank's cells touch. A *side* is a facet as one cell sees it, so a set of sides is a mask of the
shape (cells, facets per cell). A *constraint* is a field with no time derivative, such as a
pressure. A *collective* method must be called by every rank.

The *input mesh* is the mesh as it was read, before DOLFINx partitioned and renumbered it. Each rank
holds one contiguous *slice* of its arrays, and `look_up` fetches rows of them by global number.
"""

import copy
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc

from hpcrom.errors import unknown
from hpcrom.fom.cylindrical import divergence, gradient
from hpcrom.mesh.boundaries import INTERIOR, on_axis
from hpcrom.mesh.cells import MeshData
from hpcrom.mesh.skin import Skin
from hpcrom.parallel.groups import allreduce
from hpcrom.parallel.slices import Permutation, Route, look_up, sorted_positions
from hpcrom.study.domain import Array, Indices, Mask

_ZERO_OF_BASIS = 1e-13
"""A smaller value of a basis function is the round-off of a zero."""


@dataclass(frozen=True)
class Field:
    """One unknown of the equations, in a continuous Lagrange element.

    Attributes:
        element: the scalar Basix element.
        dofs: (cells, nodes, components), the places of its values in a state with ghosts.
        ghost_dofs: the same for the ghost cells, which only a user's mesh has. On a submesh, a rank
            may own values that none but these cells touch.
        vector: whether it is a vector in space. A scalar has one component.
        constraint: whether its equation has no time derivative, as that of a pressure.
    """

    name: str
    element: Any
    dofs: Indices
    ghost_dofs: Indices
    vector: bool
    constraint: bool

    @property
    def components(self) -> int:
        return int(self.dofs.shape[2])


@dataclass(frozen=True)
class DistributedMesh:
    """A mesh of DOLFINx, with the number that each owned cell has in the input mesh."""

    mesh: dolfinx.mesh.Mesh
    cells: Indices

    @classmethod
    def of(cls, data: MeshData) -> "DistributedMesh":
        """Collective. Let DOLFINx partition the input mesh."""
        geometry = basix.ufl.element("Lagrange", data.cell, data.degree, shape=(data.dimension,))
        mesh = dolfinx.mesh.create_mesh(data.comm, data.cells, geometry, data.points)
        return cls(mesh, np.asarray(mesh.topology.original_cell_index, dtype=np.int64))


class Space:
    """The fields on a mesh. All methods that take or give a state are collective.

    Arrays by cell cover the cells that this rank owns, and no ghost cells.

    Files hold a state in the *stored order*, which does not depend on the partition. It has one
    field after another, with the constraints last. Within a field, the nodes come in the order in
    which the cells of the input mesh first meet them, with their components side by side.

    Attributes:
        mesh, functions: the mesh and the mixed function space, as DOLFINx has them.
        data: the skin of the input mesh, that is, its cells along the boundary. All ranks have it.
        cells: the number of each cell in the input mesh.
        corners: (cells, nodes, dimension), the nodes of each cell's geometry.
        degree: that of the geometry. It is the mesh's, unless the space was `moved`.
        marks: (cells, facets), the number of the boundary that each side lies on, or INTERIOR.
        skin_marks: the same for the cells of the skin.
        materials: the number of each cell's material, if there are materials.
        cell_groups: (cells, k), the numbers of the mesh file's physical groups that hold each cell,
            or None.
        axisymmetric: whether the mesh stands for the body that it sweeps out about the x axis.
        fields: by name, in the stored order.
        elements: those of basix.ufl, by field, in the order in which the problem stated them.
        owned, size: the number of values on this rank, and on all ranks.
        ordering: the permutation between a state and this rank's slice of the stored order. Its
            `positions`, (owned,), are those of the owned values in that order.
        spans: by field, its range of positions in the stored order.
    """

    def __init__(
        self,
        mesh: MeshData,
        skin: Skin,
        marks: Indices,
        elements: Mapping[str, Any],
        constraints: Collection[str],
        axisymmetric: bool = False,
        *,
        distributed: DistributedMesh | None = None,
    ) -> None:
        """Collective. Partition the input mesh, and make the mixed space of the `elements` on it.

        `marks` becomes `skin_marks`. `elements` has the element of each field, and `constraints`
        names the fields that are constraints. A mesh that is `distributed` already is used as it
        is.
        """
        distributed = distributed or DistributedMesh.of(mesh)
        self.comm = mesh.comm
        self.data = skin
        self.axisymmetric = axisymmetric
        self.mesh = distributed.mesh
        self.cells = distributed.cells
        self.degree = mesh.degree
        nodes = look_up(self.comm, mesh.cells, self.cells)
        self.corners: Array = look_up(self.comm, mesh.points, nodes)
        self.materials = self._own_rows(mesh.materials)
        self.cell_groups = self._own_rows(mesh.cell_groups)
        self.skin_marks = marks
        self.marks = self.on_own_cells(marks, INTERIOR)
        self._set_fields(elements, constraints)

    def with_fields(
        self, elements: Mapping[str, Any], constraints: Collection[str] = ()
    ) -> "Space":
        """Collective. The space of other fields on the same cells."""
        other = self._copy()
        other._set_fields(elements, constraints)
        return other

    def moved(self, corners: Array, degree: int) -> "Space":
        """Return the same space on cells with other `corners`, of a geometry of this degree.

        Only `points`, `geometry` and what is computed from the `corners` follow the move. The
        DOLFINx `mesh`, which UFL sees, stays as it was.
        """
        other = self._copy()
        other.corners = corners
        other.degree = degree
        return other

    def in_plane(self) -> "Space":
        """The same space, but not taken for a body of revolution."""
        other = copy.copy(self)
        other.axisymmetric = False
        return other

    def on_own_cells(self, table: np.ndarray, inside: int = False) -> np.ndarray:
        """Turn a table with a row for each cell of the skin into one for this rank's cells.

        The rows of cells that are not in the skin are filled with `inside`.
        """
        places, in_skin = self.data.find(self.cells)
        return np.where(in_skin[:, None], table[places], inside)

    def field(self, name: str) -> Field:
        """Return the field of this name, or raise an InputError if there is none."""
        if name not in self.fields:
            raise unknown("field", name, self.fields)
        return self.fields[name]

    @cached_property
    def scalars(self) -> list[tuple[Field, int]]:
        """The field and the axis of each scalar component of the space, as UFL counts them."""
        return [(field, axis) for field in self.fields.values() for axis in range(field.components)]

    @cached_property
    def components(self) -> list[Mask]:
        """For each of the `scalars`, which owned values belong to it."""
        return [self.component(field, axis) for field, axis in self.scalars]

    @cached_property
    def component_numbers(self) -> Indices:
        """For each owned value, its place among the `scalars`."""
        return np.asarray(np.argmax(self.components, axis=0))

    def mask(self, name: str) -> Mask:
        """Which owned values belong to this field."""
        span = self.spans[name]
        return (self.ordering.positions >= span.start) & (self.ordering.positions < span.stop)

    def component(self, field: Field, component: int) -> Mask:
        """Which owned values belong to one component of a field."""
        offset = self.ordering.positions - self.spans[field.name].start
        return self.mask(field.name) & (offset % field.components == component)

    @cached_property
    def primal_size(self) -> int:
        """How many values, on all ranks, belong to fields that are no constraints."""
        return max(self.spans[f.name].stop for f in self.fields.values() if not f.constraint)

    @cached_property
    def primal(self) -> Mask:
        """Which owned values belong to fields that are no constraints."""
        return self.ordering.positions < self.primal_size

    def on_facets(self, field: Field, component: int, sides: Mask) -> Mask:
        """Collective. Which owned values of one component lie on these sides, of any rank."""
        closures = np.array(field.element.entity_closure_dofs[self.data.dimension - 1])
        cells, facets = np.nonzero(sides)
        hits = self.zeros()
        hits[field.dofs[cells[:, None], closures[facets], component]] = 1
        return self.accumulate(hits) > 0

    def off_axis(self) -> Mask:
        """Return the mask of all sides but those on the axis of a body of revolution."""
        if not self.axisymmetric:
            return np.ones(self.marks.shape, bool)
        return ~self.on_own_cells(on_axis(self.data).reshape(len(self.data.cells), -1))

    def ghosted(self, state: Array) -> Array:
        """The state followed by its ghosts."""
        if self.comm.size == 1:
            return state
        self._buffer.array[: self.owned] = state
        self._buffer.scatter_forward()
        return np.array(self._buffer.array)

    def columns(self, states: Array) -> Array:
        """Turn states, (count, owned), into columns with their ghosts, (owned + ghosts, count)."""
        rows = [self.ghosted(state) for state in states]
        return np.ascontiguousarray(np.reshape(rows, (len(rows), len(self._buffer.array))).T)

    def zeros(self) -> Array:
        """Room for a state with its ghosts."""
        return np.zeros(len(self._buffer.array))

    def accumulate(self, values: Array) -> Array:
        """Add each ghost entry of `values` to the entry of its owner, and return the owned part."""
        if self.comm.size == 1:
            return values
        self._buffer.array[:] = values
        self._buffer.scatter_reverse(dolfinx.la.InsertMode.add)
        return np.array(self._buffer.array[: self.owned])

    def assign(self, function: Any, state: Array) -> None:
        """Give a function of this space the values of a state."""
        function.x.array[:] = self.ghosted(state)

    def function(self, state: Array) -> Any:
        """A new function of this space, with the values of a state."""
        function = dolfinx.fem.Function(self.functions)
        self.assign(function, state)
        return function

    @cached_property
    def geometry(self) -> Any:
        """The scalar Basix element whose nodes are the `corners`."""
        return basix.ufl.element("Lagrange", self.data.cell, self.degree).basix_element

    def geometry_table(self, points: Array) -> Array:
        """The geometry's basis and its derivatives at reference points: (1 + d, points, nodes)."""
        return np.asarray(self.geometry.tabulate(1, points)[..., 0])

    @cached_property
    def points(self) -> Array:
        """Where each owned value sits: (owned, dimension)."""
        points = np.zeros((len(self._buffer.array), self.data.dimension))
        geometry = self.mesh.geometry
        of_ghosts = geometry.x[geometry.dofmaps[0][len(self.cells) :], : geometry.dim]
        corners = np.concatenate([of_ghosts, self.corners]) if len(of_ghosts) else self.corners
        for field in self.fields.values():
            table = self.geometry_table(field.element.points)[0]
            table[np.abs(table) < _ZERO_OF_BASIS] = 0
            dofs = np.concatenate([field.ghost_dofs, field.dofs])
            # Offsets from the nearest corner put the nodes of a wall at y = 0.3 at exactly 0.3.
            for node, weights in enumerate(table):
                nearest = corners[:, weights.argmax(), None]
                points[dofs[:, node]] = nearest + weights[None] @ (corners - nearest)
        return points[: self.owned]

    def surface(self, sides: Mask) -> ufl.Measure:
        """Return the UFL measure ds on these sides, each with the normal out of its own cell."""
        pairs = np.argwhere(sides).astype(np.int32).ravel()
        return ufl.Measure("ds", self.mesh, 1, subdomain_data=[(1, pairs)])

    def split(self, function: Any) -> dict[str, ufl.core.expr.Expr]:
        """By field, the UFL expression of its part of a function or a test function."""
        return dict(zip(self.fields, ufl.split(function), strict=True))

    def grad(self, u: Any) -> Any:
        """The gradient. On a body of revolution that of a vector is 3 x 3, and holds u_r / r."""
        if not self.axisymmetric:
            return ufl.grad(u)
        return gradient(u, ufl.SpatialCoordinate(self.mesh)[1])

    def div(self, u: Any) -> Any:
        """The divergence. On a body of revolution it includes u_r / r."""
        if not self.axisymmetric:
            return ufl.div(u)
        return divergence(u, ufl.SpatialCoordinate(self.mesh)[1])

    def matrix(self, *, full: bool = False) -> PETSc.Mat:
        """Collective. Return a zero matrix, with room to couple all the values of each cell.

        A `full` one has all those entries stored as zeros, so that its pattern never changes. Any
        other ignores the zeros that are added to it.
        """
        matrix = dolfinx.cpp.la.petsc.create_matrix(self.comm, self._pattern)
        matrix.setOption(PETSc.Mat.Option.IGNORE_ZERO_ENTRIES, not full)
        if full:
            cells = cell_dofs(self.functions)[: len(self.cells)].astype(PETSc.IntType)
            zeros = np.zeros(cells.shape[1] ** 2)
            for dofs in cells:
                matrix.setValuesLocal(dofs, dofs, zeros)
            matrix.assemble()
        return matrix

    @cached_property
    def _pattern(self) -> Any:
        """Collective. The sparsity pattern that couples all values of each cell."""
        dofmap = self.functions.dofmap
        blocks = [dofmap.index_map_bs, dofmap.index_map_bs]
        pattern = dolfinx.cpp.la.SparsityPattern(self.comm, [self._map, self._map], blocks)
        for dofs in dofmap.list[: len(self.cells)]:
            pattern.insert(dofs, dofs)
        pattern.finalize()
        return pattern

    def _own_rows(self, rows: Indices | None) -> Indices | None:
        """Collective. The rows for this rank's cells, from slices in the input mesh's order."""
        return None if rows is None else look_up(self.comm, rows, self.cells)

    def _copy(self) -> "Space":
        """A copy that has forgotten all cached properties."""
        other = copy.copy(self)
        for name, member in vars(Space).items():
            if isinstance(member, cached_property):
                vars(other).pop(name, None)
        return other

    def _set_fields(self, elements: Mapping[str, Any], constraints: Collection[str]) -> None:
        """Collective. Make the mixed space of these elements, and number its values."""
        self.elements = dict(elements)
        names = sorted(elements, key=lambda name: name in constraints)
        mixed = basix.ufl.mixed_element([elements[name] for name in names])
        self.functions = dolfinx.fem.functionspace(self.mesh, mixed)
        self._map = self.functions.dofmap.index_map
        block = self.functions.dofmap.index_map_bs
        self.owned = self._map.size_local * block
        self.size = self._map.size_global * block
        self._buffer = dolfinx.la.vector(self._map, block)

        remaining = cell_dofs(self.functions)
        self.fields: dict[str, Field] = {}
        for name in names:
            element = elements[name]
            dofs, remaining = np.split(remaining, [element.dim], axis=1)
            nodes = element.dim // element.block_size
            dofs = dofs.reshape(len(dofs), nodes, element.block_size)
            self.fields[name] = Field(
                name=name,
                element=element.basix_element,
                dofs=dofs[: len(self.cells)],
                ghost_dofs=dofs[len(self.cells) :],
                vector=bool(element.reference_value_shape),
                constraint=name in constraints,
            )
        self.ordering, self.spans = self._stored_order(block)

    def _stored_order(self, block: int) -> tuple[Permutation, dict[str, slice]]:
        """Collective. Compute the `ordering` and the `spans`.

        Imagine one list of the values of each cell, field by field and, within a field, in the
        order of the input mesh's cells. The key of a value is the first place at which that list
        has it. The stored order sorts by these keys. `block` is the number of values for each index
        of DOLFINx's index map.
        """
        comm = self.comm
        cell_count = int(allreduce(comm, len(self.cells)))
        keys = np.full(len(self._buffer.array), np.iinfo(np.int64).max)
        starts = [0]
        for field in self.fields.values():
            width = field.element.dim * field.components
            places = starts[-1] + self.cells[:, None] * width + np.arange(width)
            np.minimum.at(keys, field.dofs.ravel(), places.ravel())
            starts.append(starts[-1] + cell_count * width)

        # An earlier cell may lie on another rank, which has the value as a ghost.
        owned = keys[: self.owned]
        route = Route(comm, self._map.owners)
        shared = route.send(self._map.ghosts) - self._map.local_range[0]
        their_keys = route.send(keys[self.owned :].reshape(-1, block))
        np.minimum.at(owned.reshape(-1, block), shared, their_keys)

        counts = np.array([np.count_nonzero(owned < start) for start in starts])
        ends = allreduce(comm, counts).tolist()
        spans = {name: slice(ends[i], ends[i + 1]) for i, name in enumerate(self.fields)}
        return Permutation(comm, sorted_positions(comm, owned)), spans


def cell_dofs(functions: dolfinx.fem.FunctionSpace) -> Indices:
    """(cells, values per cell): the place of each value in a function's array, ghost cells too."""
    blocks = functions.dofmap.list.astype(np.int64)
    size = functions.dofmap.bs
    unrolled = blocks[:, :, None] * size + np.arange(size)
    return unrolled.reshape(len(blocks), blocks.shape[1] * size)
