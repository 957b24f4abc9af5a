"""Tries again from elsewhere while a range of a slice has no state, and warns of what is left."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from hpcrom.continuation.branches import TracedBranch, Tracer, fresh_name
from hpcrom.continuation.diagram import BifurcationDiagram
from hpcrom.continuation.nodes import Node, Span, same_point
from hpcrom.continuation.segments import distinct_points
from hpcrom.continuation.starts import seeds
from hpcrom.continuation.starts.named_branches import seed_from_rest, wanted_range
from hpcrom.rom.data import REGULAR
from hpcrom.study.domain import Array, Domain

_NEGLIGIBLE = 1e-5
"""Two branches place the point at which they meet to this share of the range."""
_WORTH_A_TRY = 1e-3
"""A narrower gap could hold no two samples."""
_MAX_TRIES = 12
"""On one slice. A gap has up to three starts, and each may cost three searches."""


def gaps(within: Span, covered: Iterable[Span], least: float = _NEGLIGIBLE) -> list[Span]:
    """The parts of a span that none of the others cover."""
    found, (reached, end) = [], within
    for low, high in [*sorted(covered), (end, end)]:
        if min(low, end) - reached > least:
            found.append((reached, min(low, end)))
        reached = max(reached, high)
    return found


async def fill_gaps(tracer: Tracer, fixed: Sequence[float], branches: list[TracedBranch]) -> None:
    """Adds to the finished `branches` of a slice. What the study's ranges leave out stays open."""
    tried: set[str] = set()
    for section in (s for s in tracer.settings.described.values() if s.parent is None):
        wanted = wanted_range(tracer, section)
        while len(tried) < _MAX_TRIES and len(branches) < tracer.settings.max_branches:
            fresh = (lam for lam in _starts(wanted, branches) if f"{lam:.3f}" not in tried)
            if (lam := next(fresh, None)) is None:
                break
            tried.add(f"{lam:.3f}")
            if (seed := await _seed_at(tracer, fixed, lam, branches)) is not None:
                branch = tracer.follow("", seed, wanted, branches)
                await branch.done
                if branch.steps:
                    branch.name = fresh_name(branches)
                    branches.append(branch)


def _starts(wanted: Span, branches: list[TracedBranch]) -> list[float]:
    """In each gap: the ends of the range, the middle, and then beside what is known."""
    covered = [
        (max(min(s.a.lam, s.b.lam), b.wanted[0]), min(max(s.a.lam, s.b.lam), b.wanted[1]))
        for b in branches
        for s in b.steps
    ]
    within, starts = (max(wanted[0], 0.0), min(wanted[1], 1.0)), []
    for low, high in gaps(within, [span for span in covered if span[0] < span[1]], _WORTH_A_TRY):
        starts += [end for end in (low, high) if end in within] + [0.5 * (low + high)]
        inward = (low, 0.1 * (high - low)), (high, 0.1 * (low - high))
        starts += [end + step for end, step in inward if end not in within]
    return starts


async def _seed_at(
    tracer: Tracer, fixed: Sequence[float], lam: float, branches: list[TracedBranch]
) -> Node | None:
    """By continuation from rest, or else through time: from the nearest known state, or rest."""
    seed = await seed_from_rest(tracer, fixed, lam)
    known = [step.b for branch in branches for step in branch.steps if not step.b.singular]
    if seed.node is None and known:
        nearest = min(known, key=lambda node: round(abs(node.lam - lam), 6))
        key = tracer.key("neighbour", nearest.key, f"{lam:.6f}")
        seed = await tracer.submit("search", seeds.from_neighbour, key, nearest, lam)
    if seed.node is None and not seed.singular:
        seed = await seed_from_rest(tracer, fixed, lam, in_time=True)
    return seed.node


def coverage_warnings(
    domain: Domain, diagram: BifurcationDiagram, *, orbits: bool = False
) -> list[str]:
    """Of ranges with no state or no stable one, and of branch points that lead nowhere.

    `orbits` says whether the study follows those.
    """
    lead = domain.parameters[0]
    places = defaultdict[str, list[tuple[int, str]]](list)  # By template: slice, and where on it.

    def add(template: str, index: int, spans: Iterable[Span]) -> None:
        texts = [f"{lead.from_scaled(a):.6g} to {lead.from_scaled(b):.6g}" for a, b in spans]
        if texts:
            places[template].append((index, f"{lead.name} {' and '.join(texts)}"))

    unfollowed = not orbits and any(found.kind == "hopf" for found in diagram.bifurcations)
    advice = "; branches.orbits = true follows the oscillations from a Hopf point" * unfollowed
    for index in range(len(diagram.slices)):
        segments = [segment for segment in diagram.segments if segment.slice_index == index]
        empty = gaps((0.0, 1.0), [segment.extent for segment in segments])
        add("no state was found for {}", index, empty)
        stable = [span for segment in segments for span in segment.stable_spans]
        add("no stable state was found for {}" + advice, index, gaps((0.0, 1.0), stable + empty))
        for segment in segments:
            text = f"the stability of branch {segment.name} could not be settled for {{}}"
            add(text + "; `stable` is null there", index, segment.unsettled)
    for segment, point in distinct_points(diagram.segments):
        node, (low, high) = point.node, segment.extent
        if point.kind in (*REGULAR, "fold") or not low <= node.lam <= high:
            continue
        others = (n for s in diagram.segments if s is not segment for n in s.nodes if n.singular)
        if not any(same_point(node, other) for other in others):
            cure = "branches.discover = true, or a branch that starts `from` it, follows it"
            if (point.kind == "multiple" and not point.forks) or point.turning:
                cure = "a branch with a `guess` can reach what leaves it"
            text = f"no branch was followed from the {point.kind} point of {segment.name} at {{}}"
            where = f"{lead.name}={lead.from_scaled(node.lam):.6g}"
            places[f"{text}; {cure}"].append((segment.slice_index, where))
    return [_on_slices(domain, diagram.slices, text, found) for text, found in places.items()]


def _on_slices(domain: Domain, slices: Array, template: str, places: list[tuple[int, str]]) -> str:
    """One warning for all slices, with the places on the first."""
    first, *more = dict.fromkeys(index for index, _ in places)
    text = " and ".join(place for index, place in places if index == first)
    for parameter, value in zip(domain.parameters[1:], slices[first], strict=True):
        text += f", {parameter.name}={parameter.from_scaled(value):.6g}"
    if more:
        text += f" (and on {len(more)} more of the {len(slices)} lines)"
    return template.replace("{}", text)
