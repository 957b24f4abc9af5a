"""What the commands say of growth rates, and of a model that holds none."""

import json
from pathlib import Path

import numpy as np
import pytest
from commands import summary_of

import hpcrom
from hpcrom.cli.summary import print_summary
from hpcrom.formats.summary import Summary
from hpcrom.workflows.validate import validate as validation

RELEASED = Path(__file__).parents[1] / "formats" / "5" / "run"


def test_the_summary_has_a_line_on_the_rates(logistic, capsys):
    summary = Summary.from_json(summary_of(logistic))
    print_summary(hpcrom.load(logistic).data, summary, logistic)
    (line,) = (line for line in capsys.readouterr().out.splitlines() if line.startswith("rates"))
    assert f"from {summary.rates.spectra} full-order spectra" in line


def test_validate_shows_both_stabilities_and_fails_if_they_differ(call, logistic, monkeypatch):
    flags = "validate", logistic, "--at", "lambda=25", "--branch", "zero"
    (check,) = json.loads(call(*flags, "--json").out)
    monkeypatch.setattr(validation, "validate", lambda *_, **__: [check])
    *_, stable, full_stable, rate, full_rate, _, _ = call(*flags).out.split()
    assert (stable, full_stable) == ("no", "no")
    assert [float(rate), float(full_rate)] == pytest.approx([25 - 2 * np.pi**2] * 2, abs=1e-3)
    check["stable"] = True
    assert "the full model finds it unstable" in call(*flags, code=1).err


def test_a_model_without_rates_says_so(call, tmp_path):
    model = hpcrom.load(RELEASED)
    name, (low, high) = next(iter(model.parameters.items()))
    assert "none; run the study again" in call("info", RELEASED).out
    for command, *flags in (
        ("solve", "--at", f"{name}={high}", "--rates"),
        ("solve", "--at", f"{name}={high}", "--vtk", tmp_path / "m.vtu", "--modes", 1),
        ("sweep", "--rates", "--json"),
        ("uq", "--over", f"{name}=uniform({low},{high})", "--rates"),
        ("optimize", "--minimize", "growth_rate"),
    ):
        assert "holds no growth rates" in call(command, RELEASED, *flags, code=2).err
    assert not list(tmp_path.iterdir())
    page = hpcrom.write_report(RELEASED, tmp_path)
    assert "<h2>Stability" not in page.read_text()
