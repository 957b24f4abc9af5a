"""All that a reduced model holds, but for its fields. Nothing here grows with the mesh."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated, TypedDict

import numpy as np

from hpcrom._json import Key
from hpcrom.errors import unknown
from hpcrom.rom.operators.interface import ReducedOperator
from hpcrom.rom.query.selection import Selector
from hpcrom.rom.stability.regions import Region
from hpcrom.rom.stability.surfaces import CriticalSurfaces
from hpcrom.study.domain import Array, Domain, Indices
from hpcrom.symbolic.expressions import Expression

SMALLEST_NORM = 1e-9
"""Errors are relative to the state's norm, or to this share of the largest, if that is more."""
REGULAR = ("hopf", "period-doubling", "torus", "branch-point")
"""Kinds of bifurcation that a branch passes with no critical state. Three are of orbits. At their
branch point the full equations are singular, but no branch is followed along that direction."""


class Method(TypedDict):
    """The options of a query. None stands for the model's default."""

    criterion: str | None
    scope: str | None
    solver: str | None


@dataclass(frozen=True)
class Bifurcation:
    """A critical point as it is listed for users. A Hopf point has a `frequency`, as orbits do."""

    kind: str
    branch: str
    parameters: dict[str, float]
    frequency: float | None = None


@dataclass(frozen=True)
class Output:
    """`scale` times one reading of a reduced operator, or times the 2-norm of several."""

    name: str
    scale: Expression
    norm: bool


@dataclass(frozen=True)
class Branch:
    """`selectors` are by "scope/criterion". `stretch` is that of the spline of first guesses.

    Branches of orbits have the number of their `family`. Only those of one share clusters.
    """

    name: str
    region: Region
    selectors: dict[str, Selector]
    stretch: Array | None = None
    family: int | None = None

    def selector(self, scope: str, criterion: str) -> Selector:
        # The selectors that look at single snapshots know only those of the branch.
        return self.selectors.get(f"{scope}/{criterion}", self.selectors[f"branch/{criterion}"])


@dataclass(frozen=True)
class Snapshots:
    """For each snapshot: its point, the numbers of its branch, slice and cluster, and its outputs.

    A slice counts among those of the branch's region; it is -1 for a snapshot between slices.
    """

    points: Array
    branches: Indices
    slices: Annotated[Indices, Key("lines")]
    clusters: Indices
    outputs: Array


@dataclass(frozen=True)
class CriticalStates:
    """The bifurcations on each branch, as in `Snapshots` but by scaled coordinates.

    They are in no basis; the first guesses pass through them.
    """

    scaled: Annotated[Array, Key("units")]
    branches: Indices
    slices: Annotated[Indices, Key("lines")]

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


@dataclass(frozen=True)
class Cycle:
    """What a cluster of orbits has beyond one of steady states.

    Each of its stored modes has 2 `harmonics` + 1 vectors, as in `fourier`. Each output has
    readings at all instants, and a last span is that of omega.

    Attributes:
        floors: in the place of the model's.
        swing: |swing @ x| is the distance of an orbit from its own mean.
    """

    harmonics: int
    floors: Floors
    swing: Array


@dataclass(frozen=True)
class Cluster:
    """A local basis, orthonormal with each field on its scale, and the equations projected on it.

    Attributes:
        spans: the first and the end of the readings of the estimate, then of each output. With
            general terms a last span has what the finer quadrature would add to the equations.
        coordinates: (snapshots + critical states, n + 1): the reduced state of each, then its
            distance from that.
        mixing: (stored modes, n), from a reduced state to the amplitudes of the stored modes.
        norm: |norm @ x| is the L2 norm of the fields that are no constraints, offsets included.
        loads: (equations, m), the residuals that hold the amplitudes of the last m stored modes.
            The estimate's embedded models need them. Formats up to 6 have none.
        unseen: the errors that its snapshots showed beyond the estimate: the relative one of the
            state, and then the absolute one of each output, without its scale.
        noise: one number, the round-off in the 2-norm of the estimate's readings, if it is known.
    """

    operator: ReducedOperator
    spans: Indices
    coordinates: Array
    singular_values: Array
    mixing: Array
    norm: Array
    loads: Array | None = None
    unseen: Array | None = None
    noise: Array | None = None
    cycle: Cycle | None = None

    @property
    def modes(self) -> int:
        return self.operator.size - 1


@dataclass(frozen=True)
class ModelData:
    """`identity` ties a model file to the run that wrote it; `defaults` are online settings."""

    name: str
    identity: str
    unknowns: int
    domain: Annotated[Domain, Key(None)]
    coefficients: list[Expression]
    outputs: list[Output]
    branches: list[Branch]
    bifurcations: list[Bifurcation]
    snapshots: Annotated[Snapshots, Key(None)]
    clusters: Annotated[list[Cluster], Key(None)]
    defaults: dict[str, str]
    floors: Floors
    critical: Annotated[CriticalStates, Key(None)]
    surfaces: CriticalSurfaces | None = None

    def floors_of(self, cluster: int) -> Floors:
        cycle = self.clusters[cluster].cycle
        return self.floors if cycle is None else cycle.floors

    def number(self, branch: str) -> int:
        """The place of a branch in `branches`."""
        names = [known.name for known in self.branches]
        if branch not in names:
            raise unknown("branch", branch, names)
        return names.index(branch)
