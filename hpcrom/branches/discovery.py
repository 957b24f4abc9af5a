"""Finds branches that the study does not describe: at branch points, and lying apart.

Candidates are tried side by side but judged in a fixed order, so the result does not depend on
the number of groups.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from hpcrom.branches import seeds
from hpcrom.branches.nodes import Node
from hpcrom.branches.paths import Path, Tracer, fresh_name
from hpcrom.branches.rates import Rates, beside_near_misses
from hpcrom.branches.spotchecks import confirm_stability
from hpcrom.parallel.records import Record

_BATCH = 8
_LOOK_BACK = 0.1


@dataclass(frozen=True)
class _Search:
    work: Callable[..., Iterator[Record]]
    key: str
    arguments: tuple[object, ...]


class Discovery:
    def __init__(self, tracer: Tracer, paths: list[Path], notes: list[str]) -> None:
        self.tracer, self.paths, self.notes = tracer, paths, notes
        self.budget = tracer.study.branches
        self._explored = 0
        self._tried: set[str] = set()

    async def run(self) -> None:
        """Adds to `paths` until nothing is left to try, or the budget is spent."""
        while await self._explore():
            searches = [s for s in await self._searches() if s.key not in self._tried]
            batch = searches[: min(_BATCH, self.budget.max_searches - len(self._tried))]
            if not batch:
                if searches:
                    self._stopped("max_searches")
                return
            self._tried.update(search.key for search in batch)
            futures = [self.tracer.submit("search", s.work, s.key, *s.arguments) for s in batch]
            for search, future in zip(batch, futures, strict=True):
                (facts,) = await future
                if "node" in facts:
                    await self._follow([Node.of(search.key, facts)])
        self._stopped("max_branches")

    def _stopped(self, key: str) -> None:
        limit = f"branches.{key} = {getattr(self.budget, key)}"
        self.notes.append(f"discovery stopped at {limit}, with more left to try")

    async def _explore(self) -> bool:
        """Follow all that leaves the known paths. False once the budget of branches is spent."""
        while self._explored < len(self.paths):
            path = self.paths[self._explored]
            self._explored += 1
            await confirm_stability(self.tracer, path, self.paths)
            for stretch in path.stretches:
                for event in (await stretch.findings).events:
                    if event.fork is not None:
                        back = [] if event.facts.get("turning") else [event.fork.reversed()]
                        await self._follow([event.fork, *back])
            for node in path.jumps:
                await self._follow([node])
            await self._cross_near_misses(path)
        return len(self.paths) < self.budget.max_branches

    async def _cross_near_misses(self, path: Path) -> None:
        probes = list({(p.node.key, p.node.role): p for p in path.probes}.values())
        for i in beside_near_misses([probe.rates for probe in probes]):
            if not (node := probes[i].node).singular:
                key = self.tracer.key("near miss", node.key)
                (facts,) = await self.tracer.submit("search", seeds.from_near_miss, key, node)
                if "node" in facts:
                    await self._follow([Node.of(key, facts)])

    async def _follow(self, nodes: list[Node]) -> None:
        new = [n for n in nodes if n.singular or not any(path.holds(n) for path in self.paths)]
        new = new[: max(self.budget.max_branches - len(self.paths), 0)]
        started = [self.tracer.follow("", node, (0.0, 1.0), self.paths) for node in new]
        for path in started:
            await path.done
            if path.stretches:
                path.name = fresh_name(self.paths)
                self.paths.append(path)

    async def _searches(self) -> list[_Search]:
        """The most promising first: older paths, growing modes, and the ends of the range."""
        pushes, deflations = [], []
        for order, path in enumerate(self.paths):
            nodes = [stretch.b for stretch in path.stretches if not stretch.b.singular]
            spectra = {
                node.key: self.tracer.spectrum(node, wide=self.tracer.wide) for node in nodes
            }
            facts = {key: (await future)[0] for key, (_, future) in spectra.items()}
            unstable = [n for n in nodes if Rates.of(facts[n.key]).growing]
            for place, node in enumerate(_spread(unstable, 3)):
                for direction in range(facts[node.key]["directions"]):
                    for sign in (1, -1):
                        arguments = node, spectra[node.key][0], direction, sign
                        key = self.tracer.key("push", *arguments[1:])
                        rank = (order + direction + place // 2, place)
                        pushes.append((rank, _Search(seeds.from_push, key, arguments)))
            for place, node in enumerate(_spread(nodes, 4)):
                deflations.append(
                    ((order + place, place), self._deflation(node, [path.seed, *nodes]))
                )
        first, second = (
            [s for _, s in sorted(p, key=lambda e: e[0])] for p in (pushes, deflations)
        )
        mixed = zip_longest(first[::3], first[1::3], first[2::3], second)
        return [search for group in mixed for search in group if search is not None]

    def _deflation(self, node: Node, nodes: list[Node]) -> _Search:
        """At this node's parameter, from a state of the same path some way off."""
        regular = [other for other in nodes if not other.singular]
        guess = min(regular, key=lambda other: abs(abs(other.unit - node.unit) - _LOOK_BACK))
        known = [
            (stretch.a, stretch.b)
            for path in self.paths
            for stretch in path.stretches
            if (stretch.a.unit - node.unit) * (stretch.b.unit - node.unit) < 0
            or node.unit == stretch.b.unit
        ]
        key = self.tracer.key("deflation", node.key)
        return _Search(seeds.from_deflation, key, (guess, node.unit, known))


def _spread(nodes: list[Node], count: int) -> list[Node]:
    """Up to `count` nodes: that at the highest parameter, then each time the farthest away."""
    units = np.array([node.unit for node in nodes]).round(6)
    chosen: list[int] = []
    distances = units - units.min(initial=0) + 1
    while len(chosen) < count and distances.max(initial=0) > 0.02:
        chosen.append(int(distances.argmax()))
        distances = np.abs(units[:, None] - units[chosen]).min(axis=1)
    return [nodes[i] for i in chosen]
