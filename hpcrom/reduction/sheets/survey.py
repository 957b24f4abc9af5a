"""Surveys the whole box of parameters with a reduced model, and makes its atlas.

The full model has traced a few slices along the first parameter, and cut their branches at the
folds into *segments*. The reduced model continues their states in all directions, to a design of
sites (`flood`). The solutions are then sorted into sheets (`labels`), which are the model's
branches. Coordinates are scaled to [0, 1]. All ranks make the same survey, and share its solves.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.spatial import KDTree

from hpcrom.continuation.diagram import BifurcationDiagram
from hpcrom.continuation.segments import from_centre_out
from hpcrom.errors import ConvergenceError
from hpcrom.parallel.groups import Comm
from hpcrom.reduction.sheets import bounds
from hpcrom.reduction.sheets.flood import AT_AN_END, BEYOND_AN_END, LINKED, LOST, Flood
from hpcrom.reduction.sheets.labels import Labels, SheetSeed, label
from hpcrom.reduction.sheets.shared import shared_solves
from hpcrom.reduction.sheets.sides import on_their_sides
from hpcrom.reduction.snapshot_set import SnapshotSet
from hpcrom.rom.data import ModelData
from hpcrom.rom.query.guess import lengths
from hpcrom.rom.sheets.atlas import Atlas, Bounds, Nodes
from hpcrom.rom.sheets.solver import NodeSolver
from hpcrom.study.domain import Array, Indices, Mask

_LEAST_SPREAD = 1e-3
"""The scale of the states is their spread, but at least this share of their size."""
_REACH = 0.05
"""A snapshot is no seed if the reduced solution misses it by more than this share of the scale."""
_CLEAR = 1e-2
"""Nor is it one if it lies this near to a bifurcation, unless its segment has no other."""
_REFINEMENTS = 4
_MOST_THIN = 200
_OPPOSITE = -0.3
"""A sheet is thin at a node if the normals of two ends beside it have a cosine below this."""
_STRIDE = 0.7
"""New sites follow a thin sheet by this share of the distance between sites."""


@dataclass(frozen=True)
class Survey:
    """The sheets of one family of states.

    Attributes:
        parents: as in `Atlas`.
        design: the numbers of the sites that are spread over the box, in the order given.
        thin: the nodes at which a sheet is narrower than the distance between sites.
        of_snapshots: the number of each snapshot's sheet.
        of_segments: that of each segment of the family, by its place among the diagram's.
    """

    flood: Flood
    labels: Labels
    parents: Indices
    design: Indices
    thin: Indices
    of_snapshots: Indices
    of_segments: dict[int, int]

    @cached_property
    def kept(self) -> Indices:
        """The flood's nodes that lie on a sheet. They are those of the atlas, in this order."""
        return np.flatnonzero(self.labels.of_nodes >= 0)

    @cached_property
    def atlas(self) -> Atlas:
        """The atlas in the clusters that were surveyed. It has no bounds on the growth rates."""
        flood = self.flood
        kept = self.kept
        sheets = np.arange(len(self.labels.names))
        node_at = np.full((len(sheets), len(flood.sites)), -1)
        node_at[self.labels.of_nodes[kept], flood.site_of[kept]] = np.arange(len(kept))
        insides = [self.labels.of_nodes == sheet for sheet in sheets]
        irregular = [bounds.irregular_sites(flood, inside, self.thin) for inside in insides]
        presence = [bounds.presence(flood, *own) for own in zip(insides, irregular, strict=True)]
        return Atlas(
            branches=sheets,
            parents=self.parents,
            sites=flood.sites,
            node_at=node_at,
            nodes=flood.nodes[kept],
            scale=flood.solver.scale,
            presence=Bounds(np.array(presence)),
            irregular=np.array(irregular),
            curvatures=bounds.curvatures(flood)[kept],
            separation=Bounds(bounds.separation(flood).table[kept]),
            growth=Bounds(Bounds.unknown(len(kept), flood.sites.shape[1]).table[None]),
        )

    @cached_property
    def links(self) -> Indices:
        """(links, 2): the neighbours on each sheet, in both orders, numbered as in the atlas."""
        flood = self.flood
        linked = flood.status == LINKED
        pairs = np.column_stack([flood.sources[linked], flood.links[linked]])
        first, second = self.labels.of_nodes[pairs].T
        pairs = np.searchsorted(self.kept, pairs[(first == second) & (first >= 0)])
        return np.unique(np.vstack([pairs, pairs[:, ::-1]]), axis=0)

    def clearances(self, scaled: Array) -> Array:
        """Returns the distance from each point to the edge of any sheet, roughly, and at most 1."""
        ends = self.flood.ends
        if not len(ends.points) or not len(scaled):
            return np.ones(len(scaled))
        distances, nearest = KDTree(ends.points).query(scaled)
        normal = np.einsum("pi,pi->p", scaled - ends.points[nearest], ends.normals[nearest])
        # Far along the edge, its tangent plane says little.
        return np.asarray(np.maximum(np.abs(normal), distances**4).clip(max=1))

    def lost(self) -> tuple[Indices, Indices]:
        """Returns the sheets and the sites to which continuation failed, with no end on the way."""
        flood = self.flood
        edges = np.flatnonzero(flood.status == LOST)
        pairs = np.column_stack([self.labels.of_nodes[flood.sources[edges]], flood.targets[edges]])
        known = np.flatnonzero(np.isin(flood.status, (LINKED, AT_AN_END, BEYOND_AN_END)))
        answered = np.zeros((len(self.labels.names) + 1, len(flood.sites)), bool)
        answered[self.labels.of_nodes[flood.sources[known]], flood.targets[known]] = True
        answered[self.labels.of_nodes, flood.site_of] = True
        answered[-1] = True
        sheets, sites = np.unique(pairs[~answered[pairs[:, 0], pairs[:, 1]]], axis=0).T
        return sheets, sites

    def atlas_in(self, data: ModelData) -> Atlas:
        """Collective. Returns the atlas for the surveyed model with other numbers of modes."""
        width = max(cluster.operator.size for cluster in data.clusters)
        solver = NodeSolver(data, self.atlas.scale, width, self.atlas.branches)
        return replace(self.atlas, nodes=self.converted(self.atlas.nodes, solver))

    @np.errstate(all="ignore")
    def converted(self, nodes: Nodes, solver: NodeSolver) -> Nodes:
        """Collective. Returns nodes of the flood as solutions of the model with this solver."""
        old = self.flood.solver
        new = solver.nodes(nodes.scaled, nodes.clusters, np.ones((len(nodes), 1)))
        for k, rows in solver.by_cluster(nodes.clusters):
            before = old.data.clusters[k].frame
            after = solver.data.clusters[k].frame
            assert before is not None and after is not None
            matrix = before[:, 1:].T @ after[:, 1:]
            n_old, n_new = (1 + count for count in matrix.shape)
            new.states[rows, 1:n_new] = nodes.states[rows, 1:n_old] @ matrix
            new.tangents[rows, :, 1:n_new] = nodes.tangents[rows, :, 1:n_old] @ matrix
        settle = partial(solver.settle, reach=_REACH * old.scale)
        solved, good = shared_solves(self.flood.world, solver, new, settle)
        new[good] = solved[good]
        return new


