"""The linear solver of harmonic balance: GMRES, preconditioned harmonic by harmonic.

The unknowns are the Fourier coefficients u_0, a_1, b_1, a_2, ... of an orbit, and then its
frequency omega. If the Jacobian at every instant were J0, that at the orbit's mean, the harmonics
would decouple:

    (J0 + i k omega M) (a_k - i b_k) = r_k.

The harmonics of an octave, k to 2 k - 1, share one factorization. Narrower bands would save few
steps of GMRES, since the oscillation of J couples the harmonics anyway.
These blocks B, bordered by the frequency's column c and the phase condition g, make

    P = [ B    c ]
        [ g^T  0 ].

GMRES runs on P^-1 A, where A is the true Jacobian. Its residual is then a state, and can be
measured on the fields' own scales. Everything here is collective.
"""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import NoReturn, Protocol

import numpy as np

from hpcrom.errors import ConvergenceError
from hpcrom.parallel.groups import allreduce, from_root
from hpcrom.parallel.memory import return_freed_memory
from hpcrom.solvers.linear.interface import ESTIMATE, ComplexSolve, LinearMap, LinearSolver
from hpcrom.solvers.linear.recycling_gmres import RecyclingGmres
from hpcrom.solvers.scales import reciprocal
from hpcrom.solvers.system import NonlinearSystem
from hpcrom.study.domain import Array

DETUNING = 0.05 + 0.02j
"""Times omega, it is added to each shift. Without it the first block is singular at a Hopf point,
and nearly so all along a branch."""
_MEAN_DETUNING = 0.1 * DETUNING.real
"""Times omega, it shifts the mean's block, which is singular at a fold of steady states."""
_BAND_DAMPING = 0.25
"""Times a band's width, it is added to its shift. It bounds the block's error for a mode that rings
at the band's middle."""
_NEAR_FREQUENCY = 0.02
_NEAR_MEAN = 0.05
_NEAR_PARAMETERS = 0.15
"""Blocks are kept while omega, the mean and the scaled parameters change by less than these."""
_FINEST = 1e-9
"""The relative residual of a solve that is asked to be exact. Each caller iterates on its error."""
_LEAST_PIVOT = 0.3
"""The least pivot of a further border. That of A itself is 1 / (dlam / ds), so no less than 1."""
_RESTART = 150
_CYCLES = 3
"""GMRES restarts after so many steps, each of which holds an orbit, and runs so many cycles. An
orbit that needs more has too sharp a peak for these blocks."""
_MOST_RECYCLED = 100
"""A solve starts with the directions of those before it, unless they are more than these."""

BorderedSolve = Callable[[Array, float], Array]
"""Takes a right side and the relative residual that suffices."""


class HarmonicEquations(NonlinearSystem, Protocol):
    """What the solver needs of the equations of an orbit X, besides those of any system.

    Attributes:
        steady: the equations at one instant.
        phase_condition: the row g.
    """

    steady: NonlinearSystem
    harmonics: int
    phase_condition: Array

    def coefficients_of(self, state: Array) -> Array:
        """The Fourier coefficients in X, as rows (2 K + 1, owned)."""

    def frequency(self, state: Array) -> float:
        """The omega in X."""

    def join(self, coefficients: Array, frequency: float = 0.0) -> Array:
        """X, from its leading coefficients and omega."""

    def jacobian(self, state: Array, mu: Array) -> LinearMap:
        """The map from v to A v."""

    def inertia(self, mu: Array, state: Array) -> Array:
        """The column c, the derivative of the residual in omega."""


@dataclass(frozen=True)
class _Centre:
    """The mean state, the parameters and the omega at which the blocks are factorized."""

    mean: Array
    mu: Array
    frequency: float


