"""Which fields may jump across a thin wall: those that its condition names, and their multipliers.

The mesh is cut along the wall, so every field has values of its own on each side. Those of all
other fields are tied together again, as across a periodic seam that has no shift.
"""

from collections.abc import Collection

import numpy as np

from hpcrom.fom.forms.builder import Couplings
from hpcrom.fom.forms.terms import Terms
from hpcrom.fom.space import Space
from hpcrom.mesh.periodic import Pairing
from hpcrom.mesh.walls import facing_sides
from hpcrom.study.domain import Indices
from hpcrom.study.schema import Boundary, Study


def wall_ties(space: Space, study: Study, marks: Indices, terms: Terms) -> dict[str, Pairing]:
    """For each field that is continuous across some wall, the pairs of sides at which it is.

    `marks` are those of the skin. Not collective: every rank finds the same.
    """
    sides, images = facing_sides(space.data)
    owners = marks.ravel()[sides]
    cut = [_cut_fields(boundary, space, terms) for boundary in study.boundary.values()]
    dimension = space.data.dimension
    ties = {}
    for name in space.fields:
        passed = [index for index, fields in enumerate(cut) if name not in fields]
        tied = np.isin(owners, passed)
        if tied.any():
            ties[name] = Pairing(sides[tied], images[tied], np.eye(dimension), np.zeros(dimension))
    return ties


def constrained_fields(
    space: Space, couplings: Couplings, saddles: Collection[str]
) -> dict[str, set[str]]:
    """For each multiplier, the fields that stand in its equation and in whose equations it stands.

    A multiplier is one of the `saddles`, or a constraint whose equation has no flux, as that of a
    nearly incompressible solid. One with a flux, such as an electric potential, is none.
    """
    names = np.array(list(space.fields))
    coupled = couplings.plain | couplings.other
    mutual = coupled & coupled.T
    return {
        field.name: set(names[mutual[index]].tolist())
        for index, field in enumerate(space.fields.values())
        if field.constraint and (field.name in saddles or not couplings.gradients[index])
    }


def _cut_fields(wall: Boundary, space: Space, terms: Terms) -> set[str]:
    if wall.natural or wall.periodic:  # These conditions hold for every field.
        return set(space.fields)
    named = set(wall.values)
    if wall.traction is not None or ("pressure" in named and "pressure" in terms.saddles):
        named.add("velocity")
    if wall.slip is True:
        vectors = {field.name for field in space.fields.values() if field.vector}
        named |= {"velocity"} if "velocity" in vectors else vectors
    multipliers = {name for name, fields in terms.constrained.items() if named & fields}
    # By its name, since a stabilized pressure cannot be told from a potential by its equation.
    if "velocity" in named and "pressure" in space.fields and space.fields["pressure"].constraint:
        multipliers.add("pressure")
    return named | multipliers
