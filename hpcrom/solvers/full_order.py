"""The full-order model M(mu) du/dt + F(u; mu) = 0 as a `NonlinearSystem`.

That is the interface through which Newton's method, the eigenvalue search and continuation see it.
The model's weak form is a sum of constant, linear and quadratic terms with coefficients
theta_q(mu), and of *general* terms of any other kind. Its *deflations* are terms of low rank that
hold a conserved integral or the phase of a pattern, and that vanish at a true steady state.

J is the Jacobian of F. States are arrays of this rank's values, and all methods are collective.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

from mpi4py import MPI

import numpy as np

from hpcrom.errors import ConvergenceError
from hpcrom.fom.discrete_problem import DiscreteProblem
from hpcrom.fom.forms.projected import ProjectedTerm
from hpcrom.fom.forms.terms import multiply
from hpcrom.fom.model import FullModel
from hpcrom.fom.projection import project_affine, project_conditions, tested_general, weak_tests
from hpcrom.fom.sparse_jacobians import SparseJacobians, SparseLinearization
from hpcrom.parallel.groups import allreduce
from hpcrom.solvers.linear.blocks import diagonal
from hpcrom.solvers.linear.choice import Method, linear_solver
from hpcrom.solvers.linear.interface import LinearSolver, Meter
from hpcrom.solvers.linear.superlu import SuperLuSolver
from hpcrom.solvers.linearization import Linearization, LinearizedByActions
from hpcrom.solvers.projected import Projected, ProjectedByActions
from hpcrom.solvers.series import taylor_coefficients
from hpcrom.solvers.system import Formulas, NonlinearSystem
from hpcrom.solvers.unknowns import Unknowns
from hpcrom.study.domain import Array
from hpcrom.study.schema import Solver

_MOST_SAMPLED = 1e8
"""A rank may hold this many values of the modes at the quadrature points, which is 0.8 GB."""
_DRIFT = 1e-3
"""A deflation up to this share of the other terms is taken to balance an error of the mesh."""
_STATE_ERROR = 1e-9
"""The relative error of a solved state, whose residual counts among those other terms."""
_LUMPING_PER_AXIS = 3.0
"""Lumping the mass of Lagrange elements changes it by up to this factor in each dimension."""
_SEED = 7
"""That of the random signs which keep the parts of a term from cancelling."""


class FullOrderSystem(NonlinearSystem):
    """The equations of a discrete problem, with a linear solver for their Jacobian.

    `NonlinearSystem` says what each method computes. The docstrings here say how.
    """

    def __init__(
        self,
        problem: DiscreteProblem,
        meter: Meter | None = None,
        method: Method = "lu",
        *,
        settings: Solver | None = None,
        spare: bool = True,
    ) -> None:
        """The `method` and the `settings` are those of the linear solver.

        The `meter` counts its work. With `spare` memory, multigrid may fall back on factors.
        """
        model = problem.model
        self.problem = problem
        self.model = model
        self.domain = model.domain
        of_general = [factor for term in model.general for factor in term.coefficients]
        self.coefficients = [*model.coefficients, *of_general]
        self.unknowns = _unknowns(model)
        self.norm_outputs = frozenset(
            name for name, output in problem.outputs.items() if output.norm is not None
        )
        self._new_solver = partial(
            linear_solver,
            method=method,
            model=model,
            unknowns=self.unknowns,
            settings=settings or Solver(),
            meter=meter or Meter(),
            spare=spare,
        )
        self._method = method
        self.solver = self._new_solver()
        dimension = 3 if model.space.axisymmetric else model.space.data.dimension
        least_mass = model.time.least * model.deformation.least_volume
        self.lumping = _LUMPING_PER_AXIS**dimension / least_mass

    def residual(self, state: Array, mu: Array) -> Array:
        return self.model.derivative(state, mu)

    def residuals(self, states: Array, mu: Array, dmu: Array | None = None) -> Array:
        return self.model.derivative(states, mu, dmu=dmu)

    def jacobian_action(self, state: Array, mu: Array, v: Array) -> Array:
        return self.model.derivative(state, mu, [v])

    def jacobian_actions(self, states: Array, mu: Array, directions: Array) -> Array:
        return self.model.derivative(states, mu, [directions])

    def linearized(self, states: Array, mu: Array) -> Linearization:
        if self._sparse_jacobians is None:
            return LinearizedByActions(self, states, mu)
        return SparseLinearization(self._sparse_jacobians, states, mu)

    def second_derivative(self, state: Array, mu: Array, v: Array, w: Array) -> Array:
        return self.model.derivative(state, mu, [v, w])

    def third_derivative(self, state: Array, mu: Array, a: Array, b: Array, c: Array) -> Array:
        return self.model.derivative(state, mu, [a, b, c])

    def parameter_derivative(self, state: Array, mu: Array, dmu: Array) -> Array:
        return self.model.derivative(state, mu, dmu=dmu)

    def mixed_derivative(self, state: Array, mu: Array, dmu: Array, v: Array) -> Array:
        return self.model.derivative(state, mu, [v], dmu)

    def mass_action(self, mu: Array, v: Array) -> Array:
        return multiply(self.model.inertia(mu), v)

    def mass_derivative(self, mu: Array, dmu: Array, v: Array) -> Array:
        return self.model.inertia_derivative(mu, dmu, v)

    def outputs(self, state: Array, mu: Array, rate: Array | None = None) -> dict[str, float]:
        return self.problem.measure(state, mu, rate)

    def another_solver(self) -> LinearSolver:
        if self._method == "lu" and self._sparse_jacobians is not None:
            return SuperLuSolver(self._sparse_jacobians, self.solver.meter)
        return self._new_solver()

    def interpolate(self, formulas: Formulas, mu: Array) -> Array:
        return self.problem.guessed(formulas, mu)

    def relative_residual(self, state: Array, mu: Array, excused: Array | None = None) -> float:
        """The largest, over the equations of the fields, of |F| over the sum of its terms' norms.

        |J excused| is first taken off |F|, for an error `excused` that the state is known to have.
        """
        model = self.model
        terms = [*model.terms(state, mu), *model.deflations(state, mu)]
        residuals = self._norms(model.folded(np.sum(terms, axis=0)) * model.free)
        if excused is not None:
            residuals -= self._norms(self.jacobian_action(state, mu, excused) * model.free)
        # The parts of a general term may cancel within it.
        terms += [term.magnitudes(state, mu) for term in model.general]
        # A multiplier's equation is one linear term, which each Newton step meets exactly. On a
        # mesh that moves a chord step does not, and random signs give the size of its parts.
        if model.eliminated != model.multipliers:
            rows = self.unknowns.multipliers[self.unknowns.field]
            terms.append(model.reaction(state * self.unknowns.signs(_SEED), mu) * rows)
        scales = np.sum([self._norms(term) for term in terms], axis=0)
        unmet = (residuals != 0) & self.unknowns.counted
        return float((residuals[unmet] / scales[unmet]).max(initial=0))

    def require_steady(self, state: Array, mu: Array) -> None:
        """Raise a ConvergenceError if a deflation is not negligible in some field's equation.

        The state then solves F = 0 only with the help of that term, and is not truly steady.
        """
        model = self.model
        causes = [f"the equations do not conserve {held.name} here" for held in model.conserved]
        tolerances = [_DRIFT + held.mesh_error for held in model.conserved]
        if model.sliding is not None:
            causes.append("the pattern travels, so it is no steady state")
            tolerances.append(_DRIFT)
        if not causes:
            return
        error = _STATE_ERROR * state * self.unknowns.signs(_SEED)
        others = [self.jacobian_action(state, mu, error), *model.terms(state, mu)]
        scales = np.sum([self._norms(term) for term in others], axis=0)
        deflations = model.deflations(state, mu)
        for cause, tolerance, deflation in zip(causes, tolerances, deflations, strict=True):
            if (self._norms(deflation) > tolerance * scales).any():
                raise ConvergenceError(cause)

    def neutral_terms(self, state: Array, mu: Array) -> tuple[Array, Array]:
        """Those of the conserved integrals, and of the phases that the state has."""
        terms = self.model.low_rank(state, mu)
        count = len(terms.pushes) - len(self.model.levels)
        sizes = allreduce(self.model.comm, np.abs(terms.pushes[:count]).sum(axis=1))
        active = np.flatnonzero(sizes)
        return terms.pushes[active], terms.gradients[active]

    def expect(self, sizes: Array) -> None:
        """Tell the phase condition how far each field varies, so that it knows a pattern."""
        if self.model.sliding is not None:
            self.model.sliding.sizes = sizes

    def fourier_amplitudes(self, state: Array, vectors: Array) -> np.ndarray:
        """(modes, vectors): each vector's amplitude in the Fourier modes whose phase is held."""
        if self.model.sliding is None:
            return np.empty((0, len(vectors)), complex)
        return self.model.sliding.amplitudes(state, vectors)

    def project(self, tests: Array, modes: Array) -> Projected:
        """The equations w_i . F(sum_j x_j V_j) = 0, for the rows w_i of tests and V_j of modes.

        The polynomial terms become small arrays, and the general ones keep the modes' values at all
        quadrature points. If those would not fit in memory, each evaluation is at full order.
        """
        model = self.model
        sampled = len(modes) * sum(term.values_per_mode for term in model.general)
        if model.general and allreduce(model.comm, sampled, MPI.MAX) > _MOST_SAMPLED:
            return ProjectedByActions(self, tests, modes)
        weak = weak_tests(model, tests)
        expanded = model.expanded(modes)
        linear = project_affine(model, weak, expanded) + project_conditions(model, tests, modes)
        quadratic: list[tuple[int, Array]] = []
        for q, term in model.quadratic:
            tensor = term.project(weak * self.unknowns.carried, expanded)
            quadratic.append((q, tensor + tensor.swapaxes(1, 2)))
        general = [
            ProjectedTerm(term.projected(own_tests, expanded))
            for term, own_tests in tested_general(model, tests, weak)
        ]
        return _ProjectedTerms(
            model=model,
            linear=linear,
            quadratic=quadratic,
            general=general,
            tests=weak,
            modes=expanded,
        )

    def series(
        self,
        mu: Callable[[float], Array],
        first: tuple[Array, Array],
        dot: Callable[[Array, Array], float],
        tolerance: float = 0.0,
    ) -> Iterator[Array]:
        """The Taylor coefficients of the branch through `first`, over the first parameter.

        Each costs one linear solve if F is quadratic in the state. There are none if it is not, or
        if F holds a conserved integral, or a pressure's mean on a mesh that moves along the branch.
        """
        model = self.model
        levels_move = model.levels and 0 in model.deformation.design.axes
        if model.general or model.conserved or levels_move:
            return iter(())
        solve = partial(self.solver.solve, tolerance=tolerance)
        return taylor_coefficients(self.model, solve, mu, first, dot)

    def load_sizes(self, state: Array, mu: Array) -> Array:
        """(owned,): in each free equation, the magnitudes of the constant and general terms."""
        model = self.model
        sizes = np.abs(model.theta(mu)) @ np.abs(model.constant)
        for term in model.general:
            sizes = sizes + term.magnitudes(state, mu)
        return np.asarray(sizes * model.free)

    def rest(self, mu: Array) -> Array:
        return self.model.rest(mu)

    def with_boundary(self, state: Array, mu: Array) -> Array:
        """The state with the Dirichlet values at mu, and with periodicity and slip imposed."""
        model = self.model
        return model.expanded(np.where(model.fixed, model.theta(mu) @ model.boundary, state))

    def centred(self, state: Array) -> Array:
        return self.model.centred(state)

    @cached_property
    def _sparse_jacobians(self) -> SparseJacobians | None:
        return SparseJacobians.of(self.model)

    def _norms(self, load: Array) -> Array:
        """(fields,): the Euclidean norm of the load in the equations of each field."""
        with np.errstate(over="ignore"):
            return np.sqrt(self.unknowns.sums(load**2))


