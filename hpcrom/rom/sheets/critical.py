"""Names the bifurcations that lie on a line through the box of parameters.

A `Line` knows where its sheets end and where their rates cross the imaginary axis. A complex pair
that crosses is a Hopf point. At a real crossing, the other sheets show the kind: those that end
there are the arms of a pitchfork, and one that crosses too makes it transcritical. If no other
sheet is followed there, the kind is that of the nearest such point that the full model has located.
"""

import numpy as np

from hpcrom.errors import ConvergenceError
from hpcrom.rom.data import REGULAR, Bifurcation, ModelData
from hpcrom.rom.sheets.lines import Line
from hpcrom.rom.sheets.locator import Locator
from hpcrom.rom.sheets.pieces import Event
from hpcrom.rom.sheets.walk import BLUR

_BRANCH_POINTS = ("pitchfork", "transcritical")
_OF_ORBITS = tuple(kind for kind in REGULAR if kind != "hopf")
_WIDEST_DOUBT = 0.02
"""A longer stretch of the range with no sure stability may hide a pair of crossings."""
_AT_HOPF_POINT = 10 * BLUR
"""Orbits that end so near to a Hopf point end in it."""


def critical_points(
    data: ModelData, lines: list[tuple[Locator, Line]], point: list[float], axis: int
) -> list[Bifurcation]:
    """Return the bifurcations on the line through `point` along `axis`, by branch and by place.

    `lines` has that line for each atlas, with the steady states first. A ConvergenceError says
    that the list might not be complete.
    """
    found: list[Bifurcation] = []
    hopf_places: list[float] = []
    for locator, line in lines:
        naming = _Naming(data, locator, line, point, axis)
        naming.require_complete()
        if locator is lines[0][0]:
            found += naming.of_steady_states()
            hopf_places = line.hopf_places
        else:
            found += naming.of_orbits(hopf_places)
    free = data.domain.names[axis]
    return sorted(found, key=lambda own: (data.number(own.branch), own.parameters[free]))


class _Naming:
    """Turns the events of one line into bifurcations in the user's units."""

    def __init__(
        self, data: ModelData, locator: Locator, line: Line, point: list[float], axis: int
    ) -> None:
        self._data = data
        self._line = line
        self._point = point
        self._axis = axis
        self._names = [data.branches[number].name for number in locator.atlas.branches]

    def require_complete(self) -> None:
        """Raise a ConvergenceError if a sheet was lost, or if its rates have no sure sign."""
        unscale = self._data.domain.parameters[self._axis].from_scaled
        free = self._data.domain.names[self._axis]
        causes = [
            f"branch {self._names[sheet]} could not be followed at {free}={unscale(place):.6g}"
            for sheet, place in self._line.failures
        ]
        for name, stretches in zip(self._names, self._line.stretches, strict=True):
            causes += [
                f"the stability of branch {name} is not settled for {free} {unscale(low):.6g} to "
                f"{unscale(high):.6g}"
                for low, high, stable in stretches
                if stable is None and high - low > _WIDEST_DOUBT
            ]
        if causes:
            raise ConvergenceError(
                f"the critical points along {free} cannot all be found, since {causes[0]}; "
                "`sweep` shows what is known on this line"
            )

    def of_steady_states(self) -> list[Bifurcation]:
        line = self._line
        found = [self._bifurcation("fold", fold) for fold in line.folds]
        ends = [end for pieces in line.pieces for piece in pieces for end in piece.ends if end]
        listed: list[Event] = []
        for event in line.crossings:
            assert event.rate is not None
            if event.rate.imag:
                frequency = abs(event.rate.imag) / (2 * np.pi)
                found.append(self._bifurcation("hopf", event, frequency))
                continue
            if any(line.meets(event, other) for other in listed):
                continue
            listed.append(event)
            if event.modes > 1:
                kind = "multiple"
            elif any(
                line.meets(event, x) and not x.rate.imag
                for x in line.crossings
                if x.rate is not None
            ):
                kind = "transcritical"
            elif any(line.meets(event, end) for end in ends):
                kind = "pitchfork"
            else:
                kind = self._nearest(event, _BRANCH_POINTS).kind
            found.append(self._bifurcation(kind, event))
        return found

    def of_orbits(self, hopf_places: list[float]) -> list[Bifurcation]:
        """Return the folds of the orbits, and the crossings of their exponents."""
        found = []
        for fold in self._line.folds:
            if all(abs(fold.place - place) > _AT_HOPF_POINT for place in hopf_places):
                found.append(
                    self._bifurcation("fold", fold, self._nearest(fold, ("fold",)).frequency)
                )
        for event in self._line.crossings:
            nearest = self._nearest(event, _OF_ORBITS)
            found.append(self._bifurcation(nearest.kind, event, nearest.frequency))
        return found

    def _bifurcation(self, kind: str, event: Event, frequency: float | None = None) -> Bifurcation:
        domain = self._data.domain
        point = list(self._point)
        point[self._axis] = domain.parameters[self._axis].from_scaled(event.place)
        return Bifurcation(kind, self._names[event.sheet], domain.named(point), frequency)

    def _nearest(self, event: Event, kinds: tuple[str, ...]) -> Bifurcation:
        """Return the nearest located point of these kinds on the event's branch.

        If there is none, it is the event itself, with the first kind.
        """
        domain = self._data.domain
        own = self._bifurcation(kinds[0], event)

        def distance(other: Bifurcation) -> float:
            pair = np.array([domain.ordered(x.parameters) for x in (own, other)])
            return float(np.linalg.norm(np.diff(domain.to_scaled(pair), axis=0)))

        located = [x for x in self._data.bifurcations if x.branch == own.branch and x.kind in kinds]
        return min(located, key=distance, default=own)
