"""A term that is any smooth function of the state and the parameters:

    N(u; mu) . v = integral of sum_s f_s(u, x; mu) v_s.

It is assembled from the program of its fluxes f_s, which a reduced model evaluates too. So both
have one quadrature, and no derivative needs a compiler.

A *slot* is a value or a derivative of one component of the state or of the test function.
The v_s are the slots of the test function, and their factors f_s are the *fluxes*. A *program* is a
list of scalar operations. Its inputs are slots of the state, the parameters, and *data* that depend
on the place alone. A *patch* is a block of cells, or of their facets, with their quadrature
points. A vector with its *ghosts* also holds the values that other ranks own in this rank's cells.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from hpcrom.fom.forms.lowering import Scalars
from hpcrom.fom.forms.projected import ProjectedPoints
from hpcrom.fom.forms.rows import accumulated, for_each_row, with_ghosts
from hpcrom.fom.forms.rules import Rule
from hpcrom.fom.forms.slots import Fluxes, Slot
from hpcrom.fom.forms.sparse_maps import PointwiseJacobian, SparseMaps, entry_count
from hpcrom.fom.forms.tabulation import Patch
from hpcrom.parallel.groups import allreduce
from hpcrom.study.domain import Array, Mask
from hpcrom.symbolic.expressions import Expression
from hpcrom.symbolic.graph import UNIT, ZERO, Program
from hpcrom.symbolic.integrands import Integrand, rate_of

_COLUMNS_AT_ONCE = 1500
"""Cells times vectors that are evaluated together: few enough for the cache at a low order, and
enough for a fast matrix product at a high one."""
_MOST_SPARSE_ENTRIES = 200_000
"""Up to so many, products with `SparseMaps` take less time than the calls that a patch makes."""

Blame = Callable[[], AbstractContextManager[Any]]
"""Returns a context that attributes the input errors raised in it to their source."""


class GeneralTerm:
    """The integral of these fluxes, by a rule over a region.

    Making it is collective, and so are the methods that take states. Where a flux is undefined,
    results are not finite. Slots that act alike share one input or output of the integrand. For a
    symmetric stress, that leaves six of nine in three dimensions.

    Attributes:
        integrand: the program of the distinct fluxes.
        tests: for each of those fluxes, the slots of the test function that it multiplies.
        states: for each of the integrand's states, the slots of the state whose sum it is.
        coefficients: the functions of the parameters alone that it holds.
        blame: that of the weak term from which it comes.
        is_small: whether it has so few points that `SparseMaps` apply it.
    """

    def __init__(
        self,
        scalars: Scalars,
        fluxes: Fluxes,
        rule: Rule,
        region: Mask,
        *,
        blame: Blame = nullcontext,
    ) -> None:
        """The term is the integral of these fluxes over the region, by this quadrature rule.

        On a mesh that moves, the fluxes hold the `amplitudes` of its shape as inputs. Each is
        replaced by its formula in the parameters.
        """
        self.blame = blame
        self.space = scalars.symbols.space
        self.domain = scalars.symbols.domain
        graph = scalars.graph
        slots = sorted(fluxes)
        nodes = graph.substituted([fluxes[slot] for slot in slots], scalars.amplitudes)
        tests = defaultdict(list)
        for slot, node in zip(slots, nodes, strict=True):
            tests[node].append(slot)
        self.tests: list[list[Slot]] = list(tests.values())

        groups = _summed_states(scalars, list(tests))
        absorbed = {name: ZERO for _, *others in groups for name in others}
        self.integrand = _integrand(scalars, graph.substituted(list(tests), absorbed))
        slots_of = {group[0]: [scalars.states[name] for name in group] for group in groups}
        self.states: list[list[Slot]] = [slots_of[name] for name in self.integrand.states]
        self.coefficients = _coefficients(self.integrand)
        self._patches = scalars.tabulated(self.integrand.data, rule, region)
        own = sum(entry_count(patch, self.states + self.tests) for patch, _ in self._patches)
        self.is_small = allreduce(self.space.comm, own) <= _MOST_SPARSE_ENTRIES

    @property
    def fields(self) -> set[str]:
        """The names of the fields of the state that it holds."""
        return {self.space.scalars[s.component][0].name for slots in self.states for s in slots}

    @property
    def values_per_mode(self) -> int:
        """About how many numbers this rank needs for a mode and its test function at all points."""
        points = sum(patch.weights.size for patch, _ in self._patches)
        return points * (2 * len(self.states) + len(self.tests))

    def __call__(
        self, state: Array, mu: Array, directions: Sequence[Array] = (), dmu: Array | None = None
    ) -> Array:
        """The vector N, or its derivative along each of these directions, and then along dmu.

        The state and the directions may be rows, (count, owned), and then so is the result.
        """
        program = self.integrand.derivative(len(directions), in_mu=dmu is not None)
        changes = {} if dmu is None else self.domain.named(dmu)
        rates = {rate_of(name, "mu"): change for name, change in changes.items()}
        if self.is_small:
            return self._by_sparse_maps(program, self.domain.named(mu) | rates, state, directions)

        def by_patches(state: Array, *directions: Array) -> Array:
            result = self.space.zeros()
            for patch, inputs in self._inputs(state, mu, directions):
                patch.add_vector(result, self._by_test_slot(program(inputs | rates)))
            return self.space.accumulate(result)

        return for_each_row(by_patches, state, *directions)

    def magnitudes(self, state: Array, mu: Array) -> Array:
        """In each equation, the round-off of N over the machine's epsilon."""
        result = self.space.zeros()
        for patch, inputs in self._inputs(state, mu):
            sizes = self.integrand.program.magnitudes(inputs)
            patch.add_vector(result, self._by_test_slot(sizes), unsigned=True)
        return self.space.accumulate(result)

    def add_jacobian(self, matrix: PETSc.Mat, state: Array, mu: Array) -> None:
        """Adds the matrix dN/du, but does not call `assemble`."""
        program, entries = self.integrand.linearized
        for patch, inputs in self._inputs(state, mu):
            found = program(inputs)[len(self.tests) :]
            slopes = {
                (test, trial): slope
                for (s, t), slope in zip(entries, found, strict=True)
                for test in self.tests[s]
                for trial in self.states[t]
            }
            patch.add_matrix(matrix, slopes)

    def pointwise_jacobian(self) -> PointwiseJacobian:
        """dN/du on this rank, of a term that `is_small`."""
        maps = self._sparse_maps
        program, entries = self.integrand.linearized

        def slopes(states: Array, mu: Array) -> Array:
            inputs = {**self.domain.named(mu), **maps.data(states)}
            inputs.update(zip(self.integrand.states, maps.slots(states), strict=True))
            return maps.stacked(program(inputs)[len(self.tests) :], states)

        return PointwiseJacobian(*maps.pairs(entries), slopes)

    def projected(self, tests: Array, modes: Array) -> Iterator[ProjectedPoints]:
        """This rank's part of tests . N(x @ modes), a patch at a time.

        The tests and the modes are rows of owned values. Only the first step is collective.
        """
        tests = self.space.columns(tests).T.copy()
        modes = self.space.columns(modes).T.copy()
        for patch, data in self._patches:
            weights = _tabulated_sums(patch, self.tests, tests)
            weights *= patch.weights.T.ravel()
            values = [np.broadcast_to(datum, patch.shape).T.ravel() for datum in data.values()]
            yield ProjectedPoints(
                self.integrand,
                modes=_tabulated_sums(patch, self.states, modes),
                data=np.reshape(values, (len(data), patch.weights.size)),
                weights=weights,
                numbers=patch.numbers.T.ravel(),
            )

    @cached_property
    def _sparse_maps(self) -> SparseMaps:
        return SparseMaps(
            self._patches,
            states=self.states,
            tests=self.tests,
            data=self.integrand.data,
            size=len(self.space.zeros()),
        )

    def _by_sparse_maps(
        self,
        program: Program,
        parameters: Mapping[str, Any],
        state: Array,
        directions: Sequence[Array],
    ) -> Array:
        """The integrals of the fluxes that this program gives, for one state or for all rows."""
        maps = self._sparse_maps
        names = self.integrand.states
        vectors = with_ghosts(self.space, state)
        inputs = {**parameters, **maps.data(vectors)}
        inputs.update(zip(names, maps.slots(vectors), strict=True))
        for k, direction in enumerate(directions):
            slots = maps.slots(with_ghosts(self.space, direction))
            inputs.update(zip((rate_of(name, k) for name in names), slots, strict=True))
        return accumulated(self.space, maps.integrals(program(inputs), vectors))

    def _inputs(
        self, state: Array, mu: Array, directions: Sequence[Array] = ()
    ) -> Iterator[tuple[Patch, dict[str, Any]]]:
        """Each patch, with the inputs of the integrand and of its derivatives at its points."""
        names = self.integrand.states
        vectors = [(names, self.space.ghosted(state))]
        for k, direction in enumerate(directions):
            vectors.append(([rate_of(name, k) for name in names], self.space.ghosted(direction)))
        parameters = self.domain.named(mu)
        for patch, data in self._patches:
            inputs: dict[str, Any] = {**parameters, **data}
            for own_names, vector in vectors:
                inputs.update(zip(own_names, _sums(patch, self.states, vector), strict=True))
            yield patch, inputs

    def _by_test_slot(self, fluxes: list[Any]) -> dict[Slot, Any]:
        """The outputs of the integrand, for each slot that they multiply."""
        return {s: flux for slots, flux in zip(self.tests, fluxes, strict=True) for s in slots}


