import os
import sys
from pathlib import Path

import pytest
from slurm.cluster import slurm, until


@pytest.fixture(autouse=True)
def private_slurm(tmp_path, monkeypatch):
    assert os.environ.get("HPCROM_PRIVATE_SLURM"), "run this with `make test-slurm`"
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    until(lambda: slurm("sinfo", "-h", "--format=%D %t").stdout == "2 idle\n")
    yield
    slurm("scancel", "--partition=main")
