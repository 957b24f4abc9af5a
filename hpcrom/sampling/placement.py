"""Where to sample a branch, in scaled coordinates."""

from collections.abc import Collection
from itertools import pairwise

import numpy as np

from hpcrom.continuation.nodes import Node
from hpcrom.continuation.segments import Segment
from hpcrom.rom.regions import Region
from hpcrom.study.designs import design
from hpcrom.study.domain import Array, Mask
from hpcrom.study.schema import Study

Lams = Collection[float]
_PACKING_RATIO = 2.5
"""Between the distances of packed samples from their bifurcation. Six then reach to 2e-4."""
_WIDEST_GAP = 1.6
"""Between samples along the branch, as a multiple of that of an even grid."""


def count_per_slice(study: Study) -> int:
    """How many samples go on each slice of a branch, before any are added."""
    sampling = study.sampling
    if len(study.domain) > 1:
        return 9
    return sampling.count or len(sampling.points or []) or (33 if study.tolerance is None else 17)


def along(study: Study, wanted: tuple[float, float]) -> list[float]:
    """The samples of a slice that do not depend on where its bifurcations lie."""
    sampling, count = study.sampling, count_per_slice(study)
    low, high = max(wanted[0], 0.0), min(wanted[1], 1.0)
    shares = np.linspace(0, 1, count)
    if len(study.domain) == 1:
        if sampling.points is not None:
            return sorted(set(study.domain.to_scaled(np.array(sampling.points))[:, 0].tolist()))
        if sampling.method not in (None, "grid"):
            shares = np.sort(design(sampling.method or "", count, 1, sampling.seed)[:, 0])
        elif sampling.count is None:
            # Interpolation is worst next to the ends.
            shares = np.sort(np.append(shares, [shares[1] / 3, 1 - shares[1] / 3]))
    return list((low * (1 - shares) + high * shares).tolist())


def between(study: Study) -> Array:
    """The samples of several parameters that lie on no slice."""
    sampling, dimension = study.sampling, len(study.domain)
    if dimension == 1 or (
        study.tolerance and not (sampling.points or sampling.count or sampling.method)
    ):
        return np.empty((0, dimension))
    if sampling.points is not None:
        return np.unique(study.domain.to_scaled(np.array(sampling.points)), axis=0)
    count = sampling.count or 16 * dimension
    return design(sampling.method or "sobol", count, dimension, sampling.seed)


def spacing(study: Study, wanted: tuple[float, float]) -> float:
    return (min(wanted[1], 1.0) - max(wanted[0], 0.0)) / max(count_per_slice(study) - 1, 1)


def packing(study: Study, wanted: tuple[float, float]) -> list[float]:
    """Falling distances from a bifurcation, at which to sample."""
    first = 1.5 * min(spacing(study, wanted), 1 / 24) / _PACKING_RATIO
    return [first / _PACKING_RATIO**k for k in range(study.sampling.pack)]


def closest(study: Study, wanted: tuple[float, float]) -> float:
    """No sample lies nearer than this to a bifurcation."""
    return 0.99 * min(packing(study, wanted), default=1e-4)


def extras(
    study: Study, segment: Segment, region: Region, taken: Lams, forks: Lams, stepped: bool
) -> list[float]:
    """What a traced segment still needs: its ends, packing at bifurcations, and no wide gaps.

    `forks` are the values of lam at which other branches start. If `stepped`, the samples
    that are `taken` already follow the steps of a continuation.
    """
    (low, high), lams, new = segment.extent, list(taken), []
    singular = [node.lam for node in segment.nodes if node.singular]
    nearest = closest(study, segment.wanted)

    def add(lam: float, room: float) -> None:
        clear = all(abs(lam - other) > room for other in lams)
        if low <= lam <= high and clear and all(abs(lam - s) >= nearest for s in singular):
            lams.append(lam)
            new.append(lam)

    def pack(node: Node, distances: list[float]) -> None:
        for distance in distances:
            for side in (-1, 1):
                add(node.lam + side * distance, 0.3 * distance)

    add(low, 1e-9)
    add(high, 1e-9)
    # From the nearest out. Several parameters have many slices, so each takes fewer.
    distances, stride = packing(study, segment.wanted)[::-1], 1 if len(study.domain) == 1 else 2
    for node in segment.nodes:
        if node.singular and node in segment.ends:
            pack(node, distances[::stride])
        elif node.singular and node.lam in forks:
            pack(node, distances[:: stride + 1])
    if study.sampling.points is not None and len(study.domain) == 1:
        return new
    # Continuation took short steps where the state changes fast.
    for a, b in [] if stepped else pairwise(segment.nodes):
        add(0.5 * (a.lam + b.lam), 0.501 * (b.lam - a.lam))  # Not 0.5: a tie if b is a sample.
    fixed, widest = segment.nodes[0].fixed, _WIDEST_GAP / max(count_per_slice(study) - 1, 1)
    for _ in range(3):
        inside = np.array([[lam, *fixed] for lam in (low, high, *lams) if low <= lam <= high])
        positions = np.unique(region.chart(inside))
        middles = (0.5 * (positions[1:] + positions[:-1]))[np.diff(positions) > widest]
        for lam in region.unchart(middles, np.tile(fixed, (len(middles), 1)))[:, 0].tolist():
            add(lam, 1e-9)
    return new


def clear_of_ends(region: Region, scaled: Array) -> Mask:
    """Which points the region holds, well away from a bifurcation whose place is only fitted."""
    low, high = region.extent(scaled[:, 1:])
    low, high = low + 2e-3 * region.singular[0], high - 2e-3 * region.singular[1]
    return np.asarray(region.contains(scaled) & (scaled[:, 0] >= low) & (scaled[:, 0] <= high))
