"""The region of each branch: where in the domain it exists, and where it is stable.

All parameters are scaled to [0, 1]. Branches are traced along the first, lam, on *slices*, on which
the others, p, are fixed. An array `slices` has a row p for each. A *segment* is the part of a
branch between two folds on one slice. It has two ends, and *jumps*, at which its number of growing
modes changes. Its `wanted` range of lam is that which the study asks for. A node of it is
*singular* if the Jacobian is singular there.

Each end or jump is a `Crossing` of a surface lam(p), and a `Track` is that surface with all its
crossings. The kind of a crossing is a type of bifurcation, or END for an end that is no
bifurcation, or UNNAMED for such a jump. The kinds in REGULAR are Hopf points and the bifurcations
of orbits other than folds.

A `Pattern` describes a branch on one slice by the numbers of tracks. The branch lies above its
`lows` and below its `highs`. Below all surfaces `growing` modes grow, and `jumps` pairs each
surface with the change in that number. This module finds the pattern of every slice. Nothing is
collective.
"""

from dataclasses import replace

import numpy as np

from hpcrom.continuation.nodes import SAME_LAM
from hpcrom.continuation.segments import TIE_DIGITS, Segment
from hpcrom.rom.data import REGULAR
from hpcrom.rom.stability.regions import SLACK, Pattern, Region
from hpcrom.rom.stability.tracking import END, MISFIT, UNNAMED, Crossing, Track, surfaces_of
from hpcrom.study.domain import Array, Mask

_OPEN = 1e-9
"""Boxes are open sets, so they reach this far past what they are to hold."""
_LOCATED_DIGITS = 8
"""Crossings whose lam agrees to so many decimals are equally near."""
_NONSINGULAR = frozenset({*REGULAR, END, UNNAMED})
"""The kinds of crossing at which no two steady branches meet, so that each belongs to one."""
_LOW = -1
_HIGH = 1
"""The two ends of a segment, as the `side` of a crossing."""


def complete(segments: list[Segment], listed: list[Crossing]) -> list[Crossing]:
    """The `listed` crossings, and a new one for each end and jump that none of them explains.

    A new crossing has the kind END or UNNAMED. An end at a limit of the range needs none.
    """
    crossings = list(listed)
    for segment in segments:
        index = segment.slice_index
        for lam, side in _inner_ends(segment):
            if _crossing_at(crossings, segment, lam, end=True) is None:
                crossings.append(Crossing(index, END, segment.name, lam, side))
        for lam, jump in segment.jumps:
            if _crossing_at(crossings, segment, lam, end=False) is None:
                crossings.append(Crossing(index, UNNAMED, segment.name, lam, int(np.sign(jump))))
    return crossings


def joined(segments: list[Segment], a: Track, b: Track) -> bool:
    """Whether some segment runs from one of these surfaces to the other."""
    for segment in segments:
        first = a.crossings.get(segment.slice_index)
        second = b.crossings.get(segment.slice_index)
        if first and second and segment.name in (first.branch, second.branch):
            lams = np.sort([first.lam, second.lam])
            if np.abs(lams - [node.lam for node in segment.ends]).max() < SAME_LAM:
                return True
    return False


