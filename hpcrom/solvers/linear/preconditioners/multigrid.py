"""One multigrid cycle on the fields that are no multipliers, such as the velocity.

It smooths, corrects on the elements of degree 1, and smooths again.

The smoother is three steps of GMRES with SOR: ILU and Chebyshev's method stall once convection
dominates. The coarse matrix is P^T A P, with the interpolation P. That of a flow is factorized,
since algebraic multigrid fails on it; any other takes a cycle of PETSc's GAMG. Its aggregates must
hold the motions that cost little energy, so it is given the rigid-body modes of the vector fields.
"""

from collections.abc import Mapping
from itertools import combinations

import numpy as np
from petsc4py import PETSc

from hpcrom.fom.forms.terms import add_to_diagonal, multiply
from hpcrom.fom.model import FullModel
from hpcrom.fom.nullspaces.candidates import rotation
from hpcrom.fom.space import Space
from hpcrom.fom.transfer import from_vertices
from hpcrom.mesh.cells import bounding_box
from hpcrom.parallel.groups import allreduce
from hpcrom.solvers.linear.blocks import Blocks, diagonal, scale, submatrix
from hpcrom.solvers.linear.ksp import Ksp
from hpcrom.solvers.linear.options import SolverOptions, split_prefix
from hpcrom.solvers.linear.preconditioners.factors import single_precision
from hpcrom.study.domain import Array, Mask

_SMOOTHER = {"mg_levels_ksp_type": "gmres", "mg_levels_ksp_max_it": 3, "mg_levels_pc_type": "sor"}
_FACTORIZED = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}
_ALGEBRAIC = {"pc_type": "gamg", "pc_gamg_coarse_eq_limit": 500} | _SMOOTHER


class Multigrid:
    """The cycle on the fields with these `names`. All methods are collective.

    Of the user's `options`, it takes those with the prefix of this block.

    Attributes:
        chosen: the free values of these fields.
    """

    def __init__(
        self, model: FullModel, chosen: Mask, names: list[str], options: Mapping[str, object]
    ) -> None:
        space = model.space
        self.chosen = chosen
        is_flow = len(names) < len(space.fields)
        # `whole` is P with a row for every value, and not just for the chosen ones.
        whole, coarse_free, self._components = from_vertices(space, names, chosen)
        injection = whole.copy()
        injection.chop(1 - 1e-6)  # P has entries of 1 at the vertices alone.
        # The coarse matrix of a flow is factorized, and so needs no modes.
        modes = rigid_body_modes(model.space_at(model.domain.middle), [] if is_flow else names)
        self._modes = multiply(injection, modes, transpose=True)
        if model.multipoint is not None:
            whole = _constrained(whole, injection, model.multipoint.matrix)
        injection.destroy()
        scale(whole, 1.0, coarse_free.astype(float))
        self._interpolation = submatrix(whole, chosen, np.ones(len(coarse_free), bool))
        whole.destroy()
        coarse = (_FACTORIZED | single_precision()) if is_flow else _ALGEBRAIC
        defaults = {"ksp_type": "preonly", "pc_type": "mg"} | _SMOOTHER
        defaults |= {f"mg_coarse_{key}": value for key, value in coarse.items()}
        self._options = SolverOptions(options, space.comm.size, split_prefix(names), defaults)
        self._cycles: dict[bool, Ksp] = {}  # The keys are the values of `transpose`.

    def prepare(self, blocks: Blocks) -> bool:
        """Sets the cycle up for a new matrix, and returns whether it can work on that."""
        self.forget()
        matrix, self._rows, self._columns = blocks.scaled(self.chosen)
        cycle = Ksp(matrix, self._options, self._set_levels)
        self._cycles[False] = cycle
        return not cycle.has_zero_diagonal() and cycle.set_up()

    def solve(self, rights: Array, transpose: bool) -> Array:
        """Applies one cycle to each row of (count, owned). The other values get zeros."""
        if transpose not in self._cycles:  # SOR has no transpose.
            matrix = self._cycles[False].matrix.transpose(PETSc.Mat())
            self._cycles[True] = Ksp(matrix, self._options, self._set_levels)
            self._cycles[True].require_set_up()
        first, last = (self._columns, self._rows) if transpose else (self._rows, self._columns)
        cycle = self._cycles[transpose]
        result = np.zeros(rights.shape)
        for row, right in zip(result, rights, strict=True):
            row[self.chosen] = cycle.solve_in_range(right[self.chosen] * first) * last
        return result

    def forget(self) -> None:
        """Frees the cycles of the present matrix."""
        while self._cycles:
            self._cycles.popitem()[1].destroy()

    def _set_levels(self, pc: PETSc.PC) -> None:
        """Gives PETSc the two levels, unless the user has chosen another preconditioner."""
        if self._options.values["pc_type"] != "mg":
            return
        coarse = pc.getOperators()[0].ptap(self._interpolation)
        coarse = _with_unit_rows(coarse, self._components)
        set_near_null_space(coarse, self._modes)
        pc.setType("mg")
        pc.setMGLevels(2)
        pc.setMGInterpolation(1, self._interpolation)
        pc.getMGCoarseSolve().setOperators(coarse)
        coarse.destroy()


