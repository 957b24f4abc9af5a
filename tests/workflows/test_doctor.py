import json
import sys

import pytest
from commands import HPCROM, hpcrom
from ranks import mpiexec
from watching import only_error


def checks(done):
    return {check["name"]: check for check in json.loads(done.stdout)["checks"]}


def test_a_sound_launch(tmp_path):
    found = checks(hpcrom("doctor", "--json", "-o", tmp_path / "a" / "b", ranks=2))
    wanted = {"dolfinx", "MPI", "scalars", "MUMPS", "compiler", "forms", "threads", "shared", "MMG"}
    assert wanted <= set(found)
    assert all(check["status"] != "fault" for check in found.values())
    assert "2 rank(s) on 1 node(s)" in found["MPI"]["detail"]
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_each_fault_comes_with_its_cure(tmp_path):
    (tmp_path / "file").touch()
    words = ["doctor", "--json", "-o", tmp_path / "file" / "out"]
    env = {"CC": "no-such-cc", "OMP_NUM_THREADS": "many"}
    done = mpiexec(2, "env", "-u", "PMI_FD", *HPCROM, *words, env=env)
    found = {name: check for name, check in checks(done).items() if check["status"] != "ok"}
    assert done.returncode == 1
    assert set(found) == {"MPI", "threads", "compiler", "output"}
    assert all(check["cure"] for check in found.values())
    assert only_error(done.stderr).endswith("MPI, compiler, output")


def test_it_works_without_mpi(tmp_path):
    script = "import sys; sys.modules['mpi4py'] = None; import hpcrom.__main__"
    done = mpiexec(1, sys.executable, "-c", script, "doctor", "-o", tmp_path)
    assert done.returncode == 1
    assert "conda-forge" in done.stdout
    assert only_error(done.stderr).endswith("see mpi4py")
