"""The cache of compiled forms, and the order in which libraries load."""

import os
import subprocess
import sys
import time

from mpi4py import MPI

import dolfinx
import pytest
import ufl
from ranks import environment, kill_tree, on_ranks

from hpcrom.errors import HpcromError
from hpcrom.fom.forms.jit import compile_form


def area(factor=3, comm=MPI.COMM_SELF):
    mesh = dolfinx.mesh.create_unit_square(comm, 2, 2)
    compiled = compile_form(factor * ufl.dx(mesh), comm)
    return comm.allreduce(dolfinx.fem.assemble_scalar(compiled))


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("HPCROM_CACHE", str(tmp_path / "form cache"))
    return tmp_path / "form cache"


def test_a_kill_while_compiling_does_not_stall_the_next_run(cache, tmp_path):
    started, compiler = tmp_path / "started", tmp_path / "slow-cc"
    compiler.write_text(f"#!/bin/sh\ntouch '{started}'\nsleep 60\n")
    compiler.chmod(0o755)
    script = f"import runpy; runpy.run_path({__file__!r})['area']()"
    env = environment({"CC": compiler, "PYTHONPATH": os.pathsep.join(sys.path)})
    process = subprocess.Popen([sys.executable, "-c", script], env=env)
    try:
        deadline = time.monotonic() + 60
        while not started.exists() and process.poll() is None and time.monotonic() < deadline:
            time.sleep(0.02)
    finally:
        kill_tree(process)
    (left,) = cache.iterdir()
    assert started.exists() and any(left.glob("*.c"))
    os.utime(left, (0, 0))
    assert area() == pytest.approx(3)  # FFCx would raise after waiting on a lock.
    assert not left.exists()


@pytest.mark.parametrize(
    "change",
    [
        "import sysconfig; sysconfig.get_config_vars()['CFLAGS'] += ' -DANOTHER_BUILD'",
        "open('dolfinx_jit_options.json', 'w').write('{\"cffi_debug\": true}')",
    ],
    ids=["CFLAGS", "cffi_debug"],
)
def test_ffcx_never_compiles_into_a_shared_entry(cache, tmp_path, change):
    area()
    script = f"{change}; import runpy; print(runpy.run_path({__file__!r})['area']())"
    env = environment({"PYTHONPATH": os.pathsep.join(sys.path)})
    output = subprocess.check_output(
        [sys.executable, "-c", script], env=env, cwd=tmp_path, timeout=60
    )
    assert float(output) == pytest.approx(3)
    assert [len(list(folder.glob("*.c"))) for folder in cache.iterdir()] == [1, 1]


def compile_in_groups():
    world = MPI.COMM_WORLD
    group = world.Split(world.rank // 2)
    world.Barrier()
    return world.gather([area(factor, group) for factor in (3, 4)])


def test_groups_compile_the_same_forms_at_once(cache):
    assert on_ranks(3, compile_in_groups) == [pytest.approx([3, 4])] * 3
    assert [len(list(folder.glob("*.so"))) for folder in cache.iterdir()] == [1, 1]


@pytest.mark.parametrize("lost", ["*.so", "*.c", "*.cached"])
def test_a_partly_purged_entry_is_compiled_again(cache, lost):
    area()
    (file,) = cache.glob(f"*/{lost}")
    file.unlink()
    assert area() == pytest.approx(3)
    assert file.exists()


def fail_to_compile():
    with pytest.raises(HpcromError, match="cannot compile") as caught:
        area(comm=MPI.COMM_WORLD)
    return MPI.COMM_WORLD.gather(str(caught.value))


def test_a_missing_compiler_is_one_error_on_every_rank(cache, tmp_path):
    first, second = on_ranks(2, fail_to_compile, env={"CC": tmp_path / "no-cc"})
    assert first == second and "\n" not in first
    assert not list(cache.iterdir())


def test_a_cache_that_cannot_be_written_is_named(cache):
    cache.write_text("a file")
    with pytest.raises(HpcromError, match=r"cannot write .*form cache"):
        area()


@pytest.mark.parametrize(
    "module",
    [
        "solvers.linear.matrix",
        "solvers.nonlinear.marching",
        "solvers.linear.options",
        "fom.forms.terms",
        "equations.user_equations",
        "reduction.matrix",
    ],
)
def test_modules_that_bind_to_mpi_load_on_their_own(module):
    command = [sys.executable, "-c", f"import hpcrom.{module}"]
    done = subprocess.run(command, env=environment(), capture_output=True, text=True, timeout=60)
    assert done.returncode == 0, done.stderr