def fit_region(slices: Array, tracks: list[Track], segments: list[Segment]) -> Region:
    """Builds the region of one branch from its `segments`, of which a slice has at most one.

    `slices` and `tracks` are all those of the diagram. The region keeps the surfaces on which some
    segment ends or jumps, and has a pattern for every slice. It marks a surface as `critical` if
    the Jacobian is singular on it. It marks an end as `lapsing` if its surface does not exist on
    some slice that has the branch, as beyond a cusp. Each range of lam in which the stability is
    not known becomes an `unsettled` box.
    """
    surfaces = surfaces_of(tracks, slices.shape[1])
    lams, exist = surfaces(slices)
    own = [_own_pattern(tracks, segment) for segment in segments]
    indices = [segment.slice_index for segment in segments]
    ends = {i for pattern in own for i in pattern.lows + pattern.highs}
    # The region keeps only the surfaces that it needs, and numbers them anew.
    kept = sorted(ends | {i for pattern in own for i, _ in pattern.jumps})
    singular_ends = {
        _track_at(tracks, segment, node.lam, end=True)
        for segment in segments
        for node in segment.ends
        if node.singular
    }
    critical = [i for i in kept if i in singular_ends or tracks[i].first.kind not in _NONSINGULAR]
    lapsing = [i for i in sorted(ends) if not exist[indices, i].all()]
    unsettled = [
        box(slices, slices[segment.slice_index], first - _OPEN, last + _OPEN)
        for segment in segments
        for first, last in segment.unsettled
    ]
    low, high = segments[0].wanted
    region = Region(
        slices=slices[indices],
        limits=(max(low, 0.0), min(high, 1.0)),
        singular=(
            any(segment.nodes[0].singular for segment in segments),
            any(segment.nodes[-1].singular for segment in segments),
        ),
        holes=np.empty((0, 2, slices.shape[1] + 1)),
        surfaces=surfaces.only(kept),
        patterns=[],
        sites=slices,
        seen=np.zeros(len(slices), np.int64),
        knows_stability=True,
        critical=[kept.index(i) for i in critical],
        lapsing=[kept.index(i) for i in lapsing],
        unsettled=np.array(unsettled) if unsettled else None,
    )
    found = {}
    for index, segment, pattern in zip(indices, segments, own, strict=True):
        widened = _widened(pattern, segment, own, tracks, lams=lams[index], exist=exist[index])
        found[index] = _renumbered(widened, kept)
    return _with_patterns(region, found)


def _with_patterns(region: Region, found: dict[int, Pattern]) -> Region:
    """The region with a pattern for every slice, given those `found` on slices with the branch.

    A slice without the branch takes the pattern of the nearest slice with it, if that pattern
    leaves the branch a range of lam no longer than MISFIT there. Otherwise it gets a pattern that
    says the branch is absent. The region's `sites` are all slices, its `patterns` the distinct
    patterns, and `seen` gives the number of the pattern of each slice.
    """
    patterns = []
    for index, fixed in enumerate(region.sites):
        distances = np.linalg.norm(region.sites - fixed, axis=1).round(TIE_DIGITS)
        pattern = found[min(found, key=distances.__getitem__)]
        if index not in found:
            (low,), (high,) = replace(region, patterns=[pattern]).extent(fixed[None])
            if high - low > MISFIT:
                pattern = Pattern(present=False)
        patterns.append(pattern)
    distinct = [pattern for k, pattern in enumerate(patterns) if pattern not in patterns[:k]]
    seen = np.array([distinct.index(pattern) for pattern in patterns])
    return replace(region, patterns=distinct, seen=seen)


def box(slices: Array, fixed: Array, low: float, high: float) -> Array:
    """The two corners, (2, parameters), of a box around a stretch of the slice `fixed`.

    It reaches from low to high in lam. Along each other axis it reaches to the nearest slice that
    lies mainly in that direction, or else to the side of the domain.
    """
    offsets = slices - fixed
    distances = np.abs(offsets).max(axis=1, initial=0)

    def reach(side: int) -> Array:
        mainly = side * offsets > 0.5 * distances[:, None] + SLACK
        return np.array([distances[column].min(initial=1 + _OPEN) for column in mainly.T])

    first = np.maximum(fixed - reach(_LOW), -_OPEN)
    last = np.minimum(fixed + reach(_HIGH), 1 + _OPEN)
    return np.array([[low, *first], [high, *last]])


def _inner_ends(segment: Segment) -> list[tuple[float, int]]:
    """The lam and the side of each end of a segment that is not just a limit of its range."""
    low, high = segment.wanted
    first, last = segment.ends
    ends = []
    if first.singular or first.lam > max(low, 0.0):
        ends.append((first.lam, _LOW))
    if last.singular or last.lam < min(high, 1.0):
        ends.append((last.lam, _HIGH))
    return ends


