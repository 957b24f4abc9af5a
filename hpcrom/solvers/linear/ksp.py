"""One PETSc solver on one matrix, with the causes of its failures in words."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from hpcrom.errors import HpcromError
from hpcrom.parallel.groups import Comm, allreduce
from hpcrom.solvers.linear.blocks import row_sizes
from hpcrom.solvers.linear.equilibration import scaled, sinkhorn_knopp
from hpcrom.solvers.linear.interface import SingularError
from hpcrom.solvers.linear.options import OUT_OF_MEMORY, SolverOptions
from hpcrom.study.domain import Array

# The values of INFOG(1), from "Error and warning diagnostics" in MUMPS's manual.
_MUMPS_SINGULAR = (-6, -10)
_MUMPS_NO_MEMORY = (-5, -7, -13)
_MUMPS_NO_WORKSPACE = (-8, -9, -11, -12, -14, -15, -17, -20)
_MUMPS_CAUSES = {
    **dict.fromkeys(_MUMPS_SINGULAR, "it met a zero pivot"),
    **dict.fromkeys(_MUMPS_NO_WORKSPACE, "its workspace is too small; raise mat_mumps_icntl_14"),
    -19: "it needs more memory than mat_mumps_icntl_23 allows",
    -38: "a parallel analysis needs PT-Scotch or ParMETIS, and the one asked for is missing",
    -39: "a parallel analysis does not go with the other options",
    -40: "the matrix is not positive definite",
    -50: "the ordering failed; choose another with mat_mumps_icntl_7",
    -51: "the graph is too large for an ordering with 32-bit integers",
    -52: "the ordering library has integers of another size",
    -90: "it cannot write or read its out-of-core files; see MUMPS_OOC_TMPDIR and the free space",
}
_WORKSPACE_TRIES = 6
"""Each try about doubles the margin of MUMPS's workspace, from 40% to 1,900% in all."""
# Numbers of MUMPS's controls, ICNTL, and of its global results, INFOG and RINFOG.
_ICNTL_REFINEMENT_STEPS = 10
_ICNTL_WORKSPACE_MARGIN = 14
_ICNTL_DETERMINANT = 33
_ICNTL_LOW_RANK = 35
_INFOG_ERROR = 1
_INFOG_TINY_PIVOTS = 25
_INFOG_NULL_PIVOTS = 28
_INFOG_FACTOR_ENTRIES = 29
_RINFOG_FLOPS = 3
_RINFOG_DETERMINANT = 12
_FAILED = PETSc.PC.FailedReason
_PC_CAUSES = {
    _FAILED.FACTOR_STRUCT_ZEROPIVOT: "it met a zero pivot",
    _FAILED.FACTOR_NUMERIC_ZEROPIVOT: "it met a zero pivot, as on the diagonal of a saddle point",
    _FAILED.FACTOR_OUTMEMORY: "it ran out of memory",
    _FAILED.SUBPC_ERROR: "an inner solver broke down, as at the zero pivots of a saddle point",
}


