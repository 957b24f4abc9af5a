"""Where to sample a branch, in scaled coordinates.

A sample is named for why it lies there, never by its lam: that holds round-off, which differs with
the partition.
"""

import math
from collections.abc import Collection, Mapping
from itertools import pairwise

import numpy as np

from hpcrom.continuation.branches import TracedBranch
from hpcrom.continuation.nodes import Node, Span, sketched_arc
from hpcrom.continuation.segments import Segment
from hpcrom.rom.stability.regions import Region
from hpcrom.study.designs import design
from hpcrom.study.domain import Array, Mask
from hpcrom.study.schema import Study

Lams = Collection[float]
Place = tuple[float, float]
"""A value of lam to sample, and the distance within which another sample would do instead."""
_FAST, _BENT = 0.2, np.radians(15)
"""A step has a sample for each such length, and for each such angle by which it turns."""
_PACKING_RATIO = 2.5
"""Between the distances of packed samples from their bifurcation. Six then reach to 2e-4."""
_PER_TERM, _MOST_BETWEEN = 16, 600
"""First samples between slices, for each term of a quadratic in the fixed parameters."""
_CANDIDATES = 1024
"""Places tried for such a sample, so that a branch in a thousandth of the box still gets one."""
_CLOSEST_ORBIT = 3e-6
"""Orbits may grow to full size within the packing's last distance, as in a canard explosion. Where
they change that fast, a sample may lie this near to a bifurcation."""
_SHARES_OF_A_SLIVER = (0.15, 0.5, 0.85)
"""Where the orbits between a Hopf point and a fold are sampled, if the packing has no room."""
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


def between(study: Study, region: Region) -> Array:
    """The samples of several parameters that lie on no slice."""
    sampling, dimension = study.sampling, len(study.domain)
    if dimension == 1:
        return np.empty((0, dimension))
    if sampling.points is not None:
        return np.unique(study.domain.to_scaled(np.array(sampling.points)), axis=0)
    if study.tolerance is None or sampling.count or sampling.method:
        count = sampling.count or 16 * dimension
        points = design(sampling.method or "sobol", count, dimension, sampling.seed)
        missing = min(count, 3 * dimension) - int(clear_of_ends(region, points).sum())
        if missing <= 0:
            return points
        return np.vstack([points, _within(region, missing, sampling.seed)])
    # Greedy rounds follow. These crowd the edges, where a basis errs most: every third is a corner.
    count = min(_PER_TERM * math.comb(dimension + 1, 2), _MOST_BETWEEN)
    places = 0.5 - 0.5 * np.cos(np.pi * design("sobol", count, dimension, sampling.seed))
    if dimension > 3:
        places[::3, 1:] = places[::3, 1:].round()
    # The chart crowds a singular end already.
    along = np.clip(places[:, 0], 0.1 * region.singular[0], 1 - 0.1 * region.singular[1])
    along = np.where(along == places[:, 0], along, np.linspace(0.05, 0.95, count))
    return region.unchart(along, places[:, 1:]).round(9)


def _within(region: Region, count: int, seed: int) -> Array:
    """Up to so many, for a branch that exists in too small a part of the box to get its share."""
    places = design("sobol", _CANDIDATES, region.slices.shape[1] + 1, seed + 1)
    points = region.unchart(0.2 + 0.8 * places[:, 0], places[:, 1:]).round(9)
    return points[clear_of_ends(region, points)][:count]


def spacing(study: Study, wanted: tuple[float, float]) -> float:
    return (min(wanted[1], 1.0) - max(wanted[0], 0.0)) / max(count_per_slice(study) - 1, 1)


def packing(study: Study, wanted: tuple[float, float]) -> list[float]:
    """Falling distances from a bifurcation, at which to sample."""
    first = 1.5 * min(spacing(study, wanted), 1 / 24) / _PACKING_RATIO
    return [first / _PACKING_RATIO**k for k in range(study.sampling.pack)]


def closest(study: Study, wanted: tuple[float, float]) -> float:
    """No sample lies nearer than this to a bifurcation."""
    return 0.99 * min(packing(study, wanted), default=1e-4)


def on_step(study: Study, branch: TracedBranch, a: Node, b: Node, taken: Lams) -> dict[str, float]:
    """Those `extras` that a new step shows to be needed, so that they can share its anchor."""
    ends, wanted, new = (a.lam, b.lam), branch.wanted, dict[str, float]()
    low, high = max(min(ends), wanted[0], 0.0), min(max(ends), wanted[1], 1.0)
    alone = len(study.domain) == 1
    turns = [branch.seed, *(s.b for s in branch.steps if s.end and s.end.kind == "fold")]
    singular = [n.lam for n in (branch.seed, *(s.b for s in branch.steps)) if n.singular]
    places = _packed(study, wanted, turns[-1]) if turns[-1].singular else []
    if branch.seed.singular and len(turns) == 1 and alone and study.sampling.points is None:
        places += _even_in_chart(study, branch.seed.lam, wanted[b.lam > a.lam])
    # Beyond the step, the samples of the grid are still to come.
    grid = [lam for lam in along(study, wanted) if not low <= lam <= high]
    for i, (lam, room) in enumerate(places + _fast_parts(study, a, b)):
        clear = all(abs(lam - other) > room for other in (*taken, *new.values(), *grid))
        if (
            low <= lam <= high
            and clear
            and all(abs(lam - s) >= closest(study, wanted) for s in singular)
        ):
            new[f"place {i}"] = lam
    return new