def _crossing_at(
    crossings: list[Crossing], segment: Segment, lam: float, *, end: bool
) -> Crossing | None:
    """The crossing that explains an `end` of a segment at this lam, or else a jump; or None.

    It must lie on the segment's slice within SAME_LAM of lam. It must be the segment's own, or of a
    kind at which branches meet. A fold or an END explains no jump. An end is explained only by an
    END or by a kind at which branches meet. The nearest such crossing is taken, and of equally near
    ones the segment's own.
    """
    unshared = _NONSINGULAR
    if end and segment.phase is not None:  # Orbits end at the Hopf point of a steady branch.
        unshared -= {"hopf"}
    impossible = unshared - {END} if end else {END, "fold"}
    near = [
        crossing
        for crossing in crossings
        if crossing.slice_index == segment.slice_index and abs(crossing.lam - lam) < SAME_LAM
        if crossing.kind not in impossible
        if crossing.branch == segment.name or crossing.kind not in unshared
    ]

    def rank(crossing: Crossing) -> tuple[float, bool]:
        return round(abs(crossing.lam - lam), _LOCATED_DIGITS), crossing.branch != segment.name

    return min(near, key=rank, default=None)


def _track_at(tracks: list[Track], segment: Segment, lam: float, *, end: bool) -> int:
    """The number of the track that has the crossing which `_crossing_at` finds."""
    on_slice = [track.crossings.get(segment.slice_index) for track in tracks]
    crossings = [crossing for crossing in on_slice if crossing is not None]
    return on_slice.index(_crossing_at(crossings, segment, lam, end=end))


def _own_pattern(tracks: list[Track], segment: Segment) -> Pattern:
    """The pattern that has only the surfaces which the segment itself meets."""
    ends: dict[int, list[int]] = {_LOW: [], _HIGH: []}
    for lam, side in _inner_ends(segment):
        ends[side].append(_track_at(tracks, segment, lam, end=True))
    jumps = [[_track_at(tracks, segment, lam, end=False), jump] for lam, jump in segment.jumps]
    return Pattern(ends[_LOW], ends[_HIGH], segment.growing, jumps)


def _widened(
    own: Pattern,
    segment: Segment,
    others: list[Pattern],
    tracks: list[Track],
    *,
    lams: Array,
    exist: Mask,
) -> Pattern:
    """Adds to a segment's `own` pattern the surfaces of `others` that do not contradict it.

    `others` are the patterns of the branch on all slices. For each track, `exist` says whether it
    exists on this slice, and `lams` where. A low end is added if it lies below the segment, a high
    end if it lies above, and a jump if it does either. Each is also added if its surface does not
    exist here, but an UNNAMED jump never is. So slices that differ only in which surfaces have left
    the range get the same pattern.
    """
    low, high = segment.extent
    below = exist & (lams <= low + MISFIT)
    above = exist & (lams >= high - MISFIT)
    lows = {i for other in others for i in other.lows if below[i] or not exist[i]}
    highs = {i for other in others for i in other.highs if above[i] or not exist[i]}

    met = {i for i, _ in own.jumps}
    growing = own.growing
    jumps = list(own.jumps)
    for i, jump in {i: jump for other in others for i, jump in other.jumps}.items():
        passes_by = below[i] or above[i] or not exist[i]
        if passes_by and i not in met and tracks[i].first.kind != UNNAMED:
            jumps.append([i, jump])
            if below[i]:  # A pattern counts the growing modes from below all of its surfaces.
                growing -= jump
    return Pattern(sorted({*own.lows, *lows}), sorted({*own.highs, *highs}), growing, sorted(jumps))


def _renumbered(pattern: Pattern, kept: list[int]) -> Pattern:
    """The pattern with each track's number replaced by its position in `kept`."""
    return Pattern(
        lows=[kept.index(i) for i in pattern.lows],
        highs=[kept.index(i) for i in pattern.highs],
        growing=pattern.growing,
        jumps=[[kept.index(i), jump] for i, jump in pattern.jumps],
    )
