"""The factorized Jacobian, kept for as many solves as it can serve."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from itertools import count
from typing import Any

import numpy as np
from petsc4py import PETSc

from hpcrom.errors import ConvergenceError, HpcromError
from hpcrom.fom.model import FullModel
from hpcrom.parallel.groups import total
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
_instances = count()


class Factorization:
    """All methods are collective. A failure raises, where PETSc would only set a flag.

    Attributes:
        counts: the factorizations so far, by purpose.
        label: set by a caller to recognise the present factorization; each new one clears it.
        check: called before each factorization and solve, and may raise to stop the work.
    """

    def __init__(self, model: FullModel, options: Mapping[str, Any] | None = None) -> None:
        self.model = model
        self.matrix = model.space.matrix(full=True)
        self.counts: Counter[str] = Counter()
        self.purpose = "solve"
        self.label: Any = None
        self.check: Callable[[], None] = lambda: None
        self._ksp = PETSc.KSP().create(model.comm)
        prefix = f"{PREFIX}{next(_instances)}_"
        self._ksp.setOptionsPrefix(prefix)
        shared, own = PETSc.Options().getAll(), PETSc.Options(prefix)
        given = {k.removeprefix(PREFIX): v for k, v in shared.items() if k.startswith(PREFIX)}
        given = {key: value for key, value in given.items() if not key[0].isdigit()}
        chosen = {key.lstrip("-"): value for key, value in (options or {}).items()}
        self._options = own
        for key, value in (_DEFAULTS | given | chosen).items():
            own[key] = value
        self._names = list(_DEFAULTS | given | chosen)
        self._ksp.setOperators(self.matrix)
        with _blaming_options():
            self._ksp.setFromOptions()
        self._right, self._left = self.matrix.createVecs()

    @contextmanager
    def counting(self, purpose: str) -> Iterator[None]:
        before, self.purpose = self.purpose, purpose
        try:
            yield
        finally:
            self.purpose = before

    def at(self, state: Array, theta: Array, shift: float = 0.0) -> None:
        """Factorize the Jacobian plus `shift` times the inertia."""
        self.label = None
        self.model.assemble(self.matrix, state, theta, shift)
        self.factorize()

    def factorize(self) -> None:
        self.check()
        self.label = None
        self.counts[self.purpose] += 1
        if not np.isfinite(self.matrix.norm(PETSc.NormType.INFINITY)):
            raise ConvergenceError("the Jacobian is not finite")
        for _ in range(6):
            pc = self._ksp.getPC()
            pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
            self._ksp.setOperators(self.matrix)
            with _blaming_options():
                self._ksp.setUp()
            if not total(self.model.comm, abs(pc.getFailedReason())):
                return
            factor = self._mumps()
            code = factor.getMumpsInfog(1) if factor else 0
            if code == -13:
                raise HpcromError("the factorization ran out of memory; raise --ranks-per-solve")
            if factor is None or code not in _OUT_OF_WORKSPACE:
                break
            factor.setMumpsIcntl(14, 2 * factor.getMumpsIcntl(14) + 20)
            self.matrix.stateIncrease()
        raise ConvergenceError("the Jacobian is singular")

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
        if right.ndim == 2 and len(right) > 1:
            result = self._solve_block(right, transpose)
        else:
            self._right.array[:] = right
            (self._ksp.solveTranspose if transpose else self._ksp.solve)(self._right, self._left)
            result = self._left.array_r.reshape(right.shape).copy()
        failed = self._ksp.getConvergedReason() < 0 or not np.isfinite(result.sum())
        if total(self.model.comm, int(failed)):
            raise ConvergenceError("a linear solve failed")
        return result

    def _solve_block(self, right: Array, transpose: bool) -> Array:
        space, result = self.model.space, np.empty(right.shape)
        size = ((space.owned, space.size), (None, len(right)))
        blocks = [
            PETSc.Mat().createDense(size, array=values.T, comm=space.comm)
            for values in (np.ascontiguousarray(right), result)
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
        for name in self._names:
            del self._options[name]


@contextmanager
def _blaming_options() -> Iterator[None]:
    try:
        yield
    except PETSc.Error as error:
        if error.ierr not in (56, 62, 63, 86, 92):  # PETSc's codes for an unusable setting.
            raise
        cause = str(error).strip().splitlines()[-1].partition("] ")[2]
        raise KeyedError(("solver", "petsc"), f"PETSc refuses these options: {cause}") from None
