"""The region of each branch, from its segments and the surfaces that were tracked across slices."""

from dataclasses import replace

import numpy as np

from hpcrom.continuation.segments import Segment
from hpcrom.rom.data import REGULAR
from hpcrom.rom.stability.regions import Pattern, Region
from hpcrom.rom.stability.tracking import END, MISFIT, UNNAMED, Crossing, Track, surfaces_of
from hpcrom.study.domain import Array, Mask

_OPEN = 1e-9
"""Boxes are open sets, so they reach this far past what they are to hold."""
_SAME_LAM = 1e-5
"""Two branches place the point at which they meet to this share of the range."""


def complete(segments: list[Segment], listed: list[Crossing]) -> list[Crossing]:
    """The bifurcations, and a crossing for each other end and change in the growing modes."""
    crossings = list(listed)
    for segment in segments:
        index, name = segment.slice_index, segment.name
        for lam, side in _ends(segment):
            if _crossing_at(crossings, segment, lam, end=True) is None:
                crossings.append(Crossing(index, END, name, lam, side))
        for lam, jump in segment.jumps:
            if _crossing_at(crossings, segment, lam, end=False) is None:
                crossings.append(Crossing(index, UNNAMED, name, lam, int(np.sign(jump))))
    return crossings


def joined(segments: list[Segment], a: Track, b: Track) -> bool:
    """Whether some segment ends on both."""
    for segment in segments:
        found = [one.crossings.get(segment.slice_index) for one in (a, b)]
        if found[0] and found[1] and segment.name in (found[0].branch, found[1].branch):
            lams = np.sort([found[0].lam, found[1].lam])
            if np.abs(lams - [node.lam for node in segment.ends]).max() < _SAME_LAM:
                return True
    return False


def fit_region(slices: Array, tracks: list[Track], segments: list[Segment]) -> Region:
    """`slices` are all of the diagram's; the branch may be missing on some."""
    low, high = segments[0].wanted
    own = {segment.slice_index: _own_pattern(tracks, segment) for segment in segments}
    rows = sorted({i for p in own.values() for i in (*p.lows, *p.highs, *(i for i, _ in p.jumps))})
    every = surfaces_of(tracks, slices.shape[1])
    lams, exist = every(slices)
    ends = {i for pattern in own.values() for i in pattern.lows + pattern.highs}
    lapsing = [i for i in sorted(ends) if not exist[list(own), i].all()]
    shared = list(own.values())
    seen = {
        s.slice_index: _widened(
            own[s.slice_index], s, shared, tracks, lams[s.slice_index], exist[s.slice_index]
        )
        for s in segments
    }
    unsettled = [
        box(slices, slices[segment.slice_index], first - _OPEN, last + _OPEN)
        for segment in segments
        for first, last in segment.unsettled
    ]
    singular = [any(segment.ends[side].singular for segment in segments) for side in (0, 1)]
    bifurcating = {i for s in segments for i in _singular_ends(tracks, s)}
    region = Region(
        slices=slices[list(own)],
        limits=(max(low, 0.0), min(high, 1.0)),
        singular=(singular[0], singular[1]),
        holes=np.empty((0, 2, slices.shape[1] + 1)),
        surfaces=every.only(rows),
        patterns=[],
        sites=slices,
        seen=np.zeros(len(slices), np.int64),
        knows_stability=True,
        critical=[
            k
            for k, i in enumerate(rows)
            if i in bifurcating or tracks[i].first.kind not in (*REGULAR, END, UNNAMED)
        ],
        lapsing=[rows.index(i) for i in lapsing],
        unsettled=np.array(unsettled) if unsettled else None,
    )
    patterns = []
    for index, fixed in enumerate(slices):
        nearest = min(seen, key=lambda other: round(np.linalg.norm(slices[other] - fixed), 9))
        pattern = _renumbered(seen[nearest], rows)
        (first,), (last,) = replace(region, patterns=[pattern]).extent(fixed[None])
        # A slice without the branch shares a pattern that foresees as much.
        patterns.append(
            pattern if index in seen or last - first <= MISFIT else Pattern(present=False)
        )
    distinct = [pattern for k, pattern in enumerate(patterns) if pattern not in patterns[:k]]
    return replace(region, patterns=distinct, seen=np.array([*map(distinct.index, patterns)]))


