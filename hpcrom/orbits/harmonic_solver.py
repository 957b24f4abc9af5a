"""The linear solver of harmonic balance: GMRES, preconditioned harmonic by harmonic.

If the Jacobian at every instant were J0, that at the orbit's mean, the harmonics would decouple:

    (J0 + i k omega M) (a_k - i b_k) = r_k.

The higher harmonics share a factorization with their neighbours, so K of them take about 3 log K.
These blocks B, bordered by the frequency's column c and the phase condition g, make

    P = [ B    c ]
        [ g^T  0 ].

GMRES runs on P^-1 A, whose residual is a state and can be measured on the fields' own scales.
"""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import dataclass
from typing import TYPE_CHECKING, NoReturn

import numpy as np

from hpcrom.errors import ConvergenceError
from hpcrom.parallel.groups import allreduce
from hpcrom.solvers.linear.fgmres import fgmres
from hpcrom.solvers.linear.interface import ESTIMATE, ComplexSolve, LinearMap, LinearSolver
from hpcrom.solvers.scales import reciprocal
from hpcrom.solvers.system import NonlinearSystem
from hpcrom.study.domain import Array

if TYPE_CHECKING:
    from hpcrom.orbits.harmonic_balance import OrbitSystem

DETUNING = 0.05 + 0.02j
"""Times omega, it is added to each shift. Without it the first block is singular at a Hopf point,
and nearly so all along a branch. The mean's block takes a tenth of its real part."""
_BAND = 1.3
"""Harmonics within this ratio share a block. They then differ less than the oscillation makes J."""
_NEAR = 0.02, 0.05, 0.15
"""Blocks are kept while omega, the mean and the scaled parameters change by less than these."""
_FINEST = 1e-9
"""The relative residual of a solve that is asked to be exact. Each caller iterates on its error."""
_PIVOT = 0.3
"""The least pivot of a border. That of A itself is 1 / (dlam / ds), so no less than 1."""
_RESTART, _CYCLES = 150, 3
"""Each step holds two orbits. One that needs more has too sharp a peak for these blocks."""


@dataclass(frozen=True)
class _Centre:
    """Where the blocks were factorized."""

    mean: Array
    mu: Array
    frequency: float


class Pool:
    """Further solvers of a steady system, and the blocks that they hold. Collective.

    The systems of all numbers of harmonics share one, so that there is one set of factors.
    """

    def __init__(self, system: NonlinearSystem) -> None:
        self.system, self._open = system, ExitStack()
        self.centre: _Centre | None = None
        self._solvers: list[LinearSolver] = []
        self._blocks: list[tuple[range, ComplexSolve]] = []

    def solvers(self, count: int) -> list[LinearSolver]:
        """So many for another use. The blocks are given up."""
        self.release()
        return [self._solver(k) for k in range(count)]

    def factorize(self, centre: _Centre, harmonics: int) -> None:
        """The blocks up to this harmonic, as far as they are not there."""
        if centre is not self.centre:
            self.release()
            self._solver(0).factorize(
                centre.mean, centre.mu, 0.1 * DETUNING.real * centre.frequency
            )
            self.centre = centre
        while (first := self._blocks[-1][0].stop if self._blocks else 1) <= harmonics:
            band = range(first, int(_BAND * first) + 1)
            shift = (0.5j * (band[0] + band[-1]) + DETUNING) * centre.frequency
            block = self._solver(len(self._blocks) + 1).complex_shift(centre.mean, centre.mu, shift)
            self._blocks.append((band, self._open.enter_context(block)))

    def solve(self, rights: Array, *, transpose: bool = False) -> Array:
        """B^-1 or B^-T, on coefficients: (count, 2 K + 1, owned)."""
        result = np.empty_like(rights)
        result[:, 0] = self._solvers[0].solve(rights[:, 0], transpose=transpose, tolerance=ESTIMATE)
        for band, block in self._blocks:
            cosines, sines = (slice(2 * band.start - i, 2 * band.stop - i, 2) for i in (1, 0))
            loads = rights[:, cosines] - 1j * rights[:, sines]
            if count := len(loads) * loads.shape[1]:
                rows = block(loads.reshape(count, rights.shape[2]), adjoint=transpose)
                solutions = rows.reshape(loads.shape)
                result[:, cosines], result[:, sines] = solutions.real, -solutions.imag
        return result

    def release(self) -> None:
        self._open.close()
        self.centre, self._blocks = None, []

    def _solver(self, number: int) -> LinearSolver:
        while len(self._solvers) <= number:
            self._solvers.append(self.system.another_solver())
        return self._solvers[number]


