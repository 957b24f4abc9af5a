"""The start of a system whose first equation does not hold its own field."""

import pytest

import hpcrom

EQUATIONS = """
import basix.ufl
from ufl import grad, inner

def spaces(cell, dimension, order):
    return dict.fromkeys("uv", basix.ufl.element("Lagrange", cell, order))

def terms(state, test, mesh):
    u, v = state["u"], state["v"]
    diffusion = inner(grad(u), grad(test["u"])) + inner(grad(v), grad(test["v"]))
    reaction = v * test["u"] - (u**2 + v) * test["v"]
    return [(1, (10 * diffusion - reaction) * mesh.dx), ("-a", test["v"] * mesh.dx)]
"""
STUDY = """
mesh.x = { edges = [0, 1], cells = 4 }
parameters.a = [1, 4]
equations.file = "equations.py"
boundary.ends = { where = "1", natural = true }
outputs.u = { probe = "u", at = [0.5] }
sampling.count = 5
"""


def test_an_oscillator_in_first_order_form_starts_at_its_equilibrium(tmp_path):
    """u'' = a - u^2 - u' rests at u = sqrt(a). Its Jacobian is singular at u = 0."""
    (tmp_path / "equations.py").write_text(EQUATIONS)
    (tmp_path / "study.toml").write_text(STUDY)
    hpcrom.run(tmp_path / "study.toml", tmp_path / "run")
    answer = hpcrom.load(tmp_path / "run").solve({"a": 2.25})
    assert answer.outputs["u"] == pytest.approx(1.5, abs=1e-8)
    assert answer.stable
