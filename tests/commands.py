"""Runs the `hpcrom` command as a user does."""

import json
import subprocess
import sys
from pathlib import Path

from ranks import TIMEOUT, environment, mpiexec

HPCROM = (sys.executable, "-m", "hpcrom")


def hpcrom(*arguments, ranks=None, code=0, timeout=TIMEOUT, env=None, cwd=None):
    """The CompletedProcess, which must have ended with `code`, unless that is None."""
    command = [*HPCROM, *map(str, arguments)]
    if ranks is None:
        options = {"capture_output": True, "text": True, "stdin": subprocess.DEVNULL}
        done = subprocess.run(command, timeout=timeout, env=environment(env), cwd=cwd, **options)
    else:
        done = mpiexec(ranks, *command, timeout=timeout, env=env, cwd=cwd)
    assert code in (None, done.returncode), f"exit {done.returncode}\n{done.stdout}\n{done.stderr}"
    return done


def settings(*overrides):
    return [word for override in overrides for word in ("--set", override)]


def run_study(study, folder, *overrides, flags=(), **options):
    """The summary of a run that must succeed."""
    hpcrom("run", study, "-o", folder, *settings(*overrides), *flags, **options)
    return summary_of(folder)


def summary_of(folder):
    return json.loads(Path(folder, "summary.json").read_text())
