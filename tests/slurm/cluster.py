"""Submits and watches jobs on the SLURM of scripts/with-slurm.sh."""

import re
import subprocess
import time
from contextlib import suppress
from pathlib import Path

from ranks import environment

ROOT = Path(__file__).parents[2]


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
    """The tasks of the job's first step, by this host's process ids, and the node of each."""
    found = {}
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            entries = (process / "environ").read_text(errors="replace").split("\0")
            variables = dict(entry.partition("=")[::2] for entry in entries)
            on_its_node = re.search(r"NSpid:.*\t(\d+)", (process / "status").read_text())[1]
            place = [variables.get(f"SLURM_{name}") for name in ("JOB_ID", "STEP_ID", "TASK_PID")]
            if place == [job, "0", on_its_node]:
                found[int(process.name)] = variables["SLURMD_NODENAME"]
    return found


def ended(job):
    """The job's last states, one for each task of an array, and its restarts."""
    until(lambda: time.sleep(0.5) or not slurm("squeue", "-h", "-j", job).stdout)
    shown = slurm("scontrol", "show", "job", job).stdout
    return re.findall(r"JobState=(\w+)", shown), int(re.search(r"Restarts=(\d+)", shown)[1])
