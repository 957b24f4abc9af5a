"""Stored results, and the records in which they lie on disk.

A record is one HDF5 file, written whole, with a checksum in its user block.
"""

import hashlib
import io
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Self, TypeVar

import h5py
import numpy as np

from hpcrom._files import write_bytes
from hpcrom._json import Json, Key, annotated_fields, from_json, to_json
from hpcrom.errors import HpcromError
from hpcrom.parallel.ordering import Ordering

_BLOCK = 512
"""The smallest user block that HDF5 allows."""


class DamagedError(HpcromError):
    """A stored result does not match its checksum."""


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
    """

    key: Annotated[str, Key(None)] = ""
    failure: str | None = None
    solver: str | None = None
    factorizations: dict[str, int] = field(default_factory=dict)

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


@dataclass(frozen=True)
class Store:
    """The records under one folder. Files go through memory, so HDF5 never locks one."""

    root: Path

    def path(self, key: str) -> Path:
        return self.root / f"{key}.h5"

    def keys(self, folder: str) -> list[str]:
        return sorted(f"{folder}/{path.stem}" for path in (self.root / folder).glob("[!.]*.h5"))

    def write(self, record: Record) -> None:
        image = io.BytesIO()
        with h5py.File(image, "w", userblock_size=_BLOCK) as file:
            file["facts"] = np.frombuffer(json.dumps(record.facts).encode(), np.uint8)
            for name, array in record.arrays.items():
                file[name] = array
        with image.getbuffer() as data:
            data[:_BLOCK] = _seal(data)
        # Not the view: Python 3.12 crashes if it collects one along with its BytesIO, as happens
        # once the traceback of a failed write holds both.
        write_bytes(self.path(record.key), image.getvalue())

    def read(self, key: str, *names: str, whole: bool = False) -> Record:
        """With the arrays of these names or, if `whole`, with all. It checks the whole file."""
        path = self.path(key)
        try:
            data = path.read_bytes()
        except OSError as error:
            raise HpcromError(f"cannot read {path}: {error.strerror}") from None
        if data[:_BLOCK] != _seal(memoryview(data)):
            raise DamagedError(f"{path} is damaged; `hpcrom run` makes it again")
        with h5py.File(io.BytesIO(data), "r") as file:
            facts = json.loads(file["facts"][()].tobytes())
            wanted = set(file) - {"facts"} if whole else names
            return Record(key, facts, {name: file[name][()] for name in wanted})

    def load(self, kind: type[R], key: str) -> R:
        """The result with its arrays, each whole and in stored order."""
        return kind.from_record(self.read(key, whole=True))

    def scatter(self, ordering: Ordering, key: str, *names: str) -> list[np.ndarray]:
        """Collective on the ordering's ranks. This rank's part of each stored vector."""
        vectors = self.read(key, *names).arrays if ordering.comm.rank == 0 else {}
        return [ordering.scatter(vectors.get(name)) for name in names]


def _seal(data: memoryview) -> bytes:
    return f"hpcrom sha256 {hashlib.sha256(data[_BLOCK:]).hexdigest()}\n".encode().ljust(_BLOCK)
