"""Periodicity and slip, as multi-point constraints: some values follow from others, u = E u.

A *value* is one degree of freedom of the state u, and each MPI rank *owns* some of them. E is the
identity but in the rows of the *dependent* values. The equations F(u) = 0 become

    E^T F(E u) = 0    in the other rows,        u - E u = 0    in those.

So a state keeps all its values, and any combination of solutions meets the constraints.

Every rank works out all constraints, since their number grows only as the boundary does. A
constraint sum_i a_i u_i = 0 is a `Row`, which maps i to a_i. Here i is the value's *position* in a
global numbering that does not depend on the partition. An `Elimination` solves each constraint for
one value by Gauss-Jordan elimination, and drops those that nearly repeat the others.

A *side* is a facet as one cell sees it, and has the number cell * facets per cell + facet. The
*skin*, `space.data`, is the layer of cells along the boundary, which every rank holds whole. A
`Pairing` lists sides of the skin and their images under a rigid motion x -> R x + t.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from hpcrom.fom.conditions.elimination import Elimination, Row, combination, cosine, length
from hpcrom.fom.forms.tabulation import patches
from hpcrom.fom.forms.terms import multiply
from hpcrom.fom.space import Field, Space
from hpcrom.fom.transfer import distributed_matrix
from hpcrom.mesh.periodic import Pairing
from hpcrom.parallel.slices import start_of
from hpcrom.study.domain import Array, Indices, Mask

CORNER_COSINE = np.cos(np.radians(40))
"""Facets whose normals have a smaller cosine meet in an edge or a corner, and not in a curve."""
_LEAST_PIVOT = 0.2
"""A constraint is dropped unless some value that is neither prescribed nor dependent has a factor
above this share of the constraint's Euclidean norm."""
_LEAST_PIVOT_OF_FLAT_FACES = 1e-3
"""The same where the normals are exact, so that faces at a small angle each keep their own."""
_NO_MOMENT = 1e-3
"""A basis function has no integral if that is below this share of the mean over a facet's nodes."""


@dataclass(frozen=True)
class Multipoint:
    """The `matrix` E, and which of the owned values are `dependent`. Methods are collective."""

    dependent: Mask
    matrix: PETSc.Mat

    def expanded(self, states: Array) -> Array:
        """E u, for a state or for each row: the dependent values are set from the others."""
        return multiply(self.matrix, states)

    def folded(self, loads: Array) -> Array:
        """E^T r, for a load or for each row: the dependent equations are added to the others."""
        return multiply(self.matrix, loads, transpose=True)


def slipping_fields(space: Space) -> list[Field]:
    """The fields that slip applies to: the velocity or, if there is no such field, all vectors."""
    vectors = [field for field in space.fields.values() if field.vector]
    return [field for field in vectors if field.name == "velocity"] or vectors


def multipoint_constraints(
    space: Space,
    *,
    slip: Mask | None,
    pairings: list[Pairing],
    ties: Mapping[str, Pairing],
    fixed: Mask,
    shaped: Space,
) -> Multipoint | None:
    """Collective. Return E for a problem, or None if it has no slip, pairings or ties.

    The ties are eliminated first, then periodicity, and slip last. Where constraints conflict, the
    earlier one holds.

    Args:
        slip: (cells, facets), the sides on which u . n = 0, or None on all ranks.
        pairings: the pairs of boundaries on which all fields repeat.
        ties: by field, the two faces of those cuts in the mesh (thin walls) across which the field
            is continuous.
        fixed: which owned values are prescribed. These never become dependent.
        shaped: the same space on the deformed mesh whose normals are used for slip. If the mesh
            does not move, it is `space`.
    """
    if slip is None and not (pairings or ties):
        return None
    boundary = _BoundaryValues(space, fixed)
    elimination = Elimination(boundary.fixed, _LEAST_PIVOT)
    for name, tie in ties.items():
        for row in _periodic_rows(boundary, space.fields[name], tie):
            elimination.add(row)
    for pairing in pairings:
        for field in space.fields.values():
            for row in _periodic_rows(boundary, field, pairing):
                elimination.add(row)
    if slip is not None:
        for field in slipping_fields(space):
            for row in _slip_rows(boundary, elimination, shaped, field, slip):
                elimination.add(row)
    return _assembled(space, elimination.dependent, boundary.indices)


def flat_face_constraints(
    space: Space, *, fixed: Mask, sides: Indices, normals: Array, pairings: list[Pairing]
) -> Multipoint:
    """Collective. The constraints on a displacement d of the mesh, which is the space's one field.

    They are d . n = 0 on these `sides` of the skin, with their `normals`, (sides, dimension), and
    periodicity on the `pairings`. The `fixed` values never become dependent.
    """
    (field,) = space.fields.values()
    boundary = _BoundaryValues(space, fixed)
    elimination = Elimination(boundary.fixed, _LEAST_PIVOT_OF_FLAT_FACES)
    positions, _ = boundary.on_skin(field, sides)
    for of_side, normal in zip(positions.tolist(), normals.tolist(), strict=True):
        for of_node in of_side:
            elimination.add(dict(zip(of_node, normal, strict=True)))
    for pairing in pairings:
        for row in _periodic_rows(boundary, field, pairing):
            elimination.add(row)
    return _assembled(space, elimination.dependent, boundary.indices)


