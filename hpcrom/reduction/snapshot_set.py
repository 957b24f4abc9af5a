"""The snapshots as all later stages see them: a few coordinates each, and where they lie.

Each field is measured on its own scale, so that a small one counts beside a large one.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcrom.continuation.nodes import Orbit
from hpcrom.rom.data import SMALLEST_NORM, Bifurcation, CriticalStates, FieldFloor, Floors
from hpcrom.rom.query.estimate import SOLVED
from hpcrom.rom.stability.regions import Region
from hpcrom.solvers.scales import beyond
from hpcrom.study.domain import Array, Domain, Indices
from hpcrom.study.schema import Basis

AMPLIFIED = 100.0
"""The round-off of a snapshot may be this many times that of a typical node."""
_LEAST_SHARE = 1e-3
"""No field counts as a smaller share of a state than this, each on its own scale."""
_NOISE_FLOOR = 1e10
"""A field that is round-off everywhere is measured by this multiple of it."""


@dataclass(frozen=True)
class FieldSize:
    """How large one field is over all snapshots. The bases hold (u - offset) / scale.

    Attributes:
        offset: for each component, the value nearest to zero that it takes.
        largest: the largest L2 norm of u - offset.
        noise: the L2 norm of its round-off.
        volume: that of the domain.
        dynamic: whether it has a time derivative, and so counts in the public error.
        multiplier: whether it has modes of its own, whose amplitudes are no unknowns.
    """

    offset: Array
    largest: float
    noise: float
    volume: float
    dynamic: bool
    multiplier: bool

    @property
    def scale(self) -> float:
        """That `largest` norm, or 0 for a field that differs from its offset by round-off alone."""
        return float(beyond(self.noise, self.largest))

    @property
    def uncertainty(self) -> float:
        """What a full-order solve leaves open of a typical value of the field."""
        in_norm = SOLVED * self.largest + AMPLIFIED * self.noise
        return float(in_norm / self.volume**0.5 + SOLVED * np.linalg.norm(self.offset))

    def floor(self, reference: float) -> FieldFloor:
        """Returns the least sizes against which the field's relative error is measured.

        `reference` is the scale in which reduced states are given.
        """
        norm = self.largest + float(np.linalg.norm(self.offset)) * self.volume**0.5
        least = SMALLEST_NORM * norm if self.scale else max(norm, _NOISE_FLOOR * self.noise)
        return FieldFloor(least or 1.0, _LEAST_SHARE * self.scale / reference)


@dataclass(frozen=True)
class Coordinates:
    """The snapshots in an orthonormal basis of their span: (rank, snapshots).

    They keep all lengths and angles, so k-means and every POD need no more work of size N. Each
    field enters as (u - offset) `reference` / scale. Those of orbits are means over the period,
    and the frequency is a last field.

    Attributes:
        unknowns: N.
        reference: the scale of the first field that has one, so a single field keeps its units.
        l2, euclidean: of the fields that a basis carries, in either product.
        multipliers: L2 coordinates of the multipliers, such as the pressure.
        critical: as `l2`, for the critical states.
    """

    unknowns: int
    sizes: dict[str, FieldSize]
    reference: float
    l2: Array
    euclidean: Array | None
    multipliers: Array
    critical: Array

    @cached_property
    def with_critical(self) -> Array:
        """The L2 coordinates of the snapshots, and then of the critical states."""
        return np.hstack([self.l2, self.critical])

    @cached_property
    def principal_axes(self) -> Array:
        """Orthonormal rows that span the coordinates `l2`, by how much the snapshots vary along."""
        axes, _, _ = np.linalg.svd(self.l2, full_matrices=False)
        return np.asarray(axes.T)

    def in_product(self, settings: Basis) -> Array:
        """Returns the coordinates in the inner product that these settings choose."""
        chosen = self.l2 if settings.product == "l2" else self.euclidean
        assert chosen is not None
        return chosen

    def round_off(self, *, multipliers: bool = False) -> float:
        """Returns how large round-off may be in the coordinates `l2`, or in the multipliers'."""
        sizes = (size for size in self.sizes.values() if size.multiplier == multipliers)
        shares = [size.noise / size.scale for size in sizes if size.scale]
        return AMPLIFIED * self.reference * max(shares, default=0.0)

    def floors(self) -> Floors:
        """Returns the least sizes against which relative errors are measured, as beside u = 0."""
        fields = {name: size.floor(self.reference) for name, size in self.sizes.items()}
        dynamic = [name for name, size in self.sizes.items() if size.dynamic]
        varying = [name for name in dynamic if self.sizes[name].scale]
        largest = float(np.linalg.norm(self.l2, axis=0).max())
        state = max(SMALLEST_NORM * largest, 10 * self.round_off()) or 1.0
        return Floors(state, max(fields[name].least for name in varying or dynamic), fields)


@dataclass(frozen=True)
class SnapshotSet:
    """Arrays have a row for each snapshot.

    Attributes:
        branches: the number of each one's branch among the `regions`.
        slices: that of its slice among the region's, or -1.
        clearances: (snapshots, 2): the distance in lam to a bifurcation at which its branch ends,
            and to any bifurcation.
        critical: the bifurcations on the branches, through which first guesses pass.
        keys: those of their records. The snapshots of another solver have none.
        orbit: if they are orbits, the phase condition and the harmonics of their projection.
    """

    domain: Domain
    regions: dict[str, Region]
    points: Array
    branches: Indices
    slices: Indices
    coordinates: Coordinates
    clearances: Array
    critical: CriticalStates
    bifurcations: list[Bifurcation]
    keys: list[str]
    orbit: Orbit | None = None

    @property
    def traced(self) -> bool:
        """Whether continuation found the regions, so that their charts mean something."""
        return bool(self.keys)

    @cached_property
    def scaled(self) -> Array:
        """The points, mapped to the unit box."""
        return self.domain.to_scaled(self.points)

    @cached_property
    def neighbours(self) -> Indices:
        """For each snapshot the others, the nearest first, and those on other branches last.

        Another solver's are near by their points. Our own are near by their states, which weighs
        each parameter by what it does.
        """
        points = self.scaled
        if self.traced:
            states = self.coordinates.l2.T
            points = states / (np.abs(states).max() or 1.0)
        lengths = (points**2).sum(axis=1)
        squares = (lengths + lengths[:, None] - 2 * points @ points.T).round(11)
        squares[self.branches != self.branches[:, None]] = np.inf
        return np.asarray(np.argsort(squares, axis=1, kind="stable"))

    @cached_property
    def places(self) -> Array:
        """As `scaled`, with the position in the branch's chart for the first coordinate."""
        places = self.scaled.copy()
        if self.traced:
            for number, region in enumerate(self.regions.values()):
                on_branch = self.branches == number
                places[on_branch, 0] = region.chart(self.scaled[on_branch])
        return places
