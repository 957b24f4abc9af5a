"""The full-order model as a nonlinear system."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from mpi4py import MPI

import numpy as np

from hpcrom.errors import ConvergenceError
from hpcrom.fom.discrete_problem import DiscreteProblem, Guess
from hpcrom.fom.forms.projected import ProjectedTerm
from hpcrom.fom.forms.terms import multiply
from hpcrom.fom.model import FullModel
from hpcrom.parallel.groups import allreduce
from hpcrom.solvers.linear.blocks import diagonal
from hpcrom.solvers.linear.choice import Method, linear_solver
from hpcrom.solvers.linear.interface import LinearSolver, Meter
from hpcrom.solvers.projected import Projected, ProjectedByActions
from hpcrom.solvers.series import taylor_coefficients
from hpcrom.solvers.system import Formulas, NonlinearSystem
from hpcrom.solvers.unknowns import Unknowns
from hpcrom.study.domain import Array
from hpcrom.study.schema import Solver

_MOST_SAMPLED = 1e8
"""How many numbers a rank may hold of the modes at the quadrature points: 0.8 GB."""
_DRIFT = 1e-3
"""Of the other terms: up to this, what a deflation bears is taken for an error of the mesh."""


class FullOrderSystem(NonlinearSystem):
    """The equations of a `FullModel`, with its linear solver. Collective."""

    def __init__(
        self,
        problem: DiscreteProblem,
        meter: Meter | None = None,
        method: Method = "lu",
        *,
        settings: Solver | None = None,
        spare: bool = True,
    ) -> None:
        """The `settings` are those of the linear solver. With `spare` memory it may add factors."""
        model = problem.model
        self.problem = problem
        self.model = model
        self.domain = model.domain
        inside = [factor for term in model.general for factor in term.coefficients]
        self.coefficients = [*model.coefficients, *inside]
        self.unknowns = _unknowns(problem)
        outputs = problem.outputs.items()
        self.norm_outputs = frozenset(name for name, own in outputs if own.norm is not None)
        self._solving = method, model, self.unknowns, settings or Solver(), meter or Meter(), spare
        self.solver = self.another_solver()
        # Lumping the mass of Lagrange elements loses up to a factor of 3 in each dimension.
        dimension = model.space.data.dimension + model.space.axisymmetric
        self.lumping = 3.0**dimension / (model.time.least * model.deformation.least_volume)

    def residual(self, state: Array, mu: Array) -> Array:
        return self.model.derivative(state, mu)

    def jacobian_action(self, state: Array, mu: Array, v: Array) -> Array:
        return self.model.derivative(state, mu, [v])

    def jacobian_actions(self, states: Array, mu: Array, directions: Array) -> Array:
        model, pairs = self.model, zip(states, directions, strict=True)
        loads = np.array([model.derivative(u, mu, [v], quadratic=False) for u, v in pairs])
        theta, expanded = model.theta(mu), (model.expanded(states), model.expanded(directions))
        with np.errstate(over="ignore", invalid="ignore"):
            for q, term in model.quadratic:
                loads += theta[q] * model.folded(term.jacobian_actions(*expanded)) * model.free
        return loads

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
        return linear_solver(*self._solving)

    def interpolate(self, formulas: Formulas, mu: Array) -> Array:
        return self.problem.guessed(Guess(formulas, mu))

    def relative_residual(self, state: Array, mu: Array, excused: Array | None = None) -> float:
        """The largest over the equations of the fields."""
        model = self.model
        terms = [*model.terms(state, mu), *model.deflations(state, mu)]
        residuals = self._sizes(model.folded(np.sum(terms, axis=0)) * model.free)
        if excused is not None:
            residuals -= self._sizes(self.jacobian_action(state, mu, excused) * model.free)
        # The parts of a general term may cancel within it.
        terms += [term.magnitudes(state, mu) for term in model.general]
        # A multiplier's equation is one linear term, which each Newton step meets exactly. On a
        # mesh that moves a chord step does not, and random signs give the size of its parts.
        if model.eliminated != model.multipliers:
            rows = self.unknowns.multipliers[self.unknowns.field]
            terms.append(model.reaction(state * self.unknowns.signs(7), mu) * rows)
        failing = (residuals != 0) & self.unknowns.counted
        shares = residuals[failing] / np.sum([*map(self._sizes, terms)], axis=0)[failing]
        return float(shares.max(initial=0))

    def require_steady(self, state: Array, mu: Array) -> None:
        model = self.model
        causes = [
            (f"the equations do not conserve {held.name} here", held.mesh_error)
            for held in model.conserved
        ]
        if model.sliding is not None:
            causes.append(("the pattern travels, so it is no steady state", 0.0))
        if causes:
            noise = self.jacobian_action(state, mu, 1e-9 * state * self.unknowns.signs(7))
            others = np.sum(
                [self._sizes(term) for term in (*model.terms(state, mu), noise)], axis=0
            )
            for (cause, mesh_error), load in zip(causes, model.deflations(state, mu), strict=True):
                if (self._sizes(load) > (_DRIFT + mesh_error) * others).any():
                    raise ConvergenceError(cause)

    def expect(self, sizes: Array) -> None:
        if self.model.sliding is not None:
            self.model.sliding.sizes = sizes

    def fourier_amplitudes(self, state: Array, vectors: Array) -> np.ndarray:
        if self.model.sliding is None:
            return np.empty((0, len(vectors)), complex)
        return self.model.sliding.amplitudes(state, vectors)

    def project(self, tests: Array, modes: Array) -> Projected:
        model = self.model
        held = len(modes) * sum(term.values_per_mode for term in model.general)
        if model.general and allreduce(model.comm, held, MPI.MAX) > _MOST_SAMPLED:
            return ProjectedByActions(self, tests, modes)
        weak, expanded = model.weak_tests(tests), model.expanded(modes)
        linear = model.project_affine(weak, expanded) + model.project_conditions(tests, modes)
        quadratic = list[tuple[int, Array]]()
        for q, term in model.quadratic:
            tensor = term.project(weak * self.unknowns.carried, expanded)
            quadratic.append((q, tensor + tensor.swapaxes(1, 2)))
        general = model.tested_general(tests, weak)
        samples = [ProjectedTerm(list(term.projected(own, expanded))) for term, own in general]
        return _ProjectedTerms(model, linear, quadratic, samples, weak, expanded)

    def series(
        self,
        mu: Callable[[float], Array],
        first: tuple[Array, Array],
        dot: Callable[[Array, Array], float],
        tolerance: float = 0.0,
    ) -> Iterator[Array]:
        """Only a quadratic problem has one at the cost of a solve for each order."""
        model = self.model
        levels_move = model.levels and 0 in model.deformation.design.axes
        if model.general or model.conserved or levels_move:
            return iter(())
        solve = partial(self.solver.solve, tolerance=tolerance)
        return taylor_coefficients(self.model, solve, mu, first, dot)

    def load_sizes(self, state: Array, mu: Array) -> Array:
        model = self.model
        sizes = np.abs(model.theta(mu)) @ np.abs(model.constant)
        return np.asarray(sum((t.magnitudes(state, mu) for t in model.general), sizes) * model.free)

    def rest(self, mu: Array) -> Array:
        return self.model.rest(mu)

    def with_boundary(self, state: Array, mu: Array) -> Array:
        model = self.model
        return model.expanded(np.where(model.fixed, model.theta(mu) @ model.boundary, state))

    def centred(self, state: Array) -> Array:
        return self.model.centred(state)

    def _sizes(self, rows: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.sqrt(self.unknowns.sums(rows**2))


@dataclass(frozen=True)
class _ProjectedTerms:
    """r = sum_q theta_q (linear_q x + quadratic_q x x / 2) + sum of W phi(x), and any phase's term.

    The `quadratic` tensors are symmetric. The `samples` are all of this rank's points, with W.
    """

    model: FullModel
    linear: Array
    quadratic: list[tuple[int, Array]]
    samples: list[ProjectedTerm]
    tests: Array
    modes: Array

    def linearize(self, x: Array, mu: Array, dmu: Array) -> tuple[Array, Array, Array]:
        theta, slopes = self.model.theta(mu), self.model.theta(mu, dmu)
        values, matrices = self.linear @ x, self.linear.copy()
        for q, tensor in self.quadratic:
            matrices[q] += (part := tensor @ x)
            values[q] += 0.5 * part @ x
        table = np.column_stack([theta @ values, slopes @ values, np.tensordot(theta, matrices, 1)])
        if self.model.general or self.model.levels or self.model.sliding:
            table += allreduce(self.model.comm, self._on_this_rank(x, mu, dmu))
        return table[:, 0], table[:, 3:], table[:, 1]

    def _on_this_rank(self, x: Array, mu: Array, dmu: Array) -> Array:
        """What is no polynomial, as columns: r, its derivative along dmu, and those in x."""
        model, table = self.model, np.zeros((len(self.tests), 2 + len(x)))
        point, change = model.domain.named(mu), model.domain.named(dmu)
        for term in self.samples:
            term.add_linearization(table, x, point, change)
        if model.sliding is not None:
            phases = model.sliding(x @ self.modes, mu)
            pushes = self.tests @ phases.jacobian.pushes.T
            table[:, 0] += pushes @ phases.angles
            table[:, 2:] += pushes @ allreduce(model.comm, phases.jacobian.gradients @ self.modes.T)
        return table


def _unknowns(problem: DiscreteProblem) -> Unknowns:
    """The weights are the diagonal of the mass matrix, scaled to give each field its volume."""
    model, space = problem.model, problem.model.space
    fields, components = np.zeros((2, space.owned), dtype=np.int64)
    for number, field in enumerate(space.fields.values()):
        fields[space.mask(field.name)] = number
        for component in range(field.components):
            components[space.component(field, component)] = component
    masses = diagonal(model.mass)
    volumes, traces = (
        allreduce(space.comm, 1.0 * np.bincount(fields, values, len(space.fields)))
        for values in (multiply(model.mass, np.ones(space.owned)), masses)
    )
    return Unknowns(
        space.comm,
        positions=space.ordering.positions,
        field=fields,
        component=components,
        weights=masses * (volumes / traces)[fields],
        free=model.free,
        dynamic=space.primal,
        counted=np.array([name not in model.eliminated for name in space.fields]),
        enforcing=np.array([name in model.multipliers for name in space.fields]),
    )
