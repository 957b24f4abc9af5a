"""One step of pseudo-arclength continuation, as a task for a group.

The predictor is x + s t + s^2 k / 2, where the bend k is the change of the tangent t over the last
step. The step's length s follows the angle by which t turns. Lengths are shares of the range of
lam, or of the fields' variations; the constants were chosen by trial on the built-in studies.
"""

from collections import Counter
from dataclasses import replace

import numpy as np

from hpcrom.continuation.bifurcations import JumpError, locate, signed
from hpcrom.continuation.coefficients import resolved
from hpcrom.continuation.context import SolverContext
from hpcrom.continuation.corrector import SHARP_BEND, correct
from hpcrom.continuation.curve import Curve, Point
from hpcrom.continuation.nodes import Node, Span
from hpcrom.continuation.results import StepResult
from hpcrom.errors import ConvergenceError
from hpcrom.solvers.scales import beyond
from hpcrom.study.domain import Array

FIRST_STEP, _LONGEST, _SHORTEST = 0.1, 0.3, 1e-8
_MAX_ANGLE = 25.0
"""In degrees. Up to this, a cubic through the step's ends is a good first guess for samples."""
_GROWTH = ((8.0, 2.0), (15.0, 1.35), (22.0, 1.0), (180.0, 0.7))
"""After a step that turned by at most so many degrees, the next is so many times as long."""
_REACH = 0.2
"""Of the step, for the corrector. An arc of `_MAX_ANGLE` leaves its tangent by about this."""
_TOLERANCE = 2e-3
"""Of the step, for the last Newton step, which leaves about its square."""
_STRETCH = 1.3
"""A step grows by up to this factor to end on a limit, so that no sliver is left."""
_RESOLVED = 1e-3
"""No coefficient shortens a step below this: it may have a jump."""


def step(
    context: SolverContext, node: Node, previous: Node | None, length: float, limits: Span
) -> StepResult:
    """From `node`, with lam within the limits. It is shortened until it succeeds.

    `previous` is the node before or, from a fork, the same point on the parent branch. If no step
    succeeds, the failure is the most frequent cause.
    """
    curve = Curve(context, node.fixed, node)
    variations, warm = curve.variations, not node.singular
    a = curve.load(node)
    length = _resolving(curve, a, length)
    if warm and curve.solver.label != node.key:
        curve.factorize(a.x)
    if warm and curve.still.any():
        _scale_still_fields(curve, a, length, limits)
        a = curve.load(node)
    bend, avoid = 0 * a.x, None
    if previous is not None and node.singular:
        avoid = curve.load(previous).tangent
    elif previous is not None:
        before = curve.load(previous)
        bend = (a.tangent - before.tangent) / curve.norm(a.x - before.x)
    jumped, causes = None, Counter[str]()
    while length >= _SHORTEST:
        try:
            b = _advance(curve, a, bend, length, limits, avoid, warm)
            angle = np.degrees(np.arccos(min(curve.cosine(a.tangent, b.tangent), 1.0)))
            if angle > _MAX_ANGLE:
                raise ConvergenceError(SHARP_BEND)
            curve.solver.label = curve.context.key
            special = locate(curve, a, b)
        except JumpError as jump:
            jumped = jumped or curve.node("jumped", b)
            # A power of two, so that round-off in the distance does not move the next node.
            length = float(2 ** np.floor(np.log2(0.7 * min(jump.distance, length) + 1e-300)))
            causes[str(jump)] += 1
        except ConvergenceError as error:
            length *= 0.5
            causes[str(error)] += 1
        else:
            growth = next(factor for limit, factor in _GROWTH if angle <= limit)
            length = min(length * (min(growth, 1) if jumped else growth), _LONGEST)
            end = curve.node("node", replace(b, variations=_grown(curve, a, b, variations)))
            return StepResult(node=end, special=special, jumped=jumped, length=length)
        warm = False
    failure = max(causes, key=causes.__getitem__, default="no step is short enough")
    return StepResult(jumped=jumped, failure=failure)


def _advance(
    curve: Curve,
    a: Point,
    bend: Array,
    length: float,
    limits: Span,
    avoid: Array | None,
    warm: bool,
) -> Point:
    """Predict and correct: the point about `length` further on, or else that at the limit.

    If `warm`, J is factorized at a. `avoid` is the tangent of a branch that crosses there.
    """
    lengths = np.linspace(0, (_STRETCH if warm else 1.0) * length, 201)
    lams = a.lam + lengths * a.tangent[-1] + 0.5 * lengths**2 * bend[-1]
    outside = np.flatnonzero((lams < limits[0]) | (lams > limits[1]))
    s = float(lengths[outside[0]]) if len(outside) else length
    guess = a.x + s * a.tangent + 0.5 * s**2 * bend
    normal = a.tangent + s * bend
    if len(outside):
        guess[-1] = np.clip(guess[-1], *limits)
        normal = curve.along_parameter(np.sign(normal[-1]))
    elif avoid is not None:
        # A plane that the parent branch never meets.
        normal = normal - curve.dot(normal, avoid) * avoid
    b = correct(curve, guess, normal, _TOLERANCE * s, _REACH * s, a if warm else None)
    if not limits[0] <= b.lam <= limits[1]:
        limit = float(np.clip(b.lam, *limits))
        guess = np.append(curve.arc(a, b).state_at(limit), limit)
        normal = curve.along_parameter(np.sign(b.lam - limit))
        b = correct(curve, guess, normal, _TOLERANCE * s, _REACH * s, b)
    return signed(curve, a, b)


def _resolving(curve: Curve, a: Point, length: float) -> float:
    """The length, halved until the coefficients hide no bump in the step."""
    while length > _RESOLVED:
        end = np.clip(a.lam + _STRETCH * length * a.tangent[-1], min(a.lam, 0), max(a.lam, 1))
        if resolved(curve.system.domain, curve.system.coefficients, curve.fixed, a.lam, end):
            break
        length *= 0.5
    return length


def _scale_still_fields(curve: Curve, a: Point, length: float, limits: Span) -> None:
    """Gives a scale to each still field that the step will move. J is factorized at a."""
    lam = float(np.clip(a.lam + _STRETCH * length * a.tangent[-1], *limits))
    if lam == a.lam:
        return
    state = a.state + (lam - a.lam) / a.tangent[-1] * a.tangent[:-1]
    for _ in range(np.count_nonzero(curve.still)):
        state = state - curve.solver.solve(curve.system.residual(state, curve.mu(lam)))
    # Ten times its mean slope, so that a corner turns the branch by only 6 degrees.
    sizes = 10 * beyond(curve.noise, curve.unknowns.norms(state - a.state)) / abs(lam - a.lam)
    curve.rescale(np.where(curve.still, np.maximum(curve.variations, sizes), curve.variations))


def _grown(curve: Curve, a: Point, b: Point, before: Array) -> Array:
    """The variations at b. A uniform field shows its size only in how fast its mean moves."""
    change = b.state - a.state
    moved = curve.unknowns.norms(change)
    variations = np.where(beyond(curve.noise, moved), curve.variations, before)
    drift = np.sqrt(np.maximum(moved**2 - curve.unknowns.variation(change) ** 2, 0))
    return np.asarray(variations + drift * (drift > 3 * variations * abs(b.lam - a.lam)))
