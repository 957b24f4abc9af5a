"""Holds the null modes z of the constraint fields, such as the level of an enclosed pressure.

A constraint field has no time derivative. It *floats* if adding z to a solution gives another
solution. Its equations, weighted with z, then add up to the sum of their sources, whatever the
state. So one equation is redundant for each mode, and is dropped: that of a *pinned* value.

The wanted solution is the one with z . M u = 0, where M is the mass matrix. For the level of a
pressure, that is a mean of zero. There are two ways to it:

- The pinned value stays as it is during a solve, and the result is shifted along z. That serves a
  multiplier which is left out of the reduced basis, if z is null to round-off.
- In all other cases, z . M u = 0 takes the place of the dropped equation, as a `Level`.

All functions are collective.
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
        term: gives M(mu) u, with the mass matrix of the floating field on the shape at mu.
        test: (owned,), a combination of the floating modes.
        row: (owned,), 1 at the pinned value and 0 elsewhere.
        weights: g as a sum of coefficients times vectors. It is empty if no short sum gives g.
    """

    term: GeneralTerm
    test: Array
    row: Array
    weights: list[tuple[Expression, Array]]

    def __call__(
        self, state: Array, mu: Array, directions: Sequence[Array], dmu: Array | None
    ) -> float:
        """g . u, differentiated along each of the directions of the state, and along any dmu."""
        load = self.term(state, mu, directions, dmu)
        return float(allreduce(self.term.space.comm, self.test @ load))

    def gradient(self, mu: Array) -> Array:
        """(owned,): g at mu."""
        return self.term(self.test, mu)


def pinned_values(space: Space, modes: Array, held: Mask) -> tuple[Array, Array]:
    """Choose a value to pin for each of the modes, (modes, owned), by Gauss-Jordan elimination.

    No value that is `held` already is chosen, and the choice does not depend on the partition.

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
