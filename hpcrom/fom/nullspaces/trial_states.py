"""Random states and directions, at which the null search evaluates the equations F(u; mu).

A mode counts as null only if it is so at all trial states. So a Jacobian that is singular only at
rest, as that of a radiation term T^4 is, has no null mode. The random numbers do not depend on the
partition. Functions are collective unless they say otherwise.

F is the sum of the *terms* of the weak form: one that is constant in u, linear ones, quadratic
ones, and *general* ones, which are all others. A state is an array (owned,) of the nodal values on
this rank. A *constraint* field, such as a pressure, has no time derivative; `space.primal` marks
the values of all other fields. `model.fixed` marks the Dirichlet values, and
`model.theta(mu) @ model.boundary` gives them. `model.expanded` overwrites the values that
periodicity and slip determine from the others. In the state of *rest*, each component is constant
at its Dirichlet value nearest to zero.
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
    """Yield ever larger random perturbations u + a s r of the state u.

    u first gets its Dirichlet values at mu, which are not perturbed. r has a random number from
    [0, 1] for each value. In each field, s is a hundredth of the largest |u|. For a field that is
    zero, the mesh's extent over the total number of unknowns takes the place of that largest |u|.
    Periodicity and slip are imposed on the result.

    A model with general terms gets three trial states, with a = 1, 1e4 and 1e8 and the same r. Any
    other gets only the first. The direction is a s r' with other random numbers r'. The seed
    chooses all random numbers.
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
    """Return the terms of the weak form at this state, as (terms, owned).

    With k directions, each row is instead the k-th derivative of a term along them, and terms that
    vanish by their degree may be left out. The first row belongs to the constant term, and the
    general terms come last. No boundary condition is imposed on the rows. Where a term is not
    defined at this state, its entries are not finite.
    """
    with np.errstate(all="ignore"):
        return np.array(list(model.terms(state, mu, directions)))


def net_and_gross(model: FullModel, tests: Array, terms: Array) -> tuple[Array, Array]:
    """For each row c of the tests, return the sums of c . t and of |c| . |t| over the terms t.

    `tests` is (count, owned), `terms` is (terms, owned), and both results are (count,). The first,
    the net sum, is c . F. The second, the gross sum, is the scale of its round-off.
    """
    with np.errstate(all="ignore"):
        net = tests @ terms.sum(axis=0)
        gross = np.abs(tests) @ np.abs(terms).sum(axis=0)
        net, gross = allreduce(model.comm, np.array([net, gross]))
    return net, gross


def solenoidal_values(model: FullModel) -> Mask:
    """Return the mask (owned,) of the values that are taken for an enclosed flow's velocity.

    A flow counts as enclosed if some scalar constraint field is determined only up to a constant;
    `model.floating` lists such null modes. The mask then covers all vector fields with a time
    derivative, on the whole mesh. Otherwise it is false everywhere. Not collective.

    Convection conserves momentum and heat only if div u = 0, which no random velocity meets. So the
    callers replace these values of a trial state by zero, or by a rigid motion.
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
    """For each field, yield its name with the terms (terms, owned) of derivatives of F along it.

    Let v be the trial state's direction in that field, and zero in the others. Let "the velocity"
    be the `solenoidal_values`, if there are any. There are two cases:

        The field is the velocity.  Only F' v is yielded, at `trial.uniform` with zero velocity.
        It is any other field.      F' v is yielded, at `trial.state` with zero velocity. If the
                                    model has quadratic or general terms, F'' (v, w) follows.

    Here w is the whole direction with zero velocity. In the second derivative, no linear term can
    hide a weak nonlinear one.

    In both v and w, the constraint fields are zero `on_walls`, the mask (owned,) of the values on
    slip walls. There a pressure pushes against the flat facets, and so would seem to act on a
    motion along the true, curved wall.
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
    """Return a number in [0, 1] for each integer, as a hash of it and the seed. Not collective.

    The callers pass each value's global position, or the number of its scalar component.
    """
    return np.asarray(scrambled(positions, seed) / 2.0**64)
