"""Natural continuation in small steps, from one known state to one wanted state. Collective.

It solves H(u, t) = 0 as t rises from 0 to 1, with one factorization for each step. It cannot pass
a fold.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from hpcrom.errors import ConvergenceError
from hpcrom.solvers.linear.interface import STEP
from hpcrom.solvers.nonlinear.newton import accuracy_weights, chord, require_regular
from hpcrom.solvers.scales import RESOLUTION, Metric, noise_of
from hpcrom.solvers.system import NonlinearSystem
from hpcrom.study.domain import Array

_SHORTEST, _MAX_STEPS = 2.0**-14, 60
"""Where it gives up: steps that keep halving mean a fold. Each try at a shorter one is cheap."""
_TOLERANCE = 1e-8
"""The callers correct the result to their own accuracy."""
Path = Callable[[float], Array]
Homotopy = Callable[[Array, float], Array]


def natural_continuation(system: NonlinearSystem, state: Array, start: Array, end: Array) -> Array:
    """From a solution at the scaled coordinates `start` to that at `end`, in a straight line."""

    def mu(t: float) -> Array:
        return system.domain.from_scaled(start * (1 - t) + end * t)

    return _continue(system, state, mu, lambda u, t: system.residual(u, mu(t)), 0.5, "way")


def homotopy_from_rest(system: NonlinearSystem, mu: Array) -> Array:
    """Turns the loads and boundary values up from nothing: H(u, t) = F(u) - (1 - t) F(rest)."""
    rest = system.rest(mu)
    loads = system.residual(rest, mu)

    def residual(state: Array, t: float) -> Array:
        return system.residual(state, mu) - (1 - t) * loads

    return _continue(system, rest, lambda _: mu, residual, 1.0, "loads and boundary values")


def _continue(
    system: NonlinearSystem, state: Array, mu: Path, residual: Homotopy, step: float, whole: str
) -> Array:
    """`residual` is H, and dH/du is J at `mu(t)`. `whole` says in an error what t is a share of."""
    t = 0.0

    def updates(_: list[int], states: Array, tolerance: float = STEP) -> Array:
        load = residual(states[0], min(t + step, 1.0))
        return -system.solver.solve(load, tolerance=tolerance)[None]

    for _ in range(_MAX_STEPS):
        system.solver.factorize(state, mu(t))
        require_regular(system)
        while (found := _step(system, state, mu(t), updates)) is None:
            if (step := 0.5 * min(step, 1 - t)) < _SHORTEST:
                raise ConvergenceError(
                    f"the state turns back or grows without bound at {t:.0%} of the {whole}"
                )
        state, t, step = found, t + step, 2 * step
        if t >= 1:
            return state
    raise ConvergenceError(f"{_MAX_STEPS} steps reached only {t:.0%} of the {whole}")


def _step(
    system: NonlinearSystem, state: Array, mu: Array, updates: Callable[..., Array]
) -> Array | None:
    unknowns, predicted = system.unknowns, state
    with np.errstate(all="ignore"), suppress(ConvergenceError):
        # One field may only start to move once another has, and no solve's error may move it.
        for _ in range(np.count_nonzero(unknowns.counted)):
            predicted = predicted + updates([0], predicted[None], 0.0)[0]
        noise = noise_of(system, predicted, mu, factorized=state)
        sizes = np.maximum(unknowns.variation(predicted), unknowns.norms(predicted - state))
        weights = accuracy_weights(unknowns, _TOLERANCE * sizes, noise)
        (found,), (converged,) = chord(updates, predicted[None], unknowns.comm, weights[None])
        # A correction as large as the step itself means another branch.
        metric = Metric(unknowns, np.maximum(sizes, RESOLUTION * noise))
        allowed = 0.4 * metric.norm(predicted - state) + 1e3 * _TOLERANCE
        if converged and metric.norm(found - predicted) <= allowed:
            return found
    return None
