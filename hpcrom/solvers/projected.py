"""A nonlinear system projected on a few modes: r_i(x; mu) = w_i . F(sum_j x_j V_j; mu).

V_0 is the state about which it is taken, and x_0 = 1.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import numpy as np

from hpcrom.parallel.groups import allreduce
from hpcrom.study.domain import Array

if TYPE_CHECKING:
    from hpcrom.solvers.system import NonlinearSystem


class Projected(Protocol):
    def linearize(self, x: Array, mu: Array, dmu: Array) -> tuple[Array, Array, Array]:
        """Collective. r, its derivatives in x_1, x_2, ... as columns, and that along dmu."""


@dataclass(frozen=True)
class ProjectedByActions:
    """Works for any system, but each call costs a full residual for every mode."""

    system: NonlinearSystem
    tests: Array
    modes: Array

    def linearize(self, x: Array, mu: Array, dmu: Array) -> tuple[Array, Array, Array]:
        system, state = self.system, x @ self.modes
        loads = [system.residual(state, mu), system.parameter_derivative(state, mu, dmu)]
        loads += [system.jacobian_action(state, mu, mode) for mode in self.modes[1:]]
        rows = allreduce(system.unknowns.comm, self.tests @ np.transpose(loads))
        return rows[:, 0], rows[:, 2:], rows[:, 1]
