import subprocess
import sys
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from ranks import mpiexec, on_ranks

from hpcrom.parallel import slices
from hpcrom.parallel.noise import random_signs
from hpcrom.parallel.slices import even_offsets


def against_numpy(offsets):
    """Each rank holds the rows between its offsets, and one may have none."""
    comm, rng, size = MPI.COMM_WORLD, np.random.default_rng(0), offsets[-1]
    mine = slice(*offsets[comm.rank : comm.rank + 2])
    positions, table, keys = (
        rng.permutation(size),
        rng.random((size, 2)),
        rng.integers(9, size=size),
    )
    ordering = slices.Permutation(comm, positions[mine])
    part = ordering.to_slice(table[positions[mine]])
    assert np.array_equal(part.values, table[part.start :][: len(part.values)])
    assert np.array_equal(ordering.from_slice(part.values), table[positions[mine]])
    assert np.array_equal(slices.evened(comm, table[mine]), part.values)
    numbers = rng.integers(size, size=(comm.rank, 5))
    assert np.array_equal(slices.look_up(comm, table[mine], numbers), table[numbers])
    ranks = np.argsort(np.argsort(keys, kind="stable"))
    assert np.array_equal(slices.sorted_positions(comm, keys[mine]), ranks[mine])
    rows = np.random.default_rng(1).integers(4, size=(size, 2))
    sets = [frozenset(row) for row in rows.tolist()]
    first, place = slices.distinct(comm, rows[mine])
    assert first.tolist() == [sets.index(s) == i for i, s in enumerate(sets)][mine]
    assert place.tolist() == [list(dict.fromkeys(sets)).index(s) for s in sets][mine]
    pieces = list(slices.pieces_on_root(comm, table[mine]))
    return comm.rank or np.array_equal(np.vstack(pieces), table)


@pytest.mark.parametrize("offsets", [[0, 41], [0, 14, 14, 41]])
def test_arrays_in_slices_behave_as_whole_ones(offsets):
    assert on_ranks(len(offsets) - 1, against_numpy, offsets) is True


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