def rigid_body_modes(space: Space, names: list[str]) -> Array:
    """Collective. Returns a constant in each component of these fields, and the vectors' rotations.

    The result is (modes, owned). It has no rows if no field is a vector, since GAMG takes the
    constants by itself.
    """
    fields = [space.fields[name] for name in names]
    dimension = space.data.dimension
    vectors = [field for field in fields if field.components == dimension > 1]
    if not vectors:
        return np.empty((0, space.owned))
    arms = space.points - np.mean(bounding_box(space.comm, space.points), axis=0)
    modes = [space.component(f, k).astype(float) for f in fields for k in range(f.components)]
    for field in vectors:
        for plane in combinations(range(dimension), 2):
            modes.append(rotation(space, field, plane, arms))
    return np.array(modes)


def set_near_null_space(matrix: PETSc.Mat, modes: Array) -> None:
    """Collective. Attaches the `modes`, (count, owned), to the matrix, made orthonormal."""
    if not len(modes):
        return
    gram = allreduce(matrix.comm.tompi4py(), modes @ modes.T)
    vectors = [matrix.createVecRight() for _ in modes]
    orthonormal = np.linalg.inv(np.linalg.cholesky(gram)) @ modes
    for vector, mode in zip(vectors, orthonormal, strict=True):
        vector.array[:] = mode
    near = PETSc.NullSpace().create(vectors=vectors, comm=matrix.comm)
    matrix.setNearNullSpace(near)
    for part in (near, *vectors):
        part.destroy()


def _constrained(interpolation: PETSc.Mat, injection: PETSc.Mat, expansion: PETSc.Mat) -> PETSc.Mat:
    """Returns P E, where E is the `expansion` of multi-point constraints, taken on the vertices.

    Without it no coarse function would cross a periodic seam. The given P is destroyed.
    """
    coarse = expansion.ptap(injection)
    result = interpolation.matMult(coarse)
    for part in (interpolation, coarse):
        part.destroy()
    return result


def _with_unit_rows(matrix: PETSc.Mat, components: int) -> PETSc.Mat:
    """Returns the matrix with ones on its empty diagonal, and in blocks by vertex.

    The empty rows are those of the prescribed values. The given matrix is destroyed.
    """
    (owned, size), _ = matrix.getSizes()
    rows = np.arange(*matrix.getOwnershipRange(), dtype=PETSc.IntType)
    csr = np.arange(owned + 1, dtype=PETSc.IntType), rows, np.zeros(owned)
    result = PETSc.Mat().createAIJ(((owned, size), (owned, size)), csr=csr, comm=matrix.comm)
    result.axpy(1.0, matrix, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    add_to_diagonal(result, np.where(diagonal(result) == 0, 1.0, 0.0))
    result.setBlockSize(components)
    matrix.destroy()
    return result
