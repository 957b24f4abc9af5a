"""Writes a UFL integrand out as a graph of scalar operations, with a flux for each test slot.

A *slot* is a value or a derivative of one component of the state or of the test function.
An integrand is linear in the test function, and so is sum_s f_s v_s over its slots v_s. The factors
f_s are the *fluxes*. A *node* is the integer by which the graph knows one operation or input. A
*patch* is a block of cells or facets with their quadrature points and weights, and a *region* is a
mask of this rank's cells or of their sides.
"""

from collections.abc import Sequence
from typing import Any

import dolfinx
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from hpcrom.errors import InputError
from hpcrom.fom.forms.point_data import PointData, without_gradients
from hpcrom.fom.forms.rules import Rule
from hpcrom.fom.forms.slots import Component, Fluxes, Slot
from hpcrom.fom.forms.tabulation import Patch, patches
from hpcrom.fom.symbols import Symbols
from hpcrom.parallel.groups import everywhere
from hpcrom.study.domain import Array, Mask
from hpcrom.symbolic.graph import UNIT, ZERO, Graph

Tabulated = list[tuple[Patch, dict[str, Array]]]
"""This rank's patches, each with some data at its points, by the names of their inputs."""
_OPERATORS = {
    **{"Sum": "+", "Product": "*", "Division": "/", "Power": "**", "Conditional": "where"},
    **{"LT": "<", "LE": "<=", "GT": ">", "GE": ">=", "EQ": "==", "NE": "!=", "Ln": "log"},
    **{"AndCondition": "and", "OrCondition": "or", "NotCondition": "not"},
    **{"MinValue": "min", "MaxValue": "max"},
    **{f"Bessel{kind}": f"{kind.lower()}v" for kind in "JYIK"},
    **{name: name.lower() for name in ("Abs", "Sqrt", "Exp", "Erf", "Sin", "Cos", "Tan")},
    **{name: name.lower() for name in ("Sinh", "Cosh", "Tanh", "Asin", "Acos", "Atan", "Atan2")},
}
"""The operator of the graph for each class of UFL that acts on scalars."""