class _SideValues(NamedTuple):
    """The values of one field on some sides of all ranks, sorted by the sides' numbers.

    Attributes:
        numbers: (sides,), those of the sides in the whole mesh.
        positions: (sides, nodes, components), those of the values.
        points: (sides, nodes, dimension), the coordinates of the nodes.
        order: the permutation that sorted the sides, from their order rank after rank.
    """

    numbers: Indices
    positions: Indices
    points: Array
    order: Indices


class _BoundaryValues:
    """Gathers the values on chosen sides from all ranks, and records two facts about each value.

    Attributes:
        indices: by position, the value's global index in PETSc's vectors.
        fixed: the positions of those that are prescribed.
    """

    def __init__(self, space: Space, fixed: Mask) -> None:
        """Collective. Tabulate the position, global index, `fixed` flag and point of each value.

        The tables include the ghosts: the values of other ranks that this rank's cells touch.
        """
        self.space = space
        self.indices: dict[int, int] = {}
        self.fixed: set[int] = set()
        indices = start_of(space.comm, space.owned) + np.arange(space.owned)
        labels = np.array([space.ordering.positions, indices, fixed], dtype=float)
        self._labels = space.columns(labels).astype(np.int64)
        self._points = space.columns(space.points.T)

    def on_sides(self, field: Field, cells: Indices, facets: Indices) -> _SideValues:
        """Collective. Gather the field's values on facet `facets[i]` of each local `cells[i]`.

        The gathered values are also entered in `indices` and, if they are prescribed, in `fixed`.
        """
        space = self.space
        facet_nodes = _facet_nodes(space, field)
        dofs = field.dofs[cells[:, None], facet_nodes[facets]]
        numbers = _from_all_ranks(space, space.cells[cells] * len(facet_nodes) + facets)
        order = np.argsort(numbers)
        labels = _from_all_ranks(space, self._labels[dofs])[order]
        points = _from_all_ranks(space, self._points[dofs[:, :, 0]])[order]
        positions, indices, fixed = np.moveaxis(labels, -1, 0)
        self.indices.update(zip(positions.ravel().tolist(), indices.ravel().tolist(), strict=True))
        self.fixed.update(positions[fixed > 0].tolist())
        return _SideValues(numbers[order], positions, points, order)

    def on_skin(self, field: Field, sides: Indices) -> tuple[Indices, Array]:
        """Collective. Gather the field's values on the sides with these numbers in the skin.

        Returns their positions, (sides, nodes, components), and the coordinates of the nodes,
        (sides, nodes, dimension). Both follow the order of `sides`.
        """
        skin = self.space.data
        chosen = np.isin(np.arange(len(skin.opposite)), sides).reshape(len(skin.cells), -1)
        cells, facets = np.nonzero(self.space.on_own_cells(chosen))
        values = self.on_sides(field, cells, facets)
        order = np.searchsorted(values.numbers, skin.whole_sides(sides))
        return values.positions[order], values.points[order]


def _periodic_rows(boundary: _BoundaryValues, field: Field, pairing: Pairing) -> Iterator[Row]:
    """Collective. The constraints u(R x + t) - R u(x) = 0, for the pairing's motion R x + t.

    There is one for each component at each node x of its sides. A scalar is not rotated.
    """
    sources, source_points = boundary.on_skin(field, pairing.sides)
    images, image_points = boundary.on_skin(field, pairing.images)
    partners = pairing.partners(source_points, image_points)
    images = np.take_along_axis(images, partners[:, :, None], axis=1)
    rotation = pairing.rotation if field.vector else np.ones((1, 1))

    # A node that several sides share gives its constraints once.
    pairs = np.concatenate([sources, images], axis=2).reshape(-1, 2 * field.components)
    distinct = np.unique(pairs, axis=0).reshape(-1, 2, field.components)
    for at_source, at_image in distinct.tolist():
        for value, factors in zip(at_image, rotation.tolist(), strict=True):
            rotated = dict(zip(at_source, factors, strict=True))
            yield combination([(1.0, {value: 1.0}), (-1.0, rotated)])


class _FacetAtNode(NamedTuple):
    """What one facet adds to the normal at one of its nodes. Both are rows u . n of that node.

    For `area`, n is the integral of the facet's unit normal. For `moment`, it is the integral of
    the unit normal times the node's basis function.
    """

    area: Row
    moment: Row


