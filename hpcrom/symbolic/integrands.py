"""The integrand of a weak form, sum_s f_s(u, x; mu) v_s, as a program for its fluxes f_s.

The slots u_t and v_s are values and derivatives of the state and of the test function. For
-div(k(u) grad u) = exp(u), the flux of v is -exp(u), and that of dv/dx is k(u) du/dx.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from hpcrom.symbolic.graph import UNIT, ZERO, Program
from hpcrom.symbolic.parser import COMPARISONS

_JUMPS = (*COMPARISONS, "sign")
_KINKS = ("abs", "min", "max")


def rate_of(name: str, k: int | str) -> str:
    """Return the name of the input that holds the change of the input `name` along a direction.

    The direction `k` is the number of one of the state, or "mu" for that of the parameters.
    """
    return f"{name}'{k}"


@dataclass(frozen=True)
class Integrand:
    """A program with an output for each flux, and the meaning of its inputs.

    Attributes:
        states: the inputs that are slots of the state.
        data: those that depend on the point alone, such as its coordinates. All other inputs are
            parameters.
    """

    program: Program
    states: list[str]
    data: list[str]

    def __reduce__(self) -> tuple[Any, ...]:
        return Integrand, (self.program, self.states, self.data)  # Without what is cached.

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
        for inputs in self._inputs_of(_JUMPS):
            if not inputs.isdisjoint(self.states):
                return True
            if not inputs.isdisjoint(self.data) and not inputs.issubset(self.data):
                return True
        return False

    @property
    def smooth(self) -> bool:
        """Whether it has no such jump, and no kink in the state either."""
        kinks = any(not inputs.isdisjoint(self.states) for inputs in self._inputs_of(_KINKS))
        return not (kinks or self.jumps)

    def derivative(self, order: int, *, in_mu: bool = False) -> Program:
        """Return a program for a directional derivative of the fluxes.

        It is taken along `order` directions of the state, and with `in_mu` also along one of the
        parameters. The directions are further inputs, which are named by `rate_of`.
        """
        if (order, in_mu) not in self._derivatives:
            directions: dict[int | str, list[str]] = dict.fromkeys(range(order), self.states)
            if in_mu:
                directions["mu"] = self.parameters
            graph, fluxes = self.program.reopened()
            for direction, names in directions.items():
                seeds = {name: graph.name(rate_of(name, direction)) for name in names}
                fluxes = graph.derivatives(fluxes, seeds)
            self._derivatives[order, in_mu] = graph.program(fluxes)
        return self._derivatives[order, in_mu]

    @cached_property
    def linearized(self) -> tuple[Program, list[tuple[int, int]]]:
        """A program for the fluxes and their Jacobian, and the indices (s, t) of its entries.

        The outputs are all f_s, and then each df_s / du_t that is not identically zero.
        """
        graph, fluxes = self.program.reopened()
        entries: dict[tuple[int, int], int] = {}
        for t, name in enumerate(self.states):
            for s, slope in enumerate(graph.derivatives(fluxes, {name: UNIT})):
                if slope != ZERO:
                    entries[s, t] = slope
        return graph.program([*fluxes, *entries.values()]), list(entries)

    @cached_property
    def linearized_in_mu(self) -> Program:
        """The outputs of `linearized`, and then the derivatives of the fluxes along a change of mu.

        Run as one program, they share their costly parts.
        """
        graph, outputs = self.linearized[0].reopened()
        fluxes = outputs[: len(self.program.outputs)]
        seeds = {name: graph.name(rate_of(name, "mu")) for name in self.parameters}
        return graph.program([*outputs, *graph.derivatives(fluxes, seeds)])

    @cached_property
    def with_derivative(self) -> Program:
        """One program for the fluxes, and then for their derivatives along the direction 0."""
        graph, fluxes = self.program.reopened()
        seeds = {name: graph.name(rate_of(name, 0)) for name in self.states}
        return graph.program([*fluxes, *graph.derivatives(fluxes, seeds)])

    def _inputs_of(self, operators: tuple[str, ...]) -> list[frozenset[str]]:
        """Return, for each use of one of these operators, the inputs that it depends on."""
        graph, fluxes = self.program.reopened()
        return [graph.names[i] for i in graph.needed(fluxes) if graph.nodes[i][0] in operators]

    @cached_property
    def _derivatives(self) -> dict[tuple[int, bool], Program]:
        return {}
