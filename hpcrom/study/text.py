"""Reads text files, whichever editor or spreadsheet saved them."""

import codecs
import math
import re
from collections.abc import Collection
from pathlib import Path

from hpcrom.errors import InputError

_NARROW_ENCODINGS = ["utf_8", "cp1252", "latin_1"]
"""In order of preference. The last takes the five bytes that Windows-1252 leaves undefined."""
_WIDE_ENCODINGS = ["utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be"]
_SIGNATURES = {
    b"PK\x03\x04": "a workbook or zip archive",
    b"\xd0\xcf\x11\xe0": "an Office document",
    b"\x1f\x8b": "a gzip archive",
    b"\x89HDF": "an HDF5 file",
    b"%PDF-": "a PDF document",
    b"{\\rtf": "a rich-text document",
}
"""How the files start that are often given in the place of a text."""
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
_MIB = 2**20


def read_bytes(path: Path, limit: int) -> bytes:
    """Return the content of a file or pipe, which may have at most `limit` bytes."""
    try:
        data = bytearray()
        too_large = path.stat().st_size > limit
        with path.open("rb") as file:
            # A pipe has no size, and one read of `limit` bytes would reserve them all.
            while not too_large and (chunk := file.read(4 * _MIB)):
                data += chunk
                too_large = len(data) > limit
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except ValueError:
        raise InputError(f"cannot read {str(path)!r}: no file can have this name") from None
    if too_large:
        raise InputError(f"{path}: such a file may have at most {limit / _MIB:g} MiB")
    return bytes(data)


def read_text(path: Path, limit: int) -> str:
    """Return the decoded content of a file or pipe, which may have at most `limit` bytes."""
    data = read_bytes(path, limit)
    try:
        return decode(data)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def decode(data: bytes) -> str:
    """Return the text in UTF-8, UTF-16, UTF-32 or Windows-1252, with "\\n" as its line ends."""
    from charset_normalizer import from_bytes  # A query that reads no file need not wait for it.

    for signature, kind in _SIGNATURES.items():
        if data.startswith(signature):
            raise InputError(f"it is {kind}; save it as plain text")
    # The library ranks readings by how much they resemble prose, and so would take some short
    # tables for Chinese. Hence it may discard none, and it only ranks the wide encodings.
    matches = from_bytes(
        data,
        threshold=math.inf,
        cp_isolation=_NARROW_ENCODINGS + _WIDE_ENCODINGS,
        preemptive_behaviour=False,
    )
    preferred = sorted(
        matches, key=lambda match: [e not in match.could_be_from_charset for e in _NARROW_ENCODINGS]
    )
    text = next((text for text in map(str, preferred) if _is_reading_of(data, text)), None)
    if text is None or _CONTROL.search(text):
        raise InputError("it holds binary data, not text")
    if data.startswith(codecs.BOM_UTF8) and preferred[0].encoding != "utf_8":
        raise InputError("it starts as UTF-8, but goes on in another encoding; save it as UTF-8")
    text = text.lstrip("\ufeff").rstrip("\x1a")  # DOS tools end a file with Ctrl-Z.
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _is_reading_of(data: bytes, text: str) -> bool:
    """Tell whether a text was decoded with characters of the right width.

    Wide characters that are read as narrow ones give NULs, and the reverse swallows all line ends.
    """
    return "\0" not in text and ("\n" in text or b"\n" not in data)


def meant(name: str, known: Collection[str]) -> str:
    """Return the one known name that differs from `name` at most in letter case, or else `name`."""
    alike = [other for other in known if other.casefold() == name.casefold()]
    return alike[0] if len(alike) == 1 else name
