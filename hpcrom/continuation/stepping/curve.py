"""The solution curve of one slice as a task sees it: it loads nodes, and makes new ones.

A `Point` has its vectors in memory, and a `Node` is the small value that stands for it once those
are stored. Everything here is collective.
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
    """The point at the share s of an arc. Nothing is solved, so it has no sign."""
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
        """The branch between two points, which follows the guide if both lie on it."""
        ends = (a.x, a.tangent), (b.x, b.tangent)
        if a.place is None or b.place is None:
            return Arc(*ends, self.dot)
        return Arc(*ends, self.dot, self._guide_coefficients, (a.place, b.place))

    def load(self, node: Node) -> Point:
        """The node's point, with a unit tangent in the node's direction."""
        state, tangent = self.context.load(node.key, node.role, f"{node.role}-tangent")
        tangent = node.direction * np.append(tangent, node.slope)
        return Point(np.append(state, node.lam), tangent / self.norm(tangent), node.sign)

    def ends(self, a: Node, b: Node) -> tuple[Point, Point]:
        """Loads two nodes of one step, and takes the guide of that step."""
        self._guide, (first, last) = common_guide(a, b)
        if self._guide is None:
            return self.load(a), self.load(b)
        self._guide_coefficients = self.load_guide(self._guide)
        return replace(self.load(a), place=first), replace(self.load(b), place=last)

    def load_guide(self, guide: Guide) -> Array:
        """The Chebyshev coefficients of a guide, as rows (u, lam): (DEGREE, owned + 1)."""
        vectors = self.context.load(guide.key, *(f"guide-{k}" for k in range(DEGREE)))
        return np.column_stack([np.array(vectors), guide.sketches[:, -1]])

    def set_guide(self, start: Node, coefficients: Array) -> None:
        """Takes the guide of a new step from `start`. The task must store its coefficients."""
        sketches = [[*self.unknowns.sketch(row[:-1]), row[-1]] for row in coefficients]
        self._guide = Guide(self.context.key, start.name, np.array(sketches))
        self._guide_coefficients = coefficients

    def regular_point(self, node: Node) -> Array:
        """The node's x or, if J is singular there, one right beside it."""
        point = self.load(node)
        return point.x + BESIDE * point.tangent if node.singular else point.x

    def node(self, role: str, point: Point) -> Node:
        """The point as a node, ready to be stored in the task's record under the name `role`."""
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
        """
        assert self.factorized_at is not None and node.vectors is not None
        self.solver.label = node.name
        vectors = *node.vectors, self.factorized_at[:-1]
        return replace(node, anchor=float(self.factorized_at[-1]), vectors=vectors)

    def anchor(self, node: Node) -> None:
        """Has J factorized at the node's anchor, unless the last task left it so.

        It is the same matrix either way, or a resumed run would go on by other steps.
        """
        if self.solver.label == node.name:
            return
        if node.anchor is None:
            self.factorize(self.regular_point(node))
        else:
            (state,) = self.context.load(node.key, f"{node.role}-anchor")
            self.factorize(np.append(state, node.anchor))
        self.solver.label = node.name
