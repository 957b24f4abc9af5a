"""The sheets along a line through the box of parameters: where they end, and where rates cross.

All parameters but one are held. Coordinates are scaled to [0, 1], and t is that of the free one.
Each sheet is solved on a grid of t, wherever the atlas's bounds leave a doubt of whether it exists,
or of how many modes grow. Continuation from each point towards the next finds the ends. More points
are added where a rate may change its sign unseen, and each change of sign is then located.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from hpcrom.rom.query.guess import lengths
from hpcrom.rom.sheets.atlas import Nodes
from hpcrom.rom.sheets.locator import BASIS_ERROR, IN_DOUBT, Locator
from hpcrom.rom.sheets.walk import ARRIVED, BLUR, ENDED, EXACT, walk
from hpcrom.rom.stability.eigenproblem import Eigenpairs
from hpcrom.rom.stability.rates import BranchRates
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
_HALVINGS = 24
_REFINEMENTS = 8
_CAUTION = 2.0
"""A rate may bulge this many times as far as the parabola through three of its values."""
_ROOT_STEPS = 40
_ROOT_TOLERANCE = 1e-11
_MORE_MODES = 8
"""So many rates beyond those of an answer are watched, since that many may grow."""
_SAME_PLACE = 3 * BLUR
_SAME_STATE = 0.2
"""An end and a crossing are one bifurcation within these distances, in t and in units of the scale.
The last state before an end still lies some sqrt(BLUR) away from it."""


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


Stretch = tuple[float, float, bool | None]
"""An interval of t, and whether the states on it are stable, or None if that is not settled."""


class SheetOnLine:
    """One sheet on the line through the scaled `point` along `axis`. All is computed on demand.

    Attributes:
        failures: the values of t at which the sheet could not be followed.
        beyond_cuts: the ends that it has led to after a cut, as pieces of no length. Towards the
            tip of a cusp, no sheet may hold the states beside a fold.
    """

    def __init__(self, locator: Locator, sheet: int, point: Array, axis: int) -> None:
        self._locator = locator
        self._solver = locator.solver
        self._point = point
        self._axis = axis
        self._rates = BranchRates(locator.data, int(locator.atlas.branches[sheet]))
        self._region = locator.data.branches[locator.atlas.branches[sheet]].region
        self.sheet = sheet
        self.failures: list[float] = []
        self.beyond_cuts: list[Piece] = []

    def _points(self, places: Array) -> Array:
        points = np.tile(self._point, (len(places), 1))
        points[:, self._axis] = places
        return points

    def _crossed(self, boxes: Array | None) -> list[tuple[float, float]]:
        """Return the intervals of t in which the line crosses these boxes, (boxes, 2, axes)."""
        if boxes is None:
            return []
        inside = (boxes[:, 0] <= self._point) & (self._point <= boxes[:, 1])
        inside[:, self._axis] = True
        spans = boxes[inside.all(axis=1), :, self._axis].clip(0, 1)
        return [(low, high) for low, high in spans.tolist()]

    @cached_property
    def _verdicts(self) -> Indices:
        return self._locator.verdicts(self.sheet, self._points(_SCAN))

    @cached_property
    def _at_plain_edge(self) -> Mask:
        """Mark the scan where the sheet may end, between a sure presence and a sure absence.

        One walk from the inside finds such an end, so those points need no solve of their own.
        """
        points = self._points(_SCAN)
        signs = self._locator.predict(self.sheet, points).signs
        irregular = self._locator.is_irregular(self.sheet, points)
        marked = np.zeros(len(_SCAN), bool)
        for before, after in pairwise(np.flatnonzero(signs).tolist()):
            between = slice(before + 1, after)
            marked[between] = signs[before] != signs[after] and not irregular[between].any()
        return marked

    def _grid(self) -> Array:
        """Return both ends of the line, and values of t in and beside each doubt of the bounds."""
        problems = [cluster.eigenproblem for cluster in self._locator.data.clusters]
        size = max((problem.size for problem in problems if problem), default=1)
        size = max(size, self._solver.width // 2)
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
        plain = self._at_plain_edge
        around = np.flatnonzero(~plain & (np.roll(plain, 1) | np.roll(plain, -1)))
        grid = _SCAN[np.union1d(chosen[~plain[chosen]], around)]
        quiet = self._are_quiet(grid)
        return np.asarray(grid[~(np.append(False, quiet) & np.append(quiet, False))])

    def _are_quiet(self, places: Array) -> Mask:
        """Tell over which gaps between these values of t the bounds have one sure verdict."""
        runs = np.cumsum(np.diff(self._verdicts, prepend=self._verdicts[0]) != 0)
        firsts = np.searchsorted(_SCAN, places[:-1], "right") - 1
        lasts = np.searchsorted(_SCAN, places[1:])
        return np.asarray((runs[firsts] == runs[lasts]) & (self._verdicts[firsts] != IN_DOUBT))

    @cached_property
    @np.errstate(all="ignore")
    def pieces(self) -> list[Piece]:
        """The intervals on which the sheet exists."""
        grid = self._grid()
        found = self._locator.find(self.sheet, self._points(grid))
        self.failures += grid[found.lost].tolist()
        self.failures += [0.5 * (low + high) for low, high in self._crossed(self._region.holes)]
        nodes = found.nodes
        linked = found.exists[:-1] & found.exists[1:]
        gaps = np.flatnonzero(linked & ~self._are_quiet(grid))
        linked[gaps] = self._are_linked(nodes[gaps], nodes[gaps + 1])

        pieces = []
        firsts = np.flatnonzero(found.exists & ~np.append(False, linked))
        lasts = np.flatnonzero(found.exists & ~np.append(linked, False))
        for first, last in zip(firsts.tolist(), lasts.tolist(), strict=True):
            own = nodes[np.arange(first, last + 1)]
            low, start, before = self._edge(own[np.array([0])], grid[max(first - 1, 0)])
            high, end, after = self._edge(own[np.array([-1])], grid[min(last + 1, len(grid) - 1)])
            pieces.append(Piece(low, high, self._sorted(before, own, after), (start, end)))
        return pieces

    def _sorted(self, *parts: Nodes) -> Nodes:
        """Return the nodes of all parts in rising order of t, each place once."""
        nodes = Nodes.joined(*parts)
        _, order = np.unique(nodes.scaled[:, self._axis], return_index=True)
        return nodes[order]

    def _are_linked(self, first: Nodes, second: Nodes) -> Mask:
        """Tell which pairs of solutions are joined by a smooth stretch of their branch."""
        linked = self._are_smooth(first, self._solver.carried(second, first.clusters))
        if not linked.all():
            walks = walk(self._solver, first[~linked], second.scaled[~linked], precision=EXACT)
            same = self._solver.same(walks.nodes, second[~linked])
            linked[~linked] = (walks.outcomes == ARRIVED) & same
        return linked

    def _are_smooth(self, first: Nodes, second: Nodes) -> Mask:
        """Tell where the trapezoidal rule joins two solutions in one basis as well as can be."""
        halfway = 0.5 * (first.scaled + second.scaled)
        defects = lengths(first.predict(halfway) - second.predict(halfway))
        return np.asarray(defects <= BASIS_ERROR * self._solver.scale)

    def _edge(self, inside: Nodes, outside: float) -> tuple[float, Event | None, Nodes]:
        """Find where the sheet ends between one solution and a t at which it does not go on.

        It returns that t, the event if it is a bifurcation, and the last solution before it.
        """
        place = float(inside.scaled[0, self._axis])
        if outside == place:
            return place, None, inside
        walks = walk(self._solver, inside, self._points(np.array([outside])))
        if walks.outcomes[0] == ENDED:
            end = float(walks.ends[0, self._axis])
            event = self._event(end, walks.nodes)
            if self._holds(walks.nodes):
                return end, event, walks.nodes
            ends = (None, event) if outside > place else (event, None)
            self.beyond_cuts.append(Piece(end, end, walks.nodes, ends))
            outside = float(walks.nodes.scaled[0, self._axis])
        elif walks.outcomes[0] != ARRIVED:
            self.failures.append(float(walks.nodes.scaled[0, self._axis]))
            return self.failures[-1], None, walks.nodes
        last = self._before_cut(inside, outside)
        return float(last.scaled[0, self._axis]), None, last

    def _holds(self, node: Nodes) -> bool:
        """Whether a walk's result is this sheet's. Past a cut, the surface is another sheet."""
        if not self._locator.is_irregular(self.sheet, node.scaled)[0]:
            return bool(self._locator.predict(self.sheet, node.scaled).signs[0] >= 0)
        found = self._locator.find(self.sheet, node.scaled)
        return bool(found.exists[0] and self._solver.same(found.nodes, node)[0])

    def _before_cut(self, inside: Nodes, outside: float) -> Nodes:
        """Return the sheet's last solution on the way from one to a t that another sheet has."""
        for _ in range(_CUT_PASSES):
            places = np.linspace(inside.scaled[0, self._axis], outside, _CUT_PARTS + 1)
            found = self._locator.find(self.sheet, self._points(places[1:-1]))
            own = _leading(found.exists)
            chain = Nodes.joined(inside, found.nodes[np.arange(own)])
            if own:
                own = _leading(self._are_linked(chain[np.arange(own)], chain[1 + np.arange(own)]))
            inside = chain[np.array([own])]
            outside = places[own + 1]
        return inside

    def _event(self, place: float, node: Nodes) -> Event:
        return Event(self.sheet, place, self._solver.shared(node.clusters, node.states)[0])

    def sharpened(self, piece: Piece, side: int) -> Piece:
        """Return the piece with its low (0) or high (1) end, located exactly if it is a fold.

        If the state only changes steeply there, the piece ends at a cut close by.
        """
        last = piece.nodes[np.array([-side])]
        beyond = np.array([piece.high + _SAME_PLACE if side else piece.low - _SAME_PLACE])
        walks = walk(self._solver, last, self._points(beyond.clip(0, 1)), precision=EXACT)
        if walks.outcomes[0] == ARRIVED and 0 < beyond[0] < 1:
            return replace(piece, ends=(piece.ends[0], None) if side else (None, piece.ends[1]))
        if walks.outcomes[0] != ENDED:
            return piece
        place = float(walks.ends[0, self._axis])
        event = self._event(place, walks.nodes)
        nodes = self._sorted(piece.nodes, walks.nodes)
        if side:
            return Piece(piece.low, place, nodes, (piece.ends[0], event))
        return Piece(place, piece.high, nodes, (event, piece.ends[1]))

    def _spectra(self, nodes: Nodes) -> tuple[Eigenpairs, Mask, Mask]:
        count = self._rates.count + _MORE_MODES
        return self._rates.at(nodes.scaled, nodes.clusters, nodes.states, count)

    @np.errstate(all="ignore")
    def stability(self, piece: Piece) -> tuple[list[Event], list[Stretch]]:
        """Return the crossings of rates on a piece, and its stretches of like stability."""
        if not self._rates.count:
            return [], [(piece.low, piece.high, None)]
        nodes, pairs, stable, known = self._examined(piece.nodes)
        places = nodes.scaled[:, self._axis]
        growth = pairs.rates.real
        # A solution at which some rate has no sure sign cannot bracket a crossing.
        unsure = np.abs(growth) <= pairs.errors
        sure = np.flatnonzero(known & ~unsure[:, : self._rates.count].any(axis=1))
        growing = (growth > pairs.errors).sum(axis=1)
        events: list[Event] = []
        for a, b in pairwise(sure.tolist()):
            rank = min(growing[a], growing[b])
            while rank < max(growing[a], growing[b]):
                event = self._crossing(nodes[np.array([a, b])], rank, growth[[a, b], rank])
                events.append(event)
                rank += event.modes

        cuts = np.unique([piece.low, piece.high, *(event.place for event in events)])
        stretches: list[Stretch] = []
        for low, high in pairwise(cuts.tolist()):
            inside = (places >= low) & (places <= high)
            verdicts = set(stable[inside & known].tolist())
            if not inside.any():
                verdicts = {self._is_stable_at(0.5 * (low + high), nodes)}
            stretches.append((low, high, verdicts.pop() if len(verdicts) == 1 else None))
        for first, end in np.flatnonzero(np.diff(known, prepend=True, append=True)).reshape(-1, 2):
            if places[end - 1] - places[first] > _SAME_PLACE:
                stretches = _with_unsettled(stretches, places[first], places[end - 1])
        # Where the full model's search gave up, a mode may grow that no basis holds.
        for first, last in self._crossed(self._region.unsettled):
            for low, high, verdict in list(stretches):
                if verdict and max(low, first) < min(high, last):
                    stretches = _with_unsettled(stretches, max(low, first), min(high, last))
        return sorted(events, key=lambda event: event.place), stretches

    def _is_stable_at(self, place: float, nodes: Nodes) -> bool | None:
        """Return the stability at t, by a walk from the nearest of these solutions."""
        nearest = np.abs(nodes.scaled[:, self._axis] - place).argmin(keepdims=True)
        walks = walk(self._solver, nodes[nearest], self._points(np.array([place])))
        _, stable, known = self._spectra(walks.nodes)
        return bool(stable[0]) if known[0] else None

    def _examined(self, nodes: Nodes) -> tuple[Nodes, Eigenpairs, Mask, Mask]:
        """Return the solutions and their rates, with more wherever a window may hide."""
        pairs, stable, known = self._spectra(nodes)
        for _ in range(_REFINEMENTS):
            places = nodes.scaled[:, self._axis]
            gaps = np.flatnonzero(_may_hide_window(places, pairs) & ~self._are_quiet(places))
            if not len(gaps):
                break
            middles = self._points(0.5 * (places[gaps] + places[gaps + 1]))
            walks = walk(self._solver, nodes[gaps], middles)
            new = walks.nodes[walks.outcomes == ARRIVED]
            more, more_stable, more_known = self._spectra(new)
            order = np.argsort(np.append(places, new.scaled[:, self._axis]))
            nodes = Nodes.joined(nodes, new)[order]
            rates = np.vstack([pairs.rates, more.rates])[order]
            pairs = Eigenpairs(rates, np.vstack([pairs.errors, more.errors])[order])
            stable = np.append(stable, more_stable)[order]
            known = np.append(known, more_known)[order]
        return nodes, pairs, stable, known

    def _crossing(self, bracket: Nodes, rank: int, values: Array) -> Event:
        """Locate the zero of the real part of rate number `rank`, which has these two `values`.

        The equations may be singular there. So the bracket is halved only until a cubic can stand
        for the states in it, and regula falsi (the Illinois variant) works on that cubic.
        """
        ends = [bracket[np.array([0])], bracket[np.array([1])]]
        values = np.nan_to_num(values, nan=-np.nanmax(np.abs(values)))
        for _ in range(_HALVINGS):
            if self._are_smooth(ends[0], self._solver.carried(ends[1], ends[0].clusters))[0]:
                break
            walks = walk(self._solver, ends[0], 0.5 * (ends[0].scaled + ends[1].scaled))
            value = self._spectra(walks.nodes)[0].rates[0, rank].real
            if walks.outcomes[0] != ARRIVED or np.isnan(value):
                break
            side = int(value * values[0] < 0)
            ends[side] = walks.nodes
            values[side] = value

        # The basis of the end that is nearer to the root serves both.
        clusters = ends[int(np.abs(values).argmin())].clusters
        first, last = (self._solver.carried(end, clusters) for end in ends)
        shares = np.array([0.0, 1.0])
        previous = -1
        for _ in range(_ROOT_STEPS):
            share = float(shares[0] - values[0] * np.diff(shares)[0] / np.diff(values)[0])
            node = _hermite(first, last, share)
            pairs, _, _ = self._spectra(node)
            rate = pairs.rates[0, rank]
            slope = abs(np.diff(values)[0] / np.diff(shares)[0])
            if not abs(rate.real) > _ROOT_TOLERANCE * slope + 0.01 * pairs.errors[0, rank]:
                break
            side = int(rate.real * values[0] < 0)
            shares[side] = share
            values[side] = rate.real
            if side == previous:
                values[1 - side] /= 2
            previous = side
        closeness = pairs.errors[0, rank:] + pairs.errors[0, rank] + 1e-6 * slope
        together = np.abs(pairs.rates[0, rank:].real - rate.real) <= np.fmin(closeness, 0.1 * slope)
        event = self._event(float(node.scaled[0, self._axis]), node)
        return replace(event, rate=complex(rate), modes=max(int(together.sum()), 1))


