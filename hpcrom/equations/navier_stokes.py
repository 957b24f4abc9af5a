"""Steady incompressible Navier-Stokes on Taylor-Hood elements, as a weak form:

    nu (grad u, grad v) - (p, div v) - (q, div u) + (u . grad u, v) - (f, v) = 0.

A viscosity that varies, with the shear rate or the place, gives (2 nu D(u), grad v) instead, with
the rate of strain D. The same form serves a plane, a body of revolution and a mesh that moves.
"""

from functools import partial
from typing import Any

import basix.ufl
import numpy as np
import ufl

from hpcrom.equations.conditions import slip_sides, slip_walls
from hpcrom.equations.loads import force_terms
from hpcrom.errors import InputError, KeyedError, blaming
from hpcrom.fom.forms.builder import range_of
from hpcrom.fom.forms.rules import with_dolfinx_degrees
from hpcrom.fom.forms.terms import WeakTerm
from hpcrom.fom.space import Space
from hpcrom.fom.symbols import Symbols
from hpcrom.mesh.cells import MeshData
from hpcrom.mesh.census import Census
from hpcrom.study.designs import spread_points
from hpcrom.study.schema import Study
from hpcrom.study.values import SHEAR_RATE
from hpcrom.symbolic.expressions import ONE, Expression

_VISCOSITY_CHECKS = 8
"""A viscosity that varies must be positive at so many points of the parameter domain."""


class NavierStokes:
    """The equations of a study's [fluid].

    Attributes:
        uniform: whether the viscosity depends on the parameters alone.
    """

    constraints = ("pressure",)

    def __init__(self, study: Study) -> None:
        assert study.fluid is not None
        self.study = study
        self.force = study.fluid.force
        self.viscosity = Expression.parse(study.fluid.viscosity)
        self.uniform = self.viscosity.names <= set(study.parameters)

    def elements(self, mesh: MeshData | Census, order: int) -> dict[str, ufl.AbstractFiniteElement]:
        """The element of each field: the velocity has this order, and the pressure one less."""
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
        if slip_walls(self.study):
            terms += self._slip_terms(symbols)
        if not self.uniform:
            terms += self._varying_stress(symbols)
        if self.force is not None:
            terms += force_terms(symbols, self.force, ufl.dx, ("fluid", "force"))
        return terms

    def varying_viscosity(self, symbols: Symbols) -> Any:
        """The viscosity as a UFL expression, which may hold the shear rate of the state."""
        velocity, _ = ufl.split(symbols.state)
        return symbols(self.viscosity, {SHEAR_RATE: symbols.shear_rate(velocity)})

    def on_slip_walls(self, space: Space, u: Any, p: Any, v: Any) -> tuple[ufl.Form, ufl.Form]:
        """The integrals of (grad(u)^T n - div(u) n) . v and of p n . v over the slip walls.

        Both vanish on a flat wall. The first, times a uniform viscosity, makes the shear stress
        vanish on a curved wall, and not du/dn. The second keeps the pressure from pushing along the
        wall where the normals at the nodes are not those of the facets.
        """
        normal = ufl.FacetNormal(space.mesh)
        wall = space.surface(slip_sides(space, self.study))
        bending = ufl.grad(u).T * normal - space.div(u) * normal
        return ufl.dot(bending, v) * wall, p * ufl.dot(normal, v) * wall

    def on_pressure_boundaries(self, symbols: Symbols) -> list[ufl.Form]:
        """The integral of -nu grad(u)^T n . v over the boundaries with a pressure, if any.

        With a viscosity that varies, it lets a developed flow pass through them undisturbed.
        """
        space = symbols.space
        boundaries = enumerate(self.study.boundary.values())
        ends = [number for number, boundary in boundaries if "pressure" in boundary.values]
        if not ends:
            return []
        u, _ = ufl.split(symbols.state)
        v, _ = ufl.split(symbols.test)
        shear = self.varying_viscosity(symbols) * ufl.grad(u).T * ufl.FacetNormal(space.mesh)
        return [-ufl.dot(shear, v) * space.surface(np.isin(space.marks, ends))]

    def _slip_terms(self, symbols: Symbols) -> list[WeakTerm]:
        """The terms of `on_slip_walls`, with the transpose of the second in the mass balance."""
        space = symbols.space
        u, p = ufl.split(symbols.state)
        v, q = ufl.split(symbols.test)
        viscous, pushing = self.on_slip_walls(space, u, p, v)
        _, leaking = self.on_slip_walls(space, v, q, u)
        parts = [(ONE, pushing), (ONE, leaking)]
        if self.uniform:
            parts.append((self.viscosity, viscous))
        terms = []
        for coefficient, form in parts:
            if not symbols.moves:  # The degrees then leave room for the curved facets.
                form = with_dolfinx_degrees(form, axisymmetric=space.axisymmetric)
            terms.append(WeakTerm(coefficient, form))
        return terms

    def _varying_stress(self, symbols: Symbols) -> list[WeakTerm]:
        """Collective. The viscous terms for a viscosity that varies, which must be positive."""
        space = symbols.space
        u, _ = ufl.split(symbols.state)
        v, _ = ufl.split(symbols.test)
        blame = partial(blaming, "fluid", "viscosity")
        with blame():
            nu = self.varying_viscosity(symbols)
            for mu in spread_points(symbols.reach, _VISCOSITY_CHECKS):
                least, _ = range_of(symbols, nu, mu)
                if not least > 0:
                    where = symbols.domain.describe(mu)
                    raise InputError(f"it must be positive, but reaches {least:g} at {where}")
        stress = 2 * nu * ufl.inner(ufl.sym(space.grad(u)), space.grad(v)) * ufl.dx
        forms = [stress, *self.on_pressure_boundaries(symbols)]
        return [WeakTerm(ONE, form, blame) for form in forms]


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
