"""Natural continuation in small steps, from one known state to one wanted state. Collective."""

from collections.abc import Callable

import numpy as np

from hpcrom.errors import ConvergenceError
from hpcrom.fom.linear import Factorization
from hpcrom.fom.newton import chord
from hpcrom.study.domain import Array

_SHORTEST = 2.0**-14
_MAX_STEPS = 60
_TOLERANCE = 1e-8


def walk(lu: Factorization, state: Array, start: Array, end: Array) -> Array:
    """From a solution at the unit coordinates `start` to that at `end`, in a straight line."""
    model = lu.model

    def theta(share: float) -> Array:
        return model.theta(model.domain.from_unit(start * (1 - share) + end * share))

    return _walk(lu, state, theta, lambda u, share: model.residual(u, theta(share)), 0.5)


def walk_from_rest(lu: Factorization, theta: Array) -> Array:
    """Turn the loads and boundary values up from nothing."""
    model, rest = lu.model, np.zeros(lu.model.space.owned)
    loads = model.residual(rest, theta)

    def residual(state: Array, share: float) -> Array:
        return model.residual(state, theta) - (1 - share) * loads

    return _walk(lu, rest, lambda _: theta, residual, 1.0)


def _walk(
    lu: Factorization,
    state: Array,
    theta: Callable[[float], Array],
    residual: Callable[[Array, float], Array],
    step: float,
) -> Array:
    model, done = lu.model, 0.0

    def updates(_: list[int], states: Array) -> Array:
        return -lu.solve(residual(states[0], min(done + step, 1.0)))[None]

    for _ in range(_MAX_STEPS):
        lu.at(state, theta(done))
        while True:
            predicted = state + updates([0], state[None])[0]
            tolerance = _TOLERANCE * model.norm(predicted)
            goal = np.array([tolerance])
            (found,), (ok,) = chord(updates, predicted[None], model.comm, model.weights, goal)
            # A correction as large as the step itself means another branch.
            allowed = 0.4 * model.norm(predicted - state) + 100 * tolerance
            if ok and model.norm(found - predicted) <= allowed:
                break
            if (step := 0.5 * min(step, 1 - done)) < _SHORTEST:
                raise ConvergenceError("the steps became too short")
        state, done, step = found, done + step, 2 * step
        if done >= 1:
            return state
    raise ConvergenceError(f"{_MAX_STEPS} steps were not enough")
