"""The preconditioner of `solver.linear = "iterative"`, which factorizes nothing of the full size.

    A = [ F  G ]        P = [ F  G ]
        [ B  0 ],           [ 0  S ],    with the Schur complement S = -B F^-1 G.

The second row is that of the multipliers, such as the pressure, and the first that of the other,
primal fields. Equations with no multiplier have F alone. F^-1 is one cycle of `multigrid`, and S^-1
is one of the approximations of `schur`. All methods are collective.
"""

from collections.abc import Callable, Mapping

import numpy as np
from petsc4py import PETSc

from hpcrom.errors import ConvergenceError
from hpcrom.fom.forms.terms import multiply
from hpcrom.fom.model import FullModel
from hpcrom.solvers.linear.blocks import Blocks, submatrix
from hpcrom.solvers.linear.interface import FALLBACK, Meter
from hpcrom.solvers.linear.preconditioners.factors import Lu
from hpcrom.solvers.linear.preconditioners.interface import Preconditioner
from hpcrom.solvers.linear.preconditioners.multigrid import Multigrid
from hpcrom.solvers.linear.preconditioners.schur import Schur, schur_complement
from hpcrom.solvers.unknowns import Unknowns
from hpcrom.study.domain import Array


class BlockTriangular(Preconditioner):
    """Applies P^-1 by block back-substitution.

    Where the cycle fails, as on cells too coarse for the convection, F is factorized if there is
    `spare` memory. After the n-th failure, the next 2^n - 2 matrices are factorized at once.
    """

    batch = 1
    patience = 200
    quick_to_prepare = True

    def __init__(
        self,
        model: FullModel,
        unknowns: Unknowns,
        options: Mapping[str, object],
        meter: Meter,
        *,
        spare: bool,
    ) -> None:
        self._model = model
        self._meter = meter
        self._spare = spare
        self._failures = 0
        self._cycles_to_skip = 0
        self._primal = unknowns.carried & unknowns.free
        self._multipliers = ~unknowns.carried
        self._names = [name for name in model.space.fields if name not in model.multipliers]
        self._cycle = Multigrid(model, self._primal, self._names, options)
        self._factors: Lu | None = None
        self._schur: Schur | None = None
        self._gradients: dict[bool, PETSc.Mat] = {}
        self._shape: list[float] = []

    @property
    def name(self) -> str:
        return "multigrid" if self._factors is None else f"LU of {' and '.join(self._names)}"

    def prepare(self, blocks: Blocks, shift: float, serves: Callable[[int], bool]) -> None:
        """Sets up S, and for F either the cycle or, if that fails or is to be skipped, an LU."""
        self._meter.count_factorization()
        self._blocks = blocks
        self._set_shape(self._model.deformation.amplitudes(blocks.mu).tolist())
        if self._model.multipliers:
            self._schur = self._schur or schur_complement(self._model, blocks)
            self._schur.prepare(blocks, shift)
        if self._factors is not None:
            self._factors.destroy()
            self._factors = None
        if self._cycles_to_skip:
            self._cycles_to_skip -= 1
            self._factorize()
        elif not (self._cycle.prepare(blocks) or self.strengthen()):
            raise ConvergenceError(
                'a linear solve failed: multigrid breaks down; try solver.linear = "direct"'
            )

    def apply(self, rights: Array, transpose: bool) -> Array:
        """Solves S p = b_p, and then F u = b_u - G p, for each row b."""
        rights = rights.copy()
        result = np.zeros(rights.shape)
        if self._schur is not None:
            for right, solution in zip(rights, result, strict=True):
                pressure = self._schur.solve(right[self._multipliers], transpose)
                solution[self._multipliers] = pressure
                right[self._primal] -= multiply(self._gradient(transpose), pressure)
        return result + (self._factors or self._cycle).solve(rights, transpose)

    def strengthen(self) -> bool:
        """Replaces the cycle by the LU of F, if there is memory for that."""
        if self._factors is not None or not self._spare:
            return False
        self._failures += 1
        self._cycles_to_skip = 2**self._failures - 2
        self._cycle.forget()
        self._factorize()
        return True

    def _set_shape(self, shape: list[float]) -> None:
        """Notes the amplitudes of the deformation, and drops what was made for another shape."""
        if shape != self._shape and self._schur is not None:
            for part in (self._schur, *self._gradients.values()):
                part.destroy()
            self._schur = None
            self._gradients.clear()
        self._shape = shape

    def _factorize(self) -> None:
        """Makes the LU of F, which takes the place of the cycle for this matrix."""
        with self._meter.counting(FALLBACK):
            self._meter.count_factorization()
        self._meter.report("multigrid does not converge on this matrix; factorizing", True)
        self._factors = Lu(self._blocks, self._primal, single=False)

    def _gradient(self, transpose: bool) -> PETSc.Mat:
        """Returns G or B^T. Neither depends on the state, or on any parameter but the shape."""
        if transpose not in self._gradients:
            matrix = self._blocks.matrix
            if transpose:
                block = submatrix(matrix, self._multipliers, self._primal).transpose()
            else:
                block = submatrix(matrix, self._primal, self._multipliers)
            self._gradients[transpose] = block
        return self._gradients[transpose]