class Ksp:
    """Applies an approximation of A^-1, and does not judge the result. Collective.

    Attributes:
        exhausted: whether the last solve stopped at its limit of iterations.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        options: SolverOptions,
        equip: Callable[[PETSc.PC], None] = lambda pc: None,
    ) -> None:
        """`equip` gives the preconditioner what no option can, such as its fields or levels."""
        self.matrix = matrix
        self.exhausted = False
        self._options = options
        self._equip = equip
        # The scales of the rows and of the columns, once the factors are of an equilibrated matrix.
        self._scales: tuple[Array, Array] | None = None
        self._comm: Comm = matrix.comm.tompi4py()
        self._right, self._left = matrix.createVecs()
        self._start()

    def _start(self) -> None:
        """Creates the PETSc solver."""
        self._solved = False
        self._stale = False  # Whether it must be created anew for the next matrix.
        self._ksp = PETSc.KSP().create(self.matrix.comm)
        self._ksp.setOptionsPrefix(self._options.prefix)
        self._ksp.setOperators(self.matrix)
        with self._options.applied():
            self._equip(self._ksp.getPC())
            self._ksp.setFromOptions()

    def require_set_up(self) -> None:
        """Calls `set_up`, and raises an error that names the cause if that fails."""
        # PETSc would raise only on the ranks that own such a row, and leave the others waiting.
        if self._options.divides_by_diagonal and self.has_zero_diagonal():
            raise self._options.fault("cannot work with the zero diagonal of a saddle point")
        if self.set_up():
            return
        if self.mumps_code in _MUMPS_NO_MEMORY:
            raise HpcromError(OUT_OF_MEMORY)
        if self.mumps_code in _MUMPS_SINGULAR and self._options.values["pc_type"] == "lu":
            raise SingularError()
        raise self._options.fault(f"failed: {self.failure()}")

    def set_up(self) -> bool:
        """Factorizes the matrix, or builds its preconditioner. Returns whether that worked."""
        if self._scales is None:
            return self._set_up()
        self._scales = sinkhorn_knopp(self.matrix)
        self._ksp.getPC().setReusePreconditioner(False)
        with scaled(self.matrix, *self._scales):
            done = self._set_up()
        self._ksp.getPC().setReusePreconditioner(True)  # PETSc sees the unscaling as a change.
        return done

    def start_scaling(self) -> bool:
        """Has the matrix equilibrated from the next `set_up` on.

        It returns False if that is so already, or is impossible. Only the factors stay scaled, so
        it is impossible if anything in a solve multiplies by the matrix.
        """
        factor = self.mumps()
        if self._scales is not None or factor is None or not self.exact:
            return False
        if self.iterates or factor.getMumpsIcntl(_ICNTL_REFINEMENT_STEPS):
            return False
        ones = np.ones(self._right.local_size)
        self._scales = ones, ones
        self._stale = True  # MUMPS's analysis may depend on the values.
        return True

    def _set_up(self) -> bool:
        """Sets up on the matrix as it is, and tries again while MUMPS is short of workspace."""
        for _ in range(_WORKSPACE_TRIES):
            if self._stale:
                self._ksp.destroy()
                self._start()
            self._ksp.setOperators(self.matrix)
            with self._options.applied():
                self._ksp.setUp()
                self._ksp.getPC().setUpOnBlocks()
            failed = self.failure() is not None
            # Once MUMPS has failed, PETSc skips all its later factorizations. Other solvers
            # would keep scalings, pivots or coarse spaces that suit only their first matrix.
            factor = self.mumps()
            self._stale = failed or factor is None
            if factor is None or self.mumps_code not in _MUMPS_NO_WORKSPACE:
                break
            margin = max(factor.getMumpsIcntl(_ICNTL_WORKSPACE_MARGIN), 0)
            self._options.values["mat_mumps_icntl_14"] = 2 * margin + 20
        return not failed

    def failure(self) -> str | None:
        """Returns why the factors or the preconditioner are of no use, if any rank says so."""
        reason = self._ksp.getPC().getFailedReason()
        if not allreduce(self._comm, abs(reason)):
            return None
        code = self.mumps_code
        if code:
            return f"{_MUMPS_CAUSES.get(code, 'see its manual')} (MUMPS error {code})"
        worst = allreduce(self._comm, reason, MPI.MAX)
        return _PC_CAUSES.get(worst, "its preconditioner broke down")

    def has_zero_diagonal(self) -> bool:
        """Whether any rank has a zero on the diagonal, as a saddle point does."""
        self.matrix.getDiagonal(self._left)
        return bool(allreduce(self._comm, np.count_nonzero(self._left.array_r == 0)))

    def mumps(self) -> PETSc.Mat | None:
        """Returns the factors, if MUMPS has made them of the whole matrix."""
        pc = self._ksp.getPC()
        if self._options.direct and pc.getFactorSolverType() == "mumps":
            return pc.getFactorMatrix()
        return None

    @property
    def mumps_code(self) -> int:
        """MUMPS's error, which is negative, or 0."""
        factor = self.mumps()
        return 0 if factor is None else min(int(factor.getMumpsInfog(_INFOG_ERROR)), 0)

    @property
    def exact(self) -> bool:
        """Whether this is MUMPS's LU of A itself, and not of a matrix near to it."""
        factor = self.mumps()
        values = self._options.values
        if factor is None or values["pc_type"] != "lu":
            return False
        low_rank = factor.getMumpsIcntl(_ICNTL_LOW_RANK)
        tiny_pivots = factor.getMumpsInfog(_INFOG_TINY_PIVOTS)
        null_pivots = factor.getMumpsInfog(_INFOG_NULL_PIVOTS)
        single = str(values.get("pc_precision")).lower() == "single"
        return not (low_rank or tiny_pivots or null_pivots or single)

    @property
    def sign(self) -> int:
        """The sign of det A, or 0 unless MUMPS has computed it with `exact` factors."""
        factor = self.mumps()
        if factor is None or not self.exact or not factor.getMumpsIcntl(_ICNTL_DETERMINANT):
            return 0
        return int(np.sign(factor.getMumpsRinfog(_RINFOG_DETERMINANT)))

    @property
    def flops_per_entry(self) -> float:
        """The work of MUMPS's factorization, over the number of entries in its factors."""
        factor = self.mumps()
        assert factor is not None
        entries = factor.getMumpsInfog(_INFOG_FACTOR_ENTRIES)
        if entries < 0:  # MUMPS gives a large count in negative millions.
            entries *= -1e6
        return float(factor.getMumpsRinfog(_RINFOG_FLOPS) / max(entries, 1))

    @property
    def iterates(self) -> bool:
        """Whether a solve is a Krylov method, and not one application of the preconditioner."""
        return self._ksp.getType() not in ("preonly", "none")

    def solve_in_range(self, right: Array, transpose: bool = False) -> Array:
        """Solves with b scaled to 1, as single precision and absolute tolerances have a range."""
        sizes = row_sizes(self._comm, np.atleast_2d(right)).reshape(*right.shape[:-1], 1)
        return sizes * self.solve(right / sizes, transpose)

    def solve(self, right: Array, transpose: bool) -> Array:
        """Solves for b, (owned,), or if it does not iterate, for each row of (count, owned)."""
        if self._scales is None:
            return self._solve(right, transpose)
        rows, columns = self._scales
        if transpose:
            rows, columns = columns, rows
        return columns * self._solve(rows * right, transpose)

    def _solve(self, right: Array, transpose: bool) -> Array:
        """Solves with the matrix as it was set up. The first solve also checks the options."""
        solve = self._solve_block if right.ndim == 2 else self._solve_one
        if self._solved:
            with self._options.explaining():
                result = solve(right, transpose)
        else:
            # Nested solvers read their options as late as the first solve.
            with self._options.applied():
                result = solve(right, transpose)
            self._options.check_used(self._comm)
            self._solved = True
        self.exhausted = self._ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT
        return result

    def _solve_one(self, right: Array, transpose: bool) -> Array:
        self._right.array[:] = right
        self._left.zeroEntries()  # ksp_initial_guess_nonzero would start from another solution.
        solve = self._ksp.solveTranspose if transpose else self._ksp.solve
        solve(self._right, self._left)
        return np.array(self._left.array_r)

    def _solve_block(self, right: Array, transpose: bool) -> Array:
        """Solves for all rows at once, through dense matrices that share the arrays' memory."""
        result = np.empty(right.shape)
        size = (self.matrix.sizes[0], (None, len(right)))
        blocks = [
            PETSc.Mat().createDense(size, array=values.T, comm=self.matrix.comm)
            for values in (np.array(right, float, order="C"), result)
        ]
        solve = self._ksp.matSolveTranspose if transpose else self._ksp.matSolve
        solve(*blocks)
        for block in blocks:
            block.destroy()
        return result

    def destroy(self) -> None:
        """Frees the solver, and the matrix too."""
        for part in (self._ksp, self.matrix, self._right, self._left):
            part.destroy()
