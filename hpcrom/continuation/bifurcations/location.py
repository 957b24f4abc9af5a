"""Locates and classifies the point between two others at which J is singular.

                             det J changes sign    det J keeps its sign
    lam turns back           fold                  pitchfork, reached along an arm
    lam goes on              branch point          nothing

Nothing is solved at the point itself. The corrector adds points on both sides of it, until they
form a short bracket, and the critical state is interpolated across that. Everything here is
collective.

The branch solves F(u; lam) = 0, with the scaled continuation parameter lam and J = dF/du. A `Point`
has x = (u, lam), its unit tangent, and the `sign` of det J, which is 0 if J is singular or the sign
is unknown. An `Arc` is the polynomial that interpolates the branch between two points, and a
*share* is its parameter, from 0 to 1. The *margin* is the least arclength between a solve and the
singular point. A *fork* is a branch point with the tangent of the branch that leaves it. For the
factorized J and the Jacobian J1 at another point, the `Pencil` is J^-1 (J - J1). It has the
eigenvalue 1 / t where J + t (J1 - J) is singular.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import count

import numpy as np

from hpcrom.continuation.bifurcations.pencil import Pencil
from hpcrom.continuation.bifurcations.switching import branch_point
from hpcrom.continuation.nodes import FOLLOWED
from hpcrom.continuation.results import SpecialPoint
from hpcrom.continuation.stepping.arcs import Arc
from hpcrom.continuation.stepping.curve import BESIDE, MULTIPLE_DISTANCE, Curve, point_on
from hpcrom.continuation.stepping.slice_system import Point
from hpcrom.errors import ConvergenceError
from hpcrom.study.domain import Array

_MARGINS = 5
"""A bracket is closed at a length of so many margins, the least distance of a solve from the point.
At the default length, the cubic across the bracket is off by 1e-11."""
_NOISE_MARGIN = 10
"""At a distance d from a branch point, round-off r turns the tangent by r / d^2. A margin of this
multiple of the root of r keeps that to a hundredth."""
_TURNING_MARGIN = 5.0
"""A turn needs a margin this much wider, as J nears singularity with the square of the distance
along a pitchfork's arm."""
_ERROR_SAFETY = 1.5
"""A new point is put this many estimated errors beside the estimate, so that it falls on the
intended side."""
_MAX_OFFSET = 0.05
"""But it goes no further than this share of the way from the estimate to the nearer end."""
_REACH_OF_OFFSET = 0.5
_REACH_OF_BRACKET = 0.02
"""The corrector may move a new point by these shares of its offset or of its bracket."""
_FACTORIZED_WITHIN = 0.01
"""J is factorized within this share of the offset from a new point, and so on its side."""
_SOLVED = 1e-9
"""The accuracy of the points of a bracket, which limits that of the critical point."""
_ALIGNED = np.cos(np.radians(15))
"""On one branch, the tangent at a new point is at least this near to that of the cubic."""
_STRAIGHT = np.cos(np.radians(3))
"""On one branch, the tangents at the ends of a closed bracket are this near to its chord."""
_MAX_SECANTS = 4
"""The most secant steps on one factorization. Each takes about as long as a new one."""
_SECANT_GAIN = 0.05
"""After the first, a secant step leaves an error of about this share of its length."""
_OUTSIDE = 0.1
"""A secant that aims further outside the bracket than this share of it is not trusted."""
_INSIDE = 1e-3
"""A secant's points keep this share of the bracket from its ends, or J would not differ."""
_LAST_SECANT = 1e-4
"""The length of the last secant, over which the difference of two Jacobians keeps 12 digits."""
_LAST_SECANT_START = 0.1
"""It starts no further from the estimate than this share of the bracket."""
_NOT_CONVERGED = "the critical eigenvalue did not converge"

Estimate = Callable[[Point, Point, Point], tuple[float, float]]
"""From the two ends of a bracket and the newer of them, at which J is factorized, it gives the
share of the bracket at which the point lies, and about how far that share is off."""


class JumpError(ConvergenceError):
    """The points lie on two branches, which pass each other `distance` after the first."""

    def __init__(self, distance: float) -> None:
        super().__init__("another branch passes too close to be told from it")
        self.distance = distance


def locate(curve: Curve, a: Point, b: Point, guess: float | None = None) -> SpecialPoint | None:
    """The simple bifurcation between a and b, by the module's table.

    J must be factorized at b, unless there is a `guess` of the share at which the point lies.

    The result is None if the signs show no bifurcation, if a is itself singular, or if the branch
    point is multiple. A JumpError means that a and b lie on different branches.

    The signed amplitude of periodic orbits passes through zero at a Hopf point, where lam turns
    back as at a pitchfork. A step that passes that point must find it, and so a ConvergenceError is
    raised if it finds anything else.
    """
    if not a.sign:
        return None
    vanishes = curve.kind.amplitude(a.state) * curve.kind.amplitude(b.state) < 0
    with curve.solver.meter.counting("stability"):
        found = _turning_point(curve, a, b) if _turns(a, b) else None
        if vanishes and not (found and found.turning):
            raise ConvergenceError("its first harmonic vanishes beside a fold")
        if found is None and a.sign != b.sign:
            return _crossing_point(curve, a, b, guess)
        return found


