"""The integrand of a weak form, sum_s f_s(u, x; mu) v_s, as a program for its fluxes f_s.

The slots u_t and v_s are values and derivatives of the state and of the test function. For
-div(k(u) grad u) = exp(u), the flux of v is -exp(u), and that of dv/dx is k(u) du/dx.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from hpcrom.symbolic.graph import ZERO, Program
from hpcrom.symbolic.parser import COMPARISONS

_JUMPS = (*COMPARISONS, "sign")
_KINKS = ("abs", "min", "max")


def rate_of(name: str, k: int | str) -> str:
    """The input that holds the change in another, along direction number k or along "mu"."""
    return f"{name}'{k}"


@dataclass(frozen=True)
class Integrand:
    """The program has an output for each flux. Its other inputs are parameters.

    Attributes:
        states: the inputs that are slots of the state.
        data: those that depend on the point alone, such as its coordinates.
    """

    program: Program
    states: list[str]
    data: list[str]

    def __reduce__(self) -> tuple[Any, ...]:
        return Integrand, (self.program, self.states, self.data)

    @property
    def parameters(self) -> list[str]:
        return [name for name in self.program.inputs if name not in (*self.states, *self.data)]

    @property
    def linear(self) -> bool:
        """Whether the fluxes are affine in the state."""
        return self.derivative(1).inputs.keys().isdisjoint(self.states)

    @cached_property
    def jumps(self) -> bool:
        """Whether it may have a jump whose place moves with the state or the parameters."""
        states, data = set(self.states), set(self.data)
        return any(
            inputs & states or (inputs & data and inputs - data)
            for inputs in self._inputs_of(_JUMPS)
        )

    @property
    def smooth(self) -> bool:
        """Whether it has no such jump, and no kink in the state either."""
        kinks = any(inputs & set(self.states) for inputs in self._inputs_of(_KINKS))
        return not (kinks or self.jumps)

    def _inputs_of(self, operators: tuple[str, ...]) -> list[frozenset[str]]:
        """What each use of these operators depends on."""
        graph, fluxes = self.program.reopened()
        return [graph.names[i] for i in graph.needed(fluxes) if graph.nodes[i][0] in operators]

    def derivative(self, order: int, *, in_mu: bool = False) -> Program:
        """Of the fluxes, along so many directions of the state, and then one of the parameters."""
        if (order, in_mu) not in self._derivatives:
            graph, fluxes = self.program.reopened()
            ways: list[tuple[int | str, list[str]]] = [(k, self.states) for k in range(order)]
            for k, names in [*ways, ("mu", self.parameters)] if in_mu else ways:
                fluxes = graph.derivatives(fluxes, {n: graph.name(rate_of(n, k)) for n in names})
            self._derivatives[order, in_mu] = graph.program(fluxes)
        return self._derivatives[order, in_mu]

    @cached_property
    def linearized(self) -> tuple[Program, list[tuple[int, int]]]:
        """A program for the fluxes and then each df_s / du_t that is not zero; and those (s, t)."""
        (graph, fluxes), entries = self.program.reopened(), dict[tuple[int, int], int]()
        for t, name in enumerate(self.states):
            slopes = graph.derivatives(fluxes, {name: graph.number(1)})
            entries |= {(s, t): slope for s, slope in enumerate(slopes) if slope != ZERO}
        return graph.program([*fluxes, *entries.values()]), list(entries)

    @cached_property
    def _derivatives(self) -> dict[tuple[int, bool], Program]:
        return {}
