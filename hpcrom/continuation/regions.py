"""The region of each traced branch: where in the domain it exists, and where it is stable.

All parameters are scaled to [0, 1], and branches are traced along the first, lam. A *segment* is
the part of a branch between two folds on one slice. It has two ends, and *jumps*, at which its
number of growing modes changes.

With one parameter a branch is one segment, and its region is what continuation has found. With
several, the slices say too little of what lies between them. The region is then only the box in
which the branch was asked for, and the reduced model surveys that. Nothing is collective.
"""

from dataclasses import replace

import numpy as np

from hpcrom.continuation.nodes import SAME_LAM
from hpcrom.continuation.segments import Crossing, Segment
from hpcrom.rom.data import REGULAR
from hpcrom.rom.stability.regions import SLACK, Pattern, Region
from hpcrom.rom.stability.surfaces import Surfaces
from hpcrom.study.domain import Array

_OPEN = 1e-9
"""Boxes are open sets, so they reach this far past what they are to hold."""
_LOCATED_DIGITS = 8
"""Crossings whose lam agrees to so many decimals are equally near."""


def region_of(slices: Array, segments: list[Segment], crossings: list[Crossing]) -> Region:
    """Builds the region of the branch that has these segments.

    `slices` and `crossings` are all those of the diagram. Each range of lam in which the stability
    is not known becomes an `unsettled` box.
    """
    unsettled = [
        box(slices, slices[segment.slice_index], first - _OPEN, last + _OPEN)
        for segment in segments
        for first, last in segment.unsettled
    ]
    low = min(segment.wanted[0] for segment in segments)
    high = max(segment.wanted[1] for segment in segments)
    region = Region.box(
        (max(low, 0.0), min(high, 1.0)),
        slices[[segment.slice_index for segment in segments]],
        unsettled=np.array(unsettled) if unsettled else None,
    )
    if slices.shape[1]:
        return region
    (segment,) = segments
    return _with_bifurcations(region, segment, crossings)


def _with_bifurcations(region: Region, segment: Segment, crossings: list[Crossing]) -> Region:
    """The region of one parameter with the segment's ends and jumps, each of which is a surface."""
    lams: list[float] = []
    critical = []

    def surface(lam: float, crossing: Crossing | None, *, singular: bool) -> int:
        """Adds a surface, at the located crossing if there is one, and returns its number."""
        lams.append(lam if crossing is None else crossing.lam)
        if singular or (crossing is not None and crossing.kind not in REGULAR):
            critical.append(len(lams) - 1)
        return len(lams) - 1

    first, last = segment.ends
    low, high = region.limits
    ends: list[list[int]] = []
    for node, inside in ((first, first.lam > low), (last, last.lam < high)):
        ends.append([])
        if node.singular or inside:
            crossing = _crossing_at(crossings, segment, node.lam, end=True)
            ends[-1].append(surface(node.lam, crossing, singular=node.singular))
    jumps = [
        [surface(lam, _crossing_at(crossings, segment, lam, end=False), singular=False), jump]
        for lam, jump in segment.jumps
    ]
    return replace(
        region,
        singular=(first.singular, last.singular),
        surfaces=Surfaces.polynomials(np.zeros((1, 0), np.int64), np.reshape(lams, (-1, 1))),
        patterns=[Pattern(ends[0], ends[1], segment.growing, jumps)],
        critical=critical,
    )


def _crossing_at(
    crossings: list[Crossing], segment: Segment, lam: float, *, end: bool
) -> Crossing | None:
    """The bifurcation that explains an `end` of a segment at this lam, or else a jump; or None.

    It must lie within SAME_LAM of lam. It must be the segment's own, or of a kind at which branches
    meet. A fold explains no jump, and only a kind at which branches meet explains an end. The
    nearest such crossing is taken, and of equally near ones the segment's own.
    """
    unshared = set(REGULAR)
    if end and segment.phase is not None:  # Orbits end at the Hopf point of a steady branch.
        unshared -= {"hopf"}
    impossible = unshared if end else {"fold"}
    near = [
        crossing
        for crossing in crossings
        if abs(crossing.lam - lam) < SAME_LAM and crossing.kind not in impossible
        if crossing.branch == segment.name or crossing.kind not in unshared
    ]

    def rank(crossing: Crossing) -> tuple[float, bool]:
        return round(abs(crossing.lam - lam), _LOCATED_DIGITS), crossing.branch != segment.name

    return min(near, key=rank, default=None)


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

    first = np.maximum(fixed - reach(-1), -_OPEN)
    last = np.minimum(fixed + reach(1), 1 + _OPEN)
    return np.array([[low, *first], [high, *last]])
