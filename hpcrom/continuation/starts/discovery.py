"""Finds branches that the study does not describe: at branch points, and lying apart.

Candidates are tried side by side but judged in a fixed order, so the result does not depend on
the number of groups.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product, zip_longest

import numpy as np

from hpcrom.continuation.branches import TracedBranch, Tracer, fresh_name
from hpcrom.continuation.nodes import Node
from hpcrom.continuation.results import Seed
from hpcrom.continuation.stability.rates import Rates
from hpcrom.continuation.stability.wide_checks import confirm_stability
from hpcrom.continuation.starts import seeds

_BATCH = 8
"""Searches that run side by side. It is fixed, so that the result does not depend on the groups."""
_LOOK_BACK = 0.1
"""Deflation starts from a state this far off in lam, since at the root itself it is singular."""


@dataclass(frozen=True)
class _Search:
    task: Callable[..., Seed]
    key: str
    arguments: tuple[object, ...]


class Discovery:
    """Of one slice. It adds to its `branches` and `notes`."""

    def __init__(self, tracer: Tracer, branches: list[TracedBranch], notes: list[str]) -> None:
        self.tracer, self.branches, self.notes = tracer, branches, notes
        self.budget = tracer.settings
        self._explored = 0
        self._tried: set[str] = set()

    async def run(self) -> None:
        """Goes on until nothing is left to try, or the budget is spent."""
        while await self._explore():
            searches = [s for s in await self._searches() if s.key not in self._tried]
            batch = searches[: min(_BATCH, self.budget.max_searches - len(self._tried))]
            if not batch:
                if searches:
                    self._stopped("max_searches")
                return
            self._tried.update(search.key for search in batch)
            futures = [self.tracer.submit("search", s.task, s.key, *s.arguments) for s in batch]
            for future in futures:
                await self._follow((await future).node)
        self._stopped("max_branches")

    def _stopped(self, key: str) -> None:
        limit = f"branches.{key} = {getattr(self.budget, key)}"
        self.notes.append(f"discovery stopped at {limit}, with more left to try")

    async def _explore(self) -> bool:
        """Follow all that leaves the known branches. False once the budget of branches is spent."""
        while self._explored < len(self.branches):
            branch = self.branches[self._explored]
            self._explored += 1
            await confirm_stability(self.tracer, branch, self.branches)
            for step in branch.steps:
                for point in (await step.findings).points:
                    for way in await self.tracer.forks(point):
                        assert way.fork is not None
                        back = None if way.turning or way.one_sided else way.fork.reversed()
                        await self._follow(way.fork, back)
            for node in branch.jumps:
                await self._follow(node)
            await self._cross_near_misses(branch)
        return len(self.branches) < self.budget.max_branches

    async def _cross_near_misses(self, branch: TracedBranch) -> None:
        for node in branch.near_misses:
            key = self.tracer.key("near miss", node.key)
            seed = await self.tracer.submit("search", seeds.from_near_miss, key, node)
            await self._follow(seed.node)

    async def _follow(self, *nodes: Node | None) -> None:
        """Traces from those that are there, unless they lie on a known branch."""
        new = [n for n in nodes if n and (n.singular or not any(b.holds(n) for b in self.branches))]
        new = new[: max(self.budget.max_branches - len(self.branches), 0)]
        started = [self.tracer.follow("", node, (0.0, 1.0), self.branches) for node in new]
        for branch in started:
            await branch.done
            if branch.steps:
                branch.name = fresh_name(self.branches)
                self.branches.append(branch)

    async def _searches(self) -> list[_Search]:
        """The most promising first: older branches, growing modes, and the ends of the range."""
        tracer, pushes, deflations = self.tracer, [], []
        for order, branch in enumerate(self.branches):
            nodes = [step.b for step in branch.steps if not step.b.singular]
            futures = {node.key: tracer.spectrum(node, wide=tracer.wide) for node in nodes}
            spectra = {key: await future for key, future in futures.items()}
            unstable = [node for node in nodes if Rates.of(spectra[node.key]).growing]
            for place, node in enumerate(_spread(unstable, 3)):
                for direction, sign in product(range(spectra[node.key].directions), (1, -1)):
                    push = spectra[node.key].key, direction, sign
                    search = _Search(seeds.from_push, tracer.key("push", *push), (node, *push))
                    pushes.append(((order + direction + place // 2, place), search))
            for place, node in enumerate(_spread(nodes, 4)):
                search = self._deflation(node, [branch.seed, *nodes])
                deflations.append(((order + place, place), search))
        first, second = (
            [s for _, s in sorted(p, key=lambda e: e[0])] for p in (pushes, deflations)
        )
        # Three pushes to each deflation: they find stable states, which matter most.
        mixed = zip_longest(first[::3], first[1::3], first[2::3], second)
        return [search for group in mixed for search in group if search is not None]

    def _deflation(self, node: Node, nodes: list[Node]) -> _Search:
        """At this node's parameter, from a state of the same branch some way off."""
        regular = [other for other in nodes if not other.singular]
        guess = min(regular, key=lambda other: abs(abs(other.lam - node.lam) - _LOOK_BACK))
        known = [
            (step.a, step.b)
            for branch in self.branches
            for step in branch.steps
            if (step.a.lam - node.lam) * (step.b.lam - node.lam) < 0 or node.lam == step.b.lam
        ]
        key = self.tracer.key("deflation", node.key)
        return _Search(seeds.from_deflation, key, (guess, node.lam, known))


def _spread(nodes: list[Node], count: int) -> list[Node]:
    """Up to `count` nodes: that at the highest parameter, then each time the farthest away."""
    lams = np.array([node.lam for node in nodes]).round(6)
    chosen: list[int] = []
    distances = lams - lams.min(initial=0) + 1
    while len(chosen) < count and distances.max(initial=0) > 0.02:
        chosen.append(int(distances.argmax()))
        distances = np.abs(lams[:, None] - lams[chosen]).min(axis=1)
    return [nodes[i] for i in chosen]
