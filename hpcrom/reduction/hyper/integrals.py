"""The integrals that one quadrature rule is to give: those of a general term N at all instants.

A steady state has one instant. For an orbit, the quadrature runs over time as well as over space:

    Y_i(x) = sum_q tests_qi . N(x @ modes_q)      for the first rows i,
    Y_qi(x) = tests_qi . N(x @ modes_q)           for the others, at one instant q after the other.

So a point of the rule is a point of the mesh at one instant.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np

from hpcrom.fom.forms.general import GeneralTerm
from hpcrom.fom.forms.projected import ProjectedPoints
from hpcrom.parallel.groups import allreduce
from hpcrom.study.domain import Array

_MOST_KEPT = 10_000_000
"""A rank keeps its points between passes if `values_per_mode` gives no more numbers than these."""
_VALUES_AT_ONCE = 20_000
"""Instants are tabulated together until they have so many values for each mode, on all ranks."""


@dataclass(frozen=True)
class TermIntegrals:
    """The rows Y of this module. Its methods are collective.

    Attributes:
        vectors: yields the tests and the modes of each instant in turn, both as rows.
        instants: how many it yields.
        summed: the number of the first rows, which are sums over the instants.
    """

    term: GeneralTerm
    vectors: Callable[[], Iterable[tuple[Array, Array]]]
    instants: int
    summed: int

    @cached_property
    def rows(self) -> int:
        tests, _ = next(iter(self.vectors()))
        return self.summed + self.instants * (len(tests) - self.summed)

    @cached_property
    def modes(self) -> int:
        _, modes = next(iter(self.vectors()))
        return len(modes)

    def patches(self) -> Iterable[ProjectedPoints]:
        """This rank's points, in parts. They are kept for the next pass if they are few."""
        return self._tabulated() if self._kept is None else self._kept

    @cached_property
    def _kept(self) -> list[ProjectedPoints] | None:
        values = self.instants * self.term.values_per_mode * max(self.rows, self.modes)
        if allreduce(self.term.space.comm, int(values > _MOST_KEPT)):
            return None
        return list(self._tabulated())

    def _tabulated(self) -> Iterator[ProjectedPoints]:
        """Each part is a patch at a few instants."""
        values = allreduce(self.term.space.comm, self.term.values_per_mode)
        together = max(_VALUES_AT_ONCE // max(values, 1), 1)
        vectors = iter(self.vectors())
        for first in range(0, self.instants, together):
            tests, modes = zip(*islice(vectors, together), strict=True)
            for patch in self.term.projected(np.vstack(tests), np.vstack(modes)):
                yield self._side_by_side(patch, range(first, first + len(tests)))

    def _side_by_side(self, patch: ProjectedPoints, instants: range) -> ProjectedPoints:
        """Turns a patch with the tests and modes of several instants into one with their points."""
        if self.instants == 1:
            return patch
        parts = []
        all_weights = np.split(patch.weights, len(instants))
        all_modes = np.split(patch.modes, len(instants))
        for instant, own_weights, modes in zip(instants, all_weights, all_modes, strict=True):
            summed, others = np.split(own_weights, [self.summed])
            weights = np.zeros((self.rows, *own_weights.shape[1:]))
            weights[: self.summed] = summed
            start = self.summed + instant * len(others)
            weights[start : start + len(others)] = others
            numbers = patch.numbers * self.instants + instant
            parts.append(replace(patch, modes=modes, weights=weights, numbers=numbers))
        return ProjectedPoints.joined(parts)
