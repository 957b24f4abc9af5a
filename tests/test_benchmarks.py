"""The benchmarks still run, and their two sides agree. No time is judged."""

import importlib
import json
import subprocess
import sys
from pathlib import Path

import pytest
from ranks import environment

pytestmark = pytest.mark.slow

RUN = Path(__file__).parents[1] / "benchmarks/run.py"


def test_quick_benchmarks(tmp_path):
    options = ["--quick", "--repeats", "1", "--long-repeats", "1", "-o", tmp_path]
    command = [sys.executable, RUN, "sweep", "tensor", "online", *options]
    subprocess.run(command, env=environment(), check=True, timeout=600)
    results = json.loads((tmp_path / "results.json").read_text())
    assert results["sweep"][0]["max_difference"] < 1e-8
    assert results["online"][0]["difference"] < 1e-5
    assert (tmp_path / "ratios.png").exists()


RECORDED = """
import json
from pathlib import Path
from tempfile import TemporaryDirectory

from mpi4py import MPI

import numpy as np
from recording import Recorder

from hpcrom.formats.records import Result, Results
from hpcrom.parallel.groups import Groups
from hpcrom.parallel.plan import Feed
from hpcrom.parallel.scheduler import Scheduler
from hpcrom.parallel.slices import Permutation
from hpcrom.parallel.stop import Stop
from hpcrom.parallel.store import Store


async def program(plan):
    def submit(name, follows=""):
        return plan.submit(Result, [f"./{name}"], lambda: [Result(key=f"./{name}")], name, follows)

    async def writer():
        feed.append(await submit("first"))

    async def late_reader():
        await submit("apart")
        await feed.get(0)
        await submit("both")
        submit("follower", follows="./both")

    async def alone():
        await submit("other")
        submit("next")

    feed = Feed(plan)
    for coroutine in (writer(), late_reader(), alone()):
        plan.spawn(coroutine)


recorder = Recorder()
recorder.install(4)
groups = Groups.split(MPI.COMM_WORLD, 1)
with TemporaryDirectory() as folder:
    ordering = Permutation(groups.comm, np.arange(1))
    store = Store(Path(folder))
    scheduler = Scheduler(groups, store, ordering, Stop(), lambda *_: None, lambda: None)
    scheduler.run(program, Results())
print(json.dumps(recorder.phases))
"""


def test_the_recording_has_what_each_task_has_waited_for(monkeypatch):
    command = [sys.executable, "-c", RECORDED]
    done = subprocess.run(
        command, cwd=RUN.parent, env=environment(), check=True, timeout=120, capture_output=True
    )
    (phase,) = json.loads(done.stdout)
    tasks = phase["tasks"]
    after = {task["stage"]: [tasks[i]["stage"] for i in task["after"]] for task in tasks}
    assert after == {
        "first": [],
        "apart": [],
        "other": [],
        "both": ["first", "apart"],
        "follower": ["both"],
        "next": ["other"],
    }

    monkeypatch.syspath_prepend(RUN.parent)
    replay = importlib.import_module("bench_projection").plan_seconds
    for task in tasks:
        task["seconds"] = 1.0
    assert [replay(phase, count) for count in (1, 4)] == [6, 3]
