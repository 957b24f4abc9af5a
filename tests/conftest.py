import os

# Before NumPy loads: the ranks that tests start share the cores with this process.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from commands import run_study

from hpcrom.cli.main import main


@pytest.fixture
def call(capsys):
    """Runs the command in this process, and returns what it printed."""

    def call(*arguments, code=0):
        assert main(list(map(str, arguments))) == code
        return capsys.readouterr()

    return call


@pytest.fixture(scope="session")
def finished(tmp_path_factory):
    """finished(study, *overrides) is a run folder, made once on two ranks. Copy it to change it."""
    folders = {}

    def folder(study, *overrides):
        if (study, overrides) not in folders:
            path = tmp_path_factory.mktemp("run")
            run_study(study, path, *overrides, ranks=2)
            folders[study, overrides] = path
        return folders[study, overrides]

    return folder


@pytest.fixture(scope="session")
def jet(finished):
    """The jet on 3,000 unknowns, with its pitchfork at Re = 36.24."""
    return finished("jet", "mesh.refine=0.5")


@pytest.fixture(scope="session")
def two_parameters(finished):
    return finished("jet-two-parameters", "mesh.refine=0.5", "sampling.lines=3", "sampling.count=8")


@pytest.fixture(scope="session")
def logistic(finished):
    """A scalar equation whose branch u = 0 is crossed at lambda = 2 pi^2."""
    return finished("logistic")
