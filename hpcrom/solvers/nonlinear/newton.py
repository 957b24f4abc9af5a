"""Newton's method, with each factorization used for as long as it pays. All is collective.

The chord method iterates u <- u - J0^-1 F(u) with an old Jacobian J0. A solve costs a tenth of a
factorization or less, and Anderson acceleration makes up for most of what J0 is off by.
"""

from collections.abc import Callable
from contextlib import suppress
from itertools import chain, repeat

import numpy as np

from hpcrom.errors import ConvergenceError
from hpcrom.parallel.groups import Comm, allreduce
from hpcrom.solvers.linear.interface import STEP, SingularError
from hpcrom.solvers.scales import ATTAINABLE, Metric, noise_of
from hpcrom.solvers.system import NonlinearSystem
from hpcrom.solvers.unknowns import Unknowns
from hpcrom.study.domain import Array

MAX_CHORD_STEPS = 24
"""They cost about as much as two factorizations of a flow in two dimensions."""
_FEW_CHORD_STEPS = 4
"""Where a new J costs next to nothing. Of 2 to 24, these took the fewest iterations in 3D."""
MAX_FACTORIZATIONS = 8
"""With chord steps between them, a guess in reach needs far fewer."""
_MAX_PLAIN_STEPS = 12
"""A slender beam that bends far takes up to 10."""
_DEPTH = 10
"""How many iterates Anderson acceleration remembers; each takes two vectors."""
_ROUND_OFF = 1e-13
"""A relative residual that no further step can lower."""
_GROWTH, _SOLVED = 1e3, 1e-6
"""Short steps prove nothing if the residual grew so much from the guess, unless it is this small
beside its terms. From a guess that is a solution already, it scatters as round-off does."""
_EXACT = 1e-100
"""The accuracy asked of a field that is exactly zero, so that it must stay so."""
_LOST = 1e-3
"""A solve that keeps no more digits than this has a condition number of 1e13 or so."""
Updates = Callable[[list[int], Array], Array]


class Anderson:
    """Accelerates x <- x + f(x), in the norm with the diagonal `weights`.

    With the recent differences df_i of f and dg_i of g = x + f, the next iterate is
    g - sum_i c_i dg_i, where c minimizes |f - sum_i c_i df_i|.
    """

    def __init__(self, comm: Comm, weights: Array) -> None:
        self.comm, self._root = comm, np.sqrt(weights)
        self.sizes: list[float] = []
        self._changes = np.empty((_DEPTH, len(weights)))
        self._moves = np.empty((_DEPTH, len(weights)))
        self._gram = np.zeros((_DEPTH, _DEPTH))
        self._last: tuple[Array, Array] | None = None

    @np.errstate(over="ignore", invalid="ignore")  # An update that is not finite stalls it.
    def step(self, x: Array, update: Array) -> tuple[Array, float]:
        """Collective. The next iterate and the length of the step to it."""
        target, scaled = x + update, update * self._root
        used = min(len(self.sizes), _DEPTH)
        slot = (len(self.sizes) - 1) % _DEPTH
        if self._last is not None:
            np.subtract(scaled, self._last[0], out=self._changes[slot])
            np.subtract(target, self._last[1], out=self._moves[slot])
        self._last = scaled, target
        changes = self._changes[:used]
        newest = changes @ changes[slot] if used else np.empty(0)
        local = np.concatenate([newest, changes @ scaled, [scaled @ scaled]])
        products = allreduce(self.comm, local)
        self.sizes.append(float(np.sqrt(products[-1])))
        if not used or not np.isfinite(products).all():
            return target, self.sizes[-1]
        self._gram[slot, :used] = self._gram[:used, slot] = products[:used]
        lengths = np.sqrt(self._gram.diagonal()[:used]) + 1e-300
        gram = self._gram[:used, :used] / lengths / lengths[:, None] + 1e-12 * np.eye(used)
        mix = np.linalg.solve(gram, products[used:-1] / lengths) / lengths
        following = target - mix @ self._moves[:used]
        scaled = (following - x) * self._root
        return following, float(np.sqrt(allreduce(self.comm, scaled @ scaled)))

    @property
    def stalled(self) -> bool:
        """True once a new factorization is the cheaper way on."""
        sizes = self.sizes
        if not sizes[-1] <= 3 * sizes[0]:
            return True
        return len(sizes) > 6 and sizes[-1] > 0.2 * sizes[-6]


