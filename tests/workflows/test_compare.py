"""hpcrom compare, on copies of finished runs."""

import csv
import json
import shutil

from mpi4py import MPI

import numpy as np
import pytest
from commands import hpcrom, run_study

from hpcrom import InputError, OutOfRangeError, compare, load
from hpcrom.parallel.lock import holding

pytestmark = pytest.mark.slow

TESTED = [6, 26.666, 37, 68, 99]
AT = [word for value in TESTED for word in ("--at", f"Re={value}")]


def copy_of(folder, tmp_path):
    return shutil.copytree(folder, tmp_path / "run")


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {str(p.relative_to(folder)): (p.stat().st_mtime_ns, p.read_bytes()) for p in files}


def row(table, settings, basis, solver, criterion=None, clusters=3):
    wanted = (settings, basis, solver, criterion, clusters)
    keys = ("settings", "basis", "solver", "criterion", "clusters")
    (found,) = [r for r in table["rows"] if tuple(r[key] for key in keys) == wanted]
    return found


def errors(row):
    return [result["error"] for result in row["results"]]


@pytest.fixture(scope="module")
def compared(jet, tmp_path_factory):
    """The folder, what it held before, and the table for K = 3 and 5, made on two ranks."""
    folder = copy_of(jet, tmp_path_factory.mktemp("compared"))
    before = contents(folder)
    flags = ("--clusters", "5,3", *AT, "--json", "--csv", folder.parent / "table.csv")
    return folder, before, json.loads(hpcrom("compare", folder, *flags, ranks=2).stdout)


def test_the_folder_gains_only_the_states_at_the_test_points(compared):
    folder, before, _ = compared
    after = contents(folder)
    assert {name: after[name] for name in before} == before
    assert [name.split("/")[0] for name in after.keys() - before.keys()] == ["checks"] * len(TESTED)


def test_one_stable_branch_counts_at_each_point(compared):
    folder, _, table = compared
    assert [p["parameters"]["Re"] for p in table["points"]] == pytest.approx(TESTED)
    assert [p["branch"] for p in table["points"]] == ["symmetric"] * 2 + ["lower"] * 3
    model = load(folder)
    snapshots, pitchfork = model.data.snapshots, model.bifurcations[0]["parameters"]["Re"]
    lower = snapshots.branches == model.branches.index("lower")
    assert table["snapshots"] == np.count_nonzero(lower | (snapshots.points[:, 0] < pitchfork))


@pytest.mark.parametrize("clusters", [3, 5])
@pytest.mark.parametrize("settings", ["paper", "default"])
def test_baselines_are_sized_by_the_local_bases(compared, settings, clusters):
    table = compared[2]
    local = row(table, settings, "local", "newton", "midrange", clusters)["modes"]
    assert len(local) == clusters
    for solver in ("newton", "oseen"):
        assert row(table, settings, "global-2", solver, None, clusters)["modes"] == [max(local)]
        # A basis cannot outgrow the numerical rank of the snapshots.
        (size,) = row(table, settings, "global-1", solver, None, clusters)["modes"]
        assert min(sum(local), 30) <= size <= sum(local)
    assert row(table, "paper", "means", "oseen", None, clusters)["modes"] == [clusters]


def test_no_method_is_set_up_to_fail(compared):
    table = compared[2]
    for settings in ("paper", "default"):
        whole = row(table, settings, "global-1", "newton")
        assert whole["failures"] == 0
        assert whole["max_error"] < 1e-5
    assert row(table, "default", "local", "newton", "midrange")["max_error"] < 1e-5
    oseen, newton = (row(table, "paper", "local", s, "midrange") for s in ("oseen", "newton"))
    assert oseen["failures"] == 0
    assert oseen["max_error"] < 1e-3
    assert errors(oseen) == pytest.approx(errors(newton), abs=1e-8)


