"""Exact terms whose factors are tables at the quadrature points, and no UFL. All is collective.

The integrand is sum_e c_e(X) v_s, sum_e c_e(X) v_s u_t, or sum_e c_e(X) v_s a_t b_r.
"""

from collections.abc import Mapping
from itertools import combinations_with_replacement

import numpy as np
from petsc4py import PETSc

from hpcrom.errors import InputError
from hpcrom.fom.forms.lowering import Scalars
from hpcrom.fom.forms.slots import Slot
from hpcrom.fom.forms.tabulation import Patch
from hpcrom.fom.forms.terms import QuadraticTerm
from hpcrom.fom.space import Space
from hpcrom.parallel.groups import allreduce
from hpcrom.study.domain import Array, Mask
from hpcrom.symbolic.graph import UNIT, ZERO

Monomial = tuple[Slot, ...]
"""A slot of the test function, and up to two of the state."""
Tables = list[tuple[Patch, dict[Monomial, Array]]]
"""This rank's patches, each with the factors c_e at its points."""

_PRODUCTS_AT_ONCE = 2**16
"""Points times pairs of modes, so that they stay in the cache."""


def monomials(scalars: Scalars, fluxes: Mapping[Slot, int], degree: int) -> dict[Monomial, int]:
    """The node of each one's factor. Of two slots, that with fewer derivatives comes first."""
    graph, states, found = scalars.graph, scalars.states, {}
    for test, flux in sorted(fluxes.items()):
        held = sorted(graph.names[flux] & states.keys(), key=lambda n: (len(states[n].axes), n))
        for names in combinations_with_replacement(held, degree):
            factor = flux
            for name in names:
                (factor,) = graph.derivatives([factor], {name: UNIT})
            if len(set(names)) < degree:
                factor = graph.apply("*", graph.number(0.5), factor)
            if factor != ZERO:
                found[test, *(states[name] for name in names)] = factor
    return found


def tabulate(
    scalars: Scalars, fluxes: Mapping[Slot, int], degree: int, rule: int, region: Mask
) -> Tables:
    """Of fluxes that are homogeneous of this `degree` in the state, and hold no parameter."""
    factors = monomials(scalars, fluxes, degree)
    if any(len(slot.axes) > 2 for monomial in factors for slot in monomial):
        raise InputError("a general or tabulated term takes two derivatives at most")
    program = scalars.graph.program(list(factors.values()))
    tables = []
    for patch, data in scalars.tabulated(list(program.inputs), rule, region):
        values = (np.broadcast_to(factor, patch.weights.shape) for factor in program(data))
        tables.append((patch, dict(zip(factors, values, strict=True))))
    return tables


def vector_of(space: Space, tables: Tables) -> Array:
    result = space.zeros()
    for patch, factors in tables:
        for (test,), factor in factors.items():
            patch.add_vector(result, test, factor)
    return space.accumulate(result)


def add_linear(matrix: PETSc.Mat, tables: Tables) -> None:
    """It leaves the matrix unassembled."""
    for patch, factors in tables:
        patch.add_matrix(matrix, {(test, state): c for (test, state), c in factors.items()})


class TabulatedQuadratic(QuadraticTerm):
    """A `QuadraticTerm`, which documents the methods."""

    def __init__(self, space: Space, tables: Tables) -> None:
        self.space, self._tables = space, [part for part in tables if part[1]]

    @np.errstate(over="ignore", invalid="ignore")
    def __call__(self, a: Array, b: Array) -> Array:
        first, second = self.space.columns(a[None]), self.space.columns(b[None])
        result = self.space.zeros()
        for patch, factors in self._tables:
            left, right = _slots(patch, factors, 1, first), _slots(patch, factors, 2, second)
            fluxes: dict[Slot, Array] = {}
            for (s, t, r), factor in factors.items():
                fluxes[s] = fluxes.get(s, 0.0) + factor * left[t][..., 0] * right[r][..., 0]
            for s, flux in fluxes.items():
                patch.add_vector(result, s, flux)
        return self.space.accumulate(result)

    @np.errstate(over="ignore", invalid="ignore")
    def add_jacobian(self, matrix: PETSc.Mat, state: Array) -> None:
        columns = self.space.columns(state[None])
        for patch, factors in self._tables:
            values = _slots(patch, factors, 1, columns) | _slots(patch, factors, 2, columns)
            slopes: dict[tuple[Slot, Slot], Array] = {}
            for (s, t, r), factor in factors.items():
                for trial, frozen in ((t, r), (r, t)):
                    slopes[s, trial] = slopes.get((s, trial), 0.0) + factor * values[frozen][..., 0]
            patch.add_matrix(matrix, slopes)

    def project(self, tests: Array, modes: Array) -> Array:
        """For each test slot s, the fluxes sum_t V_j,t (sum_r c_str V_k,r) by matrix products."""
        rows, size = len(tests), len(modes)
        tensor, step = (
            np.zeros((rows, size * size)),
            max(_PRODUCTS_AT_ONCE // max(size, 1) ** 2, 64),
        )
        tests, modes = self.space.columns(tests), self.space.columns(modes)
        for patch, factors in self._tables if rows and size else []:
            left, right = _slots(patch, factors, 1, modes), _slots(patch, factors, 2, modes)
            for s, tested in _slots(patch, factors, 0, tests).items():
                sums: dict[Slot, Array] = {}
                for (_, t, r), factor in ((m, c) for m, c in factors.items() if m[0] == s):
                    sums[t] = sums.get(t, 0.0) + factor[..., None] * right[r]
                used = np.any([c != 0 for m, c in factors.items() if m[0] == s], axis=0)
                weighted = (tested * patch.weights[..., None])[used]
                first = np.stack([left[t][used] for t in sums], axis=2)
                second = np.stack([part[used] for part in sums.values()], axis=1)
                for part in (slice(i, i + step) for i in range(0, len(weighted), step)):
                    fluxes = (first[part] @ second[part]).reshape(-1, size * size)
                    tensor += weighted[part].T @ fluxes
        return np.asarray(allreduce(self.space.comm, tensor)).reshape(rows, size, size)


def _slots(
    patch: Patch, factors: dict[Monomial, Array], place: int, columns: Array
) -> dict[Slot, Array]:
    """The values of those in this place of the monomials: (cells, points, vectors)."""
    return {slot: patch.values(slot, columns) for slot in sorted({m[place] for m in factors})}
