"""The result of continuation: all branches on all slices, and what follows for the whole domain.

All parameters are scaled to [0, 1]. Branches are traced along the first, lam, on *slices*, on which
the others, p, are fixed. A *segment* is the part of a branch between two folds on one slice, and
its *extent* is the range of lam that it covers. Here a *branch* is the set of all segments of one
name.

A branch ends, or changes its stability, on surfaces lam(p). A *crossing* is the point of such a
surface on one slice, and a *track* is the surface fitted to its crossings. J is the Jacobian of the
equations.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Annotated

import numpy as np

from hpcrom._json import Key
from hpcrom.continuation.nodes import Span
from hpcrom.continuation.regions import complete, fit_region, joined
from hpcrom.continuation.segments import Segment
from hpcrom.rom.data import Bifurcation
from hpcrom.rom.stability.regions import SLACK, Region
from hpcrom.rom.stability.surfaces import CriticalSurfaces
from hpcrom.rom.stability.tracking import Crossing, Track, critical_surfaces, track
from hpcrom.study.domain import Array

_EMPTY: Span = 1.0, 0.0
"""The extent of a branch on a slice that lacks it."""


@dataclass(frozen=True)
class BifurcationDiagram:
    """The branches, cut at their folds into segments that are single-valued in the parameters.

    Coordinates are scaled to [0, 1], and lam is that of the continuation parameter.

    Attributes:
        slices: the values of the other parameters at which branches were traced, as an array
            (slices, parameters - 1).
        bifurcations: those in the domain, in the user's units.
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
        branches: dict[str, list[Segment]] = {}
        for segment in self.segments:
            branches.setdefault(segment.name, []).append(segment)
        return branches

    @cached_property
    def families(self) -> dict[str | None, list[str]]:
        """The names of the branches, grouped by the key of their phase condition.

        The phase condition fixes the origin of time of a periodic orbit. Steady branches have none,
        and are listed under None.
        """
        families: dict[str | None, list[str]] = {}
        for name, segments in self.branches.items():
            families.setdefault(segments[0].phase, []).append(name)
        return families

    @cached_property
    def tracks(self) -> list[Track]:
        """The surfaces on which branches end or change their stability, fitted across slices.

        `complete` adds a crossing for each end or change that is no known bifurcation. `track` then
        sorts the crossings into surfaces, and fits each.
        """
        listed = [crossing for crossing in self.crossings if crossing.branch in self.branches]
        return track(self.slices, complete(self.segments, listed), partial(joined, self.segments))

    @cached_property
    def regions(self) -> dict[str, Region]:
        """For each branch, where in the domain it exists and where it is stable."""
        return {
            name: fit_region(self.slices, self.tracks, segments)
            for name, segments in self.branches.items()
        }

    @cached_property
    def surfaces(self) -> CriticalSurfaces:
        """Those of the tracks that are bifurcations, as a model stores them."""
        extents = {(segment.name, segment.slice_index): segment.extent for segment in self.segments}

        def extent(branch: str, slice_index: int) -> Span:
            return extents.get((branch, slice_index), _EMPTY)

        return critical_surfaces(self.slices, self.tracks, extent)

    def slice_at(self, branch: str, scaled: Array) -> int:
        """Finds the slice of a branch that passes through the point `scaled` = (lam, p).

        It returns the index among those slices that have the branch, or -1 if none of them has this
        p to within round-off.
        """
        offsets = np.abs(self.regions[branch].slices - scaled[1:]).sum(axis=1)
        return int(offsets.argmin()) if offsets.min() < SLACK else -1

    def clearances(self, branch: str, scaled: Array) -> Array:
        """For points of a branch, the distances in lam to its bifurcations, as (points, 2).

        `scaled` has a row (lam, p) for each point, and `region.marks` gives the lam of each surface
        at each p, or NaN if it is absent there. The first column is the distance to the nearest
        bifurcation that ends the branch, and the second to the nearest one at which J is singular.
        A distance is at most 1, and is 1 if there is no such bifurcation.
        """
        region = self.regions[branch]
        distances = np.nan_to_num(np.abs(region.marks(scaled[:, 1:]) - scaled[:, :1]), nan=1.0)
        to_ends = distances[:, region.ends].min(axis=1, initial=1.0)
        to_singular = distances[:, region.critical].min(axis=1, initial=1.0)
        return np.column_stack([to_ends, to_singular])
