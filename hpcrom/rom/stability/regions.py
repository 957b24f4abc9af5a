"""Describes where in the parameter domain a branch of solutions exists, and where it is stable.

All coordinates are scaled to [0, 1]. A branch is traced along the first parameter, lam, at some
values of the other, fixed parameters p. These values are the slices. The branch ends, and its
number of growing (unstable) modes changes, on fitted surfaces lam = lam_i(p). So it covers
low(p) <= lam <= high(p), and is stable where no mode grows. With no fixed parameters there is one
slice, and each surface is a number.

A surface need not exist at every p: two folds vanish beyond a cusp. Calling `Surfaces` at points p
returns lam_i(p) and whether surface i exists there, both as (points, surfaces).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated, Any

import numpy as np

from hpcrom._json import Json, Key, from_json
from hpcrom.rom.stability.surfaces import Surfaces, enclosing_slices
from hpcrom.study.domain import Array, Indices, Mask

SLACK = 1e-12
"""The round-off of a scaled coordinate, with room for a logarithmic scale."""
_SLACK_OF_FACES = 100 * SLACK
_TINY = 1e-300
Place = tuple[float, bool | None, int]
"""A point's position in the `chart`, whether it is stable (None if unknown), and its `piece`."""


@dataclass(frozen=True)
class Pattern:
    """What a branch does along lam on one slice. Surfaces are given by their numbers.

    Attributes:
        lows, highs: the branch lies above all of the first surfaces, and below all of the second.
        growing: how many modes grow below all surfaces.
        jumps: pairs of a surface and of the rise in that number across it.
        present: whether the slice has the branch at all.
    """

    lows: list[int] = field(default_factory=list)
    highs: list[int] = field(default_factory=list)
    growing: int = 0
    jumps: list[list[int]] = field(default_factory=list)
    present: bool = True


