"""The baseline for an orbit: march M du/dt + F(u; mu) = 0 until it repeats itself.

Steps are those of the third-order backward difference formula, each with one residual and one
solve. All use a single factorization, at the first state, so the baseline is as cheap as can be.
"""

import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline

from hpcrom.errors import ConvergenceError
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.study.domain import Array
from hpcrom.workflows.folder import RunFolder

BDF, EXTRAPOLATION = np.array([11, -18, 9, -2]) / 6, np.array([3, -3, 1])
DISTURBANCE = 0.05
"""Of the steady state's norm."""
STEPS, SETTLED = (100, 150, 200, 300, 400, 600, 800, 1200), 1e-3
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
    system: FullOrderSystem,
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


def marched_stably(
    system: FullOrderSystem, state: Array, mu: Array, output: str, period: float
) -> tuple[Settled, float, int]:
    """With the fewest steps in a period that do not blow up; and the seconds, and those steps."""
    for steps in STEPS:
        start = time.perf_counter()
        with suppress(ConvergenceError), np.errstate(all="ignore"):
            settled = march(system, state, mu, output, period, steps, SETTLED)
            return settled, time.perf_counter() - start, steps
    raise RuntimeError("no time step is short enough")


def disturbed(system: FullOrderSystem, run: Path, mu: Array) -> Array:
    """The nearest steady snapshot, plus the flow that a random force drives."""
    folder, unknowns = RunFolder(run), system.unknowns
    outcome = folder.read_outcome()
    steady = [s for s in outcome.samples if s.branch in outcome.diagram.families[None]]
    nearest = min(steady, key=lambda sample: abs(sample.point[0] - mu[0]))
    (state,) = folder.store.scatter(system.model.space.ordering, nearest.key, "state")
    system.solver.factorize(state, mu)
    push = system.solver.solve(system.mass_action(mu, unknowns.signs(1)))
    return state + DISTURBANCE * unknowns.norm(state) / unknowns.norm(push) * push
