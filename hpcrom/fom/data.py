"""Turns the study's formulas into loads and boundary values, each a coefficient times a vector."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl

from hpcrom.errors import InputError
from hpcrom.fom.space import Field, Space
from hpcrom.parallel.groups import allreduce
from hpcrom.study.algebra import separate
from hpcrom.study.checks import KeyedError, blaming
from hpcrom.study.domain import Array, Mask
from hpcrom.study.expressions import ARITHMETIC, COORDINATES, Expression, array_operations
from hpcrom.study.schema import FREE, Boundary, Study

Affine = list[tuple[Expression, Array]]
_NOT_FINITE = "it is not finite everywhere on the mesh"


def _truth(condition: Any) -> Any:
    return lambda *operands: ufl.conditional(condition(*map(ufl.as_ufl, operands)), 1.0, 0.0)


def _power(base: Any, exponent: Any) -> Any:
    if not isinstance(exponent, float):
        return base**exponent
    if isinstance(base, float):
        return math.pow(base, exponent)  # Raises where ** would give a complex number.
    return base ** (int(exponent) if exponent.is_integer() else exponent)


_NAMES = ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "exp", "sqrt")
_COMPARISONS = {"<": ufl.lt, "<=": ufl.le, ">": ufl.gt, ">=": ufl.ge, "==": ufl.eq, "!=": ufl.ne}
_UFL = {
    **ARITHMETIC,
    **{name: getattr(ufl, name) for name in (*_NAMES, "atan2", "sign")},
    **{"**": _power, "log": ufl.ln, "abs": abs, "min": ufl.min_value, "max": ufl.max_value},
    **{sign: _truth(condition) for sign, condition in _COMPARISONS.items()},
    "and": _truth(lambda a, b: ufl.And(ufl.ne(a, 0), ufl.ne(b, 0))),
    "or": _truth(lambda a, b: ufl.Or(ufl.ne(a, 0), ufl.ne(b, 0))),
    "not": _truth(lambda a: ufl.eq(a, 0)),
}


def check_length(field: Field, formulas: Sequence[Any]) -> None:
    if len(formulas) != field.components:
        raise InputError(
            f"it has {len(formulas)} component(s), but {field.name} has {field.components} here"
        )


def loads(space: Space, field: Field, formulas: Sequence[Any], measure: ufl.Measure) -> Affine:
    """Collective. The terms of minus the integral of formulas . v."""
    check_length(field, formulas)
    test = space.split(ufl.TestFunction(space.functions))[field.name]
    position = dict(zip(COORDINATES, [*ufl.SpatialCoordinate(space.mesh), 0.0], strict=False))
    measure = measure(degree=2 * field.element.degree + 2)
    terms = []
    for component, formula in enumerate(formulas):
        for coefficient, shape in separate(Expression.parse(formula)).items():
            try:
                integrand = shape(position, _UFL) * (test[component] if field.vector else test)
            except (ArithmeticError, ValueError):  # UFL works out constant parts at once.
                raise InputError(_NOT_FINITE) from None
            if not isinstance(integrand, ufl.constantvalue.Zero):
                vector = -space.vector(space.compile(integrand * measure))
                terms.append((coefficient, _finite(space, vector)))
    return terms


def tractions(space: Space, study: Study) -> Affine:
    terms = []
    for index, (name, boundary) in enumerate(study.boundary.items()):
        if boundary.traction is not None:
            with blaming("boundary", name, "traction"):
                velocity = space.field("velocity")
                terms += loads(
                    space, velocity, boundary.traction, space.surface(space.marks == index)
                )
    return terms


def nodal(space: Space, expression: Expression, where: Mask, point: dict[str, float]) -> Array:
    """Collective. The expression at the chosen owned values, and zero at the rest."""
    position = dict(zip(COORDINATES, [*space.points[where].T, 0.0], strict=False))
    values = np.zeros(space.owned)
    values[where] = expression(position | point, array_operations(1e-12 * space.data.extent))
    return _finite(space, values)


def boundary_values(space: Space, study: Study) -> tuple[Mask, Affine]:
    """Collective. Which values are prescribed, and what they are.

    Where boundaries meet, one that holds the field at zero wins, so no wall leaks; then the first
    listed.
    """
    refuse_boundary_values(study, ["pressure"] if study.fluid else [])
    fixed, terms = np.zeros(space.owned, dtype=bool), []
    listed = [
        (index, name, key, formulas)
        for index, (name, boundary) in enumerate(study.boundary.items())
        for key, formulas in boundary.values.items()
    ]
    for index, name, key, formulas in sorted(listed, key=lambda item: not _zero(item[3])):
        with blaming("boundary", name, key):
            field = space.field(key)
            check_length(field, formulas)
            for component, formula in enumerate(formulas):
                if formula != FREE:
                    where = space.on_facets(field, component, space.marks == index) & ~fixed
                    fixed |= where
                    parts = separate(Expression.parse(formula)).items()
                    terms += [(factor, nodal(space, shape, where, {})) for factor, shape in parts]
    return fixed, terms


def refuse_boundary_values(study: Study, multipliers: Sequence[str]) -> None:
    for name, boundary in study.boundary.items():
        for key in (key for key in multipliers if key in boundary.values):
            cause = f"{key} takes no boundary values; give a traction instead"
            raise KeyedError(("boundary", name, key), cause)


def at_rest(boundary: Boundary) -> bool:
    formulas = [formula for values in boundary.values.values() for formula in values]
    return bool(formulas) and FREE not in formulas and _zero(formulas)


def _zero(formulas: Sequence[Any]) -> bool:
    return all(formula == FREE or Expression.parse(formula).is_zero for formula in formulas)


def _finite(space: Space, values: Array) -> Array:
    if allreduce(space.comm, np.count_nonzero(~np.isfinite(values))):
        raise InputError(_NOT_FINITE)
    return values
