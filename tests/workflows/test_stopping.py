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


COMPILING = """
import ufl
from dolfinx import fem, mesh

import hpcrom


def problem(comm):
    domain = mesh.create_unit_square(comm, 2, 2)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, a = fem.Function(V), ufl.TestFunction(V), fem.Constant(domain, 1.0)
    wind = fem.Function(fem.functionspace(domain, ("RT", 1)))
    F = (a * u + wind[0] - 1) * v * ufl.dx
    OWN
    return hpcrom.Problem(F, u, parameters={"a": (a, 1, 2)})
"""


@pytest.mark.slow
@pytest.mark.parametrize("own", ["pass", "fem.form(F)"])
def test_a_signal_that_ends_the_compiler_is_a_stop(tmp_path, own):
    """Either the script compiles, or hpcrom does so for the Raviart-Thomas function."""
    script = tmp_path / "compiling.py"
    script.write_text(COMPILING.replace("OWN", own))
    compiler = tmp_path / "cc"
    compiler.write_text("#!/bin/sh\nkill -TERM 0\n")  # To the process group, as a scheduler does.
    compiler.chmod(0o755)
    env = {"CC": compiler, "HPCROM_CACHE": tmp_path / "cache", "XDG_CACHE_HOME": tmp_path}
    with Running(["run", script, "-o", tmp_path / "out"], env=env) as run:
        assert run.wait() == 75, run.log
        assert only_error(run.log).startswith("stopped by SIGTERM")
