"""The adjoint modes of known growth rates: psi^T (J + rate M) = 0. Everything here is collective.

They are eigenvectors of (J + s M)^-T M, with the same eigenvalues 1 / (s - rate) as the modes
themselves. So Arnoldi's method finds them on the factorization that has given those.
"""

from dataclasses import replace

import numpy as np

from hpcrom.solvers.balancing import Balancing
from hpcrom.solvers.eigen.arnoldi import Arnoldi
from hpcrom.solvers.linear.interface import LinearMap
from hpcrom.solvers.scales import reciprocal
from hpcrom.study.domain import Array, Mask

_STEPS_PER_CHECK = 4
_MOST_STEPS = 30
_STEPS_PER_MODE = 3
"""The process takes at most the first number of steps, and so many more for each mode."""
_LEADING = 1e-3
_OTHERS = 3e-2
"""The relative residuals that are asked of the leading mode, and of the others. The error of a
reduced rate is that of its adjoint mode times that of the mode, so a few digits go far."""


def dual(balancing: Balancing) -> Balancing:
    """Returns the coordinates of adjoint modes, in which psi . M phi is about their dot product."""
    unknowns = balancing.unknowns
    factors = unknowns.weights[balancing.inside] / balancing.factors
    return replace(balancing, factors=factors, scales=reciprocal(balancing.scales))


def is_accurate_adjoint(wanted: np.ndarray, values: np.ndarray, residuals: Array) -> Mask:
    """Tells which Ritz values of the adjoint have converged to the `wanted` eigenvalues.

    `residuals` are the norms |T x - theta x| of their unit vectors. The leading mode comes first.
    """
    allowed = np.where(np.arange(len(wanted)) == 0, _LEADING, _OTHERS) * np.abs(wanted)
    return np.asarray((np.abs(values - wanted) < _OTHERS * np.abs(wanted)) & (residuals < allowed))


def adjoint_coordinates(
    balancing: Balancing, operator: LinearMap, shift: complex, rates: np.ndarray, modes: np.ndarray
) -> np.ndarray:
    """Returns the adjoint mode of each rate, as a unit row in the `dual` coordinates.

    `operator` is (J + shift M)^-T M. `modes` has the modes of these rates, the leading one first,
    as rows in the coordinates of the `balancing`. Their sum is the start, since each of them holds
    its own adjoint mode, and is all of it if J is symmetric.
    """
    coordinates = dual(balancing)
    # Unequal weights keep the parts of similar modes from cancelling.
    start = np.exp(1j * np.arange(len(modes))) @ modes.conj()
    if not shift.imag:
        start = start.real + 0.7 * start.imag

    def apply(x: np.ndarray) -> np.ndarray:
        return coordinates.coordinates(operator(coordinates.state(x)))

    limit = _MOST_STEPS + _STEPS_PER_MODE * len(rates)
    arnoldi = Arnoldi(apply, start, balancing.unknowns.comm, limit)
    wanted = 1 / (shift - rates)
    arnoldi.extend(len(rates))
    while True:
        values, residuals, vectors = arnoldi.ritz()
        nearest = np.abs(values - wanted[:, None]).argmin(axis=1)
        accurate = is_accurate_adjoint(wanted, values[nearest], residuals[nearest])
        if accurate.all() or arnoldi.size == arnoldi.limit:
            return arnoldi.combine(vectors[nearest])
        arnoldi.extend(_STEPS_PER_CHECK)