class Scalars:
    """The lowering of integrands on the mesh as it stands. All of them share one graph.

    The inputs of the graph are the parameters, under their own names, slots, and data. A DOLFINx
    `Constant` that is no parameter becomes the number that it holds.

    Attributes:
        states: the slot of each input that belongs to the state.
        data: for each input that depends on the place alone, a UFL terminal or its gradient, and a
            component of that. The normal's component (i, j) is dn_i / dx_j, along the boundary.
        axes: the axes along which the integrands' own data vary, through a coordinate or a given
            function. The mesh's geometry and the materials do not count.
        amplitudes: on a mesh that moves, the inputs that stand for its shape, each with its node
            as a function of the parameters.
    """

    def __init__(self, symbols: Symbols) -> None:
        self.symbols = symbols
        self.graph = Graph()
        self.states: dict[str, Slot] = {}
        self.data: dict[str, tuple[Any, Component]] = {}
        self.axes: set[int] = set()
        self.amplitudes: dict[str, int] = {}
        self._tests: dict[str, Slot] = {}
        self._parameters = {constant: name for name, constant in symbols.parameters.items()}
        self._known: dict[tuple[Any, ...], int] = {}
        self._point_data = PointData()

    @property
    def degree(self) -> int:
        """The polynomial degree of the map from the reference cell to the domain of integration."""
        return self.symbols.space.degree

    def fluxes(self, integrand: Any) -> Fluxes:
        """The fluxes f_s of an integrand sum_s f_s v_s, in the order of their slots."""
        whole = self._node(remove_complex_nodes(expand_derivatives(integrand)), (), {})
        names = sorted(self.graph.names[whole] & self._tests.keys(), key=self._tests.__getitem__)
        return {self._tests[n]: self.graph.derivatives([whole], {n: UNIT})[0] for n in names}

    def measured_fluxes(self, integral: ufl.Integral) -> Fluxes:
        """The fluxes that give this integral when they are summed with the weights of patches."""
        kind = integral.integral_type()
        factor = self._measure(on_facets=kind != "cell")
        if kind == "interior_facet":  # Its region holds both sides of each facet.
            factor = self.graph.apply("*", self.graph.number(0.5), factor)
        fluxes = self.fluxes(integral.integrand())
        return {slot: self.graph.apply("*", factor, flux) for slot, flux in fluxes.items()}

    def tabulated(self, names: Sequence[str], rule: Rule, region: Mask) -> Tabulated:
        """Collective. The patches of a region, with these data at their points."""

        def on_this_rank() -> Tabulated:
            found = []
            for patch in patches(self.symbols.space, rule, region):
                data = self._data_at(patch, names)
                found.append((patch, {name: np.asfortranarray(data[name]) for name in names}))
            return found

        return everywhere(self.symbols.space.comm, on_this_rank)

    # The four methods that a mesh that moves overrides.

    def _measure(self, *, on_facets: bool) -> int:
        """The node of the factor by which the weights of a patch must be multiplied."""
        return UNIT

    def _slot(self, letter: str, slot: Slot) -> int:
        """The node of a slot of the state, for the letter "u", or of the test function, for "v"."""
        name = f"{letter}:{slot.component}:{''.join(map(str, slot.axes))}"
        slots = self.states if letter == "u" else self._tests
        slots[name] = slot
        return self.graph.name(name)

    def _datum(self, quantity: Any, component: Component) -> int:
        """The node of one component of a quantity that depends on the place alone."""
        name = f"c:{len(self.data)}"
        self.data[name] = quantity, component
        return self.graph.name(name)

    def _data_at(self, patch: Patch, names: Sequence[str]) -> dict[str, Array]:
        """The values of these data at the points of a patch."""
        return {name: self._point_data(patch, *self.data[name]) for name in names}

    # The walk through a UFL expression.

    def _node(self, part: Any, component: Component, indices: dict[int, int]) -> int:
        """The node of one component of an expression, with these values of its free indices."""
        key = part, component, tuple(indices[i] for i in getattr(part, "ufl_free_indices", ()))
        if key not in self._known:
            self._known[key] = self._lowered(part, component, indices)
        return self._known[key]

    def _lowered(self, part: Any, component: Component, indices: dict[int, int]) -> int:
        """The same, for an expression that is met for the first time."""
        operands = part.ufl_operands
        operator = _OPERATORS.get(type(part).__name__)
        if operator is not None:
            nodes = (self._node(o, component if o.ufl_shape else (), indices) for o in operands)
            return self.graph.apply(operator, *nodes)
        if isinstance(part, classes.Indexed):
            chosen = (
                i if isinstance(i, classes.FixedIndex) else indices[i.count()] for i in operands[1]
            )
            return self._node(operands[0], tuple(map(int, chosen)), indices)
        if isinstance(part, classes.IndexSum):
            values = ({part.index().count(): k} for k in range(part.dimension()))
            return self.graph.sum(self._node(operands[0], component, indices | v) for v in values)
        if isinstance(part, classes.ComponentTensor):
            bound = {i.count(): k for i, k in zip(operands[1], component, strict=True)}
            return self._node(operands[0], (), indices | bound)
        if isinstance(part, classes.ListTensor):
            return self._node(operands[component[0]], component[1:], indices)
        # The side of a facet makes no difference, since the module `measures` has refused any
        # restriction of what is not continuous.
        if isinstance(part, classes.Variable | classes.Restricted):
            return self._node(operands[0], component, indices)
        return self._leaf(part, component)

    def _leaf(self, part: Any, component: Component) -> int:
        """The node of one component of a terminal, or of its gradients.

        A coordinate adds its axis to `axes`, and a given function adds all axes.
        """
        symbols = self.symbols
        if isinstance(part, classes.Zero):
            return ZERO
        if isinstance(part, classes.ConstantValue):
            return self.graph.number(float(part[component] if component else part))
        if part in self._parameters:
            return self.graph.name(self._parameters[part])
        if isinstance(part, dolfinx.fem.Constant):
            return self.graph.number(float(part.value[component]))
        terminal = without_gradients(part)
        for letter, function in (("u", symbols.state), ("v", symbols.test)):
            if ufl.exprequals.expr_equals(terminal, function):
                return self._slot(letter, Slot(component[0], tuple(sorted(component[1:]))))
        if ufl.exprequals.expr_equals(terminal, symbols.normal):
            if len(component) > 2:
                raise InputError("its form may hold only first derivatives of the normal")
            return self._datum(ufl.FacetNormal(symbols.space.mesh), component)
        if not terminal._ufl_is_terminal_:
            name = type(terminal).__name__
            raise InputError(f"its form holds {name}, which hpcrom cannot evaluate")
        if isinstance(part, classes.SpatialCoordinate):
            self.axes.add(component[0])
        if isinstance(terminal, dolfinx.fem.Function):
            if terminal.function_space.mesh._cpp_object is not symbols.space.mesh._cpp_object:
                raise InputError(
                    f"the function {terminal.name} lives on another mesh; interpolate it onto "
                    "that of the state"
                )
            # A material's indicator, which is 1 in its cells, adds no axis: callers that ask
            # whether the equations are uniform look at the materials themselves.
            if not any(terminal is indicator for indicator in symbols.inside.values()):
                self.axes.update(range(symbols.space.data.dimension))
        return self._datum(part, component)
