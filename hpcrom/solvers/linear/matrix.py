"""Solves with one PETSc matrix, each checked by its backward error."""

from collections.abc import Mapping

import numpy as np
from petsc4py import PETSc

from hpcrom.errors import ConvergenceError, HpcromError
from hpcrom.parallel.groups import Comm, largest
from hpcrom.solvers.linear.backward_error import BackwardError, is_surely_below
from hpcrom.solvers.linear.equilibration import sinkhorn_knopp
from hpcrom.solvers.linear.interface import Meter
from hpcrom.solvers.linear.ksp import Ksp
from hpcrom.solvers.linear.options import SolverOptions, Splits
from hpcrom.study.domain import Array

_ACCEPTED = 1e-10
"""The largest backward error of a solve."""
_GOAL = 1e-14
"""Refinement aims at this: some fifty roundings, so that the residual can still be computed."""
_BACKWARD = 1e-6
"""A backward error of this share of a wanted relative residual meets it, even on a fine mesh."""
_LENGTHY = 150_000
"""From so many unknowns on, a factorization may take minutes."""
_MAX_REFINEMENTS = 20
"""Enough for a solver that gains half a digit each time."""


class MatrixSolver:
    """Solves A x = b or A^T x = b for an AIJ matrix A, which it owns and destroys.

    All methods are collective. A failure raises as in a `LinearSolver`, where PETSc would only set
    a flag. After a change to the values of `matrix`, `factorize` must come before `solve`.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        options: Mapping[str, object],
        meter: Meter,
        splits: Splits | None = None,
    ) -> None:
        self.matrix = matrix
        self._meter = meter
        self._splits = splits
        self._comm: Comm = matrix.comm.tompi4py()
        self._options = SolverOptions(options, self._comm.size)
        self._ksp = Ksp(matrix, self._options, self._equip)
        # The scales of the rows and the columns, which give a random load the equations' units.
        self._units: tuple[Array, Array] | None = None
        # These belong to one factorization. The keys are the values of `transpose`.
        self._transposed: Ksp | None = None
        self._errors: dict[bool, BackwardError] = {}
        self._stable: dict[bool, bool] = {}

    def factorize(self) -> None:
        """Factorizes the matrix as it is now, or builds its preconditioner."""
        self._meter.count_factorization()
        self._forget()
        if not np.isfinite(self.matrix.norm(PETSc.NormType.FROBENIUS)):  # A maximum skips NaN.
            raise ConvergenceError("the Jacobian is not finite")
        if self._options.direct:
            self._meter.report("factorizing", self.matrix.size[0] > _LENGTHY)
        self._ksp.require_set_up()

    @property
    def sign(self) -> int:
        """The sign of the determinant, or 0 if the solver does not give it."""
        return self._ksp.sign

    def solve(self, right: Array, *, transpose: bool = False, tolerance: float = 0.0) -> Array:
        """Solves for b, (owned,), or for each row of (count, owned). Several cost little more.

        An exact LU is checked at its first solve, and equilibrated if it fails. With any other
        solver, or an LU that still fails, each solution is checked and refined.
        """
        self._meter.checkpoint()
        rights = np.atleast_2d(right)
        if not len(rights):
            return right.copy()
        if not np.isfinite(largest(self._comm, rights)):
            raise ConvergenceError("a linear solve failed: its right-hand side is not finite")
        with np.errstate(over="ignore", invalid="ignore"):
            solutions = self._solve(rights, transpose, max(_GOAL, _BACKWARD * tolerance))
        if not np.isfinite(largest(self._comm, solutions)):
            raise ConvergenceError("a linear solve failed: its solution is not finite")
        return solutions.reshape(right.shape)

    def _solve(self, rights: Array, transpose: bool, goal: float) -> Array:
        """Solves for each row, and refines to the `goal` unless the LU proves to be stable."""
        at_once = self._ksp.mumps() is not None and not self._ksp.iterates
        if at_once and len(rights) > 1:
            solutions = self._ksp.solve(rights, transpose)
        else:
            solutions = np.array([self._approximate(right, transpose) for right in rights])
        if at_once and self._ksp.exact and transpose not in self._stable:
            stable = self._is_stable(solutions[0], rights[0], transpose)
            if not stable and self._ksp.start_scaling():
                self._meter.count_factorization()
                self._stable.clear()
                self._ksp.require_set_up()
                return self._solve(rights, transpose, goal)
            self._stable[transpose] = stable
            if stable and transpose in self._errors:
                self._errors.pop(transpose).destroy()  # It holds a copy of the matrix.
        if not self._stable.get(transpose):
            for solution, right in zip(solutions, rights, strict=True):
                self._refine(solution, right, transpose, goal)
        return solutions

    def _equip(self, pc: PETSc.PC) -> None:
        if self._splits is not None:
            self._splits.name_fields(pc, self._options)

    def _is_stable(self, solution: Array, right: Array, transpose: bool) -> bool:
        """Whether the LU is backward stable, by this solve or else by one with a random load.

        A solution that is zero in places, or dies away to round-off, cannot show that it is.
        """
        if is_surely_below(_ACCEPTED, self.matrix, solution, right, transpose=transpose):
            return True
        backward = self._backward_error(transpose)
        if backward.of(solution, right) <= _ACCEPTED:
            return True
        if self._units is None:
            self._units = sinkhorn_knopp(self.matrix)
        noise = np.random.default_rng(self._comm.rank).normal(size=len(right))
        rows, columns = self._units
        load = noise / (columns if transpose else rows)
        return backward.of(self._ksp.solve(load, transpose), load) <= _ACCEPTED

    def _backward_error(self, transpose: bool) -> BackwardError:
        if transpose not in self._errors:
            self._errors[transpose] = BackwardError(self.matrix, transpose=transpose)
        return self._errors[transpose]

    def _ksp_for(self, transpose: bool) -> Ksp:
        """Returns the PETSc solver to use. All but MUMPS are built again on A^T for that.

        The reason is that many preconditioners cannot apply their transpose.
        """
        if not transpose or self._ksp.mumps() is not None:
            return self._ksp
        if self._transposed is None:
            matrix = self.matrix.transpose(PETSc.Mat())
            near_null_space = self.matrix.getNearNullSpace()
            if near_null_space:
                matrix.setNearNullSpace(near_null_space)
            self._transposed = Ksp(matrix, self._options, self._equip)
            self._transposed.require_set_up()
        return self._transposed

    def _approximate(self, right: Array, transpose: bool) -> Array:
        """Applies the PETSc solver once, with no check."""
        ksp = self._ksp_for(transpose)
        solve = ksp.solve_in_range if ksp.iterates else ksp.solve
        return solve(right, transpose and ksp is self._ksp)

    def _refine(self, solution: Array, right: Array, transpose: bool, goal: float) -> None:
        """Refines in place, x <- x + A^-1 (b - A x), until the backward error is below `goal`.

        An error that no longer falls will do if it is below _ACCEPTED. Any other raises.
        """
        backward = self._backward_error(transpose)
        ksp = self._ksp_for(transpose)
        before = np.inf
        for step in range(_MAX_REFINEMENTS + 1):
            backward.prescribe(solution, right)
            residual, sizes = backward.measure(solution, right)
            errors = backward.by_row(residual, sizes)
            error = largest(self._comm, errors)
            last = step == _MAX_REFINEMENTS or ksp.exhausted or not np.isfinite(error)
            stagnant = error > 0.5 * before
            if error <= goal or (error <= _ACCEPTED and (last or stagnant)):
                return
            if last:
                raise self._inaccurate(ksp, error)
            # The round-off of the large equations would drown the residual of the small ones.
            residual[errors < 0.25 * goal] = 0
            self._meter.checkpoint()
            solution += self._approximate(residual, transpose)
            before = error

    def _inaccurate(self, ksp: Ksp, error: float) -> HpcromError:
        """Returns the error for a refinement that failed.

        It is a ConvergenceError if this one matrix is to blame, and else one that ends the run.
        """
        cause = ksp.failure()
        if cause:
            return self._options.fault(f"failed: {cause}")
        left = f"a backward error of {error:.0e}" if np.isfinite(error) else "no finite solution"
        if not ksp.exhausted:
            if ksp.exact and not self._options.given:
                return ConvergenceError(f"a linear solve failed: LU left {left}")
            return self._options.fault(f"is not accurate: even with refinement it left {left}")
        limit = self._options.values["ksp_max_it"]
        cause = f"did not converge: it left {left} at ksp_max_it = {limit}"
        if not self._options.direct and ksp.has_zero_diagonal():
            cause += '; the matrix is a saddle point, so try pc_type = "lu"'
        if "ksp_max_it" in self._options.given:  # It may be meant to cut off the hard matrices.
            return ConvergenceError(f"a linear solve failed: {self._options.name} {cause}")
        return self._options.fault(cause)

    def _forget(self) -> None:
        """Frees what belongs to the last factorization."""
        for backward in self._errors.values():
            backward.destroy()
        if self._transposed is not None:
            self._transposed.destroy()
        self._transposed = None
        self._errors.clear()
        self._stable.clear()

    def destroy(self) -> None:
        self._forget()
        self._ksp.destroy()
