"""The solved points of a branch, its *nodes*, as small values that every rank knows.

A point of a branch is x = (u, lam), where u is the state and lam is the continuation parameter
scaled to [0, 1]. The other parameters are fixed, and define a *slice*. J is the Jacobian of the
equations in u. A *step* is the part of a branch from one node to the next, and its *arc* is a
polynomial x(s) that interpolates it for s from 0 to 1. Arclength is measured by

    |x|^2 = lam^2 + sum over the fields f of |u_f|^2 / scale_f^2.

The vectors stay on disk, in the *record* of the task that computed them. The code here works with
the *sketch* of u instead: a few dozen random sums for each field, which are linear in u and keep
distances to about 10%. Nothing here is collective.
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
SAME_LAM = 1e-5
"""How far apart in lam one bifurcation may be located from two branches."""
LAM_ROUND_OFF = 1e-9
"""Two values of lam that differ by less than this differ only by the errors of their solves."""
_SAME_STATE = 1e-3
"""How far apart the two states may then lie. At a fold, that is about the root of SAME_LAM."""
_ON_BRANCH = 5e-3
"""The most by which a node on a branch is off the arc of a step."""
_ON_STRAIGHT_BRANCH = 1e-5
"""The same for a straight step, where only the errors of the solves are left."""
_ALIGNED = 0.95
"""The least cosine between the tangent of such a node and that of the arc."""
_SEARCH_POINTS = 200
_SEARCH_LENGTH = 0.4
"""An arc is searched at so many points for each such length, which is finer than _ON_BRANCH."""


@dataclass(frozen=True)
class Guide:
    """The polynomial x(s) that the predictor gave for all states of one step, for s from 0 to 1.

    Attributes:
        key: the record, which holds its Chebyshev coefficients as the vectors "guide-K".
        start: the `name` of the node from which the step set out.
        sketches: for each coefficient, its sketch and then the coefficient of lam.
    """

    key: str
    start: str
    sketches: Array


@dataclass(frozen=True)
class Orbit:
    """What marks a stored state as a periodic orbit.

    Attributes:
        phase: the key of the record whose vector "reference" gives its phase condition.
        harmonics: how many it was solved with.
        needed: about how many the tolerance takes.
    """

    phase: str
    harmonics: int
    period: float = 0.0
    needed: float = 0.0


@dataclass(frozen=True)
class Node:
    """A solved point of a branch, with its unit tangent.

    Attributes:
        key: the record that holds its vectors.
        role: its name in that record. The vectors are "ROLE" and "ROLE-tangent".
        fixed: the scaled coordinates of the other parameters, which define its slice.
        slope: dlam / ds, the last entry of the stored tangent.
        variations: for each field, the largest |u - mean(u)| on the way here.
        noise: for each field, the norm of its round-off.
        sign: that of the Jacobian's determinant, 1 or FOLLOWED in size; 0 at a bifurcation.
        sketch, tangent_sketch: the sketches of the state, and of the stored tangent.
        direction: -1 if the branch is followed against the stored tangent.
        anchor: if its task left J factorized at a point close by, the lam of that point. Its
            state is the vector "ROLE-anchor".
        exact: whether J at the anchor is as good as J at the node itself.
        orbit: None for a steady state.
        guide, place: the guide of the step that holds the node, and the node's s on it.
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
    tangent_sketch: Annotated[list[float], Key("drift")]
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
    def phase(self) -> str | None:
        """The key of the phase condition of its orbit, or None for a steady state.

        That condition fixes the origin of time. Only orbits that share it can be interpolated.
        """
        return None if self.orbit is None else self.orbit.phase

    @property
    def scales(self) -> Array:
        """For each field, its scale in arclength: max(variation, RESOLUTION * noise)."""
        return np.maximum(self.variations, RESOLUTION * np.array(self.noise))

    @property
    def heading(self) -> float:
        """dlam / ds, in the direction in which the branch is followed."""
        return self.direction * self.slope

    def reversed(self) -> Node:
        """The same node, from which the branch is followed the other way."""
        return replace(self, direction=-self.direction)

    def place_on(self, guide: Guide) -> float | None:
        """The node's parameter s on the polynomial `guide`, or None if it is not on that step.

        The node from which the step set out has s = 0.
        """
        if self.guide is not None and self.guide.key == guide.key:
            return self.place
        return 0.0 if self.name == guide.start else None

    def sketched(self) -> tuple[Array, Array]:
        """The point (sketch, lam), and its tangent in the same coordinates."""
        tangent = self.direction * np.append(self.tangent_sketch, self.slope)
        return np.append(self.sketch, self.lam), tangent


def finest(nodes: Iterable[Node | None]) -> Orbit | None:
    """The orbit with the most harmonics among these nodes, or None if all are steady."""
    orbits = [node.orbit for node in nodes if node is not None and node.orbit is not None]
    return max(orbits, key=lambda orbit: orbit.harmonics, default=None)


