"""Forces, tractions and pressures as weak terms: minus the integral of each formula times a test.

A formula that is a sum of products, of a function of the parameters and one of the place, gives one
weak term for each product. Such terms are projected exactly.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import ufl

from hpcrom.errors import blaming
from hpcrom.fom.conditions.dirichlet import check_length
from hpcrom.fom.forms.terms import WeakTerm
from hpcrom.fom.symbols import Symbols
from hpcrom.study.schema import Study
from hpcrom.symbolic.expressions import ONE, Expression

Key = tuple[str, ...]
"""The place of a formula in the study, to which its errors are attributed."""


def force_terms(
    symbols: Symbols,
    formulas: Sequence[Any],
    measure: ufl.Measure,
    key: Key,
    factor: Expression = ONE,
) -> list[WeakTerm]:
    """The terms -factor (f, v) of a force f on the velocity, with a formula for each component."""
    field = symbols.space.field("velocity")
    with blaming(*key):
        check_length(field, formulas)
    test = symbols.space.split(symbols.test)[field.name]
    terms = []
    for axis, formula in enumerate(formulas):
        component = test[axis] if field.vector else test
        terms += _load(symbols, formula, test=component, measure=measure, key=key, factor=factor)
    return terms


def load_terms(
    symbols: Symbols, study: Study, factor: Expression, *, pressures: bool
) -> list[WeakTerm]:
    """The terms of the tractions on the study's boundaries, each times the factor.

    With `pressures`, a boundary's key `pressure` stands for the traction -p n.
    """
    space = symbols.space
    terms = []
    for index, (name, boundary) in enumerate(study.boundary.items()):
        surface = space.surface(space.marks == index)
        if boundary.traction is not None:
            key = ("boundary", name, "traction")
            with blaming(*key):
                terms += force_terms(symbols, boundary.traction, surface, key, factor)
        if pressures and "pressure" in boundary.values:
            key = ("boundary", name, "pressure")
            formulas = boundary.values["pressure"]
            with blaming(*key):
                check_length(space.field("pressure"), formulas)
            velocity = space.split(symbols.test)["velocity"]
            inward = -ufl.dot(velocity, ufl.FacetNormal(space.mesh))
            terms += _load(
                symbols, formulas[0], test=inward, measure=surface, key=key, factor=factor
            )
    return terms


def _load(
    symbols: Symbols, formula: Any, *, test: Any, measure: ufl.Measure, key: Key, factor: Expression
) -> list[WeakTerm]:
    """The terms of -factor times the integral of a formula times a scalar test function."""
    measure = measure(degree=2 * symbols.space.field("velocity").element.degree + 2)
    terms = []
    with blaming(*key):
        expression = Expression.parse(formula)
        # Material properties hide parameters, and so do the coordinates of a mesh that moves.
        hidden = not expression.names.isdisjoint(symbols.properties) or symbols.moves
        products = expression.separated() if expression.is_zero or not hidden else None
        if products is None:
            products = {ONE: expression}
        for coefficient, shape in products.items():
            integrand = symbols(shape) * test
            if not isinstance(integrand, ufl.constantvalue.Zero):
                blame = partial(blaming, *key)
                terms.append(WeakTerm(factor * coefficient, -integrand * measure, blame))
    return terms
