"""Writes a UFL integrand out as a graph of scalar operations, with a flux for each test slot."""

from dataclasses import dataclass
from typing import Any

import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from hpcrom.errors import InputError
from hpcrom.fom.symbols import Symbols
from hpcrom.rom.programs import UNIT, ZERO, Graph

Component = tuple[int, ...]
_OPERATORS = {
    **{"Sum": "+", "Product": "*", "Division": "/", "Power": "**", "Conditional": "where"},
    **{"LT": "<", "LE": "<=", "GT": ">", "GE": ">=", "EQ": "==", "NE": "!=", "Ln": "log"},
    **{"AndCondition": "and", "OrCondition": "or", "NotCondition": "not"},
    **{"MinValue": "min", "MaxValue": "max"},
    **{f"Bessel{kind}": f"{kind.lower()}v" for kind in "JYIK"},
    **{name: name.lower() for name in ("Abs", "Sqrt", "Exp", "Erf", "Sin", "Cos", "Tan")},
    **{name: name.lower() for name in ("Sinh", "Cosh", "Tanh", "Asin", "Acos", "Atan", "Atan2")},
}


@dataclass(frozen=True, order=True)
class Slot:
    """A component of the whole space, counted through all fields, derived along these axes."""

    component: int
    axes: Component = ()

    def of(self, function: Any) -> Any:
        return function[self.component].dx(*self.axes) if self.axes else function[self.component]


class Scalars:
    """One graph for all integrands. A parameter is the input of its own name.

    Attributes:
        states: the slot of each input that is one of the state.
        data: for each input that depends on the point alone, a UFL terminal and its component.
    """

    def __init__(self, symbols: Symbols) -> None:
        self.symbols, self.graph = symbols, Graph()
        self.states: dict[str, Slot] = {}
        self.data: dict[str, tuple[Any, Component]] = {}
        self._tests: dict[str, Slot] = {}
        self._parameters = {constant: name for name, constant in symbols.parameters.items()}
        self._known: dict[tuple[Any, ...], int] = {}

    def fluxes(self, integrand: Any) -> dict[Slot, int]:
        """f_s, where the integrand is sum_s f_s v_s."""
        whole = self._node(remove_complex_nodes(expand_derivatives(integrand)), (), {})
        names = sorted(self.graph.names[whole] & self._tests.keys(), key=self._tests.__getitem__)
        return {self._tests[n]: self.graph.derivatives([whole], {n: UNIT})[0] for n in names}

    def in_ufl(self) -> dict[str, Any]:
        """What each input stands for."""
        inputs = {name: slot.of(self.symbols.state) for name, slot in self.states.items()}
        inputs |= {name: part[at] if at else part for name, (part, at) in self.data.items()}
        return inputs | self.symbols.parameters

    def _node(self, part: Any, component: Component, indices: dict[int, int]) -> int:
        """Of one component, with these values of the free indices."""
        key = part, component, tuple(indices[i] for i in getattr(part, "ufl_free_indices", ()))
        if key not in self._known:
            self._known[key] = self._new(part, component, indices)
        return self._known[key]

    def _new(self, part: Any, component: Component, indices: dict[int, int]) -> int:
        graph, operands = self.graph, part.ufl_operands
        if (operator := _OPERATORS.get(type(part).__name__)) is not None:
            parts = (self._node(o, component if o.ufl_shape else (), indices) for o in operands)
            return graph.apply(operator, *parts)
        if isinstance(part, classes.Indexed):
            chosen = (
                i if isinstance(i, classes.FixedIndex) else indices[i.count()] for i in operands[1]
            )
            return self._node(operands[0], tuple(map(int, chosen)), indices)
        if isinstance(part, classes.IndexSum):
            values = ({part.index().count(): k} for k in range(part.dimension()))
            return graph.sum(self._node(operands[0], component, indices | v) for v in values)
        if isinstance(part, classes.ComponentTensor):
            bound = {i.count(): k for i, k in zip(operands[1], component, strict=True)}
            return self._node(operands[0], (), indices | bound)
        if isinstance(part, classes.ListTensor):
            return self._node(operands[component[0]], component[1:], indices)
        if isinstance(part, classes.Variable):
            return self._node(operands[0], component, indices)
        return self._leaf(part, component)

    def _leaf(self, part: Any, component: Component) -> int:
        graph, symbols, inner = self.graph, self.symbols, part
        if isinstance(part, classes.Zero):
            return ZERO
        if isinstance(part, classes.ConstantValue):
            return graph.number(float(part[component] if component else part))
        if part in self._parameters:
            return graph.name(self._parameters[part])
        while isinstance(inner, classes.Grad):
            (inner,) = inner.ufl_operands
        for letter, function, slots in (
            ("u", symbols.state, self.states),
            ("v", symbols.test, self._tests),
        ):
            if ufl.exprequals.expr_equals(inner, function):
                slot = Slot(component[0], tuple(sorted(component[1:])))
                name = f"{letter}:{slot.component}:{''.join(map(str, slot.axes))}"
                slots[name] = slot
                return graph.name(name)
        if not inner._ufl_is_terminal_:
            raise InputError(f"its form holds {type(inner).__name__}, which hpcrom cannot evaluate")
        self.data[name := f"c:{len(self.data)}"] = part, component
        return graph.name(name)
