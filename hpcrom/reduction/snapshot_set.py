"""The snapshots as all later stages see them: a few coordinates each, and where they lie."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcrom.continuation.nodes import Orbit
from hpcrom.reduction.sizes import AMPLIFIED, FieldSize
from hpcrom.rom.data import SMALLEST_NORM, Bifurcation, CriticalStates, Floors
from hpcrom.rom.stability.regions import Region
from hpcrom.rom.stability.surfaces import CriticalSurfaces
from hpcrom.study.domain import Array, Domain, Indices
from hpcrom.study.schema import Basis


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
        return np.hstack([self.l2, self.critical])

    def in_product(self, settings: Basis) -> Array:
        chosen = self.l2 if settings.product == "l2" else self.euclidean
        assert chosen is not None
        return chosen

    def round_off(self, *, multipliers: bool = False) -> float:
        """How large it may be in the coordinates `l2`, or in those of the multipliers."""
        sizes = (size for size in self.sizes.values() if size.multiplier == multipliers)
        shares = [size.noise / size.scale for size in sizes if size.scale]
        return AMPLIFIED * self.reference * max(shares, default=0.0)

    def floors(self) -> Floors:
        fields = {name: size.floor(self.reference) for name, size in self.sizes.items()}
        dynamic = [name for name, size in self.sizes.items() if size.dynamic]
        moving = [name for name in dynamic if self.sizes[name].scale]
        largest = float(np.linalg.norm(self.l2, axis=0).max())
        state = max(SMALLEST_NORM * largest, 10 * self.round_off()) or 1.0
        return Floors(state, max(fields[name].least for name in moving or dynamic), fields)


@dataclass(frozen=True)
class SnapshotSet:
    """Arrays have a row for each snapshot.

    Attributes:
        branches: the number of each one's branch among the `regions`.
        slices: that of its slice among the region's, or -1.
        clearances: (snapshots, 2), as `BifurcationDiagram.clearances` gives them.
        critical: the bifurcations on the branches, through which first guesses pass.
        keys: of their records. The snapshots of another solver have none.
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
    surfaces: CriticalSurfaces | None = None
    orbit: Orbit | None = None

    @property
    def traced(self) -> bool:
        """Whether continuation found the regions, so that their charts mean something."""
        return bool(self.keys)

    @cached_property
    def scaled(self) -> Array:
        return self.domain.to_scaled(self.points)

    @cached_property
    def neighbours(self) -> Indices:
        """For each snapshot the others, the nearest first, and those on other branches last.

        Another solver's are near by their points. Our own are near by their states, which weighs
        each parameter by what it does.
        """
        points = self.coordinates.l2.T if self.traced else self.scaled
        points = points / (np.abs(points).max() or 1.0) if self.traced else points
        lengths = (points**2).sum(axis=1)
        squares = (lengths + lengths[:, None] - 2 * points @ points.T).round(11)
        squares[self.branches != self.branches[:, None]] = np.inf
        return np.asarray(np.argsort(squares, axis=1, kind="stable"))

    @cached_property
    def places(self) -> Array:
        """As `scaled`, with the position in the branch's chart for the first coordinate."""
        places = self.scaled.copy()
        for number, region in enumerate(self.regions.values() if self.traced else []):
            mine = self.branches == number
            places[mine, 0] = region.chart(self.scaled[mine])
        return places
