"""The solution curve F(u; lam) = 0 of one slice, as a group holds it. All is collective."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpcrom.continuation.context import SolverContext
from hpcrom.continuation.nodes import Guide, Node, common_guide
from hpcrom.continuation.stepping.arcs import DEGREE, Arc
from hpcrom.solvers.scales import RESOLUTION, Metric, beyond, reciprocal
from hpcrom.study.domain import Array, Mask

_BESIDE = 1e-7
"""J of a singular node is taken this far along the branch, a tenth of `bifurcations.SIMPLE`."""


@dataclass(frozen=True)
class Point:
    """x = (u, lam) with its unit `tangent`, each (owned + 1,), and the `sign` of det J.

    `noise` and `variations` are as in `Node`, where they differ from those of the curve.
    `place` is that on the curve's guide.
    """

    x: Array
    tangent: Array
    sign: int
    noise: Array | None = None
    variations: Array | None = None
    place: float | None = None

    @property
    def state(self) -> Array:
        return self.x[:-1]

    @property
    def lam(self) -> float:
        return float(self.x[-1])


def point_on(arc: Arc, s: float) -> Point:
    """With no solve, and so with no sign."""
    return Point(arc.at(s), arc.tangent(s), 0, place=arc.place(s))


class Curve:
    """Arclength is ds^2 = sum_f |du_f|^2 / scale_f^2 + dlam^2, over the fields f.

    The scales are the largest variations of the `nodes`, but no less than their least noise allows.
    """

    def __init__(self, context: SolverContext, fixed: Sequence[float], *nodes: Node) -> None:
        self.context, self.fixed, self.system = context, list(fixed), context.system
        self.solver, self.unknowns = self.system.solver, self.system.unknowns
        self._guide: Guide | None = None
        self._coefficients: Array | None = None
        self._factorized: Array | None = None
        zeros = np.zeros(len(self.unknowns.counted))
        self.noise: Array = zeros + (np.min([node.noise for node in nodes], axis=0) if nodes else 0)
        self.rescale(np.max([zeros, *(zeros + node.variations for node in nodes)], axis=0))

    def rescale(self, variations: Array) -> None:
        self.variations = variations
        self.system.expect(variations)
        self.metric = Metric(self.unknowns, np.maximum(variations, RESOLUTION * self.noise))

    @property
    def still(self) -> Mask:
        """Which fields have so far shown nothing but round-off."""
        return self.unknowns.counted & (beyond(self.noise, self.variations) == 0)

    def solve(self, right: Array, tolerance: float, *, transpose: bool = False) -> Array:
        return self.solver.solve(right, transpose=transpose, tolerance=self.allowed(tolerance))

    def allowed(self, tolerance: float) -> float:
        """For a linear solve. It is none while a field is still, as any error would move that."""
        return 0.0 if self.still.any() else tolerance

    def relative(self, sizes: Array) -> float:
        """The length of a state whose fields have these norms."""
        return float(np.linalg.norm(sizes * reciprocal(self.metric.scales)))

    def mu(self, lam: float) -> Array:
        return self.system.domain.from_scaled(np.array([lam, *self.fixed]))

    def dmu(self, lam: float) -> Array:
        """dmu / dlam."""
        return np.append(self.system.domain.parameters[0].slope(lam), np.zeros(len(self.fixed)))

    def factorize(self, x: Array) -> None:
        self.solver.factorize(x[:-1], self.mu(x[-1]))
        self._factorized = x

    def dot(self, a: Array, b: Array) -> float:
        return self.metric.dot(a[:-1], b[:-1]) + float(a[-1]) * float(b[-1])

    def norm(self, a: Array) -> float:
        return self.dot(a, a) ** 0.5

    def cosine(self, a: Array, b: Array) -> float:
        return self.dot(a, b) / (self.norm(a) * self.norm(b))

    def along_parameter(self, sign: float = 1.0) -> Array:
        return np.append(np.zeros(len(self.unknowns.field)), sign)

    def arc(self, a: Point, b: Point) -> Arc:
        ends = (a.x, a.tangent), (b.x, b.tangent)
        if a.place is None or b.place is None:
            return Arc(*ends, self.dot)
        return Arc(*ends, self.dot, self._coefficients, (a.place, b.place))

    def anchored(self, node: Node) -> Node:
        """The new node, with the point of the last `factorize` as its anchor."""
        assert self._factorized is not None and node.vectors is not None
        self.solver.label, state, lam = node.name, self._factorized[:-1], self._factorized[-1]
        return replace(node, anchor=float(lam), vectors=(*node.vectors, state))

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

    def regular_point(self, node: Node) -> Array:
        """The node's x or, if J is singular there, one right beside it."""
        point = self.load(node)
        return point.x + _BESIDE * point.tangent if node.singular else point.x

    def lead(self, start: Node, coefficients: Array) -> None:
        """Takes this guide, of a step from `start` that the task is to store."""
        sketches = [[*self.unknowns.sketch(row[:-1]), row[-1]] for row in coefficients]
        self._guide = Guide(self.context.key, start.name, np.array(sketches))
        self._coefficients = coefficients

    def load_guide(self, guide: Guide) -> Array:
        vectors = self.context.load(guide.key, *(f"guide-{k}" for k in range(DEGREE)))
        return np.column_stack([np.array(vectors), guide.sketches[:, -1]])

    def ends(self, a: Node, b: Node) -> tuple[Point, Point]:
        """Loads two nodes of one step, and takes its guide."""
        self._guide, (first, last) = common_guide(a, b)
        if self._guide is None:
            return self.load(a), self.load(b)
        self._coefficients = self.load_guide(self._guide)
        return replace(self.load(a), place=first), replace(self.load(b), place=last)

    def load(self, node: Node) -> Point:
        state, tangent = self.context.load(node.key, node.role, f"{node.role}-tangent")
        tangent = node.direction * np.append(tangent, node.slope)
        return Point(np.append(state, node.lam), tangent / self.norm(tangent), node.sign)

    def node(self, role: str, point: Point) -> Node:
        """The point, ready to be stored in the task's record under this name."""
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
            drift=self.unknowns.sketch(point.tangent[:-1]),
            orbit=self.context.orbit_of(point.state),
            guide=None if point.place is None else self._guide,
            place=point.place,
            vectors=(point.state, point.tangent[:-1]),
        )
