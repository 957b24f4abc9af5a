"""Branches and bifurcations found with no hint."""

import numpy as np
import pytest
from accuracy import checked, random_points, share_estimated_well, worst
from commands import run_study
from meshing import unstructured_jet

import hpcrom

SMALL_JET = ("mesh.refine=0.35", "branches.max_searches=2")
# Re rises past the pitchfork and falls back below it.
THERE_AND_BACK = ("parameters.Re=[-5, 5]", 'fluid.viscosity="1 / (4 * (45 - Re**2))"')
OSCILLATOR = """
import basix.ufl
from ufl import grad, inner


def spaces(cell, dimension, order):
    return dict.fromkeys("abc", basix.ufl.element("Lagrange", cell, order))


def terms(u, v, mesh):
    a, b, c = (inner(grad(u[name]), grad(v[name])) for name in "abc")
    turning = 150 * (u["b"] * v["a"] - u["a"] * v["b"])
    growth = u["a"] * v["a"] + u["b"] * v["b"]
    return [(1, (a + b + 0.1 * c + turning) * mesh.dx), ("-gain", growth * mesh.dx)]
"""
OSCILLATOR_STUDY = """
mesh = { x = { edges = [0, 1], cells = 8 }, y = { edges = [0, 1], cells = 8 } }
parameters.gain = [5, 30]
equations.file = "oscillator.py"
boundary.all = { where = "x == 0 or x == 1 or y == 0 or y == 1", a = 0, b = 0, c = 0 }
"""


def skewed(amount):
    return f"boundary.inlet.velocity=['(0.25 - (y - 3)**2) * (1 + {amount} * (y - 3))', 0]"


def kinds(model):
    return [found["kind"] for found in model.bifurcations]


def states(model, point):
    """The sign of uy, and the stability, of each state."""
    answers = model.solve_all(point)
    return sorted((np.sign(round(a.outputs["uy"] / 5e-3)), a.stable) for a in answers)


def assert_no_jumps(model):
    for branch in model.branches:
        for low, high in model.ranges(branch):
            answers = model.solve_many(np.linspace(low, high, 2001)[1:-1], branch)
            assert answers.converged.all()
            assert np.abs(np.diff(answers.outputs["uy"])).max() < 1e-3


@pytest.mark.slow
def test_cavity(tmp_path):
    coarse = ["mesh.refine=0.7", "branches.max_searches=8"]
    run_study("cavity-discover", tmp_path, *coarse, ranks=2, timeout=600)
    model = hpcrom.load(tmp_path)
    hopf = model.bifurcations[0]
    assert hopf["kind"] == "hopf"
    assert (hopf["parameters"]["Gr"], hopf["frequency"]) == pytest.approx((25417, 16.165), rel=3e-3)
    folds = [found["parameters"]["Gr"] for found in model.bifurcations if found["kind"] == "fold"]
    assert min(folds) == pytest.approx(24.41e3, rel=5e-3)
    stable = sorted(a.outputs["ux"] for a in model.solve_all({"Gr": 96e3}, stable=True))
    assert len(stable) == 2 and stable[0] < -350 and -250 < stable[1] < -150
    assert not model.solve({"Gr": 97e3}, "main").stable
    checks = checked(tmp_path, random_points(model, 8))
    assert worst(checks) <= 3e-6 and share_estimated_well(checks) >= 0.9


@pytest.mark.slow
def test_unstructured_mesh_unfolds_the_pitchfork(tmp_path):
    unstructured_jet(tmp_path / "jet.msh", 0.6)
    mesh = f"mesh={{file = '{tmp_path / 'jet.msh'}'}}"
    run_study("jet-discover", tmp_path / "out", mesh, "parameters.Re=[20, 70]", ranks=2)
    model = hpcrom.load(tmp_path / "out")
    assert kinds(model) == ["fold"]
    assert states(model, {"Re": 60}) == [(-1, True), (0, False), (1, True)]
    assert_no_jumps(model)


@pytest.mark.slow
def test_a_step_across_a_narrow_unfolding_is_noticed(tmp_path):
    described = ["mesh.refine=0.35", "parameters.Re=[20, 60]", "sampling.count=9"]
    summary = run_study("jet", tmp_path, *described, skewed(1e-5), ranks=2)
    model = hpcrom.load(tmp_path)
    assert model.branches == ["symmetric"] and "unfolded" in " ".join(summary["warnings"])
    ((side, stable),) = states(model, {"Re": 60})
    assert side != 0 and stable


