"""Finds which sheets exist at a point, and their states there.

Most points lie well inside a sheet or well outside it, as the bounds of the `Atlas` show. There the
nearest node predicts the state. At any other point all sheets that may exist are followed from
their nearest nodes. Two of them may then arrive at one state, as they do beside a cut. So the
distinct states are shared out among the sheets, and each state is the answer of exactly one.
"""

from dataclasses import dataclass, replace

import numpy as np

from hpcrom.rom.data import ModelData
from hpcrom.rom.query.guess import lengths
from hpcrom.rom.sheets.atlas import Atlas, Nodes
from hpcrom.rom.sheets.solver import NodeSolver
from hpcrom.rom.sheets.walk import ARRIVED, ENDED, LOST, Walks, walk
from hpcrom.study.domain import Array, Indices, Mask

ABSENT, IN_DOUBT = -2, -1
BASIS_ERROR = 1e-3
"""Two clusters may give one state with a difference of this share of the scale."""
CHANGE_OF_BASIS = 0.02
"""Beside an end, they may differ by this share."""
_CURVATURE_MARGIN = 2.0
_SHARE_OF_SEPARATION = 0.25
"""A solution may miss its prediction by the first factor times the expected error, but by no more
than the second share of its distance to another sheet."""
AT_BIFURCATION = 1e-5
"""A point this near to an end is at that end, since two bases place it with such a difference."""
_STARTS = 4
"""A sheet in doubt is followed from so many nodes, since a straight way may leave a bent sheet."""
_SQUARELY = 0.4
"""One that meets the edge at an angle with this sine would not come back before the next site."""
_POINTS_AT_ONCE = 1024
_CERTAIN = -1e3
_IMPOSSIBLE = 1e6
"""The costs of giving a state to a sheet whose bounds have promised it, and to one that has not
arrived at it. All other costs are distances of order 1."""


@dataclass(frozen=True)
class Predictions:
    """What the bounds say of one sheet at some points.

    Attributes:
        signs: 1 where the sheet surely exists, -1 where it surely does not, and otherwise 0.
        sites: the number of the nearest site.
        nodes: that of the sheet's node there. It is only valid where the sign is 1.
        reach: how far from that node's prediction a solution is sure to be this sheet's. It is
            negative where no distance is.
        growth: the sign of the leading growth rate, or 0 if that is in doubt.
    """

    signs: Array
    sites: Indices
    nodes: Indices
    reach: Array
    growth: Array


@dataclass(frozen=True)
class Found:
    """One sheet at some points.

    Attributes:
        exists: where it has a state. Only there are the `nodes` valid.
        lost: where it has none, though no end was met on the way.
        regular: where it has a state that is not at its end, and so can start a walk.
    """

    exists: Mask
    lost: Mask
    regular: Mask
    nodes: Nodes


@dataclass(frozen=True)
class _Plan:
    """Some walks, each to one of the `points`, on one of the `sheets`, from one of the `nodes`.

    Attributes:
        certain: whether the bounds promise that the sheet exists there.
        spare: whether it is only needed if the walk from the nearest node decides nothing.
    """

    points: Indices
    sheets: Indices
    nodes: Indices
    certain: Mask
    spare: Mask

    def __getitem__(self, rows: Mask | Indices) -> "_Plan":
        return _Plan(*(column[rows] for column in vars(self).values()))

    @classmethod
    def joined(cls, parts: list["_Plan"]) -> "_Plan":
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*map(np.concatenate, columns))


