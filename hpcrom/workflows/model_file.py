"""Copies modes from records into the model file, and reads states from that file in parallel.

No rank ever holds a whole vector. A record has the fields in the order of the full-order space,
while the model file has the multipliers last.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from hpcrom.fom.space import Space
from hpcrom.formats.records import Record
from hpcrom.parallel.groups import Comm, everywhere
from hpcrom.parallel.slices import Slice
from hpcrom.parallel.store import Store
from hpcrom.rom.data import ModelData
from hpcrom.rom.fields import Fields
from hpcrom.rom.file import Layout, write_model
from hpcrom.study.domain import Array

_LAYOUTS = "layouts"


@dataclass(frozen=True)
class StoredModes:
    """The first `count` vectors "mode-J" of the record `key`.

    Attributes:
        spans: the ranges of their entries that are taken, one after the other.
        coefficients: how many Fourier coefficients each has. That is 1 for steady states.
    """

    store: Store
    key: str
    count: int
    spans: Sequence[slice]
    coefficients: int = 1


class _ModeMatrix:
    """`StoredModes` as a matrix, with a row for each Fourier coefficient of each mode.

    It reads from the open record only the block that is asked for.
    """

    dtype = np.dtype(float)

    def __init__(self, file: Any, modes: StoredModes) -> None:
        self._file = file
        self._modes = modes
        # The rows of one mode are asked for in turn, and HDF5 reads them far faster together.
        self._cached_entries = lru_cache(1)(self._entries)
        columns = sum(span.stop - span.start for span in modes.spans)
        self.shape = (modes.count * modes.coefficients, columns)

    def __getitem__(self, index: tuple[slice, slice]) -> Array:
        rows, columns = index
        block = []
        for row in range(rows.start, rows.stop):
            mode, coefficient = divmod(row, self._modes.coefficients)
            block.append(self._cached_entries(mode, columns.start, columns.stop)[:, coefficient])
        return np.array(block)

    def _entries(self, mode: int, first: int, end: int) -> Array:
        """Return the columns from `first` to `end` of one mode, as (columns, coefficients)."""
        vector = self._file[f"mode-{mode}"]
        parts = _overlaps(self._modes.spans, slice(first, end))
        return np.concatenate([vector[part] for part in parts]).reshape(end - first, -1)


def _overlaps(spans: Sequence[slice], wanted: slice) -> Iterator[slice]:
    """Yield the parts of the spans that make up the entries `wanted` of their concatenation."""
    offset = 0
    for span in spans:
        length = span.stop - span.start
        low = max(wanted.start - offset, 0)
        high = min(wanted.stop - offset, length)
        if low < high:
            yield slice(span.start + low, span.start + high)
        offset += length


def store_layouts(comm: Comm, scratch: Store, layouts: list[Layout]) -> None:
    """Store the large arrays of the layouts, of which each rank holds a slice. Collective."""
    slices = {}
    for layout in layouts:
        for name in layout.tables:
            slices[f"{layout.name}-{name}"] = Slice.of(comm, getattr(layout, name))
    scratch.write(Record(_LAYOUTS, {}), slices, comm)


def without_tables(layout: Layout) -> Layout:
    """Return the layout with no rows in its large arrays. `copy_into_model` needs no more."""
    return replace(layout, **{name: getattr(layout, name)[:0] for name in layout.tables})


def copy_into_model(
    path: Path,
    data: ModelData,
    scratch: Store,
    layouts: list[Layout],
    modes: Callable[[int], Sequence[StoredModes]],
) -> None:
    """Write the model file on one rank, a piece at a time, once `store_layouts` has run.

    `modes(k)` gives the modes of cluster k as `write_model` takes them.
    """
    with scratch.opened(_LAYOUTS, whole=True) as stored, ExitStack() as open_cluster:

        def matrices(k: int) -> list[_ModeMatrix]:
            open_cluster.close()
            parts = modes(k)
            records = {part.key: part.store.opened(part.key, whole=True) for part in parts}
            files = {key: open_cluster.enter_context(record) for key, record in records.items()}
            return [_ModeMatrix(files[part.key], part) for part in parts]

        whole_layouts = [
            replace(layout, **{name: stored[f"{layout.name}-{name}"] for name in layout.tables})
            for layout in layouts
        ]
        write_model(path, data, whole_layouts, matrices)


def reduced_on(space: Space, fields: Fields, cluster: int, theta: Array, x: Array) -> Array:
    """Return this rank's part of the full state for which the reduced state x stands. Collective.

    `theta` are the coefficients of the cluster's operator. Of an orbit, the result is the mean.
    """
    return np.asarray(fourier_coefficients_on(space, fields, cluster, theta, x)[0])


def fourier_coefficients_on(
    space: Space, fields: Fields, cluster: int, theta: Array, x: Array
) -> Array:
    """As `reduced_on`, with all Fourier coefficients in time, (2 K + 1, owned). Collective."""
    rows = space.ordering.rows

    def read() -> Array:
        values = np.empty((fields.coefficients(cluster), rows.stop - rows.start))
        start_in_file = 0
        for span in (space.spans[name] for name in fields.names):
            low = max(span.start, rows.start)
            high = min(span.stop, rows.stop)
            if low < high:
                shift = start_in_file - span.start
                columns = slice(low + shift, high + shift)
                part = fields.part(cluster, theta, x, columns)
                values[:, low - rows.start : high - rows.start] = part
            start_in_file += span.stop - span.start
        return values

    return np.array([space.ordering.from_slice(row) for row in everywhere(space.comm, read)])
