"""The full-order model: the finite element equations M(mu) du/dt + F(u; mu) = 0.

The weak form is a sum of terms whose *coefficients* theta_q are functions of the parameters mu,

    R(u; mu) = sum_q theta_q (f_q + A_q u + Q_q(u, u)) + N(u; mu),

where each Q_q is bilinear, and N is the sum of the *general* terms, which are of any other kind. F
has one row for each *value* (degree of freedom) of the state u, according to that value's kind:

    free          E^T (R(E u) + L(E u))     the weak form
    fixed         u - sum_q theta_q b_q     a Dirichlet value
    dependent     u - E u                   periodicity and slip
    pinned        0, or a mean of u         the level of an enclosed pressure

E is the matrix that gives the dependent values from the others; without any it is the identity.
Multiplying by E is called *expanding*, and by E^T *folding*. L is the sum of the *deflations*:
terms of low rank that hold a conserved integral, or the phase of a pattern that can slide along a
periodic direction. Each is a vector, its *push*, times a scalar that vanishes at a steady state.

A *constraint* field has no time derivative, and the other fields are *primal*. A constraint field
*floats* if a null vector z can be added to it, as a constant can to an enclosed pressure. One value
is pinned for each z. Its row is either the equation g(mu) . u = 0 of a mean, called a *level*, or
else 0 with a unit row in the Jacobian, so that Newton's method leaves the value as it is.

The *domain* is the box of the parameters. A mesh *moves* if its *shape* depends on them. States are
arrays, (owned,), of this MPI rank's values. All methods that take states are collective: every rank
must call them.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from hpcrom.fom.conditions.dirichlet import Affine, Prescribed
from hpcrom.fom.conditions.low_rank import Conserved, LowRank
from hpcrom.fom.conditions.multipoint import Multipoint
from hpcrom.fom.conditions.phase_condition import Sliding
from hpcrom.fom.conditions.pressure_level import Floating, Level, Sources, pinned_values
from hpcrom.fom.forms.general import GeneralTerm
from hpcrom.fom.forms.rows import for_each_row
from hpcrom.fom.forms.terms import Terms, add_to_diagonal, hold, multiply
from hpcrom.fom.inertia import TimeFactors
from hpcrom.fom.masses import Product, field_product, l2_product
from hpcrom.fom.space import Space
from hpcrom.fom.symbols import Symbols
from hpcrom.parallel.groups import allreduce
from hpcrom.parallel.noise import random_signs
from hpcrom.parallel.offsets import nearest_to_zero
from hpcrom.study.domain import Array, Mask
from hpcrom.symbolic.expressions import ONE, Expression

_WITHIN = PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN
_DIFFERENT = PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN
_ROUND_OFF = 1e-8
"""The round-off in a sum of sources is at most this share of the size of the terms that cancel."""
_NEGLIGIBLE = 1e-5
"""A net source below this share of that bound needs no coefficient of its own."""


class FullModel:
    """The equations of this module, with their derivatives.

    Attributes:
        coefficients: the functions theta_q. The first is 1.
        output_coefficients: how many of those, at the end, only outputs have.
        constant, boundary: (coefficients, owned), the vectors f_q and b_q.
        linear, quadratic: the matrices A_q and the forms Q_q, each with its number q.
        general: the terms of N.
        free, fixed, dependent, pinned: which values are of each kind.
        multipliers: the constraint fields that, like a pressure, only enforce their equation.
        eliminated: the multipliers that a reduced model's basis leaves out. On a mesh that moves
            there are none, since the states of one shape do not meet the constraints of another.
        mass: the matrix of the L2 product of all fields, on the shape at the middle of the domain.
        floating: the null modes of the constraint fields. Each has one pinned value.
        imbalances: for each of those, the result of `_net_sources`.
        levels: the equations of the pinned values, where they are means.
        conserved, sliding: the deflations.
        lifted: whether the Dirichlet formulas are exactly sum_q theta_q b_q, and not approximated
            by it. A reduced basis can then meet them with a few modes of prescribed amplitude.
        homogeneous: whether the equations' coefficients are sure to be uniform in space: there is
            no general term, no coordinate in the weak form, and no material.
        needs_adjoints: the reason, in words, why a Galerkin projection would give singular
            equations, so that a Petrov-Galerkin one is needed. It is empty if there is none.
    """

    def __init__(
        self,
        symbols: Symbols,
        terms: Terms,
        prescribed: Prescribed,
        time: TimeFactors,
        multipoint: Multipoint | None = None,
    ) -> None:
        """Collective. Number the coefficients of the assembled `terms` and the Dirichlet values.

        `time` has the weights of the time derivatives, and `multipoint` has E. There are no pinned
        values and no deflations until `hold_floating` and `deflate` add them.
        """
        space = symbols.space
        self.symbols = symbols
        self.space = space
        self.comm = space.comm
        self.domain = symbols.domain
        self.deformation = symbols.deformation
        self.moves = symbols.moves
        self.multipoint = multipoint

        self.time = time
        self._plain = l2_product(symbols)
        self._weighted = self._plain if time.mass is None else Product(symbols, time.mass)
        self._inertia: tuple[PETSc.Mat, PETSc.Mat] | None = None
        middle = self.domain.middle
        self.mass = self._plain.assembled(middle) if self.moves else self._plain.matrix(middle)

        parts = [*terms.constant, *terms.linear, *terms.quadratic, *prescribed.values]
        self.coefficients = list(dict.fromkeys([ONE, *(part[0] for part in parts)]))
        self.output_coefficients = 0
        # One solve asks for the same coefficients many times.
        self._last_theta: tuple[Array, Array] | None = None
        self.constant = self._stack(terms.constant)
        self.boundary = self._stack(prescribed.values)
        self.linear = [(self.coefficients.index(c), matrix) for c, matrix in terms.linear]
        self.quadratic = [(self.coefficients.index(c), term) for c, term in terms.quadratic]
        self.general = terms.general

        self.fixed = prescribed.fixed
        self.dependent = multipoint.dependent if multipoint else np.zeros(space.owned, dtype=bool)
        self.pinned = np.zeros(space.owned, dtype=bool)
        self.free = ~(self.fixed | self.dependent)

        self.multipliers = terms.multipliers
        self.eliminated = () if self.moves else terms.multipliers
        self.lifted = prescribed.separable
        self.homogeneous = not (terms.general or terms.axes) and space.materials is None
        self.needs_adjoints = ""
        if terms.saddles != self.eliminated:
            self.needs_adjoints = "a constraint that is nonlinear, prescribed or on a moving mesh"
        elif not self.lifted:
            self.needs_adjoints = "a boundary value that is no sum of products"

        self.floating: Sequence[Floating] = ()
        self.imbalances: list[Sources] = []
        self.levels: list[Level] = []
        self._means: list[tuple[Array, Array]] = []
        self.conserved: Sequence[Conserved] = ()
        self.sliding: Sliding | None = None

    def add_coefficients(self, more: Iterable[Expression]) -> None:
        """Append the coefficients that are not yet listed, each with zeros for f_q and b_q."""
        self.coefficients = list(dict.fromkeys([*self.coefficients, *more]))
        self._last_theta = None
        padding = ((0, len(self.coefficients) - len(self.constant)), (0, 0))
        self.constant = np.pad(self.constant, padding)
        self.boundary = np.pad(self.boundary, padding)

    def add_output_coefficients(self, more: Iterable[Expression]) -> None:
        """Append those of the outputs. They come last, so that F does not depend on them."""
        before = len(self.coefficients)
        self.add_coefficients(more)
        self.output_coefficients += len(self.coefficients) - before

    def hold_floating(self, floating: Sequence[Floating]) -> None:
        """Collective. Pin one value for each null vector z of the constraint fields.

        The aim is z . W u = 0 for the L2 product W, which gives a pressure the mean zero. If all z
        are null to round-off (`exact`) and lie in eliminated fields, `centred` shifts a solved
        state to that. Otherwise these equations become the `levels`.

        The equations have a solution only if the net source along each z vanishes. So each of the
        `_net_sources` is subtracted from its f_q, as a source that is distributed like z.
        """
        self.floating = floating
        if not floating:
            return
        modes = np.array([mode.vector for mode in floating])
        pins, _ = pinned_values(self.space, modes, held=self.dependent | self.fixed)
        self.pinned = np.asarray(pins.any(axis=0))
        self.free = self.free & ~self.pinned

        # The dual basis: means[j] . modes[k] is 1 if j = k, and otherwise 0.
        masses = multiply(self.mass, modes)
        inverse = np.linalg.inv(allreduce(self.comm, masses @ modes.T))
        tests = inverse @ modes
        means = inverse @ masses
        shifted = all(mode.exact and mode.field in self.eliminated for mode in floating)
        self.imbalances = [self._net_sources(mode) for mode in modes]
        for k, mode in enumerate(floating):
            self.add_coefficients(self.imbalances[k])
            if shifted:
                self._means.append((mode.vector, means[k]))
            else:
                weights = [(theta, multiply(mass, tests[k])) for theta, mass in self.affine_mass]
                term = field_product(self.symbols, mode.field).term
                self.levels.append(Level(term, tests[k], pins[k], weights))
                self.add_coefficients(dict(weights))
            # Interpolated boundary values leave a small net flux: spread it over the domain.
            for coefficient, (net, _) in self.imbalances[k].items():
                self.constant[self.coefficients.index(coefficient)] -= net * means[k]

    def deflate(self, conserved: Sequence[Conserved], sliding: Sliding | None) -> None:
        """Set the terms of L: those of the conserved integrals, and the phase condition if any."""
        self.conserved = conserved
        self.sliding = sliding
        for held in conserved:
            self.add_coefficients(theta for theta, _ in (*held.weights, *held.value))

    @property
    def is_linear(self) -> bool:
        """Whether F is affine in the state."""
        return not self.quadratic and all(term.integrand.linear for term in self.general)

    def theta(self, mu: Array, dmu: Array | None = None) -> Array:
        """The coefficients at mu or, with dmu, their derivatives in that direction."""
        if dmu is None:
            if self._last_theta is None or not np.array_equal(mu, self._last_theta[0]):
                self._last_theta = np.array(mu), self.domain.evaluate(self.coefficients, mu)
            return self._last_theta[1].copy()
        slopes = np.zeros(len(self.coefficients))
        for axis in np.flatnonzero(dmu).tolist():
            slopes += self.domain.differentiate(self.coefficients, mu, axis) * dmu[axis]
        return slopes

    def space_at(self, mu: Array) -> Space:
        """The space with the points of the shape at mu."""
        return self.deformation.space_at(mu)

    def expanded(self, states: Array) -> Array:
        """E u, for a state or for each row: with the dependent values that go with the others."""
        return self.multipoint.expanded(states) if self.multipoint else states

    def folded(self, loads: Array) -> Array:
        """E^T r: with the equations of the dependent values added to those of the others."""
        return self.multipoint.folded(loads) if self.multipoint else loads

    def rest(self, mu: Array) -> Array:
        """Return the state of rest, in which each component of each field is constant.

        The constant is the number nearest to zero between the component's least and greatest
        Dirichlet value, or 0 if it has none. So a temperature whose walls are at 300 K and 350 K
        rests at 300 K, and not at 0 K. The result is expanded by E.
        """
        values = self.theta(mu) @ self.boundary
        labels = self.space.component_numbers
        count = len(self.space.scalars)
        constants = nearest_to_zero(self.comm, values[self.fixed], labels[self.fixed], count)
        return self.expanded(constants[labels])

    def terms(
        self, state: Array, mu: Array, directions: Sequence[Array] = (), dmu: Array | None = None
    ) -> Iterable[Array]:
        """Yield the terms of R one by one, each (owned,), or their derivatives as in `derivative`.

        They are sum_q theta_q f_q, each theta_q A_q u, each theta_q Q_q(u, u), and each general
        term. A linear or quadratic term is skipped if its coefficient is zero, or its degree is
        below the number of directions. Neither E nor the Dirichlet conditions are applied.
        """
        theta = self.theta(mu, dmu)
        order = len(directions)
        # Each derivative puts its direction in the place of one factor u.
        a, b = [*directions, state, state][:2]
        yield theta @ self.constant if order == 0 else np.zeros(self.space.owned)
        for q, matrix in self.linear:
            if theta[q] and order <= 1:
                yield theta[q] * multiply(matrix, a)
        for q, term in self.quadratic:
            if theta[q] and order <= 2:
                yield theta[q] * (term.jacobian_actions(a, b) if order else term(a, b))
        for general in self.general:
            yield general(state, mu, directions, dmu)

    def reaction(self, state: Array, mu: Array) -> Array:
        """R(u; mu) in every row. In those of Dirichlet values it is the load on the boundary."""
        return np.asarray(sum(self.terms(state, mu)))

    def derivative(
        self, state: Array, mu: Array, directions: Sequence[Array] = (), dmu: Array | None = None
    ) -> Array:
        """Return F(u; mu), (owned,), or a mixed directional derivative of it.

        F is differentiated once along each of the `directions` of the state and, if dmu is given,
        along that direction of the parameters. So one direction v gives J v, for the Jacobian J.
        The state and the directions may all be rows, (count, owned), and then so is the result.
        """
        order = len(directions)
        given = directions[0] if directions else state
        state = self.expanded(state)
        directions = [self.expanded(direction) for direction in directions]

        def deflation(state: Array, *directions: Array) -> Array:
            return sum(self.deflations(state, mu, directions, dmu), np.zeros(len(state)))

        def level_rows(state: Array, *directions: Array) -> Array:
            rows = np.zeros(len(state))
            for level in self.levels:
                rows = np.where(level.row, level(state, mu, directions, dmu), rows)
            return rows

        loads = np.zeros(state.shape)
        with np.errstate(over="ignore", invalid="ignore"):
            for term in self.terms(state, mu, directions, dmu):
                loads += term
            if self.conserved or self.sliding:
                loads += for_each_row(deflation, state, *directions)

        # The rows of the values that are not free are affine in the state.
        held = np.zeros(state.shape)
        if order <= 1 and dmu is None:
            held = given - (directions[0] if directions else state) * self.dependent
        if order == 0:
            held = held * ~self.pinned  # A pinned value stays where it is.
            held[..., self.fixed] -= self.theta(mu, dmu) @ self.boundary[:, self.fixed]
        if self.levels:
            is_level = np.any([level.row for level in self.levels], axis=0)
            held = np.where(is_level, for_each_row(level_rows, state, *directions), held)
        return np.where(self.free, self.folded(loads), held)

    def deflations(
        self, state: Array, mu: Array, directions: Sequence[Array] = (), dmu: Array | None = None
    ) -> Iterable[Array]:
        """Yield the terms of L, or their derivatives as in `derivative`.

        First comes push (g(mu) . u - m(mu)) for each conserved integral g . u = m. Then comes sum_k
        phi_k(u) push_k, with the phases phi_k of a sliding pattern. Its derivative along a
        direction treats the pushes as constant, and its derivative along dmu is taken as zero. With
        two directions or more, nothing is yielded.
        """
        if len(directions) > 1:
            return
        for held, weights, value in self._conserved_at(mu, dmu):
            if directions:
                yield held.push * allreduce(self.comm, weights @ directions[0])
            else:
                yield held.push * (allreduce(self.comm, weights @ state) - value)
        if self.sliding is not None and dmu is None:
            phases = self.sliding(state, mu)
            angles = phases.angles
            if directions:
                angles = allreduce(self.comm, phases.jacobian.gradients @ directions[0])
            yield angles @ phases.jacobian.pushes

    def low_rank(self, state: Array, mu: Array) -> LowRank:
        """Return the dense part of the Jacobian of F, as sum_k pushes_k gradients_k^T.

        A deflation gives E^T push in the free rows, with E^T times the gradient of its scalar. A
        level g . u = 0 gives the unit vector e of its pinned value, with E^T g - e. The result also
        has the *springs* of the deflations: vectors s with one nonzero entry each, whose s s^T make
        the sparse part regular.
        """
        parts = [
            LowRank(held.push[None], weights[None], held.springs)
            for held, weights, _ in self._conserved_at(mu)
        ]
        if self.sliding:
            parts.append(self.sliding(self.expanded(state), mu).jacobian)
        whole = LowRank.joined(parts, self.space.owned)
        pushes = [self.folded(whole.pushes) * self.free]
        gradients = [self.folded(whole.gradients)]
        for level in self.levels:  # It takes the place of the unit row of its pinned value.
            pushes.append(level.row)
            gradients.append(self.folded(level.gradient(mu)) - level.row)
        return LowRank(np.vstack(pushes), np.vstack(gradients), whole.springs)

    def matrix(self) -> PETSc.Mat:
        """An empty matrix, with room for all that `assemble` puts in it."""
        if self.multipoint is None:
            return self.space.matrix(full=True)
        matrix = self._folded_matrix.copy()
        matrix.axpy(1.0, self.multipoint.matrix, _DIFFERENT)
        matrix.axpy(1.0, self.mass, _DIFFERENT)
        matrix.zeroEntries()
        return matrix

    def assemble(self, matrix: PETSc.Mat, state: Array, mu: Array, shift: float = 0.0) -> None:
        """Fill the matrix with the sparse part of J + shift M, where J is the Jacobian of F.

        The free rows are those of E^T R'(E u) E + shift M, which has no columns for the dependent
        values. All other rows are those of the identity. The dense part `low_rank` is left out, and
        s s^T is added for each of its springs s.
        """
        self.assemble_weak_form(matrix, state, mu, shift)
        hold(matrix, ~self.free)

    def assemble_weak_form(self, matrix: PETSc.Mat, state: Array, mu: Array, shift: float) -> None:
        """As `assemble`, but without replacing the rows that are not free by unit rows."""
        theta = self.theta(mu)
        expanded = self.expanded(state)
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

    @cached_property
    def unfolded(self) -> PETSc.Mat:
        """The Jacobian R'(E u) that `assemble_weak_form` last made, if the model has a matrix E."""
        return self.space.matrix(full=True)

    @cached_property
    def scratch_matrix(self) -> PETSc.Mat:
        """A `matrix` for all who read what they have assembled at once, and do not keep it."""
        return self.matrix()

    def mass_at(self, mu: Array) -> PETSc.Mat:
        """The L2 product on the shape at mu. It is valid until that of another shape is made."""
        return self._plain.matrix(mu)

    def weighted_mass(self, mu: Array) -> PETSc.Mat:
        """As `mass_at`, with the weights that the time derivatives have in space."""
        return self._weighted.matrix(mu)

    @property
    def affine_mass(self) -> list[tuple[Expression, PETSc.Mat]]:
        """`mass_at` written as sum_k theta_k(mu) W_k, in pairs of theta_k and W_k.

        The list is empty if no short sum gives it.
        """
        return self._plain.affine

    @property
    def affine_inertia(self) -> list[tuple[Expression, PETSc.Mat]]:
        """`weighted_mass` as such pairs of a coefficient and a matrix, or empty likewise."""
        return self._weighted.affine

    @property
    def inertia_terms(self) -> list[GeneralTerm]:
        """The integrals of `weighted_mass` if it changes with the parameters, and else none."""
        return self._weighted.terms if self._weighted.varies else []

    def inertia(self, mu: Array) -> PETSc.Mat:
        """Return M(mu), which is E^T `weighted_mass` E in the free rows of the primal fields.

        Its other rows are zero. The matrix is cached, and is valid until that of another shape is
        made.
        """
        mass = self.weighted_mass(mu)
        if self._inertia is None or self._inertia[0] is not mass:
            matrix = mass.ptap(self.multipoint.matrix) if self.multipoint else mass.copy()
            rows = matrix.createVecLeft()
            rows.array[:] = self.free & self.space.primal
            matrix.diagonalScale(rows)
            rows.destroy()
            if self._inertia is not None:
                self._inertia[1].destroy()
            self._inertia = (mass, matrix)
        return self._inertia[1]

    def inertia_derivative(self, mu: Array, dmu: Array, v: Array) -> Array:
        """The derivative of M(mu) v along dmu. Only a shape makes M depend on the parameters."""
        load = self._weighted.derivative(mu, dmu, self.expanded(v))
        return np.asarray(self.folded(load) * (self.free & self.space.primal))

    def centred(self, state: Array) -> Array:
        """Return the state shifted along the floating modes z, so that z . `mass` u = 0 for each.

        If the model has `levels`, they impose that, and the state is returned as it is.
        """
        for mode, mean in self._means:
            state = state - mode * allreduce(self.comm, mean @ state)
        return state

    def centred_load(self, load: Array) -> Array:
        """The vector g with g . u = load . centred(u)."""
        for mode, mean in self._means:
            load = load - mean * allreduce(self.comm, load @ mode)
        return load

    def l2_norm(self, state: Array, mask: Mask, mu: Array | None = None) -> float:
        """The L2 norm of the masked values, on the shape at mu or else at the domain's middle."""
        part = state * mask
        mass = self.mass if mu is None else self.mass_at(mu)
        return float(np.sqrt(max(allreduce(self.comm, part @ multiply(mass, part)), 0.0)))

    @cached_property
    def _folded_matrix(self) -> PETSc.Mat:
        """Room for E^T J E."""
        assert self.multipoint is not None
        return self.unfolded.ptap(self.multipoint.matrix)

    def _stack(self, parts: Affine) -> Array:
        """(coefficients, owned): the sum of the vectors that have each coefficient."""
        stacked = np.zeros((len(self.coefficients), self.space.owned))
        for coefficient, vector in parts:
            stacked[self.coefficients.index(coefficient)] += vector
        return stacked

    def _conserved_at(
        self, mu: Array, dmu: Array | None = None
    ) -> Iterable[tuple[Conserved, Array, float]]:
        """Each conserved integral g . u = m with its g and m, or their derivatives along dmu."""
        for held in self.conserved:
            theta = dict(zip(self.coefficients, self.theta(mu, dmu), strict=True))
            weights = np.sum([theta[factor] * part for factor, part in held.weights], axis=0)
            value = sum(theta[factor] * number for factor, number in held.value)
            yield held, weights, value

    def _net_sources(self, mode: Array) -> Sources:
        """Collective. Return the net source along a floating mode z, for each coefficient.

        The sources are z . f_q with the coefficient theta_q, and z . A_p E b_q with theta_p
        theta_q. For a pressure, the latter is the net flow through the Dirichlet boundaries.

        Each coefficient maps to two numbers. The first is the sum of its sources. The second is the
        scale to judge that by: the sum of the magnitudes of the entries that were added, plus a
        bound on round-off. A product theta_p theta_q that is not yet among the `coefficients` is
        left out if its sum is negligible beside that bound.
        """
        signs = random_signs(self.space.ordering.positions, 0)
        inflow = dict(zip(self.coefficients, self.constant * mode, strict=True))
        # Where all of the inflow cancels, only its round-off is left to compare the rest with.
        round_off = dict.fromkeys(self.coefficients, 0.0)
        for p, matrix in self.linear:
            loads = multiply(matrix, self.expanded(self.boundary)) * mode
            uncancelled = np.abs(multiply(matrix, self.boundary * signs)) @ np.abs(mode)
            sizes = allreduce(self.comm, uncancelled)
            for coefficient, load, size in zip(self.coefficients, loads, sizes, strict=True):
                if size:
                    theta = self.coefficients[p] * coefficient
                    inflow[theta] = inflow.get(theta, 0.0) + load
                    round_off[theta] = round_off.get(theta, 0.0) + _ROUND_OFF * size
        sums = np.array([(load.sum(), np.abs(load).sum()) for load in inflow.values()])
        return {
            theta: (net, gross + round_off[theta])
            for theta, (net, gross) in zip(inflow, allreduce(self.comm, sums).tolist(), strict=True)
            if theta in self.coefficients or abs(net) > _NEGLIGIBLE * round_off[theta]
        }
