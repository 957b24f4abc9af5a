"""Turns a column of numbers into text, with as little work in Python for each as can be."""

from collections.abc import Callable, Sequence

import numpy as np

from hpcrom.study.domain import Array, Indices

_MANY = 1000
"""For fewer numbers, a faster library is not worth the time that it takes to load."""


def in_full(values: Array, special: Callable[[float], str]) -> list[str]:
    """Return `repr` of each finite number, and `special` of any other."""
    if len(values) < _MANY:
        return _patched(list(map(repr, values.tolist())), values, ~np.isfinite(values), special)
    from pydantic_core import to_json

    # The library finds the same digits several times faster. But it writes 1e-7 for 1e-07, and
    # starts to use an exponent at other sizes.
    text = to_json(values.tolist()).decode()[1:-1] + ","
    for digit in "6789":
        text = text.replace(f"e-{digit},", f"e-0{digit},")
    sizes = np.abs(values)
    unlike = ((sizes >= 1e-5) & (sizes < 1e-4)) | (sizes >= 1e16)
    texts = _patched(text.split(",")[:-1], values, unlike, repr)
    return _patched(texts, values, ~np.isfinite(values), special)


def rounded(values: Array, pattern: str) -> list[str]:
    """Return each number by a pattern such as "%.8g", and "-" for NaN."""
    texts = list(map(pattern.__mod__, values.tolist()))
    return _patched(texts, values, np.isnan(values), lambda _: "-")


def whole(values: Indices) -> list[str]:
    """Return whole numbers, which repeat a lot."""
    kinds, codes = np.unique(values, return_inverse=True)
    return by_code(codes, list(map(str, kinds.tolist())))


def by_code(codes: np.ndarray, texts: Sequence[str]) -> list[str]:
    """Return texts[code] for each code, which may be a truth value."""
    return list(np.array(texts, dtype=object)[codes.astype(np.int64)].tolist())


def _patched(
    texts: list[str], values: Array, chosen: np.ndarray, text_of: Callable[[float], str]
) -> list[str]:
    for row, value in zip(np.flatnonzero(chosen).tolist(), values[chosen].tolist(), strict=True):
        texts[row] = text_of(value)
    return texts
