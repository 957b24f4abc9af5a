"""The discrete equations M du/dt + F(u; mu) = 0, as a sum of terms with coefficients theta(mu):

    F(u; mu) = sum_q theta_q (f_q + A_q u + Q_q(u, u)) + N(u; mu).

N is all that is not of that kind. `multipoint` says how periodicity and slip enter, and `deflation`
how conserved integrals and phases do. On a mesh that moves, `pullback` gives M and the terms.
`solvers.full_order` makes a nonlinear system of all this, and `reduction.projection` projects it.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from hpcrom.fom.conditions.dirichlet import Affine, Prescribed
from hpcrom.fom.conditions.low_rank import Conserved, LowRank
from hpcrom.fom.conditions.multipoint import Multipoint
from hpcrom.fom.conditions.phase_condition import Sliding
from hpcrom.fom.forms.general import GeneralTerm
from hpcrom.fom.forms.terms import Terms, add_to_diagonal, hold, multiply
from hpcrom.fom.inertia import TimeFactors
from hpcrom.fom.masses import field_product, l2_product
from hpcrom.fom.nullspaces.pressure_level import (
    Floating,
    Level,
    Sources,
    net_sources,
    pinned_values,
)
from hpcrom.fom.space import Space
from hpcrom.fom.symbols import Symbols
from hpcrom.parallel.groups import allreduce
from hpcrom.parallel.offsets import nearest_to_zero
from hpcrom.study.domain import Array, Mask
from hpcrom.symbolic.expressions import ONE, Expression

_WITHIN = PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN


class FullModel:
    """Methods that take states are collective on the space's communicator.

    The first coefficient is 1. The equation of a `fixed` value is u = theta . boundary.
    Each `floating` mode of a constraint field has one `pinned` value: see the module `floating`.

    Attributes:
        multipliers: the constraint fields that, like a pressure, only enforce their equation.
        eliminated: those of them that a basis does without. On a mesh that moves there are none,
            since the states of one shape do not meet the constraints of another.
        mass: the L2 product of all fields; on a mesh that moves, at the middle of the domain.
        imbalances: for each floating mode, the sources that drive it.
        free: the values that are neither fixed, nor pinned, nor `dependent` on others.
        lifted: whether a few modes can meet all boundary values exactly.
        homogeneous: whether its diffusivities are sure to be the same everywhere.
        needs_adjoints: what makes Galerkin's projection give singular equations, if anything does.
    """

    def __init__(
        self,
        symbols: Symbols,
        terms: Terms,
        prescribed: Prescribed,
        time: TimeFactors,
        multipoint: Multipoint | None = None,
        floating: Sequence[Floating] = (),
        conserved: Sequence[Conserved] = (),
        sliding: Sliding | None = None,
    ) -> None:
        self.symbols, self.deformation, space = symbols, symbols.deformation, symbols.space
        self.moves = symbols.moves
        self.space, self.domain, self.comm = space, symbols.domain, space.comm
        self._plain, self._weighted = l2_product(symbols), l2_product(symbols, time.shapes)
        self._inertia: tuple[PETSc.Mat, PETSc.Mat] | None = None
        self.mass = terms.mass = terms.mass or self._plain.assembled(self.domain.middle)
        self.time, self.multipoint, self.sliding = time, multipoint, sliding
        parts = [*terms.constant, *terms.linear, *terms.quadratic, *prescribed.values]
        parts += [part for held in conserved for part in (*held.weights, *held.value)]
        self.coefficients = list(dict.fromkeys([ONE, *(part[0] for part in parts)]))
        self.constant, self.boundary = self._stack(terms.constant), self._stack(prescribed.values)
        self.linear = [(self.coefficients.index(c), matrix) for c, matrix in terms.linear]
        self.quadratic = [(self.coefficients.index(c), term) for c, term in terms.quadratic]
        self.general, self.conserved = terms.general, conserved
        self.multipliers = terms.multipliers
        self.eliminated = terms.multipliers if self.deformation is None else ()
        self.fixed, self.lifted = prescribed.fixed, prescribed.separable
        self.homogeneous = not (terms.general or terms.axes) and space.materials is None
        self.needs_adjoints = "" if self.lifted else "a boundary value that is no sum of products"
        if terms.saddles != self.eliminated:
            moving = "a constraint on a mesh that moves"
            self.needs_adjoints = moving if self.deformation else "a nonlinear constraint"
        self.pinned = np.zeros(space.owned, dtype=bool)
        self.dependent = multipoint.dependent if multipoint else self.pinned.copy()
        self.floating = floating
        self._means: list[tuple[Array, Array]] = []
        self.levels: list[Level] = []
        self.imbalances: list[Sources] = []
        if floating:
            self._hold_floating()
        self.free = ~(self.fixed | self.pinned | self.dependent)

    @property
    def is_linear(self) -> bool:
        """Whether F is affine in the state."""
        return not self.quadratic and all(term.integrand.linear for term in self.general)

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
        self,
        state: Array,
        mu: Array,
        directions: Sequence[Array] = (),
        dmu: Array | None = None,
        *,
        quadratic: bool = True,
    ) -> Array:
        """F, derived along each of these directions of the state, and along dmu."""
        given, order = [*directions, state][0], len(directions)
        state, directions = self.expanded(state), [*map(self.expanded, directions)]
        with np.errstate(over="ignore", invalid="ignore"):
            loads = np.asarray(sum(self.terms(state, mu, directions, dmu, quadratic=quadratic)))
            loads = loads + sum(self.deflations(state, mu, directions, dmu))
        held = np.zeros(self.space.owned)
        if order <= 1 and dmu is None:
            held = given - [*directions, state][0] * self.dependent
        if order == 0:
            held = held * ~self.pinned
            held[self.fixed] -= self.theta(mu, dmu) @ self.boundary[:, self.fixed]
        for level in self.levels:
            held = np.where(level.row, level(state, mu, directions, dmu), held)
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
            phases = self.sliding(state, mu)
            changes = [allreduce(self.comm, phases.jacobian.gradients @ v) for v in directions]
            yield [*changes, phases.angles][0] @ phases.jacobian.pushes

    def low_rank(self, state: Array, mu: Array) -> LowRank:
        """The part of the Jacobian that the `deflations` and the `levels` make."""
        parts = [LowRank(h.push[None], g[None], h.springs) for h, g, _ in self._conserved_at(mu)]
        parts += [self.sliding(self.expanded(state), mu).jacobian] if self.sliding else []
        whole = LowRank.joined(parts, self.space.owned)
        pushes, gradients = [self.folded(whole.pushes) * self.free], [self.folded(whole.gradients)]
        for level in self.levels:  # In the place of the unit row of its pinned value.
            pushes.append(level.row)
            gradients.append(self.folded(level.gradient(mu)) - level.row)
        return LowRank(np.vstack(pushes), np.vstack(gradients), whole.springs)

    def tested_general(self, tests: Array, weak: Array) -> list[tuple[GeneralTerm, Array]]:
        """Each general term, and each level that is not affine, with its test functions.

        `weak` are those of the weak form: the ones that go with the `tests` of F, and any more.
        """
        found = [(term, weak) for term in self.general]
        for level in (level for level in self.levels if not level.weights):
            shares = np.pad(allreduce(self.comm, tests @ level.row), (0, len(weak) - len(tests)))
            found.append((level.term, np.outer(shares, level.test)))
        return found

    def project_conditions(self, tests: Array, modes: Array) -> Array:
        """As `project_affine`, for all that is no weak form: prescribed and dependent values,
        conserved integrals, and affine levels. The tests are those of F."""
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
        for level in self.levels:
            shares = allreduce(self.comm, tests @ level.row)
            for factor, weights in level.weights:
                integrals = allreduce(self.comm, expanded @ weights)
                linear[self.coefficients.index(factor)] += np.outer(shares, integrals)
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
            matrix.axpy(shift, self.inertia(mu), _WITHIN)
        if self.conserved or self.sliding:
            add_to_diagonal(matrix, (self.low_rank(state, mu).springs ** 2).sum(axis=0))

    def space_at(self, mu: Array) -> Space:
        """With the points of this shape."""
        return self.space if self.deformation is None else self.deformation.space_at(mu)

    @property
    def affine_mass(self) -> list[tuple[Expression, PETSc.Mat]]:
        """On a mesh that moves, the L2 product as in `Product.affine`."""
        return [] if self.deformation is None else self._plain.affine

    @property
    def affine_inertia(self) -> list[tuple[Expression, PETSc.Mat]]:
        """The `weighted_mass` as in `Product.affine`."""
        if self.deformation is None:
            return [(ONE, self.weighted_mass(self.domain.middle))]
        return (self._weighted if self.time.shapes else self._plain).affine

    def add_coefficients(self, more: Iterable[Expression]) -> None:
        self.coefficients = list(dict.fromkeys([*self.coefficients, *more]))
        rows = (0, len(self.coefficients) - len(self.constant)), (0, 0)
        self.constant, self.boundary = np.pad(self.constant, rows), np.pad(self.boundary, rows)

    def mass_at(self, mu: Array) -> PETSc.Mat:
        """The L2 product on this shape. Like the next two, it lasts until another's is made."""
        return self.mass if self.deformation is None else self._plain.matrix(mu)

    def weighted_mass(self, mu: Array) -> PETSc.Mat:
        """The same, with the factors of the time derivatives that vary in space."""
        return self._weighted.matrix(mu) if self.time.shapes else self.mass_at(mu)

    def inertia(self, mu: Array) -> PETSc.Mat:
        """M, the mass of the time derivative: zero for constraints and prescribed values."""
        mass = self.weighted_mass(mu)
        if self._inertia is None or self._inertia[0] is not mass:
            matrix = mass.ptap(self.multipoint.matrix) if self.multipoint else mass.copy()
            mask = matrix.createVecLeft()
            mask.array[:] = self.free & self.space.primal
            matrix.diagonalScale(mask)
            for part in (mask, *(self._inertia or ())[1:]):
                part.destroy()
            self._inertia = mass, matrix
        return self._inertia[1]

    def inertia_derivative(self, mu: Array, dmu: Array, v: Array) -> Array:
        """The change of M v along dmu."""
        if self.deformation is None:
            return np.zeros(self.space.owned)
        load = self._weighted.term(self.expanded(v), mu, dmu=dmu)
        return np.asarray(self.folded(load) * (self.free & self.space.primal))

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
        """The state with z . M u = 0 for each floating mode z: a pressure gets the mean zero."""
        for mode, mean in self._means:
            state = state - mode * allreduce(self.comm, mean @ state)
        return state

    def centred_load(self, load: Array) -> Array:
        """g such that g . u = load . centred(u)."""
        for mode, mean in self._means:
            load = load - mean * allreduce(self.comm, load @ mode)
        return load

    def l2_norm(self, state: Array, mask: Mask, mu: Array | None = None) -> float:
        """On the shape at mu, or at the middle of the domain."""
        part, mass = state * mask, self.mass if mu is None else self.mass_at(mu)
        return float(np.sqrt(max(allreduce(self.comm, part @ multiply(mass, part)), 0.0)))

    def _stack(self, parts: Affine) -> Array:
        stacked = np.zeros((len(self.coefficients), self.space.owned))
        for coefficient, vector in parts:
            stacked[self.coefficients.index(coefficient)] += vector
        return stacked

    def _hold_floating(self) -> None:
        modes = np.array([mode.vector for mode in self.floating])
        pins = pinned_values(self, modes)[0]
        self.pinned = np.asarray(pins.any(axis=0))
        # The dual basis: means[j] . modes[k] is 1 if j = k, and otherwise 0.
        masses = multiply(self.mass, modes)
        inverse = np.linalg.inv(allreduce(self.comm, masses @ modes.T))
        tests, means = inverse @ modes, inverse @ masses
        shifted = all(mode.exact and mode.field in self.eliminated for mode in self.floating)
        self.imbalances = [net_sources(self, mode) for mode in modes]
        for k, mode in enumerate(self.floating):
            self.add_coefficients(self.imbalances[k])
            if shifted:
                self._means.append((mode.vector, means[k]))
            else:
                products = self.affine_mass if self.deformation else [(ONE, self.mass)]
                weights = [(theta, multiply(mass, tests[k])) for theta, mass in products]
                term = field_product(self.symbols, mode.field).term
                self.levels.append(Level(term, tests[k], pins[k], weights))
                self.add_coefficients(dict(weights))
            # Interpolated boundary values leave a small net flux: spread it over the domain.
            for coefficient, (net, _) in self.imbalances[k].items():
                self.constant[self.coefficients.index(coefficient)] -= net * means[k]
