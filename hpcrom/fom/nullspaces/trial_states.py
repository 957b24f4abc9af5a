"""Random states and directions, at which the null search evaluates the equations F(u; mu).

A mode counts as null only if it is so at all trial states. So a Jacobian that is singular only at
rest, as that of a radiation term T^4 is, has no null mode. The random numbers do not depend on the
partition. All functions are collective.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from hpcrom.fom.model import FullModel
from hpcrom.parallel.groups import allreduce
from hpcrom.parallel.noise import scrambled
from hpcrom.study.domain import Array, Indices, Mask

_PERTURBATION = 1e-2
"""The first trial state changes each field by up to this share of its largest value."""
_AMPLIFICATIONS = (1.0, 1e4, 1e8)
"""The factors on that change, in one trial state after another. The size of a field is not known
before a solve, and a term may act only where it is large. For a polynomial the first is enough."""


@dataclass(frozen=True)
class TrialState:
    """A random perturbation of a given state. All arrays but `mu` are (owned,).

    Attributes:
        mu: the point of the parameters.
        state: the perturbed state. It meets the Dirichlet values, periodicity and slip.
        direction: another random perturbation of that size, along which F is differentiated.
        sizes: for each value, the bound of the perturbations in its field.
        uniform: the state of rest plus a random constant of that size in each component.
    """

    mu: Array
    state: Array
    direction: Array
    sizes: Array
    uniform: Array


def trial_states(model: FullModel, state: Array, mu: Array, seed: int) -> Iterator[TrialState]:
    """Trial states around this state, with ever larger perturbations.

    A field that is zero has no size of its own, and takes a length below that of a cell for one.
    """
    space = model.space
    positions = space.ordering.positions
    state = np.where(model.fixed, model.theta(mu) @ model.boundary, state)
    smallest = np.zeros(space.owned)
    for name in space.fields:
        rows = space.mask(name)
        largest = allreduce(model.comm, np.abs(state[rows]).max(initial=0), MPI.MAX)
        smallest[rows] = _PERTURBATION * (largest or space.data.extent / space.size)

    amplifications = _AMPLIFICATIONS if model.general else _AMPLIFICATIONS[:1]
    for amplification in amplifications:
        sizes = amplification * smallest
        bounds = np.where(model.fixed, 0.0, sizes)
        perturbation = model.expanded(bounds * random_fractions(positions, 2 * seed))
        yield TrialState(
            mu=mu,
            state=model.expanded(state) + perturbation,
            direction=model.expanded(bounds * random_fractions(positions, 2 * seed + 1)),
            sizes=sizes,
            uniform=model.rest(mu) + sizes * random_fractions(space.component_numbers, seed),
        )


def first_trial_state(model: FullModel, state: Array, mu: Array) -> TrialState:
    """The trial state with the smallest perturbation, for a check that needs only one."""
    return next(trial_states(model, state, mu, seed=0))


def terms_at(model: FullModel, state: Array, mu: Array, directions: Sequence[Array] = ()) -> Array:
    """(terms, owned): the terms of the weak form, differentiated along each of the directions.

    The first is the constant term, and the general terms come last. Where a term is not defined at
    this state, its entries are not finite.
    """
    with np.errstate(all="ignore"):
        return np.array(list(model.terms(state, mu, directions)))


def net_and_gross(model: FullModel, tests: Array, terms: Array) -> tuple[Array, Array]:
    """For each row c of the tests, the sums of c . t and of |c| . |t| over the rows t of the terms.

    The first, the net sum, is c . F. The second, the gross sum, is the scale of its round-off.
    """
    with np.errstate(all="ignore"):
        net = tests @ terms.sum(axis=0)
        gross = np.abs(tests) @ np.abs(terms).sum(axis=0)
        net, gross = allreduce(model.comm, np.array([net, gross]))
    return net, gross


def solenoidal_values(model: FullModel) -> Mask:
    """Which owned values belong to the velocity of an enclosed flow.

    That is any vector field with a time derivative, if a scalar constraint field has a free level.
    Convection conserves momentum and heat only if div u = 0, which no random velocity meets. So
    such a velocity is set to zero in a trial state, or to a rigid motion.
    """
    space = model.space
    values = np.zeros(space.owned, bool)
    if any(not space.fields[mode.field].vector for mode in model.floating):
        for field in space.fields.values():
            if field.vector and not field.constraint:
                values |= space.mask(field.name)
    return values


def derivatives_by_field(
    model: FullModel, trial: TrialState, on_walls: Mask
) -> Iterator[tuple[str, Array]]:
    """The terms of F' v and of F'' (v, w), each as (terms, owned) with the name of v's field.

    w is the trial state's direction, and v is its part in one field after another. In the second
    derivative, no linear term can hide a weak nonlinear one.

    A constraint field is not varied `on_walls`, the values on slip walls. There a pressure pushes
    against the flat facets, and so acts on a motion along the true wall. `walls` judges those.
    """
    space = model.space
    velocity = solenoidal_values(model)
    direction = trial.direction * ~(on_walls & ~space.primal)
    state = trial.state * ~velocity
    for name in space.fields:
        rows = space.mask(name)
        in_field = direction * rows
        if allreduce(model.comm, np.count_nonzero(rows & velocity)):
            # A velocity that is not solenoidal convects nothing only where all else is uniform.
            yield name, terms_at(model, trial.uniform * ~velocity, trial.mu, [in_field])
            continue
        yield name, terms_at(model, state, trial.mu, [in_field])
        if model.quadratic or model.general:
            yield name, terms_at(model, state, trial.mu, [in_field, direction * ~velocity])


def random_fractions(positions: Indices, seed: int) -> Array:
    """A random number between 0 and 1 for each position. Not collective."""
    return np.asarray(scrambled(positions, seed) / 2.0**64)
