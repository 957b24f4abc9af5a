"""Interpolates scattered data by a polyharmonic spline:

    s(p) = sum_c w_c |S (p - p_c)|^5 + a quadratic polynomial of p.

The places p lie in the unit cube, and p_c are those of the data. S is diagonal, and *stretches*
each axis. The weights w are orthogonal to all quadratic polynomials, which makes the spline unique.
"""

from dataclasses import dataclass

import numpy as np

from hpcrom.rom.selection import quadratics, quadratics_at
from hpcrom.study.domain import Array

_SHIFT_OF_KERNEL = -1e-14
_SHIFT_OF_POLYNOMIAL = 1e-12
"""These faint diagonal entries settle the terms that few or crowded points leave open."""
_LEAST_SLOPE = 1e-2
"""No axis counts as having a smaller share of the steepest one's slope."""


@dataclass(frozen=True)
class Spline:
    """The spline through the data of an `Interpolation`.

    Attributes:
        centres: S p_c, as (data, axes).
        stretch: the diagonal of S.
        weights: (data + terms of the polynomial, values).
        misses: for each datum, the distance by which the spline through all the others misses it.
    """

    centres: Array
    stretch: Array
    weights: Array
    misses: Array

    def __call__(self, places: Array) -> Array:
        """From places, (points, axes), to (points, values)."""
        return _terms(places, self.stretch, self.centres) @ self.weights


class Interpolation:
    """The linear system for data at these places, (data, axes). It serves any values there."""

    def __init__(self, places: Array, stretch: Array) -> None:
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
        """The spline through these values, (data, values).

        By Rippa's formula, leaving out datum c misses it by |w_c| / |(M^-1)_cc|, for the matrix M.
        """
        right = np.pad(values, ((0, len(self._matrix) - len(values)), (0, 0)))
        weights = np.linalg.solve(self._matrix, right)  # The inverse keeps too few digits for this.
        misses = np.linalg.norm(weights, axis=1) / np.abs(self._inverse_diagonal)
        return Spline(self._centres, self._stretch, weights, misses[: len(values)])


def stretches(places: Array, states: Array) -> Array:
    """The diagonal of S for states, (data, values), at places, (data, axes). Its maximum is 1.

    Each is the root of the slope along its axis of a linear fit to the states. It is the root and
    not the slope itself, since a weak parameter still bends the state in its own way.
    """
    moves = places - places.mean(axis=0)
    changes = states - states.mean(axis=0)
    slopes = np.linalg.norm(np.linalg.lstsq(moves, changes, rcond=1e-6)[0], axis=1)
    shares = np.maximum(slopes / (slopes.max() or 1.0), _LEAST_SLOPE)
    return np.asarray(np.sqrt(shares).round(2))


def _terms(places: Array, stretch: Array, centres: Array) -> Array:
    """What the weights multiply at each place: the fifth powers, and then the monomials."""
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
