"""The skeleton of a branch as small values, which every rank knows; the vectors stay on disk.

A point of a branch is x = (u, lam), where lam is the scaled continuation parameter. In a plan, a
sketch stands in for u.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Annotated

import numpy as np

from hpcrom._json import Key
from hpcrom.solvers.scales import RESOLUTION, reciprocal
from hpcrom.study.domain import Array

Span = tuple[float, float]
"""A range of lam."""
_ON_BRANCH, _ALIGNED = 5e-3, 0.95
"""The most by which a node on a branch is off the cubic of a step, and the least cosine between
their tangents. Both are margins of safety, for steps that turn by up to 25 degrees."""
_SAME_LAM, _SAME_STATE = 1e-5, 1e-3
"""How far apart one bifurcation may be located from two branches. At a fold, 1e-3 is about the
square root of 1e-5 times the curvature."""


@dataclass(frozen=True)
class Node:
    """A solved point of a branch, with its tangent.

    Attributes:
        key: the record, which holds the vectors "ROLE" and "ROLE-tangent".
        fixed: the scaled coordinates of the fixed parameters: its slice.
        slope: the tangent's part along lam.
        variations: for each field, the largest that it has shown on the way here.
        noise: for each field, the norm of its round-off.
        sign: of the Jacobian's determinant; 0 at a bifurcation.
        sketch, drift: sketches of the state and of the tangent.
        direction: -1 if the stored tangent is to be reversed.
        vectors: the state and the tangent, only until they are stored.
    """

    key: str
    role: str
    fixed: Annotated[list[float], Key("others")]
    lam: Annotated[float, Key("unit")]
    slope: float
    variations: list[float]
    noise: list[float]
    sign: int
    sketch: list[float]
    drift: list[float]
    direction: int = 1
    vectors: Annotated[tuple[Array, Array] | None, Key(None)] = field(
        default=None, compare=False, repr=False
    )

    @property
    def singular(self) -> bool:
        return not self.sign

    @property
    def scales(self) -> Array:
        """Lengths along a branch are those of (each field over its scale, lam)."""
        return np.maximum(self.variations, RESOLUTION * np.array(self.noise))

    @property
    def heading(self) -> float:
        return self.direction * self.slope

    def reversed(self) -> Node:
        return replace(self, direction=-self.direction)

    def sketched(self) -> tuple[Array, Array]:
        tangent = self.direction * np.append(self.drift, self.slope)
        return np.append(self.sketch, self.lam), tangent


class Arc:
    """The Hermite cubic from one point and tangent to another, over s from 0 to 1.

    Its `length` is that of a circular arc with the same ends, to fourth order in the angle.
    """

    def __init__(
        self, a: tuple[Array, Array], b: tuple[Array, Array], dot: Callable[[Array, Array], float]
    ) -> None:
        chord = b[0] - a[0]
        span = dot(chord, chord) ** 0.5
        first, last = (t * np.copysign(dot(t, t) ** -0.5, dot(t, chord)) for t in (a[1], b[1]))
        self.length = span * (1 + (1 - dot(first, last)) / 12)
        self._parts = np.array([a[0], chord, self.length * first, self.length * last])
        self._lams = self._parts[:, -1].copy()

    @staticmethod
    def _weights(s: float | Array) -> Array:
        return np.array([1 + 0 * s, s * s * (3 - 2 * s), s * (1 - s) ** 2, s * s * (s - 1)]).T

    def at(self, s: float | Array) -> Array:
        return self._weights(s) @ self._parts

    def tangent(self, s: float) -> Array:
        weights = [0, 6 * s * (1 - s), (1 - s) * (1 - 3 * s), s * (3 * s - 2)]
        return np.asarray(weights @ self._parts / self.length)

    def reach(self, lam: float) -> float:
        """The s at which lam has this value, or the nearer end."""
        rising = np.sign(self._lams[1])
        return _bisect(lambda s: rising * (self._weights(s) @ self._lams - lam))

    def state_at(self, lam: float) -> Array:
        return self.at(self.reach(lam))[:-1]

    def turn(self) -> float:
        """The s at which lam turns back."""
        _, chord, first, last = self._lams * np.sign(self._lams[3])
        return _bisect(
            lambda s: (1 - s) * (6 * s * chord + (1 - 3 * s) * first) + s * (3 * s - 2) * last
        )


def _bisect(rising: Callable[[float], float]) -> float:
    low, high = 0.0, 1.0
    for _ in range(50):
        middle = 0.5 * (low + high)
        low, high = (middle, high) if rising(middle) < 0 else (low, middle)
    return 0.5 * (low + high)


def sketch_weights(*nodes: Node) -> Array:
    """The weights of the product of sketched points, by the largest scales of these nodes."""
    scales = np.array([node.scales for node in nodes]).max(axis=0)
    return np.append(reciprocal(scales).repeat(len(nodes[0].sketch) // len(scales)) ** 2, 1.0)


def _dot(weights: Array, a: Array, b: Array) -> float:
    return float((a * weights) @ b)


def sketched_arc(a: Node, b: Node) -> Arc:
    return Arc(a.sketched(), b.sketched(), partial(_dot, sketch_weights(a, b)))


def same_point(a: Node, b: Node) -> bool:
    offset = a.sketched()[0] - b.sketched()[0]
    close = abs(offset[-1]) < _SAME_LAM and a.fixed == b.fixed
    return close and _dot(sketch_weights(a, b), offset, offset) < _SAME_STATE**2


def lies_between(node: Node, a: Node, b: Node) -> bool:
    """Whether the node is on this step and runs along it, as a crossing branch does not."""
    if not min(a.lam, b.lam) - 1e-9 <= node.lam <= max(a.lam, b.lam) + 1e-9:
        return False
    root, arc = np.sqrt(sketch_weights(node, a, b)), sketched_arc(a, b)
    point, tangent = node.sketched()
    steps = np.linspace(0, 1, 201)
    curve = (arc.at(steps) - point) * root
    nearest = int(np.linalg.norm(curve, axis=1).argmin())
    along, tangent = (
        t / np.linalg.norm(t) for t in (arc.tangent(steps[nearest]) * root, tangent * root)
    )
    distance = np.linalg.norm(curve[nearest] - (curve[nearest] @ along) * along)
    # A cubic is far nearer to the branch than to its own chord, so a straight step is exact.
    chord = curve[0] + steps[:, None] * (curve[-1] - curve[0])
    allowed = min(1e-5 + 0.5 * np.linalg.norm(curve - chord, axis=1).max(), _ON_BRANCH)
    beyond = np.linalg.norm(curve[nearest]) > _ON_BRANCH
    return bool(distance <= allowed and not beyond and abs(along @ tangent) >= _ALIGNED)