@pytest.mark.slow
def test_arms_that_return_to_their_parent(tmp_path):
    run_study("jet-discover", tmp_path, *SMALL_JET, *THERE_AND_BACK, ranks=2)
    model = hpcrom.load(tmp_path)
    assert kinds(model) == ["pitchfork", "pitchfork"] and len(model.branches) == 3
    first, second = (found["parameters"]["Re"] for found in model.bifurcations)
    assert first == pytest.approx(-second, rel=1e-6)
    assert states(model, {"Re": 0}) == [(-1, True), (0, False), (1, True)]
    assert states(model, {"Re": 4.5}) == [(0, True)]
    assert worst(checked(tmp_path, random_points(model, 6))) <= 3e-6


@pytest.mark.slow
def test_closed_loop(tmp_path):
    run_study("jet-discover", tmp_path, "mesh.refine=0.35", *THERE_AND_BACK, skewed(0.01), ranks=2)
    model = hpcrom.load(tmp_path)
    assert kinds(model) == ["fold", "fold"] and len(model.branches) == 3
    assert model.ranges(model.branches[1]) == model.ranges(model.branches[2])
    assert states(model, {"Re": 0}) == [(-1, True), (0, False), (1, True)]
    assert_no_jumps(model)


def test_hopf_pair_far_from_the_origin(tmp_path):
    (tmp_path / "oscillator.py").write_text(OSCILLATOR)
    (tmp_path / "study.toml").write_text(OSCILLATOR_STUDY)
    (found,) = hpcrom.run(tmp_path / "study.toml", tmp_path / "out")["bifurcations"]
    assert found["kind"] == "hopf"
    assert found["parameters"]["gain"] == pytest.approx(2 * np.pi**2, rel=1e-3)
    assert found["frequency"] == pytest.approx(150 / (2 * np.pi), rel=1e-4)
    assert list(hpcrom.load(tmp_path / "out").solve_many([19, 21]).stable) == [True, False]


def test_simple_and_double_eigenvalues(tmp_path):
    wide = ["parameters.lambda=[1, 90]", "branches={}"]
    summary = hpcrom.run("logistic", tmp_path, overrides=wide)
    found = [(b["kind"], b["parameters"]["lambda"] / np.pi**2) for b in summary["bifurcations"]]
    assert [kind for kind, _ in found] == ["transcritical", "multiple", "pitchfork"]
    assert [value for _, value in found] == pytest.approx([2, 5, 8], rel=1e-3)


@pytest.mark.slow
def test_an_unmet_tolerance_is_reported(tmp_path):
    cramped = ["tolerance=1e-8", "basis.max_size=2", "sampling.max_rounds=1"]
    summary = hpcrom.run("logistic", tmp_path, overrides=cramped)
    assert "positive" in [miss["branch"] for miss in summary["estimate"]["missed"]]
    assert any("not met on positive" in warning for warning in summary["warnings"])


@pytest.mark.slow
def test_a_solver_without_determinants(tmp_path):
    options = ["solver.petsc={mat_mumps_icntl_33 = 0}", "sampling.count=5"]
    (found,) = hpcrom.run("logistic", tmp_path, overrides=options)["bifurcations"]
    assert found["parameters"]["lambda"] == pytest.approx(2 * np.pi**2, rel=1e-3)


def test_an_output_that_tells_no_side_is_refused(tmp_path):
    overrides = ["mesh.refine=0.35", "branches.lower.sign={ux = 1}"]
    with pytest.raises(hpcrom.InputError, match=r"same on both sides.*differ: uy"):
        hpcrom.run("jet", tmp_path, overrides=overrides)


def test_a_failure_stands_only_until_the_solver_changes(tmp_path):
    small = ["mesh.refine=0.3", "branches={}", "sampling.count=5", "parameters.Re=[5, 9]"]
    feeble = "solver.petsc={ksp_type = 'gmres', pc_type = 'none', ksp_max_it = 2}"
    with pytest.raises(hpcrom.ConvergenceError, match="not reached from rest"):
        hpcrom.run("jet", tmp_path, overrides=[*small, feeble])
    assert hpcrom.run("jet", tmp_path, overrides=small)["warnings"] == []


def test_a_range_that_starts_at_rest(tmp_path):
    inflow = "boundary.inlet.velocity=['Re * (0.25 - (y - 3)**2)', 0]"
    study = ["mesh.refine=0.3", "branches={}", "parameters.Re=[0, 20]", "fluid.viscosity=0.25"]
    assert hpcrom.run("jet", tmp_path, overrides=[*study, inflow])["warnings"] == []
    assert worst(checked(tmp_path, [{"Re": value} for value in (0, 1e-3, 0.3, 11)])) <= 1e-5
