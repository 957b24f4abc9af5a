"""The ways to solve for a snapshot, in the order in which they are tried. All is collective.

    shared-jacobian   chord steps for a block of neighbours, on one factorization
    newton            Newton's method on the target alone, with chord steps between its own
    plain-newton      the same with a new Jacobian for each step
    continuation      small steps in the parameters, from the nearest state of the skeleton

Each costs more than the one before. With `solver.method = "ipcs"` the list is `time-marching` and
`continuation`. Whatever a strategy finds must pass the tests of `acceptance`.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from hpcrom.continuation.context import SolverContext
from hpcrom.continuation.nodes import Node
from hpcrom.continuation.stepping.curve import Curve
from hpcrom.continuation.stepping.natural import natural_continuation
from hpcrom.errors import ConvergenceError
from hpcrom.sampling.acceptance import Accepted, accept, factorize_on_branch
from hpcrom.sampling.guesses import FirstGuess
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.solvers.nonlinear.chord import accuracy_weights, solve_together
from hpcrom.solvers.nonlinear.marching import march
from hpcrom.solvers.nonlinear.newton import chord_newton, newton, plain_newton
from hpcrom.solvers.scales import noise_of
from hpcrom.study.domain import Array
from hpcrom.study.schema import Solver

SHARED_JACOBIAN = "shared-jacobian"
_PACKED = 0.05
_PACKED_RATIO = 5
"""Samples are packed towards a bifurcation if they lie within _PACKED of it in lam, and their
distances from it differ by more than this ratio."""

Strategy = Callable[[SolverContext, FirstGuess, Solver], Accepted]
"""It solves for one target alone, or raises a ConvergenceError."""


@dataclass
class Attempts:
    """What has been tried for one target.

    Attributes:
        strategy: the name of the one that worked, if any has. It gave the `solution`.
        failures: for each strategy that failed, why, in the order in which they were tried.
    """

    guess: FirstGuess
    strategy: str | None = None
    solution: Accepted | None = None
    failures: dict[str, str] = field(default_factory=dict)

    def run(self, name: str, solve: Callable[[], Accepted]) -> bool:
        """Tries a strategy and notes the outcome. Returns whether it worked."""
        try:
            self.solution = solve()
        except ConvergenceError as error:
            self.failures[name] = str(error)
            return False
        self.strategy = name
        self.failures.pop(name, None)  # It may have failed on another shared Jacobian.
        return True

    def describe_failures(self) -> str:
        """Returns the cause of each failure, as in "newton, plain-newton: it left its branch"."""
        by_cause: dict[str, list[str]] = {}
        for name, cause in self.failures.items():
            by_cause.setdefault(cause, []).append(name)
        return "; ".join(f"{', '.join(names)}: {cause}" for cause, names in by_cause.items())


def single_strategies(settings: Solver) -> dict[str, Strategy]:
    """Returns, by name and in order, the strategies that solve for one target alone."""
    if settings.method == "ipcs":
        return {
            "time-marching": _by_time_marching,
            "continuation": partial(_by_continuation, finish=_by_time_marching),
        }
    return {
        "newton": partial(_by_newton, variant=chord_newton),
        "plain-newton": partial(_by_newton, variant=plain_newton),
        "continuation": partial(_by_continuation, finish=partial(_by_newton, variant=newton)),
    }


def solve_alone(context: SolverContext, attempts: Attempts, settings: Solver) -> Attempts:
    """Tries the `single_strategies` in order until one works, and returns the `attempts`."""
    for name, strategy in single_strategies(settings).items():
        if attempts.run(name, partial(strategy, context, attempts.guess, settings)):
            break
    return attempts


def solve_block(
    context: SolverContext, guesses: list[FirstGuess], settings: Solver, anchor: Node | None
) -> Iterator[Attempts]:
    """Solves for neighbouring targets, and yields each as soon as it is solved or given up.

    All iterate on one Jacobian: at first that of the `anchor`, if there is one, and then that at
    one of the guesses that are left, the pivot. A pivot that fails even on its own Jacobian goes
    on to `solve_alone`. So each pass but the anchor's disposes of one target at least.
    """
    waiting = [Attempts(guess) for guess in guesses]
    # The targets may lie on several branches.
    variations = [node.variations for guess in guesses for node in guess.target.nodes]
    while waiting:
        left = [attempts.guess for attempts in waiting]
        shared = anchor or _pivot(left)
        try:
            noise = _factorize_shared(context, shared, np.max(variations, axis=0))
            outcomes = _chord_steps(context, left, settings, noise)
        except ConvergenceError as error:
            outcomes = [error] * len(left)
        unsolved = []
        # The pivot goes first, while its factorization is still there for its spectrum.
        pairs = sorted(zip(waiting, outcomes, strict=True), key=lambda x: x[0].guess is not shared)
        for attempts, outcome in pairs:
            test = partial(_accept_outcome, context, attempts.guess, outcome, settings)
            if attempts.run(SHARED_JACOBIAN, test):
                yield attempts
            elif attempts.guess is shared:
                yield solve_alone(context, attempts, settings)
            else:
                unsolved.append(attempts)
        waiting = unsolved
        anchor = None


def _pivot(guesses: list[FirstGuess]) -> FirstGuess:
    """Returns the middle guess or, of those packed towards a bifurcation, the farthest from it.

    A Jacobian far from singular serves its neighbours, and a nearly singular one does not. A
    guess whose spectrum is wanted goes before all, since that needs its own Jacobian anyway.
    """
    examined = [guess for guess in guesses if guess.target.examination]
    if examined:
        return examined[0]
    sources = [guess.target.sources[0] for guess in guesses]
    to_apex = [abs(source.lam - source.apex.lam) for source in sources if source.apex]
    if len(to_apex) == len(guesses) and _PACKED_RATIO * min(to_apex) < max(to_apex) < _PACKED:
        return guesses[int(np.argmax(to_apex))]
    scaled = np.array([guess.target.scaled for guess in guesses])
    to_centre = np.linalg.norm(scaled - scaled.mean(axis=0), axis=1)
    return guesses[int(to_centre.round(9).argmin())]  # Rounded, so that the first of a tie wins.


def _factorize_shared(context: SolverContext, at: Node | FirstGuess, variations: Array) -> Array:
    """Factorizes J at an anchor or a pivot, and returns the round-off of each field there.

    `variations` are the largest that each field has on the targets' branches.
    """
    system = context.system
    if isinstance(at, Node):
        curve = Curve(context, at.fixed, at)
        curve.anchor(at)  # It costs nothing if continuation has left that factorization.
        system.expect(variations)
        return curve.noise
    system.expect(variations)
    factorize_on_branch(system, at.state, at.mu, at.target.sign)
    if at.target.prediction is not None:  # It is so near to the solution that its J has the modes.
        system.solver.label = at.target.key
    return noise_of(system, at.state, at.mu)


def _chord_steps(
    context: SolverContext, guesses: list[FirstGuess], settings: Solver, noise: Array
) -> list[Array | ConvergenceError]:
    """Iterates from all guesses on the present factorization, to a state or an error for each."""
    system = context.system
    wanted = [settings.tolerance * guess.sizes for guess in guesses]
    states, converged = solve_together(
        system,
        np.array([guess.state for guess in guesses]),
        np.array([guess.mu for guess in guesses]),
        np.array([accuracy_weights(system.unknowns, own, noise) for own in wanted]),
    )
    failure = ConvergenceError("the chord steps did not converge")
    return [state if done else failure for state, done in zip(states, converged, strict=True)]


def _accept_outcome(
    context: SolverContext, guess: FirstGuess, outcome: Array | ConvergenceError, settings: Solver
) -> Accepted:
    """Tests the state that the chord steps gave, or raises the error that they met."""
    if isinstance(outcome, ConvergenceError):
        raise outcome
    return accept(context, guess, outcome, settings)


def _by_newton(
    context: SolverContext, guess: FirstGuess, settings: Solver, *, variant: Callable[..., Array]
) -> Accepted:
    """Solves from the guess by this variant of Newton's method."""
    state = variant(context.system, guess.state, guess.mu, settings.tolerance, guess.sizes)
    return _accept_with_sign(context, guess, state, settings)


