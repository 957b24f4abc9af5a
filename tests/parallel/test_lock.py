"""The lock, between real processes. Other nodes and file systems are played by the holder."""

import fcntl
import os
import signal
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

from mpi4py import MPI

import pytest
from commands import hpcrom
from ranks import environment
from watching import arguments, only_error

from hpcrom import HpcromError, InputError
from hpcrom.parallel import lock

HOLDER = """
import ctypes, errno, fcntl, sys
from pathlib import Path
from mpi4py import MPI
from hpcrom import InputError
from hpcrom.parallel import lock

def missing(*_):
    raise OSError(errno.ENOSYS, "no flock")

if sys.argv[2] == "no flock":
    fcntl.flock = missing
if sys.argv[2] == "other node":  # Its flock succeeds, and is not seen here.
    fcntl.flock, lock._machine = lambda *_: None, lambda: "elsewhere"
if sys.argv[2] == "NFS":  # Its flock is seen here.
    lock._machine = lambda: "a client of the same server"
print("ready", flush=True)
input()
try:
    with lock.holding(MPI.COMM_SELF, Path(sys.argv[1])):
        print("held", flush=True)
        ctypes.PyDLL(None).sleep(120)  # Keeps the GIL, as a factorization does.
except InputError:
    print("refused", flush=True)
"""


@pytest.fixture
def start(tmp_path):
    with ExitStack() as stack:

        def holders(*kinds):
            options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "env": environment()}
            started = []
            for kind in kinds:
                words = [sys.executable, "-c", HOLDER, tmp_path, kind]
                started.append(stack.enter_context(subprocess.Popen(words, bufsize=0, **options)))
                stack.callback(started[-1].kill)
            assert all(holder.stdout.readline() == b"ready\n" for holder in started)
            for holder in started:
                holder.stdin.write(b"\n")
            return {holder: holder.stdout.readline().decode().strip() for holder in started}

        yield holders


@pytest.mark.parametrize("kind", ["same node", "other node", "no flock", "NFS"])
def test_a_living_run_keeps_others_out_and_a_killed_one_does_not(
    start, tmp_path, kind, monkeypatch
):
    (holder,) = start(kind)
    with (
        pytest.raises(InputError, match=f"process {holder.pid}"),
        lock.holding(MPI.COMM_SELF, tmp_path),
    ):
        pass
    holder.send_signal(signal.SIGKILL)
    holder.wait()
    notes = []
    if kind != "same node":
        monkeypatch.setattr(lock, "SILENCE", 1.5)
    with lock.holding(MPI.COMM_SELF, tmp_path, notes.append):
        assert len(list(tmp_path.iterdir())) == 1
    assert not list(tmp_path.iterdir())
    assert not notes


def test_a_flock_that_outlives_its_node_does_not_keep_the_folder(start, tmp_path, monkeypatch):
    (holder,) = start("NFS")
    (left,) = tmp_path.iterdir()
    holder.kill()
    holder.wait()
    monkeypatch.setattr(lock, "SILENCE", 1.5)
    with left.open("r+b") as server:
        fcntl.flock(server, fcntl.LOCK_EX)
        with lock.holding(MPI.COMM_SELF, tmp_path) as check:
            check()
            assert not left.exists()


def test_a_suspended_run_on_this_node_keeps_the_folder(start, tmp_path, monkeypatch):
    (holder,) = start("same node")
    (heart,) = Path(f"/proc/{holder.pid}/task/{holder.pid}/children").read_text().split()
    os.kill(int(heart), signal.SIGKILL)
    holder.send_signal(signal.SIGSTOP)
    monkeypatch.setattr(lock, "SILENCE", 0.2)
    with (
        pytest.raises(InputError, match=f"process {holder.pid}"),
        lock.holding(MPI.COMM_SELF, tmp_path),
    ):
        pass


@pytest.mark.slow
def test_a_run_that_is_overtaken_while_it_watches_does_not_hold(start, tmp_path):
    (tmp_path / ".lock-crashed").write_text("000000000007\nelsewhere\nprocess 1 on elsewhere\n")

    def overtake(_):
        for path in tmp_path.iterdir():
            path.unlink()
        assert list(start("NFS").values()) == ["held"]

    with (
        pytest.raises(InputError, match="another run is using"),
        lock.holding(MPI.COMM_SELF, tmp_path, overtake),
    ):
        pass


def test_of_runs_that_start_at_once_no_two_hold(start):
    outcomes = list(start("same node", "other node", "no flock", "NFS").values())
    assert outcomes.count("refused") >= 3


def test_a_run_notices_that_its_folder_was_taken(tmp_path):
    with lock.holding(MPI.COMM_SELF, tmp_path) as check:
        check()
        next(tmp_path.iterdir()).unlink()
        with pytest.raises(HpcromError, match="taken over"):
            check()


@pytest.mark.slow
def test_the_command_refuses_a_folder_in_use(start, tmp_path):
    start("same node")
    done = hpcrom(*arguments(tmp_path), "--overwrite", ranks=2, code=2)
    assert "another run is using" in only_error(done.stderr)
    assert len(list(tmp_path.iterdir())) == 1
