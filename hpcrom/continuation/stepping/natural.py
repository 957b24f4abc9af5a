"""Natural continuation in small steps, from one known state to one wanted state.

It solves H(u, t) = 0 as t rises from 0 to 1. Each step factorizes dH/du at its start, and takes
chord steps on that. It cannot pass a fold. Everything here is collective.

The system's steady equations are F(u; mu) = 0, with the parameters mu. A *chord step* is a Newton
step with an earlier factorization. The *noise* of a field of u is the norm of its round-off, and
its *variation* is |u - mean(u)|.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpcrom.errors import ConvergenceError
from hpcrom.solvers.linear.interface import STEP
from hpcrom.solvers.nonlinear.chord import accuracy_weights, chord
from hpcrom.solvers.nonlinear.newton import require_regular
from hpcrom.solvers.scales import RESOLUTION, Metric, noise_of
from hpcrom.solvers.system import NonlinearSystem
from hpcrom.study.domain import Array

_SHORTEST = 2.0**-14
"""Steps in t that keep halving down to this mean a fold. Each try at a shorter one is cheap."""
_MAX_STEPS = 60
"""Each step that succeeds doubles the next, so this many mean a state that runs away."""
_TOLERANCE = 1e-8
"""Relative to each field's size. The callers correct the result to their own accuracy."""
_MAX_CORRECTION = 0.4
"""A correction above this share of the predicted change may have reached another branch."""
_NEGLIGIBLE = 1e3 * _TOLERANCE
"""So short a correction is always accepted, as where the state does not change with t."""


@dataclass(frozen=True)
class _Homotopy:
    """The equations H(u, t) = 0.

    Attributes:
        residual: H.
        mu: for each t, the parameters at which the Jacobian of the system is dH/du.
        whole: in an error message, what t is a share of.
    """

    residual: Callable[[Array, float], Array]
    mu: Callable[[float], Array]
    whole: str


def natural_continuation(system: NonlinearSystem, state: Array, start: Array, end: Array) -> Array:
    """Continues the solution `state` at the parameters `start` to the solution at `end`.

    Those are scaled coordinates, in which the domain is the unit cube. The path is the straight
    line between them, so that H(u, t) = F(u; mu(t)).
    """

    def mu(t: float) -> Array:
        return system.domain.from_scaled(start * (1 - t) + end * t)

    homotopy = _Homotopy(lambda u, t: system.residual(u, mu(t)), mu, whole="way")
    return _follow(system, homotopy, state, step=0.5)


def homotopy_from_rest(system: NonlinearSystem, mu: Array) -> Array:
    """A solution at mu, found by turning the loads and boundary values up from nothing.

    It follows H(u, t) = F(u) - (1 - t) F(rest), where `rest` is the system's default first guess.
    """
    rest = system.rest(mu)
    loads = system.residual(rest, mu)

    def residual(state: Array, t: float) -> Array:
        return system.residual(state, mu) - (1 - t) * loads

    homotopy = _Homotopy(residual, lambda _: mu, whole="loads and boundary values")
    return _follow(system, homotopy, rest, step=1.0)


def _follow(system: NonlinearSystem, homotopy: _Homotopy, state: Array, *, step: float) -> Array:
    """The solution at t = 1, from the `state` at 0. The first step in t has this length.

    A step that fails is halved, and one that succeeds doubles the next. A ConvergenceError is
    raised if the steps become too short or too many, or if dH/du is singular.
    """
    t = 0.0
    for _ in range(_MAX_STEPS):
        system.solver.factorize(state, homotopy.mu(t))
        require_regular(system)
        while True:
            found = _step(system, homotopy, state, t, min(t + step, 1.0))
            if found is not None:
                break
            step = 0.5 * min(step, 1 - t)
            if step < _SHORTEST:
                where = f"{t:.0%} of the {homotopy.whole}"
                raise ConvergenceError(f"the state turns back or grows without bound at {where}")
        state = found
        t += step
        step *= 2
        if t >= 1:
            return state
    raise ConvergenceError(f"{_MAX_STEPS} steps reached only {t:.0%} of the {homotopy.whole}")


@np.errstate(all="ignore")  # A step that is too long may overflow.
def _step(
    system: NonlinearSystem, homotopy: _Homotopy, state: Array, start: float, end: float
) -> Array | None:
    """The solution at t = end, by chord steps with the factorization at the `state` of t = start.

    The prediction is the result of the first chord steps, one for each field that counts in
    lengths. Further steps correct it to _TOLERANCE times the size of each field, which is the
    larger of its variation and its predicted change. The result is None if they do not converge, or
    if the correction exceeds _MAX_CORRECTION times the predicted change.
    """
    unknowns = system.unknowns

    def update(u: Array, tolerance: float) -> Array:
        return -system.solver.solve(homotopy.residual(u, end), tolerance=tolerance)

    def updates(_: list[int], iterates: Array) -> Array:
        return update(iterates[0], STEP)[None]

    try:
        # One field may only start to move once another has, and no solve's error may move it.
        predicted = state
        for _ in range(np.count_nonzero(unknowns.counted)):
            predicted = predicted + update(predicted, 0.0)
        noise = noise_of(system, predicted, homotopy.mu(start), factorized=state)
        sizes = np.maximum(unknowns.variation(predicted), unknowns.norms(predicted - state))
        weights = accuracy_weights(unknowns, _TOLERANCE * sizes, noise)
        (found,), (converged,) = chord(updates, predicted[None], unknowns.comm, weights[None])
    except ConvergenceError:
        return None
    metric = Metric(unknowns, np.maximum(sizes, RESOLUTION * noise))
    allowed = _MAX_CORRECTION * metric.norm(predicted - state) + _NEGLIGIBLE
    return found if converged and metric.norm(found - predicted) <= allowed else None
