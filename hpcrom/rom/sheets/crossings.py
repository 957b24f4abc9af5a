"""The growth rates of one sheet along a line, and where they cross the imaginary axis.

The coordinate t of the line is scaled to [0, 1]. The rates are computed at the solutions that a
piece of the sheet holds. More are added where a rate may change its sign unseen, and each change of
sign is then located.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from hpcrom.rom.sheets.atlas import Nodes
from hpcrom.rom.sheets.pieces import SAME_PLACE, Event, Piece, SheetOnLine
from hpcrom.rom.sheets.walk import ARRIVED, walk
from hpcrom.rom.stability.eigenproblem import Eigenpairs
from hpcrom.rom.stability.rates import MORE_MODES, BranchRates
from hpcrom.study.domain import Array, Mask

_HALVINGS = 24
_REFINEMENTS = 8
_CAUTION = 2.0
"""A rate may bulge this many times as far as the parabola through three of its values."""
_ROOT_STEPS = 40
_ROOT_TOLERANCE = 1e-11

Stretch = tuple[float, float, bool | None]
"""An interval of t, and whether the states on it are stable, or None if that is not settled."""


class RatesOnLine:
    """Examines the pieces of one sheet on its line."""

    def __init__(self, sheet: SheetOnLine) -> None:
        locator = sheet.locator
        self._sheet = sheet
        self._solver = locator.solver
        self._axis = sheet.axis
        self._rates = BranchRates(locator.data, int(locator.atlas.branches[sheet.sheet]))

    def _spectra(self, nodes: Nodes) -> tuple[Eigenpairs, Mask, Mask]:
        count = self._rates.count + MORE_MODES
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
            if places[end - 1] - places[first] > SAME_PLACE:
                stretches = _with_unsettled(stretches, places[first], places[end - 1])
        # Where the full model's search gave up, a mode may grow that no basis holds.
        for first, last in self._sheet.crossed(self._sheet.region.unsettled):
            for low, high, verdict in list(stretches):
                if verdict and max(low, first) < min(high, last):
                    stretches = _with_unsettled(stretches, max(low, first), min(high, last))
        return sorted(events, key=lambda event: event.place), stretches

    def _is_stable_at(self, place: float, nodes: Nodes) -> bool | None:
        """Return the stability at t, by a walk from the nearest of these solutions."""
        nearest = np.abs(nodes.scaled[:, self._axis] - place).argmin(keepdims=True)
        walks = walk(self._solver, nodes[nearest], self._sheet.points(np.array([place])))
        _, stable, known = self._spectra(walks.nodes)
        return bool(stable[0]) if known[0] else None

    def _examined(self, nodes: Nodes) -> tuple[Nodes, Eigenpairs, Mask, Mask]:
        """Return the solutions and their rates, with more wherever a window may hide."""
        pairs, stable, known = self._spectra(nodes)
        for _ in range(_REFINEMENTS):
            places = nodes.scaled[:, self._axis]
            gaps = np.flatnonzero(_may_hide_window(places, pairs) & ~self._sheet.are_quiet(places))
            if not len(gaps):
                break
            middles = self._sheet.points(0.5 * (places[gaps] + places[gaps + 1]))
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
            if self._sheet.are_smooth(ends[0], self._solver.carried(ends[1], ends[0].clusters))[0]:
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
        event = self._sheet.event(float(node.scaled[0, self._axis]), node)
        return replace(event, rate=complex(rate), modes=max(int(together.sum()), 1))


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
        return np.asarray(widths[:, 0] > SAME_PLACE)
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
