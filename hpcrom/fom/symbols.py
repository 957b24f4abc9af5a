"""The UFL objects in which a problem is written, and the translation of formulas into them.

A *formula* is an arithmetic expression from the user's input, as text or as a parsed `Expression`.
The *state* is the finite element function of all fields. A *material* is a set of cells, and its
*properties* are named formulas, such as a conductivity. A *collective* function must be called by
every MPI rank.
"""

import copy
import math
from collections.abc import Mapping
from typing import Any

import basix.ufl
import dolfinx
import ufl

from hpcrom.errors import InputError, unknown
from hpcrom.fom.shape.deformation import Deformation, Identity
from hpcrom.fom.space import Space
from hpcrom.study.domain import Domain
from hpcrom.study.values import SHEAR_RATE
from hpcrom.symbolic.expressions import COORDINATES, Expression
from hpcrom.symbolic.operations import ARITHMETIC

_FIRST_CONSTANT = 10**12
"""UFL orders sums and products by their constants' numbers as text, so 10 comes before 9. With its
own running numbers, the round-off would depend on how many constants the process had made."""
NOT_FINITE = "it is not finite everywhere on the mesh"
_AT_REST = 1e-60
"""This is added under the root of the shear rate, to keep its derivatives finite at rest."""

Materials = Mapping[str, Mapping[str, str | float]]
"""For each material, in the order of their numbers, the formula of each of its properties."""


def _as_number(condition: Any) -> Any:
    """Turn a function that gives a UFL condition into one that gives 1 or 0."""
    return lambda *operands: ufl.conditional(condition(*map(ufl.as_ufl, operands)), 1.0, 0.0)


def _power(base: Any, exponent: Any) -> Any:
    """base ** exponent. A whole exponent becomes an int, so that UFL sees a polynomial."""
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
    **{sign: _as_number(condition) for sign, condition in _COMPARISONS.items()},
    "and": _as_number(lambda a, b: ufl.And(ufl.ne(a, 0), ufl.ne(b, 0))),
    "or": _as_number(lambda a, b: ufl.Or(ufl.ne(a, 0), ufl.ne(b, 0))),
    "not": _as_number(lambda a: ufl.eq(a, 0)),
    "where": lambda c, a, b: ufl.conditional(ufl.ne(c, 0), a, b),
}
"""Each operation that a formula may hold, as a function of UFL expressions."""


