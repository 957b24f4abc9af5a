"""Normalizes time derivatives that have a factor, as in theta(mu) M_f du/dt + F_f(u; mu) = 0.

That is the equation of one field f, with the parameters mu. M_f is a mass matrix with a *weight*
s(x), such as a density: the form of the integral of s u . v. The *L2 product* has s = 1. Let the
*scale* be the value of s of the largest magnitude. The equation is multiplied by its *reciprocal*,
1 / (scale theta(mu)). The mass matrix M of all fields then has the weights s / scale, between 0 and
1, and does not depend on theta.

A *constraint* field has no time derivative. The *domain* is the box of the parameters. `symbols`
holds the problem's UFL objects, and `symbols(formula)` translates a formula into UFL. A
*collective* function must be called by every MPI rank.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from petsc4py import PETSc

from hpcrom.errors import InputError
from hpcrom.fom.forms.builder import range_of, split_terms
from hpcrom.fom.forms.terms import WeakTerm, multiply
from hpcrom.fom.masses import l2_product
from hpcrom.fom.space import Space
from hpcrom.fom.symbols import Symbols
from hpcrom.mesh.cells import bounding_box
from hpcrom.parallel.groups import allreduce, largest
from hpcrom.parallel.noise import random_signs
from hpcrom.study.designs import probe_points
from hpcrom.study.domain import Domain
from hpcrom.symbolic.expressions import COORDINATES, ONE, Expression

_NO_PRODUCT = "it must be a function of the parameters times one of the place"
_NOT_POSITIVE = "it must be positive, everywhere and for all parameters"
_SHAPES = 8
"""On a mesh that moves, a factor's range is taken at so many random mu, and the middle one."""
_ASYMMETRY = 1e-10
"""A matrix is not symmetric if M v - M^T v exceeds this share of the largest entry of M v."""


@dataclass
class TimeFactors:
    """How the time derivatives differ from the plain du/dt.

    Attributes:
        reciprocals: 1 / (scale theta), for each field that has a factor.
        shapes: s / scale in UFL, for each field whose factor is a formula that varies in space.
        mass: M as a form in the state and the test function, unless M is the L2 product. For a
            constraint field it holds that field's L2 product.
        least: the least s / scale of any field at any point, and at most 1.
    """

    reciprocals: dict[str, Expression] = field(default_factory=dict)
    shapes: dict[str, Any] = field(default_factory=dict)
    mass: ufl.Form | None = None
    least: float = 1.0

    def add_formula(self, symbols: Symbols, name: str, factor: Expression) -> None:
        """Collective. Give the time derivative of the field `name` the factor theta(mu) s(x).

        The formula is split into theta and s, where s may hold coordinates and materials'
        properties. The range of s is taken over the quadrature points, on several deformed meshes
        if the mesh moves. This sets the field's reciprocal and, if s varies, its entry of `shapes`
        and the form `mass`.

        An InputError is raised if the field is a constraint, if the factor is not one such product,
        or if it is not positive on a grid over the domain.
        """
        if symbols.space.field(name).constraint:
            raise InputError(f"{name} is a constraint, and so has no time derivative")
        products = factor.separated((*COORDINATES, *symbols.properties))
        if products == {}:
            raise InputError("a field with no time derivative belongs in `constraints`")
        if products is None or len(products) > 1:
            raise InputError(_NO_PRODUCT)
        ((theta, profile),) = products.items()
        shape = ufl.as_ufl(symbols(profile))
        if (shape * ufl.dx(symbols.space.mesh)).constants():  # Parameters in a material's value.
            raise InputError(_NO_PRODUCT)

        points = [symbols.domain.middle, *symbols.deformation.samples[:_SHAPES]]
        ends = [end for mu in points for end in range_of(symbols, shape, mu)]
        low = min(ends)
        high = max(ends)
        values = symbols.domain.evaluate([theta], probe_points(symbols.domain))
        if not ((values * low > 0) & (values * high > 0)).all():
            raise InputError(_NOT_POSITIVE)
        scale = self._divide(name, theta, low, high)
        if low < high:
            self.shapes[name] = shape / scale
            self.mass = l2_product(symbols, self.shapes).form

    def divided(self, symbols: Symbols, weak_form: list[WeakTerm]) -> list[WeakTerm]:
        """Return the weak form with each field's test function multiplied by its reciprocal."""
        if not self.reciprocals:
            return weak_form
        factors = {name: symbols(factor) for name, factor in self.reciprocals.items()}
        test = {symbols.test: _scaled_by_field(symbols.space, symbols.test, factors)}
        return [replace(term, form=ufl.replace(term.form, test)) for term in weak_form]

    def require_one_sign(self, domain: Domain) -> None:
        """Raise an InputError if a factor vanishes or changes sign on a grid over the domain."""
        for name, reciprocal in self.reciprocals.items():
            values = domain.evaluate([reciprocal], probe_points(domain))
            if not (np.isfinite(values).all() and (values * values[0] > 0).all()):
                raise InputError(
                    f"the factor of the time derivative of {name} vanishes within the parameters' "
                    "ranges; narrow them"
                )

    def _divide(self, name: str, theta: Expression, low: float, high: float) -> float:
        """Record the reciprocal of a field whose weight s ranges from low to high, of one sign.

        This also updates `least`. It returns the scale, which is the end of the larger magnitude.
        """
        scale = max(low, high, key=abs)
        self.reciprocals[name] = Expression.parse(1 / scale) / theta
        self.least = min(self.least, low / scale, high / scale)
        return scale


