"""The full-order model's solver from PETSc alone: MUMPS, or whatever `solver.petsc` names."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from hpcrom.fom.forms.terms import multiply
from hpcrom.fom.model import FullModel
from hpcrom.solvers.linear.blocks import multiply_magnitudes
from hpcrom.solvers.linear.interface import ComplexSolve, LinearSolver, Meter
from hpcrom.solvers.linear.matrix import MatrixSolver
from hpcrom.solvers.linear.options import Splits, given_options
from hpcrom.solvers.linear.preconditioners.multigrid import rigid_body_modes, set_near_null_space
from hpcrom.study.domain import Array


class PetscSolver(LinearSolver):
    """Assembles A = J + s M into `matrix`, and leaves the rest to a `MatrixSolver`. Collective."""

    def __init__(self, model: FullModel, options: Mapping[str, object], meter: Meter) -> None:
        self.model = model
        self.meter = meter
        self.label: str | None = None
        self.matrix = model.matrix()
        self._options = options
        if given_options(options).get("pc_type") == "gamg":
            space = model.space_at(model.domain.middle)
            set_near_null_space(self.matrix, rigid_body_modes(space, list(space.fields)))
        masks = {name: model.space.mask(name) for name in model.space.fields}
        self._splits = Splits(masks, model.multipliers)
        self._solver = MatrixSolver(self.matrix, options, meter, self._splits)

    def factorize(self, state: Array, mu: Array, shift: float = 0.0) -> None:
        self._assemble(state, mu, shift)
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
        """PETSc is built for real numbers, so this solves a real system of twice the size."""
        self._assemble(state, mu, shift.real)
        matrix = _real_form(self.matrix, self.model.inertia(mu), shift.imag)
        solver = MatrixSolver(matrix, self._options, self.meter, self._splits.doubled())

        def solve(right: np.ndarray, *, adjoint: bool = False) -> np.ndarray:
            parts = np.ascontiguousarray(right, complex).view(float)  # Real and imaginary in turn.
            return solver.solve(parts, transpose=adjoint).view(complex)

        try:
            solver.factorize()
            yield solve
        finally:
            solver.destroy()

    def _assemble(self, state: Array, mu: Array, shift: float) -> None:
        self.label = None
        self.model.assemble(self.matrix, state, mu, shift)


def _real_form(real: PETSc.Mat, mass: PETSc.Mat, frequency: float) -> PETSc.Mat:
    """Returns real + i frequency mass, with each entry a + ib as the block [[a, -b], [b, a]]."""
    (owned, size), _ = real.getSizes()

    def expanded(matrix: PETSc.Mat, block: Array) -> sparse.csr_matrix:
        """Returns this rank's rows, with each entry multiplied by the 2 x 2 block."""
        starts, columns, values = matrix.getValuesCSR()
        rows = sparse.csr_matrix((values, columns, starts), shape=(owned, size))
        return sparse.kron(rows, block, "csr")

    imaginary = np.array([[0, -frequency], [frequency, 0]])
    blocks = (expanded(real, np.eye(2)) + expanded(mass, imaginary)).tocsr()
    blocks.sort_indices()
    csr = blocks.indptr.astype(PETSc.IntType), blocks.indices.astype(PETSc.IntType), blocks.data
    sizes = 2 * owned, 2 * size
    return PETSc.Mat().createAIJ((sizes, sizes), csr=csr, comm=real.comm)