def common_guide(a: Node, b: Node) -> tuple[Guide | None, tuple[float, float]]:
    """The guide on which both nodes lie, and their values of s on it; or else None and (0, 1)."""
    for guide in (b.guide, a.guide):
        if guide is None:
            continue
        first = a.place_on(guide)
        last = b.place_on(guide)
        if first is not None and last is not None:
            return guide, (first, last)
    return None, (0.0, 1.0)


def sketch_weights(*nodes: Node) -> Array:
    """The weights w for which sum(w a b) is the inner product of arclength for sketched points.

    Each entry of a field's sketch has the weight 1 / scale^2, with the largest scale of that field
    among these nodes, or 0 if that scale is 0. The last entry, for lam, has the weight 1.
    """
    scales = np.array([node.scales for node in nodes]).max(axis=0)
    entries_per_field = len(nodes[0].sketch) // len(scales)
    return np.append(reciprocal(scales).repeat(entries_per_field) ** 2, 1.0)


def _dot(weights: Array, a: Array, b: Array) -> float:
    return float((a * weights) @ b)


def sketched_arc(a: Node, b: Node) -> Arc:
    """The branch between two neighbouring nodes, as a curve of points (sketch, lam).

    It is the Hermite cubic through their points and tangents. If they share a guide, the guide's
    deviation from a cubic is added.
    """
    guide, places = common_guide(a, b)
    dot = partial(_dot, sketch_weights(a, b))
    return Arc(a.sketched(), b.sketched(), dot, guide.sketches if guide else None, places)


def same_kind(a: Node, b: Node) -> bool:
    """Whether both are steady or both are orbits. Only then can their sketches be compared."""
    return (a.orbit is None) == (b.orbit is None)


def same_point(a: Node, b: Node) -> bool:
    """Whether two nodes are one point, to the accuracy with which a bifurcation is located.

    They must be of one kind and on one slice, within SAME_LAM in lam, and within _SAME_STATE in the
    norm of arclength.
    """
    if not same_kind(a, b) or a.fixed != b.fixed or abs(a.lam - b.lam) >= SAME_LAM:
        return False
    offset = a.sketched()[0] - b.sketched()[0]
    return _dot(sketch_weights(a, b), offset, offset) < _SAME_STATE**2


def lies_between(node: Node, a: Node, b: Node) -> bool:
    """Whether the node lies on the step from a to b and runs along it.

    Its lam must lie between theirs, and it must be within _ON_BRANCH of the nearest point of the
    arc. Its tangent must be nearly parallel to the arc's, which rules out a branch that crosses the
    step. Last, its distance normal to the arc must not exceed _ON_STRAIGHT_BRANCH plus half the
    greatest distance between the arc and its chord.
    """
    if not min(a.lam, b.lam) - LAM_ROUND_OFF <= node.lam <= max(a.lam, b.lam) + LAM_ROUND_OFF:
        return False
    arc = sketched_arc(a, b)
    point, tangent = node.sketched()
    scaling = np.sqrt(sketch_weights(node, a, b))

    def unit(vector: Array) -> Array:
        scaled = vector * scaling
        return np.asarray(scaled / np.linalg.norm(scaled))

    # The arc as the node sees it, in coordinates whose Euclidean length is arclength.
    shares = np.linspace(0, 1, 1 + _SEARCH_POINTS * int(np.ceil(arc.length / _SEARCH_LENGTH)))
    offsets = (arc.at(shares) - point) * scaling
    nearest = int(np.linalg.norm(offsets, axis=1).argmin())
    offset = offsets[nearest]
    along = unit(arc.tangent(shares[nearest]))
    if np.linalg.norm(offset) > _ON_BRANCH or abs(along @ unit(tangent)) < _ALIGNED:
        return False

    # An arc is far nearer to the branch than to its own chord, so its bulge bounds its error.
    chord = offsets[0] + shares[:, None] * (offsets[-1] - offsets[0])
    bulge = np.linalg.norm(offsets - chord, axis=1).max()
    sideways = np.linalg.norm(offset - (offset @ along) * along)
    return bool(sideways <= _ON_STRAIGHT_BRANCH + 0.5 * bulge)


def on_step(node: Node, a: Node, b: Node) -> Node:
    """A copy of a node that lies between a and b, marked as a point of their step.

    It gets the step's `guide`, the predictor's polynomial x(s), and as its `place` the s at which
    the step reaches the node's lam.
    """
    arc = sketched_arc(a, b)
    return replace(node, guide=b.guide, place=arc.place(arc.reach(node.lam)))


def directed(node: Node, a: Node, b: Node) -> Node:
    """The node, directed so that its tangent points from a towards b."""
    chord = b.sketched()[0] - a.sketched()[0]
    along = (node.sketched()[1] * sketch_weights(a, b)) @ chord
    return node if along > 0 else node.reversed()
