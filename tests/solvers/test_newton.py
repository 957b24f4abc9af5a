"""Newton's method where chord steps mislead it."""

from mpi4py import MPI

import numpy as np
import pytest

from hpcrom.equations.build import build_problem
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.solvers.nonlinear.newton import newton
from hpcrom.study.loader import load_study

EQUATIONS = """
import basix.ufl
from ufl import Identity, det, grad, inner, inv, ln

def spaces(cell, dimension, order):
    return {"u": basix.ufl.element("Lagrange", cell, order, shape=(dimension,))}

def terms(state, test, mesh):
    f, v = Identity(2) + grad(state["u"]), test["u"]
    stress = (f - inv(f).T) / 2.6 + 0.3 / 0.52 * ln(det(f)) * inv(f).T
    stiffness = 1 / (12 * (1 - 0.3**2))
    tip = -stiffness / 20**2 * v[1] * mesh.ds("right")
    return [(1, inner(stress, grad(v)) * mesh.dx), ("load", tip)]
"""
STUDY = """
parameters.load = [0, 1]
equations.file = "cantilever.py"
boundary.left.u = [0, 0]
boundary.right.natural = true
boundary.sides = { where = "1", natural = true }
outputs.deflection = { mean = "u.y", over = "right" }
mesh.cell = "quadrilateral"
mesh.x = { edges = [0, 20], cells = 40 }
mesh.y = { edges = [-0.5, 0.5], cells = 4 }
"""


def test_a_slender_cantilever_bends_from_rest(tmp_path):
    """With the load P L^2 / (E I) = a, the elastica's tip sinks by L (a / 3 - 4 a^3 / 105)."""
    (tmp_path / "cantilever.py").write_text(EQUATIONS)
    (tmp_path / "study.toml").write_text(STUDY)
    study = load_study(tmp_path / "study.toml", [])
    system = FullOrderSystem(build_problem(study, MPI.COMM_SELF))
    for a in (0.1, 0.2, 0.3, 0.4):
        mu = np.array([a])
        found = system.outputs(newton(system, system.rest(mu), mu, 1e-11), mu)["deflection"]
        assert found == pytest.approx(20 * (a / 3 - 4 * a**3 / 105), rel=2e-3)
