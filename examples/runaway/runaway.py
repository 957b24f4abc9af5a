"""Thermal runaway in a pile of two layers, as an ordinary DOLFINx script.

    -div(k grad T) = lam exp(T),    T = 0 on the ground,    -k dT/dn = Bi T on the top.

`python runaway.py` solves it once. The import of hpcrom and the function `problem` are all that was
added for `hpcrom run runaway.py -o runaway`.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

import hpcrom

TOP = 1
BIOT = 2.0


def pile(comm):
    """The residual, the temperature, its conditions, the reaction rate and the heat loss."""
    domain = mesh.create_rectangle(comm, [[0, 0], [2, 1]], [24, 12])
    V = fem.functionspace(domain, ("Lagrange", 2))
    T = fem.Function(V, name="temperature")
    v = ufl.TestFunction(V)
    lam = fem.Constant(domain, 1.0)

    # A poor conductor covers the left half of the pile.
    k = fem.Function(fem.functionspace(domain, ("DG", 0)))
    k.interpolate(lambda x: np.where((x[0] < 1) & (x[1] > 0.5), 0.3, 1.0))

    top = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[1], 1))
    ds = ufl.Measure("ds", domain=domain, subdomain_data=mesh.meshtags(domain, 1, top, TOP))
    ground = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], 0))
    bcs = [fem.dirichletbc(0.0, ground, V)]

    F = k * ufl.dot(ufl.grad(T), ufl.grad(v)) * ufl.dx - lam * ufl.exp(T) * v * ufl.dx
    F += BIOT * T * v * ds(TOP)
    return F, T, bcs, lam, BIOT * T * ds(TOP)


def solve(comm, rate):
    """The temperature and the heat that leaves through the top, by Newton's method."""
    F, T, bcs, lam, loss = pile(comm)
    lam.value = rate
    options = {"snes_rtol": 1e-12, "snes_error_if_not_converged": True, "ksp_type": "preonly"}
    options |= {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    NonlinearProblem(F, T, bcs=bcs, petsc_options_prefix="pile", petsc_options=options).solve()
    return T, comm.allreduce(fem.assemble_scalar(fem.form(loss)))


def problem(comm):
    F, T, bcs, lam, loss = pile(comm)
    return hpcrom.Problem(F, T, bcs, parameters={"lam": (lam, 0.5, 2)}, outputs={"loss": loss})


if __name__ == "__main__":
    print("heat loss:", solve(MPI.COMM_WORLD, 1.0)[1])
