"""Full and read-only disks, for root as for any user."""

import ctypes
import gc
import resource
import shutil
from contextlib import contextmanager

import pytest
from commands import hpcrom
from ranks import on_ranks
from watching import Running, arguments, assert_same_answers, command, only_error, stamps

FULL = ("lock", "mesh", "early", "model")


@contextmanager
def largest_file(size):
    """Python ignores SIGXFSZ, so a write past the limit fails as on a full disk."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    yield
    resource.setrlimit(resource.RLIMIT_FSIZE, before)


def obey_permissions():
    """Root writes anywhere until it gives up CAP_DAC_OVERRIDE."""
    libc, header = ctypes.CDLL(None), (ctypes.c_uint32 * 2)(0x20080522, 0)
    sets = (ctypes.c_uint32 * 6)()
    assert libc.capget(header, sets) == 0
    sets[0] &= ~2
    assert libc.capset(header, sets) == 0


def run_on_bad_disks(root):
    results = {}
    command(["run", "none", "-o", root])  # Loads the libraries while they may still write.
    model = (root / "model" / "model.h5").stat().st_size
    for name, size in {
        "lock": 0,
        "mesh": 1000,
        "early": model // 3,
        "model": model * 9 // 10,
    }.items():
        with largest_file(size):
            results[name] = command(arguments(root / name))
    gc.collect()  # What a failed write leaves behind must not crash the collector.
    obey_permissions()
    results["read-only"] = command(arguments(root / "read-only"))
    results["new"] = command(arguments(root / "read-only" / "new"))
    results["overwrite"] = command(
        [*arguments(root / "overwrite", "elements.order=1"), "--overwrite"]
    )
    return results


@pytest.mark.slow
def test_a_bad_disk_gives_one_error_and_loses_nothing(small, tmp_path):
    for name in (*FULL, "read-only", "overwrite"):
        shutil.copytree(small, tmp_path / name)
        if name in FULL:  # A finished run would not write its model again.
            (tmp_path / name / "problem/outcome.h5").unlink()
    before = stamps(tmp_path, "*/snapshots/*")
    for path in (tmp_path / "read-only", tmp_path / "overwrite" / "snapshots"):
        path.chmod(0o555)
    results = on_ranks(2, run_on_bad_disks, tmp_path)
    for name, (code, errors) in results.items():
        assert code == 1, errors
        cause = "File too large" if name in FULL else "Permission denied"
        assert only_error(errors).startswith(f"error: cannot write {tmp_path}")
        assert only_error(errors).endswith(cause)
    assert "model.h5" in results["model"][1]
    assert stamps(tmp_path, "*/snapshots/*") == before
    assert not list(tmp_path.rglob(".*"))
    for name in (*FULL, "read-only"):
        assert (tmp_path / name / "model.h5").read_bytes() == (small / "model.h5").read_bytes()
    # The snapshots that could not be deleted must not pass for the new problem's.
    assert (tmp_path / "overwrite" / "run.json").read_text() == (small / "run.json").read_text()


@pytest.mark.slow
def test_a_disk_that_fills_on_one_rank_ends_the_run_which_then_goes_on(small, tmp_path):
    with Running(arguments(tmp_path), 2) as run:
        run.until(lambda: any(tmp_path.glob("snapshots/[!.]*")))
        resource.prlimit(run.ranks()[1], resource.RLIMIT_FSIZE, (1000, 1000))
        assert run.wait() == 1, run.log
        assert only_error(run.log).startswith(f"error: cannot write {tmp_path}")
    kept = stamps(tmp_path)
    done = hpcrom(*arguments(tmp_path))
    assert "damaged" not in done.stderr
    assert kept.items() <= stamps(tmp_path).items()
    assert_same_answers(tmp_path, small)
