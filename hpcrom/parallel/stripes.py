"""Several ranks write one `sealed` file, such that no two of them touch the same page.

An NFS client writes back whole pages. If two nodes each change a part of one page, the later of
them undoes what the other wrote. So the file is cut into stripes, each a whole number of pages, and
one rank writes each stripe, once and in full. The checksums are taken from memory, so that damage
on the way to the disk shows when the file is read.
"""

import io
import os
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from hpcrom._files import writing
from hpcrom.formats import sealed
from hpcrom.formats.sealed import SEAL
from hpcrom.parallel.groups import Comm, allreduce, everywhere, kept_on_root

STRIPE = sealed.BLOCK
"""Four of the largest pages in use, of 64 KiB. Block k lies in stripe k, but for its last bytes."""

Piece = tuple[int, bytes | memoryview]
"""A place in the file, and the bytes from there on."""


class SparseFile(io.RawIOBase):
    """A file in memory that holds only the `pieces` that were written. The rest reads as zeros."""

    def __init__(self) -> None:
        self.pieces: list[Piece] = []
        self.size = 0
        self._place = 0

    def write(self, data: Any) -> int:
        content = bytes(data)
        self.pieces.append((self._place, content))
        self._place += len(content)
        self.size = max(self.size, self._place)
        return len(content)

    def readinto(self, buffer: Any) -> int:
        target = memoryview(buffer).cast("B")
        count = max(min(len(target), self.size - self._place), 0)
        target[:count] = _joined(self.pieces, self._place, self._place + count)
        self._place += count
        return count

    def truncate(self, size: int | None = None) -> int:
        self.size = self._place if size is None else size
        return self.size

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self._place, os.SEEK_END: self.size}
        self._place = origins[whence] + offset
        return self._place

    def tell(self) -> int:
        return self._place


def write_sealed(comm: Comm, path: Path, pieces: list[Piece], end: int, shown: Path) -> None:
    """Write a new file from the ranks' pieces, whose content ends at the byte `end`. Collective.

    An error names the file `shown`.
    """
    blocks = sealed.block_count(end)
    size = sealed.file_size(end)
    stripes = _dealt_out(comm, pieces, count=_stripes_before(size))
    digests = {}
    for number, own in stripes.items():
        if number < blocks:
            start = SEAL + number * STRIPE
            digests[number] = sealed.digest(_joined(own, start, min(start + STRIPE, end)))
    for theirs in comm.allgather(digests):
        digests |= theirs
    table = b"".join(digests[number] for number in range(blocks))
    seal_and_table: list[Piece] = [(0, sealed.seal(end, table)), (end, table)]

    def create() -> None:
        # At its full size: a client that extends a file may fill the gap with zeros of its own.
        with writing(shown), path.open("wb") as file:
            file.truncate(size)

    def fill() -> None:
        with writing(shown), path.open("r+b") as file:
            for number, own in stripes.items():
                start = number * STRIPE
                file.seek(start)
                file.write(_joined(own + seal_and_table, start, min(start + STRIPE, size)))
            if comm.rank > 0:  # Rank 0 is about to give the file its name, and flushes it then.
                file.flush()
                os.fsync(file.fileno())

    kept_on_root(comm, create)
    everywhere(comm, fill if stripes else lambda: None)


def _stripes_before(place: int) -> int:
    """Count the stripes that start before this byte."""
    return (place + STRIPE - 1) // STRIPE


def _dealt_out(comm: Comm, pieces: list[Piece], count: int) -> dict[int, list[Piece]]:
    """Return this rank's among `count` stripes, each with the pieces of it and of its block.

    A stripe goes to the rank that has its first byte, so only the ends of a piece are sent.
    Collective.
    """
    owners = np.zeros(count, dtype=np.int64)
    for place, data in pieces:
        owners[_stripes_before(place) : _stripes_before(place + len(data))] = comm.rank
    owners = allreduce(comm, owners, MPI.MAX)
    stripes: dict[int, list[Piece]] = {k: [] for k in np.flatnonzero(owners == comm.rank).tolist()}
    outgoing: defaultdict[int, list[tuple[int, Piece]]] = defaultdict(list)
    for piece in pieces:
        for number, (place, data) in _cut(piece):
            if number in stripes:
                stripes[number].append((place, data))
            else:
                outgoing[int(owners[number])].append((number, (place, bytes(data))))
    for arrivals in comm.alltoall([outgoing[rank] for rank in range(comm.size)]):
        for number, piece in arrivals:
            stripes[number].append(piece)
    return stripes


def _cut(piece: Piece) -> Iterator[tuple[int, Piece]]:
    """Yield the number of each stripe that needs a part of the piece, and that part.

    A stripe also needs the SEAL bytes beyond it, which belong to the checksum of its block.
    """
    place, data = piece
    stop = place + len(data)
    for number in range(max(place - SEAL, 0) // STRIPE, _stripes_before(stop)):
        low = max(place, number * STRIPE)
        high = min(stop, (number + 1) * STRIPE + SEAL)
        yield number, (low, memoryview(data)[low - place : high - place])


def _joined(pieces: list[Piece], start: int, stop: int) -> bytearray:
    """Return the file's bytes from `start` to `stop`. A later piece overwrites an earlier one."""
    result = bytearray(stop - start)
    for place, data in pieces:
        low = max(place, start)
        high = min(place + len(data), stop)
        if low < high:
            result[low - start : high - start] = memoryview(data)[low - place : high - place]
    return result
