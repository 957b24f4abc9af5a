"""Interpolates a solution branch between two of its points by a polynomial x(s), 0 <= s <= 1.

A point x is a vector whose last entry is the continuation parameter lam. The other entries are a
state, or a short random projection of one. A *guide* g is the Chebyshev polynomial with which the
predictor approximated a whole continuation step. A *place* is a value of the guide's own parameter,
which runs from 0 to 1 over that step. An arc is collective only if its inner product is.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from hpcrom.study.designs import chebyshev
from hpcrom.study.domain import Array

DEGREE = 10
"""The degree of a guide. Stored guides have it, so it is part of the format of a run folder."""
NODES = chebyshev(DEGREE + 1)
"""The values of s at which a guide is fitted."""
_SHORT = 0.02
"""Over this share of a step a cubic is off by 1e-7 of the step's own bulge, and needs no guide."""
_POWERS = np.arange(DEGREE + 1)
_TO_POWERS = np.linalg.inv((2 * NODES[:, None] - 1) ** _POWERS)
"""It takes a polynomial's values at the NODES to its coefficients in the powers of 2 s - 1."""
_SECTIONS = 128
_PASSES = 3
"""A root is narrowed to one of so many sections, so many times. A secant is then off by 1e-13."""


def chebyshev_terms(s: Array) -> Array:
    """The Chebyshev polynomials T_0 to T_DEGREE of [0, 1], as an array (points, DEGREE + 1)."""
    return np.asarray(chebvander(2 * s - 1, DEGREE))


def chebyshev_coefficients(points: Array) -> Array:
    """The coefficients, as rows, of the polynomial that has these rows as values at the NODES."""
    return np.linalg.solve(chebyshev_terms(NODES), points)


def guide_ends(guide: Array) -> tuple[Array, Array]:
    """g(1) - g(0), and the rows g'(0) and g'(1), from the coefficients of T_1 to T_DEGREE."""
    first, last = chebyshev_terms(np.array([0.0, 1.0]))[:, 1:]
    _, slopes = _bulges((0.0, 1.0))
    return (last - first) @ guide, slopes @ guide


class Arc:
    """The Hermite cubic H from one point and tangent to another, with the bulge of a guide g:

        x(s) = H[a, b](s) + g(s) - H[g](s),

    where H[g] is the cubic with the ends and slopes of g. So the arc meets its ends and their
    tangents exactly, and between them it is as good as the guide.

    It is kept as a weighted sum of a few vectors: the first point, the chord, the slopes at both
    ends, and the guide's coefficients. Only the weights depend on s.

    Attributes:
        length: its arclength, approximately.
    """

    def __init__(
        self,
        a: tuple[Array, Array],
        b: tuple[Array, Array],
        dot: Callable[[Array, Array], float],
        guide: Array | None = None,
        places: tuple[float, float] = (0.0, 1.0),
    ) -> None:
        """Builds the arc from a to b. Each is a point and its tangent, of any length and sign.

        `dot` is the inner product of arclength. The rows of `guide` are the coefficients of T_1 to
        T_DEGREE, and a and b lie at these `places` on it.

        Without a guide, or on a very short part of one, the arc is the cubic H alone. Its end
        slopes are then the unit tangents times the estimated arclength. With a guide, they are the
        guide's slopes, projected onto the tangents.
        """
        self._dot = dot
        self._places = None if guide is None else places
        chord = b[0] - a[0]

        def forward(tangent: Array) -> Array:
            return tangent * np.copysign(dot(tangent, tangent) ** -0.5, dot(tangent, chord))

        first = forward(a[1])
        last = forward(b[1])
        if guide is None or abs(places[1] - places[0]) < _SHORT:
            # A circular arc that turns by a small angle is longer than its chord by this factor.
            self.length = dot(chord, chord) ** 0.5 * (1 + (1 - dot(first, last)) / 12)
            self._bulges: Array = np.empty((DEGREE + 1, 0))
            self._vectors = np.vstack([a[0], chord, self.length * first, self.length * last])
        else:
            self._bulges, end_slopes = _bulges(places)
            first_slope, last_slope = end_slopes @ guide
            speeds = dot(first, first_slope), dot(last, last_slope)
            self._vectors = np.vstack([a[0], chord, speeds[0] * first, speeds[1] * last, guide])
            middle = self._weight_slopes(0.5) @ self._vectors
            self.length = (sum(speeds) + 4 * dot(middle, middle) ** 0.5) / 6  # Simpson's rule.
        self._lams = self._vectors[:, -1].copy()

    def at(self, s: float | Array) -> Array:
        """x(s), or a row for each of several s."""
        return self._weights(s) @ self._vectors

    def tangent(self, s: float) -> Array:
        """The unit tangent at s."""
        slope = self._weight_slopes(s) @ self._vectors
        return np.asarray(slope / self._dot(slope, slope) ** 0.5)

    def bend(self) -> float:
        """The angle between the tangents at the ends, in radians."""
        return float(np.arccos(np.clip(self._dot(self.tangent(0.0), self.tangent(1.0)), -1, 1)))

    def place(self, s: float) -> float | None:
        """Where s lies on the guide, if there is one."""
        if self._places is None:
            return None
        return (1 - s) * self._places[0] + s * self._places[1]

    def reach(self, lam: float) -> float:
        """The s at which a monotonic lam has this value, or else the nearer end."""
        direction = np.sign(self._lams[1])  # That of the chord.
        return _root(lambda s: direction * (self._weights(s) @ self._lams - lam))

    def state_at(self, lam: float) -> Array:
        """The point at this lam, without its last entry."""
        return self.at(self.reach(lam))[:-1]

    def turn(self) -> float:
        """The s at which dlam / ds = 0. That slope must have opposite signs at the two ends."""
        direction = np.sign(self._lams[3])  # That of the slope at the end.
        return _root(lambda s: direction * (self._weight_slopes(s) @ self._lams))

    def _weights(self, s: float | Array) -> Array:
        """The weight of each of the vectors in x(s), along a last axis."""
        powers = (2 * np.asarray(s)[..., None] - 1) ** _POWERS
        return np.concatenate([hermite_weights(s), powers @ self._bulges], axis=-1)

    def _weight_slopes(self, s: float | Array) -> Array:
        """The derivatives of those weights in s."""
        return np.concatenate([_hermite_slopes(s), _power_slopes(s) @ self._bulges], axis=-1)


