"""The variants of Newton's method, each where a simpler one fails."""

from mpi4py import MPI

import numpy as np
import pytest
from normal_forms import Ode

from hpcrom.equations.build import build_problem
from hpcrom.errors import ConvergenceError
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.solvers.nonlinear.damped_newton import damped_newton
from hpcrom.solvers.nonlinear.newton import chord_newton, newton, plain_newton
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


def test_chord_steps_reach_the_same_root_with_fewer_factorizations():
    costs = []
    for variant in (chord_newton, plain_newton):
        system = Ode(lambda u, p: p - u**3, p=(0, 10))
        root = variant(system, np.array([2.5]), np.array([8.0]), 1e-12, 1.0)
        assert root == pytest.approx([2], rel=1e-11)
        costs.append(system.solver.meter.counts.total())
    assert costs[0] < costs[1]


def test_without_a_root_the_loop_ends_after_the_steps_of_its_rule():
    system = Ode(lambda u, p: p + u**2, p=(0, 2))
    with pytest.raises(ConvergenceError, match="did not converge"):
        plain_newton(system, np.array([0.3]), np.ones(1), 1e-12, 1.0)
    assert system.solver.meter.counts.total() == 12


def test_a_line_search_finds_the_root_that_full_steps_overshoot():
    system = Ode(lambda u, p: np.arctan(p - u), p=(0, 2))
    guess, mu = np.array([4.0]), np.ones(1)
    # The residual stays small while the iterates overflow, which must not pass for convergence.
    with pytest.raises(ConvergenceError, match="without bound"), np.errstate(all="ignore"):
        plain_newton(system, guess, mu, 1e-12, 1.0)
    assert damped_newton(system, guess, mu) == pytest.approx([1], rel=1e-9)
