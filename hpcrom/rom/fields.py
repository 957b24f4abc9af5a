"""Reconstructs finite element fields from a reduced state, at a cost that grows with the mesh.

A cluster is a group of snapshots with a reduced basis of its own. The model file holds its modes V,
and its modes chi of the multipliers, which are the fields, such as the pressure, that only enforce
a constraint. For a reduced state x, the fields are

    u = sum_j a_j V_j  with  a = mixing @ x,      and      p = sum_j b_j chi_j.

`mixing` is the cluster's change of basis from x to the stored modes. The cluster's operator
recovers b from x and from theta, its functions of the parameters. A mode of a periodic orbit with K
harmonics has one row in the file for each of its Fourier coefficients, which multiply 1, cos tau,
sin tau, ..., sin K tau. A steady mode has K = 0, and one row. The columns are the nodal values of
all fields, one field after the other.
"""

from functools import cached_property
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from hpcrom.errors import HpcromError, InputError, unknown
from hpcrom.rom import fourier
from hpcrom.rom.data import ModelData
from hpcrom.rom.file import (
    Layout,
    combine_modes,
    read_eigenmodes,
    read_field_names,
    read_layouts,
    read_modes,
)
from hpcrom.rom.stability.rates import BranchRates
from hpcrom.study.domain import Array

_DIGITS_OF_TIES = 3


class Fields:
    """The fields of one model. It reads modes when first needed, and keeps the last cluster's.

    Attributes:
        file: the model file, or None for a model that has not been written.
    """

    def __init__(self, data: ModelData, path: Path | None) -> None:
        self._data = data
        self.file = path
        self._held: tuple[int, Array, Array] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Fields, (self._data, self.file)  # Without what it has read.

    @property
    def path(self) -> Path:
        """The model file. Raises HpcromError if the model has not been written."""
        if self.file is None:
            raise HpcromError("a model has fields only once it is written to a file")
        return self.file

    @cached_property
    def layouts(self) -> dict[str, Layout]:
        """The nodes, the cells and the element of each field, in the order of the columns."""
        return {layout.name: layout for layout in read_layouts(self.path, self._data.identity)}

    def layout(self, field: str) -> Layout:
        """Return the layout of the field with this name, or raise InputError if there is none."""
        if field not in self.layouts:
            raise unknown("field", field, self.layouts)
        return self.layouts[field]

    @cached_property
    def names(self) -> list[str]:
        """The names of the fields, which are read without anything of the mesh's size."""
        return read_field_names(self.path, self._data.identity)

    def coefficients(self, cluster: int) -> int:
        """Return the number 2 K + 1 of Fourier coefficients in time that its states have."""
        return 2 * self._data.clusters[cluster].harmonics + 1

    def part(self, cluster: int, theta: Array, x: Array, columns: slice) -> Array:
        """Return the entries `columns` of the vector (u, p) of one state, and read no others.

        The result has a row for each Fourier coefficient of an orbit, or one for a steady state.
        `columns` must have a start and a stop.
        """
        rows = self.coefficients(cluster)
        amplitudes = self._amplitudes(cluster, theta, x, np.ones(1))
        return combine_modes(self.path, self._data.identity, cluster, amplitudes, columns, rows)

    def reconstruct(
        self, cluster: int, theta: Array, x: Array, tau: float | None = None
    ) -> dict[str, Array]:
        """Return each field of one state by name, as (nodes,) or (nodes, components).

        For an orbit they are the fields at the phase tau, from 0 to 2 pi. If tau is None, they are
        the means over the period.
        """
        held = self._held  # Another thread may replace it meanwhile.
        if held is None or held[0] != cluster:
            held = self._held = (cluster, *read_modes(self.path, self._data.identity, cluster))
        _, modes, multiplier_modes = held
        harmonics = self._data.clusters[cluster].harmonics
        factors = np.eye(2 * harmonics + 1)[0] if tau is None else fourier.terms(harmonics, tau)
        a, b = self._amplitudes(cluster, theta, x, factors)
        return self._by_field(np.concatenate([a @ modes, b @ multiplier_modes]))

    @np.errstate(all="ignore")
    def eigenmode(
        self, branch: str, cluster: int, point: dict[str, float], theta: Array, x: Array, k: int
    ) -> dict[str, np.ndarray]:
        """Return each field of mode number k of a steady state, scaled as `Solution.mode` says."""
        if self._data.clusters[cluster].cycle is not None:
            raise InputError(f"{branch} is a branch of orbits, and only steady states have modes")
        rates = BranchRates(self._data, self._data.number(branch))
        rates.require()
        points = np.array([list(point.values())])
        pairs, _, _ = rates.in_cluster(cluster, points, theta[None], x[None])
        count = min(rates.count, int(np.isfinite(pairs.rates).sum()))
        if isinstance(k, bool) or not isinstance(k, Integral) or not 0 <= k < count:
            raise InputError(f"this answer has the modes 0 to {count - 1}, and no mode {k!r}")
        assert pairs.vectors is not None
        values = pairs.vectors[0, k] @ read_eigenmodes(self.path, self._data.identity, cluster)
        fields = self._by_field(values)
        carried = [fields[name] for name, own in self.layouts.items() if not own.constraint]
        entries = np.concatenate([own.ravel() for own in carried])
        # Rounded, so that the first of two mirrored extremes gives the sign.
        sizes = np.abs(entries)
        values = values / entries[(sizes / sizes.max()).round(_DIGITS_OF_TIES).argmax()]
        return self._by_field(values if pairs.rates[0, k].imag else values.real)

    def _by_field(self, rest: np.ndarray) -> dict[str, np.ndarray]:
        """Cut a vector with the file's columns into its fields."""
        result = {}
        for name, layout in self.layouts.items():
            # A scalar field has 0 components.
            values, rest = np.split(rest, [len(layout.points) * max(layout.components, 1)])
            result[name] = values.reshape(-1, layout.components) if layout.components else values
        return result

    def _amplitudes(self, k: int, theta: Array, x: Array, factors: Array) -> list[Array]:
        """Return the weights of the file's rows of V, and those of chi, for cluster k.

        `factors`, (2 K + 1,), weights the Fourier coefficients. The row of coefficient m of mode j
        gets a_j factors[m] in V, and b_j factors[m] in chi.
        """
        cluster = self._data.clusters[k]
        a = cluster.mixing @ x
        b = cluster.operator.multipliers(theta, x)
        return [np.outer(a, factors).ravel(), np.outer(b, factors).ravel()]
