"""The periodic kind of state: how a task solves, measures and stores an orbit.

An orbit X solves the equations of harmonic balance, R(X; lam) = 0, which hold the phase condition
and have the frequency among their unknowns. Everything here is collective.
"""

from dataclasses import replace

import numpy as np

from hpcrom.continuation.context import Load, OrbitContexts, SolverContext
from hpcrom.continuation.kinds import StateKind, Transfer
from hpcrom.continuation.nodes import Orbit
from hpcrom.continuation.stepping.corrector import BorderedSolver
from hpcrom.continuation.stepping.slice_system import Point, SliceSystem
from hpcrom.formats.records import R
from hpcrom.orbits.harmonic_balance import FIRST_HARMONIC, OrbitSystem
from hpcrom.orbits.harmonic_solver import BorderedSolve, Pool
from hpcrom.solvers.linear.interface import STEP
from hpcrom.solvers.scales import EPSILON, Metric, rounding
from hpcrom.solvers.system import NonlinearSystem
from hpcrom.study.domain import Array
from hpcrom.study.schema import Solver

_NODE_ACCURACY = 0.1
"""A node is solved to this share of the tolerance of its harmonics."""
_SHARE_OF_REACH = 1e-3
"""But it is solved at least to this share of the corrector's reach, which a short step needs."""
_SNAPSHOT_ACCURACY = 1e-2
"""A snapshot is solved to this share of the tolerance of its harmonics, and no finer."""
_ITERATIONS_FACTOR = 2
"""Orbits take no chord steps, so they get this many times the Newton steps of a steady state."""
_BEST_RATE = 3 * STEP
"""No inexact Newton step is trusted to cut the error by more than this factor."""
_SAME_JACOBIAN = 3e-3
"""Within this share of the corrector's reach, a Jacobian changes by less than its solves' errors.
It is kept there, so that GMRES can recycle its directions."""
_TANGENT_TOLERANCE = 1e-3
"""The solve for the tangent cuts the error of the predicted one by this factor."""


class OrbitSystems(OrbitContexts):
    """Makes the equations of a steady system's orbits, and keeps the last that it made.

    Attributes:
        load: that of the steady system, which gives a stored orbit as a table.
        tolerance: for the harmonics that are left out, relative to each field's variation.
        pool: the factors that all these equations share.
    """

    def __init__(
        self, steady: NonlinearSystem, load: Load, tolerance: float, max_harmonics: int
    ) -> None:
        self.steady = steady
        self.load = load
        self.tolerance = tolerance
        self.max_harmonics = max_harmonics
        self.pool = Pool(steady)
        self._pools = [self.pool]
        self._last: tuple[Orbit, OrbitSystem] | None = None

    def context_for(
        self, context: SolverContext, orbit: Orbit, reference: Array | None = None
    ) -> SolverContext:
        """The context for orbits with this phase condition and this number of harmonics.

        It loads any stored orbit with that number. `reference` defines the phase condition, as in
        `OrbitSystem`, and is needed only if it is not yet stored.
        """
        equations = Orbit(orbit.phase, orbit.harmonics)
        if self._last is not None:
            self._last[1].solver.drop_directions()  # They belong to the task before.
        if self._last is None or self._last[0] != equations:
            if reference is None:
                (table,) = self.load(orbit.phase, "reference")
                reference = table.T[FIRST_HARMONIC]
            self._last = equations, OrbitSystem(self.steady, orbit.harmonics, reference, self.pool)
        system = self._last[1]

        def load(*names: str) -> list[Array]:
            return [system.from_table(table) for table in self.load(*names)]

        return replace(context, system=system, load=load, kind=Periodic(self, system, orbit))

    def pool_for(self, other: NonlinearSystem) -> Pool:
        """The factors for the orbits of another discretization. They are kept for the next call."""
        for pool in self._pools:
            if pool.system is other:
                return pool
        self._pools.append(Pool(other))
        return self._pools[-1]

    def release(self) -> None:
        """The garbage collector must not do this, since it may run on one rank alone."""
        for pool in self._pools:
            pool.release()


