"""All sheets along a line through the box of parameters, and the bifurcations at which they meet.

All parameters but one are held. Coordinates are scaled to [0, 1], and t is that of the free one.
A sheet that ends at another's crossing forks from it there. Any other end is a fold.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from hpcrom.rom.sheets.crossings import RatesOnLine, Stretch
from hpcrom.rom.sheets.locator import Locator
from hpcrom.rom.sheets.pieces import SAME_PLACE, Event, Piece, SheetOnLine
from hpcrom.rom.sheets.walk import BLUR
from hpcrom.study.domain import Array

_MOST_PASSES = 4
_SAME_STATE = 0.2
"""An end and a crossing are one bifurcation if their states differ by this share of the scale."""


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
    def __init__(
        self, locator: Locator, point: Array, axis: int, origins: Sequence[float] = ()
    ) -> None:
        """Sheets of orbits may end at the `origins`, the Hopf points of the steady states."""
        self._origins = origins
        self._scale = locator.atlas.scale
        sheets = [SheetOnLine(locator, i, point, axis) for i in range(len(locator.atlas.branches))]
        sheets = _with_short_pieces(sheets)
        self.pieces = [list(sheet.pieces) for sheet in sheets]
        examined = [
            [RatesOnLine(sheet).stability(piece) for piece in sheet.pieces] for sheet in sheets
        ]
        self.crossings = [event for own in examined for events, _ in own for event in events]
        self._folds_by_side: tuple[list[Event], list[Event]] = [], []
        for sheet, pieces, results in zip(sheets, self.pieces, examined, strict=True):
            for i, piece in enumerate(pieces):
                pieces[i] = self._with_exact_ends(sheet, piece)
                if len(pieces[i].nodes) > len(piece.nodes):  # A rate may cross right before a fold.
                    results[i] = RatesOnLine(sheet).stability(pieces[i])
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

    @property
    def hopf_places(self) -> list[float]:
        """The values of t at which a complex pair crosses."""
        return [own.place for own in self.crossings if own.rate is not None and own.rate.imag]

    def meets(self, first: Event, second: Event) -> bool:
        """Whether two events of different sheets are one bifurcation."""
        near = abs(first.place - second.place) <= SAME_PLACE
        alike = np.linalg.norm(first.state - second.state) <= _SAME_STATE * self._scale
        return first.sheet != second.sheet and near and bool(alike)

    def _cut_at_parent(self, sheet: SheetOnLine, piece: Piece, side: int) -> Piece:
        """Move one end of a piece to the crossing of its sheet's parent, if it lies at that."""
        parent = sheet.locator.atlas.parents[sheet.sheet]
        place = piece.high if side else piece.low
        for event in self.crossings:
            if event.sheet == parent and abs(event.place - place) <= BLUR and 0 < place < 1:
                return replace(piece, high=event.place) if side else replace(piece, low=event.place)
        return piece

    def _with_exact_ends(self, sheet: SheetOnLine, piece: Piece) -> Piece:
        """Move each end of a piece to the crossing at which it forks, or else locate its fold."""
        for side in (0, 1):
            end = piece.ends[side]
            if end is None:
                piece = self._cut_at_parent(sheet, piece, side)
                continue
            forks = [
                event.place
                for event in self.crossings
                if self.meets(end, event) and event.rate is not None and not event.rate.imag
            ]
            forks += [place for place in self._origins if abs(place - end.place) <= SAME_PLACE]
            if forks:
                place = min(forks, key=lambda t: abs(t - end.place))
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


def _with_short_pieces(sheets: list[SheetOnLine]) -> list[SheetOnLine]:
    """Return the sheets with the pieces that their grids skip, but to which other sheets lead."""
    for _ in range(_MOST_PASSES):
        probes = np.array([place for sheet in sheets for place in sheet.probes()])
        missing = [sheet.overlooked(probes) for sheet in sheets]
        if not any(map(len, missing)):
            break
        pairs = zip(sheets, missing, strict=True)
        sheets = [sheet.including(places) if len(places) else sheet for sheet, places in pairs]
    return sheets


def _fitted(stretches: list[Stretch], piece: Piece) -> list[Stretch]:
    """Return the stretches of a piece, with the first and the last reaching to its final ends."""
    if not stretches:
        return []
    edges = np.clip([piece.low, *(high for _, high, _ in stretches[:-1])], piece.low, piece.high)
    spans = pairwise([*edges.tolist(), piece.high])
    return [
        (*span, part[2]) for span, part in zip(spans, stretches, strict=True) if span[0] < span[1]
    ]
