"""The seam of reduced operators: the projected equations r(x; mu) = 0 of one cluster.

A reduced state is x = [1, lifts, unknowns], of length n. The 1 is the amplitude of the fields'
offset, the boundary values prescribe the lifts, and there is one equation for each unknown.
Readings are further functions of (x, mu), from which the error estimate and the outputs are made.
"""

from collections.abc import Mapping
from typing import Protocol

from hpcrom.study.domain import Array


class AtPoint(Protocol):
    """An operator at one mu, where all that depends on mu alone has been summed once.

    Attributes:
        theta: (coefficients,), what `ReducedOperator.coefficients` makes of this mu.
        equations: as in the operator.
    """

    theta: Array
    equations: int

    def linearize(self, x: Array) -> tuple[Array, Array]:
        """At one state, (n,): r, and the matrix of the iteration that `at` was asked for."""

    def readings(self, x: Array) -> Array:
        """From states (..., n) to their readings, (..., readings)."""


class ReducedOperator(Protocol):
    """Arrays have a row for each point. `theta` is what `coefficients` made of their mu."""

    @property
    def size(self) -> int:
        """The length n of a reduced state."""

    @property
    def equations(self) -> int:
        """As many as there are unknowns, or 0 in a model that only interpolates."""

    @property
    def width(self) -> int:
        """About how many numbers an evaluation holds for each point."""

    @property
    def linear(self) -> bool:
        """Whether it has equations, and they are linear in x."""

    @property
    def outputs_jump(self) -> bool:
        """Whether an output is a step function of x, as is the area above a threshold."""

    def coefficients(self, points: Array) -> Array:
        """All that the operator needs of mu, (points, parameters). Callers only pick its rows."""

    def prescribe(self, theta: Array, x: Array) -> None:
        """Sets the lifts of x, in place."""

    def linearize(self, theta: Array, x: Array, oseen: bool = False) -> tuple[Array, Array]:
        """r, (points, equations), and dr / d(unknowns), (points, equations, equations).

        With `oseen` the matrix is Oseen's, in which the first factor of a quadratic term is frozen.
        """

    def readings(self, theta: Array, x: Array) -> Array:
        """The readings, as (points, readings)."""

    def derivatives(self, points: Array, theta: Array, x: Array) -> tuple[Array, Array]:
        """The derivatives by mu, with the lifts following mu, and those by the unknowns.

        Their rows are the equations and then the readings, so the shapes are
        (points, rows, parameters) and (points, rows, equations).
        """

    def at(self, point: Mapping[str, float], x: Array, oseen: bool) -> AtPoint:
        """The operator for one query, where each NumPy call counts. It sets the lifts of x."""

    def multipliers(self, theta: Array, x: Array) -> Array:
        """For one point, the amplitudes of the stored modes of the pressure and its like."""
