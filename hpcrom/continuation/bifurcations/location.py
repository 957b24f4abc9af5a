"""Locates and classifies the point between two others at which J is singular. All is collective.

                             det J changes sign    det J keeps its sign
    lam turns back           fold                  pitchfork, reached along an arm
    lam goes on              branch point          nothing

Nothing is solved at the point itself. A bracket closes in from both sides, and the critical state
is interpolated across it.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hpcrom.continuation.bifurcations.switching import branch_point
from hpcrom.continuation.nodes import FOLLOWED
from hpcrom.continuation.results import SpecialPoint
from hpcrom.continuation.stepping.arcs import Arc
from hpcrom.continuation.stepping.corrector import correct, polish
from hpcrom.continuation.stepping.curve import Curve, Point, point_on
from hpcrom.errors import ConvergenceError
from hpcrom.parallel.groups import allreduce
from hpcrom.solvers.balancing import Balancing
from hpcrom.solvers.eigen.arnoldi import Arnoldi
from hpcrom.solvers.eigen.krylov_schur import rightmost
from hpcrom.solvers.linear.interface import MODE, LinearMap
from hpcrom.study.domain import Array

SIMPLE = 1e-6
"""Branch points that are closer than this along their branch count as one multiple point."""
_MARGIN = 4e-4
"""How near to a branch point a solve goes. The cubic over five such margins is off by 1e-11."""
_TURNING = 5.0
"""A turn needs a margin this much wider, as J nears singularity with the square of the distance
along a pitchfork's arm."""
_BESIDE, _SECANT = 0.1 * SIMPLE, 1e-4
"""The last secant step starts this near to the point, so that no other lies between, and is this
long, so that the difference of two Jacobians keeps 12 digits."""
_MAX_SECANTS = 4
"""On one factorization. Each takes about as long as a new one."""
_CLEARING_STEPS, _RISK = 30, 1e-3
"""A mode goes unseen only with under this part of its expected share in a random start."""
_MAX_POINTS = 12
"""Those of the built-in studies close with five at most. One that does not close holds a jump."""
_ALIGNED, _STRAIGHT = np.cos(np.radians(15)), np.cos(np.radians(3))
"""On one branch, a new tangent is this near to the cubic's, and the last two to their chord."""


class JumpError(ConvergenceError):
    """The points lie on two branches, which pass each other `distance` after the first."""

    def __init__(self, distance: float) -> None:
        super().__init__("another branch passes too close to be told from it")
        self.distance = distance


def locate(curve: Curve, a: Point, b: Point) -> SpecialPoint | None:
    """The simple bifurcation between a and b, if signs show one. J is factorized at b."""
    with curve.solver.meter.counting("stability"):
        if not a.sign:
            return None
        if curve.context.orbit is not None:
            return _on_orbits(curve, a, b)
        if a.tangent[-1] * b.tangent[-1] < 0:
            return _turning(curve, a, b)
        return _crossing(curve, a, b) if a.sign != b.sign else None


def signed(curve: Curve, before: Point, point: Point) -> Point:
    """The point, at which J is factorized, with the sign of det J even if the solver gives none."""
    if not before.sign or (point.sign and abs(before.sign) != FOLLOWED):
        return replace(point, sign=point.sign or FOLLOWED)
    if curve.context.orbit is not None:
        return replace(point, sign=before.sign * _orbit_turns(curve, before, point))
    if _regular_between(curve, before.x):
        return replace(point, sign=before.sign)
    values, _ = _pencil_eigenpairs(curve, before.x, 4)
    return replace(point, sign=before.sign * (-1) ** int(np.count_nonzero(values > 1)))


def _on_orbits(curve: Curve, a: Point, b: Point) -> SpecialPoint | None:
    """A fold, or the Hopf point. A step that passes the latter must find it, and not a fold."""
    found = _turning(curve, a, b) if a.tangent[-1] * b.tangent[-1] < 0 else None
    amplitude = curve.context.periodic.amplitude
    if amplitude(a.state) * amplitude(b.state) < 0 and not (found and found.turning):
        raise ConvergenceError("its first harmonic vanishes beside a fold")
    return found


def _orbit_turns(curve: Curve, a: Point, b: Point) -> int:
    """-1 across a fold. Where the amplitude passes through zero, lam turns at a Hopf point instead.

    The branch points of orbits are left to their Floquet exponents.
    """
    amplitude = curve.context.periodic.amplitude
    heading = a.tangent[-1] * b.tangent[-1] * curve.dot(a.tangent, b.tangent)
    return -1 if heading * amplitude(a.state) * amplitude(b.state) < 0 else 1


