"""The branches that were found, cut at their folds into segments that are single-valued."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Annotated

import numpy as np

from hpcrom._json import Key
from hpcrom.continuation.regions import complete, fit_region, joined
from hpcrom.continuation.segments import Segment
from hpcrom.rom.data import Bifurcation
from hpcrom.rom.stability.regions import Region
from hpcrom.rom.stability.surfaces import CriticalSurfaces
from hpcrom.rom.stability.tracking import Crossing, Track, critical_surfaces, track
from hpcrom.study.domain import Array


@dataclass(frozen=True)
class BifurcationDiagram:
    """All segments on all slices. Points are in scaled coordinates.

    Attributes:
        slices: (slices, parameters - 1).
        crossings: the bifurcations again, with their slopes, and also those outside the domain.
        notes: what could not be done, for the run's warnings.
    """

    slices: Annotated[Array, Key("lines")]
    segments: Annotated[list[Segment], Key("pieces")]
    bifurcations: list[Bifurcation]
    crossings: list[Crossing]
    notes: list[str]

    @cached_property
    def branches(self) -> dict[str, list[Segment]]:
        """For each name, its segment on each slice that has one."""
        names = dict.fromkeys(segment.name for segment in self.segments)
        return {name: [s for s in self.segments if s.name == name] for name in names}

    @cached_property
    def families(self) -> dict[str | None, list[str]]:
        """The names of the steady branches, under None, and of the orbits by phase condition."""
        phases = {name: segments[0].phase for name, segments in self.branches.items()}
        return {
            key: [n for n in phases if phases[n] == key] for key in dict.fromkeys(phases.values())
        }

    @cached_property
    def tracks(self) -> list[Track]:
        crossings = complete(
            self.segments, [c for c in self.crossings if c.branch in self.branches]
        )
        return track(self.slices, crossings, partial(joined, self.segments))

    @cached_property
    def regions(self) -> dict[str, Region]:
        return {n: fit_region(self.slices, self.tracks, s) for n, s in self.branches.items()}

    @cached_property
    def surfaces(self) -> CriticalSurfaces:
        extents = {(segment.name, segment.slice_index): segment.extent for segment in self.segments}
        return critical_surfaces(self.slices, self.tracks, lambda *key: extents.get(key, (1, 0)))

    def slice_at(self, branch: str, scaled: Array) -> int:
        """Which of the branch's slices holds the point, or -1."""
        offsets = np.abs(self.regions[branch].slices - scaled[1:]).sum(axis=1)
        return int(offsets.argmin()) if offsets.min() < 1e-12 else -1

    def clearances(self, branch: str, scaled: Array) -> Array:
        """(points, 2): how far in lam a bifurcation is, one that ends the branch and any on it."""
        region = self.regions[branch]
        distances = np.nan_to_num(np.abs(region.marks(scaled[:, 1:]) - scaled[:, :1]), nan=1.0)
        return np.column_stack(
            [distances[:, rows].min(axis=1, initial=1.0) for rows in (region.ends, region.critical)]
        )
