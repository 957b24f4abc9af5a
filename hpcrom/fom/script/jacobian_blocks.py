"""Reads from a steady residual F(u; v) what its time derivatives are likely to be.

A script that states no inertia gets M du/dt + F = 0, with the L2 product M. Two things then have to
be found in F itself: which fields are pressures, and so have no time derivative, and with which
sign each equation was written. Both show in the blocks of the Jacobian. A *block* is the derivative
of one scalar component's equation, tested with v, along a change w of one scalar component.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from hpcrom.fom.outputs import integrals_of
from hpcrom.fom.symbols import Symbols
from hpcrom.parallel.groups import allreduce
from hpcrom.study.domain import Array


class JacobianBlocks:
    """The blocks of the Jacobian of one residual, without its integrals over facets."""

    def __init__(self, symbols: Symbols, residual: Callable[[Any], ufl.Form]) -> None:
        """`residual` gives F in the `symbols`, for a test vector with an entry per component."""
        self._symbols = symbols
        self._residual = residual
        mesh = symbols.space.mesh
        # The functions are only placeholders, for which values are substituted.
        first = next(iter(symbols.space.elements.values()))
        scalar = first.sub_elements[0] if first.sub_elements else first
        scalars = ufl.FunctionSpace(mesh.ufl_domain(), scalar)
        self._w = ufl.Coefficient(scalars)
        self._v = ufl.Coefficient(scalars)
        self._units = [ufl.grad(coordinate) for coordinate in ufl.SpatialCoordinate(mesh)]

    def diffusivity(self, name: str, state: Array) -> float:
        """Collective. The integral of the factor of grad w . grad v in a field's own block.

        The block is that of the field's first component. The factor is summed over the axes, and
        taken at this state and at the middle of the parameters' box.
        """
        block = self._block(name, name, 0)
        w, v = self._w, self._v
        total = 0.0
        for unit in self._units:
            factor = ufl.replace(block, {ufl.grad(w): unit, ufl.grad(v): unit, w: 0, v: 0})
            total += self._integral(factor, state)
        return total

    def is_pressure(self, name: str) -> bool:
        """Collective. Whether this field's equation is c div u = 0, apart from a stabilization.

        That is taken to be so if the field is a scalar, and if for some vector field u its equation
        has a term c_i v du_i/dx_i for each axis i, with factors that do not depend on the state.
        The balance of a density, div(rho u) = 0, is not of this kind, and nor is a stress's law.
        """
        fields = self._symbols.space.fields
        if fields[name].vector:
            return False
        axes = range(len(self._units))
        vectors = [other.name for other in fields.values() if other.vector]
        return any(all(self._has_stretching(name, u, axis) for axis in axes) for u in vectors)

    def _has_stretching(self, equation: str, vector: str, axis: int) -> bool:
        """Collective. Whether the equation has a term c v du_i/dx_i, with c free of the state.

        Here u is the field `vector`, and i is the `axis`.
        """
        symbols = self._symbols
        unit = self._units[axis]
        w, v = self._w, self._v
        values = {ufl.grad(w): unit, ufl.grad(v): ufl.zero(*unit.ufl_shape), w: 0, v: 1}
        factor = ufl.replace(self._block(equation, vector, axis), values)
        if symbols.state in factor.coefficients():
            return False
        return self._integral(factor, np.zeros(symbols.space.owned)) != 0

    def _block(self, equation: str, field: str, axis: int) -> ufl.Form:
        """The block of an equation's first component and one of a field, as a form in w and v."""
        state = self._symbols.state
        form = self._residual(self._in_component(equation, 0, self._v))
        form = ufl.Form(form.integrals_by_type("cell"))
        if state not in form.coefficients():
            return ufl.Form([])
        direction = self._in_component(field, axis, self._w)
        return expand_derivatives(ufl.derivative(form, state, direction))

    def _in_component(self, name: str, axis: int, value: Any) -> Any:
        """The vector over all scalar components with this value in one of a field, and else 0."""
        scalars = [(field.name, own) for field, own in self._symbols.space.scalars]
        return ufl.as_vector([value if scalar == (name, axis) else 0 for scalar in scalars])

    def _integral(self, form: ufl.Form, state: Array) -> float:
        """Collective. A scalar form's value at a state, in the middle of the parameters' box."""
        if form.empty():
            return 0.0
        symbols = self._symbols
        total = 0.0
        with np.errstate(all="ignore"):
            for term, ones in integrals_of(symbols, form):
                total += float(ones @ term(state, symbols.domain.middle))
        return float(allreduce(symbols.space.comm, total))
