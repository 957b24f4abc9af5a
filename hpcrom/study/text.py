"""Reads text files, whichever editor or spreadsheet saved them."""

import codecs
import io
import math
import re
from collections.abc import Collection, Iterator
from itertools import chain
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
BLOCK_BYTES = _MIB
_MAX_LINE_BYTES = 16 * _MIB


class _NoTextError(InputError):
    """Some bytes cannot be read as text. `line` counts from their start."""

    def __init__(self, cause: str, line: int = 1) -> None:
        super().__init__(cause)
        self.line = line


def read_bytes(path: Path, limit: float) -> bytes:
    """Return the content of a file or pipe, which may have at most `limit` bytes."""
    data = bytearray()
    for block in _blocks(path, limit):
        data += block
    return bytes(data)


def _blocks(path: Path, limit: float) -> Iterator[bytes]:
    """Yield the content of a file or pipe in blocks, all but the last of `BLOCK_BYTES`."""
    try:
        too_large = path.stat().st_size > limit
        size = 0
        with path.open("rb") as file:
            while not too_large and (block := file.read(BLOCK_BYTES)):
                size += len(block)  # A pipe does not tell its size beforehand.
                too_large = size > limit
                yield block
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except ValueError:
        raise InputError(f"cannot read {str(path)!r}: no file can have this name") from None
    if too_large:
        raise InputError(f"{path}: such a file may have at most {limit / _MIB:g} MiB")


def read_text(path: Path, limit: int) -> str:
    """Return the decoded content of a file or pipe, which may have at most `limit` bytes."""
    data = read_bytes(path, limit)
    try:
        return decode(data)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def read_lines(path: Path, limit: float = math.inf) -> Iterator[str]:
    """Yield the lines of what `read_text` returns, each with a line end, in bounded memory."""
    count = 0
    try:
        for piece in _pieces(_blocks(path, limit)):
            lines = decode(piece).removesuffix("\n").split("\n")
            count += len(lines)
            yield from [line + "\n" for line in lines]
    except _NoTextError as error:
        line = count + error.line
        place = f"from line {line}, " if line > 1 else ""
        raise InputError(f"{path}: {place}{error}") from None


def _pieces(blocks: Iterator[bytes]) -> Iterator[bytes]:
    """Yield a file in pieces that end with a line, and that `decode` can read one by one."""
    first = next(blocks, b"")
    second = next(blocks, None)
    if second is None:
        yield first
        return
    # Latin-1 passes any bytes on. Each piece finds its own encoding, as the first may be all ASCII.
    source = target = "latin_1"
    if b"\0" in first:
        source = _reading(first)[1]
        target = "utf_8"
    characters = codecs.getincrementaldecoder(source)(errors="replace")
    decoder = io.IncrementalNewlineDecoder(characters, translate=True)
    rest = ""
    for block in chain([first, second], blocks):
        whole, line_end, rest = (rest + decoder.decode(block)).rpartition("\n")
        if line_end:
            yield (whole + line_end).encode(target)
        if len(rest) > _MAX_LINE_BYTES:
            raise _NoTextError(f"a line may have at most {_MAX_LINE_BYTES // _MIB} MiB")
    yield (rest + decoder.decode(b"", final=True)).encode(target)


def decode(data: bytes) -> str:
    """Return the text in UTF-8, UTF-16, UTF-32 or Windows-1252, with "\\n" as its line ends."""
    text = _reading(data)[0]
    text = text.lstrip("\ufeff").rstrip("\x1a")  # DOS tools end a file with Ctrl-Z.
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _reading(data: bytes) -> tuple[str, str]:
    """Return the text of these bytes, and the name of its encoding."""
    from charset_normalizer import from_bytes  # A query that reads no file need not wait for it.

    for signature, kind in _SIGNATURES.items():
        if data.startswith(signature):
            raise _NoTextError(f"it is {kind}; save it as plain text")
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
    found = next((match for match in preferred if _is_reading_of(data, str(match))), None)
    if found is None or _CONTROL.search(str(found)):
        control = _CONTROL.search(data.decode("latin_1"))
        line = 1 + data.count(b"\n", 0, control.start() if control else 0)
        raise _NoTextError("it holds binary data, not text", line)
    if data.startswith(codecs.BOM_UTF8) and preferred[0].encoding != "utf_8":
        raise _NoTextError("it starts as UTF-8, but goes on in another encoding; save it as UTF-8")
    return str(found), found.encoding


def _is_reading_of(data: bytes, text: str) -> bool:
    """Tell whether a text was decoded with characters of the right width.

    Wide characters that are read as narrow ones give NULs, and the reverse swallows all line ends.
    """
    return "\0" not in text and ("\n" in text or b"\n" not in data)


def meant(name: str, known: Collection[str]) -> str:
    """Return the one known name that differs from `name` at most in letter case, or else `name`."""
    alike = [other for other in known if other.casefold() == name.casefold()]
    return alike[0] if len(alike) == 1 else name
