"""Linear solvers that add to a sparse one what its matrix leaves out. All is collective."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import NamedTuple

import numpy as np

from hpcrom.fom.model import FullModel
from hpcrom.parallel.groups import allreduce
from hpcrom.solvers.linear.interface import ComplexSolve, LinearSolver, SingularError
from hpcrom.study.domain import Array


class _Wrapper(LinearSolver):
    """Passes on to the `inner` solver all that does not concern the matrix."""

    def __init__(self, inner: LinearSolver, model: FullModel) -> None:
        self.inner = inner
        self.model = model
        self.meter = inner.meter
        self.keeps_factors = inner.keeps_factors
        self.quick_to_prepare = inner.quick_to_prepare

    @property
    def label(self) -> str | None:
        return self.inner.label

    @label.setter
    def label(self, label: str | None) -> None:
        self.inner.label = label

    def expect_many_solves(self) -> None:
        self.inner.expect_many_solves()

    def release(self) -> None:
        self.inner.release()


class Expanding(_Wrapper):
    """Adds multi-point constraints u = E u, by which dependent values follow from the others.

    Let N hold the rows of E for the dependent values, so that N^2 = 0. Then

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
        if magnitudes:
            return self.inner.multiply(v, magnitudes=True)
        return self.inner.multiply(v - self._following(v))

    @contextmanager
    def complex_shift(self, state: Array, mu: Array, shift: complex) -> Iterator[ComplexSolve]:
        """Gives (I + N) A^-1 and its adjoint, for the inner solver's complex A."""
        with self.inner.complex_shift(state, mu, shift) as inverse:

            def solve(right: np.ndarray, *, adjoint: bool = False) -> np.ndarray:
                if adjoint:
                    gathered = self._gathered(right.real) + 1j * self._gathered(right.imag)
                    return inverse(gathered, adjoint=True)
                x = inverse(right)
                return np.asarray(x + self._following(x.real) + 1j * self._following(x.imag))

            yield solve

    def _gathered(self, right: Array) -> Array:
        """Returns (I + N^T) b: each dependent row is added to those that it follows."""
        return right + self.model.folded(right * self.model.dependent)

    def _following(self, v: Array) -> Array:
        """Returns N v: the dependent values as they follow from v, and zeros elsewhere."""
        return self.model.expanded(v) * self.model.dependent


class _Correction(NamedTuple):
    """What turns x = A^-1 b into J^-1 b in `Woodbury`. For a transpose, U and W change places.

    Attributes:
        responses: (rank, owned), the columns of A^-1 U^T as rows.
        w: (rank, owned).
        capacitance: S, (rank, rank).
    """

    responses: np.ndarray
    w: Array
    capacitance: np.ndarray


class Woodbury(_Wrapper):
    """Adds the model's terms of `low_rank`. With J = A + U^T W, for a few rows U and W,

        J^-1 = A^-1 - A^-1 U^T S^-1 W A^-1,    S = I + W A^-1 U^T,    det J = det A det S.

    A alone would be singular, so the model has stiffened it by a few springs. Further rows of U
    and W take those off again.
    """

    def factorize(self, state: Array, mu: Array, shift: float = 0.0) -> None:
        self.inner.factorize(state, mu, shift)
        self._take_rows(state, mu)

    def solve(self, right: Array, *, transpose: bool = False, tolerance: float = 0.0) -> Array:
        solution = self.inner.solve(right, transpose=transpose, tolerance=tolerance)
        return self._corrected(solution, self._correction(transpose))

    @property
    def sign(self) -> int:
        if not self.inner.sign:
            return 0
        sign, _ = np.linalg.slogdet(self._correction(transpose=False).capacitance)
        return self.inner.sign * int(sign)

    def multiply(self, v: Array, *, magnitudes: bool = False) -> Array:
        """The `magnitudes` are those of A: the rows add only an eigenvalue that is known."""
        product = self.inner.multiply(v, magnitudes=magnitudes)
        if magnitudes:
            return product
        return np.asarray(product + allreduce(self.model.comm, self._w @ v) @ self._u)

    @contextmanager
    def complex_shift(self, state: Array, mu: Array, shift: complex) -> Iterator[ComplexSolve]:
        """Gives the inner solver's complex solves, each with the Woodbury correction."""
        with self.inner.complex_shift(state, mu, shift) as inverse:
            self._take_rows(state, mu)

            @cache
            def correction(adjoint: bool) -> _Correction:
                u, w = (self._w, self._u) if adjoint else (self._u, self._w)
                responses = inverse(u + 0j, adjoint=adjoint) if len(u) else u
                return self._with_capacitance(responses, w)

            def solve(right: np.ndarray, *, adjoint: bool = False) -> np.ndarray:
                return self._corrected(inverse(right, adjoint=adjoint), correction(adjoint))

            yield solve

    def _take_rows(self, state: Array, mu: Array) -> None:
        """Gets U and W. Each pair of rows is scaled to equal lengths, so that S has no units."""
        parts = self.model.low_rank(state, mu)
        u = np.vstack([parts.pushes, -parts.springs])
        w = np.vstack([parts.gradients, parts.springs])
        squares = allreduce(self.model.comm, np.array([(u**2).sum(axis=1), (w**2).sum(axis=1)]))
        factors = ((squares[1] + 1e-300) / (squares[0] + 1e-300))[:, None] ** 0.25
        self._u = u * factors
        self._w = w / factors
        self._known: dict[bool, _Correction] = {}

    def _correction(self, transpose: bool) -> _Correction:
        """Returns that of the present real matrix. The first call costs a solve for each row."""
        if transpose not in self._known:
            u, w = (self._w, self._u) if transpose else (self._u, self._w)
            responses = self.inner.solve(u, transpose=transpose) if len(u) else u
            self._known[transpose] = self._with_capacitance(responses, w)
        return self._known[transpose]

    def _with_capacitance(self, responses: np.ndarray, w: Array) -> _Correction:
        capacitance = np.eye(len(w)) + allreduce(self.model.comm, w @ responses.T)
        return _Correction(responses, w, capacitance)

    def _corrected(self, x: np.ndarray, correction: _Correction) -> np.ndarray:
        """Returns x - A^-1 U^T S^-1 W x, also for each of several rows."""
        responses, w, capacitance = correction
        if not len(w):
            return x
        try:
            shares = np.linalg.solve(capacitance, allreduce(self.model.comm, w @ x.T))
        except np.linalg.LinAlgError:
            raise SingularError() from None
        return np.asarray(x - shares.T @ responses)