class Pool:
    """Further solvers of a steady system, and the blocks B that they hold.

    The equations of all numbers of harmonics share one pool, so that there is one set of factors.
    """

    def __init__(self, system: NonlinearSystem) -> None:
        self.system = system
        self.centre: _Centre | None = None
        self._solvers: list[LinearSolver] = []
        self._time_steppers: list[LinearSolver] = []
        # For each complex block, the harmonics that it serves, and its solve.
        self._blocks: list[tuple[range, ComplexSolve]] = []
        self._open = ExitStack()

    def time_steppers(self, count: int) -> list[LinearSolver]:
        """So many solvers for the time steps of the monodromy. They hold no blocks."""
        while len(self._time_steppers) < count:
            self._time_steppers.append(self.system.another_solver())
        return self._time_steppers[:count]

    def factorize(self, centre: _Centre, harmonics: int) -> None:
        """Factorizes the blocks at this centre up to this harmonic, unless they are there."""
        self._make_room()
        if centre is not self.centre:
            self.forget()
            self._solver(0).factorize(centre.mean, centre.mu, _MEAN_DETUNING * centre.frequency)
            self.centre = centre
        first = self._blocks[-1][0].stop if self._blocks else 1
        while first <= harmonics:
            band = range(first, 2 * first)
            middle = 0.5j * (band[0] + band[-1])
            shift = (middle + DETUNING + _BAND_DAMPING * (len(band) - 1)) * centre.frequency
            block = self._solver(len(self._blocks) + 1).complex_shift(centre.mean, centre.mu, shift)
            self._blocks.append((band, self._open.enter_context(block)))
            first = band.stop

    def solve(self, rights: Array, *, transpose: bool = False) -> Array:
        """B^-1 or B^-T times several sets of coefficients, an array (count, 2 K + 1, owned)."""
        result = np.empty_like(rights)
        result[:, 0] = self._solvers[0].solve(rights[:, 0], transpose=transpose, tolerance=ESTIMATE)
        for band, block in self._blocks:
            cosines = slice(2 * band.start - 1, 2 * band.stop - 1, 2)
            sines = slice(2 * band.start, 2 * band.stop, 2)
            loads = rights[:, cosines] - 1j * rights[:, sines]
            count, harmonics, owned = loads.shape
            if count and harmonics:
                rows = block(loads.reshape(count * harmonics, owned), adjoint=transpose)
                solutions = rows.reshape(loads.shape)
                result[:, cosines] = solutions.real
                result[:, sines] = -solutions.imag
        return result

    def forget(self) -> None:
        """Gives up the blocks. Their solvers keep what serves for the next ones."""
        self._open.close()
        self.centre = None
        self._blocks = []

    def release(self) -> None:
        """Gives back the memory of all solvers."""
        self.forget()
        for solver in (*self._solvers, *self._time_steppers):
            solver.release()

    def _make_room(self) -> None:
        """Frees the factors of steady states and time steps. Few tasks that follow need them."""
        self.system.solver.release()
        if self._time_steppers:
            while self._time_steppers:
                self._time_steppers.pop().release()
            return_freed_memory()

    def _solver(self, number: int) -> LinearSolver:
        """The solver with this number. It is made when it is first needed."""
        while len(self._solvers) <= number:
            self._solvers.append(self.system.another_solver())
        return self._solvers[number]


