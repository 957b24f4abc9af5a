"""Newton's method for F(u; mu) = 0 at a fixed mu. Every function here is collective.

There is one loop, `iterate`. Each pass factorizes J(u) + s M, solves

    (J(u) + s M) du = -F(u),

and lets a `StepRule` make the next iterate of u and du. The variants differ in their rule alone:

    `chord_newton`       u + du, followed by chord steps on the same factorization
    `plain_newton`       u + du
    `damped_newton`      u + a du, with a line search for a; see its module
    `pseudo_transient`   u + du, with a shift s that falls to 0; see its module
"""

from abc import ABC, abstractmethod

import numpy as np

from hpcrom.errors import ConvergenceError
from hpcrom.solvers.linear.interface import STEP, SingularError
from hpcrom.solvers.nonlinear.chord import MAX_CHORD_STEPS, accuracy_weights, solve_together
from hpcrom.solvers.scales import noise_of
from hpcrom.solvers.system import NonlinearSystem
from hpcrom.study.domain import Array

_MAX_FACTORIZATIONS = 8
"""With chord steps between the factorizations, a guess that is in reach needs far fewer."""
_MAX_PLAIN_STEPS = 12
"""A slender beam that bends far takes up to 10."""
_FEW_CHORD_STEPS = 4
"""For a solver whose new J costs next to nothing. Of 2 to 24, 4 was the fastest in 3D."""
_ROUND_OFF = 1e-13
"""A relative residual that no further step can lower."""
_RUNAWAY = 1e3
"""Short steps prove nothing if the residual has grown by this factor from that of the guess."""
_SOLVED = 1e-6
"""They do count if the relative residual is below this. The residual of a guess that is a solution
already is round-off, and may well grow by a large factor."""
_LOST_DIGITS = 1e-3
"""A solve with this relative error has a condition number of 1e13 or so."""


class StepRule(ABC):
    """What makes one variant of Newton's method. An instance serves one call of `iterate`.

    Attributes:
        max_steps: the most factorizations.
        shift: s for the next step, or 0 for Newton's own.
        linear_tolerance: the relative residual that suffices for the next step, or 0 for exact.
    """

    max_steps: int
    shift: float = 0.0
    linear_tolerance: float = 0.0

    @abstractmethod
    def advance(self, state: Array, step: Array) -> Array:
        """Returns the next iterate from u and du. The factorization is still that at u."""

    @abstractmethod
    def is_finished(self, state: Array, residual: Array) -> bool:
        """Whether the loop ends at this iterate. It is asked of the guess too, before any step."""


def iterate(system: NonlinearSystem, guess: Array, mu: Array, rule: StepRule) -> Array:
    """Takes steps from a guess that has the boundary values, until the `rule` is finished.

    Raises:
        ConvergenceError: if the rule's steps run out, or if it or a linear solve gives up.
    """
    state = guess
    residual = system.residual(state, mu)
    steps = 0
    while not rule.is_finished(state, residual):
        if steps == rule.max_steps:
            raise ConvergenceError("Newton's method did not converge")
        system.solver.factorize(state, mu, rule.shift)
        step = -system.solver.solve(residual, tolerance=rule.linear_tolerance)
        state = rule.advance(state, step)
        residual = system.residual(state, mu)
        steps += 1
    return state


def newton(
    system: NonlinearSystem, guess: Array, mu: Array, tolerance: float, sizes: Array | float = 0.0
) -> Array:
    """Solves F(u; mu) = 0 by `chord_newton` or, if that fails, by `plain_newton`.

    Where J changes fast, as when a stiff body turns, chord steps may lead out of the reach of
    Newton's method. So the second attempt starts from the guess again.
    """
    try:
        return chord_newton(system, guess, mu, tolerance, sizes)
    except ConvergenceError:
        return plain_newton(system, guess, mu, tolerance, sizes)