def _packed(study: Study, wanted: Span, node: Node, skip: int = 0) -> list[Place]:
    """On both sides of a bifurcation, from the nearest out. Many slices take fewer each."""
    distances = packing(study, wanted)[:: -1 - skip - (len(study.domain) > 1)]
    return [
        (node.lam + side * distance, 0.3 * distance) for distance in distances for side in (-1, 1)
    ]


def _even_in_chart(study: Study, fork: float, limit: float) -> list[Place]:
    """For an arm that runs from its fork to a limit."""
    width = 0.5 * _WIDEST_GAP / max(count_per_slice(study) - 1, 1)
    positions = np.arange(width, 1, width).tolist()
    return [(fork + (limit - fork) * t**2, 1.7 * abs(limit - fork) * t * width) for t in positions]


def _fast_parts(study: Study, a: Node, b: Node) -> list[Place]:
    """The middles of the parts of a step that each need a sample, as the state changes so much."""
    if study.sampling.points is not None and len(study.domain) == 1:
        return []
    arc = sketched_arc(a, b)
    count = max(1, round(arc.length / _FAST), round(arc.bend() / _BENT))
    edges = np.array([a.lam, *arc.at(np.arange(1, count) / count)[:, -1], b.lam]).tolist()
    # Not 0.5: a tie if an edge is a sample.
    return [(0.5 * (p + q), 0.501 * abs(q - p)) for p, q in pairwise(edges)]


def extras(
    study: Study,
    segment: Segment,
    region: Region,
    taken: Mapping[str, float],
    forks: Lams,
    stepped: bool,
) -> dict[str, float]:
    """What a traced segment still needs: its ends, packing at bifurcations, and no wide gaps.

    `forks` are the values of lam at which other branches start. If `stepped`, the samples
    that are `taken` already follow the steps of a continuation.
    """
    (low, high), new = segment.extent, dict[str, float]()
    singular = [node.lam for node in segment.nodes if node.singular]
    nearest, alone = closest(study, segment.wanted), len(study.domain) == 1

    def add(name: str, lam: float, room: float, margin: float = nearest) -> None:
        clear = all(abs(lam - other) > room for other in (*taken.values(), *new.values()))
        if low <= lam <= high and clear and all(abs(lam - s) >= margin for s in singular):
            new[name] = lam

    first, last = segment.ends
    ends = {f"low end, by {first.name}": low, f"high end, by {last.name}": high}
    for name, lam in ends.items():
        add(name, lam, 1e-9)
    for node in segment.nodes:
        if node.singular and (node in segment.ends or (node.lam in forks and alone)):
            places = _packed(study, segment.wanted, node, skip=node not in segment.ends)
            for i, place in enumerate(places):
                add(f"packed {i} at {node.name}", *place)
    # With several parameters, the samples between the slices fill the gaps.
    if study.sampling.points is not None or not alone:
        return new
    margin = nearest
    if segment.phase is not None:
        # The harmonics that are left out move a fold by up to about the tolerance.
        margin = min(nearest, max(study.tolerance or 0, _CLOSEST_ORBIT))
    for step in [] if stepped else segment.steps:
        for i, place in enumerate(_fast_parts(study, step.a, step.b)):
            add(f"part {i} of {step.key}", *place, margin)
    if segment.phase is not None and first.singular and last.singular and high - low < 5 * nearest:
        for share in _SHARES_OF_A_SLIVER:
            add(
                f"{share} from {first.name}",
                low + share * (high - low),
                0.1 * (high - low),
                _CLOSEST_ORBIT,
            )
    fixed, widest = segment.nodes[0].fixed, _WIDEST_GAP / max(count_per_slice(study) - 1, 1)
    for _ in range(3):
        known = {**ends, **taken, **new}
        names = sorted((n for n in known if low <= known[n] <= high), key=known.__getitem__)
        positions = region.chart(np.array([[known[name], *fixed] for name in names]))
        wide = np.flatnonzero(np.diff(positions) > widest)
        middles = 0.5 * (positions[wide] + positions[wide + 1])
        lams = region.unchart(middles, np.tile(fixed, (len(middles), 1)))[:, 0]
        for i, lam in zip(wide.tolist(), lams.tolist(), strict=True):
            add(f"between ({names[i]}) and ({names[i + 1]})", lam, 1e-9)
    return new


def clear_of_ends(region: Region, scaled: Array) -> Mask:
    """Which points the region holds, well away from a bifurcation whose place is only fitted."""
    low, high = region.extent(scaled[:, 1:])
    low, high = low + 2e-3 * region.singular[0], high - 2e-3 * region.singular[1]
    return np.asarray(region.contains(scaled) & (scaled[:, 0] >= low) & (scaled[:, 0] <= high))
