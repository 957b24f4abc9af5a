"""The corrector of pseudo-arclength continuation. All is collective.

It solves F(u; lam) = 0 in the plane through the predictor with the normal n. A Newton step is

    [ J     F_lam ] [ du   ]     [ F ]
    [ n_u   n_lam ] [ dlam ] = - [ 0 ].

This bordered system is regular at a fold too. Keller's block elimination solves it with J alone:

    a = (-J^-1 F, 0),    t = (-J^-1 F_lam, 1),    (du, dlam) = a - (n . a) / (n . t) t,

and t is the tangent. The Jacobian of orbits has no factors, so there GMRES solves the bordered
system whole, and each step is an inexact one of Newton's.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from hpcrom.continuation.stepping.curve import Curve, Point
from hpcrom.errors import ConvergenceError
from hpcrom.solvers.linear.interface import ESTIMATE, MODE, STEP
from hpcrom.solvers.nonlinear.newton import chord
from hpcrom.solvers.scales import ATTAINABLE, EPSILON, rounding
from hpcrom.study.domain import Array

SHARP_BEND = "the branch bends too sharply, or has a corner"
_FACTORIZATIONS_PER_POINT = 4
"""Past this, a shorter step is the cheaper way on."""
_POLISHING = 4
"""Each such step gains two digits or more."""
_DRIFT = 0.1
"""A factorization that differs from J by more than this may lie across a singular point."""
_NEWTON_STEPS, _OF_HARMONICS, _TANGENT = 8, 0.1, 1e-3
"""For orbits: the most steps, the share of their tolerance, and the fall in the tangent's error."""


def correct(curve: Curve, guess: Array, normal: Array, tolerance: float, reach: float) -> Point:
    """The solution within `reach` of the guess, in the plane through it with this normal.

    It leaves a factorization within `tolerance` of the solution, from which a last step was taken.
    """
    if curve.context.orbit is not None:
        return _newton_krylov(curve, guess, normal, reach)
    x, tangent = guess, None
    comm, tolerance = curve.unknowns.comm, max(tolerance, ATTAINABLE * curve.relative(curve.noise))
    # Every rank holds lam, so each counts a share of it.
    weights = np.append(curve.metric.weights, 1 / comm.size) / (0.3 * tolerance) ** 2
    for _ in range(_FACTORIZATIONS_PER_POINT):
        if tangent is not None:
            updates = partial(_chord_step, curve, tangent, normal)
            (x,), _ = chord(updates, x[None], comm, weights[None])
            if not curve.norm(x - guess) <= 2 * reach:
                x = guess
        step, tangent, noise = _newton_step(curve, x, normal)
        x = x + step
        attainable = min(ATTAINABLE * curve.relative(noise), 0.1 * reach)
        distance, converged = curve.norm(x - guess), curve.norm(step) <= max(tolerance, attainable)
        if converged and distance <= reach:
            return Point(x, tangent, curve.solver.sign, noise)
        if converged:
            raise ConvergenceError(SHARP_BEND)
        if not distance <= 2 * reach:
            break
    raise ConvergenceError("Newton's method does not converge")


def polish(
    curve: Curve, point: Point, normal: Array, tolerance: float, reach: float
) -> tuple[Point, float]:
    """A point from `correct`, solved to this tolerance and sure of its sign; and the drift.

    Along the arm of a pitchfork det J is small to second order, so even a factorization close by
    may have the other sign. It is then made again.
    """
    if curve.context.orbit is not None:
        return point, 0.0
    point, drift = _chord_steps(curve, point, normal, tolerance)
    if drift > _DRIFT:
        return correct(curve, point.x, normal, tolerance, reach), 0.0
    return point, drift


