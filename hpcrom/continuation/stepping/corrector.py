"""The corrector of pseudo-arclength continuation. Everything here is collective.

It solves F(u; lam) = 0 in the plane through a predicted point that has the normal n. Each Newton
step solves the bordered system

    [ J     F_lam ] [ du   ]     [ F ]
    [ n_u   n_lam ] [ dlam ] = - [ 0 ],

which is regular at a fold too. Every point of every branch comes from a `Corrector`. Its uses
differ only in the normal:

    a step, or a point that brackets a bifurcation    the predicted tangent
    a first point, or one on a limit of the range     (0, 1), which holds lam fixed
    a point that a coarse mesh proposes               the coarse tangent
    the step away from a branch point                 the new tangent, less its part along the old
    the step away from a Hopf point                   the critical mode, which fixes the amplitude

The kind of state supplies the linear algebra, as a `BorderedSolver`. That of steady states is
`BlockElimination`. For orbits, J itself is bordered by the frequency and the phase condition.

A point is x = (u, lam): this rank's part of the state, and then the scaled continuation parameter.
J is dF/du. Products and lengths are those of arclength, in which each field of u is divided by its
scale. The *noise* of a field is the norm of its round-off. A field is *unscaled* if it has shown
nothing but noise so far. A *chord step* is a Newton step with an earlier factorization J0. The
*mismatch* of J0 is about the spectral radius of J0^-1 (J - J0). The *reach* is the greatest allowed
distance from the guess to the solution.
"""

from dataclasses import replace
from typing import Protocol

import numpy as np

from hpcrom.continuation.stepping.slice_system import Point, SliceSystem
from hpcrom.errors import ConvergenceError
from hpcrom.solvers.linear.interface import ESTIMATE, MODE, STEP
from hpcrom.solvers.nonlinear.chord import chord
from hpcrom.solvers.scales import ATTAINABLE, EPSILON, rounding
from hpcrom.study.domain import Array

SHARP_BEND = "the branch bends too sharply, or has a corner"
_OVERSHOOT = 2.0
"""On its way, an iterate may lie so many times as far from the guess as the solution may."""
_MAX_MISMATCH = 0.1
"""A factorization that differs from J by more than this may lie across a singular point."""
_NO_MISMATCH = 1e-9
"""Below this mismatch, one step of the power method is enough to show that J0 is J."""
_MAX_REFINEMENTS = 4
"""The most chord steps on a point and its tangent. Each gains two digits or more."""
_CHORD_SAFETY = 0.3
"""Chord steps go on to this share of the tolerance, so that the next Newton step meets it."""
_NOISE_LIMIT = 0.1
"""No update counts as round-off if it is longer than this share of the corrector's reach."""
_NEARBY = 0.1
"""The distance along the branch of the states whose round-off stands in for that of a zero one."""


class BorderedSolver(Protocol):
    """Takes Newton steps towards one point, in one plane.

    Attributes:
        max_iterations: the most Newton steps that are worth taking.
    """

    max_iterations: int

    def newton_step(self, x: Array) -> Array:
        """The solution (du, dlam) of the bordered system at x."""

    def converged(self, step: Array, tolerance: float) -> bool:
        """Whether this Newton step, the latest, has reached the solution."""

    def chord_steps(self, x: Array, tolerance: float) -> Array:
        """An iterate that is improved without a new Jacobian, if that pays; or else x."""

    def solution(self, x: Array) -> Point:
        """The converged iterate, with its tangent, the sign of det J and its noise."""

    def refine(self, point: Point, tolerance: float) -> tuple[Point, float]:
        """A solution and its tangent, improved to this tolerance on the last Jacobian J0.

        It also returns the mismatch of J0: about the largest eigenvalue of J0^-1 (J - J0).
        """


class Bordering(Protocol):
    def __call__(self, system: SliceSystem, normal: Array, reach: float) -> BorderedSolver:
        """The solver for the plane with this normal, where the solution is within `reach`."""


