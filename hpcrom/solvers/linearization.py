"""The equations M du/dt + F(u; mu) = 0, linearized at several states, as at an orbit's instants.

A linearization is prepared once, and applied many times. Vectors hold this rank's values.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from hpcrom.study.domain import Array


class Linearization(Protocol):
    """The Jacobians J_i = dF/du at the states u_i. Its methods are collective."""

    @property
    def nbytes(self) -> int:
        """About the memory that it holds on this rank."""

    def __call__(self, directions: Array) -> Array:
        """The rows J_i v_i, for the rows v_i of the directions."""

    def at(self, i: int, direction: Array, rate: Array) -> Array:
        """J_i v + M dv/dt, for one direction v and its rate."""


class HasActions(Protocol):
    """The part of a nonlinear system that `LinearizedByActions` needs."""

    def jacobian_action(self, state: Array, mu: Array, v: Array) -> Array:
        """J v."""

    def jacobian_actions(self, states: Array, mu: Array, directions: Array) -> Array:
        """J(u) v, for each row u of the states and v of the directions."""

    def mass_action(self, mu: Array, v: Array) -> Array:
        """M(mu) v."""


@dataclass(frozen=True)
class LinearizedByActions:
    """A `Linearization` of any system. It holds no matrix, but only the `states`, as rows."""

    system: HasActions
    states: Array
    mu: Array

    @property
    def nbytes(self) -> int:
        return self.states.nbytes

    def __call__(self, directions: Array) -> Array:
        return self.system.jacobian_actions(self.states, self.mu, directions)

    def at(self, i: int, direction: Array, rate: Array) -> Array:
        load = self.system.jacobian_action(self.states[i], self.mu, direction)
        return np.asarray(load + self.system.mass_action(self.mu, rate))
