"""Gives each branch of orbits the Floquet exponents that continuation has computed on it."""

from dataclasses import replace

import numpy as np

from hpcrom.continuation.diagram import BifurcationDiagram
from hpcrom.continuation.segments import Segment
from hpcrom.rom.data import ModelData
from hpcrom.rom.stability.exponents import Exponents

_CROWDED = 1e-4
"""An orbit this near to the last one in the first parameter adds only noise to a polynomial."""


def with_exponents(data: ModelData, diagram: BifurcationDiagram, count: int) -> ModelData:
    """Returns a model of orbits with up to so many exponents on each of its branches."""
    branches = [
        replace(branch, exponents=_exponents(diagram, diagram.branches[branch.name], count))
        for branch in data.branches
    ]
    return replace(data, branches=branches)


def _exponents(
    diagram: BifurcationDiagram, segments: list[Segment], count: int
) -> Exponents | None:
    """Returns as many exponents as all orbits of these segments have, or None if none has any."""
    rows: dict[tuple[int, float], list[list[float]]] = {}
    for segment in segments:
        before = -np.inf
        for found in segment.floquet or []:
            # A folder of an earlier release has only the exponents of full accuracy.
            ranked = found.ranked or sorted(found.exponents, reverse=True)
            if ranked and found.lam > before + _CROWDED:
                rows[segment.slice_index, found.lam] = ranked
                before = found.lam
    if not rows:
        return None
    count = min(count, *map(len, rows.values()))
    order = sorted(rows)
    values = np.array([rows[place][:count] for place in order])
    scaled = np.array([[lam, *diagram.slices[index]] for index, lam in order])
    return Exponents(scaled, values[:, :, 0], values[:, :, 1])
