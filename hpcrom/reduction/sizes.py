"""How the snapshots' fields are measured, so that a small one counts beside a large one."""

from dataclasses import dataclass

import numpy as np

from hpcrom.rom.data import SMALLEST_NORM, FieldFloor
from hpcrom.rom.query.estimate import SOLVED
from hpcrom.solvers.scales import beyond
from hpcrom.study.domain import Array

AMPLIFIED = 100.0
"""The round-off of a snapshot may be this many times that of a typical node."""
_LEAST_SHARE = 1e-3
"""No field counts as a smaller share of a state than this, each on its own scale."""
_STILL_FLOOR = 1e10
"""A field that is round-off everywhere is measured by this multiple of it."""


@dataclass(frozen=True)
class FieldSize:
    """Of one field over all snapshots. The bases hold (u - offset) / scale.

    Attributes:
        offset: for each component, the value nearest to zero that it takes.
        largest: the largest L2 norm of u - offset.
        noise: the L2 norm of its round-off.
        volume: of the domain.
        dynamic: whether it has a time derivative, and so counts in the public error.
    """

    offset: Array
    largest: float
    noise: float
    volume: float
    dynamic: bool
    multiplier: bool

    @property
    def scale(self) -> float:
        """0 for a field that differs from its offset by round-off alone."""
        return float(beyond(self.noise, self.largest))

    @property
    def uncertainty(self) -> float:
        """What a full-order solve leaves open of a typical value of the field."""
        in_norm = SOLVED * self.largest + AMPLIFIED * self.noise
        return float(in_norm / self.volume**0.5 + SOLVED * np.linalg.norm(self.offset))

    def floor(self, reference: float) -> FieldFloor:
        """For its relative error. `reference` is the scale in which reduced states are given."""
        norm = self.largest + float(np.linalg.norm(self.offset)) * self.volume**0.5
        least = SMALLEST_NORM * norm if self.scale else max(norm, _STILL_FLOOR * self.noise)
        return FieldFloor(least or 1.0, _LEAST_SHARE * self.scale / reference)
