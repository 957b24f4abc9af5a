"""Spreads the solutions of the reduced model over a set of sites, by continuation.

*Sites* are points of the unit box of scaled parameters, and each has a few neighbours. A *node* is
a solution at a site. An *edge* leads from a node to a neighbouring site. Starting from the
snapshots, every edge is followed until it either gives a node at that site or meets an end of its
sheet. No names are involved, so no parameter plays a special part.

Most edges lead to a node that is known already. The tangents show that with no solve: each of the
two nodes predicts the other, far better than it predicts any third one. Only the other edges are
walked, in waves, and a wave takes one edge into each site from each connected set of nodes.

Every rank holds the same flood. They share the walks of each wave, so `spread` is collective.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from hpcrom.parallel.groups import Comm
from hpcrom.reduction.sheets.shared import shared_walks
from hpcrom.rom.query.guess import lengths
from hpcrom.rom.sheets.atlas import Nodes
from hpcrom.rom.sheets.locator import BASIS_ERROR
from hpcrom.rom.sheets.solver import NodeSolver
from hpcrom.rom.sheets.walk import ARRIVED, BLUR, ENDED, Walks, walk
from hpcrom.study.domain import Array, Indices, Mask

OPEN, HARD, LINKED, AT_AN_END, BEYOND_AN_END, LOST = range(6)
"""An edge is yet to be tried; or needs more than a step or two; or leads to a node; or has met an
end; or leads to a site that a neighbouring node's end has cut off; or could not be followed."""
_SITE_DIGITS = 9
_QUICK_STEPS = 3
_MOST_LOST = 2
"""Once so many walks into a site are lost, the others from the same set of nodes are not tried."""
_CLEARLY_NEAREST = 0.25
_TRAPEZOID = 0.25
_BEND = 0.7
_LEAST_BEND = 0.05
"""Two nodes are linked if each misses the other by less than the first share of that one's distance
to a third; if the trapezoidal rule misses by less than the second share of the change in the
tangent; and if that change is below the third share of the tangent, plus the last of the scale."""
_DENSE_UP_TO = 3
"""With more parameters, neighbours lie too far apart for the trapezoidal rule, and are too many
to walk to each."""
_PRECISION = 0.04
"""An end is sought to this share of the distance between sites, since no bound could use more."""
_EDGES_AT_ONCE = 4096


@dataclass
class Ends:
    """The ends of sheets that walks have met, with a row for each in every array.

    Attributes:
        nodes: the numbers of the nodes from which the walks set out.
        points, normals: where the sheet ends, and the unit normal of its edge, into the sheet.
    """

    nodes: Indices
    points: Array
    normals: Array


