"""Cuts finished branches at their folds into named segments, and lists their bifurcations.

Branches are traced along lam, the first parameter scaled to [0, 1], on *slices*, on which the other
parameters are fixed. A *node* is a solved point of a branch, and is *singular* if the Jacobian is
singular there. A *step* joins two nodes. A branch is traced in two *halves*, one in each direction
from its first node, the *seed*. A *segment* is the part of a branch between two folds. It is
single-valued in lam, so a query can name it.

A disturbance grows as exp(rate t). The stability of a step lists its bifurcations and its *spans*,
which are triples (lam, lam, number of growing modes), with None for an unknown number. A
bifurcation is *turning* if it is a pitchfork that was reached along one of its arms.

Nothing is collective.
"""

from bisect import bisect
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import accumulate, count, groupby, pairwise
from typing import Annotated

import numpy as np

from hpcrom._files import digest
from hpcrom._json import Key
from hpcrom.continuation.branches import Step, TracedBranch
from hpcrom.continuation.nodes import (
    LAM_ROUND_OFF,
    SAME_LAM,
    Node,
    Orbit,
    Span,
    same_kind,
    same_point,
)
from hpcrom.continuation.results import SpecialPoint
from hpcrom.continuation.stability.along_branch import GrowingSpan, StepStability
from hpcrom.continuation.stepping.curve import MULTIPLE_DISTANCE
from hpcrom.rom.data import Bifurcation
from hpcrom.study.domain import Array, Domain

TIE_DIGITS = 9
"""Distances between slices are rounded to so many decimals, so that round-off breaks no tie."""
_SAME_FREQUENCY = 1e-4
"""One Hopf point, found twice on steady branches, has the same frequency to this share."""
_SAME_ORBIT_FREQUENCY = 1e-3
"""The orbits that end at it have its frequency to this share."""


@dataclass(frozen=True)
class Floquet:
    """An orbit on a segment, with its exponents as pairs of a real and an imaginary part.

    Attributes:
        exponents: those that are known to the full accuracy, with one of each complex pair.
        ranked: all that were found, by falling real part.
    """

    lam: float
    orbit: Orbit
    exponents: list[list[float]]
    ranked: list[list[float]] | None = None


@dataclass(frozen=True)
class ExaminedPoint:
    """The `key` of the stored spectrum at lam, which is `regular` unless lam is a bifurcation."""

    key: str
    lam: float
    regular: bool


@dataclass(frozen=True)
class Crossing:
    """A bifurcation of a branch at lam, on the slice with this index."""

    slice_index: int
    kind: str
    branch: str
    lam: float


@dataclass(frozen=True)
class Segment:
    """A part of a branch on one slice, single-valued in lam. Its `nodes` rise in lam.

    Attributes:
        wanted: the range of lam that the study asks for.
        growing: how many modes grow at its low end.
        jumps: each lam at which that number changes, and by how much.
        unsettled: the ranges in which its stability is not known.
        spectra: if its states are steady, the spectra that were computed on it.
        floquet: if its states are orbits, their exponents, rising in lam.
        steps: those that it was traced in. They are not stored.
    """

    name: str
    slice_index: Annotated[int, Key("line")]
    nodes: list[Node]
    wanted: Span
    growing: int
    jumps: list[tuple[float, int]]
    unsettled: list[Span] = field(default_factory=list)
    spectra: list[ExaminedPoint] = field(default_factory=list)
    floquet: list[Floquet] | None = None
    steps: Annotated[list[Step], Key(None)] = field(default_factory=list, compare=False, repr=False)

    @property
    def key(self) -> str:
        """It tells the segment from all others, whatever its name."""
        return digest([node.name for node in self.nodes])

    @property
    def ends(self) -> tuple[Node, Node]:
        return self.nodes[0], self.nodes[-1]

    @property
    def phase(self) -> str | None:
        """The key of the phase condition of its orbits, or None for steady states."""
        return self.nodes[0].phase

    @property
    def extent(self) -> Span:
        """The part of it that lies in the domain and is wanted, and so is to be sampled."""
        low = max(self.nodes[0].lam, self.wanted[0], 0.0)
        high = min(self.nodes[-1].lam, self.wanted[1], 1.0)
        return low, high

    @property
    def stable_spans(self) -> list[Span]:
        """The parts of its extent on which no mode grows."""
        edges = np.clip([-np.inf, *(lam for lam, _ in self.jumps), np.inf], *self.extent).tolist()
        parts = zip(pairwise(edges), self._growing_counts(), strict=True)
        return [span for span, growing in parts if not growing]

    def around(self, lam: float) -> tuple[Node, Node]:
        """The two neighbouring nodes between which lam lies, or the nearest two."""
        i = bisect([node.lam for node in self.nodes], lam, 1, len(self.nodes) - 1)
        return self.nodes[i - 1], self.nodes[i]

    def growing_at(self, lam: float) -> int:
        """How many modes grow at this lam."""
        return self.growing + sum(jump for place, jump in self.jumps if place < lam)

    def _growing_counts(self) -> Iterator[int]:
        """How many modes grow before the first jump, and after each."""
        return accumulate((jump for _, jump in self.jumps), initial=self.growing)


