"""Slots: the values and derivatives of the state and of the test function in an integrand.

Every integrand is a sum f_s v_s over the slots v_s of the test function. The factor f_s is called
the flux of that slot. It is a function of the slots u_t of the state, the place and the parameters.
"""

from typing import NamedTuple

Axes = tuple[int, ...]
"""The axes along which a function is differentiated, in rising order; none for its value."""


class Slot(NamedTuple):
    """A component of the whole space, counted through all fields, differentiated along axes."""

    component: int
    axes: Axes = ()

    def derived(self, axis: int) -> "Slot":
        """The slot with one more derivative, along this axis."""
        return Slot(self.component, tuple(sorted([*self.axes, axis])))


Component = tuple[int, ...]
"""The indices of one entry of a tensor."""
Fluxes = dict[Slot, int]
"""For each slot of the test function, the node of its flux in a graph."""
Monomial = tuple[Slot, ...]
"""A product of one slot of the test function and then up to two slots of the state."""
