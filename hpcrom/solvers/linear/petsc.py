"""The full-order model's solver from PETSc alone: MUMPS, or whatever `solver.petsc` names."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from hpcrom.fom.forms.terms import multiply
from hpcrom.fom.model import FullModel
from hpcrom.solvers.linear.blocks import multiply_magnitudes
from hpcrom.solvers.linear.interface import ComplexSolve, LinearSolver, Meter
from hpcrom.solvers.linear.matrix import MatrixSolver
from hpcrom.solvers.linear.options import Splits, given_options
from hpcrom.solvers.linear.preconditioners.multigrid import rigid_body_modes, set_near_null_space
from hpcrom.solvers.linear.real_form import empty_real_form, fill_real_form
from hpcrom.study.domain import Array


class PetscSolver(LinearSolver):
    """Assembles A = J + s M into `matrix`, and leaves the rest to a `MatrixSolver`. Collective.

    It has one of those for real shifts and one for complex ones. Each is made when it is first
    needed, and keeps its matrix and its symbolic analysis until `release`.
    """

    def __init__(self, model: FullModel, options: Mapping[str, object], meter: Meter) -> None:
        self.model = model
        self.meter = meter
        self.label: str | None = None
        self._options = options
        masks = {name: model.space.mask(name) for name in model.space.fields}
        self._splits = Splits(masks, model.multipliers)
        self._real: MatrixSolver | None = None
        self._complex: MatrixSolver | None = None
        if given_options(options):
            self._real = self._new_real()  # It refuses faulty options before any work is done.

    @property
    def matrix(self) -> PETSc.Mat:
        return self._solver.matrix

    @property
    def _solver(self) -> MatrixSolver:
        """That for real shifts."""
        if self._real is None:
            self._real = self._new_real()
        return self._real

    def factorize(self, state: Array, mu: Array, shift: float = 0.0) -> None:
        self.label = None
        self.model.assemble(self.matrix, state, mu, shift)
        self._solver.factorize()

    def solve(self, right: Array, *, transpose: bool = False, tolerance: float = 0.0) -> Array:
        return self._solver.solve(right, transpose=transpose, tolerance=tolerance)

    @property
    def sign(self) -> int:
        return self._solver.sign

    def multiply(self, v: Array, *, magnitudes: bool = False) -> Array:
        return multiply_magnitudes(self.matrix, v) if magnitudes else multiply(self.matrix, v)

    @contextmanager
    def complex_shift(self, state: Array, mu: Array, shift: complex) -> Iterator[ComplexSolve]:
        """PETSc is built for real numbers, so this solves the real form, of twice the size."""
        self.label = None
        real = self.model.scratch_matrix if self._real is None else self.matrix
        self.model.assemble(real, state, mu, shift.real)
        mass = self.model.inertia(mu)
        if self._complex is None:
            matrix = empty_real_form(real, mass)
            self._complex = MatrixSolver(matrix, self._options, self.meter, self._splits.doubled())
        solver = self._complex
        fill_real_form(solver.matrix, real, mass, shift.imag)
        solver.factorize()

        def solve(right: np.ndarray, *, adjoint: bool = False) -> np.ndarray:
            parts = np.ascontiguousarray(right, complex).view(float)  # Real and imaginary in turn.
            return solver.solve(parts, transpose=adjoint).view(complex)

        yield solve

    def release(self) -> None:
        self.label = None
        for solver in (self._real, self._complex):
            if solver is not None:
                solver.destroy()
        self._real = None
        self._complex = None

    def _new_real(self) -> MatrixSolver:
        model = self.model
        matrix = model.matrix()
        if given_options(self._options).get("pc_type") == "gamg":
            space = model.space_at(model.domain.middle)
            set_near_null_space(matrix, rigid_body_modes(space, list(space.fields)))
        return MatrixSolver(matrix, self._options, self.meter, self._splits)
