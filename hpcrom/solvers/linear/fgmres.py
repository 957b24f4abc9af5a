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
    """Collective. Returns, for each row b of `rights`, an x with |weights (b - A x)| <= 1.

    After so many `steps` it returns the best x so far. Vectors and weights are (count, owned), and
    `apply` and `precondition` take such rows. `first` holds the preconditioned `rights`. `watch`
    is told the largest weighted residual after each step.
    """
    spaces = [_KrylovSpace(comm, b, w, steps) for b, w in zip(rights, weights, strict=True)]
    for step in range(steps):
        active = [i for i, space in enumerate(spaces) if not space.done]
        if not active:
            break
        if step:
            directions = precondition(np.array([spaces[i].next_vector() for i in active]))
        else:
            directions = first[active]
        for i, direction, image in zip(active, directions, apply(directions), strict=True):
            spaces[i].extend(direction, image)
        watch(max(space.residual for space in spaces))
    return np.array([space.solution() for space in spaces])


class _KrylovSpace:
    """The relation W A Z_m = V_(m+1) H for one right-hand side b. Methods are collective.

    W are the diagonal weights, Z the preconditioned directions, and V orthonormal vectors, the
    first of which lies along W b. Givens rotations Q keep R = Q H triangular.

    Attributes:
        residual: |W (b - A x)| for the best x in the span of Z, as the rotations give it.
    """

    def __init__(self, comm: Comm, right: np.ndarray, weights: Array, steps: int) -> None:
        self._comm = comm
        self._weights = weights
        self._basis = (weights * right)[None]  # V, as rows.
        self._directions: list[np.ndarray] = []  # Z.
        self._triangle = np.zeros((steps + 1, steps), right.dtype)  # R.
        self._rotations = np.eye(steps + 1, dtype=right.dtype)  # Q.
        self._first_residual = self._norm(self._basis[0])
        self._basis[0] /= self._first_residual or 1.0
        self.residual = self._first_residual

    @property
    def done(self) -> bool:
        """Whether the residual is small enough, or is NaN.

        Any b but 0 takes one step, since the weights may count on the round-off of its result.
        """
        goal = max(1.0, _MOST_GAIN * self._first_residual) if self._directions else 0.0
        return not self.residual > goal

    def next_vector(self) -> np.ndarray:
        """Returns W^-1 v_m, which is to be preconditioned next."""
        weighted = self._basis[len(self._directions)]
        zeros = np.zeros_like(weighted)
        return np.asarray(np.divide(weighted, self._weights, out=zeros, where=self._weights > 0))

    def extend(self, direction: np.ndarray, image: np.ndarray) -> None:
        """Takes one step, with a new direction z and its `image` A z."""
        m = len(self._directions)
        vector = self._weights * image
        column = self._triangle[: m + 2, m]  # A view: that of H at first, and then that of R.
        length = self._norm(vector)
        for _ in range(2):
            products = allreduce(self._comm, (self._basis[: m + 1] @ vector.conj()).conj())
            vector -= products @ self._basis[: m + 1]
            remainder = self._norm(vector)
            column[:-1] += products
            column[-1] = remainder
            if remainder > _CANCELLED * length:
                break

        column[: m + 1] = self._rotations[: m + 1, : m + 1] @ column[: m + 1]
        a, b = column[m:]
        pivot = np.hypot(abs(a), abs(b))
        if not 0 < pivot < np.inf:
            self.residual = 0.0  # A breakdown. The caller sees it in the true residual.
            return
        rotation = np.array([[np.conj(a), np.conj(b)], [-b, a]]) / pivot
        column[m:] = pivot, 0
        self._rotations[m : m + 2] = rotation @ self._rotations[m : m + 2]

        if m + 1 == len(self._basis):  # Most solves are short, so room is made as it is needed.
            larger = np.empty((2 * m + 4, len(vector)), vector.dtype)
            larger[: m + 1] = self._basis
            self._basis = larger
        self._basis[m + 1] = vector / (remainder or 1.0)
        self._directions.append(direction)
        self.residual = self._first_residual * float(abs(self._rotations[m + 1, 0]))

    def solution(self) -> np.ndarray:
        """Returns x = Z y, where y minimizes the weighted residual."""
        m = len(self._directions)
        y = np.linalg.solve(self._triangle[:m, :m], self._first_residual * self._rotations[:m, 0])
        x = np.zeros_like(self._basis[0])
        for coefficient, direction in zip(y, self._directions, strict=True):
            x += coefficient * direction
        return x

    def _norm(self, vector: np.ndarray) -> float:
        return float(np.sqrt(allreduce(self._comm, np.vdot(vector, vector).real)))
