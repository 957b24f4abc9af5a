"""Interval arithmetic: bounds on every node of a graph, while its inputs range over intervals.

Samples can miss a narrow bump of a formula, but bounds cannot. They may be too wide, where an input
occurs twice as in x - x. They are not rounded outwards, so they hold up to round-off. Only the
operators of a study's expressions are known here.
"""

from collections import Counter
from collections.abc import Callable, Mapping
from functools import cache, reduce
from typing import Any, NamedTuple

import numpy as np

from hpcrom.symbolic.expressions import Expression
from hpcrom.symbolic.graph import Program
from hpcrom.symbolic.operations import PARTIALS, Operations


class Interval(NamedTuple):
    """Lower and upper bounds, as arrays that broadcast. They are infinite if nothing is known."""

    low: Any
    high: Any


def enclosures(
    program: Program, name: str, edges: Any, others: Mapping[str, Interval]
) -> tuple[Interval, Interval]:
    """Bound each node while the input `name` lies at each of the sorted `edges`, and between them.

    The results have the shapes (nodes, edges) and (nodes, edges - 1). The remaining inputs range
    over their intervals in `others`.

    On a cell [l, r], the bounds of each node f are narrowed by the mean value theorem,

        f([l, r]) lies in f(l) + f'([l, r]) [0, r - l], and in f(r) - f'([l, r]) [0, r - l].

    So they are exact where f' keeps its sign, and elsewhere too wide by O((r - l)^2) only.
    """
    at_edges: list[Interval] = []
    in_cells: list[Interval] = []
    slopes: list[Interval | None] = []  # None stands for a node that does not depend on `name`.
    powers: list[Counter[int]] = []
    widths = Interval(0.0, np.diff(edges))
    with np.errstate(all="ignore"):
        for place, (operator, *operands) in enumerate(program.nodes):
            if operator == "*":
                powers.append(powers[operands[0]] + powers[operands[1]])
            else:
                powers.append(Counter([place]))
            slope = None
            if operator == "number":
                edge = cell = _as_interval(operands[0])
            elif operator == "name" and operands[0] == name:
                edge = Interval(edges, edges)
                cell = Interval(edges[:-1], edges[1:])
                slope = _as_interval(1.0)
            elif operator == "name":
                edge = cell = others[operands[0]]
            else:
                edge = cell = _apply(operator, operands, powers[place], at_edges)
                if any(slopes[i] is not None for i in operands):
                    cell = _apply(operator, operands, powers[place], in_cells)
                    slope = _slope(operator, cell, [(in_cells[i], slopes[i]) for i in operands])
                    edge = Interval(*(np.broadcast_to(bound, edges.shape) for bound in edge))
                    cell = _narrowed(cell, edge, _multiply(slope, widths))
            at_edges.append(edge)
            in_cells.append(cell)
            slopes.append(slope)
    return _stacked(at_edges, len(edges)), _stacked(in_cells, len(edges) - 1)


def _apply(
    operator: str, operands: list[int], powers: Counter[int], known: list[Interval]
) -> Interval:
    """Bound one operation on `known` nodes. For a product, `powers` counts each of its factors.

    A graph writes x^2 as x * x. Taken as a power again, that is not negative.
    """
    if operator == "*":
        return reduce(_multiply, (_whole_power(known[i], n) for i, n in powers.items()))
    result: Interval = INTERVALS[operator](*(known[i] for i in operands))
    return result


def _slope(
    operator: str, result: Interval, operands: list[tuple[Interval, Interval | None]]
) -> Interval:
    """Bound the derivative of an operation by the chain rule, from its operands and their slopes.

    An operation that can jump has an unbounded slope, unless its `result` is constant. So has one
    with a pole, across which tan falls although its derivative is positive.
    """
    if operator not in PARTIALS or operator == "atan2":
        steepest = np.where(result.low == result.high, 0.0, np.inf)
        return Interval(-steepest, steepest)
    values = dict(zip("ab", (value for value, _ in operands), strict=False))
    terms = [
        _multiply(_as_interval(partial(values, INTERVALS)), slope)
        for partial, (_, slope) in zip(_partials(operator), operands, strict=True)
        if slope is not None
    ]
    slope = reduce(_add, terms)
    pole = np.isinf(result.low) & np.isinf(result.high)
    return Interval(np.where(pole, -np.inf, slope.low), np.where(pole, np.inf, slope.high))


