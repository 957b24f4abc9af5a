"""The baseline for an orbit: march M du/dt + F(u; mu) = 0 until it repeats itself.

Steps are those of the third-order backward difference formula, each with one residual and one
solve. All use a single factorization, at the first state, so the baseline is as cheap as can be.
"""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from hpcrom.solvers.system import NonlinearSystem
from hpcrom.study.domain import Array

BDF, EXTRAPOLATION = np.array([11, -18, 9, -2]) / 6, np.array([3, -3, 1])
WINDOW = 10
"""In periods: so often it looks whether the signal has settled."""


@dataclass(frozen=True)
class Settled:
    """The last period of an output's signal, and how many periods it took to get there."""

    period: float
    minimum: float
    maximum: float
    periods: int


def march(
    system: NonlinearSystem,
    state: Array,
    mu: Array,
    output: str,
    period: float,
    steps: int,
    tolerance: float,
    most: int = 3000,
) -> Settled:
    """With so many steps in about a `period`, until the extremes of all periods in a window differ
    by less than the tolerance, as a share of their distance."""
    dt, history = period / steps, np.array([state] * 3)
    system.solver.factorize(state, mu, BDF[0] / dt)
    for window in range(1, most // WINDOW + 1):
        signal = []
        for _ in range(WINDOW * steps):
            guess = EXTRAPOLATION @ history
            rate = (BDF[0] * guess + BDF[1:] @ history) / dt
            change = system.solver.solve(system.residual(guess, mu) + system.mass_action(mu, rate))
            history = np.vstack([guess - change, history[:-1]])
            rate -= BDF[0] / dt * change
            signal.append(system.problem.outputs[output](system.model, history[0], mu, rate))
        spline = CubicSpline(dt * np.arange(len(signal)), signal)
        rises = spline.solve(0.5 * (min(signal) + max(signal)), extrapolate=False)
        rises = rises[spline(rises, 1) > 0]
        if len(rises) > 2:
            cycles = spline(np.linspace(rises[:-1], rises[1:], 2000))
            lows, highs = cycles.min(axis=0), cycles.max(axis=0)
            if max(np.ptp(lows), np.ptp(highs)) < tolerance * (highs[-1] - lows[-1]):
                return Settled(rises[-1] - rises[-2], lows[-1], highs[-1], window * WINDOW)
    raise RuntimeError(f"the signal has not settled after {most} periods")
