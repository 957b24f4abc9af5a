"""The Taylor series of a branch of a quadratic problem: the asymptotic numerical method.

A quadratic problem is a sum of constant, linear and quadratic terms in u, each times a coefficient
theta_q(mu). With u(s) = sum_k u_k s^k and the continuation parameter lam(s) alike, the terms of
F(u(s); lam(s)) = 0 in s^k are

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

_WIDTH = 0.03
_DEGREE = 6
"""A polynomial of this degree, fitted over this much of lam, stands for theta. The Taylor
coefficients serve only as modes, and an error in it hardly changes their span."""


def taylor_coefficients(
    model: FullModel,
    solve: LinearMap,
    mu: Callable[[float], Array],
    first: tuple[Array, Array],
    dot: Callable[[Array, Array], float],
) -> Iterator[Array]:
    """Collective. Yields u_2, u_3, ... without end, or nothing if theta is not defined around lam.

    `first` is the point (u, lam) and its unit tangent in the product `dot`. `solve` applies J^-1 at
    that point, and `mu` gives the parameters for each lam.
    """
    point, tangent = first
    in_lam = _theta_polynomial(model, mu, float(point[-1]))
    if in_lam is None:
        return
    series = [point, tangent]
    while True:
        # With zero for the new coefficient, the highest order of F is R_k.
        known = np.array([*series, np.zeros_like(tangent)])
        load = _highest_order(model, known[:, :-1], _composed(in_lam, known[1:, -1]))
        coefficient = np.append(-solve(load), 0.0)
        series.append(coefficient - dot(coefficient, tangent) * tangent)
        yield series[-1][:-1]


def _theta_polynomial(model: FullModel, mu: Callable[[float], Array], lam: float) -> Array | None:
    """theta as a polynomial in the change of lam, with a row for each power.

    The fit is centred on lam, or one-sided near an end of the range. It is None if theta is not
    finite there.
    """
    shares = chebyshev(_DEGREE + 1) - 0.5
    if lam < _WIDTH:
        shares = shares + 0.5
    elif lam > 1 - _WIDTH:
        shares = shares - 0.5
    here = model.theta(mu(lam))
    values = model.theta(np.array([mu(lam + _WIDTH * s) for s in shares]))
    if not np.isfinite(values).all():
        return None
    fit = polynomial.polyfit(shares, values - here, _DEGREE)
    return np.vstack([here, fit[1:] / _WIDTH ** np.arange(1, _DEGREE + 1)[:, None]])


def _composed(in_lam: Array, lams: Array) -> Array:
    """The series of theta in s, from its polynomial `in_lam` and the series lam_1, lam_2, ...

    It has a row for each power of s, up to the order of `lams`.
    """
    change = np.append(0.0, lams)
    power = np.eye(len(change))[0]  # The series of each power of that change in turn.
    theta = np.zeros((len(change), in_lam.shape[1]))
    for coefficients in in_lam:
        theta += np.outer(power, coefficients)
        power = np.convolve(power, change)[: len(change)]
    return theta


def _highest_order(model: FullModel, states: Array, theta: Array) -> Array:
    """The coefficient of s^k in F, for series of u and theta that end at that order.

    The rows of `states` are u_0 to u_k, where u_k is zero. The terms that hold it are left out.
    """
    order = len(states) - 1
    load = theta[-1] @ model.constant

    def product(q: int, k: int) -> Array:
        """The coefficient of s^k in theta_q u."""
        return np.asarray(theta[k::-1, q] @ states[: k + 1])

    for q, matrix in model.linear:
        if theta[1:, q].any():
            load += multiply(matrix, product(q, order))
    for q, term in model.quadratic:
        for i in range(0 if theta[1:, q].any() else 1, order):
            load += term(states[i], product(q, order - i))
    return np.where(model.fixed, -theta[-1] @ model.boundary, model.folded(load) * model.free)
