"""Turns formulas into values at the nodes: Dirichlet values, and first guesses.

A formula g(x; mu) of the place and the parameters is written as a sum of products,

    g(x; mu) = sum_k theta_k(mu) g_k(x),

and each g_k is interpolated once. A formula that is no such sum is fitted by one.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from hpcrom.errors import InputError, blaming
from hpcrom.fom.conditions.empirical_interpolation import Profile, empirical_interpolation
from hpcrom.fom.shape.deformation import Deformation
from hpcrom.fom.space import Field, Space
from hpcrom.fom.symbols import NOT_FINITE
from hpcrom.parallel.groups import allreduce
from hpcrom.study.domain import Array, Domain, Mask
from hpcrom.study.values import FREE
from hpcrom.symbolic.expressions import COORDINATES, Expression, position
from hpcrom.symbolic.operations import array_operations

Affine = list[tuple[Expression, Array]]
"""A vector that depends on the parameters: the sum of each coefficient times its vector."""
Places = dict[str, Array]
"""The coordinates of some nodes, by the names that a formula has for them."""
Formulas = Mapping[str, Sequence[float | str]]
"""For some fields, a formula for each component."""

SAME_COORDINATE = 1e-12
"""Of the mesh's extent. Within this, a formula such as `y == 0.3` finds two coordinates equal."""


@dataclass(frozen=True)
class BoundaryValues:
    """The formulas for one field on the boundary with this `number`, one for each component.

    A component that is FREE is not prescribed. Errors are reported under the `key`.
    """

    number: int
    field: str
    formulas: Sequence[float | str]
    key: tuple[str, ...]

    @property
    def is_zero(self) -> bool:
        """Whether all that it prescribes is zero."""
        return all(f == FREE or Expression.parse(f).is_zero for f in self.formulas)


@dataclass(frozen=True)
class Prescribed:
    """Which owned values are `fixed`, and their `values`.

    Attributes:
        fields: the names of those that have a condition.
        profiles: by the number of a boundary, a field and a component, the formula that gave these
            values. It is stored as a function of the place for each coefficient.
        separable: whether each formula is a sum of products by itself, and not by a fit.
    """

    fixed: Mask
    values: Affine
    fields: frozenset[str]
    profiles: dict[tuple[int, str, int], Mapping[Expression, Profile]] = field(default_factory=dict)
    separable: bool = True


def boundary_values(
    conditions: Sequence[BoundaryValues], deformation: Deformation, reach: Domain
) -> Prescribed:
    """Collective. Interpolate the conditions in the deformation's space.

    Their coordinates are the deformed ones, and a fit holds for all parameters in `reach`.

    Where boundaries meet, one that holds the field at zero wins, so that no wall leaks. Otherwise
    the first listed wins. On the axis of a body of revolution, no vector has a radial part.
    """
    space = deformation.space
    places = places_of(space) | _places_of_modes(deformation)
    fixed = np.zeros(space.owned, dtype=bool)
    for own in space.fields.values():
        if space.axisymmetric and own.vector:
            fixed |= space.on_facets(own, 1, ~space.off_axis())

    values: Affine = []
    profiles = {}
    separable = True
    for condition in sorted(conditions, key=lambda condition: not condition.is_zero):
        with blaming(*condition.key):
            own = space.field(condition.field)
            check_length(own, condition.formulas)
            for component, formula in enumerate(condition.formulas):
                if formula == FREE:
                    continue
                where = space.on_facets(own, component, space.marks == condition.number) & ~fixed
                fixed |= where
                expression = _on_deformed_nodes(Expression.parse(formula), deformation, where)
                parts: Mapping[Expression, Profile] | None = expression.separated(places)
                if parts is None:
                    separable = False
                    nodes = gathered(space, places, where)
                    parts = empirical_interpolation(reach, expression, nodes)
                profiles[condition.number, condition.field, component] = parts
                values += [(theta, nodal(space, g, where, places)) for theta, g in parts.items()]
    fields = frozenset(name for _, name, _ in profiles)
    return Prescribed(fixed, values, fields, profiles, separable)


def interpolate(space: Space, fields: Formulas, point: dict[str, float], rest: Any) -> Array:
    """Collective. The state with these formulas at a point of the parameters.

    The other fields are as in `rest`, which is a state or a number.
    """
    state = np.zeros(space.owned) + rest
    places = {**places_of(space), **point}
    for name, formulas in fields.items():
        own = space.field(name)
        check_length(own, formulas)
        state[space.mask(name)] = 0
        for axis, formula in enumerate(formulas):
            state += nodal(space, Expression.parse(formula), space.component(own, axis), places)
    return np.asarray(state)


def check_length(field: Field, formulas: Sequence[Any]) -> None:
    """Refuse a list that has not one formula for each component of the field."""
    if len(formulas) != field.components:
        raise InputError(
            f"it has {len(formulas)} component(s), but {field.name} has {field.components} here"
        )


def places_of(space: Space) -> Places:
    """The coordinates x, y and z of all owned values."""
    return {name: np.broadcast_to(x, space.owned) for name, x in position(space.points).items()}


def nodal(space: Space, profile: Profile, where: Mask, places: Mapping[str, Any]) -> Array:
    """Collective. The state that is a function of the `places` at some values, and 0 elsewhere."""
    chosen = {name: part[where] if np.ndim(part) else part for name, part in places.items()}
    values = np.zeros(space.owned)
    values[where] = profile(chosen, array_operations(SAME_COORDINATE * space.data.extent))
    if allreduce(space.comm, np.count_nonzero(~np.isfinite(values))):
        raise InputError(NOT_FINITE)
    return values


def gathered(space: Space, places: Places, where: Mask) -> Places:
    """Collective. The places of the chosen values of all ranks, in the stored order."""
    table = np.column_stack([part[where] for part in places.values()])
    rows = np.concatenate(space.comm.allgather(table))
    positions = np.concatenate(space.comm.allgather(space.ordering.positions[where]))
    return dict(zip(places, rows[np.argsort(positions)].T, strict=True))


def _places_of_modes(deformation: Deformation) -> Places:
    """The modes x_k of a deformation at the owned values, named "x:0", "y:0", "x:1" and so on."""
    return {
        f"{axis}:{k}": values
        for k, mode in enumerate(deformation.points)
        for axis, values in zip(COORDINATES, mode.T, strict=False)
    }


def _on_deformed_nodes(formula: Expression, deformation: Deformation, where: Mask) -> Expression:
    """Collective. The formula with sum_k theta_k x_k in the place of each coordinate.

    The sum leaves out the modes that vanish at all the chosen values.
    """
    if not deformation.moves:
        return formula
    sizes = np.abs(deformation.points[:, where]).max(axis=1, initial=0)
    acting = allreduce(deformation.space.comm, sizes) > 0
    sums: dict[str, Expression | float] = {}
    for axis, column in zip(COORDINATES, acting.T, strict=False):
        parts = [
            deformation.coefficients[k] * Expression.variable(f"{axis}:{k}")
            for k in np.flatnonzero(column)
        ]
        sums[axis] = reduce(add, parts) if parts else 0.0
    return formula.substituted(sums)
