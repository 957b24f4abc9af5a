"""Terms that are polynomials in the state, with their factors tabulated at the quadrature points.

By its degree, the integrand is sum_s c_s v_s, sum_st c_st v_s u_t or sum_str c_str v_s a_t b_r,
with slots s of the test function and t, r of the state. The factors c depend on the place alone.

A *slot* is a value or a derivative of one component of the state or of the test function.
A *monomial* is such a tuple of slots, and a *flux* is all that multiplies one slot v_s. Before they
are tabulated, fluxes and factors are nodes in the graph of scalar operations of a `Scalars`.
A *patch* is a set of cells, or of their facets, with the points of a quadrature rule. A *block* is
the part of a quadratic integrand on a patch in which one operator acts on several components.
"""

from functools import cached_property, partial
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from hpcrom.errors import InputError
from hpcrom.fom.forms.lowering import Scalars
from hpcrom.fom.forms.rows import accumulated, for_each_row, with_ghosts
from hpcrom.fom.forms.rules import Rule
from hpcrom.fom.forms.slots import Fluxes, Monomial
from hpcrom.fom.forms.sparse_maps import PointwiseJacobian, slot_matrix
from hpcrom.fom.forms.tabulation import Patch, add_to
from hpcrom.fom.forms.tensors import Projector, projector_of
from hpcrom.fom.forms.trilinear import blocks_of
from hpcrom.fom.space import Space
from hpcrom.fom.symbols import NOT_FINITE
from hpcrom.parallel.groups import allreduce
from hpcrom.study.domain import Array, Mask
from hpcrom.symbolic.graph import UNIT, ZERO

Tables = list[tuple[Patch, dict[Monomial, Any]]]
"""This rank's patches, each with the factors c. A factor broadcasts to (cells, points), and equal
factors are one object."""

_FEW_POINTS = 2048
"""On more points, one state fills NumPy's loops, and several would only leave the cache."""


def monomials(scalars: Scalars, fluxes: Fluxes, degree: int) -> dict[Monomial, int]:
    """The node of the factor of each monomial, in fluxes that are homogeneous of this degree.

    The degree is 0, 1 or 2. Of two slots of the state, the one with fewer derivatives comes first.
    So the first argument of the term (u . grad) u is its wind.
    """
    graph = scalars.graph
    states = scalars.states
    found = {}
    for test, flux in sorted(fluxes.items()):
        held = sorted(graph.names[flux] & states.keys(), key=lambda n: (len(states[n].axes), n))
        for names in combinations_with_replacement(held, degree):
            factor = flux
            for name in names:
                (factor,) = graph.derivatives([factor], {name: UNIT})
            if len(set(names)) < degree:  # The second derivative of a square is twice its factor.
                factor = graph.apply("*", graph.number(0.5), factor)
            if factor != ZERO:
                found[test, *(states[name] for name in names)] = factor
    return found


def tabulate(scalars: Scalars, factors: dict[Monomial, int], rule: Rule, region: Mask) -> Tables:
    """Collective. Evaluates factors that hold no parameter at the points of a rule in a region."""
    program = scalars.graph.program(list(factors.values()))
    tables = [
        (patch, dict(zip(factors, program(data), strict=True)))
        for patch, data in scalars.tabulated(list(program.inputs), rule, region)
    ]
    finite = all(np.isfinite(factor).all() for _, own in tables for factor in own.values())
    if allreduce(scalars.symbols.space.comm, int(not finite)):
        raise InputError(NOT_FINITE)
    return tables


def assemble_vector(space: Space, tables: Tables) -> Array:
    """Collective. The owned values of the vector of a term of degree 0."""
    result = space.zeros()
    for patch, factors in tables:
        patch.add_vector(result, {test: factor for (test,), factor in factors.items()})
    return space.accumulate(result)


def assemble_matrix(space: Space, tables: Tables) -> PETSc.Mat:
    """Collective. The matrix of a term of degree 1. `space.matrix` stores none of its zeros."""
    matrix = space.matrix()
    for patch, factors in tables:
        patch.add_matrix(matrix, factors)
    return compacted(matrix)


