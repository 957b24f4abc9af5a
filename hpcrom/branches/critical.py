"""Locates and classifies the point between two others at which the Jacobian is singular.

Nothing is solved at that point. The bracket closes in from both sides, and the critical state is
interpolated across it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hpcrom.branches.curve import Curve, Point
from hpcrom.branches.forks import fork_at
from hpcrom.branches.nodes import Arc
from hpcrom.errors import ConvergenceError
from hpcrom.fom.balancing import Frame
from hpcrom.fom.dominant import rightmost
from hpcrom.parallel.groups import total
from hpcrom.parallel.records import Facts
from hpcrom.study.domain import Array

SIMPLE = 1e-6
"""Branch points that are closer than this along their branch count as one multiple point."""
_MARGIN, _TURNING = 4e-4, 5.0
_BESIDE, _SECANT = 0.1 * SIMPLE, 1e-4
_MAX_POINTS = 12
_ALIGNED, _STRAIGHT = np.cos(np.radians(15)), np.cos(np.radians(3))


class JumpError(ConvergenceError):
    """The points lie on two branches, which pass each other `distance` after the first."""

    def __init__(self, distance: float) -> None:
        super().__init__("another branch passes too close to be told from it")
        self.distance = distance


@dataclass(frozen=True)
class Critical:
    """`points` has the "critical" point and, where a branch leaves, the "fork" with its tangent.

    Among the `facts`, "sign_before" is that of the determinant, and "gap" is about the distance to
    the next singular point.
    """

    facts: Facts
    points: dict[str, Point]


def signed(curve: Curve, before: Point, point: Point) -> Point:
    """The point, at which the Jacobian is factorized, with a sign even if the solver gives none."""
    if point.sign or not before.sign:
        return replace(point, sign=point.sign or 1)
    values, _ = _crossings(curve, point, before.x, 4)
    return replace(point, sign=before.sign * (-1) ** int(np.count_nonzero(values > 1)))


def locate(curve: Curve, a: Point, b: Point) -> Critical | None:
    """The simple bifurcation between a and b, if signs show one. J is factorized at b."""
    with curve.lu.counting("stability"):
        if not a.sign:
            return None
        if a.tangent[-1] * b.tangent[-1] < 0:
            return _turning(curve, a, b)
        return _crossing(curve, a, b) if a.sign != b.sign else None


def margin_of(curve: Curve) -> float:
    """How near to a branch point a solve may go. Round-off r turns the tangent there by r / d^2."""
    return max(_MARGIN, 10 * curve.relative(curve.noise) ** 0.5)


def is_short(curve: Curve, arc: Arc) -> bool:
    """Whether the cubic is as good as a solve: its error goes as the fourth power of its length."""
    return arc.length <= 5 * margin_of(curve)


def _turning(curve: Curve, a: Point, b: Point) -> Critical:
    def passed(point: Point) -> bool:
        return bool(point.tangent[-1] * a.tangent[-1] < 0)

    def estimate(low: Point, high: Point, *_: Point) -> float:
        return curve.arc(low, high).turn()

    margin = _TURNING * margin_of(curve)
    low, high, s = _close_in(curve, a, b, passed, estimate, margin, check=a.sign == b.sign)
    arc = curve.arc(low, high)
    point, facts = Point(arc.at(s), arc.tangent(s), 0), {"sign_before": low.sign}
    if low.sign != high.sign:
        return Critical(facts | {"kind": "fold"}, {"critical": point})
    turning = {"kind": "pitchfork", "turning": True}
    return Critical(facts | turning, {"critical": point, "fork": point})


def _crossing(curve: Curve, a: Point, b: Point) -> Critical | None:
    target, mode = a.x, None

    def estimate(low: Point, high: Point, newest: Point) -> float:
        """A secant step: J(newest) + (J(target) - J(newest)) / value is singular."""
        nonlocal target, mode
        arc, chord = curve.arc(low, high), high.x - low.x
        here, there = (
            float(newest is high),
            curve.dot(target - low.x, chord) / curve.dot(chord, chord),
        )
        if (mode is not None and not 1e-3 < abs(there - here) <= 1) or not 0 <= there <= 1:
            there = 1 - here
        values, vectors = _crossings(curve, newest, arc.at(there), 1, mode)
        s = here + (there - here) / values[0] if len(values) else -1
        mode = vectors[0] if len(values) else mode
        s = float(np.clip(s, 1e-3, 1 - 1e-3)) if -0.1 < s < 1.1 else 0.5
        target = arc.at(s)
        return s

    def passed(point: Point) -> bool:
        return point.sign != a.sign

    low, high, s = _close_in(curve, a, b, passed, estimate, margin_of(curve), check=True)
    if mode is None:
        raise ConvergenceError("the critical eigenvalue did not converge")
    arc = curve.arc(low, high)
    # A last secant step from right beside the point, on the cubic, where no solve is needed.
    here = s - min(_BESIDE / arc.length, 0.1)
    beside = Point(arc.at(here), arc.tangent(here), 0)
    curve.lu.at(beside.state, curve.theta(beside.unit))
    apply = _pencil(curve, beside, beside.x + _SECANT * beside.tangent)
    mode = apply(apply(mode / curve.model.norm(mode)))
    value = curve.model.dot(mode, apply(mode)) / curve.model.dot(mode, mode)
    if not abs(value) * arc.length > _SECANT:
        raise ConvergenceError("the critical eigenvalue did not converge")
    s = here + _SECANT / value / arc.length
    gap = abs(_SECANT / (_next_value(curve, apply, mode) or _SECANT) - _SECANT / value)
    if gap < SIMPLE:
        return None
    point = Point(arc.at(s), arc.tangent(s), 0)
    facts, fork = fork_at(curve, point, mode)
    facts |= {"sign_before": low.sign, "gap": min(gap, 1.0)}
    return Critical(facts, {"critical": point, "fork": fork})


def _close_in(
    curve: Curve,
    a: Point,
    b: Point,
    passed: Callable[[Point], bool],
    estimate: Callable[[Point, Point, Point], float],
    margin: float,
    *,
    check: bool,
) -> tuple[Point, Point, float]:
    """A short bracket, and where in it the point lies. With `check`, the ends must join up."""
    low, high, newest = a, b, b
    for _ in range(_MAX_POINTS):
        arc, s = curve.arc(low, high), estimate(low, high, newest)
        distance = curve.norm(arc.at(s) - a.x)
        if arc.length <= 5 * margin:
            chord = high.x - low.x
            if check and min(curve.cosine(end.tangent, chord) for end in (low, high)) < _STRAIGHT:
                raise JumpError(distance)
            return low, high, s
        offset = max(margin, 0.05 * min(s, 1 - s) * arc.length)
        s += offset / arc.length * (1 if s < 0.5 else -1)
        guess, normal = arc.at(s), arc.tangent(s)
        try:
            newest = curve.correct(guess, normal, 1e-7, max(0.5 * offset, 0.02 * arc.length))
        except ConvergenceError:
            raise JumpError(distance) from None
        if check and curve.cosine(newest.tangent, normal) < _ALIGNED:
            raise JumpError(distance)
        newest = signed(curve, low, newest)
        low, high = (low, newest) if passed(newest) else (newest, high)
    raise JumpError(distance)


def _crossings(
    curve: Curve, point: Point, other: Array, count: int, start: Array | None = None
) -> tuple[Array, Array]:
    """The largest positive eigenvalues of J(point)^-1 (J(point) - J(other)), with their vectors.

    On the way from the point to the other, J is singular at about 1 / each.
    """
    model, apply = curve.model, _pencil(curve, point, other)
    # Where the bracket is short the wanted eigenvalue stands far out, and few steps find it.
    tolerance, subspace = (1e-3, 12 + 2 * count) if start is None else (1e-7, 5)
    if start is None:
        start = curve.lu.solve(model.noise(3) * model.free)
    frame = Frame.balancing(model, model.carried, apply)
    values, vectors = rightmost(frame, apply, apply(start), count, tolerance, subspace)
    # Round-off may split a double eigenvalue into a complex pair.
    real = np.abs(values.imag) < 1e-3 * values.real
    modes = [frame.state(x.real + x.imag) for x in vectors[real]]
    return values[real].real, np.array(modes)


def _pencil(curve: Curve, point: Point, other: Array) -> Callable[[Array], Array]:
    model, here, there = curve.model, curve.theta(point.unit), curve.theta(other[-1])

    def apply(vector: Array) -> Array:
        change = model.action(point.state, here, vector) - model.action(other[:-1], there, vector)
        return curve.lu.solve(change)

    return apply


def _next_value(curve: Curve, apply: Callable[[Array], Array], mode: Array) -> float:
    """Roughly the largest eigenvalue but that of `mode`, by a few steps of the power method."""
    model = curve.model
    frame = Frame.balancing(model, model.carried, apply)

    def dot(a: Array, b: Array) -> float:
        return float(total(model.comm, a @ b))

    null, x, value = frame.coordinates(mode), frame.random(3), 0.0
    for _ in range(3):
        image = frame.coordinates(apply(frame.state(x)))
        image -= dot(image, null) / dot(null, null) * null
        value = float(np.copysign(dot(image, image) ** 0.5, dot(image, x)))
        x = image / (value or 1)
    return value
