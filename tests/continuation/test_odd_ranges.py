"""Ranges that miss, touch or cut through a bifurcation, and problems at the edge of the method."""

import numpy as np
import pytest

import hpcrom
from hpcrom.studies import builtin_studies

LOGISTIC = builtin_studies()["logistic"].parent / "equations/logistic.py"
LID = """
mesh = { x = { edges = [0, 1], cells = 6 }, y = { edges = [0, 1], cells = 6 } }
parameters.U = [0, 2]
fluid.viscosity = 0.05
boundary.lid = { where = "y == 1", velocity = ["U", 0] }
boundary.walls = { where = "y < 1", velocity = [0, 0] }
sampling.count = 7
"""


def logistic_with(folder, old, new, *overrides):
    assert old in LOGISTIC.read_text()
    (folder / "changed.py").write_text(LOGISTIC.read_text().replace(old, new))
    file = f"equations.file={folder / 'changed.py'}"
    return hpcrom.run("logistic", folder / "out", overrides=[file, "mesh.refine=0.5", *overrides])


def test_constraints_bring_no_growing_modes(tmp_path):
    (tmp_path / "lid.toml").write_text(LID)
    summary = hpcrom.run(tmp_path / "lid.toml", tmp_path / "out")
    assert summary["bifurcations"] == summary["warnings"] == []
    assert hpcrom.load(tmp_path / "out").solve_many(np.linspace(0, 2, 50)).stable.all()


@pytest.mark.slow
def test_a_range_past_the_pitchfork_keeps_its_arms(tmp_path):
    past = ["mesh.refine=0.35", "sampling.count=7", "parameters.Re=[45, 70]"]
    hpcrom.run("jet", tmp_path / "out", overrides=past)
    answer = hpcrom.load(tmp_path / "out").solve({"Re": 60}, "lower")
    assert answer.stable and answer.outputs["uy"] < -0.01


def test_a_start_past_a_branch_point_is_warned_of(tmp_path):
    late = ["mesh.refine=0.5", "parameters.lambda=[25, 40]", "branches.zero={}"]
    summary = hpcrom.run("logistic", tmp_path, overrides=late)
    assert "already unstable" in summary["warnings"][0]


def test_a_branch_outside_its_range_is_warned_of(tmp_path):
    apart = ["mesh.refine=0.5", "branches.negative.range=[25, 35]"]
    summary = hpcrom.run("logistic", tmp_path, overrides=apart)
    assert summary["warnings"] == ["branch negative has no stretch within its range"]


@pytest.mark.slow
def test_a_critical_line_that_leaves_the_box(tmp_path):
    summary = logistic_with(tmp_path, "(1, ", '("D", ', "parameters.D=[1.5, 4]", "sampling.count=4")
    first = summary["bifurcations"][0]["parameters"]
    model = hpcrom.load(tmp_path / "out")
    for diffusion in (1.7, 2.0):
        ((low, _),) = model.ranges("positive", {"D": diffusion})
        assert low / diffusion == pytest.approx(first["lambda"] / first["D"], rel=1e-6)
    assert {check["branch"] for check in summary["validation"]["points"]} == set(model.branches)
    for diffusion in (1.6, 2.0):
        (found,) = model.critical({"D": diffusion})
        assert found["parameters"]["lambda"] / diffusion == pytest.approx(low / 2.0, rel=1e-6)
    assert model.critical({"D": 3.9}) == []
    assert not [text for text in summary["warnings"] if text.startswith("branch positive")]
    points = np.random.default_rng(0).uniform([29, 1.5], [40, 2], (999, 2))
    corner = model.solve_many(points, "positive")
    assert corner.exists.sum() > 400 and corner.converged[corner.exists].all()
    assert model.solve({"lambda": 39, "D": 3.9}, "zero").stable


@pytest.mark.slow
def test_a_resonance_is_no_fold(tmp_path):
    summary = logistic_with(tmp_path, "u**2", "(-1)", "branches={}", "parameters.lambda=[0, 30]")
    assert summary["bifurcations"] == []
    assert "grows without bound" in summary["warnings"][0]
