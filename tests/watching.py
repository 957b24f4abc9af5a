"""Starts, watches and disturbs runs of the real command, and compares what they leave."""

import contextlib
import io
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from commands import HPCROM, settings, summary_of
from ranks import TIMEOUT, environment, kill_tree

import hpcrom

SMALL = ("logistic", "mesh.refine=0.34", "sampling.count=6", "sampling.pack=2")
SMALL += ("clustering.count=3", "clustering.max_count=3", "validation.count=1")
JET = ("jet", "mesh.refine=0.3", "parameters.Re=[5, 60]", "sampling.count=8", "sampling.pack=3")
JET += ("clustering.count=4", "clustering.max_count=4", "validation.count=2")
LAUNCHER = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")


def arguments(folder, *overrides, study=SMALL):
    return ["run", study[0], "-o", str(folder), *settings(*study[1:], *overrides)]


class Running:
    """`hpcrom` under mpiexec, or alone if `ranks` is None. It is killed on leaving the block."""

    def __init__(self, words, ranks=None, env=None):
        launcher = [] if ranks is None else [LAUNCHER, "-n", str(ranks)]
        self._folder = tempfile.TemporaryDirectory()
        self._log = Path(self._folder.name, "log")
        self._deadline = time.monotonic() + TIMEOUT
        with self._log.open("wb") as log:
            self.process = subprocess.Popen(
                [*launcher, *HPCROM, *map(str, words)],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=environment(env),
                start_new_session=True,
            )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()
        self._folder.cleanup()

    def kill(self):
        if self.process.poll() is None:
            kill_tree(self.process)

    @property
    def log(self):
        return self._log.read_text(errors="replace")

    @property
    def stages(self):
        return re.findall(r"^\[ *[\d.]+ s\] (\w.*)$", self.log, re.MULTILINE)

    def until(self, condition):
        while not condition():
            assert self.process.poll() is None or condition(), f"it ended first\n{self.log}"
            assert time.monotonic() < self._deadline, f"it hangs\n{self.log}"
            time.sleep(0.001)

    def wait(self):
        return self.process.wait(self._deadline - time.monotonic())

    def ranks(self):
        """Process ids by rank. The launcher's proxy is their parent."""
        found, level = {}, [self.process.pid]
        for _ in range(2):
            files = [Path(f"/proc/{pid}/task/{pid}/children") for pid in level]
            level = [int(pid) for file in files for pid in file.read_text().split()]
        for pid in level:
            variables = Path(f"/proc/{pid}/environ").read_bytes()
            found[int(re.search(rb"(?:PMI|WORLD)_RANK=(\d+)", variables)[1])] = pid
        return found


def command(words):
    """The exit code and stderr of the command in this process, which saves loading it again."""
    from hpcrom.cli.main import main

    errors = io.StringIO()
    with contextlib.redirect_stderr(errors), contextlib.redirect_stdout(io.StringIO()):
        return main([str(word) for word in words]), errors.getvalue()


def stamps(folder, pattern="snapshots/[!.]*.h5"):
    """A file that is written again has another stamp."""
    files = ((path, path.stat()) for path in Path(folder).glob(pattern) if path.is_file())
    return {str(path.relative_to(folder)): (s.st_ino, s.st_mtime_ns) for path, s in files}


def only_error(text):
    """The one line that is no progress."""
    lines = [line for line in text.splitlines() if line and not re.match(r"\[ *[\d.]+ s\]", line)]
    assert len(lines) == 1, text
    return lines[0]


def assert_same_answers(folder, reference):
    """To 1e-8: the bifurcations, and the outputs all along each branch."""
    ours, theirs = summary_of(folder), summary_of(reference)
    assert (ours["snapshots"], ours["clusters"]) == (theirs["snapshots"], theirs["clusters"])
    for a, b in zip(ours["bifurcations"], theirs["bifurcations"], strict=True):
        assert (a["kind"], a["branch"]) == (b["kind"], b["branch"])
        np.testing.assert_allclose(*([*x["parameters"].values()] for x in (a, b)), rtol=1e-8)
    model, expected = hpcrom.load(folder), hpcrom.load(reference)
    assert model.branches == expected.branches
    for branch in expected.branches:
        ((low, high),) = expected.ranges(branch)
        points = low + (high - low) * (np.arange(15) + 0.4321) / 15
        a, b = model.solve_many(points, branch), expected.solve_many(points, branch)
        assert a.converged.all()
        for name in expected.outputs:
            np.testing.assert_allclose(a.outputs[name], b.outputs[name], rtol=1e-8, atol=1e-8)
