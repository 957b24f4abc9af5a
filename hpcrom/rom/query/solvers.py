"""Solves the reduced equations r(x; mu) = 0, and computes what follows from their Jacobian.

A reduced state x = [1, lifts, unknowns] holds n amplitudes in a reduced basis. The lifts belong to
the modes that carry boundary values, so the parameters mu prescribe them. There is one equation for
each unknown, and the Jacobian R is dr/d(unknowns).

A reduced operator evaluates r and R. It also evaluates the readings, which are the functions of
(x, mu) from which outputs and error estimates are made. theta holds the functions of mu that it
needs. A point is one value of mu. Except in `solve`, theta is (points, coefficients) and x is
(points, n).

Oseen iteration is Picard iteration: it freezes the first factor of each quadratic term.
"""

import numpy as np

from hpcrom.rom.newton import MAX_STEPS, NewtonResult, newton, newton_many, solve_each
from hpcrom.rom.operators.interface import AtPoint, ReducedOperator
from hpcrom.study.domain import Array, Indices, Mask

SOLVERS = ("newton", "oseen")
_MAX_STEPS = {"newton": MAX_STEPS, "oseen": 3000}
"""The limit for Oseen iteration is that of the paper that docs/paper.md reproduces."""
_OSEEN_TOLERANCE = 1e-11
"""The tolerance of Oseen's step, relative to the state. The iteration converges linearly, so its
error may far exceed its step."""
_TRUNCATED_STEPS = 2
"""The number of Newton steps in `solve_regular_directions`."""


def solve(
    operator: AtPoint, x: Array, *, tolerance: float, size: float, solver: str
) -> NewtonResult:
    """Solve r = 0 at one point, in place, starting from x, (n,), whose lifts must have been set.

    Newton's method stops after a step of length at most `tolerance`. Oseen iteration stops after
    one of at most 1e-11 times the `size` of the state. For the latter, `operator` must have been
    made to return Oseen's matrix. The result holds whether the iteration has converged, its number
    of steps and its last matrix. Without equations, x is left as it is and counts as converged.
    """
    if not operator.equations:
        return NewtonResult(True, 0, np.empty((0, 0)))
    if solver == "oseen":
        tolerance = _OSEEN_TOLERANCE * size
    fixed = len(x) - operator.equations
    return newton(operator.linearize, x, tolerance, fixed=fixed, max_steps=_MAX_STEPS[solver])


def solve_many(
    operator: ReducedOperator,
    theta: Array,
    x: Array,
    *,
    tolerances: Array,
    sizes: Array,
    solver: str,
) -> tuple[Mask, Indices]:
    """Set the lifts in each row of x, and then solve r = 0 there as `solve` does, in place.

    `tolerances` and `sizes` are (points,). So are the results: whether each iteration has
    converged, and its number of steps.
    """
    operator.prescribe(theta, x)
    if not operator.equations:
        return np.ones(len(x), dtype=bool), np.zeros(len(x), dtype=np.int64)
    oseen = solver == "oseen"
    return newton_many(
        lambda rows, states: operator.linearize(theta[rows], states, oseen),
        x,
        _OSEEN_TOLERANCE * sizes if oseen else tolerances,
        fixed=operator.size - operator.equations,
        max_steps=_MAX_STEPS[solver],
    )


def solve_regular_directions(operator: ReducedOperator, theta: Array, x: Array) -> None:
    """Improve x in place by two Newton steps that leave out the near null vector of R.

    With the singular value decomposition R = U S V^T, a step subtracts sum_j v_j (u_j . r) / s_j
    from the unknowns. The sum runs over all singular values except the smallest.
    """
    if operator.equations < 2:
        return
    for _ in range(_TRUNCATED_STEPS):
        residuals, matrices = operator.linearize(theta, x)
        left, values, right = np.linalg.svd(np.nan_to_num(matrices))
        amplitudes = np.einsum("pij,pi->pj", left[:, :, :-1], residuals) / values[:, :-1]
        step = np.einsum("pj,pjk->pk", amplitudes, right[:, :-1])
        x[:, operator.size - operator.equations :] -= step


def jacobians_at(operator: ReducedOperator, theta: Array, x: Array) -> Array:
    """Return R at the states x, as (points, equations, equations)."""
    return operator.linearize(theta, x)[1]


def amplifications(jacobians: Array) -> Array:
    """Return max(1, |R^-1|_F / sqrt(m)) for each R in `jacobians`, (points, m, m).

    The ratio is the root mean square of the singular values of R^-1. The equations are scaled so
    that R = I at one reference solution. So the result tells how much more than there a residual
    moves the solution, on average over all directions. It is NaN if R is exactly singular.
    """
    count = jacobians.shape[1]
    inverses = solve_each(jacobians, np.eye(count)[None])
    squares = np.einsum("pij,pij->p", inverses, inverses) / max(count, 1)
    return np.asarray(np.sqrt(np.maximum(squares, 1)))


def determinant_signs(operator: ReducedOperator, theta: Array, x: Array) -> Array:
    """Return the sign of det R at the states x, as (points,)."""
    return np.asarray(np.linalg.slogdet(jacobians_at(operator, theta, x))[0])


def sensitivities(operator: ReducedOperator, points: Array, theta: Array, x: Array) -> Array:
    """Return the total derivatives dy/dmu of the readings y, as (points, readings, parameters).

    x must solve the equations at the `points`, (points, parameters). By the implicit function
    theorem,

        dy/dmu = y_mu - y_x R^-1 r_mu.

    Here y_x is the derivative by the unknowns. y_mu and r_mu include the change of the lifts.
    """
    # In both arrays, the rows of r come first and those of y follow.
    by_mu, by_unknowns = operator.derivatives(points, theta, x)
    count = operator.equations
    moves = solve_each(by_unknowns[:, :count], by_mu[:, :count])
    return np.asarray(by_mu[:, count:] - by_unknowns[:, count:] @ moves)
