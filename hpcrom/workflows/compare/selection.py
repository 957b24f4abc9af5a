"""One branch at each point of the domain, for methods that pick a basis by the parameters alone."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from hpcrom.rom.stability.regions import Region
from hpcrom.study.domain import Array, Mask


@dataclass(frozen=True)
class BranchSelection:
    """Follows the `named` branches wherever they exist.

    Elsewhere it follows the first stable branch or, where none is stable, the first of all.
    """

    regions: Mapping[str, Region]
    named: Collection[str]

    def follows(self, branch: str, scaled: Array) -> Mask:
        """At which of these points, (points, parameters), it follows this branch."""
        exists = self.regions[branch].contains(scaled)
        if branch in self.named:
            return exists
        # A named branch has the merit 3, a stable one 2, any other 1, and one that is absent 0.
        merits = [
            region.contains(scaled) * (3 if name in self.named else 1 + region.stable(scaled))
            for name, region in self.regions.items()
        ]
        first_best = np.argmax(merits, axis=0)
        return np.asarray(exists & (first_best == list(self.regions).index(branch)))
