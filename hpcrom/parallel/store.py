"""Records on disk: one HDF5 file each, which appears whole or not at all, and is `sealed`.

The ranks of a group hold slices of its large arrays. Rank 0 lays the file out in memory, with room
for those arrays in one piece each, and all write it in `stripes`. So it needs no parallel HDF5.
"""

import json
import shutil
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import h5py
import numpy as np

from hpcrom._files import replacing, writing
from hpcrom.formats import sealed
from hpcrom.formats.records import R, Record
from hpcrom.parallel.groups import Comm, everywhere, kept_on_root, on_root
from hpcrom.parallel.slices import Permutation, Slice, even_rows
from hpcrom.parallel.stripes import Piece, SparseFile, write_sealed

SCRATCH = ".scratch"


@dataclass(frozen=True)
class Store:
    """The records under one folder. They go through Python's files, so HDF5 never locks one."""

    root: Path

    def path(self, key: str) -> Path:
        return self.root / f"{key}.h5"

    def keys(self, folder: str) -> list[str]:
        return sorted(f"{folder}/{path.stem}" for path in (self.root / folder).glob("[!.]*.h5"))

    def write(
        self, record: Record, slices: Mapping[str, Slice] = {}, comm: Comm = MPI.COMM_SELF
    ) -> None:
        """Collective. Rank 0's record, with further arrays of which each rank has a slice."""
        path = self.path(record.key)
        pieces, places, end = _lay_out(record, slices) if comm.rank == 0 else ([], {}, 0)
        places, end = comm.bcast((places, end))
        for name, part in slices.items():
            if part.values.size:
                place = places[name] + part.start * part.values[0].nbytes
                pieces.append((place, np.ascontiguousarray(part.values).data.cast("B")))
        with ExitStack() as stack:
            scratch = on_root(comm, lambda: stack.enter_context(replacing(path)))
            write_sealed(comm, scratch, pieces, end, shown=path)
            kept_on_root(comm, stack.close)

    @contextmanager
    def opened(self, key: str, *, whole: bool = False) -> Iterator[Any]:
        """The HDF5 file. What is read of it is checked or, with `whole`, all of it."""
        with sealed.unsealed(self.path(key), whole=whole) as raw, h5py.File(raw, "r") as file:
            yield file

    def read(self, key: str, *names: str, whole: bool = False) -> Record:
        """With the arrays of these names or, if `whole`, with all. It checks the whole file."""
        with self.opened(key, whole=True) as file:
            facts = json.loads(file["facts"][()].tobytes())
            wanted = set(file) - {"facts"} if whole else names
            return Record(key, facts, {name: file[name][()] for name in wanted})

    def load(self, kind: type[R], key: str) -> R:
        """The result with its arrays, each whole and in stored order."""
        return kind.from_record(self.read(key, whole=True))

    def slices(self, comm: Comm, key: str, *names: str) -> list[np.ndarray]:
        """This rank's even slice of each of these arrays. Not collective."""
        with self.opened(key) as file:
            return [(array := file[name])[even_rows(comm, len(array))] for name in names]

    def scatter(self, ordering: Permutation, key: str, *names: str) -> list[np.ndarray]:
        """Collective on the ordering's ranks. This rank's part of each stored vector."""
        parts = everywhere(ordering.comm, lambda: self.slices(ordering.comm, key, *names))
        return [ordering.from_slice(part) for part in parts]


@contextmanager
def scratch_store(world: Comm, folder: Path) -> Iterator[Store]:
    """Collective. An empty one for the time being, in the run folder, which every rank can see."""

    def make() -> None:
        shutil.rmtree(folder / SCRATCH, ignore_errors=True)
        with writing(folder):
            (folder / SCRATCH).mkdir(exist_ok=True)

    on_root(world, make)
    try:
        yield Store(folder / SCRATCH)
    finally:
        if world.rank == 0:
            shutil.rmtree(folder / SCRATCH, ignore_errors=True)


def _lay_out(
    record: Record, slices: Mapping[str, Slice]
) -> tuple[list[Piece], dict[str, int], int]:
    """All of the file but the slices; where each of their arrays starts; and the file's end."""
    layout, places = h5py.h5p.create(h5py.h5p.DATASET_CREATE), {}
    layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    layout.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    layout.set_obj_track_times(False)
    with SparseFile() as raw, h5py.File(raw, "w", userblock_size=sealed.SEAL) as file:
        file["facts"] = np.frombuffer(json.dumps(record.facts).encode(), np.uint8)
        for name, array in record.arrays.items():
            file[name] = array
        for name, part in slices.items():
            shape = h5py.h5s.create_simple((part.total, *part.values.shape[1:]))
            kind = h5py.h5t.py_create(part.values.dtype)
            places[name] = h5py.h5d.create(file.id, name.encode(), kind, shape, layout).get_offset()
    return raw.pieces, places, raw.size
