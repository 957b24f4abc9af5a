"""Steady incompressible Navier-Stokes on Taylor-Hood elements, as a list of terms:

nu (grad u, grad v) - (p, div v) - (q, div u) + (u . grad u, v) - (f, v) = 0.

A viscosity that varies, with the shear rate or the place, gives (2 nu D(u), grad v) instead.
"""

from functools import partial
from typing import Any

import basix.ufl
import numpy as np
import ufl

from hpcrom.equations.loads import force_terms
from hpcrom.errors import InputError
from hpcrom.fom.conditions.multipoint import slip_sides
from hpcrom.fom.forms.builder import build_terms, range_of
from hpcrom.fom.forms.rules import with_dolfinx_degrees
from hpcrom.fom.forms.terms import Terms, WeakTerm
from hpcrom.fom.inertia import TimeFactors
from hpcrom.fom.space import Space
from hpcrom.fom.symbols import Symbols
from hpcrom.mesh.cells import MeshData
from hpcrom.mesh.census import Census
from hpcrom.study.checks import KeyedError, blaming, spread_points
from hpcrom.study.schema import SHEAR_RATE, Study
from hpcrom.symbolic.expressions import ONE, Expression


class NavierStokes:
    """The viscosity is `uniform` if it depends on the parameters alone."""

    constraints = ("pressure",)

    def __init__(self, study: Study) -> None:
        assert study.fluid is not None
        self.study, self.force, self.warnings = study, study.fluid.force, list[str]()
        self.viscosity = Expression.parse(study.fluid.viscosity)
        self.uniform = self.viscosity.names <= set(study.parameters)
        self._slips = any(boundary.slip is True for boundary in study.boundary.values())

    def elements(self, mesh: MeshData | Census, order: int) -> dict[str, ufl.AbstractFiniteElement]:
        if mesh.dimension == 1:
            raise KeyedError(("mesh",), "a [fluid] needs the axes x and y")
        return {
            "velocity": basix.ufl.element("Lagrange", mesh.cell, order, shape=(mesh.dimension,)),
            "pressure": basix.ufl.element("Lagrange", mesh.cell, order - 1),
        }

    def weak_form(self, symbols: Symbols) -> list[WeakTerm]:
        """Collective. The equations with the body force, but without the loads on boundaries."""
        space = symbols.space
        u, p = ufl.split(symbols.state)
        v, q = ufl.split(symbols.test)
        dx_stokes, dx_convection = _measures(symbols)
        terms = []
        if self.uniform:
            laplacian = ufl.inner(space.grad(u), space.grad(v))
            terms.append(WeakTerm(self.viscosity, laplacian * dx_stokes))
        terms.append(WeakTerm(ONE, -(p * space.div(v) + q * space.div(u)) * dx_stokes))
        terms.append(WeakTerm(ONE, ufl.inner(ufl.grad(u) * u, v) * dx_convection))
        if self._slips:
            terms += self._slip_terms(symbols)
        if not self.uniform:
            terms += self._varying_stress(symbols)
        if self.force is not None:
            terms += force_terms(symbols, self.force, ufl.dx, ("fluid", "force"))
        return terms

    def terms(self, symbols: Symbols, time: TimeFactors) -> Terms:
        return build_terms(symbols, self.weak_form(symbols))

    def _slip_terms(self, symbols: Symbols) -> list[WeakTerm]:
        """The terms of `on_slip_walls`, and the transpose of the pressure's, for the mass balance."""
        space = symbols.space
        u, p = ufl.split(symbols.state)
        v, q = ufl.split(symbols.test)
        viscous, pushing = self.on_slip_walls(space, u, p, v)
        _, leaking = self.on_slip_walls(space, v, q, u)
        parts = [(ONE, pushing), (ONE, leaking)]
        if self.uniform:
            parts.append((self.viscosity, viscous))
        if not symbols.moves:
            parts = [
                (c, with_dolfinx_degrees(f, axisymmetric=space.axisymmetric)) for c, f in parts
            ]
        return [WeakTerm(coefficient, form) for coefficient, form in parts]

    def _varying_stress(self, symbols: Symbols) -> list[WeakTerm]:
        """Collective. The viscous terms for a viscosity that varies, which must be positive."""
        space = symbols.space
        u, _ = ufl.split(symbols.state)
        v, _ = ufl.split(symbols.test)
        blame = partial(blaming, "fluid", "viscosity")
        with blame():
            nu = self.varying_viscosity(symbols)
            for mu in spread_points(self.study, 8):
                least, _ = range_of(symbols, nu, mu)
                if not least > 0:
                    where = self.study.domain.describe(mu)
                    raise InputError(f"it must be positive, but reaches {least:g} at {where}")
        stress = 2 * nu * ufl.inner(ufl.sym(space.grad(u)), space.grad(v)) * ufl.dx
        forms = [stress, *self.on_pressure_boundaries(symbols)]
        return [WeakTerm(ONE, form, blame) for form in forms]

    def varying_viscosity(self, symbols: Symbols) -> Any:
        return symbols(
            self.viscosity, {SHEAR_RATE: symbols.shear_rate(ufl.split(symbols.state)[0])}
        )

    def on_slip_walls(self, space: Space, u: Any, p: Any, v: Any) -> tuple[ufl.Form, ufl.Form]:
        """Two terms that vanish on a flat wall, the first to be multiplied by a uniform viscosity.

        The first makes the shear stress vanish on a curved wall, and not du/dn. The second keeps
        the pressure from pushing along the wall where the nodes' normals are not the facets'.
        """
        normal, wall = ufl.FacetNormal(space.mesh), space.surface(slip_sides(space, self.study))
        bending = ufl.grad(u).T * normal - space.div(u) * normal
        return ufl.dot(bending, v) * wall, p * ufl.dot(normal, v) * wall

    def on_pressure_boundaries(self, symbols: Symbols) -> list[ufl.Form]:
        """For a varying viscosity: the term that lets a developed flow pass through them."""
        space, (u, _), (v, _) = symbols.space, ufl.split(symbols.state), ufl.split(symbols.test)
        ends = [i for i, b in enumerate(self.study.boundary.values()) if "pressure" in b.values]
        shear = self.varying_viscosity(symbols) * ufl.grad(u).T * ufl.FacetNormal(space.mesh)
        return [-ufl.dot(shear, v) * space.surface(np.isin(space.marks, ends))] * bool(ends)


def _measures(symbols: Symbols) -> tuple[ufl.Measure, ufl.Measure]:
    """The measures of the Stokes terms and of convection.

    On a fixed mesh their degrees leave room for curved cells, and for the terms u_r / r on a body
    of revolution. On a mesh that moves, the degrees follow from that of the deformation.
    """
    if symbols.moves:
        return ufl.dx, ufl.dx
    space = symbols.space
    order = space.field("velocity").element.degree
    curvature = space.data.degree - 1
    stokes = 2 * order + 2 * curvature
    if space.axisymmetric:
        return ufl.dx(degree=stokes + 1), ufl.dx(degree=stokes + order + 1)
    gradient = order - 1 if space.data.simplex else order
    return ufl.dx(degree=stokes), ufl.dx(degree=2 * order + gradient + curvature)
