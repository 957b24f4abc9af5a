import csv
import json
from dataclasses import replace

import numpy as np
import pytest
from commands import hpcrom as command
from variants import pitchfork, with_broken_cluster, with_gap, without_stability

import hpcrom
from hpcrom.cli.main import main
from hpcrom.symbolic.expressions import Expression


@pytest.fixture(scope="module")
def model(jet):
    return hpcrom.load(jet)


@pytest.fixture(scope="module")
def plane(two_parameters):
    return hpcrom.load(two_parameters)


def uy(model, value):
    return model.solve({"Re": value}, "lower").outputs["uy"]


def places(result, name="Re"):
    return [solution.parameters[name] for solution in result.solutions]


def scaled(model, name, scale):
    outputs = [
        replace(output, scale=Expression.parse(scale)) if output.name == name else output
        for output in model.data.outputs
    ]
    return hpcrom.Model(replace(model.data, outputs=outputs))


@pytest.mark.slow
def test_full_order_solves_confirm_targets_and_the_minimum(jet, model):
    targets = [-0.002, -0.01]
    results = [hpcrom.optimize(model, target={"uy": value}, branch="lower") for value in targets]
    (least,) = hpcrom.optimize(model, minimize="uy").solutions
    assert least.branch == "lower"
    best = least.parameters["Re"]
    values = [*places(results[0]), *places(results[1]), best, best - 0.5, best + 0.5]
    flags = [f"--at=Re={value!r}" for value in values]
    checks = json.loads(command("validate", jet, *flags, "--branch", "lower", "--json").stdout)
    full = [check["full_outputs"]["uy"] for check in checks]
    assert full[:3] == pytest.approx([*targets, least.outputs["uy"]], abs=1e-5, rel=0)
    assert full[2] < min(full[3:])


@pytest.mark.parametrize("output", ["ux", "uy", "norm"])
@pytest.mark.parametrize(("goal", "sign"), [("minimize", 1), ("maximize", -1)])
def test_no_stable_point_of_a_fine_grid_is_better(model, output, goal, sign):
    (best,) = hpcrom.optimize(model, {"Re": (20, 90)}, **{goal: output}).solutions
    curves = hpcrom.sweep(model, {"Re": np.linspace(20, 90, 2001)}, stable=True).curves
    rival = min(np.nanmin(sign * curve.outputs[output]) for curve in curves)
    assert best.stable and sign * best.outputs[output] <= rival + 1e-12


def test_both_solutions_of_a_target_even_within_one_step_of_the_scan(model):
    (least,) = hpcrom.optimize(model, minimize="uy").solutions
    best = least.parameters["Re"]
    for distance in (15, 0.1):
        result = hpcrom.optimize(model, target={"uy": uy(model, best + distance)})
        left, right = places(result)
        assert left < best and right == pytest.approx(best + distance, abs=1e-3)
    touching = hpcrom.optimize(model, target={"uy": least.outputs["uy"]})
    assert places(touching) == pytest.approx([best], abs=0.1)
    beyond = hpcrom.optimize(model, target={"uy": least.outputs["uy"] * (1 + 1e-6)})
    assert not beyond.reached and not beyond.solutions
    assert beyond.nearest.parameters["Re"] == pytest.approx(best)


def test_a_target_on_the_steep_start_of_a_branch(model):
    start = pitchfork(model) + 0.01
    result = hpcrom.optimize(model, target={"uy": uy(model, start)})
    assert places(result) == pytest.approx([start], abs=1e-8)


def test_a_target_inside_the_jump_at_each_cluster_border(model):
    grid = np.linspace(38, 100, 200)
    borders = np.flatnonzero(np.diff(model.solve_many(grid, "lower").cluster))
    assert len(borders)
    for low, high in zip(grid[borders], grid[borders + 1], strict=True):
        for _ in range(6):
            fine = np.linspace(low, high, 50)
            i = np.flatnonzero(np.diff(model.solve_many(fine, "lower").cluster))[0]
            low, high = fine[i : i + 2]
        norms = model.solve_many([low, high], "lower").outputs["norm"]
        result = hpcrom.optimize(model, target={"norm": norms.mean()}, branch="lower")
        assert places(result) == pytest.approx([low], abs=0.01)


def test_optima_at_a_bound_at_a_branch_end_and_where_stability_ends(model):
    assert places(hpcrom.optimize(model, {"Re": (40, 50)}, minimize="uy")) == [50]
    assert places(hpcrom.optimize(model, {"Re": 50}, maximize="uy")) == [50]
    for branch, output, words in (("lower", "uy", "ends"), ("symmetric", "ux", "stability")):
        result = hpcrom.optimize(model, maximize=output, branch=branch)
        assert places(result) == pytest.approx([pitchfork(model)], abs=1e-3)
        assert result.solutions[0].stable and words in result.warnings[-1]
    assert places(hpcrom.optimize(model, maximize="ux", branch="symmetric", unstable=True)) == [100]


def test_unstable_states_count_only_when_asked_for(logistic):
    model = hpcrom.load(logistic)
    for unstable, branches in ((False, ["positive"]), (True, ["positive", "negative"])):
        result = hpcrom.optimize(model, target={"norm": 1}, unstable=unstable)
        assert [solution.branch for solution in result.solutions] == branches
    with pytest.raises(hpcrom.OutOfRangeError, match="--unstable"):
        hpcrom.optimize(model, {"lambda": (5, 15)}, minimize="centre", branch="negative")


