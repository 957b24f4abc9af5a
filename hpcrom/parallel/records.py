"""Results on disk: one HDF5 file each, written whole, with a checksum in its user block."""

from __future__ import annotations

import hashlib
import io
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpcrom._files import write_bytes
from hpcrom.errors import HpcromError
from hpcrom.parallel.ordering import Ordering

Facts = dict[str, Any]
_BLOCK = 512


class DamagedError(HpcromError):
    """A stored result does not match its checksum."""


@dataclass(frozen=True)
class Record:
    """`facts` are small JSON values that every rank learns; `vectors` stay on disk."""

    key: str
    facts: Facts
    vectors: Mapping[str, np.ndarray] = field(default_factory=dict)


@dataclass(frozen=True)
class Store:
    """A key is "FOLDER/NAME". Files go through memory, so HDF5 never locks one."""

    root: Path

    def path(self, key: str) -> Path:
        return self.root / f"{key}.h5"

    def keys(self, folder: str) -> list[str]:
        return sorted(f"{folder}/{path.stem}" for path in (self.root / folder).glob("[!.]*.h5"))

    def write(self, record: Record) -> None:
        image = io.BytesIO()
        with h5py.File(image, "w", userblock_size=_BLOCK) as file:
            file["facts"] = np.frombuffer(json.dumps(record.facts).encode(), np.uint8)
            for name, vector in record.vectors.items():
                file[name] = vector
        with image.getbuffer() as data:
            data[:_BLOCK] = _seal(data)
        # Not the view: Python 3.12 crashes if it collects one along with its BytesIO, as happens
        # once the traceback of a failed write holds both.
        write_bytes(self.path(record.key), image.getvalue())

    def read(self, key: str, *names: str) -> Record:
        path = self.path(key)
        try:
            data = path.read_bytes()
        except OSError as error:
            raise HpcromError(f"cannot read {path}: {error.strerror}") from None
        if data[:_BLOCK] != _seal(memoryview(data)):
            raise DamagedError(f"{path} is damaged; `hpcrom run` makes it again")
        with h5py.File(io.BytesIO(data), "r") as file:
            facts = json.loads(file["facts"][()].tobytes())
            return Record(key, facts, {name: file[name][()] for name in names})

    def scatter(self, ordering: Ordering, key: str, *names: str) -> list[np.ndarray]:
        """Collective on the ordering's ranks. This rank's part of each stored vector."""
        vectors = self.read(key, *names).vectors if ordering.comm.rank == 0 else {}
        return [ordering.scatter(vectors.get(name)) for name in names]


def _seal(data: memoryview) -> bytes:
    return f"hpcrom sha256 {hashlib.sha256(data[_BLOCK:]).hexdigest()}\n".encode().ljust(_BLOCK)
