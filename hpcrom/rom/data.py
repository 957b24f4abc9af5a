"""The data of a reduced model, apart from its fields. Nothing here grows with the mesh.

A snapshot is a full-order solution at one point of the parameter domain. The snapshots are sorted
into clusters, and each cluster has a basis from proper orthogonal decomposition (POD). A reduced
state x has length n: a leading 1, which multiplies the fields' offsets, and an amplitude for each
mode. An operator gives the residual of the projected equations at x, and further numbers, its
"readings", from which the error estimate and the outputs are computed.

Branches are traced along the first parameter, and a slice is a value of the other parameters at
which that was done. Scaled points have each parameter mapped to [0, 1]. A query solves the
projected equations at one point, from a first guess that interpolates the snapshots. An orbit is a
time-periodic solution. The annotation `Key` gives an attribute another name in the model file or,
with None, leaves it out of the JSON.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Annotated, TypedDict

import numpy as np

from hpcrom._json import Key
from hpcrom.errors import unknown
from hpcrom.rom.operators.interface import ReducedOperator
from hpcrom.rom.selection import Selector
from hpcrom.rom.sheets.atlas import Atlas
from hpcrom.rom.stability.eigenproblem import Eigenproblem
from hpcrom.rom.stability.exponents import Exponents
from hpcrom.rom.stability.regions import Region
from hpcrom.rom.stability.surfaces import CriticalSurfaces
from hpcrom.study.domain import Array, Domain, Indices
from hpcrom.symbolic.expressions import Expression

SMALLEST_NORM = 1e-9
"""Errors are relative to the state's norm, or to this share of the largest, if that is more."""
REGULAR = ("hopf", "period-doubling", "torus", "branch-point")
"""The kinds of bifurcation that a query passes like any other point, so that no critical state is
stored. The last three are of orbits. At their branch point the full equations are singular, but no
branch is followed along that direction."""


class Method(TypedDict):
    """The options of a query. None stands for the model's default.

    Attributes:
        criterion: the rule that chooses a cluster for the point, such as "nearest".
        scope: whether that rule considers the snapshots of the "branch", or those of "all".
        solver: the name of the method that finds the reduced state.
    """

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
    """A scalar output: `scale`, a formula in the parameters, times one reading.

    If `norm` is true, the 2-norm of several readings takes the place of the one.
    """

    name: str
    scale: Expression
    norm: bool


@dataclass(frozen=True)
class Branch:
    """A branch of solutions that is single-valued in the parameters.

    Attributes:
        region: where it exists, and where it is stable. For a sheet of an atlas it is only the box
            in which the branch was asked for.
        selectors: the rules that choose a cluster for a point, by "scope/criterion".
        stretch: with several parameters, the weight of each axis in the spline of first guesses.
        family: for orbits, a number for their phase condition, and otherwise None. Only branches of
            the same family share clusters.
        neutral: how many of its growth rates are zero by a conserved integral or a symmetry.
        exponents: for orbits, their Floquet exponents, if the model holds them.
    """

    name: str
    region: Region
    selectors: dict[str, Selector]
    stretch: Array | None = None
    family: int | None = None
    neutral: int = 0
    exponents: Exponents | None = None

    def selector(self, scope: str, criterion: str) -> Selector:
        """Return the rule that chooses a cluster under these options of `Method`.

        A criterion that has no rule for this scope falls back on its rule for the scope "branch".
        """
        return self.selectors.get(f"{scope}/{criterion}", self.selectors[f"branch/{criterion}"])


@dataclass(frozen=True)
class Snapshots:
    """The snapshots, with a row for each.

    Attributes:
        points: (snapshots, parameters), not scaled.
        branches, clusters: the numbers of its branch and of its cluster.
        slices: the number of its slice among those of the branch's region, or -1 if it is on none.
        outputs: (snapshots, outputs), the full-order values.
    """

    points: Array
    branches: Indices
    slices: Annotated[Indices, Key("lines")]
    clusters: Indices
    outputs: Array


@dataclass(frozen=True)
class CriticalStates:
    """The states at the bifurcations of each branch, as in `Snapshots` but at scaled points.

    No basis is trained on them, but the first guesses pass through them.
    """

    scaled: Annotated[Array, Key("units")]
    branches: Indices
    slices: Annotated[Indices, Key("lines")]

    @classmethod
    def none(cls, parameters: int) -> CriticalStates:
        """Return the empty table for this many parameters."""
        return cls(np.empty((0, parameters)), np.empty(0, np.int64), np.empty(0, np.int64))


