"""Steady incompressible Navier-Stokes on Taylor-Hood elements, as a list of terms:

nu (grad u, grad v) - (p, div v) - (q, div u) + (u . grad u, v) - (f, v) = 0.

A viscosity that varies, with the shear rate or the place, gives (2 nu D(u), grad v) instead.
"""

from typing import Any

import basix.ufl
import numpy as np
import ufl

from hpcrom.equations.loads import add_force
from hpcrom.errors import InputError
from hpcrom.fom.conditions.multipoint import slip_sides
from hpcrom.fom.forms.builder import TermBuilder, range_of
from hpcrom.fom.forms.convection import Convection
from hpcrom.fom.forms.spectral import SpectralConvection, stokes_matrices
from hpcrom.fom.forms.terms import Quadratic, Terms, assemble
from hpcrom.fom.inertia import TimeFactors
from hpcrom.fom.space import Space
from hpcrom.fom.symbols import Symbols
from hpcrom.mesh.cells import MeshData
from hpcrom.mesh.census import Census
from hpcrom.study.checks import KeyedError, blaming, spread_points
from hpcrom.study.schema import SHEAR_RATE, Study
from hpcrom.symbolic.expressions import ONE, Expression

SPECTRAL_ORDER = 4
"""From this order on, tabulated bases take the place of generated kernels."""
COUPLING = 1
"""The place of the pressure and divergence among the linear terms."""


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

    def terms(self, symbols: Symbols, time: TimeFactors) -> Terms:
        space, (u, _), (v, _) = symbols.space, ufl.split(symbols.state), ufl.split(symbols.test)
        terms = Terms(multipliers=self.constraints, saddles=self.constraints)
        if symbols.deformation is None:
            self._add_on_fixed_mesh(terms, space)
        else:
            self._add_on_moving_mesh(terms, symbols)
        if not self.uniform:
            with blaming("fluid", "viscosity"):
                nu, builder = self.varying_viscosity(symbols), TermBuilder(symbols, terms)
                for mu in spread_points(self.study, 8):
                    if not (least := range_of(symbols, nu, mu)[0]) > 0:
                        where = self.study.domain.describe(mu)
                        raise InputError(f"it must be positive, but reaches {least:g} at {where}")
                builder.add(ONE, 2 * nu * ufl.inner(ufl.sym(space.grad(u)), space.grad(v)) * ufl.dx)
                for form in self.on_pressure_boundaries(symbols):
                    builder.add(ONE, form)
        if self.force is not None:
            with blaming("fluid", "force"):
                add_force(terms, symbols, self.force, ufl.dx)
        return terms

    def _add_on_fixed_mesh(self, terms: Terms, space: Space) -> None:
        terms.mass, laplacian, coupling, convection = _matrices(space)
        terms.quadratic.append((ONE, convection))
        terms.linear += [(self.viscosity, laplacian)] * self.uniform + [(ONE, coupling)]
        if self._slips:
            trial, test = ufl.TrialFunction(space.functions), ufl.TestFunction(space.functions)
            for factor, form in self._wall_forms(space, trial, test):
                terms.linear.append((factor, assemble(space, space.weighted(form))))

    def _add_on_moving_mesh(self, terms: Terms, symbols: Symbols) -> None:
        space, builder = symbols.space, TermBuilder(symbols, terms)
        (u, p), (v, q) = ufl.split(symbols.state), ufl.split(symbols.test)
        viscous, coupling = _stokes(space, u, p, v, q)
        forms = [(self.viscosity, viscous * ufl.dx)] * self.uniform + [(ONE, coupling * ufl.dx)]
        forms.append((ONE, ufl.inner(ufl.grad(u) * u, v) * ufl.dx))
        forms += self._wall_forms(space, symbols.state, symbols.test) if self._slips else []
        for factor, form in forms:
            builder.add(factor, form)

    def _wall_forms(self, space: Space, trial: Any, test: Any) -> list[tuple[Expression, ufl.Form]]:
        (u, p), (v, q) = ufl.split(trial), ufl.split(test)
        viscous, pushing = self.on_slip_walls(space, u, p, v)
        forms = [(ONE, pushing), (ONE, self.on_slip_walls(space, v, q, u)[1])]
        return forms + [(self.viscosity, viscous)] * self.uniform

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


def _stokes(space: Space, u: Any, p: Any, v: Any, q: Any) -> tuple[Any, Any]:
    """The integrands of the Laplacian, and of the coupling -p div v - q div u."""
    return ufl.inner(space.grad(u), space.grad(v)), -(p * space.div(v) + q * space.div(u))


def _matrices(space: Space) -> tuple[Any, Any, Any, Quadratic]:
    """The mass if it comes with the others, the Laplacian, the coupling, and the convection."""
    velocity, pressure = space.fields.values()
    degree = 2 * velocity.element.degree + 2 * (space.data.degree - 1)
    if velocity.element.degree >= SPECTRAL_ORDER and not space.axisymmetric:
        mass, laplacian, coupling = stokes_matrices(space, velocity, pressure, degree)
        return mass, laplacian, coupling, SpectralConvection(space, velocity)
    (u, p), (v, q) = ufl.TrialFunctions(space.functions), ufl.TestFunctions(space.functions)
    dx = ufl.dx(degree=degree + space.axisymmetric)
    laplacian, coupling = (
        assemble(space, space.weighted(f * dx)) for f in _stokes(space, u, p, v, q)
    )

    def convection(a: Any, b: Any) -> ufl.Form:
        carried = ufl.grad(ufl.split(b)[0]) * ufl.split(a)[0]
        return space.weighted(
            ufl.inner(carried, v) * ufl.dx(degree=degree + velocity.element.degree + 1)
        )

    tuned = Quadratic(space, convection) if space.axisymmetric else Convection(space, velocity)
    return None, laplacian, coupling, tuned
