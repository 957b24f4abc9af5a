"""What the names of a study's expressions stand for in UFL."""

import math
from collections.abc import Mapping
from typing import Any

import basix.ufl
import dolfinx
import ufl

from hpcrom.errors import InputError, unknown
from hpcrom.fom.shape.deformation import Deformation
from hpcrom.fom.space import Space
from hpcrom.study.schema import SHEAR_RATE, Study
from hpcrom.symbolic.expressions import ARITHMETIC, COORDINATES, Expression

_FIRST_CONSTANT = 10**12
"""UFL orders sums and products by their constants' numbers as text, so 10 comes before 9. With its
own running numbers, the round-off would depend on how many constants the process had made."""
NOT_FINITE = "it is not finite everywhere on the mesh"
_AT_REST = 1e-60
"""Under the root of the shear rate. It moves no value, and keeps the derivatives finite at rest."""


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
UFL = {
    **ARITHMETIC,
    **{name: getattr(ufl, name) for name in (*_NAMES, "atan2", "sign", "erf")},
    **{"**": _power, "log": ufl.ln, "abs": abs, "min": ufl.min_value, "max": ufl.max_value},
    **{f"{kind.lower()}v": getattr(ufl, f"bessel_{kind}") for kind in "JYIK"},
    **{sign: _truth(condition) for sign, condition in _COMPARISONS.items()},
    "and": _truth(lambda a, b: ufl.And(ufl.ne(a, 0), ufl.ne(b, 0))),
    "or": _truth(lambda a, b: ufl.Or(ufl.ne(a, 0), ufl.ne(b, 0))),
    "not": _truth(lambda a: ufl.eq(a, 0)),
    "where": lambda c, a, b: ufl.conditional(ufl.ne(c, 0), a, b),
}
"""The operations of expressions and programs."""


class Symbols:
    """Making it is collective.

    Attributes:
        deformation: of the mesh, if it moves. UFL's x, n and gradients are then the deformed ones.
        state, test: of the whole space.
        parameters: a UFL constant for each. They have no value, so none can be frozen by mistake.
        normal: stands for the normal under a derivative, which UFL would drop or cannot take.
        inside: for each material, the function that is 1 in its cells and 0 elsewhere.
        properties: each value of the materials, as a function of the place and the parameters.
    """

    def __init__(self, space: Space, study: Study, deformation: Deformation | None = None) -> None:
        self.space, self.domain, mesh = space, study.domain, space.mesh
        self.deformation = deformation
        self.moves = deformation is not None
        self.reach = self.domain
        self.state, self.test = (
            dolfinx.fem.Function(space.functions),
            ufl.TestFunction(space.functions),
        )
        numbered = enumerate(study.parameters, _FIRST_CONSTANT)
        self.parameters = {name: ufl.Constant(mesh, count=count) for count, name in numbered}
        curved = basix.ufl.element("Lagrange", space.data.cell, 2, shape=(space.data.dimension,))
        self.normal = ufl.Coefficient(ufl.FunctionSpace(mesh.ufl_domain(), curved))
        position = zip(COORDINATES, [*ufl.SpatialCoordinate(mesh), 0.0, 0.0], strict=False)
        self._names: dict[str, Any] = {**self.parameters, **dict(position)}
        self.inside = {}
        if study.materials:
            constants = dolfinx.fem.functionspace(mesh, ("DG", 0))
            for index, name in enumerate(study.materials):
                self.inside[name] = indicator = dolfinx.fem.Function(constants)
                indicator.x.array[constants.dofmap.list[:, 0]] = space.materials == index
        self.properties = {
            key: sum(self.inside[n] * self(m.values[key]) for n, m in study.materials.items())
            for key in study.properties
        }
        self._names |= self.properties

    def __call__(self, formula: Expression | str | float, more: Mapping[str, Any] = {}) -> Any:
        """The formula in UFL. It may hold `more` names."""
        expression = formula if isinstance(formula, Expression) else Expression.parse(formula)
        known = {**more, **self._names}
        for name in sorted(expression.names - known.keys()):
            raise unknown("name", name, known)
        for name in sorted(expression.names & more.keys() & self._names.keys() - {SHEAR_RATE}):
            raise InputError(f"{name} names a field, and also a parameter, coordinate or property")
        try:
            return expression(known, UFL)
        except (ArithmeticError, ValueError):  # UFL works out constant parts at once.
            raise InputError(NOT_FINITE) from None

    def of_state(self, *, on_facets: bool = False) -> dict[str, Any]:
        """The names in an integrand: u, u.dx, velocity.y, velocity.y.dx, shear_rate, normal.x."""
        axes, names = COORDINATES[: self.space.data.dimension], dict[str, Any]()
        for name, part in self.space.split(self.state).items():
            vector = self.space.fields[name].vector
            scalars = (
                {f"{name}.{a}": part[i] for i, a in enumerate(axes)} if vector else {name: part}
            )
            for key, scalar in scalars.items():
                names |= {key: scalar} | {f"{key}.d{a}": scalar.dx(i) for i, a in enumerate(axes)}
            if name == "velocity" and vector:
                names[SHEAR_RATE] = self.shear_rate(part)
        if on_facets:
            normal = ufl.FacetNormal(self.space.mesh)
            names |= {f"normal.{axis}": normal[i] for i, axis in enumerate(axes)}
        return names

    def shear_rate(self, velocity: Any) -> Any:
        """sqrt(2 D : D), with the rate of strain D."""
        strain = ufl.sym(self.space.grad(velocity))
        return ufl.sqrt(2 * ufl.inner(strain, strain) + _AT_REST)
