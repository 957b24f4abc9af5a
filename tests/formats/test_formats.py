"""What each released format wrote still opens, whole."""

import json
import shutil
from pathlib import Path

import pytest

import hpcrom

FORMATS = sorted(Path(__file__).parent.glob("[0-9]*"))
SHAPE = Path(__file__).parent / "shape"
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
    assert max(check["error"] for check in hpcrom.validate(folder, [{"Re": 42}])) < 1e-3
    assert hpcrom.write_report(folder).is_file()
    assert hpcrom.compare(folder)["rows"]
    after = hpcrom.run(kept / "study.toml", folder)
    assert after["reused_snapshots"] == before["snapshots"]
    # Format 6 was written before orbits got a sample right beside their Hopf point.
    assert after["snapshots"] == before["snapshots"] + (kept.name == "6")
    assert set(before) <= set(after)


def test_the_deformed_mesh_of_a_model_in_format_5():
    model = hpcrom.load(SHAPE / "run")
    (x, y), moved = model.nodes("velocity").T, model.nodes("velocity", {"Re": 44})
    assert moved[y == 0, 1] == pytest.approx((0.4 * x * (1 - x))[y == 0])


def test_a_model_of_two_parameters_in_format_1():
    folder = Path(__file__).parent / "two-parameters"
    model = hpcrom.load(folder / "model-1.h5")
    for expected in json.loads((folder / "answers.json").read_text()):
        answer = model.solve(expected["parameters"], expected["branch"])
        assert answer.outputs == pytest.approx(expected["outputs"], abs=1e-9)
        assert (answer.cluster, answer.stable) == (expected["cluster"], expected["stable"])
    ((_, end),) = model.ranges("lower", {"speed": 0.9})
    (found,) = model.critical({"speed": 0.9})
    assert (found["kind"], found["parameters"]["nu"]) == ("pitchfork", pytest.approx(end, rel=1e-3))
