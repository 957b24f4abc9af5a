"""One step of continuation, as a task for a group: the corrector confirms a predicted step.

One factorization at the end of the step corrects it, and then serves the predictor of the next. A
step that fails is shortened. Lengths are arclengths, in which the range of lam and the variation of
each field count as 1. Everything here is collective.

The branch solves F(u; lam) = 0, with J = dF/du. The continuation parameter lam is scaled to [0, 1],
and `limits` are the two values between which it is followed. A `Point` has x = (u, lam), the unit
tangent, and the `sign` of det J, which is 0 at a bifurcation. A `Node` is a stored point. Its
*anchor* is the nearby point at which J is factorized for it. The *variation* of a field is the
largest |u - mean(u)| so far, and its *noise* is the norm of its round-off. A *fork* is a branch
point with the tangent of the branch that leaves it. A *task* is a piece of work for one group of
ranks, whose result is stored.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hpcrom.continuation.bifurcations.location import JumpError, locate, signed
from hpcrom.continuation.context import SolverContext
from hpcrom.continuation.nodes import Node, Span
from hpcrom.continuation.results import PredictedStep, StepResult
from hpcrom.continuation.stepping.corrector import SHARP_BEND
from hpcrom.continuation.stepping.curve import Curve, point_on
from hpcrom.continuation.stepping.slice_system import Point
from hpcrom.errors import ConvergenceError
from hpcrom.solvers.scales import beyond
from hpcrom.study.domain import Array

STRETCH = 1.3
"""A step grows by up to this factor to end on a limit, so that no tiny step is left over."""
_GROWTH_AFTER_FORK = 6.0
"""The step from a branch point is short, for want of a predictor. The next is this much longer."""
_GROWTH_AFTER_FAILURE = 2.0
"""After a step that had to be shortened, the next grows by this factor at most."""
_BEFORE_JUMP = 0.7
"""After a jump to another branch, a step goes at most this share of the way to where they pass."""
_FACTORIZED_WITHIN = 1e-2
"""A factorization within this share of the step's length from its end serves that end."""
_EXACT_MISMATCH = 1e-6
"""A factorization that differs from J by less than this gives the same growth rates."""
_FAST_MEAN = 3.0
"""The motion of a field's mean adds to its scale if, at that pace, the whole range would move it by
more than this multiple of the scale."""
_TOO_SHORT = "its next step would be shorter than continuation.min_step"

Predictor = Callable[[float], tuple[Point, Array]]
"""From the length of a step, it gives a point and the normal of the plane to correct it in."""


def step(context: SolverContext, node: Node, ahead: PredictedStep, limits: Span) -> StepResult:
    """A task: corrects the predicted step `ahead` from a regular node, or a shorter part of it.

    The guess is the predicted end or, for a shorter step, a point of the predicted arc. It is
    corrected in the plane normal to its tangent. If its lam equals one of the two limits, it is
    corrected at fixed lam instead.
    """
    assert ahead.node is not None
    curve = Curve(context, node.fixed, node, ahead.node)
    start, end = curve.ends(node, ahead.node)
    arc = curve.arc(start, end)

    def predict(length: float) -> tuple[Point, Array]:
        point = end if length == ahead.length else point_on(arc, length / ahead.length)
        if point.lam in limits:
            return point, curve.along_parameter(np.sign(point.tangent[-1]))
        return point, point.tangent

    return advance(
        curve, node, start, predict, length=ahead.length, growth=ahead.growth, limits=limits
    )


def leave_fork(
    context: SolverContext, fork: Node, parent: Node | None, length: float, limits: Span
) -> StepResult:
    """A task: the first step from a branch point, along the tangent of the new branch.

    `parent` is the same point on the branch that crosses there. The corrector's plane is parallel
    to the tangent of that branch, so it cannot fall back onto it.

    The guess is on the fork's tangent. If it would pass a limit, it is cut back to that limit and
    corrected at fixed lam.
    """
    curve = Curve(context, fork.fixed, fork)
    start = curve.load(fork)
    tangent = start.tangent
    normal = tangent
    if parent is not None:
        crossing = curve.load(parent).tangent
        normal = tangent - curve.dot(tangent, crossing) * crossing

    def predict(length: float) -> tuple[Point, Array]:
        lam = start.lam + length * tangent[-1]
        if limits[0] <= lam <= limits[1]:
            return replace(start, x=start.x + length * tangent), normal
        limit = float(np.clip(lam, *limits))
        state = start.state + (limit - start.lam) / tangent[-1] * tangent[:-1]
        on_limit = replace(start, x=np.append(state, limit))
        return on_limit, curve.along_parameter(np.sign(tangent[-1]))

    return advance(
        curve, fork, start, predict, length=length, growth=_GROWTH_AFTER_FORK, limits=limits
    )