def factors_of_form(symbols: Symbols, form: ufl.Form) -> TimeFactors:
    """Collective. Return the time factors of a mass form M(u, v; mu) that the user wrote in UFL.

    The form must be a sum over the fields of theta_f(mu) M_f(u_f, v_f), with each M_f symmetric and
    definite. An InputError is raised if it is found not to be. The weight s at a degree of freedom
    is taken as the diagonal entry of M_f over that of the L2 product.

    The `mass` of the result is the sum of M_f / scale_f, plus the L2 product of each constraint
    field. Its `shapes` are empty.
    """
    space = symbols.space
    terms = split_terms(symbols, [WeakTerm(ONE, form)])
    if terms.constant or terms.quadratic or terms.general:
        raise InputError(
            "it must be linear in the trial function, and each of its factors a function of the "
            "parameters times one of the place"
        )
    plain = l2_product(symbols).assembled(symbols.domain.middle)
    for _, matrix in terms.linear:
        _require_symmetric_blocks(space, matrix)

    factors = TimeFactors()
    middle = symbols.domain.named(symbols.domain.middle)
    scales = {}
    for name in (name for name, own in space.fields.items() if not own.constraint):
        rows = space.mask(name)
        weights: dict[Expression, Any] = {}
        for theta, matrix in terms.linear:
            diagonal = matrix.getDiagonal().array[rows]
            if largest(space.comm, diagonal):
                weights[theta] = weights.get(theta, 0) + diagonal / plain.getDiagonal().array[rows]
        if len(weights) != 1:
            raise InputError(f"for {name}, {_NO_PRODUCT}")
        ((theta, weight),) = weights.items()
        (low,), (high,) = bounding_box(space.comm, weight[:, None])
        if not low * high > 0:
            raise InputError(f"for {name}, {_NOT_POSITIVE}")
        scale = factors._divide(name, theta, _rounded(low), _rounded(high))
        scales[name] = 1 / (scale * float(theta(middle)))
    factors.require_one_sign(symbols.domain)

    # With theta divided out, any point of the domain gives the same M.
    frozen = {symbols.parameters[name]: value for name, value in middle.items()}
    test = _scaled_by_field(space, symbols.test, scales)
    factors.mass = ufl.replace(form, frozen | {symbols.test: test})
    if len(scales) < len(space.fields):
        factors.mass += l2_product(symbols, dict.fromkeys(scales, 0)).form
    return factors


def _scaled_by_field(space: Space, function: Any, factors: Mapping[str, Any]) -> Any:
    """A function or test function of the whole space, with some fields multiplied by factors."""
    scalars = enumerate(space.scalars)
    return ufl.as_vector([factors.get(own.name, 1) * function[i] for i, (own, _) in scalars])


def _require_symmetric_blocks(space: Space, matrix: PETSc.Mat) -> None:
    """Collective. Raise an InputError if the matrix couples two fields, or is not symmetric.

    Both are tested by multiplying it with a vector of random signs in one field at a time.
    """
    signs = random_signs(space.ordering.positions, 0)
    for name in space.fields:
        rows = space.mask(name)
        image = multiply(matrix, signs * rows)
        if allreduce(space.comm, bool(image[~rows].any()), MPI.LOR):
            raise InputError(
                f"it puts the time derivative of {name} into another field's equation; test each "
                "field's time derivative with that field's own test function"
            )
        difference = (image - multiply(matrix, signs * rows, transpose=True))[rows]
        if largest(space.comm, difference) > _ASYMMETRY * largest(space.comm, image):
            raise InputError(f"its part for {name} must be symmetric")


def _rounded(weight: float) -> float:
    """Round to ten digits, since the later ones depend on the partition of the mesh."""
    return float(f"{weight:.10g}")