@dataclass(frozen=True)
class Region:
    """The part of the domain that one branch covers.

    An argument `scaled` has the rows (lam, p), and an argument `fixed` has the rows p. Commonly all
    slices have the same `Pattern`. Otherwise two patterns apply at p: that of the nearest traced
    slice, and that of the nearest one on the other side of p. The branch is taken to exist, or to
    be stable, only where both say so.

    Attributes:
        slices: (slices, fixed parameters), those on which the branch was found.
        limits: the range of lam that was asked for. It bounds the branch where no surface does.
        singular: whether the low and the high end are bifurcations, near which the state goes as
            the square root of the distance.
        holes: (holes, 2, parameters), the low and high corners of boxes that are excluded.
        surfaces: all those that the `patterns` name.
        patterns: the distinct patterns of the slices.
        sites: all slices that were traced, with or without the branch.
        seen: for each of the `sites`, the number of its pattern.
        knows_stability: false if it was never computed, as for another solver's snapshots.
        critical: the numbers of the surfaces on which the Jacobian is singular.
        lapsing: the numbers of the end surfaces that bound the branch only where they exist.
            Elsewhere, as beyond a cusp, the branch goes on. Where any other end surface does not
            exist, there is no branch.
        faces: (faces, parameters + 1), rows (a, b) such that a . scaled + b <= 0 in the region.
        unsettled: boxes like the holes, in which the branch exists but stability is not known.
        cautious: if false, only the pattern of the nearest slice applies at a point.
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
        """Read it from JSON, which does not keep the shape of an empty array."""
        region = from_json(cls, stored)
        return replace(region, holes=region.holes.reshape(-1, 2, region.slices.shape[1] + 1))

    @classmethod
    def box(cls, limits: tuple[float, float], slices: Array, **others: Any) -> Region:
        """Return the region of all points with lam within `limits`, and with no surface."""
        dimension = slices.shape[1]
        plain: dict[str, Any] = {
            "singular": (False, False),
            "holes": np.empty((0, 2, dimension + 1)),
            "surfaces": Surfaces.polynomials(np.zeros((1, dimension), np.int64), np.empty((0, 1))),
            "patterns": [Pattern()],
            "seen": np.zeros(len(slices), np.int64),
            "knows_stability": True,
        }
        return cls(slices=slices, limits=limits, sites=slices, **(plain | others))

    def extent(self, fixed: Array) -> tuple[Array, Array]:
        """Return low(p) and high(p), the range of lam that the branch covers, each as (points,).

        The range is `limits`, cut by the `lows` and `highs` of each pattern that applies at p. An
        end surface that does not exist at p is ignored if it is `lapsing`, and otherwise empties
        the range. Where there is no branch, low >= high. Holes and faces are not considered.
        """
        lams, exist = self.surfaces(fixed)
        least, most = self.limits
        low = np.full(len(fixed), least)
        high = np.full(len(fixed), most)
        for pattern, rows in self._patterns_at(fixed):
            for i in pattern.lows:
                end = np.where(exist[:, i], lams[:, i], least if i in self.lapsing else most)
                low[rows] = np.maximum(low, end)[rows]
            for i in pattern.highs:
                end = np.where(exist[:, i], lams[:, i], most if i in self.lapsing else least)
                high[rows] = np.minimum(high, end)[rows]
            if not pattern.present:
                high[rows] = least
        return low, high

    def piece(self, fixed: Array) -> Indices:
        """Return for each point a number whose bit k says if the k-th `lapsing` end exists there.

        The chart jumps where that number changes, so each piece is interpolated apart.
        """
        if not self.lapsing:
            return np.zeros(len(fixed), np.int64)
        _, exist = self.surfaces(fixed)
        return np.asarray(exist[:, self.lapsing] @ 2 ** np.arange(len(self.lapsing)))

    def marks(self, fixed: Array, rows: list[int] | None = None) -> Array:
        """Return lam_i(p) for the surface numbers i in `rows`, or for all, as (points, surfaces).

        An entry is NaN if the surface does not exist at p, or if no pattern that applies at p has
        it as an end or a jump.
        """
        lams, exist = self.surfaces(fixed)
        named = np.zeros((len(fixed), len(self.surfaces)), bool)
        for pattern, points in self._patterns_at(fixed):
            own = [*pattern.lows, *pattern.highs, *(i for i, _ in pattern.jumps)]
            named[np.ix_(points, own)] = True
        marks = np.where(exist & named, lams, np.nan)
        return marks if rows is None else marks[:, rows]

    @cached_property
    def ends(self) -> list[int]:
        """The numbers of the surfaces on which the branch ends with a singular Jacobian."""
        all_ends = {i for pattern in self.patterns for i in pattern.lows + pattern.highs}
        return [i for i in self.critical if i in all_ends]

    def borders(self, axis: int) -> Array:
        """Return the coordinates, on this axis, of the sides of the holes and unsettled boxes."""
        boxes = self.holes if self.unsettled is None else np.vstack([self.holes, self.unsettled])
        return boxes[:, :, axis].ravel()

    def contains(self, scaled: Array) -> Mask:
        """Tell which points lie between the ends and within the faces, and in no hole."""
        lam = scaled[:, 0]
        fixed = scaled[:, 1:]
        low, high = self.extent(fixed)
        inside = (lam >= low - SLACK) & (lam <= high + SLACK) & (low < high)
        inside &= ((fixed >= -SLACK) & (fixed <= 1 + SLACK)).all(axis=1)
        if self.faces is not None:
            for face in self.faces:
                inside &= scaled @ face[:-1] + face[-1] <= _SLACK_OF_FACES
        return np.asarray(inside & ~within(self.holes, scaled))

    def chart(self, scaled: Array) -> Array:
        """Return each point's position between the ends, from 0 to 1, in which the state is smooth.

        With t = (lam - low) / (high - low) it is t if neither end is `singular`, sqrt(t) if the
        low one is, 1 - sqrt(1 - t) if the high one is, and arccos(1 - 2 t) / pi if both are.
        """
        low, high = self.extent(scaled[:, 1:])
        share = np.clip((scaled[:, 0] - low) / np.maximum(high - low, _TINY), 0, 1)
        return np.asarray(self._position(share, np.sqrt, np.arccos))

    def _position(self, share: Any, sqrt: Any, arccos: Any) -> Any:
        """Return the `chart` of t = `share`, with the functions for an array or for one number."""
        singular_low, singular_high = self.singular
        if singular_low and singular_high:
            return arccos(1 - 2 * share) / math.pi
        if singular_low:
            return sqrt(share)
        if singular_high:
            return 1 - sqrt(1 - share)
        return share

    def unchart(self, positions: Array, fixed: Array) -> Array:
        """Return the points (lam, p) that have these positions in the `chart`."""
        singular_low, singular_high = self.singular
        share: np.ndarray
        if singular_low and singular_high:
            share = 0.5 - 0.5 * np.cos(np.pi * positions)
        elif singular_low:
            share = positions**2
        elif singular_high:
            share = 1 - (1 - positions) ** 2
        else:
            share = positions
        low, high = self.extent(fixed)
        return np.column_stack([low * (1 - share) + high * share, fixed])

    @property
    def may_be_unsettled(self) -> bool:
        """Whether `is_unsettled` can be true anywhere."""
        return self.unsettled is not None or (self.cautious and len(self.patterns) > 1)

    def is_unsettled(self, scaled: Array) -> Mask:
        """Tell where a point is in an `unsettled` box, or two patterns differ on stability."""
        unsettled = within(self.unsettled, scaled)
        if self.cautious and len(self.patterns) > 1:
            stable, unstable = self._stability_by_patterns(scaled)
            unsettled |= stable & unstable
        return unsettled

    def settled(self, scaled: Array) -> Mask:
        """Tell where it is known whether the branch is stable."""
        return ~self.is_unsettled(scaled) & self.knows_stability

    def stable(self, scaled: Array) -> Mask:
        """Tell where no mode grows, according to every applicable pattern that has the branch.

        It is false wherever stability is not known. It does not check that the region `contains`
        the point.
        """
        stable, unstable = self._stability_by_patterns(scaled)
        return stable & ~unstable & ~within(self.unsettled, scaled) & self.knows_stability

    def borders_of_stability(self, scaled: Array) -> list[int]:
        """Return the numbers of the surfaces across which the count of growing modes changes.

        They are taken from the patterns that apply at the one point `scaled`, (parameters,).
        """
        patterns = [pattern for pattern, rows in self._patterns_at(scaled[None, 1:]) if rows[0]]
        return sorted({i for pattern in patterns for i, jump in pattern.jumps if jump})

    def place(self, scaled: list[float]) -> Place | None:
        """Return (position, stable, piece) for one point (lam, p), or None if it is not contained.

        The position is the point's `chart` coordinate, and the last entry is its `piece`. `stable`
        is None where stability is not known. In the usual case of one pattern this works on plain
        numbers, at a tenth of the cost of the methods for arrays.
        """
        lam, *fixed = scaled
        lams, holes = self._as_lists
        if fixed:
            if not -SLACK <= min(fixed) <= max(fixed) <= 1 + SLACK:
                return None
            exist: list[bool] = []
            if lams:
                lams, exist = self.surfaces.at(fixed)
            if len(self.patterns) > 1 or not all(exist) or self.lapsing or self.faces is not None:
                return self._place_by_arrays(np.array([scaled]))

        pattern = self.patterns[0]
        low, high = self.limits
        for i in pattern.lows:
            low = max(low, lams[i])
        for i in pattern.highs:
            high = min(high, lams[i])
        if not (low - SLACK <= lam <= high + SLACK and low < high):
            return None
        for first, last in holes:
            if all(a < value < b for a, value, b in zip(first, scaled, last, strict=True)):
                return None
        share = min(max((lam - low) / (high - low), 0.0), 1.0)
        position = self._position(share, math.sqrt, math.acos)

        unsettled = self.unsettled is not None and self.is_unsettled(np.array([scaled]))[0]
        if unsettled or not self.knows_stability:
            return position, None, 0
        growing = pattern.growing
        for i, jump in pattern.jumps:
            if lams[i] < lam:
                growing += jump
        return position, growing == 0, 0

    def _place_by_arrays(self, scaled: Array) -> Place | None:
        """Return the `place` of the one point in `scaled`, by the methods for many points."""
        if not self.contains(scaled)[0]:
            return None
        stable = bool(self.stable(scaled)[0]) if self.settled(scaled)[0] else None
        return float(self.chart(scaled)[0]), stable, int(self.piece(scaled[:, 1:])[0])

    @cached_property
    def _as_lists(self) -> tuple[list[float], list[Any]]:
        """The value of lam on each surface if there are no fixed parameters, and the holes."""
        return self.surfaces.middles[:, 0].tolist(), self.holes.tolist()

    def _patterns_at(self, fixed: Array) -> list[tuple[Pattern, Mask]]:
        """Return each pattern, with the points at which it applies: those beside its slices.

        The points are given as a mask over the rows of `fixed`. At p, the pattern of the nearest of
        the `sites` applies. If `cautious`, so does that of the nearest site on the other side of p.
        """
        if len(self.patterns) == 1:
            return [(self.patterns[0], np.ones(len(fixed), bool))]
        nearest, opposite = enclosing_slices(self.sites, fixed)
        first = self.seen[nearest]
        second = self.seen[opposite] if self.cautious else first
        return [(pattern, (first == k) | (second == k)) for k, pattern in enumerate(self.patterns)]

    def _stability_by_patterns(self, scaled: Array) -> tuple[Mask, Mask]:
        """Tell where some pattern has the branch stable, and where some pattern has it unstable.

        Only the patterns that apply at a point and have the branch count. A pattern's number of
        growing modes is its `growing` plus the jumps of all surfaces with lam_i(p) < lam.
        """
        lams, _ = self.surfaces(scaled[:, 1:])
        passed = lams < scaled[:, :1]
        stable = np.zeros(len(scaled), bool)
        unstable = np.zeros(len(scaled), bool)
        for pattern, rows in self._patterns_at(scaled[:, 1:]):
            if pattern.present:
                growing = pattern.growing + sum(jump * passed[:, i] for i, jump in pattern.jumps)
                stable |= rows & (growing == 0)
                unstable |= rows & (growing != 0)
        return stable, unstable


def within(boxes: Array | None, scaled: Array) -> Mask:
    """Tell which points lie strictly inside one of the boxes, (boxes, 2 corners, parameters)."""
    inside = np.zeros(len(scaled), dtype=bool)
    if boxes is not None:
        for first, last in boxes:
            inside |= ((scaled > first) & (scaled < last)).all(axis=1)
    return inside
