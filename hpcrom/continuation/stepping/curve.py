"""Converts between the stored points of a solution branch and points with vectors in memory.

The branch solves F(u; lam) = 0, where lam is the first parameter, scaled to [0, 1]. The other
parameters have the values `fixed`, which define a *slice*. J is dF/du. A `Point` holds x = (u, lam)
and the unit tangent, each of shape (owned + 1,), where *owned* counts this rank's unknowns. A
`Node` is the small value that stands for a point once those vectors are stored. A *task* is one
piece of work for a group of ranks. It stores one record under its `key`, and a node's `role` is its
name within that record.

The *noise* of a field is the norm of its round-off. Its *variation* is the largest |u - mean(u)| so
far, by which arclength divides it. A *sketch* is a short random projection of a state. A *guide* is
the predictor's Chebyshev polynomial for one step, and a *place* is a value of its parameter, from 0
to 1. The *anchor* of a node is the nearby point at which J is factorized for it. Everything here is
collective.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpcrom.continuation.context import SolverContext
from hpcrom.continuation.nodes import Guide, Node, common_guide
from hpcrom.continuation.stepping.arcs import DEGREE, Arc
from hpcrom.continuation.stepping.corrector import Corrector
from hpcrom.continuation.stepping.slice_system import Point, SliceSystem
from hpcrom.solvers.scales import beyond
from hpcrom.study.domain import Array

MULTIPLE_DISTANCE = 1e-6
"""Branch points that are closer than this along their branch count as one multiple point."""
BESIDE = 0.1 * MULTIPLE_DISTANCE
"""J of a singular point is taken this far along the branch, so that no other one lies between."""


def point_on(arc: Arc, s: float) -> Point:
    """The interpolated point at the parameter s of an arc. Its sign of det J is 0, for unknown."""
    return Point(arc.at(s), arc.tangent(s), sign=0, place=arc.place(s))


class Curve(SliceSystem):
    """The equations of a slice, scaled by the largest variations and least noise of some nodes.

    It holds the guide of one step at a time: the polynomial that the predictor gave for the
    states on that step. `ends` and `set_guide` choose it.
    """

    def __init__(self, context: SolverContext, fixed: Sequence[float], *nodes: Node) -> None:
        noise = np.zeros(len(context.system.unknowns.counted))
        variations = np.zeros_like(noise)
        if nodes:
            noise += np.min([node.noise for node in nodes], axis=0)
        for node in nodes:
            variations = np.maximum(variations, node.variations)
        super().__init__(context.system, fixed, context.options, noise=noise, variations=variations)
        self.context = context
        self.kind = context.kind
        self._guide: Guide | None = None
        self._guide_coefficients: Array | None = None

    def corrector(self, normal: Array, reach: float) -> Corrector:
        """The corrector for planes with this normal, which moves a guess by `reach` at most."""
        return Corrector(self, self.kind.bordered, normal, reach)

    def arc(self, a: Point, b: Point) -> Arc:
        """The Hermite cubic between two points, corrected by the guide if both lie on that."""
        ends = (a.x, a.tangent), (b.x, b.tangent)
        if a.place is None or b.place is None:
            return Arc(*ends, self.dot)
        return Arc(*ends, self.dot, self._guide_coefficients, (a.place, b.place))

    def load(self, node: Node) -> Point:
        """Reads the node's point, with the unit tangent along which the branch is followed."""
        state, tangent = self.context.load(node.key, node.role, f"{node.role}-tangent")
        tangent = node.direction * np.append(tangent, node.slope)
        return Point(np.append(state, node.lam), tangent / self.norm(tangent), node.sign)

    def ends(self, a: Node, b: Node) -> tuple[Point, Point]:
        """Loads two nodes as points.

        If both lie on the guide of one step, that becomes the curve's guide, and the points get
        their places on it. Otherwise the curve has no guide.
        """
        self._guide, (first, last) = common_guide(a, b)
        if self._guide is None:
            return self.load(a), self.load(b)
        self._guide_coefficients = self.load_guide(self._guide)
        return replace(self.load(a), place=first), replace(self.load(b), place=last)

    def load_guide(self, guide: Guide) -> Array:
        """The Chebyshev coefficients of a guide, as rows (u, lam): (DEGREE, owned + 1)."""
        vectors = self.context.load(guide.key, *(f"guide-{k}" for k in range(DEGREE)))
        return np.column_stack([np.array(vectors), guide.sketches[:, -1]])

    def set_guide(self, start: Node, coefficients: Array) -> Guide:
        """Makes these Chebyshev coefficients the curve's guide, for a new step from `start`.

        They are rows (u, lam), of shape (DEGREE, owned + 1). The caller must store them.
        """
        sketches = [[*self.unknowns.sketch(row[:-1]), row[-1]] for row in coefficients]
        self._guide = Guide(self.context.key, start.name, np.array(sketches))
        self._guide_coefficients = coefficients
        return self._guide

    def regular_point(self, node: Node) -> Array:
        """The node's x or, if J is singular there, the point BESIDE further along its tangent."""
        point = self.load(node)
        return point.x + BESIDE * point.tangent if node.singular else point.x

    def node(self, role: str, point: Point) -> Node:
        """The point as a node, ready to be stored in the task's record under the name `role`.

        The noise and the variations are the point's own if it has any, and otherwise the curve's.
        Each variation is raised to that of the point's state, unless noise alone explains that.
        """
        before = self.variations if point.variations is None else point.variations
        noise = self.noise if point.noise is None else point.noise
        variations = np.maximum(before, beyond(noise, self.unknowns.variation(point.state)))
        return Node(
            key=self.context.key,
            role=role,
            fixed=self.fixed,
            lam=point.lam,
            slope=float(point.tangent[-1]),
            variations=variations.tolist(),
            noise=noise.tolist(),
            sign=point.sign,
            sketch=self.unknowns.sketch(point.state),
            tangent_sketch=self.unknowns.sketch(point.tangent[:-1]),
            orbit=self.kind.orbit(point.state),
            guide=None if point.place is None else self._guide,
            place=point.place,
            vectors=(point.state, point.tangent[:-1]),
        )

    def anchored(self, node: Node) -> Node:
        """The new node, with the point of the last `factorize` as its anchor.

        Later tasks at the node use that factorization, or make the same one again.

        The solver's `label` is set to the node's name, to record whose factorization it holds.
        """
        assert self.factorized_at is not None and node.vectors is not None
        self.solver.label = node.name
        vectors = *node.vectors, self.factorized_at[:-1]
        return replace(node, anchor=float(self.factorized_at[-1]), vectors=vectors)

    def anchor(self, node: Node) -> None:
        """Factorizes J at the node's anchor, unless the solver still holds that factorization.

        A node without an anchor is factorized at its `regular_point`. The matrix is the same
        whether it is kept or made again, so a resumed run takes the same steps.
        """
        if self.solver.label == node.name:
            return
        if node.anchor is None:
            self.factorize(self.regular_point(node))
        else:
            (state,) = self.context.load(node.key, f"{node.role}-anchor")
            self.factorize(np.append(state, node.anchor))
        self.solver.label = node.name
