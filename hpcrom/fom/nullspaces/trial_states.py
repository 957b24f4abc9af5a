"""States and directions of no special kind, at which the equations are tried. All is collective.

A mode is null only if it is so at all of them. A Jacobian that is singular only at rest, as that
of T^4 is, has none.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from hpcrom.fom.model import FullModel
from hpcrom.parallel.groups import allreduce
from hpcrom.parallel.noise import scrambled
from hpcrom.study.domain import Array, Mask

_AMPLITUDES = (1.0, 1e4, 1e8)
"""The size of a field is not known before a solve, and a general term may act only where it is
large. For a polynomial the first is enough."""


@dataclass(frozen=True)
class TrialState:
    """A state near a given one, and a direction that is about as large as their difference."""

    mu: Array
    state: Array
    change: Array
    sizes: Array
    uniform: Array
    """A state that differs from rest by a constant in each component."""


def probes(model: FullModel, state: Array, mu: Array, seed: int) -> Iterator[TrialState]:
    """The first changes each field by a small share of it, or of a cell if the field is zero."""
    space = model.space
    state = np.where(model.fixed, model.theta(mu) @ model.boundary, state)
    least = np.zeros(space.owned)
    for rows in map(space.mask, space.fields):
        largest = allreduce(model.comm, np.abs(state[rows]).max(initial=0), MPI.MAX)
        least[rows] = 1e-2 * (largest or space.data.extent / space.size)
    for amplitude in _AMPLITUDES if model.general else _AMPLITUDES[:1]:
        sizes = amplitude * least
        offset, change = (
            model.expanded(sizes * ~model.fixed * _uniform(space.ordering.positions, k))
            for k in (2 * seed, 2 * seed + 1)
        )
        uniform = model.rest(mu) + sizes * _uniform(space.component_numbers, seed)
        yield TrialState(mu, model.expanded(state) + offset, change, sizes, uniform)


def terms_at(model: FullModel, state: Array, mu: Array, directions: list[Array]) -> Array:
    """(terms, owned): those of F or of its derivative. They may be undefined at a probe."""
    with np.errstate(all="ignore"):
        return np.array(list(model.terms(state, mu, directions)))


def tested(model: FullModel, tests: Array, terms: Array) -> tuple[Array, Array]:
    """For each row c of the tests: c . F, and the sum of the sizes of all that it adds up."""
    with np.errstate(all="ignore"):
        sums = tests @ terms.sum(axis=0), np.abs(tests) @ np.abs(terms).sum(axis=0)
        nets, sizes = allreduce(model.comm, np.array(sums))
    return nets, sizes


def solenoidal_values(model: FullModel) -> Mask:
    """Those of the velocity of an enclosed flow, which is any vector beside a floating scalar.

    Convection conserves momentum and heat only if div u = 0, which no random velocity meets. So
    such a flow is probed at rest, and along its rigid motions.
    """
    space, values = model.space, np.zeros(model.space.owned, bool)
    if any(not space.fields[mode.field].vector for mode in model.floating):
        for field in space.fields.values():
            if field.vector and not field.constraint:
                values |= space.mask(field.name)
    return values


def variations(model: FullModel, probe: TrialState, on_walls: Mask) -> Iterator[tuple[str, Array]]:
    """For each field, the terms of first and second derivatives of F along a change in it.

    A pressure is left as it is `on_walls`, the slip walls, where the facets give it a grip on a
    motion that the true wall does not. `walls` judges those.
    """
    space, velocity = model.space, solenoidal_values(model)
    change = probe.change * ~(on_walls & ~space.primal)
    state = probe.state * ~velocity
    for name in space.fields:
        rows = space.mask(name)
        if allreduce(model.comm, np.count_nonzero(rows & velocity)):
            yield name, terms_at(model, probe.uniform * ~velocity, probe.mu, [change * rows])
            continue
        yield name, terms_at(model, state, probe.mu, [change * rows])
        if model.quadratic or model.general:  # Here no linear term hides a weak nonlinear one.
            yield name, terms_at(model, state, probe.mu, [change * rows, change * ~velocity])


def _uniform(positions: np.ndarray, seed: int) -> Array:
    """Between 0 and 1."""
    return np.asarray(scrambled(positions, seed) / 2.0**64)