def _newton_krylov(curve: Curve, guess: Array, normal: Array, reach: float) -> Point:
    """As `correct`, for orbits. It goes at once to the accuracy that their harmonics warrant."""
    assert curve.context.orbits is not None
    system, solver, x = curve.context.periodic, curve.context.periodic.solver, guess
    normal, before = normal / curve.norm(normal), np.inf
    plane = normal, curve.metric.weights
    goal = min(_OF_HARMONICS * curve.context.orbits.tolerance, 1e-3 * reach)
    goal = max(goal, ATTAINABLE * curve.relative(curve.noise))
    for _ in range(_NEWTON_STEPS):
        state, mu = x[:-1], curve.mu(x[-1])
        curve.factorize(x)
        column = system.parameter_derivative(state, mu, curve.dmu(x[-1]))
        step = solver.solve_bordered(
            column, *plane, np.append(-system.residual(state, mu), 0.0), STEP
        )
        x, size = x + step, curve.norm(step)
        if not curve.norm(x - guess) <= (2 if size > 0.1 * reach else 1) * reach:
            raise ConvergenceError(SHARP_BEND)
        # What is left is about this step times the rate of convergence.
        if size * (1.0 if before == np.inf else max(size / before, 3 * STEP)) <= goal:
            break
        before = size
    else:
        raise ConvergenceError("Newton's method does not converge")
    state, mu = x[:-1], curve.mu(x[-1])
    curve.factorize(x)
    column = system.parameter_derivative(state, mu, curve.dmu(x[-1]))
    miss = np.append(solver.multiply(normal[:-1]) + normal[-1] * column, 0.0)
    tangent = normal - solver.solve_bordered(column, *plane, miss, _TANGENT)
    jitter = solver.precondition(rounding(system, state, system.load_sizes(state, mu)))
    noise = curve.unknowns.norms(jitter) + EPSILON * curve.unknowns.norms(state)
    return Point(x, tangent / curve.norm(tangent), solver.sign, noise)


def _chord_steps(
    curve: Curve, point: Point, normal: Array, tolerance: float
) -> tuple[Point, float]:
    """Chord steps on a point and its tangent together, where J0 was factorized close by.

    It also gives the drift: about the largest eigenvalue of J0^-1 (J - J0), by the power method.
    """
    system, unknowns, x, tangent = curve.system, curve.unknowns, point.x, point.tangent
    probe = unknowns.signs(2) * unknowns.free * curve.metric.scales[unknowns.field]
    for count in range(_POLISHING):
        state, mu, dmu = x[:-1], curve.mu(x[-1]), curve.dmu(x[-1])
        slope = system.jacobian_action(state, mu, tangent[:-1])
        slope += tangent[-1] * system.parameter_derivative(state, mu, dmu)
        probe /= curve.metric.norm(probe) or 1.0
        change = system.jacobian_action(state, mu, probe) - curve.solver.multiply(probe)
        rights = np.array([system.residual(state, mu), slope, change])
        *updates, probe = -curve.solve(rights, ESTIMATE)
        step, turn = (bordered_step(curve, update, point.tangent, normal) for update in updates)
        x, tangent = x + step, tangent + turn
        drift, attainable = curve.metric.norm(probe), ATTAINABLE * curve.relative(curve.noise)
        if curve.norm(step) <= max(tolerance, attainable) and (count or drift < 1e-9):
            break
    return replace(point, x=x, tangent=tangent / curve.norm(tangent)), drift


def bordered_step(curve: Curve, update: Array, tangent: Array, normal: Array) -> Array:
    """a - (n . a) / (n . t) t, for a = (update, 0)."""
    step = np.append(update, 0.0)
    if not (across := curve.dot(tangent, normal)):
        raise ConvergenceError(SHARP_BEND)
    return step - curve.dot(step, normal) / across * tangent


def _newton_step(curve: Curve, x: Array, normal: Array) -> tuple[Array, Array, Array]:
    """Factorizes J at x. Returns the step, the unit tangent, and the noise of each field."""
    system, norms, state, mu = curve.system, curve.unknowns.norms, x[:-1], curve.mu(x[-1])
    curve.factorize(x)
    rights = [
        system.residual(state, mu),
        system.parameter_derivative(state, mu, curve.dmu(x[-1])),
        rounding(system, state, system.load_sizes(state, mu)),
    ]
    update, slope, jitter = -curve.solve(np.array(rights), MODE)
    if curve.still.any():
        # Where all of the state passes through zero, its round-off says nothing of the states
        # around it: that of a fluid at rest grows with the pressure.
        near = 0.1 * slope / max(curve.relative(norms(slope) * ~curve.still), 1.0)
        jitter += curve.solver.solve(rounding(system, near, 0.0), tolerance=ESTIMATE)
    tangent = np.append(slope, 1.0)
    tangent /= np.copysign(curve.norm(tangent), curve.dot(tangent, normal))
    # In the plane, as a fold magnifies round-off only along the tangent.
    noise = norms(bordered_step(curve, jitter, tangent, normal)[:-1]) + EPSILON * norms(state)
    return bordered_step(curve, update, tangent, normal), tangent, noise


def _chord_step(curve: Curve, tangent: Array, normal: Array, _: list[int], xs: Array) -> Array:
    (x,) = xs
    update = -curve.solve(curve.system.residual(x[:-1], curve.mu(x[-1])), STEP)
    return bordered_step(curve, update, tangent, normal)[None]
