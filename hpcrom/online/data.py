"""All that a reduced model holds, but for its fields. Nothing here grows with the mesh."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcrom.online.regions import Region
from hpcrom.online.selection import Selector
from hpcrom.online.system import System
from hpcrom.study.domain import Array, Domain, Indices
from hpcrom.study.expressions import Expression

SMALLEST_NORM = 1e-9
"""Errors are relative to the state's norm, or to this share of the largest, if that is more."""


@dataclass(frozen=True)
class Output:
    """`scale` times one row of a system, or times the 2-norm of several."""

    name: str
    scale: Expression
    norm: bool


@dataclass(frozen=True)
class Branch:
    """`selectors` are by "scope/criterion"."""

    name: str
    region: Region
    selectors: dict[str, Selector]

    def selector(self, scope: str, criterion: str) -> Selector:
        # The selectors that look at single snapshots know only those of the branch.
        return self.selectors.get(f"{scope}/{criterion}", self.selectors[f"branch/{criterion}"])


@dataclass(frozen=True)
class Snapshots:
    """For each snapshot: its point, the numbers of its branch, line and cluster, and its outputs.

    A line counts among those of the branch's region; it is -1 for a snapshot between lines.
    """

    points: Array
    branches: Indices
    lines: Indices
    clusters: Indices
    outputs: Array


@dataclass(frozen=True)
class CriticalStates:
    """The bifurcations on each branch, as in `Snapshots` but by unit coordinates.

    They are in no basis; the first guesses pass through them.
    """

    units: Array
    branches: Indices
    lines: Indices

    @classmethod
    def none(cls, parameters: int) -> CriticalStates:
        return cls(np.empty((0, parameters)), np.empty(0, np.int64), np.empty(0, np.int64))


@dataclass(frozen=True)
class FieldFloor:
    """A field's error is relative to its norm, `least`, or `share` |x|, whichever is most."""

    least: float
    share: float


@dataclass(frozen=True)
class Floors:
    """What stands in for a size that is next to zero.

    Attributes:
        state: for the length of a reduced state.
        norm: for the L2 norm in the relative error.
        fields: the same by field. Without an entry, `norm` serves.
    """

    state: float
    norm: float
    fields: dict[str, FieldFloor]

    @classmethod
    def plain(cls, coordinates: Array) -> Floors:
        """For a basis that is orthonormal in the product of the error, from its `coordinates`."""
        floor = float(SMALLEST_NORM * np.linalg.norm(coordinates[:, 1:], axis=1).max()) or 1.0
        return cls(floor, floor, {})


@dataclass(frozen=True)
class Cluster:
    """A local basis, orthonormal with each field on its scale, and the equations projected on it.

    Attributes:
        spans: the first and the end of the rows of the estimate, then of each output, counted
            from the end of the equations.
        coordinates: (snapshots + critical states, n + 1): the reduced state of each, then its
            distance from that.
        mixing: (stored modes, n), from a reduced state to the amplitudes of the stored modes.
        recovery: (coefficients, stored constraint modes, n, n), the same for the pressure.
        norm: |norm @ x| is the L2 norm of the fields that are no constraints, offsets included.
    """

    system: System
    spans: Indices
    coordinates: Array
    singular_values: Array
    mixing: Array
    recovery: Array
    norm: Array

    @property
    def modes(self) -> int:
        return self.system.size - 1


@dataclass(frozen=True)
class ModelData:
    """`identity` ties a model file to the run that wrote it; `defaults` are online settings."""

    name: str
    identity: str
    unknowns: int
    domain: Domain
    coefficients: list[Expression]
    outputs: list[Output]
    branches: list[Branch]
    bifurcations: list[dict[str, Any]]
    snapshots: Snapshots
    clusters: list[Cluster]
    defaults: dict[str, str]
    floors: Floors
    critical: CriticalStates