def test_an_output_that_is_zero_by_symmetry_gives_one_hit(model):
    result = hpcrom.optimize(model, target={"uy": 0}, branch="symmetric")
    assert len(result.solutions) == 1 and "all along" in result.warnings[0]


def test_nothing_is_found_in_a_gap(model):
    gapped = with_gap(model, "lower", [50], [50.02])
    result = hpcrom.optimize(gapped, target={"uy": uy(model, 50.015)}, branch="lower")
    assert not result.reached and result.nearest.parameters["Re"] == pytest.approx(50.02)
    assert places(hpcrom.optimize(gapped, {"Re": (40, 50.01)}, minimize="uy")) == pytest.approx(
        [50]
    )


def test_failed_solves_are_told(model):
    broken = with_broken_cluster(model, model.solve({"Re": 95}, "lower").cluster)
    result = hpcrom.optimize(broken, maximize="norm", branch="lower")
    assert result.failures and "blind" in result.warnings[0] and result.solutions[0].converged
    with pytest.raises(hpcrom.ConvergenceError):
        hpcrom.optimize(broken, {"Re": 95}, maximize="norm", branch="lower")


def test_unknown_stability_needs_a_decision(model):
    unsure = without_stability(model)
    with pytest.raises(hpcrom.InputError, match="does not know"):
        hpcrom.optimize(unsure, minimize="uy")
    assert hpcrom.optimize(unsure, minimize="uy", unstable=True).solutions[0].stable is None


def test_an_optimum_inside_a_plane_and_a_target_that_no_line_of_the_grid_meets(plane):
    peaked = scaled(plane, "ux", "exp(-30 * (speed - 0.97)**2 - 8 * log(nu / 0.0112)**2)")
    (best,) = hpcrom.optimize(peaked, maximize="ux", branch="symmetric").solutions
    slopes = peaked.solve(best.parameters, "symmetric", derivatives=True).derivatives["ux"]
    assert all(abs(slopes[name] * value) < 1e-5 for name, value in best.parameters.items())
    target = best.outputs["ux"] * (1 - 1e-5)
    (hit,) = hpcrom.optimize(peaked, target={"ux": target}, branch="symmetric").solutions
    assert hit.outputs["ux"] == pytest.approx(target, rel=1e-7)


def test_an_optimum_on_the_curve_where_stability_ends(plane):
    peaked = scaled(plane, "ux", "exp(-30 * (speed - 0.97)**2)")
    (best,) = hpcrom.optimize(peaked, maximize="ux", branch="symmetric").solutions
    speeds = np.linspace(0.9, 1.1, 401)
    edge = [plane.ranges("lower", {"speed": speed})[0][1] * (1 + 1e-5) for speed in speeds]
    rivals = peaked.solve_many({"nu": edge, "speed": speeds}, "symmetric").outputs["ux"]
    assert best.stable and best.outputs["ux"] >= np.nanmax(rivals) - 1e-6


def test_a_bifurcation_is_crossed_along_the_second_parameter(plane):
    (hit,) = hpcrom.optimize(plane, {"nu": 0.007}, target={"uy": -0.002}).solutions
    assert (hit.branch, hit.parameters["nu"]) == ("lower", 0.007)
    assert plane.solve(hit.parameters, "lower").outputs["uy"] == pytest.approx(-0.002, rel=1e-7)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "exactly one"),
        ({"minimize": "uy", "maximize": "ux"}, "exactly one"),
        ({"minimize": "uz"}, "unknown output"),
        ({"target": -0.01}, "one output"),
        ({"target": {"uy": np.nan}}, "finite"),
        ({"target": {"uy": 0, "ux": 0}}, "one output"),
        ({"minimize": "uy", "over": {"Re": (0, 50)}}, "trained range"),
        ({"minimize": "uy", "over": {"Re": [10, 20, 30]}}, "a range"),
        ({"minimize": "uy", "over": {"Re": (5, 20)}, "branch": "lower"}, "covers Re"),
    ],
)
def test_bad_input(model, options, words):
    with pytest.raises(hpcrom.InputError, match=words):
        hpcrom.optimize(model, **options)


def test_the_command(jet, model, tmp_path, capsys):
    words, table = ["optimize", str(jet), "--branch", "LOWER"], tmp_path / "hits.csv"
    assert main([*words, "--target", "UY=-0.01", "--over", "re=30:60", "--csv", str(table)]) == 0
    (row,) = csv.DictReader(table.read_text().splitlines())
    assert uy(model, float(row["Re"])) == pytest.approx(-0.01, rel=1e-7)
    assert "lower" in capsys.readouterr().out
    assert main([*words, "--target", "uy=-1", "--json"]) == 1
    text, message = capsys.readouterr()
    result = json.loads(text)
    assert (result["reached"], result["solutions"]) == (False, [])
    assert result["nearest"]["branch"] == "lower" and "nearest" in message
    for flags in (["--target", "uy"], ["--target", "uy=1", "--target", "ux=1"]):
        assert main([*words, *flags]) == 2
