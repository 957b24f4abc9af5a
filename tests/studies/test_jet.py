"""The built-in jet, at its own size, against values from a separate solver of higher order."""

import pytest
from accuracy import checked, hard_points, worst
from commands import summary_of

import hpcrom

pytestmark = pytest.mark.slow

REFERENCE = [
    ("symmetric", 6, 0.11894, 0, 0.47608),
    ("symmetric", 26.666, 0.18679, 0, 0.53747),
    ("symmetric", 60, 0.21922, 0, 0.65204),
    ("lower", 37, 0.20173, -0.00454, 0.57704),
    ("lower", 47.333, 0.21028, -0.01248, 0.62856),
    ("lower", 68, 0.22119, -0.0148, 0.70497),
    ("lower", 99, 0.22995, -0.0146, 0.7917),
    ("upper", 68, 0.22119, 0.0148, 0.70497),
]


@pytest.fixture(scope="module")
def folder(finished):
    return finished("jet")


def test_summary(folder):
    summary = summary_of(folder)
    first, second = summary["bifurcations"]
    assert (first["kind"], first["branch"]) == ("pitchfork", "symmetric")
    assert first["parameters"]["Re"] == pytest.approx(36.13, abs=0.1)
    assert 80 < second["parameters"]["Re"] < 84
    assert 20_000 <= summary["unknowns"] <= 30_000 and summary["ranks"] == 2
    assert summary["factorizations"] <= summary["snapshots"]
    assert sum(cluster["size"] for cluster in summary["clusters"]) == summary["snapshots"]
    assert max(cluster["modes"] for cluster in summary["clusters"]) <= 15
    assert summary["validation"]["mean_error"] <= summary["validation"]["max_error"] <= 1e-5
    (warning,) = summary["warnings"]
    assert warning.startswith(
        "no branch was followed from the pitchfork point of symmetric at Re=8"
    )
    assert (folder / "diagram.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(("branch", "reynolds", "ux", "uy", "norm"), REFERENCE)
def test_reference_values(folder, branch, reynolds, ux, uy, norm):
    answer = hpcrom.load(folder).solve({"Re": reynolds}, branch)
    assert answer.outputs["ux"] == pytest.approx(ux, rel=2e-3)
    assert answer.outputs["uy"] == pytest.approx(uy, rel=1e-2, abs=1e-7)
    assert answer.outputs["norm"] == pytest.approx(norm, rel=2e-3)
    assert answer.stable is (branch != "symmetric" or reynolds < 36)


@pytest.mark.parametrize("branch", ["symmetric", "lower", "upper"])
def test_error_at_borders_and_beside_the_pitchfork(folder, branch):
    checks = checked(folder, hard_points(hpcrom.load(folder), branch, 0.01), branch)
    assert worst(checks) <= 1e-5
    assert max(check["field_errors"]["pressure"] for check in checks) <= 1e-4
