"""Interval bounds hold every value of a formula, and are tight where it is monotone."""

import numpy as np
import pytest

from hpcrom.symbolic.expressions import Expression
from hpcrom.symbolic.intervals import Interval, enclosures
from hpcrom.symbolic.parser import COMPARISONS, FUNCTIONS

EDGES = np.linspace(-4, 4, 24)
FORMULAS = [
    *(f"{name}(a - b)" for name, count in FUNCTIONS.items() if count == 1),
    *(f"{name}(a, b - 1)" for name, count in FUNCTIONS.items() if count == 2),
    *(f"a * (a {sign} b)" for sign in (*COMPARISONS, "and", "or")),
    *(
        "not a > b",
        "-a**3 + a * a * b",
        "b / a",
        "a**-1",
        "a**-2",
        "a**b",
        "b**a",
        "a**0.5",
        "a**0",
    ),
]


def bounds(text, b):
    program = Expression.parse(text).program
    _, in_cells = enclosures(program, "a", EDGES, {"b": Interval(*np.array(b))})
    return in_cells.low[-1], in_cells.high[-1]


@pytest.mark.parametrize("b", [(0.3, 0.3), (0.2, 1.3)])
@pytest.mark.parametrize("text", FORMULAS)
def test_bounds_hold_all_values(text, b):
    a = np.linspace(EDGES[:-1], EDGES[1:], 40)
    values = Expression.parse(text)({"a": a, "b": np.linspace(*b, 7)[:, None, None]})
    low, high = bounds(text, b)
    inside = (low - 1e-12 <= values) & (values <= high + 1e-12)
    assert inside[np.isfinite(values)].all()


def test_bounds_are_exact_where_a_formula_is_monotone():
    low, high = bounds("a * a - 10 * a", (0.0, 0.0))
    values = EDGES * EDGES - 10 * EDGES
    assert low == pytest.approx(values[1:]) and high == pytest.approx(values[:-1])


def test_a_product_of_equal_factors_is_a_power():
    low, _ = bounds("b * (b * (b * b)) + 0 * a", (-1.0, 1.0))
    assert (low == 0).all()