def _slip_rows(
    boundary: _BoundaryValues, elimination: Elimination, space: Space, field: Field, sides: Mask
) -> list[Row]:
    """Collective. Return the constraints u . n = 0 at the nodes of these sides, (cells, facets).

    The facets around a node are grouped into smooth walls. A facet joins the first wall whose first
    facet has a normal within the angle of `CORNER_COSINE` of its own. Each wall gives one
    constraint, so a corner has several.

    n is the integral over the wall of the node's basis function times the unit normal. Then exactly
    nothing flows through the wall (Engelman, Sani and Gresho 1982). Where that integral is
    negligible, n is the integral of the unit normal alone.

    The rows are written in the values that the `elimination` has left independent. So nodes that
    are periodic images of each other count as one node.
    """
    positions, moments, areas = _normal_integrals(boundary, space, field, sides)
    side_count, node_count, _ = positions.shape

    # For each node, its smooth walls, and for each of those, its facets.
    walls_at: defaultdict[int, list[list[_FacetAtNode]]] = defaultdict(list)
    for side, node in np.ndindex(side_count, node_count):
        components = [elimination.resolved({i: 1.0}) for i in positions[side, node].tolist()]
        facet = _FacetAtNode(
            area=combination(zip(areas[side].tolist(), components, strict=True)),
            moment=combination(zip(moments[side, node].tolist(), components, strict=True)),
        )
        # A node is known by its first independent value. A component that is held at 0 has none.
        walls = walls_at[min(min(row, default=-1) for row in components)]
        for wall in walls:
            if cosine(wall[0].area, facet.area) > CORNER_COSINE:
                wall.append(facet)
                break
        else:
            walls.append([facet])

    rows = []
    for walls in walls_at.values():
        for wall in walls:
            area = combination((1.0, facet.area) for facet in wall)
            moment = combination((1.0, facet.moment) for facet in wall)
            # A basis function with no integral carries no flux, and takes the mean normal.
            has_moment = length(moment) > _NO_MOMENT * length(area) / node_count
            rows.append(moment if has_moment else area)
    return rows


def _normal_integrals(
    boundary: _BoundaryValues, space: Space, field: Field, sides: Mask
) -> tuple[Indices, Array, Array]:
    """Collective. Integrate the unit normal over these sides, and gather them from all ranks.

    Returns:
        The positions of the field's values, (sides, nodes, dimension); the integrals of the normal
        times each node's basis function, in the same shape; and those of the normal alone, (sides,
        dimension).
    """
    dimension = field.components
    facet_nodes = _facet_nodes(space, field)
    cells = [np.empty(0, np.int64)]
    facets = [np.empty(0, np.int64)]
    moments = [np.empty((0, facet_nodes.shape[1], dimension))]
    areas = [np.empty((0, dimension))]
    for patch in patches(space, field.element.degree + dimension * space.degree, sides):
        weighted_normals = patch.weights[:, :, None] * patch.normals
        basis = patch.basis(field)[0][:, facet_nodes[patch.facet]]
        of_nodes = basis.T @ weighted_normals
        if space.data.cell == "tetrahedron" and field.element.degree == 2:
            # The function of a flat quadratic triangle's vertex has no integral. What curvature
            # leaves of its moment may point anywhere, even along the wall.
            of_nodes[:, :3] = 0
        cells.append(patch.cells)
        facets.append(np.full(len(patch.cells), patch.facet))
        moments.append(of_nodes)
        areas.append(weighted_normals.sum(axis=1))
    values = boundary.on_sides(field, np.concatenate(cells), np.concatenate(facets))
    return (
        values.positions,
        _from_all_ranks(space, np.concatenate(moments))[values.order],
        _from_all_ranks(space, np.concatenate(areas))[values.order],
    )


def _assembled(space: Space, dependent: dict[int, Row], indices: dict[int, int]) -> Multipoint:
    """Collective. Assemble E as a distributed matrix.

    `dependent` maps the position of each dependent value to the combination that it equals, which
    becomes its row of E. `indices` maps a position to the global index in PETSc's vectors.
    """
    first = start_of(space.comm, space.owned)
    is_dependent = np.zeros(space.owned, bool)
    entries = []
    for position, row in dependent.items():
        local = indices[position] - first
        if 0 <= local < space.owned:
            is_dependent[local] = True
            entries += [(factor, local, indices[other]) for other, factor in row.items()]
    independent = np.flatnonzero(~is_dependent)
    diagonal = np.column_stack([np.ones(len(independent)), independent, first + independent])
    factors, rows, columns = np.vstack([diagonal, np.reshape(entries, (-1, 3))]).T
    own_rows = sparse.csr_matrix(
        (factors, (rows.astype(int), columns.astype(int))), shape=(space.owned, space.size)
    )
    return Multipoint(is_dependent, distributed_matrix(space, own_rows, space.owned))


def _facet_nodes(space: Space, field: Field) -> Indices:
    """(facets, nodes per facet): the nodes of the field's element on each facet of a cell."""
    return np.array(field.element.entity_closure_dofs[space.data.dimension - 1])


def _from_all_ranks(space: Space, rows: np.ndarray) -> np.ndarray:
    """Collective. The rows of all ranks, one rank's after another's."""
    return np.concatenate(space.comm.allgather(rows))
