"""The whole range gets its states, and the run says where it has none, or none that is stable."""

import numpy as np
import pytest
from commands import hpcrom as command
from strips import critical_points, run_strip

import hpcrom
from hpcrom.continuation.starts.coverage import gaps

SLOT = """
mesh.cell = "quadrilateral"
mesh.x = { edges = [0, 12], cells = 9, grading = 3 }
mesh.y = { edges = [-2, -0.5, 0.5, 2], cells = [2, 2, 3] }
parameters.nu = [0.015, 0.2]
fluid.viscosity = "nu"
boundary.slot = { where = "x == 0 and abs(y) < 0.5", velocity = ["cos(pi * y)", 0] }
boundary.right.traction = [0, 0]
boundary.walls = { where = "1", velocity = [0, 0] }
sampling.count = 7
stability.search = "near"
"""
# With no flux at the ends, u is uniform, and u_t = p - u^3 + 3 u has folds at p = -2 and 2.
HYSTERESIS = """(1, stiffness(u, tu) + (s * u - 3 * u) * tu / 10), (1e3, (s - u**2) * ts),
    ("-p / 10", tu)"""
FREE = {"u": None, "s": None}
OSCILLATOR = """(1, stiffness(a, ta) + stiffness(b, tb) + 5 * (b * ta - a * tb)),
    ("-p", a * ta + b * tb)"""


def test_gaps():
    assert gaps((0, 1), []) == [(0, 1)]
    assert gaps((0, 1), [(0.7, 0.8), (-1, 0.2), (0.1, 0.5)]) == [(0.5, 0.7), (0.8, 1)]
    assert gaps((0, 1), [(0, 0.5), (0.5 + 1e-7, 3)]) == []


@pytest.mark.slow
def test_viscosity_as_the_parameter(tmp_path):
    (tmp_path / "slot.toml").write_text(SLOT)
    summary = hpcrom.run(tmp_path / "slot.toml", tmp_path / "out")
    model = hpcrom.load(tmp_path / "out")
    assert not any("no state" in warning for warning in summary["warnings"])
    assert all(model.solve_all({"nu": nu}) for nu in np.linspace(0.015, 0.2, 30))
    assert model.solve({"nu": 0.2}, "main").stable


@pytest.mark.slow
def test_a_branch_that_turns_out_of_the_range_is_not_the_last_try(tmp_path):
    summary, model = run_strip(
        tmp_path, FREE, HYSTERESIS, (-1, 4), "branches.main={start = -1, guess = {u = -2, s = 4}}"
    )
    assert critical_points(summary) == (["fold"], [pytest.approx(2, rel=1e-6)])
    assert not any("no state" in warning for warning in summary["warnings"])
    (answer,) = model.solve_all({"p": 3})
    assert answer.stable and answer.outputs["u"] == pytest.approx(
        max(np.roots([1, 0, -3, -3]).real)
    )


def test_a_range_that_lies_past_a_fold(tmp_path):
    summary, model = run_strip(tmp_path, FREE, HYSTERESIS, (3, 4))
    assert summary["warnings"] == [] and model.ranges("main") == [(3, 4)]


@pytest.mark.slow
@pytest.mark.parametrize("imperfection", [1e-3, 1])
def test_the_branch_beyond_an_unfolded_pitchfork(tmp_path, imperfection):
    """It is found with no search: the normal form points to it."""
    terms = f"""(1, stiffness(u, tu) + s * u * tu - {imperfection} * tu), (1e3, (s - u**2) * ts),
        ("-p", u * tu)"""
    discover = "branches={discover = true, max_searches = 0}"
    summary, model = run_strip(tmp_path, {"u": 0, "s": None}, terms, (0, 25), discover)
    # One mode gives 3 a^3 / 4 - (p - pi^2) a = 4 imperfection / pi.
    offset = 9 / 4 * (8 * imperfection / (3 * np.pi)) ** (2 / 3)
    kinds, (fold,) = critical_points(summary)
    assert kinds == ["fold"] and fold - np.pi**2 == pytest.approx(offset, rel=2e-2)
    assert sorted(answer.stable for answer in model.solve_all({"p": 20})) == [False, True, True]


def test_a_stretch_with_no_state_is_warned_of(tmp_path):
    """u_t = p + (u - 1)^2 - 1 has no steady state above p = 1."""
    terms = '(1, stiffness(u, tu) + (2 * u - u**2) * tu), ("-p", tu)'
    summary, _ = run_strip(tmp_path, {"u": None}, terms, (0, 3))
    assert critical_points(summary) == (["fold"], [pytest.approx(1, rel=1e-6)])
    assert summary["warnings"] == ["no state was found for p 1 to 3"]


def test_a_stretch_with_no_stable_state_is_warned_of(tmp_path):
    summary, _ = run_strip(tmp_path, {"a": 0, "b": 0}, OSCILLATOR, (0, 20))
    (warning,) = summary["warnings"]
    assert warning.startswith("no stable state was found for p 9.869")
    assert warning.endswith(
        "to 20; branches.orbits = true follows the oscillations from a Hopf point"
    )
    done = command("solve", tmp_path / "out", "--at", "p=15", "--stable")
    assert "no stable state at p=15" in done.stderr


def test_a_branch_point_that_is_not_followed_is_warned_of(tmp_path):
    terms = '(1, stiffness(u, tu) + u**2 * tu), ("-p", u * tu)'
    summary, _ = run_strip(tmp_path, {"u": 0}, terms, (0, 20))
    assert (
        "no branch was followed from the transcritical point of main at p=9.869"
        in summary["warnings"][1]
    )


def test_a_conserved_quantity_is_named_and_held(tmp_path):
    terms = '(1, stiffness(a, ta) + stiffness(b, tb) + b * (tb - ta)), ("p", a * (ta - tb))'
    guess = "branches.main = { start = 1, guess = { a = 3, b = 0 } }"
    summary, model = run_strip(tmp_path, {"a": None, "b": None}, terms, (1, 2), guess)
    assert any("conserve a + b; its mean is held at 3" in text for text in summary["warnings"])
    assert model.solve({"p": 1.5}, "main").outputs == pytest.approx({"a": 1.2, "b": 1.8})
