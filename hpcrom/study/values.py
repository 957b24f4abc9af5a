"""The kinds of value that a study file's keys take, each with its check."""

import math
from itertools import pairwise
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator

from hpcrom.symbolic.parser import parse


def _formula(value: Any) -> str | float:
    if isinstance(value, str):
        parse(value)
        return value
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        raise ValueError("must be a number, or an expression in quotes")
    return float(value)


def increasing(values: Any) -> Any:
    if any(a >= b for a, b in pairwise(values)):
        raise ValueError("the numbers must increase")
    return values


def listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _label(value: Any) -> Any:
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
