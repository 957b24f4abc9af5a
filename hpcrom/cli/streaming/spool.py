"""Keeps data for later: in memory while it is little, and then in a temporary file."""

import tempfile
from collections.abc import Iterator
from contextlib import suppress
from typing import Self

from hpcrom.errors import HpcromError

_BYTES_IN_MEMORY = 2**23


class Spool:
    """Is written first, and then read. The end of its `with` block removes the file."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_BYTES_IN_MEMORY)  # noqa: SIM115

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(OSError):  # A full disk has been reported already.
            self._file.close()

    def write(self, data: bytes) -> None:
        try:
            self._file.write(data)
            self._file.flush()
        except OSError as error:
            cause = f"cannot write a temporary file: {error.strerror}"
            raise HpcromError(f"{cause}; set TMPDIR to a folder with more room") from error

    def blocks(self, size: int) -> Iterator[bytes]:
        """Yield all that was written, so many bytes at a time."""
        self._file.seek(0)
        while block := self._file.read(size):
            yield block
