"""Reduced models by empirical quadrature, on a problem whose solution is known.

-(exp(s w) w')' = 0 for w = (u - offset) / unit, with w = 0 at x = 0 and w = sin(h) at x = 1,
has exp(s w) = 1 + (exp(s sin h) - 1) x.
"""

import numpy as np
import pytest
from accuracy import checked, random_points, share_estimated_well, worst

import hpcrom

EQUATIONS = """
import basix.ufl
from ufl import exp, grad, inner

def spaces(cell, dimension, order):
    return {{"u": basix.ufl.element("Lagrange", cell, order)}}

def terms(state, test, mesh, parameters):
    u, v = state["u"], test["u"]
    conductivity = exp(parameters["s"] * (u - {offset}) / {unit})
    return [(1, conductivity * inner(grad(u), grad(v)) * mesh.dx)]
"""
STUDY = """
tolerance = 1e-6
mesh.x = {{ edges = [0, 1], cells = 40 }}
parameters = {{ s = [0.2, 1.5], h = [0.3, 1.2] }}
equations.file = "heat.py"
boundary.left.u = {offset}
boundary.right.u = "{offset} + {unit} * sin(h * x)"
outputs.middle = {{ probe = "u", at = [0.5] }}
outputs.mean = {{ mean = "exp(s * (u - {offset}) / {unit})" }}
branches.main = {{ start = 0.2, guess = {{ u = "{offset} + {unit} * x / 2" }} }}
stability.search = "near"
"""


@pytest.mark.slow
@pytest.mark.parametrize(("offset", "unit"), [(0, 1e-6), (300, 2)])
def test_two_parameters_in_any_units(tmp_path, offset, unit):
    for name, text in (("heat.py", EQUATIONS), ("heat.toml", STUDY)):
        (tmp_path / name).write_text(text.format(offset=offset, unit=unit))
    hpcrom.run(tmp_path / "heat.toml", tmp_path / "run")
    model = hpcrom.load(tmp_path / "run")
    points = random_points(model, 10)
    s, h = np.array([list(point.values()) for point in points]).T
    answers, end = model.solve_many({"s": s, "h": h}, derivatives=True), np.exp(s * np.sin(h))

    middle = (answers.outputs["middle"] - offset) / unit
    assert middle == pytest.approx(np.log((1 + end) / 2) / s, abs=2e-6)
    assert answers.outputs["mean"] == pytest.approx((1 + end) / 2, rel=2e-6)
    assert answers.derivatives["mean"]["h"] == pytest.approx(end * s * np.cos(h) / 2, rel=1e-3)
    assert answers.derivatives["mean"]["s"] == pytest.approx(end * np.sin(h) / 2, rel=1e-3)
    assert model.solve(points[3]).outputs == pytest.approx(answers[3].outputs, rel=1e-8)
    checks = checked(tmp_path / "run", points)
    assert worst(checks) < 2e-6
    assert worst(checks) < 1e-9 or share_estimated_well(checks) >= 0.8
