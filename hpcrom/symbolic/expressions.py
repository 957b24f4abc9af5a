"""Arithmetic in the parameters and coordinates, and its evaluation."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hpcrom.symbolic.parser import FUNCTIONS, Tree, parse

COORDINATES = ("x", "y", "z")
Operations = Mapping[str, Callable[..., Any]]
Evaluator = Callable[[Mapping[str, Any]], Any]

ARITHMETIC: Operations = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
    "negative": operator.neg,
}
_NUMPY_NAMES = {"asin": "arcsin", "acos": "arccos", "atan": "arctan", "atan2": "arctan2"}
_NUMPY_NAMES |= {"min": "minimum", "max": "maximum"}


def array_operations(slack: float = 0.0) -> Operations:
    """NumPy's operations. Truth is 1.0 or 0.0, and numbers within `slack` count as equal."""
    return {
        **ARITHMETIC,
        **{name: getattr(np, _NUMPY_NAMES.get(name, name)) for name in FUNCTIONS},
        "/": np.divide,
        "**": np.float_power,
        "<": lambda a, b: 1.0 * (a < b - slack),
        "<=": lambda a, b: 1.0 * (a <= b + slack),
        ">": lambda a, b: 1.0 * (a > b + slack),
        ">=": lambda a, b: 1.0 * (a >= b - slack),
        "==": lambda a, b: 1.0 * (abs(a - b) <= slack),
        "!=": lambda a, b: 1.0 * (abs(a - b) > slack),
        "and": lambda a, b: 1.0 * np.logical_and(a, b),
        "or": lambda a, b: 1.0 * np.logical_or(a, b),
        "not": lambda a: 1.0 * np.logical_not(a),
    }


_ARRAYS = array_operations()
# Ten times faster than NumPy on one number, which an online query notices.
_SCALARS: Operations = {
    **_ARRAYS,
    **{name: getattr(math, name) for name in FUNCTIONS if hasattr(math, name)},
    "/": operator.truediv,
    "**": math.pow,
}


@dataclass(frozen=True)
class Expression:
    tree: Tree

    @classmethod
    def parse(cls, source: str | float) -> Expression:
        return cls(parse(source) if isinstance(source, str) else ("number", float(source)))

    def to_stored(self) -> Tree:
        return self.tree

    @classmethod
    def from_stored(cls, nested: list[Any]) -> Expression:
        """The expression whose tree went through JSON."""

        def convert(node: list[Any]) -> Tree:
            return tuple(convert(part) if isinstance(part, list) else part for part in node)

        return cls(convert(nested))

    def __reduce__(self) -> tuple[Any, ...]:
        return Expression, (self.tree,)  # The cached closures cannot be sent between ranks.

    @cached_property
    def names(self) -> frozenset[str]:
        return names_in(self.tree)

    @cached_property
    def scalar(self) -> Evaluator:
        """Evaluates at one point. Raises ArithmeticError or ValueError where undefined."""
        return _closure(self.tree, _SCALARS)

    def __call__(self, values: Mapping[str, Any], operations: Operations = _ARRAYS) -> Any:
        """Evaluate on numbers or arrays. The value is not finite where it is undefined."""
        evaluate = self._on_arrays if operations is _ARRAYS else _closure(self.tree, operations)
        with np.errstate(all="ignore"):
            return evaluate(values)

    def holds(self, points: Any, slack: float) -> Any:
        """As a rule on the coordinates of points (..., d). It is false where it is undefined."""
        truth = self(position(points), array_operations(slack))
        return np.abs(np.broadcast_to(truth, points.shape[:-1])) > 0

    @property
    def is_zero(self) -> bool:
        return not self.names and self({}) == 0

    @cached_property
    def _on_arrays(self) -> Evaluator:
        return _closure(self.tree, _ARRAYS)


ONE = Expression.parse(1.0)


def position(points: Any) -> dict[str, Any]:
    """The coordinates of points (..., d) by name. Those beyond the d-th are 0."""
    return dict(zip(COORDINATES, [*np.moveaxis(points, -1, 0), 0.0, 0.0], strict=False))


def names_in(tree: Tree) -> frozenset[str]:
    if tree[0] in ("name", "number"):
        return frozenset([tree[1]] if tree[0] == "name" else [])
    return frozenset().union(*map(names_in, tree[1:]))


def _closure(tree: Tree, operations: Operations) -> Evaluator:
    if tree[0] == "number":
        return lambda _: tree[1]
    if tree[0] == "name":
        return operator.itemgetter(tree[1])
    apply = operations[tree[0]]
    first = _closure(tree[1], operations)
    if len(tree) == 2:
        return lambda values: apply(first(values))
    second = _closure(tree[2], operations)
    return lambda values: apply(first(values), second(values))
