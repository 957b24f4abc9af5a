"""Writes batches of answers as CSV, as JSON or as a printed table."""

import codecs
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Protocol, TextIO

import numpy as np

from hpcrom._files import replacing
from hpcrom.cli.answers import TableLayout
from hpcrom.cli.streaming.batches import AnswerBatch
from hpcrom.cli.streaming.lines import (
    Column,
    csv_lines,
    json_lines,
    printed_columns,
    printed_spectra,
)
from hpcrom.cli.streaming.spool import Spool
from hpcrom.cli.text import shown
from hpcrom.rom.model import Model
from hpcrom.study.tables import csv_cell, csv_encoding

_BYTES_AT_ONCE = 2**20


class Writer(Protocol):
    def write(self, batch: AnswerBatch) -> None: ...


@contextmanager
def writers(
    model: Model, layout: TableLayout, *, csv: Path | None, as_json: bool
) -> Iterator[list[Writer]]:
    """Yields those that are asked for. A CSV file gets its name once the block has ended well."""
    with _Stdout() as stdout, _Stdout() as spectra:
        printer = _Json(stdout) if as_json else _Text(layout, stdout, spectra)
        if csv is None:
            if as_json:
                stdout.release()
            yield [printer]
        else:
            # JSON waits for the file, which a reader that closes the pipe must not cut short.
            header = layout.header + layout.rate_header
            encoding = csv_encoding("".join([*header, *model.branches]))
            with replacing(csv) as path, path.open("w", encoding=encoding, newline="") as file:
                table = _Csv(layout, file)
                yield [table, printer] if as_json else [table]
        printer.finish()


class _Stdout(Spool):
    """Text for stdout, which is held back until it is released."""

    is_released = False

    def print(self, text: str) -> None:
        if self.is_released:
            print(text, end="", flush=True)
        else:
            self.write(text.encode())

    def release(self) -> None:
        if not self.is_released:
            self.is_released = True
            sys.stdout.writelines(codecs.iterdecode(self.blocks(_BYTES_AT_ONCE), "utf-8"))


class _Csv:
    def __init__(self, layout: TableLayout, file: TextIO) -> None:
        self._layout = layout
        self._file = file
        file.write(",".join(map(csv_cell, layout.header + layout.rate_header)) + "\n")

    def write(self, batch: AnswerBatch) -> None:
        lines = batch.in_order(csv_lines(part, self._layout) for part in batch.parts)
        self._file.write("\n".join([*lines, ""]))


class _Json:
    """A list with one answer to a line."""

    def __init__(self, stdout: _Stdout) -> None:
        self._stdout = stdout
        self._is_empty = True

    def write(self, batch: AnswerBatch) -> None:
        if batch.parts:
            self._stdout.print("[" if self._is_empty else ",\n ")
            self._stdout.print(",\n ".join(batch.in_order(map(json_lines, batch.parts))))
            self._is_empty = False

    def finish(self) -> None:
        self._stdout.release()
        self._stdout.print("[]\n" if self._is_empty else "]\n")


class _Text:
    """A table of the answers, and one of their rates. If all are outside, it prints nothing."""

    def __init__(self, layout: TableLayout, stdout: _Stdout, spectra: _Stdout) -> None:
        self._layout = layout
        self._stdout = stdout
        self._spectra = spectra
        self._answers = _AlignedTable(layout.header, stdout.print)
        self._rates = _AlignedTable(layout.spectrum_header, spectra.print)

    def write(self, batch: AnswerBatch) -> None:
        if not batch.parts:
            return
        if any(part.exists.any() for part in batch.parts):
            self._stdout.release()
        self._answers.add([printed_columns(part, self._layout) for part in batch.parts], batch.rows)
        if self._layout.rate_count:
            columns, known = zip(*map(printed_spectra, batch.parts), strict=True)
            pairs = zip(batch.rows, known, strict=True)
            self._rates.add(list(columns), [rows.repeat(own.sum(axis=1)) for rows, own in pairs])

    def finish(self) -> None:
        if self._stdout.is_released and self._layout.rate_count:
            self._stdout.print("\n")
            self._spectra.release()


class _AlignedTable:
    """Prints rows as they come. Each column is as wide as its widest cell so far."""

    def __init__(self, header: list[str], output: Callable[[str], None]) -> None:
        self._header: tuple[str, ...] | None = tuple(map(shown, header))
        self._widths = [len(name) for name in self._header]
        self._output = output

    def add(self, parts: list[list[Column]], places: list[np.ndarray]) -> None:
        """Prints the rows of all parts, which are given by columns, sorted by their `places`."""
        for columns in parts:
            widest = (max(map(len, column), default=0) for column in columns)
            self._widths = list(map(max, self._widths, widest))
        pattern = "  ".join([*(f"%-{width}s" for width in self._widths[:-1]), "%s\n"])
        if self._header is not None:
            self._output(pattern % self._header)
            self._header = None
        lines = [pattern % row for columns in parts for row in zip(*columns, strict=True)]
        order = np.argsort(np.concatenate(places), kind="stable")
        self._output("".join([lines[number] for number in order.tolist()]))
