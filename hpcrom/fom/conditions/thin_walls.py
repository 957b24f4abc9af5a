"""Decides which fields are continuous across a thin wall, which is a boundary inside the mesh.

The mesh is cut along the wall, so every field has separate degrees of freedom on its two faces. A
field may jump there if the wall's condition names it. So may a Lagrange multiplier that acts on a
named field, as the pressure does on the velocity. All other fields are *tied*: their values on the
two faces are set equal, as on periodic boundaries with a shift of zero.
"""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from hpcrom.fom.space import Space
from hpcrom.mesh.periodic import Pairing
from hpcrom.mesh.walls import facing_sides


def wall_ties(
    space: Space, named: Sequence[Collection[str]], constrained: Mapping[str, set[str]]
) -> dict[str, Pairing]:
    """Return, for each field that is continuous across some thin wall, the facets to be tied.

    Each `Pairing` has the identity as its motion. It pairs the two *sides* of each such facet, a
    side being the facet as one cell sees it. Sides are numbered in `space.data`, the layer of cells
    along the boundary, and `space.skin_marks` has the number of the boundary that each lies on.

    `named` has, for each boundary, the fields that its condition names. `constrained` has, for each
    multiplier, the fields that it acts on. Every MPI rank finds the same, without communication.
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
