"""Finds branches that the study does not name: at branch points, and lying apart.

Searches run side by side but are judged in a fixed order, so the result does not depend on the
number of groups. This is a plan: it decides from stored results, and solves nothing itself.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product, zip_longest

import numpy as np

from hpcrom.continuation.branches import TracedBranch, fresh_name
from hpcrom.continuation.nodes import Node
from hpcrom.continuation.results import Seed
from hpcrom.continuation.stability.rates import Rates
from hpcrom.continuation.stability.wide_checks import confirm_stability
from hpcrom.continuation.starts import seeds
from hpcrom.continuation.tracer import Tracer

_BATCH = 8
"""So many searches run side by side. It is fixed, so that no result depends on the groups."""
_LOOK_BACK = 0.1
"""Deflation starts from a state this far off in lam, since at the root itself it is singular."""
_PUSHED_NODES = 3
_DEFLATED_NODES = 4
"""On each branch, so many nodes are pushed along their growing modes, and so many deflated."""
_PUSHES_PER_DEFLATION = 3
"""Pushes get more of the budget, since they find stable states, which matter most."""
_CLOSEST = 0.02
"""Searches from nodes that are nearer than this in lam would find the same."""
_TIE_DIGITS = 6
"""Values of lam are rounded to so many decimals, so that round-off does not break a tie."""


@dataclass(frozen=True)
class _Search:
    """A task that may find a new state. Those with a lower `priority` are tried first."""

    task: Callable[..., Seed]
    key: str
    arguments: tuple[object, ...]
    priority: tuple[int, int]


class Discovery:
    """The search on one slice. It appends what it finds to the list of its finished `branches`."""

    def __init__(self, tracer: Tracer, branches: list[TracedBranch]) -> None:
        self._tracer = tracer
        self._branches = branches
        self._budget = tracer.settings
        self._explored = 0

    async def run(self) -> list[str]:
        """Goes on until nothing is left to try. It returns a warning if a budget ends it first."""
        tried: set[str] = set()
        while True:
            await self._explore()
            if len(self._branches) >= self._budget.max_branches:
                return [self._stopped_at("max_branches")]
            searches = [search for search in await self._searches() if search.key not in tried]
            if not searches:
                return []
            batch = searches[: min(_BATCH, self._budget.max_searches - len(tried))]
            if not batch:
                return [self._stopped_at("max_searches")]
            tried.update(search.key for search in batch)
            futures = [self._tracer.submit("search", s.task, s.key, *s.arguments) for s in batch]
            for future in futures:
                await self._follow((await future).node)

    def _stopped_at(self, key: str) -> str:
        limit = f"branches.{key} = {getattr(self._budget, key)}"
        return f"discovery stopped at {limit}, with more left to try"

    async def _explore(self) -> None:
        """Follows all that leaves the known branches or passes close to them, and so on."""
        tracer = self._tracer
        while self._explored < len(self._branches):
            branch = self._branches[self._explored]
            self._explored += 1
            await confirm_stability(tracer, branch, self._branches)
            for step in branch.steps:
                for point in (await step.stability).bifurcations:
                    for way in await tracer.forks(point):
                        assert way.fork is not None
                        back = None if way.turning or way.one_sided else way.fork.reversed()
                        await self._follow(way.fork, back)
            for node in branch.jumps:
                await self._follow(node)
            for node in branch.near_misses:
                key = tracer.key("near miss", node.key)
                seed = await tracer.submit("search", seeds.from_near_miss, key, node)
                await self._follow(seed.node)

    async def _follow(self, *nodes: Node | None) -> None:
        """Traces side by side from those nodes that are given and new, within the budget."""
        branches = self._branches
        new = [node for node in nodes if node is not None and self._is_new(node)]
        room = max(self._budget.max_branches - len(branches), 0)
        started = [self._tracer.follow("", node, (0.0, 1.0), branches) for node in new[:room]]
        for branch in started:
            await branch.done
            if branch.steps:
                branch.name = fresh_name(branches)
                branches.append(branch)

    def _is_new(self, node: Node) -> bool:
        """Whether a node is on no known branch. For a fork, only its first step can tell."""
        return node.singular or not any(branch.holds(node) for branch in self._branches)

    async def _searches(self) -> list[_Search]:
        """All searches from the known branches, with the most promising first."""
        pushes: list[_Search] = []
        deflations: list[_Search] = []
        for age, branch in enumerate(self._branches):
            nodes = [step.b for step in branch.steps if not step.b.singular]
            pushes += await self._pushes(nodes, age)
            for rank, node in enumerate(_spread(nodes, _DEFLATED_NODES)):
                priority = age + rank, rank
                deflations.append(self._deflation(node, [branch.seed, *nodes], priority))
        pushes.sort(key=lambda search: search.priority)
        deflations.sort(key=lambda search: search.priority)
        columns = [pushes[i::_PUSHES_PER_DEFLATION] for i in range(_PUSHES_PER_DEFLATION)]
        rows = zip_longest(*columns, deflations)
        return [search for row in rows for search in row if search is not None]

    async def _pushes(self, nodes: list[Node], age: int) -> list[_Search]:
        """The searches that push a few unstable nodes of one branch along their growing modes.

        `age` is the number of the branch. Early branches and leading modes go first.
        """
        tracer = self._tracer
        futures = {node.key: tracer.spectrum(node, wide=tracer.wide) for node in nodes}
        spectra = {key: await future for key, future in futures.items()}
        unstable = [node for node in nodes if Rates.of(spectra[node.key]).growing]
        searches = []
        for rank, node in enumerate(_spread(unstable, _PUSHED_NODES)):
            spectrum = spectra[node.key]
            for direction, sign in product(range(spectrum.directions), (1, -1)):
                push = spectrum.key, direction, sign
                priority = age + direction + rank // 2, rank
                key = tracer.key("push", *push)
                searches.append(_Search(seeds.from_push, key, (node, *push), priority))
        return searches

    def _deflation(self, node: Node, nodes: list[Node], priority: tuple[int, int]) -> _Search:
        """The search at this node's lam that avoids all known states there.

        It starts from another of the `nodes` of the same branch, some way off.
        """
        regular = [other for other in nodes if not other.singular]
        guess = min(regular, key=lambda other: abs(abs(other.lam - node.lam) - _LOOK_BACK))
        known = [
            (step.a, step.b)
            for branch in self._branches
            for step in branch.steps
            if (step.a.lam - node.lam) * (step.b.lam - node.lam) < 0 or node.lam == step.b.lam
        ]
        key = self._tracer.key("deflation", node.key)
        return _Search(seeds.from_deflation, key, (guess, node.lam, known), priority)


def _spread(nodes: list[Node], count: int) -> list[Node]:
    """Up to `count` nodes: that with the highest lam, and then each time the farthest away."""
    if not nodes:
        return []
    lams = np.array([node.lam for node in nodes]).round(_TIE_DIGITS)
    chosen = [int(lams.argmax())]
    while len(chosen) < count:
        distances = np.abs(lams[:, None] - lams[chosen]).min(axis=1)
        if distances.max() <= _CLOSEST:
            break
        chosen.append(int(distances.argmax()))
    return [nodes[i] for i in chosen]
