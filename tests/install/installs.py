"""Installs hpcrom into new environments, outside the checkout. `make test-install` runs this."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from ranks import environment

ROOT = Path(__file__).parents[2]
SMALL = ["--set", "mesh.refine=0.35", "--set", "sampling.count=9"]


def call(*command, code=0, cwd=None):
    options = {"capture_output": True, "text": True, "timeout": 900, "cwd": cwd}
    done = subprocess.run(list(map(str, command)), env=environment(), **options)
    assert done.returncode == code, done.stdout + done.stderr
    return done


@pytest.fixture(scope="module")
def clone(tmp_path_factory):
    path = tmp_path_factory.mktemp("clone")
    call("git", "clone", "--quiet", ROOT, path)
    return path


@pytest.fixture(scope="module")
def wheel(clone, tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    call(sys.executable, "-m", "build", "--wheel", "--outdir", folder, clone)
    return next(folder.glob("*.whl"))


@pytest.fixture
def install(tmp_path):
    def install(requirement):
        call(sys.executable, "-m", "venv", tmp_path / "venv")
        pins = ["--constraint", ROOT / "constraints.txt"]
        call(tmp_path / "venv/bin/pip", "install", "--quiet", *pins, requirement)
        return tmp_path / "venv/bin"

    yield install
    shutil.rmtree(tmp_path / "venv", ignore_errors=True)


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_runs_with_the_wheels_extra(source, wheel, clone, install, tmp_path):
    place = wheel.as_uri() if source == "wheel" else f"git+file://localhost{clone}"
    folder = install(f"hpcrom[wheels] @ {place}")
    launch = [folder / "mpiexec", "-n", 2, folder / "hpcrom"]
    call(*launch, "run", "jet", "-o", "out", *SMALL, cwd=tmp_path)
    assert json.loads((tmp_path / "out/summary.json").read_text())["ranks"] == 2
    call(folder / "python", "-c", "import mmgpy")
    call(folder / "hpcrom", "init", "logistic", cwd=tmp_path)
    assert (tmp_path / "equations/logistic.py").is_file()


def test_solves_with_no_extra(wheel, jet, install, tmp_path):
    command = install(wheel) / "hpcrom"
    call(command.with_name("python"), "-c", "import mmgpy", code=1)
    answers = json.loads(
        call(command, "solve", jet, "--at", "Re=50", "--json", cwd=tmp_path).stdout
    )
    assert [answer["converged"] for answer in answers] == [True] * 3
    call(command, "report", jet, "-o", "report", cwd=tmp_path)
    refusal = call(command, "run", "jet", "-o", "out", code=1, cwd=tmp_path).stderr
    assert "dolfinx" in refusal and "[wheels]" in refusal and refusal.count("\n") == 1
