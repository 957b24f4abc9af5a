"""Tables of parameter points as spreadsheets save them, and CSV that is safe to open in one."""

import csv
import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcrom._files import write_bytes
from hpcrom.errors import InputError, excerpt
from hpcrom.study.text import read_lines

MAX_BYTES = 256 * 2**20
MAX_TITLE_LINES = 100
MAX_HEADER_LENGTH = 100_000
CELLS_PER_PART = 2**16
BRANCH = "branch"

_DELIMITERS = ("\t", ";", ",", "|")
_NUMBER = re.compile(r"[-+]?(?:[0-9]++[.,]?[0-9]*+|[.,][0-9]++)(?:[eE][-+]?[0-9]++)?")
_NOT_IN_NUMBERS = re.compile(r"[^-+.eE0-9\n]")
_GROUPED = re.compile(r"[-+]?[0-9]{1,3}(?:[.,'\u2019\s][0-9]{3})+(?:[.,][0-9]*)?")
"""A number with thousands separators."""
# What a spreadsheet would take for a formula, number, date or truth value.
_NOT_TEXT = re.compile(
    r"[-+=@'\s\d#($\uff0b\uff0d\uff1d\uff20]|[.,]\d|(?:true|false)\s*$"
    r"|(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-/ ]?\d+$",
    re.IGNORECASE,
)
_NEEDS_QUOTES = re.compile(r'[,;|"\t\r\n]')


@dataclass(frozen=True)
class PointTable:
    """`points` is (rows, parameters). Each row has its line, and its branch if it names one."""

    points: NDArray[np.float64]
    branches: list[str | None]
    lines: list[int]


@dataclass(frozen=True)
class _Header:
    """The row of names. `end` is the number of its last line. One column has no `delimiter`."""

    cells: list[str]
    delimiter: str | None
    end: int


class _TableError(InputError):
    """A fault within a table, whose message does not yet name the file."""


class _DecimalMarks:
    """Watches for numbers such as 1,234, whose mark may as well separate thousands.

    A mark is not in doubt if it is the only one that other numbers, such as 0,5, show to be
    decimal; nor is a point in a table with no comma or semicolon.
    """

    def __init__(self, delimiter: str | None) -> None:
        self._commas_may_be_decimal = delimiter == ";"
        self._decimal: set[str] = set()
        self._first_in_doubt: dict[str, _TableError] = {}

    def note(self, text: str, fault: Callable[[int, str], _TableError]) -> None:
        """Look at more numbers, one on each line. `fault` makes the error for one, by its index."""
        self._commas_may_be_decimal |= "," in text
        for mark in ",.":
            thousands = rf"[-+]?[1-9][0-9]{{0,2}}[{mark}][0-9]{{3}}$"
            if mark not in text:
                continue
            if re.search(rf"(?m)^(?!{thousands})[-+0-9]*+[{mark}]", text):
                self._decimal.add(mark)
            if mark not in self._first_in_doubt and (found := re.search(f"(?m)^{thousands}", text)):
                digits = found[0].replace(mark, "")
                self._first_in_doubt[mark] = fault(
                    text.count("\n", 0, found.start()),
                    f"may mean {digits} or have three decimals; write {digits} or {found[0]}0",
                )

    def refuse_doubt(self) -> None:
        """After the last number, raise the error for the first that has two meanings, if any."""
        for mark in ",." if self._commas_may_be_decimal else "":
            if mark in self._first_in_doubt and self._decimal != {mark}:
                raise self._first_in_doubt[mark]


def read_points(path: Path, names: Sequence[str]) -> PointTable:
    """Read the columns `names` of a CSV or TSV file, and the column `branch` if it has one."""
    parts = list(read_in_parts(path, names, MAX_BYTES))
    return PointTable(
        points=np.concatenate([part.points for part in parts]),
        branches=[branch for part in parts for branch in part.branches],
        lines=[line for part in parts for line in part.lines],
    )


