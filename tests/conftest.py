import fcntl
import os

# Before NumPy loads: the ranks that tests start share the cores with this process.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from commands import run_study

from hpcrom._files import digest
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
    shared = tmp_path_factory.getbasetemp()
    if "PYTEST_XDIST_WORKER" in os.environ:
        shared = shared.parent

    def folder(study, *overrides):
        path = shared / f"run-{digest(str(study), overrides)}"
        with path.with_suffix(".lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not path.with_suffix(".done").exists():
                run_study(study, path, *overrides, ranks=2)
                path.with_suffix(".done").touch()
        return path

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
