"""Where a branch exists and where it is stable, in scaled coordinates.

A branch is followed along the continuation parameter lam, on slices of the domain. It ends, and
its number of growing modes changes, on surfaces over the fixed parameters. With no such
parameters, each surface is a number.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated, Any

import numpy as np

from hpcrom._json import Json, Key, from_json
from hpcrom.rom.stability.surfaces import Surfaces, witnesses
from hpcrom.study.domain import Array, Indices, Mask

SLACK = 1e-12
"""The round-off of a scaled coordinate, with room for a logarithmic scale."""
Place = tuple[float, bool | None, int]
"""Of one point: its position in the chart, whether it is stable, and its `piece`."""


@dataclass(frozen=True)
class Pattern:
    """What a branch does along lam, by the numbers of the surfaces. With no ends it has the limits.

    Attributes:
        lows, highs: it lies above all of the first, and below all of the second.
        growing: how many modes grow below all surfaces.
        jumps: a surface, and by how much that number rises across it.
        present: if not, there is no branch.
    """

    lows: list[int] = field(default_factory=list)
    highs: list[int] = field(default_factory=list)
    growing: int = 0
    jumps: list[list[int]] = field(default_factory=list)
    present: bool = True


@dataclass(frozen=True)
class Region:
    """Methods take scaled coordinates, (points, parameters), or those of the `fixed` parameters.

    Commonly one pattern fits all slices. Where not, a point has what its two `witnesses` agree on.

    Attributes:
        slices: (slices, parameters - 1), those on which the branch was found.
        limits: the range of the first parameter that was asked for.
        singular: whether each end is a bifurcation, near which the state goes as a square root.
        holes: (holes, 2, parameters), the corners of boxes in which nothing is claimed.
        sites, seen: all slices, and the number of each one's pattern.
        critical: the surfaces on which the Jacobian is singular.
        lapsing: the ends that the branch outlives, where they do not exist: as beyond a cusp.
        faces: (faces, parameters + 1): in the region, each of these affine functions is negative.
        unsettled: boxes like the holes, in which stability is not known.
        cautious: false in formats 1 and 2, where the nearest slice decides alone.
    """

    slices: Annotated[Array, Key("lines")]
    limits: tuple[float, float]
    singular: tuple[bool, bool]
    holes: Array
    surfaces: Surfaces
    patterns: list[Pattern]
    sites: Array
    seen: Indices
    knows_stability: bool
    critical: list[int] = field(default_factory=list)
    lapsing: list[int] = field(default_factory=list)
    faces: Array | None = None
    unsettled: Array | None = None
    cautious: bool = True

    @classmethod
    def from_stored(cls, stored: Json) -> Region:
        """JSON keeps no shape of an empty array."""
        region = from_json(cls, stored)
        return replace(region, holes=region.holes.reshape(-1, 2, region.slices.shape[1] + 1))

    def extent(self, fixed: Array) -> tuple[Array, Array]:
        """Where there is no branch, the low end is not below the high one."""
        lams, exist = self.surfaces(fixed)
        low, high = (np.full(len(fixed), limit) for limit in self.limits)
        for pattern, rows in self._applying(fixed):
            for ends, bound, tighter, far in (
                (pattern.lows, low, np.maximum, 1),
                (pattern.highs, high, np.minimum, 0),
            ):
                for i in ends:
                    gone = self.limits[1 - far if i in self.lapsing else far]
                    bound[rows] = tighter(bound, np.where(exist[:, i], lams[:, i], gone))[rows]
            high[rows & (not pattern.present)] = self.limits[0]
        return low, high

    def piece(self, fixed: Array) -> Indices:
        """A number for the `lapsing` ends that exist. The chart jumps where it changes."""
        if not self.lapsing:
            return np.zeros(len(fixed), np.int64)
        return np.asarray(
            self.surfaces(fixed)[1][:, self.lapsing] @ 2 ** np.arange(len(self.lapsing))
        )

    def marks(self, fixed: Array, rows: list[int] | None = None) -> Array:
        """lam on these surfaces or on all, as (points, surfaces); NaN where one has no say."""
        (lams, exist), used = self.surfaces(fixed), np.zeros((len(fixed), len(self.surfaces)), bool)
        for pattern, points in self._applying(fixed):
            own = [*pattern.lows, *pattern.highs, *(i for i, _ in pattern.jumps)]
            used[np.ix_(points, own)] = True
        marks = np.where(exist & used, lams, np.nan)
        return marks if rows is None else marks[:, rows]

    @cached_property
    def ends(self) -> list[int]:
        """The surfaces on which the branch ends in a bifurcation."""
        return [i for i in self.critical if any(i in p.lows + p.highs for p in self.patterns)]

    def borders(self, axis: int) -> Array:
        """The coordinates on this axis of the sides of holes and of unsettled boxes."""
        boxes = self.holes if self.unsettled is None else np.vstack([self.holes, self.unsettled])
        return boxes[:, :, axis].ravel()

    def contains(self, scaled: Array) -> Mask:
        lam, fixed = scaled[:, 0], scaled[:, 1:]
        low, high = self.extent(fixed)
        inside = (lam >= low - SLACK) & (lam <= high + SLACK) & (low < high)
        inside &= ((fixed >= -SLACK) & (fixed <= 1 + SLACK)).all(axis=1)
        for face in [] if self.faces is None else self.faces:
            inside &= scaled @ face[:-1] + face[-1] <= 100 * SLACK
        return np.asarray(inside & ~within(self.holes, scaled))

    def chart(self, scaled: Array) -> Array:
        """The position between the ends, from 0 to 1, in which the state is smooth.

        With t the share of the way, it is t, or sqrt(t) from a bifurcation at the low end, or
        arccos(1 - 2 t) / pi with one at each end.
        """
        low, high = self.extent(scaled[:, 1:])
        share = np.clip((scaled[:, 0] - low) / np.maximum(high - low, 1e-300), 0, 1)
        return np.asarray(self._bend(share, np))

    def unchart(self, positions: Array, fixed: Array) -> Array:
        """The scaled coordinates of these positions."""
        share = positions
        if all(self.singular):
            share = 0.5 - 0.5 * np.cos(np.pi * positions)
        elif any(self.singular):
            share = positions**2 if self.singular[0] else 1 - (1 - positions) ** 2
        low, high = self.extent(fixed)
        return np.column_stack([low * (1 - share) + high * share, fixed])

    @property
    def may_be_unsettled(self) -> bool:
        return self.unsettled is not None or (self.cautious and len(self.patterns) > 1)

    def is_unsettled(self, scaled: Array) -> Mask:
        """Where stability was examined, and could not be settled."""
        unsettled = within(self.unsettled, scaled)
        if self.cautious and len(self.patterns) > 1:
            unsettled |= np.logical_and(*self._votes(scaled))
        return unsettled

    def settled(self, scaled: Array) -> Mask:
        """Where it is known whether the branch is stable."""
        return ~self.is_unsettled(scaled) & self.knows_stability

    def stable(self, scaled: Array) -> Mask:
        """Where it is known to be."""
        stable, unstable = self._votes(scaled)
        return stable & ~unstable & ~within(self.unsettled, scaled) & self.knows_stability

    def borders_of_stability(self, scaled: Array) -> list[int]:
        """The surfaces across which the growing modes change, along lam through this one point."""
        patterns = [pattern for pattern, rows in self._applying(scaled[None, 1:]) if rows[0]]
        return sorted({i for pattern in patterns for i, jump in pattern.jumps if jump})

    def place(self, scaled: list[float]) -> Place | None:
        """`chart`, `stable` and `piece` for one point, at a tenth of the cost. None outside."""
        (lam, *fixed), (low, high), (lams, exist, holes) = scaled, self.limits, self._scalars
        if fixed:
            if not -SLACK <= min(fixed) <= max(fixed) <= 1 + SLACK:
                return None
            lams, exist = self.surfaces.at(fixed)
            if len(self.patterns) > 1 or not all(exist) or self.lapsing or self.faces is not None:
                return self._place_in_general(np.array([scaled]))
        pattern = self.patterns[0]
        for i in pattern.lows:
            low = max(low, lams[i])
        for i in pattern.highs:
            high = min(high, lams[i])
        if not (low - SLACK <= lam <= high + SLACK and low < high):
            return None
        for first, last in holes:
            if all(a < value < b for a, value, b in zip(first, scaled, last, strict=True)):
                return None
        position = self._bend(min(max((lam - low) / (high - low), 0.0), 1.0), math)
        doubtful = self.unsettled is not None and self.is_unsettled(np.array([scaled]))[0]
        if doubtful or not self.knows_stability:
            return position, None, 0
        growing = pattern.growing
        for i, jump in pattern.jumps:
            growing += jump * (lams[i] < lam)
        return position, not growing, 0

    def _place_in_general(self, scaled: Array) -> Place | None:
        if not self.contains(scaled)[0]:
            return None
        stable = bool(self.stable(scaled)[0]) if self.settled(scaled)[0] else None
        return float(self.chart(scaled)[0]), stable, int(self.piece(scaled[:, 1:])[0])

    def _applying(self, fixed: Array) -> list[tuple[Pattern, Mask]]:
        """Each pattern, and the points at which it has a say."""
        if len(self.patterns) == 1:
            return [(self.patterns[0], np.ones(len(fixed), bool))]
        first, second = (self.seen[witness] for witness in witnesses(self.sites, fixed))
        second = second if self.cautious else first
        return [(pattern, (first == k) | (second == k)) for k, pattern in enumerate(self.patterns)]

    def _votes(self, scaled: Array) -> tuple[Mask, Mask]:
        """Where a pattern has the branch stable, and where one has it unstable."""
        passed = self.surfaces(scaled[:, 1:])[0] < scaled[:, :1]
        stable, unstable = np.zeros((2, len(scaled)), bool)
        for pattern, rows in self._applying(scaled[:, 1:]):
            growing = pattern.growing + sum(jump * passed[:, i] for i, jump in pattern.jumps)
            stable |= rows & pattern.present & (growing == 0)
            unstable |= rows & pattern.present & (growing != 0)
        return stable, unstable

    @cached_property
    def _scalars(self) -> tuple[list[float], list[bool], list[Any]]:
        """The surfaces as they are with one parameter, and the holes."""
        return self.surfaces.middles[:, 0].tolist(), [], self.holes.tolist()

    def _bend(self, share: Any, library: Any) -> Any:
        if not self.singular[1]:
            return library.sqrt(share) if self.singular[0] else share
        if not self.singular[0]:
            return 1 - library.sqrt(1 - share)
        return (math.acos if library is math else np.arccos)(1 - 2 * share) / math.pi


def within(boxes: Array | None, scaled: Array) -> Mask:
    """Which points lie inside one of the boxes, (boxes, 2, parameters)."""
    inside = np.zeros(len(scaled), dtype=bool)
    for first, last in [] if boxes is None else boxes:
        inside |= ((scaled > first) & (scaled < last)).all(axis=1)
    return inside