def chord(
    updates: Updates, guesses: Array, comm: Comm, weights: Array, steps: int = MAX_CHORD_STEPS
) -> tuple[Array, list[bool]]:
    """Collective. Iterate on all rows of `guesses` at once, until each converges or stalls.

    `updates(rows, iterates)` gives the chord step of each. A row has converged once that is
    shorter than 1, with its row of `weights`. Returns the best iterates, and which converged.
    """
    iterates, best = guesses.copy(), guesses.copy()
    mixers = {row: Anderson(comm, weights[row]) for row in range(len(guesses))}
    converged = [False] * len(guesses)
    while mixers:
        rows = list(mixers)
        for row, update in zip(rows, updates(rows, iterates[rows]), strict=True):
            mixer = mixers[row]
            iterates[row], step = mixer.step(iterates[row], update)
            # Near a bifurcation the error far exceeds the chord step; the mixed step shows it.
            size = mixer.sizes[-1]
            converged[row] = size <= 1 and (step <= 30 or size < 1 / 300)
            if converged[row] or size <= min(mixer.sizes):
                best[row] = iterates[row]
            if converged[row] or mixer.stalled or len(mixer.sizes) >= steps:
                del mixers[row]
    return best, converged


def accuracy_weights(unknowns: Unknowns, wanted: Array, noise: Array) -> Array:
    """Weights with which `chord` asks for this accuracy in each field, as far as is attainable."""
    return Metric(unknowns, np.maximum(wanted, ATTAINABLE * noise) + _EXACT).weights


def solve_together(
    system: NonlinearSystem,
    guesses: Array,
    points: Array,
    weights: Array,
    *,
    steps: int = MAX_CHORD_STEPS,
    first: float = 0.0,
) -> tuple[Array, list[bool]]:
    """`chord` on F(u; mu) = 0 at several points, on the present factorization alone.

    The `first` step's solve has this tolerance. A good guess may have poor multipliers, which then
    make up its residual. A rough solve would spoil the other fields, and mislead the acceleration.
    """
    tolerances = chain([first], repeat(STEP))

    def updates(rows: list[int], states: Array) -> Array:
        residuals = [system.residual(u, points[row]) for row, u in zip(rows, states, strict=True)]
        return -system.solver.solve(np.array(residuals), tolerance=next(tolerances))

    try:
        return chord(updates, guesses, system.unknowns.comm, weights, steps)
    except ConvergenceError:
        return guesses, [False] * len(guesses)


def newton(
    system: NonlinearSystem, guess: Array, mu: Array, tolerance: float, sizes: Array | float = 0.0
) -> Array:
    """Solves F(u; mu) = 0: one Newton step, then chord steps until they stall, and so on.

    It ends when the step in each field is below `tolerance` times the field's variation, or times
    its entry of `sizes` if that is more, or when the step is round-off.

    Where J changes fast, as when a stiff body turns, chord steps may lead out of the reach of
    Newton's method. So if that fails, it starts again with Newton steps alone.
    """
    with suppress(ConvergenceError):
        return _iterate(system, guess, mu, tolerance, sizes, plain=False)
    return _iterate(system, guess, mu, tolerance, sizes, plain=True)


def _iterate(
    system: NonlinearSystem,
    guess: Array,
    mu: Array,
    tolerance: float,
    sizes: Array | float,
    *,
    plain: bool,
) -> Array:
    """If `plain`, one chord step only tells whether the Newton step was the last."""
    state = system.with_boundary(guess, mu)
    steps = 1 if plain else _FEW_CHORD_STEPS if system.solver.quick_to_prepare else MAX_CHORD_STEPS
    unknowns, residual = system.unknowns, system.residual(state, mu)
    bound = _GROWTH * unknowns.norms(residual).max()
    for _ in range(_MAX_PLAIN_STEPS if plain else MAX_FACTORIZATIONS):
        system.solver.factorize(state, mu)
        stepped = state - system.solver.solve(residual, tolerance=STEP)
        wanted = tolerance * np.maximum(unknowns.variation(stepped), sizes)
        noise = noise_of(system, stepped, mu, factorized=state)
        alone = stepped[None], mu[None], accuracy_weights(unknowns, wanted, noise)[None]
        (state,), (done,) = solve_together(system, *alone, steps=steps, first=STEP)
        if plain and not done:
            state = stepped
        residual = system.residual(state, mu)
        # Where the iterates ran away, as up exp(u), a huge J makes short steps of any residual.
        if done and unknowns.norms(residual).max() <= bound < np.inf:
            return system.centred(state)
        with np.errstate(over="ignore", invalid="ignore"):
            if system.relative_residual(state, mu) < (_SOLVED if done else _ROUND_OFF):
                return system.centred(state)
    raise ConvergenceError("Newton's method did not converge")


def require_regular(system: NonlinearSystem) -> None:
    """Raises if the present factorization is singular but for round-off.

    A direct solver seldom meets an exact zero. But x = J^-1 r is then nearly a null vector, so that
    J x is round-off, and J^-1 (J x) is no longer x.
    """
    unknowns, solver = system.unknowns, system.solver
    x = solver.solve(unknowns.random(9) * unknowns.free)
    errors = unknowns.norms(solver.solve(solver.multiply(x)) - x)
    if (errors > _LOST * unknowns.norms(x))[unknowns.counted].any():
        raise SingularError()
