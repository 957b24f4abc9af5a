"""What hpcrom asks of the libraries around it, and what it leaves to its caller."""

import sys
import warnings

import numpy as np
import pytest
from ranks import mpiexec
from threadpoolctl import threadpool_info, threadpool_limits

import hpcrom
from hpcrom._stack import choose_network

OVERFLOWING = """
import basix.ufl
import numpy as np
from threadpoolctl import threadpool_info

def spaces(cell, dimension, order):
    np.exp(np.array([1e3]))
    np.mean([])
    raise ValueError(f"threads {max(pool['num_threads'] for pool in threadpool_info())}")

terms = spaces
"""
STUDY = """
parameters.a = [1, 2]
mesh.x = { edges = [0, 1], cells = 4 }
equations.file = "equations.py"
boundary.ends = { where = 1, u = 0 }
"""


def printed(script, env=None):
    done = mpiexec(1, sys.executable, "-c", script, timeout=60, env=env)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_run_is_quiet_and_restores_the_callers_settings(tmp_path):
    (tmp_path / "equations.py").write_text(OVERFLOWING)
    (tmp_path / "study.toml").write_text(STUDY)
    run = hpcrom.run
    with threadpool_limits(2), np.errstate(all="raise"), warnings.catch_warnings(action="error"):
        before = threadpool_info(), np.geterr(), list(warnings.filters)
        with pytest.raises(hpcrom.InputError, match="ValueError: threads 1"):
            run(tmp_path / "study.toml", tmp_path / "out")
        assert (threadpool_info(), np.geterr(), warnings.filters) == before


@pytest.mark.parametrize(
    ("own", "level"), [("", "FUNNELED"), ("mpi4py.rc.thread_level = 'multiple'", "MULTIPLE")]
)
def test_the_thread_level(own, level):
    script = f"""
import mpi4py
{own}
from hpcrom._stack import load_stack
load_stack(["mpi4py.MPI"])
print(mpi4py.MPI.Query_thread() == mpi4py.MPI.THREAD_{level})
"""
    assert printed(script) == "True\n"


@pytest.mark.parametrize(
    ("state", "network"), [(None, "ofi"), ("1: DOWN", "ofi"), ("4: ACTIVE", None)]
)
def test_libfabric_is_chosen_only_without_infiniband(tmp_path, monkeypatch, state, network):
    if state is not None:
        port = tmp_path / "mlx5_0/ports/1"
        port.mkdir(parents=True)
        (port / "state").write_text(f"{state}\n")
    variables = {"SLURM_STEP_NUM_NODES": "2"}
    monkeypatch.setattr("os.environ", variables)
    choose_network(tmp_path)
    assert variables.get("MPIR_CVAR_CH4_NETMOD") == network
