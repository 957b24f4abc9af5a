"""Tests hpcrom on the oldest Python and libraries of pyproject.toml. `make test-oldest` runs this.

The DOLFINx wheel needs newer ones, so the tests are those that solve no full-order model.
"""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from commands import hpcrom
from ranks import environment
from watching import arguments, only_error

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
TOOLS = ("pytest", "hypothesis", "mpi4py", "mpich")
TESTS = (
    "tests/study",
    "tests/formats/test_released_models.py",
    "tests/reduction/test_selectors.py",
    "tests/install/test_libraries.py",
)


def call(*command):
    options = {"capture_output": True, "text": True, "timeout": 600, "cwd": ROOT}
    done = subprocess.run(list(map(str, command)), env=environment({"PYTHONPATH": ROOT}), **options)
    assert done.returncode == 0, done.stdout + done.stderr


def oldest_python():
    version = PROJECT["requires-python"].removeprefix(">=")
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    candidates = [shutil.which(f"python{version}"), *pyenv.glob(f"versions/{version}.*/bin/python")]
    for python in filter(None, candidates):
        # A shim of pyenv may lead nowhere, and Debian's Python may lack pip.
        if not subprocess.run([python, "-c", "import ensurepip"], timeout=60).returncode:
            return python
    pytest.fail(f"put python{version}, with its venv module, on the PATH")


def test_the_lower_bounds_hold(tmp_path):
    oldest = [line.replace(">=", "==") for line in PROJECT["dependencies"]]
    assert all(re.fullmatch(r"[\w-]+==[\d.]+", pin) for pin in oldest)
    pins = (ROOT / "constraints.txt").read_text().splitlines()
    tools = [pin for pin in pins if pin.partition("==")[0] in TOOLS]
    python = tmp_path / "venv/bin/python"
    call(oldest_python(), "-m", "venv", tmp_path / "venv")
    call(python, "-m", "pip", "install", "--no-compile", "--only-binary=:all:", *oldest, *tools)
    call(python, "-m", "pytest", "-q", "-p", "no:cacheprovider", *TESTS)
    shutil.rmtree(tmp_path / "venv")


def test_an_older_library_ahead_on_the_path_is_refused(tmp_path):
    site = tmp_path / "site"
    call(sys.executable, "-m", "pip", "install", "--target", site, "pydantic==2.6.4")
    env = {"PYTHONPATH": f"{site}{os.pathsep}{ROOT}"}
    done = hpcrom(*arguments(tmp_path / "out"), env=env, code=1)
    assert "pydantic is 2.6.4, and hpcrom needs" in only_error(done.stderr)
    done = hpcrom("doctor", "-o", tmp_path, env=env, code=1)
    assert "pydantic is 2.6.4" in done.stdout
    assert only_error(done.stderr).endswith("see libraries")