class Locator:
    """The sheets of one atlas. Points are in scaled coordinates, and lie in the unit box."""

    def __init__(self, data: ModelData, atlas: Atlas) -> None:
        self.data = data
        self.atlas = atlas
        self.solver = NodeSolver(data, atlas.scale, atlas.nodes.states.shape[1], atlas.branches)
        self._regions = [data.branches[number].region for number in atlas.branches]
        # The last points that were in doubt, and all sheets there. They are often asked in turn.
        self._last: tuple[bytes, list[Found]] | None = None

    def predict(self, sheet: int, scaled: Array, sites: Indices | None = None) -> Predictions:
        """Evaluate the bounds of a sheet at these points, whose nearest `sites` may be known."""
        atlas = self.atlas
        if sites is None:
            sites = atlas.nearest_sites(scaled)
        offsets = scaled - atlas.sites[sites]
        nodes = atlas.node_at[sheet, sites]
        signs = atlas.presence.signs((sheet, sites), offsets)
        signs[(signs > 0) & (nodes < 0)] = 0
        signs[~self._regions[sheet].contains(scaled)] = -1

        expected = self._expected_errors(nodes, offsets)
        separation, _ = atlas.separation.values(nodes, offsets)
        reach = np.minimum(expected, _SHARE_OF_SEPARATION * separation)
        reach[(signs <= 0) | ~(expected <= separation)] = -1
        growth = atlas.growth.signs((0, nodes), offsets) * (signs > 0)
        return Predictions(signs, sites, nodes, reach, growth)

    def _expected_errors(self, nodes: Indices, offsets: Array) -> Array:
        """Return the bound on the error of each node's prediction, at this offset from its site."""
        of_curvature = self.atlas.curvatures[nodes] * lengths(offsets) ** 2
        return np.asarray(_CURVATURE_MARGIN * of_curvature + BASIS_ERROR * self.atlas.scale)

    def verdicts(self, scaled: Array, predictions: Predictions) -> Indices:
        """Return how many modes grow by a sheet's `predictions`, or else ABSENT or IN_DOUBT."""
        offsets = scaled - self.atlas.sites[predictions.sites]
        verdicts = np.where(predictions.signs < 0, ABSENT, IN_DOUBT)
        all_grow = predictions.reach >= 0
        for rank in range(len(self.atlas.growth.table)):
            signs = self.atlas.growth.signs((rank, predictions.nodes), offsets)
            verdicts[all_grow & (signs < 0)] = rank
            all_grow &= signs > 0
        return verdicts

    def is_irregular(self, sheet: int, scaled: Array) -> Mask:
        """Tell which points lie beside a cut of a sheet, or where else its edge is not plain."""
        return np.asarray(self.atlas.irregular[sheet, self.atlas.nearest_sites(scaled)])

    def predict_one(self, sheet: int, scaled: list[float]) -> tuple[int, int, list[float], float]:
        """Return the sign, the node, the offset from its site and the reach, for one point.

        They are those of `predict`, from Python floats.
        """
        atlas = self.atlas
        if self._regions[sheet].place(scaled) is None:
            return -1, -1, [], -1.0
        site = atlas.nearest_site(scaled)
        offset = [p - q for p, q in zip(scaled, atlas.sites[site].tolist(), strict=True)]
        node = atlas.node_at.item(sheet, site)
        sign = atlas.presence.sign_at((sheet, site), offset)
        if sign <= 0 or node < 0:
            return min(sign, 0), node, offset, -1.0
        expected = _CURVATURE_MARGIN * atlas.curvatures.item(node) * sum(d * d for d in offset)
        expected += BASIS_ERROR * atlas.scale
        separation, _ = atlas.separation.value_at(node, offset)
        if not expected <= separation:
            return sign, node, offset, -1.0
        return sign, node, offset, min(expected, _SHARE_OF_SEPARATION * separation)

    def contains(self, sheet: int, scaled: Array) -> Mask:
        """Tell where a sheet exists, or may. It solves only where the bounds leave a doubt."""
        signs = self.predict(sheet, scaled).signs
        exists = signs > 0
        doubtful = signs == 0
        if doubtful.any():
            found = self.follow(scaled[doubtful])[sheet]
            exists[doubtful] = found.exists | found.lost
        return exists

    @np.errstate(all="ignore")
    def find(self, sheet: int, scaled: Array) -> Found:
        """Return the states of a sheet at these points, with their tangents."""
        predictions = self.predict(sheet, scaled)
        nodes = self.atlas.nodes[predictions.nodes].moved_to(scaled)
        exists = np.zeros(len(scaled), bool)
        lost = np.zeros(len(scaled), bool)
        near = predictions.reach >= 0
        solved = nodes[near]
        exists[near] = self.solver.settle(solved, predictions.reach[near])
        nodes[near] = solved
        doubtful = ~exists & (predictions.signs >= 0)
        regular = exists.copy()
        if doubtful.any():
            followed = self.follow(scaled[doubtful])[sheet]
            exists[doubtful] = followed.exists
            lost[doubtful] = followed.lost
            regular[doubtful] = followed.regular
            nodes[doubtful] = followed.nodes
        return Found(exists, lost, regular, nodes)

    def room(self, sheet: int, scaled: Array) -> Array:
        """Return how far a state from `follow` may move in another basis, and stay this sheet's."""
        found = self.follow(scaled)
        states = [self.solver.shared(own.nodes.clusters, own.nodes.states) for own in found]
        room = np.full(len(scaled), CHANGE_OF_BASIS * self.atlas.scale)
        for other, rival in enumerate(found):
            if other != sheet:
                apart = _SHARE_OF_SEPARATION * lengths(states[other] - states[sheet])
                room[rival.exists] = np.minimum(room, apart)[rival.exists]
        return room

    def follow(self, scaled: Array) -> list[Found]:
        """Return every sheet at these points, by continuation from the nearest nodes."""
        key = scaled.tobytes()
        last = self._last  # Another thread may replace it meanwhile.
        if last is not None and last[0] == key:
            return last[1]
        starts = range(0, len(scaled), _POINTS_AT_ONCE)
        blocks = [self._follow(scaled[first : first + _POINTS_AT_ONCE]) for first in starts]
        found = [
            Found(
                np.concatenate([part.exists for part in parts]),
                np.concatenate([part.lost for part in parts]),
                np.concatenate([part.regular for part in parts]),
                Nodes.joined(*(part.nodes for part in parts)),
            )
            for parts in zip(*blocks, strict=True)
        ]
        self._last = key, found
        return found

    @np.errstate(all="ignore")
    def _follow(self, scaled: Array) -> list[Found]:
        """Do the work of `follow` for a block of points."""
        atlas = self.atlas
        count = len(atlas.branches)
        plan, walks = self._walks(scaled)
        points = plan.points
        sheets = plan.sheets
        starts = atlas.nodes[plan.nodes]
        # A state belongs to the sheet that has come the shortest way to it.
        before = self.solver.shared(starts.clusters, starts.states)
        after = self.solver.shared(walks.nodes.clusters, walks.nodes.states)
        moves = lengths(after - before) / atlas.scale
        costs = np.hypot(moves, lengths(scaled[points] - starts.scaled)) + _CERTAIN * plan.certain

        # Sheets meet at a bifurcation, so there each may have the state that another has.
        at_end = lengths(walks.ends - scaled[points]) <= AT_BIFURCATION
        stopped = at_end & (walks.outcomes != ARRIVED)
        walks.nodes[stopped] = walks.at_ends()[stopped]
        walks.nodes.scaled[stopped] = scaled[points[stopped]]
        chosen = np.full((count, len(scaled)), -1)
        for rows in map(np.flatnonzero, (stopped, at_end & ~stopped)):
            chosen[sheets[rows], points[rows]] = rows

        own_side = ~self._pass_parents(plan, walks, len(scaled))
        arrived = np.flatnonzero(
            (walks.outcomes == ARRIVED) & (chosen[sheets, points] < 0) & own_side
        )
        states = self._distinct(points[arrived], walks.nodes[arrived])
        owners = _share_out(points[arrived], sheets[arrived], states, costs[arrived])
        chosen[sheets[arrived[owners]], points[arrived[owners]]] = arrived[owners]

        tried = np.zeros((count, len(scaled)), bool)
        tried[sheets, points] = True
        answered = (walks.outcomes != LOST) | at_end
        tried[sheets[answered], points[answered]] = False
        exists = chosen >= 0
        if not len(points):
            return [Found(own, own, own, atlas.nodes[np.zeros(len(own), int)]) for own in exists]
        regular = exists & ~at_end[chosen]
        return [
            Found(exists[i], tried[i], regular[i], walks.nodes[chosen[i]]) for i in range(count)
        ]

    def _pass_parents(self, plan: _Plan, walks: Walks, count: int) -> Mask:
        """Tell which walks to so many points have passed through their sheet's parent.

        That is so at a transcritical point, where the difference of the two states turns round.
        """
        atlas = self.atlas
        parents = atlas.parents[plan.sheets]
        if (parents < 0).all():
            return np.zeros(len(parents), bool)
        arrivals = np.full((len(atlas.parents), count), -1)
        arrived = np.flatnonzero(walks.outcomes == ARRIVED)[::-1]  # The nearest start comes last.
        arrivals[plan.sheets[arrived], plan.points[arrived]] = arrived
        starts = atlas.nodes[plan.nodes]
        at_starts = atlas.node_at[parents, atlas.nearest_sites(starts.scaled)]
        at_targets = arrivals[parents, plan.points]

        def states(nodes: Nodes) -> Array:
            return self.solver.shared(nodes.clusters, nodes.states)

        before = states(starts) - states(atlas.nodes[at_starts])
        after = states(walks.nodes) - states(walks.nodes[at_targets])
        known = (parents >= 0) & (at_starts >= 0) & (at_targets >= 0)
        return np.asarray(known & (np.einsum("pn,pn->p", before, after) < 0))

    def _walks(self, scaled: Array) -> tuple[_Plan, Walks]:
        """Walk to these points. The spare walks are only taken where the first has left a doubt."""
        plan = self._plan(scaled)
        first = plan[~plan.spare]
        targets = scaled[first.points]
        walks = walk(self.solver, self.atlas.nodes[first.nodes], targets)
        met = self._meet(first, walks)
        arrived = walks.outcomes == ARRIVED
        settled = arrived & ~met
        if (walks.outcomes == ENDED).any():
            beyond = targets - walks.ends
            depths = -np.einsum("pi,pi->p", walks.normals(), beyond)
            settled |= (walks.outcomes == ENDED) & (depths > _SQUARELY * lengths(beyond))
        doubtful = np.zeros((len(self.atlas.branches), len(scaled)), bool)
        doubtful[first.sheets, first.points] = True
        doubtful[first.sheets[settled], first.points[settled]] = False
        second = plan[plan.spare & doubtful[plan.sheets, plan.points]]
        if doubtful.any():
            second = _Plan.joined([second, self._alongside(first[arrived], doubtful, plan)])
        first, walks = self._with_leaps(first, walks, targets, met)
        if not len(second.points):
            return first, walks
        more = walk(self.solver, self.atlas.nodes[second.nodes], scaled[second.points])
        return _Plan.joined([first, second]), Walks.joined(walks, more)

    def _alongside(self, arrived: _Plan, doubtful: Mask, plan: _Plan) -> _Plan:
        """Return walks of the `doubtful` sheets, from the sites from which others have `arrived`.

        Those sites lie on this side of a sharp bend, which the nearest nodes may all lie beyond.
        `doubtful` is (sheets, points), and the walks of the `plan` are not taken again.
        """
        atlas = self.atlas
        nodes = atlas.node_at[:, atlas.nearest_sites(atlas.nodes.scaled[arrived.nodes])]
        sheets, rows = np.nonzero(doubtful[:, arrived.points] & (nodes >= 0))
        neither = np.zeros(len(rows), bool)
        more = _Plan(arrived.points[rows], sheets, nodes[sheets, rows], neither, neither)
        planned = plan.points * len(atlas.nodes) + plan.nodes
        return more[~np.isin(more.points * len(atlas.nodes) + more.nodes, planned)]

    def _meet(self, plan: _Plan, walks: Walks) -> Mask:
        """Tell which walks have arrived at the same state as one of another sheet."""
        states = self.solver.shared(walks.nodes.clusters, walks.nodes.states)
        arrived = walks.outcomes == ARRIVED
        table = np.full((len(self.atlas.branches), plan.points.max(initial=0) + 1), -1)
        table[plan.sheets[arrived], plan.points[arrived]] = np.flatnonzero(arrived)
        rivals = table[:, plan.points]
        near = lengths(states - states[rivals]) <= BASIS_ERROR * self.atlas.scale
        others = (rivals >= 0) & (plan.sheets[rivals] != plan.sheets)
        return np.asarray(arrived & (near & others).any(axis=0))

    def _with_leaps(
        self, plan: _Plan, walks: Walks, targets: Array, met: Mask
    ) -> tuple[_Plan, Walks]:
        """Put a direct solve from the prediction in front of each walk that may have slipped.

        A basis unfolds a pitchfork a little, and short steps through it then turn on to an arm. So
        a walk is suspect if its sheet surely exists, and yet it has failed, or has come far from
        its prediction, or has `met` another sheet's.
        """
        solver = self.solver
        starts = self.atlas.nodes[plan.nodes]
        leaps = starts.moved_to(targets)
        reach = self._expected_errors(plan.nodes, targets - starts.scaled)
        states = solver.shared(walks.nodes.clusters, walks.nodes.states)
        arrived = walks.outcomes == ARRIVED
        strayed = lengths(states - solver.shared(leaps.clusters, leaps.states)) > reach
        rows = np.flatnonzero(plan.certain & (~arrived | strayed | met))
        if not len(rows):
            return plan, walks
        leaps = leaps[rows]
        good = solver.settle(leaps, reach[rows])
        rows = rows[good]
        # Where a walk has met an end, the bounds may be wrong, so its leap gets no precedence.
        own = replace(plan[rows], certain=arrived[rows])
        no_ends = np.full_like(targets[rows], np.nan)
        landed = Walks(np.full(len(rows), ARRIVED), leaps[good], no_ends)
        return _Plan.joined([own, plan]), Walks.joined(landed, walks)

    def _plan(self, scaled: Array) -> _Plan:
        """Return all walks that may be needed to these points."""
        sites = self.atlas.nearest_sites(scaled)
        parts = []
        for sheet, irregular in enumerate(self.atlas.irregular):
            predictions = self.predict(sheet, scaled, sites)
            sure = np.flatnonzero(predictions.reach >= 0)
            unsure = np.flatnonzero((predictions.signs >= 0) & (predictions.reach < 0))
            nearest = self.atlas.nearest_nodes(sheet, scaled[unsure], _STARTS)
            spare = np.outer(~irregular[sites[unsure]], np.arange(nearest.shape[1]) > 0)
            points = np.append(sure, unsure.repeat(nearest.shape[1]))
            part = _Plan(
                points=points,
                sheets=np.full(len(points), sheet),
                nodes=np.append(predictions.nodes[sure], nearest),
                certain=predictions.signs[points] > 0,
                spare=np.append(np.zeros(len(sure), bool), spare),
            )
            parts.append(part)
        return _Plan.joined(parts)

    def _distinct(self, points: Indices, nodes: Nodes) -> Indices:
        """Number the solutions, so that those of one state at one point get the same number."""
        numbers = np.full(len(points), -1)
        while (left := np.flatnonzero(numbers < 0)).size:
            # The first that is left at each point is a new state.
            _, firsts, places = np.unique(points[left], return_index=True, return_inverse=True)
            leaders = left[firsts][places]
            same = (left == leaders) | self.solver.same(nodes[left], nodes[leaders])
            numbers[left[same]] = leaders[same]
        return numbers


