"""Forces, tractions and pressures as terms: minus the integral of each formula times a test."""

from collections.abc import Sequence
from typing import Any

import ufl

from hpcrom.fom.conditions.dirichlet import check_length
from hpcrom.fom.forms.builder import TermBuilder
from hpcrom.fom.forms.terms import Terms
from hpcrom.fom.symbols import Symbols
from hpcrom.study.checks import blaming
from hpcrom.study.schema import Study
from hpcrom.symbolic.algebra import product, separate
from hpcrom.symbolic.expressions import ONE, Expression


def add_force(
    terms: Terms,
    symbols: Symbols,
    formulas: Sequence[Any],
    measure: ufl.Measure,
    factor: Expression = ONE,
) -> None:
    """Collective. On the velocity, with a formula for each component."""
    field = symbols.space.field("velocity")
    check_length(field, formulas)
    test = symbols.space.split(symbols.test)[field.name]
    for axis, formula in enumerate(formulas):
        _add(terms, symbols, factor, formula, test[axis] if field.vector else test, measure)


def surface_loads(symbols: Symbols, study: Study, factor: Expression, *, pressures: bool) -> Terms:
    """Collective. The tractions and, if that key stands for one, the `pressures`."""
    space, terms = symbols.space, Terms()
    for index, (name, boundary) in enumerate(study.boundary.items()):
        surface = space.surface(space.marks == index)
        if boundary.traction is not None:
            with blaming("boundary", name, "traction"):
                add_force(terms, symbols, boundary.traction, surface, factor)
        if pressures and "pressure" in boundary.values:
            with blaming("boundary", name, "pressure"):
                check_length(space.field("pressure"), boundary.values["pressure"])
                inward = -ufl.dot(
                    space.split(symbols.test)["velocity"], ufl.FacetNormal(space.mesh)
                )
                _add(terms, symbols, factor, boundary.values["pressure"][0], inward, surface)
    return terms


def _add(
    terms: Terms,
    symbols: Symbols,
    factor: Expression,
    formula: Any,
    test: Any,
    measure: ufl.Measure,
) -> None:
    space, expression = symbols.space, Expression.parse(formula)
    measure = measure(degree=2 * space.field("velocity").element.degree + 2)
    plain = expression.names.isdisjoint(symbols.properties) and symbols.deformation is None
    parts = separate(expression) if plain or expression.is_zero else None
    builder = TermBuilder(symbols, terms)
    if parts is None:
        builder.add(factor, -symbols(expression) * test * measure)
    for coefficient, shape in (parts or {}).items():
        if not isinstance(integrand := symbols(shape) * test, ufl.constantvalue.Zero):
            builder.add(product(factor, coefficient), -integrand * measure)
