"""Files with a checksum on each block, so that a rank can trust a slice without reading the rest.

    the seal, 512 bytes | the content, in blocks of 256 KiB | the SHA-256 of each block

The seal is a line of text with the byte at which the content ends, and the SHA-256 of the table
that follows. HDF5 takes the seal for its user block, and ignores the table.
"""

import hashlib
import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hpcrom.errors import HpcromError
from hpcrom.formats.upgrade import has_seal_of_version_1

SEAL = 512
"""The smallest user block that HDF5 allows."""
BLOCK = 2**18
_DIGEST = 32
"""The length of a SHA-256, in bytes like the two above."""


class DamagedError(HpcromError):
    """A stored result does not match its checksum."""


def block_count(end: int) -> int:
    """Return the number of blocks of a file whose content ends at the byte `end`."""
    return (end - SEAL + BLOCK - 1) // BLOCK


def file_size(end: int) -> int:
    """Return the size of such a file, with its table."""
    return end + _DIGEST * block_count(end)


def digest(block: bytes | bytearray) -> bytes:
    return hashlib.sha256(block).digest()


def seal(end: int, table: bytes) -> bytes:
    """Return the first bytes of a file whose content ends at `end`, and that has this table."""
    checksum = hashlib.sha256(b"%d" % end + table).hexdigest()
    return f"hpcrom blocks {end} {checksum}\n".encode().ljust(SEAL)


class _Reader(io.RawIOBase):
    """A sealed file without its table, which checks each block when that is first read.

    It raises no error of its own, since that would have to pass through HDF5. Instead a bad block
    makes `sound` false, and from then on all reads as zeros.
    """

    def __init__(self, file: io.FileIO) -> None:
        self._file = file
        self._position = 0
        self._cached_number = -1
        self._cached_block = b""
        head = file.read(SEAL)
        length = os.fstat(file.fileno()).st_size
        words = head.split()
        if len(words) > 2 and words[1] == b"blocks" and words[2].isdigit():
            self._end = min(int(words[2]), length)
            self._table = os.pread(file.fileno(), length - self._end, self._end)
            self._unchecked = set(range(block_count(self._end)))
            self.sound = head == seal(self._end, self._table)
        else:
            self._end = length
            self._unchecked = set()
            self.sound = has_seal_of_version_1(head, file)

    def check_all(self) -> None:
        # The first block goes last, so that it is cached when HDF5 asks for it.
        for number in sorted(self._unchecked, reverse=True):
            self._block(number)

    def _block(self, number: int) -> bytes:
        """Return the block with this number, and check it if that has not been done."""
        if number != self._cached_number:
            start = SEAL + number * BLOCK
            data = os.pread(self._file.fileno(), min(BLOCK, self._end - start), start)
            if number in self._unchecked:
                expected = self._table[_DIGEST * number : _DIGEST * (number + 1)]
                self.sound &= digest(data) == expected
                self._unchecked.remove(number)
            self._cached_number = number
            self._cached_block = data if self.sound else bytes(len(data))
        return self._cached_block

    def readinto(self, buffer: Any) -> int:
        target = memoryview(buffer).cast("B")
        done = 0
        while done < len(target) and self._position < self._end:
            number, first = divmod(self._position - SEAL, BLOCK)
            block = bytes(BLOCK) if number < 0 else self._block(number)  # The seal reads as zeros.
            data = memoryview(block)[first:]
            count = min(len(data), len(target) - done)
            if count == 0:
                break
            target[done : done + count] = data[:count]
            done += count
            self._position += count
        return done

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._end}
        self._position = origins[whence] + offset
        return self._position

    def tell(self) -> int:
        return self._position


@contextmanager
def unsealed(path: Path, *, whole: bool) -> Iterator[io.RawIOBase]:
    """Yield the file, to read. Raise DamagedError if what is read is bad or, if `whole`, any of it.

    That error takes the place of any other that the damage has caused within the block.
    """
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
