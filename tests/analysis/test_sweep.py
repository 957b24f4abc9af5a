import csv
import json
from dataclasses import replace

import numpy as np
import pytest
from commands import hpcrom as command
from variants import pitchfork, with_broken_cluster, with_gap, without_stability

import hpcrom
from hpcrom.cli.main import main
from hpcrom.report.figures.style import render
from hpcrom.report.figures.sweep import sweep_figure


@pytest.fixture(scope="module")
def model(jet):
    return hpcrom.load(jet)


def test_by_default_every_branch_runs_from_end_to_end(model):
    result = hpcrom.sweep(model)
    assert result.along == "Re"
    assert [curve.branch for curve in result.curves] == model.branches
    for curve, start in zip(result.curves, [5, pitchfork(model), pitchfork(model)], strict=True):
        values = curve.parameters["Re"]
        assert curve.converged.all() and (np.diff(values) > 0).all()
        assert values[[0, -1]] == pytest.approx([start, 100], abs=0.01)
    symmetric = result.curves[0]
    last = np.flatnonzero(symmetric.stable)[-1]
    assert symmetric.parameters["Re"][last : last + 2] == pytest.approx(pitchfork(model), abs=0.01)


def test_listed_values_are_kept_and_answered_as_by_solve(model):
    (curve,) = hpcrom.sweep(model, {"Re": [70, 20, 40]}, branch="lower").curves
    assert curve.parameters["Re"].tolist() == [40, 70]
    for answer in curve:
        assert answer.outputs == pytest.approx(model.solve(answer.parameters, "lower").outputs)


def test_stable_leaves_out_the_rest(model):
    curves = hpcrom.sweep(model, stable=True).curves
    assert all(curve.stable.all() for curve in curves)
    assert curves[0].parameters["Re"][-1] == pytest.approx(pitchfork(model), abs=0.01)


def test_a_gap_breaks_the_curve_even_between_two_values(model):
    gapped = with_gap(model, "lower", [51.0], [51.01])
    curves = hpcrom.sweep(gapped, {"Re": [40, 50, 60]}, branch="lower").curves
    assert [curve.parameters["Re"].tolist() for curve in curves] == [[40, 50], [60]]
    before, after = hpcrom.sweep(gapped, branch="lower").curves
    assert [before.parameters["Re"][-1], after.parameters["Re"][0]] == pytest.approx([51, 51.01])


def test_a_grid_follows_the_first_parameter_that_varies(two_parameters):
    model = hpcrom.load(two_parameters)
    result = hpcrom.sweep(model, branch="symmetric")
    assert result.along == "nu"
    assert [c.parameters["speed"][0] for c in result.curves] == pytest.approx([0.8, 1.025, 1.25])
    assert result.curves[0].parameters["nu"][50 - 2 : 50 + 3].max() < 0.0085  # A log scale.
    result = hpcrom.sweep(model, {"nu": 0.007}, branch="lower")
    ((critical, speed), *_) = (b["parameters"].values() for b in model.bifurcations)
    assert result.along == "speed"
    assert result.curves[0].parameters["speed"][0] == pytest.approx(0.007 * speed / critical, 1e-3)


def test_failed_solves_stay_in_their_curve(model):
    broken = with_broken_cluster(model, model.solve({"Re": 95}, "lower").cluster)
    result = hpcrom.sweep(broken, {"Re": [38, 95]}, branch="lower")
    (curve,) = json.loads(json.dumps(result.to_dict(), allow_nan=False))["curves"]
    assert curve["converged"] == [True, False] and curve["outputs"]["uy"][1] is None
    assert "no answer" in [
        text.get_text() for text in sweep_figure(broken, result).legends[0].texts
    ]


