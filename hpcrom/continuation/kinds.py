"""The kind of a state: steady, or periodic in time.

To continuation both are solutions of a `NonlinearSystem`. A kind holds what differs between them,
so that no other code needs to ask which it has:

    in a task    a `StateKind`    the bordered solve, the sign of det J, the outputs, the storage
    in a plan    a `Tracer`       the predictor, the growth rates, the names of the bifurcations

The steady kind is here and in `tracer.py`. The periodic one is in the package `orbits`.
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
        """The linear algebra of the corrector, in the plane with this normal."""

    def sign_change(self, system: SliceSystem, before: Point, point: Point) -> int:
        """-1 if det J changes its sign between two nearby points of a branch, or else 1.

        It serves where the linear solver has no determinant. J is factorized at `point`.
        """

    def amplitude(self, state: Array) -> float:
        """A signed size, which passes through zero where states of this kind cease to exist."""

    def orbit(self, state: Array) -> Orbit | None:
        """What a record says of the state if it is an orbit, with its period."""

    def coefficients(self, state: Array) -> Array:
        """Its Fourier coefficients in time, (2 K + 1, owned). A steady state has K = 0."""

    def extra_outputs(self, state: Array) -> dict[str, float]:
        """The quantities that this kind has besides the outputs of the study."""

    def by_field(self, norms: Array) -> Array:
        """From norms by the fields of its system, those by the study's fields and extra outputs."""

    def snapshot_settings(self, settings: Solver) -> Solver:
        """How a snapshot is solved, if the study has these settings."""

    def storing(self, result: R) -> R:
        """The result, told how its vectors are to be stored."""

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
        """It changes once at each point between the two at which J is singular."""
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
