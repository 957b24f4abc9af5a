"""Finds branches that the study does not name: those that leave branch points, and isolated ones.

It works on one *slice*, on which only lam varies, the first parameter scaled to [0, 1]. A *node* is
a solved point of a branch, and is *singular* if the Jacobian is singular there. A *step* joins the
nodes a and b. A *fork* is a branch point with the tangent of a branch that leaves it.

There are two kinds of *search* for a new state. A *push* perturbs an unstable state along a growing
mode, and lets it settle. A *deflation* runs Newton's method on equations from which the known
solutions are divided out.

Searches run side by side on the groups of ranks, but are judged in a fixed order, so the result
does not depend on the number of groups. The code here only submits tasks and reads their results.
"""

from collections.abc import Callable, Sequence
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
_STOPPED = "discovery stopped at"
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

    async def run(self, fixed: Sequence[float]) -> list[str]:
        """Alternates `explore` with batches of searches, and traces each new state that they find.

        The states that a coarse mesh has proposed on this slice come before any search.

        It returns no warning if nothing is left to try, and one if `max_branches` or `max_searches`
        ends it first, here or on the coarse mesh that has searched in its place.
        """
        for node in await self._tracer.proposed_seeds(fixed):
            await self.explore()
            await self._follow(node)
        tried: set[str] = set()
        while True:
            await self.explore()
            if len(self._branches) >= self._budget.max_branches:
                return [self._stopped_at("max_branches")]
            searches = [search for search in await self._searches() if search.key not in tried]
            if not searches:
                return [note for note in self._tracer.coarse_notes if note.startswith(_STOPPED)]
            batch = searches[: min(_BATCH, self._budget.max_searches - len(tried))]
            if not batch:
                return [self._stopped_at("max_searches")]
            tried.update(search.key for search in batch)
            futures = [self._tracer.submit("search", s.task, s.key, *s.arguments) for s in batch]
            for future in futures:
                await self._follow((await future).node)

    def _stopped_at(self, key: str) -> str:
        limit = f"branches.{key} = {getattr(self._budget, key)}"
        return f"{_STOPPED} {limit}, with more left to try"

    async def explore(self) -> None:
        """Traces the branches that leave or pass close to each unexplored one, including new ones.

        Each fork is followed in both directions, unless the way back is known or only a shifted
        copy (`turning`, `one_sided`). So is each of the `jumps`, the points of other branches on
        which a step landed. Last, a second branch is sought beside each of the `near_misses`, where
        a real growth rate nears zero and turns back.
        """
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
        """Traces a branch from each node that is new and not None, up to `max_branches` in all.

        Those that have at least one step are named and appended to the list.
        """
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
        """Whether a node lies on no known branch.

        A singular node always counts as new, since only the first step from it can tell.
        """
        return node.singular or not any(branch.holds(node) for branch in self._branches)

    async def _searches(self) -> list[_Search]:
        """Lists the pushes and deflations from all known branches, the most promising first.

        Each kind is sorted by priority, which favours early branches and the first nodes of
        `_spread`. Then one deflation is put after every _PUSHES_PER_DEFLATION pushes.
        """
        pushes: list[_Search] = []
        deflations: list[_Search] = []
        for age, branch in enumerate(self._branches):
            nodes = [step.b for step in branch.steps if not step.b.singular]
            starts = await self._tracer.unsearched(nodes)
            pushes += await self._pushes(starts, age)
            for rank, node in enumerate(_spread(starts, _DEFLATED_NODES)):
                priority = age + rank, rank
                deflations.append(self._deflation(node, [branch.seed, *nodes], priority))
        pushes.sort(key=lambda search: search.priority)
        deflations.sort(key=lambda search: search.priority)
        columns = [pushes[i::_PUSHES_PER_DEFLATION] for i in range(_PUSHES_PER_DEFLATION)]
        rows = zip_longest(*columns, deflations)
        return [search for row in rows for search in row if search is not None]

    async def _pushes(self, nodes: list[Node], age: int) -> list[_Search]:
        """The searches that push a few unstable nodes of one branch along their growing modes.

        Each of the `directions` stored with a node's spectrum is tried with both signs. `age` is
        the index of the branch in the list. Early branches and leading modes go first.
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
        """The search at this node's lam that deflates the states of all known branches there.

        Its first guess is the regular one of `nodes`, on the same branch, whose distance in lam
        from the node is nearest to _LOOK_BACK.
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
    """Picks up to `count` nodes that are spread out in lam, by farthest-point sampling.

    It starts with the highest lam, and stops once all nodes are within _CLOSEST of a chosen one.
    """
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
