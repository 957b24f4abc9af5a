"""Fits the region of a branch to its segments, by polynomials in the fixed parameters."""

from collections.abc import Sequence

import numpy as np

from hpcrom.continuation.segments import Segment
from hpcrom.rom.regions import Region, features, fitting
from hpcrom.study.domain import Array

_OPEN = 1e-9
"""Boxes are open sets, so they reach this far past what they are to hold."""
_MISFIT = 1e-3
"""A fitted end may claim this much more of a slice than was found on it."""


def fit_region(slices: Array, degree: int, segments: list[Segment]) -> Region:
    """`slices` are all of the diagram's; the branch may be missing on some."""
    terms, (low, high) = features(slices, degree), segments[0].wanted
    limits = max(low, 0.0), min(high, 1.0)

    def fit(chosen: list[Segment], values: Sequence[float | list[float]]) -> Array:
        own = slices[[segment.slice_index for segment in chosen]]
        return (fitting(own, degree) @ np.array(values, dtype=float)).T

    ends = np.zeros((2, terms.shape[1]))
    for side, inward in ((0, 1), (1, -1)):
        short = [s for s in segments if inward * (s.ends[side].lam - limits[side]) > 0]
        if chosen := [s for s in segments if s.ends[side].singular] or short:
            ends[side] = fit(chosen, [segment.ends[side].lam for segment in chosen])
        else:
            ends[side, 0] = limits[side]
    richest = max(segments, key=lambda segment: len(segment.changes))
    changes, starts_stable = [], []
    for segment in segments:
        # A slice that a change has passed by shares the polynomials that foresee as much.
        for model in (richest, segment):
            pattern = model.starts_stable, len(model.changes)
            alike = [s for s in segments if (s.starts_stable, len(s.changes)) == pattern]
            curves = fit(alike, [s.changes for s in alike])
            if _foresees(segment, model.starts_stable, curves @ terms[segment.slice_index]):
                break
        changes.append(curves)
        starts_stable.append(model.starts_stable)
    unsettled = [
        box(slices, slices[segment.slice_index], first - _OPEN, last + _OPEN)
        for segment in segments
        for first, last in segment.unsettled
    ]
    low_singular, high_singular = (any(s.ends[side].singular for s in segments) for side in (0, 1))
    own, singular = slices[[s.slice_index for s in segments]], (low_singular, high_singular)
    holes = _holes(slices, segments, np.clip(terms @ ends.T, *limits))
    boxes = np.array(unsettled) if unsettled else None
    return Region(degree, own, limits, ends, singular, holes, starts_stable, changes, None, boxes)


def box(slices: Array, fixed: Array, low: float, high: float) -> Array:
    """(2, parameters): from low to high in lam, and from `fixed` to the next slices around it."""
    nodes = np.concatenate([[-_OPEN], np.unique(slices), [1 + _OPEN]])
    below, above = np.searchsorted(nodes, fixed - 1e-12) - 1, np.searchsorted(nodes, fixed + 1e-12)
    return np.array([[low, *nodes[below]], [high, *nodes[above]]])


def _holes(slices: Array, segments: list[Segment], claimed: Array) -> Array:
    """Where the fitted ends claim more of a slice than was found on it, claim nothing nearby."""
    holes, found = [], {segment.slice_index: segment.extent for segment in segments}
    for index, (low, high) in enumerate(claimed):
        first, last = found.get(index, (high + 1, high + 1))
        if min(first, high) > low + _MISFIT:
            holes.append(box(slices, slices[index], -1.0, first))
        if last < high - _MISFIT:
            holes.append(box(slices, slices[index], last, 2.0))
    return np.array(holes).reshape(-1, 2, slices.shape[1] + 1)


def _foresees(segment: Segment, starts_stable: bool, changes: Array) -> bool:
    """Whether these changes of stability, from this start, are those that the segment has."""
    low, high = segment.nodes[0].lam, segment.nodes[-1].lam
    starts = starts_stable != bool(np.count_nonzero(changes <= low) % 2)
    inside = np.count_nonzero((changes > low) & (changes < high))
    return (starts, inside) == (segment.starts_stable, len(segment.changes))
