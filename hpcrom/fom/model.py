"""The discrete equations M du/dt + F(u) = 0, as a sum of terms with coefficients theta(mu):

    F(u) = sum_q theta_q (f_q + A_q u + Q_q(u, u)).

`solvers.full_order` makes a nonlinear system of them, and `reduction.projection` projects them.
"""

from collections.abc import Iterable
from functools import cached_property

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from hpcrom.fom.data import Affine
from hpcrom.fom.space import Space
from hpcrom.fom.terms import Terms, multiply
from hpcrom.parallel.groups import allreduce
from hpcrom.parallel.noise import random_signs
from hpcrom.study.domain import Array, Domain, Mask
from hpcrom.study.expressions import ONE

_ROUND_OFF = 1e-9
"""What a sum that should cancel leaves of its terms, with room for a mesh far from the origin."""


class FullModel:
    """Methods that take states are collective on the space's communicator.

    The first coefficient is 1. The equation of a `fixed` value is theta[0] u = theta . boundary.
    A constraint field that is known only up to a constant has one `pinned` value, whose equation
    follows from the rest and is dropped. `imbalances` has, for each such field and by coefficient,
    the sum of the sources in its equation, which should be zero, and the sum of their sizes.

    Attributes:
        multipliers: the constraint fields that, like a pressure, only enforce their equation.
    """

    def __init__(
        self, space: Space, domain: Domain, terms: Terms, fixed: Mask, boundary: Affine
    ) -> None:
        self.space, self.domain, self.comm, self.mass = space, domain, space.comm, terms.mass
        parts = [*terms.constant, *terms.linear, *terms.quadratic, *boundary]
        self.coefficients = list(dict.fromkeys([ONE, *(part[0] for part in parts)]))
        self.constant, self.boundary = self._stack(terms.constant), self._stack(boundary)
        self.linear = [(self.coefficients.index(c), matrix) for c, matrix in terms.linear]
        self.quadratic = [(self.coefficients.index(c), term) for c, term in terms.quadratic]
        self.fixed = fixed
        self.pinned = np.zeros(space.owned, dtype=bool)
        self._means: list[tuple[Mask, Array]] = []
        self.imbalances: dict[str, tuple[Array, Array]] = {}
        for field in space.fields.values():
            if field.constraint and not allreduce(self.comm, fixed[space.mask(field.name)].sum()):
                self._pin_if_floating(field.name)
        self.free = ~(self.fixed | self.pinned)
        self.multipliers = terms.multipliers

    def theta(self, point: Array) -> Array:
        return self.domain.evaluate(self.coefficients, point)

    def terms(self, state: Array, theta: Array) -> Iterable[Array]:
        yield theta @ self.constant
        yield from (theta[q] * multiply(matrix, state) for q, matrix in self.linear if theta[q])
        yield from (theta[q] * term(state, state) for q, term in self.quadratic if theta[q])

    def reaction(self, state: Array, theta: Array) -> Array:
        """The residual of the weak form in every row, prescribed values too."""
        return np.asarray(sum(self.terms(state, theta)))

    def residual(self, state: Array, theta: Array) -> Array:
        residual = self.reaction(state, theta)
        residual[self.fixed] = theta[0] * state[self.fixed] - theta @ self.boundary[:, self.fixed]
        residual[self.pinned] = 0
        return residual

    def second_derivative(self, theta: Array, a: Array, b: Array) -> Array:
        """sum_q theta_q (Q_q(a, b) + Q_q(b, a)), in the free rows."""
        result = np.zeros(self.space.owned)
        for q, term in self.quadratic:
            if theta[q]:
                result += theta[q] * (term(a, b) + term(b, a))
        return result * self.free

    def jacobian_action(self, state: Array, theta: Array, direction: Array) -> Array:
        """The Jacobian times a direction."""
        result = self.second_derivative(theta, state, direction)
        for q, matrix in self.linear:
            if theta[q]:
                result += theta[q] * multiply(matrix, direction)
        return np.where(self.free, result, theta[0] * direction)

    def project_affine(self, tests: Array, modes: Array) -> tuple[Array, Array]:
        """w_i . f_q as (coefficients, tests), and w_i . A_q V_j as (coefficients, tests, modes)."""
        linear = np.zeros((len(self.coefficients), len(tests), len(modes)))
        for q, matrix in self.linear:
            linear[q] += tests @ multiply(matrix, modes).T
        return allreduce(self.comm, self.constant @ tests.T), allreduce(self.comm, linear)

    def assemble(self, matrix: PETSc.Mat, state: Array, theta: Array, shift: float = 0.0) -> None:
        """The Jacobian plus `shift` times the inertia, with unit rows where values are not free."""
        self.assemble_weak_form(matrix, state, theta, shift)
        hold(matrix, ~self.free)

    def assemble_weak_form(
        self, matrix: PETSc.Mat, state: Array, theta: Array, shift: float
    ) -> None:
        """The same with the weak form in every row, as in `reaction`."""
        matrix.zeroEntries()
        for q, term in self.quadratic:
            term.add_jacobian(matrix, theta[q] * state)
        matrix.assemble()
        parts = [(theta[q], part) for q, part in self.linear]
        for factor, part in [*parts, *([(shift, self.inertia)] if shift else [])]:
            matrix.axpy(factor, part, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)

    @cached_property
    def inertia(self) -> PETSc.Mat:
        """The mass of the time derivative: zero for constraints and prescribed values."""
        matrix, mask = self.mass.copy(), self.mass.createVecLeft()
        mask.array[:] = self.free & self.space.primal
        matrix.diagonalScale(mask)
        mask.destroy()
        return matrix

    def centred(self, state: Array) -> Array:
        """The state with zero mean in each field that is known only up to a constant."""
        for mask, mean in self._means:
            state = state - mask * allreduce(self.comm, mean @ state)
        return state

    def centred_load(self, load: Array) -> Array:
        """g such that g . u = load . centred(u)."""
        for mask, mean in self._means:
            load = load - mean * allreduce(self.comm, load @ mask)
        return load

    def l2_norm(self, state: Array, mask: Mask) -> float:
        part = state * mask
        return float(np.sqrt(max(allreduce(self.comm, part @ multiply(self.mass, part)), 0.0)))

    def _stack(self, parts: Affine) -> Array:
        stacked = np.zeros((len(self.coefficients), self.space.owned))
        for coefficient, vector in parts:
            stacked[self.coefficients.index(coefficient)] += vector
        return stacked

    def _pin_if_floating(self, name: str) -> None:
        mask = self.space.mask(name)
        signs = random_signs(self.space.ordering.positions, 0)
        if not self._ignores_constant(mask, signs):
            return
        self.pinned |= self.space.ordering.positions == self.space.spans[name].start
        mean = multiply(self.mass, 1.0 * mask)
        mean /= allreduce(self.comm, mean.sum())
        self._means.append((mask, mean))
        # Interpolated boundary values leave a small net flux: spread it over the domain.
        inflow = self.constant * mask
        round_off = np.zeros(inflow.shape)  # Where all of the inflow cancels, only this is left.
        for q, matrix in self.linear:
            if q == 0:
                inflow += multiply(matrix, self.boundary) * mask
                round_off += 1e-8 * np.abs(multiply(matrix, self.boundary * signs)) * mask
        net = allreduce(self.comm, inflow.sum(axis=1))
        self.imbalances[name] = net, allreduce(self.comm, (np.abs(inflow) + round_off).sum(axis=1))
        self.constant -= np.outer(net, mean)

    def _ignores_constant(self, mask: Mask, signs: Array) -> bool:
        """Whether no free equation sees a constant in this field, beside what it sees of noise."""

        def response(change: Array) -> Array:
            parts = [multiply(matrix, change) for _, matrix in self.linear]
            parts += [term(change, signs) + term(signs, change) for _, term in self.quadratic]
            return np.asarray(np.abs(parts).sum(axis=0) * ~self.fixed)

        uniform, rough = response(1.0 * mask), response(signs * mask)
        for rows in map(self.space.mask, self.space.fields):
            sizes = np.array([part[rows].max(initial=0) for part in (uniform, rough)])
            seen, possible = allreduce(self.comm, sizes, MPI.MAX)
            if seen > _ROUND_OFF * possible:
                return False
        return True


def hold(matrix: PETSc.Mat, rows: Mask) -> None:
    """Collective. Replace these owned rows by rows of the identity."""
    matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
    matrix.zeroRows((np.flatnonzero(rows) + matrix.getOwnershipRange()[0]).astype(PETSc.IntType))
