"""The jet as a user of DOLFINx would solve it: `NonlinearProblem`, Newton's method and MUMPS."""

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import ufl
from common import Setup

from hpcrom.equations.build import build_problem
from hpcrom.study.loader import load_study

# No tighter than it takes to match the snapshots: a last step of 1e-6 leaves about its square.
OPTIONS = {
    "snes_type": "newtonls",
    "snes_linesearch_type": "none",
    "snes_atol": 1e-13,
    "snes_rtol": 0,
    "snes_stol": 1e-6,
    "snes_error_if_not_converged": True,
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
}
JIT = {"cffi_extra_compile_args": ["-O3", "-march=native"]}


class PlainNewton:
    """It shares only the mesh and the function space with hpcrom, so that states compare."""

    def __init__(self, setup: Setup) -> None:
        self.problem = build_problem(load_study("jet-paper", setup.overrides), MPI.COMM_WORLD)
        space = self.problem.model.space.functions
        self.state, self.viscosity = (
            dolfinx.fem.Function(space),
            dolfinx.fem.Constant(space.mesh, 1.0),
        )
        (u, p), (v, q) = ufl.split(self.state), ufl.TestFunctions(space)
        form = self.viscosity * ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(ufl.grad(u) * u, v)
        form -= p * ufl.div(v) + q * ufl.div(u)
        velocities = space.sub(0).collapse()[0]
        inflow = dolfinx.fem.Function(velocities)
        inflow.interpolate(
            lambda x: np.array(
                [np.maximum(0.25 - (x[1] - 3) ** 2, 0) * np.isclose(x[0], 0), 0 * x[0]]
            )
        )
        walls = dolfinx.fem.locate_dofs_geometrical(
            (space.sub(0), velocities), lambda x: np.isclose(x[0], 0) | np.isclose(abs(x[1] - 3), 3)
        )
        self.newton = dolfinx.fem.petsc.NonlinearProblem(
            form * ufl.dx,
            self.state,
            bcs=[dolfinx.fem.dirichletbc(inflow, walls, space.sub(0))],
            petsc_options_prefix="plain_",
            petsc_options=OPTIONS,
            jit_options=JIT,
        )
        self.factorizations = 0

    def solve(self, reynolds: float, start: np.ndarray) -> np.ndarray:
        self.viscosity.value, self.state.x.array[:] = 1 / (4 * reynolds), start
        self.newton.solve()
        self.factorizations += self.newton.solver.getIterationNumber()
        return self.state.x.array.copy()
