"""Files with a checksum on each block, so that a rank can trust a slice without reading the rest.

    the seal, 512 bytes | the content, in blocks of 256 KiB | the SHA-256 of each block

The seal holds where the content ends, and the SHA-256 of that table. Before format 4 of the run
folder it held the SHA-256 of all the content, and there was no table.
"""

import hashlib
import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hpcrom.errors import HpcromError

SEAL = 512
"""The smallest user block that HDF5 allows."""
BLOCK = 2**18
_DIGEST = 32


class DamagedError(HpcromError):
    """A stored result does not match its checksum."""


def block_count(end: int) -> int:
    return -((SEAL - end) // BLOCK)


def file_size(end: int) -> int:
    """That of a file whose content ends at `end`."""
    return end + _DIGEST * block_count(end)


def digest(block: bytes | bytearray) -> bytes:
    return hashlib.sha256(block).digest()


def seal(end: int, table: bytes) -> bytes:
    checksum = hashlib.sha256(b"%d" % end + table).hexdigest()
    return f"hpcrom blocks {end} {checksum}\n".encode().ljust(SEAL)


def _block(file: io.FileIO, end: int, number: int) -> bytes:
    start = SEAL + number * BLOCK
    return os.pread(file.fileno(), min(BLOCK, end - start), start)


class _Reader(io.RawIOBase):
    """Checks each block as it is first read. A bad one reads as zeros, and ends `sound`.

    It raises no error of its own, since that would have to pass through HDF5.
    """

    def __init__(self, file: io.FileIO) -> None:
        self._file, self._place, self._last = file, 0, (-1, b"")
        head, length = file.read(SEAL), os.fstat(file.fileno()).st_size
        words = head.split()
        if words[1:2] == [b"blocks"] and b"".join(words[2:3]).isdigit():
            self._end = min(int(words[2]), length)
            self._table = os.pread(file.fileno(), length - self._end, self._end)
            self._unchecked = set(range(block_count(self._end)))
            self.sound = head == seal(self._end, self._table)
        else:
            self._end, self._unchecked = length, set()
            checksum = hashlib.file_digest(file, "sha256").hexdigest()
            self.sound = head == f"hpcrom sha256 {checksum}\n".encode().ljust(SEAL)

    def check_all(self) -> None:
        for number in sorted(self._unchecked, reverse=True):
            self._checked(number)

    def _checked(self, number: int) -> bytes:
        if self._last[0] != number:
            data = _block(self._file, self._end, number)
            if number in self._unchecked:
                expected = self._table[_DIGEST * number : _DIGEST * (number + 1)]
                self.sound &= digest(data) == expected
                self._unchecked.remove(number)
            self._last = number, data if self.sound else bytes(len(data))
        return self._last[1]

    def readinto(self, buffer: Any) -> int:
        target, done = memoryview(buffer).cast("B"), 0
        while done < len(target) and self._place < self._end:
            number, first = divmod(self._place - SEAL, BLOCK)
            block = bytes(BLOCK) if number < 0 else self._checked(number)  # The seal reads as 0.
            data = memoryview(block)[first:]
            if not (count := min(len(data), len(target) - done)):
                break
            target[done : done + count] = data[:count]
            done, self._place = done + count, self._place + count
        return done

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._place = offset + (0, self._place, self._end)[whence]
        return self._place

    def tell(self) -> int:
        return self._place


@contextmanager
def unsealed(path: Path, *, whole: bool) -> Iterator[io.RawIOBase]:
    """The file, to read. Raises DamagedError if what is read, or with `whole` any of it, is bad."""
    reader = None
    try:
        with io.FileIO(path) as file:
            reader = _Reader(file)
            if whole and reader.sound:
                reader.check_all()
            if reader.sound:
                yield reader
    except Exception as error:
        if reader is None or reader.sound:
            if isinstance(error, OSError) and error.strerror:
                raise HpcromError(f"cannot read {path}: {error.strerror}") from None
            raise
    if not reader.sound:
        raise DamagedError(f"{path} is damaged; `hpcrom run` makes it again")