def signed(curve: Curve, before: Point, point: Point) -> Point:
    """The point, at which J is factorized, with a sign of det J even if the solver gives none.

    The sign is then that of the point `before` it on the branch, times -1 if `sign_change` finds
    that det J changes its sign between them. If `before` has no sign either, the sign is FOLLOWED.
    A sign of that size means that only its changes are known, so it is always carried on in this
    way, even if the solver gives a determinant.
    """
    if not before.sign:
        return replace(point, sign=point.sign or FOLLOWED)
    if point.sign and abs(before.sign) != FOLLOWED:
        return point
    return replace(point, sign=before.sign * curve.kind.sign_change(curve, before, point))


def is_short(curve: Curve, arc: Arc) -> bool:
    """Whether the arc is no longer than a closed bracket, so that it is as good as a solve."""
    return arc.length <= _MARGINS * _margin(curve)


def _turns(a: Point, b: Point) -> bool:
    """Whether lam moves in opposite directions at the two points."""
    return bool(a.tangent[-1] * b.tangent[-1] < 0)


def _margin(curve: Curve) -> float:
    """The margin: a share of the option `bracket_length`, or more if round-off demands it."""
    for_round_off = _NOISE_MARGIN * curve.length_of(curve.noise) ** 0.5
    return max(curve.options.bracket_length / _MARGINS, for_round_off)


def _turning_point(curve: Curve, a: Point, b: Point) -> SpecialPoint:
    """The point between a and b at which dlam / ds = 0.

    It is a fold if det J changes its sign there. Otherwise it is a pitchfork that was reached along
    an arm, and its fork has the tangent of that arm.
    """

    def estimate(low: Point, high: Point, newest: Point) -> tuple[float, float]:
        return curve.arc(low, high).turn(), 1.0

    low, high, share = _close_bracket(curve, a, b, estimate)
    node = curve.node("critical", point_on(curve.arc(low, high), share))
    if low.sign != high.sign:
        return SpecialPoint("fold", node, sign_before=low.sign)
    fork = replace(node, role="fork", guide=None, place=None)
    return SpecialPoint("pitchfork", node, fork, turning=True, sign_before=low.sign)


def _crossing_point(curve: Curve, a: Point, b: Point, guess: float | None) -> SpecialPoint | None:
    """The branch point at which det J = 0, or None if a second one lies right beside it.

    Once the bracket is closed, a last secant step starts right beside the estimate. It runs on the
    bracket's arc, where no solve is needed. An eigenvalue `value` of its pencil puts a singular
    point at the distance _LAST_SECANT / value from its start. The largest eigenvalue gives the
    branch point, which `branch_point` classifies. The second gives the `gap` to the next singular
    point.
    """
    secant = _JacobianSecant(curve, a.lam, guess)
    low, high, share = _close_bracket(curve, a, b, secant.estimate)
    if secant.mode is None:
        raise ConvergenceError(_NOT_CONVERGED)
    arc = curve.arc(low, high)
    start = share - min(BESIDE / arc.length, _LAST_SECANT_START)
    beside = point_on(arc, start)
    curve.factorize(beside.x)
    pencil = Pencil(curve, beside.x + _LAST_SECANT * beside.tangent)

    unknowns = curve.unknowns
    mode = pencil(pencil(secant.mode / unknowns.norm(secant.mode)))
    value = unknowns.dot(mode, pencil(mode)) / unknowns.dot(mode, mode)
    if not abs(value) * arc.length > _LAST_SECANT:
        raise ConvergenceError(_NOT_CONVERGED)
    distance = _LAST_SECANT / value
    next_distance = _LAST_SECANT / (pencil.second_eigenvalue(mode) or _LAST_SECANT)
    gap = abs(next_distance - distance)
    if gap < MULTIPLE_DISTANCE:
        return None
    found = branch_point(curve, point_on(arc, start + distance / arc.length), mode)
    return replace(found, node=curve.anchored(found.node), sign_before=low.sign, gap=min(gap, 1.0))


