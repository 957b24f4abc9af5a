"""A branch along one parameter, with all others fixed, and the intervals on which it exists there.

This is geometry alone, on the branch's `Region`. Nothing here solves the reduced equations. A
branch that is a sheet has no such geometry, and `sheet_slice` overrides what reads it. So make a
slice with `sheet_slice.slice_through`, which picks the class.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hpcrom.analysis.box import spaced
from hpcrom.rom.answers import Solutions
from hpcrom.rom.stability.critical import SingularPoints
from hpcrom.rom.stability.regions import SLACK, Region
from hpcrom.study.domain import Array, Domain, Mask, Parameter

_GRID = 1025
"""So many evenly spaced values are tested for whether the branch exists."""
_PARTS = 128
_REFINEMENTS = 7
"""An end is located by cutting its bracket into so many parts, so many times: to 2e-15 of it."""

Solve = Callable[[Array], Solutions]
"""Answers on one branch at these points, (points, parameters)."""


class Presence(NamedTuple):
    """At which points a branch exists, at which of those it is stable, and at which not known."""

    exists: Mask
    stable: Mask
    unsettled: Mask

    @classmethod
    def of(cls, region: Region, scaled: Array) -> Presence:
        exists = region.contains(scaled)
        return cls(exists, exists & region.stable(scaled), exists & ~region.settled(scaled))


def runs(mask: Mask) -> list[tuple[int, int]]:
    """The start and the end of each run of true values."""
    edges = np.flatnonzero(np.diff(mask.astype(np.int8), prepend=0, append=0)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


@dataclass(frozen=True)
class BranchSlice:
    """The branch with this `region`, along parameter number `axis`.

    Attributes:
        singular: the points at which the branch's Jacobian is singular.
        point: (parameters,), which has the values of the other parameters.
        span: the parameter that varies, with the range over which it does.
        only_settled: whether the branch counts as absent where its stability is unsettled.
    """

    domain: Domain
    region: Region
    singular: SingularPoints
    point: Array
    axis: int
    span: Parameter
    only_settled: bool = False

    @property
    def trained(self) -> Parameter:
        """The parameter that varies, with its whole trained range."""
        return self.domain.parameters[self.axis]

    def points(self, values: Array) -> Array:
        """The points, (values, parameters), at which the varying parameter has these values."""
        points = np.tile(self.point, (len(values), 1))
        points[:, self.axis] = values
        return points

    def settled(self) -> BranchSlice:
        """The same, with gaps where the stability is unsettled."""
        return replace(self, only_settled=True)

    def presence(self, values: Array) -> Presence:
        """What the branch is at these values."""
        return Presence.of(self.region, self.domain.to_scaled(self.points(values)))

    def holds(self, values: Array, stable: bool) -> Mask:
        """At which values the branch exists and, with `stable`, is known to be stable."""
        presence = self.presence(values)
        held = presence.stable if stable else presence.exists
        return held & ~presence.unsettled if self.only_settled else held

    def ends_near(self, value: float, distance: float, stable: bool) -> bool:
        """Whether `holds` is false on either side of a value, this share of the range away."""
        here = self.trained.to_scaled(value)
        beside = self.trained.from_scaled(here + np.array([-distance, distance]))
        return not self.holds(beside.clip(self.span.low, self.span.high), stable).all()

    def may_answer(self, values: Array, stable: bool) -> Mask:
        """As `holds`, but as in a query, the printed value of an end counts as the end."""
        points = self.points(values)
        scaled, _ = self.singular.locate(points)
        held = self.region.contains(scaled)
        if stable:
            held &= self.region.stable(self.domain.to_scaled(points))
        return held

    def edges(self) -> Array:
        """The scaled places at which the branch is known to end or to change its stability.

        They are the sides of gaps and, along the first parameter, the ends and the bifurcations.
        """
        known = [self.region.borders(self.axis)]
        if self.axis == 0:
            others = self.domain.to_scaled(self.point[None])[:, 1:]
            known += self.region.extent(others)
            known.append(np.nan_to_num(self.region.marks(others)[0]))
        return np.concatenate(known)

    def test_values(self) -> Array:
        """Values so close that the branch ends or changes stability at most once between two.

        They are an even grid, and the middle between each two `edges`.
        """
        scaled = np.unique(self.edges().clip(0, 1))
        middles = self.trained.from_scaled((scaled[1:] + scaled[:-1]) / 2)
        grid = spaced(self.span, np.linspace(0, 1, _GRID))
        return np.union1d(grid, middles.clip(self.span.low, self.span.high))

    def samples(self, low: float, high: float, count: int) -> Array:
        """Up to about `count` values of the first parameter, for drawing one of the intervals."""
        ends = self.domain.to_scaled(self.points(np.array([low, high])))
        # Even steps in the chart crowd where the state goes as a square root.
        first, last = self.region.chart(ends)
        positions = np.linspace(first, last, count)[1:-1]
        scaled = self.region.unchart(positions, ends[:1, 1:].repeat(len(positions), axis=0))
        return self.domain.from_scaled(scaled)[:, 0]

    def has_unsettled_stretch(self) -> bool:
        """Whether stability is unsettled in the span, beyond what the region's own data show."""
        return False

    def answered_intervals(self, stable: bool, solve: Solve) -> list[tuple[float, float]]:
        """The `intervals`, each cut back until the answers at its ends agree with it.

        The answers take their existence and stability from the region, so here they always do.
        """
        return self.intervals(stable)

    def intervals(self, stable: bool) -> list[tuple[float, float]]:
        """The first and the last value of each interval on which `holds` is true."""
        values = self.test_values()
        found = []
        for first, end in runs(self.holds(values, stable)):
            low = values[first]
            if first > 0:
                low = min(self._edge(low, values[first - 1], stable), self.span.high)
            high = values[end - 1]
            if end < len(values):
                high = max(self._edge(high, values[end], stable), self.span.low)
            found.append((float(low), float(max(low, high))))
        return found

    def _edge(self, inside: float, outside: float, stable: bool) -> float:
        """The last value at which `holds` is true, on the way from `inside` to `outside`."""
        parameter = self.trained
        inward = math.copysign(SLACK, inside - outside)
        for _ in range(_REFINEMENTS):
            values = np.linspace(inside, outside, _PARTS + 1)
            last = int(self.holds(values[1:], stable).argmin())
            inside, outside = values[last : last + 2]
        # A step back, so that round-off cannot carry the value over the edge.
        return float(inside + inward * parameter.slope(parameter.to_scaled(inside)))
