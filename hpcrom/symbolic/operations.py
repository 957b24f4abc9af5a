"""What each operator means: its value on arrays and on numbers, and its partial derivatives.

A table of `Operations` gives a function for each operator. A program can be evaluated with any
such table, for example one that builds UFL expressions.
"""

import math
import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from hpcrom.symbolic.parser import FUNCTIONS

Operations = Mapping[str, Callable[..., Any]]
PointFunction = Callable[[Mapping[str, float]], float]
"""A function of one point, which gives a number for each name."""

PARTIALS = {
    "+": ("1", "1"),
    "-": ("1", "-1"),
    "*": ("b", "a"),
    "/": ("1 / b", "-(a / b) / b"),
    # The tiny numbers keep 0 * infinity out of the derivatives of u^p and |u| u at u = 0.
    "**": ("b * a**(b - 1)", "a**b * log(a + 1e-300)"),
    "sqrt": ("0.5 / sqrt(a + 1e-120)",),
    "negative": ("-1",),
    "sin": ("cos(a)",),
    "cos": ("-sin(a)",),
    "tan": ("1 / cos(a)**2",),
    "asin": ("1 / sqrt(1 - a**2)",),
    "acos": ("-1 / sqrt(1 - a**2)",),
    "atan": ("1 / (1 + a**2)",),
    "sinh": ("cosh(a)",),
    "cosh": ("sinh(a)",),
    "tanh": ("1 - tanh(a)**2",),
    "exp": ("exp(a)",),
    "log": ("1 / a",),
    "abs": ("sign(a)",),
    "min": ("a <= b", "a > b"),
    "max": ("a >= b", "a < b"),
    "atan2": ("b / (a**2 + b**2)", "-a / (a**2 + b**2)"),
    "erf": ("2 / sqrt(pi) * exp(-a**2)",),
}
"""The partial derivatives of each operator with respect to its operands, a and b.

Steps, such as comparisons and `sign`, are not listed: their derivative is taken to be zero.
"""
BESSEL_RECURRENCES = {"jv": (0.5, -0.5), "yv": (0.5, -0.5), "iv": (0.5, 0.5), "kv": (-0.5, -0.5)}
"""The factors (c, d) in the derivative f_n' = c f_(n-1) + d f_(n+1) of each Bessel function."""
SPECIAL_FUNCTIONS = ("erf", *BESSEL_RECURRENCES)
"""A weak form may hold these, and where(c, a, b), but the text of an expression may not."""

ARITHMETIC: Operations = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
    "negative": operator.neg,
}
"""Python's own operators, for any type that overloads them."""

_NUMPY_NAMES = {
    "asin": "arcsin",
    "acos": "arccos",
    "atan": "arctan",
    "atan2": "arctan2",
    "min": "minimum",
    "max": "maximum",
}


def array_operations(slack: float = 0.0) -> Operations:
    """Return NumPy's operations. Truth is 1.0 or 0.0, and numbers within `slack` count as equal."""
    return {
        **ARITHMETIC,
        **{name: getattr(np, _NUMPY_NAMES.get(name, name)) for name in FUNCTIONS},
        **{name: _special_function(name) for name in SPECIAL_FUNCTIONS},
        "/": np.divide,
        "**": np.power,
        "where": np.where,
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


def _special_function(name: str) -> Callable[..., Any]:
    """Return this function of `scipy.special`, which is imported only when it is called."""

    def function(*operands: Any) -> Any:
        from scipy import special  # Slow to import, and few equations need it.

        return getattr(special, name)(*operands)

    return function


NUMPY = array_operations()
"""For arrays that broadcast. A value is not finite where it is undefined."""
_ON_NUMBERS: Operations = {
    **NUMPY,
    **{name: getattr(math, name) for name in FUNCTIONS if hasattr(math, name)},
    "/": operator.truediv,
    "**": math.pow,
}
"""On single numbers these are ten times faster than NumPy's, and raise where undefined."""


def as_function(value: PointFunction | float) -> PointFunction:
    """Return a function as it is, and a number as the constant function."""
    return value if callable(value) else lambda _: value


def _pointwise(function: Callable[..., float]) -> Callable[..., PointFunction]:
    """Return the operation on one or two functions of a point, given that on their values."""

    def compose(*operands: PointFunction | float) -> PointFunction:
        if len(operands) == 1:
            only = as_function(operands[0])
            return lambda point: function(only(point))
        first, second = map(as_function, operands)
        return lambda point: function(first(point), second(point))

    return compose


POINTWISE: Operations = {name: _pointwise(function) for name, function in _ON_NUMBERS.items()}
"""For functions of one point. A program that is run on these returns itself as such a function."""