class HarmonicSolver(LinearSolver):
    """A `LinearSolver` without shifts or a determinant. Only its preconditioner has a transpose.

    Attributes:
        scales: those of the fields, by which errors are measured.
    """

    sign = 0
    quick_to_prepare = True
    rough = 0.1
    rough_solves = 1

    def __init__(self, system: HarmonicEquations, pool: Pool) -> None:
        self.system = system
        self.pool = pool
        self.meter = system.steady.solver.meter
        self.label: str | None = None
        self.scales: Array = np.zeros(len(system.unknowns.counted))
        self._centre: _Centre | None = None
        self._jacobian: LinearMap | None = None
        self._gmres: _Gmres | None = None

    def factorize(self, state: Array, mu: Array, shift: float = 0.0) -> None:
        """Notes where A is taken. The first solve makes new blocks, if the old are too far."""
        assert not shift
        self.meter.checkpoint()
        system = self.system
        self.label = None
        self._state = state.copy()
        self._mu = mu
        self.drop_directions()
        centre = _Centre(system.coefficients_of(self._state)[0], mu, system.frequency(state))
        if not centre.frequency > 0:
            raise ConvergenceError("the frequency falls to zero")
        kept = self.pool.centre
        self._centre = kept if kept is not None and self._is_near(kept, centre) else centre
        self._column = system.inertia(mu, state)
        # By whether P is transposed: its last column times the inverse of the blocks.
        self._responses: dict[bool, Array] = {}

    def solve(self, right: Array, *, transpose: bool = False, tolerance: float = 0.0) -> Array:
        """A^-1 times a vector or each of several rows, by GMRES on P^-1 A."""
        assert not transpose
        if self._gmres is None:
            self._gmres = _Gmres(self, lambda v: self.precondition(self.multiply(v)))
        rows = [self._gmres(self.precondition(row), tolerance) for row in np.atleast_2d(right)]
        return np.reshape(rows, right.shape)

    def multiply(self, v: Array, *, magnitudes: bool = False) -> Array:
        assert not magnitudes
        if self._jacobian is None:
            self._jacobian = self.system.jacobian(self._state, self._mu)
        return self._jacobian(v)

    def complex_shift(self, state: Array, mu: Array, shift: complex) -> NoReturn:
        raise NotImplementedError("an orbit's stability comes from its monodromy")

    def release(self) -> None:
        """The next solve takes new blocks. Only the pool can give back their memory."""
        self.pool.forget()
        self.drop_directions()
        return_freed_memory()

    def drop_directions(self) -> None:
        """Frees what the solves so far have kept for the next ones."""
        self._jacobian = None
        self._gmres = None

    def blocks(self, right: Array, *, transpose: bool = False) -> Array:
        """B^-1 or B^-T times a vector, or each of several rows. The last entry becomes zero."""
        assert self._centre is not None
        rights = np.atleast_2d(right)
        with self.meter.counting("orbits"):
            self.pool.factorize(self._centre, self.system.harmonics)
        shape = self.system.coefficients_of(rights[0]).shape
        coefficients = rights[:, :-1].reshape(len(rights), *shape)
        solved = self.pool.solve(coefficients, transpose=transpose)
        solutions = np.zeros(rights.shape)
        solutions[:, :-1] = solved.reshape(len(rights), -1)
        return solutions.reshape(right.shape)

    def precondition(self, right: Array, *, transpose: bool = False) -> Array:
        """P^-1 or P^-T times a vector (r, h), or each of several rows, by block elimination:

        omega = (g . B^-1 r - h) / (g . B^-1 c),    X = B^-1 r - omega B^-1 c.
        """
        comm = self.system.unknowns.comm
        column, row = self._column, self.system.phase_condition
        if transpose:
            column, row = row, column
        if transpose not in self._responses:
            self._responses[transpose] = self.blocks(column, transpose=transpose)
        response = self._responses[transpose]
        rights = np.atleast_2d(right)
        solutions = self.blocks(rights, transpose=transpose)
        *products, pivot = allreduce(comm, np.append(solutions @ row, response @ row))
        with np.errstate(all="ignore"):  # GMRES reports a result that is not finite.
            omegas = (products - from_root(comm, rights[:, -1])) / pivot
            solutions -= np.outer(omegas, response)
        solutions[:, -1] = omegas
        return solutions.reshape(right.shape)

    def length(self, state: Array) -> float:
        """The norm of an orbit, with each field over its scale."""
        return float(np.linalg.norm(self.system.unknowns.norms(state) * reciprocal(self.scales)))

    def bordered(self, column: Array, *, normal: Array, weights: Array) -> BorderedSolve:
        """The solve for x, which like its right side and the unit `normal` n has one more entry:

            [ A         column ]
            [ n_X^T W   n_last ] x = right,

        where W is the diagonal matrix of the `weights`. The preconditioner takes the same border,
        so GMRES does not meet the singular A of a fold. The solve lasts until the next `factorize`.
        """
        comm = self.system.unknowns.comm
        row = weights * normal[:-1]

        def last_equation(x: Array) -> float:
            return float(allreduce(comm, row @ x[:-1]) + normal[-1] * x[-1])

        # The preconditioner's tangent (-A^-1 column, 1). A parameter may move the mean alone, and
        # only that the oscillation, so it takes two steps.
        response = self.precondition(column)
        response += self.precondition(column - self.multiply(response))
        tangent = np.append(-response, 1.0)
        pivot = last_equation(tangent)
        if abs(pivot) < _LEAST_PIVOT:
            along_state = np.append(normal[:-1], 0.0)
            missing = np.copysign(_LEAST_PIVOT, pivot) - pivot
            tangent += missing / last_equation(along_state) * along_state
        tangent /= last_equation(tangent)

        def precondition(load: Array) -> Array:
            x = np.append(self.precondition(load[:-1]), 0.0)
            return x + (load[-1] - last_equation(x)) * tangent

        def apply(x: Array) -> Array:
            return precondition(np.append(self.multiply(x[:-1]) + x[-1] * column, last_equation(x)))

        gmres = _Gmres(self, apply)
        return lambda right, tolerance: gmres(precondition(right), tolerance)

    def _is_near(self, kept: _Centre, centre: _Centre) -> bool:
        """Whether the blocks that were factorized at `kept` still serve at this centre."""
        to_scaled = self.system.domain.to_scaled
        in_frequency = abs(centre.frequency / kept.frequency - 1)
        in_mean = self.length(self.system.join((centre.mean - kept.mean)[None]))
        in_parameters = np.abs(to_scaled(centre.mu) - to_scaled(kept.mu)).max()
        return bool(
            in_frequency < _NEAR_FREQUENCY
            and in_mean < _NEAR_MEAN
            and in_parameters < _NEAR_PARAMETERS
        )