class _JacobianSecant:
    """Estimates where J is singular in a bracket, by the secant method on J itself.

    The largest eigenvalue of the `Pencil` between the factorized point and another one is 1 if J
    is singular at the other. The secant method seeks that place, all on one factorization.

    Attributes:
        mode: the latest eigenvector, which tends to the null vector of J.
    """

    def __init__(self, curve: Curve, lam: float, guess: float | None) -> None:
        self.mode: Array | None = None
        self._guess = guess
        self._curve = curve
        self._lam = lam

    def estimate(self, low: Point, high: Point, newest: Point) -> tuple[float, float]:
        """The share of the bracket at which J is singular, and about how far that share is off.

        J is factorized at `newest`, which is one of the two ends. The pencil's largest eigenvalue
        is 0 there, and inverse interpolation seeks the share at which it is 1. The first trial is
        at the lam of the previous estimate. If the iteration leaves the bracket, the result is the
        middle with the error 1. If a guess was given, that is the first result.
        """
        curve = self._curve
        arc = curve.arc(low, high)
        if self._guess is not None:
            share = self._guess
            self._guess = None
            self._lam = arc.at(share)[-1]
            return share, 0.0
        factorized = 1.0 if newest is high else 0.0
        share = arc.reach(self._lam)
        if abs(share - factorized) <= _INSIDE:
            share = 1 - factorized
        tried = [(0.0, factorized)]  # Pairs of an eigenvalue and its share.
        for iteration in range(_MAX_SECANTS):
            tried.append((self._eigenvalue(arc.at(share)), share))
            aim = _inverse_interpolation(tried[-3:])
            if not -_OUTSIDE < aim < 1 + _OUTSIDE:
                share = 0.5
                error = 1.0
                break
            aim = float(np.clip(aim, _INSIDE, 1 - _INSIDE))
            error = abs(aim - share) * (_SECANT_GAIN if iteration else 1.0)
            share = aim
            if error * arc.length < curve.options.bracket_length / _MARGINS or is_short(curve, arc):
                break
        self._lam = arc.at(share)[-1]
        return share, error

    def _eigenvalue(self, other: Array) -> float:
        """The rightmost eigenvalue of the pencil towards the point `other`. It updates `mode`.

        It is NaN if that eigenvalue is not real and positive.
        """
        values, vectors = Pencil(self._curve, other).eigenpairs(1, self.mode)
        if not len(values):
            return np.nan
        self.mode = vectors[0]
        return float(values[0])


def _inverse_interpolation(pairs: list[tuple[float, float]]) -> float:
    """Where the value is 1, by Lagrange's polynomial through these pairs (value, place)."""
    values, places = np.array(pairs).T
    with np.errstate(all="ignore"):
        factors = (1 - values) / (values[:, None] - values)
    np.fill_diagonal(factors, 1)
    return float(places @ factors.prod(axis=1))


def _close_bracket(
    curve: Curve, a: Point, b: Point, estimate: Estimate
) -> tuple[Point, Point, float]:
    """The two ends of a short bracket between a and b, and the share of it at which the point lies.

    Each iteration solves for one point just beside the `estimate`. That replaces the end which has
    the same sign of dlam / ds if lam turns back between a and b, and otherwise the end with the
    same sign of det J. The bracket is closed once it is _MARGINS margins long.

    Except at a fold, the two ends must join up. If they do not, or if the bracket does not close,
    the step from a to b has jumped to another branch, and this raises a JumpError.
    """
    turns = _turns(a, b)
    must_join = not turns or a.sign == b.sign
    margin = _margin(curve) * (_TURNING_MARGIN if turns else 1)
    low, high = a, b
    newest = b
    for solved in count():
        arc = curve.arc(low, high)
        share, error = estimate(low, high, newest)
        distance = curve.norm(arc.at(share) - a.x)
        if arc.length <= _MARGINS * margin:
            if must_join and not _join_up(curve, low, high):
                raise JumpError(distance)
            return low, high, share
        if solved == curve.options.max_location_iterations:
            break

        # The new point lies beside the estimate, on the side of the farther end, and replaces that.
        aside = min(_ERROR_SAFETY * error, _MAX_OFFSET * share, _MAX_OFFSET * (1 - share))
        offset = max(margin, aside * arc.length)
        share += offset / arc.length * (1 if share < 0.5 else -1)
        try:
            newest = _solved_on(curve, arc, share, offset)
        except ConvergenceError:
            raise JumpError(distance) from None
        if must_join and curve.cosine(newest.tangent, arc.tangent(share)) < _ALIGNED:
            raise JumpError(distance)
        newest = replace(signed(curve, low, newest), place=arc.place(share))
        passed = _turns(a, newest) if turns else newest.sign != a.sign
        if passed:
            high = newest
        else:
            low = newest
    raise JumpError(distance)


def _solved_on(curve: Curve, arc: Arc, share: float, offset: float) -> Point:
    """The solution in the plane normal to the arc at this share, with J factorized close to it.

    `offset` is about its distance from the singular point, and sets the corrector's tolerances.
    """
    reach = max(_REACH_OF_OFFSET * offset, _REACH_OF_BRACKET * arc.length)
    corrector = curve.corrector(arc.tangent(share), reach)
    point = corrector.correct(arc.at(share), _FACTORIZED_WITHIN * offset)
    return corrector.refine(point, _SOLVED)[0]


def _join_up(curve: Curve, low: Point, high: Point) -> bool:
    """Whether the tangents at both ends of a short bracket run along its chord."""
    chord = high.x - low.x
    return min(curve.cosine(end.tangent, chord) for end in (low, high)) >= _STRAIGHT
