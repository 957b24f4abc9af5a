"""A thin wall cuts the fields that it names and their multipliers, and lets the others pass."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from meshing import box, curved, tag, write_gmsh
from ranks import on_ranks

from hpcrom.equations.build import build_problem
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.solvers.nonlinear.newton import newton
from hpcrom.study.loader import study_from

EQUATIONS = """
import basix.ufl
from ufl import div, dot, grad, inner

constraints = ["p", "potential"]

def spaces(cell, dimension, order):
    linear = basix.ufl.element("Lagrange", cell, 1)
    flow = basix.ufl.element("Lagrange", cell, 2, shape=(dimension,))
    quadratic = basix.ufl.element("Lagrange", cell, 2)
    return {"u": flow, "T": quadratic, "p": linear, "potential": linear}

def terms(state, test, mesh):
    u, t, p, phi = (state[name] for name in ("u", "T", "p", "potential"))
    v, s, q, psi = (test[name] for name in ("u", "T", "p", "potential"))
    flow = inner(grad(u), grad(v)) - p * div(v) - q * div(u) - COMPLIANCE * p * q
    current = dot(grad(phi) - u, grad(psi)) + phi.dx(1) * v[0]
    return [(1, (flow + current + dot(grad(t), grad(s))) * mesh.dx)]
"""
REST = {"u": [0, 0]}
ENDS = {"left": {"T": 0, "potential": 0}, "right": {"T": "a", "potential": 1}}


def written(folder, compliance=0, second_order=False):
    """The rectangle (0, 2) x (0, 1), parted at x = 1."""
    mesh = tag(box("triangle", (0, 2, 4), (0, 1, 3)), wall=lambda x, y: x == 1)
    write_gmsh(folder / "mesh.msh", curved(mesh) if second_order else mesh)
    (folder / "equations.py").write_text(f"COMPLIANCE = {compliance}\n{EQUATIONS}")
    return folder


def build(folder, wall, comm=MPI.COMM_SELF, ends=ENDS):
    boundaries = ends | {"wall": wall, "sides": {"where": 1} | REST}
    given = {
        "parameters": {"a": [1, 3]},
        "mesh": {"file": str(folder / "mesh.msh")},
        "equations": {"file": str(folder / "equations.py")},
        "boundary": boundaries,
    }
    return build_problem(study_from(given, Path()), comm)


def error(problem, **exact):
    """The largest at the nodes, at a = 2."""
    system, mu = FullOrderSystem(problem), np.array([2.0])
    state = newton(system, system.rest(mu), mu, 1e-12)
    misses = np.abs(problem.interpolate(exact, mu, state) - state)
    return problem.model.comm.allreduce(misses.max(), MPI.MAX)


def passing(problem):
    """The fields that have values which follow from others."""
    model = problem.model
    return {name for name in model.space.fields if model.dependent[model.space.mask(name)].any()}


def conduction_error(folder, comm=MPI.COMM_WORLD):
    return error(build(folder, REST, comm), T=["x"], potential=["x / 2"], u=[0, 0])


def test_heat_and_current_pass_a_wall_that_stops_the_flow(tmp_path):
    problem = build(written(tmp_path), REST)
    assert error(problem, T=["x"], potential=["x / 2"], u=[0, 0]) < 1e-12
    assert passing(problem) == {"T", "potential"}
    assert problem.warnings == []


def test_flow_passes_a_wall_that_holds_the_temperature(tmp_path):
    profile = ["y * (1 - y)", 0]
    ends = {"left": {"T": 0, "u": profile, "potential": 0}, "right": {"T": 0}}
    problem = build(written(tmp_path), {"T": "a"}, ends=ends)
    assert passing(problem) == {"u", "p", "potential"}
    assert error(problem, T=["2 - 2 * abs(x - 1)"]) < 1e-12


def test_a_natural_condition_insulates(tmp_path):
    problem = build(written(tmp_path), REST | {"natural": True})
    assert problem.model.multipoint is None
    system, mu = FullOrderSystem(problem), np.array([2.0])
    state = newton(system, system.rest(mu), mu, 1e-12)
    temperatures = state[problem.model.space.mask("T")]
    assert np.unique(temperatures.round(12)).tolist() == [0, 2]


@pytest.mark.slow
def test_the_pressure_of_a_compressible_material_jumps_too(tmp_path):
    assert passing(build(written(tmp_path, compliance=1e-3), REST)) == {"T", "potential"}


@pytest.mark.slow
def test_two_ranks_on_curved_cells(tmp_path):
    assert on_ranks(2, conduction_error, written(tmp_path, second_order=True), timeout=120) < 1e-12
