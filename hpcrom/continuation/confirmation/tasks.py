"""The two tasks that turn a coarse branch into a fine one. Both are collective on their group.

`confirm` solves the fine equations beside one point of the coarse branch, and needs no other
result. `join` tests whether two such nodes are neighbours on one fine branch, and so can stand for
a step of continuation.

A point is x = (u, lam), with the scaled continuation parameter lam. A step's *guide* is the
Chebyshev polynomial g(s) that approximates its points, for s from 0 to 1.
"""

from dataclasses import dataclass, field, replace
from typing import Annotated

import numpy as np

from hpcrom.continuation.bifurcations.location import locate
from hpcrom.continuation.confirmation.proposals import CoarseDiagram, Proposal, Stretch
from hpcrom.continuation.context import SolverContext
from hpcrom.continuation.nodes import FOLLOWED, Guide, Node
from hpcrom.continuation.results import FoundPoints
from hpcrom.continuation.stepping.arcs import NODES, Arc, chebyshev_coefficients, guide_ends
from hpcrom.continuation.stepping.coefficients import hides_no_bump
from hpcrom.continuation.stepping.curve import Curve, point_on
from hpcrom.continuation.stepping.slice_system import Point
from hpcrom.errors import ConvergenceError
from hpcrom.formats.records import Dataset
from hpcrom.study.domain import Array

_SMOOTH = 0.05
"""The difference between the meshes may miss the trapezoidal rule by this share of a step."""
_INSIDE = 0.02, 0.98
"""The search for a branch point starts within these shares of a step."""
_COMPARABLE = 0.3
"""The outputs of the two meshes are compared where lam has this share of the tangent at least."""


@dataclass(frozen=True, kw_only=True)
class Confirmed(FoundPoints):
    """The fine `node` of a proposal. `outputs` has the fine and the coarse value of each there."""

    outputs: dict[str, tuple[float, float]] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Joined(FoundPoints):
    """A step between two confirmed nodes: its `guide`, its `length`, and any `special` point."""

    guide: Guide | None = None
    coefficients: Annotated[list[Array], Dataset("guide-{}")] = field(default_factory=list)
    length: float = 0.0


def confirm(
    context: SolverContext, coarse: CoarseDiagram, proposal: Proposal, fixed: list[float]
) -> Confirmed:
    """Solves for the fine node in the plane through a proposal that is normal to the coarse branch.

    That plane meets the fine branch even where the mesh has moved a fold or a branch point. If the
    solver gives no determinant, the node's sign of det J is FOLLOWED, and means nothing.
    """
    coarse_curve = Curve(coarse.context, proposal.a.fixed, proposal.a, proposal.b)
    if proposal.a is proposal.b:
        rough = coarse_curve.load(proposal.a)
    else:
        arc = coarse_curve.arc(*coarse_curve.ends(proposal.a, proposal.b))
        rough = point_on(arc, proposal.share)

    curve = Curve(context, fixed, proposal.a, proposal.b)
    state, tangent = coarse.prolong(np.array([rough.state, rough.tangent[:-1]]))
    guess = np.append(curve.system.with_boundary(state, curve.mu(proposal.lam)), proposal.lam)
    normal = np.append(tangent, rough.tangent[-1] * coarse.stretching(rough.lam))
    if proposal.held:
        normal = curve.along_parameter(np.sign(normal[-1]))
    try:
        if curve.solver.keeps_factors:  # They will serve its growth rates and its snapshots too.
            curve.factorize(guess)
            curve.solver.expect_many_solves()
        corrector = curve.corrector(normal, curve.options.max_correction)
        point = corrector.correct_by_chord(guess, curve.options.newton_tolerance)
    except ConvergenceError as error:
        return Confirmed(failure=str(error))
    node = curve.node("node", replace(point, sign=point.sign or FOLLOWED))
    return Confirmed(node=node, outputs=_outputs(curve, point, coarse, coarse_curve, rough))


