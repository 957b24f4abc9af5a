"""Cuts finished paths into named pieces, and lists their bifurcations."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import count, groupby, pairwise
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from hpcrom.branches.atlas import Piece
from hpcrom.branches.critical import SIMPLE
from hpcrom.branches.examination import Event
from hpcrom.branches.nodes import Node, same_point, sketch_weights, sketched_arc
from hpcrom.branches.paths import Path, Stretch
from hpcrom.fom.scales import SKETCH_BUCKETS, SKETCH_MEANS
from hpcrom.study.domain import Array, Domain

_ALIKE = 0.5


@dataclass(frozen=True)
class Part:
    """A piece with what the plan knows of it. `found` is false if the study describes it."""

    piece: Piece
    stretches: list[Stretch]
    events: list[Event]
    found: bool


def cut(paths: list[Path], line: int, described: set[str]) -> list[Part]:
    """The piece at which a path starts keeps its name; the others are NAME-2, NAME-3, ..."""
    parts, names = [], {path.name for path in paths} | described
    for path in paths:
        ahead, behind = (_runs(half.items) for half in path.halves)
        last = ahead[-1]
        if len(ahead) > 1 and last and last[-1].b == path.seed:  # A closed loop.
            behind = [ahead.pop()]
        labels = (f"{path.name}-{i}" for i in count(2) if f"{path.name}-{i}" not in names)
        runs = [ahead[0] + behind[0], *ahead[1:], *behind[1:]]
        for i, run in enumerate(runs[:: -1 if path.descends and path.reaches_low_end else 1]):
            piece = (
                _piece(next(labels) if i else path.name, line, run, path.wanted) if run else None
            )
            if piece is not None and piece.extent[0] + 1e-9 < piece.extent[1]:
                events = [event for stretch in run for event in stretch.findings.value.events]
                parts.append(Part(piece, run, events, path.name not in described))
    return parts


def _runs(stretches: list[Stretch]) -> list[list[Stretch]]:
    runs: list[list[Stretch]] = [[]]
    for stretch in stretches:
        runs[-1].append(stretch)
        if stretch.turns:
            runs.append([])
    return runs


def _piece(name: str, line: int, run: list[Stretch], wanted: tuple[float, float]) -> Piece:
    findings = [stretch.findings.value for stretch in run]
    nodes = [node for stretch in run for node in (stretch.a, stretch.b)]
    inner = [event.node for found in findings for event in found.events if event.node.singular]
    by_unit = {node.unit: node for node in (*nodes, *inner)}
    spans = [(*sorted((a, b)), stable) for found in findings for a, b, stable in found.spans]
    spans = sorted((span for span in spans if span[0] < span[1]), key=lambda span: span[0])
    unsettled: list[tuple[float, float]] = []
    for stable, group in groupby(spans, lambda span: span[2]):
        if stable is None:
            joined = list(group)
            unsettled.append((joined[0][0], joined[-1][1]))
    changes = [b[0] for a, b in pairwise(spans) if bool(a[2]) != bool(b[2])]
    ordered = [by_unit[unit] for unit in sorted(by_unit)]
    return Piece(name, line, ordered, wanted, bool(spans and spans[0][2]), changes, unsettled)


def match(lines: Array, parts: list[list[Part]]) -> list[Part]:
    """Give discovered pieces the names of their likes on the nearest line, from the centre out."""
    order = np.argsort(np.linalg.norm(lines - 0.5, axis=1).round(9), kind="stable").tolist()
    named = {order[0]: parts[order[0]]}
    for line in order[1:]:
        nearest = min(named, key=lambda other: round(np.linalg.norm(lines[other] - lines[line]), 9))
        old, new = ([p for p in side if p.found] for side in (named[nearest], parts[line]))
        origins = [side[0].stretches[0].a for side in (parts[line], named[nearest]) if side]
        costs = np.array([[_unlikeness(a.piece, b.piece, *origins) for b in old] for a in new])
        pairs = zip(*linear_sum_assignment(costs.reshape(len(new), len(old))), strict=True)
        names = {i: old[j].piece.name for i, j in pairs if costs[i, j] < _ALIKE}
        taken = {part.piece.name for side in (*named.values(), parts[line]) for part in side}
        fresh = (f"branch{i}" for i in count(2) if f"branch{i}" not in taken)
        named[line] = [part for part in parts[line] if not part.found] + [
            replace(part, piece=replace(part.piece, name=names.get(i) or next(fresh)))
            for i, part in enumerate(new)
        ]
    return [part for line in sorted(named) for part in named[line]]


def _unlikeness(first: Piece, second: Piece, *origins: Node) -> float:
    """Between the shapes of two pieces. The means count from those at their lines' `origins`."""
    root = np.sqrt(sketch_weights(*first.nodes, *second.nodes))[:-1]
    means = np.arange(len(root)) % (SKETCH_BUCKETS + SKETCH_MEANS) >= SKETCH_BUCKETS

    def sketches(piece: Piece, origin: Node) -> Array:
        units = np.linspace(*piece.extent, 4).tolist()
        arcs = [sketched_arc(*piece.around(unit)) for unit in units]
        states = np.array([arc.at(arc.reach(u))[:-1] for arc, u in zip(arcs, units, strict=True)])
        states = (states - means * origin.sketch) * root
        return states / max(np.linalg.norm(states), 1e-3)

    return float(np.linalg.norm(sketches(first, origins[0]) - sketches(second, origins[1])))


def distinct_events(parts: list[Part]) -> list[tuple[Part, Event]]:
    """Those in the domain. A point that was also reached along another branch counts once."""
    listed: list[tuple[Part, Event]] = []
    pairs = [(part, event) for part in parts for event in part.events if 0 <= event.node.unit <= 1]
    for part, event in sorted(pairs, key=lambda pair: bool(pair[1].facts.get("turning"))):
        if not any(_same(event, other, part is owner) for owner, other in listed):
            listed.append((part, event))
    return listed


def _same(a: Event, b: Event, on_one_piece: bool) -> bool:
    first, second = (event.facts.get("frequency", 0) for event in (a, b))
    if on_one_piece and abs(a.node.unit - b.node.unit) > 0.5 * SIMPLE:
        return False
    return abs(first - second) <= 1e-4 * first and same_point(a.node, b.node)


def bifurcations(parts: list[Part], domain: Domain) -> list[dict[str, Any]]:
    entries = []
    for part, event in distinct_events(parts):
        point = domain.from_unit(np.array([event.node.unit, *event.node.others]))
        entry = {"kind": event.facts["kind"], "branch": part.piece.name}
        entry["parameters"] = domain.named(point)
        entries.append(entry | {k: v for k, v in event.facts.items() if k == "frequency"})
    names = list(dict.fromkeys(part.piece.name for part in parts))
    return sorted(
        entries, key=lambda e: (names.index(e["branch"]), [*e["parameters"].values()][::-1])
    )
