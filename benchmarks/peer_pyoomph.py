"""The jet's diagram by pyoomph, in the peers' environment: python peer_pyoomph.py IN.npz OUT.npz

On the given triangles, with Taylor-Hood elements, it solves at the given points of both branches,
takes four eigenvalues at each, and locates the pitchfork by its own extended system.
"""

import sys
import time
from pathlib import Path

import numpy as np
from pyoomph import DirichletBC, MeshTemplate, Problem
from pyoomph.equations.navier_stokes import NavierStokesEquations
from pyoomph.expressions import grad, identity_matrix, var

given = np.load(sys.argv[1])


class Channel(MeshTemplate):
    def define_geometry(self) -> None:
        domain, points = self.new_domain("fluid"), given["points"]
        nodes = [self.add_node_unique(*point) for point in points.tolist()]
        for cell in given["cells"].tolist():
            (a, b), (c, d) = points[cell[1:]] - points[cell[0]]
            cell = cell if a * d > b * c else cell[::-1]
            domain.add_tri_2d_C1(*(nodes[i] for i in cell))
            for edge in zip(cell, [*cell[1:], cell[0]], strict=True):
                x, y = points[list(edge)].mean(axis=0)
                if x < 1e-9 or abs(y - 3) > 3 - 1e-9:
                    name = "inlet" if abs(y - 3) < 0.5 else "walls"
                    self.add_facet_to_boundary(name, [nodes[i] for i in edge])


class Jet(Problem):
    def define_problem(self) -> None:
        self.add_mesh(Channel())
        viscosity, y = 1 / (4 * self.get_global_parameter("Re")), var("coordinate_y")
        stress = viscosity * grad(var("velocity")) - var("pressure") * identity_matrix()
        equations = NavierStokesEquations(
            dynamic_viscosity=viscosity, stress_tensor=stress, symmetric_test_function=False
        )
        equations += DirichletBC(velocity_x=0.25 - (y - 3) ** 2, velocity_y=0) @ "inlet"
        equations += DirichletBC(velocity_x=0, velocity_y=0) @ "walls"
        self.add_equations(equations @ "fluid")


def main(problem: Jet) -> None:
    reynolds = problem.define_global_parameter(Re=5)
    problem.set_output_directory(str(Path(sys.argv[2]).with_suffix("")))
    problem.set_c_compiler("system").optimize_for_max_speed()
    problem.setup_for_stability_analysis(analytic_hessian=True)
    problem.newton_solver_tolerance = 1e-10  # By default its uy is off by 2e-4 on the finer mesh.
    problem.quiet()
    problem.initialise()
    start, mesh = time.perf_counter(), problem.get_mesh("fluid")  # Compiling is not timed.
    x, y = given["probe"]
    probe = min(mesh.nodes(), key=lambda node: np.hypot(node.x(0) - x, node.x(1) - y))
    index = mesh.get_nodal_field_indices()["velocity_y"]

    def solve(value: float, guess: np.ndarray | None = None) -> tuple[np.ndarray, float]:
        reynolds.value = value
        if guess is not None:
            problem.set_current_dofs(guess)
        problem.solve()
        return np.array(problem.get_current_dofs()[0]), problem.solve_eigenproblem(4)[0][0].real

    states, rates, values = [], [], given["symmetric"].tolist()
    for value in values:
        state, rate = solve(value, 2 * states[-1] - states[-2] if len(states) > 1 else None)
        states, rates = [*states, state], [*rates, rate]
    nearest = min(
        np.flatnonzero(np.array(rates) > 0)[0] - np.arange(2), key=lambda i: abs(rates[i])
    )
    solve(values[nearest], states[nearest])
    problem.activate_bifurcation_tracking("Re", "pitchfork")
    problem.solve()
    critical, states = reynolds.value, []
    lower, uy = critical + (100 - critical) * given["positions"] ** 2, []
    problem.switch_branch("Re", offset=lower[0] - critical, quiet=True)
    problem.go_to_param(Re=lower[0])
    for value in lower.tolist():
        if len(states) == 1:
            problem.go_to_param(Re=value)
        state, _ = solve(value, 2 * states[-1] - states[-2] if len(states) > 1 else None)
        states, uy = [*states, state], [*uy, -abs(probe.value(index))]
    np.savez(sys.argv[2], seconds=time.perf_counter() - start, critical=critical, uy=uy)


with Jet() as jet:
    main(jet)