@pytest.mark.parametrize(
    ("over", "options", "words"),
    [
        ({"Re": (5, 101)}, {}, "trained range"),
        ({"Re": (60, 40)}, {}, "backwards"),
        ({"Re": []}, {}, "needs a number"),
        ({"Re": "fast"}, {}, "needs a number"),
        ({"Re": [10, np.nan]}, {}, "needs a number"),
        ({"Ra": 10}, {}, "unknown parameter"),
        ([10, 20], {}, "by name"),
        (None, {"branch": "middle"}, "unknown branch"),
        (None, {"solver": "guess"}, "unknown solver"),
        ({"Re": (5, 20)}, {"branch": "lower"}, "covers Re"),
        ({"Re": np.linspace(5, 6, 1_000_001)}, {}, "at most"),
    ],
)
def test_bad_input(model, over, options, words):
    with pytest.raises(hpcrom.InputError, match=words):
        hpcrom.sweep(model, over, **options)


def test_unknown_stability_is_not_passed_off_as_known(model):
    unsure = without_stability(model)
    result = hpcrom.sweep(unsure)
    assert set(result.to_dict()["curves"][0]["stable"]) == {None}
    assert {line.get_linestyle() for line in sweep_figure(unsure, result).axes[0].lines} == {":"}
    with pytest.raises(hpcrom.InputError, match="does not know"):
        hpcrom.sweep(unsure, stable=True)


def test_stable_is_solid_and_unstable_dashed(model):
    solid, dashed = sweep_figure(model, hpcrom.sweep(model, branch="symmetric")).axes[0].lines
    assert (solid.get_linestyle(), dashed.get_linestyle()) == ("-", "--")
    assert solid.get_xdata()[-1] == dashed.get_xdata()[0] <= pitchfork(model)


def test_names_stay_literal_in_the_picture(model):
    data, name = model.data, r"_$\nonsense{$"
    branches = [replace(data.branches[0], name=name), *data.branches[1:]]
    outputs = [replace(data.outputs[0], name=name), *data.outputs[1:]]
    odd = hpcrom.Model(replace(data, branches=branches, outputs=outputs))
    picture = render(sweep_figure(odd, hpcrom.sweep(odd, {"Re": 20})), "svg").decode()
    assert picture.count("nonsense") == 2


def test_the_bare_command_writes_a_table_and_a_picture(jet, tmp_path):
    done = command("sweep", jet, cwd=tmp_path, env={"PYTHONPROFILEIMPORTTIME": "1"})
    assert "symmetric" in done.stdout
    assert "numpy" in done.stderr and "mpi4py" not in done.stderr
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")
    rows = list(csv.DictReader((tmp_path / "sweep.csv").read_text().splitlines()))
    assert {row["branch"] for row in rows} == {"symmetric", "lower", "upper"}
    assert {row["status"] for row in rows} == {"ok"}


def test_flags(two_parameters, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    flags = ["--over", "NU=0.004:0.016:3,Speed=1", "--branch", "SYMMETRIC", "--json"]
    assert main(["sweep", str(two_parameters), *flags]) == 0
    (curve,) = json.loads(capsys.readouterr().out)["curves"]
    assert curve["parameters"] == {"nu": pytest.approx([0.004, 0.008, 0.016]), "speed": [1, 1, 1]}
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "flag",
    ["Re", "Re=", "Re=5:9:1", "Re=5:9:2.5", "Re=5:9:1e12", "Re=nan", "Re=5,re=6", "Re=1:2:3:4"],
)
def test_bad_ranges(jet, flag, capsys):
    assert main(["sweep", str(jet), "--json", "--over", flag]) == 2
    assert len(capsys.readouterr().err.splitlines()) == 1


def test_two_varying_parameters_get_a_stability_chart(two_parameters):
    model = hpcrom.load(two_parameters)
    *panels, chart = sweep_figure(model, hpcrom.sweep(model, {"speed": (0.9, 1.1)})).axes
    assert (len(panels), chart.get_xlabel(), chart.get_ylabel()) == (
        len(model.outputs),
        "nu",
        "speed",
    )
    (curve,) = (line for line in chart.lines if line.get_gid() == "pitchfork")
    for nu, speed in curve.get_xydata()[[0, -1]]:
        assert nu == pytest.approx(
            model.critical({"speed": speed})[0]["parameters"]["nu"], rel=1e-4
        )
    assert len(sweep_figure(model, hpcrom.sweep(model, {"speed": 1.0})).axes) == len(panels)