def _leading(marked: Mask) -> int:
    """Return how many entries are true before the first false one."""
    return int(np.append(marked, False).argmin())


def _hermite(first: Nodes, last: Nodes, share: float) -> Nodes:
    """Return the point at this share of the way between two solutions, on the Hermite cubic."""
    scaled = (1 - share) * first.scaled + share * last.scaled
    chord = (1 - share) * first.states + share * last.states
    bulge = (1 - share) * (first.predict(last.scaled) - last.states)
    bulge += share * (last.predict(first.scaled) - first.states)
    return replace(first, scaled=scaled, states=chord + share * (1 - share) * bulge)


def _may_hide_window(places: Array, pairs: Eigenpairs) -> Mask:
    """Tell in which gaps between the places a real part may have the other sign than at both ends.

    That is so if the parabola through a third value, with its bulge increased, reaches zero.
    """
    growth = pairs.rates.real
    widths = np.diff(places)[:, None]
    if len(places) < 3:
        return np.asarray(widths[:, 0] > _SAME_PLACE)
    slopes = np.diff(growth, axis=0) / widths
    bends = np.diff(slopes, axis=0) / (widths[1:] + widths[:-1])
    bends = np.pad(bends, ((1, 1), (0, 0)), mode="edge")
    signs = np.sign(growth[:-1])
    towards_zero = np.fmax(signs * bends[:-1], signs * bends[1:])
    # The parabola m0 (1 - s) + m1 s - c s (1 - s) has a root if sqrt(c) > sqrt(m0) + sqrt(m1).
    roots = np.sqrt(np.abs(growth[:-1])) + np.sqrt(np.abs(growth[1:]))
    bulges = _CAUTION * towards_zero * widths**2
    hides = (growth[:-1] * growth[1:] > 0) & (bulges > roots**2) & (bulges > pairs.errors[1:])
    return np.asarray(hides.any(axis=1))