def cut(branches: list[TracedBranch], slice_index: int, named: set[str]) -> list[Segment]:
    """Cuts the finished branches of a slice into segments. `named` has the study's own names.

    The first of a branch's `_runs` keeps its name, and the others are NAME-2, NAME-3, and so on. A
    segment whose extent is empty is dropped.
    """
    taken = {branch.name for branch in branches} | named
    segments = []
    for branch in branches:
        further_names = _unused_names(f"{branch.name}-", taken)
        for number, steps in enumerate(_runs(branch)):
            if not steps:
                continue
            name = next(further_names) if number else branch.name
            segment = _segment(name, slice_index, steps, branch.wanted)
            low, high = segment.extent
            if low + LAM_ROUND_OFF < high:
                segments.append(segment)
    return segments


def _unused_names(stem: str, taken: set[str]) -> Iterator[str]:
    """The stem followed by 2, 3, and so on, but for the names that are taken."""
    return (f"{stem}{number}" for number in count(2) if f"{stem}{number}" not in taken)


def _runs(branch: TracedBranch) -> list[list[Step]]:
    """Splits the steps of a branch into runs from fold to fold. A run may be empty.

    The first run, which will bear the branch's name, is the one through the seed. It joins steps of
    both halves or, on a closed loop, the first and the last steps. The order is reversed if the
    branch was started at the high end of lam for ease and has reached the low end, since the study
    means the state at the low end.
    """
    ahead, behind = (_between_folds(half.items) for half in branch.halves)
    is_loop = len(ahead) > 1 and ahead[-1] and ahead[-1][-1].b == branch.seed
    if is_loop:
        behind = [ahead.pop()]
    runs = [ahead[0] + behind[0], *ahead[1:], *behind[1:]]
    if branch.descends and branch.reaches_low_end:
        runs.reverse()
    return runs


def _between_folds(steps: list[Step]) -> list[list[Step]]:
    """The steps in runs, each of which but the last ends at a fold."""
    runs: list[list[Step]] = [[]]
    for step in steps:
        runs[-1].append(step)
        if step.end is not None and step.end.kind == "fold":
            runs.append([])
    return runs


def _segment(name: str, slice_index: int, steps: list[Step], wanted: Span) -> Segment:
    """Builds the segment of one run of steps, whose stability must be known already.

    Its nodes are the ends of the steps and the singular points on them, one for each lam. Its
    `growing`, `jumps` and `unsettled` come from the spans of the steps, where an unknown number of
    growing modes counts as 1.
    """
    stabilities: list[StepStability] = [step.stability.value for step in steps]
    critical = [x.node for found in stabilities for x in found.bifurcations if x.node.singular]
    ends = [node for step in steps for node in (step.a, step.b)]
    by_lam = {node.lam: node for node in ends + critical}
    nodes = [by_lam[lam] for lam in sorted(by_lam)]

    spans = _rising_spans(stabilities)
    unsettled = []
    for growing, group in groupby(spans, lambda span: span[2]):
        if growing is None:
            run = list(group)
            unsettled.append((run[0][0], run[-1][1]))
    # An unsettled range counts as unstable, and so does a segment of no length.
    counts = [1 if growing is None else growing for _, _, growing in spans] or [1]
    jumps = [
        (low, after - before)
        for (low, _, _), (before, after) in zip(spans[1:], pairwise(counts), strict=True)
        if after != before
    ]
    return Segment(
        name,
        slice_index,
        nodes=nodes,
        wanted=wanted,
        growing=counts[0],
        jumps=jumps,
        unsettled=unsettled,
        steps=steps,
    )


