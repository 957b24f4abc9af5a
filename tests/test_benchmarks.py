"""The benchmarks still run, and their two sides agree. No time is judged."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from ranks import environment

pytestmark = pytest.mark.slow

RUN = Path(__file__).parents[1] / "benchmarks/run.py"


def test_quick_benchmarks(tmp_path):
    options = ["--quick", "--repeats", "1", "--long-repeats", "1", "-o", tmp_path]
    command = [sys.executable, RUN, "sweep", "tensor", "online", *options]
    subprocess.run(command, env=environment(), check=True, timeout=600)
    results = json.loads((tmp_path / "results.json").read_text())
    assert results["sweep"][0]["max_difference"] < 1e-8
    assert results["online"][0]["difference"] < 1e-5
    assert (tmp_path / "ratios.png").exists()