@cache
def _partials(operator: str) -> list[Expression]:
    return [Expression.parse(text) for text in PARTIALS[operator]]


def _narrowed(cell: Interval, edge: Interval, change: Interval) -> Interval:
    """Intersect a cell's bounds with what a `change` allows from its left and to its right edge."""
    low = np.fmax(edge.low[:-1] + change.low, edge.low[1:] - change.high)
    high = np.fmin(edge.high[:-1] + change.high, edge.high[1:] - change.low)
    return Interval(np.fmax(cell.low, low), np.fmin(cell.high, high))


def _stacked(intervals: list[Interval], size: int) -> Interval:
    bounds = np.empty((2, len(intervals), size))
    for row, interval in enumerate(intervals):
        bounds[0, row], bounds[1, row] = interval
    return Interval(*bounds)


def _as_interval(value: Interval | float) -> Interval:
    return value if isinstance(value, Interval) else Interval(np.float64(value), np.float64(value))


def _hull(*values: Any) -> Interval:
    """The interval that holds all these values, but for those that are undefined."""
    return Interval(reduce(np.fmin, values), reduce(np.fmax, values))


def _add(a: Interval, b: Interval) -> Interval:
    return Interval(np.fmax(a.low + b.low, -np.inf), np.fmin(a.high + b.high, np.inf))


def _negative(a: Interval) -> Interval:
    return Interval(-a.high, -a.low)


def _subtract(a: Interval, b: Interval) -> Interval:
    return _add(a, _negative(b))


def _multiply(a: Interval, b: Interval) -> Interval:
    """An infinite bound stands for some large number, so its product with 0 is 0."""
    products = (x * y for x in a for y in b)
    return _hull(*(np.where(np.isnan(product), 0.0, product) for product in products))


def _reciprocal(a: Interval) -> Interval:
    low = np.where((a.low < 0) & (a.high >= 0), -np.inf, 1 / a.high)
    high = np.where((a.low <= 0) & (a.high > 0), np.inf, 1 / a.low)
    is_zero = (a.low == 0) & (a.high == 0)
    return Interval(np.where(is_zero, -np.inf, low), np.where(is_zero, np.inf, high))


def _divide(a: Interval, b: Interval) -> Interval:
    return _multiply(a, _reciprocal(b))


def _absolute(a: Interval) -> Interval:
    return Interval(np.maximum(np.maximum(a.low, -a.high), 0.0), np.maximum(-a.low, a.high))


def _whole_power(a: Interval, n: float) -> Interval:
    if n == 1:
        return a
    if n < 0:
        return _reciprocal(_whole_power(a, -n))
    base = a if n % 2 else _absolute(a)
    return Interval(base.low**n, base.high**n)


def _power(a: Interval, b: Interval) -> Interval:
    """Unless b is one whole number, a^b is defined for a >= 0, and is monotone in a and in b."""
    if np.ndim(b.low) == 0 and b.low == b.high and float(b.low).is_integer():
        return _whole_power(a, float(b.low))
    return _hull(*(np.maximum(x, 0.0) ** y for x in a for y in b))


def _monotone(
    function: Callable[[Any], Any], first: float = -np.inf, last: float = np.inf
) -> Callable[[Interval], Interval]:
    """The bounds of a function that is defined and monotone from `first` to `last`."""
    return lambda a: _hull(*(function(np.minimum(np.maximum(x, first), last)) for x in a))


