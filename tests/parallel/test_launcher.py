"""The variables here are those that SLURM and MPICH set. tests/slurm has the real shell."""

import os

import pytest

from hpcrom.parallel.launcher import launcher_place

STEP = {"SLURM_PROCID": 0, "SLURM_STEP_NUM_TASKS": 4, "SLURM_TASK_PID": os.getppid()}
SHELL = STEP | {"SLURM_PTY_PORT": 40000}


@pytest.mark.parametrize(
    ("variables", "place"),
    [
        pytest.param(STEP, (0, 4), id="srun"),
        pytest.param(SHELL, (0, 1), id="shell"),
        pytest.param(SHELL | {"PMI_RANK": 0, "PMI_SIZE": 4}, (0, 1), id="shell with PMI-2"),
        pytest.param(SHELL | {"SLURM_TASK_PID": os.getpid()}, (0, 4), id="srun in it"),
        pytest.param(SHELL | {"SLURM_PROCID": 3}, (3, 4), id="a later task"),
        pytest.param(
            SHELL | {"PMI_RANK": 1, "PMI_SIZE": 2, "MPI_LOCALNRANKS": 2}, (1, 2), id="mpiexec in it"
        ),
    ],
)
def test_an_interactive_shell_is_no_launch(variables, place, monkeypatch):
    monkeypatch.setattr(os, "environ", {name: str(value) for name, value in variables.items()})
    found = launcher_place()
    monkeypatch.undo()
    assert found == place
