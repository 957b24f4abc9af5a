"""The discrete equations M du/dt + F(u; mu) = 0, as a sum of terms with coefficients theta(mu):

    F(u; mu) = sum_q theta_q (f_q + A_q u + Q_q(u, u)) + N(u; mu).

N is all that is not of that kind. `multipoint` says how periodicity and slip enter, and `deflation`
how conserved integrals and phases do. `solvers.full_order` makes a nonlinear system of all this,
and `reduction.projection` projects it.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from hpcrom.fom.data import Affine, Prescribed
from hpcrom.fom.deflation import Conserved, LowRank
from hpcrom.fom.inertia import TimeFactors
from hpcrom.fom.multipoint import Multipoint
from hpcrom.fom.sliding import Sliding
from hpcrom.fom.space import Space
from hpcrom.fom.terms import Terms, assemble_mass, multiply
from hpcrom.parallel.groups import allreduce
from hpcrom.parallel.noise import random_signs
from hpcrom.parallel.offsets import nearest_to_zero
from hpcrom.study.domain import Array, Domain, Mask
from hpcrom.study.expressions import ONE

_ROUND_OFF = 1e-9
"""What a sum that should cancel leaves of its terms, with room for a mesh far from the origin."""
_WITHIN = PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN


class FullModel:
    """Methods that take states are collective on the space's communicator.

    The first coefficient is 1. The equation of a `fixed` value is u = theta . boundary.
    A constraint field that is known only up to a constant has one `pinned` value, whose equation
    follows from the rest and is dropped. `imbalances` has, for each such field and by coefficient,
    the sum of the sources in its equation, which should be zero, and the sum of their sizes.

    Attributes:
        multipliers: the constraint fields that, like a pressure, only enforce their equation.
        free: the values that are neither fixed, nor pinned, nor `dependent` on others.
        lifted: whether a few modes can meet all boundary values exactly.
        homogeneous: whether its diffusivities are sure to be the same everywhere.
        needs_adjoints: whether Galerkin's projection would give singular equations.
    """

    def __init__(
        self,
        space: Space,
        domain: Domain,
        terms: Terms,
        prescribed: Prescribed,
        time: TimeFactors,
        multipoint: Multipoint | None = None,
        conserved: Sequence[Conserved] = (),
        sliding: Sliding | None = None,
    ) -> None:
        self.space, self.domain, self.comm, self.mass = space, domain, space.comm, terms.mass
        self.time, self.multipoint, self.sliding = time, multipoint, sliding
        parts = [*terms.constant, *terms.linear, *terms.quadratic, *prescribed.values]
        parts += [part for held in conserved for part in (*held.weights, *held.value)]
        self.coefficients = list(dict.fromkeys([ONE, *(part[0] for part in parts)]))
        self.constant, self.boundary = self._stack(terms.constant), self._stack(prescribed.values)
        self.linear = [(self.coefficients.index(c), matrix) for c, matrix in terms.linear]
        self.quadratic = [(self.coefficients.index(c), term) for c, term in terms.quadratic]
        self.general, self.conserved = terms.general, conserved
        self.multipliers = terms.multipliers
        self.fixed, self.lifted = prescribed.fixed, prescribed.separable
        self.homogeneous = not (terms.general or terms.axes) and space.materials is None
        self.needs_adjoints = not self.lifted or terms.saddles != terms.multipliers
        self.pinned = np.zeros(space.owned, dtype=bool)
        self.dependent = multipoint.dependent if multipoint else self.pinned.copy()
        self._means: list[tuple[Mask, Array]] = []
        self.imbalances: dict[str, tuple[Array, Array]] = {}
        for field in space.fields.values():
            if field.constraint and not allreduce(
                self.comm, self.fixed[space.mask(field.name)].sum()
            ):
                self._pin_if_floating(field.name)
        self.free = ~(self.fixed | self.pinned | self.dependent)

    def theta(self, mu: Array, dmu: Array | None = None) -> Array:
        """The coefficients or, with dmu, their derivatives along that."""
        if dmu is None:
            return self.domain.evaluate(self.coefficients, mu)
        slopes = np.zeros(len(self.coefficients))
        for axis in np.flatnonzero(dmu).tolist():
            slopes += self.domain.differentiate(self.coefficients, mu, axis) * dmu[axis]
        return slopes

    def expanded(self, states: Array) -> Array:
        """With the dependent values that go with the others."""
        return self.multipoint.expanded(states) if self.multipoint else states

    def folded(self, loads: Array) -> Array:
        """With the equations of the dependent values added to those of the others."""
        return self.multipoint.folded(loads) if self.multipoint else loads

    def rest(self, mu: Array) -> Array:
        """The uniform state nearest to zero among the boundary values: 300 K, not 0 K."""
        values, labels = self.theta(mu) @ self.boundary, self.space.component_numbers
        given = values[self.fixed], labels[self.fixed]
        return self.expanded(nearest_to_zero(self.comm, *given, len(self.space.scalars))[labels])

    def terms(
        self,
        state: Array,
        mu: Array,
        directions: Sequence[Array] = (),
        dmu: Array | None = None,
        *,
        quadratic: bool = True,
    ) -> Iterable[Array]:
        """Those of the weak form in every row, or their derivatives as in `derivative`."""
        theta, order = self.theta(mu, dmu), len(directions)
        a, b = [*directions, state, state][:2]
        yield theta @ self.constant if order == 0 else np.zeros(self.space.owned)
        for q, matrix in self.linear:
            if theta[q] and order <= 1:
                yield theta[q] * multiply(matrix, a)
        for q, term in self.quadratic:
            if theta[q] and order <= 2 and quadratic:
                yield theta[q] * (term(a, b) + term(b, a) if order else term(a, b))
        yield from (term(state, mu, directions, dmu) for term in self.general)

    def reaction(self, state: Array, mu: Array) -> Array:
        """The residual of the weak form in every row, prescribed values too."""
        return np.asarray(sum(self.terms(state, mu)))

    def derivative(
        self, state: Array, mu: Array, directions: Sequence[Array] = (), dmu: Array | None = None
    ) -> Array:
        """F, derived along each of these directions of the state, and along dmu."""
        given, order = [*directions, state][0], len(directions)
        state, directions = self.expanded(state), [*map(self.expanded, directions)]
        with np.errstate(over="ignore", invalid="ignore"):
            loads = np.asarray(sum(self.terms(state, mu, directions, dmu)))
            loads = loads + sum(self.deflations(state, mu, directions, dmu))
        held = np.zeros(self.space.owned)
        if order <= 1 and dmu is None:
            held = given - [*directions, state][0] * self.dependent
        if order == 0:
            held = held * ~self.pinned
            held[self.fixed] -= self.theta(mu, dmu) @ self.boundary[:, self.fixed]
        return np.where(self.free, self.folded(loads), held)

    def deflations(
        self, state: Array, mu: Array, directions: Sequence[Array] = (), dmu: Array | None = None
    ) -> Iterable[Array]:
        """As `terms`, for the conserved integrals and then the phase, which is taken as linear."""
        if len(directions) > 1:
            return
        for held, weights, value in self._conserved_at(mu, dmu):
            integral = allreduce(self.comm, weights @ [*directions, state][0])
            yield held.push * (integral if directions else integral - value)
        if self.sliding is not None and dmu is None:
            phases = self.sliding(state)
            changes = [allreduce(self.comm, phases.jacobian.gradients @ v) for v in directions]
            yield [*changes, phases.angles][0] @ phases.jacobian.pushes

    def low_rank(self, state: Array, mu: Array) -> LowRank:
        """The part of the Jacobian that the `deflations` make."""
        parts = [LowRank(h.push[None], g[None], h.springs) for h, g, _ in self._conserved_at(mu)]
        parts += [self.sliding(self.expanded(state)).jacobian] if self.sliding else []
        whole = LowRank.joined(parts, self.space.owned)
        return LowRank(
            self.folded(whole.pushes) * self.free, self.folded(whole.gradients), whole.springs
        )

    def project_conditions(self, tests: Array, modes: Array) -> Array:
        """As `project_affine`, for all that is no weak form: prescribed and dependent values, and
        conserved integrals. The tests are those of F."""
        linear = np.zeros((len(self.coefficients), len(tests), len(modes)))
        expanded = self.expanded(modes)
        linear[0] = (tests * (self.fixed | self.dependent)) @ (modes - expanded * self.dependent).T
        linear[:, :, 0] -= self.boundary @ (tests * self.fixed).T
        linear = allreduce(self.comm, linear)
        for held in self.conserved:
            pushes = allreduce(self.comm, self.weak_tests(tests) @ held.push)
            for factor, weights in held.weights:
                integrals = allreduce(self.comm, expanded @ weights)
                linear[self.coefficients.index(factor)] += np.outer(pushes, integrals)
            for factor, number in held.value:
                linear[self.coefficients.index(factor), :, 0] -= number * pushes
        return np.asarray(linear)

    def weak_tests(self, tests: Array) -> Array:
        """The test functions of the weak form that go with these of F."""
        return self.expanded(tests * self.free)

    def project_affine(self, tests: Array, modes: Array) -> Array:
        """w_i . (A_q V_j + [j = 0] f_q), as (coefficients, tests, modes)."""
        linear = np.zeros((len(self.coefficients), len(tests), len(modes)))
        for q, matrix in self.linear:
            linear[q] += tests @ multiply(matrix, modes).T
        linear[:, :, 0] += self.constant @ tests.T
        return np.asarray(allreduce(self.comm, linear))

    def matrix(self) -> PETSc.Mat:
        """An empty one, with room for all that `assemble` puts in it."""
        if self.multipoint is None:
            return self.space.matrix(full=True)
        matrix = self._folded_matrix.copy()
        matrix.axpy(1.0, self.multipoint.matrix, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        matrix.axpy(1.0, self.mass, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        matrix.zeroEntries()
        return matrix

    def assemble(self, matrix: PETSc.Mat, state: Array, mu: Array, shift: float = 0.0) -> None:
        """The sparse part of J + shift M, with unit rows where values are not free.

        It has springs in the place of `low_rank`, and no columns for the dependent values.
        """
        self.assemble_weak_form(matrix, state, mu, shift)
        hold(matrix, ~self.free)

    def assemble_weak_form(self, matrix: PETSc.Mat, state: Array, mu: Array, shift: float) -> None:
        """The same with the weak form in every row, as in `reaction`."""
        theta, expanded = self.theta(mu), self.expanded(state)
        weak = matrix if self.multipoint is None else self.unfolded
        weak.zeroEntries()
        for q, term in self.quadratic:
            term.add_jacobian(weak, theta[q] * expanded)
        for general in self.general:
            general.add_jacobian(weak, expanded, mu)
        weak.assemble()
        for q, part in self.linear:
            weak.axpy(theta[q], part, _WITHIN)
        if self.multipoint is not None:
            matrix.zeroEntries()
            matrix.axpy(1.0, weak.ptap(self.multipoint.matrix, result=self._folded_matrix), _WITHIN)
        if shift:
            matrix.axpy(shift, self.inertia, _WITHIN)
        if self.conserved or self.sliding:
            add_to_diagonal(matrix, (self.low_rank(state, mu).springs ** 2).sum(axis=0))

    @cached_property
    def weighted_mass(self) -> PETSc.Mat:
        """The L2 product, with the factors of the time derivatives that vary in space."""
        return assemble_mass(self.space, self.time.shapes) if self.time.shapes else self.mass

    @cached_property
    def inertia(self) -> PETSc.Mat:
        """The mass of the time derivative: zero for constraints and prescribed values."""
        mass, mask = self.weighted_mass, self.mass.createVecLeft()
        matrix = mass.ptap(self.multipoint.matrix) if self.multipoint else mass.copy()
        mask.array[:] = self.free & self.space.primal
        matrix.diagonalScale(mask)
        mask.destroy()
        return matrix

    @cached_property
    def unfolded(self) -> PETSc.Mat:
        """With `multipoint`: the last Jacobian of the weak form, before E and any shift entered."""
        return self.space.matrix(full=True)

    @cached_property
    def _folded_matrix(self) -> PETSc.Mat:
        assert self.multipoint is not None
        return self.unfolded.ptap(self.multipoint.matrix)

    def _conserved_at(
        self, mu: Array, dmu: Array | None = None
    ) -> Iterable[tuple[Conserved, Array, float]]:
        """Each with its g and m, or their derivatives along dmu."""
        for held in self.conserved:
            theta = dict(zip(self.coefficients, self.theta(mu, dmu), strict=True))
            weights = np.sum([theta[factor] * part for factor, part in held.weights], axis=0)
            yield held, weights, sum(theta[factor] * number for factor, number in held.value)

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
        positions = self.space.ordering.positions
        first = positions[mask & ~self.dependent].min(initial=self.space.size)
        self.pinned |= positions == allreduce(self.comm, first, MPI.MIN)
        mean = multiply(self.mass, 1.0 * mask)
        mean /= allreduce(self.comm, mean.sum())
        self._means.append((mask, mean))
        # Interpolated boundary values leave a small net flux: spread it over the domain.
        inflow = self.constant * mask
        round_off = np.zeros(inflow.shape)  # Where all of the inflow cancels, only this is left.
        for q, matrix in self.linear:
            if q == 0:
                inflow += multiply(matrix, self.expanded(self.boundary)) * mask
                round_off += 1e-8 * np.abs(multiply(matrix, self.boundary * signs)) * mask
        net = allreduce(self.comm, inflow.sum(axis=1))
        self.imbalances[name] = net, allreduce(self.comm, (np.abs(inflow) + round_off).sum(axis=1))
        self.constant -= np.outer(net, mean)

    def _ignores_constant(self, mask: Mask, signs: Array) -> bool:
        """Whether no free equation sees a constant in this field, beside what it sees of noise."""

        def response(change: Array) -> Array:
            parts = [multiply(matrix, change) for _, matrix in self.linear]
            parts += [term(change, signs) + term(signs, change) for _, term in self.quadratic]
            parts += [term(self.rest(mu) + signs * mask, mu, [change]) for term in self.general]
            sizes = np.abs(self.folded(np.array(parts))).sum(axis=0)
            return np.where(self.fixed, 0.0, np.nan_to_num(sizes, nan=np.inf))

        mu = self.domain.middle
        uniform, rough = response(1.0 * mask), response(self.expanded(signs * mask))
        for rows in map(self.space.mask, self.space.fields):
            sizes = np.array([part[rows].max(initial=0) for part in (uniform, rough)])
            seen, possible = allreduce(self.comm, sizes, MPI.MAX)
            if seen > _ROUND_OFF * possible or seen == np.inf:
                return False
        return True


def hold(matrix: PETSc.Mat, rows: Mask) -> None:
    """Collective. Replace these owned rows by rows of the identity."""
    matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
    matrix.zeroRows((np.flatnonzero(rows) + matrix.getOwnershipRange()[0]).astype(PETSc.IntType))


def add_to_diagonal(matrix: PETSc.Mat, values: Array) -> None:
    vector = matrix.createVecLeft()
    vector.array[:] = values
    matrix.setDiagonal(vector, PETSc.InsertMode.ADD_VALUES)
    vector.destroy()
