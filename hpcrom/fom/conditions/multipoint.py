"""Periodicity and slip, as multi-point constraints: some values follow from others, u = E u.

E is the identity but in the rows of those dependent values. The equations become

    E^T F(E u) = 0    in the other rows,        u - E u = 0    in those.

So a state keeps all its values, and a basis of snapshots meets the constraints by construction.
Every rank works out all of them: they grow only as the boundary.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from hpcrom.fom.forms.tabulation import patches
from hpcrom.fom.forms.terms import multiply
from hpcrom.fom.space import Field, Space
from hpcrom.mesh.periodic import Pairing
from hpcrom.parallel.slices import start_of
from hpcrom.study.domain import Array, Indices, Mask

Row = dict[int, float]
"""A combination of values, by their stored positions."""

CORNER = np.cos(np.radians(40))
"""Facets whose normals differ by more meet in an edge or a corner, and not in a curve."""
_PIVOT = 0.2
"""A constraint is passed over if its free values have less of it: prescribed values win."""
_ROUND_OFF = 1e-11


@dataclass(frozen=True)
class Multipoint:
    """`dependent` are the owned values that follow from others. Methods are collective."""

    dependent: Mask
    matrix: PETSc.Mat

    def expanded(self, states: Array) -> Array:
        """E u, also for each row."""
        return multiply(self.matrix, states)

    def folded(self, loads: Array) -> Array:
        """E^T r, also for each row."""
        return multiply(self.matrix, loads, transpose=True)


def slipping_fields(space: Space) -> list[Field]:
    """Slip holds the velocity or, if there is no such field, all vectors."""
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
    """Collective. On a mesh that moves, the walls' normals are those of the `shaped` space."""
    if slip is None and not (pairings or ties):
        return None
    nodes = _Nodes(space, fixed)
    solved = _Elimination(nodes.fixed)
    for name, tie in ties.items():
        for row in _periodic_rows(nodes, space.fields[name], tie):
            solved.add(row)
    for pairing in pairings:
        for field in space.fields.values():
            for row in _periodic_rows(nodes, field, pairing):
                solved.add(row)
    if slip is not None:
        for field in slipping_fields(space):
            for row in list(_slip_rows(nodes, shaped, field, slip, solved)):
                solved.add(row)
    return _assembled(space, solved.dependent, nodes.numbers)


def gliding_constraints(
    space: Space, fixed: Mask, sides: Indices, normals: Array, pairings: list[Pairing]
) -> Multipoint:
    """Collective. The one field d is periodic, and d . n = 0 on these sides of the skin."""
    nodes, (field,) = _Nodes(space, fixed), space.fields.values()
    solved = _Elimination(nodes.fixed, least=1e-3)
    for positions, normal in zip(nodes.on_skin(field, sides)[0], normals.tolist(), strict=True):
        for values in positions.tolist():
            solved.add(dict(zip(values, normal, strict=True)))
    for row in (row for pairing in pairings for row in _periodic_rows(nodes, field, pairing)):
        solved.add(row)
    return _assembled(space, solved.dependent, nodes.numbers)


class _Nodes:
    """Gathers values on facets from all ranks. It notes their PETSc `numbers`, and the `fixed`."""

    def __init__(self, space: Space, fixed: Mask) -> None:
        self.space, self.numbers, self.fixed = space, dict[int, int](), set[int]()
        numbers = start_of(space.comm, space.owned) + np.arange(space.owned)
        columns = (space.ordering.positions, numbers, fixed, *space.points.T)
        self._table = np.column_stack([space.ghosted(1.0 * column) for column in columns])

    def on(self, field: Field, cells: Indices, facets: Indices, *more: Any) -> list[Any]:
        """Collective. For these sides on all ranks, by their numbers in the whole mesh: those, the
        positions (sides, nodes, components), the points (sides, nodes, d), and `more` arrays."""
        space = self.space
        closures = np.array(field.element.entity_closure_dofs[space.data.dimension - 1])
        mine = space.cells[cells] * len(closures) + facets
        own = self._table[field.dofs[cells[:, None], closures[facets]]]
        sides, table, *rest = (np.concatenate(space.comm.allgather(a)) for a in (mine, own, *more))
        order = np.argsort(sides)
        positions, numbers, fixed = np.moveaxis(table[order, ..., :3].astype(np.int64), -1, 0)
        self.numbers |= zip(positions.ravel().tolist(), numbers.ravel().tolist(), strict=True)
        self.fixed.update(positions[fixed > 0].tolist())
        return [sides[order], positions, table[order, :, 0, 3:], *(a[order] for a in rest)]

    def on_skin(self, field: Field, sides: Indices) -> tuple[Indices, Array]:
        """Collective. The positions and the points on these sides of the skin, in their order."""
        skin = self.space.data
        chosen = np.isin(np.arange(len(skin.opposite)), sides).reshape(len(skin.cells), -1)
        known, positions, points = self.on(field, *np.nonzero(self.space.on_own_cells(chosen)))
        order = np.searchsorted(known, skin.whole_sides(sides))
        return positions[order], points[order]


def _periodic_rows(nodes: _Nodes, field: Field, pairing: Pairing) -> Iterator[Row]:
    """u(R x + t) - R u(x) = 0; a scalar is not turned."""
    (first, points), (second, images) = (
        nodes.on_skin(field, s) for s in (pairing.sides, pairing.images)
    )
    second = np.take_along_axis(second, pairing.partners(points, images)[:, :, None], axis=1)
    rotation = pairing.rotation if field.vector else np.ones((1, 1))
    pairs = np.concatenate([first, second], axis=2).reshape(-1, 2 * field.components)
    for values, others in np.unique(pairs, axis=0).reshape(-1, 2, field.components).tolist():
        for other, factors in zip(others, rotation.tolist(), strict=True):
            yield _sum([(1.0, {other: 1.0}), (-1.0, dict(zip(values, factors, strict=True)))])


