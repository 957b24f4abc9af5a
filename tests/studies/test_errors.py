"""The error that a run prints, and that an answer estimates, is the error."""

import json
import pickle
import re
import shutil
import warnings
from dataclasses import replace

import h5py
import numpy as np
import pytest
from accuracy import checked, corners, random_points, share_estimated_well, worst

import hpcrom
from hpcrom._json import from_json
from hpcrom.formats.summary import Check, EstimateSummary
from hpcrom.reduction.hyper import full_quadrature
from hpcrom.rom.sheets.locator import Locator
from hpcrom.study.loader import load_study
from hpcrom.workflows.run.checks import failed_check, misjudged

EQUATIONS = """
import basix.ufl
from ufl import cos, grad, inner

def spaces(cell, dimension, order):
    return {{"u": basix.ufl.element("Lagrange", cell, order)}}

def terms(state, test, mesh, parameters):
    u, v = state["u"], test["u"]
    stiffness = inner(grad(u), grad(v))
    return [(factor, form * mesh.dx) for factor, form in [{terms}]]
"""
COMMON = """
equations.file = "equations.py"
stability.search = "near"
"""
# -u'' = cos(a x + b) has more shapes than the first samples show.
WAVES = """
mesh.x = { edges = [0, 1], cells = 100 }
parameters = { a = [1, 80], b = [0, 3] }
boundary.ends = { where = "1", u = 0 }
outputs.middle = { probe = "u", at = [0.5], scale = "a**2" }
sampling.lines = 2
"""
WAVE_TERMS = '(1, stiffness), (-1, cos(parameters["a"] * mesh.x[0] + parameters["b"]) * v)'
CONTRAST = """
mesh = { x = { edges = [0, 1], cells = 6 }, y = { edges = [0, 1], cells = 6 } }
parameters.k1 = { range = [1e-3, 1e3], scale = "log" }
parameters.k2 = { range = [1e-3, 1e3], scale = "log" }
materials.first = { where = "x < 0.5 and y < 0.5", k = "k1" }
materials.second = { where = "x > 0.5 and y > 1 / 3", k = "k2" }
materials.rest = { where = "1", k = 1 }
boundary.left.u = 0
boundary.rest = { where = "1", natural = true }
outputs.corner = { probe = "u", at = [1, 1] }
outputs.slope = { integral = "u.dx", over = "left" }
sampling = { lines = 2, count = 30 }
clustering.count = 1
basis.size = 9
"""
# With a reaction 3 u^2 there are negative states too, to which a rough guess may lead.
ABRUPT = """
mesh = { x = { edges = [0, 1], cells = 4 }, y = { edges = [0, 1], cells = 4 } }
parameters = { a = [0.01, 100], b = [0.01, 100], c = [0.01, 100] }
materials.first = { where = "x < 0.5 and y < 0.5", k = "a" }
materials.second = { where = "x > 0.5 and y < 0.5", k = "b" }
materials.third = { where = "x > 0.5", k = "c" }
materials.rest = { where = "1", k = 1 }
boundary.left.u = 0
boundary.rest = { where = "1", natural = true }
outputs.far = { probe = "u", at = [0.9, 0.2] }
"""
# -u'' = a, so u > 0.1 over a length of sqrt(1 - 0.8 / a).
PARABOLA = """
mesh.x = { edges = [0, 1], cells = 200 }
parameters.a = [1, 4]
boundary.ends = { where = "1", u = 0 }
outputs.length = { integral = "u > 0.1" }
outputs.steep = { integral = "(1 + tanh(3000 * (u - 0.1))) / 2" }
outputs.excess = { integral = "max(u - 0.1, 0)" }
sampling.count = 5
clustering.count = 1
"""


def write(folder, study, terms):
    (folder / "equations.py").write_text(EQUATIONS.format(terms=terms))
    (folder / "study.toml").write_text(COMMON + study)
    return folder / "study.toml"


def middle_of_waves(a, b):
    return np.cos(a / 2 + b) - (np.cos(b) + np.cos(a + b)) / 2


