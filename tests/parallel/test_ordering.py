import subprocess
import sys
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from hpcrom.parallel.ordering import Ordering, even_offsets, exchange, random_signs
from ranks import mpiexec, on_ranks


def move_vectors(offsets):
    comm = MPI.COMM_WORLD
    ordering = Ordering(comm, np.random.default_rng(0).permutation(offsets[-1]), np.array(offsets))
    whole = ordering.gather(0.5 * ordering.positions)
    assert np.array_equal(
        ordering.scatter(whole if comm.rank == 0 else None), 0.5 * ordering.positions
    )
    assert comm.rank == 0 or not len(whole)
    received = exchange(comm, [np.full((to, 2), 10 * comm.rank + to) for to in range(comm.size)])
    assert [part.tolist() for part in received] == [
        [10 * source + comm.rank] * 2 * comm.rank for source in range(comm.size)
    ]
    return whole


@pytest.mark.parametrize("offsets", [[0, 11], [0, 4, 4, 11]])
def test_vectors_move_to_stored_order_and_back(offsets):
    assert np.array_equal(on_ranks(len(offsets) - 1, move_vectors, offsets), 0.5 * np.arange(11))


@pytest.mark.parametrize(("size", "parts"), [(0, 2), (2, 5), (100, 7)])
def test_even_offsets_cover_the_range_in_nearly_equal_slices(size, parts):
    offsets = even_offsets(size, parts)
    assert (len(offsets), offsets[0], offsets[-1]) == (parts + 1, 0, size)
    assert np.ptp(np.diff(offsets)) <= 1


def test_random_signs_depend_on_position_alone_and_are_uncorrelated():
    positions = np.arange(40_000)
    signs = np.array([random_signs(positions, seed) for seed in range(4)])
    assert np.array_equal(random_signs(positions[::-7], 0), signs[0, ::-7])
    rows = np.vstack([signs, np.roll(signs[0], 1), np.ones(len(positions))])
    assert np.abs(rows @ rows.T / len(positions) - np.eye(6)).max() < 4 / np.sqrt(len(positions))


def fail_on_rank_one():
    if MPI.COMM_WORLD.rank == 1:
        raise ValueError("only here")
    MPI.COMM_WORLD.Barrier()


def test_an_error_on_one_rank_ends_all():
    with pytest.raises(AssertionError, match="ValueError: only here"):
        on_ranks(2, fail_on_rank_one)


def test_a_time_out_leaves_no_rank_running():
    script = "import os, time; os.write(1, b'%d ' % os.getpid()); time.sleep(60)"
    with pytest.raises(subprocess.TimeoutExpired) as caught:
        mpiexec(2, sys.executable, "-S", "-c", script, timeout=1.5)
    time.sleep(0.2)
    assert len(caught.value.stdout.split()) == 2
    for pid in caught.value.stdout.split():
        stat = Path("/proc", pid, "stat")
        assert not stat.exists() or ") Z " in stat.read_text()