def _outputs(
    curve: Curve, point: Point, coarse: CoarseDiagram, coarse_curve: Curve, rough: Point
) -> dict[str, tuple[float, float]]:
    """Returns each output on both meshes, at the parameters of the fine point.

    The coarse point is moved there along its tangent. There are none beside a bifurcation, where
    that would not do, nor if the two lie on different slices.
    """
    mu = curve.mu(point.lam)
    lam = coarse.coarse_lam(point.lam)
    coarse_mu = coarse_curve.mu(lam)
    ordered = curve.system.domain.ordered(coarse_curve.system.domain.named(coarse_mu))
    if abs(rough.tangent[-1]) < _COMPARABLE or not np.allclose(ordered, mu, atol=0):
        return {}
    moved = rough.x + (lam - rough.lam) / rough.tangent[-1] * rough.tangent
    theirs = coarse_curve.system.outputs(moved[:-1], coarse_mu)
    own = curve.system.outputs(point.state, mu)
    pairs = {name: (own[name], theirs[name]) for name in own if name in theirs}
    return {name: pair for name, pair in pairs.items() if np.isfinite(pair).all()}


def join(
    context: SolverContext, coarse: CoarseDiagram, stretch: Stretch, a: Node, b: Node
) -> Joined:
    """Makes the step from a to b, the fine nodes at the ends of a stretch, or says why it is none.

    Its guide is the coarse stretch. Any bifurcation on it is located on the fine mesh, as on any
    other step, and that also shows if the two nodes lie on different branches.
    """
    curve = Curve(context, a.fixed, a, b)
    coefficients = _guide(coarse, stretch)
    guide = curve.set_guide(a, coefficients)
    start = replace(curve.load(a), place=0.0)
    end = replace(curve.load(b), place=1.0)
    arc = curve.arc(start, end)
    try:
        _require_alike(curve, start, end, coefficients)
        special = locate(curve, start, end, _expected_share(arc, stretch))
    except ConvergenceError as error:
        return Joined(failure=str(error))
    return Joined(
        special=special, guide=guide, coefficients=list(coefficients[:, :-1]), length=arc.length
    )


def _expected_share(arc: Arc, stretch: Stretch) -> float:
    """Returns where on the arc a branch point is first sought: where the coarse mesh has one."""
    if stretch.critical is None:
        return 0.5
    return float(np.clip(arc.reach(stretch.critical), *_INSIDE))


def _guide(coarse: CoarseDiagram, stretch: Stretch) -> Array:
    """Returns the Chebyshev coefficients of a stretch on the fine mesh, from T_1 on, as rows."""
    curve = Curve(coarse.context, stretch.a.fixed, stretch.a, stretch.b)
    first, last = stretch.shares
    points = curve.arc(*curve.ends(stretch.a, stretch.b)).at(first + (last - first) * NODES)
    points[:, -1] = [coarse.fine_lam(lam) for lam in points[:, -1]]
    coefficients = chebyshev_coefficients(points)[1:]
    return np.column_stack([coarse.prolong(coefficients[:, :-1]), coefficients[:, -1]])


def _require_alike(curve: Curve, start: Point, end: Point, guide: Array) -> None:
    """Raises a ConvergenceError unless the fine branch runs alongside the guide between two points.

    The difference d(s) = x(s) - g(s) of the two meshes must then be smooth, so that

        d(1) - d(0) = (d'(0) + d'(1)) / 2,

    up to a shift along the branch. A jump to another branch, or a loop that only the fine one has,
    breaks this rule by its whole size.
    """
    rise, slopes = guide_ends(guide)
    chord = end.x - start.x
    miss = chord - rise
    for point, slope in zip((start, end), slopes, strict=True):
        angle = np.degrees(np.arccos(min(curve.cosine(point.tangent, slope), 1.0)))
        if not angle <= curve.options.max_correction_angle:
            raise ConvergenceError("the two meshes have different tangents")
        miss -= 0.5 * (curve.dot(point.tangent, slope) * point.tangent - slope)
    miss -= curve.dot(miss, chord) / curve.dot(chord, chord) * chord
    if not (curve.norm(miss) <= _SMOOTH * curve.norm(chord) and curve.dot(chord, rise) > 0):
        raise ConvergenceError("the two nodes do not join up")
    low, high = sorted((start.lam, end.lam))
    if not hides_no_bump(curve.system, curve.options, curve.fixed, low, high):
        raise ConvergenceError("a coefficient has a bump between the two nodes")
