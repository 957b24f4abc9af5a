"""The full-order model's iterative solver: flexible GMRES with a `Preconditioner`."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np
from petsc4py import PETSc

from hpcrom.errors import ConvergenceError
from hpcrom.fom.model import FullModel
from hpcrom.fom.terms import multiply
from hpcrom.solvers.backward_error import absolute, largest
from hpcrom.solvers.blocks import Blocks
from hpcrom.solvers.fgmres import fgmres
from hpcrom.solvers.linear import MODE, LinearMap, LinearSolver, Meter
from hpcrom.solvers.preconditioner import Preconditioner
from hpcrom.solvers.scales import EPSILON, reciprocal
from hpcrom.solvers.unknowns import Unknowns
from hpcrom.study.domain import Array

MAX_ITERATIONS, RESTART = 1500, 200
"""Each restart forgets the small eigenvalue of a bifurcation, but each step holds two vectors."""
_ROUND_OFF = 30 * EPSILON
"""Of the terms of A x: a residual that can still be computed."""
_STALLED = 1e3
"""A residual that no restart lowers is accepted up to this multiple of that."""


class KrylovSolver(LinearSolver):
    """Each solution is checked by its true residual, field by field.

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
        self.keeps_factors = preconditioner.batch > 1
        self.label: str | None = None
        self.matrix, self.iterations = model.space.matrix(full=True), 0
        self._signs = unknowns.signs(7) * unknowns.free
        # A complex shift s is the real one |s| in `matrix`, and this remainder.
        self._remainder = 0j

    def factorize(self, state: Array, mu: Array, shift: float = 0.0) -> None:
        self.meter.checkpoint()
        self.label, self._remainder = None, 0j
        self.model.assemble_weak_form(self.matrix, state, self.model.theta(mu), shift)
        if not np.isfinite(self.matrix.norm(PETSc.NormType.FROBENIUS)):
            raise ConvergenceError("the Jacobian is not finite")
        self._blocks = Blocks.of(self.matrix, self.unknowns)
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
            result -= multiply(self.matrix, result * free, transpose=True) * ~free
        return np.asarray(result.reshape(right.shape))

    def multiply(self, v: Array, *, magnitudes: bool = False) -> Array:
        matrix = absolute(self.matrix) if magnitudes else self.matrix
        product = multiply(matrix, v)
        if magnitudes:
            matrix.destroy()
        return np.where(self.unknowns.free, product, v)

    @contextmanager
    def complex_shift(self, state: Array, mu: Array, shift: complex) -> Iterator[LinearMap]:
        """GMRES runs in complex numbers, preconditioned by the real J + |shift| M."""
        self.factorize(state, mu, abs(shift))
        self._remainder = shift - abs(shift)
        yield partial(self.solve, tolerance=MODE)

    def _converge(self, rights: np.ndarray, transpose: bool, tolerance: float) -> np.ndarray:
        solutions, residuals, spent, before = np.zeros_like(rights), rights, 0, np.inf
        while True:
            self.meter.checkpoint()
            start, patience = self.iterations, self.preconditioner.patience
            steps = min(self._restart, patience, self._most - spent)
            solutions, residuals, excess = self._cycle(
                rights, solutions, residuals, transpose, tolerance, steps
            )
            spent, gave_up = (
                spent + max(self.iterations - start, 1),
                self.iterations - start == steps,
            )
            if excess <= 1 or (not gave_up and 0.5 * before < excess <= _STALLED * (not tolerance)):
                return solutions
            failing = (gave_up and spent >= patience) or not excess < 0.9 * before
            if failing and spent < self._most and self.preconditioner.strengthen():
                if not excess < before:
                    solutions, residuals = np.zeros_like(rights), rights
                spent, excess = 0, np.inf
            elif spent >= self._most or not excess < 0.9 * before:
                raise ConvergenceError(
                    f"a linear solve failed: GMRES with {self.preconditioner.name} did not "
                    f'converge in {spent} iterations; try solver.linear = "direct"'
                )
            before = excess

    def _cycle(
        self,
        rights: np.ndarray,
        solutions: np.ndarray,
        residuals: np.ndarray,
        transpose: bool,
        tolerance: float,
        steps: int,
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """GMRES up to a restart. The solutions, their residuals, and the worst over its bound."""
        comm, unknowns = self.model.comm, self.unknowns
        if not largest(comm, rights):
            return solutions, residuals, 0.0
        apply = partial(self._times, transpose=transpose)
        precondition = partial(self._precondition, transpose=transpose)
        self.preconditioner.begin(transpose)
        first, start = precondition(residuals), self.iterations

        def bounds(guesses: np.ndarray) -> Array:
            pairs = zip(rights, guesses, strict=True)
            return np.array([self._bounds(*pair, transpose, tolerance) for pair in pairs])

        def watch(excess: float) -> None:
            self.iterations += 1
            self.meter.checkpoint()
            text = f"iteration {self.iterations - start}, {max(np.log10(excess + 1), 0):.1f}"
            self.meter.report(f"linear solve: {text} digits to go", False)

        # With a margin, since the bounds move with the solution.
        weights = 1.2 * reciprocal(bounds(solutions + first))[:, unknowns.field]
        solutions = solutions + fgmres(
            comm, apply, precondition, residuals, weights, steps, first, watch
        )
        residuals = rights - apply(solutions)
        sizes = np.array([self._norms(residual) for residual in residuals])
        with np.errstate(divide="ignore"):
            excess = np.where(sizes == 0, 0, sizes / bounds(solutions)).max()
        return solutions, residuals, float(excess) if np.isfinite(excess) else np.inf

    def _bounds(self, right: np.ndarray, x: np.ndarray, transpose: bool, tolerance: float) -> Array:
        """For each field, the residual that its equation may keep at a solution about like x.

        That is the `tolerance` of what drives the equation: b, and the other fields. But it is no
        less than the round-off in A x. A multiplier's equation is held to the error in the fields
        that it constrains. So no bound depends on units.
        """
        unknowns, primal = self.unknowns, self.unknowns.counted
        sizes = self._blocks.sizes.T if transpose else self._blocks.sizes
        # From a residual in the equation of field g to one as harmful in that of multiplier f.
        ratios = (sizes * reciprocal(sizes.diagonal()))[~primal][:, primal]
        given = self._norms(right)
        loads = given[primal] + given[~primal] @ reciprocal(ratios)
        drives = loads.copy()
        for f in np.flatnonzero(primal) if tolerance and len(loads) > 1 else []:
            image = self._norms(self._times(x * (unknowns.field == f), transpose))
            drives += (image * (np.arange(len(primal)) != f))[primal]
        bounds = _ROUND_OFF * (self._norms(self._times(x * self._signs, transpose)) + given)
        wanted = tolerance * (loads * reciprocal(drives)).max() * drives
        bounds[primal] = np.maximum(bounds[primal], wanted)
        bounds[~primal] = np.maximum(bounds[~primal], (ratios * bounds[primal]).max(axis=1))
        return bounds

    def _serves(self, steps: int) -> bool:
        """Whether so many iterations find the response to a random force, as for a mode."""
        unknowns = self.unknowns
        load = (unknowns.signs(9) * unknowns.weights * unknowns.dynamic * unknowns.free)[None]
        # One application smooths it, and gives each field its own units.
        rights = multiply(self.model.inertia, self._precondition(load, False))
        with np.errstate(over="ignore", invalid="ignore"):
            return self._cycle(rights, 0 * rights, rights, False, MODE, steps)[2] <= 1

    def _times(self, vectors: np.ndarray, transpose: bool) -> np.ndarray:
        """In the free rows."""
        product = _by_parts(partial(multiply, self.matrix, transpose=transpose), vectors)
        if self._remainder:
            product += self._remainder * _by_parts(partial(multiply, self.model.inertia), vectors)
        return product * self.unknowns.free

    def _precondition(self, vectors: np.ndarray, transpose: bool) -> np.ndarray:
        apply = partial(self.preconditioner.apply, transpose=transpose)
        return _by_parts(apply, vectors) * self.unknowns.free

    def _norms(self, vector: np.ndarray) -> Array:
        return np.sqrt(self.unknowns.sums(np.abs(vector) ** 2))


def _by_parts(real_map: LinearMap, vectors: np.ndarray) -> np.ndarray:
    """On complex rows too."""
    if not np.iscomplexobj(vectors):
        return real_map(vectors)
    real, imaginary = np.split(real_map(np.vstack([vectors.real, vectors.imag])), 2)
    return np.asarray(real + 1j * imaginary).reshape(vectors.shape)
