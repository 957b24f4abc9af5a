"""The full-order model: M du/dt + F(u; theta) = 0, with F linear in the coefficients theta."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from hpcrom.fom.data import Affine
from hpcrom.fom.scales import FieldNorms
from hpcrom.fom.space import Space
from hpcrom.fom.terms import Terms, multiply
from hpcrom.parallel.groups import total
from hpcrom.parallel.ordering import random_signs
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
        carried: the values of all other fields, which a reduced basis must carry.
        weights: the lumped mass of the fields that have a time derivative.
    """

    def __init__(
        self,
        space: Space,
        domain: Domain,
        terms: Terms,
        fixed: Mask,
        boundary: Affine,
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
            if field.constraint and not total(self.comm, fixed[space.mask(field.name)].sum()):
                self._pin_if_floating(field.name)
        self.free = ~(self.fixed | self.pinned)
        self.multipliers = terms.multipliers
        counted = np.array([name not in self.multipliers for name in space.fields])
        self.norms = FieldNorms(space, self.mass, counted)
        self.carried = counted[self.norms.field]
        self.weights = self.norms.weights * space.primal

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

    def relative_residual(self, state: Array, theta: Array, excused: Array | None = None) -> float:
        """The largest, over the equations of the fields, of |F| / (the sum of its terms' norms).

        A residual that the error `excused` could cause counts as none.
        """

        def sizes(rows: Array) -> Array:
            return np.sqrt(self.norms.sums(rows**2))

        terms = list(self.terms(state, theta))
        residuals = sizes(np.sum(terms, axis=0) * self.free)
        if excused is not None:
            residuals -= sizes(self.action(state, theta, excused) * self.free)
        # A multiplier's equation is one linear term, which each Newton step meets exactly.
        failing = (residuals != 0) & self.norms.counted
        shares = residuals[failing] / np.sum([sizes(term) for term in terms], axis=0)[failing]
        return float(shares.max(initial=0))

    def rounding(self, jacobian: PETSc.Mat, state: Array, theta: Array) -> Array:
        """A residual like the round-off in F at this state; J^-1 of it is that in the state.

        Row i is eps (|sum_j +-J_ij u_j| + |constant terms|), with random signs.
        """
        sizes = np.abs(multiply(jacobian, state * self.signs(7)))
        sizes += np.abs(theta) @ np.abs(self.constant) * self.free
        return np.asarray(np.finfo(float).eps * sizes * self.signs(8))

    def curvature(self, theta: Array, a: Array, b: Array) -> Array:
        """The second derivative of the residual along a and b."""
        result = np.zeros(self.space.owned)
        for q, term in self.quadratic:
            if theta[q]:
                result += theta[q] * (term(a, b) + term(b, a))
        return result * self.free

    def action(self, state: Array, theta: Array, direction: Array) -> Array:
        """The Jacobian times a direction."""
        result = self.curvature(theta, state, direction)
        for q, matrix in self.linear:
            if theta[q]:
                result += theta[q] * multiply(matrix, direction)
        return np.where(self.free, result, theta[0] * direction)

    def assemble(self, matrix: PETSc.Mat, state: Array, theta: Array, shift: float = 0.0) -> None:
        """The Jacobian plus `shift` times the inertia, with unit rows where values are not free."""
        matrix.zeroEntries()
        for q, term in self.quadratic:
            term.add_jacobian(matrix, theta[q] * state)
        matrix.assemble()
        parts = [(theta[q], part) for q, part in self.linear]
        for factor, part in [*parts, *([(shift, self.inertia)] if shift else [])]:
            matrix.axpy(factor, part, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        hold(matrix, ~self.free)

    @cached_property
    def inertia(self) -> PETSc.Mat:
        """The mass of the time derivative: zero for constraints and prescribed values."""
        matrix, mask = self.mass.copy(), self.mass.createVecLeft()
        mask.array[:] = self.free & self.space.primal
        matrix.diagonalScale(mask)
        mask.destroy()
        return matrix

    def with_boundary(self, state: Array, theta: Array) -> Array:
        return np.where(self.fixed, theta @ self.boundary, state)

    def centred(self, state: Array) -> Array:
        """The state with zero mean in each field that is known only up to a constant."""
        for mask, mean in self._means:
            state = state - mask * total(self.comm, mean @ state)
        return state

    def centred_load(self, load: Array) -> Array:
        """g such that g . u = load . centred(u)."""
        for mask, mean in self._means:
            load = load - mean * total(self.comm, load @ mask)
        return load

    def dot(self, a: Array, b: Array) -> float:
        """Close to the L2 product of the fields that are no constraints, and much cheaper."""
        return float(total(self.comm, (a * self.weights) @ b))

    def norm(self, state: Array) -> float:
        return self.dot(state, state) ** 0.5

    def l2_norm(self, state: Array, mask: Mask) -> float:
        part = state * mask
        return float(np.sqrt(max(total(self.comm, part @ multiply(self.mass, part)), 0.0)))

    def rest(self, theta: Array) -> Array:
        """The uniform state nearest to zero among the boundary values: 300 K, not 0 K."""
        return self.norms.offset(self.norms.bounds(theta @ self.boundary, self.fixed))

    def sketch(self, state: Array) -> list[float]:
        return self.norms.sketch(state)

    def signs(self, seed: int) -> Array:
        """A random sign for each value, the same on any partition."""
        return random_signs(self.space.ordering.owned, seed)

    def noise(self, seed: int) -> Array:
        """A random state, the same on any partition, whose product with u is about |u|."""
        return self.signs(seed) * np.sqrt(self.weights)

    def _stack(self, parts: Affine) -> Array:
        stacked = np.zeros((len(self.coefficients), self.space.owned))
        for coefficient, vector in parts:
            stacked[self.coefficients.index(coefficient)] += vector
        return stacked

    def _pin_if_floating(self, name: str) -> None:
        mask = self.space.mask(name)
        signs = self.signs(0)
        if not self._ignores_constant(mask, signs):
            return
        self.pinned |= self.space.ordering.owned == self.space.spans[name].start
        mean = multiply(self.mass, 1.0 * mask)
        mean /= total(self.comm, mean.sum())
        self._means.append((mask, mean))
        # Interpolated boundary values leave a small net flux: spread it over the domain.
        inflow = self.constant * mask
        round_off = np.zeros(inflow.shape)  # Where all of the inflow cancels, only this is left.
        for q, matrix in self.linear:
            if q == 0:
                inflow += multiply(matrix, self.boundary) * mask
                round_off += 1e-8 * np.abs(multiply(matrix, self.boundary * signs)) * mask
        net = total(self.comm, inflow.sum(axis=1))
        self.imbalances[name] = net, total(self.comm, (np.abs(inflow) + round_off).sum(axis=1))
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
            seen, possible = total(self.comm, sizes, MPI.MAX)
            if seen > _ROUND_OFF * possible:
                return False
        return True


def hold(matrix: PETSc.Mat, rows: Mask) -> None:
    """Collective. Replace these owned rows by rows of the identity."""
    matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
    matrix.zeroRows((np.flatnonzero(rows) + matrix.getOwnershipRange()[0]).astype(PETSc.IntType))
