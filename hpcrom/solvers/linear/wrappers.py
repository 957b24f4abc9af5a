"""Linear solvers that add to a sparse one what its matrix leaves out. All is collective."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np

from hpcrom.fom.model import FullModel
from hpcrom.parallel.groups import allreduce
from hpcrom.solvers.linear.interface import ComplexSolve, LinearSolver, SingularError
from hpcrom.study.domain import Array


class _Wrapper(LinearSolver):
    def __init__(self, inner: LinearSolver, model: FullModel) -> None:
        self.inner, self.model, self.meter = inner, model, inner.meter
        self.keeps_factors, self.quick_to_prepare = inner.keeps_factors, inner.quick_to_prepare

    @property
    def label(self) -> str | None:
        return self.inner.label

    @label.setter
    def label(self, label: str | None) -> None:
        self.inner.label = label

    def release(self) -> None:
        self.inner.release()


class Expanding(_Wrapper):
    """For multi-point constraints. With N the rows of E for the dependent values, and N^2 = 0,

        J = A (I - N),    J^-1 = (I + N) A^-1,

    where the inner solver's A has unit rows and no columns for those values.
    """

    def factorize(self, state: Array, mu: Array, shift: float = 0.0) -> None:
        self.inner.factorize(state, mu, shift)

    def solve(self, right: Array, *, transpose: bool = False, tolerance: float = 0.0) -> Array:
        if transpose:
            right = self._gathered(right)
        solution = self.inner.solve(right, transpose=transpose, tolerance=tolerance)
        return solution if transpose else solution + self._following(solution)

    @property
    def sign(self) -> int:
        return self.inner.sign

    def multiply(self, v: Array, *, magnitudes: bool = False) -> Array:
        return self.inner.multiply(
            v if magnitudes else v - self._following(v), magnitudes=magnitudes
        )

    @contextmanager
    def complex_shift(self, state: Array, mu: Array, shift: complex) -> Iterator[ComplexSolve]:
        with self.inner.complex_shift(state, mu, shift) as inverse:

            def solve(right: np.ndarray, *, adjoint: bool = False) -> np.ndarray:
                if adjoint:
                    real, imaginary = (self._gathered(part) for part in (right.real, right.imag))
                    return inverse(real + 1j * imaginary, adjoint=True)
                x = inverse(right)
                return np.asarray(x + self._following(x.real) + 1j * self._following(x.imag))

            yield solve

    def _gathered(self, right: Array) -> Array:
        """(I + N^T) b."""
        return right + self.model.folded(right * self.model.dependent)

    def _following(self, v: Array) -> Array:
        """N v."""
        return self.model.expanded(v) * self.model.dependent


class Woodbury(_Wrapper):
    """For the model's `low_rank`. With J = A + U^T W, for a few rows U and W,

        J^-1 = A^-1 - A^-1 U^T S^-1 W A^-1,    S = I + W A^-1 U^T,    det J = det A det S.

    A has springs, which further rows take off again.
    """

    def factorize(self, state: Array, mu: Array, shift: float = 0.0) -> None:
        self.inner.factorize(state, mu, shift)
        self._take_rows(state, mu)

    def solve(self, right: Array, *, transpose: bool = False, tolerance: float = 0.0) -> Array:
        solution = self.inner.solve(right, transpose=transpose, tolerance=tolerance)
        return self._corrected(solution, *self._parts(transpose))

    @property
    def sign(self) -> int:
        return self.inner.sign and self.inner.sign * int(
            np.linalg.slogdet(self._parts(False)[2])[0]
        )

    def multiply(self, v: Array, *, magnitudes: bool = False) -> Array:
        """The `magnitudes` are those of A: the rows add only an eigenvalue that is known."""
        product = self.inner.multiply(v, magnitudes=magnitudes)
        if magnitudes:
            return product
        return np.asarray(product + allreduce(self.model.comm, self._w @ v) @ self._u)

    @contextmanager
    def complex_shift(self, state: Array, mu: Array, shift: complex) -> Iterator[ComplexSolve]:
        with self.inner.complex_shift(state, mu, shift) as inverse:
            self._take_rows(state, mu)

            @cache
            def parts(adjoint: bool) -> tuple[np.ndarray, Array, np.ndarray]:
                u, w = (self._w, self._u) if adjoint else (self._u, self._w)
                responses = inverse(u + 0j, adjoint=adjoint) if len(u) else u
                return responses, w, self._small(responses, w)

            def solve(right: np.ndarray, *, adjoint: bool = False) -> np.ndarray:
                return self._corrected(inverse(right, adjoint=adjoint), *parts(adjoint))

            yield solve

    def _take_rows(self, state: Array, mu: Array) -> None:
        """Each pair is scaled to like lengths, which keeps the units of the fields out of S."""
        parts = self.model.low_rank(state, mu)
        u, w = (
            np.vstack([parts.pushes, -parts.springs]),
            np.vstack([parts.gradients, parts.springs]),
        )
        squares = allreduce(self.model.comm, np.array([(u**2).sum(axis=1), (w**2).sum(axis=1)]))
        factors = ((squares[1] + 1e-300) / (squares[0] + 1e-300))[:, None] ** 0.25
        self._u, self._w = u * factors, w / factors
        self._known: dict[bool, tuple[Array, Array, Array]] = {}

    def _parts(self, transpose: bool) -> tuple[Array, Array, Array]:
        """The rows of U A^-T, W, and S; for the transpose, U and W change places."""
        if transpose not in self._known:
            u, w = (self._w, self._u) if transpose else (self._u, self._w)
            responses = self.inner.solve(u, transpose=transpose) if len(u) else u
            self._known[transpose] = responses, w, self._small(responses, w)
        return self._known[transpose]

    def _small(self, responses: np.ndarray, w: Array) -> np.ndarray:
        return np.asarray(np.eye(len(w)) + allreduce(self.model.comm, w @ responses.T))

    def _corrected(
        self, x: np.ndarray, responses: np.ndarray, w: Array, small: np.ndarray
    ) -> np.ndarray:
        if not len(w):
            return x
        try:
            shares = np.linalg.solve(small, allreduce(self.model.comm, w @ x.T))
        except np.linalg.LinAlgError:
            raise SingularError() from None
        return np.asarray(x - shares.T @ responses)
