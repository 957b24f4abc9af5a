"""A sheet as a `Region`, for the code that only asks where it exists or is stable."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from hpcrom.rom.sheets.locator import Locator
from hpcrom.rom.stability.rates import BranchRates
from hpcrom.rom.stability.regions import Region, within
from hpcrom.study.domain import Array, Mask


@dataclass(frozen=True, kw_only=True)
class SheetRegion(Region):
    """The part of the branch's box in which its sheet exists. Points are in scaled coordinates.

    It has no surfaces, so its chart spans its range of the first parameter. Wherever the bounds
    of the atlas leave a doubt, its methods continue the reduced model and compute the growth rates.
    """

    locator: Locator
    sheet: int
    _last: dict[bytes, tuple[Mask, Mask]] = field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, box: Region, locator: Locator, sheet: int) -> SheetRegion:
        """Return the region of sheet number `sheet`, whose branch has this box."""
        parts = {name: getattr(box, name) for name in Region.__dataclass_fields__}
        return cls(**parts, locator=locator, sheet=sheet)

    def contains(self, scaled: Array) -> Mask:
        return self.locator.contains(self.sheet, scaled)

    @property
    def may_be_unsettled(self) -> bool:
        return True

    def is_unsettled(self, scaled: Array) -> Mask:
        return self._stability(scaled)[1]

    def stable(self, scaled: Array) -> Mask:
        return self._stability(scaled)[0]

    @np.errstate(all="ignore")
    def _stability(self, scaled: Array) -> tuple[Mask, Mask]:
        """Tell where the sheet is surely stable, and where it exists with no sure stability."""
        key = scaled.tobytes()
        known_already = self._last.get(key)
        if known_already is not None:
            return known_already
        predictions = self.locator.predict(self.sheet, scaled)
        stable = predictions.growth < 0
        unsettled = np.zeros(len(scaled), bool)
        doubtful = np.flatnonzero((predictions.signs >= 0) & (predictions.growth == 0))
        if len(doubtful):
            found = self.locator.find(self.sheet, scaled[doubtful])
            nodes = found.nodes[found.exists]
            rates = BranchRates(self.locator.data, int(self.locator.atlas.branches[self.sheet]))
            decays = known = np.zeros(len(nodes), bool)
            if rates.count:
                _, decays, known = rates.at(nodes.scaled, nodes.clusters, nodes.states, 1)
            stable[doubtful[found.exists]] = decays & known
            unsettled[doubtful[found.exists]] = ~known
            unsettled[doubtful[found.lost]] = True
        unsettled |= stable & within(self.unsettled, scaled)
        result = stable & ~unsettled, unsettled
        self._last.clear()
        self._last[key] = result
        return result
