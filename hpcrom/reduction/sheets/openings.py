"""Finds where a model's sheets lead to states that it does not hold.

A sheet folds back into another one, and where a real growth rate crosses zero another branch passes
or starts. If the model holds that other sheet, then the distance to it shrinks on the way to the
bifurcation. If the distance does not, the place is an *opening*, which the full model must explore.
So is a set of solutions that belongs to no sheet. Coordinates are scaled to [0, 1], and only
`openings` is collective.
"""

from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Literal

import numpy as np

from hpcrom.parallel.groups import share
from hpcrom.reduction.sheets.survey import Survey
from hpcrom.rom.data import ModelData
from hpcrom.rom.query.guess import lengths
from hpcrom.rom.sheets.atlas import Nodes
from hpcrom.rom.sheets.locator import BASIS_ERROR, Locator
from hpcrom.rom.sheets.walk import ARRIVED, ENDED, walk
from hpcrom.rom.stability.eigenproblem import Eigenpairs
from hpcrom.rom.stability.rates import BranchRates
from hpcrom.study.domain import Array, Indices, Mask

_PLACES_PER_SHEET = 24
"""So many of a sheet's ends are tested, and as many of its crossings, spread far apart."""
_BESIDE = 0.016
_NEARER = 0.25
"""The test is made at this distance from the bifurcation, and at this share of it."""
_SHRINKS = 0.75
"""The distance to the other sheet falls to a half or a quarter there, and must fall below this."""
_CLOSE = 1e-4
_PARTNER = 4.0
"""At the first distance from a fold, the other sheet lies twice as far off as the fold's state. It
must lie within the second multiple of that."""
_LEAST_SHARE = 0.1
"""If a smaller share of a sheet's crossings fails the test, a basis has blurred those."""
_SECANT_STEPS = 3

Kind = Literal["end", "crossing", "orphan"]


@dataclass(frozen=True)
class Opening:
    """A place at which a sheet leads on.

    Attributes:
        beside: solutions of the sheet close by. A crossing has one on each side, if it can.
        growing: at a crossing, how many modes grow on its more stable side.
    """

    kind: Kind
    sheet: int
    point: Array
    beside: Nodes
    growing: int = 0


@np.errstate(all="ignore")
def openings(
    data: ModelData, survey: Survey, pairs: Eigenpairs, *, both_arms: bool
) -> list[list[Opening]]:
    """Returns the openings in groups, each of which may well lie on one bifurcation surface.

    `data` is the model with the survey's atlas, and `pairs` are the rates at the atlas's nodes. In
    each group, the openings that lie most centrally come first. Two arms leave a branch point, and
    with `both_arms` it is open until the model holds them both.
    """
    locator = Locator(data, data.atlases[0])
    at_crossings = partial(_at_crossings, pairs=pairs, arms=2 if both_arms else 1)
    searches = [
        partial(search, locator, survey, sheet)
        for sheet in range(len(survey.labels.names))
        for search in (_at_ends, at_crossings)
    ]
    found = chain.from_iterable(share(survey.flood.world, searches, lambda search: search()))
    groups: dict[tuple[Kind, int, int], list[Opening]] = {}
    for opening in found:
        groups.setdefault((opening.kind, opening.sheet, opening.growing), []).append(opening)
    return [*map(_central_first, groups.values()), *_orphans(locator, survey)]


def _central_first(group: list[Opening]) -> list[Opening]:
    points = np.array([opening.point for opening in group])
    distances = lengths(points - points.mean(axis=0)).round(6)
    return [group[i] for i in np.argsort(distances, kind="stable")]


def _spread(points: Array) -> Indices:
    """Picks up to _PLACES_PER_SHEET of the points by farthest-point sampling."""
    chosen: list[int] = []
    distances = 1 - lengths(points - 0.5)
    while len(chosen) < min(_PLACES_PER_SHEET, len(points)):
        chosen.append(int(distances.round(6).argmax()))
        from_last = lengths(points - points[chosen[-1]])
        distances = from_last if len(chosen) == 1 else np.minimum(distances, from_last)
    return np.unique(np.array(chosen, np.int64))


def _approach(
    locator: Locator, starts: Nodes, points: Array, directions: Array
) -> tuple[Nodes, Mask, Indices]:
    """Walks from the starts to beside these bifurcations, on the sides that the directions give.

    It returns the solutions at the distance _BESIDE, where they were reached, and how many other
    sheets come nearer as the bifurcation does.
    """
    solver = locator.solver
    reached = np.ones(len(points), bool)
    nodes = []
    distances = []
    for distance in (_BESIDE, _NEARER * _BESIDE):
        targets = points + distance * directions
        reached &= ((targets >= 0) & (targets <= 1)).all(axis=1)
        targets = targets.clip(0, 1)
        walks = walk(solver, starts, targets)
        reached &= walks.outcomes == ARRIVED
        starts = walks.nodes
        nodes.append(starts)
        distances.append(_to_other_sheets(locator, starts))
    far, near = distances
    met = np.isfinite(near) & (near <= _SHRINKS * far + BASIS_ERROR * solver.scale)
    return nodes[0], reached, met.sum(axis=0)


def _to_other_sheets(locator: Locator, nodes: Nodes) -> Array:
    """Returns the distances from each solution to the other states at its point.

    They are (sheets, solutions), with the least in the first row, and infinite for no state.
    """
    solver = locator.solver
    own = solver.shared(nodes.clusters, nodes.states)
    distances = []
    for found in locator.follow(nodes.scaled):
        apart = lengths(solver.shared(found.nodes.clusters, found.nodes.states) - own)
        other = found.exists & ~solver.same(found.nodes, nodes)
        distances.append(np.where(other, apart, np.inf))
    return np.sort(distances, axis=0)


