"""Versions are checked before any solve. The real libraries are loaded, and relabelled."""

import json
import sys
import tomllib
from pathlib import Path

import pytest
from ranks import mpiexec
from watching import arguments, only_error

from hpcrom._stack import CONDA_PACKAGES, LIBRARIES, REMESHER, SOLVERS

OLD_SLEPC = "import slepc4py; slepc4py.__version__ = '3.24.1'"
COMMAND = "import hpcrom.__main__"
REFUSAL = "slepc4py is 3.24.1, and hpcrom needs 3.24.2 or newer"


def test_the_bounds_are_those_of_pyproject():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    checked = [f"{name}>={library.oldest}" for name, library in LIBRARIES.items()]
    assert checked == project["dependencies"]
    extras = project["optional-dependencies"]
    assert extras["remesh"] == [f"mmgpy>={REMESHER['mmgpy'].oldest}"]
    assert set(extras["remesh"]) < set(extras["wheels"])


@pytest.mark.parametrize(
    ("name", "suitable", "unsuitable"),
    [
        ("slepc4py", ["3.24.2", "3.24.10", "3.25.0rc1", "4"], ["3.24.1", "3.24", "3.9.9", "?"]),
        ("dolfinx", ["0.11.0.post0", "0.11.0.dev0", "0.11.3"], ["0.10.0", "0.12.0", "0.110"]),
    ],
)
def test_versions_compare_as_numbers(name, suitable, unsuitable):
    assert [v for v in suitable + unsuitable if SOLVERS[name].accepts(v)] == suitable


@pytest.mark.parametrize("command", ["run", "validate", "compare"])
def test_a_command_refuses_an_old_slepc4py_at_once(command, tmp_path):
    words = {
        "run": arguments(tmp_path / "out"),
        "validate": ["validate", tmp_path, "--at", "Re=40"],
        "compare": ["compare", tmp_path],
    }
    done = mpiexec(2, sys.executable, "-c", f"{OLD_SLEPC}; {COMMAND}", *words[command], timeout=60)
    assert done.returncode == 1
    assert REFUSAL in only_error(done.stderr)
    assert not list(tmp_path.iterdir())


def test_the_functions_name_every_wrong_version():
    script = f"""{OLD_SLEPC}
from mpi4py import MPI
import dolfinx, hpcrom
dolfinx.__version__ = "0.12.0"
for name in ("run", "validate", "compare"):
    try:
        getattr(hpcrom, name)
    except hpcrom.HpcromError as error:
        print(error)
"""
    done = mpiexec(1, sys.executable, "-c", script, timeout=60)
    assert done.stdout.count(f"{REFUSAL}; dolfinx is 0.12.0, and hpcrom needs 0.11. ") == 3


def test_the_doctor_finds_an_old_slepc4py(tmp_path):
    words = ["doctor", "--json", "-o", tmp_path]
    done = mpiexec(1, sys.executable, "-c", f"{OLD_SLEPC}; {COMMAND}", *words, timeout=60)
    faults = [c for c in json.loads(done.stdout)["checks"] if c["status"] == "fault"]
    assert [(fault["name"], fault["detail"]) for fault in faults] == [("slepc4py", REFUSAL)]
    assert done.returncode == 1


@pytest.mark.parametrize(
    ("relabelling", "fault", "cure"),
    [
        ("dolfinx.__version__ = '0.10.0'", "dolfinx is 0.10.0", "Make a new environment"),
        ("PETSc.ScalarType = numpy.complex128", "PETSc computes with complex128", "real doubles"),
    ],
)
def test_a_run_refuses_another_stack_and_advises_no_wheels(relabelling, fault, cure, tmp_path):
    loading = "from mpi4py import MPI; from petsc4py import PETSc; import dolfinx, numpy"
    script = f"{loading}; {relabelling}; {COMMAND}"
    done = mpiexec(1, sys.executable, "-c", script, *arguments(tmp_path / "out"), timeout=60)
    error = only_error(done.stderr)
    assert done.returncode == 1 and not list(tmp_path.iterdir())
    assert fault in error and cure in error and "wheels" not in error


def test_the_manual_has_the_conda_packages_that_are_tested():
    for name in ("README.md", "docs/cluster.md"):
        assert CONDA_PACKAGES in (Path(__file__).parents[2] / name).read_text()
