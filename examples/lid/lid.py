"""The lid-driven cavity, as an ordinary DOLFINx script on a mixed Taylor-Hood space.

    (u . grad) u - lap u / Re + grad p = 0,    div u = 0,

with no slip on the walls, and the pressure held at zero in one corner. `python lid.py` solves it
once, and `hpcrom run lid.py -o lid` makes a model of it.
"""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

import hpcrom


def lid_velocity(x):
    """That of the lid falls to zero at the corners. The other walls rest."""
    return np.stack([np.isclose(x[1], 1) * 16 * x[0] ** 2 * (1 - x[0]) ** 2, 0 * x[0]])


def cavity(comm):
    """The residual, the state, its conditions, the Reynolds number and the kinetic energy."""
    domain = mesh.create_unit_square(comm, 20, 20)
    velocity = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    pressure = basix.ufl.element("Lagrange", "triangle", 1)
    W = fem.functionspace(domain, basix.ufl.mixed_element([velocity, pressure]))
    w = fem.Function(W)
    u, p = ufl.split(w)
    v, q = ufl.TestFunctions(W)
    Re = fem.Constant(domain, 100.0)

    V, _ = W.sub(0).collapse()
    walls = fem.Function(V)
    walls.interpolate(lid_velocity)
    domain.topology.create_connectivity(1, 2)
    on_walls = fem.locate_dofs_topological(
        (W.sub(0), V), 1, mesh.exterior_facet_indices(domain.topology)
    )
    Q, _ = W.sub(1).collapse()
    corner = fem.locate_dofs_geometrical((W.sub(1), Q), lambda x: np.isclose(x[0] + x[1], 0))
    bcs = [
        fem.dirichletbc(walls, on_walls, W.sub(0)),
        fem.dirichletbc(fem.Function(Q), corner, W.sub(1)),
    ]

    F = (ufl.dot(ufl.grad(u) * u, v) + ufl.inner(ufl.grad(u), ufl.grad(v)) / Re) * ufl.dx
    F -= (p * ufl.div(v) + q * ufl.div(u)) * ufl.dx
    return F, w, bcs, Re, 0.5 * ufl.dot(u, u) * ufl.dx


def solve(comm, reynolds):
    """The state and its kinetic energy, by Newton's method from rest."""
    F, w, bcs, Re, energy = cavity(comm)
    Re.value = reynolds
    options = {"snes_rtol": 1e-12, "snes_error_if_not_converged": True, "ksp_type": "preonly"}
    options |= {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    NonlinearProblem(F, w, bcs=bcs, petsc_options_prefix="lid", petsc_options=options).solve()
    return w, comm.allreduce(fem.assemble_scalar(fem.form(energy)))


def problem(comm):
    F, w, bcs, Re, energy = cavity(comm)
    return hpcrom.Problem(F, w, bcs, parameters={"Re": (Re, 10, 400)}, outputs={"energy": energy})


if __name__ == "__main__":
    print("kinetic energy:", solve(MPI.COMM_WORLD, 100.0)[1])
