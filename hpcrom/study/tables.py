"""Tables of parameter points as spreadsheets save them, and CSV that is safe to open in one."""

import csv
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcrom._files import write_bytes
from hpcrom.errors import InputError, excerpt
from hpcrom.study.text import read_text

MAX_BYTES = 256 * 2**20
MAX_TITLE_LINES = 100
MAX_HEADER_LENGTH = 100_000
BRANCH = "branch"

_NUMBER = re.compile(r"[-+]?(?:[0-9]++[.,]?[0-9]*+|[.,][0-9]++)(?:[eE][-+]?[0-9]++)?")
_NOT_IN_NUMBERS = re.compile(r"[^-+.eE0-9\n]")
_GROUPED = re.compile(r"[-+]?[0-9]{1,3}(?:[.,'\u2019\s][0-9]{3})+(?:[.,][0-9]*)?")
# What a spreadsheet would take for a formula, number, date or truth value.
_NOT_TEXT = re.compile(
    r"[-+=@'\s\d#($\uff0b\uff0d\uff1d\uff20]|[.,]\d|(?:true|false)\s*$"
    r"|(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-/ ]?\d+$",
    re.IGNORECASE,
)
_NEEDS_QUOTES = re.compile(r'[,;|"\t\r\n]')


@dataclass(frozen=True)
class PointTable:
    """`points` is (rows, parameters); `branches` has each row's branch, where it names one."""

    points: NDArray[np.float64]
    branches: list[str | None]


@dataclass(frozen=True)
class _Header:
    """`end` is the number of its last line. A table of one column has no `delimiter`."""

    cells: list[str]
    delimiter: str | None
    end: int


def read_points(path: Path, names: Sequence[str]) -> PointTable:
    """The columns `names` of a CSV or TSV file. Other columns are passed over."""
    lines = read_text(path, MAX_BYTES).split("\n")
    try:
        header = _find_header(lines, names)
        wanted = list(dict.fromkeys([*names, BRANCH]))
        columns = [column for name in wanted for column in _column(header, name, wanted)]
        cells, numbers = _rows(lines, header, columns)
        if not numbers:
            raise InputError(f"there are no points below the header on line {header.end}")
        branches: list[str | None] = [None] * len(numbers)
        if len(columns) > len(names):
            written = cells[len(names) :: len(columns)]
            plain = {cell: _unguarded(cell) or None for cell in set(written)}
            branches = [plain[cell] for cell in written]
            del cells[len(names) :: len(columns)]
        return PointTable(_values(cells, numbers, names, header.delimiter), branches)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _find_header(lines: list[str], names: Sequence[str]) -> _Header:
    declared = re.fullmatch(r'"?sep=(.)"?[,;\t ]*', lines[0], re.IGNORECASE)
    delimiters = [declared[1]] if declared and declared[1] != '"' else ["\t", ";", ",", "|"]
    best, fewest = None, list(names)
    top = [line[:MAX_HEADER_LENGTH] + "\n" for line in lines[: MAX_TITLE_LINES + 1]]
    for start, line in enumerate(top):
        if not line.strip(" \t\n;,"):
            continue
        options = [h for d in delimiters if (h := _split_header(top, start, d)) is not None]
        lacking = [[n for n in names if not _matches(h, n, names)] for h in options]
        if not fewest and [] not in lacking:
            break  # Until here, a title that happens to name every parameter could give way.
        for header, missing in zip(options, lacking, strict=True):
            if len(missing) < len(fewest) or not missing:
                best, fewest = header, missing
    if best is None:
        raise InputError(
            f"no header in its first {MAX_TITLE_LINES} lines names the parameters; "
            f"it needs a line such as: {','.join(names)}"
        )
    if fewest:
        raise InputError(
            f"line {best.end}: the header has no column {', '.join(fewest)}; "
            f"it has: {excerpt(', '.join(best.cells), 200)}"
        )
    return best


def _split_header(lines: list[str], start: int, delimiter: str) -> _Header | None:
    # NumPy's savetxt puts "# " before a header.
    first = lines[start].removeprefix("# ")
    reader = csv.reader(
        [first, *lines[start + 1 :]], delimiter=delimiter, skipinitialspace=True, strict=True
    )
    try:
        cells = [_unguarded(cell.strip()) for cell in next(reader)]
    except csv.Error:
        return None
    return _Header(cells, delimiter if len(cells) > 1 else None, start + reader.line_num)


def _matches(header: _Header, name: str, names: Sequence[str]) -> list[int]:
    """The columns of this name; in another letter case, only if none has it exactly."""
    return [i for i, cell in enumerate(header.cells) if cell == name] or [
        i
        for i, cell in enumerate(header.cells)
        if cell not in names
        and cell.casefold() == name.casefold()
        and [other.casefold() for other in names].count(name.casefold()) == 1
    ]


