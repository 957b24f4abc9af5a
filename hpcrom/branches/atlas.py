"""The branches that were found, cut at their folds into pieces that are single-valued."""

from __future__ import annotations

from bisect import bisect
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hpcrom.branches.nodes import Node, sketched_arc
from hpcrom.online.regions import Region, features, fitting
from hpcrom.parallel.records import Facts
from hpcrom.study.domain import Array

_OPEN = 1e-9


@dataclass(frozen=True)
class Piece:
    """One branch on one line. `nodes` rise in the parameter; stability flips at `changes`.

    Within each pair of `unsettled` units it is not known, and counts as unstable in `changes`.
    """

    name: str
    line: int
    nodes: list[Node]
    wanted: tuple[float, float]
    starts_stable: bool
    changes: list[float]
    unsettled: list[tuple[float, float]]

    @property
    def ends(self) -> tuple[Node, Node]:
        return self.nodes[0], self.nodes[-1]

    @property
    def extent(self) -> tuple[float, float]:
        """What is to be sampled."""
        low, high = self.nodes[0].unit, self.nodes[-1].unit
        return max(low, self.wanted[0], 0.0), min(high, self.wanted[1], 1.0)

    def around(self, unit: float) -> tuple[Node, Node]:
        i = bisect([node.unit for node in self.nodes], unit, 1, len(self.nodes) - 1)
        return self.nodes[i - 1], self.nodes[i]


@dataclass(frozen=True)
class Source:
    """A stretch of the skeleton, the unit on it, and its weight in a first guess.

    `apex` is the bifurcation from which the state there must be told apart.
    """

    a: Node
    b: Node
    unit: float
    apex: Node | None
    weight: float = 1.0


@dataclass(frozen=True)
class Target:
    """A state to be solved for."""

    key: str
    units: list[float]
    sources: list[Source]

    @property
    def apex(self) -> Node | None:
        return self.sources[0].apex

    def sketch(self) -> Array:
        arcs = [(source, sketched_arc(source.a, source.b)) for source in self.sources]
        return np.sum([s.weight * arc.at(arc.reach(s.unit))[:-1] for s, arc in arcs], axis=0)