@np.errstate(all="ignore")
def survey(
    world: Comm,
    data: ModelData,
    snapshots: SnapshotSet,
    diagram: BifurcationDiagram,
    design: Array,
    declared: dict[str, str | None],
) -> Survey:
    """Collective. Surveys the model of these snapshots at their sites, and at those of `design`.

    `declared` has the names that the study gives to its branches, each with that of its parent.
    """
    solver = _solver(data, snapshots)
    known = replace(solver.snapshots, scaled=snapshots.scaled)
    flood = Flood(world, solver, design, capacity=len(snapshots.regions))
    design_sites = flood.add_sites(design)

    names = list(snapshots.regions)
    segments = _segments_of(snapshots, diagram)
    limits = np.array([region.limits for region in snapshots.regions.values()])[snapshots.branches]
    linear = all(cluster.operator.linear for cluster in data.clusters)
    nodes = _seed(flood, known, _candidates(snapshots, segments, linear=linear), limits)
    thin = np.empty(0, np.int64)
    if linear and len(names) == 1:
        _solve_everywhere(flood, known, limits[0])
    else:
        flood.spread()
        thin = _refine(flood)
        flood.drop_slips()

    places = _by_centrality(
        diagram, [i for i, own in enumerate(diagram.segments) if own.name in names]
    )
    seeds = []
    for i in places:
        segment = diagram.segments[i]
        own = nodes[(segments == i) & (nodes >= 0)].tolist()
        seeds.append(SheetSeed(segment.name, own, segment.slice_index, segment.extent))
    apart = np.flatnonzero((segments < 0) & (nodes >= 0))
    seeds += [SheetSeed(names[snapshots.branches[i]], [int(nodes[i])]) for i in apart]
    labels = label(flood, seeds, list(declared))
    numbers: dict[str | None, int] = {name: i for i, name in enumerate(labels.names)}
    parents = np.array([numbers.get(declared.get(name), -1) for name in labels.names], np.int64)
    labels = on_their_sides(flood, labels, seeds, parents)

    sheets = _nearest_sheets(flood, labels, known)
    own_sheets = np.where(nodes >= 0, labels.of_nodes[nodes], -1)
    sheets = np.where(own_sheets >= 0, own_sheets, sheets)
    of_segments = {}
    for i, sheet in zip(places, labels.of_seeds.tolist(), strict=False):
        if sheet < 0:
            sheet = int(np.bincount(sheets[segments == i], minlength=1).argmax())
        of_segments[i] = sheet
        sheets[segments == i] = sheet
    return Survey(flood, labels, parents, design_sites, thin, sheets, of_segments)


