"""Newton's method with a line search, for a guess that may be far off. All is collective.

The step is u <- u + a du, with J(u) du = -F(u). The share a is the power of 1/2 that makes

    |J(u)^-1 F(u + a du)|

least. This is Deuflhard's natural level function, which does not depend on the equations' units.
"""

import numpy as np

from hpcrom.errors import ConvergenceError
from hpcrom.solvers.nonlinear.newton import require_regular
from hpcrom.solvers.scales import ATTAINABLE, Metric, noise_of
from hpcrom.solvers.system import NonlinearSystem
from hpcrom.study.domain import Array

_MAX_STEPS, _MAX_HALVINGS = 100, 60
_TOLERANCE = 1e-8
"""Of the last step, as a share of each field's variation."""


@np.errstate(all="ignore")  # A trial may leave the domain of a function.
def damped_newton(system: NonlinearSystem, guess: Array, mu: Array) -> Array:
    """Solves F(u; mu) = 0 from a guess that has the boundary values."""
    unknowns, state = system.unknowns, guess
    for _ in range(_MAX_STEPS):
        system.solver.factorize(state, mu)
        require_regular(system)
        step = -system.solver.solve(system.residual(state, mu))
        noise = noise_of(system, state, mu)
        sizes = np.maximum(unknowns.variation(state), unknowns.norms(step))
        metric = Metric(unknowns, np.maximum(sizes, ATTAINABLE * noise / _TOLERANCE))
        if metric.norm(step) <= _TOLERANCE:
            return system.centred(state + step)
        state = state + _share(system, state, mu, step, metric) * step
    raise ConvergenceError("Newton's method did not converge")


def _share(system: NonlinearSystem, state: Array, mu: Array, step: Array, metric: Metric) -> float:
    """Halves the step until the level function has fallen, and then for as long as it falls."""
    best, least = 0.0, metric.norm(step)
    for share in 0.5 ** np.arange(_MAX_HALVINGS):
        try:
            level = metric.norm(system.solver.solve(system.residual(state + share * step, mu)))
        except ConvergenceError:
            level = np.inf
        if level < least:
            best, least = float(share), level
        elif best:
            break
    if not best:
        raise ConvergenceError("Newton's method stalls")
    return best
