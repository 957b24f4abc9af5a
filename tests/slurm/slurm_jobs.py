"""The scripts of jobs/ on a real SLURM. `make test-slurm` starts one and names this file."""

import csv
import json
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from commands import HPCROM, settings, summary_of
from ranks import environment
from watching import SMALL, arguments, assert_same_answers, stamps

import hpcrom

ROOT = Path(__file__).parents[2]
LONG = (*SMALL, "sampling.count=80")


@pytest.fixture(autouse=True)
def private_slurm(tmp_path, monkeypatch):
    assert os.environ.get("HPCROM_PRIVATE_SLURM"), "run this with `make test-slurm`"
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    yield
    slurm("scancel", "--partition=main")


def slurm(*words, env=None, check=True):
    options = {"capture_output": True, "text": True, "stdin": subprocess.DEVNULL, "timeout": 120}
    done = subprocess.run(list(map(str, words)), env=environment(env), **options)
    assert not (check and done.returncode), done.stderr
    return done


def submit(options, script, *words, **env):
    path = ROOT / "jobs" / f"{script}.sbatch"
    return slurm("sbatch", "--parsable", *options.split(), path, *words, env=env).stdout.strip()


def logs():
    return "".join(path.read_text() for path in sorted(Path().glob("*.log")))


def until(condition):
    deadline = time.monotonic() + 600
    while not condition():
        assert time.monotonic() < deadline, logs()
        time.sleep(0.05)


def ranks_of(job):
    rows = slurm("scontrol", "listpids", f"{job}.0").stdout.splitlines()[1:]
    return [int(row.split()[0]) for row in rows if row.split()[-1].isdigit()]


def ended(job):
    """The job's last states, one for each task of an array, and its restarts."""
    until(lambda: time.sleep(0.5) or not slurm("squeue", "-h", "-j", job).stdout)
    shown = slurm("scontrol", "show", "job", job).stdout
    return re.findall(r"JobState=(\w+)", shown), int(re.search(r"Restarts=(\d+)", shown)[1])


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
