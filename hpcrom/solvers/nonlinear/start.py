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
from scipy.optimize import linear_sum_assignment

from hpcrom.parallel.noise import scrambled
from hpcrom.solvers.system import NonlinearSystem
from hpcrom.study.domain import Array, Mask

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
_UNCHANGED = 1e-9
"""An imbalance that changes by less than this share does so by round-off."""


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

    def raised(roughness: float = _NEARLY_UNIFORM) -> Array:
        """Returns rest with each field raised by its present level."""
        rise = moving * levels[unknowns.field] * (1 + roughness * uneven)
        return system.with_boundary(rest + rise, mu)

    def imbalances(state: Array) -> Array:
        """Returns w . F over the equations of each field."""
        weighted = np.where(moving, (1 + uneven) * system.residual(state, mu), 0)
        return unknowns.sums(weighted)[fields]

    def imbalance(equation: int, field: int, level: float) -> float:
        levels[field] = level
        return float(imbalances(raised())[equation])

    before = imbalances(raised(0))
    depends = np.empty((len(fields), len(fields)), bool)
    for i, field in enumerate(fields):
        levels[field] = 2 * _UNDECIDED
        depends[i] = ~np.isclose(imbalances(raised(0)), before, rtol=_UNCHANGED, atol=0)
        levels[field] = _UNDECIDED

    # One field's level may depend on those of all others.
    equations = _paired_equations(depends)
    for _ in fields:
        for field, equation in zip(fields, equations, strict=True):
            levels[field] = _root(partial(imbalance, equation, field))
    state = raised()
    sizes = unknowns.norms(state) / unknowns.norms(np.ones(len(state)))
    return system.with_boundary(state + moving * uneven * sizes[unknowns.field], mu)


def _paired_equations(depends: Mask) -> list[int]:
    """Returns for each field the equation that is to set its level: its own, wherever that will do.

    depends[i, j] tells whether equation j changes with the level of field i. That of u does not in
    a system such as du/dt = v, dv/dt = f(u, v), where v sets u.
    """
    count = len(depends)
    costs = (1 + count) * ~depends + (1 - np.eye(count))
    _, equations = linear_sum_assignment(costs)
    return [int(equation) for equation in equations]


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
