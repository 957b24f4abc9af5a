"""Field reconstruction: the one online step whose cost grows with the mesh."""

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from hpcrom.errors import HpcromError, unknown
from hpcrom.rom import fourier
from hpcrom.rom.data import ModelData
from hpcrom.rom.file import Layout, combine_modes, read_field_names, read_layouts, read_modes
from hpcrom.study.domain import Array


class Fields:
    """Reads modes when they are first needed, and keeps those of the last cluster."""

    def __init__(self, data: ModelData, path: Path | None) -> None:
        self._data, self.file = data, path
        self._held: tuple[int, Array, Array] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Fields, (self._data, self.file)  # Without what it has read.

    @property
    def path(self) -> Path:
        if self.file is None:
            raise HpcromError("a model has fields only once it is written to a file")
        return self.file

    @cached_property
    def layouts(self) -> dict[str, Layout]:
        return {layout.name: layout for layout in read_layouts(self.path, self._data.identity)}

    def layout(self, field: str) -> Layout:
        if field not in self.layouts:
            raise unknown("field", field, self.layouts)
        return self.layouts[field]

    @cached_property
    def names(self) -> list[str]:
        return read_field_names(self.path, self._data.identity)

    def part(
        self, cluster: int, theta: Array, x: Array, columns: slice, coefficient: int = 0
    ) -> Array:
        """Of the values of all fields, one field after the other. It reads no others.

        Of an orbit it is the Fourier `coefficient` with this number.
        """
        factors = np.eye(2 * self._harmonics(cluster) + 1)[coefficient]
        amplitudes = self._amplitudes(cluster, theta, x, factors)
        return combine_modes(self.path, self._data.identity, cluster, amplitudes, columns)

    def reconstruct(
        self, cluster: int, theta: Array, x: Array, tau: float | None = None
    ) -> dict[str, Array]:
        """u = V x, and the multipliers that go with it, as the values of each field.

        Of an orbit they are those at tau, or the means.
        """
        held = self._held
        if held is None or held[0] != cluster:
            held = self._held = (cluster, *read_modes(self.path, self._data.identity, cluster))
        harmonics = self._harmonics(cluster)
        factors = np.eye(2 * harmonics + 1)[0] if tau is None else fourier.terms(harmonics, tau)
        amplitudes, multipliers = self._amplitudes(cluster, theta, x, factors)
        rest = np.concatenate([amplitudes @ held[1], multipliers @ held[2]])
        result = {}
        for name, layout in self.layouts.items():
            values, rest = np.split(rest, [len(layout.points) * max(layout.components, 1)])
            result[name] = values.reshape(-1, layout.components) if layout.components else values
        return result

    def _harmonics(self, cluster: int) -> int:
        cycle = self._data.clusters[cluster].cycle
        return 0 if cycle is None else cycle.harmonics

    def _amplitudes(self, cluster: int, theta: Array, x: Array, factors: Array) -> list[Array]:
        """Of the file's rows, for the modes and the multipliers, with these Fourier factors."""
        basis = self._data.clusters[cluster]
        parts = basis.mixing @ x, basis.operator.multipliers(theta, x)
        return [np.outer(part, factors).ravel() for part in parts]