def chord_newton(
    system: NonlinearSystem, guess: Array, mu: Array, tolerance: float, sizes: Array | float = 0.0
) -> Array:
    """Solves F(u; mu) = 0 by one Newton step, then chord steps until they stall, and so on.

    It ends when the step in each field is below `tolerance` times the field's variation, or times
    its entry of `sizes` if that is more, or when the step is round-off.
    """
    rule = _ChordSteps(system, mu, tolerance, sizes)
    return system.centred(iterate(system, system.with_boundary(guess, mu), mu, rule))


def plain_newton(
    system: NonlinearSystem, guess: Array, mu: Array, tolerance: float, sizes: Array | float = 0.0
) -> Array:
    """Solves F(u; mu) = 0 with a new Jacobian for each step. It ends as `chord_newton` does."""
    rule = _PlainSteps(system, mu, tolerance, sizes)
    return system.centred(iterate(system, system.with_boundary(guess, mu), mu, rule))


class _ChordSteps(StepRule):
    """Follows each Newton step by chord steps, and goes on from the best of their iterates."""

    max_steps = _MAX_FACTORIZATIONS
    linear_tolerance = STEP

    def __init__(
        self, system: NonlinearSystem, mu: Array, tolerance: float, sizes: Array | float
    ) -> None:
        self.system = system
        self.mu = mu
        self.tolerance = tolerance
        self.sizes = sizes
        self.step_was_short = False
        self.residual_bound: float | None = None

    def advance(self, state: Array, step: Array) -> Array:
        steps = _FEW_CHORD_STEPS if self.system.solver.quick_to_prepare else MAX_CHORD_STEPS
        return self.take_chord_steps(state + step, factorized=state, steps=steps)

    def take_chord_steps(self, start: Array, *, factorized: Array, steps: int) -> Array:
        """Returns the best of up to so many chord steps, and notes whether they converged."""
        system = self.system
        wanted = self.tolerance * np.maximum(system.unknowns.variation(start), self.sizes)
        noise = noise_of(system, start, self.mu, factorized=factorized)
        weights = accuracy_weights(system.unknowns, wanted, noise)
        states, converged = solve_together(
            system, start[None], self.mu[None], weights[None], steps=steps, first_tolerance=STEP
        )
        self.step_was_short = converged[0]
        return np.asarray(states[0])

    def is_finished(self, state: Array, residual: Array) -> bool:
        """Whether the last step was short with a sound residual, or the residual is round-off."""
        size = float(self.system.unknowns.norms(residual).max())
        if self.residual_bound is None:  # This is the guess.
            self.residual_bound = _RUNAWAY * size
            return False
        # Where the iterates ran away, as up exp(u), a huge J makes short steps of any residual.
        if self.step_was_short and size <= self.residual_bound < np.inf:
            return True
        with np.errstate(over="ignore", invalid="ignore"):
            relative = self.system.relative_residual(state, self.mu)
        return relative < (_SOLVED if self.step_was_short else _ROUND_OFF)


class _PlainSteps(_ChordSteps):
    """Takes Newton steps alone. A single chord step tells whether the last one was enough."""

    max_steps = _MAX_PLAIN_STEPS

    def advance(self, state: Array, step: Array) -> Array:
        stepped = state + step
        polished = self.take_chord_steps(stepped, factorized=state, steps=1)
        return polished if self.step_was_short else stepped


def require_regular(system: NonlinearSystem) -> None:
    """Raises a SingularError if the present factorization is singular but for round-off.

    A direct solver seldom meets an exact zero. But x = J^-1 r is then nearly a null vector for a
    random r, so that J x is round-off, and J^-1 (J x) is no longer x.
    """
    unknowns = system.unknowns
    solver = system.solver
    x = solver.solve(unknowns.random(9) * unknowns.free)
    errors = unknowns.norms(solver.solve(solver.multiply(x)) - x)
    if (errors > _LOST_DIGITS * unknowns.norms(x))[unknowns.counted].any():
        raise SingularError()