def _by_time_marching(context: SolverContext, guess: FirstGuess, settings: Solver) -> Accepted:
    """Lets a flow settle from the guess by incremental pressure correction."""
    assert isinstance(context.system, FullOrderSystem)
    state = march(context.system, guess.state, guess.mu, settings)
    return _accept_with_sign(context, guess, state, settings)


def _by_continuation(
    context: SolverContext, guess: FirstGuess, settings: Solver, *, finish: Strategy
) -> Accepted:
    """Goes from the nearest regular node to the target, by natural continuation.

    The state that it reaches is only roughly solved, and is the guess of the strategy `finish`.
    """
    system = context.system
    target = guess.target
    source = target.sources[0]
    regular = [node for node in (source.a, source.b) if not node.singular]
    if not regular:
        raise ConvergenceError("no regular state lies beside it")
    node = min(regular, key=lambda node: abs(node.lam - source.lam))
    (state,) = context.load(node.key, node.role)
    start = np.array([node.lam, *node.fixed])
    state = natural_continuation(system, state, start, np.array(target.scaled))
    factorize_on_branch(system, state, guess.mu, target.sign if target.between else node.sign)
    return finish(context, replace(guess, state=state), settings)


def _accept_with_sign(
    context: SolverContext, guess: FirstGuess, state: Array, settings: Solver
) -> Accepted:
    """As `accept`, with a test of det J: a guess between slices may lead to another branch."""
    if guess.target.sign:
        factorize_on_branch(context.system, state, guess.mu, guess.target.sign)
    return accept(context, guess, state, settings)
