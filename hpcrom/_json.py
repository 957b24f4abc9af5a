"""Dataclasses to JSON values and back, by their type annotations.

A field's class may choose its own form, with `to_stored` and `from_stored`.

pydantic could do this, but `hpcrom solve` would then wait for it to load.
"""

from contextlib import suppress
from dataclasses import Field, dataclass, fields, is_dataclass
from functools import cache
from types import NoneType, UnionType
from typing import Any, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np
from numpy.typing import NDArray

T = TypeVar("T")
Json = dict[str, Any]
"""A JSON object, on its way into a file or out of one."""


@dataclass(frozen=True)
class Key:
    """`Annotated[float, Key("unit")]` gives a field this key in JSON; `Key(None)` leaves it out."""

    name: str | None


def to_json(value: Any) -> Any:
    """Return a value as plain JSON values, with an object for each dataclass.

    A field that defaults to None is left out while it is None.
    """
    if hasattr(value, "to_stored"):
        return value.to_stored()
    if is_dataclass(value):
        stored = {}
        for field, _, key in _stored_fields(type(value)):
            item = getattr(value, field.name)
            if item is not None or field.default is not None:
                stored[key] = to_json(item)
        return stored
    if isinstance(value, dict):
        return {key: to_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_json(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray) else value


def from_json(kind: type[T], value: Json, **others: Any) -> T:
    """Return the dataclass of a JSON object, given the `others` of its fields that are not stored.

    Unknown keys are passed over. A missing one is None if its field may be, or else its default.
    """
    for field, annotation, key in _stored_fields(kind):
        if key in value:
            others[field.name] = _decode(annotation, value[key])
        elif NoneType in get_args(annotation):
            others[field.name] = None
    return kind(**others)


def _decode(annotation: Any, value: Any) -> Any:
    """Return a JSON value as this type. Of a union, the first option that fits is taken."""
    origin = get_origin(annotation)
    arguments = get_args(annotation)
    if origin in (Union, UnionType):
        if value is None:
            return None
        *first, last = (option for option in arguments if option is not NoneType)
        for option in first:
            with suppress(TypeError):  # It lacks a field of this dataclass.
                return _decode(option, value)
        return _decode(last, value)
    if origin in (np.ndarray, NDArray):
        return np.array(value)
    if origin is dict:
        return {key: _decode(arguments[1], item) for key, item in value.items()}
    if origin in (list, tuple):
        if arguments[0] is float:  # Such lists may be long, and need no work.
            return origin(value)
        return origin([_decode(arguments[0], item) for item in value])
    if hasattr(annotation, "from_stored"):
        return annotation.from_stored(value)
    if isinstance(annotation, type) and is_dataclass(annotation):
        return from_json(annotation, value)
    return value


@cache
def annotated_fields(kind: Any) -> list[tuple[Field[Any], Any, Any]]:
    """Return each field of a dataclass with its type and its mark, by default `Key(its name)`."""
    plain = get_type_hints(kind)
    marked = get_type_hints(kind, include_extras=True)
    marks = {name: getattr(hint, "__metadata__", [Key(name)])[0] for name, hint in marked.items()}
    return [(field, plain[field.name], marks[field.name]) for field in fields(kind)]


def _stored_fields(kind: Any) -> list[tuple[Field[Any], Any, str]]:
    """Return each field of a dataclass that goes into JSON, with its type and its key there."""
    return [
        (field, annotation, mark.name)
        for field, annotation, mark in annotated_fields(kind)
        if isinstance(mark, Key) and mark.name
    ]
