import json

import numpy as np
import pytest
from commands import hpcrom as command
from commands import run_study

import hpcrom

# A step of 1e-3 of the value leaves a truncation error near 1e-6.
STEP, TOLERANCE = 1e-3, 1e-4
CHANNEL = """
[mesh]
cell = "triangle"
x = { edges = [0, 4], cells = 12 }
y = { edges = [0, 0.5, 1], cells = [3, 3] }

[parameters]
nu = { range = [0.02, 0.08], scale = "log" }
speed = [0.8, 1.25]

[fluid]
viscosity = "nu"

[boundary.inlet]
where = "x == 0 and y > 0.5"
velocity = ["16 * speed**2 * (y - 0.5) * (1 - y)", 0]
[boundary.outlet]
where = "x == 4"
traction = [0, 0]
[boundary.walls]
where = "x == 0 or y == 0 or y == 1"
velocity = [0, 0]

[outputs]
probe = { probe = "velocity.x", at = [1, 0.7] }
scaled = { probe = "velocity.y", at = [1, 0.5], scale = "speed / sqrt(nu)" }
scaled_norm = { norm = "velocity", scale = "-nu * speed" }
pressure = { probe = "pressure", at = [2, 0.5] }
drag = { force = "walls", component = "x", scale = "1 / speed**2" }

[sampling]
count = 36
"""


def full_differences(folder, branch, points):
    """For each point, by output and parameter."""
    moved = [
        point | {name: point[name] * (1 + side * STEP)}
        for point in points
        for name in point
        for side in (1, -1)
    ]
    flags = [f"--at={','.join(f'{n}={v!r}' for n, v in point.items())}" for point in moved]
    checks = json.loads(command("validate", folder, *flags, "--branch", branch, "--json").stdout)
    assert [check["parameters"] for check in checks] == moved
    full, result = (check["full_outputs"] for check in checks), []
    for point in points:
        pairs = {name: (next(full), next(full)) for name in point}
        result.append(
            {
                output: {
                    name: (above[output] - below[output]) / (2 * STEP * point[name])
                    for name, (above, below) in pairs.items()
                }
                for output in checks[0]["full_outputs"]
            }
        )
    return result


def assert_match_full_order(folder, branch, points):
    model = hpcrom.load(folder)
    columns = {name: [point[name] for point in points] for name in points[0]}
    batch = model.solve_many(columns, branch, derivatives=True)
    for i, expected in enumerate(full_differences(folder, branch, points)):
        alone = model.solve(points[i], branch, derivatives=True)
        for output, slopes in expected.items():
            wanted = pytest.approx(slopes, rel=TOLERANCE, abs=0)
            assert alone.derivatives[output] == wanted, (output, points[i])
            assert batch[i].derivatives[output] == wanted, (output, points[i])


def test_one_parameter_against_the_full_order_model(jet):
    assert_match_full_order(jet, "lower", [{"Re": 41.0}, {"Re": 57.0}, {"Re": 93.0}])


@pytest.mark.slow
def test_equations_file_against_the_full_order_model(logistic):
    assert_match_full_order(logistic, "positive", [{"lambda": 21.0}, {"lambda": 33.0}])


@pytest.mark.slow
def test_two_parameters_and_every_kind_of_output_against_the_full_order_model(tmp_path):
    (tmp_path / "channel.toml").write_text(CHANNEL)
    run_study(tmp_path / "channel.toml", tmp_path / "out")
    points = [{"nu": 0.027, "speed": 0.93}, {"nu": 0.061, "speed": 1.17}]
    (branch,) = hpcrom.load(tmp_path / "out").branches
    assert_match_full_order(tmp_path / "out", branch, points)


@pytest.mark.slow
def test_two_parameters_past_the_pitchfork_against_the_full_order_model(two_parameters):
    assert_match_full_order(two_parameters, "lower", [{"nu": 0.0055, "speed": 1.1}])


@pytest.mark.parametrize("solver", ["newton", "oseen"])
def test_they_are_those_of_the_reduced_model(two_parameters, solver):
    model = hpcrom.load(two_parameters)
    points = np.random.default_rng(0).uniform([0.0105, 0.85], [0.015, 1.2], (40, 2))
    middle = model.solve_many(points, "symmetric", derivatives=True, solver=solver)
    for axis, name in enumerate(model.parameters):
        step = 1e-4 * points * np.eye(2)[axis]
        above, below = (model.solve_many(points + s, "symmetric") for s in (step, -step))
        same = above.cluster == below.cluster
        assert same.sum() > 30
        for output in ("ux", "norm"):
            slopes = (above.outputs[output] - below.outputs[output]) / (2 * step[:, axis])
            np.testing.assert_allclose(middle.derivatives[output][name][same], slopes[same], 1e-6)


def test_there_are_none_outside_the_branch_or_unasked(jet):
    model = hpcrom.load(jet)
    slopes = model.solve_many([20, 50, 200], "lower", derivatives=True).derivatives["uy"]["Re"]
    assert np.isnan(slopes).tolist() == [True, False, True]
    assert model.solve({"Re": 50}, "lower").derivatives is None


def test_the_command_prints_them(jet):
    done = command("solve", jet, "--at", "Re=50", "--branch", "lower", "--derivatives", "--json")
    expected = hpcrom.load(jet).solve({"Re": 50}, "lower", derivatives=True).derivatives
    assert json.loads(done.stdout)[0]["derivatives"]["uy"] == pytest.approx(expected["uy"])
