"""What a second run keeps, adds, repairs and refuses."""

import json
import shutil
from pathlib import Path

import pytest
from commands import summary_of
from ranks import on_ranks
from scipy.spatial.distance import pdist
from watching import JET, SMALL, arguments, assert_same_answers, command, only_error, stamps

import hpcrom
from hpcrom.parallel.store import Store
from hpcrom.workflows.run import snapshots

EQUATIONS = Path(hpcrom.__file__).parent / "studies" / "equations" / "logistic.py"
PARTS = ("snapshots", "skeleton", "clusters", "checks", "problem")
CHANGES = {
    "mesh": "mesh.refine=0.42",
    "elements": "elements.order=1",
    "boundary conditions": "boundary.sides.u=0.1",
    "equations": "equations.file={root}/other.py",
}


def flip(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 4
    path.write_bytes(data)


def cluster_of(name):
    return Path(name).stem.partition("-")[0]


def edit_header(folder, **changes):
    header = folder / "run.json"
    header.write_text(json.dumps(json.loads(header.read_text()) | changes))


def run_all(cases):
    return {name: command(words) for name, words in cases.items()}


@pytest.fixture(scope="module")
def second(small, tmp_path_factory):
    """By case: the folder, its stamps before, the exit code and stderr. One launch runs all."""
    root, source = tmp_path_factory.mktemp("second"), EQUATIONS.read_text()
    (root / "other.py").write_text(source.replace("u**2", "2 * u**2"))
    (root / "same.py").write_text("# A comment.\n" + source.replace("u**2", "u ** 2"))
    overrides = {name: [change.format(root=root)] for name, change in CHANGES.items()} | {
        "settings": ["clustering.count=2", "basis.size=3", f"equations.file={root}/same.py"],
        "wider": ["parameters.lambda=[5, 48]"],
        "overwrite": [CHANGES["mesh"]],
        **{name: [] for name in ("damaged", "newer", "foreign")},
    }
    cases = {}
    for name, changes in overrides.items():
        cases[name] = arguments(shutil.copytree(small, root / name), *changes)
    cases["overwrite"].append("--overwrite")
    cases["validate newer"] = ["validate", root / "newer", "--at", "lambda=30"]
    edit_header(root / "newer", version=99, problem=None)
    (root / "foreign" / "run.json").unlink()
    for part in PARTS:
        first, last = (pick((root / "damaged" / part).iterdir()) for pick in (min, max))
        flip(first)
        last.write_bytes(last.read_bytes()[: 700 * (part != "checks")])
    flip(root / "damaged" / "model.h5")
    # The mesh's record holds the copy of run.json, so these two are damaged apart.
    cases["header"] = arguments(shutil.copytree(small, root / "header"))
    (root / "header" / "run.json").write_text('{"format": "hpcrom-r')
    before = {name: stamps(root / name, "**/*") for name in cases}
    results = on_ranks(2, run_all, cases)
    return {name: (root / name, before[name], *results[name]) for name in cases}


def test_other_clusters_and_bases_reuse_the_snapshots(second):
    folder, before, code, errors = second["settings"]
    assert code == 0, errors
    summary = summary_of(folder)
    assert [cluster["modes"] for cluster in summary["clusters"]] == [3, 3]
    assert summary["reused_snapshots"] == summary["snapshots"]
    assert stamps(folder).items() <= before.items()


def test_a_wider_range_adds_to_the_snapshots(second, small):
    folder, before, code, errors = second["wider"]
    assert code == 0, errors
    summary, old = summary_of(folder), summary_of(small)
    assert {n: s for n, s in before.items() if "snapshots" in n}.items() < stamps(folder).items()
    assert summary["snapshots"] > summary["reused_snapshots"] == old["snapshots"]
    assert hpcrom.load(folder).solve({"lambda": 47}, "positive").converged
    assert summary["validation"]["max_error"] < 1e-3


@pytest.mark.parametrize(
    ("case", "words"),
    [
        *((part, [part, "--overwrite"]) for part in CHANGES),
        ("newer", ["format 99", "newer hpcrom"]),
        ("validate newer", ["format 99", "newer hpcrom"]),
        ("foreign", ["no run.json"]),
    ],
)
def test_results_of_another_problem_are_refused_and_left_alone(second, case, words):
    folder, before, code, errors = second[case]
    assert code == 2
    assert all(word in only_error(errors) for word in words)
    assert stamps(folder, "**/*") == before


def test_overwrite_keeps_nothing(second, small):
    folder, before, code, errors = second["overwrite"]
    assert code == 0, errors
    assert summary_of(folder)["unknowns"] > summary_of(small)["unknowns"]
    assert summary_of(folder)["reused_snapshots"] == 0
    assert not stamps(folder, "**/*").items() & before.items()


def test_damaged_records_are_named_and_only_they_are_made_again(second, small):
    folder, before, code, errors = second["damaged"]
    assert code == 0, errors
    for part in PARTS:
        old = {name: stamp for name, stamp in before.items() if name.startswith(part + "/")}
        damaged, now = {min(old), max(old)}, stamps(folder, f"{part}/*")
        assert all(
            errors.count(f"{folder / name} is damaged") == 1
            for name in damaged - {"problem/equations.py"}
        )
        if part == "clusters":  # These two are a basis or its modes, on which the rest depends.
            damaged = {name for name in old if cluster_of(name) in map(cluster_of, damaged)}
        if part != "problem":
            assert {name for name in old if now[name] != old[name]} == damaged
    assert (folder / "problem" / "equations.py").read_text() == EQUATIONS.read_text()
    assert_same_answers(folder, small)


def test_a_damaged_header_is_named_and_restored(second, small):
    folder, before, code, errors = second["header"]
    assert code == 0, errors
    assert "run.json is damaged" in errors
    assert (folder / "run.json").read_text() == (small / "run.json").read_text()
    assert stamps(folder).items() <= before.items()


def test_going_back_to_an_earlier_sampling_solves_no_state_twice(small, tmp_path):
    store = Store(shutil.copytree(small, tmp_path / "out"))
    for count in (14, 6):
        hpcrom.run(SMALL[0], store.root, overrides=[*SMALL[1:], f"sampling.count={count}"])
    facts = [store.read(key).facts for key in store.keys("snapshots")]
    assert len(facts) > len(stamps(small))
    assert pdist([[*found["point"], *found["sketch"]] for found in facts]).min() > 1e-3


def test_other_bases_start_from_the_stored_branches(small, tmp_path, monkeypatch):
    monkeypatch.setattr(snapshots, "trace_and_sample", lambda *_, **__: pytest.fail("it traced"))
    folder = shutil.copytree(small, tmp_path / "out")
    summary = hpcrom.run(SMALL[0], folder, overrides=[*SMALL[1:], "clustering.count=2"])
    assert summary["bifurcations"] == summary_of(small)["bifurcations"]
    assert summary["reused_snapshots"] == summary_of(small)["snapshots"]


def test_a_task_gives_the_same_without_the_factorization_that_it_follows(finished, tmp_path):
    """As after a kill. On the jet, a step leaves J factorized beside its node, not at it."""
    reference = Store(finished(*JET))
    store = Store(shutil.copytree(reference.root, tmp_path / "out"))
    facts = {key: reference.read(key).facts for key in reference.keys("skeleton")}
    followers = [key for key in facts if facts[key].keys() & {"growth", "rates"}]
    assert any(found.get("node", {}).get("exact") is False for found in facts.values())
    for key in followers:
        store.path(key).unlink()
    hpcrom.run(JET[0], store.root, overrides=JET[1:])
    assert store.keys("skeleton") == [*facts]
    for key in followers:
        assert store.read(key).facts | {"factorizations": 0} == facts[key] | {"factorizations": 0}


def test_a_finished_study_is_not_made_again(tmp_path):
    def run(*more):
        return hpcrom.run(SMALL[0], tmp_path, overrides=[*SMALL[1:], *more])

    first = run()
    written = (tmp_path / "model.h5").stat().st_mtime_ns
    again = run()
    assert (tmp_path / "model.h5").stat().st_mtime_ns == written
    assert again["seconds"].keys() == first["seconds"].keys()
    assert {stage for stage, spent in again["seconds"].items() if spent} == {"setup", "validation"}
    timings = {"seconds", "peak_megabytes", "group_seconds", "reused_snapshots"}
    assert {key for key in first if first[key] != again[key]} <= timings
    flip(tmp_path / "model.h5")
    assert run()["seconds"]["model"] > 0
    assert run("basis.size=3")["seconds"]["model"] > 0
