"""Finds a model's bifurcations along one parameter, while all other parameters are held.

In coordinates (lam, p) that are scaled to [0, 1], lam is the first parameter and p are the other,
fixed parameters. The bifurcations lie on fitted critical surfaces lam = lam_k(p). Each surface k
has a kind, such as "fold" or "hopf", and belongs to one branch of solutions. The bifurcations along
a line are its intersections with these surfaces.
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
    """Return the model's critical surfaces, or an empty set of them if it stores none."""
    return data.surfaces or CriticalSurfaces.none(len(data.domain) - 1)


def held_on(data: ModelData, surfaces: CriticalSurfaces, fixed: Array) -> tuple[Array, Mask]:
    """Return lam_k(p) for each surface k, and whether the model has a bifurcation there.

    `fixed` has a point p in each row, and both results are (points, surfaces). There is a
    bifurcation if the computed branches on both sides of p confirm the surface, if 0 <= lam_k <= 1,
    and if lam_k lies in the range of lam that the surface's own branch covers at p.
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

    `held` and the results are in the user's units. If the free parameter is lam, the surfaces are
    evaluated at p. Otherwise `_roots` solves lam_k(p) = lam. A Hopf point gets its frequency from a
    fit of the frequency's logarithm. The list is sorted by branch, and then by the free parameter.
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
    """Solve lam_k(p) = lam on each surface k, for the scaled coordinate number `axis` >= 1.

    `start` is a scaled point (lam, p) that gives all other coordinates. Each change of sign on a
    uniform grid is refined by bisection, so two roots in one cell of the grid are missed. The
    result has k and the scaled point for each root that `held_on` accepts as a bifurcation.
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
