"""Reads a distribution such as normal(36, 3): a name from a table, and plain numbers."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

from scipy import stats

from hpcrom.cli.options import known_name, numbers
from hpcrom.errors import InputError, excerpt


class _Family(NamedTuple):
    """A family of distributions.

    Attributes:
        arguments, rule: their names, and in words what they must satisfy.
        obeys: whether given values do.
        freeze: makes SciPy's frozen distribution of such values.
    """

    arguments: str
    rule: str
    obeys: Callable[..., bool]
    freeze: Callable[..., Any]


_FAMILIES = {
    "normal": _Family("MEAN,STD", "STD > 0", lambda _, s: s > 0, stats.norm),
    "uniform": _Family(
        "LOW,HIGH", "LOW < HIGH", lambda a, b: a < b, lambda a, b: stats.uniform(a, b - a)
    ),
    "lognormal": _Family(
        "MEDIAN,SIGMA",
        "both > 0",
        lambda m, s: min(m, s) > 0,
        lambda m, s: stats.lognorm(s, scale=m),
    ),
    "loguniform": _Family("LOW,HIGH", "0 < LOW < HIGH", lambda a, b: 0 < a < b, stats.loguniform),
    "triangular": _Family(
        "LOW,MODE,HIGH",
        "LOW <= MODE <= HIGH and LOW < HIGH",
        lambda a, m, b: a <= m <= b and a < b,
        lambda a, m, b: stats.triang((m - a) / (b - a), a, b - a),
    ),
    "truncnormal": _Family(
        "MEAN,STD,LOW,HIGH",
        "STD > 0 and LOW < HIGH",
        lambda _, s, a, b: s > 0 and a < b,
        lambda m, s, a, b: stats.truncnorm((a - m) / s, (b - m) / s, m, s),
    ),
}
FORMS = ", ".join(f"{name}({family.arguments})" for name, family in _FAMILIES.items())


def read_distribution(text: str) -> Any:
    """A frozen distribution, or one number."""
    values = numbers(text, ",")
    if len(values) == 1:
        return values[0]
    call = re.fullmatch(r"(\w+)\s*\((.*)\)", text)
    if call is None:
        raise InputError(f"cannot read '{excerpt(text)}'; write a number, or one of: {FORMS}")
    name = known_name("distribution", call[1], _FAMILIES)
    family = _FAMILIES[name]
    values = numbers(call[2], ",")
    if len(values) != family.arguments.count(",") + 1 or not family.obeys(*values):
        raise InputError(
            f"cannot use '{excerpt(text)}'; write {name}({family.arguments}) with {family.rule}"
        )
    return family.freeze(*values)
