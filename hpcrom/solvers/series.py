"""The Taylor series of a branch of a quadratic problem: the asymptotic numerical method.

With u(s) = sum_k u_k s^k and lam(s) alike, the terms of F(u(s); lam(s)) = 0 in s^k are

    J u_k + F_lam lam_k = -R_k,

where R_k holds only lower orders. So each order costs one solve on the same factorization. For
k > 1, (u_k, lam_k) is orthogonal to the tangent, so s is the distance along that and passes folds.
"""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.polynomial import polynomial

from hpcrom.fom.forms.terms import multiply
from hpcrom.fom.model import FullModel
from hpcrom.solvers.linear.interface import LinearMap
from hpcrom.study.designs import chebyshev
from hpcrom.study.domain import Array

_WIDTH, _DEGREE = 0.03, 6
"""Of the polynomial in lam that stands for theta. The coefficients serve only as modes, and an
error in it hardly changes their span."""


def taylor_coefficients(
    model: FullModel,
    solve: LinearMap,
    mu: Callable[[float], Array],
    first: tuple[Array, Array],
    dot: Callable[[Array, Array], float],
) -> Iterator[Array]:
    """Collective. u_2, u_3, ... after the `first` two: a point (u, lam) and its unit tangent."""
    (point, tangent), series = first, list(first)
    in_lam = _theta_polynomial(model, mu, float(point[-1]))
    while in_lam is not None:
        known = np.array([*series, 0 * tangent])
        load = _highest_order(model, known[:, :-1], _composed(in_lam, known[1:, -1]))
        coefficient = np.append(-solve(load), 0.0)
        series.append(coefficient - dot(coefficient, tangent) * tangent)
        yield series[-1][:-1]


def _theta_polynomial(model: FullModel, mu: Callable[[float], Array], lam: float) -> Array | None:
    """(powers of the change in lam, coefficients); None if theta is not defined around lam."""
    shares = chebyshev(_DEGREE + 1) - 0.5 + 0.5 * (lam < _WIDTH) - 0.5 * (lam > 1 - _WIDTH)
    here = model.theta(mu(lam))
    values = model.theta(np.array([mu(lam + _WIDTH * s) for s in shares]))
    if not np.isfinite(values).all():
        return None
    fit = polynomial.polyfit(shares, values - here, _DEGREE)
    return np.vstack([here, fit[1:] / _WIDTH ** np.arange(1, _DEGREE + 1)[:, None]])


def _composed(in_lam: Array, lams: Array) -> Array:
    """The series of theta in s, up to the order of the series lam_1, lam_2, ..."""
    change, power = np.append(0.0, lams), np.eye(len(lams) + 1)[0]
    theta = np.zeros((len(change), in_lam.shape[1]))
    for coefficients in in_lam:
        theta += np.outer(power, coefficients)
        power = np.convolve(power, change)[: len(change)]
    return theta


def _highest_order(model: FullModel, states: Array, theta: Array) -> Array:
    """The coefficient of s^k in F, for series of u and theta that end at that order."""
    order, load = len(states) - 1, theta[-1] @ model.constant

    def product(q: int, k: int) -> Array:
        """Of theta_q u, the coefficient of s^k."""
        return np.asarray(theta[k::-1, q] @ states[: k + 1])

    for q, matrix in model.linear:
        if theta[1:, q].any():
            load += multiply(matrix, product(q, order))
    for q, term in model.quadratic:
        for i in range(0 if theta[1:, q].any() else 1, order):
            load += term(states[i], product(q, order - i))
    return np.where(model.fixed, -theta[-1] @ model.boundary, model.folded(load) * model.free)
