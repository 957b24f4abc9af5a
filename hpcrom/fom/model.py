"""The full-order model: the discrete equations M(mu) du/dt + F(u; mu) = 0.

The weak form is a sum of terms with coefficients theta_q(mu),

    R(u; mu) = sum_q theta_q (f_q + A_q u + Q_q(u, u)) + N(u; mu),

where each Q_q is bilinear, and N is the sum of the *general* terms, which are of any other kind.
F has one row for each value of the state u, and the row depends on the kind of that value:

    free          E^T (R(E u) + L(E u))     the weak form
    fixed         u - sum_q theta_q b_q     a Dirichlet value
    dependent     u - E u                   periodicity and slip
    pinned        u, or a mean of u         the level of an enclosed pressure

E is the matrix that gives the dependent values from the others; without any it is the identity.
L is the sum of the *deflations*: terms of low rank that hold a conserved integral, or the phase of
a pattern that can slide. They vanish at a steady state.

States are arrays of this rank's values. All methods that take states are collective.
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
"""Of the size of what cancels in a sum of sources. A generous bound on what is left of it."""
_NEGLIGIBLE = 1e-5
"""Of that bound. A net source that is smaller needs no coefficient of its own."""


class FullModel:
    """The equations of this module, with their derivatives and their projections.

    Attributes:
        coefficients: the functions theta_q. The first is 1.
        constant, boundary: (coefficients, owned), the vectors f_q and b_q.
        linear, quadratic: the matrices A_q and the forms Q_q, each with its number q.
        general: the terms of N.
        free, fixed, dependent, pinned: which values are of each kind.
        multipliers: the constraint fields that, like a pressure, only enforce their equation.
        eliminated: those of them that a reduced basis does without. On a mesh that moves there are
            none, since the states of one shape do not meet the constraints of another.
        mass: the L2 product of all fields; on a mesh that moves, at the middle of the domain.
        floating: the null modes of the constraint fields. Each has one pinned value.
        imbalances: for each of those, the sources that drive it.
        levels: the equations of the pinned values, where they are means.
        conserved, sliding: the deflations.
        lifted: whether a few modes can meet all Dirichlet values exactly.
        homogeneous: whether the diffusivities are sure to be the same everywhere.
        needs_adjoints: what makes Galerkin's projection give singular equations, in words. It is
            empty if nothing does.
    """

    def __init__(
        self,
        symbols: Symbols,
        terms: Terms,
        prescribed: Prescribed,
        time: TimeFactors,
        multipoint: Multipoint | None = None,
    ) -> None:
        """Collective. It has no pinned values and no deflations until they are added."""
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
        """Append those that it lacks, each with zeros for f_q and b_q."""
        self.coefficients = list(dict.fromkeys([*self.coefficients, *more]))
        padding = ((0, len(self.coefficients) - len(self.constant)), (0, 0))
        self.constant = np.pad(self.constant, padding)
        self.boundary = np.pad(self.boundary, padding)

    def hold_floating(self, floating: Sequence[Floating]) -> None:
        """Collective. Pin one value for each null mode z of the constraint fields.

        The aim is z . M u = 0, which gives a pressure the mean zero. If all modes are exact and lie
        in eliminated fields, `centred` shifts a solved state to that. Otherwise it becomes the
        equation of the pinned value.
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
        """Add the terms of L."""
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
            return self.domain.evaluate(self.coefficients, mu)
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
        """The state of rest. Each component is constant, at its Dirichlet value nearest to zero.

        So a temperature whose walls are at 300 K and 350 K rests at 300 K, and not at 0 K.
        """
        values = self.theta(mu) @ self.boundary
        labels = self.space.component_numbers
        count = len(self.space.scalars)
        constants = nearest_to_zero(self.comm, values[self.fixed], labels[self.fixed], count)
        return self.expanded(constants[labels])

    def terms(
        self,
        state: Array,
        mu: Array,
        directions: Sequence[Array] = (),
        dmu: Array | None = None,
        *,
        quadratic: bool = True,
    ) -> Iterable[Array]:
        """The terms of R one by one, in every row; or their derivatives, as in `derivative`."""
        theta = self.theta(mu, dmu)
        order = len(directions)
        # Each derivative puts its direction in the place of one factor u.
        a, b = [*directions, state, state][:2]
        yield theta @ self.constant if order == 0 else np.zeros(self.space.owned)
        for q, matrix in self.linear:
            if theta[q] and order <= 1:
                yield theta[q] * multiply(matrix, a)
        for q, term in self.quadratic:
            if theta[q] and order <= 2 and quadratic:
                yield theta[q] * (term(a, b) + term(b, a) if order else term(a, b))
        for general in self.general:
            yield general(state, mu, directions, dmu)

    def reaction(self, state: Array, mu: Array) -> Array:
        """R(u; mu) in every row. In those of Dirichlet values it is the load on the boundary."""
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
        """F, differentiated once along each of these directions of the state, and along dmu.

        With neither it is F itself. Without `quadratic`, the terms Q_q are left out.
        """
        order = len(directions)
        given = directions[0] if directions else state
        state = self.expanded(state)
        directions = [self.expanded(direction) for direction in directions]
        with np.errstate(over="ignore", invalid="ignore"):
            loads = np.asarray(sum(self.terms(state, mu, directions, dmu, quadratic=quadratic)))
            loads = loads + sum(self.deflations(state, mu, directions, dmu))

        # The rows of the values that are not free are affine in the state.
        held = np.zeros(self.space.owned)
        if order <= 1 and dmu is None:
            held = given - (directions[0] if directions else state) * self.dependent
        if order == 0:
            held = held * ~self.pinned  # A pinned value stays where it is.
            held[self.fixed] -= self.theta(mu, dmu) @ self.boundary[:, self.fixed]
        for level in self.levels:
            held = np.where(level.row, level(state, mu, directions, dmu), held)
        return np.where(self.free, self.folded(loads), held)

    def deflations(
        self, state: Array, mu: Array, directions: Sequence[Array] = (), dmu: Array | None = None
    ) -> Iterable[Array]:
        """As `terms`, for those of L: first each conserved integral's, and then the phase's.

        The term of an integral is push (g . u - m). That of the phase is taken as linear too.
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
        """The dense part of the Jacobian of F, which the deflations and the levels make."""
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

    def weak_tests(self, tests: Array) -> Array:
        """For test vectors w of F, as rows, those of the weak form: E w, of the free rows alone."""
        return self.expanded(tests * self.free)

    def project_affine(self, tests: Array, modes: Array) -> Array:
        """w_i . (A_q V_j + [j = 0] f_q), as (coefficients, tests, modes).

        The tests w_i and the modes V_j are rows. Mode 0 is the one whose amplitude is always 1.
        """
        linear = np.zeros((len(self.coefficients), len(tests), len(modes)))
        for q, matrix in self.linear:
            linear[q] += tests @ multiply(matrix, modes).T
        linear[:, :, 0] += self.constant @ tests.T
        return np.asarray(allreduce(self.comm, linear))

    def project_conditions(self, tests: Array, modes: Array) -> Array:
        """As `project_affine`, for the affine parts of F that are no weak form.

        These are the rows of the fixed and the dependent values, the conserved integrals, and the
        levels that are affine in the parameters. The tests are those of F.
        """
        expanded = self.expanded(modes)
        linear = np.zeros((len(self.coefficients), len(tests), len(modes)))
        linear[0] = (tests * (self.fixed | self.dependent)) @ (modes - expanded * self.dependent).T
        linear[:, :, 0] -= self.boundary @ (tests * self.fixed).T
        linear = allreduce(self.comm, linear)

        def add_outer(left: Array, weights: Affine) -> None:
            for theta, vector in weights:
                integrals = allreduce(self.comm, expanded @ vector)
                linear[self.coefficients.index(theta)] += np.outer(left, integrals)

        for held in self.conserved:
            pushes = allreduce(self.comm, self.weak_tests(tests) @ held.push)
            add_outer(pushes, held.weights)
            for theta, number in held.value:
                linear[self.coefficients.index(theta), :, 0] -= number * pushes
        for level in self.levels:
            add_outer(allreduce(self.comm, tests @ level.row), level.weights)
        return np.asarray(linear)

    def tested_general(self, tests: Array, weak: Array) -> list[tuple[GeneralTerm, Array]]:
        """Each general term, and each level that is not affine, with its test vectors as rows.

        `weak` are the `weak_tests` of the `tests`, followed by any more.
        """
        found = [(term, weak) for term in self.general]
        for level in self.levels:
            if not level.weights:
                shares = allreduce(self.comm, tests @ level.row)
                shares = np.pad(shares, (0, len(weak) - len(tests)))
                found.append((level.term, np.outer(shares, level.test)))
        return found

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

        It has unit rows for the values that are not free, and no columns for the dependent ones. In
        the place of `low_rank` it has that one's springs on its diagonal.
        """
        self.assemble_weak_form(matrix, state, mu, shift)
        hold(matrix, ~self.free)

    def assemble_weak_form(self, matrix: PETSc.Mat, state: Array, mu: Array, shift: float) -> None:
        """As `assemble`, but with the weak form in every row."""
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
        """With dependent values: the Jacobian of R that was last assembled, before E entered."""
        return self.space.matrix(full=True)

    def mass_at(self, mu: Array) -> PETSc.Mat:
        """The L2 product on the shape at mu. It is valid until that of another shape is made."""
        return self._plain.matrix(mu)

    def weighted_mass(self, mu: Array) -> PETSc.Mat:
        """As `mass_at`, with the weights that the time derivatives have in space."""
        return self._weighted.matrix(mu)

    @property
    def affine_mass(self) -> list[tuple[Expression, PETSc.Mat]]:
        """`mass_at` as coefficients with matrices. It is empty if no short sum gives that."""
        return self._plain.affine

    @property
    def affine_inertia(self) -> list[tuple[Expression, PETSc.Mat]]:
        """The same for `weighted_mass`."""
        return self._weighted.affine

    def inertia(self, mu: Array) -> PETSc.Mat:
        """M(mu): E^T `weighted_mass` E in the free rows of the fields that are no constraints."""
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
        """The state shifted along each floating mode z until z . M u = 0, unless F sees to that."""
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
        """Collective. The sources that drive a floating mode z, by coefficient.

        They are z . f_q, and z . A_p b_q for the Dirichlet values, which for a pressure is the net
        inflow.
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
