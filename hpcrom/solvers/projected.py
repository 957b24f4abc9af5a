"""A nonlinear system projected on a few modes V_j, with test functions w_i:

    r_i(x; mu) = w_i . F(sum_j x_j V_j; mu).

V_0 is the state about which it is taken, and x_0 = 1. The predictor of continuation solves these.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from hpcrom.parallel.groups import allreduce
from hpcrom.solvers.unknowns import Unknowns
from hpcrom.study.domain import Array


class Projected(Protocol):
    """The equations r."""

    def linearize(self, x: Array, mu: Array, dmu: Array) -> tuple[Array, Array, Array]:
        """Collective. r, its derivatives in x_1, x_2, ... as columns, and that along dmu."""


class Differentiable(Protocol):
    """The part of a nonlinear system that a projection needs: F and its first derivatives."""

    unknowns: Unknowns

    def residual(self, state: Array, mu: Array) -> Array:
        """F(u; mu)."""

    def jacobian_action(self, state: Array, mu: Array, v: Array) -> Array:
        """J v, where J = dF/du."""

    def parameter_derivative(self, state: Array, mu: Array, dmu: Array) -> Array:
        """F_mu dmu, for a direction dmu in the parameters."""


@dataclass(frozen=True)
class ProjectedByActions:
    """A projection that works for any system, but costs a full residual for each mode in each call.

    `tests` and `modes` are rows, of this rank's values.
    """

    system: Differentiable
    tests: Array
    modes: Array

    def linearize(self, x: Array, mu: Array, dmu: Array) -> tuple[Array, Array, Array]:
        system = self.system
        state = x @ self.modes
        loads = [system.residual(state, mu), system.parameter_derivative(state, mu, dmu)]
        loads += [system.jacobian_action(state, mu, mode) for mode in self.modes[1:]]
        columns = allreduce(system.unknowns.comm, self.tests @ np.transpose(loads))
        return columns[:, 0], columns[:, 2:], columns[:, 1]
