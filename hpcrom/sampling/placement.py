"""Where to sample a branch, in coordinates that are scaled to the unit box.

The first coordinate, lam, is that along which branches are traced, and `wanted` is its range on a
branch. A slice holds the other parameters fixed. A branch's chart replaces lam by a position from
0 to 1 between the ends of the branch, which is stretched beside a bifurcation.

A sample is named for why it lies there, never by its lam: that holds round-off, which differs with
the partition. The names enter the keys of stored snapshots. Nothing here is collective.
"""

import math
from collections.abc import Collection, Iterable, Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hpcrom.continuation.branches import TracedBranch
from hpcrom.continuation.nodes import Node, Span, sketched_arc
from hpcrom.continuation.segments import Segment
from hpcrom.rom.stability.regions import Region
from hpcrom.sampling.kinds import CLOSEST_ORBIT, sampling_kind
from hpcrom.study.designs import design
from hpcrom.study.domain import Array
from hpcrom.study.schema import Study

# The grid on a slice.
_GRID_OF_MANY_SLICES = 9
_GRID_BEFORE_ROUNDS = 17
_GRID = 33
_WIDEST_GAP = 1.6
"""The widest gap between samples in the chart, as a multiple of the spacing of an even grid."""
_GAP_HALVINGS = 3
_SAME_LAM = 1e-9

# Where the state changes fast. A step has a sample for each such length, and for each such turn.
_LENGTH_PER_SAMPLE = 0.2
_ANGLE_PER_SAMPLE = np.radians(15)

# Beside a bifurcation.
_PACKING_RATIO = 2.5
"""That of the distances of two packed samples from their bifurcation. Six then reach to 2e-4."""
_WIDEST_PACKED_SPACING = 1 / 24
"""On a grid that is coarser than this, the packing starts where it would on such a grid."""
_PACKED_ROOM = 0.3
"""Another sample within this share of its distance from the bifurcation replaces a packed one."""
_CLOSEST_UNPACKED = 1e-4
_SHORT_SEGMENT = 5
"""Two bifurcations within so many times the closest distance leave no room for the packing."""

# Between slices.
_PER_PARAMETER = 16
_LEAST_PER_PARAMETER = 3
"""The samples that a design has over the whole box, and that each branch gets at least."""
_PER_TERM = 16
_MOST_BETWEEN = 600
"""The samples before greedy rounds: so many for each term of a quadratic in the fixed ones."""


class Site(NamedTuple):
    """A value of lam to sample, unless another sample lies within the distance `room`."""

    lam: float
    room: float

    def is_free(self, taken: Iterable[float]) -> bool:
        return all(abs(self.lam - other) > self.room for other in taken)


def keeps_away(lam: float, bifurcations: Iterable[float], margin: float) -> bool:
    """Whether lam lies at least `margin` from each of these values."""
    return all(abs(lam - other) >= margin for other in bifurcations)


def count_per_slice(study: Study) -> int:
    """Returns how many samples the grid has on each slice of a branch."""
    if len(study.domain) > 1:
        return _GRID_OF_MANY_SLICES
    default = _GRID if study.tolerance is None else _GRID_BEFORE_ROUNDS
    return study.sampling.count or len(study.sampling.points or []) or default


def along(study: Study, wanted: Span) -> list[float]:
    """Returns the grid of a slice: the values of lam that do not depend on its bifurcations."""
    sampling = study.sampling
    count = count_per_slice(study)
    shares = np.linspace(0, 1, count)
    if len(study.domain) == 1:
        if sampling.points is not None:
            return sorted(set(study.domain.to_scaled(np.array(sampling.points))[:, 0].tolist()))
        if sampling.method is not None and sampling.method != "grid":
            shares = np.sort(design(sampling.method, count, 1, sampling.seed)[:, 0])
        elif sampling.count is None:
            # Interpolation is worst next to the ends.
            shares = np.sort(np.append(shares, [shares[1] / 3, 1 - shares[1] / 3]))
    low = max(wanted[0], 0.0)
    high = min(wanted[1], 1.0)
    return list((low * (1 - shares) + high * shares).tolist())


def spacing(study: Study, wanted: Span) -> float:
    """Returns the distance in lam between two points of an even grid."""
    return (min(wanted[1], 1.0) - max(wanted[0], 0.0)) / _gaps_per_slice(study)


def _gaps_per_slice(study: Study) -> int:
    return max(count_per_slice(study) - 1, 1)


def packing(study: Study, wanted: Span) -> list[float]:
    """Returns the distances from a bifurcation at which to sample. They fall geometrically."""
    first = 1.5 * min(spacing(study, wanted), _WIDEST_PACKED_SPACING) / _PACKING_RATIO
    return [first / _PACKING_RATIO**k for k in range(study.sampling.pack)]


