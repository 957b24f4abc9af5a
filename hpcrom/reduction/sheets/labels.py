"""Sorts the nodes of a flood into sheets, and names those.

A sheet is a connected set of nodes with at most one at each site. It starts from the *segments*
that the full model has traced: the parts of a branch between two folds, on a slice along the first
parameter. Each segment takes the nodes that are nearest to it along the links, which gives its
*patch*. Patches that touch are then merged, unless they have a site in common. A surface that winds
around a cusp so becomes two sheets, with a cut where it is single-valued.

Nothing here is collective.
"""

import heapq
from collections import Counter
from dataclasses import dataclass, field
from itertools import count

import numpy as np

from hpcrom.reduction.sheets.flood import LINKED, Flood
from hpcrom.rom.query.guess import lengths
from hpcrom.study.domain import Indices

_OTHER_MULTIPLICITY = 1e3
"""A link counts as this much longer if its two sites have different numbers of states. So the
segments that cross a region of several states get all of it, and no cut lies inside it."""
_TIE_DIGITS = 9


@dataclass(frozen=True)
class SheetSeed:
    """Some nodes that are known to lie on one branch, with the name that it has so far.

    Attributes:
        slice_index: that of its segment, or None for a snapshot that lies on no slice.
        extent: the segment's range of the first parameter, scaled.
    """

    name: str
    nodes: list[int]
    slice_index: int | None = None
    extent: tuple[float, float] = (0.0, 0.0)

    def overlaps(self, other: "SheetSeed") -> bool:
        """Whether both are segments of one slice, and have states at the same points."""
        if self.slice_index is None or self.slice_index != other.slice_index:
            return False
        return min(self.extent[1], other.extent[1]) > max(self.extent[0], other.extent[0]) + 1e-6


@dataclass
class _Patch:
    """A set of nodes, by their `sites`, with the numbers of its `seeds`."""

    seeds: list[int]
    sites: set[int] = field(default_factory=set)


@dataclass(frozen=True)
class Labels:
    """The sheets of a flood.

    Attributes:
        names: those of the sheets that hold a segment.
        of_nodes, of_seeds: the number of each one's sheet, or -1 if that holds no segment.
        orphans: the nodes of each connected set that holds none, but touches a sheet.
    """

    names: list[str]
    of_nodes: Indices
    of_seeds: Indices
    orphans: list[Indices]


def label(flood: Flood, seeds: list[SheetSeed], declared: list[str]) -> Labels:
    """Returns the sheets. The segments come first among the `seeds`, the most central one first.

    `declared` are the names that the study gives to its branches.
    """
    sources = flood.sources[flood.status == LINKED]
    links = flood.links[flood.status == LINKED]
    growth = _Growth(flood, sources, links)
    segments = [i for i, seed in enumerate(seeds) if seed.slice_index is not None]
    home = growth.grow([(i, seeds[i].nodes) for i in segments])
    for i, seed in enumerate(seeds):
        if seed.slice_index is None:
            home |= growth.grow([(i, seed.nodes)])
    while (left := np.flatnonzero(growth.owners < 0)).size:
        growth.grow([(-1, [int(left[0])])])

    merging = _Merging(growth.patches, seeds, declared)
    owners = growth.owners
    touching = Counter(map(tuple, np.sort([owners[sources], owners[links]], axis=0).T.tolist()))
    merging.merge_touching(touching)
    merging.merge_namesakes()

    roots = np.array([merging.root(patch) for patch in range(len(growth.patches))])
    names = merging.names()
    numbers = np.full(len(roots), -1)
    numbers[list(names)] = np.arange(len(names))
    of_nodes = numbers[roots[owners]]
    of_seeds = np.array([numbers[roots[home[i]]] if i in home else -1 for i in range(len(seeds))])
    beside = np.append(sources[of_nodes[links] >= 0], links[of_nodes[sources] >= 0])
    unnamed = np.unique(roots[owners[beside[of_nodes[beside] < 0]]])
    orphans = [np.flatnonzero(roots[owners] == root) for root in unnamed]
    return Labels(list(names.values()), of_nodes, of_seeds, orphans)


