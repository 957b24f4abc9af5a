"""The assembler: it evaluates finite element functions at quadrature points, and integrates there.

The basis is tabulated on the reference cell only. By the chain rule, each derivative in space is

    d^a phi / dx^a = sum_k c_ak(cell, point) d^k phi / dX^k,

with the reference coordinates X. So all cells of a patch are served by one matrix product with a
reference table, and the geometry enters through the factors c_ak. Nothing here is collective.

A *slot* is a value or a derivative of one component of the state or of the test function.
The components are counted through all fields. A derivative is named by its sorted axes, so () is
the value and (0, 1) is d^2 / dx dy. A vector with its *ghosts* also holds the values that other
ranks own in this rank's cells.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import combinations_with_replacement, product
from math import factorial, prod
from typing import Any, TypeVar

import basix
import numpy as np
from petsc4py import PETSc
from scipy.spatial import KDTree

from hpcrom.fom.forms.rules import Rule
from hpcrom.fom.forms.slots import Axes, Monomial, Slot
from hpcrom.fom.space import Field, Space
from hpcrom.study.domain import Array, Indices, Mask

Key = TypeVar("Key")

_POINTS_PER_PATCH = 8192
"""So many keep the intermediate values of an integrand in the cache."""
_AFFINE = 16 * np.finfo(float).eps
"""A cell is affine if its Jacobian matrix varies by no more than this share."""

# glibc hands freed blocks back to the system unless it has once freed a larger one. Each operation
# on a patch would then fault in fresh pages, which can double its time. This frees a large one.
np.empty(2**24, np.uint8)


def patches(space: Space, rule: Rule | int, region: Mask | None = None) -> Iterator["Patch"]:
    """Cuts a region into patches. A number stands for the default rule of that degree.

    The region chooses local cells, (cells,), or their sides, (cells, facets). None is all cells.
    """
    if not isinstance(rule, Rule):
        rule = Rule(rule)
    if region is None:
        region = np.ones(len(space.cells), bool)
    if region.ndim == 1:
        parts: dict[int | None, Mask] = {None: region}
    else:
        parts = {facet: region[:, facet] for facet in range(region.shape[1])}
    nodes = max(field.element.dim for field in space.fields.values())
    for facet, chosen in parts.items():
        reference = ReferencePoints(space, rule, facet)
        cells = np.flatnonzero(chosen)
        step = max(_POINTS_PER_PATCH // max(len(reference.weights), nodes), 1)
        if len(cells) > step:  # In the order of a k-d tree, a patch shares few nodes with others.
            cells = cells[KDTree(space.corners[cells].mean(axis=1)).indices]
        for start in range(0, len(cells), step):
            yield Patch(space, reference, np.sort(cells[start : start + step]))


def add_to(sums: dict[Key, Any], key: Key, value: Any) -> None:
    """Adds the value to sums[key], which counts as zero at first. No array is changed in place."""
    sums[key] = sums[key] + value if key in sums else value


class ReferencePoints:
    """A rule in the reference cell, or on one of its facets, with the tables of bases there.

    Attributes:
        points: (points, dimension), in the coordinates of the cell.
        weights: they add up to the volume of the reference cell, or to the area of its facet.
    """

    def __init__(self, space: Space, rule: Rule, facet: int | None = None) -> None:
        self.facet = facet
        self._tables: dict[tuple[int, Axes], Array] = {}
        self._elements: list[Any] = []
        dimension = space.data.dimension
        shape = basix.CellType[space.data.cell]
        if facet is None:
            self.points, self.weights = rule.on(shape)
            return
        vertices = np.asarray(basix.geometry(shape))[space.data.local_facets[facet]]
        if dimension == 1:
            self.points = vertices
            self.weights = np.ones(1)
            return
        points, weights = rule.on(basix.cell.subentity_types(shape)[dimension - 1][facet])
        edges = vertices[1:dimension] - vertices[0]
        self.points = vertices[0] + points @ edges
        self.weights = weights * np.linalg.det(edges @ edges.T) ** 0.5

    def table(self, element: Any, axes: Axes = ()) -> Array:
        """A scalar Basix element's basis, differentiated along reference axes: (points, nodes)."""
        if (id(element), axes) not in self._tables:
            self._elements.append(element)  # So that no other object takes its id.
            dimension = self.points.shape[1]
            tables = element.tabulate(len(axes), self.points)[..., 0]
            for k in combinations_with_replacement(range(dimension), len(axes)):
                index = basix.index(*(k.count(axis) for axis in range(dimension)))
                self._tables[id(element), k] = tables[index].copy()
        return self._tables[id(element), axes]


