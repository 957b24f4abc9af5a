"""Nonlinear solves that reuse a factorization, with Anderson acceleration."""

from collections.abc import Callable

import numpy as np

from hpcrom.errors import ConvergenceError
from hpcrom.fom.linear import Factorization, SingularError
from hpcrom.fom.model import FullModel
from hpcrom.fom.scales import ATTAINABLE, Metric
from hpcrom.fom.terms import multiply
from hpcrom.parallel.groups import Comm, total
from hpcrom.study.domain import Array

MAX_CHORD_STEPS = 24
MAX_FACTORIZATIONS = 8
_DEPTH = 10
_ROUND_OFF = 1e-13
_EXACT = 1e-100
"""The accuracy asked of a field that is exactly zero, so that it must stay so."""
_LOST = 1e-3
"""A solve that keeps no more digits than this has a condition number of 1e13 or so."""
_SINGULAR = "the Jacobian is singular"


class Anderson:
    """Accelerates x <- x + update(x). Lengths are taken with the diagonal `weights`."""

    def __init__(self, comm: Comm, weights: Array) -> None:
        self.comm, self._root = comm, np.sqrt(weights)
        self.sizes: list[float] = []
        self._changes = np.empty((_DEPTH, len(weights)))
        self._moves = np.empty((_DEPTH, len(weights)))
        self._gram = np.zeros((_DEPTH, _DEPTH))
        self._last: tuple[Array, Array] | None = None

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
        products = total(self.comm, np.concatenate([newest, changes @ scaled, [scaled @ scaled]]))
        self.sizes.append(float(np.sqrt(products[-1])))
        if not used or not np.isfinite(products).all():
            return target, self.sizes[-1]
        self._gram[slot, :used] = self._gram[:used, slot] = products[:used]
        lengths = np.sqrt(self._gram.diagonal()[:used]) + 1e-300
        gram = self._gram[:used, :used] / lengths / lengths[:, None] + 1e-12 * np.eye(used)
        mix = np.linalg.solve(gram, products[used:-1] / lengths) / lengths
        following = target - mix @ self._moves[:used]
        scaled = (following - x) * self._root
        return following, float(np.sqrt(total(self.comm, scaled @ scaled)))

    @property
    def stalled(self) -> bool:
        """True once a new factorization is the cheaper way on."""
        sizes = self.sizes
        if not sizes[-1] <= 3 * sizes[0]:
            return True
        return len(sizes) >= MAX_CHORD_STEPS or (len(sizes) > 6 and sizes[-1] > 0.2 * sizes[-6])


def chord(
    updates: Callable[[list[int], Array], Array],
    guesses: Array,
    comm: Comm,
    weights: Array,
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
            if converged[row] or mixer.stalled:
                del mixers[row]
    return best, converged


def round_off(lu: Factorization, state: Array, theta: Array) -> Array:
    """Collective. For each field, the norm of its round-off, by the present factorization."""
    model = lu.model
    return noise_of(model, state, lu.solve(model.rounding(lu.matrix, state, theta)))


def noise_of(model: FullModel, state: Array, response: Array) -> Array:
    """Collective. As `round_off`, from the `response` J^-1 model.rounding(...)."""
    return model.norms(response) + np.finfo(float).eps * model.norms(state)


def accuracy_weights(model: FullModel, wanted: Array, noise: Array) -> Array:
    """Weights with which `chord` asks for this accuracy in each field, as far as is attainable."""
    return Metric(model.norms, np.maximum(wanted, ATTAINABLE * noise) + _EXACT).weights


def solve_together(
    lu: Factorization, guesses: Array, thetas: Array, weights: Array
) -> tuple[Array, list[bool]]:
    """Collective. Solve at several points on the present factorization alone."""
    model = lu.model

    def updates(rows: list[int], states: Array) -> Array:
        residuals = [model.residual(u, thetas[row]) for row, u in zip(rows, states, strict=True)]
        return -lu.solve(np.array(residuals))

    try:
        return chord(updates, guesses, model.comm, weights)
    except ConvergenceError:
        return guesses, [False] * len(guesses)


def solve(
    lu: Factorization, guess: Array, theta: Array, tolerance: float, sizes: Array | float = 0.0
) -> Array:
    """Collective. Newton's method, each factorization used for as long as it pays.

    It ends when the step in each field is below `tolerance` times the field's variation, or times
    its entry of `sizes` if that is more, or when the step is round-off.
    """
    model = lu.model
    state = model.with_boundary(guess, theta)
    for _ in range(MAX_FACTORIZATIONS):
        lu.at(state, theta)
        state = state - lu.solve(model.residual(state, theta))
        wanted = tolerance * np.maximum(model.norms.variation(state), sizes)
        weights = accuracy_weights(model, wanted, round_off(lu, state, theta))
        (state,), (done,) = solve_together(lu, state[None], theta[None], weights[None])
        if done or model.relative_residual(state, theta) < _ROUND_OFF:
            return model.centred(state)
    raise ConvergenceError("Newton's method did not converge")


def require_regular(lu: Factorization) -> None:
    """Collective. Raises if the present factorization is singular but for round-off.

    A direct solver seldom meets an exact zero. But x = J^-1 r is then nearly a null vector, so that
    J x is round-off, and J^-1 (J x) is no longer x.
    """
    model = lu.model
    x = lu.solve(model.noise(9) * model.free)
    errors = model.norms(lu.solve(multiply(lu.matrix, x)) - x)
    sizes, counted = model.norms(x), model.norms.counted
    if (errors > _LOST * sizes)[counted].any():
        raise SingularError(_SINGULAR)
