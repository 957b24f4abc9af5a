"""Fits a smooth function f(p) on the unit box to its values and gradients at scattered points.

A typical f is the critical value of one parameter as a function of the other, "fixed" parameters p.
The data come from the slices, which are the values of p at which a branch was traced.

The method is Bayesian linear regression on products of Chebyshev polynomials, f = sum_k c_k T_k(p),
where k is a multi-index and T_k(p) = prod_i T_(k_i)(2 p_i - 1). The coefficients are expected to
fall as those of an analytic function do:

    c_k ~ Normal(0, s_k^2),    s_k proportional to size * prod_i (decay * weight_i)^k_i.

`size` and `decay` are those that make the data most likely. The weight of parameter i grows with
the slopes df / dp_i. The standard deviation of the posterior says where data are missing.

Each datum is divided by its error, so that the data are d = A c + e, with e ~ Normal(0, I).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from math import comb

import numpy as np
from numpy.polynomial import chebyshev

from hpcrom.rom.stability.surfaces import chebyshev_products
from hpcrom.study.domain import Array, Indices

_MAX_DEGREE = 24
_MAX_TERMS = 1400
"""This allows degree 4 in eleven parameters."""

_DECAYS = np.geomspace(1e-3, 0.75, 17)
_SIZES = np.geomspace(1e-7, 1e4, 45)
_USUAL_DECAY = 0.2
_USUAL_SIZE = 0.5
"""These two are assumed where the data are too few to tell. Their logarithms have the variances 1
and `_VARIANCE_OF_LOG_SIZE`, so they are taken to be right to factors of some 3 and 10."""
_VARIANCE_OF_LOG_SIZE = 5
_CONSTANT_TERM = 10 * _USUAL_DECAY
"""s_0 / size. It is large, since the mean of few values says little of the constant."""
_LEAST_WEIGHT = 0.1
"""No parameter counts as if its slopes were below this share of the steepest one's."""

_SLOPE_ERROR = 3e-4
"""As a share of the largest slope. Slopes come from a Jacobian beside the critical point."""
_LEAST_SLOPE_ERROR = 100
"""As a multiple of the error of a value."""
_PLANNED_VALUE_WEIGHT = 1e7
_PLANNED_SLOPE_WEIGHT = 1e4
"""One over the errors that are expected on a slice that is yet to be traced."""

_NEGLIGIBLE = 1e-8
"""A smaller coefficient is dropped."""
_ROUND_OFF = 1e-13
_SMALLEST_SINGULAR_VALUE = 1e-7
_DIFFERENCE_STEP = 1e-4


@cache
def total_degree(dimension: int) -> Indices:
    """Return the multi-indices k of all terms of a fit, as (terms, dimension).

    They are all those with sum_i k_i <= n, for the highest degree n that `_MAX_DEGREE` and
    `_MAX_TERMS` allow. The constant term is first.
    """
    degree = max(n for n in range(_MAX_DEGREE + 1) if comb(dimension + n, n) <= _MAX_TERMS)
    rows: list[tuple[int, ...]] = [()]
    for _ in range(dimension):
        rows = [(*row, k) for row in rows for k in range(degree + 1 - sum(row))]
    return np.array(rows, dtype=np.int64).reshape(len(rows), dimension)