def box(slices: Array, fixed: Array, low: float, high: float) -> Array:
    """(2, parameters): from low to high in lam, and from `fixed` to the next slices around it."""
    offsets = slices - fixed
    distances = np.abs(offsets).max(axis=1, initial=0)
    below, above = (
        [
            distances[side * column > 0.5 * distances + 1e-12].min(initial=1 + _OPEN)
            for column in offsets.T
        ]
        for side in (-1, 1)
    )
    return np.array(
        [[low, *np.maximum(fixed - below, -_OPEN)], [high, *np.minimum(fixed + above, 1 + _OPEN)]]
    )


def _ends(segment: Segment) -> list[tuple[float, int]]:
    """Those that are no limit of the range: lam, and -1 for the low one or 1 for the high one."""
    (low, high), (first, last) = segment.wanted, segment.ends
    ends = [(first.lam, -1)] if first.singular or first.lam > max(low, 0.0) else []
    return ends + [(last.lam, 1)] * (last.singular or last.lam < min(high, 1.0))


def _crossing_at(
    crossings: list[Crossing], segment: Segment, lam: float, *, end: bool
) -> Crossing | None:
    """The segment's own at this lam or, at an end, that of a branch which it meets there."""
    private = {*REGULAR, END, UNNAMED}
    if end and segment.phase:  # Orbits end at the Hopf point of a steady branch.
        private.remove("hopf")
    near = [
        crossing
        for crossing in crossings
        if crossing.slice_index == segment.slice_index and abs(crossing.lam - lam) < _SAME_LAM
        if crossing.kind not in (private - {END} if end else (END, "fold"))
        if crossing.branch == segment.name or crossing.kind not in private
    ]
    return min(
        near, key=lambda c: (round(abs(c.lam - lam), 8), c.branch != segment.name), default=None
    )


def _number(tracks: list[Track], segment: Segment, lam: float, *, end: bool) -> int:
    here = [one.crossings.get(segment.slice_index) for one in tracks]
    return here.index(_crossing_at([c for c in here if c], segment, lam, end=end))


def _singular_ends(tracks: list[Track], segment: Segment) -> list[int]:
    return [_number(tracks, segment, node.lam, end=True) for node in segment.ends if node.singular]


def _own_pattern(tracks: list[Track], segment: Segment) -> Pattern:
    lows, highs = (
        [_number(tracks, segment, lam, end=True) for lam, side in _ends(segment) if side == wanted]
        for wanted in (-1, 1)
    )
    jumps = [[_number(tracks, segment, lam, end=False), jump] for lam, jump in segment.jumps]
    return Pattern(lows, highs, segment.growing, jumps)


def _widened(
    own: Pattern,
    segment: Segment,
    others: list[Pattern],
    tracks: list[Track],
    lams: Array,
    exist: Mask,
) -> Pattern:
    """With the surfaces of other slices that pass this one by. `lams` are all surfaces' here."""
    (low, high), met = segment.extent, {i for i, _ in own.jumps}
    lows = {i for p in others for i in p.lows if not exist[i] or lams[i] < low + MISFIT}
    highs = {i for p in others for i in p.highs if not exist[i] or lams[i] > high - MISFIT}
    growing, jumps = own.growing, list(own.jumps)
    for i, jump in {i: jump for pattern in others for i, jump in pattern.jumps}.items():
        inside = exist[i] and low + MISFIT < lams[i] < high - MISFIT
        if i not in met and not inside and tracks[i].first.kind != UNNAMED:
            jumps.append([i, jump])
            growing -= jump * bool(exist[i] and lams[i] <= low + MISFIT)
    return Pattern(sorted({*own.lows, *lows}), sorted({*own.highs, *highs}), growing, sorted(jumps))


def _renumbered(pattern: Pattern, rows: list[int]) -> Pattern:
    lows, highs = ([rows.index(i) for i in ends] for ends in (pattern.lows, pattern.highs))
    return Pattern(
        lows, highs, pattern.growing, [[rows.index(i), jump] for i, jump in pattern.jumps]
    )
