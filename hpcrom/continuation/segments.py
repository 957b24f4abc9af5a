"""Cuts finished branches at their folds into named segments, and lists their bifurcations."""

from bisect import bisect
from dataclasses import dataclass, field, replace
from itertools import accumulate, count, groupby, pairwise
from typing import Annotated

import numpy as np
from scipy.optimize import linear_sum_assignment

from hpcrom._json import Key
from hpcrom.continuation.bifurcations.location import SIMPLE
from hpcrom.continuation.branches import Step, TracedBranch
from hpcrom.continuation.nodes import (
    SAME_LAM,
    Node,
    Orbit,
    Span,
    same_point,
    sketch_weights,
    sketched_arc,
)
from hpcrom.continuation.results import Sensitivity, SpecialPoint
from hpcrom.rom.data import Bifurcation
from hpcrom.rom.stability.tracking import Crossing
from hpcrom.solvers.unknowns import MAX_COMPONENTS, SKETCH_BUCKETS
from hpcrom.study.domain import Array, Domain

_ALIKE = 0.5
"""Segments whose unit sketches are nearer than this, an angle of 30 degrees, may be one branch."""


@dataclass(frozen=True)
class Floquet:
    """An orbit of the skeleton, and those of its exponents that are known to the full accuracy."""

    lam: float
    orbit: Orbit
    exponents: list[list[float]]


@dataclass(frozen=True)
class Segment:
    """A part of a branch on one slice, single-valued in lam. Its `nodes` rise in lam.

    Attributes:
        wanted: the range of lam that the study asks for.
        growing: how many modes grow at its low end.
        jumps: where that number changes, and by how much.
        unsettled: ranges in which its stability is not known.
        margin: the largest real part of the next rate after all that grow somewhere, if it shows.
        floquet: if its states are orbits, their exponents, rising in lam.
        steps: those that it was traced in. Like the next, they are not stored.
        discovered: whether the study does not describe its branch.
    """

    name: str
    slice_index: Annotated[int, Key("line")]
    nodes: list[Node]
    wanted: Span
    growing: int
    jumps: list[tuple[float, int]]
    unsettled: list[Span] = field(default_factory=list)
    margin: float | None = None
    floquet: list[Floquet] | None = None
    steps: Annotated[list[Step], Key(None)] = field(default_factory=list, compare=False, repr=False)
    discovered: Annotated[bool, Key(None)] = False

    @property
    def ends(self) -> tuple[Node, Node]:
        return self.nodes[0], self.nodes[-1]

    @property
    def phase(self) -> str | None:
        """That of its orbits, as in `Orbit`; None for steady states."""
        orbit = self.nodes[0].orbit
        return None if orbit is None else orbit.phase

    @property
    def extent(self) -> Span:
        """What is to be sampled."""
        low, high = self.nodes[0].lam, self.nodes[-1].lam
        return max(low, self.wanted[0], 0.0), min(high, self.wanted[1], 1.0)

    @property
    def most_growing(self) -> int:
        return max(accumulate((jump for _, jump in self.jumps), initial=self.growing))

    @property
    def stable_spans(self) -> list[Span]:
        edges = np.clip([-np.inf, *(lam for lam, _ in self.jumps), np.inf], *self.extent).tolist()
        counts = accumulate((jump for _, jump in self.jumps), initial=self.growing)
        return [span for span, growing in zip(pairwise(edges), counts, strict=True) if not growing]

    def around(self, lam: float) -> tuple[Node, Node]:
        i = bisect([node.lam for node in self.nodes], lam, 1, len(self.nodes) - 1)
        return self.nodes[i - 1], self.nodes[i]


def cut(branches: list[TracedBranch], slice_index: int, described: set[str]) -> list[Segment]:
    """The segment at which a branch starts keeps its name; the others are NAME-2, NAME-3, ..."""
    segments, names = [], {branch.name for branch in branches} | described
    for branch in branches:
        ahead, behind = (_between_folds(half.items) for half in branch.halves)
        last = ahead[-1]
        if len(ahead) > 1 and last and last[-1].b == branch.seed:  # A closed loop.
            behind = [ahead.pop()]
        labels = (f"{branch.name}-{i}" for i in count(2) if f"{branch.name}-{i}" not in names)
        runs = [ahead[0] + behind[0], *ahead[1:], *behind[1:]]
        if branch.descends and branch.reaches_low_end:
            runs.reverse()
        for i, steps in enumerate(runs):
            if steps:
                name = next(labels) if i else branch.name
                segment = _segment(name, slice_index, steps, branch.wanted)
                segments.append(replace(segment, discovered=branch.name not in described))
    return [segment for segment in segments if segment.extent[0] + 1e-9 < segment.extent[1]]


def _between_folds(steps: list[Step]) -> list[list[Step]]:
    runs: list[list[Step]] = [[]]
    for step in steps:
        runs[-1].append(step)
        if step.end is not None and step.end.kind == "fold":
            runs.append([])
    return runs