def closest(study: Study, wanted: Span) -> float:
    """Returns the least distance of any sample from a bifurcation, just inside the packing."""
    return 0.99 * min(packing(study, wanted), default=_CLOSEST_UNPACKED)


def on_step(
    study: Study, branch: TracedBranch, ends: tuple[Node, Node], taken: Collection[float]
) -> dict[str, float]:
    """Returns, by name, those `extras` that a new step already shows to be needed.

    If they are placed now, they can share the factorization at the step's anchor.
    """
    a, b = ends
    wanted = branch.wanted
    low = max(min(a.lam, b.lam), wanted[0], 0.0)
    high = min(max(a.lam, b.lam), wanted[1], 1.0)
    nodes = [branch.seed, *(step.b for step in branch.steps)]
    bifurcations = [node.lam for node in nodes if node.singular]
    folds = [step.b for step in branch.steps if step.end and step.end.kind == "fold"]
    start = folds[-1] if folds else branch.seed  # Of the segment that this step belongs to.

    sites = []
    if start.singular:
        sites += _packed(study, wanted, start)
        if not folds and len(study.domain) == 1 and study.sampling.points is None:
            limit = wanted[1] if b.lam > a.lam else wanted[0]
            sites += _even_in_chart(study, start.lam, limit)
    sites += _fast_parts(study, a, b)

    # Beyond the step, the samples of the grid are still to come.
    occupied = [*taken, *(lam for lam in along(study, wanted) if not low <= lam <= high)]
    margin = closest(study, wanted)
    new: dict[str, float] = {}
    for i, site in enumerate(sites):
        lam = site.lam
        free = site.is_free([*occupied, *new.values()])
        if low <= lam <= high and free and keeps_away(lam, bifurcations, margin):
            new[f"place {i}"] = lam
    return new


def _packed(study: Study, wanted: Span, node: Node, *, sparse: bool = False) -> list[Site]:
    """Returns the packing on both sides of a bifurcation, from the nearest sample outwards.

    It skips some distances if it is `sparse`, and also with several parameters.
    """
    stride = 1
    if sparse:
        stride += 1
    if len(study.domain) > 1:
        stride += 1
    distances = packing(study, wanted)[::-stride]
    return [
        Site(node.lam + side * distance, _PACKED_ROOM * distance)
        for distance in distances
        for side in (-1, 1)
    ]


def _even_in_chart(study: Study, fork: float, limit: float) -> list[Site]:
    """Returns an even grid in the chart t of a branch with lam = fork + (limit - fork) t^2.

    The room of each is 0.85 of the distance in lam to its neighbours.
    """
    width = 0.5 * _WIDEST_GAP / _gaps_per_slice(study)
    return [
        Site(fork + (limit - fork) * t**2, 1.7 * abs(limit - fork) * t * width)
        for t in np.arange(width, 1, width).tolist()
    ]


def _fast_parts(study: Study, a: Node, b: Node) -> list[Site]:
    """Cuts a step into parts by how much its state moves and turns, and returns their middles."""
    if study.sampling.points is not None and len(study.domain) == 1:
        return []
    arc = sketched_arc(a, b)
    count = max(1, round(arc.length / _LENGTH_PER_SAMPLE), round(arc.bend() / _ANGLE_PER_SAMPLE))
    edges = np.array([a.lam, *arc.at(np.arange(1, count) / count)[:, -1], b.lam]).tolist()
    # The room is not exactly half of the part, which would be a tie if an edge is a sample.
    return [Site(0.5 * (p + q), 0.501 * abs(q - p)) for p, q in pairwise(edges)]


def extras(
    study: Study,
    segment: Segment,
    region: Region,
    *,
    taken: Mapping[str, float],
    forks: Collection[float],
) -> dict[str, float]:
    """Returns, by name, the values of lam that a traced segment needs beside those `taken`.

    They are its ends, the packing at its bifurcations, and what closes any wide gap. `forks` are
    the values of lam at which other branches start.
    """
    samples = _Extras(study, segment, taken)
    samples.add_ends()
    samples.add_packing(forks)
    # With several parameters, the samples between the slices fill the gaps.
    if study.sampling.points is None and len(study.domain) == 1:
        samples.add_fast_parts()
        samples.add_to_short_segment()
        for _ in range(_GAP_HALVINGS):
            samples.halve_wide_gaps(region)
    return samples.new


