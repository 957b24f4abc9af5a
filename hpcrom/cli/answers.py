"""Answers as a table, in the columns that all commands share."""

from collections.abc import Iterable, Iterator
from typing import Any

from hpcrom.cli.text import error_figure, print_table
from hpcrom.rom.answers import Solution
from hpcrom.rom.model import Model

_LAST_COLUMNS = ("stable", "error_estimate", "cluster", "iterations", "status")


def answer_table(
    model: Model, answers: Iterable[Solution], derivatives: bool = False
) -> tuple[list[str], Iterator[list[Any]]]:
    """The header, and a row for each answer. A quantity that an answer lacks is None."""
    quantities = model.quantities
    pairs = []
    if derivatives:
        pairs = [(quantity, name) for quantity in quantities for name in model.parameters]
    slopes_header = [f"d{quantity}/d{name}" for quantity, name in pairs]
    header = [*model.parameters, "branch", *quantities, *slopes_header, *_LAST_COLUMNS]

    def row(answer: Solution) -> list[Any]:
        values = map(answer.quantities().get, quantities)
        slopes = [
            (answer.derivatives or {}).get(quantity, {}).get(name) for quantity, name in pairs
        ]
        last = [getattr(answer, column) for column in _LAST_COLUMNS]
        return [*answer.parameters.values(), answer.branch or None, *values, *slopes, *last]

    return header, map(row, answers)


def print_answers(model: Model, answers: Iterable[Solution], derivatives: bool = False) -> None:
    """Prints the `answer_table`, with only two digits of each error estimate."""
    header, lazy_rows = answer_table(model, answers, derivatives)
    rows = list(lazy_rows)
    column = _LAST_COLUMNS.index("error_estimate") - len(_LAST_COLUMNS)
    for row in rows:
        row[column] = error_figure(row[column])
    print_table(header, rows)