def _segment(name: str, index: int, steps: list[Step], wanted: Span) -> Segment:
    findings = [step.findings.value for step in steps]
    inner = [point.node for found in findings for point in found.points if point.node.singular]
    by_lam = {node.lam: node for node in [n for step in steps for n in (step.a, step.b)] + inner}
    spans = [(*sorted((a, b)), growing) for found in findings for a, b, growing in found.spans]
    spans = sorted((span for span in spans if span[0] < span[1]), key=lambda span: span[0])
    unknown = [
        list(run) for growing, run in groupby(spans, lambda span: span[2]) if growing is None
    ]
    # An unsettled range counts as unstable.
    counts = [1 if growing is None else growing for _, _, growing in spans] or [1]
    jumps = [
        (span[0], b - a) for span, (a, b) in zip(spans[1:], pairwise(counts), strict=True) if a != b
    ]
    nodes = [by_lam[lam] for lam in sorted(by_lam)]
    unsettled = [(r[0][0], r[-1][1]) for r in unknown]
    probes = [probe for found in findings for probe in found.probes]
    if any(node.singular for node in (nodes[0], nodes[-1])):  # There one rate is zero, and no news.
        probes = [p for p in probes if p.node in (nodes[0], nodes[-1]) and not p.node.singular]
    rates = [float(rate.real) for p in probes for rate in p.rates.ranked[max(counts) :][:1]]
    return Segment(
        name,
        index,
        nodes,
        wanted,
        counts[0],
        jumps,
        unsettled,
        max(rates, default=None),
        steps=steps,
    )


def match(slices: Array, segments: list[list[Segment]], described: set[str]) -> list[Segment]:
    """Names discovered segments after their likes on the nearest slice, from the centre out."""
    order = np.argsort(np.linalg.norm(slices - 0.5, axis=1).round(9), kind="stable").tolist()
    named = {order[0]: segments[order[0]]}
    for i in order[1:]:
        nearest = min(named, key=lambda j: round(np.linalg.norm(slices[j] - slices[i]), 9))
        new = [s for s in segments[i] if s.discovered]
        own = {s.name for s in segments[i] if not s.discovered}
        # What lies past a fold on one slice may have to be discovered on the next.
        old = [
            s
            for s in named[nearest]
            if s.discovered or (s.name not in own and s.name not in described)
        ]
        origins = [side[0].steps[0].a for side in (segments[i], named[nearest]) if side]
        costs = np.array([[_unlikeness(a, b, *origins) for b in old] for a in new])
        pairs = zip(*linear_sum_assignment(costs.reshape(len(new), len(old))), strict=True)
        names = {a: old[b].name for a, b in pairs if costs[a, b] < _ALIKE}
        taken = {segment.name for side in (*named.values(), segments[i]) for segment in side}
        fresh = (f"branch{k}" for k in count(2) if f"branch{k}" not in taken)
        renamed = [replace(s, name=names.get(a) or next(fresh)) for a, s in enumerate(new)]
        named[i] = [segment for segment in segments[i] if not segment.discovered] + renamed
    return [segment for i in sorted(named) for segment in named[i]]


def _unlikeness(first: Segment, second: Segment, *origins: Node) -> float:
    """Between the shapes of two segments. The means count from those at their slices' `origins`."""
    root = np.sqrt(sketch_weights(*first.nodes, *second.nodes))[:-1]
    means = np.arange(len(root)) % (SKETCH_BUCKETS + MAX_COMPONENTS) >= SKETCH_BUCKETS

    def sketches(segment: Segment, origin: Node) -> Array:
        lams = np.linspace(*segment.extent, 4).tolist()
        states = np.array([sketched_arc(*segment.around(lam)).state_at(lam) for lam in lams])
        states = (states - means * origin.sketch) * root
        return states / max(np.linalg.norm(states), 1e-3)

    return float(np.linalg.norm(sketches(first, origins[0]) - sketches(second, origins[1])))


def distinct_points(segments: list[Segment]) -> list[tuple[Segment, SpecialPoint]]:
    """A point that was also reached along another branch counts once."""
    listed: list[tuple[Segment, SpecialPoint]] = []
    pairs = [
        (s, point) for s in segments for step in s.steps for point in step.findings.value.points
    ]
    for segment, point in sorted(pairs, key=lambda pair: pair[1].turning):
        known = any(_same(point, other, segment is owner) for owner, other in listed)
        if not known:
            listed.append((segment, point))
    return listed


def same_hopf_point(a: SpecialPoint, b: SpecialPoint) -> bool:
    """Of one on steady states and one at which orbits end, whose sketches are not alike."""
    if not (a.kind == b.kind == "hopf" and a.frequency and b.frequency):
        return False
    close = a.node.fixed == b.node.fixed and abs(a.node.lam - b.node.lam) < SAME_LAM
    return close and abs(a.frequency / b.frequency - 1) < 1e-3


def _same(a: SpecialPoint, b: SpecialPoint, on_one_segment: bool) -> bool:
    first, second = a.frequency or 0, b.frequency or 0
    if (a.node.orbit is None) != (b.node.orbit is None):
        return same_hopf_point(a, b)
    if on_one_segment and abs(a.node.lam - b.node.lam) > 0.5 * SIMPLE:
        return False
    return abs(first - second) <= 1e-4 * first and same_point(a.node, b.node)


def crossing(segment: Segment, point: SpecialPoint, moves: Sensitivity) -> Crossing:
    lam, frequency = point.node.lam, point.frequency and float(np.log(point.frequency))
    side = next((int(np.sign(jump)) for place, jump in segment.jumps if place == lam), 0)
    if point.kind == "fold" or point.turning:
        side = 1 if lam == segment.nodes[-1].lam else -1
    rest = side, moves.slopes, frequency, moves.frequency_slopes
    return Crossing(segment.slice_index, point.kind, segment.name, lam, *rest)


def bifurcations(segments: list[Segment], domain: Domain) -> list[Bifurcation]:
    """By branch, then by slice, then by the continuation parameter."""
    listed, names = [], [segment.name for segment in segments]
    for segment, point in distinct_points(segments):
        if not 0 <= point.node.lam <= 1:
            continue
        mu = domain.from_scaled(np.array([point.node.lam, *point.node.fixed]))
        listed.append(Bifurcation(point.kind, segment.name, domain.named(mu), point.frequency))
    return sorted(listed, key=lambda b: (names.index(b.branch), [*b.parameters.values()][::-1]))
