"""The scripts of jobs/ on a real SLURM. `make test-slurm` starts one and names this file."""

import csv
import json
import os
import pty
import re
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from commands import HPCROM, settings, summary_of
from ranks import environment
from slurm.cluster import ROOT, ended, logs, ranks_of, slurm, submit, until
from watching import SMALL, arguments, assert_same_answers, stamps

import hpcrom

LONG = (*SMALL, "sampling.count=80")


def test_a_job_meets_its_time_limit_is_requeued_and_finishes(finished):
    reference = finished(*LONG)
    words = [LONG[0], "out", *settings(*LONG[1:]), "--overwrite"]
    job = submit("--ntasks=2 --time=3", "offline", *words, MARGIN=140)
    until(lambda: "] setup" in logs())
    start = time.monotonic()
    until(lambda: any(Path("out").glob("snapshots/[!.]*")))
    # However fast the machine, the limit must come first: the ranks stand still until it has.
    ranks = ranks_of(job)
    assert len(ranks) == 2
    for pid in ranks:
        os.kill(pid, signal.SIGSTOP)
    time.sleep(max(start + 180 - 140 - time.monotonic(), 0))
    for pid in ranks:
        os.kill(pid, signal.SIGCONT)
    until(lambda: "requeueing" in logs())
    kept = stamps("out")
    states, restarts = ended(job)
    assert states == ["COMPLETED"], logs()
    assert restarts >= 1
    assert re.search(r"(?s)start 1,.*stopped by the time limit.*requeueing.*start 2,", logs())
    assert kept.items() < stamps("out").items()
    assert summary_of("out")["ranks"] == 2
    assert_same_answers("out", reference)


def test_a_run_that_cannot_stop_in_time_is_ended_and_requeued():
    stuck = Path("stuck")
    stuck.write_text('#!/bin/sh\n[ "$SLURM_RESTART_COUNT" ] || exec sleep 600\n')
    stuck.chmod(0o755)
    job = submit("--ntasks=1 --time=1", "offline", "jet", "out", MARGIN=50, LAUNCHER="srun stuck")
    assert ended(job) == (["COMPLETED"], 1), logs()


def test_a_job_starts_again_after_its_ranks_were_killed():
    job = submit("--ntasks=2", "offline", SMALL[0], "out", *settings(*SMALL[1:]))
    until(lambda: "] snapshots" in logs())
    for pid in ranks_of(job):
        os.kill(pid, signal.SIGKILL)
    until(lambda: not slurm("squeue", "-h").stdout)
    slurm("scontrol", "requeue", job)
    assert ended(job) == (["COMPLETED"], 1), logs()


def test_sigusr1_requeues_and_scancel_does_not():
    job = submit(
        "--ntasks=2", "offline", SMALL[0], "out", *settings(*SMALL[1:], "sampling.count=3000")
    )
    until(lambda: "] snapshots" in logs())
    slurm("scancel", "--signal=USR1", job)
    until(lambda: logs().count("] snapshots") == 2 or not slurm("squeue", "-h").stdout)
    slurm("scancel", job)
    assert ended(job) == (["CANCELLED"], 1), logs()
    assert logs().count("stopped by SIGUSR1") == logs().count("requeueing") == 1


def test_a_job_with_bad_input_fails_and_is_not_requeued():
    job = submit("--ntasks=2", "offline", "jet", "out", "--set", "mesh.refine=-1")
    assert ended(job) == (["FAILED"], 0)
    assert len(re.findall("^error: ", logs(), re.MULTILINE)) == 1


def test_plain_srun_with_another_mpi_is_refused():
    done = slurm("srun", "--ntasks=2", *HPCROM, *arguments("out"), check=False)
    assert done.returncode == 2
    assert done.stderr.count("srun --mpi=pmi2") == 1
    assert not Path("out").exists()


def in_a_shell(script, *options, env=None):
    """Types a script into the shell of `srun --pty`, in a step of two tasks."""
    Path("script").write_text(script)
    words = ["srun", "--ntasks=2", *options, "--pty", "bash", "--norc"]
    terminal, device = pty.openpty()
    try:
        os.write(terminal, b"bash script </dev/null >shell.log 2>&1; exit\n")
        subprocess.run(words, stdin=device, stdout=device, env=environment(env), timeout=120)
    finally:
        os.close(terminal)
        os.close(device)


def test_an_interactive_shell_may_run_alone_and_a_bad_srun_in_it_may_not():
    alone, nested = (shlex.join([*HPCROM, *arguments(folder)]) for folder in ("alone", "nested"))
    in_a_shell(f"{alone}\nsrun --overlap --ntasks=2 {nested}\necho exit $?\n")
    assert Path("alone/summary.json").exists(), logs()
    assert summary_of("alone")["ranks"] == 1
    assert logs().count("the launcher started 2 tasks") == 1
    assert logs().endswith("exit 2\n")
    assert not Path("nested").exists()


