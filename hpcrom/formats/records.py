"""Records, the results that they hold, and how one process reads them.

A record is one sealed HDF5 file. It has a JSON dataset "facts", any number of arrays, and the
version of its format as an attribute. `parallel.store` writes records.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Self, TypeVar

import h5py
import numpy as np

from hpcrom._json import Json, Key, annotated_fields, from_json, to_json
from hpcrom.formats.hdf5 import encode_json, read_json
from hpcrom.formats.sealed import unsealed
from hpcrom.formats.upgrade import VERSION, upgrade_record


@dataclass(frozen=True)
class Record:
    """The content of one file. Every rank learns its `facts`, while its `arrays` stay on disk.

    While a group works, an array of one axis is a distributed vector. Any other array is the same
    on each of the group's ranks.
    """

    key: str
    facts: Json
    arrays: Mapping[str, np.ndarray] = field(default_factory=dict)

    def write_into(self, file: Any) -> None:
        """Write the record into a new HDF5 file."""
        file.attrs["version"] = VERSION
        file["facts"] = encode_json(self.facts)
        for name, array in self.arrays.items():
            file[name] = array


@dataclass(frozen=True)
class Dataset:
    """Marks a result's field as the array `name` or, with "{}" in that, as a list of arrays."""

    name: str


@dataclass(frozen=True, kw_only=True)
class Result:
    """The seam of stored results. A subclass only adds fields, which are its record's facts.

    Attributes:
        key: "FOLDER/NAME".
        failure: why the task found nothing, if so.
        solver: with a failure, a digest of the solver's settings. It stands until they change.
        factorizations: how many it took, by purpose.
        table: if its vectors are orbits, the function that gives each the shape in which it is
            stored, with a row for each unknown.
    """

    key: Annotated[str, Key(None)] = ""
    failure: str | None = None
    solver: str | None = None
    factorizations: dict[str, int] = field(default_factory=dict)
    table: Annotated[Callable[[np.ndarray], np.ndarray] | None, Key(None)] = None

    def to_record(self) -> Record:
        """Return its record. The fields that are marked by `Dataset` become the arrays."""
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
        """Return the result that a record holds.

        A plan reads a result from the facts alone. Its arrays are then None, or empty lists.
        """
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
        """Map each field that is marked by `Dataset` to its name in the record."""
        return {
            attribute.name: mark.name
            for attribute, _, mark in annotated_fields(cls)
            if isinstance(mark, Dataset)
        }


R = TypeVar("R", bound=Result)


class Results(dict[str, Json]):
    """The facts of the stored results, by key. Every rank knows the same."""

    def read(self, kind: type[R], key: str) -> R:
        """Return the result with this key, without its arrays."""
        return kind.from_record(Record(key, self[key]))


@dataclass(frozen=True)
class RecordReader:
    """Reads the records under one folder. What fails its checksum raises DamagedError."""

    root: Path

    def path(self, key: str) -> Path:
        return self.root / f"{key}.h5"

    def keys(self, folder: str) -> list[str]:
        """Return the sorted keys of the records in one subfolder."""
        return sorted(f"{folder}/{path.stem}" for path in (self.root / folder).glob("[!.]*.h5"))

    @contextmanager
    def opened(self, key: str, *, whole: bool = False) -> Iterator[Any]:
        """Yield the HDF5 file. What is read of it is checked or, with `whole`, all of it."""
        with unsealed(self.path(key), whole=whole) as raw, h5py.File(raw, "r") as file:
            yield file

    def facts_in(self, file: Any) -> Json:
        """Return the facts of an opened record, in today's format."""
        facts = dict(read_json(file, "facts"))
        upgrade_record(facts, file.attrs.get("version"), self.root)
        return facts

    def read(self, key: str, *names: str, whole: bool = False) -> Record:
        """Check the whole file, and return it with the named arrays or, if `whole`, with all."""
        with self.opened(key, whole=True) as file:
            wanted = set(file) - {"facts"} if whole else names
            return Record(key, self.facts_in(file), {name: file[name][()] for name in wanted})

    def load(self, kind: type[R], key: str) -> R:
        """Return the result with its arrays, each whole and in the stored order."""
        return kind.from_record(self.read(key, whole=True))
