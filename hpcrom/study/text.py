"""Decodes text files, whichever editor or spreadsheet saved them."""

import codecs
import re
from collections.abc import Collection
from pathlib import Path

from hpcrom.errors import InputError
from hpcrom.errors import excerpt as excerpt

# UTF-32 comes first, as its little-endian mark starts like that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
# Without a mark, the bytes of each four that are mostly zero give the encoding away.
_ZEROS = {(1, 2, 3): "utf-32-le", (0, 1, 2): "utf-32-be", (1, 3): "utf-16-le", (0, 2): "utf-16-be"}
_FOREIGN = {
    b"PK\x03\x04": "a workbook or zip archive",
    b"\xd0\xcf\x11\xe0": "an Office document",
    b"\x1f\x8b": "a gzip archive",
    b"\x89HDF": "an HDF5 file",
    b"%PDF-": "a PDF document",
    b"{\\rtf": "a rich-text document",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")


def read_bytes(path: Path, limit: int) -> bytes:
    """The content of a file or pipe of at most `limit` bytes."""
    try:
        data = bytearray()
        too_large = path.stat().st_size > limit
        with path.open("rb") as file:
            # A pipe has no size, and one read of `limit` bytes would reserve them all.
            while not too_large and (chunk := file.read(2**22)):
                data += chunk
                too_large = len(data) > limit
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except ValueError:
        raise InputError(f"cannot read {str(path)!r}: no file can have this name") from None
    if too_large:
        raise InputError(f"{path}: such a file may have at most {limit / 2**20:g} MiB")
    return bytes(data)


def read_text(path: Path, limit: int) -> str:
    """The decoded content of a file of at most `limit` bytes."""
    data = read_bytes(path, limit)
    try:
        return decode(data)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def decode(data: bytes) -> str:
    """Text with "\\n" line ends. What is no Unicode is taken as Windows-1252."""
    for start, kind in _FOREIGN.items():
        if data.startswith(start):
            raise InputError(f"it is {kind}; save it as plain text")
    encoding = marked_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise InputError(
                f"it starts as {encoding.upper()}, but byte {error.start} is not; save it as UTF-8"
            ) from None
        text = data.decode("cp1252", errors="replace")
    if _CONTROL.search(text):
        raise InputError("it holds binary data, not text")
    # DOS tools end a file with Ctrl-Z.
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def marked_encoding(data: bytes) -> str | None:
    """The encoding that the first bytes show, if they show one."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    lanes = [data[lane:4096:4] for lane in range(4)]
    return _ZEROS.get(tuple(i for i, lane in enumerate(lanes) if 2 * lane.count(0) > len(lane)))


def meant(name: str, known: Collection[str]) -> str:
    """The one known name that differs from `name` at most in letter case, or else `name`."""
    alike = [other for other in known if other.casefold() == name.casefold()]
    return alike[0] if len(alike) == 1 else name