class Corrector:
    """Finds points of a branch in planes with one normal, no further than `reach` from a guess."""

    def __init__(
        self, system: SliceSystem, bordering: Bordering, normal: Array, reach: float
    ) -> None:
        self._system = system
        self._reach = reach
        self._solver = bordering(system, normal, reach)

    def correct(self, guess: Array, tolerance: float) -> Point:
        """The solution in the plane through the guess, by Newton's method.

        Chord steps are taken between the Newton steps, and are discarded if they run away. The
        iteration ends with a Newton step that is shorter than `tolerance`, or is round-off. J stays
        factorized at the start of that step. A ConvergenceError means that no solution was found
        within reach.
        """
        norm = self._system.norm
        solver = self._solver
        x = guess
        for iteration in range(solver.max_iterations):
            if iteration:
                x = solver.chord_steps(x, tolerance)
                if not norm(x - guess) <= _OVERSHOOT * self._reach:
                    x = guess
            step = solver.newton_step(x)
            x = x + step
            distance = norm(x - guess)
            if solver.converged(step, tolerance):
                if not distance <= self._reach:
                    raise ConvergenceError(SHARP_BEND)
                return solver.solution(x)
            if not distance <= _OVERSHOOT * self._reach:
                break
        raise ConvergenceError("Newton's method does not converge")

    def correct_by_chord(self, guess: Array, tolerance: float) -> Point:
        """The solution in the plane through the guess, with J factorized only there if that serves.

        It serves if the chord steps converge, and if the mismatch is so small that det J has the
        same sign at the solution. Otherwise `correct` goes on from them.
        """
        solver = self._solver
        x = solver.chord_steps(guess + solver.newton_step(guess), tolerance)
        if not self._system.norm(x - guess) <= self._reach:
            return self.correct(guess, tolerance)
        point, mismatch = solver.refine(solver.solution(x), tolerance)
        if mismatch <= _MAX_MISMATCH and solver.converged(point.x - x, tolerance):
            return point
        return self.correct(x, tolerance)

    def refine(self, point: Point, tolerance: float) -> tuple[Point, float]:
        """Solves a point from `correct` to a finer tolerance, and makes sure of its sign of det J.

        It also returns the mismatch between the factorization that it leaves and J at the point.
        Along the arm of a pitchfork det J is small to second order, so even a factorization close
        by may have the other sign. The mismatch shows that, and J is then factorized again.
        """
        point, mismatch = self._solver.refine(point, tolerance)
        if mismatch > _MAX_MISMATCH:
            return self.correct(point.x, tolerance), 0.0
        return point, mismatch


