"""One multigrid cycle on the fields that are no multipliers, such as the velocity.

    smooth, correct on the elements of degree 1, smooth

The smoother is three steps of GMRES with SOR: ILU and Chebyshev's method stall once convection
dominates. The coarse matrix is P^T A P, with the interpolation P. That of a flow is factorized,
since algebraic multigrid fails on it; any other takes a cycle of PETSc's GAMG.
"""

from collections.abc import Mapping

import numpy as np
from petsc4py import PETSc

from hpcrom.fom.model import FullModel
from hpcrom.fom.terms import add_to_diagonal
from hpcrom.fom.transfer import from_vertices
from hpcrom.solvers.blocks import Blocks, diagonal, scale, submatrix
from hpcrom.solvers.factors import single_precision
from hpcrom.solvers.ksp import Ksp
from hpcrom.solvers.options import SolverOptions, split_prefix
from hpcrom.study.domain import Array, Mask

_SMOOTHER = {"mg_levels_ksp_type": "gmres", "mg_levels_ksp_max_it": 3, "mg_levels_pc_type": "sor"}
_FACTORIZED = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}
_ALGEBRAIC = {"pc_type": "gamg", "pc_gamg_coarse_eq_limit": 500} | _SMOOTHER


class Multigrid:
    """All methods are collective. `options` are the user's for the PETSc solver of this block.

    Attributes:
        chosen: the free values of these fields.
    """

    def __init__(
        self, model: FullModel, chosen: Mask, names: list[str], options: Mapping[str, object]
    ) -> None:
        space = model.space
        self.chosen, flow = chosen, len(names) < len(space.fields)
        whole, coarse_free, self._components = from_vertices(space, names, chosen)
        if model.multipoint is not None:
            whole = _constrained(whole, model.multipoint.matrix)
        scale(whole, 1.0, 1.0 * coarse_free)
        self._interpolation = submatrix(whole, chosen, np.ones(len(coarse_free), bool))
        whole.destroy()
        coarse = _FACTORIZED | single_precision() if flow else _ALGEBRAIC
        defaults = {"ksp_type": "preonly", "pc_type": "mg"} | _SMOOTHER
        defaults |= {f"mg_coarse_{key}": value for key, value in coarse.items()}
        self._options = SolverOptions(options, space.comm.size, split_prefix(names), defaults)
        self._cycles: dict[bool, Ksp] = {}

    def prepare(self, blocks: Blocks) -> bool:
        """False if it cannot work on this matrix."""
        self.forget()
        matrix, self._rows, self._columns = blocks.scaled(self.chosen)
        self._cycles[False] = cycle = Ksp(matrix, self._options, self._levels)
        return not cycle.has_zero_diagonal() and cycle.set_up()

    def solve(self, rights: Array, transpose: bool) -> Array:
        if transpose not in self._cycles:  # SOR has no transpose.
            matrix = self._cycles[False].matrix.transpose(PETSc.Mat())
            self._cycles[True] = Ksp(matrix, self._options, self._levels)
            self._cycles[True].require_set_up()
        first, last = (self._columns, self._rows) if transpose else (self._rows, self._columns)
        cycle, result = self._cycles[transpose], np.zeros(rights.shape)
        for row, right in zip(result, rights, strict=True):
            row[self.chosen] = cycle.solve_in_range(right[self.chosen] * first) * last
        return result

    def forget(self) -> None:
        while self._cycles:
            self._cycles.popitem()[1].destroy()

    def _levels(self, pc: PETSc.PC) -> None:
        if self._options.values["pc_type"] != "mg":
            return
        coarse = pc.getOperators()[0].ptap(self._interpolation)
        coarse = _with_unit_rows(coarse, self._components)
        pc.setType("mg")
        pc.setMGLevels(2)
        pc.setMGInterpolation(1, self._interpolation)
        pc.getMGCoarseSolve().setOperators(coarse)
        coarse.destroy()


def _constrained(interpolation: PETSc.Mat, expansion: PETSc.Mat) -> PETSc.Mat:
    """In place of this one: P E, with E on the vertices. Else no coarse function crosses a seam."""
    injection = interpolation.copy()
    injection.chop(1 - 1e-6)  # P has entries of 1 at the vertices alone.
    coarse = expansion.ptap(injection)
    result = interpolation.matMult(coarse)
    for part in (interpolation, injection, coarse):
        part.destroy()
    return result


def _with_unit_rows(matrix: PETSc.Mat, components: int) -> PETSc.Mat:
    """In place of this one, with ones for the prescribed values, and in blocks by vertex."""
    (owned, size), _ = matrix.getSizes()
    rows = np.arange(*matrix.getOwnershipRange(), dtype=PETSc.IntType)
    csr = np.arange(owned + 1, dtype=PETSc.IntType), rows, np.zeros(owned)
    result = PETSc.Mat().createAIJ(((owned, size),) * 2, csr=csr, comm=matrix.comm)
    result.axpy(1.0, matrix, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    add_to_diagonal(result, 1.0 * (diagonal(result) == 0))
    result.setBlockSize(components)
    matrix.destroy()
    return result
