"""The model file as plain data: HDF5, with a JSON header and a checksum on every array.

docs/formats.md lists what the file holds. `rom.file` turns that into a model, and back.
"""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpcrom._files import Patient, replacing, writing
from hpcrom._json import Json
from hpcrom.errors import ModelFileError
from hpcrom.formats import upgrade
from hpcrom.formats.hdf5 import encode_json, open_hdf5, read_json

FORMAT = "hpcrom-model"
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_CHUNK = 2**16
"""The most values in a chunk of an array that grows with the mesh."""
_SIGNS_OF_DAMAGE = (OSError, LookupError, ValueError, TypeError, AttributeError, RuntimeError)
"""What h5py raises on a damaged file, or the code that finds a part of one missing."""


@contextmanager
def creating(path: Path) -> Iterator[Any]:
    """Yield a new, empty model file, which takes the place of `path` once it is complete."""
    # HDF5 1.10's layout has checksums on the file's own structure.
    with (
        replacing(path) as scratch,
        Patient(scratch) as raw,
        h5py.File(raw, "w", libver=("v110", "v110")) as file,
    ):
        file.attrs["format"] = np.bytes_(FORMAT)
        file.attrs["version"] = upgrade.VERSION
        yield file


def write_arrays(file: Any, group: str, arrays: Mapping[str, Any]) -> None:
    """Write each array into the group under its name, with a checksum on each chunk.

    An array is copied a chunk at a time, so it only needs a `shape`, a `dtype` and slicing.
    """
    for name, array in arrays.items():
        path = f"{group}/{name}"
        if 0 in array.shape:
            file.create_dataset(path, array.shape, array.dtype)
            continue
        chunks = _chunk_shape(group, array.shape)
        dataset = file.create_dataset(
            path, array.shape, array.dtype, chunks=chunks, fletcher32=True
        )
        for piece in dataset.iter_chunks():
            dataset[piece] = array[piece]


def _chunk_shape(group: str, shape: tuple[int, ...]) -> tuple[int, ...]:
    """What grows with the mesh is cut along the mesh. Any other array is one chunk."""
    if group.startswith("modes"):
        return 1, min(shape[1], _CHUNK)
    if group.startswith("fields"):
        return min(shape[0], _CHUNK // shape[1] + 1), shape[1]
    return shape


def write_json(file: Any, name: str, value: Any) -> None:
    write_arrays(file, "", {name: encode_json(value)})


def mark_as_failed(path: Path, cause: str) -> None:
    """Record in the file why its model is not to be trusted."""
    with writing(path):
        with open_hdf5(path, "r+") as file:
            file.attrs["failure"] = np.bytes_(cause.encode())
        with path.open("rb") as raw:
            os.fsync(raw.fileno())


@contextmanager
def opened(path: Path, identity: str | None = None) -> Iterator[Any]:
    """Yield the model file to read. With an `identity`, it must hold that very model.

    Raises ModelFileError if it cannot be used, also for damage that only shows within the block.
    """
    try:
        with path.open("rb") as raw:
            start = raw.read(len(_HDF5_SIGNATURE))
    except OSError as error:
        raise ModelFileError(f"cannot read {path}: {os.strerror(error.errno or 0)}") from None
    if start != _HDF5_SIGNATURE:
        raise ModelFileError(f"{path} is not a model file of hpcrom")
    try:
        with open_hdf5(path) as file:
            if np.asarray(file.attrs.get("format", "")).tobytes() != FORMAT.encode():
                raise ModelFileError(f"{path} is not a model file of hpcrom")
            refusal = upgrade.refusal(path, _version(file))
            if refusal:
                raise ModelFileError(refusal)
            if identity is not None and read_json(file, "header")["identity"] != identity:
                raise ModelFileError(f"{path} has changed since it was loaded; load it again")
            yield file
    except ModelFileError:
        raise
    except _SIGNS_OF_DAMAGE as error:
        raise ModelFileError(f"{path} is truncated or damaged; copy or write it again") from error


def _version(file: Any) -> int:
    return int(file.attrs["version"])


def read_contents(file: Any) -> Json:
    """Return all of an open model file that does not grow with the mesh, in today's format.

    The result mirrors the file. "header" is a JSON object. "snapshots" and "critical" are arrays by
    name. "clusters", "samples" and "integrands" have an entry for each cluster, under its number
    as text: arrays by name for the first two, and a JSON object for the last. "eigenproblems"
    and "atlases" have arrays by name under each number, too.
    """
    contents = {"header": read_json(file, "header")}
    for name in ("snapshots", "critical"):
        if name in file:
            contents[name] = read_arrays(file, name)
    for name, read in (
        ("clusters", read_arrays),
        ("samples", read_arrays),
        ("integrands", read_json),
        ("eigenproblems", read_arrays),
        ("atlases", read_arrays),
    ):
        if name in file:
            contents[name] = {cluster: read(file, f"{name}/{cluster}") for cluster in file[name]}
    upgrade.upgrade_model(contents, _version(file))
    return contents


def read_layout_facts(file: Any) -> list[Json]:
    """Return the description of each field of an open model file, in today's format."""
    layouts = list(read_json(file, "layouts"))
    upgrade.upgrade_layouts(layouts, _version(file))
    return layouts


def read_arrays(file: Any, group: str) -> dict[str, Any]:
    """Return all arrays of a group, by name."""
    # Not items(), which gives None for a damaged member.
    return {name: file[f"{group}/{name}"][()] for name in file[group]}


def read_failure(path: Path) -> str | None:
    """Return what `mark_as_failed` has recorded, if anything."""
    with opened(path) as file:
        if "failure" not in file.attrs:
            return None
        return bytes(file.attrs["failure"]).decode()


def check_model_file(path: Path, identity: str) -> None:
    """Raise ModelFileError unless the file holds this model, and all its checksums match."""

    def read_through(_: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset):
            pieces = item.iter_chunks() if item.chunks else [()]
            for piece in pieces:
                item[piece]

    with opened(path, identity) as file:
        file.visititems(read_through)
