"""Interpolates scattered, vector-valued data by a polyharmonic spline:

    s(p) = sum_c w_c |S (p - p_c)|^5 + a quadratic polynomial of p.

A place p is a point of the unit cube. The places p_c are those of the data. The diagonal matrix S
stretches each axis, so that distances count for more along an axis on which the data vary more. The
weights satisfy sum_c w_c q(p_c) = 0 for all quadratic polynomials q.
"""

from dataclasses import dataclass

import numpy as np

from hpcrom.rom.selection import quadratics, quadratics_at
from hpcrom.study.domain import Array

_SHIFT_OF_KERNEL = -1e-14
_SHIFT_OF_POLYNOMIAL = 1e-12
"""These are added to the diagonal, to keep the matrix regular if the places are few or crowded."""
_LEAST_SLOPE = 1e-2
"""In `stretches`, the slope along an axis counts as at least this share of the largest slope."""


@dataclass(frozen=True)
class Spline:
    """A spline s(p), as `Interpolation.through` returns it.

    Attributes:
        centres: S p_c, as (data, axes).
        stretch: (axes,), the diagonal of S.
        weights: (data + monomials, values), the w_c and then the polynomial's coefficients.
        misses: (data,), the leave-one-out errors. Entry c is the 2-norm of the error at p_c of the
            spline through all other data.
    """

    centres: Array
    stretch: Array
    weights: Array
    misses: Array

    def __call__(self, places: Array) -> Array:
        """Evaluate s at the places, (points, axes). The result is (points, values)."""
        return _terms(places, self.stretch, self.centres) @ self.weights


class Interpolation:
    """The linear system for the splines through any values f at given places:

        M [w] = [f]      with      M = [K    P]
          [a]   [0]                    [P^T  0].

    K_ij is |S (p_i - p_j)|^5, row i of P holds the monomials at p_i, and a are their coefficients.
    """

    def __init__(self, places: Array, stretch: Array) -> None:
        """Assemble M for the places, (data, axes), and the diagonal `stretch` of S, (axes,)."""
        self._centres = places * stretch
        self._stretch = stretch
        rows = _terms(places, stretch, self._centres)
        count, size = rows.shape
        self._matrix = np.zeros((size, size))
        self._matrix[:count] = rows
        self._matrix[:, :count] = rows.T
        shifts = np.where(np.arange(size) < count, _SHIFT_OF_KERNEL, _SHIFT_OF_POLYNOMIAL)
        self._matrix += np.diag(shifts)
        self._inverse_diagonal = np.linalg.inv(self._matrix).diagonal().copy()

    def through(self, values: Array) -> Spline:
        """Solve for the spline through these values, (data, values).

        By Rippa's formula, the leave-one-out error at datum c is |w_c| / |(M^-1)_cc|.
        """
        right = np.pad(values, ((0, len(self._matrix) - len(values)), (0, 0)))
        weights = np.linalg.solve(self._matrix, right)  # The inverse keeps too few digits for this.
        misses = np.linalg.norm(weights, axis=1) / np.abs(self._inverse_diagonal)
        return Spline(self._centres, self._stretch, weights, misses[: len(values)])


def stretches(places: Array, states: Array) -> Array:
    """Return the diagonal of S, (axes,), for states, (data, values), at places, (data, axes).

    An affine function of the place is fitted to the states by least squares. Let g_i be the 2-norm
    of its derivative along axis i. Then, rounded to two decimals,

        S_ii = sqrt(max(g_i / max(g), 0.01)).

    So the entries lie from 0.1 to 1. The largest is 1, unless all slopes are zero, which makes
    every entry 0.1. The square root gives a weak parameter more weight than its slope would, since
    the states may still be curved along it.
    """
    moves = places - places.mean(axis=0)
    changes = states - states.mean(axis=0)
    slopes = np.linalg.norm(np.linalg.lstsq(moves, changes, rcond=1e-6)[0], axis=1)
    shares = np.maximum(slopes / (slopes.max() or 1.0), _LEAST_SLOPE)
    return np.asarray(np.sqrt(shares).round(2))


def _terms(places: Array, stretch: Array, centres: Array) -> Array:
    """Return the spline's basis functions at the places, as (points, data + monomials).

    The columns are |S (p - p_c)|^5 for each of the `centres` S p_c, and then the monomials of
    degree at most 2 in 2 p - 1. A single place takes a faster path to the same result.
    """
    stretched = places * stretch
    if len(places) == 1:
        offsets = centres - stretched
        squares = np.einsum("ci,ci->c", offsets, offsets)[None]
        monomials = np.array([quadratics_at(places[0].tolist())])
    else:
        sums = (stretched**2).sum(axis=1)[:, None] + (centres**2).sum(axis=1)
        squares = np.maximum(sums - 2 * stretched @ centres.T, 0)
        monomials = quadratics(places)
    return np.concatenate([squares * squares * np.sqrt(squares), monomials], axis=1)
