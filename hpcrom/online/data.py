"""All that a reduced model holds, but for its fields. Nothing here grows with the mesh."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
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
class Cluster:
    """A local basis, orthonormal in L2, and the equations projected on it.

    Attributes:
        spans: the first and the end of the rows of the estimate, then of each output, counted
            from the end of the equations.
        coordinates: (snapshots, n + 1): each snapshot's reduced state, then its distance from it.
        mixing: (stored modes, n), from a reduced state to the amplitudes of the stored modes.
        recovery: (coefficients, stored constraint modes, n, n), the same for the pressure.
    """

    system: System
    spans: Indices
    coordinates: Array
    singular_values: Array
    mixing: Array
    recovery: Array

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

    @cached_property
    def floor(self) -> float:
        largest = np.linalg.norm(self.clusters[0].coordinates[:, 1:], axis=1).max()
        return float(SMALLEST_NORM * largest) or 1.0