def _rising_spans(stabilities: list[StepStability]) -> list[GrowingSpan]:
    """The spans of all steps that have a length, in rising order of lam."""
    spans = [
        (min(a, b), max(a, b), growing)
        for found in stabilities
        for a, b, growing in found.spans
        if a != b
    ]
    return sorted(spans, key=lambda span: span[0])


def from_centre_out(slices: Array) -> list[int]:
    """The indices of the slices, by their distance from the middle of the domain."""
    distances = np.linalg.norm(slices - 0.5, axis=1).round(TIE_DIGITS)
    return list(np.argsort(distances, kind="stable").tolist())


def distinct_points(segments: list[Segment]) -> list[tuple[Segment, SpecialPoint]]:
    """Lists each bifurcation of these segments once, with a segment on which it was found.

    If several have found it, one that passes through it is preferred to one that turns there.
    """
    pairs = [
        (segment, point)
        for segment in segments
        for step in segment.steps
        for point in step.stability.value.bifurcations
    ]
    listed: list[tuple[Segment, SpecialPoint]] = []
    for segment, point in sorted(pairs, key=lambda pair: pair[1].turning):
        if not any(_same(point, other, on_one_segment=segment is own) for own, other in listed):
            listed.append((segment, point))
    return listed


def same_hopf_point(a: SpecialPoint, b: SpecialPoint) -> bool:
    """Whether a Hopf point of steady states is the one at which some orbits end.

    Their sketches cannot be compared, so their places and frequencies decide.
    """
    if not (a.kind == b.kind == "hopf" and a.frequency and b.frequency):
        return False
    close = a.node.fixed == b.node.fixed and abs(a.node.lam - b.node.lam) < SAME_LAM
    return close and abs(a.frequency / b.frequency - 1) < _SAME_ORBIT_FREQUENCY


def _same(a: SpecialPoint, b: SpecialPoint, *, on_one_segment: bool) -> bool:
    """Whether two bifurcations are one: they have the same point and the same frequency.

    If one is steady and the other an orbit, `same_hopf_point` decides. Two on one segment are
    distinct as soon as they differ in lam by half of MULTIPLE_DISTANCE, the distance below which
    branch points merge into one multiple point.
    """
    if not same_kind(a.node, b.node):
        return same_hopf_point(a, b)
    if on_one_segment and abs(a.node.lam - b.node.lam) > 0.5 * MULTIPLE_DISTANCE:
        return False
    first = a.frequency or 0
    second = b.frequency or 0
    return abs(first - second) <= _SAME_FREQUENCY * first and same_point(a.node, b.node)


def crossing(segment: Segment, point: SpecialPoint) -> Crossing:
    """Says where on its slice a bifurcation of this segment lies."""
    return Crossing(segment.slice_index, point.kind, segment.name, point.node.lam)


def bifurcations(segments: list[Segment], domain: Domain) -> list[Bifurcation]:
    """Lists the distinct bifurcations with 0 <= lam <= 1, with parameters in the user's units.

    They are sorted by branch, then by slice, then by lam.
    """
    listed = []
    for segment, point in distinct_points(segments):
        if 0 <= point.node.lam <= 1:
            mu = domain.from_scaled(np.array([point.node.lam, *point.node.fixed]))
            listed.append(Bifurcation(point.kind, segment.name, domain.named(mu), point.frequency))
    names = [segment.name for segment in segments]
    return sorted(listed, key=lambda b: (names.index(b.branch), [*b.parameters.values()][::-1]))
