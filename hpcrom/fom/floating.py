"""Constraint fields that are known only up to a constant, as the pressure of an enclosed flow is.

The equations of such a field sum to that of its sources, so one of them is dropped: that of a
pinned value. A solved state then gets the mean zero. On a mesh that moves the mean depends on the
parameters, and a basis cannot hold it by itself. There the pinned value's equation is a `Level`.
All is collective.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np

from hpcrom.fom.general import GeneralTerm
from hpcrom.fom.terms import multiply
from hpcrom.parallel.groups import allreduce
from hpcrom.parallel.noise import random_signs
from hpcrom.study.algebra import product
from hpcrom.study.domain import Array, Mask
from hpcrom.study.expressions import Expression

if TYPE_CHECKING:
    from hpcrom.fom.model import FullModel

_ROUND_OFF = 1e-9
"""What a sum that should cancel leaves of its terms, with room for a mesh far from the origin."""

Sources = dict[Expression, tuple[float, float]]
"""By coefficient: the sum of those in a field's equation, and the sum of their sizes."""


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


def ignores_constant(model: FullModel, mask: Mask) -> bool:
    """Whether no free equation sees a constant in this field, beside what it sees of noise."""
    signs, mu = random_signs(model.space.ordering.positions, 0), model.domain.middle

    def response(change: Array) -> Array:
        parts = [multiply(matrix, change) for _, matrix in model.linear]
        parts += [term(change, signs) + term(signs, change) for _, term in model.quadratic]
        parts += [term(model.rest(mu) + signs * mask, mu, [change]) for term in model.general]
        sizes = np.abs(model.folded(np.array(parts))).sum(axis=0)
        return np.where(model.fixed, 0.0, np.nan_to_num(sizes, nan=np.inf))

    uniform, rough = response(1.0 * mask), response(model.expanded(signs * mask))
    for rows in map(model.space.mask, model.space.fields):
        sizes = np.array([part[rows].max(initial=0) for part in (uniform, rough)])
        seen, possible = allreduce(model.comm, sizes, MPI.MAX)
        if seen > _ROUND_OFF * possible or seen == np.inf:
            return False
    return True


def net_sources(model: FullModel, mask: Mask) -> Sources:
    """Those of the exact terms, and what the boundary values bring in through them."""
    signs, thetas = random_signs(model.space.ordering.positions, 0), model.coefficients
    inflow = dict(zip(thetas, model.constant * mask, strict=True))
    round_off = dict.fromkeys(thetas, 0.0)  # Where all of the inflow cancels, only this is left.
    for q, matrix in model.linear:
        if q == 0 or model.deformation is not None:
            loads = multiply(matrix, model.expanded(model.boundary)) * mask
            noise = np.abs(multiply(matrix, model.boundary * signs)) @ mask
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


def imbalance(model: FullModel, name: str, points: Array) -> tuple[Array, Array]:
    """At each point, the sum of the sources in this field's equation, and that of their sizes."""
    sources, mask = model.imbalances[name], model.space.mask(name)
    theta = model.domain.evaluate(list(sources), points)
    nets, sizes = np.array(list(sources.values())).T
    net, gross = theta @ nets, np.abs(theta) @ sizes
    for i, mu in enumerate([] if model.deformation is None else points):
        # The divergence may be a general term, and the sizes of the exact ones may cancel.
        given = model.theta(mu) @ model.boundary
        load = model.reaction(model.expanded(given), mu)[mask]
        noise = model.reaction(given * random_signs(model.space.ordering.positions, 0), mu)[mask]
        sums = load.sum(), np.abs(load).sum() + 1e-8 * np.abs(noise).sum()
        rest, size = allreduce(model.comm, np.array(sums))
        net[i], gross[i] = net[i] + rest, size
    return net, gross