def _solver(data: ModelData, snapshots: SnapshotSet) -> NodeSolver:
    states = snapshots.coordinates.l2.T
    spread = 2 * lengths(states - states.mean(axis=0)).max()
    scale = np.max([spread, _LEAST_SPREAD * lengths(states).max(), data.floors.state])
    width = max(own.operator.size for own in data.clusters)
    return NodeSolver(data, float(scale), width, np.arange(len(data.branches)))


def _segments_of(snapshots: SnapshotSet, diagram: BifurcationDiagram) -> Indices:
    """Returns the place of each snapshot's segment among the diagram's, or -1 if it has none."""
    places = {id(segment): i for i, segment in enumerate(diagram.segments)}
    names = list(snapshots.regions)
    segments = np.full(len(snapshots.points), -1)
    for i in np.flatnonzero(snapshots.slices >= 0).tolist():
        segments[i] = places[
            id(diagram.branches[names[snapshots.branches[i]]][snapshots.slices[i]])
        ]
    return segments


def _by_centrality(diagram: BifurcationDiagram, places: list[int]) -> list[int]:
    """Orders these segments of the diagram by their slices: the first ones from the centre out."""
    first = diagram.slices[: len(diagram.slices) - diagram.added]
    ranks = {index: rank for rank, index in enumerate(from_centre_out(first))}
    return sorted(places, key=lambda i: ranks.get(own := diagram.segments[i].slice_index, own))


def _candidates(snapshots: SnapshotSet, segments: Indices, *, linear: bool) -> Mask:
    """Tells which snapshots are to be seeds. Linear equations need only one on each segment."""
    clearances = snapshots.clearances[:, 1]
    chosen = np.zeros(len(segments), bool) if linear else clearances >= _CLEAR
    for segment in np.unique(segments[segments >= 0]).tolist():
        own = np.flatnonzero(segments == segment)
        chosen[own[clearances[own].round(9).argmax()]] = True
    return chosen


def _seed(flood: Flood, known: Nodes, chosen: Mask, limits: Array) -> Indices:
    """Adds the reduced solutions at the chosen snapshots, and returns each one's node or -1."""
    rows = np.flatnonzero(chosen)
    settle = partial(flood.solver.settle, reach=_REACH * flood.solver.scale)
    solved, good = shared_solves(flood.world, flood.solver, known[rows], settle)
    rows = rows[good]
    nodes = np.full(len(known), -1)
    nodes[rows] = flood.add_nodes(solved[good], flood.add_sites(known.scaled[rows]), limits[rows])
    return nodes


