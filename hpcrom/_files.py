"""Files that appear whole or not at all."""

import hashlib
import io
import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from hpcrom.errors import HpcromError

PARTIAL = ".partial"
"""The suffix of a file that is still being written."""


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a full or read-only disk into one plain error."""
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error).splitlines()[0]
        raise HpcromError(f"cannot write {path}: {cause}") from error


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path, which takes the place of `path` once the block has ended well."""
    scratch = path.with_name(f".{path.name}.{uuid.uuid4().hex[:12]}{PARTIAL}")
    try:
        with writing(path):
            yield scratch
            with scratch.open("rb") as file:
                os.fsync(file.fileno())
            scratch.replace(path)
    finally:
        with suppress(OSError):
            scratch.unlink(missing_ok=True)


class Patient(io.FileIO):
    """A new file that keeps the error of a failed write until it is closed.

    HDF5 crashes the process if writes fail while it closes a file, as they do on a full disk.
    """

    def __init__(self, path: Path) -> None:
        self._error: OSError | None = None
        super().__init__(path, "w+")

    def write(self, data: Any) -> int:
        """Write all of the data, or nothing once a write has failed. It always claims success."""
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest and self._error is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self._error = error.with_traceback(None)  # Its frames would keep HDF5's buffer.
        return size

    def truncate(self, size: int | None = None) -> int:
        """Resize the file, and keep any error for later."""
        try:
            return super().truncate(size)
        except OSError as error:
            self._error = self._error or error
            return 0

    def close(self) -> None:
        """Close the file, and then raise the error that was kept, if any."""
        error = self._error
        self._error = None
        super().close()
        if error is not None:
            raise error


def write_bytes(path: Path, data: bytes | memoryview) -> None:
    """Write a file so that a reader sees either all of the data, or what was there before."""
    with replacing(path) as scratch:
        scratch.write_bytes(data)


def write_json(path: Path, value: Any) -> None:
    write_bytes(path, (json.dumps(value, indent=2, allow_nan=False) + "\n").encode())


def digest(*values: Any) -> str:
    """Return a short fingerprint of JSON-like values. The order of keys does not count."""
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:16]
