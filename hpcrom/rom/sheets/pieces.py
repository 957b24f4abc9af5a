"""One sheet along a line through the box of parameters: the pieces on which it exists.

All parameters but one are held. Coordinates are scaled to [0, 1], and t is that of the free one.
The sheet is solved on a grid of t, wherever the atlas's bounds leave a doubt of whether it exists,
or of how many modes grow. Continuation from each point towards the next finds the ends.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from hpcrom.rom.query.guess import lengths
from hpcrom.rom.sheets.atlas import Nodes
from hpcrom.rom.sheets.locator import AT_BIFURCATION, BASIS_ERROR, IN_DOUBT, Locator, Predictions
from hpcrom.rom.sheets.walk import ARRIVED, BLUR, ENDED, EXACT, join_up, walk
from hpcrom.study.domain import Array, Indices, Mask

_SCAN = np.linspace(0, 1, 257)
"""The bounds are evaluated here, which costs no solve."""
_FEWEST_GAPS = 10
_MOST_GAPS = 128
_WORK = 1e5
"""The grid has so many gaps, divided by the cube of the size of the eigenproblems."""
_CUT_PASSES = 3
_CUT_PARTS = 32
"""A cut is located by dividing its gap so often into so many parts."""
_PAST_A_CUT = 5 * AT_BIFURCATION
_STEPS_TO_A_FOLD = 240
"""Beside a cusp, a walk takes many steps to pass, or to show that it cannot."""
_ROUGH_END = 4 * BLUR
"""An end is first sought with this precision. It is then moved to its fork, or located exactly."""
SAME_PLACE = 3 * BLUR
"""An end is known to this distance in t, until it is located exactly."""


@dataclass(frozen=True)
class Event:
    """A place t at which a sheet ends, or at which some of its rates cross the imaginary axis.

    Attributes:
        state: the state there or just before, in the coordinates that all clusters share.
        rate: the one that crosses, or None at an end.
        modes: how many rates cross together. A complex pair counts twice.
    """

    sheet: int
    place: float
    state: Array = field(repr=False)
    rate: complex | None = None
    modes: int = 0


@dataclass(frozen=True)
class Piece:
    """An interval of t on which a sheet exists and is continuous.

    Attributes:
        nodes: its solutions there, in rising order of t.
        ends: the events at its low and high end. A limit of the range and a cut have None.
    """

    low: float
    high: float
    nodes: Nodes
    ends: tuple[Event | None, Event | None]


class SheetOnLine:
    """One sheet on the line through the scaled `point` along `axis`. All is computed on demand.

    Attributes:
        failures: the values of t at which the sheet could not be followed.
        beyond_cuts: the ends that it has led to after a cut, as pieces of no length. Towards the
            tip of a cusp, no sheet may hold the states beside a fold.
    """

    def __init__(self, locator: Locator, sheet: int, point: Array, axis: int) -> None:
        self.locator = locator
        self.solver = locator.solver
        self._point = point
        self.axis = axis
        self.region = locator.data.branches[locator.atlas.branches[sheet]].region
        self.sheet = sheet
        self.failures: list[float] = []
        self.beyond_cuts: list[Piece] = []

    def points(self, places: Array) -> Array:
        points = np.tile(self._point, (len(places), 1))
        points[:, self.axis] = places
        return points

    def crossed(self, boxes: Array | None) -> list[tuple[float, float]]:
        """Return the intervals of t in which the line crosses these boxes, (boxes, 2, axes)."""
        if boxes is None:
            return []
        inside = (boxes[:, 0] <= self._point) & (self._point <= boxes[:, 1])
        inside[:, self.axis] = True
        spans = boxes[inside.all(axis=1), :, self.axis].clip(0, 1)
        return [(low, high) for low, high in spans.tolist()]

    @cached_property
    def _scan(self) -> Predictions:
        return self.locator.predict(self.sheet, self.points(_SCAN))

    @cached_property
    def _verdicts(self) -> Indices:
        return self.locator.verdicts(self.points(_SCAN), self._scan)

    def _passed_by_walks(self, longest: float) -> Mask:
        """Mark the scan where a walk along the line is cheaper than a solve, and as sure.

        That is where the sheet ends between a sure presence and a sure absence, and where it surely
        goes on past another one, for no more than the `longest` gap.
        """
        scan = self._scan
        irregular = self.locator.atlas.irregular[self.sheet, scan.sites]
        decided = np.flatnonzero((scan.signs < 0) | (scan.reach >= 0))
        marked = np.zeros(len(_SCAN), bool)
        for i in np.flatnonzero(np.diff(decided) > 1).tolist():
            before, after = decided[i : i + 2]
            between = slice(before + 1, after)
            ends = scan.signs[before] != scan.signs[after]
            goes_on = (scan.signs[before : after + 1] > 0).all()
            goes_on &= _SCAN[after] - _SCAN[before] <= longest
            marked[between] = (ends or goes_on) and not irregular[between].any()
        return marked

    @cached_property
    def _grid(self) -> Array:
        """Both ends of the line, and values of t in and beside each doubt of the bounds."""
        problems = [cluster.eigenproblem for cluster in self.locator.data.clusters]
        size = max((problem.size for problem in problems if problem), default=1)
        size = max(size, self.solver.width // 2)
        gaps = int(np.clip(_WORK / size**3, _FEWEST_GAPS, _MOST_GAPS))
        even = np.linspace(0, len(_SCAN) - 1, gaps + 1).round().astype(int)
        verdicts = self._verdicts
        changes = np.flatnonzero(np.diff(verdicts, prepend=np.inf, append=np.inf))
        firsts = changes[:-1]
        ends = changes[1:]
        # Only a run of verdicts that the even grid skips needs a point of its own.
        skipped = np.searchsorted(even, firsts) == np.searchsorted(even, ends)
        # A short doubt between two different verdicts is a plain change, which the grid brackets.
        beside = np.pad(verdicts[firsts], 1, mode="edge")
        passage = (verdicts[firsts] == IN_DOUBT) & (beside[:-2] != beside[2:])
        middles = (firsts + ends - 1) // 2
        chosen = np.union1d(even, middles[skipped & ~passage])
        plain = self._passed_by_walks(longest=2 / gaps)
        around = np.flatnonzero(~plain & (np.roll(plain, 1) | np.roll(plain, -1)))
        grid = _SCAN[np.union1d(chosen[~plain[chosen]], around)]
        quiet = self.are_quiet(grid)
        return np.asarray(grid[~(np.append(False, quiet) & np.append(quiet, False))])

    def are_quiet(self, places: Array) -> Mask:
        """Tell over which gaps between these values of t the bounds have one sure verdict."""
        runs = np.cumsum(np.diff(self._verdicts, prepend=self._verdicts[0]) != 0)
        firsts = np.searchsorted(_SCAN, places[:-1], "right") - 1
        lasts = np.searchsorted(_SCAN, places[1:])
        return np.asarray((runs[firsts] == runs[lasts]) & (self._verdicts[firsts] != IN_DOUBT))

    @cached_property
    @np.errstate(all="ignore")
    def pieces(self) -> list[Piece]:
        """The intervals on which the sheet exists."""
        grid = self._grid
        found = self.locator.find(self.sheet, self.points(grid))
        self.failures += grid[found.lost].tolist()
        self.failures += [0.5 * (low + high) for low, high in self.crossed(self.region.holes)]
        nodes = found.nodes
        linked = found.regular[:-1] & found.regular[1:]
        gaps = np.flatnonzero(linked & ~self.are_quiet(grid))
        linked[gaps] = self._are_linked(nodes[gaps], nodes[gaps + 1])

        pieces = []
        firsts = np.flatnonzero(found.regular & ~np.append(False, linked))
        lasts = np.flatnonzero(found.regular & ~np.append(linked, False))
        for first, last in zip(firsts.tolist(), lasts.tolist(), strict=True):
            own = nodes[np.arange(first, last + 1)]
            low, start, before = self._edge(own[np.array([0])], grid[max(first - 1, 0)])
            high, end, after = self._edge(own[np.array([-1])], grid[min(last + 1, len(grid) - 1)])
            pieces.append(Piece(low, high, self._sorted(before, own, after), (start, end)))
        return pieces

    def _sorted(self, *parts: Nodes) -> Nodes:
        """Return the nodes of all parts in rising order of t, each place once."""
        nodes = Nodes.joined(*parts)
        _, order = np.unique(nodes.scaled[:, self.axis], return_index=True)
        return nodes[order]

    def _are_linked(self, first: Nodes, second: Nodes) -> Mask:
        """Tell which pairs of solutions are joined by a smooth stretch of their branch."""
        carried = self.solver.carried(second, first.clusters)
        linked = self.are_smooth(first, carried) | join_up(first, carried, self.solver.scale)
        if not linked.all():
            walks = walk(self.solver, first[~linked], second.scaled[~linked], precision=EXACT)
            same = self.solver.same(walks.nodes, second[~linked])
            linked[~linked] = (walks.outcomes == ARRIVED) & same
        return linked

    def are_smooth(self, first: Nodes, second: Nodes) -> Mask:
        """Tell where the trapezoidal rule joins two solutions in one basis as well as can be."""
        halfway = 0.5 * (first.scaled + second.scaled)
        defects = lengths(first.predict(halfway) - second.predict(halfway))
        return np.asarray(defects <= BASIS_ERROR * self.solver.scale)

    def _edge(self, inside: Nodes, outside: float) -> tuple[float, Event | None, Nodes]:
        """Find where the sheet ends between one solution and a t at which it does not go on.

        It returns that t, the event if it is a bifurcation, and the last solution before it.
        """
        place = float(inside.scaled[0, self.axis])
        if outside == place:
            return place, None, inside
        walks = walk(self.solver, inside, self.points(np.array([outside])), precision=_ROUGH_END)
        end = float(walks.ends[0, self.axis])
        if abs(end - outside) <= AT_BIFURCATION:
            return outside, self.event(outside, walks.at_ends()), inside
        if walks.outcomes[0] == ENDED:
            event = self.event(end, walks.at_ends())
            if self._holds(walks.nodes):
                return end, event, walks.nodes
            ends = (None, event) if outside > place else (event, None)
            self.beyond_cuts.append(Piece(end, end, walks.nodes, ends))
            outside = float(walks.nodes.scaled[0, self.axis])
        elif walks.outcomes[0] != ARRIVED:
            self.failures.append(float(walks.nodes.scaled[0, self.axis]))
            return self.failures[-1], None, walks.nodes
        last = self._before_cut(inside, outside)
        return float(last.scaled[0, self.axis]), None, last

    def _holds(self, node: Nodes) -> bool:
        """Whether a walk's result is this sheet's. Past a cut, the surface is another sheet."""
        if not self.locator.is_irregular(self.sheet, node.scaled)[0]:
            return bool(self.locator.predict(self.sheet, node.scaled).signs[0] >= 0)
        found = self.locator.find(self.sheet, node.scaled)
        return bool(found.regular[0] and self.solver.same(found.nodes, node)[0])

    def _before_cut(self, inside: Nodes, outside: float) -> Nodes:
        """Return the sheet's last solution on the way from one to a t that another sheet has."""
        for _ in range(_CUT_PASSES):
            places = np.linspace(inside.scaled[0, self.axis], outside, _CUT_PARTS + 1)
            found = self.locator.find(self.sheet, self.points(places[1:-1]))
            own = _leading(found.regular)
            chain = Nodes.joined(inside, found.nodes[np.arange(own)])
            if own:
                own = _leading(self._are_linked(chain[np.arange(own)], chain[1 + np.arange(own)]))
            inside = chain[np.array([own])]
            outside = places[own + 1]
        return inside

    def event(self, place: float, node: Nodes) -> Event:
        return Event(self.sheet, place, self.solver.shared(node.clusters, node.states)[0])

    def sharpened(self, piece: Piece, side: int) -> Piece:
        """Return the piece with its low (0) or high (1) end, located exactly if it is a fold.

        If the state only changes steeply there, the piece ends at a cut close by.
        """
        last = piece.nodes[np.array([-side])]
        beyond = np.array([piece.high + SAME_PLACE if side else piece.low - SAME_PLACE])
        target = self.points(beyond.clip(0, 1))
        walks = walk(self.solver, last, target, precision=EXACT, max_steps=_STEPS_TO_A_FOLD)
        if walks.outcomes[0] == ARRIVED and 0 < beyond[0] < 1:
            grid = self._grid
            outside = grid[grid < piece.low].max(initial=0)
            if side:
                outside = grid[grid > piece.high].min(initial=1)
            last = self._before_cut(last, float(outside))
            return self._ending(piece, side, last, None)
        if walks.outcomes[0] == ARRIVED:
            return piece
        # A walk that is lost has stopped where the equations are singular, as at a cusp.
        end = walks.ends if walks.outcomes[0] == ENDED else walks.nodes.scaled
        event = self.event(float(end[0, self.axis]), walks.nodes)
        return self._ending(piece, side, walks.nodes, event)

    def _ending(self, piece: Piece, side: int, last: Nodes, event: Event | None) -> Piece:
        """Return the piece with this last solution on one side, and this end or else a cut."""
        place = event.place if event else float(last.scaled[0, self.axis])
        nodes = self._sorted(piece.nodes, last)
        if side:
            return Piece(piece.low, place, nodes, (piece.ends[0], event))
        return Piece(place, piece.high, nodes, (event, piece.ends[1]))

    def probes(self) -> list[float]:
        """Return values of t at which another sheet goes on from this one, if any does."""
        places = []
        for piece in self.pieces:
            inner = piece.nodes.scaled[[0, -1], self.axis].tolist()
            outer = piece.low - _PAST_A_CUT, piece.high + _PAST_A_CUT
            places += [inner[side] if piece.ends[side] else outer[side] for side in (0, 1)]
        return [place for place in places if 0 < place < 1]

    def overlooked(self, places: Array) -> Array:
        """Return those of these values of t at which the sheet exists, outside all its pieces."""
        for piece in self.pieces:
            places = places[(places < piece.low) | (places > piece.high)]
        places = places[self.locator.is_irregular(self.sheet, self.points(places))]
        if not len(places):
            return places
        return np.asarray(places[self.locator.find(self.sheet, self.points(places)).regular])

    def including(self, places: Array) -> "SheetOnLine":
        """Return the sheet on the same line, with these values of t added to its grid."""
        other = SheetOnLine(self.locator, self.sheet, self._point, self.axis)
        other._grid = np.union1d(self._grid, places)
        return other


def _leading(marked: Mask) -> int:
    """Return how many entries are true before the first false one."""
    return int(np.append(marked, False).argmin())
