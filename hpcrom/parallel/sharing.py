"""Shares work of the reduced size among ranks that all hold its data, and all need its results.

The work is cut into one part for each rank. No result depends on that cut, but for round-off.
"""

import heapq
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from hpcrom.parallel.groups import Comm, share
from hpcrom.study.domain import Array, Indices

T = TypeVar("T")


def part_count(comm: Comm) -> int:
    """Return into how many parts shared work is cut."""
    return comm.size


def share_by_cost(comm: Comm, costs: Sequence[float], work: Callable[[int], T]) -> list[T]:
    """Return work(i) for each i that has a cost. Collective.

    The items are dealt out by falling cost, each to the rank that has the least so far.
    """
    parts: list[list[int]] = [[] for _ in range(min(part_count(comm), len(costs)))]
    loads = [(0.0, number) for number in range(len(parts))]
    for i in sorted(range(len(costs)), key=lambda i: -costs[i]):
        load, number = loads[0]
        parts[number].append(i)
        heapq.heapreplace(loads, (load + costs[i], number))
    results: dict[int, T] = {}
    for found in share(comm, parts, lambda part: {i: work(i) for i in part}):
        results |= found
    return [results[i] for i in range(len(costs))]


def share_rows(
    comm: Comm, kinds: Indices, costs: Array, work: Callable[[Indices], Sequence[np.ndarray]]
) -> list[np.ndarray]:
    """Return the arrays that `work` gives for all rows. Collective.

    `work(rows)` returns arrays with an entry for each of these rows. A row has one of the `kinds`,
    such as its cluster, and `costs` has the cost of a row of each kind. Rows of one kind stay
    together as far as they can, since they are cheaper in a batch.
    """
    count = min(part_count(comm), len(kinds))
    if count <= 1:
        return list(share(comm, [np.arange(len(kinds))], work)[0])
    order = np.argsort(kinds, kind="stable")
    totals = np.cumsum(costs[kinds[order]])
    ends = np.searchsorted(totals, totals[-1] * np.arange(1, count) / count, side="right")
    parts = [rows for rows in np.split(order, ends) if len(rows)]
    places = np.argsort(order)
    by_array = zip(*share(comm, parts, work), strict=True)
    return [np.concatenate(pieces)[places] for pieces in by_array]
