"""Reads slices of another solver's snapshots from .npy, .npz and HDF5 files."""

import math
import shutil
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpcrom._files import replacing
from hpcrom.errors import InputError, unknown
from hpcrom.formats.hdf5 import open_hdf5
from hpcrom.mesh.files.datasets import open_dataset
from hpcrom.study.domain import Array
from hpcrom.study.schema import SnapshotsSection

_VALUES_PER_READ = 2**21
_NAMES_SHOWN = 20


@dataclass(frozen=True)
class ArraySource:
    """An array on disk that any rank can slice: a `dataset` of an HDF5 file, or else a .npy file.

    Attributes:
        by_rows: whether its first axis runs over the snapshots. Otherwise its last does.
    """

    path: Path
    dataset: str | None
    shape: tuple[int, ...]
    by_rows: bool

    @property
    def value_shape(self) -> tuple[int, ...]:
        """The shape of one snapshot."""
        return self.shape[1:] if self.by_rows else self.shape[:-1]

    @property
    def size(self) -> int:
        """The number of values of one snapshot."""
        return math.prod(self.value_shape)

    def blocks(self, rows: slice) -> Iterator[tuple[int, Array]]:
        """Yield these values of all flattened snapshots, in parts of bounded size.

        Each part is the number of its first value, and an array (snapshots, values). The file is
        sliced along the first axis of a snapshot, whose entries are called nodes here.
        """
        count = math.prod(self.shape) // self.size
        per_node = math.prod(self.value_shape[1:])
        step = max(_VALUES_PER_READ // (per_node * count), 1)
        end = (rows.stop + per_node - 1) // per_node
        for node in range(rows.start // per_node, end, step):
            nodes = slice(node, min(node + step, end))
            # It is opened anew each time, so that a memory map does not keep what was read.
            with _opened(self.path, self.dataset) as array:
                block = array[:, nodes] if self.by_rows else np.moveaxis(array[nodes], -1, 0)
                flat = np.asarray(block, dtype=float).reshape(count, -1)
            offset = node * per_node
            first = max(rows.start, offset)
            yield first, flat[:, first - offset : rows.stop - offset]


def find_array(section: SnapshotsSection, count: int, scratch: Path) -> ArraySource:
    """Return the array of `count` snapshots. One of a .npz file is first unpacked to `scratch`."""
    given = Path(section.file)
    with _reading(given):
        path, dataset = _located(given, section.dataset, scratch)
    with _opened(path, dataset, shown=given) as array:
        shape = array.shape or ()
        if array.dtype.kind not in "fiu":
            raise InputError(f"{given.name} holds values of type {array.dtype}, not real numbers")
    fits = {"rows": shape[:1] == (count,), "columns": shape[-1:] == (count,)}
    layouts = [name for name, fit in fits.items() if fit and section.layout in (None, name)]
    if len(shape) < 2 or 0 in shape or not layouts:
        raise InputError(f"the table lists {count} snapshots, but the array has shape {shape}")
    if len(layouts) > 1:
        raise InputError(f'the array has shape {shape}: set layout = "rows" or "columns"')
    return ArraySource(path, dataset, shape, by_rows=layouts == ["rows"])


def _located(path: Path, name: str | None, scratch: Path) -> tuple[Path, str | None]:
    """Return the file that holds the array of this name, and its dataset if that file is HDF5."""
    with path.open("rb") as file:
        start = file.read(len(np.lib.format.MAGIC_PREFIX))
    if start == np.lib.format.MAGIC_PREFIX:
        if name is not None:
            raise InputError(f"{path.name} holds one array, so it takes no dataset")
        return path, None
    if start.startswith(b"PK"):
        _unpack(path, name, scratch)
        return scratch, None
    if h5py.is_hdf5(path):
        return path, _chosen(path, name and name.strip("/"), _datasets(path))
    raise InputError(f"{path.name} is no .npy, .npz or HDF5 file")


def _unpack(path: Path, name: str | None, target: Path) -> None:
    """Copy one array of a .npz file into a .npy file, since NumPy can map only that."""
    with zipfile.ZipFile(path) as archive:
        members = {member.removesuffix(".npy"): member for member in archive.namelist()}
        member = members[_chosen(path, name, list(members))]
        with replacing(target) as partial, partial.open("wb") as copy, archive.open(member) as own:
            shutil.copyfileobj(own, copy)


def _datasets(path: Path) -> list[str]:
    """Return the names of all datasets of an HDF5 file."""
    names: list[str] = []
    with open_hdf5(path) as file:
        file.visit(names.append)
        return [name for name in names if isinstance(file[name], h5py.Dataset)]


def _chosen(path: Path, name: str | None, names: list[str]) -> str:
    """Return the name of the array that is meant. None stands for the file's only one."""
    shown = names[:_NAMES_SHOWN]
    if name is None and len(names) != 1:
        raise InputError(
            f"{path.name} holds {len(names)} arrays; set dataset to one of: {', '.join(shown)}"
        )
    if name is not None and name not in names:
        raise unknown("dataset", name, shown)
    return name or names[0]


@contextmanager
def _opened(path: Path, dataset: str | None, shown: Path | None = None) -> Iterator[Any]:
    """Open an array without reading its values. Errors name the file that is `shown`, if any."""
    shown = shown or path
    with _reading(shown):
        if dataset is not None:
            with open_dataset(path, dataset) as array:
                yield array
            return
        try:
            array = np.load(path, mmap_mode="r", allow_pickle=False)
        except ValueError as error:
            cause = str(error).partition("\n")[0]
            raise InputError(
                f"{shown.name} is truncated, or holds values that are not real numbers ({cause})"
            ) from None
        yield array


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Turn what the libraries raise on a missing or damaged file into one error."""
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        cause = getattr(error, "strerror", None) or str(error).partition("\n")[0]
        raise InputError(f"cannot read {path}: {cause}") from None
