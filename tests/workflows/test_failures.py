"""Errors end the job with one message; a sample that fails does not end it."""

import sys
from pathlib import Path

import pytest
from commands import HPCROM, hpcrom, summary_of
from ranks import mpiexec, on_ranks
from watching import SMALL, arguments, command, only_error

from hpcrom import ConvergenceError, OutOfRangeError, load

EQUATIONS = Path(__file__).parents[2] / "hpcrom" / "studies" / "equations" / "logistic.py"
# The script runs the real command, after it has broken a method on some ranks.
BREAK = """
import sys
from mpi4py import MPI
from hpcrom.cli.main import main
from hpcrom.solvers.linear.matrix import MatrixSolver

def factorize(*_):
    raise ZeroDivisionError("the injected fault")

if MPI.COMM_WORLD.rank in {ranks}:
    MatrixSolver.factorize = factorize
sys.exit(main())
"""
TOGETHER = """
import sys
from mpi4py import MPI
from hpcrom import HpcromError, StoppedError
from hpcrom.cli import main
from hpcrom.cli.commands import run
from hpcrom.parallel.failure import failing_together

def execute(_):
    with failing_together(MPI.COMM_WORLD):
        raise ({errors})[MPI.COMM_WORLD.rank]

run.execute = execute
sys.exit(main.main(["run", "jet", "-o", "unused"]))
"""
WITHOUT = "import sys; sys.modules['dolfinx'] = None; import hpcrom.__main__"


def test_an_error_on_some_ranks_ends_all_with_one_message(tmp_path):
    words = [*arguments(tmp_path), "--ranks-per-solve", 3]
    done = mpiexec(3, sys.executable, "-c", BREAK.format(ranks=[1, 2]), *words, timeout=90)
    assert done.returncode == 1
    assert done.stderr.count("Traceback") == done.stderr.count("error: on rank 1:") == 1
    assert (done.stdout + done.stderr).endswith("ZeroDivisionError: the injected fault\n")


@pytest.mark.slow
def test_one_rank_that_cannot_read_the_equations_ends_its_group(tmp_path):
    faulty = tmp_path / "faulty.py"
    check = "from mpi4py import MPI\nassert MPI.COMM_WORLD.rank == 0, 'not on this node'\n"
    faulty.write_text(EQUATIONS.read_text() + check)
    words = arguments(tmp_path / "out", f"equations.file={faulty}")
    done = hpcrom(*words, "--ranks-per-solve", 2, ranks=2, code=2, timeout=90)
    assert "not on this node" in only_error(done.stdout + done.stderr)


@pytest.mark.parametrize(
    ("errors", "ending"),
    [
        ("[KeyError('bug')] * 2", "KeyError: 'bug'\n"),
        ("[StoppedError('SIGTERM'), HpcromError('full')]", "error: full\n"),
    ],
)
def test_errors_on_all_ranks_are_reported_once(errors, ending):
    done = mpiexec(2, sys.executable, "-c", TOGETHER.format(errors=errors))
    assert done.returncode == 1
    assert done.stderr.count(ending) == 1
    assert done.stderr.endswith(ending)


@pytest.mark.parametrize(
    ("start", "flags", "code", "word"),
    [
        (HPCROM, ["--colour"], 2, "unrecognized"),
        (HPCROM, ["--time-limit", "soon"], 2, "HH:MM:SS"),
        ((sys.executable, "-c", WITHOUT), [], 1, "needs dolfinx"),
        # Without the launcher's socket each task is an MPI job of its own.
        (("env", "-u", "PMI_FD", *HPCROM), [], 2, "--mpi=pmi2"),
    ],
)
def test_a_bad_start_speaks_once_and_writes_nothing(tmp_path, start, flags, code, word):
    done = mpiexec(3, *start, *arguments(tmp_path / "out"), *flags)
    assert done.returncode == code
    assert word in only_error(done.stdout + done.stderr.removeprefix(usage(done.stderr)))
    assert not list(tmp_path.iterdir())


def usage(text):
    return text[: text.find("\nhpcrom: error") + 1]


def run_with_a_bad_stretch(folder):
    """No state passes its check near lambda = 30, and near 25 only one reached in small steps."""
    from mpi4py import MPI

    from hpcrom.sampling import strategies

    accept, by_continuation, retried = strategies.accept, strategies._by_continuation, set()

    def check(context, guess, state, settings):
        if "snapshots" in guess.target.key and state.max() > 1e-3:
            hard = 22 < guess.mu[0] < 27 and guess.target.key not in retried
            if hard or 29 < guess.mu[0] < 32:
                raise ConvergenceError("the injected fault")
        return accept(context, guess, state, settings)

    def retry(context, guess, settings, *, finish):
        retried.add(guess.target.key)
        return by_continuation(context, guess, settings, finish=finish)

    strategies.accept, strategies._by_continuation = check, retry
    result = command(arguments(folder, "sampling.count=16"))
    return result, MPI.COMM_WORLD.allreduce(len(retried))


@pytest.mark.slow
def test_a_sample_that_fails_is_retried_reported_and_not_claimed(tmp_path):
    (code, errors), retried = on_ranks(2, run_with_a_bad_stretch, tmp_path)
    assert code == 0, errors
    failed = summary_of(tmp_path)["failed_samples"]
    assert 0 < len(failed) < retried
    model = load(tmp_path)
    for sample in failed:
        assert sample["branch"] == "positive"
        assert 29 < sample["parameters"]["lambda"] < 32
        with pytest.raises(OutOfRangeError):
            model.solve({"lambda": sample["parameters"]["lambda"] + 0.1}, "positive")
    assert errors.count("no snapshot on positive") == len(failed)
    assert errors.count("plain-newton, continuation: the injected fault") == len(failed)
    assert all(model.solve({"lambda": value}, "positive").converged for value in (25, 38))
    assert model.solve({"lambda": 30}, "zero").converged


@pytest.mark.slow
def test_more_ranks_than_samples(tmp_path):
    study = tmp_path / "few.toml"
    text = (EQUATIONS.parents[1] / "logistic.toml").read_text().partition("[branches")[0]
    study.write_text(text.replace("u = 0  ", "u = 1  ").replace("[5, 40]", "[5, 6]"))
    few = [f"equations.file={EQUATIONS}", SMALL[1], "sampling.points=[5, 6]"]
    hpcrom(*arguments(tmp_path / "out", study=[str(study), *few]), ranks=3)
    summary = summary_of(tmp_path / "out")
    assert summary["snapshots"] == 2
    assert summary["validation"]["max_error"] < 1e-2
