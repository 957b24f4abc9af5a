"""The rightmost eigenvalues of a linear map of states, by SLEPc's Krylov-Schur method."""

from typing import Any

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from hpcrom.errors import HpcromError
from hpcrom.parallel.groups import allreduce
from hpcrom.solvers.balancing import Balancing
from hpcrom.solvers.linear.interface import PREFIX, LinearMap
from hpcrom.study.domain import Array

_RESTARTS = 10
"""The eigenvalues that are sought stand well apart, so more would not help."""


class _Operator:
    """A linear map as a PETSc shell matrix. It keeps the first `error` that the map raises."""

    def __init__(self, apply: LinearMap) -> None:
        self.apply = apply
        self.error: HpcromError | None = None

    def mult(self, _: Any, source: PETSc.Vec, target: PETSc.Vec) -> None:
        """Sets the target to the map of the source. PETSc calls it by this name."""
        # An exception must not cross SLEPc's C frames: act as the identity until it returns.
        if self.error is None:
            try:
                target.array[:] = self.apply(source.array_r)
                return
            except HpcromError as error:
                self.error = error
        source.copy(target)


def rightmost(
    balancing: Balancing, apply: LinearMap, start: Array, count: int, tolerance: float, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Collective. Returns about `count` eigenvalues of `apply`, as far as they converge.

    Their vectors follow as rows, in the coordinates of the `balancing`. `start` is a state, and
    `size` is the dimension of the Krylov space.
    """
    operator = _Operator(lambda x: balancing.coordinates(apply(balancing.state(x))))
    comm = balancing.unknowns.comm
    owned = len(balancing.factors)
    dimension = int(allreduce(comm, owned))
    shape = owned, dimension
    matrix = PETSc.Mat().createPython((shape, shape), operator, comm=comm)
    matrix.setUp()
    real, imaginary = matrix.createVecs()
    eps = SLEPc.EPS().create(comm)
    try:
        eps.setOptionsPrefix(PREFIX)
        eps.setOperators(matrix)
        eps.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        eps.setDimensions(max(min(count, dimension // 4), 1), min(size, dimension))
        eps.setTolerances(tolerance, _RESTARTS)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        real.array[:] = balancing.coordinates(start)
        eps.setInitialSpace(real)
        eps.setFromOptions()
        eps.solve()
        if operator.error is not None:
            raise operator.error
        values = np.empty(eps.getConverged(), complex)
        vectors = np.empty((len(values), owned), complex)
        for i in range(len(values)):
            values[i] = eps.getEigenpair(i, real, imaginary)
            vectors[i] = real.array_r + 1j * imaginary.array_r
        return values, vectors
    finally:
        for part in (eps, matrix, real, imaginary):
            part.destroy()
