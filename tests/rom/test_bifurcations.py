"""Answers at bifurcations and next to them."""

import json
import re
import shutil
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq, minimize_scalar
from scipy.spatial.distance import cdist

import hpcrom
from hpcrom.cli.main import main
from hpcrom.rom.data import CriticalStates

DISTANCES = np.geomspace(1e-9, 1e-3, 61)
END_OF_SHEET = 1e-5
"""With several parameters the reduced model places a bifurcation, to this share of the range."""
FOLD_EQUATIONS = """
import basix.ufl
from ufl import grad, inner

def spaces(cell, dimension, order):
    return {"u": basix.ufl.element("Lagrange", cell, order)}

def terms(state, test, mesh):
    u, v = state["u"], test["u"]
    return [(1, inner(grad(u), grad(v)) * mesh.dx), ("-a", (1 + u + u**2) * v * mesh.dx)]
"""
FOLD_STUDY = """
mesh.cell = "quadrilateral"
mesh.x = { edges = [0, 1], cells = 16 }
mesh.y = { edges = [0, 1], cells = 1 }
parameters.a = [2.5, 4]
equations.file = "fold.py"
boundary.ends = { where = "x == 0 or x == 1", u = 0 }
boundary.rest = { where = "1", natural = true }
outputs.centre = { probe = "u", at = [0.5, 0.5] }
branches.discover = true
stability.search = "near"
sampling.count = 9
clustering.count = 2
validation.count = 0
"""


@pytest.fixture(scope="module")
def fold(tmp_path_factory):
    """-u'' = a (1 + u + u^2), which has two solutions below a = 3.208 and none above."""
    folder = tmp_path_factory.mktemp("fold")
    (folder / "fold.py").write_text(FOLD_EQUATIONS)
    (folder / "fold.toml").write_text(FOLD_STUDY)
    hpcrom.run(folder / "fold.toml", folder / "out")
    return folder / "out"


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    source = Path(__file__).parents[1] / "formats/1/run/model.h5"
    return Path(shutil.copy(source, tmp_path_factory.mktemp("released")))


@pytest.fixture(
    # The output that tells the branches apart, and the share of its range within which they meet.
    params=[
        ("logistic", "centre", 1e-8),
        ("jet", "uy", 1e-6),
        ("fold", "centre", 1e-7),
        ("two_parameters", "uy", END_OF_SHEET**0.5),  # The arms grow as a root.
        ("released", "uy", 1e-2),  # It holds no critical state, and five snapshots of its arm.
    ],
    ids=lambda case: case[0],
)
def case(request):
    name, output, share = request.param
    path = request.getfixturevalue(name)
    model = hpcrom.load(path)
    spread = np.ptp(model.data.snapshots.outputs[:, model.outputs.index(output)])
    return path, model, output, share * spread


def call(capsys, *arguments):
    assert main(list(map(str, arguments))) == 0
    return capsys.readouterr().out


def places(capsys, path, model):
    """Each bifurcation at which all branches meet: as listed, and as `info` prints it."""
    rows = re.findall(r"^(?:pitchfork|transcritical|fold) +\S+ +(.+)$", info(capsys, path), re.M)
    printed = [{n: float(v) for n, v in re.findall(r"(\w+)=([^,\s]+)", row)} for row in rows]
    listed = [found["parameters"] for found in model.bifurcations]
    assert len(printed) == len(listed) > 0
    count = None if len(model.parameters) > 1 else 1
    return listed[:count] + printed[:count]


def info(capsys, path):
    return call(capsys, "info", path)


def beside(model, point, shares):
    """The points at these shares of the first parameter's range from this one."""
    lead = model.data.domain.parameters[0]
    return point | {lead.name: lead.from_scaled(lead.to_scaled(point[lead.name]) + shares)}


def at_end_of_sheet(model, point):
    """Whether the reduced equations of several parameters may be singular at this point."""
    if not model.data.atlases:
        return False
    lead, *others = model.data.domain.parameters
    (found,) = model.critical({other.name: point[other.name] for other in others})
    places = lead.to_scaled(np.array([point[lead.name], found["parameters"][lead.name]]))
    return np.ptp(places) < END_OF_SHEET


def answered(model, points, branch):
    """In a batch, once single queries have agreed with it."""
    many = model.solve_many(points, branch)
    assert many.converged.all() and np.isfinite(many.error_estimate).all()
    for expected in list(many)[::4]:
        one = model.solve(expected.parameters, branch)
        for name, value in expected.outputs.items():
            allowed = 1e-8
            if at_end_of_sheet(model, expected.parameters):
                allowed += one.output_errors[name] + expected.output_errors[name]
            assert one.outputs[name] == pytest.approx(value, abs=allowed)
        assert one.status == "ok"
        if one.stable != expected.stable:
            # There the rate is as large as its estimated error, which round-off changes.
            assert at_end_of_sheet(model, expected.parameters)
            assert None in (one.stable, expected.stable)
    return many


