"""Answers as a table, in the columns that all commands share."""

from collections.abc import Iterable, Iterator
from typing import Any

from hpcrom.analysis.box import quantities_and_rate
from hpcrom.cli.text import complex_figure, error_figure, print_table
from hpcrom.rom.answers import Solution
from hpcrom.rom.model import Model

_LAST_COLUMNS = ("stable", "error_estimate", "cluster", "iterations", "status")
_PARTS_OF_A_RATE = ("real", "imag", "error")


def answer_table(
    model: Model, answers: Iterable[Solution], derivatives: bool = False, rates: bool = False
) -> tuple[list[str], Iterator[list[Any]]]:
    """The header, and a row for each answer. A quantity that an answer lacks is None.

    With `rates`, "growth_rate" is a quantity, and each rate adds three columns at the end.
    """
    header, rows = _table(model, answers, derivatives, rates)
    count = max(own.count for own in model.queries.rates) if rates else 0
    header += [f"rate{k}.{part}" for k in range(count) for part in _PARTS_OF_A_RATE]
    return header, ([*row, *_rate_cells(answer, count)] for answer, row in rows)


def print_answers(
    model: Model, answers: Iterable[Solution], derivatives: bool = False, rates: bool = False
) -> None:
    """Prints the `answer_table`, with only two digits of each error estimate.

    With `rates`, these follow in a table of their own, with a row for each.
    """
    header, lazy_rows = _table(model, answers, derivatives, rates)
    rows = list(lazy_rows)
    column = _LAST_COLUMNS.index("error_estimate") - len(_LAST_COLUMNS)
    for _, row in rows:
        row[column] = error_figure(row[column])
    print_table(header, [row for _, row in rows])
    if rates:
        print()
        spectra = [row for answer, _ in rows for row in _rate_rows(answer)]
        print_table([*model.parameters, "branch", "mode", "rate", "error"], spectra)


def _rates(answer: Solution) -> Iterator[tuple[list[float], float]]:
    """Each growth rate of an answer, with its error."""
    return zip(answer.growth_rates or [], answer.growth_rate_errors or [], strict=True)


def _rate_cells(answer: Solution, count: int) -> list[float | None]:
    """The parts of so many rates, with None for those that the answer lacks."""
    cells: list[float | None] = [part for rate, error in _rates(answer) for part in (*rate, error)]
    return cells + [None for _ in range(count * len(_PARTS_OF_A_RATE) - len(cells))]


def _rate_rows(answer: Solution) -> Iterator[list[Any]]:
    where = [*answer.parameters.values(), answer.branch]
    for k, (rate, error) in enumerate(_rates(answer)):
        yield [*where, k, complex_figure(rate), error_figure(error)]


def _table(
    model: Model, answers: Iterable[Solution], derivatives: bool, rates: bool
) -> tuple[list[str], Iterator[tuple[Solution, list[Any]]]]:
    """The header of the columns that all tables have, and each answer with its row."""
    quantities = quantities_and_rate(model) if rates else model.quantities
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

    return header, ((answer, row(answer)) for answer in answers)