def is_short(curve: Curve, arc: Arc) -> bool:
    """Whether the cubic is as good as a solve: its error goes as the fourth power of its length."""
    return arc.length <= 5 * _margin(curve)


def _margin(curve: Curve) -> float:
    """At a distance d from a branch point, round-off r turns the tangent by r / d^2."""
    return max(_MARGIN, 10 * curve.relative(curve.noise) ** 0.5)


def _turning(curve: Curve, a: Point, b: Point) -> SpecialPoint:
    """Where dlam / ds = 0."""
    low, high, s = _close_in(curve, a, b, lambda low, high, _: (curve.arc(low, high).turn(), 1))
    arc = curve.arc(low, high)
    node = curve.node("critical", point_on(arc, s))
    if low.sign != high.sign:
        return SpecialPoint("fold", node, sign_before=low.sign)
    fork = replace(node, role="fork", guide=None, place=None)
    return SpecialPoint("pitchfork", node, fork, turning=True, sign_before=low.sign)


def _crossing(curve: Curve, a: Point, b: Point) -> SpecialPoint | None:
    """Where det J = 0, by the secant method on J itself. None if the point is not simple."""
    unknowns, target, mode = curve.unknowns, a.lam, None

    def estimate(low: Point, high: Point, newest: Point) -> tuple[float, float]:
        """J(newest) + (J(there) - J(newest)) / value is singular, so `there` is right if that is 1.

        The secant method seeks that place, all on the factorization at the newest point.
        """
        nonlocal target, mode
        arc, here, tried = curve.arc(low, high), float(newest is high), []
        there = arc.reach(target)
        there = 1 - here if abs(there - here) <= 1e-3 else there
        while True:
            values, vectors = _pencil_eigenpairs(curve, arc.at(there), 1, mode)
            mode = vectors[0] if len(values) else mode
            tried.append((values[0] if len(values) else np.nan, there))
            s = _inverse_interpolation([(0.0, here), *tried][-3:])
            if not -0.1 < s < 1.1:
                s, doubt = 0.5, 1.0
                break
            s = float(np.clip(s, 1e-3, 1 - 1e-3))
            doubt, there = abs(s - there) * (1.0 if len(tried) == 1 else 0.05), s
            if doubt * arc.length < _MARGIN or len(tried) == _MAX_SECANTS or is_short(curve, arc):
                break
        target = arc.at(s)[-1]
        return s, doubt

    low, high, s = _close_in(curve, a, b, estimate)
    if mode is None:
        raise ConvergenceError("the critical eigenvalue did not converge")
    arc = curve.arc(low, high)
    # A last secant step from right beside the point, on the cubic, where no solve is needed.
    here = s - min(_BESIDE / arc.length, 0.1)
    beside = point_on(arc, here)
    curve.factorize(beside.x)
    apply = _pencil(curve, beside.x + _SECANT * beside.tangent)
    mode = apply(apply(mode / unknowns.norm(mode)))
    value = unknowns.dot(mode, apply(mode)) / unknowns.dot(mode, mode)
    if not abs(value) * arc.length > _SECANT:
        raise ConvergenceError("the critical eigenvalue did not converge")
    s = here + _SECANT / value / arc.length
    gap = abs(_SECANT / (_next_value(curve, apply, mode) or _SECANT) - _SECANT / value)
    if gap < SIMPLE:
        return None
    found = branch_point(curve, point_on(arc, s), mode)
    return replace(found, node=curve.anchored(found.node), sign_before=low.sign, gap=min(gap, 1.0))


def _inverse_interpolation(pairs: list[tuple[float, float]]) -> float:
    """Where the value is 1, by the polynomial through these pairs of a value and its place."""
    values, places = np.array(pairs).T
    with np.errstate(all="ignore"):
        factors = (1 - values) / (values[:, None] - values)
    np.fill_diagonal(factors, 1)
    return float(places @ factors.prod(axis=1))


