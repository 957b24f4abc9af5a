"""The run folders of each release still open, whole."""

import json
import shutil
from pathlib import Path

import h5py
import pytest
from watching import stamps

import hpcrom
from hpcrom import InputError, ModelFileError
from hpcrom.formats import run_folder, upgrade
from hpcrom.parallel.store import Store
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


def traced(folder):
    """The stamps of the branches' records, without the spectra that a run adds for the rates."""
    found = stamps(folder, "skeleton/*")
    return {name: stamp for name, stamp in found.items() if "-examined-" not in name}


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
    skeleton = traced(folder)
    after = hpcrom.run(kept / "study.toml", folder)
    assert after["reused_snapshots"] == before["snapshots"]
    assert snapshots.items() <= stamps(folder).items()
    assert set(before) <= set(after)
    model = hpcrom.load(folder)
    for answer in model.solve_all({"Re": 42}, rates=True):
        assert answer.stable == (answer.growth_rates[0][0] < 0)
    if kept.name != "1":  # Its branches alone are traced again.
        assert traced(folder) == skeleton


def test_an_unfinished_folder_keeps_its_steady_states_and_its_orbits(tmp_path):
    folder = shutil.copytree(ORBITS / "run", tmp_path / "run")
    for name in ("problem/outcome.h5", "model.h5", "summary.json"):
        (folder / name).unlink()
    stored = len(stamps(folder))
    after = hpcrom.run(ORBITS / "study.toml", folder)
    assert after["reused_snapshots"] == stored
    assert after["error"] < 1e-4


@pytest.mark.parametrize(
    ("owner", "step"),
    [(RunFolder, "forget_projections"), (run_folder, "write_json"), (resume, "write_mesh")],
)
def test_a_migration_that_is_cut_short_loses_nothing(owner, step, tmp_path, monkeypatch):
    folder = shutil.copytree(ORBITS / "run", tmp_path / "run")
    before = json.loads((folder / "summary.json").read_text())
    model = stamps(folder, "model.h5")
    skeleton = traced(folder)

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(owner, step, interrupt)
        with pytest.raises(KeyboardInterrupt):
            hpcrom.run(ORBITS / "study.toml", folder)
    assert stamps(folder, "model.h5") == model
    assert RunFolder(folder).read_outcome().identity == hpcrom.load(folder).data.identity
    assert hpcrom.run(ORBITS / "study.toml", folder)["reused_snapshots"] == before["snapshots"]
    assert traced(folder) == skeleton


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
