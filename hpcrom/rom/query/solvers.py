"""Solves the equations r(x; mu) = 0 of a reduced operator, and what follows from their Jacobian.

A reduced state is x = [1, lifts, unknowns], of length n, and there is one equation for each
unknown. The Jacobian R is dr / d(unknowns). theta holds the coefficients that the operator has made
of the parameters mu. Arrays of theta, x and R have a row for each point, except in `solve`.
"""

import numpy as np

from hpcrom.rom.newton import MAX_STEPS, NewtonResult, newton, newton_many, solve_each
from hpcrom.rom.operators.interface import AtPoint, ReducedOperator
from hpcrom.study.domain import Array, Indices, Mask

SOLVERS = ("newton", "oseen")
_MAX_STEPS = {"newton": MAX_STEPS, "oseen": 3000}
"""The limit of Oseen iteration is that of the paper."""
_OSEEN_TOLERANCE = 1e-11
"""Of the state's size. Oseen iteration converges linearly, so its error may far exceed its step."""
_TRUNCATED_STEPS = 2


def solve(
    operator: AtPoint, x: Array, *, tolerance: float, size: float, solver: str
) -> NewtonResult:
    """Improves the unknowns of one state x, (n,), in place. Its lifts must have been set.

    Newton's method ends with a step below `tolerance`. Oseen iteration, for which the operator must
    have been made, ends with one below 1e-11 times the `size` of the state.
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
    """Sets the lifts of each row of x, and then does what `solve` does, in place.

    Returns for each point whether it has converged, and its number of steps.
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
    """Improves x in place, but for its component along which the Jacobian is nearly singular.

    With R = U S V^T, each of two steps is V S^-1 U^T r without the smallest singular value.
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
    """R, as (points, equations, equations)."""
    return operator.linearize(theta, x)[1]


def amplifications(jacobians: Array) -> Array:
    """max(1, |R^-1| / |I|) in the Frobenius norm, for each Jacobian. It is NaN for a singular one.

    The equations are scaled so that R = I at the cluster's reference snapshot. So this says by how
    much more than there a residual moves the solution, on average over all directions.
    """
    count = jacobians.shape[1]
    inverses = solve_each(jacobians, np.eye(count)[None])
    squares = np.einsum("pij,pij->p", inverses, inverses) / max(count, 1)
    return np.asarray(np.sqrt(np.maximum(squares, 1)))


def determinant_signs(operator: ReducedOperator, theta: Array, x: Array) -> Array:
    """The sign of det R at each point."""
    return np.asarray(np.linalg.slogdet(jacobians_at(operator, theta, x))[0])


def sensitivities(operator: ReducedOperator, points: Array, theta: Array, x: Array) -> Array:
    """The derivatives of the readings y along the branch: (points, readings, parameters).

    By the implicit function theorem, dy/dmu = y_mu - y_x R^-1 r_mu, where x are the unknowns.
    `points` are the values of mu, (points, parameters).
    """
    by_mu, by_unknowns = operator.derivatives(points, theta, x)
    count = operator.equations
    moves = solve_each(by_unknowns[:, :count], by_mu[:, :count])
    return np.asarray(by_mu[:, count:] - by_unknowns[:, count:] @ moves)
