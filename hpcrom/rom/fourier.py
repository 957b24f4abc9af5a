"""Real trigonometric polynomials of the phase tau = omega t, with K `harmonics`:

    u(tau) = u_0 + sum_k (a_k cos k tau + b_k sin k tau).

Their 2 K + 1 coefficients are the rows u_0, a_1, b_1, a_2, ... of an array. *Instants* are phases
that are equally spaced over the period, starting at tau = 0.
"""

from functools import cache

import numpy as np

from hpcrom.study.domain import Array, Indices


def instants(harmonics: int) -> int:
    """Return the number of instants for K harmonics, which is the least even number above 3 K.

    With more than 3 K instants, a product of two such polynomials has no aliasing error in its
    first K harmonics. An even number preserves symmetries under a shift by half a period.
    """
    return 2 * (3 * harmonics // 2 + 1)


def phases(count: int) -> Array:
    """Return the phases tau_j = 2 pi j / count of `count` instants."""
    return 2 * np.pi * np.arange(count) / count


def orders(harmonics: int) -> Indices:
    """The order k of each coefficient: 0, 1, 1, 2, 2, ..."""
    return (np.arange(2 * harmonics + 1) + 1) // 2


def shares(harmonics: int) -> Array:
    """The weight of each squared coefficient in the mean of u^2: 1, 1/2, 1/2, ..."""
    return np.where(orders(harmonics), 0.5, 1.0)


def terms(harmonics: int, tau: Array | float) -> Array:
    """Return 1, cos tau, sin tau, ..., cos K tau, sin K tau, as (*tau.shape, 2 K + 1)."""
    angles = np.asarray(tau)[..., None] * orders(harmonics)
    values = np.cos(angles)
    values[..., 2::2] = np.sin(angles[..., 2::2])
    return np.asarray(values)


@cache
def synthesis(harmonics: int, count: int) -> Array:
    """The matrix (count, 2 K + 1) from the coefficients to the values at so many instants."""
    return terms(harmonics, phases(count))


@cache
def analysis(harmonics: int, count: int) -> Array:
    """The matrix (2 K + 1, count) from the values at count > 2 K instants to the coefficients."""
    return np.asarray(synthesis(harmonics, count).T / (count * shares(harmonics)[:, None]))


@cache
def derivative(harmonics: int) -> Array:
    """The matrix from the coefficients of u to those of du / dtau: (a_k, b_k) to k (b_k, -a_k)."""
    matrix = np.zeros((2 * harmonics + 1, 2 * harmonics + 1))
    k = np.arange(1, harmonics + 1)
    matrix[2 * k - 1, 2 * k] = k
    matrix[2 * k, 2 * k - 1] = -k
    return matrix


def differentiated(coefficients: Array) -> Array:
    """The product of `derivative` with coefficients, (2 K + 1, m), without forming it."""
    k = np.arange(1, len(coefficients) // 2 + 1)[:, None]
    result = np.zeros_like(coefficients)
    result[1::2] = k * coefficients[2::2]
    result[2::2] = -k * coefficients[1::2]
    return result


def shifted(coefficients: Array, angle: float) -> Array:
    """Return the coefficients of u(tau + angle), from those of u, (2 K + 1,) or (2 K + 1, m)."""
    harmonics = len(coefficients) // 2
    count = 2 * harmonics + 1
    return analysis(harmonics, count) @ terms(harmonics, phases(count) + angle) @ coefficients


def resized(coefficients: Array, harmonics: int) -> Array:
    """The coefficients for another number of harmonics: cut off, or filled up with zeros."""
    kept = coefficients[: 2 * harmonics + 1]
    result = np.zeros((2 * harmonics + 1, *kept.shape[1:]), kept.dtype)
    result[: len(kept)] = kept
    return result
