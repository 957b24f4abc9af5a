"""Users' meshes, parameters and equations, through the whole pipeline."""

import numpy as np
import pytest
from accuracy import checked, hard_points, random_points, share_estimated_well, worst
from commands import run_study, summary_of
from meshing import expansion

import hpcrom

EXPANSION = """
mesh.file = "expansion.msh"
parameters.Re = [30, 50]
fluid.viscosity = "0.5 / Re"
boundary.inlet.velocity = ["1 - 4 * y**2", 0]
boundary.walls.velocity = [0, 0]
boundary.outlet.traction = [0, 0]
outputs.uy = { probe = "velocity.y", at = [4, 0] }
branches.straight = {}
branches.bent = { from = "straight", sign = { uy = 1 } }
stability.search = "near"
sampling.count = 13
"""
DUCT = """
parameters.push = [1, 10]
fluid.viscosity = 0.2
boundary.inlet = { where = "x == 0", traction = ["push * (1 + y)", 0, 0] }
boundary.outlet = { where = "x == 2", traction = [0, 0, 0] }
boundary.walls = { where = "y == 0 or y == 1 or z == 0 or z == 1", velocity = [0, 0, 0] }
outputs.leaving = { flux = "outlet" }
outputs.entering = { flux = "inlet", scale = -1 }
outputs.p = { norm = "pressure" }
sampling.count = 13

[mesh]
cell = "tetrahedron"
x = { edges = [0, 2], cells = 4 }
y = { edges = [0, 1], cells = 3 }
z = { edges = [0, 1], cells = 3 }
"""


def errors_on_both_sides(folder, nearest):
    model = hpcrom.load(folder)
    checks = checked(folder, random_points(model, 4))
    for branch in model.branches:
        checks += checked(folder, hard_points(model, branch, nearest), branch)
    return worst(checks)


@pytest.mark.slow
def test_sudden_expansion(tmp_path):
    expansion(tmp_path / "expansion.msh", 0.6)
    (tmp_path / "study.toml").write_text(EXPANSION)
    (found,) = run_study(tmp_path / "study.toml", tmp_path / "out", ranks=2)["bifurcations"]
    assert found["kind"] == "pitchfork"
    assert found["parameters"]["Re"] == pytest.approx(40.56, rel=3e-3)
    assert errors_on_both_sides(tmp_path / "out", 0.01) <= 1e-5


@pytest.mark.slow
def test_boussinesq(finished):
    folder = finished("boussinesq")
    (found,) = summary_of(folder)["bifurcations"]
    assert found["kind"] == "pitchfork"
    assert found["parameters"]["Ra"] == pytest.approx(2585.02, rel=1e-3)
    assert errors_on_both_sides(folder, 0.5) <= 1e-5


def test_logistic(logistic):
    model = hpcrom.load(logistic)
    (found,) = model.bifurcations
    assert found["kind"] == "transcritical"
    assert found["parameters"]["lambda"] == pytest.approx(2 * np.pi**2, rel=1e-3)
    assert errors_on_both_sides(logistic, 0.005) <= 1e-5
    for value, stable in ((10, "zero"), (30, "positive")):
        assert [a.branch for a in model.solve_all({"lambda": value}, stable=True)] == [stable]


def test_two_parameters(two_parameters, jet):
    model = hpcrom.load(two_parameters)
    critical = hpcrom.load(jet).bifurcations[0]["parameters"]["Re"]  # On the same mesh.
    for speed in (0.8, 0.93, 1.25):
        ((_, nu),) = model.ranges("lower", {"speed": speed})
        assert speed / (4 * nu) == pytest.approx(critical, rel=2e-3)
    checks = checked(two_parameters, random_points(model, 25))
    assert worst(checks) <= 1e-4 and share_estimated_well(checks) >= 0.9
    for check in checks:
        reynolds = check["parameters"]["speed"] / (4 * check["parameters"]["nu"])
        side = {"symmetric": 0, "lower": -1, "upper": 1}[check["branch"]]
        assert np.sign(round(check["outputs"]["uy"], 5)) == side
        assert check["stable"] is (side != 0 or reynolds < critical)


@pytest.mark.slow
def test_tolerance_with_two_parameters(tmp_path):
    study = ["mesh.refine=0.3", "parameters.nu.range=[0.012, 0.05]", "branches={}", "sampling={}"]
    summary = run_study("jet-two-parameters", tmp_path, *study, "tolerance=1e-6", ranks=2)
    assert summary["estimate"]["max"] <= 1e-6 and summary["warnings"] == []
    assert worst(checked(tmp_path, random_points(hpcrom.load(tmp_path), 12))) <= 3e-6


@pytest.mark.slow
def test_three_dimensions_on_two_ranks_per_solve(tmp_path):
    (tmp_path / "duct.toml").write_text(DUCT)
    flags = ["--ranks-per-solve", 2]
    summary = run_study(tmp_path / "duct.toml", tmp_path / "out", ranks=2, flags=flags)
    assert [branch["name"] for branch in summary["branches"]] == ["main"]
    checks = checked(tmp_path / "out", random_points(hpcrom.load(tmp_path / "out"), 6))
    assert worst(checks) <= 1e-5
    for check in checks:
        assert check["outputs"] == pytest.approx(check["full_outputs"], rel=1e-5)
        assert check["outputs"]["leaving"] == pytest.approx(check["outputs"]["entering"], rel=1e-7)
