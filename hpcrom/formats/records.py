"""Stored results, and the records that `store` keeps of them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Annotated, Self, TypeVar

import numpy as np

from hpcrom._json import Json, Key, annotated_fields, from_json, to_json


@dataclass(frozen=True)
class Record:
    """`facts` are small JSON values, which every rank learns; `arrays` stay on disk.

    While a group works, an array of one axis is a distributed vector; the others are the same on
    each of its ranks.
    """

    key: str
    facts: Json
    arrays: Mapping[str, np.ndarray] = field(default_factory=dict)


@dataclass(frozen=True)
class Dataset:
    """Marks a result's field as the array `name` or, with "{}" in that, as a list of arrays."""

    name: str


@dataclass(frozen=True, kw_only=True)
class Result:
    """The seam of stored results. A subclass only adds fields; they are its record's facts.

    Attributes:
        key: "FOLDER/NAME".
        failure: why the task found nothing, if so.
        solver: with a failure, a digest of the solver's settings. It stands until they change.
        factorizations: what it cost, by purpose.
        table: if its vectors are orbits, it gives each as it is stored, a row for each unknown.
    """

    key: Annotated[str, Key(None)] = ""
    failure: str | None = None
    solver: str | None = None
    factorizations: dict[str, int] = field(default_factory=dict)
    table: Annotated[Callable[[np.ndarray], np.ndarray] | None, Key(None)] = None

    def to_record(self) -> Record:
        arrays: dict[str, np.ndarray] = {}
        for attribute, name in self._array_names().items():
            value = getattr(self, attribute)
            if isinstance(value, list):
                arrays |= {name.format(i): item for i, item in enumerate(value)}
            elif value is not None:
                arrays[name] = value
        return Record(self.key, to_json(self), arrays)

    @classmethod
    def from_record(cls, record: Record) -> Self:
        """A plan reads a result from the facts alone; its arrays are then None, or empty lists."""
        arrays: dict[str, object] = {}
        for attribute, name in cls._array_names().items():
            if "{}" in name:
                numbered = (name.format(i) for i in range(len(record.arrays)))
                arrays[attribute] = [record.arrays[n] for n in numbered if n in record.arrays]
            else:
                arrays[attribute] = record.arrays.get(name)
        return from_json(cls, record.facts, key=record.key, **arrays)

    @classmethod
    def _array_names(cls: type) -> dict[str, str]:
        return {
            f.name: mark.name for f, _, mark in annotated_fields(cls) if isinstance(mark, Dataset)
        }


R = TypeVar("R", bound=Result)


class Results(dict[str, Json]):
    """The facts of the stored results, by key. Every rank knows the same."""

    def read(self, kind: type[R], key: str) -> R:
        return kind.from_record(Record(key, self[key]))
