"""From a study's boundaries and conserved integrals to the conditions of its problem."""

from collections.abc import Collection

import numpy as np

from hpcrom.errors import KeyedError
from hpcrom.fom.conditions.dirichlet import BoundaryValues, boundary_values
from hpcrom.fom.conditions.multipoint import slipping_fields
from hpcrom.fom.conditions.stated import Conditions, ConservedIntegral
from hpcrom.fom.space import Space
from hpcrom.fom.symbols import Symbols
from hpcrom.mesh.periodic import Pairing
from hpcrom.study.domain import Mask
from hpcrom.study.schema import Boundary, Study
from hpcrom.study.values import FREE
from hpcrom.symbolic.expressions import COORDINATES, Expression


def conditions_of(
    symbols: Symbols, study: Study, periodic: list[Pairing], *, pressures: bool
) -> Conditions:
    """Collective. With `pressures`, the key `pressure` is a load, and prescribes nothing."""
    space = symbols.space
    given = [
        BoundaryValues(number, field, formulas, key=("boundary", name, field))
        for number, (name, boundary) in enumerate(study.boundary.items())
        for field, formulas in boundary.values.items()
        if not (pressures and field == "pressure")
    ]
    walls = slip_walls(study)
    if walls and not slipping_fields(space):
        raise KeyedError(
            ("boundary", next(iter(walls)), "slip"), "it needs a field that is a vector"
        )
    return Conditions(
        prescribed=boundary_values(given, symbols.deformation, symbols.reach),
        slip=slip_sides(space, study) if walls else None,
        periodic=periodic,
        cut=[_named_fields(space, own, pressures=pressures) for own in study.boundary.values()],
        conserved=conserved_integrals(study),
        axes=_axes_in(study),
    )


def conserved_integrals(study: Study) -> list[ConservedIntegral]:
    """Those of the study's sections [conserved.NAME]."""
    return [
        ConservedIntegral(
            name=name,
            formula=str(section.integral if section.mean is None else section.mean),
            value=Expression.parse(section.value),
            mean=section.mean is not None,
        )
        for name, section in study.conserved.items()
    ]


def slip_walls(study: Study) -> dict[str, int]:
    """The number of each boundary with slip, by name."""
    numbered = enumerate(study.boundary.items())
    return {name: number for number, (name, boundary) in numbered if boundary.slip}


def slip_sides(space: Space, study: Study) -> Mask:
    """The sides of this rank's cells that have slip. An axis needs no such condition."""
    return np.isin(space.marks, list(slip_walls(study).values())) & space.off_axis()


def refuse_values_of(study: Study, multipliers: Collection[str]) -> None:
    """Refuse boundary values for these fields, which only enforce a constraint."""
    for name, boundary in study.boundary.items():
        for field in multipliers:
            if field in boundary.values:
                cause = f"{field} takes no boundary values; give a traction instead"
                raise KeyedError(("boundary", name, field), cause)


def _named_fields(space: Space, boundary: Boundary, *, pressures: bool) -> set[str]:
    """The fields that a boundary's condition speaks of."""
    if boundary.natural or boundary.periodic:
        return set(space.fields)
    named = set(boundary.values)
    if boundary.traction is not None or (pressures and "pressure" in named):
        named.add("velocity")
    if boundary.slip:
        named.update(field.name for field in slipping_fields(space))
    # By its name, since a stabilized pressure cannot be told from a potential by its equation.
    if "velocity" in named and "pressure" in space.fields and space.fields["pressure"].constraint:
        named.add("pressure")
    return named


def _axes_in(study: Study) -> frozenset[int]:
    """The numbers of the coordinates in the study's forces, time factors and boundary data."""
    formulas = []
    if study.fluid is not None:
        formulas += study.fluid.force or []
    if study.equations is not None:
        formulas += study.equations.time_factor.values()
    for boundary in study.boundary.values():
        formulas += boundary.traction or []
        formulas += [formula for own in boundary.values.values() for formula in own]
    names = {name for f in formulas if f != FREE for name in Expression.parse(f).names}
    return frozenset(axis for axis, name in enumerate(COORDINATES) if name in names)
