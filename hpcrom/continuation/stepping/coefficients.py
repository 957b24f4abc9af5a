"""Finds the bumps and extrema of the equations' coefficients, as functions of one parameter.

A branch whose state does not change, such as a fluid at rest, gives no sign of a narrow bump in a
coefficient, though its stability may change there. So continuation steps and stability checks look
at the coefficients themselves.

All parameters are scaled to [0, 1], and lam is the first. A *slice* is the line on which lam varies
while the others have the values `fixed`. Nothing here is collective.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from hpcrom.solvers.system import NonlinearSystem
from hpcrom.study.continuation import ContinuationOptions
from hpcrom.study.domain import Array, Domain
from hpcrom.study.features import ROUND_OFF, features, resolving_grid
from hpcrom.symbolic.expressions import Expression

_PIECES = 32
"""Each cell of the resolving grid is sampled in so many pieces, and so is an extremum's bracket."""
_STEP_GRID = np.linspace(0, 1, 1001)
"""The shares of a step at which a cubic is fitted."""
_LOCAL = 0.02
_GLOBAL = 1e-3
"""A cubic may miss a coefficient by these shares of its range over the step and over the slice."""
_FEATURES_IN_RANGE = 10
"""A feature is searched as closely as if the whole range were so many times its width. So one that
takes up a tenth of the range or more changes nothing."""
_LEAST_STEPS = 10
"""No window is shorter than so many of the option `min_step`, so that a step can still cross it."""
_CACHED = 1024
"""The extrema of so many slices are remembered, since each step asks for them."""


def narrowest_window(
    system: NonlinearSystem,
    options: ContinuationOptions,
    fixed: Sequence[float],
    a: float,
    b: float,
) -> float:
    """The length of the narrowest window of instability that is looked for between lam = a and b.

    It is the option `min_window` times the local scale of the coefficients,

        min(1, _FEATURES_IN_RANGE (width + distance)),

    with the least sum of a feature's width and its distance from [a, b].
    """
    first, last = features(system.domain, system.coefficients, 0, fixed).T
    distances = np.maximum(first - max(a, b), min(a, b) - last).clip(min=0)
    scale = np.min(_FEATURES_IN_RANGE * (last - first + distances), initial=1.0)
    return max(options.min_window * float(scale), _LEAST_STEPS * options.min_step)


def hides_no_bump(
    system: NonlinearSystem,
    options: ContinuationOptions,
    fixed: Sequence[float],
    a: float,
    b: float,
) -> bool:
    """Whether a step from lam = a to b > a is short enough for the coefficients.

    They must be `resolved` on it. That is waived if it is no longer than the `narrowest_window`,
    since a coefficient may have a jump.
    """
    a, b = np.clip([a, b], 0, 1)
    if b - a <= narrowest_window(system, options, fixed, a, b):
        return True
    return resolved(system.domain, system.coefficients, fixed, a, b)


def resolved(
    domain: Domain, coefficients: Sequence[Expression], fixed: Sequence[float], a: float, b: float
) -> bool:
    """Whether each coefficient is close to a cubic from lam = a to b > a, on the slice `fixed`.

    The cubic is the least-squares fit at even places. Its largest error, there and on the resolving
    grid, must not exceed _LOCAL times the coefficient's range on [a, b], plus _GLOBAL times its
    range on [0, 1], plus its round-off. Without the last, a constant such as (1 / a) * a would pass
    no step. The answer is also True if a coefficient is not finite on [a, b].
    """
    grid = resolving_grid(domain, coefficients, 0, fixed)
    shares = np.append(_STEP_GRID, (grid[(a < grid) & (grid < b)] - a) / (b - a))
    values = _along(domain, coefficients, fixed, a + (b - a) * shares)
    if not np.isfinite(values).all():
        return True  # The step leaves the range. The solve will say what is wrong.
    round_off = ROUND_OFF * np.abs(values).max(axis=0)
    values = values - values[0]
    powers = np.vander(shares, 4)
    even = slice(len(_STEP_GRID))
    cubics = powers @ np.linalg.lstsq(powers[even], values[even], rcond=None)[0]
    misses = np.abs(values - cubics).max(axis=0)
    on_slice = np.ma.masked_invalid(_along(domain, coefficients, fixed, grid))
    over_slice = on_slice.ptp(axis=0).filled(0.0)
    allowed = _LOCAL * np.ptp(values, axis=0) + _GLOBAL * over_slice + round_off
    return bool((misses <= allowed).all())


def extrema(
    domain: Domain, coefficients: Sequence[Expression], fixed: Sequence[float], axis: int = 0
) -> list[float]:
    """The sorted values in (0, 1) of parameter `axis` at which a coefficient has an extremum.

    The other parameters have the values `fixed`. Each is located to round-off, since a window about
    it may be of any width. A flat extremum is given by its middle.
    """
    return list(_extrema(domain, tuple(coefficients), tuple(fixed), axis))


@lru_cache(maxsize=_CACHED)
def _extrema(
    domain: Domain, coefficients: tuple[Expression, ...], fixed: tuple[float, ...], axis: int
) -> tuple[float, ...]:
    grid = resolving_grid(domain, coefficients, axis, fixed)
    places = np.unique(np.linspace(grid[:-1], grid[1:], _PIECES + 1))
    # An extremum shows only between samples, so these close in on both ends by halves.
    margins = 0.5 ** np.arange(1, np.finfo(float).nmant)
    places = np.unique([*places, *margins, *(1 - margins)])
    found: set[float] = set()
    for coefficient in coefficients:
        waiting = _turns(domain, coefficient, fixed, places, axis)
        if len(waiting) > len(grid):
            continue  # It oscillates faster than any grid resolves, and these turns are aliases.
        while waiting:
            first, last = waiting.pop()
            closer = _turns(domain, coefficient, fixed, np.linspace(first, last, _PIECES + 1), axis)
            if len(closer) == 1 and closer[0][1] - closer[0][0] < 0.5 * (last - first):
                waiting += closer
            else:
                found.add(0.5 * (first + last))
    return tuple(sorted(found))


def _turns(
    domain: Domain, coefficient: Expression, fixed: Sequence[float], places: Array, axis: int
) -> list[tuple[float, float]]:
    """The shortest brackets among these sorted places in which a coefficient rises and falls.

    A change counts if it exceeds the round-off at that place, not that of the largest value.
    """
    inputs = dict(zip(domain.names, _points(domain, fixed, places, axis).T, strict=True))
    values = np.broadcast_to(coefficient(inputs), places.shape)
    sizes = np.broadcast_to(coefficient.program.magnitudes(inputs)[0], places.shape)
    with np.errstate(all="ignore"):
        changes = np.diff(values)
        round_off = ROUND_OFF * np.maximum(sizes[:-1], sizes[1:]) + np.finfo(float).tiny
    moving = np.flatnonzero(np.abs(changes) > round_off)
    turns = np.flatnonzero(np.diff(np.sign(changes[moving])))
    return [(float(places[moving[k]]), float(places[moving[k + 1] + 1])) for k in turns]


def _along(
    domain: Domain, coefficients: Sequence[Expression], fixed: Sequence[float], lams: Array
) -> Array:
    """The coefficients at these values of lam, as an array (lams, coefficients)."""
    return domain.evaluate(coefficients, _points(domain, fixed, lams, axis=0))


def _points(domain: Domain, fixed: Sequence[float], places: Array, axis: int) -> Array:
    """The parameters in their own units at these places of one, as (places, parameters)."""
    return domain.from_scaled(np.insert(np.tile(fixed, (len(places), 1)), axis, places, axis=1))