def test_every_branch_gives_the_critical_state(case, capsys):
    path, model, output, tolerance = case
    # One parameter has a stored critical state. With several, each query solves for it.
    same = partial(pytest.approx, rel=1e-6, abs=1e-8 if model.data.atlases else 1e-12)
    for point in places(capsys, path, model):
        answers = model.solve_all(point)
        assert [(a.branch, a.status) for a in answers] == [(b, "ok") for b in model.branches]
        values = [answer.outputs[output] for answer in answers]
        assert np.ptp(values) < tolerance
        for branch, value in zip(model.branches, values, strict=True):
            batch = {name: [number] * 3 for name, number in point.items()}
            assert answered(model, batch, branch).outputs[output] == same(value)
        assert all(np.isfinite(field).all() for field in answers[-1].fields().values())
        at = ",".join(f"{name}={number!r}" for name, number in point.items())
        printed = json.loads(call(capsys, "solve", path, "--at", at, "--derivatives", "--json"))
        assert [answer["outputs"][output] for answer in printed] == same(values)
        if len(point) == 1:  # Otherwise the reduced equations are singular a little beside it.
            assert set(printed[-1]["derivatives"][output].values()) == {None}


def test_a_sweep_may_have_a_point_on_it(case, capsys):
    path, model, output, tolerance = case
    for point in places(capsys, path, model):
        (lead, value), *others = point.items()
        low, high = beside(model, point, np.array([-0.01, 0.01]))[lead]
        grid = f"{lead}={low}:{high}:3"
        over = ",".join([grid, *(f"{name}={number!r}" for name, number in others)])
        curves = json.loads(call(capsys, "sweep", path, "--over", over, "--json"))["curves"]
        assert [curve["branch"] for curve in curves] == model.branches
        on_it = [
            result
            for curve in curves
            for x, result in zip(curve["parameters"][lead], curve["outputs"][output], strict=True)
            if x == pytest.approx(value, rel=1e-12)
        ]
        assert len(on_it) == len(curves) and np.ptp(on_it) < tolerance


def test_the_printed_ends_of_each_branch_are_answered(case, capsys):
    path, model, _, _ = case
    lead, *others = model.parameters
    middle = {name: float(np.mean(model.parameters[name])) for name in others}
    rows = re.findall(r"^(\S+) +(\S+) to (\S+)$", info(capsys, path), re.M)
    assert [row[0] for row in rows] == model.branches
    for branch, *ends in rows:
        answered(model, middle | {lead: list(map(float, ends))}, branch)


def test_no_solve_fails_next_to_it(case):
    _, model, _, _ = case
    for found in model.bifurcations:
        for branch in model.branches:
            sides = [beside(model, found["parameters"], sign * DISTANCES) for sign in (1, -1)]
            held = [side for side in sides if model.solve_many(side, branch).exists.all()]
            assert held
            for side in held:
                answered(model, side, branch)


def test_a_sweep_of_stable_states_has_no_other(case):
    assert all(curve.stable.all() for curve in hpcrom.sweep(case[1], stable=True).curves)


@pytest.mark.parametrize("critical_states", [True, False], ids=["format 2", "format 1"])
def test_a_transcritical_branch_grows_linearly(logistic, critical_states):
    data = hpcrom.load(logistic).data
    if not critical_states:
        count = len(data.snapshots.points)
        clusters = [replace(c, coordinates=c.coordinates[:count]) for c in data.clusters]
        data = replace(data, clusters=clusters, critical=CriticalStates.none(1))
    model, shares = hpcrom.Model(data), np.append(0, DISTANCES)
    point = model.bifurcations[0]["parameters"]
    for branch, sign in (("positive", 1), ("negative", -1)):
        many = answered(model, beside(model, point, sign * shares), branch)
        # The amplitude of sin(pi x) sin(pi y), to first order.
        expected = 9 * np.pi**2 / 64 * (many.parameters["lambda"] - point["lambda"])
        # Without a critical state, the guess is extrapolated from the snapshots.
        floor = 1e-9 if critical_states else 2e-8
        assert many.outputs["centre"] == pytest.approx(expected, rel=1e-3, abs=floor)


