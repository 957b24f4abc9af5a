"""The seam of linear solvers: (J + s M) x = b, prepared at one state and used many times."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from hpcrom.errors import ConvergenceError
from hpcrom.study.domain import Array

LinearMap = Callable[[np.ndarray], np.ndarray]
STEP = 1e-2
"""The relative residual that suffices for a step of an iteration that corrects its own errors."""
ESTIMATE = 1e-4
"""The one that suffices for a size or a test function, where an error changes no solution."""
MODE = 1e-6
"""The one that suffices for an eigenvector or a prediction."""
PREFIX = "hpcrom_"
"""It starts the options in PETSC_OPTIONS that are meant for our solvers."""
FALLBACK = "fallback"
"""The purpose of a factorization that takes the place of a failed multigrid cycle."""


class ComplexSolve(Protocol):
    def __call__(self, right: np.ndarray, *, adjoint: bool = False) -> np.ndarray:
        """Returns A^-1 b or A^-H b, for a real or complex vector, or for each of several rows."""


class SingularError(ConvergenceError):
    """The Jacobian is singular, exactly or but for round-off."""

    def __init__(self, message: str = "the Jacobian is singular") -> None:
        super().__init__(message)


@dataclass
class Meter:
    """The solvers of one system share one. It counts their work, and lets a run stop within it.

    Attributes:
        checkpoint: collective. It raises StoppedError if the run is to stop. A solver calls it
            before each solve, and `count_factorization` before each factorization.
        counts: the factorizations so far, by purpose.
        purpose: that for which the next factorization counts.
        report: it is told what a solver is doing, and whether that will take long.
    """

    checkpoint: Callable[[], None] = lambda: None
    counts: Counter[str] = field(default_factory=Counter)
    purpose: str = "solve"
    report: Callable[[str, bool], None] = lambda text, lengthy: None

    def count_factorization(self) -> None:
        self.checkpoint()
        self.counts[self.purpose] += 1

    @contextmanager
    def counting(self, purpose: str) -> Iterator[None]:
        """Within the block, factorizations count for this purpose."""
        before = self.purpose
        self.purpose = purpose
        try:
            yield
        finally:
            self.purpose = before


class LinearSolver(Protocol):
    """A is the matrix of the last `factorize`. Methods are collective.

    Vectors are this rank's part, (owned,), and are left unchanged. The solver checks its own
    accuracy, since no caller does.

    A failure raises: a ConvergenceError if A or b is to blame, so that continuation may try a
    shorter step, and another HpcromError if the solver is.

    Attributes:
        label: set by a caller to know the present A again. Each new A must clear it.
        keeps_factors: it reuses those of J for the matrices near to it, even after a shifted one.
        quick_to_prepare: `factorize` costs about as much as a solve, so an old A saves little.
        rough: the tolerance of a solve that is only to show the size of the round-off.
        rough_solves: how many of those are taken at once. Factors solve a few for the cost of one.
    """

    meter: Meter
    label: str | None
    keeps_factors: bool = False
    quick_to_prepare: bool = False
    rough: float = ESTIMATE
    rough_solves: int = 3

    def factorize(self, state: Array, mu: Array, shift: float = 0.0) -> None:
        """Prepares for A = J(state; mu) + shift M: factorizes it, or builds a preconditioner."""

    def solve(self, right: Array, *, transpose: bool = False, tolerance: float = 0.0) -> Array:
        """Returns A^-1 b or A^-T b, also for each of 0 or more rows.

        It is as exact as round-off allows, but an iteration may stop at a relative residual of
        `tolerance`.
        """

    def expect_many_solves(self) -> None:
        """Tells the solver that some fifty solves with A follow, as in a search for eigenvalues."""
        return None

    def release(self) -> None:
        """Gives back the memory of large factors, if it has any. After it, A is undefined."""
        return None

    @property
    def sign(self) -> int:
        """The sign of det A, or 0 if the solver does not give it."""

    def multiply(self, v: Array, *, magnitudes: bool = False) -> Array:
        """Returns A v or, with `magnitudes`, |A| v, where |A| is taken entry by entry."""

    def complex_shift(
        self, state: Array, mu: Array, shift: complex
    ) -> AbstractContextManager[ComplexSolve]:
        """Gives the solves with J + shift M. After it, A is undefined."""
