"""Records that several ranks write in slices, and their checksums."""

import io
import shutil
from pathlib import Path

from mpi4py import MPI

import h5py
import numpy as np
import pytest
from ranks import on_ranks

from hpcrom.errors import HpcromError
from hpcrom.formats.records import Record
from hpcrom.formats.sealed import DamagedError
from hpcrom.parallel.slices import Slice, even_rows
from hpcrom.parallel.store import Store

ARRAYS = {
    "long": np.random.default_rng(0).random(200_001),
    "table": np.arange(6).reshape(2, 3),
    "none": np.empty((0, 2)),
}


def write(folder):
    comm = MPI.COMM_WORLD
    parts = {
        name: Slice.of(comm, rows[even_rows(comm, len(rows))]) for name, rows in ARRAYS.items()
    }
    Store(folder).write(Record(f"by-{comm.size}", {"a": 1}, {"small": np.eye(2)}), parts, comm)
    read = Store(folder).slices(comm, f"by-{comm.size}", *ARRAYS)
    assert all(np.array_equal(a, b.values) for a, b in zip(read, parts.values(), strict=True))


def test_the_file_is_plain_hdf5_and_the_same_from_any_number_of_ranks(tmp_path):
    write(tmp_path)
    on_ranks(3, write, tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["by-1.h5", "by-3.h5"]
    assert (tmp_path / "by-1.h5").read_bytes() == (tmp_path / "by-3.h5").read_bytes()
    with h5py.File(tmp_path / "by-3.h5") as file:
        assert all(np.array_equal(file[name], rows) for name, rows in ARRAYS.items())


PAGE = 2**16


class PageCache(io.BytesIO):
    """A file as an NFS client has it: a copy, of which every touched page is written back whole."""

    def __init__(self, path, touched):
        with io.FileIO(path) as file:
            super().__init__(file.read())
        self.file, self.touched = io.FileIO(path, "r+"), touched
        self.fileno = self.file.fileno

    def write(self, data):
        first, count = self.tell(), super().write(data)
        self.touched.update(range(first // PAGE, (first + count - 1) // PAGE + 1))
        return count

    def __exit__(self, *_):
        MPI.COMM_WORLD.Barrier()  # Every rank has its copy before any writes back.
        with self.file:
            for page in self.touched:
                self.file.seek(page * PAGE)
                self.file.write(self.getvalue()[page * PAGE : (page + 1) * PAGE])


def write_through_page_caches(folder):
    touched, plain = set(), Path.open
    Path.open = lambda path, mode: PageCache(path, touched) if mode == "r+b" else plain(path, mode)
    write(folder)
    return MPI.COMM_WORLD.gather(touched)


def test_no_two_ranks_share_a_page_so_none_undoes_what_another_wrote(tmp_path):
    write(tmp_path)
    touched = on_ranks(3, write_through_page_caches, tmp_path)
    data = (tmp_path / "by-3.h5").read_bytes()
    assert data == (tmp_path / "by-1.h5").read_bytes()
    assert sorted(page for own in touched for page in own) == [*range(-(-len(data) // PAGE))]
    assert max(map(len, touched)) < len(data) / PAGE / 2


def test_what_is_lost_on_the_way_to_the_disk_fails_its_checksum(tmp_path, monkeypatch):
    class Lossy(io.FileIO):
        def write(self, data):
            return super().write(bytes(len(data)) if self.tell() == 8 * PAGE else data)

    monkeypatch.setattr(Path, "open", lambda path, mode: Lossy(path, mode))
    with pytest.raises(DamagedError):
        write(tmp_path)


@pytest.mark.parametrize("extra", [-520, -40, -8, 0, 8, 504, 512, 520])
def test_a_record_may_end_anywhere_near_the_end_of_a_stripe(tmp_path, extra):
    def size_with(count):
        rows = np.arange(count, dtype=np.uint8)
        Store(tmp_path).write(Record("a", {}), {"rows": Slice(rows, 0, count)})
        assert np.array_equal(Store(tmp_path).read("a", "rows").arrays["rows"], rows)
        return (tmp_path / "a.h5").stat().st_size

    overhead = size_with(PAGE) - PAGE - 32
    assert size_with(4 * PAGE + extra - overhead) - 4 * PAGE - extra in (32, 64)


def fail_on_the_last_rank(folder):
    comm = MPI.COMM_WORLD
    if comm.rank:
        Path.open = lambda *_, **__: io.FileIO("/dev/full", "r+")
    with pytest.raises(HpcromError, match="No space left"):
        write(folder)


def test_a_write_that_fails_on_one_rank_fails_on_all_and_leaves_nothing(tmp_path):
    on_ranks(2, fail_on_the_last_rank, tmp_path)
    assert not list(tmp_path.iterdir())


def test_any_change_to_the_file_shows_and_no_slice_is_read_wrong(tmp_path):
    write(tmp_path)
    store, path = Store(tmp_path), tmp_path / "by-1.h5"
    data = path.read_bytes()
    places = [*range(0, 4000, 61), *range(4000, len(data), 100_003), len(data) - 1]
    spoilt = [data[:i] + bytes([data[i] ^ 4]) + data[i + 1 :] for i in places]
    for content in [*spoilt, data[:-1], data[:600], data + b"\0", b""]:
        path.write_bytes(content)
        with pytest.raises(DamagedError):
            store.read("by-1")
        with pytest.raises(DamagedError):
            store.slices(MPI.COMM_SELF, "by-1", *ARRAYS)


def test_a_slice_needs_only_its_own_blocks(tmp_path):
    write(tmp_path)
    data = bytearray((tmp_path / "by-1.h5").read_bytes())
    data[len(data) // 2] ^= 1
    (tmp_path / "by-1.h5").write_bytes(data)
    with Store(tmp_path).opened("by-1") as file:
        assert np.array_equal(file["long"][:1000], ARRAYS["long"][:1000])


def test_a_record_with_one_checksum_is_checked_too(tmp_path):
    path = Path(shutil.copy(Path(__file__).parents[1] / "formats/1/run/problem/mesh.h5", tmp_path))
    assert len(Store(tmp_path).slices(MPI.COMM_SELF, "mesh", "cells")[0])
    path.write_bytes(path.read_bytes()[:-1] + b"\xff")
    with pytest.raises(DamagedError):
        Store(tmp_path).slices(MPI.COMM_SELF, "mesh", "cells")
