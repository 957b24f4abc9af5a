"""A slice through a sheet, which is a branch of a model with several parameters.

No formula says where a sheet ends or changes its stability. The model finds that by continuation
along the whole slice, and gives the result as *stretches*: intervals of like stability. Asking it
once for these is far cheaper than asking at each value.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcrom.analysis.branch_slice import BranchSlice, Presence, Solve
from hpcrom.rom.model import Model
from hpcrom.rom.query.sheet_queries import SheetQueries
from hpcrom.rom.sheets.crossings import Stretch
from hpcrom.rom.sheets.locator import AT_BIFURCATION
from hpcrom.rom.sheets.walk import AT_END, BLUR
from hpcrom.rom.stability.regions import SLACK
from hpcrom.study.domain import Array, Mask, Parameter

THIN_BAND = 3 * BLUR
"""Around each crossing lies a band in which the leading rate is smaller than its own error. Up to
this share of the range, that band only says how well the crossing is located."""
_RETREATS = np.append(0, np.geomspace(1e-8, 1e-2, 13))
"""Distances from an edge, as shares of the trained range, at which an answer is tried."""
_BESIDE_AN_END = 1e-6
"""A share of an interval. It is sampled, since the end itself may have no answer."""


def has_sheets(model: Model) -> bool:
    """Whether the model computes where its branches lie. Otherwise their regions are formulas."""
    return isinstance(model.queries, SheetQueries)


def slice_through(
    model: Model, branch: str, point: Array, axis: int, span: Parameter | None = None
) -> BranchSlice:
    """A branch on the line through a point along `axis`, over `span` or else the trained range."""
    domain = model.data.domain
    region = model.queries.region(branch)
    singular = model.queries.singular[model.data.number(branch)]
    span = span or domain.parameters[axis]
    if isinstance(model.queries, SheetQueries):
        return SheetSlice(
            domain, region, singular, point, axis, span, queries=model.queries, branch=branch
        )
    return BranchSlice(domain, region, singular, point, axis, span)


@dataclass(frozen=True, kw_only=True)
class SheetSlice(BranchSlice):
    """As `BranchSlice`, for the sheet with the name `branch`."""

    queries: SheetQueries
    branch: str

    @cached_property
    def _stretches(self) -> list[Stretch]:
        return self.queries.stretches(self.branch, self.point, self.axis)

    def presence(self, values: Array) -> Presence:
        return self._presence(values, SLACK)

    def _presence(self, values: Array, slack: float) -> Presence:
        """Looks the values up in the stretches, each of which is made longer by `slack`."""
        scaled = self.domain.to_scaled(self.points(values))
        places = scaled[:, self.axis]
        covered = {kind: np.zeros(len(values), bool) for kind in (True, False, None)}
        for low, high, stable in self._stretches:
            covered[stable] |= (places >= low - slack) & (places <= high + slack)
        exists = covered[True] | covered[False] | covered[None]
        unsettled = covered[None]
        return Presence(exists, covered[True] & ~unsettled, unsettled)

    def may_answer(self, values: Array, stable: bool) -> Mask:
        presence = self._presence(values, AT_END if stable else AT_BIFURCATION)
        return presence.stable if stable else presence.exists

    def edges(self) -> Array:
        ends = [end for low, high, _ in self._stretches for end in (low, high)]
        return np.append(ends, self.region.borders(self.axis))

    def samples(self, low: float, high: float, count: int) -> Array:
        # Either end may be a square root, which Chebyshev points turn into a straight line.
        shares = 0.5 - 0.5 * np.cos(np.linspace(0, np.pi, count // 2))
        shares = np.append(shares[1:-1], [_BESIDE_AN_END, 1 - _BESIDE_AN_END])
        first, last = self.trained.to_scaled(np.array([low, high]))
        places = np.append(first + shares * (last - first), self.edges())
        values = self.trained.from_scaled(places[(places > first) & (places < last)])
        return np.asarray(values)

    def has_unsettled_stretch(self) -> bool:
        first, last = self.trained.to_scaled(np.array([self.span.low, self.span.high]))
        return any(
            stable is None and high - low > THIN_BAND and low < last and high > first
            for low, high, stable in self._stretches
        )

    def answered_intervals(self, stable: bool, solve: Solve) -> list[tuple[float, float]]:
        found = []
        for low, high in self.intervals(stable):
            first, last = self.trained.to_scaled(np.array([low, high]))
            steps = np.minimum(_RETREATS, (last - first) / 2)
            inward = self.trained.from_scaled(np.array([first + steps, last - steps]))
            inward[:, 0] = low, high
            inward = inward.clip(low, high)
            # An end of the span is no edge of the sheet, and needs no step back.
            ends = [
                end if end in (self.span.low, self.span.high) else self._first(row, stable, solve)
                for end, row in zip((low, high), inward, strict=True)
            ]
            found.append((min(ends), max(ends)))
        return found

    def _first(self, values: Array, stable: bool, solve: Solve) -> float:
        """The first of the values with an answer, or with a stable one. Failing that, the first."""
        answers = solve(self.points(values))
        confirmed = answers.converged
        if stable and answers.stable is not None:
            confirmed = confirmed & answers.stable
        return float(values[confirmed.argmax()])
