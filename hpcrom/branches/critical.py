"""Locates and classifies the point between two others at which the Jacobian is singular.

Nothing is solved at that point. The bracket closes in from both sides, and the critical state is
interpolated across it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hpcrom.branches.curve import Curve, Point
from hpcrom.errors import ConvergenceError
from hpcrom.fom.stability import dominant
from hpcrom.parallel.groups import total
from hpcrom.parallel.records import Facts
from hpcrom.study.domain import Array

_MARGIN, _TURNING_MARGIN = 4e-4, 2e-3
_MAX_POINTS = 12
_ALIGNED, _STRAIGHT = np.cos(np.radians(15)), np.cos(np.radians(3))
_SYMMETRIC = 1e-3


class JumpError(ConvergenceError):
    """The points lie on two branches, which pass each other `distance` after the first."""

    def __init__(self, distance: float) -> None:
        super().__init__("the step jumped to another branch")
        self.distance = distance


@dataclass(frozen=True)
class Critical:
    """`points` has the "critical" point and, where a branch leaves, the "fork" with its tangent."""

    facts: Facts
    points: dict[str, Point]


def signed(curve: Curve, before: Point, point: Point) -> Point:
    """The point, at which the Jacobian is factorized, with a sign even if the solver gives none."""
    if point.sign or not before.sign:
        return replace(point, sign=point.sign or 1)
    values, _ = _crossings(curve, point, before.x, 4)
    return replace(point, sign=before.sign * (-1) ** int(np.count_nonzero(values > 1)))


def locate(curve: Curve, a: Point, b: Point) -> Critical | None:
    """The bifurcation between a and b, if signs show one. The Jacobian is factorized at b."""
    with curve.lu.counting("stability"):
        if not a.sign:
            return None
        if a.tangent[-1] * b.tangent[-1] < 0:
            return _turning(curve, a, b)
        return _crossing(curve, a, b) if a.sign != b.sign else None


def _turning(curve: Curve, a: Point, b: Point) -> Critical:
    def passed(point: Point) -> bool:
        return bool(point.tangent[-1] * a.tangent[-1] < 0)

    def estimate(low: Point, high: Point, *_: Point) -> float:
        return curve.arc(low, high).turn()

    fold = a.sign != b.sign
    low, high, s = _close_in(curve, a, b, passed, estimate, _TURNING_MARGIN, check=not fold)
    arc = curve.arc(low, high)
    point = Point(arc.at(s), arc.tangent(s), 0)
    if fold:
        return Critical({"kind": "fold"}, {"critical": point})
    return Critical({"kind": "pitchfork", "turning": True}, {"critical": point, "fork": point})


def _crossing(curve: Curve, a: Point, b: Point) -> Critical:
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

    low, high, s = _close_in(curve, a, b, lambda p: p.sign != a.sign, estimate, _MARGIN, check=True)
    if mode is None:
        raise ConvergenceError("the critical eigenvalue did not converge")
    arc = curve.arc(low, high)
    return _classify(curve, Point(arc.at(s), arc.tangent(s), 0), mode)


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
    """The largest positive eigenvalues of J(point)^-1 (J(point) - J(other)), with their vectors."""
    model = curve.model
    here, there = curve.theta(point.unit), curve.theta(other[-1])

    def apply(vector: Array) -> Array:
        change = model.action(point.state, here, vector) - model.action(other[:-1], there, vector)
        return curve.lu.solve(change)

    # Where the bracket is short the wanted eigenvalue stands far out, and few steps find it.
    tolerance, subspace = (1e-3, 12 + 2 * count) if start is None else (1e-7, 5)
    if start is None:
        start = curve.lu.solve(model.noise(3) * model.free)
    values, vectors = dominant(
        model, apply, apply(start), count, tolerance, subspace=subspace, rightmost=True
    )
    real = (values.imag == 0) & (values.real > 0)
    return values[real].real, vectors[real].real


def _classify(curve: Curve, point: Point, mode: Array) -> Critical:
    """The other branch leaves along mode + gamma tangent, by the bifurcation equation."""
    model, theta = curve.model, curve.theta(point.unit)
    mode = mode / np.copysign(model.norm(mode), total(model.comm, mode @ model.noise(4)))
    left = mode
    for _ in range(2):
        left = curve.lu.solve(left * model.weights, transpose=True) * model.free
    bend = model.curvature(theta, mode, mode)
    drive = model.curvature(theta, mode, point.tangent[:-1])
    drive += point.tangent[-1] * model.action(point.state, curve.theta_slope(point.unit), mode)
    products = np.array([left @ bend, left @ drive, bend @ bend, drive @ drive])
    bent, driven, bend_size, drive_size = total(model.comm, products)
    if not curve.scale:
        curve.scale = float(np.sqrt(drive_size / bend_size)) if bend_size else 1.0
    gamma = -0.5 * curve.scale * bent / driven
    pitchfork = abs(gamma) < _SYMMETRIC
    tangent = np.append(curve.scale * mode, 0.0) + (0.0 if pitchfork else gamma) * point.tangent
    fork = Point(point.x, tangent / curve.norm(tangent), 0)
    facts = {"kind": "pitchfork" if pitchfork else "transcritical", "sides": _sides(curve, fork)}
    return Critical(facts, {"critical": point, "fork": fork})


def _sides(curve: Curve, fork: Point) -> dict[str, int]:
    """For each output, the direction along the fork in which it rises, or 0 if it does not move."""
    step = 1e-3 * fork.tangent
    typical = np.sqrt(total(curve.model.comm, step[:-1] @ step[:-1]) / curve.model.space.size)
    ahead, behind, level, shifted = (
        curve.bench.problem.measure(x[:-1], curve.point(x[-1]))
        for x in (fork.x + step, fork.x - step, fork.x, np.append(fork.state + typical, fork.unit))
    )
    changes = {name: ahead[name] - behind[name] for name in level}
    noise = {n: 1e-5 * abs(shifted[n] - level[n]) + 1e-10 * abs(level[n]) for n in level}
    return {
        name: int(np.sign(change)) * (abs(change) > noise[name]) for name, change in changes.items()
    }