def _share_out(points: Indices, sheets: Indices, states: Indices, costs: Array) -> Indices:
    """Choose among walks, so that at each point a sheet has one state and a state has one sheet.

    The arrays have the point, the sheet, the state's number and the cost of each walk. As many
    states as possible get a sheet, at the least total cost. It returns the numbers of those walks.
    """
    width = sheets.max(initial=0) + 1
    cheapest_first = np.argsort(costs, kind="stable")
    _, firsts = np.unique((states * width + sheets)[cheapest_first], return_index=True)
    claims = cheapest_first[firsts]

    places = points[claims] * width + sheets[claims]
    contested = (np.bincount(states[claims])[states[claims]] > 1) | (
        np.bincount(places)[places] > 1
    )
    disputed = np.unique(points[claims[contested]])
    chosen = [claims[~np.isin(points[claims], disputed)]]
    for point in disputed.tolist():
        from scipy.optimize import linear_sum_assignment  # Not on the path of most queries.

        own = claims[points[claims] == point]
        _, rows = np.unique(states[own], return_inverse=True)
        table = np.full((rows.max() + 1, width), _IMPOSSIBLE)
        table[rows, sheets[own]] = costs[own]
        walks = np.full(table.shape, -1)
        walks[rows, sheets[own]] = own
        assigned = walks[linear_sum_assignment(table)]
        chosen.append(assigned[assigned >= 0])
    return np.concatenate(chosen)