def test_a_solve_that_does_not_converge_is_marked_and_counted(compared):
    failing = row(compared[2], "paper", "global-1", "oseen")
    last = failing["results"][-1]
    assert (last["status"], last["iterations"]) == ("not converged", 3000)
    assert last["error"] > 1e-3
    assert failing["failures"] == sum(r["status"] != "ok" for r in failing["results"])
    assert failing["max_error"] == max(errors(failing))
    assert failing["mean_error"] == pytest.approx(np.mean(errors(failing)))


@pytest.mark.parametrize("criterion", ["midrange", "mean"])
def test_switching_points_part_the_clusters_that_answer(compared, criterion):
    local = row(compared[2], "paper", "local", "oseen", criterion, 5)
    assert [(s["from"], s["to"]) for s in local["switches"]] == [(k, k + 1) for k in range(4)]
    borders = [switch["parameters"]["Re"] for switch in local["switches"]]
    assert [r["cluster"] for r in local["results"]] == np.searchsorted(borders, TESTED).tolist()


def test_the_runs_own_row_is_what_validate_measures(compared):
    folder, _, table = compared
    own = table["rows"][-1]
    assert own["settings"] == "run"
    done = hpcrom("validate", folder, "--at", "Re=68", "--branch", "lower", "--json")
    assert errors(own)[3] == pytest.approx(json.loads(done.stdout)[0]["error"], abs=1e-10)


def test_the_csv_has_a_line_for_each_row_and_point(compared):
    folder, _, table = compared
    with (folder.parent / "table.csv").open() as file:
        lines = list(csv.DictReader(file))
    results = [(r, result) for r in table["rows"] for result in r["results"]]
    assert [float(line["Re"]) for line in lines] == pytest.approx(TESTED * len(table["rows"]))
    for line, (whole, result) in zip(lines, results, strict=True):
        assert (line["basis"], line["status"]) == (whole["basis"], result["status"])
        assert (float(line["error"]) if line["error"] else None) == result["error"]
        assert json.loads(line["modes"]) == whole["modes"]


def test_two_ranks_on_one_mesh_print_the_same_table(compared):
    folder, _, table = compared
    text = hpcrom("compare", folder, "--clusters", 3, *AT, "--ranks-per-solve", 2, ranks=2).stdout
    lines = [line.split() for line in text.splitlines()]
    (printed,) = [line for line in lines if line[:4] == ["paper", "global-2", "-", "newton"]]
    expected = row(table, "paper", "global-2", "newton")
    assert [*map(float, printed[4:9])] == pytest.approx(errors(expected), rel=0.06)
    assert printed[-1] == str(expected["modes"][0])
    (failing,) = [line for line in lines if line[:4] == ["paper", "global-1", "-", "oseen"]]
    assert failing[8].endswith("*")
    first = row(table, "paper", "local", "oseen", "mean")["switches"][0]["parameters"]["Re"]
    assert f"paper mean switches at Re = {first:.5g}, " in text


def test_a_named_branch_is_followed_though_it_is_unstable(compared):
    table = compare(compared[0], [{"Re": 68}], "symmetric", clusters=[3], basis_tolerance=1e-5)
    assert [point["branch"] for point in table["points"]] == ["symmetric"]
    assert table["snapshots"] == load(compared[0]).describe()["branches"][0]["snapshots"]
    assert row(table, "paper", "local", "newton", "midrange")["max_error"] < 1e-3


def test_all_branches_of_a_users_equations(logistic, tmp_path):
    table = compare(copy_of(logistic, tmp_path), clusters=[2], all_branches=True)
    model = load(logistic)
    assert table["snapshots"] == model.describe()["snapshots"]
    assert {point["branch"] for point in table["points"]} == set(model.branches)
    local = row(table, "default", "local", "newton", "midrange", 2)
    assert local["failures"] == 0
    assert local["max_error"] < 1e-5


