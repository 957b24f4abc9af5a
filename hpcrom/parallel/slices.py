"""Arrays whose rows are spread over the ranks, each holding one stretch. All is collective.

No function here holds more on a rank than that rank's share, so none meets MPI's limit of 2^31
items to a message before PETSc's 32-bit indices meet theirs.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import prod

import numpy as np

from hpcrom.errors import HpcromError
from hpcrom.parallel.groups import Comm, allreduce
from hpcrom.parallel.noise import scrambled
from hpcrom.study.domain import Indices, Mask

_MOST_ITEMS = 2**31 - 1
_SAMPLES = 32
"""A sort takes its splitters from about so many of each rank's keys."""
_ROWS_PER_PIECE = 2**15


@dataclass(frozen=True)
class Slice:
    """This rank's rows of an array of `total` rows, from row `start` on."""

    values: np.ndarray
    start: int
    total: int

    @classmethod
    def of(cls, comm: Comm, values: np.ndarray) -> "Slice":
        """Return this rank's slice of the array that has all ranks' rows, one after the other."""
        return cls(values, start_of(comm, len(values)), int(allreduce(comm, len(values))))


def even_offsets(size: int, parts: int) -> Indices:
    """Return the bounds of so many nearly equal slices of `size` rows. Not collective."""
    return np.arange(parts + 1) * size // parts


