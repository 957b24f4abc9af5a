"""The branch between two of its points, x(s) for s from 0 to 1."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from hpcrom.study.designs import chebyshev
from hpcrom.study.domain import Array

DEGREE = 10
"""Of a guide, the polynomial that a reduced model gives for a whole step."""
NODES = chebyshev(DEGREE + 1)
_SHORT = 0.02
"""Over this share of a step a cubic is off by 1e-7 of the step's own bulge, and needs no guide."""
_POWERS = np.arange(DEGREE + 1)
_TO_POWERS = np.linalg.inv((2 * NODES[:, None] - 1) ** _POWERS)


def chebyshev_terms(s: Array) -> Array:
    """T_0 to T_DEGREE on [0, 1]: (points, DEGREE + 1)."""
    return np.asarray(chebvander(2 * s - 1, DEGREE))


class Arc:
    """The Hermite cubic from one point and tangent to another, with the bulge of a guide:

        x(s) = H[a, b](s) + g(s) - H[g](s).

    So it meets the ends and their tangents exactly, and between them is as good as the guide g.

    Attributes:
        length: without a guide, that of a circular arc with the same ends.
    """

    def __init__(
        self,
        a: tuple[Array, Array],
        b: tuple[Array, Array],
        dot: Callable[[Array, Array], float],
        guide: Array | None = None,
        places: tuple[float, float] = (0.0, 1.0),
    ) -> None:
        """The rows of `guide` go with T_1 to T_DEGREE; a and b lie at these `places` on it."""
        chord, self._dot, self._places = b[0] - a[0], dot, None if guide is None else places
        first, last = (t * np.copysign(dot(t, t) ** -0.5, dot(t, chord)) for t in (a[1], b[1]))
        self.length = dot(chord, chord) ** 0.5 * (1 + (1 - dot(first, last)) / 12)
        self._bulge, speeds = np.empty((DEGREE + 1, 0)), [self.length, self.length]
        if guide is None or abs(places[1] - places[0]) < _SHORT:
            guide = np.empty((0, len(chord)))
        else:
            values = chebyshev_terms(places[0] + (places[1] - places[0]) * NODES)[:, 1:]
            slopes = _power_slopes(np.array([0.0, 1.0])) @ _TO_POWERS @ values
            ends = np.array([values[0], values[-1] - values[0], *slopes])
            self._bulge = _TO_POWERS @ (values - _hermite(NODES) @ ends)
            speeds = [dot(t, slope) for t, slope in zip((first, last), slopes @ guide, strict=True)]
        self._parts = np.vstack([a[0], chord, speeds[0] * first, speeds[1] * last, guide])
        self._lams = self._parts[:, -1].copy()
        if len(guide):
            middle = self._slopes(0.5) @ self._parts
            self.length = (sum(speeds) + 4 * dot(middle, middle) ** 0.5) / 6  # Simpson's rule.

    def at(self, s: float | Array) -> Array:
        return self._weights(s) @ self._parts

    def tangent(self, s: float) -> Array:
        slope = self._slopes(s) @ self._parts
        return np.asarray(slope / self._dot(slope, slope) ** 0.5)

    def bend(self) -> float:
        """The angle between the tangents at the ends."""
        return float(np.arccos(np.clip(self._dot(self.tangent(0.0), self.tangent(1.0)), -1, 1)))

    def place(self, s: float) -> float | None:
        """Where s lies on the guide, if there is one."""
        return self._places and (1 - s) * self._places[0] + s * self._places[1]

    def reach(self, lam: float) -> float:
        """The s at which lam has this value, or the nearer end."""
        rising = np.sign(self._lams[1])
        return _root(lambda s: rising * (self._weights(s) @ self._lams - lam))

    def state_at(self, lam: float) -> Array:
        return self.at(self.reach(lam))[:-1]

    def turn(self) -> float:
        """The s at which lam turns back."""
        rising = np.sign(self._lams[3])
        return _root(lambda s: rising * (self._slopes(s) @ self._lams))

    def _weights(self, s: float | Array) -> Array:
        powers = (2 * np.asarray(s)[..., None] - 1) ** _POWERS
        return np.concatenate([_hermite(s), powers @ self._bulge], axis=-1)

    def _slopes(self, s: float | Array) -> Array:
        cubic = np.array([0 * s, 6 * s * (1 - s), (1 - s) * (1 - 3 * s), s * (3 * s - 2)]).T
        return np.concatenate([cubic, _power_slopes(s) @ self._bulge], axis=-1)


def _hermite(s: float | Array) -> Array:
    """The weights of the first point, the chord and the two slopes."""
    return np.array([1 + 0 * s, s * s * (3 - 2 * s), s * (1 - s) ** 2, s * s * (s - 1)]).T


def _power_slopes(s: float | Array) -> Array:
    """d/ds of the powers of 2 s - 1."""
    return np.asarray(2 * _POWERS * (2 * np.asarray(s)[..., None] - 1) ** np.abs(_POWERS - 1))


def _root(rising: Callable[[Array], Array]) -> float:
    """In [0, 1], or the nearer end. Each pass keeps one of 128 parts; the last takes the secant."""
    low, width, shares = 0.0, 1.0, np.linspace(0, 1, 129)
    for _ in range(3):
        values = rising(low + width * shares)
        part = np.count_nonzero(values[1:-1] < 0)
        width /= 128
        low += width * part
    return float(np.interp(0, values[part : part + 2], [low, low + width]))
