"""Plain tables and JSON on stdout. It imports nothing heavy, for the sake of `hpcrom solve`."""

import json
import math
import sys
from collections.abc import Iterable, Sequence
from typing import Any


def speaks() -> bool:
    """False on all ranks but one."""
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi is None or mpi.COMM_WORLD.rank == 0


def shown(value: Any) -> str:
    """A cell of a table. It is "-" for what is missing, and has no control characters."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    text = f"{value:.8g}" if isinstance(value, float) else str(value)
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def error_figure(value: float | None) -> str:
    """An error, with the two digits that it deserves."""
    return "-" if value is None or math.isnan(value) else f"{value:.1e}"


def complex_figure(rate: Sequence[float]) -> str:
    """A pair of a real and an imaginary part, such as "-0.1+2i". A real number stays one."""
    real, imaginary = rate
    return f"{real:.8g}{imaginary:+.8g}i" if imaginary else f"{real:.8g}"


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    cells = [[shown(value) for value in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  ".join(map(str.ljust, row, widths)).rstrip())


def print_without_empty_last_column(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """As `print_table`, but it leaves out the last column if no row has anything in it."""
    columns = len(header) if any(row[-1] for row in rows) else len(header) - 1
    print_table(header[:columns], (row[:columns] for row in rows))


def print_json(value: Any) -> None:
    """A list has one item to a line, so that long ones stay quick to write and to search."""
    if isinstance(value, list) and value:
        print("[" + ",\n ".join(json.dumps(item, allow_nan=False) for item in value) + "]")
    else:
        print(json.dumps(value, indent=2, allow_nan=False))


def warn(message: str) -> None:
    sys.stderr.write(f"warning: {message}\n")  # In one piece, as mpiexec mixes it with stdout.