class Flood:
    """The sites, the nodes and the edges so far.

    Attributes:
        pairs: (pairs, 2), the neighbouring sites, in both orders.
        table: (sites, most nodes at a site), their numbers, or -1.
        site_of, limits, gaps: for each node its site; the range of the first parameter in which it
            was asked for; and its distance to the nearest other node at its site.
        values, slopes: the states and the tangents of the nodes, in the shared coordinates.
        sources, targets, status: for each edge its node, its site, and what is known of it.
        links, misses: for a LINKED edge, the node that it leads to, and its prediction's error.
    """

    def __init__(self, world: Comm, solver: NodeSolver, design: Array, capacity: int) -> None:
        """`design` has the first sites. Walks add no node to a site that has `capacity` of them.

        That is the number of branches that the full model has shown. A poor reduced model has
        many false solutions, and one jump on to those would spread them all over the box.
        """
        self._capacity = capacity
        self.world = world
        self.solver = solver
        self._design = KDTree(design)
        self._numbers: dict[bytes, int] = {}
        count = design.shape[1]
        self._precision = max(_PRECISION * len(design) ** (-1 / count), BLUR)
        self.sites: Array = np.empty((0, count))
        self.pairs: Indices = np.empty((0, 2), np.int64)
        self.table: Indices = np.empty((0, 1), np.int64)

        self.nodes = solver.snapshots[np.arange(0)]
        self.site_of: Indices = np.empty(0, np.int64)
        self.limits: Array = np.empty((0, 2))
        self.gaps: Array = np.empty(0)
        self.values = solver.shared(self.nodes.clusters, self.nodes.states)
        self.slopes = solver.shared(self.nodes.clusters, self.nodes.tangents)

        self.sources: Indices = np.empty(0, np.int64)
        self.targets: Indices = np.empty(0, np.int64)
        self.status: Indices = np.empty(0, np.int64)
        self.links: Indices = np.empty(0, np.int64)
        self.misses: Array = np.empty(0)
        self._walked: Mask = np.empty(0, bool)
        self._stale: Mask = np.empty(0, bool)
        self.ends = Ends(np.empty(0, np.int64), np.empty((0, count)), np.empty((0, count)))
        self.add_sites(design)

    def add_sites(self, points: Array, *, local: bool = False) -> Indices:
        """Adds those of the points that are new, and returns the number of each one's site.

        The neighbours of a site are the nearest ones of the design, and a few of all the sites. A
        `local` one takes more of the latter, since it lies among sites that are denser.
        """
        first = len(self.sites)
        keys = [row.tobytes() for row in points.round(_SITE_DIGITS) + 0.0]
        numbers = np.array([self._numbers.setdefault(key, len(self._numbers)) for key in keys], int)
        new, rows = np.unique(numbers[numbers >= first], return_index=True)
        if not len(new):
            return numbers
        self.sites = np.vstack([self.sites, points[numbers >= first][rows]])
        self.table = np.pad(self.table, ((0, len(new)), (0, 0)), constant_values=-1)

        many = 2 * points.shape[1] + 3
        _, of_design = self._design.query(self.sites[new], min(many, self._design.n))
        _, of_all = KDTree(self.sites).query(self.sites[new], many if local else 3)
        if not first:
            self._design_sites = numbers
        neighbours = np.hstack([self._design_sites[of_design], of_all])
        pairs = np.column_stack([new.repeat(neighbours.shape[1]), neighbours.ravel()])
        pairs = pairs[pairs[:, 0] != pairs[:, 1]]
        pairs = np.unique(np.vstack([pairs, pairs[:, ::-1]]), axis=0)
        self.pairs = np.vstack([self.pairs, pairs])
        self._add_edges(pairs, first_node=0)
        return numbers

    def _add_edges(self, pairs: Indices, first_node: int) -> None:
        """Adds an edge along each pair of sites, from each node of at least this number."""
        rows, columns = np.nonzero(self.table[pairs[:, 0]] >= first_node)
        sources = self.table[pairs[rows, 0], columns]
        targets = pairs[rows, 1]
        low, high = self.limits[sources].T
        wanted = (self.sites[targets, 0] >= low) & (self.sites[targets, 0] <= high)
        count = int(wanted.sum())
        self.sources = np.append(self.sources, sources[wanted])
        self.targets = np.append(self.targets, targets[wanted])
        self.status = np.append(self.status, np.full(count, OPEN))
        self.links = np.append(self.links, np.full(count, -1))
        self.misses = np.append(self.misses, np.zeros(count))
        self._walked = np.append(self._walked, np.zeros(count, bool))
        self._stale = np.append(self._stale, np.ones(count, bool))

    def add_nodes(
        self, nodes: Nodes, sites: Indices, limits: Array, capacity: float = np.inf
    ) -> Indices:
        """Adds those solutions that are new at their sites, and returns the number of each.

        It is -1 for a new one whose site has `capacity` nodes already.
        """
        numbers = np.full(len(nodes), -1)
        refused = np.zeros(len(nodes), bool)
        first = len(self.nodes)
        while (left := np.flatnonzero((numbers < 0) & ~refused)).size:
            for column in self.table[sites[left]].T:
                rows = np.flatnonzero((column >= 0) & (numbers[left] < 0))
                same = self.solver.same(nodes[left[rows]], self.nodes[column[rows]])
                numbers[left[rows[same]]] = column[rows[same]]
            # Of those that are left at one site, the first is new. The others may equal it.
            refused = (numbers < 0) & ((self.table[sites] >= 0).sum(axis=1) >= capacity)
            left = np.flatnonzero((numbers < 0) & ~refused)
            new = left[np.unique(sites[left], return_index=True)[1]]
            numbers[new] = len(self.nodes) + np.arange(len(new))
            self._append(nodes[new], sites[new], limits[new])

        changed = np.zeros(len(self.sites), bool)
        changed[self.site_of[first:]] = True
        self._update_gaps(np.flatnonzero(changed))
        self._stale |= changed[self.targets] | changed[self.site_of[self.sources]]
        self._add_edges(self.pairs[changed[self.pairs[:, 0]]], first)
        return numbers

    def _append(self, nodes: Nodes, sites: Indices, limits: Array) -> None:
        """Adds new nodes, of which no two have the same site."""
        columns = (self.table[sites] >= 0).sum(axis=1)
        if columns.max(initial=0) == self.table.shape[1]:
            self.table = np.pad(self.table, ((0, 0), (0, 1)), constant_values=-1)
        self.table[sites, columns] = len(self.nodes) + np.arange(len(nodes))
        nodes.scaled[:] = self.sites[sites]
        self.nodes = Nodes.joined(self.nodes, nodes)
        self.site_of = np.append(self.site_of, sites)
        self.limits = np.vstack([self.limits, limits])
        self.gaps = np.append(self.gaps, np.full(len(nodes), np.inf))
        self.values = np.vstack([self.values, self.solver.shared(nodes.clusters, nodes.states)])
        self.slopes = np.vstack([self.slopes, self.solver.shared(nodes.clusters, nodes.tangents)])

    def _update_gaps(self, sites: Indices) -> None:
        nodes = self.table[sites]
        nodes = nodes[nodes >= 0]
        _, self.gaps[nodes] = self.rivals(nodes)

    def rivals(self, nodes: Indices) -> tuple[Indices, Array]:
        """Returns for each node the nearest other one at its site, and its distance or infinity."""
        others = self.table[self.site_of[nodes]]
        return self._nearest(self.values[nodes], np.where(others == nodes[:, None], -1, others))

    def _nearest(self, values: Array, candidates: Indices) -> tuple[Indices, Array]:
        """Returns for each row of values the nearest node of its candidates, and its distance."""
        distances = np.column_stack([lengths(self.values[own] - values) for own in candidates.T])
        distances[candidates < 0] = np.inf
        best = distances.argmin(axis=1)
        rows = np.arange(len(values))
        return candidates[rows, best], distances[rows, best]

    @np.errstate(all="ignore")
    def spread(self) -> None:
        """Follows all edges. Those that need many steps wait until no others are left."""
        while True:
            self._link_by_tangents()
            quick = bool((self.status == OPEN).any())
            waiting = np.flatnonzero(self.status == (OPEN if quick else HARD))
            if not len(waiting):
                return
            _, components = connected_components(self.graph(), directed=False)
            groups = components[self.sources] * len(self.sites) + self.targets
            distances = lengths(self.offsets(waiting)).round(_SITE_DIGITS)
            waiting = waiting[np.argsort(distances, kind="stable")]
            # With many neighbours, one walk into each site soon connects all that can be.
            keys = self.targets if self.sites.shape[1] > _DENSE_UP_TO else groups
            edges = waiting[np.unique(keys[waiting], return_index=True)[1]]
            self._walk(edges, groups, quick=quick)

    def offsets(self, edges: Indices) -> Array:
        """Returns the way along each of these edges, from its node to its site."""
        return np.asarray(self.sites[self.targets[edges]] - self.nodes.scaled[self.sources[edges]])

    def graph(self, among: Mask | bool = True) -> sparse.csr_matrix:
        """Returns the links `among` the marked edges, as a matrix that need not be symmetric."""
        linked = (self.status == LINKED) & among
        entries = np.ones(linked.sum()), (self.sources[linked], self.links[linked])
        return sparse.csr_matrix(entries, shape=(len(self.nodes), len(self.nodes)))

    def _link_by_tangents(self) -> None:
        """Judges the edges that were not walked again, if there is a new node at either end."""
        stale = np.flatnonzero(self._stale & ~self._walked & (self.status != BEYOND_AN_END))
        self._stale[:] = False
        components = None
        if self.sites.shape[1] > _DENSE_UP_TO:
            _, components = connected_components(self.graph(), directed=False)
            self._link_within()
        for first in range(0, len(stale), _EDGES_AT_ONCE):
            edges = stale[first : first + _EDGES_AT_ONCE]
            self.status[edges[self.status[edges] == LINKED]] = OPEN
            edges = edges[self.table[self.targets[edges], 0] >= 0]
            links, misses, linked = self._judge(edges, components)
            self.status[edges[linked]] = LINKED
            self.links[edges[linked]] = links[linked]
            self.misses[edges[linked]] = misses[linked]

    def _link_within(self) -> None:
        """Links each waiting edge to the node that is connected to its own already, if one is.

        With many parameters a site has dozens of neighbours, and walks to all would tell no more.
        Each node at the edge's start must have just one such partner at its end, and vice versa.
        """
        # A link to a site with fewer states may have slipped from an arm on to its parent.
        counts = (self.table >= 0).sum(axis=1)
        level = counts[self.site_of[self.sources]] == counts[self.targets]
        _, components = connected_components(self.graph(level), directed=False)

        edges = np.flatnonzero(np.isin(self.status, (OPEN, HARD)))
        sources = self.sources[edges]
        owners = np.where(self.table >= 0, components[self.table], -1)
        ordered = np.sort(owners, axis=1)
        distinct = ((np.diff(ordered, axis=1) > 0) | (ordered[:, 1:] < 0)).all(axis=1)
        targets = self.targets[edges]
        alike = distinct[targets] & (ordered[targets] == ordered[self.site_of[sources]]).all(axis=1)
        edges = edges[alike]
        sources = sources[alike]
        columns = (owners[targets[alike]] == components[sources, None]).argmax(axis=1)
        self.links[edges] = self.table[targets[alike], columns]
        self.status[edges] = LINKED
        self._walked[edges] = True
        moves = np.einsum("pi,pin->pn", self.offsets(edges), self.slopes[sources])
        self.misses[edges] = lengths(self.values[sources] + moves - self.values[self.links[edges]])

    def _judge(self, edges: Indices, components: Indices | None) -> tuple[Indices, Array, Mask]:
        """Returns each edge's likeliest node, the error of the prediction, and if they are linked.

        If the `components` of the nodes are given, the trapezoidal rule is not asked of two nodes
        that are connected already.
        """
        scale = self.solver.scale
        a = self.sources[edges]
        offsets = self.offsets(edges)
        forward = np.einsum("pi,pin->pn", offsets, self.slopes[a])
        b, misses = self._nearest(self.values[a] + forward, self.table[self.targets[edges]])
        backward = np.einsum("pi,pin->pn", offsets, self.slopes[b])
        change = self.values[b] - self.values[a]
        nearest = misses <= _CLEARLY_NEAREST * self.gaps[b]
        nearest &= lengths(change - backward) <= _CLEARLY_NEAREST * self.gaps[a]

        bend = lengths(backward - forward)
        defect = lengths(change - 0.5 * (forward + backward))
        smooth = defect <= _TRAPEZOID * bend + BASIS_ERROR * scale
        larger = np.maximum(lengths(forward), lengths(backward))
        smooth &= bend <= _BEND * larger + _LEAST_BEND * scale * lengths(offsets)
        if components is not None:
            smooth |= components[a] == components[b]
        return b, misses, nearest & smooth

    def _walk(self, edges: Indices, groups: Indices, *, quick: bool) -> None:
        """Walks along these edges. Those with the same entry of `groups` would fare alike."""
        starts = self.nodes[self.sources[edges]]
        targets = self.sites[self.targets[edges]]

        def walk_some(rows: Indices) -> Walks:
            if quick:
                return walk(self.solver, starts[rows], targets[rows], max_steps=_QUICK_STEPS)
            return walk(self.solver, starts[rows], targets[rows], precision=self._precision)

        walks = shared_walks(self.world, self.solver, starts, walk_some)
        if quick:
            too_long = np.isin(groups, groups[edges[walks.outcomes != ARRIVED]])
            self.status[too_long & (self.status == OPEN)] = HARD
        else:
            ended = walks.outcomes == ENDED
            self._walked[edges] = True
            self.status[edges] = np.where(ended, AT_AN_END, LOST)
            self.ends = Ends(
                np.append(self.ends.nodes, self.sources[edges[ended]]),
                np.vstack([self.ends.points, walks.ends[ended]]),
                np.vstack([self.ends.normals, walks.normals()[ended]]),
            )
            self._skip_beyond(edges[ended])

        arrived = walks.outcomes == ARRIVED
        done = edges[arrived]
        self.status[done] = LINKED
        self._walked[done] = True
        found = walks.nodes[arrived]
        predicted = self.solver.shared(starts.clusters, starts.predict(targets))[arrived]
        self.misses[done] = lengths(self.solver.shared(found.clusters, found.states) - predicted)
        lost, counts = np.unique(groups[self.status == LOST], return_counts=True)
        self.status[(self.status == HARD) & np.isin(groups, lost[counts >= _MOST_LOST])] = LOST
        limits = self.limits[self.sources[done]]
        links = self.add_nodes(found, self.targets[done], limits, self._capacity)
        self.links[done] = links
        self.status[done[links < 0]] = LOST

    def _skip_beyond(self, ended: Indices) -> None:
        """Marks the edges that lead to the same sites as these, from nodes up to two links away."""
        hard = np.flatnonzero(self.status == HARD)
        if not (len(ended) and len(hard)):
            return
        graph = self.graph()
        graph = graph + graph.T + sparse.identity(len(self.nodes))
        entries = np.ones(len(ended)), (self.targets[ended], self.sources[ended])
        near = sparse.csr_matrix(entries, shape=(len(self.sites), len(self.nodes))) @ graph @ graph
        beyond = np.asarray(near[self.targets[hard], self.sources[hard]]).ravel() > 0
        self.status[hard[beyond]] = BEYOND_AN_END

    def drop_slips(self) -> None:
        """Removes the links whose way back leads to a third node.

        A walk along the arm of a pitchfork may pass its end, on to the branch that it forks from.
        """
        linked = np.flatnonzero(self.status == LINKED)
        sources = self.sources[linked]
        links = self.links[linked]
        keys = sources * len(self.sites) + self.targets[linked]
        order = np.argsort(keys)
        reverse = links * len(self.sites) + self.site_of[sources]
        back = order[np.searchsorted(keys, reverse, sorter=order).clip(max=max(len(keys) - 1, 0))]
        slipped = (keys[back] == reverse) & (links[back] != sources)
        self.status[linked[slipped]] = BEYOND_AN_END

    def link_all(self) -> None:
        """Links each edge to the one node at its site, as is right for linear equations."""
        self.links = self.table[self.targets, 0]
        self.status = np.where(self.links >= 0, LINKED, LOST)
        self.misses[:] = np.inf