class Symbols:
    """The state, the test function, the parameters and the geometry of one problem.

    Attributes:
        domain: the box of the parameters.
        reach: that box, widened to all values that continuation may visit along a branch.
        deformation: the map from the mesh to the shape at given parameters. UFL's coordinates,
            normals and gradients stand for those of that shape.
        state, test: a function and the test function of the whole space.
        parameters: a UFL constant for each. They have no value, so none can be frozen by mistake.
        normal: a placeholder for the facet normal wherever that is differentiated. It is a UFL
            coefficient, since UFL would drop or refuse a derivative of its own FacetNormal.
        inside: for each material, the function that is 1 in its cells and 0 elsewhere.
        properties: each property of the materials, as a function of the place and the parameters.
    """

    def __init__(
        self,
        space: Space,
        domain: Domain,
        deformation: Deformation | None = None,
        *,
        reach: Domain | None = None,
        materials: Materials | None = None,
    ) -> None:
        """Collective. Make the UFL objects. Without a deformation the mesh stays as it is.

        Each property becomes the sum, over the materials that give it, of the material's indicator
        function times its formula.
        """
        mesh = space.mesh
        materials = materials or {}
        self.space = space
        self.domain = domain
        self.reach = reach or domain
        self.deformation = deformation or Identity.of(space, domain)
        self.state = dolfinx.fem.Function(space.functions)
        self.test = ufl.TestFunction(space.functions)
        numbered = enumerate(domain.names, _FIRST_CONSTANT)
        self.parameters = {name: ufl.Constant(mesh, count=count) for count, name in numbered}
        curved = basix.ufl.element("Lagrange", space.data.cell, 2, shape=(space.data.dimension,))
        self.normal = ufl.Coefficient(ufl.FunctionSpace(mesh.ufl_domain(), curved))

        coordinates = [*ufl.SpatialCoordinate(mesh), 0.0, 0.0]
        self._names: dict[str, Any] = dict(self.parameters)
        self._names.update(zip(COORDINATES, coordinates, strict=False))
        self.inside = _indicators(space, list(materials))
        self.properties: dict[str, Any] = {}
        for material, formulas in materials.items():
            for name, formula in formulas.items():
                value = self.inside[material] * self(formula)
                self.properties[name] = self.properties.get(name, 0) + value
        self._names.update(self.properties)

    @property
    def moves(self) -> bool:
        """Whether the deformation moves the mesh, and so is not the identity."""
        return self.deformation.moves

    def over(self, domain: Domain, reach: Domain) -> "Symbols":
        """Return a copy with the same UFL objects, for other ranges of the same parameters.

        Its deformation is the identity, so this is only for a mesh that does not move.
        """
        other = copy.copy(self)
        other.domain = domain
        other.reach = reach
        other.deformation = Identity.of(self.space, domain)
        return other

    def __call__(self, formula: Expression | str | float, more: Mapping[str, Any] = {}) -> Any:
        """Translate a formula into a UFL expression, or into a number if it is constant.

        It may name the parameters, the coordinates, the materials' properties, and the keys of
        `more`, such as those from `of_state`. An InputError is raised if a name is unknown or has
        two meanings, or if a constant part is undefined. The exception is `shear_rate`: a parameter
        or property of that name takes precedence over the entry of `more`.
        """
        expression = formula if isinstance(formula, Expression) else Expression.parse(formula)
        known = {**more, **self._names}
        if missing := expression.names - known.keys():
            raise unknown("name", min(missing), known)
        if ambiguous := (expression.names & more.keys() & self._names.keys()) - {SHEAR_RATE}:
            raise InputError(
                f"{min(ambiguous)} names a field, and also a parameter, coordinate or property"
            )
        try:
            return expression(known, UFL)
        except (ArithmeticError, ValueError):  # UFL works out constant parts at once.
            raise InputError(NOT_FINITE) from None

    def of_state(self, *, on_facets: bool = False) -> dict[str, Any]:
        """Return the names by which a formula refers to the state, each with its UFL expression.

        A scalar field u gives u and its first derivatives u.dx, u.dy and so on. A vector field
        gives the same for each component, as in velocity.y and velocity.y.dx. A vector field named
        velocity also gives shear_rate. `on_facets` adds the components of the normal, as in
        normal.x.
        """
        axes = COORDINATES[: self.space.data.dimension]
        names: dict[str, Any] = {}
        for name, part in self.space.split(self.state).items():
            scalars = {name: part}
            if self.space.fields[name].vector:
                scalars = {f"{name}.{axis}": part[i] for i, axis in enumerate(axes)}
                if name == "velocity":
                    names[SHEAR_RATE] = self.shear_rate(part)
            for key, scalar in scalars.items():
                names[key] = scalar
                names.update({f"{key}.d{axis}": scalar.dx(i) for i, axis in enumerate(axes)})
        if on_facets:
            normal = ufl.FacetNormal(self.space.mesh)
            names.update({f"normal.{axis}": normal[i] for i, axis in enumerate(axes)})
        return names

    def shear_rate(self, velocity: Any) -> Any:
        """Return sqrt(2 D : D) in UFL, where D is the symmetric part of the velocity's gradient."""
        strain = ufl.sym(self.space.grad(velocity))
        return ufl.sqrt(2 * ufl.inner(strain, strain) + _AT_REST)


def _indicators(space: Space, materials: list[str]) -> dict[str, Any]:
    """Collective. For each material, the piecewise constant function that is 1 in its cells."""
    if not materials:
        return {}
    constants = dolfinx.fem.functionspace(space.mesh, ("DG", 0))
    indicators = {}
    for number, name in enumerate(materials):
        indicator = dolfinx.fem.Function(constants)
        indicator.x.array[constants.dofmap.list[:, 0]] = space.materials == number
        indicators[name] = indicator
    return indicators
