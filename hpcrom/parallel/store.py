"""Writes and reads records on the ranks of a group, which hold slices of the large arrays.

Rank 0 lays the HDF5 file out in memory, with room for each of those arrays in one piece, and all
ranks write it in `stripes`. So no rank holds a whole vector, and no parallel HDF5 is needed. The
file appears whole or not at all.
"""

import shutil
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

from mpi4py import MPI

import h5py
import numpy as np

from hpcrom._files import replacing, writing
from hpcrom.formats import sealed
from hpcrom.formats.records import Record, RecordReader
from hpcrom.formats.run_folder import SCRATCH
from hpcrom.parallel.groups import Comm, everywhere, kept_on_root, on_root
from hpcrom.parallel.slices import Permutation, Slice, even_rows
from hpcrom.parallel.stripes import Piece, SparseFile, write_sealed


class Store(RecordReader):
    """The records under one folder, for the ranks of a group."""

    def write(
        self, record: Record, slices: Mapping[str, Slice] = {}, comm: Comm = MPI.COMM_SELF
    ) -> None:
        """Store rank 0's record, with more arrays of which each rank has a slice. Collective."""
        path = self.path(record.key)
        pieces, starts, end = _lay_out(record, slices) if comm.rank == 0 else ([], {}, 0)
        starts, end = comm.bcast((starts, end))
        for name, part in slices.items():
            if part.values.size:
                place = starts[name] + part.start * part.values[0].nbytes
                pieces.append((place, np.ascontiguousarray(part.values).data.cast("B")))
        with ExitStack() as stack:
            scratch = on_root(comm, lambda: stack.enter_context(replacing(path)))
            write_sealed(comm, scratch, pieces, end, shown=path)
            kept_on_root(comm, stack.close)

    def slices(self, comm: Comm, key: str, *names: str) -> list[np.ndarray]:
        """Return this rank's even slice of each of these arrays. Not collective."""
        with self.opened(key) as file:
            arrays = [file[name] for name in names]
            return [array[even_rows(comm, len(array))] for array in arrays]

    def scatter(self, ordering: Permutation, key: str, *names: str) -> list[np.ndarray]:
        """Return this rank's part of each stored vector. Collective on the ordering's ranks."""
        parts = everywhere(ordering.comm, lambda: self.slices(ordering.comm, key, *names))
        return [ordering.from_slice(part) for part in parts]


@contextmanager
def scratch_store(world: Comm, folder: Path) -> Iterator[Store]:
    """Yield an empty, temporary store in the run folder, which every rank can see. Collective."""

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
    """Build the record's file in memory, with a gap for each sliced array.

    Returns the pieces of the file, the byte at which each gap starts, and the file's length.
    """
    # HDF5 is to reserve the room at once, and to write nothing into it.
    reserved = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    reserved.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    reserved.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    reserved.set_obj_track_times(False)
    starts = {}
    with SparseFile() as raw, h5py.File(raw, "w", userblock_size=sealed.SEAL) as file:
        record.write_into(file)
        for name, part in slices.items():
            shape = h5py.h5s.create_simple((part.total, *part.values.shape[1:]))
            kind = h5py.h5t.py_create(part.values.dtype)
            dataset = h5py.h5d.create(file.id, name.encode(), kind, shape, reserved)
            starts[name] = dataset.get_offset()
    return raw.pieces, starts, raw.size
