"""The answers of one branch as lines of CSV or JSON, or as the cells of a printed table.

They are made a column at a time, and are what `cli.answers` and `Solution.to_dict` give for each.
"""

import json
from typing import Any

import numpy as np

from hpcrom.cli.answers import TableLayout
from hpcrom.cli.streaming.batches import stability
from hpcrom.cli.streaming.columns import by_code, in_full, rounded, whole
from hpcrom.cli.text import complex_figure, shown
from hpcrom.rom.answers import Solutions
from hpcrom.study.domain import Array, Mask
from hpcrom.study.tables import csv_cell

Column = list[str]
_STABILITIES = (False, True, None)
"""What the codes of `stability` stand for."""


def csv_lines(many: Solutions, layout: TableLayout) -> list[str]:
    def numbers(values: Array | None) -> Column:
        return [""] * len(many) if values is None else in_full(values, csv_cell)

    columns = [
        *map(numbers, many.parameters.values()),
        [csv_cell(many.branch)] * len(many),
        *map(numbers, _values(many, layout)),
        by_code(stability(many), [csv_cell(own) for own in _STABILITIES]),
        numbers(many.error_estimate),
        whole(many.cluster),
        whole(many.iterations),
        many.status.tolist(),
        *map(numbers, _parts_of_rates(many, layout.rate_count)),
    ]
    return list(map(",".join, zip(*columns, strict=True)))


def printed_columns(many: Solutions, layout: TableLayout) -> list[Column]:
    """The cells under the layout's `header`."""

    def numbers(values: Array | None) -> Column:
        return [shown(None)] * len(many) if values is None else rounded(values, "%.8g")

    return [
        *map(numbers, many.parameters.values()),
        [shown(many.branch or None)] * len(many),
        *map(numbers, _values(many, layout)),
        by_code(stability(many), [shown(own) for own in _STABILITIES]),
        rounded(many.error_estimate, "%.1e"),
        whole(many.cluster),
        whole(many.iterations),
        many.status.tolist(),
    ]


def printed_spectra(many: Solutions) -> tuple[list[Column], Mask]:
    """The cells under the layout's `spectrum_header`, and the mask of the rates that they show."""
    assert many.growth_rates is not None and many.growth_rate_errors is not None
    known = _known_rates(many)
    answers, _ = np.nonzero(known)
    columns = [
        *(by_code(answers, rounded(values, "%.8g")) for values in many.parameters.values()),
        [shown(many.branch)] * len(answers),
        whole(known.cumsum(axis=1)[known] - 1),
        list(map(complex_figure, many.growth_rates[known].tolist())),
        rounded(many.growth_rate_errors[known], "%.1e"),
    ]
    return columns, known


def json_lines(many: Solutions) -> list[str]:
    """The first answer gives the keys. One pattern then takes the values of each in turn."""
    members = {key: getattr(many, key) for key in many[0].to_dict()}
    members["branch"] = many.branch or None
    members["stable"] = by_code(stability(many), [json.dumps(own) for own in _STABILITIES])
    if many.growth_rates is not None and many.growth_rate_errors is not None:
        known = _known_rates(many)
        pairs = zip(*map(_json_column, many.growth_rates[known].T), strict=True)
        members["growth_rates"] = _json_lists(list(map("[%s, %s]".__mod__, pairs)), known)
        errors = _json_column(many.growth_rate_errors[known])
        members["growth_rate_errors"] = _json_lists(errors, known)
    columns: list[Column] = []
    pattern = _json_pattern(members, columns)
    return list(map(pattern.__mod__, zip(*columns, strict=True)))


def _json_pattern(value: Any, columns: list[Column]) -> str:
    """The JSON of a value, with "%s" for each array or column in it. Those join the `columns`."""
    if isinstance(value, dict):
        items = (
            f"{_json_pattern(key, columns)}: {_json_pattern(item, columns)}"
            for key, item in value.items()
        )
        return "{" + ", ".join(items) + "}"
    if isinstance(value, list | np.ndarray):
        columns.append(value if isinstance(value, list) else _json_column(value))
        return "%s"
    return json.dumps(value).replace("%", "%%")


def _json_column(values: np.ndarray) -> Column:
    if values.dtype.kind == "f":
        return in_full(values, lambda _: "null")
    if values.dtype.kind == "b":
        return by_code(values, ["false", "true"])
    items = values.tolist()
    texts = {item: json.dumps(item) for item in set(items)}
    return list(map(texts.__getitem__, items))


def _json_lists(items: Column, known: Mask) -> Column:
    """A list for each row of `known`, of as many of the items as that row has."""
    ends = known.sum(axis=1).cumsum().tolist()
    bounds = zip([0, *ends], ends, strict=False)
    return [f"[{', '.join(items[start:end])}]" for start, end in bounds]


def _values(many: Solutions, layout: TableLayout) -> list[Array | None]:
    """The quantities and their derivatives, with None for those that this branch lacks."""
    quantities = many.quantities()
    derivatives = many.derivatives or {}
    slopes = [derivatives.get(quantity, {}).get(name) for quantity, name in layout.slopes]
    return [*map(quantities.get, layout.quantities), *slopes]


def _known_rates(many: Solutions) -> Mask:
    assert many.growth_rates is not None
    return np.asarray(~np.isnan(many.growth_rates[:, :, 0]))


def _parts_of_rates(many: Solutions, count: int) -> Array:
    """The real part, imaginary part and error of so many rates: (3 count, answers), or NaN."""
    table = np.full((len(many), count, 3), np.nan)
    if many.growth_rates is not None and many.growth_rate_errors is not None:
        known = _known_rates(many)
        answers, _ = np.nonzero(known)
        places = known.cumsum(axis=1)[known] - 1
        table[answers, places, :2] = many.growth_rates[known]
        table[answers, places, 2] = many.growth_rate_errors[known]
    return table.reshape(len(many), -1).T
