"""Cuts finished paths into named pieces, and lists their bifurcations."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import count, pairwise
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from hpcrom.branches.atlas import Piece
from hpcrom.branches.nodes import sketched_arc
from hpcrom.branches.paths import Event, Path, Stretch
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
    """The piece that holds a path's seed keeps its name; the others are NAME-2, NAME-3, ..."""
    parts, names = [], {path.name for path in paths} | described
    for path in paths:
        ahead, behind = (_runs(half.items) for half in path.halves)
        last = ahead[-1]
        if len(ahead) > 1 and last and last[-1].b == path.seed:  # A closed loop.
            behind = [ahead.pop()]
        labels = (f"{path.name}-{i}" for i in count(2) if f"{path.name}-{i}" not in names)
        for i, run in enumerate([ahead[0] + behind[0], *ahead[1:], *behind[1:]]):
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
    nodes = {node.unit: node for stretch in run for node in (stretch.a, stretch.b)}
    spans = []
    for stretch in run:
        findings = stretch.findings.value
        for i, ends in enumerate(pairwise([stretch.a.unit, *findings.flips, stretch.b.unit])):
            spans.append((min(ends), findings.stable != bool(i % 2)))
    spans.sort()
    changes = [unit for (_, before), (unit, after) in pairwise(spans) if before != after]
    return Piece(name, line, [nodes[unit] for unit in sorted(nodes)], wanted, spans[0][1], changes)


def match(lines: Array, parts: list[list[Part]]) -> list[Part]:
    """Give discovered pieces the names of their likes on the nearest line, from the centre out."""
    order = np.argsort(np.linalg.norm(lines - 0.5, axis=1).round(9), kind="stable").tolist()
    named = {order[0]: parts[order[0]]}
    for line in order[1:]:
        nearest = min(named, key=lambda other: round(np.linalg.norm(lines[other] - lines[line]), 9))
        old, new = ([p for p in side if p.found] for side in (named[nearest], parts[line]))
        costs = np.array([[_unlikeness(a.piece, b.piece) for b in old] for a in new])
        pairs = zip(*linear_sum_assignment(costs.reshape(len(new), len(old))), strict=True)
        names = {i: old[j].piece.name for i, j in pairs if costs[i, j] < _ALIKE}
        taken = {part.piece.name for side in (*named.values(), parts[line]) for part in side}
        fresh = (f"branch{i}" for i in count(2) if f"branch{i}" not in taken)
        named[line] = [part for part in parts[line] if not part.found] + [
            replace(part, piece=replace(part.piece, name=names.get(i) or next(fresh)))
            for i, part in enumerate(new)
        ]
    return [part for line in sorted(named) for part in named[line]]


def _unlikeness(first: Piece, second: Piece) -> float:
    def sketches(piece: Piece) -> Array:
        units = np.linspace(*piece.extent, 4).tolist()
        arcs = [sketched_arc(*piece.around(unit)) for unit in units]
        states = np.array([arc.at(arc.reach(u))[:-1] for arc, u in zip(arcs, units, strict=True)])
        return states / (np.linalg.norm(states) or 1)

    return float(np.linalg.norm(sketches(first) - sketches(second)))


def bifurcations(parts: list[Part], domain: Domain) -> list[dict[str, Any]]:
    """Those in the domain. A pitchfork that was also reached along its arms counts once."""
    listed: list[tuple[Array, dict[str, Any]]] = []
    pairs = [(part.piece, event) for part in parts for event in part.events]
    for piece, event in sorted(pairs, key=lambda pair: bool(pair[1].facts.get("turning"))):
        units = np.array([event.unit, *piece.nodes[0].others])
        sketch = np.array(event.facts.get("critical", {}).get("sketch", [np.nan]))
        place = np.concatenate([units, sketch / (piece.nodes[-1].scale or 1) * 1e-3])
        if not 0 <= event.unit <= 1 or any(
            len(other) == len(place) and np.abs(other - place).max() < 1e-5 for other, _ in listed
        ):
            continue
        entry = {"kind": event.facts["kind"], "branch": piece.name}
        entry["parameters"] = domain.named(domain.from_unit(units))
        listed.append((place, entry | {k: v for k, v in event.facts.items() if k == "frequency"}))
    names = list(dict.fromkeys(part.piece.name for part in parts))
    entries = [entry for _, entry in listed]
    return sorted(
        entries, key=lambda e: (names.index(e["branch"]), [*e["parameters"].values()][::-1])
    )
