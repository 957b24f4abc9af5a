"""One branch at each point of the domain, for methods that pick a basis by the parameters alone."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from hpcrom.online.regions import Region
from hpcrom.study.domain import Array, Mask


@dataclass(frozen=True)
class Route:
    """Follows the `named` branches wherever they exist.

    Elsewhere it follows the first stable branch or, where none is stable, the first of all.
    """

    regions: Mapping[str, Region]
    named: Collection[str]

    def follows(self, branch: str, units: Array) -> Mask:
        """At which of these points, (points, parameters), the route runs along the branch."""
        exists = self.regions[branch].contains(units)
        if branch in self.named:
            return exists
        merits = [
            region.contains(units) * (3 if name in self.named else 1 + region.stable(units))
            for name, region in self.regions.items()
        ]
        return np.asarray(exists & (np.argmax(merits, axis=0) == list(self.regions).index(branch)))
