"""Tries again from elsewhere while a stretch of a line has no state, and warns of what is left."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np

from hpcrom.branches import seeds
from hpcrom.branches.atlas import Atlas, Piece
from hpcrom.branches.described import seed_from_rest, wanted_units
from hpcrom.branches.nodes import Node, same_point
from hpcrom.branches.paths import Path, Tracer, fresh_name
from hpcrom.branches.pieces import Part, distinct_events
from hpcrom.study.domain import Domain

Span = tuple[float, float]
_NEGLIGIBLE = 1e-5
"""Two branches place the point at which they meet to this share of the range."""
_WORTH_A_TRY = 1e-3
_MAX_TRIES = 12


def gaps(within: Span, covered: Iterable[Span], least: float = _NEGLIGIBLE) -> list[Span]:
    """The parts of a span that none of the others cover."""
    found, (reached, end) = [], within
    for low, high in [*sorted(covered), (end, end)]:
        if min(low, end) - reached > least:
            found.append((reached, min(low, end)))
        reached = max(reached, high)
    return found


async def fill_gaps(tracer: Tracer, others: Sequence[float], paths: list[Path]) -> None:
    """Adds to the finished `paths` of a line. What the study's ranges leave out stays open."""
    branches = tracer.study.branches
    tried: set[str] = set()
    for branch in (b for b in branches.described.values() if b.parent is None):
        wanted = wanted_units(tracer, branch)
        while len(tried) < _MAX_TRIES and len(paths) < branches.max_branches:
            fresh = (u for u in _starts(wanted, paths) if f"{u:.3f}" not in tried)
            if (unit := next(fresh, None)) is None:
                break
            tried.add(f"{unit:.3f}")
            if (seed := await _seed_at(tracer, others, unit, paths)) is not None:
                path = tracer.follow("", seed, wanted, paths)
                await path.done
                if path.stretches:
                    path.name = fresh_name(paths)
                    paths.append(path)


def _starts(wanted: Span, paths: list[Path]) -> list[float]:
    """In each gap: the ends of the range, the middle, and then beside what is known."""
    covered = [
        (max(min(s.a.unit, s.b.unit), path.wanted[0]), min(max(s.a.unit, s.b.unit), path.wanted[1]))
        for path in paths
        for s in path.stretches
    ]
    within, starts = (max(wanted[0], 0.0), min(wanted[1], 1.0)), []
    for low, high in gaps(within, [span for span in covered if span[0] < span[1]], _WORTH_A_TRY):
        starts += [end for end in (low, high) if end in within] + [0.5 * (low + high)]
        inward = (low, 0.1 * (high - low)), (high, 0.1 * (low - high))
        starts += [end + step for end, step in inward if end not in within]
    return starts


async def _seed_at(
    tracer: Tracer, others: Sequence[float], unit: float, paths: list[Path]
) -> Node | None:
    """By continuation from rest, or else through time: from the nearest known state, or rest."""
    key, facts = await seed_from_rest(tracer, others, unit)
    known = [s.b for path in paths for s in path.stretches if not s.b.singular]
    if "node" not in facts and known:
        nearest = min(known, key=lambda node: round(abs(node.unit - unit), 6))
        key = tracer.key("neighbour", nearest.key, f"{unit:.6f}")
        (facts,) = await tracer.submit("search", seeds.from_neighbour, key, nearest, unit)
    if "node" not in facts and not facts["singular"]:
        key, facts = await seed_from_rest(tracer, others, unit, in_time=True)
    return Node.of(key, facts) if "node" in facts else None


def coverage_warnings(domain: Domain, atlas: Atlas, parts: list[Part]) -> list[str]:
    """Of stretches with no state or no stable one, and of branch points that lead nowhere."""
    lead, found = domain.parameters[0], dict[str, list[tuple[int, str]]]()

    def add(template: str, line: int, spans: Iterable[Span]) -> None:
        texts = [f"{lead.from_unit(low):.6g} to {lead.from_unit(high):.6g}" for low, high in spans]
        if texts:
            found.setdefault(template, []).append((line, f"{lead.name} {' and '.join(texts)}"))

    for line in range(len(atlas.lines)):
        pieces = [piece for piece in atlas.pieces if piece.line == line]
        empty = gaps((0.0, 1.0), [piece.extent for piece in pieces])
        add("no state was found for {}", line, empty)
        stable = [span for piece in pieces for span in _stable_spans(piece)]
        add("no stable state was found for {}", line, gaps((0.0, 1.0), stable + empty))
        for piece in pieces:
            text = f"the stability of branch {piece.name} could not be settled for {{}}"
            add(text + "; `stable` is null there", line, piece.unsettled)
    for part, event in distinct_events(parts):
        kind, node, (low, high) = event.facts["kind"], event.node, part.piece.extent
        others = (
            n for other in parts if other is not part for n in other.piece.nodes if n.singular
        )
        if kind in ("hopf", "fold") or not low <= node.unit <= high:
            continue
        if not any(same_point(node, other) for other in others):
            cure = "branches.discover = true, or a branch that starts `from` it, follows it"
            if kind == "multiple" or event.facts.get("turning"):
                cure = "a branch with a `guess` can reach what leaves it"
            text = (
                f"no branch was followed from the {kind} point of {part.piece.name} at {{}}; {cure}"
            )
            found.setdefault(text, []).append(
                (part.piece.line, f"{lead.name}={lead.from_unit(node.unit):.6g}")
            )
    return [_on_lines(domain, atlas, text, places) for text, places in found.items()]


def _stable_spans(piece: Piece) -> list[Span]:
    edges = np.clip([-np.inf, *piece.changes, np.inf], *piece.extent).tolist()
    return list(pairwise(edges))[0 if piece.starts_stable else 1 :: 2]


def _on_lines(domain: Domain, atlas: Atlas, template: str, places: list[tuple[int, str]]) -> str:
    """One warning for all lines, with the places on the first."""
    lines = list(dict.fromkeys(line for line, _ in places))
    text = " and ".join(place for line, place in places if line == lines[0])
    for parameter, unit in zip(domain.parameters[1:], atlas.lines[lines[0]], strict=True):
        text += f", {parameter.name}={parameter.from_unit(unit):.6g}"
    more = f" (and on {len(lines) - 1} more of the {len(atlas.lines)} lines)" * (len(lines) > 1)
    return template.replace("{}", text + more)
