"""Starts further branches where a range of the parameter has no state, and warns of what is left.

Branches are traced along lam, the first parameter scaled to [0, 1]. A *slice* is a line of the
domain on which the other scaled parameters have the values `fixed`. A *node* is a solved point of a
branch, and is *singular* if the Jacobian is singular there. A *step* joins the nodes a and b, and a
*seed* is the first node of a branch. A *segment* is the part of a branch between two folds, and its
`extent` is its range of lam. *Rest* is the uniform state nearest to zero within the range of the
boundary values.

The coroutines run alike on every rank. They submit tasks through the `Tracer`, and solve nothing
themselves.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from hpcrom.continuation.branches import TracedBranch, fresh_name
from hpcrom.continuation.diagram import BifurcationDiagram
from hpcrom.continuation.nodes import SAME_LAM, Node, Span, same_point
from hpcrom.continuation.results import SpecialPoint
from hpcrom.continuation.segments import Segment, distinct_points
from hpcrom.continuation.starts import seeds
from hpcrom.continuation.starts.named_branches import seed_from_rest, wanted_range
from hpcrom.continuation.tracer import Tracer
from hpcrom.rom.data import REGULAR
from hpcrom.study.domain import Domain

_WORTH_A_TRY = 1e-3
"""A narrower gap could hold no two snapshots."""
_BESIDE_KNOWN = 0.1
"""A start beside the end of a known branch lies this share of the gap inside it."""
_TIE_DIGITS = 6
"""Distances in lam are rounded to so many decimals, so that round-off does not break a tie."""


def gaps(within: Span, covered: Iterable[Span], least: float = SAME_LAM) -> list[Span]:
    """The parts of the interval `within` outside all of `covered`, if longer than `least`."""
    reached, end = within
    found = []
    for low, high in [*sorted(covered), (end, end)]:
        if min(low, end) - reached > least:
            found.append((reached, min(low, end)))
        reached = max(reached, high)
    return found


async def fill_gaps(tracer: Tracer, fixed: Sequence[float], branches: list[TracedBranch]) -> None:
    """Traces new branches where the finished `branches` of a slice leave a gap, and appends them.

    Only the ranges of lam of the study's branches that have no parent are filled. It seeks a seed
    at the first untried value of `_starts`, traces the branch through it, and looks for gaps again.
    Values that agree to three decimals count as one try. It stops when none is left, after
    `max_restarts` tries, or at `max_branches` branches.
    """
    tried: set[str] = set()
    roots = [section for section in tracer.settings.named.values() if section.parent is None]
    for section in roots:
        wanted = wanted_range(tracer, section)
        while (
            len(tried) < tracer.options.max_restarts
            and len(branches) < tracer.settings.max_branches
        ):
            untried = [lam for lam in _starts(wanted, branches) if f"{lam:.3f}" not in tried]
            if not untried:
                break
            tried.add(f"{untried[0]:.3f}")
            seed = await _seed_at(tracer, fixed, untried[0], branches)
            if seed is None:
                continue
            branch = tracer.follow("", seed, wanted, branches)
            await branch.done
            if branch.steps:
                branch.name = fresh_name(branches)
                branches.append(branch)


def _starts(wanted: Span, branches: list[TracedBranch]) -> list[float]:
    """The values of lam at which to seek a seed, for each gap that `branches` leave in `wanted`.

    A gap is a part of `wanted`, within [0, 1], that no step covers. A step counts only within its
    own branch's `wanted` range, since no samples are taken outside that.

    For one gap they are, in order: those of its ends that are ends of the range; its middle; and a
    point just inside each of its other ends, which border on a known branch.
    """
    covered = []
    for branch in branches:
        for step in branch.steps:
            low = max(min(step.a.lam, step.b.lam), branch.wanted[0])
            high = min(max(step.a.lam, step.b.lam), branch.wanted[1])
            if low < high:
                covered.append((low, high))
    within = max(wanted[0], 0.0), min(wanted[1], 1.0)
    starts = []
    for low, high in gaps(within, covered, _WORTH_A_TRY):
        starts += [end for end in (low, high) if end in within]  # `within` is a pair of ends.
        starts.append(0.5 * (low + high))
        inward = _BESIDE_KNOWN * (high - low)
        if low not in within:
            starts.append(low + inward)
        if high not in within:
            starts.append(high - inward)
    return starts


async def _seed_at(
    tracer: Tracer, fixed: Sequence[float], lam: float, branches: list[TracedBranch]
) -> Node | None:
    """A solved node at lam, or None if three methods all fail to find one.

    The first is a homotopy that turns the forces and boundary values up from rest. The second takes
    pseudo-transient steps from the nearest node that ends a step of `branches` and is not singular,
    if there is one. The third takes such steps from rest. It is skipped if the attempt just before
    it failed on a singular Jacobian. None is tried if a coarse mesh has tried them in vain.
    """
    if await tracer.was_searched(fixed, lam):
        return None
    seed = await seed_from_rest(tracer, fixed, lam)
    known = [step.b for branch in branches for step in branch.steps if not step.b.singular]
    if seed.node is None and known:
        nearest = min(known, key=lambda node: round(abs(node.lam - lam), _TIE_DIGITS))
        key = tracer.key("neighbour", nearest.key, f"{lam:.6f}")
        seed = await tracer.submit("search", seeds.from_neighbour, key, nearest, lam)
    if seed.node is None and not seed.singular:
        seed = await seed_from_rest(tracer, fixed, lam, in_time=True)
    return seed.node


def coverage_warnings(
    domain: Domain, diagram: BifurcationDiagram, *, orbits: bool = False
) -> list[str]:
    """Warnings of ranges with no state or no stable one, and of branch points that lead nowhere.

    The diagram has one parameter. `orbits` says whether the study follows periodic orbits.

    It also warns of ranges in which the stability of a segment is not known. The advice for a
    branch point depends on whether the tangents of the branches that leave it, its *forks*, are
    known. They are not at a multiple point with no `forks`, nor at a pitchfork that was reached
    along one of its arms (`turning`).
    """
    parameter = domain.parameters[0]
    # For each text, in which {} stands for them, its places.
    places = defaultdict[str, list[str]](list)

    def add(text: str, spans: Iterable[Span]) -> None:
        unscale = parameter.from_scaled
        ranges = [f"{unscale(low):.6g} to {unscale(high):.6g}" for low, high in spans]
        if ranges:
            places[text].append(f"{parameter.name} {' and '.join(ranges)}")

    no_stable = "no stable state was found for {}"
    if not orbits and any(found.kind == "hopf" for found in diagram.bifurcations):
        no_stable += "; branches.orbits = true follows the oscillations from a Hopf point"
    empty = gaps((0.0, 1.0), [segment.extent for segment in diagram.segments])
    add("no state was found for {}", empty)
    stable = [span for segment in diagram.segments for span in segment.stable_spans]
    add(no_stable, gaps((0.0, 1.0), stable + empty))
    for segment in diagram.segments:
        text = f"the stability of branch {segment.name} could not be settled for {{}}"
        add(text + "; `stable` is null there", segment.unsettled)

    for segment, point in _unfollowed_points(diagram):
        if (point.kind == "multiple" and not point.forks) or point.turning:
            cure = "a branch with a `guess` can reach what leaves it"
        else:
            cure = "branches.discover = true, or a branch that starts `from` it, follows it"
        text = f"no branch was followed from the {point.kind} point of {segment.name} at {{}}"
        where = f"{parameter.name}={parameter.from_scaled(point.node.lam):.6g}"
        places[f"{text}; {cure}"].append(where)
    return [text.replace("{}", " and ".join(found)) for text, found in places.items()]


def _unfollowed_points(diagram: BifurcationDiagram) -> Iterator[tuple[Segment, SpecialPoint]]:
    """Yields each branch point from which no branch was followed, with the segment that has it.

    Such a point lies within the segment's extent, and no other segment has a singular node there.
    Folds do not count, nor do the kinds in REGULAR: Hopf points and the bifurcations of orbits.
    """
    for segment, point in distinct_points(diagram.segments):
        low, high = segment.extent
        if point.kind in (*REGULAR, "fold") or not low <= point.node.lam <= high:
            continue
        others = [other for other in diagram.segments if other is not segment]
        singular = (node for other in others for node in other.nodes if node.singular)
        if not any(same_point(point.node, node) for node in singular):
            yield segment, point