class _Gmres:
    """Solves apply(x) = right for one right side after another. Both sides are preconditioned.

    The vectors are orbits. Any entry after those has the scale 1, and is the same on every rank.
    """

    def __init__(self, solver: HarmonicSolver, apply: LinearMap) -> None:
        self._solver = solver
        self._unknowns = solver.system.unknowns
        self._apply = apply
        # The directions so far, and the scales of the fields in their norm.
        self._space: RecyclingGmres | None = None
        self._scales: Array = np.empty(0)

    def __call__(self, right: Array, tolerance: float) -> Array:
        unknowns = self._unknowns
        orbit, further = np.split(right, [len(unknowns.field)])
        sizes = unknowns.norms(orbit)
        length = float(np.hypot(self._solver.length(orbit), np.linalg.norm(further)))
        if not np.isfinite([*sizes, length]).all():
            raise ConvergenceError("a linear solve failed: its solution is not finite")
        if not (length or sizes.any()):
            return right
        length = length or 1.0
        # A field that has no scale yet takes a generous one from this very solve.
        known = self._solver.scales
        scales = np.where(known > 0, known, sizes / ESTIMATE / length)
        tolerance = max(tolerance, _FINEST)
        goal = tolerance * length

        solution = np.zeros_like(right)
        residual = right
        for _ in range(_CYCLES):
            space = self._space_for(scales, len(further))
            step, left = space.solve(residual, goal, steps=_RESTART, watch=self._report)
            solution += step
            if left <= goal and np.isfinite(unknowns.norms(solution[: len(orbit)])).all():
                return solution
            self._space = None
            # At a slower rate, the cycles would not be enough.
            if not left < tolerance ** (1 / _CYCLES) * length and space.size >= _RESTART:
                break
            residual = right - self._apply(solution)
        raise ConvergenceError("GMRES does not converge on the equations of the harmonics")

    def _space_for(self, scales: Array, further: int) -> RecyclingGmres:
        """The directions so far if they suit these scales of the fields, or else none."""
        unknowns = self._unknowns
        space = self._space
        if space is None or space.size > _MOST_RECYCLED or not np.array_equal(scales, self._scales):
            weights = np.sqrt(unknowns.weights) * reciprocal(scales)[unknowns.field]
            weights = np.append(weights, np.full(further, unknowns.comm.size**-0.5))
            space = self._space = RecyclingGmres(unknowns.comm, self._apply, weights)
            self._scales = scales
        return space

    def _report(self, excess: float) -> None:
        digits = max(np.log10(excess + 1), 0)
        self._solver.meter.report(f"orbit solve: {digits:.1f} digits to go", False)