class Patch:
    """Some local cells, or the same local facet of each, with the points of a rule.

    Values at the points have the shape (cells, points), or broadcast to it. In memory the cells
    vary fastest, so that NumPy's inner loops are long.

    Attributes:
        cells: their local numbers.
        shape: the numbers of cells and of points in each.
        facet: the number of the facet in each cell, or None for the cells themselves.
        inverse: [cell, point, r, d] is dX_r / dx_d. It has one point only if all cells are affine.
        volumes: the factor by which the reference weights are multiplied: that of the volume or
            the area, and 2 pi r on a body of revolution.
    """

    def __init__(self, space: Space, reference: ReferencePoints, cells: Indices) -> None:
        self.space = space
        self.reference = reference
        self.cells = cells
        self.facet = reference.facet
        self.shape = len(cells), len(reference.weights)
        self._chains: dict[Axes, dict[Axes, Array]] = {}
        self._dofs: dict[tuple[int, ...], Indices] = {}

        # The map of a straight simplex is affine. That of another cell may be.
        self._affine = space.degree == 1 and space.data.simplex
        jacobians = np.stack([self.map_derivative((r,)) for r in range(space.data.dimension)], -1)
        changes = np.abs(jacobians - jacobians[:, :1])
        column_sizes = np.abs(jacobians[:, :1]).max(axis=2, keepdims=True)
        if (changes <= _AFFINE * column_sizes).all():
            self._affine = True
            jacobians = jacobians[:, :1]
        self.inverse: Array = np.asfortranarray(np.linalg.inv(jacobians))
        volumes = np.abs(np.linalg.det(jacobians))
        if self.facet is not None:
            volumes = volumes * np.linalg.norm(self._conormals, axis=2)
        if space.axisymmetric:
            volumes = volumes * 2 * np.pi * self.positions[:, :, 1]
        self.volumes: Array = np.asfortranarray(volumes)

    # The geometry.

    @cached_property
    def weights(self) -> Array:
        """The weights of the points, (cells, points)."""
        return np.asfortranarray(self.volumes * self.reference.weights)

    @property
    def positions(self) -> Array:
        """The coordinates of the points, (cells, points, dimension)."""
        corners = self.space.corners[self.cells]
        table = self.reference.table(self.space.geometry)
        return np.asarray(corners[:, :1] + table @ (corners - corners[:, :1]))

    @property
    def normals(self) -> Array:
        """The unit normals that point out of the cells, (cells, points, dimension)."""
        normals = self._conormals / np.linalg.norm(self._conormals, axis=2, keepdims=True)
        return np.broadcast_to(normals, (*self.shape, normals.shape[2]))

    @property
    def numbers(self) -> Indices:
        """A number for each point, (cells, points), which is the same on any partition."""
        points = self.shape[1]
        sides = self.space.cells[self.cells] * len(self.space.data.local_facets) + (self.facet or 0)
        return np.asarray(sides[:, None] * points + np.arange(points))

    def map_derivative(self, axes: Axes) -> Array:
        """The position, differentiated along reference axes: (cells, points or 1, dimension)."""
        table = self.reference.table(self.space.geometry, axes)
        corners = self.space.corners[self.cells]
        if self._affine:
            table = table[:1]
        # Differences of the corners lose no digits far from the origin.
        return np.tensordot(corners - corners[:, :1], table, (1, 1)).swapaxes(1, 2)

    @property
    def _conormals(self) -> Array:
        """J^-T N, for the normal N of the reference facet."""
        normals = basix.cell.facet_outward_normals(basix.CellType[self.space.data.cell])
        return np.einsum("r,cqrd->cqd", normals[self.facet], self.inverse)

    # From nodal values to the points.

    def evaluate(self, slots: Iterable[Slot], vectors: Array) -> dict[Slot, Array]:
        """The slots of a state with its ghosts, each as (cells, points).

        For several states, (count, values), each result is (count, cells, points).
        """
        by_component = defaultdict(set)
        for slot in slots:
            by_component[slot.component].add(slot.axes)
        values: dict[Slot, Array] = {}
        for component, derivatives in by_component.items():
            nodal = vectors.take(self.dofs(component)[:, 0], axis=-1)
            found = self.interpolate(self.element(component), nodal, derivatives)
            values |= {Slot(component, axes): found[axes] for axes in derivatives}
        return values

    @np.errstate(all="ignore")
    def interpolate(
        self, element: Any, nodal: Array, derivatives: Iterable[Axes]
    ) -> dict[Axes, Array]:
        """These derivatives of a function of a scalar Lagrange element, each (cells, points).

        Its nodal values are (nodes, cells). Both may have a first axis more, for several functions.
        """
        # One matrix product serves all cells and states, and leaves the points as the slowest axis.
        columns = nodal.swapaxes(0, -2).reshape(element.dim, -1)
        shape = self.shape[1], *nodal.shape[:-2], self.shape[0]
        points_last = *range(1, len(shape)), 0
        on_reference: dict[Axes, Array] = {}
        values: dict[Axes, Array] = {}
        for axes in derivatives:
            for k, factor in self._chain(axes).items():
                if k not in on_reference:
                    found = self.reference.table(element, k) @ columns
                    on_reference[k] = found.reshape(shape).transpose(points_last)
                add_to(values, axes, factor * on_reference[k] if axes else on_reference[k])
        return values

    def basis(self, field: Field, axes: Axes = ()) -> Array:
        """The field's basis, differentiated along these axes: (cells or 1, points, nodes)."""
        terms = self._chain(axes).items()
        return np.asarray(
            sum(factor[..., None] * self.reference.table(field.element, k) for k, factor in terms)
        )

    # From the points to vectors and matrices.

    @np.errstate(all="ignore")
    def add_vector(
        self, result: Array, fluxes: Mapping[Slot, Any], *, unsigned: bool = False
    ) -> None:
        """Adds the integrals of sum_s fluxes[s] v_s to a vector with ghosts, for each basis v.

        With `unsigned`, the tables and the geometry count by their sizes, so that nothing cancels.
        """
        monomials: dict[Monomial, Any] = {(slot,): flux for slot, flux in fluxes.items()}
        for (component,), block in _by_components(monomials).items():
            factors = self.on_reference_cell(block, unsigned=unsigned)
            element = self.element(component)
            table = np.concatenate([self.reference.table(element, k) for (k,) in factors])
            weighted = self._weighted(list(factors.values())).reshape(len(table), -1)
            if unsigned:
                table = np.abs(table)
                weighted = np.abs(weighted)
            np.add.at(result, self.dofs(component).ravel(), (table.T @ weighted).ravel())

    @np.errstate(all="ignore")
    def add_matrix(self, matrix: PETSc.Mat, slopes: Mapping[Any, Any]) -> None:
        """Adds the matrix of the integral of sum_st slopes[s, t] v_s u_t, without assembling it."""
        cells = len(self.cells)
        # The components of two fields go in together, as PETSc's search of a row is the main cost.
        blocks: dict[tuple[str, str], Array] = {}
        for (row, column), factors in _by_components(slopes).items():
            test, i = self.space.scalars[row]
            trial, j = self.space.scalars[column]
            if (test.name, trial.name) not in blocks:
                # The axes are the test's nodes and components, the trial's, and the cells.
                shape = *test.dofs.shape[1:], *trial.dofs.shape[1:], cells
                blocks[test.name, trial.name] = np.zeros(shape)
            local = self._element_matrices(test.element, trial.element, factors)
            blocks[test.name, trial.name][:, i, :, j] = local
        for names, block in blocks.items():
            rows, columns = (
                self.space.fields[name].dofs[self.cells].reshape(cells, -1).astype(PETSc.IntType)
                for name in names
            )
            values = np.ascontiguousarray(block.reshape(-1, cells).T)
            matrix.setValuesLocalRCV(rows, columns, values, PETSc.InsertMode.ADD_VALUES)

    def on_reference_cell(
        self, factors: Mapping[tuple[Axes, ...], Any], *, unsigned: bool = False
    ) -> dict[tuple[Axes, ...], Any]:
        """Rewrites a sum of products of derivatives in space as one of reference derivatives.

        A key holds the axes of each function in a product, and its value is that product's factor.
        """
        current = dict(factors)
        for place in range(len(next(iter(factors)))):
            rewritten: dict[tuple[Axes, ...], Any] = {}
            for key, factor in current.items():
                for k, link in self._chain(key[place]).items():
                    if unsigned:
                        link = np.abs(link)
                    term = factor * link if k else factor  # A value needs no chain rule.
                    add_to(rewritten, (*key[:place], k, *key[place + 1 :]), term)
            current = rewritten
        return current

    def element(self, component: int) -> Any:
        """The scalar Basix element of a component of the whole space."""
        field, _ = self.space.scalars[component]
        return field.element

    def dofs(self, *components: int) -> Indices:
        """The places of some components of one field in a state with its ghosts.

        They are (nodes, components, cells).
        """
        if components not in self._dofs:
            field, _ = self.space.scalars[components[0]]
            axes = [self.space.scalars[component][1] for component in components]
            places = field.dofs[self.cells][:, :, axes]
            self._dofs[components] = np.ascontiguousarray(places.transpose(1, 2, 0))
        return self._dofs[components]

    def _element_matrices(
        self, test: Any, trial: Any, slopes: Mapping[tuple[Axes, ...], Any]
    ) -> Array:
        """The matrix of each cell between two scalar elements: (test nodes, trial nodes, cells)."""
        by_test: dict[Axes, dict[Axes, Any]] = defaultdict(dict)
        for (k, m), factor in self.on_reference_cell(slopes).items():
            by_test[k][m] = factor
        cells, points = self.shape
        # fluxes[k, q, n, c] = sum_m weight factor_km d^m phi_n, at the point q of the cell c.
        fluxes = np.empty((len(by_test), points, trial.dim, cells))
        for flux, factors in zip(fluxes, by_test.values(), strict=True):
            tables = np.stack([self.reference.table(trial, m) for m in factors], axis=2)
            np.matmul(tables, self._weighted(list(factors.values())).swapaxes(0, 1), out=flux)
        tests = np.concatenate([self.reference.table(test, k) for k in by_test])
        local = tests.T @ fluxes.reshape(len(tests), -1)
        return local.reshape(test.dim, trial.dim, cells)

    def _weighted(self, factors: Sequence[Any]) -> Array:
        """The factors times the weights, as (factors, points, cells)."""
        cells, points = self.shape
        weighted = np.empty((len(factors), points, cells))
        for factor, result in zip(factors, weighted, strict=True):
            np.multiply(factor, self.weights, out=result.T)
        return weighted

    # The chain rule.

    def _chain(self, axes: Axes) -> dict[Axes, Array]:
        """The factors c_ak of this derivative a that do not vanish, each (cells, points or 1)."""
        if axes not in self._chains:
            factors: dict[Axes, Array]
            if not axes:
                factors = {axes: np.ones((1, 1))}
            elif len(axes) == 1:
                factors = {
                    (r,): self.inverse[:, :, r, axes[0]] for r in range(self.inverse.shape[2])
                }
            else:
                factors = self._higher_chain(axes)
            self._chains[axes] = {k: np.asfortranarray(c) for k, c in factors.items() if c.any()}
        return self._chains[axes]

    def _higher_chain(self, axes: Axes) -> dict[Axes, Array]:
        """The same for a derivative of any order, by inverting the formula of Faa di Bruno.

        That gives each reference derivative k as sum_a B_ka d^a phi / dx^a. Here a! B_ka is the sum
        over all ways to deal the derivatives in k to the coordinates x_d in a, at least one to
        each, of the product of those coordinates' derivatives.
        """
        dimension = self.space.data.dimension
        derivatives = [
            k
            for order in range(1, len(axes) + 1)
            for k in combinations_with_replacement(range(dimension), order)
        ]
        of_map = {k: self.map_derivative(k) for k in derivatives}
        matrix = np.zeros((*self.inverse.shape[:2], len(derivatives), len(derivatives)))
        for (row, k), (column, a) in product(enumerate(derivatives), repeat=2):
            repeats = prod(factorial(a.count(d)) for d in range(dimension))
            for deal in product(range(len(a)), repeat=len(k)):
                hands = [
                    tuple(r for r, receiver in zip(k, deal, strict=True) if receiver == place)
                    for place in range(len(a))
                ]
                if all(hands):
                    factors = (of_map[hand][:, :, d] for hand, d in zip(hands, a, strict=True))
                    matrix[:, :, row, column] += prod(factors) / repeats
        inverse = np.linalg.inv(matrix)[:, :, derivatives.index(axes)]
        return {k: inverse[:, :, column] for column, k in enumerate(derivatives)}


def _by_components(
    factors: Mapping[Monomial, Any],
) -> dict[tuple[int, ...], dict[tuple[Axes, ...], Any]]:
    """Sorts the factors of monomials by their slots' components, and then by their slots' axes."""
    blocks: dict[tuple[int, ...], dict[tuple[Axes, ...], Any]] = defaultdict(dict)
    for monomial, factor in factors.items():
        components = tuple(slot.component for slot in monomial)
        blocks[components][tuple(slot.axes for slot in monomial)] = factor
    return blocks