class BlockElimination(BorderedSolver):
    """Keller's block elimination, which solves the bordered system with the factors of J alone:

        a = (-J^-1 F, 0),    t = (-J^-1 F_lam, 1),    (du, dlam) = a - (n . a) / (n . t) t.

    The vector t is the tangent of the branch.
    """

    def __init__(self, system: SliceSystem, normal: Array, reach: float) -> None:
        self.max_iterations = system.options.max_newton_iterations
        self._slice = system
        self._normal = normal
        self._reach = reach
        # Each Newton step sets these two.
        self._tangent = normal
        self._noise = system.noise

    def newton_step(self, x: Array) -> Array:
        """Factorizes J at x, and returns the Newton step (du, dlam) of the class's formula.

        The same solve gives the unit tangent, oriented along the normal, and the noise of each
        field. Both are kept for the other methods. The noise is the norm of J^-1 e, where
        `rounding` gives a random residual e of the size of the round-off in F.
        """
        equations = self._slice
        system = equations.system
        norms = equations.unknowns.norms
        state = x[:-1]
        equations.factorize(x)
        rights = [
            equations.residual(x),
            equations.lam_derivative(x),
            rounding(system, state, system.load_sizes(state, equations.mu(x[-1]))),
        ]
        update, slope, round_off = -equations.solve(np.array(rights), MODE)
        if equations.unscaled.any():
            # Where all of the state passes through zero, its round-off says nothing of the states
            # around it: that of a fluid at rest grows with the pressure.
            speed = equations.length_of(norms(slope) * ~equations.unscaled)
            nearby = _NEARBY * slope / max(speed, 1.0)
            round_off += equations.solver.solve(rounding(system, nearby, 0.0), tolerance=ESTIMATE)
        tangent = np.append(slope, 1.0)
        tangent /= np.copysign(equations.norm(tangent), equations.dot(tangent, self._normal))
        self._tangent = tangent
        # The noise is taken in the plane, as a fold magnifies round-off only along the tangent.
        self._noise = norms(self._into_plane(round_off, tangent)[:-1]) + EPSILON * norms(state)
        return self._into_plane(update, tangent)

    def converged(self, step: Array, tolerance: float) -> bool:
        """Whether the step is shorter than the tolerance, or than a small multiple of the noise.

        Both the noise known before (`attainable`) and that of the last Newton step count. The
        latter excuses no step that is longer than _NOISE_LIMIT times the reach.
        """
        equations = self._slice
        round_off = min(ATTAINABLE * equations.length_of(self._noise), _NOISE_LIMIT * self._reach)
        return equations.norm(step) <= max(tolerance, equations.attainable, round_off)

    def chord_steps(self, x: Array, tolerance: float) -> Array:
        """The best iterate of chord steps from x, with the J and tangent of the last Newton step.

        They stay in the plane, and end once they are well below the tolerance or stall.
        """
        equations = self._slice
        comm = equations.unknowns.comm

        def updates(_: list[int], iterates: Array) -> Array:
            update = -equations.solve(equations.residual(iterates[0]), STEP)
            return self._into_plane(update, self._tangent)[None]

        goal = _CHORD_SAFETY * max(tolerance, equations.attainable)
        # Every rank holds lam, so each counts a share of it.
        weights = np.append(equations.metric.weights, 1 / comm.size) / goal**2
        iterates, _ = chord(updates, x[None], comm, weights[None])
        return np.asarray(iterates[0])

    def solution(self, x: Array) -> Point:
        return Point(x, self._tangent, self._slice.solver.sign, self._noise)

    def refine(self, point: Point, tolerance: float) -> tuple[Point, float]:
        """Improves a point and its tangent t by chord steps, and returns it with the mismatch.

        The steps solve F = 0 and J t_u + F_lam t_lam = 0, in the plane and with the last
        factorization J0. The same solves take a random vector through the power method for
        J0^-1 (J - J0), whose growth factor is the mismatch. No error is raised if _MAX_REFINEMENTS
        steps do not reach the tolerance.
        """
        equations = self._slice
        unknowns = equations.unknowns
        jacobian_action = equations.system.jacobian_action
        x = point.x
        tangent = point.tangent
        power = unknowns.generic(2) * unknowns.free * equations.metric.scales[unknowns.field]
        for iteration in range(_MAX_REFINEMENTS):
            state = x[:-1]
            mu = equations.mu(x[-1])
            tangent_residual = jacobian_action(state, mu, tangent[:-1])
            tangent_residual += tangent[-1] * equations.lam_derivative(x)
            power /= equations.metric.norm(power) or 1.0
            change = jacobian_action(state, mu, power) - equations.solver.multiply(power)
            rights = np.array([equations.residual(x), tangent_residual, change])
            update, tangent_update, power = -equations.solve(rights, ESTIMATE)

            step = self._into_plane(update, point.tangent)
            x = x + step
            tangent = tangent + self._into_plane(tangent_update, point.tangent)
            mismatch = equations.metric.norm(power)
            mismatch_is_known = iteration > 0 or mismatch < _NO_MISMATCH
            if equations.norm(step) <= max(tolerance, equations.attainable) and mismatch_is_known:
                break
        return replace(point, x=x, tangent=tangent / equations.norm(tangent)), mismatch

    def _into_plane(self, update: Array, tangent: Array) -> Array:
        """a - (n . a) / (n . t) t, for a = (update, 0) and the tangent t."""
        step = np.append(update, 0.0)
        across = self._slice.dot(tangent, self._normal)
        if not across:
            raise ConvergenceError(SHARP_BEND)
        return step - self._slice.dot(step, self._normal) / across * tangent
