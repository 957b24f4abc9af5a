"""Finds the bumps and extrema of the equations' coefficients, as functions of one parameter.

A branch whose state does not change, such as a fluid at rest, gives no sign of a narrow bump in a
coefficient, though its stability may change there. So continuation steps and stability checks look
at the coefficients themselves.

All parameters are scaled to [0, 1], and lam is the first. A *slice* is the line on which lam varies
while the others have the values `fixed`. Nothing here is collective.
"""

from collections.abc import Sequence

import numpy as np

from hpcrom.study.domain import Array, Domain
from hpcrom.symbolic.expressions import Expression

_GRID = np.linspace(0, 1, 4001)
"""The whole range, with four points to the default of the narrowest window of instability."""
_STEP_GRID = np.linspace(0, 1, 1001)
"""The shares of a step at which a cubic is fitted."""
_LOCAL = 0.02
_GLOBAL = 1e-3
"""A cubic may miss a coefficient by these shares of its range over the step and over the slice."""
_ROUND_OFF = 1e-12
"""A change below this share of a coefficient's size is round-off."""


def resolved(
    domain: Domain, coefficients: Sequence[Expression], fixed: Sequence[float], a: float, b: float
) -> bool:
    """Whether each coefficient is close to a cubic from lam = a to b, on the slice `fixed`.

    The largest error of the least-squares cubic must not exceed _LOCAL times the coefficient's
    range on [a, b], plus _GLOBAL times its range on [0, 1], plus its round-off. Without the last, a
    constant such as (1 / a) * a would pass no step. The answer is also True if a coefficient is not
    finite on [a, b].
    """
    values = _along(domain, coefficients, fixed, a + (b - a) * _STEP_GRID)
    if not np.isfinite(values).all():
        return True  # The step leaves the range. The solve will say what is wrong.
    round_off = _ROUND_OFF * np.abs(values).max(axis=0)
    values = values - values[0]
    powers = np.vander(_STEP_GRID, 4)
    cubics = powers @ np.linalg.lstsq(powers, values, rcond=None)[0]
    misses = np.abs(values - cubics).max(axis=0)
    over_slice = np.ptp(_along(domain, coefficients, fixed, _GRID), axis=0)
    allowed = _LOCAL * np.ptp(values, axis=0) + _GLOBAL * over_slice + round_off
    return bool((misses <= allowed).all())


def extrema(
    domain: Domain, coefficients: Sequence[Expression], fixed: Sequence[float], axis: int = 0
) -> list[float]:
    """The sorted values in (0, 1) of parameter `axis` at which a coefficient has an extremum.

    The other parameters have the values `fixed`. A flat extremum is given by its middle.
    """
    found: set[float] = set()
    for values in _along(domain, coefficients, fixed, _GRID, axis=axis).T:
        changes = np.diff(values)
        moving = np.flatnonzero(np.abs(changes) > _ROUND_OFF * np.abs(values).max())
        turns = np.flatnonzero(np.diff(np.sign(changes[moving])))
        stops = _GRID[moving[turns] + 1]
        resumes = _GRID[moving[turns + 1]]
        found.update((0.5 * (stops + resumes)).tolist())
    return sorted(found)


def _along(
    domain: Domain,
    coefficients: Sequence[Expression],
    fixed: Sequence[float],
    places: Array,
    *,
    axis: int = 0,
) -> Array:
    """The coefficients at these places of one parameter, as an array (places, coefficients)."""
    points = np.insert(np.tile(fixed, (len(places), 1)), axis, places, axis=1)
    return domain.evaluate(coefficients, domain.from_scaled(points))
