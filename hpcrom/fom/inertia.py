"""Time derivatives with a factor: theta(mu) M_f du/dt + F_f(u; mu) = 0 for a field f.

The field's equation is divided by theta, and by the largest weight that M_f gives a place. So the
mass matrix stays the same for all parameters, and holds only how that weight varies in space.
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
"""On a mesh that moves, a factor's range is taken over so many shapes, beside the middle one."""
_ASYMMETRY = 1e-10
"""Relative. A larger difference between M v and M^T v is no round-off."""


@dataclass
class TimeFactors:
    """How the time derivatives differ from the plain du/dt.

    Attributes:
        reciprocals: by field, what its equation has been multiplied by, if by anything.
        shapes: by field, the UFL factor in its L2 product, if a formula gave one that varies.
        mass: M as a form in the state and the test function, unless M is the L2 product. For a
            constraint field it holds that field's L2 product.
        least: the least weight that M gives any place, where the L2 product gives 1.
    """

    reciprocals: dict[str, Expression] = field(default_factory=dict)
    shapes: dict[str, Any] = field(default_factory=dict)
    mass: ufl.Form | None = None
    least: float = 1.0

    def add_formula(self, symbols: Symbols, name: str, factor: Expression) -> None:
        """Collective. Give the time derivative of a field the factor theta(mu) s(x)."""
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
        """The weak form with each field's equation multiplied by its reciprocal."""
        if not self.reciprocals:
            return weak_form
        factors = {name: symbols(factor) for name, factor in self.reciprocals.items()}
        test = {symbols.test: _scaled_by_field(symbols.space, symbols.test, factors)}
        return [replace(term, form=ufl.replace(term.form, test)) for term in weak_form]

    def require_one_sign(self, domain: Domain) -> None:
        """Refuse a factor that vanishes or changes its sign within the domain."""
        for name, reciprocal in self.reciprocals.items():
            values = domain.evaluate([reciprocal], probe_points(domain))
            if not (np.isfinite(values).all() and (values * values[0] > 0).all()):
                raise InputError(
                    f"the factor of the time derivative of {name} vanishes within the parameters' "
                    "ranges; narrow them"
                )

    def _divide(self, name: str, theta: Expression, low: float, high: float) -> float:
        """Note the divisor of an equation whose weights range from low to high, of one sign.

        Returns the weight of the largest magnitude, by which the field's mass is to be divided.
        """
        scale = max(low, high, key=abs)
        self.reciprocals[name] = Expression.parse(1 / scale) / theta
        self.least = min(self.least, low / scale, high / scale)
        return scale


def factors_of_form(symbols: Symbols, form: ufl.Form) -> TimeFactors:
    """Collective. Those of a form M(u, v; mu), in the state and the test function.

    It must be a sum over the fields of theta_f(mu) M_f(u_f, v_f), with each M_f symmetric and
    definite. The weight that M_f gives a place is taken as its diagonal over the L2 product's.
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
    """Collective. Refuse a matrix that couples two fields, or that is not symmetric."""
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
    """Without the last digits, which depend on the partition."""
    return float(f"{weight:.10g}")
