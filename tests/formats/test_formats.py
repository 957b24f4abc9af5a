"""What each release wrote still opens, whole."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from watching import stamps

import hpcrom
from hpcrom import InputError, ModelFileError
from hpcrom.formats import run_folder, upgrade
from hpcrom.parallel.store import Store
from hpcrom.rom.stability.surfaces import CriticalSurfaces
from hpcrom.study.schema import Study
from hpcrom.workflows import resume
from hpcrom.workflows.folder import RunFolder

HERE = Path(__file__).parent
FORMATS = sorted(HERE.glob("[0-9]*"))
SHAPE = HERE / "shape"
ORBITS = HERE / "6"
each_format = pytest.mark.parametrize(
    "kept", [*FORMATS, pytest.param(SHAPE, marks=pytest.mark.slow)], ids=lambda path: path.name
)


@each_format
def test_model_file(kept, tmp_path):
    model = hpcrom.load(shutil.copy(kept / "run/model.h5", tmp_path))
    for expected in json.loads((kept / "answers.json").read_text()):
        answer = model.solve(expected["parameters"], expected["branch"])
        assert answer.outputs == pytest.approx(expected["outputs"], abs=1e-10)
        assert (answer.cluster, answer.stable) == (expected["cluster"], expected["stable"])
        assert answer.period == pytest.approx(expected.get("period"), abs=1e-10)
        assert set(expected) <= set(answer.to_dict())
        assert sum(field.size for field in answer.fields().values()) == model.describe()["unknowns"]


@each_format
def test_run_folder(kept, tmp_path):
    folder = shutil.copytree(kept / "run", tmp_path / "run")
    before = json.loads((folder / "summary.json").read_text())
    untouched = stamps(folder, "**/*")
    assert max(check["error"] for check in hpcrom.validate(folder, [{"Re": 42}])) < 1e-3
    assert hpcrom.write_report(folder, tmp_path / "report").is_file()
    assert stamps(folder, "**/*") == untouched
    assert hpcrom.compare(folder)["rows"]

    snapshots = stamps(folder)
    skeleton = stamps(folder, "skeleton/*")
    after = hpcrom.run(kept / "study.toml", folder)
    assert after["reused_snapshots"] == before["snapshots"]
    assert snapshots.items() <= stamps(folder).items()
    assert set(before) <= set(after)
    if kept.name != "1":  # Its branches alone are traced again.
        assert stamps(folder, "skeleton/*") == skeleton


def test_an_unfinished_folder_keeps_its_steady_states_and_its_orbits(tmp_path):
    folder = shutil.copytree(ORBITS / "run", tmp_path / "run")
    for name in ("problem/outcome.h5", "model.h5", "summary.json"):
        (folder / name).unlink()
    stored = len(stamps(folder))
    after = hpcrom.run(ORBITS / "study.toml", folder)
    assert after["reused_snapshots"] == stored
    assert after["error"] < 1e-4


def test_the_deformed_mesh_of_a_model_in_format_5():
    model = hpcrom.load(SHAPE / "run")
    x, y = model.nodes("velocity").T
    moved = model.nodes("velocity", {"Re": 44})
    assert moved[y == 0, 1] == pytest.approx((0.4 * x * (1 - x))[y == 0])


def test_a_model_of_two_parameters_in_format_1():
    folder = HERE / "two-parameters"
    model = hpcrom.load(folder / "model-1.h5")
    for expected in json.loads((folder / "answers.json").read_text()):
        answer = model.solve(expected["parameters"], expected["branch"])
        assert answer.outputs == pytest.approx(expected["outputs"], abs=1e-9)
        assert (answer.cluster, answer.stable) == (expected["cluster"], expected["stable"])
    ((_, end),) = model.ranges("lower", {"speed": 0.9})
    (found,) = model.critical({"speed": 0.9})
    assert (found["kind"], found["parameters"]["nu"]) == ("pitchfork", pytest.approx(end, rel=1e-9))
    assert model.solve(found["parameters"], "symmetric").converged


def test_bifurcations_of_format_1_are_joined_where_one_has_left_the_range():
    """The lower of two Hopf points, at a = 0.3 - 0.4 b, is not on the slice b = 1."""
    points = [(0.3, 0), (0.8, 0), (0.1, 0.5), (0.7, 0.5), (0.6, 1)]
    header = {
        "parameters": [{"name": name, "low": 0, "high": 1, "log": False} for name in "ab"],
        "bifurcations": [
            {"kind": "hopf", "branch": "main", "parameters": {"a": a, "b": b}, "frequency": 2.0}
            for a, b in points
        ],
    }
    region = {"degree": 2, "lines": [[0], [0.5], [1]], "ends": [[0, 0, 0], [1, 0, 0]]}
    surfaces = CriticalSurfaces.from_stored(upgrade._critical_surfaces(header, {"main": region}))
    fixed = np.array([[0.25], [0.7]])
    lams, known = surfaces(fixed)
    assert lams == pytest.approx(np.array([[0.2, 0.75], [0.02, 0.66]]))
    assert known.all()
    assert np.exp(surfaces.frequencies(fixed)[0]) == pytest.approx(2)


@pytest.mark.parametrize(
    ("owner", "step"),
    [(RunFolder, "forget_projections"), (run_folder, "write_json"), (resume, "write_mesh")],
)
def test_a_migration_that_is_cut_short_loses_nothing(owner, step, tmp_path, monkeypatch):
    folder = shutil.copytree(ORBITS / "run", tmp_path / "run")
    before = json.loads((folder / "summary.json").read_text())
    model = stamps(folder, "model.h5")
    skeleton = stamps(folder, "skeleton/*")

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(owner, step, interrupt)
        with pytest.raises(KeyboardInterrupt):
            hpcrom.run(ORBITS / "study.toml", folder)
    assert stamps(folder, "model.h5") == model
    assert RunFolder(folder).read_outcome().identity == hpcrom.load(folder).data.identity
    assert hpcrom.run(ORBITS / "study.toml", folder)["reused_snapshots"] == before["snapshots"]
    assert stamps(folder, "skeleton/*") == skeleton


@pytest.mark.parametrize("guessed", [False, True])
def test_a_stored_study_loses_the_keys_that_were_deleted(guessed, tmp_path):
    facts = Store(ORBITS / "run").read(run_folder.OUTCOME).facts
    stored = facts["study"]
    del stored["equations"]["weighted"]
    stored["stability"]["frequency"] = 3.0
    stored["boundary"]["ends"]["slip"] = [0.0]
    stored["branches"]["orbits"] = {"multiple": False}
    stored["branches"]["arm"] = {"from": "orbits", "sign": {"u": 1}, "multiple": True}
    warning = "equations.file: its forms seem to hold the weight r already, so they get no second"
    (tmp_path / "summary.json").write_text(json.dumps({"warnings": [warning] if guessed else []}))

    upgrade.upgrade_record(facts, None, tmp_path)
    study = Study.model_validate(facts["study"])
    assert study.equations.weighted is guessed
    assert study.stability.search == "wide"
    assert study.boundary["ends"].natural
    assert not study.branches.orbits
    assert study.branches.named["arm"].parent == next(iter(study.branches.named))


def test_a_version_that_was_in_no_release_is_refused(tmp_path):
    folder = shutil.copytree(ORBITS / "run", tmp_path / "run")
    header = json.loads((folder / "run.json").read_text())
    (folder / "run.json").write_text(json.dumps(header | {"version": 2}))
    with pytest.raises(InputError, match="format 2, which no release"):
        hpcrom.validate(folder, [{"Re": 42}])
    with h5py.File(folder / "model.h5", "r+") as file:
        file.attrs["version"] = 2
    with pytest.raises(ModelFileError, match="format 2, which no release"):
        hpcrom.load(folder)
