"""Fixes the null modes z of the constraint fields, such as the level of an enclosed pressure.

A constraint field has no time derivative. It *floats* if adding z to a solution gives another
solution. Its equations, weighted with z, then add up to the sum of their sources, whatever the
state u. So one equation is redundant for each mode, and is dropped. The degree of freedom, or
*value*, whose equation is dropped is called *pinned*.

The wanted solution is the one with z . M u = 0, where M is the mass matrix. For the level of a
pressure, that is a mean of zero. There are two ways to it:

    1. The pinned value stays as it is during a solve, and the result is shifted along z. This is
       done if z is null to round-off, and the reduced model's basis leaves the field out.
    2. In all other cases, z . M u = 0 takes the place of the dropped equation, as a `Level`.

mu stands for the parameters, and `owned` for the number of values on this MPI rank. All functions
are collective: every rank must call them.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from hpcrom.fom.forms.general import GeneralTerm
from hpcrom.fom.space import Space
from hpcrom.parallel.groups import allreduce
from hpcrom.study.domain import Array, Mask
from hpcrom.symbolic.expressions import Expression

_PIVOT_THRESHOLD = 0.55
"""The pivot is the first value, in the stored order, above this share of the largest. The largest
itself would be chosen by round-off. The share is no simple fraction, which a value might equal."""

Sources = dict[Expression, tuple[float, float]]
"""The sources that drive a floating mode. For each coefficient theta(mu) it has their sum, which
must vanish in the total, and the sum of their magnitudes."""


@dataclass(frozen=True)
class Floating:
    """A null mode z of one constraint field.

    Attributes:
        name: its description in messages.
        field: the name of the field.
        vector: (owned,), z itself.
        cells: which cells along the boundary lie in the parts of the mesh where z is not zero.
        exact: whether J z = 0 holds to round-off for the Jacobian J, and not only up to an error
            of the mesh.
    """

    name: str
    field: str
    vector: Array
    cells: Mask
    exact: bool


@dataclass(frozen=True)
class Level:
    """The equation g(mu) . u = 0 with g = M(mu) test, which replaces that of a pinned value.

    Attributes:
        term: called as term(u, mu), it gives M(mu) u. M is the mass matrix of the floating field,
            on the mesh as it is deformed at mu.
        test: (owned,), a combination of the floating modes.
        row: (owned,), 1 at the pinned value and 0 elsewhere.
        weights: g(mu) = sum_k theta_k(mu) g_k, as the pairs of theta_k and g_k. It is empty if no
            short sum gives g.
    """

    term: GeneralTerm
    test: Array
    row: Array
    weights: list[tuple[Expression, Array]]

    def __call__(
        self, state: Array, mu: Array, directions: Sequence[Array], dmu: Array | None
    ) -> float:
        """Return g(mu) . u, or a mixed directional derivative of it.

        It is differentiated once along each of the `directions` of the state and, unless dmu is
        None, along that direction of the parameters.
        """
        load = self.term(state, mu, directions, dmu)
        return float(allreduce(self.term.space.comm, self.test @ load))

    def gradient(self, mu: Array) -> Array:
        """Return g(mu) = M(mu) test, (owned,), which is the equation's gradient in the state."""
        return self.term(self.test, mu)


def pinned_values(space: Space, modes: Array, held: Mask) -> tuple[Array, Array]:
    """Choose a value to pin for each of the modes, (modes, owned), by Gauss-Jordan elimination.

    The pinned values are the pivots. None is chosen where the mask `held`, (owned,), is true.
    Candidates are taken in the stored order, a global numbering of the values, so that the choice
    does not depend on the partition.

    Returns:
        Two arrays like the modes. The first has a unit row for each pinned value. The second has
        the combinations of the modes that are 1 at their own pinned value and 0 at the others.
    """
    comm = space.comm
    positions = space.ordering.positions
    pins = np.zeros_like(modes)
    modes = modes.copy()
    for k in range(len(modes)):
        sizes = np.abs(modes[k]) * ~held
        large = sizes > _PIVOT_THRESHOLD * allreduce(comm, sizes.max(initial=0), MPI.MAX)
        first = allreduce(comm, positions[large].min(initial=space.size), MPI.MIN)
        pins[k] = positions == first
        at_pin = allreduce(comm, modes @ pins[k])
        pivot_row = modes[k] / at_pin[k]
        modes -= np.outer(at_pin, pivot_row)
        modes[k] = pivot_row
    return pins, modes