class _Extras:
    """Collects the `new` samples of `extras`, each of which must keep clear of those before it."""

    def __init__(self, study: Study, segment: Segment, taken: Mapping[str, float]) -> None:
        self.study = study
        self.segment = segment
        self.kind = sampling_kind(segment.nodes[0].orbit)
        self.taken = taken
        self.new: dict[str, float] = {}
        self.low, self.high = segment.extent
        self.bifurcations = [node.lam for node in segment.nodes if node.singular]
        self.margin = closest(study, segment.wanted)
        first, last = segment.ends
        self.ends = {f"low end, by {first.name}": self.low, f"high end, by {last.name}": self.high}

    def add(self, name: str, site: Site, margin: float) -> None:
        """Takes the site if it lies on the segment, is free, and keeps this margin."""
        lam = site.lam
        free = site.is_free([*self.taken.values(), *self.new.values()])
        if self.low <= lam <= self.high and free and keeps_away(lam, self.bifurcations, margin):
            self.new[name] = lam

    def add_ends(self) -> None:
        for name, lam in self.ends.items():
            self.add(name, Site(lam, _SAME_LAM), self.margin)

    def add_packing(self, forks: Collection[float]) -> None:
        """Packs a bifurcation at an end, and more sparsely one at which another branch starts."""
        segment = self.segment
        for node in segment.nodes:
            at_end = node in segment.ends
            at_fork = node.lam in forks and len(self.study.domain) == 1
            if node.singular and (at_end or at_fork):
                sites = _packed(self.study, segment.wanted, node, sparse=not at_end)
                for i, site in enumerate(sites):
                    self.add(f"packed {i} at {node.name}", site, self.margin)

    def add_fast_parts(self) -> None:
        """Adds the `_fast_parts` of each step."""
        margin = self.kind.margin_where_fast(self.study, self.margin)
        for step in self.segment.steps:
            for i, site in enumerate(_fast_parts(self.study, step.a, step.b)):
                self.add(f"part {i} of {step.key}", site, margin)

    def add_to_short_segment(self) -> None:
        """Adds what the kind of state asks for between two bifurcations that lie very close."""
        first, last = self.segment.ends
        length = self.high - self.low
        if first.singular and last.singular and length < _SHORT_SEGMENT * self.margin:
            for share in self.kind.shares_of_short_segment:
                site = Site(self.low + share * length, 0.1 * length)
                self.add(f"{share} from {first.name}", site, CLOSEST_ORBIT)

    def halve_wide_gaps(self, region: Region) -> None:
        """Adds the middle, in the chart, of each gap between samples that is too wide there."""
        fixed = self.segment.nodes[0].fixed
        known = {**self.ends, **self.taken, **self.new}
        names = [name for name, lam in known.items() if self.low <= lam <= self.high]
        names.sort(key=lambda name: known[name])
        positions = region.chart(np.array([[known[name], *fixed] for name in names]))
        wide = np.flatnonzero(np.diff(positions) > _WIDEST_GAP / _gaps_per_slice(self.study))
        middles = 0.5 * (positions[wide] + positions[wide + 1])
        lams = region.unchart(middles, np.tile(fixed, (len(middles), 1)))[:, 0]
        for i, lam in zip(wide.tolist(), lams.tolist(), strict=True):
            name = f"between ({names[i]}) and ({names[i + 1]})"
            self.add(name, Site(lam, _SAME_LAM), self.margin)


def between(study: Study, region: Region) -> Array:
    """Returns the samples that lie on no slice, (count, parameters). One parameter has none.

    They fill the box of the `region`, so some may lie where the branch does not exist.
    """
    sampling = study.sampling
    dimension = len(study.domain)
    if dimension == 1:
        return np.empty((0, dimension))
    if sampling.points is not None:
        return np.unique(study.domain.to_scaled(np.array(sampling.points)), axis=0)
    if study.tolerance is not None and not (sampling.count or sampling.method):
        return _before_rounds(region, dimension, sampling.seed)
    count = sampling.count or _PER_PARAMETER * dimension
    return design(sampling.method or "sobol", count, dimension, sampling.seed)


def least_between(study: Study) -> int:
    """Returns how many samples between the slices a branch gets, however small it is."""
    least = _LEAST_PER_PARAMETER * len(study.domain)
    return min(study.sampling.count or least, least)


def _before_rounds(region: Region, dimension: int, seed: int) -> Array:
    """Returns a design in the branch's box that crowds the edges, where a basis errs most.

    With more than three parameters, every third point lies in a corner of the fixed ones.
    """
    count = min(_PER_TERM * math.comb(dimension + 1, 2), _MOST_BETWEEN)
    places = 0.5 - 0.5 * np.cos(np.pi * design("sobol", count, dimension, seed))
    if dimension > 3:
        places[::3, 1:] = places[::3, 1:].round()
    return region.unchart(places[:, 0], places[:, 1:]).round(9)