class HarmonicSolver(LinearSolver):
    """A `LinearSolver` without shifts, whose transpose is that of its preconditioner alone.

    Attributes:
        scales: those of the fields, by which errors are measured.
    """

    sign = 0
    quick_to_prepare = True
    rough = 0.1

    def __init__(self, system: OrbitSystem, pool: Pool) -> None:
        self.system, self.pool, self.meter = system, pool, system.steady.solver.meter
        self.label: str | None = None
        self.scales: Array = np.zeros(len(system.unknowns.counted))
        self._centre: _Centre | None = None

    def factorize(self, state: Array, mu: Array, shift: float = 0.0) -> None:
        assert not shift
        self.meter.checkpoint()
        system, self.label, self._state, self._mu = self.system, None, state.copy(), mu
        centre = _Centre(system.coefficients_of(self._state)[0], mu, system.frequency(state))
        if not centre.frequency > 0:
            raise ConvergenceError("the frequency falls to zero")
        kept = self.pool.centre
        self._centre = kept if kept is not None and self._is_near(kept, centre) else centre
        self._column = system.inertia(mu, state)
        self._borders: dict[bool, tuple[Array, Array]] = {}

    def solve(self, right: Array, *, transpose: bool = False, tolerance: float = 0.0) -> Array:
        assert not transpose

        def apply(v: Array) -> Array:
            return self.precondition(self.multiply(v))

        firsts = self.precondition(np.atleast_2d(right))
        solutions = [self._gmres(apply, first, tolerance) for first in firsts]
        return np.reshape(solutions, right.shape)

    def multiply(self, v: Array, *, magnitudes: bool = False) -> Array:
        assert not magnitudes
        return self.system.jacobian_action(self._state, self._mu, v)

    def complex_shift(self, state: Array, mu: Array, shift: complex) -> NoReturn:
        raise NotImplementedError("an orbit's stability comes from its monodromy")

    def release(self) -> None:
        self.pool.release()

    def blocks(self, right: Array, *, transpose: bool = False) -> Array:
        """B^-1 or B^-T, also for each row. The last entry becomes zero."""
        assert self._centre is not None
        rights, harmonics = np.atleast_2d(right), self.system.harmonics
        with self.meter.counting("orbits"):
            self.pool.factorize(self._centre, harmonics)
        tables = np.array([*map(self.system.coefficients_of, rights)])
        solutions = self.pool.solve(tables, transpose=transpose).reshape(len(rights), -1)
        return np.pad(solutions, ((0, 0), (0, 1))).reshape(right.shape)

    def precondition(self, right: Array, *, transpose: bool = False) -> Array:
        """P^-1 or P^-T, also for each row, by eliminating the border."""
        comm, rights = self.system.unknowns.comm, np.atleast_2d(right)
        if transpose not in self._borders:
            column, row = (self._column, self.system.phase_condition)[:: -1 if transpose else 1]
            self._borders[transpose] = self.blocks(column, transpose=transpose), row
        response, row = self._borders[transpose]
        solutions = self.blocks(rights, transpose=transpose)
        *misses, pivot = allreduce(comm, np.vstack([solutions, response]) @ row)
        with np.errstate(all="ignore"):
            last = (misses - comm.bcast(rights[:, -1])) / pivot
            solutions -= np.outer(last, response)
        solutions[:, -1] = last
        return solutions.reshape(right.shape)

    def length(self, state: Array) -> float:
        """With each field over its scale."""
        return float(np.linalg.norm(self.system.unknowns.norms(state) * reciprocal(self.scales)))

    def solve_bordered(
        self, column: Array, right: Array, *, normal: Array, weights: Array, tolerance: float
    ) -> Array:
        """[A column; n^T W] x = right. x, `right` and the unit `normal` have one more entry than X.

        P takes the same border, so GMRES does not meet the singular A of a fold.
        """
        comm, row = self.system.unknowns.comm, weights * normal[:-1]

        def across(x: Array) -> float:
            return float(allreduce(comm, row @ x[:-1]) + normal[-1] * x[-1])

        # A parameter may move the mean alone, and only that the oscillation: so two steps.
        response = self.precondition(column)
        response += self.precondition(column - self.multiply(response))
        along, sideways = np.append(-response, 1.0), np.append(normal[:-1], 0.0)
        if abs(pivot := across(along)) < _PIVOT:
            along += (np.copysign(_PIVOT, pivot) - pivot) / across(sideways) * sideways
        along /= across(along)

        def precondition(load: Array) -> Array:
            x = np.append(self.precondition(load[:-1]), 0.0)
            return x + (load[-1] - across(x)) * along

        def apply(x: Array) -> Array:
            return precondition(np.append(self.multiply(x[:-1]) + x[-1] * column, across(x)))

        return self._gmres(apply, precondition(right), tolerance)

    def _gmres(self, apply: LinearMap, first: Array, tolerance: float) -> Array:
        """Solves apply(x) = first. Any entry after those of X has the scale 1."""
        unknowns, size = self.system.unknowns, len(self.system.unknowns.field)
        sizes, tolerance = unknowns.norms(first[:size]), max(tolerance, _FINEST)
        length = float(np.hypot(self.length(first[:size]), np.linalg.norm(first[size:])))
        if not np.isfinite([*sizes, length]).all():
            raise ConvergenceError("a linear solve failed: its solution is not finite")
        if not (length or sizes.any()):
            return first
        # A field that has no scale yet takes one from this very solve.
        scales = np.where(self.scales > 0, self.scales * (length or 1.0), sizes / ESTIMATE)
        weights = np.sqrt(unknowns.weights) * reciprocal(scales)[unknowns.field]
        shared = np.full(len(first) - size, unknowns.comm.size**-0.5 / (length or 1.0))
        weights = np.append(weights, shared)[None] / tolerance
        solution, residual, excess = np.zeros_like(first), first, np.inf

        def watch(left: float) -> None:
            nonlocal excess
            excess = left
            self.meter.report(f"orbit solve: {max(np.log10(left + 1), 0):.1f} digits to go", False)

        # `apply` holds the preconditioner already.
        maps = lambda rows: apply(rows[0])[None], lambda rows: rows
        for _ in range(_CYCLES):
            rights = residual[None]
            solution += fgmres(unknowns.comm, *maps, rights, weights, _RESTART, rights, watch)[0]
            if excess <= 1 and np.isfinite(unknowns.norms(solution[:size])).all():
                return solution
            # The excess began at 1 / tolerance. At a slower rate, the cycles would not be enough.
            if not excess < tolerance ** (1 / _CYCLES - 1):
                break
            residual = first - apply(solution)
        raise ConvergenceError("GMRES does not converge on the equations of the harmonics")

    def _is_near(self, kept: _Centre, centre: _Centre) -> bool:
        domain, system = self.system.domain, self.system
        changes = (
            abs(centre.frequency / kept.frequency - 1),
            self.length(system.join((centre.mean - kept.mean)[None])),
            np.abs(domain.to_scaled(centre.mu) - domain.to_scaled(kept.mu)).max(),
        )
        return bool((np.array(changes) < _NEAR).all())