def _solve_everywhere(flood: Flood, known: Nodes, limits: Array) -> None:
    """Solves linear equations at all sites. They have one solution, which any start reaches."""
    lams = flood.sites[:, 0]
    sites = np.flatnonzero((flood.table[:, 0] < 0) & (lams >= limits[0]) & (lams <= limits[1]))
    _, nearest = KDTree(known.scaled).query(flood.sites[sites])
    nodes = known[nearest]
    nodes.scaled[:] = flood.sites[sites]
    nodes, good = shared_solves(flood.world, flood.solver, nodes, flood.solver.correct)
    flood.add_nodes(nodes[good], sites[good], np.tile(limits, (int(good.sum()), 1)))
    flood.link_all()


def _refine(flood: Flood) -> Indices:
    """Adds sites along the thin parts of the sheets, as towards a cusp. Returns the thin nodes."""
    random = np.random.default_rng(0)
    dimension = flood.sites.shape[1]
    seen = np.empty(0, np.int64)
    for level in range(_REFINEMENTS + 1):
        thin, middles, normals = _thin_nodes(flood)
        new = np.flatnonzero(~np.isin(thin, seen))[:_MOST_THIN]
        if not len(new) or level == _REFINEMENTS:
            break
        seen = thin
        distances, _ = KDTree(flood.sites).query(middles[new], 2 * dimension)
        directions = random.normal(size=(len(new), dimension - 1, dimension))
        across = np.einsum("pki,pi->pk", directions, normals[new])
        directions -= across[:, :, None] * normals[new, None]
        steps = directions * (_STRIDE * distances[:, -1:] / lengths(directions))[:, :, None]
        points = middles[new, None] + np.concatenate([steps, -steps], axis=1)
        flood.add_sites(points.reshape(-1, dimension).clip(0, 1).round(6), local=True)
        flood.spread()
    return thin


def _thin_nodes(flood: Flood) -> tuple[Indices, Array, Array]:
    """Returns the nodes with ends on opposite sides, and the middle and normal between those."""
    ends = flood.ends
    order = np.argsort(ends.nodes, kind="stable")
    nodes, firsts, counts = np.unique(ends.nodes[order], return_index=True, return_counts=True)
    thin = []
    middles = []
    normals = []
    for node, first, count in zip(nodes.tolist(), firsts.tolist(), counts.tolist(), strict=True):
        if count < 2:
            continue
        own = order[first : first + count]
        cosines = ends.normals[own] @ ends.normals[own].T
        if cosines.min() < _OPPOSITE:
            a, b = own[list(np.unravel_index(cosines.argmin(), cosines.shape))]
            normal = ends.normals[a] - ends.normals[b]
            normal /= np.linalg.norm(normal)
            point = flood.nodes.scaled[node]
            heights = [ends.normals[i] @ (point - ends.points[i]) for i in (a, b)]
            thin.append(node)
            middles.append(point + 0.5 * (heights[1] - heights[0]) * normal)
            normals.append(normal)
    shape = len(thin), flood.sites.shape[1]
    return np.array(thin, np.int64), np.reshape(middles, shape), np.reshape(normals, shape)


def _nearest_sheets(flood: Flood, labels: Labels, known: Nodes) -> Indices:
    """Returns for each snapshot the sheet of the nearest node, in state and in parameters."""
    solver = flood.solver
    named = np.flatnonzero(labels.of_nodes >= 0)
    if not len(named):
        raise ConvergenceError(
            "the reduced equations have no solution at any snapshot; leave out the keys that cut "
            "the bases short, such as basis.size"
        )
    nodes = np.hstack([flood.values[named] / solver.scale, flood.nodes.scaled[named]])
    states = solver.shared(known.clusters, known.states) / solver.scale
    _, nearest = KDTree(nodes).query(np.hstack([states, known.scaled]))
    return labels.of_nodes[named[nearest]]
