"""Installs hpcrom on conda-forge's DOLFINx, as the manual says. `make test-conda` runs this."""

import json
import os
import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from ranks import environment
from scipy.optimize import brentq

from hpcrom._stack import CONDA_PACKAGES

ROOT = Path(__file__).parents[2]
MPI = os.environ.get("HPCROM_CONDA_MPI", "mpich")
AS_ROOT = {"OMPI_ALLOW_RUN_AS_ROOT": 1, "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": 1}
# Other tests share the cores, so a rank that waits must not spin.
YIELDING = {"OMPI_MCA_mpi_yield_when_idle": 1, "MPIR_CVAR_CH4_PROGRESS_THROTTLE": 1}
YIELDING |= {"MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": 16}
POISEUILLE = """
from pathlib import Path
from hpcrom.cli.ranks import prepare_ranks
prepare_ranks()
from mpi4py import MPI
import numpy as np
from hpcrom.equations.build import build_problem
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.solvers.nonlinear.newton import newton
from hpcrom.study.loader import study_from

side, wall = {"edges": [0, 1], "cells": 4}, {"velocity": [0, 0]}
study = {
    "parameters": {"G": [1, 2]},
    "mesh": {"x": side, "y": side},
    "fluid": {"viscosity": 1},
    "boundary": {"left": {"pressure": "G"}, "right": {"pressure": 0}, "top": wall, "bottom": wall},
}
problem = build_problem(study_from(study, Path()), MPI.COMM_WORLD)
system, mu = FullOrderSystem(problem), np.array([2.0])
state = newton(system, system.rest(mu), mu, 1e-12)
exact = problem.interpolate({"velocity": ["y * (1 - y)", 0], "pressure": ["2 - 2 * x"]}, mu)
error = MPI.COMM_WORLD.reduce(np.abs(state - exact).max(), MPI.MAX)
if error is not None:
    print(error)
"""


def call(*command, cwd, timeout=600):
    env = environment(AS_ROOT | YIELDING | {"PYTHONPATH": "", "MPIEXEC_TIMEOUT": timeout - 10})
    options = {"capture_output": True, "text": True, "stdin": subprocess.DEVNULL}
    done = subprocess.run(list(map(str, command)), env=env, cwd=cwd, timeout=timeout, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def inside(tmp_path_factory):
    """inside(*command) is what a command prints in a new environment with the last commit."""
    conda = next(filter(None, map(shutil.which, ("micromamba", "mamba", "conda"))), None)
    assert conda, "this needs micromamba, mamba or conda on the PATH"
    folder = tmp_path_factory.mktemp("conda")
    prefix = folder / "env"
    packages = shlex.split(CONDA_PACKAGES.replace("mpich", MPI))
    channel = ["--override-channels", "-c", "conda-forge"]
    call(conda, "create", "--yes", "--quiet", "-p", prefix, *channel, *packages, cwd=folder)
    call("git", "clone", "--quiet", ROOT, "clone", cwd=folder)

    def inside(*command, timeout=180):
        return call(conda, "run", "-p", prefix, *command, cwd=folder, timeout=timeout)

    inside("pip", "install", "--quiet", "./clone[remesh]", timeout=600)
    yield inside
    shutil.rmtree(prefix, ignore_errors=True)


def test_the_doctor_finds_no_fault(inside):
    found = json.loads(inside("mpiexec", "-n", 2, "hpcrom", "doctor", "--json"))
    details = {check["name"]: check["detail"] for check in found["checks"]}
    assert found["ok"]
    assert details["MMG"].startswith("mmgpy 0.")
    assert MPI in details["MPI"].lower().replace(" ", "") and "2 rank(s)" in details["MPI"]


def test_two_ranks_give_bratus_exact_solution(inside):
    study = "clone/examples/bratu/interval.toml"
    inside("mpiexec", "-n", 2, "hpcrom", "run", study, "-o", "out")
    answers = json.loads(inside("hpcrom", "solve", "out", "--at", "lambda=2", "--json"))
    # u(1/2) = 2 log cosh(t / 4), for either root of t = sqrt(2 lambda) cosh(t / 4).
    roots = [brentq(lambda t: t - 2 * np.cosh(t / 4), *ends) for ends in ((0, 5), (5, 20))]
    centres = sorted(answer["outputs"]["centre"] for answer in answers)
    assert centres == pytest.approx(2 * np.log(np.cosh(np.array(roots) / 4)), rel=1e-5)


def test_two_ranks_share_a_solve(inside, tmp_path):
    """DOLFINx's partitioner and MUMPS, on a mesh whose elements hold Poiseuille's flow exactly."""
    (tmp_path / "channel.py").write_text(POISEUILLE)
    assert float(inside("mpiexec", "-n", 2, "python", tmp_path / "channel.py")) < 1e-12
