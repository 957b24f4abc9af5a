"""Arnoldi's method, with a bound on what it can have missed.

SLEPc's solvers give the eigenvalues that converged. To call a state stable one must also know
that there is no other, which needs the Hessenberg matrix of an unrestarted process.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpcrom.parallel.groups import Comm, allreduce
from hpcrom.study.domain import Array

_BREAKDOWN = 1e-13
"""A new direction this short beside T v is round-off: the space is invariant."""
_HUGE = 1e20
"""Gains are capped, so that the product of a dozen cannot overflow."""


@dataclass(frozen=True)
class Christoffel:
    """What a process with this (m + 1, m) Hessenberg matrix rules out. T need not be normal.

    Its vectors are v_j = q_j(T) v_0, for polynomials q_j. If theta is an eigenvalue with the unit
    left eigenvector y, then y* v_j = q_j(theta) y* v_0. So by Bessel's inequality

        |y* v_0|^2 <= 1 / sum_j |q_j(theta)|^2.
    """

    hessenberg: np.ndarray

    def gain(self, points: np.ndarray, *, last: bool = False) -> Array:
        """Returns sqrt(sum_j |q_j|^2) at each point, or with `last` only |q_m|.

        The q_j follow from the recurrence h_(j+1,j) q_(j+1) = theta q_j - sum_i h_ij q_i.
        """
        values = np.ones((len(self.hessenberg), len(points)), complex)
        for j, column in enumerate(self.hessenberg.T):
            following = (points * values[j] - column[: j + 1] @ values[: j + 1]) / column[j + 1]
            values[j + 1] = following / np.maximum(np.abs(following) / _HUGE, 1)
        return np.asarray(np.linalg.norm(values[-1:] if last else values, axis=0))


class Arnoldi:
    """T V_m = V_(m+1) H, with orthonormal columns v_j. Vectors are spread over `comm`.

    Attributes:
        size: m, the number of steps so far; at most `limit`.
        invariant: T maps the space into itself, so that no step can follow.
    """

    def __init__(
        self, apply: Callable[[np.ndarray], np.ndarray], start: np.ndarray, comm: Comm, limit: int
    ) -> None:
        self.size = 0
        self.limit = limit
        self.invariant = False
        self._apply = apply
        self._comm = comm
        self._basis = np.empty((limit + 1, len(start)), start.dtype)
        self._hessenberg = np.zeros((limit + 1, limit), start.dtype)
        self._basis[0] = start / self._norm(start)

    def extend(self, steps: int) -> None:
        """Collective. Takes up to so many steps, each with two passes of classical Gram-Schmidt."""
        for j in range(self.size, min(self.size + steps, self.limit)):
            basis = self._basis[: j + 1]
            column = self._hessenberg[:, j]
            vector = self._apply(basis[j])
            length = self._norm(vector)
            for _ in range(2):
                products = allreduce(self._comm, (basis @ vector.conj()).conj())
                vector = vector - products @ basis
                column[: j + 1] += products
            remainder = self._norm(vector)
            column[j + 1] = max(remainder, _BREAKDOWN * length)
            self.size = j + 1
            if remainder <= _BREAKDOWN * length:
                self.limit = self.size
                self.invariant = True
                return
            self._basis[j + 1] = vector / remainder

    def ritz(self) -> tuple[np.ndarray, Array, np.ndarray]:
        """Returns the Ritz values, the norms |T x - theta x|, and each x's coordinates as a row."""
        m = self.size
        values, vectors = np.linalg.eig(self._hessenberg[:m, :m])
        return values + 0j, np.abs(self._hessenberg[m, m - 1] * vectors[-1]), vectors.T + 0j

    def combine(self, coordinates: np.ndarray) -> np.ndarray:
        """Returns the complex vectors, (count, owned), that have these rows of coordinates."""
        basis = self._basis[: coordinates.shape[1]]
        return np.asarray(coordinates.real @ basis + 1j * (coordinates.imag @ basis))

    def last(self) -> np.ndarray:
        """Returns v_m, the vector that the next step would start from."""
        return np.array(self._basis[self.size])

    def christoffel(self) -> Christoffel:
        """Returns the bound that the steps so far give on what they can have missed."""
        return Christoffel(self._hessenberg[: self.size + 1, : self.size].copy())

    def _norm(self, vector: np.ndarray) -> float:
        return float(np.sqrt(allreduce(self._comm, np.vdot(vector, vector).real)))
