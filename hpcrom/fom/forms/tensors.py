"""The projection of a quadratic term on one patch: T[i, j, k] = Q(V_j, V_k; W_i).

With L modes V, its cost is a matrix product of L^3 times the number of places at which the test
functions W are taken. Those places are the nodes if the elements are small, since a patch has
several times fewer nodes than quadrature points. Otherwise they are the points. Nothing here is
collective, and the working memory does not grow with the mesh.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from hpcrom.fom.forms.slots import Axes, Monomial, Slot
from hpcrom.fom.forms.tabulation import Patch, ReferencePoints, add_to, scaled
from hpcrom.study.domain import Array, Indices

_FEW_NODES = 10
"""Up to so many nodes to an element, its matrices are small enough to be worth assembling."""
_PRODUCTS_IN_CACHE = 2**15
"""So many products of two modes are formed at a time."""
_ENTRIES_IN_CACHE = 2**16
"""So many entries of element tensors are formed at a time."""
_LEAST_ROWS = 32
_LEAST_POINTS = 192
"""A matrix product over fewer rows or points than these would run far below the peak."""

Operator = dict[tuple[Axes, Slot, Axes], Any]
"""A bilinear form B(a)[v, b] between two scalar functions, which is linear in a state a. It holds
the factor of each product of a derivative of v, a slot of a and a derivative of b."""


class PatchTensor:
    """The integrand sum_str factors[s, t, r] v_s a_t b_r on a patch."""

    def __init__(self, patch: Patch, factors: dict[Monomial, Any]) -> None:
        self._patch = patch
        self._factors = factors

    def add_projection(self, tensor: Array, tests: Array, modes: Array) -> None:
        """Adds to T. The tests and the modes stand side by side, with their ghosts."""
        components = {slot.component for monomial in self._factors for slot in monomial}
        if all(self._patch.element(component).dim <= _FEW_NODES for component in components):
            for block in self._blocks:
                block.add_projection(tensor, tests, modes)
        else:
            self._add_by_points(tensor, tests, modes)

    @cached_property
    def _blocks(self) -> list["_NodalBlock"]:
        """The operators between the components of v and b. Equal ones form one block.

        In a convection (a . grad) b . v, all components share the operator a . grad.
        """
        patch = self._patch
        operators: dict[tuple[int, int], Operator] = defaultdict(dict)
        for (s, t, r), factor in self._factors.items():
            operators[s.component, r.component][s.axes, t, r.axes] = factor
        alike = defaultdict(list)
        for pair, operator in operators.items():
            fields = tuple(patch.space.scalars[component][0].name for component in pair)
            terms = frozenset((key, id(factor)) for key, factor in operator.items())
            alike[fields, terms].append(pair)
        return [_NodalBlock(patch, operators[pairs[0]], pairs) for pairs in alike.values()]

    def _add_by_points(self, tensor: Array, tests: Array, modes: Array) -> None:
        """At each point, the flux of a slot s is the matrix sum_t V_t (sum_r c_str V_r)^T."""
        patch = self._patch
        size = modes.shape[1]
        tested = patch.evaluate((s for s, _, _ in self._factors), tests.T)
        values = patch.evaluate((slot for _, *slots in self._factors for slot in slots), modes.T)
        step = max(_PRODUCTS_IN_CACHE // size**2, _LEAST_POINTS)
        winds: dict[tuple[Slot, ...], Array] = {}
        for s in tested:
            sums: dict[Slot, Array] = {}
            for (test, t, r), factor in self._factors.items():
                if test == s:
                    add_to(sums, t, scaled(factor, values[r]))
            weighted = _by_point([tested[s] * patch.weights])[:, 0]
            if tuple(sums) not in winds:  # The components of a convection share them.
                winds[tuple(sums)] = _by_point([values[t] for t in sums])
            first = winds[tuple(sums)].swapaxes(1, 2)
            second = _by_point(list(sums.values()))
            for start in range(0, len(weighted), step):
                points = slice(start, start + step)
                fluxes = (first[points] @ second[points]).reshape(-1, size * size)
                tensor += (weighted[points].T @ fluxes).reshape(tensor.shape)


def _by_point(values: list[Array]) -> Array:
    """Arrays (vectors, cells, points) as one of the shape (points x cells, arrays, vectors)."""
    vectors, cells, points = values[0].shape
    table = np.empty((points, cells, len(values), vectors))
    for i, part in enumerate(values):
        table[:, :, i] = part.T
    return table.reshape(points * cells, len(values), vectors)


@dataclass(frozen=True)
class _Rows:
    """The rows of a sparse matrix that have the same number of entries.

    Attributes:
        tests: (rows, pairs); for each pair of components, the place of the row in a state.
        columns: (rows, entries, pairs); the same for the column of each entry.
    """

    tests: Indices
    columns: Indices


class _NodalBlock:
    """An operator B(a), and the pairs of a component of v and one of b that it couples.

    The projection assembles the sparse matrices B(V_j) of the patch for all modes at once, applies
    them to all modes V_k, and multiplies the results by the tests.
    """

    def __init__(self, patch: Patch, operator: Operator, pairs: list[tuple[int, int]]) -> None:
        test, trial = (patch.element(component) for component in pairs[0])
        by_field: dict[str, Operator] = defaultdict(dict)
        for key, factor in operator.items():
            field, _ = patch.space.scalars[key[1].component]
            by_field[field.name][key] = factor
        self._parts = [_ElementTensors(patch, own, test, trial) for own in by_field.values()]
        tests = np.stack([patch.dofs(test).T for test, _ in pairs], axis=2)
        trials = np.stack([patch.dofs(trial).T for _, trial in pairs], axis=2)
        self._summing, self._groups = _sparsity(tests, trials)

    def add_projection(self, tensor: Array, tests: Array, modes: Array) -> None:
        """Adds this block's part of T."""
        size = modes.shape[1]
        first_part, *others = (part.matrices(modes) for part in self._parts)
        entries = self._summing @ sum(others, first_part)
        step = max(_PRODUCTS_IN_CACHE // size**2, _LEAST_ROWS)
        transposed = np.zeros((tests.shape[1], size * size))  # T[i, k, j].
        first = 0
        for group in self._groups:
            count, width, pairs = group.columns.shape
            matrices = entries[first : first + count * width].reshape(count, width, size)
            first += count * width
            for start in range(0, count, step):
                rows = slice(start, start + step)
                applied = modes.take(group.columns[rows], axis=0).reshape(-1, width, pairs * size)
                products = (applied.swapaxes(1, 2) @ matrices[rows]).reshape(-1, size * size)
                transposed += tests.take(group.tests[rows].ravel(), axis=0).T @ products
        tensor += transposed.reshape(tensor.shape).swapaxes(1, 2)


class _ElementTensors:
    """The integrals over each cell of an operator B(a)[v, b], for all basis functions a, v and b.

    The slots of a belong to one field. The tensors are kept as factors of each cell times products
    of three reference tables, since they are large and cheap to form.

    Attributes:
        _dofs: (cells, components x nodes), the places of a's nodal values in a state.
        _weights: (cells, components, terms), where a term is a point and three derivatives.
        _triples: (terms, nodes of a x test nodes x trial nodes).
    """

    def __init__(self, patch: Patch, operator: Operator, test: Any, trial: Any) -> None:
        by_component: dict[int, dict[tuple[Axes, ...], Any]] = defaultdict(dict)
        for (of_test, slot, of_trial), factor in operator.items():
            by_component[slot.component][slot.axes, of_test, of_trial] = factor
        factors = [patch.on_reference_cell(own) for own in by_component.values()]
        elements = patch.element(next(iter(by_component))), test, trial
        weights = []
        triples = []
        for derivatives in dict.fromkeys(key for own in factors for key in own):
            columns = [own.get(derivatives, 0.0) * patch.volumes for own in factors]
            weight = np.stack(np.broadcast_arrays(*columns), axis=1)
            weights.append(weight)
            summed = weight.shape[2] == 1  # It is constant in each cell.
            triples.append(_triple_table(patch.reference, elements, derivatives, summed=summed))
        self._dofs = np.concatenate([patch.dofs(component) for component in by_component]).T
        self._weights = np.concatenate(weights, axis=2)
        self._triples = np.vstack(triples)
        self._entries = test.dim * trial.dim

    def matrices(self, modes: Array) -> Array:
        """The cells' matrices B(V_j), as (cells x test nodes x trial nodes, modes)."""
        cells, nodes = self._dofs.shape
        matrices = np.empty((cells, self._entries, modes.shape[1]))
        step = max(_ENTRIES_IN_CACHE // (nodes * self._entries), 1)
        for start in range(0, cells, step):
            some = slice(start, start + step)
            tensors = self._weights[some].reshape(-1, len(self._triples)) @ self._triples
            tensors = tensors.reshape(-1, nodes, self._entries).swapaxes(1, 2)
            np.matmul(tensors, modes.take(self._dofs[some], axis=0), out=matrices[some])
        return matrices.reshape(-1, modes.shape[1])


def _triple_table(
    reference: ReferencePoints,
    elements: tuple[Any, ...],
    derivatives: tuple[Axes, ...],
    *,
    summed: bool,
) -> Array:
    """The weighted products of three bases, with a row for each point, or one for their sum."""
    tables = [reference.table(e, k) for e, k in zip(elements, derivatives, strict=True)]
    products = np.einsum("q,qa,qv,qb->qavb", reference.weights, *tables)
    rows = products.reshape(len(products), -1)
    return np.asarray(rows.sum(axis=0, keepdims=True) if summed else rows)


def _sparsity(tests: Indices, trials: Indices) -> tuple[sparse.csr_matrix, list[_Rows]]:
    """The pattern of the matrix between these nodes, each given as (cells, nodes, pairs).

    The rows are sorted by their numbers of entries, so that each group of rows is a dense array.
    It returns the matrix that sums the entries of the element matrices into those of the sparse
    one, and the groups.
    """
    row_dofs, rows = _numbered(tests)
    column_dofs, columns = _numbered(trials)
    keys = rows[:, :, None] * len(column_dofs) + columns[:, None, :]
    entries, entry_of = np.unique(keys.ravel(), return_inverse=True)
    row_of, column_of = np.divmod(entries, len(column_dofs))
    widths = np.bincount(row_of)[row_of]
    order = np.argsort(widths, kind="stable")
    places = np.argsort(order)[entry_of]
    summing = sparse.csr_matrix((np.ones(len(places)), (places, np.arange(len(places)))))
    groups = []
    for width in np.unique(widths):
        own = order[widths[order] == width].reshape(-1, width)
        groups.append(_Rows(row_dofs[row_of[own[:, 0]]], column_dofs[column_of[own]]))
    return summing, groups


def _numbered(dofs: Indices) -> tuple[Indices, Indices]:
    """The distinct nodes of (cells, nodes, pairs), as (count, pairs); and each node's number."""
    _, first, numbers = np.unique(dofs[:, :, 0].ravel(), return_index=True, return_inverse=True)
    return dofs.reshape(-1, dofs.shape[2])[first], numbers.reshape(dofs.shape[:2])
