"""Proposes a better point for a search with several free parameters, by SLSQP.

A proposal need not be exact, or even on the branch: the search only draws slices through it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import minimize

from hpcrom.rom.stability.regions import Region
from hpcrom.study.domain import Array, Domain

_MARGIN = 1e-3
"""SLSQP keeps this far, in the chart, from a bifurcation, where the Jacobian is singular."""
_FAILED_COST = 1e3
"""What SLSQP is told of a solve that fails. Its other costs are of order 1."""
_DIFFERENCE_STEP = 1e-6
_OPTIONS = {"ftol": 1e-12, "maxiter": 40}
_MOST_FAILURES = 6
"""After so many steps beyond the end of a sheet, SLSQP is taken to be stuck at that end."""

Smooth = Callable[[Array], tuple[float, Array]]
"""Gives a value and its gradient at a point in the user's units. Both are NaN if a solve fails."""


class _Stuck(Exception):
    """Ends SLSQP from inside its objective."""


def descend_in_chart(
    cost: Smooth, start: Array, *, domain: Domain, box: Array, region: Region, stable: bool
) -> Array:
    """The point at which SLSQP ends, on a branch whose region has formulas for its borders.

    Its variables z are the position in the branch's chart, from 0 to 1, in which the state is
    smooth up to a bifurcation, and then the other parameters, scaled to the unit cube. `box` has
    the lowest and the highest corner. With `stable`, it crosses no border of stability.
    """
    low, high = domain.to_scaled(box)
    origin = domain.to_scaled(start)
    first_is_free = box[0, 0] < box[1, 0]

    def scaled(z: Array) -> Array:
        return np.asarray(region.unchart(z[:1], z[None, 1:])[0])

    def point_at(z: Array) -> Array:
        return domain.from_scaled(scaled(z))

    # To stay stable, it stays on the start's side of each surface on which stability changes.
    borders = region.borders_of_stability(origin) if stable else []

    def beyond_borders(place: Array) -> Array:
        heights, _ = region.surfaces(place[None, 1:])
        return np.asarray(place[0] - heights[0, borders])

    sides = np.where(beyond_borders(origin) > 0, 1, -1)

    def inequalities(z: Array) -> Array:
        """Each is positive where z lies in the box, on the branch, and on the right sides."""
        place = scaled(z)
        first, last = region.extent(z[None, 1:])
        in_box = [place[0] - low[0], high[0] - place[0]] if first_is_free else []
        return np.concatenate([in_box, last - first, sides * beyond_borders(place)])

    constraints = [{"type": "ineq", "fun": inequalities}]
    if not first_is_free:
        constraints.append({"type": "eq", "fun": lambda z: scaled(z)[0] - low[0]})
    low_is_singular, high_is_singular = region.singular
    chart = (_MARGIN if low_is_singular else 0.0, 1 - _MARGIN if high_is_singular else 1.0)
    result = minimize(
        lambda z: _in_variables(cost, point_at, z),
        np.append(region.chart(origin[None]).clip(*chart), origin[1:]),
        jac=True,
        method="SLSQP",
        bounds=[chart, *zip(low[1:], high[1:], strict=True)],
        constraints=constraints,
        options=_OPTIONS,
    )
    return _in_box(point_at(result.x), box, start)


def descend_on_sheet(
    cost: Smooth, start: Array, *, domain: Domain, box: Array, growth: Smooth | None
) -> Array:
    """The point at which SLSQP ends on a sheet, whose borders are known only by solving.

    Its variables are the scaled parameters. A step beyond an end of the sheet fails, and is
    shortened. To stay stable it keeps `growth`, the leading rate, from becoming positive.
    """
    low, high = domain.to_scaled(box)
    origin = domain.to_scaled(start)
    constraints: list[dict[str, Any]] = []
    if growth is not None:

        def rate(z: Array) -> tuple[float, Array]:
            return _in_variables(growth, domain.from_scaled, z)

        # With this unit the constraint is about the distance from the border, whatever the rates.
        unit = float(np.linalg.norm(rate(origin)[1])) or 1.0
        constraints.append(
            {
                "type": "ineq",
                "fun": lambda z: -rate(z)[0] / unit,
                "jac": lambda z: -rate(z)[1] / unit,
            }
        )
    tried: list[tuple[float, Array]] = []

    def objective(z: Array) -> tuple[float, Array]:
        value, gradient = _in_variables(cost, domain.from_scaled, z)
        tried.append((value, z.copy()))
        if sum(earlier == _FAILED_COST for earlier, _ in tried) > _MOST_FAILURES:
            raise _Stuck
        return value, gradient

    try:
        last = minimize(
            objective,
            origin,
            jac=True,
            method="SLSQP",
            bounds=list(zip(low, high, strict=True)),
            constraints=constraints,
            options=_OPTIONS,
        ).x
    except _Stuck:
        _, last = min(tried, key=lambda pair: pair[0])
    return _in_box(domain.from_scaled(last), box, start)


def _in_variables(
    function: Smooth, point_at: Callable[[Array], Array], z: Array
) -> tuple[float, Array]:
    """The value of a function at the point that has the variables z, and its gradient by these."""
    value, gradient = function(point_at(z))
    if not np.isfinite(value + gradient.sum()):
        return _FAILED_COST, np.zeros(len(z))
    return value, gradient @ _central_differences(point_at, z)


def _in_box(point: Array, box: Array, start: Array) -> Array:
    """The point without round-off beyond the box, or the start if SLSQP has gone astray."""
    return np.asarray(point.clip(*box)) if np.isfinite(point).all() else start


def _central_differences(function: Callable[[Array], Array], z: Array) -> Array:
    """The Jacobian of a function at z. It is for a change of variables, which costs no solve."""
    steps = _DIFFERENCE_STEP * np.eye(len(z))
    differences = [function(z + step) - function(z - step) for step in steps]
    return np.column_stack(differences) / (2 * _DIFFERENCE_STEP)
