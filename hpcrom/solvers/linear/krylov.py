"""The full-order model's iterative solver: flexible GMRES with a `Preconditioner`.

A solve ends when each field's equation is met well enough, in any units. Its residual may be the
`tolerance` times what drives that equation: b, and the other fields. It need not be less than the
round-off in A x. A multiplier's equation is held to the error in the fields that it constrains. A
field that nothing drives is exactly zero, as it is by LU.

Vectors are rows, (count, owned), and all methods are collective.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np
from petsc4py import PETSc

from hpcrom.errors import ConvergenceError
from hpcrom.fom.forms.terms import multiply
from hpcrom.fom.model import FullModel
from hpcrom.parallel.groups import largest
from hpcrom.solvers.linear.blocks import Blocks, multiply_magnitudes, row_sizes
from hpcrom.solvers.linear.fgmres import fgmres
from hpcrom.solvers.linear.interface import MODE, ComplexSolve, LinearMap, LinearSolver, Meter
from hpcrom.solvers.linear.preconditioners.interface import Preconditioner
from hpcrom.solvers.scales import EPSILON, reciprocal
from hpcrom.solvers.unknowns import Unknowns
from hpcrom.study.domain import Array, Mask

MAX_ITERATIONS = 1500
RESTART = 200
"""Each restart forgets the small eigenvalue of a bifurcation, but each step holds two vectors."""
_ROUND_OFF = 30 * EPSILON
"""The least residual that can still be computed, as a share of the terms of A x."""
_MARGIN = 1.2
"""GMRES aims this far below the bounds, since they move with the solution."""
_SLOW = 1e-3
"""A preconditioner is slow unless it lowers the residual by this factor within its patience."""
_STALLED = 0.5
"""GMRES has stalled if it ends early, and yet the true residual keeps more than this share."""
_STALLED_SLACK = 1e3
"""The residual of a stalled solve is accepted up to this multiple of its round-off."""
_HOPELESS = 0.9
"""A solve fails after a cycle that leaves this share, if there is no stronger preconditioner."""


class KrylovSolver(LinearSolver):
    """Solves with A = J + s M, and checks each solution by its true residual.

    Attributes:
        matrix: A, with the weak form even in the rows of the prescribed values.
        iterations: those of all solves so far. One on several vectors together counts once.
    """

    sign = 0

    def __init__(
        self,
        model: FullModel,
        unknowns: Unknowns,
        preconditioner: Preconditioner,
        meter: Meter,
        *,
        max_iterations: int = MAX_ITERATIONS,
        restart: int = RESTART,
    ) -> None:
        self.model = model
        self.unknowns = unknowns
        self.preconditioner = preconditioner
        self.meter = meter
        self.keeps_factors = preconditioner.keeps_factors
        self.quick_to_prepare = preconditioner.quick_to_prepare
        self.rough_solves = 1
        self.label: str | None = None
        self.matrix = model.matrix()
        self.iterations = 0
        self._max_iterations = max_iterations
        self._restart = restart
        # A complex shift s is the real one |s| in `matrix`, and this remainder.
        self._remainder = 0j

    def factorize(self, state: Array, mu: Array, shift: float = 0.0) -> None:
        """Assembles A, and prepares the preconditioner for it."""
        self.meter.checkpoint()
        self.label = None
        self._remainder = 0j
        self.model.assemble_weak_form(self.matrix, state, mu, shift)
        if not np.isfinite(self.matrix.norm(PETSc.NormType.FROBENIUS)):
            raise ConvergenceError("the Jacobian is not finite")
        self._blocks = Blocks.of(self.matrix, self.unknowns, mu)
        self.preconditioner.prepare(self._blocks, shift, self._solves_test_problem)

    def solve(self, right: Array, *, transpose: bool = False, tolerance: float = 0.0) -> Array:
        """Returns A^-1 b or A^-T b, for as many rows at a time as the preconditioner takes."""
        rights = np.atleast_2d(right)
        free = self.unknowns.free
        if not np.isfinite(largest(self.model.comm, rights)):
            raise ConvergenceError("a linear solve failed: its right-hand side is not finite")
        # The prescribed values have unit rows, so they are known first, or for A^T, last.
        result = rights * ~free
        if not transpose and largest(self.model.comm, result):
            rights = rights - self._free_product(result, transpose=False)
        for first in range(0, len(rights), self.preconditioner.batch):
            batch = slice(first, first + self.preconditioner.batch)
            with np.errstate(over="ignore", invalid="ignore"):
                result[batch] += self._converge(rights[batch] * free, transpose, tolerance)
        if transpose:
            result -= self._product(result * free, transpose=True) * ~free
        return np.asarray(result.reshape(right.shape))

    def expect_many_solves(self) -> None:
        self.preconditioner.sharpen(self._solves_test_problem)

    def release(self) -> None:
        self.label = None
        self.preconditioner.release()

    def multiply(self, v: Array, *, magnitudes: bool = False) -> Array:
        product = multiply_magnitudes(self.matrix, v) if magnitudes else multiply(self.matrix, v)
        return np.where(self.unknowns.free, product, v)

    @contextmanager
    def complex_shift(self, state: Array, mu: Array, shift: complex) -> Iterator[ComplexSolve]:
        """GMRES runs in complex numbers, preconditioned by the real J + |shift| M."""
        self.factorize(state, mu, abs(shift))
        self._remainder = shift - abs(shift)

        def solve(right: np.ndarray, *, adjoint: bool = False) -> np.ndarray:
            right = np.asarray(right, complex)
            if adjoint:
                return self.solve(right.conj(), transpose=True, tolerance=MODE).conj()
            return self.solve(right, tolerance=MODE)

        yield solve

    @property
    def _inertia(self) -> PETSc.Mat:
        return self.model.inertia(self._blocks.mu)

    def _converge(self, rights: np.ndarray, transpose: bool, tolerance: float) -> np.ndarray:
        """Solves in the free values, by restarting GMRES for as long as it gains.

        A solve that stalls starts again without the recycled directions. If it stalls again, or is
        slow, it starts again with a stronger preconditioner.
        """
        preconditioner = self.preconditioner
        sizes = row_sizes(self.model.comm, rights)[:, None]  # Squares must not overflow.
        start_afresh = partial(self._iterates, rights / sizes, transpose, tolerance)
        iterates = start_afresh()
        spent = 0
        has_forgotten = False
        while not iterates.is_solved():
            self.meter.checkpoint()
            steps = min(self._restart, preconditioner.patience, self._max_iterations - spent)
            taken, reduction = self._cycle(iterates, steps)
            spent += max(taken, 1)
            # The comparisons are written so that a NaN counts as no progress.
            slow = taken == steps and not reduction < _SLOW ** (taken / preconditioner.patience)
            stalled = taken < steps and not reduction < _STALLED
            exhausted = spent >= self._max_iterations
            if iterates.is_solved(_STALLED_SLACK if stalled else 1.0):
                break
            if stalled and not has_forgotten and preconditioner.forget():
                iterates = start_afresh()
                has_forgotten = True
            elif (slow or stalled) and not exhausted and preconditioner.strengthen():
                iterates = start_afresh()
                spent = 0
            elif stalled or exhausted or not reduction < _HOPELESS:
                raise ConvergenceError(
                    f"a linear solve failed: GMRES with {preconditioner.name} did not "
                    f'converge in {spent} iterations; try solver.linear = "direct"'
                )
        return np.asarray(iterates.solutions * sizes)

    def _iterates(self, rights: np.ndarray, transpose: bool, tolerance: float) -> "_Iterates":
        apply = partial(self._free_product, transpose=transpose)
        return _Iterates(self._blocks, apply, rights, transpose=transpose, tolerance=tolerance)

    def _cycle(self, iterates: "_Iterates", steps: int) -> tuple[int, float]:
        """Runs GMRES up to a restart. Returns its steps, and the share of the residual left."""
        start = self.iterations
        precondition = partial(self._precondition, transpose=iterates.transpose)

        def watch(residual: float) -> None:
            self.iterations += 1
            self.meter.checkpoint()
            digits = max(np.log10(residual + 1), 0)
            text = f"linear solve: iteration {self.iterations - start}, {digits:.1f} digits to go"
            self.meter.report(text, False)

        self.preconditioner.begin(iterates.transpose)
        first = precondition(iterates.residuals)
        weights = iterates.weights(first)
        corrections = fgmres(
            self.model.comm,
            iterates.apply,
            precondition,
            iterates.residuals,
            weights=weights,
            steps=steps,
            first=first,
            watch=watch,
        )
        reduction = iterates.advance(corrections, weights)
        return self.iterations - start, reduction

    def _solves_test_problem(self, steps: int) -> bool:
        """Whether so many iterations find the response to a random force, as for an eigenmode."""
        unknowns = self.unknowns
        load = (unknowns.generic(9) * unknowns.weights * unknowns.dynamic * unknowns.free)[None]
        # One application smooths it, and gives each field its own units.
        rights = multiply(self._inertia, self._precondition(load, transpose=False))
        with np.errstate(over="ignore", invalid="ignore"):
            iterates = self._iterates(rights, transpose=False, tolerance=MODE)
            self._cycle(iterates, steps)
            return iterates.is_solved()

    def _free_product(self, vectors: np.ndarray, *, transpose: bool) -> np.ndarray:
        """Returns A v or A^T v, with zeros in the rows of the prescribed values."""
        return self._product(vectors, transpose=transpose) * self.unknowns.free

    def _product(self, vectors: np.ndarray, *, transpose: bool) -> np.ndarray:
        """Returns A v or A^T v, where the shift of A may be complex."""
        product = _by_parts(partial(multiply, self.matrix, transpose=transpose), vectors)
        if self._remainder:
            inertia = partial(multiply, self._inertia, transpose=transpose)
            product += self._remainder * _by_parts(inertia, vectors)
        return product

    def _precondition(self, vectors: np.ndarray, *, transpose: bool) -> np.ndarray:
        apply = partial(self.preconditioner.apply, transpose=transpose)
        return _by_parts(apply, vectors) * self.unknowns.free


def _by_parts(real_map: LinearMap, vectors: np.ndarray) -> np.ndarray:
    """Applies a map of real rows to the real and the imaginary parts of these, in one call."""
    if not np.iscomplexobj(vectors):
        return real_map(vectors)
    real, imaginary = np.split(real_map(np.vstack([vectors.real, vectors.imag])), 2)
    return np.asarray(real + 1j * imaginary).reshape(vectors.shape)


class _Iterates:
    """The `solutions` so far for the rows of `rights`, with their true `residuals`.

    `apply` is A or, with `transpose`, A^T. The `blocks` are always those of A. Arrays of norms and
    of bounds are (count, fields). A primal field is one that is no multiplier.
    """

    def __init__(
        self,
        blocks: Blocks,
        apply: LinearMap,
        rights: np.ndarray,
        *,
        transpose: bool,
        tolerance: float,
    ) -> None:
        self.apply = apply
        self.rights = rights
        self.transpose = transpose
        self.solutions = np.zeros_like(rights)
        self.residuals = rights
        self._unknowns = blocks.unknowns
        self._signs = blocks.signs
        self._tolerance = tolerance
        self._primal = primal = blocks.unknowns.counted

        couplings = blocks.sizes.T if transpose else blocks.sizes
        # (multipliers, primal fields): |A_fg| / |A_gg| turns a residual in the equation of field g
        # into one that is as harmful in the equation of multiplier f.
        self._ratios = (couplings * reciprocal(couplings.diagonal()))[~primal][:, primal]
        self._right_norms = self._norms(rights)
        self._residual_norms = self._right_norms
        self._allowed: Array = np.zeros(self._right_norms.shape)
        self._round_off: Array = np.zeros(self._right_norms.shape)

        # A field is driven if b has a part in its equation, or if a driven field has.
        self._driven: Mask = self._right_norms > 0
        for _ in range(len(primal)):
            self._driven = self._driven | (self._driven @ (couplings.T > 0))

    def is_solved(self, slack: float = 1.0) -> bool:
        """Whether each residual is within the tolerance, or within `slack` times its round-off."""
        bounds = np.maximum(self._allowed, slack * self._round_off)
        return bool((self._residual_norms <= bounds).all())

    def weights(self, corrections: np.ndarray) -> Array:
        """Returns weights, (count, owned), under which a residual may have the length 1.

        The bounds depend on the solutions, so they are taken after these expected corrections.
        """
        bounds = np.maximum(*self._bounds(self.solutions + self._driven_part(corrections)))
        return np.asarray(_MARGIN * reciprocal(bounds * self._driven)[:, self._unknowns.field])

    def advance(self, corrections: np.ndarray, weights: Array) -> float:
        """Corrects the solutions. Returns the share that is left of the worst weighted residual."""
        before = self._largest_residual(weights)
        self.solutions = self.solutions + self._driven_part(corrections)
        self.residuals = self.rights - self.apply(self.solutions)
        self._residual_norms = self._norms(self.residuals)
        self._allowed, self._round_off = self._bounds(self.solutions)
        after = self._largest_residual(weights)
        if before > 0 and np.isfinite(self._round_off).all():
            return after / before
        return np.inf

    def _largest_residual(self, weights: Array) -> float:
        return float(np.linalg.norm(self._norms(weights * self.residuals), axis=1).max())

    def _bounds(self, x: np.ndarray) -> tuple[Array, Array]:
        """Returns the residual that the tolerance allows at x, and the round-off in computing it.

        An x that has overflowed is allowed no residual, and its round-off is NaN.
        """
        primal = self._primal
        # What b asks of each primal field, either directly or through a constraint.
        loads = self._right_norms[:, primal]
        loads = loads + self._right_norms[:, ~primal] @ reciprocal(self._ratios)
        # What drives it is that, and the terms A_gf x_f of the other primal fields.
        drives = loads.copy()
        if self._tolerance and primal.sum() > 1:
            for f in np.flatnonzero(primal):
                images = self._norms(self.apply(x * (self._unknowns.field == f)))
                drives += (images * (np.arange(len(primal)) != f))[:, primal]
        # Those terms may cancel and far exceed b, as near a singular A, so they are scaled to b.
        shares = (loads * reciprocal(drives)).max(axis=1, keepdims=True)
        allowed = np.zeros(self._right_norms.shape)
        allowed[:, primal] = self._tolerance * shares * drives
        round_off = _ROUND_OFF * (self._norms(self.apply(x * self._signs)) + self._right_norms)
        for bounds in (allowed, round_off):
            as_harmful = (self._ratios * bounds[:, None, primal]).max(axis=2)
            bounds[:, ~primal] = np.maximum(bounds[:, ~primal], as_harmful)
        return np.nan_to_num(allowed, posinf=0), np.where(np.isfinite(round_off), round_off, np.nan)

    def _driven_part(self, vectors: np.ndarray) -> np.ndarray:
        return vectors if self._driven.all() else vectors * self._driven[:, self._unknowns.field]

    def _norms(self, vectors: np.ndarray) -> Array:
        """Returns the Euclidean norm of each field of each row."""
        return np.sqrt([self._unknowns.sums(np.abs(vector) ** 2) for vector in vectors])
