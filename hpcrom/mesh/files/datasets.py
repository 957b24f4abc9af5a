"""Opens a dataset of an HDF5 file that another program wrote."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py

from hpcrom.formats.hdf5 import open_hdf5


@contextmanager
def open_dataset(path: Path, name: str) -> Iterator[Any]:
    """Open a dataset for reading, with no file lock. A missing one raises a KeyError.

    The values of a virtual dataset, or of an external link, lie in other files. HDF5 finds those
    only if it is given this file's name: through `open_hdf5` it would read zeros in their place.
    """
    with open_hdf5(path) as file:
        dataset = file.get(name)
        if isinstance(dataset, h5py.Dataset) and not dataset.is_virtual:
            yield dataset
            return
    with h5py.File(path, "r", locking=False) as file:
        yield file[name]
