"""The critical points along one parameter, with all others held: where it crosses the surfaces."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from hpcrom.errors import InputError
from hpcrom.rom.data import Bifurcation, ModelData
from hpcrom.rom.stability.surfaces import CriticalSurfaces
from hpcrom.study.domain import Array, Mask

_SCANNED, _HALVINGS = 2001, 45
"""A crossing is sought on a grid, and then located by bisection to round-off."""
_ON_BRANCH = 1e-6
"""A surface counts where its branch is this near in lam. It may be the branch's very end."""


def surfaces_of(data: ModelData) -> CriticalSurfaces:
    """Return the model's critical surfaces, which are none at all if it stores none."""
    return data.surfaces or CriticalSurfaces.none(len(data.domain) - 1)


def held_on(data: ModelData, surfaces: CriticalSurfaces, fixed: Array) -> tuple[Array, Mask]:
    """lam on each surface, and whether the model has a bifurcation there: (points, surfaces)."""
    lams, known = surfaces(fixed)
    for k, name in enumerate(surfaces.branches):
        low, high = data.branches[data.number(name)].region.extent(fixed)
        known[:, k] &= (
            (lams[:, k] > low - _ON_BRANCH) & (lams[:, k] < high + _ON_BRANCH) & (low < high)
        )
    return lams, known & (lams >= 0) & (lams <= 1)


def along(
    data: ModelData, surfaces: CriticalSurfaces, held: Mapping[str, float]
) -> list[Bifurcation]:
    """By branch, and then by the one parameter that is not `held`."""
    domain = data.domain
    (axis,) = (i for i, name in enumerate(domain.names) if name not in held)
    free = domain.parameters[axis]
    start = np.array(domain.scaled_list(domain.ordered({**held, free.name: free.low})))
    if axis == 0:
        (lams,), (known,) = held_on(data, surfaces, start[None, 1:])
        roots = [(k, np.append(lams[k], start[1:])) for k in np.flatnonzero(known).tolist()]
    else:
        roots = _roots(data, surfaces, start, axis)
    found = []
    for k, scaled in sorted(
        roots, key=lambda root: (data.number(surfaces.branches[root[0]]), root[1][axis])
    ):
        point = {
            name: float(held.get(name, free.from_scaled(scaled[axis]))) for name in domain.names
        }
        frequency = float(np.exp(surfaces.frequencies(scaled[None, 1:])[0][0, k]))
        kind = surfaces.kinds[k]
        found.append(
            Bifurcation(kind, surfaces.branches[k], point, frequency if kind == "hopf" else None)
        )
    return found


def left_out(names: tuple[str, ...], held: Mapping[str, float]) -> str:
    """The one parameter that has no value."""
    missing = [name for name in names if name not in held]
    if len(missing) != 1:
        cause = f"{len(missing)} have none" if missing else "all have one"
        raise InputError(f"give a value to all parameters but one, of {', '.join(names)}; {cause}")
    return missing[0]


def _roots(
    data: ModelData, surfaces: CriticalSurfaces, start: Array, axis: int
) -> list[tuple[int, Array]]:
    """The number of a surface and the point, wherever one meets lam along a fixed parameter."""

    def points(values: Array) -> Array:
        scaled = np.tile(start, (len(values), 1))
        scaled[:, axis] = values
        return scaled

    def above(values: Array) -> Mask:
        return np.asarray(surfaces.places(points(values)[:, 1:])[0] > start[0])

    grid, roots = np.linspace(0, 1, _SCANNED), []
    sides = above(grid)
    for i, k in np.argwhere(sides[1:] != sides[:-1]).tolist():
        low, high = grid[i : i + 1], grid[i + 1 : i + 2]
        for _ in range(_HALVINGS):
            middle = 0.5 * (low + high)
            low, high = (middle, high) if above(middle)[0, k] == sides[i, k] else (low, middle)
        if held_on(data, surfaces, points(low)[:, 1:])[1][0, k]:
            roots.append((k, points(low)[0]))
    return roots
