"""The skeleton of a branch as small values, which every rank knows; the vectors stay on disk.

A point of a branch is x = (u, lam), where lam is the scaled continuation parameter. In a plan, a
sketch stands in for u.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Annotated

import numpy as np

from hpcrom._json import Key
from hpcrom.continuation.stepping.arcs import Arc
from hpcrom.solvers.scales import RESOLUTION, reciprocal
from hpcrom.study.domain import Array

Span = tuple[float, float]
"""A range of lam."""
FOLLOWED = 2
"""The size of a `sign` on a branch that began without a determinant, so that only its changes are
known. It must not be held against the determinant of a solver that the run is resumed with."""
SPARE_HARMONICS = 2
"""Test functions and checks have so many more than the snapshots, to see what those leave out."""
_ON_BRANCH, _ALIGNED = 5e-3, 0.95
"""The most by which a node on a branch is off the cubic of a step, and the least cosine between
their tangents. Both are margins of safety, for steps that turn by up to 25 degrees."""
SAME_LAM, _SAME_STATE = 1e-5, 1e-3
"""How far apart one bifurcation may be located from two branches. At a fold, 1e-3 is about the
square root of 1e-5 times the curvature."""


@dataclass(frozen=True)
class Guide:
    """The way of a whole step, as its reduced model gave it.

    Attributes:
        key: the record, which holds its Chebyshev coefficients as the vectors "guide-K".
        start: the `name` of the node from which the step set out.
        sketches: those of the coefficients, each followed by the coefficient of lam.
    """

    key: str
    start: str
    sketches: Array


@dataclass(frozen=True)
class Orbit:
    """What marks a state as a periodic orbit.

    Attributes:
        phase: the record whose vector "reference" gives its phase condition.
        harmonics: how many it was solved with; `needed` is about how many the tolerance takes.
    """

    phase: str
    harmonics: int
    period: float = 0.0
    needed: float = 0.0


@dataclass(frozen=True)
class Node:
    """A solved point of a branch, with its tangent.

    Attributes:
        key: the record, which holds the vectors "ROLE" and "ROLE-tangent".
        fixed: the scaled coordinates of the fixed parameters: its slice.
        slope: the tangent's part along lam.
        variations: for each field, the largest that it has shown on the way here.
        noise: for each field, the norm of its round-off.
        sign: of the Jacobian's determinant, 1 or FOLLOWED in size; 0 at a bifurcation.
        sketch, drift: sketches of the state and of the tangent.
        direction: -1 if the stored tangent is to be reversed.
        anchor: if its task left J factorized close by, the lam of that point. Its state is the
            vector "ROLE-anchor".
        exact: whether the J of its anchor is as good as that of the node itself.
        guide, place: those of the step that holds the node, and how far along that it lies.
        vectors: the state, the tangent and any anchor's state, only until they are stored.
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
    anchor: float | None = None
    exact: bool = True
    orbit: Orbit | None = None
    guide: Guide | None = field(default=None, compare=False, repr=False)
    place: float | None = field(default=None, compare=False)
    vectors: Annotated[tuple[Array, ...] | None, Key(None)] = field(
        default=None, compare=False, repr=False
    )

    @property
    def name(self) -> str:
        return f"{self.key}/{self.role}"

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

    def place_on(self, guide: Guide) -> float | None:
        if self.guide is not None and self.guide.key == guide.key:
            return self.place
        return 0.0 if self.name == guide.start else None

    def sketched(self) -> tuple[Array, Array]:
        tangent = self.direction * np.append(self.drift, self.slope)
        return np.append(self.sketch, self.lam), tangent


def finest(nodes: Iterable[Node | None]) -> Orbit | None:
    """The orbit with the most harmonics among these nodes, if there is any."""
    orbits = [node.orbit for node in nodes if node is not None and node.orbit is not None]
    return max(orbits, key=lambda orbit: orbit.harmonics, default=None)


def common_guide(a: Node, b: Node) -> tuple[Guide | None, tuple[float, float]]:
    """That of the step on which both lie, if it has one, and their places on it."""
    for guide in filter(None, (b.guide, a.guide)):
        first, last = (node.place_on(guide) for node in (a, b))
        if first is not None and last is not None:
            return guide, (first, last)
    return None, (0.0, 1.0)


def sketch_weights(*nodes: Node) -> Array:
    """The weights of the product of sketched points, by the largest scales of these nodes."""
    scales = np.array([node.scales for node in nodes]).max(axis=0)
    return np.append(reciprocal(scales).repeat(len(nodes[0].sketch) // len(scales)) ** 2, 1.0)


def _dot(weights: Array, a: Array, b: Array) -> float:
    return float((a * weights) @ b)


def sketched_arc(a: Node, b: Node) -> Arc:
    (guide, places), dot = common_guide(a, b), partial(_dot, sketch_weights(a, b))
    return Arc(a.sketched(), b.sketched(), dot, guide.sketches if guide else None, places)


def same_point(a: Node, b: Node) -> bool:
    if (a.orbit is None) != (b.orbit is None):
        return False
    offset = a.sketched()[0] - b.sketched()[0]
    close = abs(offset[-1]) < SAME_LAM and a.fixed == b.fixed
    return close and _dot(sketch_weights(a, b), offset, offset) < _SAME_STATE**2


def lies_between(node: Node, a: Node, b: Node) -> bool:
    """Whether the node is on this step and runs along it, as a crossing branch does not."""
    if not min(a.lam, b.lam) - 1e-9 <= node.lam <= max(a.lam, b.lam) + 1e-9:
        return False
    root, arc = np.sqrt(sketch_weights(node, a, b)), sketched_arc(a, b)
    point, tangent = node.sketched()
    steps = np.linspace(0, 1, 1 + 200 * int(np.ceil(arc.length / 0.4)))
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
