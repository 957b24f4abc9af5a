"""Shared work comes back whole and in order, on every rank."""

from mpi4py import MPI

import numpy as np
import pytest
from ranks import on_ranks

from hpcrom.parallel.sharing import share_by_cost, share_rows

KINDS = np.array([1, 0, 0, 1, 0, 0, 0, 0])


def shared():
    """For each rank: its results, and the rows and the items that it has worked on."""
    world = MPI.COMM_WORLD
    done = []

    def of_rows(rows):
        done.append(rows.tolist())
        return 10 * rows, np.outer(rows, [1, 2])

    def of_item(i):
        done.append(i)
        return -i

    tens, pairs = share_rows(world, KINDS, np.array([1.0, 3.0]), of_rows)
    items = share_by_cost(world, [1, 5, 2, 2], of_item)
    (none,) = share_rows(world, KINDS[:0], np.ones(2), lambda rows: [rows])
    return world.allgather(((tens.tolist(), pairs[:, 1].tolist(), items, len(none)), done))


@pytest.mark.parametrize(
    "parts",
    [
        [[[*range(8)], 1, 2, 3, 0]],
        [[[1, 2, 4, 5, 6, 7], 1], [[0, 3], 2, 3, 0]],
    ],
)
def test_ranks_get_equal_costs_and_all_results(parts):
    results, done = zip(*on_ranks(len(parts), shared, timeout=60), strict=True)
    expected = [*range(0, 80, 10)], [*range(0, 16, 2)], [0, -1, -2, -3], 0
    assert list(results) == [expected] * len(parts)
    assert list(done) == parts
