"""Holds the null modes z of the constraint fields, such as the level of an enclosed pressure.

The equations of such a field, weighted with z, sum to that of its sources. So one of them is
dropped for each mode: that of a pinned value. A solved state is then shifted along z until
z . M u = 0, which for a level is a mean of zero. That serves a multiplier which is left out of
the basis. It will not do for any other field, on a mesh that moves, or if z is null only up to an
error of the mesh. There z . M u = 0 replaces the pinned value's equation, as a `Level`.
All is collective.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np

from hpcrom.fom.forms.general import GeneralTerm
from hpcrom.fom.forms.terms import multiply
from hpcrom.parallel.groups import allreduce
from hpcrom.parallel.noise import random_signs
from hpcrom.study.domain import Array, Mask
from hpcrom.symbolic.algebra import product
from hpcrom.symbolic.expressions import Expression

if TYPE_CHECKING:
    from hpcrom.fom.model import FullModel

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


def pinned_values(model: FullModel, modes: Array) -> tuple[Array, Array]:
    """Unit rows for values that tell the modes apart, one for each, by Gaussian elimination.

    Also the combinations of the modes that are 1 at their own pinned value and 0 at the others.
    """
    comm, positions = model.comm, model.space.ordering.positions
    pins, modes = np.zeros_like(modes), modes.copy()
    for k in range(len(modes)):
        sizes = np.abs(modes[k]) * ~(model.dependent | model.fixed)
        large = sizes > 0.55 * allreduce(comm, sizes.max(initial=0), MPI.MAX)
        first = allreduce(comm, positions[large].min(initial=model.space.size), MPI.MIN)
        pins[k] = positions == first
        there = allreduce(comm, modes @ pins[k])
        pivot = modes[k] / there[k]
        modes -= np.outer(there, pivot)
        modes[k] = pivot
    return pins, modes


def net_sources(model: FullModel, mode: Array) -> Sources:
    """Those of the exact terms and of the boundary values, weighted with this mode."""
    signs, thetas = random_signs(model.space.ordering.positions, 0), model.coefficients
    inflow = dict(zip(thetas, model.constant * mode, strict=True))
    round_off = dict.fromkeys(thetas, 0.0)  # Where all of the inflow cancels, only this is left.
    for q, matrix in model.linear:
        if q == 0 or model.deformation is not None:
            loads = multiply(matrix, model.expanded(model.boundary)) * mode
            noise = np.abs(multiply(matrix, model.boundary * signs)) @ np.abs(mode)
            for theta, load, size in zip(thetas, loads, allreduce(model.comm, noise), strict=True):
                if size:
                    theta = product(thetas[q], theta)
                    inflow[theta] = inflow.get(theta, 0.0) + load
                    round_off[theta] = round_off.get(theta, 0.0) + 1e-8 * size
    sums = allreduce(model.comm, np.array([(f.sum(), np.abs(f).sum()) for f in inflow.values()]))
    return {
        theta: (net, gross + round_off[theta])
        for theta, (net, gross) in zip(inflow, sums.tolist(), strict=True)
        if theta in thetas or abs(net) > 1e-5 * round_off[theta]
    }


def imbalance(model: FullModel, number: int, points: Array) -> tuple[Array, Array]:
    """At each point, the sum of the sources that drive this floating mode, and of their sizes."""
    sources, mode = model.imbalances[number], model.floating[number].vector
    theta = model.domain.evaluate(list(sources), points)
    nets, sizes = np.array(list(sources.values())).T
    net, gross = theta @ nets, np.abs(theta) @ sizes
    for i, mu in enumerate([] if model.deformation is None else points):
        # The divergence may be a general term, and the sizes of the exact ones may cancel.
        given = model.theta(mu) @ model.boundary
        load = model.reaction(model.expanded(given), mu) * mode
        noise = model.reaction(given * random_signs(model.space.ordering.positions, 0), mu) * mode
        sums = load.sum(), np.abs(load).sum() + 1e-8 * np.abs(noise).sum()
        rest, size = allreduce(model.comm, np.array(sums))
        net[i], gross[i] = net[i] + rest, size
    return net, gross
