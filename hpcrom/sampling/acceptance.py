"""The tests that a state must pass to become a snapshot, whichever strategy found it.

It must solve the equations, and it must lie on the branch of its target. Every function here is
collective, and raises a ConvergenceError that names the test which failed.
"""

from dataclasses import replace
from typing import NamedTuple

from hpcrom.continuation.context import SolverContext
from hpcrom.errors import ConvergenceError
from hpcrom.rom.query.guess import FAR_MOVE
from hpcrom.sampling.guesses import AMPLIFIED, FirstGuess, Guesser
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.solvers.nonlinear.newton import newton
from hpcrom.solvers.scales import EPSILON
from hpcrom.solvers.system import NonlinearSystem
from hpcrom.study.domain import Array
from hpcrom.study.schema import Solver

_LEFT_BRANCH = "the solve left its branch"
_RESIDUAL_PER_TOLERANCE = 100
"""The relative residual of a snapshot may be so many times the tolerance of Newton's step."""
_LEAST_RESIDUAL = 1e-9
"""No smaller one is asked for. It is that of the default tolerance."""
_NEGLIGIBLE = 1e-14
"""An error of this share of a field's scale on the branch is excused."""
_ROUGH_TOLERANCE = 1e-4
_SAME_STATE = 1e-2
"""A second solve to _ROUGH_TOLERANCE has found the same state if it differs by less than this."""


class Accepted(NamedTuple):
    """A state that has passed, with its relative residual."""

    state: Array
    residual: float


def accept(context: SolverContext, guess: FirstGuess, state: Array, settings: Solver) -> Accepted:
    """Tests a state that was solved from this guess. It may use up the present factorization."""
    system = context.system
    _confirm_far_move(context, guess, state)
    state = system.centred(system.with_boundary(state, guess.mu))
    if not guess.is_near(state):
        raise ConvergenceError(_LEFT_BRANCH)
    system.require_steady(state, guess.mu)
    return Accepted(state, _checked_residual(system, guess, state, settings))


def factorize_on_branch(system: NonlinearSystem, state: Array, mu: Array, sign: int) -> None:
    """Factorizes J, and raises if det J is known to differ from the `sign` that the branch has.

    A branch that crosses another has the opposite sign beside it. Only a `sign` of 1 or -1 came
    from a determinant. Any other, such as that of a branch traced with GMRES, passes every state.
    """
    system.solver.factorize(state, mu)
    if sign and system.solver.sign == -sign:
        raise ConvergenceError(_LEFT_BRANCH)


def _confirm_far_move(context: SolverContext, guess: FirstGuess, state: Array) -> None:
    """Raises unless a state that lies far from its guess is also reached from a second start.

    A mixture of slices may overshoot into the basin of another branch. The second start is the
    state on the nearest slice, which lies on this one. Linear equations have no other branch.
    """
    system = context.system
    target = guess.target
    if not target.sign or (isinstance(system, FullOrderSystem) and system.model.is_linear):
        return
    norm = guess.metric.norm
    size = norm(state - system.rest(guess.mu))
    if norm(state - guess.state) > FAR_MOVE * size:
        nearest = replace(target, sources=[replace(target.sources[0], weight=1.0)])
        start = Guesser(context).from_skeleton(nearest).state
        second = newton(system, start, guess.mu, _ROUGH_TOLERANCE, guess.sizes)
        if norm(second - state) > _SAME_STATE * size:
            raise ConvergenceError(_LEFT_BRANCH)


def _checked_residual(
    system: NonlinearSystem, guess: FirstGuess, state: Array, settings: Solver
) -> float:
    """Returns |F| over the size of its terms, and raises if the solver should have left less."""
    if settings.method == "ipcs":  # Its tolerance bounds the change in one short time step.
        allowed = max(settings.tolerance**0.5, _LEAST_RESIDUAL)
    else:
        allowed = max(_RESIDUAL_PER_TOLERANCE * settings.tolerance, _LEAST_RESIDUAL)
    residual = system.relative_residual(state, guess.mu)
    if residual > allowed:
        # Terms that are zero, or cancel within themselves, leave no size to measure against. So
        # the residual that a random error of the size of round-off would cause is excused.
        unknowns = system.unknowns
        errors = AMPLIFIED * EPSILON * unknowns.norms(state) + _NEGLIGIBLE * guess.metric.scales
        signs = unknowns.signs(7)
        excused = signs * (errors / unknowns.norms(signs))[unknowns.field]
        residual = system.relative_residual(state, guess.mu, excused)
    if not residual <= allowed:
        raise ConvergenceError(f"the relative residual stayed at {residual:.1e}")
    return residual
