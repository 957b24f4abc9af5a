"""Quadrature rules, and the choice of one for each integral."""

from dataclasses import dataclass
from numbers import Integral

import basix
import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, extract_elements
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.algorithms.compute_form_data import preprocess_form

from hpcrom.errors import InputError
from hpcrom.study.domain import Array


@dataclass(frozen=True, eq=False)
class Rule:
    """A quadrature rule, in the terms of a UFL measure's metadata.

    Attributes:
        degree: that of the polynomials which it integrates exactly.
        scheme: "default", "vertex", or the name of another family of Basix, such as "GLL".
        custom: the points and the weights, if they are given outright.
    """

    degree: int
    scheme: str = "default"
    custom: tuple[Array, Array] | None = None

    def on(self, shape: basix.CellType) -> tuple[Array, Array]:
        """The points, (points, dimension), and the weights on a reference cell of this shape."""
        if self.custom is not None:
            return self.custom
        if self.scheme == "vertex":
            vertices = np.asarray(basix.geometry(shape))
            return vertices, np.full(len(vertices), basix.cell.volume(shape) / len(vertices))
        try:
            family = basix.quadrature.string_to_type(self.scheme)
            points, weights = basix.make_quadrature(shape, self.degree, family)
        except (KeyError, ValueError, RuntimeError):
            raise InputError(
                f"Basix has no quadrature rule {self.scheme!r} of degree {self.degree} "
                f"on a {shape.name}; leave quadrature_rule out, or lower the degree"
            ) from None
        return np.asarray(points), np.asarray(weights)


def stated_rule(integral: ufl.Integral, default_degree: int) -> Rule:
    """The rule that the integral's measure asks for, with this degree if it states none.

    As in DOLFINx, a coefficient in a quadrature element imposes the rule of that element.
    """
    metadata = integral.metadata()
    degree = _stated_degree(integral)
    if degree is None:
        degree = default_degree
    imposed = [e.custom_quadrature() for e in extract_elements(integral) if e.has_custom_quadrature]
    if imposed:
        if integral.integral_type() != "cell":
            raise InputError("a function in a quadrature element has no values on facets")
        points, weights = imposed[0]
        if any(other.shape != points.shape or (other != points).any() for other, _ in imposed):
            raise InputError("the quadrature elements of one integral must have the same points")
        return Rule(degree, custom=(points, weights))
    scheme = metadata.get("quadrature_rule", "default")
    if scheme == "custom":
        points = np.asarray(metadata["quadrature_points"], float)
        weights = np.asarray(metadata["quadrature_weights"], float)
        return Rule(degree, custom=(points, weights))
    return Rule(degree, scheme)


def with_dolfinx_degrees(form: ufl.Form, *, axisymmetric: bool = False) -> ufl.Form:
    """The form with a stated degree in each integral: the one that DOLFINx would take for it.

    That is UFL's estimate for the integrand and the Jacobian determinant of the cell or facet. On a
    body of revolution it includes the weight r, which the form itself lacks.
    """
    integrals = []
    for integral in preprocess_form(form, False).integrals():
        degree = _stated_degree(integral)
        if degree is None:
            _, determinant = compute_integrand_scaling_factor(integral)
            degree = estimate_total_polynomial_degree(integral) + determinant
            if axisymmetric:
                degree += integral.ufl_domain().ufl_coordinate_element().embedded_superdegree
        metadata = integral.metadata() | {"quadrature_degree": degree}
        integrals.append(integral.reconstruct(metadata=metadata))
    return ufl.Form(integrals)


def _stated_degree(integral: ufl.Integral) -> int | None:
    """The quadrature degree of its measure. As in DOLFINx, a negative one states nothing."""
    degree = integral.metadata().get("quadrature_degree", -1)
    if not isinstance(degree, Integral):
        raise InputError(f"a quadrature degree must be a whole number, not {degree!r}")
    return None if degree < 0 else int(degree)
