"""Runs commands, and functions of test files, under a real mpiexec."""

import importlib.util
import os
import pickle
import shutil
import signal
import subprocess
import sys
import tempfile
import traceback
from contextlib import suppress
from pathlib import Path

TIMEOUT = 180

# A launcher that inherits these takes itself for a part of this process's own MPI job.
_JOB_VARIABLES = (
    *("PMI_", "PMIX_", "HYDI_", "MPI_LOCAL", "OMPI_COMM_WORLD_", "OMPI_APP_CTX_"),
    *("OMPI_MCA_ess", "OMPI_MCA_orte_", "OMPI_MCA_pmix"),
)


def mpiexec(ranks, *argv, timeout=TIMEOUT, env=None, cwd=None):
    """The CompletedProcess, with text output. `env` adds to the present environment.

    At the time-out all its processes are killed, and TimeoutExpired is raised.
    """
    beside = Path(sys.executable).with_name("mpiexec")
    launcher = str(beside) if beside.exists() else shutil.which("mpiexec")
    if launcher is None:
        raise FileNotFoundError(f"no mpiexec beside {sys.executable} or on the PATH")
    command = [launcher, "-n", str(ranks), *map(str, argv)]
    # Files, since a pipe stays open for as long as any stray process holds it.
    with tempfile.TemporaryFile() as out, tempfile.TemporaryFile() as err:
        process = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=out,
            stderr=err,
            env=environment(env),
            cwd=cwd,
            start_new_session=True,
        )
        try:
            code = process.wait(timeout)
        except BaseException as error:
            kill_tree(process)
            if isinstance(error, subprocess.TimeoutExpired):
                error.stdout, error.stderr = _text(out), _text(err)
                error.add_note(f"{error.stdout}\n{error.stderr}"[-4000:])
            raise
        return subprocess.CompletedProcess(command, code, _text(out), _text(err))


def on_ranks(ranks, function, *args, timeout=TIMEOUT, env=None):
    """Rank 0's result of a module-level function, called on every rank with these arguments."""
    with tempfile.TemporaryDirectory() as folder:
        call, result = Path(folder, "call"), Path(folder, "result")
        source = sys.modules[function.__module__].__file__
        place = (sys.path, function.__module__, source, function.__name__)
        call.write_bytes(pickle.dumps((*place, pickle.dumps(args))))
        done = mpiexec(ranks, sys.executable, __file__, call, result, timeout=timeout, env=env)
        if done.returncode:
            # An abort can cut off what a rank wrote to stderr.
            errors = "".join(path.read_text() for path in sorted(Path(folder).glob("error-*")))
            raise AssertionError(
                f"{function.__name__} on {ranks} ranks ended with {done.returncode}\n"
                f"{done.stdout}\n{done.stderr}\n{errors}"
            )
        return pickle.loads(result.read_bytes())


def environment(extra=None):
    """This process's environment without its MPI job, and with one thread for each rank."""
    kept = {key: value for key, value in os.environ.items() if not key.startswith(_JOB_VARIABLES)}
    added = {key: str(value) for key, value in (extra or {}).items()}
    return {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"} | kept | added


def kill_tree(process):
    """Kill a Popen and its descendants, which a launcher puts in process groups of their own."""
    parents = {}
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError, IndexError):
            parents[int(stat.parent.name)] = int(stat.read_text().rpartition(")")[2].split()[1])
    tree = [process.pid]
    for member in tree:
        tree += [pid for pid, parent in parents.items() if parent == member]
    for pid in tree:
        for kill in (os.killpg, os.kill):
            with suppress(ProcessLookupError):
                kill(pid, signal.SIGKILL)
    process.wait()


def _text(file):
    file.seek(0)
    return file.read().decode(errors="replace")


def _call(call, result):
    from mpi4py import MPI

    world = MPI.COMM_WORLD
    try:
        sys.path[:], module_name, source, name, args = pickle.loads(call.read_bytes())
        spec = importlib.util.spec_from_file_location(module_name, source)
        module = sys.modules[module_name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        value = getattr(module, name)(*pickle.loads(args))
        if world.rank == 0:
            result.write_bytes(pickle.dumps(value))
    except BaseException:
        report = f"rank {world.rank}: {traceback.format_exc()}"
        result.with_name(f"error-{world.rank}").write_text(report)
        sys.stdout.flush()
        world.Abort(1)


if __name__ == "__main__":
    _call(*map(Path, sys.argv[1:]))