class _Growth:
    """Grows patches by Dijkstra's algorithm.

    Attributes:
        owners: for each node the number of its patch, or -1.
    """

    def __init__(self, flood: Flood, sources: Indices, links: Indices) -> None:
        self._sites = flood.site_of.tolist()
        self.owners = np.full(len(flood.nodes), -1)
        self.patches: list[_Patch] = []
        states = (flood.table >= 0).sum(axis=1)[flood.site_of]
        costs = lengths(flood.nodes.scaled[sources] - flood.nodes.scaled[links]).round(_TIE_DIGITS)
        costs += _OTHER_MULTIPLICITY * (states[sources] != states[links])
        self._neighbours: list[dict[int, float]] = [{} for _ in self._sites]
        for a, b, cost in zip(sources.tolist(), links.tolist(), costs.tolist(), strict=True):
            self._neighbours[a][b] = cost
            self._neighbours[b][a] = cost

    def grow(self, starts: list[tuple[int, list[int]]]) -> dict[int, int]:
        """Grows a patch from the nodes of each seed at once, and returns the patch of each seed.

        A seed whose nodes mostly belong to a patch already joins that one. One with no node gets no
        patch. The number of a seed is -1 if it stands for none.
        """
        home = {}
        heap = []
        for seed, nodes in starts:
            if not nodes:
                continue
            ((patch, _),) = Counter(self.owners[nodes].tolist()).most_common(1)
            if patch < 0:
                patch = len(self.patches)
                self.patches.append(_Patch([]))
            home[seed] = patch
            if seed >= 0:
                self.patches[patch].seeds.append(seed)
            heap += [(0.0, patch, node) for node in nodes if self._take(patch, node)]

        heapq.heapify(heap)
        while heap:
            distance, patch, node = heapq.heappop(heap)
            if distance and not self._take(patch, node):
                continue
            for other, cost in self._neighbours[node].items():
                if self.owners[other] < 0:
                    heapq.heappush(heap, (distance + cost + 1e-300, patch, other))
        return home

    def _take(self, patch: int, node: int) -> bool:
        """Gives a free node to a patch that has none at its site, and tells whether it could."""
        sites = self.patches[patch].sites
        if self.owners[node] >= 0 or self._sites[node] in sites:
            return False
        self.owners[node] = patch
        sites.add(self._sites[node])
        return True


class _Merging:
    """Merges patches, as disjoint sets. Each set is known by its earliest patch, its root."""

    def __init__(self, patches: list[_Patch], seeds: list[SheetSeed], declared: list[str]) -> None:
        self._patches = patches
        self._seeds = seeds
        self._declared = declared
        self._parents = list(range(len(patches)))

    def root(self, patch: int) -> int:
        while self._parents[patch] != patch:
            patch = self._parents[patch]
        return patch

    def _segments(self, patch: int) -> list[SheetSeed]:
        seeds = (self._seeds[i] for i in sorted(self._patches[patch].seeds))
        return [seed for seed in seeds if seed.slice_index is not None]

    def _name(self, patch: int) -> str | None:
        """Returns the name of the patch's first seed, if it has one."""
        seeds = self._patches[patch].seeds
        return self._seeds[min(seeds)].name if seeds else None

    def _merge(self, first: int, second: int) -> None:
        """Merges two sets if they are single-valued together, and have no two declared names."""
        first, second = sorted((self.root(first), self.root(second)))
        a = self._patches[first]
        b = self._patches[second]
        if first == second or not a.sites.isdisjoint(b.sites):
            return
        own = self._segments(first)
        others = self._segments(second)
        if any(x.overlaps(y) for x in own for y in others):
            return
        names = [{x.name for x in side}.intersection(self._declared) for side in (own, others)]
        if all(names) and names[0].isdisjoint(names[1]):
            return
        self._parents[second] = first
        a.sites |= b.sites
        a.seeds += b.seeds

    def merge_touching(self, touching: Counter[tuple[int, int]]) -> None:
        """Merges the pairs that have links: namesakes first, and then those with the most links."""

        def priority(pair: tuple[int, int]) -> tuple[bool, int, tuple[int, int]]:
            first, second = map(self._name, pair)
            return first != second, -touching[pair], pair

        for pair in sorted(touching, key=priority):
            self._merge(*pair)

    def merge_namesakes(self) -> None:
        """Merges sets of one name that do not touch, as are two islands of a declared branch.

        So does a set of snapshots that the model, while it is still poor, cannot reach.
        """
        roots = [patch for patch, parent in enumerate(self._parents) if patch == parent]
        for i, patch in enumerate(roots):
            name = self._name(patch)
            if name in self._declared or (name and not self._segments(patch)):
                for other in roots[:i]:
                    if name == self._name(self.root(other)):
                        self._merge(other, patch)

    def names(self) -> dict[int, str]:
        """Returns the name of each set that has a segment, by its root.

        A set takes the first free name among its segments', and a declared one before any other.
        """
        roots = [i for i, parent in enumerate(self._parents) if i == parent and self._segments(i)]
        names: dict[int, str] = {}
        for root in roots:
            own = [seed.name for seed in self._segments(root)]
            own.sort(key=lambda name: name not in self._declared)
            free = [name for name in own if name not in names.values()]
            if free:
                names[root] = free[0]
        for root in roots:
            if root not in names:
                stem = _stem(self._segments(root)[0].name, self._declared)
                numbered = (f"{stem}{number}" for number in count(2))
                names[root] = next(name for name in numbered if name not in names.values())

        def rank(root: int) -> tuple[int, int]:
            name = names[root]
            order = [i for i, own in enumerate(self._declared) if f"{name}-".startswith(f"{own}-")]
            return min(order, default=len(self._declared)), root

        return {root: names[root] for root in sorted(roots, key=rank)}


def _stem(name: str, declared: list[str]) -> str:
    """Returns how further such names start: "main-" for "main-2", "branch" for "branch3"."""
    if name in declared:
        return f"{name}-"
    stem = name.rstrip("0123456789")
    return stem if stem != name or stem.endswith("-") else f"{name}-"
