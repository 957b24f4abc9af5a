"""Answers as a table, in the columns that all commands share."""

from collections.abc import Iterable, Iterator
from typing import Any

from hpcrom.cli.text import error_figure, print_table
from hpcrom.rom.answers import Solution
from hpcrom.rom.model import Model


def answer_table(
    model: Model, answers: Iterable[Solution], derivatives: bool = False
) -> tuple[list[str], Iterator[list[Any]]]:
    """The header and the rows."""
    quantities = model.quantities
    pairs = [(output, name) for output in quantities for name in model.parameters] * derivatives
    header = [*model.parameters, "branch", *quantities, *(f"d{o}/d{n}" for o, n in pairs)]

    def row(a: Solution) -> list[Any]:
        values = map(a.quantities().get, quantities)
        slopes = [(a.derivatives or {}).get(output, {}).get(name) for output, name in pairs]
        rest = a.stable, a.error_estimate, a.cluster, a.iterations, a.status
        return [*a.parameters.values(), a.branch or None, *values, *slopes, *rest]

    return [*header, "stable", "error_estimate", "cluster", "iterations", "status"], map(
        row, answers
    )


def print_answers(model: Model, answers: Iterable[Solution], derivatives: bool = False) -> None:
    header, rows = answer_table(model, answers, derivatives)
    print_table(header, ([*row[:-4], error_figure(row[-4]), *row[-3:]] for row in rows))
