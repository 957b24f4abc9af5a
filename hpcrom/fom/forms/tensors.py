"""The projection of one block of a quadratic term: T[i, j, k] = Q(U_j, V_k; W_i).

With L modes U and V, its cost is a matrix product of L^3 times the number of places at which the
test functions W are taken. Those places are the nodes if the elements are small, since a patch has
several times fewer nodes than quadrature points. Otherwise they are the points. The tests and the
modes stand side by side, with their ghosts. Nothing here is collective, and the working memory does
not grow with the mesh.

A block is the integral of sum_p sum_kl B_kl(a) d^k v_p d^l b_p over some cells, which makes
Q(a, b; v). Here k and l are derivatives in the reference coordinates, p counts pairs of a component
of v and one of b, and the operator B_kl(a) = sum_hm C_klhm d^h a_m is linear in a's components m.
The block's `factors` are C, and its arguments `test`, `trial` and `frozen` are v, b and a.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from hpcrom.fom.forms.trilinear import OperatorBlock
from hpcrom.study.domain import Array, Indices

Projector = Callable[[Array, Array, Array], Array]
"""Takes the tests W, the frozen modes U and the modes V, and returns T."""

_FEW_NODES = 10
"""Up to so many nodes to an element, its matrices are small enough to be worth assembling."""
_IN_CACHE = 2**15
"""So many intermediate products are formed at a time."""
_LEAST_ROWS = 32
_LEAST_POINTS = 64
"""A matrix product over fewer rows or points than these would run far below the peak."""


def projector_of(block: OperatorBlock) -> Projector:
    """The faster way to the tensor of this block."""
    arguments = block.test, block.trial, block.frozen
    if all(len(argument.dofs) <= _FEW_NODES for argument in arguments):
        return _ByNodes(block)
    return partial(_by_points, block)


def _by_points(block: OperatorBlock, tests: Array, frozen: Array, modes: Array) -> Array:
    """At each point, the flux of d^k v_p is the L x L matrix sum_l B_kl(U_j) d^l V_kp."""
    shape = frozen.shape[1], modes.shape[1]
    entries = shape[0] * shape[1]
    # The points of all cells become the first axis.
    tested = np.ascontiguousarray(block.test.at_points(tests).transpose(1, 3, 0, 2, 4))
    operators = np.ascontiguousarray(block.operator(frozen).transpose(2, 3, 0, 1, 4))
    trials = np.ascontiguousarray(block.trial.at_points(modes).transpose(1, 3, 2, 0, 4))
    tested, operators, trials = (x.reshape(-1, *x.shape[2:]) for x in (tested, operators, trials))
    count, derivatives, pairs, rows = tested.shape
    step = max(_IN_CACHE // (derivatives * pairs * entries), _LEAST_POINTS)
    room = np.empty((step, derivatives, pairs, *shape))
    tensor = np.zeros((rows, entries))
    for start in range(0, count, step):
        points = slice(start, start + step)
        fluxes = room[: len(tested[points])]
        np.matmul(operators[points, :, None].swapaxes(3, 4), trials[points, None], out=fluxes)
        tensor += tested[points].reshape(-1, rows).T @ fluxes.reshape(-1, entries)
    return tensor.reshape(rows, *shape)


@dataclass(frozen=True)
class _Rows:
    """The rows of a sparse matrix that have the same number of entries.

    Attributes:
        tests: (rows, pairs); for each pair of components, the place of the row in a state.
        columns: (rows, entries, pairs); the same for the column of each entry.
    """

    tests: Indices
    columns: Indices


class _ByNodes:
    """A `Projector` that assembles the patch's sparse matrices B(U_j) for all modes at once.

    It then applies them to all modes V_k, and multiplies the results by the tests.
    """

    def __init__(self, block: OperatorBlock) -> None:
        self._block = block
        self._summing, self._groups = _sparsity(
            block.test.dofs.transpose(2, 0, 1), block.trial.dofs.transpose(2, 0, 1)
        )
        # The integrals of three basis functions over a cell are its factors times this table.
        tables = block.test.table, block.trial.table, block.frozen.table
        triples = np.einsum("kqv,lqb,hqa->klhqavb", *tables)
        if block.factors.shape[4] == 1:  # Then one quadrature serves all cells.
            triples = triples.sum(axis=3, keepdims=True)
        self._triples = triples.reshape(np.prod(triples.shape[:4]), -1)

    def __call__(self, tests: Array, frozen: Array, modes: Array) -> Array:
        size = modes.shape[1]
        frozen_size = frozen.shape[1]
        entries = self._summing @ self._element_matrices(frozen)
        step = max(_IN_CACHE // (size * frozen_size), _LEAST_ROWS)
        transposed = np.zeros((tests.shape[1], size * frozen_size))  # T[i, k, j].
        first = 0
        for group in self._groups:
            count, width, pairs = group.columns.shape
            matrices = entries[first : first + count * width].reshape(count, width, frozen_size)
            first += count * width
            for start in range(0, count, step):
                rows = slice(start, start + step)
                applied = modes.take(group.columns[rows], axis=0).reshape(-1, width, pairs * size)
                products = (applied.swapaxes(1, 2) @ matrices[rows]).reshape(-1, size * frozen_size)
                transposed += tests.take(group.tests[rows].ravel(), axis=0).T @ products
        return transposed.reshape(-1, size, frozen_size).swapaxes(1, 2)

    def _element_matrices(self, modes: Array) -> Array:
        """The cells' matrices B(U_j), as (cells x test nodes x trial nodes, modes)."""
        block = self._block
        nodes, components, cells = block.frozen.dofs.shape
        dofs = block.frozen.dofs.T.reshape(cells, -1)
        factors = block.factors.transpose(5, 3, 0, 1, 2, 4).reshape(cells, components, -1)
        entries = self._triples.shape[1] // nodes
        matrices = np.empty((cells, entries, modes.shape[1]))
        step = max(2 * _IN_CACHE // (components * nodes * entries), 1)
        for start in range(0, cells, step):
            some = slice(start, start + step)
            tensors = factors[some].reshape(-1, len(self._triples)) @ self._triples
            tensors = tensors.reshape(-1, components * nodes, entries).swapaxes(1, 2)
            np.matmul(tensors, modes.take(dofs[some], axis=0), out=matrices[some])
        return matrices.reshape(-1, modes.shape[1])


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
