"""Real trigonometric polynomials of the phase tau = omega t, with K harmonics:

    u(tau) = u_0 + sum_k (a_k cos k tau + b_k sin k tau).

Their coefficients are the rows u_0, a_1, b_1, a_2, ... Instants are equally spaced from tau = 0.
"""

from functools import cache

import numpy as np

from hpcrom.study.domain import Array, Indices


def instants(harmonics: int) -> int:
    """With over 3 K, a quadratic term has no alias. An even number keeps half-period symmetries."""
    return 2 * (3 * harmonics // 2 + 1)


def phases(count: int) -> Array:
    return 2 * np.pi * np.arange(count) / count


def orders(harmonics: int) -> Indices:
    """k, for each coefficient."""
    return (np.arange(2 * harmonics + 1) + 1) // 2


def shares(harmonics: int) -> Array:
    """Of each squared coefficient in the mean of u^2."""
    return np.where(orders(harmonics), 0.5, 1.0)


def terms(harmonics: int, tau: Array | float) -> Array:
    """1, cos tau, sin tau, cos 2 tau, ... along a last axis."""
    angles = np.asarray(tau)[..., None] * orders(harmonics)
    values = np.cos(angles)
    values[..., 2::2] = np.sin(angles[..., 2::2])
    return np.asarray(values)


@cache
def synthesis(harmonics: int, count: int) -> Array:
    """(count, 2 K + 1): from the coefficients to the values at so many instants."""
    return terms(harmonics, phases(count))


@cache
def analysis(harmonics: int, count: int) -> Array:
    """(2 K + 1, count): the way back, for count > 2 K."""
    return np.asarray(synthesis(harmonics, count).T / (count * shares(harmonics)[:, None]))


@cache
def derivative(harmonics: int) -> Array:
    """From the coefficients of u to those of du / dtau."""
    matrix, k = np.zeros((2 * harmonics + 1,) * 2), np.arange(1, harmonics + 1)
    matrix[2 * k - 1, 2 * k], matrix[2 * k, 2 * k - 1] = k, -k
    return matrix


def shifted(coefficients: Array, angle: float) -> Array:
    """Those of u(tau + angle)."""
    harmonics = len(coefficients) // 2
    count = 2 * harmonics + 1
    return analysis(harmonics, count) @ terms(harmonics, phases(count) + angle) @ coefficients


def resized(coefficients: Array, harmonics: int) -> Array:
    """Cut off, or filled up with zeros."""
    kept = coefficients[: 2 * harmonics + 1]
    return np.pad(kept, [(0, 2 * harmonics + 1 - len(kept))] + [(0, 0)] * (kept.ndim - 1))
