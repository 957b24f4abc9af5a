"""Analyses, pictures and commands on a model with sheets and rates, against exact answers.

fold-and-hopf/equations.py gives the states, the rates and the critical curves.
"""

import csv
import json
from dataclasses import replace
from pathlib import Path

import meshio
import numpy as np
import pytest
from scipy import stats

import hpcrom
from hpcrom.analysis.presence import presence_in
from hpcrom.analysis.sweep import by_stability
from hpcrom.report.figures import modes, spectrum
from hpcrom.report.figures.curves import slice_of
from hpcrom.report.figures.diagram import diagram
from hpcrom.report.figures.histograms import histogram_figure
from hpcrom.report.figures.sweep import sweep_figure
from hpcrom.symbolic.expressions import Expression

HOPF = 0.64
"""The value of a - b^2 at which stability is lost."""
AT = "a=0.5,b=0.5"
"""Here u = 0.5, and the rates are -0.3 +- 2i and -1."""


@pytest.fixture(scope="module")
def folder(finished):
    return finished(Path(__file__).parent / "fold-and-hopf" / "study.toml")


@pytest.fixture(scope="module")
def model(folder):
    return hpcrom.load(folder)


@pytest.fixture(scope="module")
def upper(model):
    """The name of the branch with u > 0."""
    (answer,) = model.solve_all({"a": 0.5, "b": 0.5}, stable=True)
    return answer.branch


def leading_rate(u):
    return np.maximum(-2 * u, u - 0.8)


def scaled(model, scale):
    outputs = [replace(output, scale=Expression.parse(scale)) for output in model.data.outputs]
    return hpcrom.Model(replace(model.data, outputs=outputs))


def test_a_sweep_reaches_the_fold_and_brackets_the_hopf_point(model, upper):
    result = hpcrom.sweep(model, {"b": 0.5}, branch=upper, rates=True)
    (curve,) = result.curves
    a = curve.parameters["a"]
    (_, end, before), (_, _, after) = by_stability(curve)
    assert (before, after) == (True, False) and curve.converged.all()
    assert a[[0, end - 1, end]] == pytest.approx([0.25, 0.25 + HOPF, 0.25 + HOPF], abs=1e-4)
    assert curve.outputs["u"] ** 2 == pytest.approx(a - 0.25, abs=1e-6)
    exact = leading_rate(curve.outputs["u"])
    assert curve.quantities()["growth_rate"] == pytest.approx(exact, abs=1e-4)
    (columns,) = json.loads(json.dumps(result.to_dict(), allow_nan=False))["curves"]
    assert columns["growth_rates"][-1] == curve[len(curve) - 1].growth_rates
    assert [axes.get_ylabel() for axes in sweep_figure(model, result).axes] == [
        "u",
        "z",
        "growth_rate",
    ]
    assert len(sweep_figure(model, result, "growth_rate").axes) == 1


def test_a_stable_sweep_along_the_second_parameter(model):
    result = hpcrom.sweep(model, {"a": 0.8}, stable=True)
    (curve,) = result.curves
    assert curve.stable.all() and result.warnings == []
    assert curve.parameters["b"][[0, -1]] == pytest.approx([0.4, 0.7], abs=1e-4)
    assert "growth_rates" not in result.to_dict()["curves"][0]


def test_a_listed_crossing_is_not_passed_off_as_stable(model, upper):
    (hopf,) = (p for p in model.critical({"b": 0.5}) if p["kind"] == "hopf")
    values = [0.5, hopf["parameters"]["a"]]
    (curve,) = hpcrom.sweep(model, {"a": values, "b": 0.5}, branch=upper, stable=True).curves
    assert curve.stable.all()


def test_uq_gives_the_exact_probabilities_and_the_mean_rate(model, upper):
    over = {"a": stats.uniform(0, 1), "b": 0.5}
    result = hpcrom.uq(model, over, branch=upper, stable=True, rates=True, samples=512)
    branch = result.branches[upper]
    assert branch.exists.value == pytest.approx(0.75, abs=0.01)
    assert branch.stable.value == result.any_stable.value == pytest.approx(HOPF, abs=0.01)
    mean = leading_rate(np.sqrt(np.linspace(0, HOPF, 2001))).mean()
    assert branch.outputs["growth_rate"].mean.value == pytest.approx(mean, abs=0.01)
    assert histogram_figure(model, result).axes[-1].get_xlabel() == "growth_rate"


def test_a_sample_in_the_thin_band_at_a_crossing_is_not_unsettled(model, upper):
    (hopf,) = (p for p in model.critical({"b": 0.5}) if p["kind"] == "hopf")
    a = hopf["parameters"]["a"] + np.array([-1e-4, 0, 1e-4])
    answers = model.solve_many({"a": a, "b": 0.5}, upper)
    doubted = replace(answers, stability_known=np.zeros(3, bool), stable=np.zeros(3, bool))
    presence = presence_in(model, doubted, {})
    assert not presence.unsettled.any() and presence.stable[[0, 2]].tolist() == [True, False]


def test_the_least_rate_and_both_points_of_a_target(model):
    (best,) = hpcrom.optimize(model, {"b": 0.5}, minimize="growth_rate").solutions
    assert best.outputs["u"] == pytest.approx(0.8 / 3, abs=1e-4)
    hits = hpcrom.optimize(model, {"b": 0.5}, target={"growth_rate": -0.3}).solutions
    assert [hit.outputs["u"] for hit in hits] == pytest.approx([0.15, 0.5], abs=1e-5)
    assert "growth_rate" not in model.quantities


