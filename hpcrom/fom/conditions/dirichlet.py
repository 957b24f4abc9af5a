"""Turns the study's formulas into values at the nodes: boundary values, and first guesses."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from hpcrom.errors import InputError
from hpcrom.fom.conditions.empirical_interpolation import Profile, empirical_interpolation
from hpcrom.fom.conditions.multipoint import off_axis
from hpcrom.fom.shape.deformation import Deformation
from hpcrom.fom.space import Field, Space
from hpcrom.fom.symbols import NOT_FINITE
from hpcrom.parallel.groups import allreduce
from hpcrom.study.checks import KeyedError, blaming
from hpcrom.study.domain import Array, Mask
from hpcrom.study.schema import FREE, Boundary, Study
from hpcrom.symbolic.algebra import product, separate, substitute
from hpcrom.symbolic.expressions import COORDINATES, Expression, array_operations, position

Affine = list[tuple[Expression, Array]]
Places = dict[str, Array]
"""What a formula may know of where some values sit, by name."""


@dataclass(frozen=True)
class Prescribed:
    """Which values are `fixed`, and what they are: each coefficient times its vector.

    Attributes:
        profiles: by the position of a boundary, a field and a component: its formula, as a function
            of the place for each coefficient.
        separable: whether each formula is such a sum by itself, and not by interpolation.
    """

    fixed: Mask
    values: Affine
    profiles: dict[tuple[int, str, int], Mapping[Expression, Profile]]
    separable: bool


def check_length(field: Field, formulas: Sequence[Any]) -> None:
    if len(formulas) != field.components:
        raise InputError(
            f"it has {len(formulas)} component(s), but {field.name} has {field.components} here"
        )


def places_of(space: Space, deformation: Deformation | None = None) -> Places:
    """The coordinates by name, and any modes of a deformation, as "x:0", "y:0", "x:1" and so on."""
    places = {n: np.broadcast_to(v, space.owned) for n, v in position(space.points).items()}
    for k, mode in enumerate([] if deformation is None else deformation.points):
        places |= {f"{axis}:{k}": values for axis, values in zip(COORDINATES, mode.T, strict=False)}
    return places


def nodal(space: Space, profile: Profile, where: Mask, places: Mapping[str, Any]) -> Array:
    """Collective. The function at the chosen owned values, and zero at the rest."""
    values, operations = np.zeros(space.owned), array_operations(1e-12 * space.data.extent)
    chosen = {name: part[where] if np.ndim(part) else part for name, part in places.items()}
    values[where] = profile(chosen, operations)
    if allreduce(space.comm, np.count_nonzero(~np.isfinite(values))):
        raise InputError(NOT_FINITE)
    return values


def gathered(space: Space, places: Places, where: Mask) -> Places:
    """Collective. At these values on all ranks, in stored order."""
    table = np.column_stack([part[where] for part in places.values()])
    rows, positions = (
        np.concatenate(space.comm.allgather(part))
        for part in (table, space.ordering.positions[where])
    )
    return dict(zip(places, rows[np.argsort(positions)].T, strict=True))


def boundary_values(
    space: Space, study: Study, loads: Collection[str] = (), deformation: Deformation | None = None
) -> Prescribed:
    """Collective. The keys that are `loads` prescribe nothing. Coordinates are deformed ones.

    Where boundaries meet, one that holds the field at zero wins, so no wall leaks; then the first
    listed. On the axis of a body of revolution, no vector has a radial part.
    """
    fixed, terms, profiles, separable = np.zeros(space.owned, dtype=bool), [], {}, True
    places = places_of(space, deformation)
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
                    if deformation is not None:
                        expression = _in_modes(expression, deformation, where)
                    parts: Mapping[Expression, Profile] | None = separate(expression, places)
                    if parts is None:
                        nodes, separable = gathered(space, places, where), False
                        parts = empirical_interpolation(study, expression, nodes)
                    profiles[index, key, component] = parts
                    terms += [(theta, nodal(space, f, where, places)) for theta, f in parts.items()]
    return Prescribed(fixed, terms, profiles, separable)


def refuse_boundary_values(study: Study, multipliers: Collection[str]) -> None:
    for name, boundary in study.boundary.items():
        for key in (key for key in multipliers if key in boundary.values):
            cause = f"{key} takes no boundary values; give a traction instead"
            raise KeyedError(("boundary", name, key), cause)


def interpolate(
    space: Space, fields: Mapping[str, Sequence[float | str]], point: dict[str, float], rest: Any
) -> Array:
    """Collective. The state with these formulas, and the other fields as in `rest`."""
    state, places = np.zeros(space.owned) + rest, {**places_of(space), **point}
    for name, formulas in fields.items():
        field = space.field(name)
        state[space.mask(name)] = 0
        check_length(field, formulas)
        for axis, formula in enumerate(formulas):
            state += nodal(space, Expression.parse(formula), space.component(field, axis), places)
    return np.asarray(state)


def at_rest(boundary: Boundary) -> bool:
    velocity = boundary.values.get("velocity", [FREE])
    return FREE not in velocity and _zero(velocity)


def _zero(formulas: Sequence[Any]) -> bool:
    return all(formula == FREE or Expression.parse(formula).is_zero for formula in formulas)


def _in_modes(formula: Expression, deformation: Deformation, where: Mask) -> Expression:
    """Collective. With sum_k theta_k x_k for each coordinate, by the modes that act there."""
    sizes = np.abs(deformation.points[:, where]).max(axis=1, initial=0)
    acting, trees = allreduce(deformation.space.comm, sizes) > 0, {}
    for axis, column in zip(COORDINATES, acting.T, strict=False):
        parts = [
            product(deformation.coefficients[k], Expression(("name", f"{axis}:{k}"))).tree
            for k in np.flatnonzero(column)
        ]
        trees[axis] = reduce(lambda a, b: ("+", a, b), parts) if parts else ("number", 0.0)
    return Expression(substitute(formula.tree, trees))
