"""A smooth function of the fixed parameters, from its values and slopes on scattered slices.

It is Bayesian regression on Chebyshev products, whose coefficients are expected to fall as

    c_k ~ size * prod_i (decay * weight_i)^k_i,

as those of an analytic function do. `size` and `decay` are those that make the data most likely.
A parameter's weight follows its slopes. The spread of the posterior says where data are missing.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from math import comb

import numpy as np
from numpy.polynomial import chebyshev

from hpcrom.rom.stability.surfaces import chebyshev_products
from hpcrom.study.domain import Array, Indices

_MAX_DEGREE, _MAX_TERMS = 24, 1400
"""The second allows degree 4 in eleven parameters."""
_DECAYS, _SIZES = np.geomspace(1e-3, 0.75, 17), np.geomspace(1e-7, 1e4, 45)
_USUAL_DECAY, _USUAL_SIZE = 0.2, 0.5
"""What is assumed where the data are too few to tell, to a factor of some 3 and 10."""
_SLOPE_ERROR = 3e-4
"""Of the largest slope. They come from a Jacobian beside the critical point."""
_NEGLIGIBLE = 1e-8
"""A smaller coefficient is dropped."""


@cache
def total_degree(dimension: int) -> Indices:
    """The exponents, (terms, dimension), of all terms of a fit. The constant is first."""
    degree = max(k for k in range(_MAX_DEGREE + 1) if comb(dimension + k, k) <= _MAX_TERMS)
    rows: list[tuple[int, ...]] = [()]
    for _ in range(dimension):
        rows = [(*row, k) for row in rows for k in range(degree + 1 - sum(row))]
    return np.array(rows, dtype=np.int64).reshape(len(rows), dimension)


@dataclass(frozen=True)
class Fit:
    """`coefficients` go with the terms of `total_degree`.

    Attributes:
        prior: the expected size of each.
        rows: one for each datum: the terms, over its error.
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
        """`slopes` are like `fixed`, with NaN where there are none. `error` is that of a value.

        If `exact`, the fit meets the values all the same.
        """
        exponents = total_degree(fixed.shape[1])
        slopes = np.full(fixed.shape, np.nan) if slopes is None else slopes
        known, level = np.isfinite(slopes), float(values.mean())
        steep = np.sqrt((np.nan_to_num(slopes) ** 2).sum(axis=0) / np.maximum(known.sum(axis=0), 1))
        terms = chebyshev_products(fixed, exponents)
        slope_error = _SLOPE_ERROR * steep.max(initial=0) + 100 * error
        rows = np.vstack([terms / error, _slope_terms(fixed)[known] / slope_error])
        data = np.append((values - level) / error, slopes[known] / slope_error)
        weights = np.sqrt(np.maximum(steep / steep.max(), 0.1)) if steep.any() else 1 + steep
        prior = _likeliest_prior(rows, data, exponents, weights)
        left, singular, right = np.linalg.svd(rows * prior, full_matrices=False)
        coefficients = prior * (right.T @ (singular / (1 + singular**2) * (left.T @ data)))
        kept = (np.abs(coefficients) > _NEGLIGIBLE) | (exponents.sum(axis=1) == 0)
        coefficients[0] += level
        coefficients *= kept
        for scale in (prior * kept, prior**0.25):  # The second only if the first terms are too few.
            misses = values - terms @ coefficients
            if exact and np.abs(misses).max() > 1e-13:
                coefficients += scale * np.linalg.lstsq(terms * scale, misses, rcond=1e-7)[0]
        return cls(coefficients, prior, rows)

    def __call__(self, fixed: Array) -> Array:
        return chebyshev_products(fixed, total_degree(fixed.shape[1])) @ self.coefficients

    def steepness(self, fixed: Array) -> Array:
        """The length of its gradient."""
        steps = 1e-4 * np.where(fixed > 0.5, -1, 1)[:, None] * np.eye(fixed.shape[1])
        changes = [self(fixed + steps[:, i]) - self(fixed) for i in range(fixed.shape[1])]
        return np.asarray(np.linalg.norm(changes, axis=0) / 1e-4)

    def spread(self, fixed: Array, more: Array) -> Array:
        """Its standard deviation, if values and slopes were known on these further slices too."""
        exponents = total_degree(fixed.shape[1])
        others = [chebyshev_products(more, exponents) * 1e7, *(_slope_terms(more) * 1e4)]
        _, singular, right = np.linalg.svd(
            np.vstack([self.rows, *others]) * self.prior, full_matrices=False
        )
        terms = chebyshev_products(fixed, exponents) * self.prior
        left = terms - (terms @ right.T * (1 - (1 + singular**2) ** -0.5)) @ right
        return np.asarray(np.linalg.norm(left, axis=1))


def _slope_terms(fixed: Array) -> Array:
    """The gradients of the terms: (points, parameters, terms)."""
    exponents, x = total_degree(fixed.shape[1]), 2 * fixed - 1
    unit = np.eye(exponents.max(initial=0) + 1)
    values, slopes = (
        chebyshev.chebval(x, c).transpose(1, 2, 0) for c in (unit, 2 * chebyshev.chebder(unit))
    )
    result = np.ones((*fixed.shape, len(exponents)))
    for axis, orders in enumerate(exponents.T):
        own = np.arange(fixed.shape[1])[:, None] == axis
        result *= np.where(own, slopes[:, None, axis, orders], values[:, None, axis, orders])
    return result


def _likeliest_prior(rows: Array, data: Array, exponents: Indices, weights: Array) -> Array:
    """By the marginal likelihood of the data, on a grid of decays and sizes."""
    best, chosen = np.inf, np.ones(len(exponents))
    for decay in _DECAYS if exponents.size else []:
        shape = np.prod((decay * weights) ** exponents, axis=1) / decay * _USUAL_DECAY
        shape[0] = 10 * _USUAL_DECAY  # The mean of few values says little of the constant.
        triangle = np.linalg.qr((rows * shape).T, mode="r")
        left, singular, _ = np.linalg.svd(triangle.T, full_matrices=False)
        variances, parts = 1 + np.outer(_SIZES, singular) ** 2, left.T @ data
        costs = (parts**2 / variances + np.log(variances)).sum(axis=1)
        costs += np.sum((data - left @ parts) ** 2)
        costs += np.log(decay / _USUAL_DECAY) ** 2 + np.log(_SIZES / _USUAL_SIZE) ** 2 / 5
        if costs.min() < best:
            best, chosen = costs.min(), shape * _SIZES[costs.argmin()]
    return chosen