@dataclass(frozen=True)
class _ProjectedTerms:
    """The projected residual r(x; mu), for the amplitudes x of the modes, of which x_0 = 1:

        r = sum_q theta_q (L_q x + Q_q x x / 2) + the general terms + the term of any phase.

    Attributes:
        linear: (coefficients, tests, modes), the L_q.
        quadratic: each Q_q with its number q. It is (tests, modes, modes), symmetric in the modes.
        general: the general terms, at all of this rank's quadrature points.
        tests, modes: as rows, in the form in which the weak form takes them.
    """

    model: FullModel
    linear: Array
    quadratic: list[tuple[int, Array]]
    general: list[ProjectedTerm]
    tests: Array
    modes: Array

    def linearize(self, x: Array, mu: Array, dmu: Array) -> tuple[Array, Array, Array]:
        """r, its derivatives in x_1, x_2, ... as columns, and its derivative along dmu."""
        model = self.model
        values = self.linear @ x
        jacobians = self.linear.copy()
        for q, tensor in self.quadratic:
            jacobian = tensor @ x
            jacobians[q] += jacobian
            values[q] += 0.5 * jacobian @ x
        theta = model.theta(mu)
        along_dmu = model.theta(mu, dmu) @ values
        columns = np.column_stack([theta @ values, along_dmu, np.tensordot(theta, jacobians, 1)])
        if model.general or model.levels or model.sliding:
            columns += allreduce(model.comm, self._other_terms(x, mu, dmu))
        return columns[:, 0], columns[:, 3:], columns[:, 1]

    def _other_terms(self, x: Array, mu: Array, dmu: Array) -> Array:
        """This rank's part of the terms that are no polynomials, as (tests, 2 + modes).

        The columns are r, its derivative along dmu, and its derivatives in x_0, x_1, and so on.
        """
        model = self.model
        columns = np.zeros((len(self.tests), 2 + len(x)))
        point = model.domain.named(mu)
        direction = model.domain.named(dmu)
        for term in self.general:
            term.add_linearization(columns, x, point, direction)
        if model.sliding is not None:
            phases = model.sliding(x @ self.modes, mu)
            pushes = self.tests @ phases.jacobian.pushes.T
            gradients = allreduce(model.comm, phases.jacobian.gradients @ self.modes.T)
            columns[:, 0] += pushes @ phases.angles
            columns[:, 2:] += pushes @ gradients
        return columns


def _unknowns(model: FullModel) -> Unknowns:
    """The description of the model's values, which defines the norms of the solvers.

    The weights are the diagonal of the mass matrix, scaled in each field so that they add up to the
    sum of all that field's entries. Unlike row sums, they are positive for every element.
    """
    space = model.space
    fields = np.zeros(space.owned, dtype=np.int64)
    components = np.zeros(space.owned, dtype=np.int64)
    for number, field in enumerate(space.fields.values()):
        fields[space.mask(field.name)] = number
        for component in range(field.components):
            components[space.component(field, component)] = component

    def sums_by_field(values: Array) -> Array:
        own = np.bincount(fields, values, len(space.fields)).astype(float)
        return np.asarray(allreduce(space.comm, own))

    masses = diagonal(model.mass)
    volumes = sums_by_field(multiply(model.mass, np.ones(space.owned)))
    return Unknowns(
        space.comm,
        positions=space.ordering.positions,
        field=fields,
        component=components,
        weights=masses * (volumes / sums_by_field(masses))[fields],
        free=model.free,
        dynamic=space.primal,
        counted=np.array([name not in model.eliminated for name in space.fields]),
        enforcing=np.array([name in model.multipliers for name in space.fields]),
    )
