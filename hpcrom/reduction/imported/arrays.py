"""Reads slices of another solver's snapshots from .npy, .npz and HDF5 files."""

import math
import shutil
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np

from hpcrom._files import replacing
from hpcrom.errors import InputError, unknown
from hpcrom.study.domain import Array
from hpcrom.study.schema import SnapshotsSection

_VALUES_PER_READ = 2**21
_NPY, _ZIP = b"\x93NUMPY", b"PK\x03\x04"


@dataclass(frozen=True)
class ArraySource:
    """An array on disk that any rank can slice: an HDF5 `dataset`, or else raw bytes at `offset`.

    Attributes:
        by_rows: its first axis runs over the snapshots; otherwise its last does.
    """

    path: Path
    dataset: str | None
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    fortran: bool = False
    by_rows: bool = True

    @property
    def value_shape(self) -> tuple[int, ...]:
        return self.shape[1:] if self.by_rows else self.shape[:-1]

    @property
    def size(self) -> int:
        return math.prod(self.value_shape)

    def blocks(self, rows: slice) -> Iterator[tuple[int, Array]]:
        """These values of all snapshots, in bounded parts: (first value, (snapshots, values))."""
        inner, count = math.prod(self.value_shape[1:]), math.prod(self.shape) // self.size
        step = max(_VALUES_PER_READ // (inner * count), 1)
        with _reading(self.path), ExitStack() as stack:
            if self.dataset is not None:
                array = stack.enter_context(h5py.File(self.path, "r", locking=False))[self.dataset]
            for lead in range(rows.start // inner, -(-rows.stop // inner), step):
                if self.dataset is None:  # Mapped anew, so that what was read is not kept.
                    order: Any = "F" if self.fortran else "C"
                    array = np.memmap(self.path, self.dtype, "r", self.offset, self.shape, order)
                part = slice(lead, min(lead + step, -(-rows.stop // inner)))
                block = array[:, part] if self.by_rows else np.moveaxis(array[part], -1, 0)
                first = max(rows.start, lead * inner)
                flat = np.asarray(block, dtype=float).reshape(count, -1)
                yield first, flat[:, first - lead * inner : rows.stop - lead * inner]


def find_array(section: SnapshotsSection, count: int, scratch: Path) -> ArraySource:
    """The array of `count` snapshots. A compressed one is first unpacked to `scratch`."""
    path = Path(section.file)
    with _reading(path), path.open("rb") as file:
        start = file.read(len(_NPY))
        if start == _NPY:
            if section.dataset is not None:
                raise InputError(f"{path.name} holds one array, so it takes no dataset")
            source = _npy(path, file, 0)
        elif start.startswith(_ZIP):
            source = _npz(path, file, section.dataset, scratch)
        elif h5py.is_hdf5(path):
            source = _hdf5(path, section.dataset)
        else:
            raise InputError(f"{path.name} is no .npy, .npz or HDF5 file")
    if source.dtype.kind not in "fiu":
        raise InputError(f"{path.name} holds values of type {source.dtype}, not real numbers")
    shape = source.shape
    fits = {"rows": shape[:1] == (count,), "columns": shape[-1:] == (count,)}
    layouts = [name for name, fit in fits.items() if fit and section.layout in (None, name)]
    if len(shape) < 2 or 0 in shape or not layouts:
        raise InputError(f"the table lists {count} snapshots, but the array has shape {shape}")
    if len(layouts) > 1:
        raise InputError(f'the array has shape {shape}: set layout = "rows" or "columns"')
    return replace(source, by_rows=layouts == ["rows"])


def _npy(path: Path, file: IO[bytes], offset: int) -> ArraySource:
    file.seek(offset)
    formats = np.lib.format
    first = formats.read_magic(file) == (1, 0)
    shape, fortran, dtype = (
        formats.read_array_header_1_0 if first else formats.read_array_header_2_0
    )(file)
    if (
        not dtype.hasobject
        and file.tell() + math.prod(shape) * dtype.itemsize > path.stat().st_size
    ):
        raise InputError(f"{path.name} is truncated")
    return ArraySource(path, None, file.tell(), shape, dtype, fortran)


def _npz(path: Path, file: IO[bytes], dataset: str | None, scratch: Path) -> ArraySource:
    with zipfile.ZipFile(path) as archive:
        members = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}
        member = members[_chosen(path, dataset, list(members))]
        if member.compress_type == zipfile.ZIP_STORED:
            file.seek(member.header_offset + 26)
            return _npy(
                path, file, member.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))
            )
        with (
            replacing(scratch) as partial,
            partial.open("wb") as copy,
            archive.open(member) as packed,
        ):
            shutil.copyfileobj(packed, copy)
    with scratch.open("rb") as copy:
        return _npy(scratch, copy, 0)


def _hdf5(path: Path, dataset: str | None) -> ArraySource:
    with h5py.File(path, "r", locking=False) as file:
        names: list[str] = []
        file.visititems(lambda n, item: names.append(n) if isinstance(item, h5py.Dataset) else None)
        name = _chosen(path, dataset and dataset.strip("/"), names)
        return ArraySource(path, name, 0, file[name].shape or (), file[name].dtype)


def _chosen(path: Path, name: str | None, names: list[str]) -> str:
    if name is None and len(names) != 1:
        raise InputError(
            f"{path.name} holds {len(names)} arrays; set dataset to one of: {', '.join(names[:20])}"
        )
    if name is not None and name not in names:
        raise unknown("dataset", name, names[:20])
    return name or names[0]


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error, struct.error) as error:
        cause = getattr(error, "strerror", None) or str(error).partition("\n")[0]
        raise InputError(f"cannot read {path}: {cause}") from None