def _slip_rows(
    nodes: _Nodes, space: Space, field: Field, sides: Mask, solved: "_Elimination"
) -> Iterator[Row]:
    """u . n = 0, with n the integral of the node's basis function times the normal.

    Then exactly nothing flows through the wall (Engelman, Sani and Gresho 1982). At a corner there
    is one such normal for each wall.
    """
    d = field.components
    closures = np.array(field.element.entity_closure_dofs[d - 1])
    parts = [(np.empty(0, np.int64),) * 2 + (np.empty((0, closures.shape[1], d)), np.empty((0, d)))]
    for patch in patches(space, field.element.degree + d * space.degree, sides):
        areas, basis = patch.weights[:, :, None] * patch.normals, patch.basis(field)[0]
        moments = basis[:, closures[patch.facet]].T @ areas
        if space.data.cell == "tetrahedron" and field.element.degree == 2:
            # The function of a flat quadratic triangle's vertex has no integral. What curvature
            # leaves of its moment may point anywhere, even along the wall.
            moments[:, :3] = 0
        parts.append((patch.cells, np.full(len(areas), patch.facet), moments, areas.sum(axis=1)))
    _, positions, _, moments, areas = nodes.on(
        field, *map(np.concatenate, zip(*parts, strict=True))
    )

    # By node, with a periodic one in the place of its image: each facet's area and moment.
    around: defaultdict[int, list[list[tuple[Row, Row]]]] = defaultdict(list)
    for side, node in np.ndindex(positions.shape[:2]):
        values = [solved.resolved({value: 1.0}) for value in positions[side, node].tolist()]
        area, moment = (
            _sum(list(zip(n.tolist(), values, strict=True)))
            for n in (areas[side], moments[side, node])
        )
        walls = around[min(value for row in values for value in (row or [-1]))]
        alike = (wall for wall in walls if _cosine(wall[0][0], area) > CORNER)
        if (wall := next(alike, None)) is None:
            walls.append(wall := [])
        wall.append((area, moment))
    for wall in (wall for walls in around.values() for wall in walls):
        area, moment = (_sum([(1.0, pair[k]) for pair in wall]) for k in range(2))
        # A function with no integral has no say.
        yield moment if _length(moment) > 1e-3 * _length(area) / closures.shape[1] else area


class _Elimination:
    """Gauss and Jordan's, a row at a time. `dependent` gives each such value in terms of others."""

    def __init__(self, fixed: set[int], least: float = _PIVOT) -> None:
        self._fixed, self._least, self.dependent = fixed, least, dict[int, Row]()
        self._users: defaultdict[int, set[int]] = defaultdict(set)

    def resolved(self, row: Row) -> Row:
        return _sum([(factor, self.dependent.get(v, {v: 1.0})) for v, factor in row.items()])

    def add(self, row: Row) -> None:
        length, row = _length(row), self.resolved(row)
        free = {value: abs(factor) for value, factor in row.items() if value not in self._fixed}
        if (largest := max(free.values(), default=0.0)) <= self._least * length:
            return
        pivot = max(value for value, size in free.items() if size > 0.55 * largest)
        self.dependent[pivot] = {v: -f / row[pivot] for v, f in row.items() if v != pivot}
        for value in [pivot, *self._users.pop(pivot, ())]:
            self.dependent[value] = self.resolved(self.dependent[value])
            for other in self.dependent[value]:
                self._users[other].add(value)


def _sum(parts: list[tuple[float, Row]]) -> Row:
    total: defaultdict[int, float] = defaultdict(float)
    size = 0.0
    for weight, row in parts:
        for value, factor in row.items():
            total[value] += weight * factor
            size = max(size, abs(weight * factor))
    return {value: factor for value, factor in total.items() if abs(factor) > _ROUND_OFF * size}


def _length(row: Row) -> float:
    return float(sum(factor**2 for factor in row.values()) ** 0.5)


def _cosine(a: Row, b: Row) -> float:
    product = sum(factor * b.get(value, 0.0) for value, factor in a.items())
    return product / (_length(a) * _length(b) or 1.0)


def _assembled(space: Space, dependent: dict[int, Row], numbers: dict[int, int]) -> Multipoint:
    first, mask = start_of(space.comm, space.owned), np.zeros(space.owned, bool)
    entries = []
    for value, row in dependent.items():
        if 0 <= (i := numbers[value] - first) < space.owned:
            mask[i] = True
            entries += [(factor, i, numbers[other]) for other, factor in row.items()]
    own = np.flatnonzero(~mask)
    units = np.column_stack([np.ones(len(own)), own, first + own])
    values, i, j = np.vstack([units, np.reshape(entries, (-1, 3))]).T
    rows = sparse.csr_matrix((values, (i.astype(int), j.astype(int))), (space.owned, space.size))
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    sizes = ((space.owned, space.size),) * 2
    return Multipoint(mask, PETSc.Mat().createAIJ(sizes, csr=csr, comm=space.comm))


def slip_sides(space: Space, study: Any) -> Mask:
    walls = [i for i, boundary in enumerate(study.boundary.values()) if boundary.slip]
    return np.isin(space.marks, walls) & space.off_axis()