def test_several_parameters(two_parameters, tmp_path):
    folder = copy_of(two_parameters, tmp_path)
    flags = ("--clusters", 4, "--basis-tolerance", 1e-4, "--json")
    table = json.loads(hpcrom("compare", folder, *flags, ranks=2).stdout)
    model = load(folder)
    assert all(model.solve(p["parameters"], p["branch"]).stable for p in table["points"])
    local = row(table, "default", "local", "newton", model.describe()["defaults"]["criterion"], 4)
    assert local["failures"] == 0
    assert local["max_error"] < 1e-2
    (_, (other, span)) = model.parameters.items()
    switches = row(table, "paper", "local", "oseen", "mean", 4)["switches"]
    assert switches
    assert all(span[0] < switch["parameters"][other] < span[1] for switch in switches)


@pytest.fixture(scope="module")
def cavity(finished, tmp_path_factory):
    folder = copy_of(finished("cavity"), tmp_path_factory.mktemp("cavity"))
    return folder, compare(folder, clusters=[3], basis_tolerance=1e-4)


def test_midrange_switches_halfway_across_a_gap_between_branches(cavity):
    switches = row(cavity[1], "paper", "local", "oseen", "midrange")["switches"]
    assert [switch["parameters"]["Gr"] for switch in switches] == pytest.approx([26e3, 91e3])


@pytest.mark.parametrize("kind", ["pod", "means"])
def test_the_papers_rows_are_those_of_a_run_with_its_settings(cavity, tmp_path, kind):
    folder, table = copy_of(cavity[0], tmp_path), cavity[1]
    basis, criterion = ("local", "midrange") if kind == "pod" else ("means", None)
    expected = row(table, "paper", basis, "oseen", criterion)
    summary = run_study(
        "cavity",
        folder,
        *("basis.product=euclidean", "basis.rule=sum", "basis.weighted=false"),
        *(f"basis.tolerance={expected['basis_tolerance']}", f"basis.kind={kind}"),
        *("clustering.overlap=0", "validation.count=0"),
        *("online.criterion=midrange", "online.scope=all", "online.solver=oseen"),
    )
    assert summary["reused_snapshots"] == summary["snapshots"]
    assert [cluster["modes"] for cluster in summary["clusters"]] == expected["modes"]
    checks = summary["validation"]["points"]
    assert [check["status"] for check in checks] == [r["status"] for r in expected["results"]]
    solved = [(c["error"], e) for c, e in zip(checks, errors(expected), strict=True) if c["error"]]
    assert len(solved) >= 2
    np.testing.assert_allclose(*zip(*solved, strict=True), rtol=1e-3)


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"clusters": [0]}, InputError, "from 1 up"),
        ({"clusters": [2.5]}, InputError, "whole numbers"),
        ({"clusters": [500], "points": [{"Re": 6}]}, InputError, "distinct snapshots"),
        ({"basis_tolerance": 0}, InputError, "between 0 and 1"),
        ({"branch": "left"}, InputError, "unknown branch"),
        ({"points": []}, InputError, "no test points"),
        ({"points": [{"Re": 20}], "branch": "lower"}, OutOfRangeError, "outside"),
    ],
)
def test_bad_input_is_refused_and_leaves_nothing(compared, arguments, error, words):
    before = sorted(compared[0].iterdir())
    with pytest.raises(error, match=words):
        compare(compared[0], **arguments)
    assert sorted(compared[0].iterdir()) == before


def test_bad_flags_exit_with_2(compared, tmp_path):
    assert "3,5,7" in hpcrom("compare", compared[0], "--clusters", "3-5", code=2).stderr
    assert "--csv" in hpcrom("compare", compared[0], "--csv", tmp_path / "a/b.csv", code=2).stderr


def test_a_folder_in_use_or_without_a_run_is_refused(compared, tmp_path):
    with holding(MPI.COMM_SELF, compared[0]):
        assert "another run" in hpcrom("compare", compared[0], code=2).stderr
    with pytest.raises(InputError, match="not a run folder"):
        compare(tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_lost_snapshot_is_not_solved_again(jet, tmp_path):
    folder = copy_of(jet, tmp_path)
    lost = min((folder / "snapshots").iterdir())
    lost.unlink()
    with pytest.raises(InputError, match=lost.name):
        compare(folder)
    assert not lost.exists()
