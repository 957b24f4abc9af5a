"""Answers as a table, in the columns that all commands share."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from hpcrom.analysis.box import quantities_and_rate
from hpcrom.cli.text import complex_figure, error_figure, print_table
from hpcrom.rom.answers import Solution
from hpcrom.rom.model import Model

LAST_COLUMNS = ("stable", "error_estimate", "cluster", "iterations", "status")
_PARTS_OF_A_RATE = ("real", "imag", "error")


@dataclass(frozen=True)
class TableLayout:
    """The columns of a model's answers. `slopes` are pairs of a quantity and a parameter."""

    parameters: list[str]
    quantities: list[str]
    slopes: list[tuple[str, str]]
    rate_count: int

    @classmethod
    def of(cls, model: Model, derivatives: bool, rates: bool) -> "TableLayout":
        parameters = list(model.parameters)
        quantities = quantities_and_rate(model) if rates else list(model.quantities)
        slopes = []
        if derivatives:
            slopes = [(quantity, name) for quantity in quantities for name in parameters]
        rate_count = max(own.count for own in model.queries.rates) if rates else 0
        return cls(parameters, quantities, slopes, rate_count)

    @property
    def header(self) -> list[str]:
        """That of the columns that all tables have."""
        slopes = [f"d{quantity}/d{name}" for quantity, name in self.slopes]
        return [*self.parameters, "branch", *self.quantities, *slopes, *LAST_COLUMNS]

    @property
    def rate_header(self) -> list[str]:
        """That of the further columns of a CSV file."""
        return [f"rate{k}.{part}" for k in range(self.rate_count) for part in _PARTS_OF_A_RATE]

    @property
    def spectrum_header(self) -> list[str]:
        """That of the printed table with a row for each rate."""
        return [*self.parameters, "branch", "mode", "rate", "error"]

    def row(self, answer: Solution) -> list[Any]:
        """The cells under the `header`."""
        values = map(answer.quantities().get, self.quantities)
        known = answer.derivatives or {}
        slopes = [known.get(quantity, {}).get(name) for quantity, name in self.slopes]
        last = [getattr(answer, column) for column in LAST_COLUMNS]
        return [*answer.parameters.values(), answer.branch or None, *values, *slopes, *last]


def answer_table(
    model: Model, answers: Iterable[Solution], derivatives: bool = False, rates: bool = False
) -> tuple[list[str], Iterator[list[Any]]]:
    """The header, and a row for each answer. A quantity that an answer lacks is None.

    With `rates`, "growth_rate" is a quantity, and each rate adds three columns at the end.
    """
    layout = TableLayout.of(model, derivatives, rates)
    rows = ([*layout.row(own), *_rate_cells(own, layout.rate_count)] for own in answers)
    return layout.header + layout.rate_header, rows


def print_answers(
    model: Model, answers: Iterable[Solution], derivatives: bool = False, rates: bool = False
) -> None:
    """Prints the `answer_table`, with only two digits of each error estimate.

    With `rates`, these follow in a table of their own, with a row for each.
    """
    layout = TableLayout.of(model, derivatives, rates)
    answers = list(answers)
    rows = [layout.row(answer) for answer in answers]
    column = LAST_COLUMNS.index("error_estimate") - len(LAST_COLUMNS)
    for row in rows:
        row[column] = error_figure(row[column])
    print_table(layout.header, rows)
    if rates:
        print()
        print_table(layout.spectrum_header, [row for own in answers for row in _rate_rows(own)])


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
