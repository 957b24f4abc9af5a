"""The full-order model's iterative solver: flexible GMRES with a `Preconditioner`."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np
from petsc4py import PETSc

from hpcrom.errors import ConvergenceError
from hpcrom.fom.forms.terms import multiply
from hpcrom.fom.model import FullModel
from hpcrom.parallel.groups import largest
from hpcrom.solvers.linear.backward_error import multiply_magnitudes, row_sizes
from hpcrom.solvers.linear.blocks import Blocks
from hpcrom.solvers.linear.fgmres import fgmres
from hpcrom.solvers.linear.interface import MODE, ComplexSolve, LinearMap, LinearSolver, Meter
from hpcrom.solvers.linear.iterates import Iterates
from hpcrom.solvers.linear.preconditioners.interface import Preconditioner
from hpcrom.solvers.unknowns import Unknowns
from hpcrom.study.domain import Array

MAX_ITERATIONS, RESTART = 1500, 200
"""Each restart forgets the small eigenvalue of a bifurcation, but each step holds two vectors."""
_STALLED = 1e3
"""A residual that no restart lowers is accepted up to this multiple of its round-off."""
_SLOW = 1e-3
"""A preconditioner must gain this much within its patience."""


class KrylovSolver(LinearSolver):
    """Each solution is checked by its true residual, as `Iterates` says.

    Attributes:
        matrix: J + s M, with the weak form even in the rows of the prescribed values.
        iterations: of all solves so far; those of several vectors together count once.
    """

    sign = 0

    def __init__(
        self,
        model: FullModel,
        unknowns: Unknowns,
        preconditioner: Preconditioner,
        meter: Meter,
        limits: tuple[int, int] = (MAX_ITERATIONS, RESTART),
    ) -> None:
        self.model, self.unknowns, self.meter = model, unknowns, meter
        self.preconditioner, (self._most, self._restart) = preconditioner, limits
        self.keeps_factors = preconditioner.keeps_factors
        self.quick_to_prepare = preconditioner.quick_to_prepare
        self.label: str | None = None
        self.matrix, self.iterations = model.matrix(), 0
        # A complex shift s is the real one |s| in `matrix`, and this remainder.
        self._remainder = 0j

    def factorize(self, state: Array, mu: Array, shift: float = 0.0) -> None:
        self.meter.checkpoint()
        self.label, self._remainder = None, 0j
        self.model.assemble_weak_form(self.matrix, state, mu, shift)
        if not np.isfinite(self.matrix.norm(PETSc.NormType.FROBENIUS)):
            raise ConvergenceError("the Jacobian is not finite")
        self._blocks = Blocks.of(self.matrix, self.unknowns, mu)
        self.preconditioner.prepare(self._blocks, shift, self._serves)

    def solve(self, right: Array, *, transpose: bool = False, tolerance: float = 0.0) -> Array:
        rights, free, batch = np.atleast_2d(right), self.unknowns.free, self.preconditioner.batch
        if not np.isfinite(largest(self.model.comm, rights)):
            raise ConvergenceError("a linear solve failed: its right-hand side is not finite")
        # The prescribed values have unit rows, so they are known first, or for A^T, last.
        result = rights * ~free
        if not transpose and largest(self.model.comm, result):
            rights = rights - self._times(result, False)
        for part in (slice(first, first + batch) for first in range(0, len(rights), batch)):
            with np.errstate(over="ignore", invalid="ignore"):
                result[part] += self._converge(rights[part] * free, transpose, tolerance)
        if transpose:
            result -= self._product(result * free, True) * ~free
        return np.asarray(result.reshape(right.shape))

    def release(self) -> None:
        self.label = None
        self.preconditioner.release()

    def multiply(self, v: Array, *, magnitudes: bool = False) -> Array:
        product = multiply_magnitudes(self.matrix, v) if magnitudes else multiply(self.matrix, v)
        return np.where(self.unknowns.free, product, v)

    @contextmanager
    def complex_shift(self, state: Array, mu: Array, shift: complex) -> Iterator[ComplexSolve]:
        """GMRES runs in complex numbers, preconditioned by the real J + |shift| M."""
        self.factorize(state, mu, abs(shift))
        self._remainder = shift - abs(shift)

        def solve(right: np.ndarray, *, adjoint: bool = False) -> np.ndarray:
            if adjoint:
                return self.solve(right.conj(), transpose=True, tolerance=MODE).conj()
            return self.solve(right, tolerance=MODE)

        yield solve

    @property
    def _inertia(self) -> PETSc.Mat:
        return self.model.inertia(self._blocks.mu)

    def _converge(self, rights: np.ndarray, transpose: bool, tolerance: float) -> np.ndarray:
        """Restarts GMRES while it gains, and then tries a stronger preconditioner."""
        sizes = row_sizes(self.model.comm, rights)[:, None]  # Squares must not overflow.
        task, spent, afresh = self._task(rights / sizes, transpose, tolerance), 0, False
        while not task.is_solved():
            self.meter.checkpoint()
            steps = min(self._restart, self.preconditioner.patience, self._most - spent)
            taken, gain = self._cycle(task, steps)
            spent += max(taken, 1)
            slow = taken == steps and not gain < _SLOW ** (taken / self.preconditioner.patience)
            stalled = taken < steps and not gain < 0.5
            if task.is_solved(_STALLED if stalled else 1.0):
                break
            if stalled and not afresh and self.preconditioner.forget():
                task, afresh = self._task(task.rights, transpose, tolerance), True
            elif (slow or stalled) and spent < self._most and self.preconditioner.strengthen():
                task, spent = self._task(task.rights, transpose, tolerance), 0
            elif stalled or spent >= self._most or not gain < 0.9:
                raise ConvergenceError(
                    f"a linear solve failed: GMRES with {self.preconditioner.name} did not "
                    f'converge in {spent} iterations; try solver.linear = "direct"'
                )
        return np.asarray(task.solutions * sizes)

    def _task(self, rights: np.ndarray, transpose: bool, tolerance: float) -> Iterates:
        apply = partial(self._times, transpose=transpose)
        return Iterates(self._blocks, apply, rights, transpose, tolerance)

    def _cycle(self, task: Iterates, steps: int) -> tuple[int, float]:
        """GMRES up to a restart. Returns its steps, and the factor by which the residuals fell."""
        start = self.iterations

        def precondition(vectors: np.ndarray) -> np.ndarray:
            return self._precondition(vectors, task.transpose)

        def watch(excess: float) -> None:
            self.iterations += 1
            self.meter.checkpoint()
            text = f"iteration {self.iterations - start}, {max(np.log10(excess + 1), 0):.1f}"
            self.meter.report(f"linear solve: {text} digits to go", False)

        self.preconditioner.begin(task.transpose)
        first = precondition(task.residuals)
        weights = task.weights(first)
        arguments = task.apply, precondition, task.residuals, weights, steps, first, watch
        gain = task.advance(fgmres(self.model.comm, *arguments), weights)
        return self.iterations - start, gain

    def _serves(self, steps: int) -> bool:
        """Whether so many iterations find the response to a random force, as for a mode."""
        unknowns = self.unknowns
        load = (unknowns.signs(9) * unknowns.weights * unknowns.dynamic * unknowns.free)[None]
        # One application smooths it, and gives each field its own units.
        rights = multiply(self._inertia, self._precondition(load, False))
        with np.errstate(over="ignore", invalid="ignore"):
            self._cycle(task := self._task(rights, False, MODE), steps)
            return task.is_solved()

    def _times(self, vectors: np.ndarray, transpose: bool) -> np.ndarray:
        """In the free rows."""
        return self._product(vectors, transpose) * self.unknowns.free

    def _product(self, vectors: np.ndarray, transpose: bool) -> np.ndarray:
        product = _by_parts(partial(multiply, self.matrix, transpose=transpose), vectors)
        if self._remainder:
            inertia = partial(multiply, self._inertia, transpose=transpose)
            product += self._remainder * _by_parts(inertia, vectors)
        return product

    def _precondition(self, vectors: np.ndarray, transpose: bool) -> np.ndarray:
        apply = partial(self.preconditioner.apply, transpose=transpose)
        return _by_parts(apply, vectors) * self.unknowns.free


def _by_parts(real_map: LinearMap, vectors: np.ndarray) -> np.ndarray:
    """On complex rows too."""
    if not np.iscomplexobj(vectors):
        return real_map(vectors)
    real, imaginary = np.split(real_map(np.vstack([vectors.real, vectors.imag])), 2)
    return np.asarray(real + 1j * imaginary).reshape(vectors.shape)
