"""Turns formulas into values at the nodes: Dirichlet values, and first guesses.

A formula g(x; mu) of the point x and the parameters mu is written as a sum of products,

    g(x; mu) = sum_k theta_k(mu) g_k(x),

and each g_k is interpolated once. The theta_k are its *coefficients*, and the g_k its *profiles*. A
formula that is no such sum is approximated by one, by empirical interpolation.

A *value* is one degree of freedom: one component of a field at one node. A *state* is the array,
(owned,), of the values that this MPI rank owns. A *deformation* moves the point X of the mesh to
sum_k theta_k(mu) x_k(X), with coefficients of its own, and the vector fields x_k are its *modes*. A
*collective* function must be called by every rank.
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
"""A comparison such as `y == 0.3` holds within this share of the mesh's extent."""


@dataclass(frozen=True)
class BoundaryValues:
    """The formulas for one field on the boundary with this `number`, one for each component.

    A component whose formula is FREE is not prescribed. The `key` is the path of the entry in the
    study file, under which errors are reported.
    """

    number: int
    field: str
    formulas: Sequence[float | str]
    key: tuple[str, ...]

    @property
    def is_zero(self) -> bool:
        """Whether every component that is prescribed has the formula zero."""
        return all(f == FREE or Expression.parse(f).is_zero for f in self.formulas)


@dataclass(frozen=True)
class Prescribed:
    """The Dirichlet conditions of a problem, interpolated at the nodes.

    Attributes:
        fixed: (owned,), the mask of the values that are prescribed.
        values: the vector of those values, which is 0 at all others.
        fields: the names of the fields that have a condition.
        profiles: for each boundary's number, field and component, its formula as a map from each
            theta_k to g_k.
        separable: whether every formula is exactly a sum of products, so that none was
            approximated.
    """

    fixed: Mask
    values: Affine
    fields: frozenset[str]
    profiles: dict[tuple[int, str, int], Mapping[Expression, Profile]] = field(default_factory=dict)
    separable: bool = True


def boundary_values(
    conditions: Sequence[BoundaryValues], deformation: Deformation, reach: Domain
) -> Prescribed:
    """Collective. Interpolate the conditions in the finite element space of the deformation.

    The coordinates in a formula are those of the deformed mesh. A formula that is no sum of
    products is approximated at the nodes that it prescribes, for all parameters in the box `reach`.

    Where boundaries meet, a condition that prescribes only zeros wins, so that no wall leaks.
    Otherwise the first listed wins. On the axis of a body of revolution, the radial component of
    every vector field is fixed at zero, whatever the conditions say.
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
    """Collective. Return the state that interpolates the formulas of these `fields` at all nodes.

    `point` has the value of each parameter. The other fields are as in `rest`, which is a state or
    a number.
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
    """Raise an InputError unless there is one formula for each component of the field."""
    if len(formulas) != field.components:
        raise InputError(
            f"it has {len(formulas)} component(s), but {field.name} has {field.components} here"
        )


def places_of(space: Space) -> Places:
    """Return the coordinates x, y and z of the owned values, each (owned,). Unused axes are 0."""
    return {name: np.broadcast_to(x, space.owned) for name, x in position(space.points).items()}


def nodal(space: Space, profile: Profile, where: Mask, places: Mapping[str, Any]) -> Array:
    """Collective. Return the state that equals the profile at the values `where`, and 0 elsewhere.

    `places` has, for each name in the profile, a number or an array (owned,). An InputError is
    raised on all ranks if any result is not finite.
    """
    chosen = {name: part[where] if np.ndim(part) else part for name, part in places.items()}
    values = np.zeros(space.owned)
    values[where] = profile(chosen, array_operations(SAME_COORDINATE * space.data.extent))
    if allreduce(space.comm, np.count_nonzero(~np.isfinite(values))):
        raise InputError(NOT_FINITE)
    return values


def gathered(space: Space, places: Places, where: Mask) -> Places:
    """Collective. Return on every rank the `places` of the values `where` of all ranks.

    They are sorted in the stored order, a numbering that does not depend on the partition.
    """
    table = np.column_stack([part[where] for part in places.values()])
    rows = np.concatenate(space.comm.allgather(table))
    positions = np.concatenate(space.comm.allgather(space.ordering.positions[where]))
    return dict(zip(places, rows[np.argsort(positions)].T, strict=True))


def _places_of_modes(deformation: Deformation) -> Places:
    """Return the components of the deformation's modes x_k at the owned values, each (owned,).

    The name "y:1", for example, stands for the y component of mode 1.
    """
    return {
        f"{axis}:{k}": values
        for k, mode in enumerate(deformation.points)
        for axis, values in zip(COORDINATES, mode.T, strict=False)
    }


def _on_deformed_nodes(formula: Expression, deformation: Deformation, where: Mask) -> Expression:
    """Collective. Rewrite a formula of the deformed coordinates in terms of the modes.

    The coordinate y becomes sum_k theta_k(mu) "y:k", with the names of `_places_of_modes`, and so
    do the others. The sum leaves out the components of modes that vanish at all the values `where`.
    If the mesh does not move, the formula is returned as it is.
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
