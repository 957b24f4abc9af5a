"""Field reconstruction: the one online step whose cost grows with the mesh."""

from functools import cached_property
from pathlib import Path

import numpy as np

from hpcrom.errors import HpcromError, unknown
from hpcrom.rom.data import ModelData
from hpcrom.rom.file import Layout, combine_modes, read_field_names, read_layouts, read_modes
from hpcrom.study.domain import Array


class Fields:
    """Reads modes when they are first needed, and keeps those of the last cluster."""

    def __init__(self, data: ModelData, path: Path | None) -> None:
        self._data, self._path = data, path
        self._held: tuple[int, Array, Array] | None = None

    @property
    def path(self) -> Path:
        if self._path is None:
            raise HpcromError("a model has fields only once it is written to a file")
        return self._path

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

    def part(self, cluster: int, theta: Array, x: Array, columns: slice) -> Array:
        """Of the values of all fields, one field after the other. It reads no others."""
        basis = self._data.clusters[cluster]
        amplitudes = basis.mixing @ x, basis.operator.multipliers(theta, x)
        return combine_modes(self.path, self._data.identity, cluster, amplitudes, columns)

    def reconstruct(self, cluster: int, theta: Array, x: Array) -> dict[str, Array]:
        """u = V x, and the multipliers that go with it, as the values of each field."""
        held = self._held
        if held is None or held[0] != cluster:
            held = self._held = (cluster, *read_modes(self.path, self._data.identity, cluster))
        basis, (_, modes, multiplier_modes) = self._data.clusters[cluster], held
        multipliers = basis.operator.multipliers(theta, x) @ multiplier_modes
        rest = np.concatenate([basis.mixing @ x @ modes, multipliers])
        result = {}
        for name, layout in self.layouts.items():
            values, rest = np.split(rest, [len(layout.points) * max(layout.components, 1)])
            result[name] = values.reshape(-1, layout.components) if layout.components else values
        return result
