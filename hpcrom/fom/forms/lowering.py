"""Writes a UFL integrand out as a graph of scalar operations, with a flux for each test slot."""

from collections.abc import Collection, Sequence
from typing import Any

import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from hpcrom.errors import InputError
from hpcrom.fom.forms.slots import Component, Slot
from hpcrom.fom.forms.tabulation import Patch, check_datum, patches
from hpcrom.fom.symbols import Symbols
from hpcrom.study.domain import Array, Mask
from hpcrom.symbolic.graph import UNIT, ZERO, Graph

Tabulated = list[tuple[Patch, dict[str, Array]]]
"""This rank's patches, each with some data at its points."""
_OPERATORS = {
    **{"Sum": "+", "Product": "*", "Division": "/", "Power": "**", "Conditional": "where"},
    **{"LT": "<", "LE": "<=", "GT": ">", "GE": ">=", "EQ": "==", "NE": "!=", "Ln": "log"},
    **{"AndCondition": "and", "OrCondition": "or", "NotCondition": "not"},
    **{"MinValue": "min", "MaxValue": "max"},
    **{f"Bessel{kind}": f"{kind.lower()}v" for kind in "JYIK"},
    **{name: name.lower() for name in ("Abs", "Sqrt", "Exp", "Erf", "Sin", "Cos", "Tan")},
    **{name: name.lower() for name in ("Sinh", "Cosh", "Tanh", "Asin", "Acos", "Atan", "Atan2")},
}


class Scalars:
    """One graph for all integrands. A parameter is the input of its own name.

    Attributes:
        states: the slot of each input that is one of the state.
        data: for each input that depends on the point alone, a UFL terminal and its component.
            The normal's component (i, j) is dn_i / dx_j, along the boundary.
        axes: the coordinates that the integrands hold.
        amplitudes: on a mesh that moves, the inputs that stand for its shape, each with its node.
    """

    def __init__(self, symbols: Symbols) -> None:
        self.symbols, self.graph = symbols, Graph()
        self.states: dict[str, Slot] = {}
        self.data: dict[str, tuple[Any, Component]] = {}
        self.axes: set[int] = set()
        self.amplitudes: dict[str, int] = {}
        self._tests: dict[str, Slot] = {}
        self._parameters = {constant: name for name, constant in symbols.parameters.items()}
        self._known: dict[tuple[Any, ...], int] = {}

    def fluxes(self, integrand: Any) -> dict[Slot, int]:
        """f_s, where the integrand is sum_s f_s v_s."""
        whole = self._node(remove_complex_nodes(expand_derivatives(integrand)), (), {})
        names = sorted(self.graph.names[whole] & self._tests.keys(), key=self._tests.__getitem__)
        return {self._tests[n]: self.graph.derivatives([whole], {n: UNIT})[0] for n in names}

    def measure(self, *, on_facets: bool) -> int:
        """The factor of the weights of a `Patch`."""
        return UNIT

    def tabulated(self, names: Sequence[str], degree: int, region: Mask | None) -> Tabulated:
        """These data at the points of a rule, in a region as `patches` takes it."""
        for name in names:
            check_datum(self.data[name][0])
        return [
            (patch, {name: patch.datum(*self.data[name]) for name in names})
            for patch in patches(self.symbols.space, degree, region)
        ]

    def in_ufl(self, names: Collection[str]) -> dict[str, Any]:
        """What these inputs stand for."""
        inputs = {name: slot.of(self.symbols.state) for name, slot in self.states.items()}
        for name in self.data.keys() & names:
            terminal, component = self.data[name]
            inputs[name] = terminal[component] if component else terminal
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
        for letter, function in (("u", symbols.state), ("v", symbols.test)):
            if ufl.exprequals.expr_equals(inner, function):
                return self._field(letter, Slot(component[0], tuple(sorted(component[1:]))))
        if ufl.exprequals.expr_equals(inner, symbols.normal):
            if len(component) > 2:
                raise InputError("its form may hold only first derivatives of the normal")
            return self._datum(ufl.FacetNormal(symbols.space.mesh), component)
        if not inner._ufl_is_terminal_:
            raise InputError(f"its form holds {type(inner).__name__}, which hpcrom cannot evaluate")
        if isinstance(part, classes.SpatialCoordinate):
            self.axes.add(component[0])
        return self._datum(part, component)

    def _field(self, letter: str, slot: Slot) -> int:
        """A slot of the state "u", or of the test function "v"."""
        name = f"{letter}:{slot.component}:{''.join(map(str, slot.axes))}"
        (self.states if letter == "u" else self._tests)[name] = slot
        return self.graph.name(name)

    def _datum(self, terminal: Any, component: Component) -> int:
        self.data[name := f"c:{len(self.data)}"] = terminal, component
        return self.graph.name(name)