def compacted(matrix: PETSc.Mat) -> PETSc.Mat:
    """Collective. Assembles the matrix, and replaces it by a copy without the unused room."""
    matrix.assemble()
    copy = matrix.copy()
    matrix.destroy()
    return copy


class QuadraticTerm:
    """A term Q(a, b; v) of degree 2, which is linear in each argument. All methods are collective.

    Oseen's iteration freezes a. States are given by their owned values.

    Attributes:
        is_small: whether it has so few points that several states are best taken together.
    """

    def __init__(self, space: Space, tables: Tables) -> None:
        self.space = space
        self._tables = [(patch, factors) for patch, factors in tables if factors]
        self._blocks = [block for table in self._tables for block in blocks_of(*table)]
        points = sum(patch.weights.size for patch, _ in self._tables)
        self.is_small = allreduce(space.comm, points) <= _FEW_POINTS

    def __call__(self, a: Array, b: Array) -> Array:
        """The vector Q(a, b; .), also for each row of a and of b."""
        return self._sum(a, b, symmetric=False)

    def jacobian_actions(self, states: Array, directions: Array) -> Array:
        """Q(u, w; .) + Q(w, u; .) for a state u and a direction w, or for each of their rows."""
        return self._sum(states, directions, symmetric=True)

    @np.errstate(over="ignore", invalid="ignore")
    def _sum(self, a: Array, b: Array, *, symmetric: bool) -> Array:
        """Q(a, b; .), plus Q(b, a; .) if `symmetric`. Rows go together on a small mesh."""
        if a.ndim == 2 and not self.is_small:
            return for_each_row(partial(self._sum, symmetric=symmetric), a, b)
        a = with_ghosts(self.space, a)
        b = with_ghosts(self.space, b)
        results = np.zeros(a.shape)
        for block in self._blocks:
            block.add_vector(results, a, b)
            if symmetric:
                block.add_vector(results, b, a)
        return accumulated(self.space, results)

    @np.errstate(over="ignore", invalid="ignore")
    def add_jacobian(self, matrix: PETSc.Mat, state: Array) -> None:
        """Adds the matrix of Q(state, .; .) + Q(., state; .), without assembling it."""
        state = self.space.ghosted(state)
        for patch, factors in self._tables:
            values = patch.evaluate((slot for _, *slots in factors for slot in slots), state)
            slopes: dict[Monomial, Array] = {}
            for (s, t, r), factor in factors.items():
                add_to(slopes, (s, t), factor * values[r])
                add_to(slopes, (s, r), factor * values[t])
            patch.add_matrix(matrix, slopes)

    def pointwise_jacobian(self) -> PointwiseJacobian:
        """That matrix on this rank. A monomial c v_s a_t b_r has the slopes u_t and u_r."""
        size = len(self.space.zeros())
        tests, trials, frozen = ([sparse.csr_matrix((0, size))] for _ in range(3))
        for patch, factors in self._tables:
            for monomial, factor in factors.items():
                test, a, b = (slot_matrix(patch, slot, size) for slot in monomial)
                weighted = sparse.diags(np.ravel(factor * patch.weights)) @ test
                tests += [weighted, weighted]
                trials += [a, b]
                frozen += [b, a]
        to_slopes = sparse.vstack(frozen, "csr")
        return PointwiseJacobian(
            tests=sparse.vstack(tests, "csr"),
            trials=sparse.vstack(trials, "csr"),
            slopes=lambda states, mu: to_slopes @ states,
        )

    def project(self, tests: Array, modes: Array, others: Array | None = None) -> Array:
        """The tensor T[i, j, k] = Q(modes[j], others[k]; tests[i]). By default others = modes."""
        tensor = np.zeros((len(tests), len(modes), len(modes if others is None else others)))
        if tensor.size:
            tests = self.space.columns(tests)
            modes = self.space.columns(modes)
            others = modes if others is None else self.space.columns(others)
            for projector in self._projectors:
                tensor += projector(tests, modes, others)
        return np.asarray(allreduce(self.space.comm, tensor))

    @cached_property
    def _projectors(self) -> list[Projector]:
        """One for each block. Their sparsity patterns are made at the first projection."""
        return [projector_of(block) for block in self._blocks]
