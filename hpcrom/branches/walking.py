"""Natural continuation in small steps, from one known state to one wanted state. Collective."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from hpcrom.errors import ConvergenceError
from hpcrom.fom.linear import Factorization
from hpcrom.fom.newton import accuracy_weights, chord, require_regular, round_off
from hpcrom.fom.scales import RESOLUTION, Metric
from hpcrom.study.domain import Array

_SHORTEST = 2.0**-14
_MAX_STEPS = 60
_TOLERANCE = 1e-8


def walk(lu: Factorization, state: Array, start: Array, end: Array) -> Array:
    """From a solution at the unit coordinates `start` to that at `end`, in a straight line."""
    model = lu.model

    def theta(share: float) -> Array:
        return model.theta(model.domain.from_unit(start * (1 - share) + end * share))

    return _walk(lu, state, theta, lambda u, share: model.residual(u, theta(share)), 0.5, "way")


def walk_from_rest(lu: Factorization, theta: Array) -> Array:
    """Turn the loads and boundary values up from nothing: solve F(u) = (1 - share) F(rest)."""
    model, rest = lu.model, lu.model.rest(theta)
    loads = model.residual(rest, theta)

    def residual(state: Array, share: float) -> Array:
        return model.residual(state, theta) - (1 - share) * loads

    return _walk(lu, rest, lambda _: theta, residual, 1.0, "loads and boundary values")


def _walk(
    lu: Factorization,
    state: Array,
    theta: Callable[[float], Array],
    residual: Callable[[Array, float], Array],
    step: float,
    whole: str,
) -> Array:
    """Solves residual(u, share) = 0 as the share of the `whole` rises from 0 to 1."""
    done = 0.0

    def updates(_: list[int], states: Array) -> Array:
        return -lu.solve(residual(states[0], min(done + step, 1.0)))[None]

    for _ in range(_MAX_STEPS):
        lu.at(state, theta(done))
        require_regular(lu)
        while (found := _step(lu, state, theta(done), updates)) is None:
            if (step := 0.5 * min(step, 1 - done)) < _SHORTEST:
                raise ConvergenceError(
                    f"the state turns back or grows without bound at {done:.0%} of the {whole}"
                )
        state, done, step = found, done + step, 2 * step
        if done >= 1:
            return state
    raise ConvergenceError(f"{_MAX_STEPS} steps reached only {done:.0%} of the {whole}")


def _step(
    lu: Factorization, state: Array, theta: Array, updates: Callable[[list[int], Array], Array]
) -> Array | None:
    model, norms, predicted = lu.model, lu.model.norms, state
    with np.errstate(all="ignore"), suppress(ConvergenceError):
        # One field may only start to move once another has.
        for _ in range(np.count_nonzero(norms.counted)):
            predicted = predicted + updates([0], predicted[None])[0]
        noise = round_off(lu, predicted, theta)
        sizes = np.maximum(norms.variation(predicted), norms(predicted - state))
        weights = accuracy_weights(model, _TOLERANCE * sizes, noise)
        (found,), (converged,) = chord(updates, predicted[None], model.comm, weights[None])
        # A correction as large as the step itself means another branch.
        metric = Metric(norms, np.maximum(sizes, RESOLUTION * noise))
        allowed = 0.4 * metric.norm(predicted - state) + 1e3 * _TOLERANCE
        if converged and metric.norm(found - predicted) <= allowed:
            return found
    return None