def _with_unsettled(stretches: list[Stretch], first: float, last: float) -> list[Stretch]:
    """Return the stretches with the interval from first to last marked as not settled."""
    parts: list[Stretch] = [(first, last, None)]
    for low, high, stable in stretches:
        parts += [(low, min(high, first), stable), (max(low, last), high, stable)]
    return sorted((part for part in parts if part[0] < part[1]), key=lambda part: part[0])


class Line:
    """All sheets of one atlas on the line through the scaled `point` along `axis`.

    Attributes:
        pieces: for each sheet, the intervals on which it exists.
        crossings: the places at which rates cross the imaginary axis, on all sheets.
        stretches: for each sheet, its intervals of like stability.
        folds: the ends that lie on no other sheet's crossing. Each is listed once.
        failures: the sheets that could not be followed, each with the t at which that happened.
    """

    @np.errstate(all="ignore")
    def __init__(self, locator: Locator, point: Array, axis: int) -> None:
        self._scale = locator.atlas.scale
        sheets = [SheetOnLine(locator, i, point, axis) for i in range(len(locator.atlas.branches))]
        self.pieces = [list(sheet.pieces) for sheet in sheets]
        examined = [[sheet.stability(piece) for piece in sheet.pieces] for sheet in sheets]
        self.crossings = [event for own in examined for events, _ in own for event in events]
        self._folds_by_side: tuple[list[Event], list[Event]] = [], []
        for sheet, pieces, results in zip(sheets, self.pieces, examined, strict=True):
            for i, piece in enumerate(pieces):
                pieces[i] = self._with_exact_ends(sheet, piece)
                if len(pieces[i].nodes) > len(piece.nodes):  # A rate may cross right before a fold.
                    results[i] = sheet.stability(pieces[i])
        for sheet in sheets:
            for piece in sheet.beyond_cuts:
                self._with_exact_ends(sheet, piece)
        self.crossings = [event for own in examined for events, _ in own for event in events]
        self.folds = [fold for own in self._folds_by_side for fold in own]
        self.stretches = [
            [part for piece, (_, parts) in zip(*own, strict=True) for part in _fitted(parts, piece)]
            for own in zip(self.pieces, examined, strict=True)
        ]
        self.failures = [(sheet.sheet, place) for sheet in sheets for place in sheet.failures]

    def meets(self, first: Event, second: Event) -> bool:
        """Whether two events of different sheets are one bifurcation."""
        near = abs(first.place - second.place) <= _SAME_PLACE
        alike = np.linalg.norm(first.state - second.state) <= _SAME_STATE * self._scale
        return first.sheet != second.sheet and near and bool(alike)

    def _with_exact_ends(self, sheet: SheetOnLine, piece: Piece) -> Piece:
        """Move each end of a piece to the crossing at which it forks, or else locate its fold."""
        for side in (0, 1):
            end = piece.ends[side]
            if end is None:
                continue
            forks = [
                event
                for event in self.crossings
                if self.meets(end, event) and event.rate is not None and not event.rate.imag
            ]
            if forks:
                place = min((event.place for event in forks), key=lambda t: abs(t - end.place))
                piece = replace(piece, high=place) if side else replace(piece, low=place)
                continue
            piece = sheet.sharpened(piece, side)
            fold = piece.ends[side]
            if fold is None:
                continue
            # The two sheets of one fold lie on the same side of it.
            seen = [other for other in self._folds_by_side[side] if self.meets(fold, other)]
            if not any(abs(other.place - fold.place) <= BLUR / 10 for other in seen):
                self._folds_by_side[side].append(fold)
        return piece


def _fitted(stretches: list[Stretch], piece: Piece) -> list[Stretch]:
    """Return the stretches of a piece, with the first and the last reaching to its final ends."""
    if not stretches:
        return []
    edges = np.clip([piece.low, *(high for _, high, _ in stretches[:-1])], piece.low, piece.high)
    spans = pairwise([*edges.tolist(), piece.high])
    return [
        (*span, part[2]) for span, part in zip(spans, stretches, strict=True) if span[0] < span[1]
    ]
