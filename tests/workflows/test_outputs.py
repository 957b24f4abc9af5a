"""Other outputs are projected on the stored modes, and leave the equations alone."""

import shutil

import pytest
from watching import stamps

import hpcrom
from hpcrom.solvers.linear.interface import Meter
from hpcrom.workflows.run import eigenproblems, projecting

CHANNEL = """
mesh.x = { edges = [0, 2], cells = 4 }
mesh.y = { edges = [0, 1], cells = 3 }
parameters.U = [1, 8]
boundary.inlet = { where = "x == 0", velocity = ["U * y * (1 - y) * (0.5 + y)", 0] }
boundary.outlet = { where = "x == 2", traction = [0, 0] }
boundary.walls = { where = "y == 0 or y == 1", velocity = [0, 0] }
fluid.viscosity = 0.05
outputs.speed = { probe = "velocity.x", at = [1, 0.5] }
outputs.size = { norm = "velocity" }
sampling.count = 10
clustering.count = 2
stability.search = "near"
validation.count = 1
"""
OTHERS = """
outputs.speed = { probe = "velocity.y", at = [0.5, 0.3] }
outputs.push = { force = "inlet", component = "x" }
outputs.drag = { force = "walls", component = "x" }
outputs.level = { norm = "pressure" }
outputs.cube = { integral = "velocity.x ** 3" }
"""
EQUATIONS = {
    "quadratic": [],
    # The second of these terms is zero wherever the test function of `push` is not.
    "general": [
        "fluid.force=[0, 'sin(U * x / 8) / 10']",
        "boundary.outlet.traction=['sin(U * y / 8) / 10', 0]",
    ],
}


def of_equations(folder):
    return {name: x for name, x in stamps(folder, "clusters/*").items() if "outputs" not in name}


@pytest.fixture(scope="module", params=EQUATIONS)
def first(request, tmp_path_factory):
    root = tmp_path_factory.mktemp("outputs")
    (root / "study.toml").write_text(CHANNEL)
    hpcrom.run(root / "study.toml", root / "run", overrides=EQUATIONS[request.param])
    return root / "run", EQUATIONS[request.param]


def test_changed_added_and_removed_outputs_need_no_factorization(first, tmp_path, monkeypatch):
    source, overrides = first
    folder = shutil.copytree(source, tmp_path / "run")
    before = of_equations(folder)
    study = tmp_path / "study.toml"
    kept = [line for line in CHANNEL.splitlines() if not line.startswith("outputs")]
    study.write_text("\n".join(kept) + OTHERS)

    def forbidden(*_):
        pytest.fail("it worked on the equations")

    with monkeypatch.context() as patch:
        patch.setattr(Meter, "count_factorization", forbidden)
        patch.setattr(projecting, "project", forbidden)
        patch.setattr(eigenproblems, "project_eigenproblem", forbidden)
        hpcrom.run(study, folder, overrides=overrides)

    assert of_equations(folder) == before
    assert len(stamps(folder, "clusters/*outputs*")) == 2
    for check in hpcrom.validate(folder, [{"U": 2.3}, {"U": 7.1}]):
        assert list(check["outputs"]) == ["speed", "push", "drag", "level", "cube"]
        assert check["outputs"] == pytest.approx(check["full_outputs"], rel=1e-5, abs=1e-6)
