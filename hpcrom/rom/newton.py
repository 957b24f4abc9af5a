"""Newton's method for small dense systems, on one process. Nothing here is collective.

To solve r(x) = 0, each step asks the caller for the residual r and a matrix A at x, and sets

    x <- x - A^-1 r.

If A is the Jacobian dr/dx, this is Newton's method. If A is Oseen's matrix, in which the first
factor of each quadratic term is frozen, it is Oseen (Picard) iteration.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from hpcrom.study.domain import Array, Indices, Mask

MAX_STEPS = 40
"""Newton's method halves the error even at a fold, so 40 steps gain 12 digits."""
_DIVERGED = 1e60
"""An iteration fails once the squared length of a step reaches this, before anything overflows."""


class NewtonResult(NamedTuple):
    """How an iteration ended.

    Attributes:
        converged: whether its last step was within the tolerance.
        steps: the number of linearizations.
        matrix: the last matrix A, which belongs to the iterate before the last step.
    """

    converged: bool
    steps: int
    matrix: Array


def newton(
    linearize: Callable[[Array], tuple[Array, Array]],
    x: Array,
    tolerance: float,
    *,
    fixed: int = 0,
    max_steps: int = MAX_STEPS,
    reach: float = math.inf,
    least_squares: bool = False,
) -> NewtonResult:
    """Improves x, of shape (n,), in place, until the 2-norm of a step is at most `tolerance`.

    The iteration fails, without an exception, at a singular matrix, at a step that is not finite,
    and after `max_steps` steps. x then holds the last iterate.

    Args:
        linearize: gives r, (m,), and A, (m, n - fixed), at the whole of x.
        fixed: the number of leading entries of x that are no unknowns, and keep their values.
        reach: the iteration also fails as soon as x is further than this from where it started.
        least_squares: take the shortest step that minimizes |r - A step|, which is the method of
            Gauss and Newton. A may then be singular, or not square.
    """
    unknowns = x[fixed:]
    start = None if reach == math.inf else unknowns.copy()
    steps = 0
    while True:
        steps += 1
        residual, matrix = linearize(x)
        try:
            if least_squares:
                step = np.linalg.lstsq(matrix, residual, rcond=None)[0]
            else:
                step = np.linalg.solve(matrix, residual)
        except np.linalg.LinAlgError:
            return NewtonResult(False, steps, matrix)
        unknowns -= step
        if start is not None and not np.linalg.norm(unknowns - start) <= reach:
            return NewtonResult(False, steps, matrix)
        square = step.dot(step)
        if square <= tolerance * tolerance:
            return NewtonResult(True, steps, matrix)
        if steps >= max_steps or not square < _DIVERGED:
            return NewtonResult(False, steps, matrix)


def newton_many(
    linearize: Callable[[Indices, Array], tuple[Array, Array]],
    x: Array,
    tolerances: Array,
    *,
    fixed: int = 0,
    max_steps: int = MAX_STEPS,
) -> tuple[Mask, Indices]:
    """Run the iteration of `newton`, in place, on each row of x, (systems, n), all at once.

    `linearize(rows, x[rows])` gives r, (rows, m), and A, (rows, m, m), for the systems that are
    still iterating, where m = n - fixed. A system stops when the 2-norm of its step is at most its
    entry of `tolerances`, or when it fails. The results, each (systems,), are whether it has
    converged and its number of steps.
    """
    converged = np.zeros(len(x), dtype=bool)
    steps = np.zeros(len(x), dtype=np.int64)
    active = np.arange(len(x))
    for _ in range(max_steps):
        if not len(active):
            break
        current = x[active]
        residuals, matrices = linearize(active, current)
        step = solve_each(matrices, residuals[:, :, None])[:, :, 0]
        x[active, fixed:] = current[:, fixed:] - step
        steps[active] += 1
        squares = np.einsum("pi,pi->p", step, step)
        done = squares <= tolerances[active] ** 2
        converged[active] = done
        active = active[~done & (squares < _DIVERGED)]
    return converged, steps


def solve_each(matrices: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve A X = B for a stack of matrices A, (..., m, m), and right sides B, (..., m, k).

    A and B must have the same number of axes. A leading axis of B may have the length 1, and is
    then broadcast. X is NaN where A is exactly singular, and the other systems are still solved.
    """
    try:
        return np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        right = np.broadcast_to(right, matrices.shape[:-2] + right.shape[-2:])
        result = np.full(right.shape, np.nan, np.result_type(matrices, right))
        for i in np.ndindex(matrices.shape[:-2]):
            with suppress(np.linalg.LinAlgError):
                result[i] = np.linalg.solve(matrices[i], right[i])
        return result
