"""Writes the model file from records, and reads states from it, with no whole vector on a rank."""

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
    """The first `count` vectors "mode-J" of a record, of which these `spans` are taken.

    The mode of an orbit gives a row for each of its Fourier `coefficients`.
    """

    store: Store
    key: str
    count: int
    spans: Sequence[slice]
    coefficients: int = 1


class _Rows:
    """Those as a matrix that reads from the open record only what is asked of it."""

    dtype = np.dtype(float)

    def __init__(self, file: Any, modes: StoredModes) -> None:
        self._file, self._spans, self._each = file, modes.spans, modes.coefficients
        self._read = lru_cache(1)(self._piece)
        self.shape = modes.count * self._each, sum(span.stop - span.start for span in modes.spans)

    def __getitem__(self, index: tuple[slice, slice]) -> Array:
        rows, columns = index
        places = (divmod(row, self._each) for row in range(rows.start, rows.stop))
        return np.array([self._read(j, columns.start, columns.stop)[:, k] for j, k in places])

    def _piece(self, j: int, first: int, end: int) -> Array:
        """Of mode j, with a column for each coefficient. HDF5 reads those far faster together."""
        vector, parts = self._file[f"mode-{j}"], _overlaps(self._spans, slice(first, end))
        return np.concatenate([vector[part] for part in parts]).reshape(end - first, -1)


def store_layouts(comm: Comm, scratch: Store, layouts: list[Layout]) -> None:
    """Collective. Of each, this rank holds slices."""
    slices = {}
    for layout in layouts:
        for name in layout.tables:
            slices[f"{layout.name}-{name}"] = Slice.of(comm, getattr(layout, name))
    scratch.write(Record(_LAYOUTS, {}), slices, comm)


def copy_into_model(
    path: Path,
    data: ModelData,
    scratch: Store,
    layouts: list[Layout],
    modes: Callable[[int], Sequence[StoredModes]],
) -> None:
    """On one rank, a piece at a time. `modes(k)` are cluster k's, and those of its multipliers."""

    def rows(k: int) -> list[_Rows]:
        cluster.close()
        parts = modes(k)
        file = cluster.enter_context(parts[0].store.opened(parts[0].key, whole=True))
        return [_Rows(file, part) for part in parts]

    with scratch.opened(_LAYOUTS, whole=True) as file, ExitStack() as cluster:
        whole = [
            replace(layout, **{name: file[f"{layout.name}-{name}"] for name in layout.tables})
            for layout in layouts
        ]
        write_model(path, data, whole, rows)


def reduced_on(
    space: Space, fields: Fields, cluster: int, theta: Array, x: Array, coefficient: int = 0
) -> Array:
    """Collective. The full state that a reduced one stands for; of an orbit, a `coefficient`."""

    def read() -> Array:
        rows, spans = space.ordering.rows, [space.spans[name] for name in fields.names]
        values, first = np.empty(rows.stop - rows.start), 0
        for span in spans:  # The file has the fields in an order of its own.
            low, high = max(span.start, rows.start), min(span.stop, rows.stop)
            if low < high:
                columns = slice(first + low - span.start, first + high - span.start)
                part = fields.part(cluster, theta, x, columns, coefficient)
                values[low - rows.start : high - rows.start] = part
            first += span.stop - span.start
        return values

    return space.ordering.from_slice(everywhere(space.comm, read))


def _overlaps(spans: Sequence[slice], wanted: slice) -> Iterator[slice]:
    """The parts of the spans that are `wanted`, counting through them one after the other."""
    first = 0
    for span in spans:
        length = span.stop - span.start
        low, high = max(wanted.start - first, 0), min(wanted.stop - first, length)
        if low < high:
            yield slice(span.start + low, span.start + high)
        first += length
