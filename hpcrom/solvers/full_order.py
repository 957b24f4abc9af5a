"""The full-order model as a nonlinear system."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from hpcrom.fom.problem import Problem
from hpcrom.fom.terms import multiply
from hpcrom.parallel.groups import allreduce
from hpcrom.solvers.blocks import diagonal
from hpcrom.solvers.choice import Method, linear_solver
from hpcrom.solvers.linear import Meter
from hpcrom.solvers.projected import Projected
from hpcrom.solvers.series import taylor_coefficients
from hpcrom.solvers.system import Formulas, NonlinearSystem
from hpcrom.solvers.unknowns import Unknowns
from hpcrom.study.domain import Array


class FullOrderSystem(NonlinearSystem):
    """F(u; mu) = sum_q theta_q(mu) F_q(u), with each F_q of degree 0, 1 or 2 in u.

    So a derivative in mu is the same sum, with the derivatives of theta in its place. Beyond
    this class, only time marching and the projection rely on that form. Collective.
    """

    def __init__(
        self,
        problem: Problem,
        meter: Meter | None = None,
        method: Method = "lu",
        *,
        spare: bool = True,
    ) -> None:
        self.problem, self.model = problem, problem.model
        self.domain, self.coefficients = self.model.domain, self.model.coefficients
        self.unknowns = _unknowns(problem)
        self.solver = linear_solver(
            method, self.model, self.unknowns, problem.study.solver, meter or Meter(), spare
        )
        # Lumping the mass of Lagrange elements loses up to a factor of 3 in each dimension.
        self.lumping = 3.0**self.model.space.data.dimension

    def residual(self, state: Array, mu: Array) -> Array:
        return self.model.residual(state, self.model.theta(mu))

    def jacobian_action(self, state: Array, mu: Array, v: Array) -> Array:
        return self.model.jacobian_action(state, self.model.theta(mu), v)

    def second_derivative(self, state: Array, mu: Array, v: Array, w: Array) -> Array:
        return self.model.second_derivative(self.model.theta(mu), v, w)

    def parameter_derivative(self, state: Array, mu: Array, dmu: Array) -> Array:
        return self.model.residual(state, self.theta_along(mu, dmu))

    def mixed_derivative(self, state: Array, mu: Array, dmu: Array, v: Array) -> Array:
        return self.model.jacobian_action(state, self.theta_along(mu, dmu), v)

    def mass_action(self, v: Array) -> Array:
        return multiply(self.model.inertia, v)

    def outputs(self, state: Array, mu: Array) -> dict[str, float]:
        return self.problem.measure(state, mu)

    def interpolate(self, formulas: Formulas, mu: Array) -> Array:
        return self.problem.interpolate(formulas, mu, self.rest(mu))

    def relative_residual(self, state: Array, mu: Array, excused: Array | None = None) -> float:
        """The largest over the equations of the fields."""

        def sizes(rows: Array) -> Array:
            return np.sqrt(self.unknowns.sums(rows**2))

        terms = list(self.model.terms(state, self.model.theta(mu)))
        residuals = sizes(np.sum(terms, axis=0) * self.model.free)
        if excused is not None:
            residuals -= sizes(self.jacobian_action(state, mu, excused) * self.model.free)
        # A multiplier's equation is one linear term, which each Newton step meets exactly.
        failing = (residuals != 0) & self.unknowns.counted
        shares = residuals[failing] / np.sum([sizes(term) for term in terms], axis=0)[failing]
        return float(shares.max(initial=0))

    def project(self, tests: Array, modes: Array) -> Projected:
        model, carried = self.model, self.unknowns.carried
        constant, linear = model.project_affine(tests * model.free, modes)
        # The equations of the prescribed values.
        held = tests * model.fixed
        constant -= allreduce(model.comm, model.boundary @ held.T)
        linear[0] += allreduce(model.comm, held @ modes.T)
        linear[:, :, 0] += constant
        free, quadratic = tests * model.free * carried, list[tuple[int, Array]]()
        for q, term in model.quadratic:
            tensor = term.project(free, modes)
            quadratic.append((q, tensor + tensor.swapaxes(1, 2)))
        return _ProjectedTerms(self, linear, quadratic)

    def series(
        self,
        mu: Callable[[float], Array],
        first: tuple[Array, Array],
        dot: Callable[[Array, Array], float],
        tolerance: float = 0.0,
    ) -> Iterator[Array]:
        solve = partial(self.solver.solve, tolerance=tolerance)
        return taylor_coefficients(self.model, solve, mu, first, dot)

    def load_sizes(self, mu: Array) -> Array:
        return np.abs(self.model.theta(mu)) @ np.abs(self.model.constant) * self.model.free

    def rest(self, mu: Array) -> Array:
        """The uniform state nearest to zero among the boundary values: 300 K, not 0 K."""
        return self.unknowns.offset(self.model.theta(mu) @ self.model.boundary, self.model.fixed)

    def with_boundary(self, state: Array, mu: Array) -> Array:
        return np.where(self.model.fixed, self.model.theta(mu) @ self.model.boundary, state)

    def centred(self, state: Array) -> Array:
        return self.model.centred(state)

    def theta_along(self, mu: Array, dmu: Array) -> Array:
        slopes = np.zeros(len(self.coefficients))
        for axis in np.flatnonzero(dmu).tolist():
            slopes += self.domain.differentiate(self.coefficients, mu, axis) * dmu[axis]
        return slopes


@dataclass(frozen=True)
class _ProjectedTerms:
    """r = sum_q theta_q (linear_q x + quadratic_q x x / 2), with symmetric `quadratic` tensors."""

    system: FullOrderSystem
    linear: Array
    quadratic: list[tuple[int, Array]]

    def linearize(self, x: Array, mu: Array, dmu: Array) -> tuple[Array, Array, Array]:
        theta, slopes = self.system.model.theta(mu), self.system.theta_along(mu, dmu)
        values, matrices = self.linear @ x, self.linear.copy()
        for q, tensor in self.quadratic:
            matrices[q] += (part := tensor @ x)
            values[q] += 0.5 * part @ x
        return theta @ values, np.einsum("q,qij->ij", theta, matrices[:, :, 1:]), slopes @ values


def _unknowns(problem: Problem) -> Unknowns:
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
        counted=np.array([name not in model.multipliers for name in space.fields]),
    )
