"""Chooses the slices on which to trace branches: a first design, and then adaptive batches.

All parameters are scaled to [0, 1]. Branches are traced along the first, lam. A *slice* is given by
the values p of the others, so a list of slices is an array (slices, parameters - 1). A *segment* is
the part of a branch between two folds on one slice.

A *critical surface*, or `Track`, gives the lam of a bifurcation as a function of p. It is a
Bayesian polynomial `Fit` to the slices that cross it, whose `spread` is its posterior standard
deviation. Two surfaces that merge, as folds do at a cusp, are fitted together as two *sheets*,

    lam = middle(p) +- gap(p)^power,    where gap(p) > 0.

A track's `sheet` is that power, with a minus sign for the lower sheet, or 0 for a lone surface.

A run stores the result of each *task* as a *record*, which is named by the task's inputs. Tasks are
shared among groups of MPI ranks.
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
    """The first slices, as (slices, dimension), where `dimension` counts the fixed parameters.

    If `per_axis` is given, or the dimension is below 2, they are a tensor grid of Chebyshev nodes.
    Otherwise they are the centre, the origin, and the corners given by the rows of a Hadamard
    matrix, so that any two parameters take all four combinations of their extremes.
    """
    if per_axis or dimension < 2:
        return product(chebyshev(per_axis or _FIRST_NODES), dimension)
    signs = hadamard(2 ** dimension.bit_length())[:, 1 : 1 + dimension]
    corners = np.unique([*(1.0 + signs) / 2, np.zeros(dimension)], axis=0)
    return np.vstack([np.full(dimension, 0.5), corners])


def next_slices(context: SolverContext, diagram: BifurcationDiagram) -> NextSlices:
    """The next batch of slices, which is empty if the diagram is sure everywhere.

    They lie between slices that disagree, where a further mode may come to grow, and where a
    critical surface is most uncertain. Of these the first 2 _BATCH are kept, in that order. The
    result is stored, so that a resumed run and every rank have the same slices.

    The surfaces that count are those of bifurcations, the `KINDS`, and not those where a branch was
    lost. Slices for them are chosen greedily, until their largest `_uncertainty` is within
    `surface_tolerance` or _BATCH are chosen. The result also has the largest uncertainty found.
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
    """The standard deviation of a surface at each candidate, if the `chosen` slices are added.

    For a lone surface it is the spread of `middle`. For two sheets, the spread s of `gap` adds the
    smaller of (gap + s)^power - gap^power and s / |grad gap|.

    It is 0 where a slice is unlikely to cross the surface. That is where the sheets may not exist
    or are too close, where the surface lies outside its branch or outside 0 < lam < 1, and near a
    slice that has not crossed it. The result has the shape (candidates,).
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
    """The midpoints of neighbouring slices that disagree, with the farthest apart first.

    Two slices disagree if only one of them confirms some critical surface, or if
    `presence_on_slices` labels them differently for some branch. A slice confirms a surface, in
    `surfaces.holds`, if the bifurcation was found on it, or if the fit puts none on the branch.

    Each slice is paired with the nearest that disagrees. The pair is kept if it is not too close
    already and passes Gabriel's test: no other slice lies in the ball with the two as its diameter.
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
    """Labels a branch on each slice as _ABSENT, _NEVER_STABLE or _SOMEWHERE_STABLE.

    The label comes from the slice's *pattern*, which has the number of growing modes below all
    critical surfaces and its jump across each. A pattern includes surfaces that lie outside the
    range of lam on that slice. So slices whose difference a surface explains get the same label.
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
    """The candidate at which more modes of a branch may grow than on any slice so far, or None.

    It uses the segments with the most growing modes. The `margin` of each is the largest real part
    of the next growth rate, which is negative. A polynomial in p is fitted to each slice's largest
    margin. The result is the candidate at which fit plus spread is largest, if that is positive. A
    candidate is left out if it is close to a slice, or if its nearest slice gave no margin.
    """
    most = max(segment.most_growing for segment in segments)
    known: dict[int, float] = {}
    for segment in segments:
        if segment.most_growing == most and segment.margin:
            before = known.get(segment.slice_index, -np.inf)
            known[segment.slice_index] = max(before, segment.margin)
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
