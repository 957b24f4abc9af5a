"""Newton's method and Oseen iteration on a reduced operator, and what follows from its Jacobian.

Both iterate A step = r(x), unknowns <- unknowns - step, where A is the Jacobian or Oseen's matrix.
"""

from contextlib import suppress

import numpy as np

from hpcrom.rom.operators.interface import AtPoint, ReducedOperator
from hpcrom.study.domain import Array, Indices, Mask

SOLVERS = ("newton", "oseen")
_MAX_STEPS = {"newton": 40, "oseen": 3000}
"""Newton's method halves the error even at a fold, so 40 steps gain 12 digits. 3,000 is the
paper's limit."""
_OSEEN_TOLERANCE = 1e-11
"""Of the state's size. Oseen iteration converges linearly, so its error may far exceed its step."""
_NONE: Array = np.empty((0, 0))
_DIVERGED = 1e60
"""The square of a step from which the next products would soon overflow."""


def solve(
    operator: AtPoint, x: Array, count: int, tolerance: float, size: float, solver: str
) -> tuple[int, bool, Array]:
    """Improve the last `count` entries of x, in place, until Newton's step is below `tolerance`.

    `size` is that of the state. Returns the number of steps, whether they converged, and their
    last matrix.
    """
    limit = tolerance if solver == "newton" else _OSEEN_TOLERANCE * size
    unknowns, steps, matrix = x[len(x) - count :], 0, _NONE
    while count:
        steps += 1
        residual, matrix = operator.linearize(x)
        try:
            step = np.linalg.solve(matrix, residual)
        except np.linalg.LinAlgError:
            return steps, False, matrix
        unknowns -= step
        square = step.dot(step)
        if square <= limit * limit:
            break
        if steps == _MAX_STEPS[solver] or not square < _DIVERGED:
            return steps, False, matrix
    return steps, True, matrix


def solve_many(
    operator: ReducedOperator, theta: Array, x: Array, tolerances: Array, sizes: Array, solver: str
) -> tuple[Indices, Mask]:
    """As `solve`, for each row of x. It sets the lifts first."""
    operator.prescribe(theta, x)
    steps, converged = np.zeros(len(x), np.int64), np.full(len(x), not operator.equations)
    limits = tolerances if solver == "newton" else _OSEEN_TOLERANCE * sizes
    active, first = np.flatnonzero(~converged), operator.size - operator.equations
    for _ in range(_MAX_STEPS[solver]):
        if not len(active):
            break
        now = x[active]
        residuals, matrices = operator.linearize(theta[active], now, solver == "oseen")
        step = solve_each(matrices, residuals[:, :, None])[:, :, 0]
        x[active, first:] = now[:, first:] - step
        steps[active] += 1
        squares = np.einsum("pi,pi->p", step, step)
        converged[active] = done = squares <= limits[active] ** 2
        active = active[~done & (squares < _DIVERGED)]
    return steps, converged


def solve_but_for_slowest(operator: ReducedOperator, theta: Array, x: Array) -> None:
    """Two Newton steps in place, which leave x as it is along the direction of least stiffness."""
    for _ in range(2 if operator.equations > 1 else 0):
        residuals, matrices = operator.linearize(theta, x)
        left, values, right = np.linalg.svd(np.nan_to_num(matrices))
        amplitudes = np.einsum("pij,pi->pj", left[:, :, :-1], residuals) / values[:, :-1]
        step = np.einsum("pj,pjk->pk", amplitudes, right[:, :-1])
        x[:, operator.size - operator.equations :] -= step


def gains(operator: ReducedOperator, theta: Array, x: Array) -> Array:
    """max(1, |A^-1|_F / |I|_F), for the Jacobian A at each point.

    The equations are scaled so that A = I at the cluster's reference snapshot. So this says by how
    much more than there a residual moves the solution.
    """
    return gains_of(operator.linearize(theta, x)[1])


def gains_of(matrices: Array) -> Array:
    """The `gains` of these Jacobians."""
    count = matrices.shape[1]
    inverses = solve_each(matrices, np.broadcast_to(np.eye(count), matrices.shape))
    squares = np.einsum("pij,pij->p", inverses, inverses) / max(count, 1)
    return np.asarray(np.sqrt(np.maximum(squares, 1)))


def determinant_signs(operator: ReducedOperator, theta: Array, x: Array) -> Array:
    """Of the Jacobian at each point."""
    return np.asarray(np.linalg.slogdet(operator.linearize(theta, x)[1])[0])


def sensitivities(operator: ReducedOperator, points: Array, theta: Array, x: Array) -> Array:
    """The derivatives of the readings y along the branch: (points, readings, parameters).

    By the implicit function theorem, dy/dmu = y_mu - y_x r_x^-1 r_mu.
    """
    by_mu, by_unknowns = operator.derivatives(points, theta, x)
    count = operator.equations
    moves = solve_each(by_unknowns[:, :count], by_mu[:, :count])
    return np.asarray(by_mu[:, count:] - by_unknowns[:, count:] @ moves)


def solve_each(matrices: Array, right: Array) -> Array:
    """NaN where a matrix is singular: one such must not cost the whole batch."""
    try:
        return np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        result = np.full(right.shape, np.nan)
        for i, matrix in enumerate(matrices):
            with suppress(np.linalg.LinAlgError):
                result[i] = np.linalg.solve(matrix, right[i])
        return result
