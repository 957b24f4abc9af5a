"""The chord method with Anderson acceleration. Every function here is collective.

The chord method iterates u <- u - J0^-1 F(u) with a Jacobian J0 that was factorized earlier. A
solve costs a tenth of a factorization or less, and Anderson acceleration makes up for most of the
difference between J0 and the true Jacobian.
"""

from collections.abc import Callable
from itertools import chain, repeat

import numpy as np

from hpcrom.errors import ConvergenceError
from hpcrom.parallel.groups import Comm, allreduce
from hpcrom.solvers.linear.interface import STEP
from hpcrom.solvers.scales import ATTAINABLE, Metric
from hpcrom.solvers.system import NonlinearSystem
from hpcrom.solvers.unknowns import Unknowns
from hpcrom.study.domain import Array

MAX_CHORD_STEPS = 24
"""So many steps cost about as much as two factorizations of a flow in two dimensions."""
_DEPTH = 10
"""How many iterates Anderson acceleration remembers. Each takes two vectors."""
_REGULARIZATION = 1e-12
"""It is added to the unit diagonal of Anderson's least-squares problem."""
_DIVERGING = 3.0
"""An iteration has stalled once its update is so many times as long as the first one."""
_WINDOW = 5
_LEAST_REDUCTION = 0.2
"""It has also stalled if _WINDOW steps have not shortened the update to this share."""
_LONGEST_LAST_STEP = 30.0
"""In units of the tolerance, the longest accelerated step with which an iteration may end."""
_NEGLIGIBLE_UPDATE = 1 / 300
"""In the same units, an update that ends the iteration whatever the accelerated step is."""
_EXACT = 1e-100
"""The accuracy that is asked of a field that is exactly zero, so that it must stay zero."""

Updates = Callable[[list[int], Array], Array]
"""From the numbers of some rows and their iterates, (rows, owned), to the chord step of each."""


class Anderson:
    """Accelerates the iteration x <- x + f(x), in the norm with the diagonal `weights`.

    With the recent differences df_i of the update f and dg_i of g = x + f, the next iterate is
    g - sum_i c_i dg_i, where c minimizes |f - sum_i c_i df_i|.

    Attributes:
        sizes: the norm of each update so far.
    """

    def __init__(self, comm: Comm, weights: Array) -> None:
        self.comm = comm
        self.sizes: list[float] = []
        self._root = np.sqrt(weights)
        self._df = np.empty((_DEPTH, len(weights)))  # Scaled by the root of the weights.
        self._dg = np.empty((_DEPTH, len(weights)))
        self._gram = np.zeros((_DEPTH, _DEPTH))
        self._last: tuple[Array, Array] | None = None

    @np.errstate(over="ignore", invalid="ignore")  # An update that is not finite stalls it.
    def step(self, x: Array, update: Array) -> tuple[Array, float]:
        """Returns the next iterate, and the length of the step from x to it."""
        f = update * self._root
        g = x + update
        used = min(len(self.sizes), _DEPTH)
        slot = (len(self.sizes) - 1) % _DEPTH  # The newest difference replaces the oldest.
        if self._last is not None:
            np.subtract(f, self._last[0], out=self._df[slot])
            np.subtract(g, self._last[1], out=self._dg[slot])
        self._last = f, g

        # One reduction gives the new row of the Gram matrix, the right-hand side, and |f|^2.
        df = self._df[:used]
        new_row = df @ df[slot] if used else np.empty(0)
        products = allreduce(self.comm, np.concatenate([new_row, df @ f, [f @ f]]))
        self.sizes.append(float(np.sqrt(products[-1])))
        if not used or not np.isfinite(products).all():
            return g, self.sizes[-1]

        self._gram[slot, :used] = products[:used]
        self._gram[:used, slot] = products[:used]
        lengths = np.sqrt(self._gram.diagonal()[:used]) + 1e-300
        gram = self._gram[:used, :used] / lengths / lengths[:, None]
        gram += _REGULARIZATION * np.eye(used)
        c = np.linalg.solve(gram, products[used:-1] / lengths) / lengths
        following = g - c @ self._dg[:used]
        step = (following - x) * self._root
        return following, float(np.sqrt(allreduce(self.comm, step @ step)))

    @property
    def stalled(self) -> bool:
        """Whether the updates grow, or shrink so slowly that a new factorization is cheaper."""
        sizes = self.sizes
        if not sizes[-1] <= _DIVERGING * sizes[0]:  # This also holds for a NaN.
            return True
        return len(sizes) > _WINDOW + 1 and sizes[-1] > _LEAST_REDUCTION * sizes[-1 - _WINDOW]


def chord(
    updates: Updates, guesses: Array, comm: Comm, weights: Array, steps: int = MAX_CHORD_STEPS
) -> tuple[Array, list[bool]]:
    """Iterates on all rows of `guesses`, (count, owned), until each converges or stalls.

    `updates(rows, iterates)` gives the chord steps of the rows that are still active, so that
    they share one blocked solve. A row has converged once its update is shorter than 1 in the
    norm with its row of `weights`. The result is, for each row, the iterate that followed its
    shortest update, and whether it converged.
    """
    iterates = guesses.copy()
    best = guesses.copy()
    converged = [False] * len(guesses)
    active = {row: Anderson(comm, weights[row]) for row in range(len(guesses))}
    while active:
        rows = list(active)
        for row, update in zip(rows, updates(rows, iterates[rows]), strict=True):
            anderson = active[row]
            iterates[row], step_length = anderson.step(iterates[row], update)
            size = anderson.sizes[-1]
            # Near a bifurcation the error far exceeds the update. The accelerated step shows it.
            settled = step_length <= _LONGEST_LAST_STEP or size < _NEGLIGIBLE_UPDATE
            converged[row] = size <= 1 and settled
            if converged[row] or size <= min(anderson.sizes):
                best[row] = iterates[row]
            if converged[row] or anderson.stalled or len(anderson.sizes) >= steps:
                del active[row]
    return best, converged


def accuracy_weights(unknowns: Unknowns, wanted: Array, noise: Array) -> Array:
    """Returns the weights, (owned,), with which `chord` solves each field to the `wanted` norm.

    No field is asked for more accuracy than its round-off, the `noise`, allows.
    """
    accuracy = np.maximum(wanted, ATTAINABLE * noise) + _EXACT
    if not np.isfinite(accuracy[unknowns.counted]).all():
        # The weights would be zero, and any step would pass for a short one.
        raise ConvergenceError("the iterates grew without bound")
    return Metric(unknowns, accuracy).weights


def solve_together(
    system: NonlinearSystem,
    guesses: Array,
    points: Array,
    weights: Array,
    *,
    steps: int = MAX_CHORD_STEPS,
    first_tolerance: float = 0.0,
) -> tuple[Array, list[bool]]:
    """Applies `chord` to F(u; mu) = 0 at each of the `points`, on the present factorization.

    The first linear solve is exact by default. A good guess may have poor multipliers, which then
    make up its residual, and a rough solve would spoil the other fields and mislead the
    acceleration. If a linear solve fails, no row has converged.
    """
    tolerances = chain([first_tolerance], repeat(STEP))

    def updates(rows: list[int], states: Array) -> Array:
        residuals = [system.residual(u, points[row]) for row, u in zip(rows, states, strict=True)]
        return -system.solver.solve(np.array(residuals), tolerance=next(tolerances))

    try:
        return chord(updates, guesses, system.unknowns.comm, weights, steps)
    except ConvergenceError:
        return guesses, [False] * len(guesses)
