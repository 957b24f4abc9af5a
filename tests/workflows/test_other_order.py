"""`validate` with an order: the change that other elements make."""

import numpy as np
import pytest
from shapes import scalar

import hpcrom

pytestmark = pytest.mark.slow

STUDY = """
mesh.x = {{ edges = [0, 1], cells = 2 }}
elements.order = 1
parameters.a = [1, 2]
equations.file = '{file}'
boundary.ends = {{ where = 1, u = 0 }}
outputs.u = {{ probe = "u", at = [0.25] }}
sampling.count = 3
"""


@pytest.fixture(scope="module")
def parabola(tmp_path_factory):
    """u = a x (1 - x), of which two linear elements make a hat."""
    folder = tmp_path_factory.mktemp("parabola")
    equations = scalar(folder, "(diffusion - 2 * parameters['a'] * v) * dx")
    (folder / "study.toml").write_text(STUDY.format(**equations))
    hpcrom.run(folder / "study.toml", folder / "out")
    return folder / "out"


def test_the_change_is_the_error_of_the_mesh(parabola):
    (check,) = hpcrom.validate(parabola, [{"a": 1.6}], order=2)
    assert check["error"] < 1e-12 and check["order_failure"] is None
    assert check["order_outputs"]["u"] == pytest.approx(0.3)
    assert check["order_changes"]["u"] == pytest.approx(0.1)
    assert check["order_error"] == pytest.approx(np.sqrt(1 / 480 / (1 / 30)))
    assert "order" not in hpcrom.validate(parabola, [{"a": 1.6}])[0]


@pytest.mark.parametrize(("order", "message"), [(1, "order 1 itself"), (0, "from 1 to 20")])
def test_an_order_that_shows_nothing_is_refused(parabola, order, message, call):
    assert message in call("validate", parabola, "--at", "a=1", "--order", order, code=2).err


def test_a_solve_that_ends_on_another_branch_is_no_answer(tmp_path, call):
    # The pitchfork is at pi^2, but at 12 with two linear elements, which have no arm at 11.
    equations = scalar(tmp_path, "(diffusion + (u**3 - parameters['a'] * u) * v) * dx")
    (tmp_path / "study.toml").write_text(STUDY.format(**equations))
    overrides = "elements.order=4", "parameters.a=[8, 16]", "branches.discover=true"
    hpcrom.run(tmp_path / "study.toml", out := tmp_path / "out", overrides=overrides)
    zero, *arms = hpcrom.validate(out, [{"a": 11}], order=1)
    assert zero["order_changes"] == {"u": 0} and len(arms) == 2
    for arm in arms:
        assert arm["order_outputs"] is None and "nearer to the branch main" in arm["order_failure"]
    assert "order 1 on branch2" in call("validate", out, "--at", "a=11", "--order", 1, code=1).err
    assert not any(check["order_failure"] for check in hpcrom.validate(out, [{"a": 15}], order=1))