@dataclass(frozen=True)
class Atlas:
    """`lines` is (lines, parameters - 1): a product grid with `degree` + 1 nodes on each axis."""

    lines: Array
    degree: int
    pieces: list[Piece]
    bifurcations: list[dict[str, Any]]
    notes: list[str]

    @cached_property
    def branches(self) -> dict[str, list[Piece]]:
        names = dict.fromkeys(piece.name for piece in self.pieces)
        return {name: [piece for piece in self.pieces if piece.name == name] for name in names}

    @cached_property
    def regions(self) -> dict[str, Region]:
        return {name: self._region(pieces) for name, pieces in self.branches.items()}

    def line_at(self, branch: str, units: Array) -> int:
        """Which of the branch's lines holds the point, or -1."""
        offsets = np.abs(self.regions[branch].lines - units[1:]).sum(axis=1)
        return int(offsets.argmin()) if offsets.min() < 1e-12 else -1

    def target(self, key: str, branch: str, units: Array) -> Target:
        """Between lines, the guess mixes the nearest lines at the same position along each."""
        pieces, region = self.branches[branch], self.regions[branch]
        if (line := self.line_at(branch, units)) >= 0:
            piece, unit = pieces[line], float(units[0])
            apex = _nearest([node for node in piece.nodes if node.singular], unit)
            return Target(key, units.tolist(), [Source(*piece.around(unit), unit, apex)])
        distances = np.linalg.norm(region.lines - units[1:], axis=1).round(12)
        near = np.argsort(distances, kind="stable")[: 4 * len(units) - 3]
        weights = features(units[None, 1:], self.degree) @ fitting(region.lines[near], self.degree)
        weights[0, 0] += 1 - weights.sum()
        position = region.chart(units[None]).repeat(len(near))
        leads = region.unchart(position, region.lines[near])[:, 0].tolist()
        sources = []
        for i, unit, weight in zip(map(int, near), leads, weights[0].tolist(), strict=True):
            apex = _nearest([node for node in pieces[i].ends if node.singular], unit)
            sources.append(Source(*pieces[i].around(unit), unit, apex, weight))
        return Target(key, units.tolist(), sources)

    def clearance(self, branch: str, units: Array) -> tuple[float, float]:
        """About how far a bifurcation is: one that ends the branch, and any on the branch."""
        pieces, region = self.branches[branch], self.regions[branch]
        terms = features(units[None, 1:], self.degree)[0]
        ends = (region.ends @ terms)[list(region.singular)]
        nearest = int(np.linalg.norm(region.lines - units[1:], axis=1).round(12).argmin())
        inner = [[node.unit for node in piece.nodes[1:-1] if node.singular] for piece in pieces]
        alike = [i for i, found in enumerate(inner) if len(found) == len(inner[nearest])]
        within = terms @ fitting(region.lines[alike], self.degree) @ [inner[i] for i in alike]
        to_ends, to_inner = (np.abs(part - units[0]).min(initial=1.0) for part in (ends, within))
        return float(to_ends), float(min(to_ends, to_inner))

    def cell(self, others: Array) -> Array:
        """The box, (2, others), from a line to its neighbours, or from one line to the next."""
        nodes = np.concatenate([[-_OPEN], np.unique(self.lines), [1 + _OPEN]])
        below = np.searchsorted(nodes, others - 1e-12) - 1
        return np.array([nodes[below], nodes[np.searchsorted(nodes, others + 1e-12)]])

    def _region(self, pieces: list[Piece]) -> Region:
        present = [piece.line for piece in pieces]
        terms, limits = features(self.lines, self.degree), pieces[0].wanted
        limits = max(limits[0], 0.0), min(limits[1], 1.0)

        def fit(chosen: list[Piece], values: list[Any]) -> Array:
            lines = self.lines[[piece.line for piece in chosen]]
            return (fitting(lines, self.degree) @ np.array(values, dtype=float)).T

        singular = tuple(any(piece.ends[side].singular for piece in pieces) for side in (0, 1))
        ends = np.zeros((2, terms.shape[1]))
        for side, inward in ((0, 1), (1, -1)):
            short = [p for p in pieces if inward * (p.ends[side].unit - limits[side]) > 0]
            chosen = [p for p in pieces if p.ends[side].singular] or short
            if chosen:
                ends[side] = fit(chosen, [piece.ends[side].unit for piece in chosen])
            else:
                ends[side, 0] = limits[side]
        # Where the polynomials claim more of a line than was found on it, claim nothing nearby.
        holes = []
        found = {piece.line: piece.extent for piece in pieces}
        for line, (low, high) in enumerate(np.clip(terms @ ends.T, *limits)):
            first, last = found.get(line, (high + 1, high + 1))
            missing = [(-1.0, first)] * bool(first > low + 1e-3 and high > low + 1e-3)
            missing += [(last, 2.0)] * bool(last < high - 1e-3)
            holes += [np.column_stack([span, self.cell(self.lines[line])]) for span in missing]
        richest = max(pieces, key=lambda piece: len(piece.changes))
        changes, starts = [], []
        for piece in pieces:
            # A line that a change has passed by shares the polynomials that foresee as much.
            for model in (richest, piece):
                pattern = model.starts_stable, len(model.changes)
                alike = [p for p in pieces if (p.starts_stable, len(p.changes)) == pattern]
                curves = fit(alike, [p.changes for p in alike])
                if _foresees(piece, model.starts_stable, curves @ terms[piece.line]):
                    break
            changes.append(curves)
            starts.append(model.starts_stable)
        boxes = np.array(holes).reshape(-1, 2, self.lines.shape[1] + 1)
        both = (singular[0], singular[1])
        doubts = [
            np.column_stack([(low - _OPEN, high + _OPEN), self.cell(self.lines[piece.line])])
            for piece in pieces
            for low, high in piece.unsettled
        ]
        unsettled = np.array(doubts) if doubts else None
        lines = self.lines[present]
        return Region(
            self.degree, lines, limits, ends, both, boxes, starts, changes, None, unsettled
        )

    def to_json(self) -> Facts:
        return asdict(self) | {"lines": self.lines.tolist()}

    @classmethod
    def from_json(cls, data: Facts) -> Atlas:
        pieces = [
            Piece(**{"unsettled": []} | piece | {"nodes": [_node(node) for node in piece["nodes"]]})
            for piece in data["pieces"]
        ]
        lines = np.array(data["lines"], dtype=float)
        return cls(lines, data["degree"], pieces, data["bifurcations"], data["notes"])


def _node(stored: Facts) -> Node:
    """Format 1 has one `scale`, for all fields together."""
    fields = dict(stored)
    if "scale" in fields:
        fields |= {"variations": [fields.pop("scale")], "noise": [0.0]}
    return Node(**fields)


def _foresees(piece: Piece, starts_stable: bool, changes: Array) -> bool:
    low, high = piece.nodes[0].unit, piece.nodes[-1].unit
    starts = starts_stable != bool(np.count_nonzero(changes <= low) % 2)
    inside = np.count_nonzero((changes > low) & (changes < high))
    return (starts, inside) == (piece.starts_stable, len(piece.changes))


def _nearest(nodes: list[Node], unit: float) -> Node | None:
    return min(nodes, key=lambda node: abs(node.unit - unit), default=None)
