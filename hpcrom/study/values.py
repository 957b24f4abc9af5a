"""The kinds of value that a study's keys take, each with its check, and its reserved words."""

import math
from itertools import pairwise
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator

from hpcrom.symbolic.parser import parse

FREE = "free"
"""In place of a boundary value: this component is left to its natural condition."""
SHEAR_RATE = "shear_rate"
"""The name of sqrt(2 D : D) of the velocity, in a viscosity or an integral."""
DISPLACEMENT = "displacement"
"""The key by which a boundary moves, unless the equations have a field of this name."""


def _formula(value: Any) -> str | float:
    """Accept a finite number, or a text that parses. Its names are checked with the whole study."""
    if isinstance(value, str):
        parse(value)
        return value
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        raise ValueError("must be a number, or an expression in quotes")
    return float(value)


def increasing(values: Any) -> Any:
    """Accept a sequence of numbers only if each is larger than the one before."""
    if any(a >= b for a, b in pairwise(values)):
        raise ValueError("the numbers must increase")
    return values


def listed(value: Any) -> Any:
    """Let a single value stand for a list of one."""
    return value if isinstance(value, list | tuple) else [value]


def _label(value: Any) -> Any:
    """Let the number of a physical group stand for its name."""
    return str(value) if isinstance(value, int) else value


Formula = Annotated[Any, PlainValidator(_formula)]
Formulas = Annotated[list[Formula], BeforeValidator(listed)]
Number = Annotated[float, Field(strict=True)]
Range = Annotated[tuple[Number, Number], AfterValidator(increasing)]
Label = Annotated[str, BeforeValidator(_label)]
Count = Annotated[int, Field(ge=1, strict=True)]
Positive = Annotated[float, Field(gt=0, strict=True)]
Fraction = Annotated[float, Field(gt=0, lt=1, strict=True)]
Seed = Annotated[int, Field(ge=0, lt=2**31, strict=True)]
