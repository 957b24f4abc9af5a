"""Which slices to trace: a first design, and then batches where a surface is in doubt."""

import numpy as np
from scipy.linalg import hadamard

from hpcrom.continuation.context import SolverContext
from hpcrom.continuation.diagram import BifurcationDiagram
from hpcrom.continuation.results import NextSlices
from hpcrom.continuation.segments import Segment
from hpcrom.rom.stability.regression import Fit
from hpcrom.rom.stability.tracking import KINDS, Track
from hpcrom.study.designs import chebyshev, design, product
from hpcrom.study.domain import Array

PLACED = 3e-4
"""The standard deviation, in scaled coordinates, to which a surface is to be known everywhere."""
_BATCH = 4
"""Slices that are traced side by side. It is fixed, so that they do not depend on the groups."""
_NARROWEST = 2e-3
"""Two sheets that are nearer than this are not worth a slice: it may not tell them apart."""
_CLOSEST = 4e-3, 0.2
"""Between slices that disagree, with one fixed parameter and with more. Halving stops there."""


def first_slices(dimension: int, per_axis: int | None) -> Array:
    """A product of Chebyshev nodes, or else the centre and a few corners.

    The corners are the rows of a Hadamard matrix, so any two parameters meet in all four ways.
    """
    if per_axis or dimension < 2:
        return product(chebyshev(per_axis or 5), dimension)
    corners = (1.0 + hadamard(2 ** dimension.bit_length())[:, 1 : 1 + dimension]) / 2
    return np.vstack([np.full(dimension, 0.5), np.unique([*corners, 0 * corners[0]], axis=0)])


def next_slices(context: SolverContext, diagram: BifurcationDiagram) -> NextSlices:
    """A task, so that a resumed run and every rank have the same."""
    slices, dimension = diagram.slices, diagram.slices.shape[1]
    corners = product(np.arange(2.0), dimension)
    inside = (
        np.linspace(0, 1, 4001)[:, None] if dimension == 1 else design("sobol", 1024, dimension, 3)
    )
    candidates = np.vstack([corners[:: 1 + len(corners) // 1024], inside.round(6)])
    chosen, largest = slices[:0], 0.0

    def add(fixed: Array) -> None:
        nonlocal chosen
        if np.abs(np.vstack([slices, chosen]) - fixed).max(axis=1).min() > 2e-4:
            chosen = np.vstack([chosen, fixed])

    for fixed in _between_rivals(diagram)[:_BATCH]:
        add(fixed)
    for segments in diagram.branches.values():
        for fixed in _least_stable(slices, segments, candidates):
            add(fixed)
    tracks = [one for one in diagram.tracks if one.first.kind in KINDS and one.sheet >= 0]
    for _ in range(_BATCH if tracks else 0):
        doubts = np.max([_doubt(one, diagram, candidates, chosen) for one in tracks], axis=0)
        largest = max(largest, float(doubts.max()))
        if doubts.max() <= PLACED:
            break
        # Rounded, so that round-off does not choose between mirror images.
        add(candidates[np.log(doubts + 1e-99).round(2).argmax()])
    return NextSlices(slices=chosen[: 2 * _BATCH].tolist(), doubt=largest)


def _doubt(one: Track, diagram: BifurcationDiagram, candidates: Array, chosen: Array) -> Array:
    """How far the surface may be off at each candidate, if a slice there is likely to cross it."""
    missed = [i for i in range(len(diagram.slices)) if i not in one.crossings]
    lams = one.middle(candidates)
    spread = one.middle.spread(candidates, chosen)
    half = 0 * candidates[:, 0]
    useful = np.ones(len(candidates), bool)
    if one.gap is not None:
        gaps, unknown = one.gap(candidates), one.gap.spread(candidates, chosen)
        half = np.maximum(gaps, 0) ** one.sheet
        along = np.maximum(gaps + unknown, 0) ** one.sheet - half
        spread = spread + np.minimum(along, unknown / (one.gap.steepness(candidates) + 1e-12))
        useful = (gaps > 2 * unknown) & (half > 0.5 * _NARROWEST)
    low, high = diagram.regions[one.first.branch].extent(candidates)
    useful &= (
        (lams + half > low - 1e-6) & (lams - half < high + 1e-6) & (np.abs(lams - 0.5) < 0.5 + half)
    )
    for i in missed:  # Beside a slice that has not crossed it, one more is unlikely to.
        apart = np.linalg.norm(
            diagram.slices[list(one.crossings)] - diagram.slices[i], axis=1
        ).min()
        useful &= np.linalg.norm(candidates - diagram.slices[i], axis=1) > 0.1 * apart
    return np.asarray(spread * useful)


def _between_rivals(diagram: BifurcationDiagram) -> list[Array]:
    """The middles of neighbouring slices that no fit reconciles, the farthest apart first."""
    slices, surfaces = diagram.slices, diagram.surfaces
    labels = [*surfaces.holds, *(kinds_of_slice(diagram, name) for name in diagram.branches)]
    distances = np.linalg.norm(slices[:, None] - slices, axis=2).round(9)
    pairs = set()
    for label in labels:
        rivals = np.where(label[:, None] != label, distances, np.inf)
        for i in np.flatnonzero(np.isfinite(rivals).any(axis=1)).tolist():
            j = int(rivals[i].argmin())
            # With no slice between the two: Gabriel's test.
            if (distances[i] ** 2 + distances[j] ** 2 >= distances[i, j] ** 2 - 1e-6).all():
                pairs.add((-distances[i, j], min(i, j), max(i, j)))
    closest = _CLOSEST[slices.shape[1] > 1]
    return [0.5 * (slices[i] + slices[j]) for apart, i, j in sorted(pairs) if -apart > closest]


def kinds_of_slice(diagram: BifurcationDiagram, name: str) -> np.ndarray:
    """For each slice's pattern: 0 without the branch, 1 if that is never stable, or else 2."""
    region = diagram.regions[name]
    kinds = []
    for pattern in region.patterns:
        counts = np.cumsum([pattern.growing, *(jump for _, jump in pattern.jumps)])
        kinds.append(pattern.present * (1 + (counts.min() <= 0)))
    return np.asarray(np.array(kinds)[region.seen])


def _least_stable(slices: Array, segments: list[Segment], candidates: Array) -> list[Array]:
    """Where the slowest rate that grows on no slice may come to grow, by a fit to its trend."""
    most = max(segment.most_growing for segment in segments)
    known = {s.slice_index: s.margin for s in segments if s.most_growing == most and s.margin}
    if len(known) < 3:
        return []
    margins = np.array(list(known.values()))
    # A rate is known to a few percent only.
    fit = Fit.of(slices[list(known)], margins / np.abs(margins).max(), error=0.02, exact=False)
    highest = fit(candidates) + fit.spread(candidates, slices[:0])
    nearest = np.linalg.norm(candidates[:, None] - slices, axis=2)
    highest[(nearest.min(axis=1) < 0.05) | ~np.isin(nearest.argmin(axis=1), list(known))] = -1
    return [candidates[highest.round(3).argmax()]] if highest.max() > 0 else []
