"""Pseudo-transient continuation: a way from a poor guess to a stable steady state.

Each step is one Newton step of the implicit Euler method with the time step 1 / s,

    (J + s M) du = -F(u).

The shift s falls as the state slows down (switched evolution relaxation), until Newton's method
can take over. Arrays of sizes have an entry for each field. Every function here is collective.
"""

from contextlib import suppress

import numpy as np

from hpcrom.errors import ConvergenceError
from hpcrom.solvers.linear.interface import ESTIMATE
from hpcrom.solvers.nonlinear.newton import StepRule, iterate, newton
from hpcrom.solvers.scales import RESOLUTION, noise_of, reciprocal
from hpcrom.solvers.system import NonlinearSystem
from hpcrom.study.domain import Array

_MAX_STEPS = 60
"""The cavity's rolls settle in about 15."""
_LAST_SHIFT = 0.01
"""Newton's method takes over once the shift has fallen to this share of the first."""
_UNIFORM = 1e-11
"""A field that varies by less than this share of its norm does so by round-off."""
_SMALLEST_SCALE = 1e-3
"""A field that dies away is measured against no less than this share of its first size."""
_FIRST_STEPS = 3.0
"""At its first speed, a field would need so many of the first time steps to cover its size."""

# The change of a step is the largest move of a field over its size. These were found by trial.
_AIMED_CHANGE = 0.3
_REJECTED_CHANGE = 0.6
_SETTLED_CHANGE = 1e-4

# Factors by which the time step changes.
_CUT_ON_REJECTION = 3.0
_GROWTH_AT_CONSTANT_SPEED = 1.5
_LEAST_GROWTH_BY_SPEED = 0.7
_LEAST_GROWTH = 0.5
_MOST_GROWTH = 2.5


def pseudo_transient(
    system: NonlinearSystem, guess: Array, mu: Array, tolerance: float, sizes: Array | None = None
) -> Array:
    """Returns the steady state to which the guess settles, solved to Newton's `tolerance`.

    `sizes` are the distances by which the fields may have to move, if they are known.
    """
    state = system.with_boundary(guess, mu)
    rule = _PseudoTime(system, state, mu, sizes)
    state = iterate(system, state, mu, rule)
    return newton(system, state, mu, tolerance, _SMALLEST_SCALE * rule.sizes)


class _PseudoTime(StepRule):
    """Accepts or rejects each time step, and chooses the shift of the next.

    Attributes:
        offset: the uniform state from which the fields are measured.
        sizes: the distance by which each field is expected to move.
        least_share: no field is measured against less than this share of its size.
        speed: the change of the last accepted step over its time step, or None before the first.
    """

    max_steps = _MAX_STEPS

    def __init__(
        self, system: NonlinearSystem, state: Array, mu: Array, sizes: Array | None
    ) -> None:
        self.system = system
        self.mu = mu
        self.offset = system.unknowns.offset(state)
        self.shift, self.sizes, self.least_share = _first_shift(
            system, state, mu, state - self.offset, sizes
        )
        self.last_shift = _LAST_SHIFT * self.shift
        self.speed: float | None = None
        self.settled = False
        self.steps = 0

    def advance(self, state: Array, step: Array) -> Array:
        """Returns u + du, or u again with a larger shift if the step changes it too much."""
        unknowns = self.system.unknowns
        self.steps += 1
        first = self.speed is None
        if first:
            self._complete_sizes(state, step)
            scales = self.sizes
        else:
            scales = np.maximum(unknowns.norms(state - self.offset), self.least_share * self.sizes)
        change = float((unknowns.norms(step) * reciprocal(scales))[unknowns.counted].max())

        # A step may also have left the domain of a function.
        defined = np.isfinite(unknowns.norms(self.system.residual(state + step, self.mu))).all()
        if not defined or (change > _REJECTED_CHANGE and not first):
            self.shift *= _CUT_ON_REJECTION
            return state

        self.settled = change < _SETTLED_CHANGE
        if not self.settled:
            self._adapt_shift(change)
        self.linear_tolerance = ESTIMATE  # Only the first step, which sets the sizes, is exact.
        return state + step

    def is_finished(self, state: Array, residual: Array) -> bool:
        # Newton's method gets its turn even if the steps have run out.
        return self.settled or self.shift <= self.last_shift or self.steps == self.max_steps

    def _complete_sizes(self, state: Array, step: Array) -> None:
        """Gives the fields that the guess leaves out a size, from the first step."""
        noise = noise_of(self.system, state + step, self.mu, factorized=state)
        from_step = _FIRST_STEPS * self.system.unknowns.norms(step)
        self.sizes = np.maximum(np.where(self.sizes, self.sizes, from_step), RESOLUTION * noise)

    def _adapt_shift(self, change: float) -> None:
        """Lengthens the time step as the state slows down, but not beyond the aimed change."""
        speed = change * self.shift
        if self.speed is not None:
            by_speed = max(_GROWTH_AT_CONSTANT_SPEED * self.speed / speed, _LEAST_GROWTH_BY_SPEED)
            growth = min(_AIMED_CHANGE / change, _MOST_GROWTH, by_speed)
            self.shift /= max(growth, _LEAST_GROWTH)
        self.speed = speed


