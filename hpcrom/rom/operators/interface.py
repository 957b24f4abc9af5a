"""The interface of reduced operators, which evaluate the projected equations r(x; mu) = 0.

mu are the parameters, and a "point" is one value of them. Each cluster, which is a group of
snapshots with a basis of its own, has one operator. A reduced state x = [1, lifts, unknowns], of
length n, holds amplitudes in that basis. The 1 multiplies the fields' offset. The lifts are the
amplitudes of the modes that carry boundary values, so mu prescribes them. There is one equation for
each unknown.

Readings are further functions of (x, mu), from which the error estimate and the outputs are made.
Multipliers are fields, such as the pressure, that only enforce a constraint. They are not part of
x, but are recovered from it. On a mesh that moves, x carries them too.

Oseen's matrix is that of Picard iteration: a quadratic term Q(x, x) contributes Q(x, .) to it, and
Q(x, .) + Q(., x) to the Jacobian.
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
        """Return r, (equations,), and a square matrix by the unknowns, at one state x, (n,).

        It is Oseen's matrix if `ReducedOperator.at` was called with `oseen`, and else the Jacobian.
        """

    def readings(self, x: Array) -> Array:
        """Return the readings, (..., readings), of the states x, (..., n)."""


class ReducedOperator(Protocol):
    """The reduced equations and readings of one cluster, evaluated at many points at once.

    Arrays have a row for each point, so x is (points, n). `theta` is what `coefficients` returned
    for these points.
    """

    @property
    def size(self) -> int:
        """The length n of a reduced state."""

    @property
    def equations(self) -> int:
        """The number of equations and of unknowns. It is 0 in a model that only interpolates."""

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
        """Return theta, (points, coefficients), for the values of mu, (points, parameters).

        theta holds all the functions of mu that the operator needs. Callers only select its rows.
        """

    def prescribe(self, theta: Array, x: Array) -> None:
        """Set the lifts of x, in place, to the values that the boundary conditions prescribe."""

    def linearize(self, theta: Array, x: Array, oseen: bool = False) -> tuple[Array, Array]:
        """Return r, (points, equations), and dr / d(unknowns), (points, equations, equations).

        With `oseen` the matrix is Oseen's, in which the first factor of a quadratic term is frozen.
        """

    def differences(self, theta: Array, x: Array) -> tuple[Array, Array]:
        """Return the changes of r from each point to some that lie very near, and its Jacobian.

        theta and x have a second axis, with the point itself and then its k neighbours, whose
        states differ only in their lifts. The changes, (points, k, equations), hold to first order.
        """

    def readings(self, theta: Array, x: Array) -> Array:
        """The readings, as (points, readings)."""

    def derivatives(self, points: Array, theta: Array, x: Array) -> tuple[Array, Array]:
        """The derivatives by mu, with the lifts following mu, and those by the unknowns.

        Their rows are the equations and then the readings, so the shapes are
        (points, rows, parameters) and (points, rows, equations).
        """

    def at(self, point: Mapping[str, float], x: Array, oseen: bool) -> AtPoint:
        """Return the operator at one mu, given by name, and set the lifts of the state x, (n,).

        This is the fast path for a single query. `oseen` selects the matrix that the result's
        `linearize` returns.
        """

    def multipliers(self, theta: Array, x: Array) -> Array:
        """Return the amplitudes of the multipliers' modes, for one theta and one state x, (n,)."""
