"""The kind of a state: steady, or periodic in time (an *orbit*).

To continuation both are solutions of a `NonlinearSystem` F(u, lam) = 0, with the continuation
parameter lam and the Jacobian J = dF/du. What differs between them is kept in two classes, so that
no other code needs to ask which kind it has:

    a `StateKind`    the bordered solve, the sign of det J, the outputs, the storage
    a `Tracer`       the predictor, the growth rates, the names of the bifurcations

The first serves the *tasks*, which do the solves, and the second the code that schedules them. The
steady kind is here and in `tracer.py`. The periodic one is in the package `orbits`.
"""

from collections.abc import Callable
from typing import Protocol

from hpcrom.continuation.bifurcations.pencil import Pencil
from hpcrom.continuation.nodes import Orbit
from hpcrom.continuation.stepping.corrector import BlockElimination, BorderedSolver
from hpcrom.continuation.stepping.slice_system import Point, SliceSystem
from hpcrom.formats.records import R
from hpcrom.solvers.system import NonlinearSystem
from hpcrom.study.domain import Array
from hpcrom.study.schema import Solver

Transfer = Callable[[Array], Array]
"""Takes the fields at one instant from one discretization to another."""


class StateKind(Protocol):
    """What a task needs to know of its states. Methods that take a state are collective.

    Attributes:
        shares_factorizations: whether chord steps on one Jacobian can solve several states.
    """

    shares_factorizations: bool

    def bordered(self, system: SliceSystem, normal: Array, reach: float) -> BorderedSolver:
        """The solver for the Newton steps of a pseudo-arclength corrector.

        A step dx = (du, dlam) solves J du + (dF/dlam) dlam = -F with normal . dx = 0. `reach` is
        the greatest distance by which the corrector may move its guess.
        """

    def sign_change(self, system: SliceSystem, before: Point, point: Point) -> int:
        """-1 if det J changes its sign between two nearby points of a branch, or else 1.

        It serves where the linear solver has no determinant. J is factorized at `point`.
        """

    def amplitude(self, state: Array) -> float:
        """A signed size, which passes through zero where states of this kind cease to exist.

        For an orbit it is the amplitude of the first harmonic. For a steady state it is 1.
        """

    def orbit(self, state: Array) -> Orbit | None:
        """The period, the harmonics and the phase condition of an orbit; None if it is steady."""

    def coefficients(self, state: Array) -> Array:
        """The state's Fourier coefficients in time, as (2 K + 1, unknowns of this rank).

        K is the number of harmonics, which is 0 for a steady state.
        """

    def extra_outputs(self, state: Array) -> dict[str, float]:
        """The outputs that this kind adds to those of the study: the period, for an orbit."""

    def by_field(self, norms: Array) -> Array:
        """Converts norms of the system's fields to norms of the study's fields and extra outputs.

        For steady states the two are the same. The system of an orbit has the mean and the
        oscillation of each field as two fields, whose norms are joined, and then the frequency.
        """

    def snapshot_settings(self, settings: Solver) -> Solver:
        """The solver settings for a snapshot of this kind, given those of the study."""

    def storing(self, result: R) -> R:
        """The result of a task, with the layout in which vectors of this kind are written.

        Steady states have the default layout, so their results are returned unchanged.
        """

    def transferred(
        self, state: Array, target: NonlinearSystem, transfer: Transfer
    ) -> tuple["StateKind", NonlinearSystem, Array]:
        """The kind, the equations and the state on another discretization.

        `target` has the steady equations on that discretization.
        """


class Steady(StateKind):
    """States that do not depend on time."""

    shares_factorizations = True

    def bordered(self, system: SliceSystem, normal: Array, reach: float) -> BorderedSolver:
        return BlockElimination(system, normal, reach)

    def sign_change(self, system: SliceSystem, before: Point, point: Point) -> int:
        """Returns (-1)^n, where J is singular at n points between `before` and `point`.

        `Pencil` counts them from the eigenvalues of the pencil of the Jacobians at the two points.
        """
        return -1 if Pencil(system, before.x).singular_points() % 2 else 1

    def amplitude(self, state: Array) -> float:
        return 1.0

    def orbit(self, state: Array) -> None:
        return None

    def coefficients(self, state: Array) -> Array:
        return state[None]

    def extra_outputs(self, state: Array) -> dict[str, float]:
        return {}

    def by_field(self, norms: Array) -> Array:
        return norms

    def snapshot_settings(self, settings: Solver) -> Solver:
        return settings

    def storing(self, result: R) -> R:
        return result

    def transferred(
        self, state: Array, target: NonlinearSystem, transfer: Transfer
    ) -> tuple[StateKind, NonlinearSystem, Array]:
        return self, target, transfer(state)