@dataclass(frozen=True)
class FieldFloor:
    """The lower bounds on the size by which one field's error is divided.

    That size is max(the field's norm, least, share * |x[1:]|), with the reduced state x.
    """

    least: float
    share: float


@dataclass(frozen=True)
class Floors:
    """The least sizes by which an error is divided, so that a state near zero is no trouble.

    Attributes:
        state: for the length of a reduced state.
        norm: for the L2 norm in the relative error.
        fields: the same for single fields. For one that has no entry, `norm` serves.
    """

    state: float
    norm: float
    fields: dict[str, FieldFloor]


@dataclass(frozen=True)
class Cycle:
    """What a cluster of orbits has beyond one of steady states.

    Each output has a reading at each of several equally spaced times of the period. One more range
    in the cluster's `spans` holds the reading of the angular frequency omega.

    Attributes:
        harmonics: K. Each stored mode consists of 2 K + 1 Fourier coefficients.
        floors: these take the place of the model's.
        swing: a matrix such that |swing @ x| is the distance of an orbit from its own mean.
    """

    harmonics: int
    floors: Floors
    swing: Array


@dataclass(frozen=True)
class Cluster:
    """A local basis, and the equations projected on it.

    The basis is orthonormal in a product that has each field on its own scale. Its modes are
    combinations of the stored ones, which are those of the POD.

    Attributes:
        spans: rows (first, end) of ranges of readings: those of the error estimate, and then those
            of each output. With empirical quadrature, a last range has what a finer quadrature
            would add to the equations.
        coordinates: (snapshots + critical states, n + 1). A row has the reduced state of one of
            the model's states, and then the distance of that state from the basis.
        singular_values: those of the POD.
        mixing: (stored modes, n), from a reduced state to the amplitudes of the stored modes.
        norm: a matrix such that |norm @ x| is the L2 norm of the fields with a time derivative.
        loads: (equations, m). The error estimate compares an answer with that of a smaller model,
            which lacks up to m of the last stored modes. The residual of that model's answer is a
            combination of these columns. If it is None, the transpose of the matrix from the
            unknowns to the amplitudes of those modes serves.
        unseen: the errors that its snapshots showed beyond the estimate, if they were measured:
            the relative one of the state, and then the absolute one of each unscaled output.
        noise: one number, the round-off in the 2-norm of the estimate's readings, if it is known.
        cycle: None for steady states.
        frame: in a model with an atlas, (coordinates, n): the basis in orthonormal coordinates that
            all clusters of its family share. The snapshots vary most in the first of them.
        eigenproblem: that of its steady states, if the model holds growth rates.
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
    frame: Array | None = None
    eigenproblem: Eigenproblem | None = None

    @property
    def modes(self) -> int:
        """The number of modes, n - 1."""
        return self.operator.size - 1

    @property
    def harmonics(self) -> int:
        """K. Each stored mode has 2 K + 1 Fourier coefficients, so a steady one has K = 0."""
        return 0 if self.cycle is None else self.cycle.harmonics


@dataclass(frozen=True)
class ModelData:
    """A whole model.

    Attributes:
        identity: a digest that ties a model file to the run that wrote it.
        unknowns: the number of full-order unknowns.
        coefficients: the functions of the parameters that multiply the operators' terms.
        defaults: the options of a query that gives none, as in `Method`.
        critical: the points at which the clusters' `coordinates` hold the state of a bifurcation.
        surfaces: in a file of an earlier release, the fits of where the branches bifurcate.
        atlases: with several parameters, the sheets of the steady states and of each family.
    """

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
    atlases: Annotated[list[Atlas], Key(None)] = field(default_factory=list)

    def floors_of(self, cluster: int) -> Floors:
        """Return the floors that hold in the cluster with this number."""
        cycle = self.clusters[cluster].cycle
        return self.floors if cycle is None else cycle.floors

    def number(self, branch: str) -> int:
        """Return the place of a branch in `branches`, or raise InputError for an unknown name."""
        names = [known.name for known in self.branches]
        if branch not in names:
            raise unknown("branch", branch, names)
        return names.index(branch)