def _bulges(places: tuple[float, float]) -> tuple[Array, Array]:
    """The bulges T_k - H[T_k] for k = 1 to DEGREE, on the part of [0, 1] between two places.

    Let s run from 0 to 1 over that part. The first result has the coefficients of the bulges in the
    powers of 2 s - 1, as columns (DEGREE + 1, DEGREE). The second has the slopes dT_k / ds at s = 0
    and at s = 1, with the shape (2, DEGREE).
    """
    values = chebyshev_terms(places[0] + (places[1] - places[0]) * NODES)[:, 1:]
    slopes = _power_slopes(np.array([0.0, 1.0])) @ _TO_POWERS @ values
    cubics = hermite_weights(NODES) @ np.array([values[0], values[-1] - values[0], *slopes])
    return _TO_POWERS @ (values - cubics), slopes


def hermite_weights(s: float | Array) -> Array:
    """The weights w of the Hermite cubic, as an array (4,), or (points, 4) for several s.

    The cubic is x(s) = w_0 x(0) + w_1 (x(1) - x(0)) + w_2 x'(0) + w_3 x'(1).
    """
    return np.array([1 + 0 * s, s * s * (3 - 2 * s), s * (1 - s) ** 2, s * s * (s - 1)]).T


def _hermite_slopes(s: float | Array) -> Array:
    """The derivatives of those weights in s."""
    return np.array([0 * s, 6 * s * (1 - s), (1 - s) * (1 - 3 * s), s * (3 * s - 2)]).T


def _power_slopes(s: float | Array) -> Array:
    """The derivatives in s of the powers of 2 s - 1, along a last axis."""
    lowered = np.maximum(_POWERS - 1, 0)
    return np.asarray(2 * _POWERS * (2 * np.asarray(s)[..., None] - 1) ** lowered)


def _root(rising: Callable[[Array], Array]) -> float:
    """The root in [0, 1] of a rising function that takes arrays, or the nearer end.

    This is bisection with many sections at a time, since a call costs the same for any number.
    """
    shares = np.linspace(0, 1, _SECTIONS + 1)
    low = 0.0
    width = 1.0
    for _ in range(_PASSES):
        values = rising(low + width * shares)
        section = np.count_nonzero(values[1:-1] < 0)
        width /= _SECTIONS
        low += width * section
    return float(np.interp(0, values[section : section + 2], [low, low + width]))
