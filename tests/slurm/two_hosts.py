"""Runs across the two nodes of scripts/with-slurm.sh. `make test-slurm` names this file."""

import json
import os
import signal
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from commands import HPCROM, run_study, settings, summary_of
from slurm.cluster import ROOT, ended, logs, ranks_of, slurm, submit, until
from watching import SMALL, assert_same_answers, stamps

NODES = ["node1", "node2"]
STUDY = (*SMALL, "sampling.count=20")


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reference")
    assert run_study(STUDY[0], folder, *STUDY[1:])["ranks"] == 1
    return folder


@pytest.fixture
def host():
    """host(action, node) runs scripts/slurm-host.sh. Lost nodes are booted after the test."""
    lost = set()

    def host(action, node):
        slurm(ROOT / "scripts" / "slurm-host.sh", action, node)
        (lost.remove if action == "boot" else lost.add)(node)

    yield host
    for node in sorted(lost):
        host("boot", node)


def on_each_node(script):
    lines = slurm("srun", "--nodes=2", "--label", "sh", "-ec", script).stdout.splitlines()
    return [line.partition(": ")[2] for line in sorted(lines)]


def sent():
    """The bytes that the switch has received from each node."""
    counters = (Path("/sys/class/net", node, "statistics/rx_bytes") for node in NODES)
    return np.array([int(counter.read_text()) for counter in counters])


def start(options, per_solve, **env):
    words = [STUDY[0], "out", *settings(*STUDY[1:]), "--overwrite"]
    return submit(options, "offline", *words, RANKS_PER_SOLVE=per_solve, **env)


def shown(job, field):
    return slurm("squeue", "-h", "--states=all", "-j", job, "-O", field).stdout.strip()


def test_the_nodes_are_separate_hosts():
    assert on_each_node("hostname") == NODES
    for kind in ("net", "uts", "mnt", "ipc", "pid"):
        link = Path("/proc/self/ns", kind)
        assert len({str(link.readlink()), *on_each_node(f"readlink {link}")}) == 3
    for folder in ("/tmp", "/dev/shm", "."):
        on_each_node(f"touch {folder}/mark-$(hostname)")
        seen = on_each_node(f"cd {folder}; echo mark-*")
        apart = ["mark-node1", "mark-node2"]
        assert seen == ([" ".join(apart)] * 2 if folder == "." else apart)


@pytest.mark.parametrize(("folder", "shared"), [("out", "ok"), ("/tmp/out", "fault")])
def test_doctor_sees_two_nodes_and_whether_they_share_the_folder(folder, shared):
    words = ["srun", "--nodes=2", "--mpi=pmi2", *HPCROM, "doctor", "--json", "-o", folder]
    done = slurm(*words, check=False)
    checks = {check["name"]: check for check in json.loads(done.stdout)["checks"]}
    assert checks["MPI"]["detail"].endswith("2 rank(s) on 2 node(s)")
    assert checks.pop("shared")["status"] == shared
    assert "fault" not in [check["status"] for check in checks.values()]
    assert done.returncode == (shared == "fault")


def test_each_node_fills_its_own_form_cache():
    """The built-in studies compile nothing, but the doctor does."""
    cache = "/tmp/private-forms"
    slurm("srun", "--nodes=2", "--mpi=pmi2", "env", f"HPCROM_CACHE={cache}", *HPCROM, "doctor")
    compiled = on_each_node(f"ls {cache}/*/*.so | wc -l")
    assert [int(count) > 0 for count in compiled] == [True, True]
    assert not Path(cache).exists()


@pytest.mark.parametrize("launcher", ["srun --nodes=2 --mpi=pmi2", "salloc --nodes=2 mpiexec"])
def test_small_collectives_between_nodes_do_not_hang(launcher):
    """With the wheel's own choice of network, they do within a thousand rounds or so."""
    Path("rounds.py").write_text(
        "from hpcrom._stack import load_stack\n"
        "load_stack([])\n"
        "from mpi4py import MPI\n"
        "import numpy as np\n"
        "world = MPI.COMM_WORLD\n"
        "for count in [1, 3, 300, 3000] * 1000:\n"
        "    world.Allreduce(MPI.IN_PLACE, values := np.ones(count))\n"
        "    send = world.Issend(values, 1 - world.rank)\n"
        "    world.Recv(values.copy())\n"
        "    send.Wait()\n"
        "    world.Ibarrier().Wait()\n"
        "    names = world.allgather(MPI.Get_processor_name())\n"
        "print(*names) if world.rank == 0 else None\n"
    )
    assert slurm(*launcher.split(), sys.executable, "rounds.py").stdout.split() == NODES


@pytest.mark.parametrize("per_node", [2, 1], ids=["a group on each", "one group on both"])
def test_a_run_on_two_nodes_agrees_with_one_rank(per_node, reference):
    options, first = f"--nodes=2 --ntasks={2 * per_node}", sent()
    assert ended(start(options, 2, LAUNCHER="srun true")) == (["COMPLETED"], 0)
    before = sent()
    # Four ranks that spin would starve each other on two cores.
    job = start(options, 2, MPIR_CVAR_CH4_PROGRESS_THROTTLE=per_node - 1)
    assert ended(job) == (["COMPLETED"], 0), logs()
    # The first job shows what SLURM alone sends.
    assert (sent() - before > 3 * (before - first)).all()
    groups = summary_of("out")["group_seconds"]
    assert len(groups) == per_node
    assert all(groups)
    assert_same_answers("out", reference)


def records():
    return stamps("out") | stamps("out", "skeleton/[!.]*.h5")


def lose(job, host, action, node):
    """Takes a node from the job in the midst of its snapshots. Returns the records so far."""
    until(lambda: "] setup" in logs())
    ranks = ranks_of(job)
    assert sorted(ranks.values()) == NODES
    assert shown(job, "BatchHost") == NODES[0]
    until(lambda: stamps("out"))
    # However fast the machine, the run must not end first.
    for pid in ranks:
        os.kill(pid, signal.SIGSTOP)
    kept = records()
    host(action, node)
    until(lambda: node not in ranks_of(job).values())
    for pid in ranks:
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGCONT)
    return kept


def assert_finished(job, kept, reference):
    assert ended(job) == (["COMPLETED"], 1), logs()
    assert kept.items() < records().items()
    assert summary_of("out")["ranks"] == 2
    assert_same_answers("out", reference)


def test_a_group_loses_a_node_and_goes_on_when_that_is_back(host, reference):
    job = start("--nodes=2 --ntasks=2", 2)
    kept = lose(job, host, "kill", "node2")
    until(lambda: shown(job, "State") not in ("RUNNING", "COMPLETING"))
    assert shown(job, "State") == "PENDING", logs()
    host("boot", "node2")
    assert_finished(job, kept, reference)


def test_a_job_loses_the_node_of_its_script_and_lock_and_finishes_on_the_other(host, reference):
    job = start("--nodes=1-2 --ntasks=2", 1)
    kept = lose(job, host, "unplug", "node1")
    assert_finished(job, kept, reference)
    assert shown(job, "NodeList") == "node2"
    assert "an earlier run left its lock" in logs()
