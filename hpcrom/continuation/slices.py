"""Which slices to trace: a first design, and then batches wherever the diagram is unsure.

A slice is given by the scaled coordinates of all parameters but the first, so a list of them is an
array (slices, parameters - 1). A critical surface gives the lam of a bifurcation as a function of
those. It is fitted to the slices that cross it, and the fit knows its own uncertainty.
"""

import numpy as np
from scipy.linalg import hadamard

from hpcrom.continuation.context import SolverContext
from hpcrom.continuation.diagram import BifurcationDiagram
from hpcrom.continuation.results import NextSlices
from hpcrom.continuation.segments import TIE_DIGITS, Segment
from hpcrom.rom.stability.regression import Fit
from hpcrom.rom.stability.tracking import KINDS, Track
from hpcrom.study.designs import chebyshev, design, product
from hpcrom.study.domain import Array, Indices

_FIRST_NODES = 5
"""With one fixed parameter, the first slices are so many Chebyshev nodes."""
_BATCH = 4
"""So many slices are chosen for one reason at a time, and twice as many in all. It is fixed, so
that the slices do not depend on the number of groups."""
_LINE_CANDIDATES = 4001
_BOX_CANDIDATES = 1024
"""New slices are chosen among so many candidates, with one fixed parameter and with more."""
_CANDIDATE_SEED = 3
_CANDIDATE_DIGITS = 6
"""The candidates name records, so they are rounded to the same digits on any machine."""
_SAME_SLICE = 2e-4
"""A slice this near to another one would show nothing new."""
_NARROWEST = 2e-3
"""Two sheets that are nearer than this are not worth a slice: it may not tell them apart."""
_SURE = 2
"""Two sheets surely exist where the polynomial that parts them is so many deviations above 0."""
_SLACK = 1e-6
"""A surface on which a branch ends counts as lying on that branch, in spite of round-off."""
_FLAT = 1e-12
"""The least steepness of a polynomial, which keeps a quotient finite."""
_NEAR_MISSED = 0.1
"""Around a slice that has not crossed a surface, no other is tried within this share of its
distance from one that has."""
_CLOSEST_ON_LINE = 4e-3
_CLOSEST_IN_BOX = 0.2
"""The way between two slices that disagree is halved down to this, with one fixed parameter and
with more."""
_FEWEST_FOR_TREND = 3
"""A trend in a growth rate is fitted to no fewer slices."""
_RATE_ERROR = 0.02
"""The largest rate on a segment is known to this share only, as it is taken at the nodes."""
_RATE_KNOWN_WITHIN = 0.05
"""Within this distance of a slice, its own rates say more than a trend."""
_RATE_DIGITS = 3
_LOG_ERROR_DIGITS = 2
"""Scores are rounded to so many decimals, so that round-off does not choose among mirror images."""
_ABSENT, _NEVER_STABLE, _SOMEWHERE_STABLE = range(3)
"""What a slice shows of a branch."""


def first_slices(dimension: int, per_axis: int | None) -> Array:
    """The first design: a product of Chebyshev nodes, or else the centre and a few corners.

    The corners are the rows of a Hadamard matrix, so any two parameters meet in all four ways.
    """
    if per_axis or dimension < 2:
        return product(chebyshev(per_axis or _FIRST_NODES), dimension)
    signs = hadamard(2 ** dimension.bit_length())[:, 1 : 1 + dimension]
    corners = np.unique([*(1.0 + signs) / 2, np.zeros(dimension)], axis=0)
    return np.vstack([np.full(dimension, 0.5), corners])


def next_slices(context: SolverContext, diagram: BifurcationDiagram) -> NextSlices:
    """The next batch of slices, which is empty if the diagram is sure everywhere.

    They lie between slices that disagree, where a further mode may come to grow, and where a
    critical surface is most uncertain. It is a task, so that a resumed run and every rank have the
    same slices.
    """
    slices = diagram.slices
    candidates = _candidates(slices.shape[1])
    chosen = slices[:0]

    def add(fixed: Array) -> None:
        nonlocal chosen
        if np.abs(np.vstack([slices, chosen]) - fixed).max(axis=1).min() > _SAME_SLICE:
            chosen = np.vstack([chosen, fixed])

    for fixed in _between_disagreeing(diagram)[:_BATCH]:
        add(fixed)
    for segments in diagram.branches.values():
        least_stable = _least_stable(slices, segments, candidates)
        if least_stable is not None:
            add(least_stable)

    tracks = [one for one in diagram.tracks if one.first.kind in KINDS and one.sheet >= 0]
    largest = 0.0
    for _ in range(_BATCH if tracks else 0):
        errors = np.max([_uncertainty(one, diagram, candidates, chosen) for one in tracks], axis=0)
        largest = max(largest, float(errors.max()))
        if errors.max() <= context.options.surface_tolerance:
            break
        with np.errstate(divide="ignore"):
            add(candidates[np.log(errors).round(_LOG_ERROR_DIGITS).argmax()])
    return NextSlices(slices=chosen[: 2 * _BATCH].tolist(), uncertainty=largest)


