"""The model files of each release still answer, and need no DOLFINx for that."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import hpcrom
from hpcrom.formats import upgrade
from hpcrom.rom.stability.surfaces import CriticalSurfaces

HERE = Path(__file__).parent
SHAPE = HERE / "shape"


def kept_as(path):
    return path.relative_to(HERE).parts[0]


@pytest.mark.parametrize("kept", [*sorted(HERE.glob("[0-9]*")), SHAPE], ids=lambda path: path.name)
def test_model_file(kept, tmp_path):
    model = hpcrom.load(shutil.copy(kept / "run/model.h5", tmp_path))
    for expected in json.loads((kept / "answers.json").read_text()):
        answer = model.solve(expected["parameters"], expected["branch"])
        assert answer.outputs == pytest.approx(expected["outputs"], abs=1e-10)
        assert (answer.cluster, answer.stable) == (expected["cluster"], expected["stable"])
        assert answer.period == pytest.approx(expected.get("period"), abs=1e-10)
        assert set(expected) <= set(answer.to_dict())
        assert sum(field.size for field in answer.fields().values()) == model.describe()["unknowns"]


@pytest.mark.parametrize("path", sorted(HERE.glob("*/**/model*.h5")), ids=kept_as)
def test_it_says_that_it_holds_no_rates(path):
    model = hpcrom.load(path)
    point = {name: np.mean(span) for name, span in model.parameters.items()}
    assert model.describe()["growth_rates"] == 0
    for answer in model.solve_all(point):
        assert answer.growth_rates is None
        for solve in (model.solve, model.solve_many):
            with pytest.raises(hpcrom.InputError, match="holds no growth rates"):
                solve(point, answer.branch, rates=True)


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
