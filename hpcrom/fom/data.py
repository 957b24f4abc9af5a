"""Turns the study's formulas into values at the nodes: boundary values, and first guesses."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcrom.errors import InputError
from hpcrom.fom.interpolation import Shape, empirical_interpolation
from hpcrom.fom.multipoint import off_axis
from hpcrom.fom.space import Field, Space
from hpcrom.fom.symbols import NOT_FINITE
from hpcrom.parallel.groups import allreduce
from hpcrom.study.algebra import separate
from hpcrom.study.checks import KeyedError, blaming
from hpcrom.study.domain import Array, Mask
from hpcrom.study.expressions import Expression, array_operations, position
from hpcrom.study.schema import FREE, Boundary, Study

Affine = list[tuple[Expression, Array]]


@dataclass(frozen=True)
class Prescribed:
    """Which values are `fixed`, and what they are: each coefficient times its vector.

    Attributes:
        shapes: by the position of a boundary, a field and a component: its formula, as a function
            of the place for each coefficient.
        separable: whether each formula is such a sum by itself, and not by interpolation.
    """

    fixed: Mask
    values: Affine
    shapes: dict[tuple[int, str, int], Mapping[Expression, Shape]]
    separable: bool


def check_length(field: Field, formulas: Sequence[Any]) -> None:
    if len(formulas) != field.components:
        raise InputError(
            f"it has {len(formulas)} component(s), but {field.name} has {field.components} here"
        )


def nodal(space: Space, shape: Shape, where: Mask, point: dict[str, float]) -> Array:
    """Collective. The function at the chosen owned values, and zero at the rest."""
    values, operations = np.zeros(space.owned), array_operations(1e-12 * space.data.extent)
    values[where] = shape(position(space.points[where]) | point, operations)
    if allreduce(space.comm, np.count_nonzero(~np.isfinite(values))):
        raise InputError(NOT_FINITE)
    return values


def boundary_values(space: Space, study: Study, loads: Collection[str] = ()) -> Prescribed:
    """Collective. The keys that are `loads` prescribe nothing.

    Where boundaries meet, one that holds the field at zero wins, so no wall leaks; then the first
    listed. On the axis of a body of revolution, no vector has a radial part.
    """
    fixed, terms, shapes, separable = np.zeros(space.owned, dtype=bool), [], {}, True
    for field in (f for f in space.fields.values() if space.axisymmetric and f.vector):
        fixed |= space.on_facets(field, 1, ~off_axis(space))
    listed = [
        (index, name, key, formulas)
        for index, (name, boundary) in enumerate(study.boundary.items())
        for key, formulas in boundary.values.items()
        if key not in loads
    ]
    for index, name, key, formulas in sorted(listed, key=lambda item: not _zero(item[3])):
        with blaming("boundary", name, key):
            field = space.field(key)
            check_length(field, formulas)
            for component, formula in enumerate(formulas):
                if formula != FREE:
                    where = space.on_facets(field, component, space.marks == index) & ~fixed
                    fixed |= where
                    expression = Expression.parse(formula)
                    parts: Mapping[Expression, Shape] | None = separate(expression)
                    if parts is None:
                        separable = False
                        parts = empirical_interpolation(
                            study, expression, _all_points(space, where)
                        )
                    shapes[index, key, component] = parts
                    terms += [(factor, nodal(space, f, where, {})) for factor, f in parts.items()]
    return Prescribed(fixed, terms, shapes, separable)


def refuse_boundary_values(study: Study, multipliers: Collection[str]) -> None:
    for name, boundary in study.boundary.items():
        for key in (key for key in multipliers if key in boundary.values):
            cause = f"{key} takes no boundary values; give a traction instead"
            raise KeyedError(("boundary", name, key), cause)


def interpolate(
    space: Space, fields: Mapping[str, Sequence[float | str]], point: dict[str, float], rest: Any
) -> Array:
    """Collective. The state with these formulas, and the other fields as in `rest`."""
    state = np.zeros(space.owned) + rest
    for name, formulas in fields.items():
        field = space.field(name)
        state[space.mask(name)] = 0
        check_length(field, formulas)
        for axis, formula in enumerate(formulas):
            state += nodal(space, Expression.parse(formula), space.component(field, axis), point)
    return np.asarray(state)


def at_rest(boundary: Boundary) -> bool:
    velocity = boundary.values.get("velocity", [FREE])
    return FREE not in velocity and _zero(velocity)


def _zero(formulas: Sequence[Any]) -> bool:
    return all(formula == FREE or Expression.parse(formula).is_zero for formula in formulas)


def _all_points(space: Space, where: Mask) -> Array:
    """Collective. Of these values on all ranks, in stored order."""
    points, positions = (
        np.concatenate(space.comm.allgather(part[where]))
        for part in (space.points, space.ordering.positions)
    )
    return np.asarray(points[np.argsort(positions)])
