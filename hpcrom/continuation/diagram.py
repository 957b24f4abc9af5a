"""The branches that were found, cut at their folds into segments that are single-valued."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np

from hpcrom._json import Key
from hpcrom.continuation.regions import fit_region
from hpcrom.continuation.segments import Segment
from hpcrom.rom.data import Bifurcation
from hpcrom.rom.regions import Region, features, fitting
from hpcrom.study.domain import Array


@dataclass(frozen=True)
class BifurcationDiagram:
    """All segments on all slices. Points are in scaled coordinates.

    Attributes:
        slices: (slices, parameters - 1): a product grid with `degree` + 1 nodes on each axis.
        notes: what could not be done, for the run's warnings.
    """

    slices: Annotated[Array, Key("lines")]
    degree: int
    segments: Annotated[list[Segment], Key("pieces")]
    bifurcations: list[Bifurcation]
    notes: list[str]

    @cached_property
    def branches(self) -> dict[str, list[Segment]]:
        """For each name, its segment on each slice that has one."""
        names = dict.fromkeys(segment.name for segment in self.segments)
        return {name: [s for s in self.segments if s.name == name] for name in names}

    @cached_property
    def regions(self) -> dict[str, Region]:
        return {n: fit_region(self.slices, self.degree, s) for n, s in self.branches.items()}

    def slice_at(self, branch: str, scaled: Array) -> int:
        """Which of the branch's slices holds the point, or -1."""
        offsets = np.abs(self.regions[branch].slices - scaled[1:]).sum(axis=1)
        return int(offsets.argmin()) if offsets.min() < 1e-12 else -1

    def clearance(self, branch: str, scaled: Array) -> tuple[float, float]:
        """About how far in lam a bifurcation is: one that ends the branch, and any on it."""
        segments, region = self.branches[branch], self.regions[branch]
        terms = features(scaled[None, 1:], self.degree)[0]
        ends = (region.ends @ terms)[list(region.singular)]
        nearest = int(np.linalg.norm(region.slices - scaled[1:], axis=1).round(12).argmin())
        inner = [[node.lam for node in s.nodes[1:-1] if node.singular] for s in segments]
        alike = [i for i, found in enumerate(inner) if len(found) == len(inner[nearest])]
        within = terms @ fitting(region.slices[alike], self.degree) @ [inner[i] for i in alike]
        to_ends, to_inner = (np.abs(part - scaled[0]).min(initial=1.0) for part in (ends, within))
        return float(to_ends), float(min(to_ends, to_inner))