def read_in_parts(
    path: Path, names: Sequence[str], limit: float = math.inf
) -> Iterator[PointTable]:
    """Do what `read_points` does, some thousand rows at a time, for a file of up to `limit` bytes.

    Only the whole table tells whether 1,234 has one meaning. So no part is sure before the last.
    """
    lines = read_lines(path, limit)
    top = list(islice(lines, MAX_TITLE_LINES + 1))
    try:
        header = _find_header(top, names)
        wanted = list(dict.fromkeys([*names, BRANCH]))
        columns = [column for name in wanted for column in _column(header, name, wanted)]
        marks = _DecimalMarks(header.delimiter)
        empty = True
        for cells, line_numbers in _rows(chain(top[header.end :], lines), header, columns):
            empty = False
            branches: list[str | None] = [None] * len(line_numbers)
            if len(columns) > len(names):
                of_branch = slice(len(names), None, len(columns))
                plain = {cell: _unguarded(cell) or None for cell in set(cells[of_branch])}
                branches = [plain[cell] for cell in cells[of_branch]]
                del cells[of_branch]
            yield PointTable(_values(cells, line_numbers, names, marks), branches, line_numbers)
        if empty:
            raise _TableError(f"there are no points below the header on line {header.end}")
        marks.refuse_doubt()
    except _TableError as error:
        raise InputError(f"{path}: {error}") from None


def _find_header(lines: list[str], names: Sequence[str]) -> _Header:
    """Return the row near the top that names all parameters, under whichever delimiter.

    A title may happen to name them all too, so of several such rows in succession the last counts.
    If there is none, the error describes the row that names the most.
    """
    declared = re.fullmatch(r'"?sep=(.)"?[,;\t ]*', lines[0].rstrip("\n"), re.IGNORECASE)
    delimiters = [declared[1]] if declared and declared[1] != '"' else _DELIMITERS
    top = [line.rstrip("\n")[:MAX_HEADER_LENGTH] + "\n" for line in lines]
    best = None
    best_lacks = list(names)
    for start, line in enumerate(top):
        if not line.strip(" \t\n;,"):
            continue
        readings = (_split_header(top, start, delimiter) for delimiter in delimiters)
        headers = [header for header in readings if header is not None]
        lacking = [[name for name in names if not _matches(h, name, names)] for h in headers]
        if not best_lacks and all(lacking):
            break
        for header, lacks in zip(headers, lacking, strict=True):
            if len(lacks) < len(best_lacks) or not lacks:
                best = header
                best_lacks = lacks
    if best is None:
        raise _TableError(
            f"no header in its first {MAX_TITLE_LINES} lines names the parameters; "
            f"it needs a line such as: {','.join(names)}"
        )
    if best_lacks:
        raise _TableError(
            f"line {best.end}: the header has no column {', '.join(best_lacks)}; "
            f"it has: {excerpt(', '.join(best.cells), 200)}"
        )
    return best


def _split_header(lines: list[str], start: int, delimiter: str) -> _Header | None:
    """Read the row that begins at index `start` as a header, or return None if it is no CSV."""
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
    """Return the columns of this name, which is one of `names`.

    Another letter case counts only if no column has the exact name, and no other name is alike.
    """
    exact = [i for i, cell in enumerate(header.cells) if cell == name]
    if exact or sum(other.casefold() == name.casefold() for other in names) > 1:
        return exact
    return [i for i, cell in enumerate(header.cells) if cell.casefold() == name.casefold()]


def _column(header: _Header, name: str, names: Sequence[str]) -> list[int]:
    """Return the one column of this name in a list, which is empty if there is none."""
    found = _matches(header, name, names)
    if len(found) > 1:
        raise _TableError(f"line {header.end}: {len(found)} columns are named {name}; keep one")
    return found