@pytest.mark.parametrize(("number", "code"), [(signal.SIGUSR1, 75), (signal.SIGTERM, 128 + 9)])
def test_srun_passes_on_sigusr1_and_turns_sigterm_into_a_kill(number, code):
    words = ["srun", "--ntasks=2", "--mpi=pmi2", *HPCROM, *arguments("out", "sampling.count=3000")]
    with Path("srun.log").open("w") as log:
        srun = subprocess.Popen(words, stdin=subprocess.DEVNULL, stderr=log, env=environment())
    until(lambda: "] snapshots" in logs() or srun.poll() is not None)
    srun.send_signal(number)
    assert srun.wait(60) == code, logs()


@pytest.fixture(scope="module")
def open_mpi():
    """The variables that have mpi4py load Open MPI 5. The wheel's PETSc cannot run on it."""
    return {"MPI4PY_LIBMPI": Path(os.environ["HPCROM_OPEN_MPI"], "lib/libmpi.so.40")}


def test_a_shell_with_the_variables_of_pmi2_is_no_launch_of_open_mpi(open_mpi):
    check = "from hpcrom.parallel.launch import MPI, check_launch; check_launch(MPI.COMM_WORLD)"
    command = shlex.join([sys.executable, "-c", check])
    in_a_shell(f"{command}\necho exit $? with $PMI_SIZE\n", "--mpi=pmi2", env=open_mpi)
    assert logs().endswith("exit 0 with 2\n")


def test_open_mpi_under_pmi2_is_told_of_pmix(open_mpi):
    words = ["srun", "--ntasks=2", "--mpi=pmi2", *HPCROM, *arguments("out")]
    done = slurm(*words, env=open_mpi, check=False)
    assert done.returncode == 2
    assert done.stderr.count("use `srun --mpi=pmix`") == 1


@pytest.mark.parametrize("script", ["offline", "strong-scaling", "weak-scaling"])
def test_the_jobs_join_the_ranks_of_open_mpi(script, open_mpi):
    """In place of the run, the ranks greet."""
    greet = f"{sys.executable} -m mpi4py.bench helloworld"
    Path("hpcrom").write_text(
        f'#!/bin/sh\n[ "$1" = run ] && exec {greet}\nexec {shlex.join(HPCROM)} "$@"\n'
    )
    Path("hpcrom").chmod(0o755)
    Path("driver.py").write_text(
        "import os, sys\n"
        "launcher = sys.argv[sys.argv.index('--launcher') + 1].format(ranks=2)\n"
        "os.system(f'{launcher} hpcrom run')\n"
    )
    env = open_mpi | {"DRIVER": "driver.py", "PATH": f"{Path.cwd()}:{os.environ['PATH']}"}
    job = submit("--ntasks=2", script, "jet", "out", **env)
    assert ended(job) == (["COMPLETED"], 0), logs()
    assert "process 1 of 2" in logs()


@pytest.mark.parametrize("count", [2, 7])
def test_a_job_array_answers_each_point_once(finished, count):
    folder, values = finished(*SMALL), [25.0 + i for i in range(count)]
    Path("points.csv").write_text("# lambda\n\n" + "\n".join(map(str, values)))
    job = submit("--array=1-3", "sweep", folder, "points.csv", "out", "--branch", "positive")
    assert ended(job) == (["COMPLETED"] * 3, 0), logs()
    parts = (path.read_text(encoding="utf-8-sig").splitlines() for path in Path("out").iterdir())
    rows = [row for part in parts for row in csv.DictReader(part)]
    assert sorted(float(row["lambda"]) for row in rows) == values
    for row in rows:
        answer = hpcrom.load(folder).solve({"lambda": float(row["lambda"])}, "positive")
        assert float(row["norm"]) == pytest.approx(answer.outputs["norm"], rel=1e-8)


@pytest.mark.parametrize(("kind", "per_solve", "runs"), [("strong", "1 2", 3), ("weak", "1", 2)])
def test_the_scaling_jobs(kind, per_solve, runs):
    env = {"RANKS": "1 2", "RANKS_PER_SOLVE": per_solve, "SAMPLES": 12}
    words = [SMALL[0], "out", *settings(*SMALL[1:])]
    job = submit(
        "--ntasks=2", f"{kind}-scaling", *words, DRIVER=ROOT / "benchmarks" / "scaling.py", **env
    )
    assert ended(job) == (["COMPLETED"], 0), logs()
    result = json.loads(Path("out/scaling.json").read_text())
    assert result["agree"]
    assert [run["ranks"] for run in result["runs"]] == [1, 2, 2][:runs]
    first, second = (run["snapshots"] for run in result["runs"][:2])
    assert (second > first) == (kind == "weak")
    assert Path("out/scaling.png").read_bytes().startswith(b"\x89PNG")
