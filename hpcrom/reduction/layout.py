"""The rows of a cluster's projected equations: their kinds, their order, and their blocks.

`projection` says what each kind of row is. Nothing here is collective.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hpcrom.rom.operators.quadratics import Quadratics
from hpcrom.study.domain import Indices, Mask

ESTIMATE_ROWS = 8
"""A norm from eight random products is within a factor of 3 in 99.9% of cases."""
_LEAST_BLOCK = 24
"""A block has at least so many rows. A group that takes fewer would save little, since it must
still factorize J, and form the products of all pairs of modes."""


@dataclass(frozen=True, kw_only=True)
class RowLayout:
    """How many rows of each kind there are, in their order.

    Attributes:
        multipliers: the rows that give b.
        fields: each has ESTIMATE_ROWS rows.
        equations: the rows of one set of equations.
        petrov, galerkin: whether there is such a set with each kind of test function.
        sampled: whether the rows have an empirical quadrature. All of them share its points.
    """

    multipliers: int
    fields: int
    equations: int
    petrov: bool
    galerkin: bool
    sampled: bool

    def __len__(self) -> int:
        return self._first_equation + (self.petrov + self.galerkin) * self.equations

    @property
    def _first_equation(self) -> int:
        return self.multipliers + self.fields * ESTIMATE_ROWS

    @property
    def blocks(self) -> list[range]:
        """The rows of each record. Different groups can make different ones."""
        count = 1 if self.sampled else max(len(self) // _LEAST_BLOCK, 1)
        ends = [len(self) * i // count for i in range(count + 1)]
        return [range(first, end) for first, end in pairwise(ends)]

    def by_kind(self, rows: range) -> list[Indices]:
        """Returns which multipliers', estimates', Petrov-Galerkin and Galerkin rows these are.

        Each kind is numbered from zero.
        """
        petrov = self.equations if self.petrov else 0
        first_equation = self._first_equation
        ends = [0, self.multipliers, first_equation, first_equation + petrov, len(self)]
        return [
            np.arange(max(rows.start, first), min(rows.stop, end)) - first
            for first, end in pairwise(ends)
        ]

    def roles(self) -> tuple[Indices, Mask]:
        """Returns the field whose error each row estimates, or -1; and which are equations."""
        estimated = np.full(len(self), -1)
        fields = np.arange(self.fields).repeat(ESTIMATE_ROWS)
        estimated[self.multipliers : self._first_equation] = fields
        return estimated, np.arange(len(self)) >= self._first_equation

    def split(self, rows: Quadratics) -> tuple[list[Quadratics], list[Quadratics]]:
        """Cuts all rows but the multipliers' into the fields' estimates, and sets of equations."""
        estimates = [rows[f * ESTIMATE_ROWS : (f + 1) * ESTIMATE_ROWS] for f in range(self.fields)]
        start = self.fields * ESTIMATE_ROWS
        equations = []
        for _ in range(self.petrov + self.galerkin):
            equations.append(rows[start : start + self.equations])
            start += self.equations
        return estimates, equations
