"""The factorized Jacobian, kept for as many solves as it can serve."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from itertools import count
from typing import Any

from mpi4py import MPI  # noqa: F401  (PETSc and DOLFINx need it loaded first)

import numpy as np
from petsc4py import PETSc

from hpcrom.errors import ConvergenceError, HpcromError
from hpcrom.fom.model import FullModel
from hpcrom.parallel.groups import Comm, total
from hpcrom.study.checks import KeyedError
from hpcrom.study.domain import Array

PREFIX = "hpcrom_"
_DEFAULTS = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 40,
    "mat_mumps_icntl_33": 1,  # The determinant, whose sign shows a branch point or a jump.
}
_OUT_OF_WORKSPACE = (-8, -9, -14, -15, -17, -20)
_NO_MEMORY, _NO_SUCH_SOLVER = 55, 92
_OUT_OF_MEMORY = "the factorization ran out of memory; raise --ranks-per-solve"
_KEY = ("solver", "petsc")
_instances = count()


class SingularError(ConvergenceError):
    """The factorization met a zero pivot."""


class LinearSolver:
    """Solves A x = b or A^T x = b for an AIJ matrix A, which it owns and destroys.

    All methods are collective. A failure raises, where PETSc would only set a flag.

    Attributes:
        matrix: A. Its values may change before each `factorize`.
        counts: the factorizations so far, by purpose.
        check: called before each factorization and solve, and may raise to stop the work.
    """

    def __init__(self, matrix: PETSc.Mat, options: Mapping[str, Any] | None = None) -> None:
        self.matrix = matrix
        self.counts: Counter[str] = Counter()
        self.purpose = "solve"
        self.check: Callable[[], None] = lambda: None
        self._comm: Comm = matrix.comm.tompi4py()
        self._options = _Options(options or {})
        self._start()
        self._right, self._left = self.matrix.createVecs()

    def _start(self) -> None:
        self._solved = self._failed = False
        self._ksp = PETSc.KSP().create(self._comm)
        self._ksp.setOptionsPrefix(self._options.prefix)
        self._ksp.setOperators(self.matrix)
        with self._options.applied():
            self._ksp.setFromOptions()

    @contextmanager
    def counting(self, purpose: str) -> Iterator[None]:
        before, self.purpose = self.purpose, purpose
        try:
            yield
        finally:
            self.purpose = before

    def factorize(self) -> None:
        self.check()
        self.counts[self.purpose] += 1
        if not np.isfinite(self.matrix.norm(PETSc.NormType.FROBENIUS)):  # A maximum skips NaN.
            raise ConvergenceError("the Jacobian is not finite")
        for _ in range(6):
            if self._failed:  # Once MUMPS has failed, PETSc skips all its later factorizations.
                self._ksp.destroy()
                self._start()
            self._ksp.setOperators(self.matrix)
            with self._options.applied():
                self._ksp.setUp()
            self._failed = bool(total(self._comm, abs(self._ksp.getPC().getFailedReason())))
            if not self._failed:
                return
            factor = self._mumps()
            code = factor.getMumpsInfog(1) if factor else 0
            if code == -13:
                raise HpcromError(_OUT_OF_MEMORY)
            if factor is None or code not in _OUT_OF_WORKSPACE:
                break
            self._options.values["mat_mumps_icntl_14"] = 2 * max(factor.getMumpsIcntl(14), 0) + 20
        raise SingularError("the Jacobian is singular")

    @property
    def sign(self) -> int:
        """The sign of the determinant, or 0 if the solver does not give it."""
        factor = self._mumps()
        if factor is None or not factor.getMumpsIcntl(33):
            return 0
        return int(np.sign(factor.getMumpsRinfog(12)))

    def solve(self, right: Array, *, transpose: bool = False) -> Array:
        """Solve for one state, or for each row of (count, owned): several cost little more."""
        self.check()
        if right.ndim == 2 and not len(right):
            return right.copy()
        if self._solved:
            result = self._solve(right, transpose)
        else:
            # Nested solvers read their options as late as the first solve.
            with self._options.applied():
                result = self._solve(right, transpose)
            self._options.check_used(self._comm)
            self._solved = True
        failed = self._ksp.getConvergedReason() < 0 or not np.isfinite(result.sum())
        if total(self._comm, int(failed)):
            raise ConvergenceError("a linear solve failed")
        return result

    def _solve(self, right: Array, transpose: bool) -> Array:
        if right.ndim == 2 and len(right) > 1:
            # A block solve by iteration reports the outcome of its last column only.
            if self._ksp.getType() == "preonly":
                return self._solve_block(right, transpose)
            result = np.full(right.shape, np.nan)
            for i, row in enumerate(right):
                result[i] = self._solve(row, transpose)
                if self._ksp.getConvergedReason() < 0:
                    break
            return result
        self._right.array[:] = right
        (self._ksp.solveTranspose if transpose else self._ksp.solve)(self._right, self._left)
        return np.array(self._left.array_r.reshape(right.shape))

    def _solve_block(self, right: Array, transpose: bool) -> Array:
        result = np.empty(right.shape)
        size = (self.matrix.sizes[0], (None, len(right)))
        blocks = [
            PETSc.Mat().createDense(size, array=values.T, comm=self.matrix.comm)
            for values in (np.array(right, float, order="C"), result)
        ]
        (self._ksp.matSolveTranspose if transpose else self._ksp.matSolve)(*blocks)
        for block in blocks:
            block.destroy()
        return result

    def _mumps(self) -> PETSc.Mat | None:
        pc = self._ksp.getPC()
        if pc.getType() == "lu" and pc.getFactorSolverType() == "mumps":
            return pc.getFactorMatrix()
        return None

    def destroy(self) -> None:
        for part in (self._ksp, self.matrix, self._right, self._left):
            part.destroy()


class Factorization(LinearSolver):
    """The solver for a model's Jacobian.

    Attributes:
        label: set by a caller to recognise the present factorization; each new one clears it.
    """

    def __init__(self, model: FullModel, options: Mapping[str, Any] | None = None) -> None:
        super().__init__(model.space.matrix(full=True), options)
        self.model = model
        self.label: Any = None

    def at(self, state: Array, theta: Array, shift: float = 0.0) -> None:
        """Factorize the Jacobian plus `shift` times the inertia."""
        self.label = None
        self.model.assemble(self.matrix, state, theta, shift)
        self.factorize()

    def factorize(self) -> None:
        self.label = None
        super().factorize()

    def sibling(self, matrix: PETSc.Mat) -> LinearSolver:
        """A solver for another matrix, with the present options, purpose, check and counts."""
        solver = LinearSolver(matrix, self._options.chosen)
        solver.counts, solver.purpose, solver.check = self.counts, self.purpose, self.check
        return solver


class _Options:
    """One solver's options: the defaults, then PETSc's own with PREFIX, then the study's.

    They are in PETSc's database only while in use, since it prints those left over at exit.
    """

    def __init__(self, chosen: Mapping[str, Any]) -> None:
        self.prefix = f"{PREFIX}{next(_instances)}_"
        shared = PETSc.Options().getAll()
        self._shared = {
            k.removeprefix(PREFIX): v for k, v in shared.items() if k.startswith(PREFIX)
        }
        self.chosen = {key.lstrip("-").lower(): value for key, value in chosen.items()}
        self.values = _DEFAULTS | self._shared | self.chosen
        self._used: set[str] = set()
        for key in self.chosen:
            if not re.fullmatch(r"\w{1,200}", key, re.ASCII):
                raise KeyedError(_KEY, f"'{key}' is not the name of an option")

    @contextmanager
    def applied(self) -> Iterator[None]:
        database = PETSc.Options(self.prefix)
        try:
            for key, value in self.values.items():
                database[key] = value
            yield
        except PETSc.Error as error:
            if error.ierr == _NO_MEMORY:
                raise HpcromError(_OUT_OF_MEMORY) from None
            if not (self._shared or self.chosen or error.ierr == _NO_SUCH_SOLVER):
                raise
            lines = [line.partition("] ")[2] for line in str(error).splitlines()]
            cause = " ".join(line for line in lines if line and "() at " not in line)
            raise KeyedError(_KEY, f"PETSc refuses these options: {cause}") from None
        finally:
            for key in self.values:
                if PETSc.Options().used(self.prefix + key):
                    self._used.add(key)
                    PETSc.Options(PREFIX).hasName(key)  # Marks a shared option as used too.
                del database[key]

    def check_used(self, comm: Comm) -> None:
        """Collective. PETSc ignores a misspelt option, so the solver would not be the one meant."""
        unused = sorted(set(self.chosen).difference(*comm.allgather(self._used)))
        if unused:
            raise KeyedError(_KEY, f"the chosen solver has no option {', '.join(unused)}")