@pytest.fixture(scope="module")
def contrast(tmp_path_factory):
    folder = tmp_path_factory.mktemp("contrast")
    study = write(folder, CONTRAST, '(1, mesh.material("k") * stiffness), (-1, v)')
    hpcrom.run(study, folder / "run")
    return folder / "run"


def test_the_estimate_holds_at_a_contrast_of_a_million(contrast):
    model = hpcrom.load(contrast)
    points = np.exp(np.random.default_rng(0).uniform(-6.9, 6.9, (30, 2)))
    checks = checked(contrast, [{"k1": k1, "k2": k2} for k1, k2 in points.tolist()])
    assert worst(checks) > 1e-4 and share_estimated_well(checks) >= 0.95
    assert all(check["error"] < 10 * check["error_estimate"] for check in checks)
    for name in model.outputs:
        errors = np.array([abs(c["outputs"][name] - c["full_outputs"][name]) for c in checks])
        estimates = np.array([check["output_errors"][name] for check in checks])
        assert (errors < 10 * estimates).all() and np.median(estimates / errors) < 300
    many = model.solve_many(points)
    for i, check in enumerate(checks):
        assert many[i].output_errors == pytest.approx(check["output_errors"], rel=1e-3)
        assert many[i].error_estimate == pytest.approx(check["error_estimate"], rel=1e-3)


def test_a_study_keeps_what_it_fixes_and_is_told_its_error(contrast, call):
    summary, model = json.loads((contrast / "summary.json").read_text()), hpcrom.load(contrast)
    assert summary["rounds"] == 0 and [c["modes"] for c in summary["clusters"]] == [9]
    printed = call("run", contrast.parent / "study.toml", "-o", contrast).out
    assert "not met; the study fixes sampling.count and basis.size" in printed
    assert summary["error"] >= max(summary["validation"]["max_error"], summary["estimate"]["max"])
    assert summary["error"] > 0.3 * worst(checked(contrast, corners(model, 4)))


def test_validate_fails_where_an_error_is_far_above_its_estimate(contrast, tmp_path, call):
    folder, point = shutil.copytree(contrast, tmp_path / "run"), "--at=k1=0.002,k2=700"
    call("validate", folder, point)
    with h5py.File(folder / "model.h5", "r+") as file:
        # The equations are wrong now, and the estimate is blind.
        rows = file["clusters/0/tensor-linear"]
        rows[:, :9, 0] *= 1.5
        rows[:, 9:17] = 0
    # The states from which a query starts must solve the wrong equations too.
    data = hpcrom.load(folder).data
    locator = Locator(data, data.atlases[0])
    assert locator.solver.settle(locator.atlas.nodes, np.inf).all()
    with h5py.File(folder / "model.h5", "r+") as file:
        file["atlases/0/states"][...] = locator.atlas.nodes.states
        file["atlases/0/tangents"][...] = locator.atlas.nodes.tangents
    assert "but its estimate is" in call("validate", folder, point, code=1).err


def test_each_failure_has_its_own_cure(contrast):
    model = hpcrom.load(contrast)
    study = load_study(contrast.parent / "study.toml")
    good = from_json(Check, *checked(contrast, [{"k1": 3, "k2": 0.2}]))
    estimate = EstimateSummary(points=100, max=1e-3, tolerance=None, missed=[])

    def cause(**changes):
        return failed_check(study, model.data, estimate, [replace(good, **changes)])

    assert cause() is None and misjudged(model.data, good) is None
    assert "output slope" in cause(outputs=good.outputs | {"slope": 1e9})
    assert "jump or a kink" in cause(error=1.0, error_estimate=1e-9)
    assert "linear solver" in cause(error=None, full_failure="singular")
    assert "Leave out sampling.count and basis.size" in cause(error=None, converged=False)


