"""A term that is any smooth function of the state and the parameters:

    N(u; mu) . v = integral of sum_s f_s(u, x; mu) v_s.

It is assembled from the program of its fluxes f_s, which a reduced model evaluates too. So both
have one quadrature, and no derivative needs a compiler.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from hpcrom.errors import InputError
from hpcrom.fom.forms.lowering import Scalars
from hpcrom.fom.forms.slots import Slot
from hpcrom.fom.forms.tabulation import Patch
from hpcrom.rom.operators.sampled_integrand import SampledIntegrand
from hpcrom.study.domain import Array, Indices, Mask
from hpcrom.symbolic.expressions import Expression
from hpcrom.symbolic.integrands import Integrand, rate_of


class GeneralTerm:
    """Methods that take states are collective. Where a flux is undefined, results are not finite.

    Attributes:
        states, tests: the slots of the integrand's states, and those of its fluxes.
        coefficients: the functions of the parameters alone that it holds.
    """

    def __init__(
        self, scalars: Scalars, fluxes: dict[Slot, int], degree: int, region: Mask | None = None
    ) -> None:
        """The `region` is one as `patches` takes it."""
        self.space, self.domain = scalars.symbols.space, scalars.symbols.domain
        self.tests = sorted(fluxes)
        program = scalars.graph.program([fluxes[slot] for slot in self.tests])
        states = sorted(program.inputs.keys() & scalars.states.keys())
        data = [name for name in program.inputs if name in scalars.data]
        self.integrand = Integrand(program, states, data)
        self.states = [scalars.states[name] for name in states]
        self.coefficients = _coefficients(self.integrand)
        if any(len(slot.axes) > 2 for slot in (*self.states, *self.tests)):
            raise InputError(
                "a term that is not quadratic and affine takes two derivatives at most"
            )
        self._patches = scalars.tabulated(data, degree, region)

    def __call__(
        self, state: Array, mu: Array, directions: Sequence[Array] = (), dmu: Array | None = None
    ) -> Array:
        """N, or its derivative along each of these directions, and along dmu."""
        program = self.integrand.derivative(len(directions), in_mu=dmu is not None)
        rates = {} if dmu is None else self.domain.named(dmu)
        rates = {rate_of(name, "mu"): rate for name, rate in rates.items()}
        result = self.space.zeros()
        for patch, inputs in self._inputs(state, mu, directions):
            for slot, flux in zip(self.tests, program(inputs | rates), strict=True):
                patch.add_vector(result, slot, flux)
        return self.space.accumulate(result)

    def magnitudes(self, state: Array, mu: Array) -> Array:
        """In each equation, the round-off of N over the machine's epsilon."""
        result = self.space.zeros()
        for patch, inputs in self._inputs(state, mu):
            sizes = self.integrand.program.magnitudes(inputs)
            for slot, size in zip(self.tests, sizes, strict=True):
                patch.add_vector(result, slot, size, unsigned=True)
        return self.space.accumulate(result)

    def add_jacobian(self, matrix: PETSc.Mat, state: Array, mu: Array) -> None:
        """Add dN/du, leaving the matrix unassembled."""
        program, entries = self.integrand.linearized
        pairs = [(self.tests[s], self.states[t]) for s, t in entries]
        for patch, inputs in self._inputs(state, mu):
            slopes = program(inputs)[len(self.tests) :]
            patch.add_matrix(matrix, dict(zip(pairs, slopes, strict=True)))

    def sampled(
        self, tests: Array, modes: Array
    ) -> Iterator[tuple[SampledIntegrand, Array, Indices]]:
        """This rank's points, a patch at a time, such that tests . N(x @ modes) = sum of W phi(x).

        It yields the sample, W, and the points' numbers. Only its start is collective.
        """
        tests, modes = self.space.columns(tests), self.space.columns(modes)
        for patch, data in self._patches:
            shape = patch.weights.shape
            table = np.reshape(
                [np.broadcast_to(d, shape) for d in data.values()], (len(data), shape[0] * shape[1])
            )
            weights = self._slots(patch, self.tests, tests) * patch.weights.reshape(-1, 1, 1)
            sample = SampledIntegrand(
                self.integrand, self._slots(patch, self.states, modes), table.T
            )
            yield sample, weights.reshape(sample.size, -1).T, patch.numbers.ravel()

    @property
    def values_per_mode(self) -> int:
        """How many numbers `sampled` gives this rank for a mode and its test function."""
        points = sum(patch.weights.size for patch, _ in self._patches)
        return points * (2 * len(self.states) + len(self.tests))

    def _inputs(
        self, state: Array, mu: Array, directions: Sequence[Array] = ()
    ) -> Iterator[tuple[Patch, dict[str, Any]]]:
        columns = self.space.columns(np.array([state, *directions]))
        parameters = self.domain.named(mu)
        for patch, data in self._patches:
            inputs = {**parameters, **data}
            for name, slot in zip(self.integrand.states, self.states, strict=True):
                inputs[name], *rates = np.moveaxis(patch.values(slot, columns), 2, 0)
                inputs |= {rate_of(name, k): rate for k, rate in enumerate(rates)}
            yield patch, inputs

    def _slots(self, patch: Patch, slots: list[Slot], columns: Array) -> Array:
        """(points, slots, vectors)."""
        values = np.empty((patch.weights.size, len(slots), columns.shape[1]))
        for i, slot in enumerate(slots):
            values[:, i] = patch.values(slot, columns).reshape(len(values), -1)
        return values


def _coefficients(integrand: Integrand) -> list[Expression]:
    """The largest parts of its fluxes that hold parameters, and nothing else."""
    (graph, fluxes), parameters = integrand.program.reopened(), set(integrand.parameters)
    parts = [*fluxes]
    for place in graph.needed(fluxes):
        if not graph.names[place] <= parameters and graph.nodes[place][0] != "name":
            parts += graph.nodes[place][1:]
    chosen = (i for i in dict.fromkeys(parts) if graph.names[i] and graph.names[i] <= parameters)
    return [Expression(graph.to_tree(place)) for place in chosen if graph.is_expression(place)]