@np.errstate(all="ignore")
def _sums(patch: Patch, groups: list[list[Slot]], vectors: Array) -> list[Array]:
    """The sum of each group of slots at the points, for one vector with ghosts or for several."""
    values = patch.evaluate((slot for slots in groups for slot in slots), vectors)
    return [sum((values[slot] for slot in others), values[first]) for first, *others in groups]


def _tabulated_sums(patch: Patch, groups: list[list[Slot]], vectors: Array) -> Array:
    """The same for rows of vectors, as one array: (vectors, groups, points x cells)."""
    cells, points = patch.shape
    table = np.empty((len(vectors), len(groups), points, cells))
    step = max(_COLUMNS_AT_ONCE // cells, 1)
    for start in range(0, len(vectors), step):
        rows = slice(start, start + step)
        for i, values in enumerate(_sums(patch, groups, vectors[rows])):
            table[rows, i] = values.swapaxes(1, 2)
    return table.reshape(len(vectors), len(groups), points * cells)


def _integrand(scalars: Scalars, fluxes: list[int]) -> Integrand:
    """The program of these nodes, with its inputs sorted into states and data."""
    program = scalars.graph.program(fluxes)
    states = sorted(program.inputs.keys() & scalars.states.keys())
    return Integrand(program, states, [name for name in program.inputs if name in scalars.data])


def _summed_states(scalars: Scalars, fluxes: list[int]) -> list[list[str]]:
    """The state's inputs, in groups of which the fluxes depend on the sum alone.

    That is so if they have the same derivatives in each input of the group. A jump has no
    derivative that could show it, so then each input stays alone.
    """
    integrand = _integrand(scalars, fluxes)
    if integrand.jumps:
        return [[name] for name in integrand.states]
    groups = defaultdict(list)
    for name in integrand.states:
        groups[tuple(scalars.graph.derivatives(fluxes, {name: UNIT}))].append(name)
    return list(groups.values())


def _coefficients(integrand: Integrand) -> list[Expression]:
    """The largest parts of its fluxes that hold parameters, and nothing else.

    A part is left out if a study's formula could not state it, since it holds a conditional or a
    special function.
    """
    graph, fluxes = integrand.program.reopened()
    parameters = set(integrand.parameters)
    candidates = list(fluxes)
    for place in graph.needed(fluxes):
        operator, *operands = graph.nodes[place]
        if operator != "name" and not graph.names[place] <= parameters:
            candidates += operands
    return [
        Expression(graph.to_tree(place))
        for place in dict.fromkeys(candidates)
        if graph.names[place] and graph.names[place] <= parameters and graph.is_expression(place)
    ]