def _meets(a: Interval, phase: float, period: float) -> Any:
    """Whether the interval holds phase + k period, for a whole number k."""
    return np.ceil((a.low - phase) / period) <= np.floor((a.high - phase) / period)


def _wave(function: Callable[[Any], Any], crest: float) -> Callable[[Interval], Interval]:
    """The bounds of the sine or the cosine, which is 1 at `crest`."""

    def bounds(a: Interval) -> Interval:
        ends = _hull(function(a.low), function(a.high))
        low = np.where(_meets(a, crest + np.pi, 2 * np.pi), -1.0, ends.low)
        return Interval(low, np.where(_meets(a, crest, 2 * np.pi), 1.0, ends.high))

    return bounds


def _tangent(a: Interval) -> Interval:
    pole = _meets(a, np.pi / 2, np.pi)
    return Interval(np.where(pole, -np.inf, np.tan(a.low)), np.where(pole, np.inf, np.tan(a.high)))


def _angle(y: Interval, x: Interval) -> Interval:
    """The angle is extreme at corners of the box, unless that meets the cut at y = 0, x <= 0."""
    corners = _hull(*(np.arctan2(b, a) for b in y for a in x))
    cut = (x.low <= 0) & (y.low < 0) & (y.high >= 0)
    return Interval(np.where(cut, -np.pi, corners.low), np.where(cut, np.pi, corners.high))


def _less(a: Interval, b: Interval) -> Interval:
    """A truth value is [1, 1] if it is certain, [0, 1] if it is possible, and otherwise [0, 0]."""
    return Interval(1.0 * (a.high < b.low), 1.0 * (a.low < b.high))


def _differ(a: Interval, b: Interval) -> Interval:
    return _larger(_less(a, b), _less(b, a))


def _truth(a: Interval) -> Interval:
    return _differ(a, _as_interval(0.0))


def _opposite(truth: Interval) -> Interval:
    return Interval(1 - truth.high, 1 - truth.low)


def _smaller(a: Interval, b: Interval) -> Interval:
    return Interval(np.minimum(a.low, b.low), np.minimum(a.high, b.high))


def _larger(a: Interval, b: Interval) -> Interval:
    return Interval(np.maximum(a.low, b.low), np.maximum(a.high, b.high))


def _taking_numbers(function: Callable[..., Interval]) -> Callable[..., Interval]:
    return lambda *operands: function(*map(_as_interval, operands))


_ON_INTERVALS: Operations = {
    "+": _add,
    "-": _subtract,
    "*": _multiply,
    "/": _divide,
    "**": _power,
    "negative": _negative,
    "sin": _wave(np.sin, np.pi / 2),
    "cos": _wave(np.cos, 0.0),
    "tan": _tangent,
    "asin": _monotone(np.arcsin, -1, 1),
    "acos": _monotone(np.arccos, -1, 1),
    "atan": _monotone(np.arctan),
    "sinh": _monotone(np.sinh),
    "cosh": lambda a: _monotone(np.cosh)(_absolute(a)),
    "tanh": _monotone(np.tanh),
    "exp": _monotone(np.exp),
    "log": _monotone(np.log, 0),
    "sqrt": _monotone(np.sqrt, 0),
    "abs": _absolute,
    "sign": _monotone(np.sign),
    "min": _smaller,
    "max": _larger,
    "atan2": _angle,
    "<": _less,
    "<=": lambda a, b: _opposite(_less(b, a)),
    ">": lambda a, b: _less(b, a),
    ">=": lambda a, b: _opposite(_less(a, b)),
    "==": lambda a, b: _opposite(_differ(a, b)),
    "!=": _differ,
    "and": lambda a, b: _smaller(_truth(a), _truth(b)),
    "or": lambda a, b: _larger(_truth(a), _truth(b)),
    "not": lambda a: _opposite(_truth(a)),
}
INTERVALS: Operations = {name: _taking_numbers(bounds) for name, bounds in _ON_INTERVALS.items()}
"""The operations for a program whose inputs are `Interval`s."""
