"""The integrand of a quadratic term on one patch, as a few dense blocks on the reference cell.

In a block, a scalar operator that is linear in a state a acts between pairs p of a component of the
test function v and one of a state b:

    Q(a, b; v) = sum_p sum_kl integral of B_kl(a) d^k v_p d^l b_p,
    B_kl(a) = sum_hm C_klhm d^h a_m.

Here k, l and h are derivatives in the reference coordinates, and m is a component of a. The factors
C hold the geometry. A convection (a . grad) b . v is one block, since all components of b share the
operator a . grad. Nothing here is collective.

A *slot* is a value or a derivative of one component of the state or of the test function.
A *patch* is a block of cells, or of their facets, with the points of a quadrature rule.
A state with its *ghosts* also holds the values that other ranks own in this rank's cells.
"""

from collections import defaultdict
from typing import Any

import numpy as np

from hpcrom.fom.forms.slots import Axes, Monomial, Slot
from hpcrom.fom.forms.tabulation import Patch
from hpcrom.study.domain import Array, Indices

_Operator = dict[tuple[Axes, Axes, Slot], Any]
"""The factor of each product of a derivative of v, a derivative of b and a slot of a."""


def blocks_of(patch: Patch, factors: dict[Monomial, Any]) -> list["OperatorBlock"]:
    """The blocks of the integrand sum_str factors[s, t, r] v_s a_t b_r.

    Pairs of components share a block if their factors are the same objects.
    """

    def field_of(component: int) -> str:
        field, _ = patch.space.scalars[component]
        return field.name

    operators: dict[tuple[int, int, str], _Operator] = defaultdict(dict)
    for (s, t, r), factor in factors.items():
        operators[s.component, r.component, field_of(t.component)][s.axes, r.axes, t] = factor
    # For each distinct operator between two fields: that operator, and its pairs of components.
    shared: dict[Any, tuple[_Operator, list[tuple[int, int]]]] = {}
    for (test, trial, _), operator in operators.items():
        terms = frozenset((key, id(factor)) for key, factor in operator.items())
        _, pairs = shared.setdefault((field_of(test), field_of(trial), terms), (operator, []))
        pairs.append((test, trial))
    return [OperatorBlock(patch, operator, pairs) for operator, pairs in shared.values()]


class Argument:
    """One of v, b and a in a block: some components of one field, and some of their derivatives.

    Attributes:
        table: (derivatives, points, nodes), the basis on the reference cell.
        dofs: (nodes, components, cells), the places of the nodal values in a state with its ghosts.
    """

    def __init__(self, patch: Patch, components: list[int], derivatives: list[Axes]) -> None:
        element = patch.element(components[0])
        self.table: Array = np.array([patch.reference.table(element, k) for k in derivatives])
        self.dofs: Indices = patch.dofs(*components)

    def at_points(self, states: Array) -> Array:
        """The derivatives of a state with its ghosts: (derivatives, points, components, cells).

        Several states may stand side by side, and then give a last axis more.
        """
        derivatives, points, nodes = self.table.shape
        nodal = states.take(self.dofs, axis=0)
        values = self.table.reshape(-1, nodes) @ nodal.reshape(nodes, -1)
        return values.reshape(derivatives, points, *nodal.shape[1:])


class OperatorBlock:
    """One operator, with the pairs of components between which it acts.

    Attributes:
        test, trial, frozen: the arguments v, b and a. The table of v holds the rule's weights.
        factors: C, as (k, l, h, m, points, cells). It has one point if it is constant in each cell.
    """

    def __init__(self, patch: Patch, operator: _Operator, pairs: list[tuple[int, int]]) -> None:
        """Takes the operator in derivatives along x, and rewrites it on the reference cell."""
        by_component: dict[int, dict[tuple[Axes, ...], Any]] = defaultdict(dict)
        for (of_test, of_trial, slot), factor in operator.items():
            by_component[slot.component][of_test, of_trial, slot.axes] = factor
        # A key is (k, l, h, m), and its entry is (points or 1, cells).
        entries: dict[tuple[Any, ...], Array] = {
            (*derivatives, m): (factor * patch.volumes).T
            for m, own in enumerate(by_component.values())
            for derivatives, factor in patch.on_reference_cell(own).items()
        }
        of_tests, of_trials, of_frozen = (sorted({key[i] for key in entries}) for i in range(3))
        self.test = Argument(patch, [test for test, _ in pairs], of_tests)
        self.test.table *= patch.reference.weights[:, None]
        self.trial = Argument(patch, [trial for _, trial in pairs], of_trials)
        self.frozen = Argument(patch, list(by_component), of_frozen)

        points = max(len(entry) for entry in entries.values())
        counts = len(of_tests), len(of_trials), len(of_frozen), len(by_component)
        self.factors: Array = np.zeros((*counts, points, len(patch.cells)))
        for (of_test, of_trial, of_a, m), entry in entries.items():
            place = of_tests.index(of_test), of_trials.index(of_trial), of_frozen.index(of_a), m
            self.factors[place] = entry

    def operator(self, a: Array) -> Array:
        """B(a), as (k, l, points, cells). States that stand side by side give a last axis more."""
        return np.asarray(
            np.einsum("klhmqc,hqmc...->klqc...", self.factors, self.frozen.at_points(a))
        )

    def add_vector(self, result: Array, a: Array, b: Array) -> None:
        """Adds Q(a, b; .) to the result. All three have ghosts, and may be columns side by side."""
        fluxes = np.einsum("klqc...,lqpc...->kqpc...", self.operator(a), self.trial.at_points(b))
        table = self.test.table.reshape(-1, len(self.test.dofs))
        dofs = self.test.dofs.ravel()
        local = (table.T @ fluxes.reshape(len(table), -1)).reshape(len(dofs), -1)
        if result.ndim == 2:
            width = result.shape[1]
            dofs = np.ravel(dofs[:, None] * width + np.arange(width))
        np.add.at(result.reshape(-1), dofs, local.ravel())
