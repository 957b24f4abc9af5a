"""The time limit and signals stop a run in good order."""

import os
import signal

import pytest
from commands import hpcrom
from ranks import on_ranks
from watching import SMALL, Running, arguments, assert_same_answers, only_error, stamps

MANY = "sampling.count=80"


@pytest.mark.slow
def test_each_way_to_stop_exits_75_and_the_run_goes_on(finished, tmp_path):
    folder, kept = tmp_path / "out", {}
    words = arguments(folder, MANY)
    done = hpcrom(*words, "--time-limit", "0:00:00", ranks=2, code=75)
    assert only_error(done.stderr).startswith("stopped by the time limit")
    for number, target, per_solve in [
        (signal.SIGTERM, "mpiexec", 1),
        (signal.SIGUSR1, "mpiexec", 2),
        (signal.SIGUSR1, 1, 1),
        (signal.SIGTERM, 1, 2),  # A rank that leads no group.
    ]:
        with Running([*words, "--ranks-per-solve", per_solve], 2) as run:
            run.until(lambda kept=kept: len(list(folder.glob("snapshots/[!.]*"))) > len(kept))
            os.kill(run.process.pid if target == "mpiexec" else run.ranks()[target], number)
            assert run.wait() == 75, run.log
            assert only_error(run.log).startswith(f"stopped by {number.name}")
        assert kept.items() < stamps(folder).items()
        assert not list(folder.rglob(".*"))
        kept = stamps(folder)
    hpcrom(*words)
    assert kept.items() < stamps(folder).items(), "the stops must come before the stage ends"
    assert_same_answers(folder, finished(*SMALL, MANY))


@pytest.mark.slow
def test_the_time_limit_stops_a_stage_midway(tmp_path):
    assert on_ranks(2, stop_after_five_snapshots, tmp_path) == "the time limit"
    assert 5 <= len(stamps(tmp_path)) < 80


def stop_after_five_snapshots(folder):
    from hpcrom import StoppedError, run
    from hpcrom.parallel.stop import Stop
    from hpcrom.workflows.stages import Progress

    stop = Stop()

    class Clock(Progress):
        def tasks(self, done, waiting):
            if done["snapshots"] >= 5:
                stop.deadline = 0

    try:
        run(SMALL[0], folder, overrides=[*SMALL[1:], MANY], _stop=stop, _progress=Clock())
    except StoppedError as error:
        return str(error)


@pytest.mark.slow
def test_a_signal_that_ends_the_compiler_is_a_stop(tmp_path):
    compiler = tmp_path / "cc"
    compiler.write_text("#!/bin/sh\nkill -TERM 0\n")  # To the process group, as a scheduler does.
    compiler.chmod(0o755)
    env = {"CC": compiler, "HPCROM_CACHE": tmp_path / "cache"}
    with Running(arguments(tmp_path / "out"), env=env) as run:
        assert run.wait() == 75, run.log
        assert only_error(run.log).startswith("stopped by SIGTERM")
