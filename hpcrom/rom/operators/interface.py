"""The seam of reduced operators: the projected equations r(x; mu) = 0 of one cluster.

A reduced state is x = [1, lifts, unknowns], of length n. The 1 is the amplitude of the fields'
offset, the boundary values prescribe the lifts, and there is one equation for each unknown.
Readings are further functions of (x, mu), from which the error estimate and the outputs are made.
"""

from collections.abc import Mapping
from typing import Protocol

from hpcrom.study.domain import Array


class AtPoint(Protocol):
    """An operator at one mu. Its methods take one x, with no axis of points."""

    theta: Array

    def linearize(self, x: Array) -> tuple[Array, Array]: ...

    def readings(self, x: Array) -> list[float]: ...


class ReducedOperator(Protocol):
    """Arrays have a row for each point. `theta` is what `coefficients` made of their mu."""

    @property
    def size(self) -> int:
        """n."""

    @property
    def equations(self) -> int:
        """As many as there are unknowns, or 0 in a model that only interpolates."""

    @property
    def width(self) -> int:
        """About how many numbers an evaluation holds for each point."""

    @property
    def linear(self) -> bool:
        """Whether it has equations, and they are linear in x."""

    def coefficients(self, points: Array) -> Array:
        """All that the operator needs of mu, (points, parameters). Callers only pick its rows."""

    def prescribe(self, theta: Array, x: Array) -> None:
        """Set the lifts of x, in place."""

    def linearize(self, theta: Array, x: Array, oseen: bool = False) -> tuple[Array, Array]:
        """r, (points, equations), and dr / d(unknowns), or with `oseen` the Oseen matrix."""

    def readings(self, theta: Array, x: Array) -> Array:
        """(points, readings)."""

    def derivatives(self, points: Array, theta: Array, x: Array) -> tuple[Array, Array]:
        """Of r and then the readings: by mu, with the lifts following, and by the unknowns.

        The shapes are (points, rows, parameters) and (points, rows, equations).
        """

    def at(self, point: Mapping[str, float], x: Array, oseen: bool) -> AtPoint:
        """For one query, where each NumPy call counts. It also sets the lifts of x."""

    def multipliers(self, theta: Array, x: Array) -> Array:
        """For one point, the amplitudes of the stored modes of the pressure and its like."""