def even_rows(comm: Comm, size: int) -> slice:
    """Return this rank's among the nearly equal slices of `size` rows. Not collective."""
    return slice(comm.rank * size // comm.size, (comm.rank + 1) * size // comm.size)


def start_of(comm: Comm, count: int) -> int:
    """Return the sum of the counts of the ranks before this one."""
    return int(comm.exscan(count) or 0)


class Route:
    """Takes row i of an array to rank `destinations[i]`, and an answer to each row back.

    Rows arrive by the rank of their sender, and then in their own order.
    """

    def __init__(self, comm: Comm, destinations: Indices) -> None:
        self._comm = comm
        self._order = np.argsort(destinations, kind="stable")
        self._sent = np.bincount(destinations, minlength=comm.size)
        self._received = np.empty_like(self._sent)
        comm.Alltoall(self._sent, self._received)

    def send(self, rows: np.ndarray) -> np.ndarray:
        """Send this rank's rows to their destinations, and return those that arrive here."""
        return self._move(rows[self._order], self._sent, self._received)

    def reply(self, rows: np.ndarray) -> np.ndarray:
        """Send back a row for each that arrived, and return the answers to this rank's own."""
        moved = self._move(rows, self._received, self._sent)
        result = np.empty_like(moved)
        result[self._order] = moved
        return result

    def _move(self, rows: np.ndarray, sent: Indices, received: Indices) -> np.ndarray:
        """Exchange rows that are sorted by rank, given their numbers to and from each rank."""
        if self._comm.size == 1:
            return rows
        width = prod(rows.shape[1:])
        if width * max(sent.sum(), received.sum()) > _MOST_ITEMS:
            raise HpcromError("a rank's share is too large for MPI; raise --ranks-per-solve")
        result = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        self._comm.Alltoallv([np.ascontiguousarray(rows), width * sent], [result, width * received])
        return result


class Lookup:
    """Fetches the rows with these `numbers`, from arrays of which this rank holds `count` rows.

    Attributes:
        asked: the rows of this rank that some rank looks up.
    """

    def __init__(self, comm: Comm, count: int, numbers: Indices) -> None:
        wanted, places = np.unique(numbers, return_inverse=True)
        starts = np.cumsum([0, *comm.allgather(count)])
        self._route = Route(comm, np.searchsorted(starts, wanted, "right") - 1)
        self._places = places.reshape(numbers.shape)
        self.asked: Indices = self._route.send(wanted) - starts[comm.rank]

    def of(self, mine: np.ndarray) -> np.ndarray:
        """Return array[numbers], for the array of which `mine` are this rank's rows."""
        return np.asarray(self._route.reply(mine[self.asked])[self._places])


def look_up(comm: Comm, mine: np.ndarray, numbers: Indices) -> np.ndarray:
    """Return array[numbers], for the array of which `mine` are this rank's rows."""
    if comm.size == 1:
        return np.asarray(mine[numbers])
    return Lookup(comm, len(mine), numbers).of(mine)


class Permutation:
    """Moves rows between a partition and the order in which they are stored.

    Row i of this rank belongs at `positions[i]` of the stored array, which is held in even slices.

    Attributes:
        size: the number of rows on all ranks.
        rows: this rank's slice.
    """

    def __init__(self, comm: Comm, positions: Indices) -> None:
        self.comm = comm
        self.positions = positions
        self.size = int(allreduce(comm, len(positions)))
        self.rows = even_rows(comm, self.size)
        offsets = even_offsets(self.size, comm.size)
        self._route = Route(comm, np.searchsorted(offsets, positions, "right") - 1)
        self._arrivals = self._route.send(positions) - self.rows.start

    def to_slice(self, values: np.ndarray) -> Slice:
        """Return this rank's slice of the stored array, from each rank's own rows."""
        result = np.empty((len(self._arrivals), *values.shape[1:]), values.dtype)
        result[self._arrivals] = self._route.send(values)
        return Slice(result, self.rows.start, self.size)

    def from_slice(self, values: np.ndarray) -> np.ndarray:
        """Return this rank's own rows, from each rank's slice of the stored array."""
        return self._route.reply(values[self._arrivals])


def evened(comm: Comm, mine: np.ndarray) -> np.ndarray:
    """Return this rank's even slice of the array of which it holds the rows `mine`."""
    positions = start_of(comm, len(mine)) + np.arange(len(mine))
    return Permutation(comm, positions).to_slice(mine).values


def sorted_positions(comm: Comm, keys: Indices) -> Indices:
    """Return where a stable sort of all ranks' keys puts each of this rank's, by a sample sort."""
    mine = np.sort(keys)[:: max(len(keys) // _SAMPLES, 1)]
    samples = np.sort(np.concatenate(comm.allgather(mine)))
    splitters = samples[even_offsets(len(samples), comm.size)[1:-1]] if len(samples) else samples
    route = Route(comm, np.searchsorted(splitters, keys, "right"))
    order = np.argsort(route.send(keys), kind="stable")
    positions = np.empty(len(order), np.int64)
    positions[order] = start_of(comm, len(order)) + np.arange(len(order))
    return route.reply(positions)


def meeting(comm: Comm, rows: Indices) -> Route:
    """Return a route on which rows with the same set of entries come to the same rank."""
    return Route(comm, scrambled(rows.sum(axis=1), 0).astype(np.int64) % comm.size)


def distinct(comm: Comm, rows: Indices) -> tuple[Mask, Indices]:
    """Number the distinct rows of all ranks. Rows with the same set of entries count as equal.

    Returns which of this rank's rows are the first of their kind, and the number of each kind.
    """
    route = meeting(comm, rows)
    numbers = start_of(comm, len(rows)) + np.arange(len(rows))
    arrived = np.ascontiguousarray(route.send(np.sort(rows, axis=1).astype(np.int64)))
    as_bytes = arrived.view(f"V{arrived.itemsize * rows.shape[1]}").ravel()
    _, first, inverse = np.unique(as_bytes, return_index=True, return_inverse=True)
    earliest = route.reply(route.send(numbers)[first[inverse]])
    is_first = earliest == numbers
    kinds = start_of(comm, int(is_first.sum())) + np.cumsum(is_first) - 1
    return is_first, look_up(comm, kinds, earliest)


def pieces_on_root(comm: Comm, mine: np.ndarray) -> Iterator[np.ndarray]:
    """Yield all ranks' rows in short pieces on rank 0, and nothing on the others."""
    counts = comm.allgather(len(mine))
    pieces = (mine[i : i + _ROWS_PER_PIECE] for i in range(0, len(mine), _ROWS_PER_PIECE))
    if comm.rank > 0:
        for piece in pieces:
            comm.ssend(piece, 0)
        return
    yield from pieces
    for rank in range(1, comm.size):
        for _ in range(0, counts[rank], _ROWS_PER_PIECE):
            yield comm.recv(source=rank)