def _column(header: _Header, name: str, names: Sequence[str]) -> list[int]:
    found = _matches(header, name, names)
    if len(found) > 1:
        raise InputError(f"line {header.end}: {len(found)} columns are named {name}; keep one")
    return found


def _rows(lines: list[str], header: _Header, columns: list[int]) -> tuple[list[str], list[int]]:
    """The cells of these columns, row after row, and the line number of each row."""
    body, delimiter = (line + "\n" for line in lines[header.end :]), header.delimiter or "\t"
    reader = csv.reader(body, delimiter=delimiter, skipinitialspace=True, strict=True)
    cells: list[str] = []
    numbers: list[int] = []
    width, start = len(header.cells), header.end + 1
    try:
        for row in reader:
            if (row and row[0].strip()) or "".join(row).strip():
                if len(row) != width:
                    _check_width(row, header, columns, start)
                    row += [""] * (width - len(row))
                for column in columns:
                    cells.append(row[column].strip())
                numbers.append(start)
            start = header.end + reader.line_num + 1
    except csv.Error:
        raise InputError(f"line {start}: a cell is too long, or its quotes do not pair") from None
    return cells, numbers


def _check_width(row: list[str], header: _Header, columns: list[int], line: int) -> None:
    width, commas = len(header.cells), header.delimiter == ","
    if len(row) < width:
        return
    # A decimal comma pushes a number into a last column that was meant to be empty.
    pushed = commas and width - 1 not in columns and _NUMBER.fullmatch(row[width - 1].strip())
    if pushed or "".join(row[width:]).strip():
        hint = "; write decimals with a point, or separate the columns with semicolons" * commas
        raise InputError(f"line {line} has {len(row)} cells, but the header has {width}{hint}")


def _values(
    cells: list[str], lines: list[int], names: Sequence[str], delimiter: str | None
) -> NDArray[np.float64]:
    def fault(index: int, cause: str) -> InputError:
        row, column = divmod(index, len(names))
        value = f"'{excerpt(cells[index])}' " if cells[index] else ""
        return InputError(f"line {lines[row]}, column {names[column]}: {value}{cause}")

    text = "\n".join(cells).replace("\N{MINUS SIGN}", "-")
    pointed = text.replace(",", ".")
    try:
        if _NOT_IN_NUMBERS.search(pointed):
            raise ValueError
        values = np.array(pointed.split("\n"), dtype=np.float64).reshape(len(lines), len(names))
    except ValueError:
        index, cell = next(
            (index, cell)
            for index, cell in enumerate(cells)
            if not _NUMBER.fullmatch(cell.replace("\N{MINUS SIGN}", "-"))
        )
        if _GROUPED.fullmatch(cell):
            raise fault(index, "has thousands separators; write it without them") from None
        raise fault(index, "is not a number" if cell else "the cell is empty") from None
    for huge in np.flatnonzero(~np.isfinite(values))[:1]:
        raise fault(int(huge), "is too large")
    if doubt := _doubtful(text, delimiter):
        whole, part = re.split("[.,]", doubt[0])
        raise fault(
            text.count("\n", 0, doubt.start()),
            f"may mean {whole}{part} or have three decimals; write {whole}{part} or {doubt[0]}0",
        )
    return values


def _doubtful(text: str, delimiter: str | None) -> re.Match[str] | None:
    """The first number such as 1,234 whose mark the table's other numbers do not explain."""
    if "," not in text and delimiter != ";":
        return None
    thousands = {mark: rf"[-+]?[1-9][0-9]{{0,2}}[{mark}][0-9]{{3}}$" for mark in ",."}
    decimal = {
        mark
        for mark, pattern in thousands.items()
        if mark in text and re.search(rf"(?m)^(?!{pattern})[-+0-9]*+[{mark}]", text)
    }
    for mark, pattern in thousands.items():
        if mark in text and decimal != {mark} and (found := re.search(f"(?m)^{pattern}", text)):
            return found
    return None


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    """Write numbers in full, NaN and None as empty cells, and text so that it stays text."""
    text = "".join((",".join(map(_cell, row)) or '""') + "\n" for row in chain([header], rows))
    # Excel needs the mark to see UTF-8, while scripts are better off without it.
    write_bytes(path, text.encode("utf-8" if text.isascii() else "utf-8-sig"))


def _cell(value: Any) -> str:
    if isinstance(value, float | np.floating):
        # A spreadsheet would take -inf for a formula.
        return "" if math.isnan(value) else "'-inf" if value == -math.inf else repr(float(value))
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if value is None or isinstance(value, int | np.integer):
        return "" if value is None else str(value)
    text = "'" * bool(_NOT_TEXT.match(str(value))) + str(value)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _unguarded(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _NOT_TEXT.match(cell, 1) else cell
