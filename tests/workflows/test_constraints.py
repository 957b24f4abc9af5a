"""Fields with no time derivative that are no pressure, and runs whose own checks fail."""

import json

import numpy as np
import pytest
from commands import hpcrom as command
from strips import critical_points, run_strip, strip

import hpcrom

# u_t + u'''' = ..., with m = -u''.
BEAM = "stiffness(m, tu) + m * tm - stiffness(u, tm)"
SINE = np.sin(3 * np.pi / 8)


def test_a_simply_supported_beam_on_springs(tmp_path):
    terms = f'(1, {BEAM} - sin(pi * x) * tu), ("p", u * tu)'
    summary, model = run_strip(
        tmp_path, {"u": 0, "m": 0}, terms, (0, 500), constraints="m", cells=16
    )
    assert summary["warnings"] == [] and 0 < summary["estimate"]["max"] < 1e-6
    answer, u = model.solve({"p": 77}), SINE / (np.pi**4 + 77)
    assert answer.stable and answer.outputs == pytest.approx({"u": u, "m": np.pi**2 * u}, rel=1e-5)


def test_a_clamped_beam_of_varying_stiffness(tmp_path):
    """p u'''' = 1 gives u = x^2 (1 - x)^2 / (24 p). The parameter is in the constraint."""
    terms = '(1, stiffness(m, tu) + m * tm - tu), ("-p", stiffness(u, tm))'
    _, model = run_strip(tmp_path, {"u": 0, "m": None}, terms, (1, 4), constraints="m", cells=16)
    assert model.solve({"p": 3}).outputs["u"] == pytest.approx((15 / 64) ** 2 / 72, rel=1e-4)


@pytest.mark.slow
def test_a_beam_that_buckles(tmp_path):
    """u_t + u'''' + p u'' + s u = 0, with the constraint s = u^2."""
    terms = f'(1, {BEAM} + s * u * tu + (s - u**2) * ts), ("-p", m * tu)'
    ends, discover = {"u": 0, "m": 0, "s": None}, "branches={discover = true, max_searches = 2}"
    summary, model = run_strip(tmp_path, ends, terms, (0, 14), discover, constraints="ms", cells=16)
    assert critical_points(summary) == (["pitchfork"], [pytest.approx(np.pi**2, rel=1e-5)])
    size = np.sqrt(4 / 3 * np.pi**2 * (10 - np.pi**2)) * SINE
    found = sorted(answer.outputs["u"] for answer in model.solve_all({"p": 10}, stable=True))
    assert found == pytest.approx([-size, size], rel=1e-3)


@pytest.mark.slow
def test_a_run_that_fails_its_checks_is_no_success(tmp_path):
    """One mode cannot follow a state that changes its shape so much."""
    terms = '(1, stiffness(u, tu) + u**2 * tu), ("-p", u * tu), (-1, sin(2 * pi * x) * tu)'
    study = strip(tmp_path, {"u": 0}, terms, (0, 70))
    cramped = ["--set=basis.size=1", "--set=clustering.count=1", "--set=validation.count=5"]
    done = command("run", study["study"], "-o", study["folder"], *cramped, code=1)
    assert "fails its own checks" in done.stderr and "Traceback" not in done.stderr
    estimate = json.loads((study["folder"] / "summary.json").read_text())["estimate"]
    assert estimate["max"] is None and estimate["failures"] > 0
    refused = command("solve", study["folder"], "--at=p=30", code=2)
    assert "failed its own checks: it has no answer" in refused.stderr and not refused.stdout
    with pytest.raises(hpcrom.ModelFileError, match=r"Leave out .*basis\.size"):
        hpcrom.load(study["folder"])
    assert hpcrom.validate(study["folder"], [{"p": 1}])[0]["full_outputs"]
    again = hpcrom.run(study["study"], study["folder"])
    assert again["reused_snapshots"] == again["snapshots"]
    assert hpcrom.load(study["folder"]).solve_all({"p": 30})[0].converged


@pytest.mark.slow
def test_rounds_that_gain_nothing_stop(tmp_path):
    cramped = ["tolerance=1e-9", "basis.max_size=2", "clustering.count=2", "sampling.max_rounds=50"]
    summary = hpcrom.run("logistic", tmp_path, overrides=[*cramped, "mesh.refine=0.5"])
    assert summary["rounds"] <= 4
    assert any("is not met" in warning for warning in summary["warnings"])
