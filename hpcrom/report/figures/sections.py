"""A plane through the box of parameters, and the states that a branch can have at a point of it."""

from dataclasses import dataclass

import numpy as np

from hpcrom.analysis.branch_slice import Presence
from hpcrom.rom.model import Model
from hpcrom.study.domain import Array, Indices, Parameter

ABSENT, PRESENT, UNSTABLE, UNSETTLED = range(4)
"""What a branch can be at a point. Where stability is known, to be just present is stable."""


@dataclass(frozen=True)
class Plane:
    """The parameters `across` and `up`, over these ranges, with all others as in `point`."""

    model: Model
    across: Parameter
    up: Parameter
    point: dict[str, float]

    def point_at(self, x: float, y: float) -> Array:
        """The point, (parameters,) in the user's units, at these shares of the two ranges."""
        values = {
            self.across.name: self.across.from_scaled(x),
            self.up.name: self.up.from_scaled(y),
        }
        return np.array(self.model.data.domain.ordered(self.point | values), dtype=float)

    def grid(self, x: Array, y: Array) -> Array:
        """Scaled coordinates, (len(y) len(x), parameters), at these shares of the two ranges."""
        domain = self.model.data.domain
        columns, rows = np.meshgrid(x, y)
        values = {
            self.across.name: self.across.from_scaled(columns),
            self.up.name: self.up.from_scaled(rows),
        }
        arrays = np.broadcast_arrays(*domain.ordered(self.point | values))
        return domain.to_scaled(np.stack(arrays, axis=-1).reshape(-1, len(domain)))


def states_of(presence: Presence, knows_stability: bool = True) -> Indices:
    """What one branch is at each point."""
    states = np.full(len(presence.exists), PRESENT)
    if knows_stability:
        states[~presence.stable] = UNSTABLE
        states[presence.unsettled] = UNSETTLED
    states[~presence.exists] = ABSENT
    return states
