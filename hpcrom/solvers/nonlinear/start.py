"""A first state for equations whose Jacobian is singular or not finite at rest. All is collective.

Radiation, T^4, has no slope at T = 0, and ln(u) has no value at u = 0. So each field is raised
from rest by the uniform level a at which its equations balance in the mean,

    w . F(rest + a) = 0.

This takes residuals only, and a has the field's own units. The weights w are uneven, so that a
load whose mean is zero still gives a level. A diffusivity such as |grad u| vanishes on any uniform
state, so the result is also made rough.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from hpcrom.parallel.groups import allreduce
from hpcrom.parallel.noise import scrambled
from hpcrom.solvers.system import NonlinearSystem
from hpcrom.study.domain import Array

_LEVELS = 2.0 ** np.arange(-80, 81)
"""The sizes that are tried, from 1e-24 to 1e24."""
_BISECTIONS = 10
_UNDECIDED = 0.5
"""The level of a field before its turn. It only has to keep the other equations finite."""
_ROUGHNESS = 0.05
"""The most by which the weights and the values are uneven, as a share of their size."""
_NEARLY_UNIFORM = 1e-8
"""The share of that roughness which the state has while its levels are sought. A negative power of
|grad u| needs some gradient."""


@np.errstate(all="ignore")  # Most of the levels are absurd.
def balanced_state(system: NonlinearSystem, mu: Array) -> Array:
    """Returns rest, raised to the level of each field and made rough, with the boundary values."""
    unknowns = system.unknowns
    rest = system.with_boundary(system.rest(mu), mu)
    moving = unknowns.free & unknowns.dynamic
    random = scrambled(unknowns.positions, 11) / 2.0**63 - 1  # Uniform in [-1, 1).
    uneven = _ROUGHNESS * random
    fields = np.flatnonzero(unknowns.sums(moving.astype(float))).tolist()
    levels = np.full(len(unknowns.counted), _UNDECIDED)

    def raised() -> Array:
        """Returns rest with each field raised by its present level."""
        rise = moving * levels[unknowns.field] * (1 + _NEARLY_UNIFORM * uneven)
        return system.with_boundary(rest + rise, mu)

    def imbalance(field: int, level: float) -> float:
        """Sets the level of this field, and returns w . F over its equations."""
        levels[field] = level
        own = moving & (unknowns.field == field)
        residual = system.residual(raised(), mu)
        return float(allreduce(unknowns.comm, (1 + uneven[own]) @ residual[own]))

    # One field's level may depend on those of all others.
    for _ in fields:
        for field in fields:
            levels[field] = _root(partial(imbalance, field))
    state = raised()
    sizes = unknowns.norms(state) / unknowns.norms(np.ones(len(state)))
    return system.with_boundary(state + moving * uneven * sizes[unknowns.field], mu)


def _root(function: Callable[[float], float]) -> float:
    """Returns the least positive root or, failing that, the negative one nearest to 0, or else 0.

    It looks for a change of sign along _LEVELS, and skips values that are zero or not finite.
    """
    for levels in (_LEVELS, -_LEVELS):
        inner = 0.0
        sign = 0.0
        for outer in levels.tolist():
            value = function(outer)
            if value * sign < 0:
                return _bisect(function, inner, outer, sign)
            if value and np.isfinite(value):
                inner = outer
                sign = np.sign(value)
    return 0.0


def _bisect(function: Callable[[float], float], inner: float, outer: float, sign: float) -> float:
    """Returns a rough root of a function with this sign at `inner`, and the other at `outer`."""
    for _ in range(_BISECTIONS):
        middle = 0.5 * (inner + outer)
        if function(middle) * sign > 0:
            inner = middle
        else:
            outer = middle
    return inner
