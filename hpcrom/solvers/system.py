"""The seam of nonlinear systems: M(mu) du/dt + F(u; mu) = 0.

Newton's method, the eigenvalue search and all of continuation see a problem only through this.
A steady state solves F = 0, and J = dF/du is the Jacobian.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Protocol

import numpy as np

from hpcrom.solvers.linear.interface import LinearSolver
from hpcrom.solvers.linearization import Linearization, LinearizedByActions
from hpcrom.solvers.projected import Projected, ProjectedByActions
from hpcrom.solvers.unknowns import Unknowns
from hpcrom.study.domain import Array, Domain
from hpcrom.symbolic.expressions import Expression

Formulas = Mapping[str, Sequence[float | str]]
"""For some fields, an expression for each component, as in a branch's `guess`."""


class NonlinearSystem(Protocol):
    """States, directions and results are this rank's values, (owned,). Methods are collective.

    `mu` is a point of the domain, in the user's units, and J = dF/du. F need not be polynomial
    in u, nor linear in anything. The methods with a body suit a system with no prescribed values.

    Attributes:
        coefficients: the functions of mu that F holds. Steps and stability checks are placed so
            as to resolve them. It may be empty.
        unknowns: the fields, and the inner product.
        solver: solves with J + s M and its transpose.
        norm_outputs: the outputs whose square is smooth in the state, while they are not.
        lumping: an upper bound on the eigenvalues of M^-1 diag(unknowns.weights).
    """

    domain: Domain
    coefficients: Sequence[Expression]
    unknowns: Unknowns
    solver: LinearSolver
    norm_outputs: frozenset[str] = frozenset()
    lumping: float = 2.0

    def residual(self, state: Array, mu: Array) -> Array:
        """F(u; mu)."""

    def residuals(self, states: Array, mu: Array, dmu: Array | None = None) -> Array:
        """F(u; mu) for each row u of the states or, with a direction dmu, F_mu dmu."""
        if dmu is None:
            return np.array([self.residual(u, mu) for u in states])
        return np.array([self.parameter_derivative(u, mu, dmu) for u in states])

    def jacobian_action(self, state: Array, mu: Array, v: Array) -> Array:
        """J v."""

    def jacobian_actions(self, states: Array, mu: Array, directions: Array) -> Array:
        """J(u) v, for each row u of the states and v of the directions."""
        pairs = zip(states, directions, strict=True)
        return np.array([self.jacobian_action(u, mu, v) for u, v in pairs])

    def linearized(self, states: Array, mu: Array) -> Linearization:
        """J at each row of the states, for many products. Making it needs no other rank."""
        return LinearizedByActions(self, states, mu)

    def second_derivative(self, state: Array, mu: Array, v: Array, w: Array) -> Array:
        """B(v, w) = F_uu [v, w]."""

    def third_derivative(self, state: Array, mu: Array, a: Array, b: Array, c: Array) -> Array:
        """C(a, b, c) = F_uuu [a, b, c]."""

    def parameter_derivative(self, state: Array, mu: Array, dmu: Array) -> Array:
        """F_mu dmu, for a direction dmu in the parameters."""

    def mixed_derivative(self, state: Array, mu: Array, dmu: Array, v: Array) -> Array:
        """F_umu [v, dmu]: the change of J v along dmu."""

    def mass_action(self, mu: Array, v: Array) -> Array:
        """M(mu) v, also for each row of (count, owned)."""

    def mass_derivative(self, mu: Array, dmu: Array, v: Array) -> Array:
        """The change of M v along dmu."""
        return np.zeros(len(v))

    def outputs(self, state: Array, mu: Array, rate: Array | None = None) -> dict[str, float]:
        """The study's outputs. A force also depends on the `rate` du/dt, if that is not zero."""

    def another_solver(self) -> LinearSolver:
        """A further linear solver with the same meter, for orbits. It need not give a sign."""

    def interpolate(self, formulas: Formulas, mu: Array) -> Array:
        """The state with these formulas, and the other fields at rest."""

    def relative_residual(self, state: Array, mu: Array, excused: Array | None = None) -> float:
        """|F| over the sum of the norms of its terms.

        The part of F that an error `excused` in the state could cause does not count.
        """

    def project(self, tests: Array, modes: Array) -> Projected:
        """The equations w_i . F(x V) = 0, for test functions and modes that are given as rows."""
        return ProjectedByActions(self, tests, modes)

    def series(
        self,
        mu: Callable[[float], Array],
        first: tuple[Array, Array],
        dot: Callable[[Array, Array], float],
        tolerance: float = 0.0,
    ) -> Iterator[Array]:
        """The Taylor coefficients u_2, u_3, ... of a branch, if they are cheap to have.

        `mu` gives the parameters for each value of the continuation parameter lam.
        `first` is a point (u, lam), at which J is factorized, and its unit tangent in `dot`.
        `tolerance` is that of the linear solves.
        """
        return iter(())

    def load_sizes(self, state: Array, mu: Array) -> Array:
        """In each equation, the size of the terms whose round-off J u does not show."""
        return np.abs(self.residual(self.rest(mu), mu))

    def expect(self, sizes: Array) -> None:
        """Tells the system how far each field varies on the branch at hand, or 0 if not at all.

        With that it can tell a pattern, whose phase it must hold, from round-off.
        """
        return None

    def fourier_amplitudes(self, state: Array, vectors: Array) -> np.ndarray:
        """The complex amplitudes of the vectors in the Fourier modes that give the state a phase.

        The shape is (modes, vectors), with no rows unless the state is a pattern that can slide
        along a periodic direction. The amplitudes of a steady state are real or imaginary.
        """
        return np.empty((0, len(vectors)), complex)

    def neutral_terms(self, state: Array, mu: Array) -> tuple[Array, Array]:
        """The vectors p and g, as rows, of the terms p g^T in J that shift the neutral modes."""
        none = np.empty((0, len(state)))
        return none, none

    def require_steady(self, state: Array, mu: Array) -> None:
        """Raises if the state solves F = 0 only thanks to a term that holds a pattern's phase."""
        return None

    def rest(self, mu: Array) -> Array:
        """The state from which a first solution is sought."""
        return np.zeros(len(self.unknowns.field))

    def with_boundary(self, state: Array, mu: Array) -> Array:
        """The state with its prescribed values set."""
        return state

    def centred(self, state: Array) -> Array:
        """The state with zero mean in each field that is known only up to a constant."""
        return state
