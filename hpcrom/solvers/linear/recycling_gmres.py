"""GMRES for one right-hand side after another, which keeps the space of the earlier solves.

It is the simpler GMRES of Walker and Zhou. With the diagonal weights W, it builds

    W A Z = Q R,

where Q is orthonormal and R triangular. The best solution in the span of Z is Z R^-1 Q^T W b, for
any b. A new direction is the last column of Q, so it needs no memory of its own. Only the first
of a solve is its residual, as is one after each few digits, which keeps Z well conditioned.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from hpcrom.parallel.groups import Comm, allreduce
from hpcrom.solvers.linear.interface import LinearMap
from hpcrom.solvers.scales import reciprocal
from hpcrom.study.domain import Array

_RENEWAL = 1e-2
"""The residual is a direction again once it has fallen by this factor."""
_CANCELLED = 0.1
"""Gram-Schmidt is repeated where it leaves less than this share of a vector."""
_BREAKDOWN = 1e-10
"""A direction is of no use if Gram-Schmidt leaves less than this share of its image."""
_MORE_ROOM = 8
"""The basis grows by so many vectors at a time."""


class RecyclingGmres:
    """Solves with the map `apply`, in the norm with these `weights`. Its methods are collective.

    Attributes:
        size: the number of directions so far.
    """

    def __init__(self, comm: Comm, apply: LinearMap, weights: Array) -> None:
        self.size = 0
        self._comm = comm
        self._apply = apply
        self._weights = weights
        self._inverse_weights = reciprocal(weights)
        self._basis = np.empty((0, len(weights)))  # Q, as rows.
        self._triangle = np.empty((0, 0))
        # The weighted directions that were residuals, by their numbers.
        self._residuals: dict[int, Array] = {}

    @np.errstate(over="ignore", invalid="ignore")
    def solve(
        self, right: Array, goal: float, *, steps: int, watch: Callable[[float], None]
    ) -> tuple[Array, float]:
        """Returns x and |W (b - A x)|, once that is below the `goal`, or after so many steps.

        It ends early at a breakdown. `watch` is told the residual over the goal after each step.
        """
        residual = self._weights * right
        shares = list(self._orthogonalize(residual, self._norm(residual)))
        left = self._norm(residual)
        at_renewal = np.inf
        for _ in range(steps):
            if not left > goal:
                break
            if left < _RENEWAL * at_renewal:
                at_renewal = left
                self._residuals[self.size] = residual / left
            if not self._extend():
                break
            newest = self._basis[self.size - 1].copy()
            shares.append(allreduce(self._comm, newest @ residual))
            residual -= shares[-1] * newest
            left = self._norm(residual)
            watch(left / goal)
        return self._solution(np.array(shares)), left

    def _extend(self) -> bool:
        """Adds the next direction, and returns whether it was of use."""
        m = self.size
        direction = self._residuals[m] if m in self._residuals else self._basis[m - 1].copy()
        image = self._weights * self._apply(direction * self._inverse_weights)
        length = self._norm(image)
        column = self._orthogonalize(image, length)
        remainder = self._norm(image)
        if not _BREAKDOWN * length < remainder < np.inf:
            self._residuals.pop(m, None)
            return False
        if m == len(self._basis):
            # In place, so that a large basis is never held twice. No view of it outlives a step.
            self._basis.resize((m + _MORE_ROOM, len(image)), refcheck=False)
            self._triangle = np.pad(self._triangle, (0, _MORE_ROOM))
        self._basis[m] = image / remainder
        self._triangle[:m, m] = column
        self._triangle[m, m] = remainder
        self.size += 1
        return True

    def _orthogonalize(self, vector: Array, length: float) -> Array:
        """Removes from a vector of this length its parts along Q, and returns their sizes."""
        basis = self._basis[: self.size]
        shares = np.zeros(self.size)
        for _ in range(2):
            products = allreduce(self._comm, basis @ vector)
            vector -= products @ basis
            shares += products
            if products @ products < (1 - _CANCELLED**2) * length**2:
                break
        return shares

    def _solution(self, shares: Array) -> Array:
        """Z R^-1 times the `shares` of the right-hand side along Q."""
        m = self.size
        weighted = np.zeros(len(self._weights))
        if m:
            y = linalg.solve_triangular(self._triangle[:m, :m], shares, check_finite=False)
            for number, direction in self._residuals.items():
                weighted += y[number] * direction
                y[number] = 0
            weighted += y[1:] @ self._basis[: m - 1]
        return weighted * self._inverse_weights

    def _norm(self, vector: Array) -> float:
        return float(np.sqrt(allreduce(self._comm, vector @ vector)))
