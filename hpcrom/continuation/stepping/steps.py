"""One step of continuation, as a task for a group: the full-order model confirms a forecast.

One factorization at its end corrects that, and makes it the next anchor. Lengths are shares of the
range of lam, or of the fields' variations; the constants were chosen by trial on the built-in
studies.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hpcrom.continuation.bifurcations.location import JumpError, locate, signed
from hpcrom.continuation.context import SolverContext
from hpcrom.continuation.nodes import Node, Span
from hpcrom.continuation.results import Forecast, StepResult
from hpcrom.continuation.stepping.corrector import SHARP_BEND, correct, polish
from hpcrom.continuation.stepping.curve import Curve, Point, point_on
from hpcrom.errors import ConvergenceError
from hpcrom.solvers.scales import beyond
from hpcrom.study.domain import Array

FIRST_STEP, LONGEST, _SHORTEST = 0.5, 1.0, 1e-8
FIRST_SPAN, SPAN = 0.1, 0.3
"""The most by which a step moves lam. Growth rates are taken at its ends, so it may not be more."""
STRETCH = 1.3
"""A step grows by up to this factor to end on a limit, so that no sliver is left."""
_AFTER_FORK = 6.0
"""The first forecast on a new branch is this many times as long as the step from its fork."""
_ALIGNED = np.cos(np.radians(25))
"""The tangent at a step's end is this near to the predicted one."""
_REACH = 0.2
"""Of the step, for the corrector. An arc of 25 degrees leaves its tangent by about this."""
_CLOSE, _SOLVED = 1e-2, 1e-7
"""A factorization within this share of the step serves its end, which is solved to the second."""
Predictor = Callable[[float], tuple[Point, Array]]
"""From a length to a point, and the normal of the plane in which that is to be corrected."""


def step(context: SolverContext, node: Node, ahead: Forecast, limits: Span) -> StepResult:
    """From a regular node, with lam within the limits."""
    assert ahead.node is not None
    curve = Curve(context, node.fixed, node, ahead.node)
    a, end = curve.ends(node, ahead.node)
    arc = curve.arc(a, end)

    def predict(length: float) -> tuple[Point, Array]:
        point = end if length == ahead.length else point_on(arc, length / ahead.length)
        if point.lam in limits:
            return point, curve.along_parameter(np.sign(point.tangent[-1]))
        return point, point.tangent

    return advance(curve, node, a, predict, ahead.length, ahead.growth, limits)


def leave_fork(
    context: SolverContext, fork: Node, parent: Node | None, length: float, limits: Span
) -> StepResult:
    """J is singular there, so this is a short step along the tangent.

    `parent` is the same point on the branch that crosses.
    """
    curve = Curve(context, fork.fixed, fork)
    a = curve.load(fork)
    # A plane that the parent branch never meets.
    avoid = 0 * a.x if parent is None else curve.load(parent).tangent
    normal = a.tangent - curve.dot(a.tangent, avoid) * avoid

    def predict(length: float) -> tuple[Point, Array]:
        lam = a.lam + length * a.tangent[-1]
        if limits[0] <= lam <= limits[1]:
            return replace(a, x=a.x + length * a.tangent), normal
        limit = float(np.clip(lam, *limits))
        state = a.state + (limit - a.lam) / a.tangent[-1] * a.tangent[:-1]
        return replace(a, x=np.append(state, limit)), curve.along_parameter(np.sign(a.tangent[-1]))

    return advance(curve, fork, a, predict, length, _AFTER_FORK, limits)


def advance(
    curve: Curve,
    node: Node,
    a: Point,
    predict: Predictor,
    length: float,
    growth: float,
    limits: Span,
) -> StepResult:
    """Shortens the step until it succeeds. If none does, the failure is the most frequent cause."""
    jumped, causes = None, Counter[str]()
    while length >= _SHORTEST:
        try:
            b, exact = _confirm(curve, a, *predict(length), length, limits)
            grown = _grown(curve, a, b, np.array(node.variations))
            plain = curve.node("node", replace(b, variations=grown))
            end = replace(curve.anchored(plain), exact=exact)
            special = locate(curve, a, b)
        except JumpError as jump:
            jumped, growth = jumped or curve.node("jumped", replace(b, place=None)), 1
            # A power of two, so that round-off in the distance does not move the next node.
            length = float(2 ** np.floor(np.log2(0.7 * min(jump.distance, length) + 1e-300)))
            causes[str(jump)] += 1
        except ConvergenceError as error:
            length, growth = 0.5 * length, min(growth, 2)
            causes[str(error)] += 1
        else:
            # After a search for a special point J must be factorized anew, best at the node itself.
            end = end if curve.solver.label == end.name else plain
            following = min(length * growth, LONGEST)
            return StepResult(node=end, special=special, jumped=jumped, length=following)
    failure = max(causes, key=causes.__getitem__, default="no step is short enough")
    return StepResult(jumped=jumped, failure=failure)


def _confirm(
    curve: Curve, a: Point, guess: Point, normal: Array, length: float, limits: Span
) -> tuple[Point, bool]:
    """The solution beside the guess, or at the limit; and whether J is factorized right there."""
    reach = _REACH * length
    b = correct(curve, guess.x, normal, (_CLOSE if a.sign else _SOLVED) * length, reach)
    if not limits[0] <= b.lam <= limits[1]:
        limit = float(np.clip(b.lam, *limits))
        state = curve.arc(a, replace(b, place=guess.place)).state_at(limit)
        normal = curve.along_parameter(np.sign(b.lam - limit))
        b = correct(curve, np.append(state, limit), normal, _SOLVED * length, reach)
    b, drift = polish(curve, b, normal, _SOLVED * length, reach)
    if curve.cosine(b.tangent, guess.tangent) < _ALIGNED:
        raise ConvergenceError(SHARP_BEND)
    return replace(signed(curve, a, b), place=guess.place), drift < 1e-6


def _grown(curve: Curve, a: Point, b: Point, before: Array) -> Array:
    """The variations at b. A uniform field shows its size only in how fast its mean moves."""
    change = b.state - a.state
    moved = curve.unknowns.norms(change)
    variations = np.where(beyond(curve.noise, moved), curve.variations, before)
    drift = np.sqrt(np.maximum(moved**2 - curve.unknowns.variation(change) ** 2, 0))
    return np.asarray(variations + drift * (drift > 3 * variations * abs(b.lam - a.lam)))