def _at_ends(locator: Locator, survey: Survey, sheet: int) -> list[Opening]:
    ends = survey.flood.ends
    own = np.flatnonzero(survey.labels.of_nodes[ends.nodes] == sheet)
    own = own[_spread(ends.points[own])]
    if not len(own):
        return []
    starts = locator.atlas.nodes[np.searchsorted(survey.kept, ends.nodes[own])]
    beside, reached, met = _approach(locator, starts, ends.points[own], ends.normals[own])
    rows = np.flatnonzero(reached & (met == 0))
    if not len(rows):
        return []
    # Beside a cusp all is closer together, and a steep but smooth part may have passed for an end.
    beyond = (ends.points - _NEARER * _BESIDE * ends.normals)[own[rows]].clip(0, 1)
    walks = walk(locator.solver, beside[rows], beyond, precision=_CLOSE)
    to_end = lengths(walks.at_ends().states - walks.nodes.states)
    partnered = _to_other_sheets(locator, walks.nodes)[0] <= _PARTNER * to_end
    rows = rows[(walks.outcomes == ENDED) & ~partnered]
    return [Opening("end", sheet, ends.points[own[i]], beside[np.array([i])]) for i in rows]


def _at_crossings(
    locator: Locator, survey: Survey, sheet: int, pairs: Eigenpairs, *, arms: int
) -> list[Opening]:
    """Tests the links of a sheet along which one real rate changes its sign, for so many arms."""
    atlas = locator.atlas
    growth = pairs.rates.real
    growing = (growth > pairs.errors).sum(axis=1)
    sure = ~(np.abs(growth) <= pairs.errors).any(axis=1) & np.isfinite(growth[:, 0])
    a, b = survey.links.T
    on_sheet = survey.labels.of_nodes[survey.kept[a]] == sheet
    crossed = on_sheet & sure[a] & sure[b] & (growing[b] == growing[a] + 1)
    a = a[crossed]
    b = b[crossed]
    ranks = growing[a]
    values = np.column_stack([growth[a, ranks], growth[b, ranks]])
    offsets = atlas.nodes.scaled[b] - atlas.nodes.scaled[a]
    # The steeper half of the links cross the surface most squarely.
    steepness = np.nan_to_num(np.diff(values)[:, 0] / lengths(offsets))
    if not steepness.any():
        return []
    steep = np.flatnonzero(steepness >= np.median(steepness) * 0.999)
    chosen = steep[_spread(atlas.nodes.scaled[a[steep]])]
    starts = atlas.nodes[a[chosen]]
    points = _zeros(locator, sheet, starts, offsets[chosen], ranks[chosen], values[chosen])

    gradients = atlas.growth.table[ranks[chosen], a[chosen], 1:-1]
    directions = gradients / lengths(gradients)[:, None]
    # The normal of the surface is only known if a node's neighbours have given it a gradient.
    along_links = offsets[chosen] / lengths(offsets[chosen])[:, None]
    unknown = ~(np.einsum("pi,pi->p", directions, along_links) > 0)
    directions[unknown] = along_links[unknown]
    before, reached_before, met_before = _approach(locator, starts, points, -directions)
    beyond = atlas.nodes[b[chosen]]
    after, reached_after, met_after = _approach(locator, beyond, points, directions)
    tested = reached_before & reached_after
    open_ = tested & (met_before + met_after < arms)
    if open_.sum() < _LEAST_SHARE * tested.sum():
        return []
    return [
        Opening(
            "crossing",
            sheet,
            points[i],
            Nodes.joined(after[np.array([i])], before[np.array([i])]),
            int(ranks[chosen[i]]),
        )
        for i in np.flatnonzero(open_)
    ]


def _zeros(
    locator: Locator, sheet: int, starts: Nodes, offsets: Array, ranks: Indices, values: Array
) -> Array:
    """Locates the zeros of the rates of these ranks along links, by regula falsi.

    `values`, (links, 2), has each real part at the start of its link and at the end.
    """
    rates = BranchRates(locator.data, sheet)
    rows = np.arange(len(starts))
    shares = np.tile([0.0, 1.0], (len(starts), 1))
    for step in range(_SECANT_STEPS + 1):
        root = shares[:, 0] - values[:, 0] * (np.diff(shares) / np.diff(values))[:, 0]
        points = starts.scaled + root[:, None] * offsets
        if step < _SECANT_STEPS:
            nodes = walk(locator.solver, starts, points).nodes
            pairs, _, _ = rates.at(nodes.scaled, nodes.clusters, nodes.states, int(ranks.max()) + 1)
            value = np.nan_to_num(pairs.rates[rows, ranks].real)
            side = (value > 0).astype(int)
            shares[rows, side] = root
            values[rows, side] = value
    return np.asarray(points)


def _orphans(locator: Locator, survey: Survey) -> list[list[Opening]]:
    """Returns a group for each set of solutions outside all sheets, with its innermost one."""
    flood = survey.flood
    graph = flood.graph()
    groups = []
    for nodes in survey.labels.orphans:
        innermost = nodes[np.asarray(graph[nodes][:, nodes].sum(axis=1)).argmax(keepdims=True)[0]]
        neighbours = np.append(graph[nodes].indices, graph[:, nodes].tocsc().indices)
        sheet = int(survey.labels.of_nodes[neighbours].max())
        node = flood.nodes[innermost]
        beside = survey.converted(node, locator.solver)
        groups.append([Opening("orphan", sheet, node.scaled[0], beside)])
    return groups