def _first_shift(
    system: NonlinearSystem, state: Array, mu: Array, motion: Array, sizes: Array | None
) -> tuple[float, Array, float]:
    """Returns the first `shift`, the `sizes` and the `least_share` of a `_PseudoTime`.

    The `motion` is the state less its offset. A guess that has one sets its own pace, by its
    nonlinear terms. Otherwise the first step is to move no field by more than a third of its size.
    """
    unknowns = system.unknowns
    norms = unknowns.norms
    if sizes is None:
        varies = norms(motion) > _UNIFORM * norms(state)
        motion = motion * varies[unknowns.field]
        rate = _turnover_rate(system, state, mu, motion)
        if rate:
            return 0.5 * rate, norms(motion), _SMALLEST_SCALE
        # A uniform guess has no size of its own, so take the distance that it has to go.
        with suppress(ConvergenceError):
            system.solver.factorize(state, mu)
            motion = system.solver.solve(system.residual(state, mu))
        sizes = np.fmax(norms(motion), _coasting_distances(system, state, mu))
    moving = unknowns.free & unknowns.dynamic
    speeds = norms(system.residual(state, mu) * moving / unknowns.weights)
    return _FIRST_STEPS * float((speeds * reciprocal(sizes)).max()), sizes, 1.0


def _coasting_distances(system: NonlinearSystem, state: Array, mu: Array) -> Array:
    """Returns |du/dt|^2 / |d2u/dt2| for each field: how far it moves before its speed changes.

    A field may have a long way to go even if Newton's step happens to leave it where it is. The
    time derivatives are taken with the lumped mass.
    """
    unknowns = system.unknowns
    moving = unknowns.free & unknowns.dynamic
    velocity = system.residual(state, mu) * moving / unknowns.weights
    acceleration = system.jacobian_action(state, mu, velocity) * moving / unknowns.weights
    return np.asarray(unknowns.norms(velocity) ** 2 * reciprocal(unknowns.norms(acceleration)))


def _turnover_rate(system: NonlinearSystem, state: Array, mu: Array, motion: Array) -> float:
    """Returns |M^-1 F_uu[v, v] / 2| / |v| for the motion v, such as |v . grad v| / |v| in a flow.

    It is taken in the field where it is least but not 0, since a stiff field only follows the
    others. It is 0 if the nonlinear terms vanish in every field.
    """
    unknowns = system.unknowns
    push = 0.5 * system.second_derivative(state, mu, motion, motion) * unknowns.dynamic
    rates = unknowns.norms(push / unknowns.weights) * reciprocal(unknowns.norms(motion))
    return float(rates[rates > 0].min()) if (rates > 0).any() else 0.0
