"""The result of continuation: all branches on all slices.

All parameters are scaled to [0, 1]. Branches are traced along the first, lam, on *slices*, on which
the others, p, are fixed. A *segment* is the part of a branch between two folds on one slice, and
its *extent* is the range of lam that it covers. Here a *branch* is the set of all segments of one
name. With several parameters those names are provisional, until the reduced model has shown which
segments are connected. J is the Jacobian of the equations.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated

import numpy as np

from hpcrom._json import Key
from hpcrom.continuation.nodes import LAM_ROUND_OFF
from hpcrom.continuation.regions import region_of
from hpcrom.continuation.segments import Crossing, Segment
from hpcrom.rom.data import Bifurcation
from hpcrom.rom.stability.regions import SLACK, Region
from hpcrom.study.domain import Array, Domain, Mask

_CLEAR_OF_END = 0.02
"""Nearer in lam to a bifurcation, a state changes too fast to be interpolated between slices."""


@dataclass(frozen=True)
class BifurcationDiagram:
    """The branches, cut at their folds into segments that are single-valued in the parameters.

    Coordinates are scaled to [0, 1], and lam is that of the continuation parameter.

    Attributes:
        slices: the values of the other parameters at which branches were traced, as an array
            (slices, parameters - 1).
        bifurcations: those in the domain, in the user's units.
        crossings: the bifurcations again, in scaled coordinates, and also those outside the domain.
        notes: what could not be done, for the run's warnings.
        added: how many of the slices, the last ones, the reduced model has asked for. They hold
            only the branches that it asked about.
    """

    slices: Annotated[Array, Key("lines")]
    segments: Annotated[list[Segment], Key("pieces")]
    bifurcations: list[Bifurcation]
    crossings: list[Crossing]
    notes: list[str]
    added: int = 0

    @cached_property
    def branches(self) -> dict[str, list[Segment]]:
        """For each name, its segments."""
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
    def regions(self) -> dict[str, Region]:
        """For each branch, its region. With several parameters that is only a box."""
        listed = [crossing for crossing in self.crossings if crossing.branch in self.branches]
        return {name: region_of(self.slices, own, listed) for name, own in self.branches.items()}

    def on_every_slice(self, branch: str, lams: Array) -> Mask:
        """Tells at which values of lam each slice has one state of a branch, clear of its ends."""
        segments = self.branches[branch]
        if sorted(own.slice_index for own in segments) != list(range(len(self.slices))):
            return np.zeros(len(lams), bool)
        inside = np.ones(len(lams), bool)
        for segment in segments:
            low, high = segment.extent
            inside &= (lams >= low - LAM_ROUND_OFF) & (lams <= high + LAM_ROUND_OFF)
            for end in segment.ends:
                if end.singular:
                    inside &= np.abs(lams - end.lam) >= _CLEAR_OF_END
        return inside

    def slice_at(self, branch: str, scaled: Array) -> int:
        """Finds the segment of a branch that holds the point `scaled` = (lam, p).

        It returns the index among the branch's segments, or -1 if the point lies on none of them.
        With one parameter it is always 0.
        """
        if len(scaled) == 1:
            return 0
        on_slice = np.abs(self.regions[branch].slices - scaled[1:]).sum(axis=1) < SLACK
        for index in np.flatnonzero(on_slice).tolist():
            low, high = self.branches[branch][index].extent
            if low - LAM_ROUND_OFF <= scaled[0] <= high + LAM_ROUND_OFF:
                return index
        return -1

    def clearances(self, branch: str, scaled: Array) -> Array:
        """For points of a branch, the distances in lam to its bifurcations, as (points, 2).

        The first column is the distance to the nearest bifurcation that ends the branch, and the
        second to the nearest one at which J is singular. A distance is at most 1, and is 1 if there
        is no such bifurcation. With several parameters, they are the Euclidean distances to
        the bifurcations on all slices.
        """
        region = self.regions[branch]
        if scaled.shape[1] == 1:
            distances = np.nan_to_num(np.abs(region.marks(scaled[:, 1:]) - scaled[:, :1]), nan=1.0)
            to_ends = distances[:, region.ends].min(axis=1, initial=1.0)
            to_singular = distances[:, region.critical].min(axis=1, initial=1.0)
            return np.column_stack([to_ends, to_singular])
        result = np.ones((len(scaled), 2))
        for segment, fixed in zip(self.branches[branch], region.slices, strict=True):
            across = np.linalg.norm(scaled[:, 1:] - fixed, axis=1)
            for column, nodes in enumerate((segment.ends, segment.nodes)):
                for node in nodes:
                    if node.singular:
                        distances = np.hypot(scaled[:, 0] - node.lam, across)
                        result[:, column] = np.minimum(result[:, column], distances)
        return result

    def renamed(self, by_key: dict[str, str], domain: Domain) -> BifurcationDiagram:
        """The diagram in which the segments of these keys, and their bifurcations, are renamed."""
        names = [by_key.get(segment.key, segment.name) for segment in self.segments]

        def new_name(old: str, scaled: Array) -> str:
            """The new name of that segment of a branch which is nearest to a point."""

            def distance(i: int) -> float:
                segment = self.segments[i]
                lam = np.clip(scaled[0], *segment.extent)
                return float(np.linalg.norm([lam, *self.slices[segment.slice_index]] - scaled))

            own = [i for i, segment in enumerate(self.segments) if segment.name == old]
            return names[min(own, key=distance)] if own else old

        bifurcations = []
        for found in self.bifurcations:
            scaled = domain.to_scaled(np.array(domain.ordered(found.parameters)))
            bifurcations.append(replace(found, branch=new_name(found.branch, scaled)))
        crossings = [
            replace(x, branch=new_name(x.branch, np.append(x.lam, self.slices[x.slice_index])))
            for x in self.crossings
        ]
        segments = [replace(own, name=name) for own, name in zip(self.segments, names, strict=True)]
        return replace(self, segments=segments, bifurcations=bifurcations, crossings=crossings)

    def with_slice(self, other: BifurcationDiagram) -> BifurcationDiagram:
        """The diagram with one more slice, which is the only one of the `other` diagram."""
        index = len(self.slices)
        return BifurcationDiagram(
            slices=np.vstack([self.slices, other.slices]),
            segments=self.segments + [replace(own, slice_index=index) for own in other.segments],
            bifurcations=self.bifurcations + other.bifurcations,
            crossings=self.crossings + [replace(own, slice_index=index) for own in other.crossings],
            notes=list(dict.fromkeys(self.notes + other.notes)),
            added=self.added + 1,
        )
