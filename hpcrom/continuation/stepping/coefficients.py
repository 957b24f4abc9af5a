"""What the coefficients theta do along a slice. A branch that stands still cannot show it."""

from collections.abc import Sequence

import numpy as np

from hpcrom.study.domain import Array, Domain
from hpcrom.symbolic.expressions import Expression

_GRID = np.linspace(0, 1, 4001)
"""Four points to the narrowest window of instability that is looked for."""
_LOCAL, _GLOBAL = 0.02, 1e-3
"""A cubic may miss a coefficient by these shares of its range over the step and over the slice."""


def resolved(
    domain: Domain, coefficients: Sequence[Expression], fixed: Sequence[float], a: float, b: float
) -> bool:
    """Whether each coefficient is close to a cubic between lam = a and lam = b."""
    shares = np.linspace(0, 1, 1001)
    values = _along(domain, coefficients, fixed, a + (b - a) * shares, 0)
    if not np.isfinite(values).all():
        return True  # Outside the range. The solve will say what is wrong.
    values = values - values[0]
    powers = np.vander(shares, 4)
    misses = np.abs(values - powers @ np.linalg.lstsq(powers, values, rcond=None)[0]).max(axis=0)
    everywhere = np.ptp(_along(domain, coefficients, fixed, _GRID, 0), axis=0)
    return bool((misses <= _LOCAL * np.ptp(values, axis=0) + _GLOBAL * everywhere).all())


def extrema(
    domain: Domain, coefficients: Sequence[Expression], fixed: Sequence[float], axis: int = 0
) -> list[float]:
    """The scaled coordinates between 0 and 1 at which a coefficient turns, along this parameter."""
    found: set[float] = set()
    for values in _along(domain, coefficients, fixed, _GRID, axis).T:
        changes = np.diff(values)
        moving = np.flatnonzero(np.abs(changes) > 1e-12 * np.abs(values).max())
        turns = np.flatnonzero(np.diff(np.sign(changes[moving])))
        found.update((0.5 * (_GRID[moving[turns] + 1] + _GRID[moving[turns + 1]])).tolist())
    return sorted(found)


def _along(
    domain: Domain, theta: Sequence[Expression], fixed: Sequence[float], at: Array, axis: int
) -> Array:
    points = np.insert(np.tile(fixed, (len(at), 1)), axis, at, axis=1)
    return domain.evaluate(theta, domain.from_scaled(points))
