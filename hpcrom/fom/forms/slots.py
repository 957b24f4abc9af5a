"""Slots: the values and derivatives of the state and of the test function in an integrand."""

from dataclasses import dataclass
from typing import Any

Component = tuple[int, ...]


@dataclass(frozen=True, order=True)
class Slot:
    """A component of the whole space, counted through all fields, derived along these axes."""

    component: int
    axes: Component = ()

    def of(self, function: Any) -> Any:
        return function[self.component].dx(*self.axes) if self.axes else function[self.component]

    def derived(self, axis: int) -> "Slot":
        return Slot(self.component, tuple(sorted([*self.axes, axis])))
