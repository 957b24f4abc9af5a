"""Newton's method with a line search, for a guess that may be far off. All is collective.

The step is u <- u + a du, with J(u) du = -F(u). The damping factor a is the power of 1/2 that
minimizes

    |J(u)^-1 F(u + a du)|.

This is Deuflhard's natural level function, which does not depend on the units of the equations.
"""

import numpy as np

from hpcrom.errors import ConvergenceError
from hpcrom.solvers.nonlinear.newton import StepRule, iterate, require_regular
from hpcrom.solvers.scales import ATTAINABLE, Metric, noise_of
from hpcrom.solvers.system import NonlinearSystem
from hpcrom.study.domain import Array

_MAX_STEPS = 100
_MAX_HALVINGS = 60
_TOLERANCE = 1e-8
"""The longest last step, as a share of each field's variation."""


@np.errstate(all="ignore")  # A trial may leave the domain of a function.
def damped_newton(system: NonlinearSystem, guess: Array, mu: Array) -> Array:
    """Solves F(u; mu) = 0 from a guess that has the boundary values."""
    return system.centred(iterate(system, guess, mu, _LineSearch(system, mu)))


class _LineSearch(StepRule):
    """Damps each step, until one is so short that it can be taken whole, as the last."""

    max_steps = _MAX_STEPS

    def __init__(self, system: NonlinearSystem, mu: Array) -> None:
        self.system = system
        self.mu = mu
        self.step_was_short = False

    def advance(self, state: Array, step: Array) -> Array:
        """Returns u + a du. Each field is measured by its variation, its step or its noise."""
        unknowns = self.system.unknowns
        require_regular(self.system)
        noise = noise_of(self.system, state, self.mu)
        sizes = np.maximum(unknowns.variation(state), unknowns.norms(step))
        metric = Metric(unknowns, np.maximum(sizes, ATTAINABLE * noise / _TOLERANCE))
        self.step_was_short = metric.norm(step) <= _TOLERANCE
        if self.step_was_short:
            return state + step
        return state + self._damping(state, step, metric) * step

    def is_finished(self, state: Array, residual: Array) -> bool:
        return self.step_was_short

    def _damping(self, state: Array, step: Array, metric: Metric) -> float:
        """Returns a. It is halved until the level function has fallen, and then while it falls."""
        system = self.system
        best = 0.0
        lowest = metric.norm(step)  # The level function at a = 0.
        for damping in 0.5 ** np.arange(_MAX_HALVINGS):
            try:
                residual = system.residual(state + damping * step, self.mu)
                level = metric.norm(system.solver.solve(residual))
            except ConvergenceError:
                level = np.inf
            if level < lowest:
                best = float(damping)
                lowest = level
            elif best:
                break
        if not best:
            raise ConvergenceError("Newton's method stalls")
        return best