def test_the_arms_of_a_pitchfork_grow_as_a_root(jet):
    model = hpcrom.load(jet)
    point = model.bifurcations[0]["parameters"]
    # The law comes from full-order snapshots, none of which is as near as the nearest queries.
    snapshots = model.data.snapshots
    for number, branch in list(enumerate(model.branches))[1:]:
        mine = np.flatnonzero(snapshots.branches == number)[:5]
        roots = np.sqrt(snapshots.points[mine, 0] - point["Re"])
        slope = np.polynomial.Polynomial.fit(roots**2, snapshots.outputs[mine, 1] / roots, 4)
        many = answered(model, beside(model, point, DISTANCES), branch)
        past = many.parameters["Re"] - point["Re"]
        assert many.outputs["uy"] == pytest.approx(slope(past) * past**0.5, rel=1e-3, abs=3e-6)


def test_both_sides_of_a_fold_follow_the_exact_solution(fold):
    def load(centre):
        """From the first integral, with u = centre (1 - s^2)."""

        def slowness(s):
            u = centre * (1 - s * s)
            return (centre / (1 + (centre + u) / 2 + (centre**2 + centre * u + u * u) / 3)) ** 0.5

        return 8 * quad(slowness, 0, 1)[0] ** 2

    top = minimize_scalar(lambda centre: -load(centre), (0.5, 2), tol=1e-10)
    model = hpcrom.load(fold)
    point = model.bifurcations[0]["parameters"]
    assert point["a"] == pytest.approx(-top.fun, rel=1e-5)
    critical = model.solve(point, model.branches[0]).outputs["centre"]
    assert critical == pytest.approx(top.x, rel=1e-5)
    for branch, far in zip(model.branches, (0.1, 5), strict=True):
        many = answered(model, beside(model, point, -DISTANCES), branch)
        levels = many.parameters["a"] - point["a"] - top.fun
        exact = np.array([brentq(lambda c, a=a: load(c) - a, top.x, far) for a in levels])
        assert many.outputs["centre"] - critical == pytest.approx(exact - top.x, rel=1e-3)


@pytest.mark.parametrize("speed", [0.83, 0.9, 1.17])
def test_between_slices_the_states_beside_an_end_are_true(two_parameters, speed):
    """The flow depends on speed / nu alone, so the middle line gives the truth."""
    model = hpcrom.load(two_parameters)
    ((_, end),) = model.ranges("lower", {"speed": speed})
    printed = {"nu": float(f"{end:.8g}"), "speed": speed}
    assert [a.branch for a in model.solve_all(printed) if a.converged] == model.branches
    for branch, sign in (("lower", -1), ("upper", -1), ("symmetric", -1), ("symmetric", 1)):
        points = beside(model, {"nu": end, "speed": speed}, sign * np.append(0, DISTANCES))
        same = model.solve_many({"nu": points["nu"] * 1.025 / speed, "speed": 1.025}, branch)
        # Where the model claims too much of an arm, only the symmetric state is left.
        expected = np.where(same.exists, same.outputs["uy"], 0) * speed / 1.025
        found = answered(model, points, branch)
        # Right at the pitchfork a state has the cube root of the basis's error, as it says.
        estimated = found.output_errors["uy"] + np.nan_to_num(same.output_errors["uy"])
        singular = np.append(0, DISTANCES) < 3 * END_OF_SHEET
        allowed = np.where(singular, np.maximum(2 * estimated, 1e-6), 1e-6)
        assert (np.abs(found.outputs["uy"] - expected) <= allowed).all()


def test_a_poor_guess_next_to_a_fitted_end_does_not_pass_off_the_parent():
    """Only a released file has fitted ends. Its arm's guess is shrunk to the symmetric state."""
    model = hpcrom.load(Path(__file__).parents[1] / "formats/two-parameters/model-1.h5")
    data = model.data
    scaled = data.domain.to_scaled(data.snapshots.points)
    arm, parent = (data.snapshots.branches == data.number(name) for name in ("lower", "symmetric"))
    nearest = cdist(scaled[arm], scaled[parent]).argmin(axis=1)

    def shrunk(cluster):
        coordinates = cluster.coordinates.copy()
        symmetric = coordinates[parent][nearest]
        coordinates[arm] = symmetric + 0.2 * (coordinates[arm] - symmetric)
        return replace(cluster, coordinates=coordinates)

    misled = hpcrom.Model(replace(data, clusters=[*map(shrunk, data.clusters)]))
    ((_, end),) = model.ranges("lower", {"speed": 0.9})
    points = beside(model, {"nu": end, "speed": 0.9}, -np.linspace(5e-4, 3e-3, 6))
    for answer, true in zip(*(m.solve_many(points, "lower") for m in (misled, model)), strict=True):
        assert answer.status == "wrong branch" or answer.outputs == pytest.approx(true.outputs)


def test_the_last_printed_digit_is_as_far_as_an_end_reaches(jet):
    model = hpcrom.load(jet)
    with pytest.raises(hpcrom.OutOfRangeError):
        model.solve({"Re": model.bifurcations[0]["parameters"]["Re"] - 1e-5}, "lower")