@pytest.mark.slow
def test_with_no_tolerance_the_run_samples_until_the_corners_are_right(tmp_path, call):
    printed = call("run", write(tmp_path, WAVES, WAVE_TERMS), "-o", tmp_path / "run").out
    model = hpcrom.load(tmp_path / "run")
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    assert summary["rounds"] > 0 and summary["warnings"] == []
    (figure,) = re.findall(r"error +max (\S+):", printed)
    assert float(figure) == pytest.approx(summary["error"], rel=0.06) and float(figure) < 2e-4
    points = [*corners(model, 4), *random_points(model, 10)]
    assert worst(checked(tmp_path / "run", points)) < 3e-4
    for point in points:
        middle = model.solve(point).outputs["middle"]
        assert middle == pytest.approx(middle_of_waves(**point), abs=3e-4)


@pytest.mark.slow
def test_rough_guesses_lead_neither_snapshots_nor_answers_to_another_branch(tmp_path):
    terms = '(1, mesh.material("k") * stiffness + 3 * u**2 * v - 5 * v)'
    hpcrom.run(write(tmp_path, ABRUPT, terms), tmp_path / "run")
    model = hpcrom.load(tmp_path / "run")
    answers = model.solve_many(np.random.default_rng(0).uniform(0.01, 100, (2000, 3)))
    assert answers.converged.mean() > 0.995
    assert answers.stable[answers.converged].all() and answers.stability_known.mean() > 0.995
    on_a_face = np.random.default_rng(1).uniform(0.01, 100, (500, 3)) * [1, 1, 0] + [0, 0, 0.01]
    assert np.nanmax(model.solve_many(on_a_face).error_estimate) < 1e-2
    # By the maximum principle, the branch from rest lies between 0 and sqrt(5 / 3).
    values = np.append(answers.outputs["far"][answers.converged], model.data.snapshots.outputs)
    assert values.min() > 0 and values.max() < 1.01 * np.sqrt(5 / 3)
    assert worst(checked(tmp_path / "run", corners(model, 8) + random_points(model, 5))) < 3e-4


def test_thresholds_and_kinks_are_evaluated_in_full(tmp_path):
    hpcrom.run(write(tmp_path, PARABOLA, '(1, stiffness), ("-a", v)'), tmp_path / "run")
    points = [{"a": a} for a in (1.07, 1.32, 2.9)]
    for point, check in zip(points, checked(tmp_path / "run", points), strict=True):
        length = np.sqrt(1 - 0.8 / point["a"])
        assert check["outputs"] == pytest.approx(check["full_outputs"], abs=1e-6)
        assert check["outputs"]["length"] == pytest.approx(length, abs=3e-3)
        assert check["outputs"]["excess"] == pytest.approx(point["a"] * length**3 / 12, rel=1e-4)
        assert 1e-3 < check["output_errors"]["length"] < 1e-2  # The weight of one point.


def test_a_threshold_on_too_many_points_is_refused_before_any_solve(tmp_path, monkeypatch):
    monkeypatch.setattr(full_quadrature, "_MOST_VALUES", 100)
    with pytest.raises(hpcrom.InputError, match=r"outputs\.length.*smaller part of the mesh"):
        hpcrom.run(write(tmp_path, PARABOLA, '(1, stiffness), ("-a", v)'), tmp_path / "run")
    assert not (tmp_path / "run/snapshots").exists()


def test_a_model_that_has_answered_can_be_pickled(contrast):
    model, point = hpcrom.load(contrast), {"k1": 0.1, "k2": 40}
    answer = model.solve(point)
    fields = answer.fields()
    copy, copied_answer = pickle.loads(pickle.dumps((model, answer)))
    assert copy.solve(point) == answer == copied_answer
    assert (copied_answer.fields()["u"] == fields["u"]).all()


def test_a_solve_that_overflows_gives_no_warning(contrast):
    model = hpcrom.load(contrast)
    rows = model.data.clusters[0].operator.tensor.rows.linear
    rows *= 1e307 / np.abs(rows).max()
    with warnings.catch_warnings(action="error"):
        assert not model.solve({"k1": 999, "k2": 999}).converged
