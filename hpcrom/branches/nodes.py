"""The skeleton of a branch as small values, which every rank knows; the vectors stay on disk.

A point of a branch is its state followed by the unit coordinate of the first parameter.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hpcrom.parallel.records import Facts
from hpcrom.study.domain import Array

_ON_BRANCH = 5e-3
_ALIGNED = 0.95


@dataclass(frozen=True)
class Node:
    """A solved point of a branch, with its tangent.

    Attributes:
        key: the record, which holds the vectors "ROLE" and "ROLE-tangent".
        others: the unit coordinates of the other parameters: its line.
        slope: the tangent's part along the parameter.
        scale: lengths are those of (state / scale, unit); 0 while all states have been zero.
        sign: of the Jacobian's determinant; 0 at a bifurcation.
        sketch, drift: sketches of the state and of the tangent.
        direction: -1 if the stored tangent is to be reversed.
    """

    key: str
    role: str
    others: list[float]
    unit: float
    slope: float
    scale: float
    sign: int
    sketch: list[float]
    drift: list[float]
    direction: int = 1

    @classmethod
    def of(cls, key: str, facts: Facts, role: str = "node") -> Node:
        return cls(key, role, **facts[role])

    @property
    def singular(self) -> bool:
        return not self.sign

    @property
    def heading(self) -> float:
        return self.direction * self.slope

    def reversed(self) -> Node:
        return replace(self, direction=-self.direction)

    def sketched(self) -> tuple[Array, Array]:
        tangent = self.direction * np.append(self.drift, self.slope)
        return np.append(self.sketch, self.unit), tangent


class Arc:
    """The cubic from one point and tangent to another, over s from 0 to 1."""

    def __init__(
        self, a: tuple[Array, Array], b: tuple[Array, Array], dot: Callable[[Array, Array], float]
    ) -> None:
        chord = b[0] - a[0]
        span = dot(chord, chord) ** 0.5
        first, last = (t * np.copysign(dot(t, t) ** -0.5, dot(t, chord)) for t in (a[1], b[1]))
        self.length = span * (1 + (1 - dot(first, last)) / 12)
        self._parts = np.array([a[0], chord, self.length * first, self.length * last])
        self._units = self._parts[:, -1].copy()

    @staticmethod
    def _weights(s: float | Array) -> Array:
        return np.array([1 + 0 * s, s * s * (3 - 2 * s), s * (1 - s) ** 2, s * s * (s - 1)]).T

    def at(self, s: float | Array) -> Array:
        return self._weights(s) @ self._parts

    def tangent(self, s: float) -> Array:
        weights = [0, 6 * s * (1 - s), (1 - s) * (1 - 3 * s), s * (3 * s - 2)]
        return np.asarray(weights @ self._parts / self.length)

    def reach(self, unit: float) -> float:
        """The s at which the parameter has this value, or the nearer end."""
        rising = np.sign(self._units[1])
        return _bisect(lambda s: rising * (self._weights(s) @ self._units - unit))

    def turn(self) -> float:
        """The s at which the parameter turns back."""
        _, chord, first, last = self._units * np.sign(self._units[3])
        return _bisect(
            lambda s: (1 - s) * (6 * s * chord + (1 - 3 * s) * first) + s * (3 * s - 2) * last
        )


def _bisect(rising: Callable[[float], float]) -> float:
    low, high = 0.0, 1.0
    for _ in range(50):
        middle = 0.5 * (low + high)
        low, high = (middle, high) if rising(middle) < 0 else (low, middle)
    return 0.5 * (low + high)


def _dot(scale: float, a: Array, b: Array) -> float:
    return float(a[:-1] @ b[:-1] / (scale or 1) ** 2 + a[-1] * b[-1])


def sketched_arc(a: Node, b: Node) -> Arc:
    return Arc(a.sketched(), b.sketched(), partial(_dot, max(a.scale, b.scale)))


def lies_between(node: Node, a: Node, b: Node) -> bool:
    """Whether the node is on this stretch and runs along it, as a crossing branch does not."""
    if not min(a.unit, b.unit) - 1e-9 <= node.unit <= max(a.unit, b.unit) + 1e-9:
        return False
    scale = max(a.scale, b.scale) or 1.0
    arc, dot = sketched_arc(a, b), partial(_dot, scale)
    point, tangent = node.sketched()
    steps = np.linspace(0, 1, 201)
    offsets = arc.at(steps) - point
    distances = np.hypot(np.linalg.norm(offsets[:, :-1], axis=1) / scale, offsets[:, -1])
    along = arc.tangent(steps[distances.argmin()])
    cosine = abs(dot(along, tangent)) / (dot(along, along) * dot(tangent, tangent)) ** 0.5
    return bool(distances.min() <= _ON_BRANCH and cosine >= _ALIGNED)