def _candidates(dimension: int) -> Array:
    """The slices that may be chosen: corners of the box, and points spread over it."""
    corners = product(np.arange(2.0), dimension)
    corners = corners[:: 1 + len(corners) // _BOX_CANDIDATES]
    inside: Array
    if dimension == 1:
        inside = np.linspace(0, 1, _LINE_CANDIDATES)[:, None]
    else:
        inside = design("sobol", _BOX_CANDIDATES, dimension, _CANDIDATE_SEED)
    return np.vstack([corners, inside.round(_CANDIDATE_DIGITS)])


def _uncertainty(
    track: Track, diagram: BifurcationDiagram, candidates: Array, chosen: Array
) -> Array:
    """How far a surface may be off at each candidate, once the `chosen` slices are traced too.

    It is 0 where a slice is unlikely to cross the surface. A surface is lam = middle or, if it has
    two sheets, lam = middle +- gap^sheet where the polynomial `gap` is positive.
    """
    middle = track.middle(candidates)
    spread = track.middle.spread(candidates, chosen)
    half_width = np.zeros(len(candidates))
    useful = np.ones(len(candidates), bool)
    if track.gap is not None:
        gap = track.gap(candidates)
        gap_spread = track.gap.spread(candidates, chosen)
        half_width = np.maximum(gap, 0) ** track.sheet
        # Where the sheets meet they are steep, so the error across the slices is the smaller one.
        along_lam = np.maximum(gap + gap_spread, 0) ** track.sheet - half_width
        across = gap_spread / (track.gap.steepness(candidates) + _FLAT)
        spread = spread + np.minimum(along_lam, across)
        useful = (gap > _SURE * gap_spread) & (half_width > 0.5 * _NARROWEST)

    low, high = diagram.regions[track.first.branch].extent(candidates)
    useful &= (middle + half_width > low - _SLACK) & (middle - half_width < high + _SLACK)
    useful &= np.abs(middle - 0.5) < 0.5 + half_width
    crossed = diagram.slices[list(track.crossings)]
    for index, fixed in enumerate(diagram.slices):
        if index not in track.crossings:
            apart = np.linalg.norm(crossed - fixed, axis=1).min()
            useful &= np.linalg.norm(candidates - fixed, axis=1) > _NEAR_MISSED * apart
    return np.asarray(spread * useful)


def _between_disagreeing(diagram: BifurcationDiagram) -> list[Array]:
    """The middles of neighbouring slices that no surface reconciles, the farthest apart first.

    Two slices are neighbours by Gabriel's test: no other lies in the ball that they span.
    """
    slices = diagram.slices
    presences = [presence_on_slices(diagram, name) for name in diagram.branches]
    distances = np.linalg.norm(slices[:, None] - slices, axis=2).round(TIE_DIGITS)
    pairs = set()
    for labels in (*diagram.surfaces.holds, *presences):
        to_unlike = np.where(labels[:, None] != labels, distances, np.inf)
        for i in np.flatnonzero(np.isfinite(to_unlike).any(axis=1)).tolist():
            j = int(to_unlike[i].argmin())
            if (distances[i] ** 2 + distances[j] ** 2 >= distances[i, j] ** 2 - _SLACK).all():
                pairs.add((min(i, j), max(i, j)))
    closest = _CLOSEST_ON_LINE if slices.shape[1] == 1 else _CLOSEST_IN_BOX
    ordered = sorted(pairs, key=lambda pair: (-distances[pair], pair))
    return [0.5 * (slices[i] + slices[j]) for i, j in ordered if distances[i, j] > closest]


def presence_on_slices(diagram: BifurcationDiagram, name: str) -> Indices:
    """For each slice, a label: the branch is absent, is never stable, or is stable somewhere.

    What a critical surface explains makes no difference, even if it lies outside the range.
    """
    region = diagram.regions[name]
    labels = []
    for pattern in region.patterns:
        growing = np.cumsum([pattern.growing, *(jump for _, jump in pattern.jumps)])
        if not pattern.present:
            labels.append(_ABSENT)
        else:
            labels.append(_SOMEWHERE_STABLE if growing.min() <= 0 else _NEVER_STABLE)
    return np.asarray(np.array(labels)[region.seen])


def _least_stable(slices: Array, segments: list[Segment], candidates: Array) -> Array | None:
    """The candidate at which one more mode of a branch may grow than on any slice, if there is one.

    The margin of each segment is the largest real part of that mode's rate. A polynomial is fitted
    to the margins, and this is the place where it rises furthest above zero, with its uncertainty.
    """
    most = max(segment.most_growing for segment in segments)
    known = {s.slice_index: s.margin for s in segments if s.most_growing == most and s.margin}
    if len(known) < _FEWEST_FOR_TREND:
        return None
    margins = np.array(list(known.values()))
    margins /= np.abs(margins).max()
    fit = Fit.of(slices[list(known)], margins, error=_RATE_ERROR, exact=False)
    highest = fit(candidates) + fit.spread(candidates, slices[:0])
    distances = np.linalg.norm(candidates[:, None] - slices, axis=2)
    beside_known = np.isin(distances.argmin(axis=1), list(known))
    highest[(distances.min(axis=1) < _RATE_KNOWN_WITHIN) | ~beside_known] = -1
    return candidates[highest.round(_RATE_DIGITS).argmax()] if highest.max() > 0 else None