@dataclass(frozen=True)
class Fit:
    """A fitted function. An argument `fixed` has a point p in each row.

    Attributes:
        coefficients: c, for the terms of `total_degree`.
        prior: s, the expected size of each.
        rows: A, as (data, terms).
    """

    coefficients: Array
    prior: Array
    rows: Array

    @classmethod
    def of(
        cls,
        fixed: Array,
        values: Array,
        slopes: Array | None = None,
        error: float = 1e-8,
        *,
        exact: bool = True,
    ) -> Fit:
        """Return the posterior mean for these `values`, (points,), and gradients at `fixed`.

        `error` is the standard deviation of a value. `slopes` holds the gradients in the shape of
        `fixed`, with NaN for what is not known. With g_i the root mean square of df / dp_i, the
        prior has weight_i = sqrt(max(g_i / max g, 0.1)). The values' mean is subtracted for the
        regression, and negligible coefficients are set to zero. If `exact`, a correction of least
        weighted norm then makes the fit interpolate the values.
        """
        exponents = total_degree(fixed.shape[1])
        if slopes is None:
            slopes = np.full(fixed.shape, np.nan)
        known = np.isfinite(slopes)
        squares = (np.nan_to_num(slopes) ** 2).sum(axis=0)
        mean_slopes = np.sqrt(squares / np.maximum(known.sum(axis=0), 1))
        slope_error = _SLOPE_ERROR * mean_slopes.max(initial=0) + _LEAST_SLOPE_ERROR * error
        weights = np.ones(len(mean_slopes))
        if mean_slopes.any():
            weights = np.sqrt(np.maximum(mean_slopes / mean_slopes.max(), _LEAST_WEIGHT))

        level = float(values.mean())
        terms = chebyshev_products(fixed, exponents)
        rows = np.vstack([terms / error, _gradients_of_terms(fixed)[known] / slope_error])
        data = np.append((values - level) / error, slopes[known] / slope_error)
        prior = _likeliest_prior(rows, data, exponents, weights)

        # With A diag(s) = U S V^T, the posterior mean is c = diag(s) V S / (1 + S^2) U^T d.
        left, singular, right = np.linalg.svd(rows * prior, full_matrices=False)
        coefficients = prior * (right.T @ (singular / (1 + singular**2) * (left.T @ data)))
        kept = (np.abs(coefficients) > _NEGLIGIBLE) | (exponents.sum(axis=1) == 0)
        coefficients[0] += level
        coefficients *= kept

        if exact:
            # The least correction that meets the values. If the kept terms are too few for that,
            # a second pass takes all terms, with a prior that falls more slowly.
            for scale in (prior * kept, prior**0.25):
                misses = values - terms @ coefficients
                if np.abs(misses).max() > _ROUND_OFF:
                    change, *_ = np.linalg.lstsq(terms * scale, misses, _SMALLEST_SINGULAR_VALUE)
                    coefficients += scale * change
        return cls(coefficients, prior, rows)

    def __call__(self, fixed: Array) -> Array:
        """Return f at each point, as (points,)."""
        return chebyshev_products(fixed, total_degree(fixed.shape[1])) @ self.coefficients

    def steepness(self, fixed: Array) -> Array:
        """Return |grad f| at each point, by one-sided differences towards the box's middle."""
        directions = np.where(fixed > 0.5, -1, 1)[:, None] * np.eye(fixed.shape[1])
        steps = _DIFFERENCE_STEP * directions
        changes = [self(fixed + steps[:, i]) - self(fixed) for i in range(fixed.shape[1])]
        return np.asarray(np.linalg.norm(changes, axis=0) / _DIFFERENCE_STEP)

    def spread(self, fixed: Array, more: Array) -> Array:
        """Return the posterior's standard deviation of f at each point of `fixed`.

        It is that which would be left if values and gradients were known at the points `more` too.
        Let A include their rows, let A diag(s) = U S V^T, and let t_k = s_k T_k(p). The result is
        the length of (I - V (1 - (1 + S^2)^(-1/2)) V^T) t.
        """
        exponents = total_degree(fixed.shape[1])
        value_rows = chebyshev_products(more, exponents) * _PLANNED_VALUE_WEIGHT
        slope_rows = _gradients_of_terms(more) * _PLANNED_SLOPE_WEIGHT
        rows = np.vstack([self.rows, value_rows, *slope_rows])
        _, singular, right = np.linalg.svd(rows * self.prior, full_matrices=False)
        terms = chebyshev_products(fixed, exponents) * self.prior
        explained = (terms @ right.T * (1 - (1 + singular**2) ** -0.5)) @ right
        return np.asarray(np.linalg.norm(terms - explained, axis=1))


def _gradients_of_terms(fixed: Array) -> Array:
    """Return dT_k / dp_i at each point, as (points, parameters, terms)."""
    exponents = total_degree(fixed.shape[1])
    x = 2 * fixed - 1
    each_order = np.eye(exponents.max(initial=0) + 1)
    # The polynomials in one variable and their derivatives, as (points, parameters, orders).
    values = chebyshev.chebval(x, each_order).transpose(1, 2, 0)
    slopes = chebyshev.chebval(x, 2 * chebyshev.chebder(each_order)).transpose(1, 2, 0)
    gradients = np.ones((*fixed.shape, len(exponents)))
    for axis, orders in enumerate(exponents.T):
        differentiated = np.arange(fixed.shape[1])[:, None] == axis
        gradients *= np.where(
            differentiated, slopes[:, None, axis, orders], values[:, None, axis, orders]
        )
    return gradients


def _likeliest_prior(rows: Array, data: Array, exponents: Indices, weights: Array) -> Array:
    """Return the s, on a grid of decays and sizes, under which the data are most likely.

    The data have the covariance C = I + A diag(s^2) A^T. The cost is d . C^-1 d + log det C, which
    is -2 log of their likelihood, plus a penalty on an unusual decay or size.

    `rows` is A, and `data` is d. `exponents` are the multi-indices k, and `weights` has weight_i
    for each parameter. The result is (terms,).
    """
    best_prior = np.ones(len(exponents))
    if not exponents.size:  # There is no parameter, and the constant is the only term.
        return best_prior
    least_cost = np.inf
    for decay in _DECAYS:
        # This is s / size. It is scaled so that the linear terms do not depend on the decay.
        shape = np.prod((decay * weights) ** exponents, axis=1) / decay * _USUAL_DECAY
        shape[0] = _CONSTANT_TERM
        triangle = np.linalg.qr((rows * shape).T, mode="r")
        left, singular, _ = np.linalg.svd(triangle.T, full_matrices=False)
        eigenvalues = 1 + np.outer(_SIZES, singular) ** 2  # Of C, with a row for each size.
        components = left.T @ data
        costs = (components**2 / eigenvalues + np.log(eigenvalues)).sum(axis=1)
        costs += np.sum((data - left @ components) ** 2)
        unusual_size = np.log(_SIZES / _USUAL_SIZE) ** 2 / _VARIANCE_OF_LOG_SIZE
        costs += np.log(decay / _USUAL_DECAY) ** 2 + unusual_size
        if costs.min() < least_cost:
            least_cost = costs.min()
            best_prior = shape * _SIZES[costs.argmin()]
    return best_prior
