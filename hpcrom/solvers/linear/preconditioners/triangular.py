"""The preconditioner of `solver.linear = "iterative"`, which factorizes nothing of the full size.

    A = [ F  G ]        P = [ F  G ]
        [ B  0 ],           [ 0  S ],    with the Schur complement S = -B F^-1 G.

The second row is that of the multipliers, such as the pressure; other equations have F alone.
F^-1 is one cycle of `multigrid`, and S^-1 is as in `schur`.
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
    """Where the cycle fails, as on cells too coarse for the convection, F is factorized.

    That needs `spare` memory. After the n-th failure, the cycle sits out 2^n - 2 matrices.
    """

    batch, patience, quick_to_prepare = 1, 200, True

    def __init__(
        self,
        model: FullModel,
        unknowns: Unknowns,
        options: Mapping[str, object],
        meter: Meter,
        spare: bool,
    ) -> None:
        self._model, self._meter, self._spare = model, meter, spare
        self._failures = self._resting = 0
        self._primal, self._multipliers = unknowns.carried & unknowns.free, ~unknowns.carried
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
        self._meter.count_factorization()
        self._blocks = blocks
        if self._model.moves:
            assert self._model.deformation is not None
            self._follow(self._model.deformation.amplitudes(blocks.mu).tolist())
        if self._model.multipliers:
            self._schur = self._schur or schur_complement(self._model, blocks)
            self._schur.prepare(blocks, shift)
        if self._factors is not None:
            self._factors.destroy()
            self._factors = None
        if self._resting:
            self._resting -= 1
            self._factorize()
        elif not (self._cycle.prepare(blocks) or self.strengthen()):
            raise ConvergenceError(
                'a linear solve failed: multigrid breaks down; try solver.linear = "direct"'
            )

    def apply(self, rights: Array, transpose: bool) -> Array:
        rights, result = rights.copy(), np.zeros(rights.shape)
        for right, solution in zip(rights, result, strict=True) if self._schur else []:
            assert self._schur is not None
            pressure = self._schur.solve(right[self._multipliers], transpose)
            solution[self._multipliers] = pressure
            right[self._primal] -= multiply(self._gradient(transpose), pressure)
        return result + (self._factors or self._cycle).solve(rights, transpose)

    def strengthen(self) -> bool:
        if self._factors is not None or not self._spare:
            return False
        self._failures += 1
        self._resting = 2**self._failures - 2
        self._cycle.forget()
        self._factorize()
        return True

    def _follow(self, shape: list[float]) -> None:
        """Drops what was made of the G and B of another shape."""
        if shape != self._shape and self._schur is not None:
            for part in (self._schur, *self._gradients.values()):
                part.destroy()
            self._schur, self._gradients = None, {}
        self._shape = shape

    def _factorize(self) -> None:
        with self._meter.counting(FALLBACK):
            self._meter.count_factorization()
        self._meter.report("multigrid does not converge on this matrix; factorizing", True)
        self._factors = Lu(self._blocks, self._primal, single=False)

    def _gradient(self, transpose: bool) -> PETSc.Mat:
        """G, or B^T. Neither depends on the state, or on parameters other than the shape's."""
        if transpose not in self._gradients:
            sides = (self._primal, self._multipliers)[:: -1 if transpose else 1]
            block = submatrix(self._blocks.matrix, *sides)
            self._gradients[transpose] = block.transpose() if transpose else block
        return self._gradients[transpose]
