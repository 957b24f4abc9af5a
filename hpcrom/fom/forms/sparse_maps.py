"""The assembler's two linear maps as sparse matrices, for a term with few quadrature points:

    N(u) = T f(B u).

B takes a state to the integrand's inputs at all points, and T takes the fluxes f there to their
integrals against each basis function. On a small mesh the time of a `Patch` goes to its many calls
of NumPy, and not to arithmetic. These take one call each, also for many states at once.

A *slot* is a value or a derivative of one component of the state or of the test function.
Vectors have their *ghosts*, and several stand side by side as columns. Nothing here is collective.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hpcrom.fom.forms.slots import Slot
from hpcrom.fom.forms.tabulation import Patch
from hpcrom.study.domain import Array


class PointwiseJacobian(NamedTuple):
    """The Jacobian of a term, as tests^T diag(s) trials. Both matrices have a row for each slope s.

    Attributes:
        slopes: gives the table (slopes, count) from the states as columns and the parameters mu.
    """

    tests: sparse.csr_matrix
    trials: sparse.csr_matrix
    slopes: Callable[[Array, Array], Array]


def entry_count(patch: Patch, groups: list[list[Slot]]) -> int:
    """The number of entries that this patch gives to the matrix of these groups of slots."""
    nodes = sum(patch.element(slot.component).dim for slots in groups for slot in slots)
    return int(patch.weights.size * nodes)


class SparseMaps:
    """B and T for the points of some patches, one patch after the other."""

    def __init__(
        self,
        patches: Sequence[tuple[Patch, Mapping[str, Any]]],
        *,
        states: list[list[Slot]],
        tests: list[list[Slot]],
        data: list[str],
        size: int,
    ) -> None:
        """Each input is the sum of a group in `states`, and each flux multiplies one in `tests`.

        The patches come with the values of the `data`. `size` is the length of a vector.
        """
        bare = [patch for patch, _ in patches]
        weights = _at_all_points([(patch, patch.weights) for patch in bare])
        self._states = len(states)
        self._points = len(weights)
        self._data = {
            name: _at_all_points([(patch, own[name]) for patch, own in patches]) for name in data
        }
        self._evaluation = _sums_of_slots(bare, states, size)
        weighted = sparse.diags(np.tile(weights, len(tests))) @ _sums_of_slots(bare, tests, size)
        self._integration = weighted.T.tocsr()

    def slots(self, vectors: Array) -> Array:
        """B u, as (states, points), or as (states, points, count) for several vectors."""
        values: Array = self._evaluation @ vectors
        return values.reshape(self._states, self._points, *vectors.shape[1:])

    def data(self, vectors: Array) -> dict[str, Array]:
        """The data at the points, in a shape that broadcasts with the slots of these vectors."""
        if vectors.ndim == 1:
            return self._data
        return {name: values[:, None] for name, values in self._data.items()}

    def integrals(self, fluxes: list[Any], vectors: Array) -> Array:
        """T f, in the shape of the `vectors` whose slots gave these fluxes."""
        return np.asarray(self._integration @ self.stacked(fluxes, vectors))

    def stacked(self, results: list[Any], vectors: Array) -> Array:
        """The results of a program for these vectors, each at all points, one after the other."""
        table = np.empty((len(results), self._points, *vectors.shape[1:]))
        for row, result in zip(table, results, strict=True):
            row[...] = result
        return table.reshape(len(results) * self._points, *vectors.shape[1:])

    def pairs(self, entries: list[tuple[int, int]]) -> tuple[sparse.csr_matrix, sparse.csr_matrix]:
        """For each slope df_s / du_t in turn: the rows of T^T for f_s, and those of B for u_t."""
        numbers = np.array(entries, int).reshape(-1, 2)
        of_tests, of_trials = (
            np.ravel(column[:, None] * self._points + np.arange(self._points))
            for column in numbers.T
        )
        return self._integration.T.tocsr()[of_tests], self._evaluation[of_trials]


def _at_all_points(values: list[tuple[Patch, Any]]) -> Array:
    """Joins the values on each patch, which broadcast to (cells, points), into one row."""
    rows = [np.broadcast_to(own, patch.shape).ravel() for patch, own in values]
    return np.concatenate([np.empty(0), *rows])


def _sums_of_slots(patches: list[Patch], groups: list[list[Slot]], size: int) -> sparse.csr_matrix:
    """The matrix, (groups x points, size), from a vector to the sum of each group of slots."""
    blocks = [sparse.csr_matrix((0, size))]
    for slots in groups:
        for patch in patches:
            first, *others = (slot_matrix(patch, slot, size) for slot in slots)
            blocks.append(sum(others, first))
    return sparse.vstack(blocks, "csr")


def slot_matrix(patch: Patch, slot: Slot, size: int) -> sparse.csr_matrix:
    """The matrix, (cells x points, size), from a vector to one slot at the points of a patch."""
    field, _ = patch.space.scalars[slot.component]
    dofs = patch.dofs(slot.component)[:, 0].T  # (cells, nodes)
    shape = *patch.shape, dofs.shape[1]
    values = np.broadcast_to(patch.basis(field, slot.axes), shape)
    columns = np.broadcast_to(dofs[:, None], shape)
    rows = np.arange(patch.weights.size).repeat(dofs.shape[1])
    return sparse.csr_matrix((values.ravel(), (rows, columns.ravel())), (patch.weights.size, size))
