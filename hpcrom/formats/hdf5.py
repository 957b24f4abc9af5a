"""The one way in which HDF5 files are opened, and JSON values are kept in them.

h5py always gets a Python file object, and never a name. HDF5 then takes no lock, which some file
systems lack and another process may hold, and a full disk raises an ordinary OSError.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np


@contextmanager
def open_hdf5(path: Path, mode: str = "r") -> Iterator[Any]:
    """Open an existing HDF5 file, to read it ("r") or to change it ("r+")."""
    with path.open(f"{mode}b") as raw, h5py.File(raw, mode) as file:
        yield file


def encode_json(value: Any) -> np.ndarray:
    """Return the JSON text of a value as an array of bytes, which can be given a checksum."""
    return np.frombuffer(json.dumps(value).encode(), np.uint8)


def read_json(file: Any, name: str) -> Any:
    """Return the value of a dataset that holds what `encode_json` gave."""
    return json.loads(file[name][()].tobytes())
