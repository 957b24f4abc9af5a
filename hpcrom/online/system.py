"""The small dense system of one cluster, solved at one point or at many.

A reduced state is x = [1, lift, unknowns]. Row i of the system is theta_q T[q, i, j, k] x_j x_k,
so the leading 1 carries the constant and linear terms. The equations come first; the rows after
them are read at the solution, for the error estimate and the outputs.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcrom.study.domain import Array, Indices, Mask

SOLVERS = ("newton", "oseen")
_MAX_STEPS = {"newton": 40, "oseen": 3000}
_OSEEN_TOLERANCE = 1e-11
_DIVERGED = 1e60


@dataclass(frozen=True)
class System:
    """`tensor` is (coefficients, rows, n, n); Oseen iteration freezes its third index.

    Attributes:
        lift: (lifts, coefficients), from theta to the coordinates that the boundary values fix.
        equations: as many as there are unknowns, or 0 in a model that only interpolates.
    """

    tensor: Array
    lift: Array
    equations: int

    @cached_property
    def size(self) -> int:
        return int(self.tensor.shape[2])

    def solve(
        self, theta: Array, x: Array, tolerance: float, scale: float, solver: str
    ) -> tuple[int, list[float] | None]:
        """Improve x in place until a step is below `tolerance`; `scale` is the size of the state.

        Returns the number of steps, and the rows after the equations, or None on failure.
        """
        n, count = self.size, self.equations
        newton = solver == "newton"
        rows = theta.dot(self._flat if newton else self._flat_oseen).reshape(-1, n)
        if len(self.lift):
            x[1 : 1 + len(self.lift)] = self.lift.dot(theta)
        # Newton's matrix is twice the contracted tensor.
        factor, limit = (0.5, 2 * tolerance) if newton else (1.0, _OSEEN_TOLERANCE * scale)
        equations, unknowns, steps = rows[: count * n], x[n - count :], 0
        while count:
            steps += 1
            matrix = equations.dot(x).reshape(count, n)
            try:
                step = np.linalg.solve(matrix[:, n - count :], matrix.dot(x))
            except np.linalg.LinAlgError:
                return steps, None
            unknowns -= factor * step
            square = step.dot(step)
            if square <= limit * limit:
                break
            if steps == _MAX_STEPS[solver] or not square < _DIVERGED:
                return steps, None
        return steps, rows[count * n :].dot(x).reshape(-1, n).dot(x).tolist()

    def solve_many(
        self, theta: Array, x: Array, tolerances: Array, scales: Array, solver: str
    ) -> tuple[Indices, Mask]:
        """As `solve`, for each row. Returns the numbers of steps, and which rows converged."""
        first, newton = self.size - self.equations, solver == "newton"
        x[:, 1 : 1 + len(self.lift)] = theta @ self.lift.T
        steps, converged = np.zeros(len(x), np.int64), np.full(len(x), not self.equations)
        limits = tolerances if newton else _OSEEN_TOLERANCE * scales
        active = np.flatnonzero(~converged)
        tensor = self._equations if newton else self._equations_oseen
        for _ in range(_MAX_STEPS[solver]):
            if not len(active):
                break
            now = x[active]
            matrices = _contract(tensor, theta[active], now)
            step = _solve_each(matrices[:, :, first:], matrices @ now[:, :, None])[:, :, 0]
            step *= 0.5 if newton else 1.0
            x[active, first:] = now[:, first:] - step
            steps[active] += 1
            squares = np.einsum("pi,pi->p", step, step)
            converged[active] = done = squares <= limits[active] ** 2
            active = active[~done & (squares < _DIVERGED)]
        return steps, converged

    def read(self, theta: Array, x: Array) -> Array:
        """The rows after the equations: (points, rows)."""
        return np.asarray((_contract(self._readings, theta, x) @ x[:, :, None])[:, :, 0])

    def jacobians(self, theta: Array, x: Array) -> Array:
        """Of the equations with respect to the unknowns: (points, equations, equations)."""
        return 2 * _contract(self._equations, theta, x)[:, :, self.size - self.equations :]

    def gains(self, theta: Array, x: Array) -> Array:
        """By how much more than at the reference a residual moves the solution; at least 1.

        The equations are scaled so that their Jacobian is the identity at the reference.
        """
        matrices = self.jacobians(theta, x)
        inverses = _solve_each(matrices, np.broadcast_to(np.eye(self.equations), matrices.shape))
        squares = np.einsum("pij,pij->p", inverses, inverses) / max(self.equations, 1)
        return np.asarray(np.sqrt(np.maximum(squares, 1)))

    def differentiate(self, theta: Array, slopes: Array, x: Array) -> Array:
        """The derivatives of `read` at solutions x: (points, rows, parameters).

        `slopes` are the derivatives of theta: (parameters, points, coefficients).
        """
        first = self.size - self.equations
        moves = np.zeros((*x.shape, len(slopes)))
        moves[:, 1 : 1 + len(self.lift)] = (slopes @ self.lift.T).transpose(1, 2, 0)

        def change(tensor: Array, jacobian: Array) -> Array:
            direct = [_contract(tensor, slope, x) @ x[:, :, None] for slope in slopes]
            return np.asarray(np.concatenate(direct, axis=2) + jacobian @ moves)

        if self.equations:
            jacobian = 2 * _contract(self._equations, theta, x)
            right = change(self._equations, jacobian)
            moves[:, first:] = -_solve_each(jacobian[:, :, first:], right)
        return change(self._readings, 2 * _contract(self._readings, theta, x))

    @cached_property
    def _symmetric(self) -> Array:
        return np.asarray(0.5 * (self.tensor + self.tensor.swapaxes(2, 3)))

    @cached_property
    def _flat(self) -> Array:
        return self._symmetric.reshape(len(self.tensor), -1)

    @cached_property
    def _flat_oseen(self) -> Array:
        return self.tensor.swapaxes(2, 3).reshape(len(self.tensor), -1)

    @cached_property
    def _equations(self) -> Array:
        return _for_batches(self._symmetric[:, : self.equations])

    @cached_property
    def _equations_oseen(self) -> Array:
        return _for_batches(self.tensor[:, : self.equations])

    @cached_property
    def _readings(self) -> Array:
        return _for_batches(self._symmetric[:, self.equations :])


def _for_batches(tensor: Array) -> Array:
    """The tensor as a matrix from theta_q x_j to (i, k)."""
    coefficients, rows, n, _ = tensor.shape
    return tensor.swapaxes(1, 2).reshape(coefficients * n, rows * n)


def _contract(matrix: Array, theta: Array, x: Array) -> Array:
    products = (theta[:, :, None] * x[:, None]).reshape(len(x), len(matrix))
    return np.asarray(products @ matrix).reshape(len(x), matrix.shape[1] // x.shape[1], x.shape[1])


def _solve_each(matrices: Array, right: Array) -> Array:
    """NaN where a matrix is singular: one such must not cost the whole batch."""
    try:
        return np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        result = np.full(right.shape, np.nan)
        for i, matrix in enumerate(matrices):
            with suppress(np.linalg.LinAlgError):
                result[i] = np.linalg.solve(matrix, right[i])
        return result
