"""Holds the null modes z of the constraint fields, such as the level of an enclosed pressure.

The equations of such a field, weighted with z, sum to that of its sources. So one of them is
dropped for each mode: that of a pinned value. A solved state is then shifted along z until
z . M u = 0, which for a level is a mean of zero. That serves a multiplier which is left out of
the basis. It will not do for any other field, on a mesh that moves, or if z is null only up to an
error of the mesh. There z . M u = 0 replaces the pinned value's equation, as a `Level`.
All is collective.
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

Sources = dict[Expression, tuple[float, float]]
"""By coefficient: the sum of those in a field's equation, and the sum of their sizes."""


@dataclass(frozen=True)
class Floating:
    """A null mode of one constraint field.

    Attributes:
        cells: those of the skin that belong to the parts of the mesh on which it lives.
        exact: whether J z = 0 holds to round-off.
    """

    name: str
    field: str
    vector: Array
    cells: Mask
    exact: bool


@dataclass(frozen=True)
class Level:
    """The equation test . term(u; mu) = 0 for the field's integral, in the `row` that has a 1.

    If that is affine in the parameters, it is also g(mu) . u = 0 with the `weights` of g.
    """

    term: GeneralTerm
    test: Array
    row: Array
    weights: list[tuple[Expression, Array]]

    def __call__(
        self, state: Array, mu: Array, directions: Sequence[Array], dmu: Array | None
    ) -> float:
        load = self.term(state, mu, directions, dmu)
        return float(allreduce(self.term.space.comm, self.test @ load))

    def gradient(self, mu: Array) -> Array:
        """g. The term is symmetric."""
        return self.term(self.test, mu)


def pinned_values(space: Space, modes: Array, held: Mask) -> tuple[Array, Array]:
    """Unit rows for values that tell the modes apart, one for each, by Gaussian elimination.

    Also the combinations of the modes that are 1 at their own pinned value and 0 at the others.
    No value that is `held` already is chosen.
    """
    comm, positions = space.comm, space.ordering.positions
    pins, modes = np.zeros_like(modes), modes.copy()
    for k in range(len(modes)):
        sizes = np.abs(modes[k]) * ~held
        large = sizes > 0.55 * allreduce(comm, sizes.max(initial=0), MPI.MAX)
        first = allreduce(comm, positions[large].min(initial=space.size), MPI.MIN)
        pins[k] = positions == first
        there = allreduce(comm, modes @ pins[k])
        pivot = modes[k] / there[k]
        modes -= np.outer(there, pivot)
        modes[k] = pivot
    return pins, modes
