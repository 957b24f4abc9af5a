"""Queries on a model of the jet."""

import shutil
import subprocess
import sys
from dataclasses import replace

import h5py
import numpy as np
import pytest

import hpcrom
from hpcrom.rom.query.guess import Piecewise
from hpcrom.rom.selection import CRITERIA

POINTS = np.append(np.linspace(36.3, 100, 40), 36.25)


@pytest.fixture(scope="module")
def model(jet):
    return hpcrom.load(jet / "model.h5")


def altered(model, change):
    clusters = [change(cluster) for cluster in model.data.clusters]
    return hpcrom.Model(replace(model.data, clusters=clusters))


def rows_of(model, branch):
    """Of a cluster's coordinates: the snapshots, then the critical states."""
    return np.append(model.data.snapshots.branches, model.data.critical.branches) == branch


@pytest.mark.parametrize("criterion", CRITERIA)
def test_one_and_many_agree(model, criterion):
    many = model.solve_many({"Re": POINTS}, "lower", criterion=criterion)
    default = model.solve_many(POINTS, "lower").outputs["uy"]
    assert many.converged.all() and many.outputs["uy"] == pytest.approx(default, abs=1e-5)
    for value, expected in zip(POINTS, many, strict=True):
        one = model.solve({"Re": value}, "lower", criterion=criterion)
        assert one.outputs == pytest.approx(expected.outputs, abs=1e-11)
        assert one.error_estimate == pytest.approx(expected.error_estimate, rel=1e-2)
        assert (one.cluster, one.stable, one.status) == (expected.cluster, True, "ok")


def test_oseen_reaches_newtons_answer(model):
    for value, branch in ((20, "symmetric"), (45, "upper")):
        newton, oseen = (model.solve({"Re": value}, branch, solver=s) for s in ("newton", "oseen"))
        assert oseen.outputs == pytest.approx(newton.outputs, abs=1e-9)
        assert oseen.iterations > newton.iterations
        assert model.solve_many([value], branch, solver="oseen")[0].iterations == oseen.iterations


def test_branches_that_coexist(model):
    assert model.solve({"Re": 20}).branch == "symmetric"
    assert [a.branch for a in model.solve_all({"Re": 50})] == ["symmetric", "lower", "upper"]
    assert [a.branch for a in model.solve_all({"Re": 50}, stable=True)] == ["lower", "upper"]
    with pytest.raises(hpcrom.InputError, match="several branches"):
        model.solve({"Re": 50})


def test_outside_is_never_answered(model):
    for value, branch in ((100.01, "lower"), (4.99, None), (36, "lower")):
        with pytest.raises(hpcrom.OutOfRangeError):
            model.solve({"Re": value}, branch)
    many = model.solve_many([20, 50, 101, np.nan], "lower")
    assert list(many.status) == ["outside", "ok", "outside", "outside"]
    assert np.isnan(many.outputs["ux"][~many.converged]).all()
    assert len(model.solve_many([], "lower")) == 0


@pytest.mark.parametrize(
    ("point", "options", "cause"),
    [
        ({"re": 50}, {}, "unknown parameter"),
        ({}, {}, "no value"),
        ({"Re": 50, "Gr": 1}, {}, "unknown parameter"),
        ({"Re": np.nan}, {}, "finite"),
        ({"Re": "fast"}, {}, "finite"),
        (50, {}, "by name"),
        ({"Re": 50}, {"branch": "left"}, "symmetric, lower, upper"),
        ({"Re": 20}, {"criterion": "best"}, "unknown criterion"),
    ],
)
def test_bad_queries(model, point, options, cause):
    with pytest.raises(hpcrom.InputError, match=cause):
        model.solve(point, **options)


def test_a_solve_that_lands_on_another_branch_says_so(model):
    """The guess for one arm is moved most of the way to the symmetric state."""
    value = 36.6
    solutions = [model.solve({"Re": value}, name) for name in ("symmetric", "lower")]
    assert solutions[0].cluster == solutions[1].cluster
    shift = 0.8 * np.append(solutions[0]._state[2] - solutions[1]._state[2], 0)

    def mislead(cluster):
        if cluster is not model.data.clusters[solutions[0].cluster]:
            return cluster
        return replace(
            cluster, coordinates=cluster.coordinates + np.outer(rows_of(model, 1), shift)
        )

    misled = altered(model, mislead)
    for answer in (misled.solve({"Re": value}, "lower"), misled.solve_many([value], "lower")[0]):
        assert (answer.converged, answer.status) == (False, "wrong branch")
        assert answer.to_dict()["outputs"] == {"ux": None, "uy": None, "norm": None}


def test_a_solve_that_does_not_converge_says_so(model):
    def rootless(cluster):
        rows = cluster.operator.rows
        linear, quadratic = rows.linear.copy(), rows.quadratic.copy()
        linear[:, 0], quadratic[0, 0] = 0, np.eye(linear.shape[2])  # 1 + |x|^2 = 0
        operator = replace(cluster.operator, rows=replace(rows, linear=linear, quadratic=quadratic))
        return replace(cluster, operator=operator)

    broken = altered(model, rootless)
    answer = broken.solve({"Re": 20})
    assert answer.status == broken.solve_many([20], "symmetric").status[0] == "not converged"
    with pytest.raises(hpcrom.ConvergenceError):
        answer.fields()


