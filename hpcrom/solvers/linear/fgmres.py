"""Saad's flexible GMRES, on several right-hand sides in step.

Each has a Krylov space of its own, but they are preconditioned together: MUMPS solves for eight
vectors in the time of two. PETSc's FGMRES takes one at a time, and has no weights for its norm.
"""

from collections.abc import Callable

import numpy as np

from hpcrom.parallel.groups import Comm, allreduce
from hpcrom.solvers.linear.interface import LinearMap
from hpcrom.study.domain import Array

_MOST_GAIN = 1e-11
"""Below this share of the first residual, the recurrence no longer tells the true one."""
_CANCELLED = 0.1
"""Gram-Schmidt is repeated where it leaves less than this share of a vector."""


class _Space:
    """W A Z_m = V_(m+1) H, with the diagonal weights W and orthonormal columns v_j.

    Givens rotations keep H triangular, so that |W (b - A x)| is known at each step.
    """

    def __init__(self, comm: Comm, right: np.ndarray, weights: Array, steps: int) -> None:
        self._comm, self._weights, self._size = comm, weights, 0
        self._basis = (weights * right)[None]
        self._directions: list[np.ndarray] = []
        self._triangle = np.zeros((steps + 1, steps), right.dtype)
        self._turn = np.eye(steps + 1, dtype=right.dtype)  # The product of the rotations.
        self.first = self.residual = self._norm(self._basis[0])
        self._basis[0] /= self.first or 1.0

    @property
    def done(self) -> bool:
        """Not before the first step: the weights may count on the round-off of its result."""
        return not self.residual > (max(1.0, _MOST_GAIN * self.first) if self._size else 0.0)

    def following(self) -> np.ndarray:
        """The vector that is to be preconditioned next."""
        weighted = self._basis[self._size]
        zeros = np.zeros_like(weighted)
        return np.asarray(np.divide(weighted, self._weights, out=zeros, where=self._weights > 0))

    def extend(self, direction: np.ndarray, image: np.ndarray) -> None:
        """By z and A z."""
        m, vector = self._size, self._weights * image
        column, length = self._triangle[: m + 2, m], self._norm(vector)
        for _ in range(2):
            products = allreduce(self._comm, (self._basis[: m + 1] @ vector.conj()).conj())
            vector -= products @ self._basis[: m + 1]
            column[:-1] += products
            column[-1] = left = self._norm(vector)
            if left > _CANCELLED * length:
                break
        column[: m + 1] = self._turn[: m + 1, : m + 1] @ column[: m + 1]
        a, b = column[m:]
        if not 0 < (size := np.hypot(abs(a), abs(b))) < np.inf:
            self.residual = 0.0  # A breakdown. The caller sees it in the true residual.
            return
        rotation = np.array([[np.conj(a), np.conj(b)], [-b, a]]) / size
        column[m:], self._turn[m : m + 2] = (size, 0), rotation @ self._turn[m : m + 2]
        if m + 1 == len(self._basis):  # Most solves are short, so room is made as it is needed.
            self._basis, held = np.empty((2 * m + 4, len(vector)), vector.dtype), self._basis
            self._basis[: m + 1] = held
        self._basis[m + 1] = vector / (left or 1.0)
        self._directions.append(direction)
        self._size, self.residual = m + 1, self.first * float(abs(self._turn[m + 1, 0]))

    def solution(self) -> np.ndarray:
        m, total = self._size, np.zeros_like(self._basis[0])
        shares = np.linalg.solve(self._triangle[:m, :m], self.first * self._turn[:m, 0])
        for share, direction in zip(shares, self._directions, strict=True):
            total += share * direction
        return total

    def _norm(self, vector: np.ndarray) -> float:
        return float(np.sqrt(allreduce(self._comm, np.vdot(vector, vector).real)))


def fgmres(
    comm: Comm,
    apply: LinearMap,
    precondition: LinearMap,
    rights: np.ndarray,
    weights: Array,
    steps: int,
    first: np.ndarray,
    watch: Callable[[float], None],
) -> np.ndarray:
    """Collective. For each row b of `rights`, an x with |weights (b - A x)| <= 1, or the best one
    after so many `steps`.

    `apply` and `precondition` take rows. `first` are the `rights`, preconditioned. `watch` is told
    the largest weighted residual after each step.
    """
    spaces = [_Space(comm, *pair, steps) for pair in zip(rights, weights, strict=True)]
    for step in range(steps):
        active = [i for i, space in enumerate(spaces) if not space.done]
        if not active:
            break
        if step:
            directions = precondition(np.array([spaces[i].following() for i in active]))
        else:
            directions = first[active]
        for i, direction, image in zip(active, directions, apply(directions), strict=True):
            spaces[i].extend(direction, image)
        watch(max(space.residual for space in spaces))
    return np.array([space.solution() for space in spaces])