class Periodic(StateKind):
    """The orbits that solve one `system`, which fixes their phase and their number of harmonics."""

    shares_factorizations = False

    def __init__(self, systems: OrbitSystems, system: OrbitSystem, orbit: Orbit) -> None:
        self.systems = systems
        self.system = system
        self._orbit = orbit

    def bordered(self, system: SliceSystem, normal: Array, reach: float) -> BorderedSolver:
        accuracy = min(_NODE_ACCURACY * self.systems.tolerance, _SHARE_OF_REACH * reach)
        return _BorderedKrylov(system, self.system, normal, max(accuracy, system.attainable), reach)

    def sign_change(self, system: SliceSystem, before: Point, point: Point) -> int:
        """It changes across a fold. The branch points of orbits are left to their multipliers.

        Where the amplitude passes through zero, lam turns at a Hopf point, and not at a fold.
        """
        chord = point.x - before.x
        product = 1.0
        for end in (before, point):
            forward = np.sign(system.dot(end.tangent, chord))
            product *= forward * end.tangent[-1] * self.amplitude(end.state)
        return -1 if product < 0 else 1

    def amplitude(self, state: Array) -> float:
        """That of the first harmonic. It is zero at a Hopf point."""
        return self.system.amplitude(state)

    def orbit(self, state: Array) -> Orbit:
        return replace(self._orbit, period=self.system.period(state))

    def coefficients(self, state: Array) -> Array:
        return self.system.coefficients_of(state)

    def extra_outputs(self, state: Array) -> dict[str, float]:
        return {"period": self.system.period(state)}

    def by_field(self, norms: Array) -> Array:
        """It joins the norm of each field's mean to that of its oscillation. Omega's comes last."""
        fields = len(norms) // 2
        return np.append(np.hypot(norms[:fields], norms[fields:-1]), norms[-1])

    def snapshot_settings(self, settings: Solver) -> Solver:
        """Always by Newton's method, and no finer than the harmonics warrant."""
        tolerance = _SNAPSHOT_ACCURACY * self.systems.tolerance
        if settings.method == "newton":
            tolerance = max(tolerance, settings.tolerance)
        return Solver(tolerance=tolerance)

    def storing(self, result: R) -> R:
        return replace(result, table=self.system.table)

    def transferred(
        self, state: Array, target: NonlinearSystem, transfer: Transfer
    ) -> tuple[StateKind, NonlinearSystem, Array]:
        """The new equations take their phase condition from the transferred orbit itself."""
        coefficients = np.array([transfer(row) for row in self.coefficients(state)])
        scales = self.system.unknowns.variation(state)[: len(target.unknowns.counted)]
        reference = coefficients[FIRST_HARMONIC] * Metric(target.unknowns, scales).weights
        pool = self.systems.pool_for(target)
        system = OrbitSystem(target, self.system.harmonics, reference, pool)
        start = system.join(coefficients, self.system.frequency(state))
        return Periodic(self.systems, system, self._orbit), system, start


def periodic_kind(context: SolverContext) -> Periodic:
    """The kind of a context that is known to be one of orbits."""
    assert isinstance(context.kind, Periodic)
    return context.kind


def orbit_systems(context: SolverContext) -> OrbitSystems:
    """The source of the equations of orbits, in a study that is known to follow them."""
    assert isinstance(context.orbits, OrbitSystems)
    return context.orbits


class _BorderedKrylov(BorderedSolver):
    """The Jacobian of orbits has no factors, so GMRES solves the whole bordered system:

        [ H     M dX/dtau   R_lam ] [ dX     ]     [ R     ]    the harmonics
        [ g^T   0           0     ] [ domega ] = - [ g . X ]    the phase condition
        [ n_X   n_omega     n_lam ] [ dlam   ]     [ 0     ]    the plane.

    H is the derivative of the harmonics R in the Fourier coefficients. Each step is an inexact one
    of Newton's method. Since no factorization is to be saved, it goes at once to the `accuracy`
    that the harmonics warrant, whatever tolerance the corrector has.
    """

    def __init__(
        self,
        equations: SliceSystem,
        system: OrbitSystem,
        normal: Array,
        accuracy: float,
        reach: float,
    ) -> None:
        self.max_iterations = _ITERATIONS_FACTOR * equations.options.max_newton_iterations
        self._slice = equations
        self._system = system
        self._normal = normal / equations.norm(normal)
        self._accuracy = accuracy
        self._reach = reach
        self._last_length: float | None = None
        # The point at which the Jacobian was last taken, and the solve with it.
        self._linearized: tuple[Array, BorderedSolve] | None = None

    def newton_step(self, x: Array) -> Array:
        return self._solve(x, -self._slice.residual(x), STEP)

    def converged(self, step: Array, tolerance: float) -> bool:
        """The error that is left is about this step times the rate of convergence."""
        length = self._slice.norm(step)
        rate = 1.0 if self._last_length is None else max(length / self._last_length, _BEST_RATE)
        self._last_length = length
        return length * rate <= self._accuracy

    def chord_steps(self, x: Array, tolerance: float) -> Array:
        return x

    def solution(self, x: Array) -> Point:
        """The tangent is the normal, corrected within the plane so that it solves R' t = 0."""
        equations = self._slice
        system = self._system
        normal = self._normal
        state = x[:-1]
        mu = equations.mu(x[-1])
        residual = system.jacobian_action(state, mu, normal[:-1])
        residual += normal[-1] * equations.lam_derivative(x)
        tangent = normal - self._solve(x, residual, _TANGENT_TOLERANCE)
        self._linearized = None
        equations.factorize(x)

        loads = system.load_sizes(state, mu)
        round_off = system.solver.precondition(rounding(system, state, loads))
        noise = system.unknowns.norms(round_off) + EPSILON * system.unknowns.norms(state)
        return Point(x, tangent / equations.norm(tangent), system.solver.sign, noise)

    def refine(self, point: Point, tolerance: float) -> tuple[Point, float]:
        return point, 0.0

    def _solve(self, x: Array, right: Array, tolerance: float) -> Array:
        """Solves the bordered system at x or right beside it, with the right side (right, 0)."""
        equations = self._slice
        if self._linearized is None or not self._is_beside(x, self._linearized[0]):
            self._linearized = None  # Its directions must not be held beside the new ones.
            equations.factorize(x)
            solve = self._system.solver.bordered(
                equations.lam_derivative(x), normal=self._normal, weights=equations.metric.weights
            )
            self._linearized = x.copy(), solve
        return self._linearized[1](np.append(right, 0.0), tolerance)

    def _is_beside(self, x: Array, other: Array) -> bool:
        return self._slice.norm(x - other) < _SAME_JACOBIAN * self._reach