def test_fields_meet_the_boundary_values(model):
    fields = model.solve({"Re": 61.7}, "lower").fields()
    x, y = model.nodes("velocity").T
    inflow = np.maximum(0.25 - (y[x == 0] - 3) ** 2, 0)
    assert fields["velocity"][x == 0] == pytest.approx(
        np.column_stack([inflow, 0 * inflow]), abs=1e-10
    )
    assert fields["pressure"].shape == (len(model.nodes("pressure")),)


def test_only_fields_read_anything_large(jet, model, tmp_path):
    path = shutil.copy(jet / "model.h5", tmp_path)
    with h5py.File(path, "r+") as file:
        del file["modes"], file["fields"]
    answer = hpcrom.load(path).solve({"Re": 50}, "upper")
    assert answer == model.solve({"Re": 50}, "upper")
    with pytest.raises(hpcrom.ModelFileError):
        answer.fields()


def test_fields_of_a_replaced_file_are_refused(jet, logistic, tmp_path):
    answer = hpcrom.load(shutil.copy(jet / "model.h5", tmp_path)).solve({"Re": 20})
    shutil.copy(logistic / "model.h5", tmp_path)
    with pytest.raises(hpcrom.ModelFileError, match="changed"):
        answer.fields()


def test_solving_loads_numpy_and_h5py_only(jet):
    script = (
        "import sys; from hpcrom.cli.main import main;"
        f"main(['solve', {str(jet)!r}, '--at', 'Re=37']); print(*sys.modules)"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=60
    )
    heavy = {"mpi4py", "petsc4py", "dolfinx", "scipy", "sklearn", "pydantic", "matplotlib", "rich"}
    assert "lower" in done.stdout and not heavy & set(done.stdout.split())


def test_guesses_are_exact_for_quintics_and_do_not_swing_beside_crowded_knots():
    knots = np.sort(np.append(np.linspace(0, 1, 12), 0.5 + 1e-7 * np.arange(4)))
    noise = 1e-12 * np.random.default_rng(0).normal(size=len(knots))
    curve = Piecewise.through(knots, (knots**5 - knots + noise)[:, None])
    points = np.linspace(0, 1, 301)
    assert curve(points)[0][:, 0] == pytest.approx(points**5 - points, abs=1e-10)
    assert [curve.at(point)[0][0] for point in points] == pytest.approx(curve(points)[0][:, 0])


@pytest.mark.slow
def test_a_swinging_guess_is_no_wrong_branch(finished):
    """Five samples of a state that hardly moves at first, and then fast."""
    log = ["parameters.Re={range=[0.01, 20], scale='log'}", "branches={}", "sampling.count=5"]
    sparse = hpcrom.load(finished("jet", "mesh.refine=0.35", *log))
    assert sparse.solve_many(np.geomspace(0.01, 20, 500)).converged.all()


def test_a_basis_of_another_branch_gives_no_answer(logistic):
    """Over all snapshots, a criterion can pick a cluster that never saw the branch."""
    model = hpcrom.load(logistic)

    def blind(cluster):
        coordinates = cluster.coordinates.copy()
        coordinates[:, -1] = np.linalg.norm(coordinates[:, 1:], axis=1)
        return replace(cluster, coordinates=coordinates)

    assert altered(model, blind).solve({"lambda": 30}, "positive").status == "wrong branch"


def test_a_poor_basis_excuses_no_far_answer(logistic):
    model = hpcrom.load(logistic)

    def poor(cluster):
        coordinates = cluster.coordinates.copy()
        coordinates[:, -1] = 0.1 * np.linalg.norm(coordinates[:, 1:], axis=1)
        return replace(cluster, coordinates=coordinates)

    guess = altered(model, poor).queries._guess(1, 0)
    sizes = np.linalg.norm(guess(np.array([[1.0]]))[0][0, 1:])
    assert guess.reach[-1] < 0.5 * sizes


def test_round_off_on_a_zero_branch_is_no_wrong_branch(logistic):
    model = hpcrom.load(logistic)

    def noisy(cluster):
        coordinates = cluster.coordinates.copy()
        coordinates[rows_of(model, 0), -1] = 1e-30
        return replace(cluster, coordinates=coordinates)

    assert altered(model, noisy).solve_many(np.linspace(5, 40, 50), "zero").converged.all()


@pytest.mark.parametrize("criterion", ["ball", "nearest", "learned"])
def test_one_and_many_agree_for_two_parameters(two_parameters, criterion):
    model = hpcrom.load(two_parameters)
    points = np.random.default_rng(0).uniform([0.003, 0.75], [0.017, 1.3], (150, 2))
    for branch in model.branches:
        for expected in model.solve_many(points, branch, criterion=criterion):
            if expected.status == "outside":
                with pytest.raises(hpcrom.OutOfRangeError):
                    model.solve(expected.parameters, branch)
                continue
            one = model.solve(expected.parameters, branch, criterion=criterion)
            assert one.outputs == pytest.approx(expected.outputs, abs=1e-11, nan_ok=True)
            for key in ("cluster", "stable", "status"):
                assert getattr(one, key) == getattr(expected, key)
            # A single query has Newton's last matrix for the Jacobian, which a batch makes anew.
            assert one.error_estimate == pytest.approx(expected.error_estimate, rel=0.01, abs=1e-12)
            assert one.output_errors == pytest.approx(expected.output_errors, rel=0.01, abs=1e-12)