def _rows(
    body: Iterable[str], header: _Header, columns: list[int]
) -> Iterator[tuple[list[str], list[int]]]:
    """Yield in parts the cells of these columns, row after row, and the line number of each row."""
    reader = csv.reader(
        body, delimiter=header.delimiter or "\t", skipinitialspace=True, strict=True
    )
    width = len(header.cells)
    cells: list[str] = []
    line_numbers: list[int] = []
    line = header.end + 1
    try:
        for row in reader:
            # Empty rows are passed over. The first test only saves the time of the second.
            if (row and row[0].strip()) or "".join(row).strip():
                if len(row) > width:
                    _check_surplus(row, header, columns, line)
                while len(row) < width:
                    row.append("")
                for column in columns:
                    cells.append(row[column].strip())
                line_numbers.append(line)
                if len(cells) >= CELLS_PER_PART:
                    yield cells, line_numbers
                    cells = []
                    line_numbers = []
            line = header.end + reader.line_num + 1
    except csv.Error:
        raise _TableError(f"line {line}: a cell is too long, or its quotes do not pair") from None
    if cells:
        yield cells, line_numbers


def _check_surplus(row: list[str], header: _Header, columns: list[int], line: int) -> None:
    """Refuse a row that is longer than the header, unless its surplus cells are harmless."""
    width = len(header.cells)
    commas = header.delimiter == ","
    # A decimal comma pushes a number into a last column that was meant to be empty.
    pushed = commas and width - 1 not in columns and _NUMBER.fullmatch(row[width - 1].strip())
    if pushed or "".join(row[width:]).strip():
        cause = f"line {line} has {len(row)} cells, but the header has {width}"
        if commas:
            cause += "; write decimals with a point, or separate the columns with semicolons"
        raise _TableError(cause)


def _values(
    cells: list[str], lines: list[int], names: Sequence[str], marks: _DecimalMarks
) -> NDArray[np.float64]:
    """Convert cells, row after row, to numbers (rows, names). `lines` has each row's number.

    All cells are joined and converted at once, and only a fault is looked for cell by cell.
    """

    def fault(index: int, cause: str) -> _TableError:
        row, column = divmod(index, len(names))
        value = f"'{excerpt(cells[index])}' " if cells[index] else ""
        return _TableError(f"line {lines[row]}, column {names[column]}: {value}{cause}")

    text = "\n".join(cells).replace("\N{MINUS SIGN}", "-")
    with_points = text.replace(",", ".")
    try:
        if _NOT_IN_NUMBERS.search(with_points):
            raise ValueError
        values = np.array(with_points.split("\n"), dtype=np.float64).reshape(len(lines), len(names))
    except ValueError:
        index, cell = next(
            (index, cell)
            for index, cell in enumerate(cells)
            if not _NUMBER.fullmatch(cell.replace("\N{MINUS SIGN}", "-"))
        )
        if _GROUPED.fullmatch(cell):
            raise fault(index, "has thousands separators; write it without them") from None
        raise fault(index, "is not a number" if cell else "the cell is empty") from None
    overflowing = np.flatnonzero(~np.isfinite(values))
    if len(overflowing):
        raise fault(int(overflowing[0]), "is too large")
    marks.note(text, fault)
    return values


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    """Write numbers in full, NaN and None as empty cells, and text so that it stays text."""
    text = "".join((",".join(map(csv_cell, row)) or '""') + "\n" for row in chain([header], rows))
    write_bytes(path, text.encode(csv_encoding(text)))


def csv_encoding(text: str) -> str:
    """Excel needs a byte-order mark to see UTF-8, while scripts are better off without it."""
    return "utf-8" if text.isascii() else "utf-8-sig"


def csv_cell(value: Any) -> str:
    """Return a value as a cell. Text that a spreadsheet would convert is guarded by a leading '."""
    if isinstance(value, float | np.floating):
        if math.isnan(value):
            return ""
        return "'-inf" if value == -math.inf else repr(float(value))  # -inf looks like a formula.
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, int | np.integer):
        return str(value)
    text = "" if value is None else str(value)
    if _NOT_TEXT.match(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _unguarded(cell: str) -> str:
    """Drop the leading ' that `csv_cell` may have given to a text."""
    return cell[1:] if cell.startswith("'") and _NOT_TEXT.match(cell, 1) else cell