def _close_in(
    curve: Curve, a: Point, b: Point, estimate: Callable[[Point, Point, Point], tuple[float, float]]
) -> tuple[Point, Point, float]:
    """A short bracket, and the share of it at which the point lies.

    `estimate(low, high, newest)` gives that share, and about how far it is off. Except at a fold,
    the two ends must join up: if they do not, the step from a to b has jumped to another branch.
    """
    turns = a.tangent[-1] * b.tangent[-1] < 0
    margin, check = _margin(curve) * (_TURNING if turns else 1), not turns or a.sign == b.sign
    low, high, newest = a, b, b
    for _ in range(_MAX_POINTS):
        arc, (s, doubt) = curve.arc(low, high), estimate(low, high, newest)
        distance = curve.norm(arc.at(s) - a.x)
        if arc.length <= 5 * margin:
            chord = high.x - low.x
            if check and min(curve.cosine(end.tangent, chord) for end in (low, high)) < _STRAIGHT:
                raise JumpError(distance)
            return low, high, s
        # Beside the estimate, on the side of the farther end, which the new point then replaces.
        offset = max(margin, min(1.5 * doubt, 0.05 * s, 0.05 * (1 - s)) * arc.length)
        s += offset / arc.length * (1 if s < 0.5 else -1)
        guess, normal = arc.at(s), arc.tangent(s)
        try:
            reach = max(0.5 * offset, 0.02 * arc.length)
            newest = correct(curve, guess, normal, 0.01 * offset, reach)
            newest, _ = polish(curve, newest, normal, 1e-9, reach)
        except ConvergenceError:
            raise JumpError(distance) from None
        if check and curve.cosine(newest.tangent, normal) < _ALIGNED:
            raise JumpError(distance)
        newest = replace(signed(curve, low, newest), place=arc.place(s))
        passed = newest.tangent[-1] * a.tangent[-1] < 0 if turns else newest.sign != a.sign
        low, high = (low, newest) if passed else (newest, high)
    raise JumpError(distance)


def _pencil(curve: Curve, other: Array) -> LinearMap:
    """J^-1 (J - J(other)), for the J that is factorized.

    On the straight way from its point to the other, J is singular at 1 / each eigenvalue of it.
    """
    action, solver, there = curve.system.jacobian_action, curve.solver, curve.mu(other[-1])
    return lambda v: solver.solve(solver.multiply(v) - action(other[:-1], there, v), tolerance=MODE)


def _regular_between(curve: Curve, other: Array) -> bool:
    """Whether a few steps of Arnoldi's method show that the `_pencil` has no eigenvalue past 1.

    Converging its rightmost ones would take ten times as many, since they lie in a cluster. Right
    of all Ritz values the bound of `Christoffel` only grows, so it is taken at 1.
    """
    unknowns, apply = curve.unknowns, _pencil(curve, other)
    balancing = Balancing.of(unknowns, unknowns.carried, apply)
    size = int(allreduce(unknowns.comm, len(balancing.factors)))

    def balanced(x: Array) -> Array:
        return balancing.coordinates(apply(balancing.state(x)))

    arnoldi = Arnoldi(balanced, balancing.random(3), unknowns.comm, min(_CLEARING_STEPS, size))
    while arnoldi.size < arnoldi.limit:
        arnoldi.extend(2)
        values, residuals, _ = arnoldi.ritz()
        if (values.real - residuals).max() >= 1:
            break
        if values.real.max() < 1:
            with np.errstate(all="ignore"):
                gain = arnoldi.christoffel().gain(np.ones(1), last=True)[0]
            if arnoldi.invariant or gain > size**0.5 / _RISK:
                return True
    return False


def _pencil_eigenpairs(
    curve: Curve, other: Array, count: int, start: Array | None = None
) -> tuple[Array, Array]:
    """The largest positive eigenvalues of the `_pencil`, and their vectors as rows."""
    unknowns, apply = curve.unknowns, _pencil(curve, other)
    # Where the bracket is short the wanted eigenvalue stands far out, and few steps find it.
    tolerance, subspace = (1e-3, 12 + 2 * count) if start is None else (1e-4, 5)
    if start is None:
        start = curve.solver.solve(unknowns.random(3) * unknowns.free, tolerance=MODE)
    balancing = Balancing.of(unknowns, unknowns.carried, apply)
    values, vectors = rightmost(balancing, apply, apply(start), count, tolerance, subspace)
    # Round-off may split a double eigenvalue into a complex pair.
    real = np.abs(values.imag) < 1e-3 * values.real
    return values[real].real, np.array([balancing.state(x.real + x.imag) for x in vectors[real]])


def _next_value(curve: Curve, apply: LinearMap, mode: Array) -> float:
    """Roughly the largest eigenvalue but that of `mode`, by a few steps of the power method."""
    balancing = Balancing.of(curve.unknowns, curve.unknowns.carried, apply)

    def dot(a: Array, b: Array) -> float:
        return float(allreduce(curve.unknowns.comm, a @ b))

    null, x, value = balancing.coordinates(mode), balancing.random(3), 0.0
    for _ in range(3):
        image = balancing.coordinates(apply(balancing.state(x)))
        image -= dot(image, null) / dot(null, null) * null
        value = float(np.copysign(dot(image, image) ** 0.5, dot(image, x)))
        x = image / (value or 1)
    return value
