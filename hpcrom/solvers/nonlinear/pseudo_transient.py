"""Pseudo-transient continuation: a way from a poor guess to a stable steady state. Collective.

Each step is one Newton step of the implicit Euler method with the time step 1 / s,

    (J + s M) du = -F(u).

The shift s falls as the state slows down (switched evolution relaxation), until plain Newton steps
can take over.
"""

from contextlib import suppress

import numpy as np

from hpcrom.errors import ConvergenceError
from hpcrom.solvers.linear.interface import ESTIMATE
from hpcrom.solvers.nonlinear.newton import newton
from hpcrom.solvers.scales import RESOLUTION, noise_of, reciprocal
from hpcrom.solvers.system import NonlinearSystem
from hpcrom.study.domain import Array

MAX_PSEUDO_STEPS = 60
"""The cavity's rolls settle in about 15."""
_UNIFORM = 1e-11
"""A field that varies by less than this share of its norm does so by round-off."""
_AIMED, _REJECTED, _SETTLED = 0.3, 0.6, 1e-4
"""The change of a field in one step, as a share of its size. These were found by trial."""


def pseudo_transient(
    system: NonlinearSystem, guess: Array, mu: Array, tolerance: float, sizes: Array | None = None
) -> Array:
    """The steady state. `sizes` are those by which the fields may have to move, if known."""
    unknowns, norms = system.unknowns, system.unknowns.norms
    state = system.with_boundary(guess, mu)
    offset = unknowns.offset(state)
    shift, sizes, floor = _first_shift(system, state, mu, state - offset, sizes)
    least, speed = 0.01 * shift, np.inf
    for _ in range(MAX_PSEUDO_STEPS):
        if shift <= least:
            break
        system.solver.factorize(state, mu, shift)
        first = not np.isfinite(speed)
        step = -system.solver.solve(system.residual(state, mu), tolerance=0 if first else ESTIMATE)
        scales = np.maximum(norms(state - offset), floor * sizes)
        if first:
            # The fields that the guess leaves out get their size from the first step.
            noise = noise_of(system, state + step, mu, factorized=state)
            scales = sizes = np.maximum(np.where(sizes, sizes, 3 * norms(step)), RESOLUTION * noise)
        change = float((norms(step) * reciprocal(scales))[unknowns.counted].max())
        # A step may also have left the domain of a function.
        defined = np.isfinite(norms(system.residual(state + step, mu))).all()
        if (change > _REJECTED and not first) or not defined:
            shift *= 3
            continue
        state = state + step
        if change < _SETTLED:
            break
        speed, before = change * shift, speed
        if not first:
            growth = min(_AIMED / change, 2.5, max(1.5 * before / speed, 0.7))
            shift /= max(growth, 0.5)
    return newton(system, state, mu, tolerance, 1e-3 * sizes)


def _first_shift(
    system: NonlinearSystem, state: Array, mu: Array, motion: Array, sizes: Array | None
) -> tuple[float, Array, float]:
    """The shift, the sizes of the fields, and the share of those below which none is measured.

    A guess that holds a `motion` sets its own pace, by its nonlinear terms. Otherwise the first
    step is to move no field by more than a third of its size.
    """
    unknowns, norms = system.unknowns, system.unknowns.norms
    if sizes is None:
        motion = motion * (norms(motion) > _UNIFORM * norms(state))[unknowns.field]
        if rate := _turnover_rate(system, state, mu, motion):
            return 0.5 * rate, norms(motion), 1e-3
        # A uniform guess has no size of its own: take the distance that it has to go.
        with suppress(ConvergenceError):
            system.solver.factorize(state, mu)
            motion = system.solver.solve(system.residual(state, mu))
        sizes = np.fmax(norms(motion), _coasting_distances(system, state, mu))
    moving = unknowns.free & unknowns.dynamic
    speeds = norms(system.residual(state, mu) * moving / unknowns.weights)
    return 3 * float((speeds * reciprocal(sizes)).max()), sizes, 1.0


def _coasting_distances(system: NonlinearSystem, state: Array, mu: Array) -> Array:
    """|du/dt|^2 / |d2u/dt2| for each field: how far it moves before its speed has changed.

    A field may have a long way to go even if Newton's step happens to leave it where it is.
    """
    unknowns = system.unknowns
    moving = unknowns.free & unknowns.dynamic
    velocity = system.residual(state, mu) * moving / unknowns.weights
    acceleration = system.jacobian_action(state, mu, velocity) * moving / unknowns.weights
    return np.asarray(unknowns.norms(velocity) ** 2 * reciprocal(unknowns.norms(acceleration)))


def _turnover_rate(system: NonlinearSystem, state: Array, mu: Array, motion: Array) -> float:
    """|M^-1 B(v, v) / 2| / |v| for the motion v, such as |v . grad v| / |v| in a flow.

    It is taken in the field where it is least but not 0, since a stiff field only follows.
    """
    unknowns = system.unknowns
    push = 0.5 * system.second_derivative(state, mu, motion, motion) * unknowns.dynamic
    rates = unknowns.norms(push / unknowns.weights) * reciprocal(unknowns.norms(motion))
    return float(rates[rates > 0].min()) if (rates > 0).any() else 0.0
