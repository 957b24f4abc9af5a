"""Which fields may jump across a thin wall: those that its condition names, and their multipliers.

The mesh is cut along the wall, so every field has values of its own on each side. Those of all
other fields are tied together again, as across a periodic seam that has no shift.
"""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from hpcrom.fom.space import Space
from hpcrom.mesh.periodic import Pairing
from hpcrom.mesh.walls import facing_sides


def wall_ties(
    space: Space, named: Sequence[Collection[str]], constrained: Mapping[str, set[str]]
) -> dict[str, Pairing]:
    """For each field that is continuous across some wall, the pairs of sides at which it is.

    `named` has, for each boundary, the fields that its condition names. `constrained` has, for each
    multiplier, the fields that it acts on. This is not collective: every rank finds the same.
    """
    cut = [
        {*fields, *(name for name, held in constrained.items() if held.intersection(fields))}
        for fields in named
    ]
    sides, images = facing_sides(space.data)
    boundaries = space.skin_marks.ravel()[sides]
    dimension = space.data.dimension
    ties = {}
    for name in space.fields:
        crossed = [number for number, fields in enumerate(cut) if name not in fields]
        tied = np.isin(boundaries, crossed)
        if tied.any():
            ties[name] = Pairing(sides[tied], images[tied], np.eye(dimension), np.zeros(dimension))
    return ties
