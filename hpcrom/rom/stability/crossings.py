"""The critical points along one parameter, with all others held.

They are where that line crosses the model's critical surfaces. In coordinates that are scaled to
[0, 1], each surface gives the first parameter, lam, as a function of the fixed parameters p.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from hpcrom.errors import InputError
from hpcrom.rom.data import Bifurcation, ModelData
from hpcrom.rom.stability.surfaces import CriticalSurfaces
from hpcrom.study.domain import Array, Mask

_GRID_POINTS = 2001
_BISECTIONS = 45
"""A crossing is sought on a grid, and then located by bisection to round-off."""
_ON_BRANCH = 1e-6
"""A surface counts where its branch is this near in lam, since it may be the branch's very end."""


def surfaces_of(data: ModelData) -> CriticalSurfaces:
    """Return the model's critical surfaces, which are none at all if it stores none."""
    return data.surfaces or CriticalSurfaces.none(len(data.domain) - 1)


def held_on(data: ModelData, surfaces: CriticalSurfaces, fixed: Array) -> tuple[Array, Mask]:
    """Return lam on each surface at the points p, and whether the model has a bifurcation there.

    Both are (points, surfaces). It has one if the surface is known to exist, lies in the range of
    lam, and meets its own branch.
    """
    lams, known = surfaces(fixed)
    for k, name in enumerate(surfaces.branches):
        low, high = data.branches[data.number(name)].region.extent(fixed)
        on_branch = (lams[:, k] > low - _ON_BRANCH) & (lams[:, k] < high + _ON_BRANCH)
        known[:, k] &= on_branch & (low < high)
    return lams, known & (lams >= 0) & (lams <= 1)


def along(
    data: ModelData, surfaces: CriticalSurfaces, held: Mapping[str, float]
) -> list[Bifurcation]:
    """Return the bifurcations along the one parameter that has no value in `held`.

    They are sorted by branch, and then by that parameter.
    """
    domain = data.domain
    (axis,) = (i for i, name in enumerate(domain.names) if name not in held)
    free = domain.parameters[axis]
    start = np.array(domain.scaled_list(domain.ordered({**held, free.name: free.low})))
    if axis == 0:
        (lams,), (known,) = held_on(data, surfaces, start[None, 1:])
        roots = [(k, np.append(lams[k], start[1:])) for k in np.flatnonzero(known).tolist()]
    else:
        roots = _roots(data, surfaces, start, axis)
    roots.sort(key=lambda root: (data.number(surfaces.branches[root[0]]), root[1][axis]))

    found = []
    for k, scaled in roots:
        value = free.from_scaled(scaled[axis])
        point = {name: float(held.get(name, value)) for name in domain.names}
        frequency = None
        if surfaces.kinds[k] == "hopf":
            logarithms, _ = surfaces.frequencies(scaled[None, 1:])
            frequency = float(np.exp(logarithms[0, k]))
        found.append(Bifurcation(surfaces.kinds[k], surfaces.branches[k], point, frequency))
    return found


def left_out(names: tuple[str, ...], held: Mapping[str, float]) -> str:
    """Return the one parameter that has no value in `held`, or raise InputError."""
    missing = [name for name in names if name not in held]
    if len(missing) != 1:
        cause = f"{len(missing)} have none" if missing else "all have one"
        raise InputError(f"give a value to all parameters but one, of {', '.join(names)}; {cause}")
    return missing[0]


def _roots(
    data: ModelData, surfaces: CriticalSurfaces, start: Array, axis: int
) -> list[tuple[int, Array]]:
    """Solve lam_k(p) = lam on each surface k, along the fixed parameter with the number `axis`.

    `start` is a scaled point (lam, p) that gives all other coordinates. Returns k and the scaled
    point for each root at which the model has a bifurcation.
    """

    def points(values: Array) -> Array:
        scaled = np.tile(start, (len(values), 1))
        scaled[:, axis] = values
        return scaled

    def above(values: Array) -> Mask:
        """Tell whether each surface lies above lam, as (values, surfaces)."""
        lams, _ = surfaces.places(points(values)[:, 1:])
        return np.asarray(lams > start[0])

    grid = np.linspace(0, 1, _GRID_POINTS)
    sides = above(grid)
    roots = []
    for i, k in np.argwhere(sides[1:] != sides[:-1]).tolist():
        low = grid[[i]]
        high = grid[[i + 1]]
        for _ in range(_BISECTIONS):
            middle = 0.5 * (low + high)
            if above(middle)[0, k] == sides[i, k]:
                low = middle
            else:
                high = middle
        root = points(low)
        _, known = held_on(data, surfaces, root[:, 1:])
        if known[0, k]:
            roots.append((k, root[0]))
    return roots
