"""Estimates a rate at which the slower modes of M du/dt + F(u; mu) = 0 decay.

A term that holds a null mode moves its eigenvalue from zero to such a rate. Any rate would give the
same steady states, but one of the problem's own scale keeps the Jacobian J well conditioned,
whatever the unit of time. All functions are collective.
"""

from itertools import chain

import numpy as np

from hpcrom.errors import KeyedError
from hpcrom.fom.forms.terms import multiply
from hpcrom.fom.model import FullModel
from hpcrom.fom.nullspaces.trial_states import random_fractions, trial_states
from hpcrom.parallel.groups import allreduce
from hpcrom.study.domain import Array

_ABOVE_SLOWEST = 10
"""The rate is about this many times the estimate of the slowest one."""
_SEED = 5


def typical_rate(model: FullModel, state: Array, mu: Array) -> float:
    """Return a rate of the slower modes near this state, in the user's unit of time.

    It is 10 n^(-2 / d) times the fastest rate, or 1 if that is zero. For diffusion on n unknowns in
    d dimensions, the slowest rate is about n^(-2 / d) times the fastest; an interval is counted as
    d = 2.

    Where J is not finite at this state, as for a power-law fluid at rest, ever larger random
    perturbations of the state take its place. A KeyedError says if J is finite at none of them.
    """
    space = model.space
    spread = space.size ** (2 / max(space.data.dimension, 2))
    perturbed = (trial.state for trial in trial_states(model, state, mu, seed=0))
    for near in chain([state], perturbed):
        fastest = _fastest_rate(model, near, mu)
        if np.isfinite(fastest):
            return _ABOVE_SLOWEST * fastest / spread or 1.0
    raise KeyedError(("branches",), "the equations are not defined near rest or the guess")


@np.errstate(all="ignore")
def _fastest_rate(model: FullModel, state: Array, mu: Array) -> float:
    """About the largest eigenvalue of M^-1 J, from the response to a random vector in each field.

    Let J_fg be the size of the response of field f's equations to the vector in field g, and M_f
    that of the mass. The rate must not depend on the fields' units, so it is taken along the loops
    from a field f with a mass through any field g and back:

        sqrt(J_fg J_gf / (M_f M_g))     if g has a mass, which for g = f is J_ff / M_f,
        J_fg J_gf / (M_f J_gg)          if g has none, and so follows f at once.

    The result is the largest of these. Sizes are 2-norms over the free values, those that no
    boundary condition determines. `model.derivative` gives J v, and `model.inertia` is M.
    """
    space = model.space
    masks = [space.mask(name) & model.free for name in space.fields]
    random = 2 * random_fractions(space.ordering.positions, _SEED) - 1
    vectors = [random * mask for mask in masks]

    def norms_by_field(load: Array) -> Array:
        squares = np.array([load[mask] @ load[mask] for mask in masks])
        return np.sqrt(allreduce(model.comm, squares))

    responses = np.array([norms_by_field(model.derivative(state, mu, [v])) for v in vectors]).T
    masses = np.array([norms_by_field(multiply(model.inertia(mu), v)) for v in vectors]).diagonal()
    has_mass = masses > 0
    divisors = np.where(has_mass, masses, responses.diagonal())[:, None]
    ratios = np.divide(responses, divisors, out=0 * responses, where=divisors > 0)
    loops = (ratios * ratios.T)[has_mass]
    return float(np.where(has_mass, np.sqrt(loops), loops).max())
