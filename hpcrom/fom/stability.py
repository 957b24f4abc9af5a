"""Eigenvalues of the linearized problem, by SLEPc on a factorization that is already there."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from hpcrom.errors import ConvergenceError, HpcromError
from hpcrom.fom.linear import PREFIX, Factorization
from hpcrom.fom.marching import turnover_rate
from hpcrom.fom.model import FullModel
from hpcrom.fom.terms import multiply
from hpcrom.parallel.groups import total
from hpcrom.study.domain import Array
from hpcrom.study.schema import Stability

MAX_EIGENVALUES = 128
_CENTRE = 0.4
_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Spectrum:
    """Disturbances grow as exp(rate t). `rates` fall in real part; `vectors` are (rates, owned)."""

    rates: np.ndarray
    vectors: np.ndarray


class _Operator:
    def __init__(self, apply: Callable[[Array], Array]) -> None:
        self.apply = apply
        self.error: HpcromError | None = None

    def mult(self, _: Any, source: PETSc.Vec, target: PETSc.Vec) -> None:
        # An exception must not cross SLEPc's C frames: idle until the stopping test sees it.
        if self.error is None:
            try:
                target.array[:] = self.apply(source.array_r)
                return
            except HpcromError as error:
                self.error = error
        source.copy(target)


def dominant(
    model: FullModel,
    apply: Callable[[Array], Array],
    start: Array,
    count: int,
    tolerance: float,
    *,
    subspace: int,
    restarts: int = 10,
    rightmost: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """Collective. About `count` eigenpairs of largest magnitude or real part, if they converge."""
    space, operator = model.space, _Operator(apply)
    size = (space.owned, space.size)
    matrix = PETSc.Mat().createPython((size, size), operator, comm=model.comm)
    matrix.setUp()
    real, imaginary = matrix.createVecs()
    eps = SLEPc.EPS().create(model.comm)
    try:
        eps.setOptionsPrefix(PREFIX)
        eps.setOperators(matrix)
        eps.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        eps.setDimensions(min(count, space.size // 4), min(subspace, space.size // 2))
        eps.setTolerances(tolerance, restarts)
        if rightmost:
            eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        real.array[:] = start
        eps.setInitialSpace(real)
        eps.setFromOptions()
        eps.solve()
        if operator.error is not None:
            raise operator.error
        values = np.empty(eps.getConverged(), complex)
        vectors = np.empty((len(values), space.owned), complex)
        for i in range(len(values)):
            values[i] = eps.getEigenpair(i, real, imaginary)
            vectors[i] = real.array_r + 1j * imaginary.array_r
        return values, vectors
    finally:
        for part in (eps, matrix, real, imaginary):
            part.destroy()


def spectrum(lu: Factorization, state: Array, theta: Array, settings: Stability) -> Spectrum:
    """Collective. The growth rates nearest to zero and, in a wide search, all that are positive.

    The wide search takes a Cayley transform about the turnover rate, in which growing modes
    stand out from the rest up to frequencies of several times that rate.
    """
    count = settings.eigenvalues
    rates, vectors = _rates(lu, state, theta, 0.0, count)
    if not len(rates):
        raise ConvergenceError("no eigenvalue converged")
    shifts = [np.pi * settings.frequency] if settings.frequency else []
    if settings.search == "wide":
        slow, turnover = 1.1 * np.abs(rates).max(), 0.4 * turnover_rate(lu.model, state, theta)
        # A state that hardly moves says nothing of the frequencies that its linear terms allow.
        shifts += [turnover] if turnover > slow else [slow, 8 * slow]
    for shift in shifts:
        more, others = _rates(lu, state, theta, shift, count)
        new = np.abs(more[:, None] - rates).min(axis=1) > 1e-3 * shift
        rates, vectors = np.append(rates, more[new]), np.vstack([vectors, others[new]])
    order = np.lexsort((-rates.imag, -rates.real))
    return Spectrum(rates[order], vectors[order])


def _rates(
    lu: Factorization, state: Array, theta: Array, shift: float, count: int
) -> tuple[np.ndarray, np.ndarray]:
    model, centre = lu.model, _CENTRE / shift if shift else 0.0
    with lu.counting("stability"):
        lu.at(state, theta, shift)

    def inverse(vector: Array) -> Array:
        return lu.solve(multiply(model.inertia, vector))

    # Two applications clear the start of the infinite eigenvalues that constraints bring.
    start = inverse(inverse(model.noise(2)))
    while True:
        # In the wide search the stable rates crowd together: waiting for them would never end.
        values, vectors = dominant(
            model,
            lambda vector: inverse(vector) - centre * vector,
            start,
            count,
            _TOLERANCE,
            subspace=max(60, 4 * count) if shift else max(20, 2 * count + 4),
            restarts=2 if shift else 10,
        )
        values += centre
        finite = np.abs(values) > 1e-3 * centre
        for i in np.flatnonzero(finite & (shift * np.abs(values) ** 2 > values.real) & (shift > 0)):
            finite[i] = _genuine(model, inverse, values[i], vectors[i])
        rates = shift - 1 / values[finite]
        if len(rates) < count or (rates.real < 0).any() or count >= MAX_EIGENVALUES:
            return rates, vectors[finite]
        count *= 2


def _genuine(
    model: FullModel, inverse: Callable[[Array], Array], value: complex, vector: np.ndarray
) -> bool:
    """A split infinite eigenvalue looks like a growing mode, but two solves annihilate it."""
    real, imaginary = (inverse(inverse(part.copy())) for part in (vector.real, vector.imag))
    wanted = value**2 * vector
    parts = real + 1j * imaginary - wanted, wanted
    miss, size = total(model.comm, np.array([np.vdot(part, part).real for part in parts]))
    return bool(miss < 0.1**2 * size)