def advance(
    curve: Curve,
    node: Node,
    start: Point,
    predict: Predictor,
    *,
    length: float,
    growth: float,
    limits: Span,
) -> StepResult:
    """Predicts and corrects a step from the node, and shortens it until that succeeds.

    `start` is the node's point. The result has the end of the step, any bifurcation on the way, and
    the length for the next step, which is `growth` times that of this one. If no length succeeds,
    the failure is the most frequent cause.

    A ConvergenceError shortens the step by the option `step_reduction`. A JumpError from `locate`
    means that the step has landed on another branch. The next try then stops short of where the two
    branches pass each other, and the first such landing point is returned as `jumped`.
    """
    options = curve.options
    jumped: Node | None = None
    causes = Counter[str]()
    while length >= options.min_step:
        try:
            guess, normal = predict(length)
            end, exact = _corrected(curve, start, guess, normal, length=length, limits=limits)
            variations = _variations_after(curve, start, end, np.array(node.variations))
            plain = curve.node("node", replace(end, variations=variations))
            anchored = replace(curve.anchored(plain), exact=exact)
            special = locate(curve, start, end)
        except JumpError as jump:
            causes[str(jump)] += 1
            jumped = jumped or curve.node("jumped", replace(end, place=None))
            length = _power_of_two_below(_BEFORE_JUMP * min(jump.distance, length))
            growth = 1.0
        except ConvergenceError as error:
            causes[str(error)] += 1
            length *= options.step_reduction
            growth = min(growth, _GROWTH_AFTER_FAILURE)
        else:
            # After a search for a special point J must be factorized anew, best at the node itself.
            keeps_factorization = curve.solver.label == anchored.name
            return StepResult(
                node=anchored if keeps_factorization else plain,
                special=special,
                jumped=jumped,
                length=min(length * growth, options.max_step),
            )
    failure = max(causes, key=causes.__getitem__, default=_TOO_SHORT)
    return StepResult(jumped=jumped, failure=failure)


def _power_of_two_below(length: float) -> float:
    """The length rounded down coarsely, so that round-off in it does not move the next node."""
    return float(2 ** np.floor(np.log2(max(length, np.finfo(float).tiny))))


def _corrected(
    curve: Curve, start: Point, guess: Point, normal: Array, *, length: float, limits: Span
) -> tuple[Point, bool]:
    """The solution beside the guess or, if that lies past a limit of lam, the one on the limit.

    It also returns whether the factorization that it leaves is as good as one at the solution. It
    raises a ConvergenceError if the corrector fails, or if it moves the guess or turns its tangent
    by more than the options allow. The solution keeps the guess's `place` on the predicted curve.
    """
    options = curve.options
    reach = options.max_correction * length
    tolerance = options.newton_tolerance * length
    corrector = curve.corrector(normal, reach)
    # Beside a singular start J changes fast, so it must be factorized right at the solution.
    end = corrector.correct(guess.x, _FACTORIZED_WITHIN * length if start.sign else tolerance)
    if not limits[0] <= end.lam <= limits[1]:
        limit = float(np.clip(end.lam, *limits))
        state = curve.arc(start, replace(end, place=guess.place)).state_at(limit)
        corrector = curve.corrector(curve.along_parameter(np.sign(end.lam - limit)), reach)
        end = corrector.correct(np.append(state, limit), tolerance)
    end, mismatch = corrector.refine(end, tolerance)
    if curve.cosine(end.tangent, guess.tangent) < np.cos(np.radians(options.max_correction_angle)):
        raise ConvergenceError(SHARP_BEND)
    return replace(signed(curve, start, end), place=guess.place), mismatch < _EXACT_MISMATCH


def _variations_after(curve: Curve, start: Point, end: Point, before: Array) -> Array:
    """The variations of the fields after a step, from those `before` it.

    A field that has moved by more than its noise takes the curve's variation, which the predictor
    may have raised. Any other keeps its value from `before`.

    A uniform field has no variation, and shows its size only in how fast its mean moves. So the
    norm m of the change of the mean is added if m > _FAST_MEAN variation |dlam|.
    """
    change = end.state - start.state
    moved = curve.unknowns.norms(change)
    variations = np.where(beyond(curve.noise, moved), curve.variations, before)
    mean_moved = np.sqrt(np.maximum(moved**2 - curve.unknowns.variation(change) ** 2, 0))
    fast = mean_moved > _FAST_MEAN * variations * abs(end.lam - start.lam)
    return np.where(fast, variations + mean_moved, variations)
