"""Steady incompressible Navier-Stokes on Taylor-Hood elements, as a list of terms:

nu (grad u, grad v) - (p, div v) - (q, div u) + (u . grad u, v) - (f, v) = 0.
"""

import basix.ufl
import ufl

from hpcrom.fom.convection import Convection
from hpcrom.fom.data import loads
from hpcrom.fom.space import Space
from hpcrom.fom.spectral import SpectralConvection, stokes_matrices
from hpcrom.fom.terms import Terms, assemble, assemble_mass
from hpcrom.mesh.cells import MeshData
from hpcrom.mesh.census import Census
from hpcrom.study.checks import blaming
from hpcrom.study.expressions import ONE, Expression
from hpcrom.study.schema import Fluid

SPECTRAL_ORDER = 4
"""From this order on, tabulated bases take the place of generated kernels."""
COUPLING = 1
"""The place of the pressure and divergence among the linear terms."""


class NavierStokes:
    constraints = ("pressure",)

    def __init__(self, fluid: Fluid) -> None:
        self.fluid = fluid

    def elements(self, mesh: MeshData | Census, order: int) -> dict[str, ufl.AbstractFiniteElement]:
        return {
            "velocity": basix.ufl.element("Lagrange", mesh.cell, order, shape=(mesh.dimension,)),
            "pressure": basix.ufl.element("Lagrange", mesh.cell, order - 1),
        }

    def terms(self, space: Space) -> Terms:
        velocity, pressure = space.fields.values()
        degree = 2 * velocity.element.degree + 2 * (space.data.degree - 1)
        convection: Convection
        if velocity.element.degree >= SPECTRAL_ORDER:
            mass, laplacian, coupling = stokes_matrices(space, velocity, pressure, degree)
            convection = SpectralConvection(space, velocity)
        else:
            u, p = ufl.TrialFunctions(space.functions)
            v, q = ufl.TestFunctions(space.functions)
            dx = ufl.dx(degree=degree)
            mass = assemble_mass(space)
            laplacian = assemble(space, ufl.inner(ufl.grad(u), ufl.grad(v)) * dx)
            coupling = assemble(space, -(p * ufl.div(v) + q * ufl.div(u)) * dx)
            convection = Convection(space, velocity)
        terms = Terms(mass, self.constraints, quadratic=[(ONE, convection)])
        terms.linear += [(Expression.parse(self.fluid.viscosity), laplacian), (ONE, coupling)]
        if self.fluid.force is not None:
            with blaming("fluid", "force"):
                terms.constant += loads(space, velocity, self.fluid.force, ufl.dx)
        return terms