def test_an_optimum_on_the_hopf_curve_is_stable(model):
    result = hpcrom.optimize(scaled(model, "1 - (b - 0.3)**2"), maximize="u")
    (best,) = result.solutions
    assert best.stable and best.outputs["u"] == pytest.approx(0.8, abs=1e-5)
    assert best.parameters == pytest.approx({"a": 0.09 + HOPF, "b": 0.3}, abs=1e-3)
    (warning,) = result.warnings
    assert "loses its stability" in warning


def test_an_optimum_on_the_fold_between_the_first_slices(model, upper):
    result = hpcrom.optimize(scaled(model, "1 + 9 * (b - 0.3)**2"), minimize="z", branch=upper)
    (best,) = result.solutions
    assert best.stable and best.outputs["z"] == pytest.approx(1, abs=1e-3)
    assert best.parameters == pytest.approx({"a": 0.09, "b": 0.3}, abs=5e-3)
    assert "ends" in result.warnings[-1]


def test_the_chart_has_the_exact_curves(model):
    view = slice_of(model, {"b": 0.5})
    for curve in view.curves:
        assert np.isfinite(curve.values[1:]).all() and not curve.unsettled.any()
    chart = diagram(view).axes[1]
    for kind, offset in ("fold", 0), ("hopf", HOPF):
        a, b = np.vstack([line.get_xydata() for line in chart.lines if line.get_gid() == kind]).T
        assert a == pytest.approx(b**2 + offset, abs=0.01)
        assert [b.min(), b.max()] == pytest.approx([0, 0.7])


def test_the_spectrum_and_the_critical_modes(model, upper):
    view = slice_of(model, {"b": 0.5})
    critical = spectrum.critical_states(view)
    by_kind = {state.bifurcation.kind: state for state in critical}
    along, plane = spectrum.spectrum_figure(view, critical).axes
    a, rate = next(line for line in along.lines if line.get_gid() == upper).get_xydata()[1:].T
    assert rate == pytest.approx(leading_rate(np.sqrt(a - 0.25)), abs=1e-4)
    marks = np.vstack([line.get_xydata() for line in plane.lines[: len(critical)]])
    assert np.abs(marks - [0, 2]).sum(axis=1).min() < 1e-4
    for kind, size_of_u in ("fold", 1), ("hopf", 0):
        figure = modes.mode_figure(model, by_kind[kind], "u")
        assert figure.axes[0].lines[0].get_ydata() == pytest.approx(size_of_u, abs=1e-4)
    assert modes.mode_title(by_kind["hopf"]).startswith("Real part of the mode of the Hopf")


def test_solve_prints_the_rates(call, folder, tmp_path):
    flags = "solve", folder, "--at", AT, "--stable", "--rates"
    (answer,) = json.loads(call(*flags, "--json").out)
    exact = np.array([[-0.3, 2], [-0.3, -2], [-1, 0]])
    assert np.array(answer["growth_rates"][:3]) == pytest.approx(exact, abs=1e-5)
    text = call(*flags).out
    assert "growth_rate" in text and "+2i" in text and "-2i" in text
    call(*flags, "--at", "a=0,b=0.5", "--derivatives", "--csv", tmp_path / "r.csv", code=2)
    row, outside = csv.DictReader((tmp_path / "r.csv").read_text().splitlines())
    found = [float(row[key]) for key in ("growth_rate", "dgrowth_rate/da", "rate1.imag")]
    assert found == pytest.approx([-0.3, 1, -2], abs=1e-4) and outside["rate0.real"] == ""


def test_modes_are_written_for_paraview(call, folder, model, upper, tmp_path):
    call("solve", folder, "--at", AT, "--stable", "--vtk", tmp_path / "m.vtu", "--modes", 3)
    mesh = meshio.read(tmp_path / "m.vtu")

    def part(name, table=mesh.point_data):
        return table[f"{name}_real"] + 1j * table[f"{name}_imag"]

    assert part("mode0_rate", mesh.field_data) == pytest.approx(-0.3 + 2j, abs=1e-5)
    assert part("mode0_w") / part("mode0_v") == pytest.approx(-1j, abs=1e-5)
    assert part("mode2_z") == pytest.approx(1, abs=1e-4)
    assert part("mode2_u") == pytest.approx(0.8, abs=1e-4) and "mode3_u_real" not in mesh.point_data
    for count in -1, 1.5, 99:
        with pytest.raises(hpcrom.InputError, match="modes"):
            hpcrom.write_vtk(model.solve({"a": 1, "b": 0}, upper), tmp_path / "n", modes=count)
    assert "--vtk" in call("solve", folder, "--at", AT, "--modes", 1, code=2).err
    flags = "solve", folder, "--at", AT, "--vtk", tmp_path / "n", "--modes", 99
    assert "this model holds" in call(*flags, code=2).err
    assert [path.name for path in tmp_path.iterdir()] == ["m.vtu"]


def test_the_commands_take_the_rate(call, folder, model, tmp_path):
    assert f"{model.rate_count} for each steady state" in call("info", folder).out
    flags = "sweep", folder, "--over", "a=0.5:0.6:2,b=0.5", "--show", "growth_rate"
    call(*flags, "--csv", tmp_path / "s.csv", "--plot", tmp_path / "s.svg")
    assert "growth_rate" in (tmp_path / "s.csv").read_text()
    assert "--plot" in call(*flags, "--json", code=2).err
    flags = "uq", folder, "--over", "a=uniform(0.5,0.6),b=0.5", "--samples", 32, "--rates"
    assert "growth_rate" in call(*flags).out
    flags = "optimize", folder, "--over", "a=0.4:1,b=0.5", "--target", "growth_rate=-0.3"
    assert "growth_rate" in call(*flags).out
